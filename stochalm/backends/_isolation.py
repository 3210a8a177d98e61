"""Run a back end in a process of its own, which can be ended at any moment.

PIQP cannot be stopped at all, and HiGHS looks at its clock only between steps, some of which take
half a minute. A small program is solved in this process, since it is over soon enough.
"""

import ctypes
import math
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

import numpy as np

from stochalm.algebra.form import ExtensiveForm
from stochalm.backends._answer import Answer, Report
from stochalm.methods import Run

Solve = Callable[[ExtensiveForm, Run, Report], Answer]

is_wanted = bool(sys.executable)  # a caller that supervises this whole process turns it off

# Entries of the matrix from which the half second that a process takes to start is worth it.
_LARGE, _LARGE_UNDER_A_LIMIT, _LARGE_WITH_INTEGERS = 100_000, 20_000, 2_000
_MOST_ENTRIES_TO_STAY = 1_000_000  # after more, an idle process would hold much memory
_SECONDS_TO_LOOK, _SECONDS_OF_GRACE = 0.05, 0.25
_PR_SET_PDEATHSIG = 1

_own = threading.local()  # each thread has its own process, which ends with it


def stoppable(solve: Solve, form: ExtensiveForm, run: Run, report: Report) -> Answer:
    """What ``solve`` answers, or once the time is up, the best that it has reported."""
    entries = form.matrix.nnz + form.hessian.nnz
    large = _LARGE if run.time_limit == math.inf else _LARGE_UNDER_A_LIMIT
    if not is_wanted or entries < (_LARGE_WITH_INTEGERS if form.integer.any() else large):
        return solve(form, run, report)
    worker, _own.worker = getattr(_own, "worker", None), None
    if worker is None or not worker.is_alive:
        worker = _Worker()
    try:
        answer, is_idle = worker.solve(solve, form, run, report)
        if is_idle and entries < _MOST_ENTRIES_TO_STAY:
            _own.worker = worker
        return answer
    finally:
        if _own.worker is None:
            worker.end()


class _Worker:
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
        self, solve: Solve, form: ExtensiveForm, run: Run, report: Report
    ) -> tuple[Answer, bool]:
        """The answer, and whether the process has finished and can take another program."""
        iterations, bound, plan, solver_status = 0, -np.inf, None, "time limit reached"
        try:
            self._pipe.send((solve, form))
            inner = Run(run.gap, run.seconds_left, threads=run.threads)
            self._pipe.send(inner)
            deadline = time.perf_counter() + inner.time_limit + _SECONDS_OF_GRACE
            while time.perf_counter() < deadline and not run.is_cancelled:
                if not self._pipe.poll(_SECONDS_TO_LOOK):
                    continue
                message = self._pipe.recv()
                if isinstance(message, Answer):
                    return message, True
                if isinstance(message, Exception):
                    raise message
                iterations, _, bound, better = message
                plan = plan if better is None else better
                report(*message)
        except (EOFError, ConnectionError):
            if self._process.poll() is None and not self._pipe.poll():
                raise  # it came from the user's callback
            solver_status, bound = (
                f"nothing: its process ended with status {self._process.wait()}",
                -np.inf,
            )
        return Answer(solver_status, plan, bound=bound, iterations=iterations), False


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

    while True:
        try:
            (solve, form), run = pipe.recv(), pipe.recv()
            run.started = time.perf_counter()
            try:
                pipe.send(solve(form, run, report))
            except Exception as error:
                pipe.send(error)
        except (EOFError, ConnectionError):
            return
