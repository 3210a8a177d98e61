"""The versions and hardware that a benchmark's figures belong to."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import stochalm
from stochalm.base import usable_cores
from stochalm.bench._memory import usable_mb

_PACKAGES = (
    "highspy", "piqp", "pyomo", "mpi-sppy", "numba", "numpy", "scipy", "mpi4py", "mpich",
)  # fmt: skip
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS",
)  # fmt: skip


def versions() -> dict[str, str | None]:
    """The version of each package that solves, or None where it is not installed."""
    found: dict[str, str | None] = {
        "stochalm": stochalm.__version__,
        "python": platform.python_version(),
    }
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = None
    return found


def hardware() -> dict[str, Any]:
    """What bears on speed, and nothing that names the machine or its user."""
    return {
        "processor": _processor(),
        "cores": len(usable_cores()),
        "memory_mb": usable_mb(),
        "system": f"{platform.system()} {platform.machine()}",
        "threads": {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ},
    }


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text()):
            return found[1].strip()
    return platform.processor() or platform.machine()
