"""A tree keeps its times as given. Models take them as years, counted from the tree's start."""

import logging
from collections.abc import Hashable, Sequence

import numpy as np

from stochalm.base import quoted
from stochalm.trees._shape import NodeError

logger = logging.getLogger(__name__)

_MOST_YEARS = 200
# Periods of a year in months, and of a month in days.
_MONTHS, _DAYS = 12, 28

_REMEDY = "give the times in years: divide months by 12, and days by 365"


def start_of(time: np.ndarray) -> float:
    """Time 0, unless the root is so far from it that its time must be a calendar year."""
    return float(time[0]) if abs(time[0]) > _MOST_YEARS else 0.0


def years_since_start(time: np.ndarray) -> np.ndarray:
    """The times of nodes, the root first, counted from the start."""
    start = start_of(time)
    return np.round(time - start, 10) if start else time  # 2025.1 - 2025 is not quite 0.1


def require_years(time: np.ndarray, parent: np.ndarray, labels: Sequence[Hashable]) -> None:
    """Refuse a period that is too long to be in years."""
    periods = _periods(time, parent)
    if periods.max() > _MOST_YEARS:
        label = labels[int(periods.argmax())]
        raise NodeError(f"{_longest(time, periods, labels)}; {_REMEDY}", label)


def warn_unless_years(time: np.ndarray, parent: np.ndarray, labels: Sequence[Hashable]) -> None:
    """Warn of times that look like days, months or calendar years."""
    periods = _periods(time, parent)
    if periods.max() >= _DAYS or (periods.max() >= _MONTHS and not (periods % 3).any()):
        logger.warning("%s; unless that is meant, %s", _longest(time, periods, labels), _REMEDY)
    elif start_of(time):
        logger.warning(
            "the root has time %.10g, so the times are taken as calendar years; bundled models "
            "count years from the root, but a rule of your own sees the times as given",
            time[0],
        )
    elif time[0]:
        logger.warning(
            "the root has time %g, but some models discount and grow from time 0; unless that "
            "is meant, subtract it from every time",
            time[0],
        )


def _periods(time: np.ndarray, parent: np.ndarray) -> np.ndarray:
    return np.append(0, time[1:] - time[parent[1:]])


def _longest(time: np.ndarray, periods: np.ndarray, labels: Sequence[Hashable]) -> str:
    node = int(periods.argmax())
    return (
        f"node {quoted(labels[node])} has time {time[node]:.10g}, which is "
        f"{periods[node]:.10g} years after its parent"
    )
