"""What a method answers: as it claims it, and once that is checked."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

Status = Literal["optimal", "infeasible", "unbounded", "limit", "failed", "converged", "simulated"]


@dataclass(frozen=True)
class Outcome:
    """What a method claims of the minimised program, in the order of its extensive form.

    Args:
        status: "optimal", "infeasible", "unbounded", "limit" or "failed".
        x: the value of each column.
        y: for each row, the change in the objective for a unit more of its bound. The optimum of a
            continuous program is proved by these.
        bound: what no plan can beat. It counts only where duals prove nothing: for an integer
            program, and for a risk measure that the method took as it is.
        iterations: how many the method took.
        solver: the name of a solver that it used.
        notes: sentences for the result's notes.
    """

    status: Status
    _: KW_ONLY
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    bound: float | None = None
    iterations: int = 0
    solver: str = ""
    notes: tuple[str, ...] = ()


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
    is_iterative: bool = False  # whether max_iterations counts these iterations
    notes: tuple[str, ...] = ()

    def after(self, *notes: str) -> Checked:
        """This outcome, with notes on what came before it."""
        return replace(self, notes=(*notes, *self.notes))

    def falling_back(self, to: str, later: Checked) -> Checked:
        """The outcome of a fallback from this one, which keeps this one's plan if it found none."""
        if later.x is None and self.x is not None and later.status in ("failed", "limit"):
            later = replace(self, status=later.status, notes=later.notes)
        return later.after(*self.notes, f"Fell back to {to}.")
