"""From a node rule to the compiled form."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
