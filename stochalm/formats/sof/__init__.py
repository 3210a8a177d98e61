"""StochOptFormat: problems on policy graphs, and the results of policies for them."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
