"""Accept a solution only if it meets the Lagrangian bound, worked out from the original data.

For any multipliers y with the right signs, and d = cost - A'y, the optimum at every state s is at
least

    offset + link_cost . s + sum_i y_i (row bound_i - link_i . s) + sum_j d_j bound_j

where each bound is the one that the sign points at. That is the cut. So drift in the inverse can
make a problem fail this test, but it cannot make a cut invalid.
"""

from typing import Any

import numpy as np

from stochalm.backends.simplex._basis import price_out
from stochalm.backends.simplex._slots import ARGUMENT, VALUE, curve_at, sign_of
from stochalm.backends.simplex._vectors import keep_small
from stochalm.backends.simplex._workspace import FIRST_CURVE
from stochalm.base import expanded, subroutine

# Each is relative to the terms that it is compared with.
_VIOLATION = 1e-8
_VANISHING = 1e-10  # of a reduced cost that points at no bound
_GAP = 1e-8
_FAR = 1e6  # a bound this many times the value counts as none


@expanded
def _is_feasible(w: Any) -> bool:
    n = w.columns
    for p in range(w.rows):
        j = w.basic[p]
        w.x[j] = min(max(w.basic_x[p], w.lower[j]), w.upper[j])
    for i in range(w.rows):
        activity = 0.0
        for k in range(w.row_start[i], w.row_stop[i]):
            activity += w.matrix[k] * w.x[w.entry_column[k]]
        # The row's own variable is within its bounds, and the next pivots rely on this too.
        if not abs(activity - w.x[n + i]) <= _VIOLATION * (w.noise + abs(activity)):
            size = w.noise
            for k in range(w.row_start[i], w.row_stop[i]):
                size += abs(w.matrix[k] * w.x[w.entry_column[k]])
            if not abs(activity - w.x[n + i]) <= _VIOLATION * size:
                return False
    return True


@expanded
def _vanishes(w: Any, j: int) -> bool:
    size = 1 + abs(w.price[j])
    for i in range(w.rows):
        size += abs(w.y[i] * w.dense[j * w.stride + i])
    return abs(w.reduced[j]) <= _VANISHING * size


@expanded
def _obeys_curves(w: Any) -> bool:
    """Each value must reach its function, and no tangent may pass above that."""
    for curve in range(w.curve_count):
        value = sign_of(w, curve) * w.x[w.curve_table[8 * curve + VALUE]]
        argument = w.x[w.curve_table[8 * curve + ARGUMENT]]
        height = curve_at(w, curve, argument)[0]
        if not height - value <= 100 * _VIOLATION * (1 + abs(value)):
            return False
        for i in range(w.own_rows, w.rows):
            if w.slot_kind[i] == FIRST_CURVE + curve:
                unit, slope = abs(w.matrix[w.row_start[i]]), -w.matrix[w.row_start[i] + 1]
                size = unit + abs(w.row_lower[i]) + abs(slope * argument)
                if not w.row_lower[i] + slope * argument - unit * height <= _VIOLATION * size:
                    return False
    return True


@subroutine
def certify(w: Any) -> bool:
    """If the solution passes, ``level`` and ``slope`` are its cut, and ``term`` is its cost."""
    keep_small()
    n, level, size, cost = w.columns, 0.0, 1.0, 0.0
    for i in range(w.rows):
        y = w.reduced[n + i]
        bound = w.row_lower[i] if y > 0 else w.row_upper[i]
        if w.position[n + i] >= 0 or abs(bound) == np.inf:
            y = bound = 0.0
        w.y[i] = y
        level += y * bound
        size += abs(y * bound)
    price_out(w)
    if not (_is_feasible(w) and (w.curve_count == 0 or _obeys_curves(w))):
        return False
    for j in range(n):
        reduced, x = w.reduced[j], w.x[j]
        bound = w.lower[j] if reduced > 0 else w.upper[j]
        if abs(bound) > _FAR * (1 + abs(x)) and (abs(reduced) <= _VANISHING or _vanishes(w, j)):
            bound = x
        level += reduced * bound
        cost += w.price[j] * x
        size += abs(w.price[j] * x)
    for state in range(w.incoming):
        w.slope[state] = 0.0
    for k in range(w.links):
        w.slope[w.link_state[k]] -= w.y[w.link_row[k]] * w.link[k]
    gap, fixed = cost - level, w.offset[0]
    for state in range(w.incoming):
        gap -= w.slope[state] * w.state[state]
        size += abs(w.slope[state] * w.state[state])
        fixed += w.link_cost[state] * w.state[state]
        w.slope[state] += w.link_cost[state]
    w.level = level + w.offset[0]
    if w.decides:
        cost = 0.0
        for j in range(n - 1):
            cost += w.cost[j] * w.x[j]
        w.term = cost + fixed
    return abs(gap) <= _GAP * size and size < np.inf
