"""What every other folder builds on: wording, parameter classes, limits on size, safe writing."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
