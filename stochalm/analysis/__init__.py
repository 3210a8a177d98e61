"""What a plan is worth: in sample, out of sample, and as its parameters change."""

import lazy_loader

__all__ = [
    "RollingFindings", "diagnose", "rolling_horizon", "stability", "sweep", "value_of_solution",
]  # fmt: skip
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
