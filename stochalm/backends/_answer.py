"""What a back end says of an extensive form, before anything is checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

# Hears of an iteration's number, objective and bound, or of a better plan of an integer program.
Report = Callable[[int, float, float, np.ndarray | None], None]


@dataclass(frozen=True)
class Answer:
    """``ray`` backs the ``claim``: multipliers of the rows, or a direction that improves."""

    solver_status: str
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    bound: float = -np.inf
    iterations: int = 0
    claim: Literal["optimal", "infeasible", "unbounded"] | None = None
    ray: np.ndarray | None = None
