"""What every method is asked, and what it answers."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stochalm.base import counted
from stochalm.parallel import RankGroup, Stopped

Status = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]

SIGNALLED = threading.Event()  # set by a command on a signal; it stops every solve


@dataclass(frozen=True, kw_only=True)
class Progress:
    """One iteration of a solve, as a callback sees it. A figure not yet known is None.

    While ``tree`` iterates, ``objective`` and ``bound`` are estimates from points that need not
    be feasible. Only those of the result are checked.
    """

    method: str
    iteration: int
    objective: float | None
    bound: float | None
    gap: float | None
    seconds: float


@dataclass
class Run:
    """The accuracy that is asked for, the time that is left, and who wants to hear."""

    gap: float
    time_limit: float = math.inf
    callback: Callable[[Progress], Any] | None = None
    sign: float = 1.0
    threads: int | None = None
    max_iterations: int | None = None
    checkpoint: Path | None = None
    rho: float | None = None
    bundles: int | None = None
    started: float = field(default_factory=time.perf_counter)
    stopped: bool = False
    has_tangents: bool = False

    @property
    def is_cancelled(self) -> bool:
        """Whether the callback or a signal has asked to stop."""
        return self.stopped or SIGNALLED.is_set()

    @property
    def seconds_left(self) -> float:
        """The time to the limit; none once the solve is cancelled."""
        left = self.time_limit - (time.perf_counter() - self.started)
        return 0.0 if self.is_cancelled else max(left, 0.0)

    @property
    def limit_note(self) -> str:
        """Why there is no time left."""
        if SIGNALLED.is_set() or (self.time_limit == math.inf and not self.stopped):
            return "A signal stopped the solve."  # perhaps on another rank
        if self.stopped:
            return "The callback stopped the solve."
        return f"The time limit of {self.time_limit:g} s was reached."

    def require_time(self, seconds: float = 0.0) -> None:
        """Raise ``Stopped`` unless a step that cannot be interrupted fits into the time left."""
        if self.seconds_left <= seconds:
            raise Stopped(self.limit_note)

    def reason_to_stop(self, ranks: RankGroup, iterations: int) -> str | None:
        """Why all ranks should stop now, if any has cause to."""
        if self.max_iterations is not None and iterations >= self.max_iterations:
            return f"The limit of {counted(self.max_iterations, 'iteration')} was reached."
        if not ranks.allreduce_any(not self.seconds_left):
            return None
        self.stopped = ranks.allreduce_any(self.stopped)
        return self.limit_note

    def inner(self, gap: float) -> Run:
        """A request for a step of this one, under the same clock and unheard."""
        return Run(
            gap, self.time_limit, threads=self.threads, started=self.started, stopped=self.stopped
        )

    def report(self, method: str, iteration: int, objective: float, bound: float) -> None:
        """Tell the callback of an iteration of the minimised program."""
        if self.callback is None:
            return
        known = math.isfinite(objective), math.isfinite(bound)
        progress = Progress(
            method=method,
            iteration=iteration,
            objective=self.sign * float(objective) if known[0] else None,
            bound=self.sign * float(bound) if known[1] else None,
            gap=float(abs(objective - bound) / max(abs(objective), 1.0)) if all(known) else None,
            seconds=time.perf_counter() - self.started,
        )
        answer = self.callback(progress)
        self.stopped |= isinstance(answer, bool | np.bool_) and bool(answer)


@dataclass(frozen=True)
class Checked:
    """An answer for the minimised program. ``x``, if there is one, has been found feasible.

    ``y`` is the change in the objective for a unit more of a row's bound, over its node's weight.
    """

    status: Status
    method: str
    solver: str
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    iterations: int = 0
    ranks: int = 1
    notes: tuple[str, ...] = ()

    def after(self, *notes: str) -> Checked:
        """This outcome, with notes on what came before it."""
        return replace(self, notes=(*notes, *self.notes))

    def falling_back(self, to: str, later: Checked) -> Checked:
        """The outcome of a fallback from this one, which keeps this one's plan if it found none."""
        if later.x is None and self.x is not None and later.status in ("failed", "limit"):
            later = replace(self, status=later.status, notes=later.notes)
        return later.after(*self.notes, f"Fell back to {to}.")
