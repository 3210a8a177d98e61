"""A study file, turned into a model, a tree and a run."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
