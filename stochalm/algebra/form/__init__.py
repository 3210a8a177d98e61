"""The compiled form of a program, and maps from one such form to another."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
