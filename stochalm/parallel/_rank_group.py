"""The MPI ranks that work on one program, or a process on its own.

Every exchange starts with a one-number roll call. A rank that has failed answers the next roll
call instead, so that its error is raised on all ranks and none waits for ever.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from stochalm.base import ranks_here, usable_cores
from stochalm.errors import InputError, StageError, StochalmError

_Value = TypeVar("_Value")
_SECONDS_AWAKE = 0.1
_SHARED_OVER = "_stochalm_shared_over"


class Stopped(StochalmError):
    """A solve is out of time. The method that raises this catches it on every rank."""


class RankGroup:
    """All ranks must call the same methods in the same order, within ``together``."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not all(hasattr(comm, name) for name in ("Allreduce", "size")):
            raise InputError(f"comm is a {type(comm).__name__}; give an mpi4py communicator")
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = comm.rank if self.comm else 0
        self.size: int = comm.size if self.comm else 1
        self.exchanges = self.bytes_reduced = 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on any rank within this is raised on every rank."""
        try:
            yield
        except BaseException as error:
            if not self._was_shared(error):
                self.barrier(error)
            raise
        self.barrier()

    def barrier(self, failure: BaseException | None = None) -> None:
        """Wait for the others, and raise the error of any that has failed."""
        if self.comm is None or not self._reduced(np.array([failure is not None], float), "SUM")[0]:
            return
        # The text travels, since an exception need not survive pickling.
        kinds = StageError, InputError, Stopped
        known = next((kind for kind in kinds if isinstance(failure, kind)), None)
        own = failure and (known, type(failure).__name__, str(failure))
        faults = self.comm.allgather(own)
        if failure is not None:
            setattr(failure, _SHARED_OVER, self.comm)
            return
        rank, (known, kind, message) = next(pair for pair in enumerate(faults) if pair[1])
        relayed = (
            known(message) if known else StochalmError(f"rank {rank} failed with {kind}: {message}")
        )
        setattr(relayed, _SHARED_OVER, self.comm)
        raise relayed

    def _was_shared(self, error: BaseException | None) -> bool:
        """Whether the others know of this error, or of one that it rewords, from a roll call."""
        while error is not None and getattr(error, _SHARED_OVER, None) != self.comm:
            error = error.__context__
        return error is not None

    def allreduce_sum(self, values: Any) -> np.ndarray:
        """The sum over the ranks, entry by entry."""
        self.barrier()
        return self._reduced(np.array(values, dtype=float, order="C"), "SUM")

    def allreduce_nodes(self, by_class: Sequence[float], top: int) -> float:
        """The sum of a figure for each class. The ``top`` ones, which all have, count once."""
        return float(sum(by_class[:top]) + self.allreduce_sum([sum(by_class[top:])])[0])

    def allreduce_max(self, values: Any) -> np.ndarray:
        """The largest over the ranks, entry by entry."""
        self.barrier()
        return self._reduced(np.array(values, dtype=float), "MAX")

    def allreduce_any(self, flag: object) -> bool:
        """Whether the flag is set on some rank."""
        return bool(flag) if self.comm is None else bool(self.allreduce_max([bool(flag)])[0])

    def allgather(self, value: _Value) -> list[_Value]:
        """Every rank's value, on every rank."""
        self.barrier()
        return self.comm.allgather(value) if self.comm else [value]

    def allgather_first(self, value: _Value | None) -> _Value | None:
        """The value of the lowest rank that has one."""
        return next((found for found in self.allgather(value) if found is not None), None)

    def gather(self, value: _Value) -> list[_Value]:
        """Every rank's value on the first rank, and an empty list on the others."""
        self.barrier()
        return (self.comm.gather(value) or []) if self.comm else [value]

    def scatter(self, values: list[_Value]) -> _Value:
        """This rank's entry of the first rank's list."""
        self.barrier()
        return self.comm.scatter(values or None) if self.comm else values[0]

    def broadcast(self, work: Callable[[], _Value]) -> _Value:
        """What the first rank works out, on every rank."""
        value: Any = None if self.rank else work()
        self.barrier()
        return self.comm.bcast(value) if self.comm else value

    def allgather_cores(self) -> tuple[bool, int]:
        """Whether this is the first rank on its machine, and how many cores it may use."""
        cores = usable_cores()
        if self.comm is None:
            return True, max(1, len(cores) // _launched_here(len(cores)))
        name = os.uname().nodename
        neighbours = {
            rank: theirs
            for rank, (host, theirs) in enumerate(self.allgather((name, cores)))
            if host == name
        }
        rivals = sum(bool(cores & theirs) for theirs in neighbours.values())
        return self.rank == min(neighbours), max(
            1, len(cores) // max(rivals, _launched_here(len(cores)))
        )

    def _reduced(self, values: np.ndarray, operation: str) -> np.ndarray:
        if self.comm is not None and values.size:
            from mpi4py import MPI

            _wait_for(self.comm.Iallreduce(MPI.IN_PLACE, values, getattr(MPI, operation)))
            self.exchanges += 1
            self.bytes_reduced += values.nbytes
        return values


ALONE = RankGroup()
_COMMUNICATORS: list[Any] = []


def number_of(comm: Any) -> int:
    """What data holds in place of a communicator, so that it stays free of MPI."""
    if comm not in _COMMUNICATORS:
        _COMMUNICATORS.append(comm)
    return _COMMUNICATORS.index(comm)


def ranks_of(part: Any) -> RankGroup:
    """The ranks among which a tree was shared out, given one ``TreePart`` or None."""
    return RankGroup(part and _COMMUNICATORS[part.group])


def _wait_for(request: Any) -> None:
    """MPI's own wait spins, which starves a rank on the same core and holds signals back."""
    started = time.perf_counter()
    while not request.Test():
        if time.perf_counter() - started < _SECONDS_AWAKE:
            os.sched_yield()
        else:
            time.sleep(_SECONDS_AWAKE / 100)


def _launched_here(cores: int) -> int:
    """How many ranks share these cores, also those that work on other programs."""
    is_bound = cores < (os.cpu_count() or 1)  # the launcher has given it cores of its own
    return 1 if is_bound else ranks_here()
