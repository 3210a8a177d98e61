"""A Swiss pension fund's payment buckets."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
