"""Programs written as SMPS, or as MPS."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
