"""Resident memory, in MB of 2^20 bytes."""

import re
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from stochalm.base import total_and_free

MB = 1 << 20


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
