"""The solution methods, their one driver, and the check of every answer."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
