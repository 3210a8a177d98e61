"""A group of MPI ranks. This is the only folder that knows a communicator."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
