"""Method "tree": an interior-point method that works along the tree."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
