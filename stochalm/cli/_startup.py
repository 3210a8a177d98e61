"""Savings at start-up that only the owner of a process may make, and so not the library."""

import atexit
import gc
import importlib.util
import sys


def start_lightly() -> None:
    """Spare a short command a third of its time."""
    # Imports make some 400,000 objects that live to the end, and collecting them frees nothing.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)

    # Pyomo loads scipy.stats, which takes a second, if SciPy is imported before it or looked up
    # after it. So SciPy is looked up before and run after. Pyomo loads the rest if it needs it.
    if "scipy" not in sys.modules and (spec := importlib.util.find_spec("scipy")) and spec.loader:
        import pyomo.common.dependencies  # noqa: F401

        sys.modules["scipy"] = scipy = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(scipy)
