"""The distribution of a pension fund's liabilities."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
