"""SMPS problems, read straight into the compiled form."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
