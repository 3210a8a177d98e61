"""Method "ef": the extensive form, given to a general solver."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
