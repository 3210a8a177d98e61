"""Foresee that the memory will run out, where otherwise the system would kill the process."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stochalm.base._launcher import ranks_here
from stochalm.base._limits import MEMORY
from stochalm.errors import InputError

if sys.platform == "linux":
    import resource

MORE_RANKS = "use a smaller tree, or more ranks on more machines"

_SMALL = 20_000_000  # not worth asking the system about
_LARGEST_LIBRARY = 250_000_000  # of address space; numba takes 170 MB, and HiGHS 160
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves empty: limit, use, and the prefix of the cache in that use.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def require_memory(
    more: float, task: str, remedy: str = MORE_RANKS, *, on_all_ranks: bool = False
) -> None:
    """Refuse a task, such as "generating the tree", that needs ``more`` bytes than there are."""
    if reason := shortage(more, task, remedy, on_all_ranks=on_all_ranks):
        raise InputError(reason)


def shortage(
    more: float, task: str, remedy: str, *, on_all_ranks: bool = False, mapped: float = 0
) -> str | None:
    """Why a task will not fit, if it will not.

    It also reserves ``mapped`` bytes that it hardly touches, which only a ulimit counts.
    """
    if more < _SMALL:
        return None
    import psutil

    held = psutil.Process().memory_info().rss
    if is_set := bool(os.environ.get(MEMORY.variable, "").strip()):
        total, free = MEMORY.most, MEMORY.most - held
    else:
        total, free = total_and_free()
    ranks, each = ranks_here() if on_all_ranks else 1, ""
    # Other ranks may have taken theirs already, so together they are held against the total.
    if ranks > 1 and ranks * (held + more) > total:
        free, each = min(free, total // ranks - held), f" for each of the {ranks} ranks here"
    if more <= free:
        return None if is_set else _beyond_ulimit(more + mapped, task)
    return (
        f"{task} needs about {_size(more)} more memory{each}, but only {_size(max(free, 0))} is "
        f"free; {remedy}. To try anyway, set the environment variable {MEMORY.variable} higher"
    )


@contextmanager
def blaming_ulimit() -> Iterator[None]:
    """Name the limit if a library fails to load, or a thread to start, with little room left."""
    try:
        yield
    except (ImportError, OSError, RuntimeError, MemoryError) as fault:
        is_other = (
            isinstance(fault, ModuleNotFoundError)
            or (isinstance(fault, OSError) and fault.errno not in (None, errno.ENOMEM))
            or (isinstance(fault, RuntimeError) and "thread" not in str(fault))
        )
        for command, most, used in () if is_other else _ulimits():
            if most - used < _LARGEST_LIBRARY:
                raise InputError(
                    f"stochalm and its libraries need more memory than the {_size(most)} that "
                    f"{command} allows; raise that limit"
                ) from None
        raise


def _beyond_ulimit(more: float, task: str) -> str | None:
    for command, most, used in _ulimits():
        if more > most - used:
            return (
                f"{task} needs about {_size(more)} more memory, but only "
                f"{_size(max(most - used, 0))} is free of the {_size(most)} that {command} allows; "
                "raise that limit, or use a smaller tree"
            )
    return None


def _ulimits() -> Iterator[tuple[str, int, int]]:
    """Each limit that the shell has put on this process, its bytes, and those in use."""
    if sys.platform != "linux":  # others do not enforce them
        return
    # There may be no room to load psutil. The fields of statm count pages.
    for flag, kind, field in (("-v", resource.RLIMIT_AS, 0), ("-d", resource.RLIMIT_DATA, 5)):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_bytes().split()[field])
            yield f"ulimit {flag}", most, pages * resource.getpagesize()


def total_and_free() -> tuple[int, int]:
    """The bytes of this machine, or of this container or job if that has fewer."""
    import psutil

    machine = psutil.virtual_memory()
    # Other systems compress memory and grow their swap, so what they call available is too little.
    free = machine.available if sys.platform == "linux" else machine.total
    totals, frees = zip((machine.total, free), *_groups(), strict=True)
    return min(totals), min(frees)


def _groups() -> Iterator[tuple[int, int]]:
    """The limit and the room of this process's control group, and of each one above it."""
    try:
        lines = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controller, own in (line for line in lines if line[1] in _GROUP_FILES):
        limit, use, prefix = _GROUP_FILES[controller]
        for group in (path := Path(own.lstrip("/")), *path.parents):
            folder = _GROUPS / controller / group
            with suppress(OSError, ValueError):  # a group without a limit says "max"
                most, used = (int((folder / name).read_text()) for name in (limit, use))
                parts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cache = sum(int(parts.get(f"{prefix}{a}_file", 0)) for a in ("active", "inactive"))
                yield most, most - used + cache


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
