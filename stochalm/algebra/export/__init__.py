"""From a rule, or from the compiled form, to Pyomo and mpi-sppy."""

import lazy_loader

__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
