"""Policy graphs: nodes with random outcomes, whose paths may rejoin and repeat."""

import lazy_loader

__all__ = ["PolicyGraph", "from_paths", "generate"]
__getattr__, __dir__ = lazy_loader.attach_stub(__name__, __file__)[0], __all__.copy
