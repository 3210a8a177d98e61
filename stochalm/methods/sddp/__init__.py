"""Stochastic dual dynamic programming (Pereira and Pinto 1991) on policy graphs."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
