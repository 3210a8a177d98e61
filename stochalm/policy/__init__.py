"""A policy that was trained on a graph: its decisions, and its results on paths."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
