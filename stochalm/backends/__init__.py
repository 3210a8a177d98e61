"""Solvers of one linear, quadratic or integer program that stays loaded."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
