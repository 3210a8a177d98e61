"""Multistage stochastic programming: describe one node, and the tree does the rest."""

import logging

import lazy_loader

__version__ = "0.1.0"

# Here and in every folder, __init__.pyi lists the exports, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

logging.getLogger(__name__).addHandler(logging.NullHandler())
