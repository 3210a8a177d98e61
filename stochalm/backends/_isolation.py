"""Run a back end in a process of its own, which can be ended at any moment.

PIQP cannot be stopped at all, and HiGHS looks at its clock only between steps, some of which take
half a minute. A small program is solved in this process, since it is over soon enough.
"""

import copy
import ctypes
import logging
import math
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

import numpy as np

from stochalm.backends._backend import OUT_OF_TIME, Answer, Backend, Change, Limits

# Entries of the matrix from which the half second that a process takes to start is worth it.
_LARGE, _LARGE_UNDER_A_LIMIT, _LARGE_WITH_INTEGERS = 100_000, 20_000, 2_000
_MOST_ENTRIES_TO_STAY = 1_000_000  # after more, an idle process would hold much memory
_SECONDS_TO_LOOK, _SECONDS_OF_GRACE = 0.05, 0.25
_PR_SET_PDEATHSIG = 1

_logger = logging.getLogger(__name__)
_own = threading.local()  # each thread has its own process, which ends with it


class Isolated(Backend):
    """Another back end, which stops on time with the best plan that it has reported."""

    # A program that embeds Python may name itself there. A caller that can end this whole process
    # turns it off too.
    is_wanted = Path(sys.executable or "").name.lower().startswith(("python", "pypy"))

    def __init__(self, unloaded: Backend) -> None:
        super().__init__(unloaded.name, unloaded.options)
        self.takes, self._unloaded = unloaded.takes, unloaded
        self._here: Backend | None = None

    def solve_loaded(
        self, changes: list[Change] | None, limits: Limits, start: np.ndarray | None
    ) -> Answer:
        form = self.form
        entries = form.matrix.nnz + form.hessian.nnz
        large = _LARGE if limits.seconds == math.inf else _LARGE_UNDER_A_LIMIT
        is_small = entries < (_LARGE_WITH_INTEGERS if form.integer.any() else large)
        worker: Any = getattr(_own, "worker", None)
        _own.worker = None
        is_there = changes is not None and worker is not None and worker.holder() is self
        if is_small or not (self.is_wanted and self._unloaded.can_be_isolated):
            _own.worker = worker
            if is_there:
                worker.holder = lambda: None
            if changes is None or self._here is None:
                self._here, changes = self._loaded(), []
            self._here.apply(changes)
            return self._here.solve(limits, start)

        self._here = None
        if worker is None or not worker.is_alive:
            try:
                worker, is_there = _Worker(), False
            except OSError as error:
                _logger.warning("The solver runs in this process and may stop late: %s.", error)
                self.is_wanted = False
                return self.solve_loaded(None, limits, start)
        worker.holder = weakref.ref(self)
        try:
            answer, is_idle = worker.solve(changes if is_there else self._loaded(), limits, start)
            if is_idle and entries < _MOST_ENTRIES_TO_STAY:
                _own.worker = worker
            return answer
        finally:
            if _own.worker is None:
                worker.end()

    def _loaded(self) -> Backend:
        backend = copy.copy(self._unloaded)
        backend.load(self.form)
        return backend


class _Worker:
    holder: Any  # gives the Isolated whose program is loaded there

    def __init__(self) -> None:
        self._pipe, theirs = Pipe()
        code = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as own; own._serve()"
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", code, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )
        self._owner = os.getpid()
        self.end = weakref.finalize(self, _end, self._process, self._pipe, self._owner)

    @property
    def is_alive(self) -> bool:
        return self._owner == os.getpid() and self._process.poll() is None

    def solve(
        self, job: Backend | list[Change] | None, limits: Limits, start: np.ndarray | None
    ) -> tuple[Answer, bool]:
        """Load a back end or change the last one. The flag says that the process has finished."""
        deadline, best = time.perf_counter() + limits.seconds, OUT_OF_TIME
        try:
            self._pipe.send(job)
            left = max(deadline - time.perf_counter(), 0.0)
            self._pipe.send((replace(limits, seconds=left, report=None, is_cancelled=bool), start))
            while time.perf_counter() < deadline + _SECONDS_OF_GRACE and not limits.is_cancelled():
                if not self._pipe.poll(_SECONDS_TO_LOOK):
                    continue
                message = self._pipe.recv()
                if isinstance(message, Answer):
                    return message, True
                if isinstance(message, Exception):
                    raise message
                iterations, _, bound, plan = message
                best = replace(
                    best, x=best.x if plan is None else plan, bound=bound, iterations=iterations
                )
                if limits.report:
                    limits.report(*message)
        except (EOFError, ConnectionError):
            if self._process.poll() is None and not self._pipe.poll():
                raise  # it came from the user's callback
            best = Answer(f"nothing: its process ended with status {self._process.wait()}", best.x)
        return best, False


def _end(process: subprocess.Popen[bytes], pipe: Connection, owner: int) -> None:
    if owner == os.getpid():  # and not a fork of it
        process.kill()
        process.wait()
        pipe.close()


def _serve() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # a scheduler sends them to every process
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    pipe = Connection(int(sys.argv[1]))

    def report(*message: Any) -> None:
        pipe.send(message)

    backend: Any = None
    while True:
        try:
            job, (limits, start) = pipe.recv(), pipe.recv()
            try:
                if isinstance(job, Backend):
                    backend, job = job, []
                backend.apply(job)
                pipe.send(backend.solve(replace(limits, report=report), start))
            except Exception as error:
                pipe.send(error)
        except (EOFError, ConnectionError):
            return
