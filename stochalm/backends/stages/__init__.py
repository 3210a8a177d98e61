"""Back ends for the many small, alike programs of a cutting-plane method, and their cuts."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
