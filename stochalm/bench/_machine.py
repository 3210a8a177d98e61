"""The versions and hardware that a benchmark's figures belong to, and the memory in use."""

import os
import platform
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

import stochalm
from stochalm.base import total_and_free, usable_cores

_PACKAGES = (
    "highspy", "piqp", "clarabel", "pyomo", "mpi-sppy", "numba", "numpy", "scipy",
    "mpi4py", "mpich",
)  # fmt: skip
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS",
)  # fmt: skip
MB = 1 << 20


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


def usable_mb() -> int:
    """The machine's memory, or this container's share of it."""
    return total_and_free()[0] // MB


def start_peak() -> float:
    """What this process holds now. On Linux its peak starts again from here."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return psutil.Process().memory_info().rss / MB


def peak_mb() -> float:
    """The most that this process has held."""
    # On Linux, getrusage would count the peak of the process that started this one.
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (MB if sys.platform == "darwin" else 1024)
