"""What ``stochalm bench`` runs: methods, solvers and rank counts side by side."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
