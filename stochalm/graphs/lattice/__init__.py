"""Policy graphs from markets and from paths, and their checks."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
