"""A compiled dual simplex for small stage problems, and the passes of SDDP that run on it."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
