"""Risk control for a long/short equity fund."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
