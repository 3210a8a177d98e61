"""Threads that run one kernel together, and wait for the next without going to sleep.

A sweep can take under a millisecond, and waking a thread half of one. So a thread waits in
compiled code, watching a counter. Counters are raised in compiled code too, where the interpreter
lock is released, so that whoever is waiting finds the lock free.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stochalm.base import kernel
from stochalm.errors import InputError

_LOOKS = 20_000  # some milliseconds, after which a thread naps between looks
_NAP_SECONDS = 2e-4


def counter() -> np.ndarray:
    """A counter on a cache line of its own."""
    return np.zeros(32, dtype=np.int64)[16:17]


@intrinsic
def count(_: Any, array: Any) -> Any:
    """Add 1 to a counter, after all that this thread has written."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = context.make_array(array)(context, builder, arguments[0]).data
        builder.atomic_rmw("add", address, ir.IntType(64)(1), "release")

    return types.none(array), generate


@intrinsic
def _look(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if hasattr(os, "sched_yield"):  # in case the thread that is awaited needs this core
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        address = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(array), generate


@kernel
def watch(watched: np.ndarray, value: int, looks: int, own: np.ndarray, announce: bool) -> bool:
    """Whether a counter reaches a value in so many looks. First, perhaps, raise one's own."""
    if announce:
        count(own)
    for _ in range(looks):  # noqa: SIM110 (numba has no generators in any)
        if _look(watched) >= value:
            return True
    return False


class ThreadPool:
    """The calling thread is the first. Its job must raise ``started`` from compiled code."""

    def __init__(self, size: int, started: np.ndarray) -> None:
        self._started, self._finished, self._rounds = started, counter(), 0
        self._jobs: Sequence[Callable[[], Any]] = ()
        self._results: list[Any] = [None] * size
        self._dismissed = False

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """The results of one job for each thread."""
        self._jobs, self._rounds = jobs, self._rounds + 1
        self._results[0] = jobs[0]()
        if others := len(jobs) - 1:
            self._wait(self._finished, self._rounds * others, announce=False)
        for result in self._results:
            if isinstance(result, BaseException):
                raise result
        return list(self._results)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The other threads live within this."""
        numbers = range(1, len(self._results))
        threads = [threading.Thread(target=self._serve, args=(n,), daemon=True) for n in numbers]
        try:
            for thread in threads:
                try:
                    thread.start()
                except RuntimeError:
                    raise InputError(
                        f"the system does not let this process start {len(self._results)} threads; "
                        "ask for fewer threads"
                    ) from None
            yield
        finally:
            self._dismissed = True
            self._started[0] = np.iinfo(np.int64).max // 2
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()

    def _serve(self, number: int) -> None:
        done = 0
        while self._wait(self._started, done + 1, announce=done > 0):
            try:
                self._results[number] = self._jobs[number]()
            except BaseException as error:
                self._results[number] = error
            done += 1

    def _wait(self, watched: np.ndarray, value: int, announce: bool) -> bool:
        if not watch(watched, value, _LOOKS, self._finished, announce):
            while not watch(watched, value, 1, self._finished, False):
                time.sleep(_NAP_SECONDS)
        return not self._dismissed
