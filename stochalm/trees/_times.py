"""The times that a user gives a tree, which models take as years since its root."""

import logging
from collections.abc import Hashable, Sequence

import numpy as np

from stochalm.errors import _quoted
from stochalm.trees._shape import NodeError

logger = logging.getLogger(__name__)

_CALENDAR = (1600, 2200)
_LONGEST_PERIOD = 200  # years
# Periods of a year in months, and of a month in days.
_MONTHS, _DAYS = 12, 28

_REMEDY = "give years since the root, which has 0: divide months by 12, and days by 365"


def years_since_root(
    time: np.ndarray, parent: np.ndarray, labels: Sequence[Hashable]
) -> np.ndarray:
    """The times of ordered nodes, with calendar years counted from the root's."""
    start, periods = time[0], np.append(0, time[1:] - time[parent[1:]])
    is_calendar = _CALENDAR[0] < start < _CALENDAR[1]
    node = int(periods.argmax()) if is_calendar or abs(start) <= _LONGEST_PERIOD else 0
    said = f"node {_quoted(labels[node])} has time {time[node]:.10g}"
    if node:
        said += f", which is {periods[node]:.10g} years after its parent"
    if periods[node] > _LONGEST_PERIOD or (abs(start) > _LONGEST_PERIOD and not is_calendar):
        raise NodeError(f"{said}; {_REMEDY}", labels[node])
    if is_calendar:
        logger.warning(
            "the tree's times are calendar years, so they were counted from the root: %g is time 0",
            start,
        )
        return np.round(time - start, 10)
    if periods[node] >= _DAYS or (periods[node] >= _MONTHS and not (periods % 3).any()):
        logger.warning("%s; unless that is meant, %s", said, _REMEDY)
    elif start:
        logger.warning(
            "the root has time %g, but models discount and grow from time 0; unless that is "
            "meant, subtract it from every time",
            start,
        )
    return time
