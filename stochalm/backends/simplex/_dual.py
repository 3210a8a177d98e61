"""The dual simplex with bounds.

The basic variable that is furthest out of its bounds, by the steepest edge, leaves. The ratio test
passes over variables that it can flip to their other bound (Maros 2003), and takes the largest
pivot among near ties (Harris 1973). Once all is within bounds, a violated cut enters as a row.
"""

from typing import Any

import numpy as np

from stochalm.backends.simplex._basis import (
    DUAL_TOLERANCE,
    exchange,
    place_all,
    refresh,
    solve_column,
)
from stochalm.backends.simplex._slots import NONE_VIOLATED, separate
from stochalm.backends.simplex._vectors import add_multiple, add_squares, highest, keep_small
from stochalm.base import expanded, subroutine

_FEASIBILITY = 2e-10
_LEAST_PIVOT = 1e-9
_MOST_DRIFT = 1e-7  # between the pivot as its row gives it, and as its column does
MOST_PIVOTS_UNREFRESHED = 300


@expanded
def _leaving(w: Any) -> int:
    best, most, count = -1, 0.0, 0
    for p in range(w.rows):
        j, x = w.basic[p], w.basic_x[p]
        excess = max(w.lower[j] - x, x - w.upper[j])
        w.scratch[count], w.used_rows[count] = excess, p
        count += excess > _FEASIBILITY * (w.noise + abs(x))
    if count <= 1:
        return w.used_rows[0] if count else -1
    for p in range(w.stride):
        w.weight[p] = 0.0
    for i in range(w.rows):
        add_squares(w.weight, w.inverse, i * w.stride, w.stride)
    for k in range(count):
        score = w.scratch[k] ** 2 / w.weight[w.used_rows[k]]
        best, most = (w.used_rows[k], score) if score > most else (best, most)
    return best


@expanded
def _candidates(w: Any, p: int, direction: float) -> int:
    """Work out the pivot row, and list the variables that can move the leaving one its way."""
    n, count = w.columns, 0
    for j in range(n):
        w.pivot_row[j] = 0.0
    for i in range(w.rows):
        w.pivot_row[n + i] = -direction * w.inverse[i * w.stride + p]
        w.used_rows[count] = i
        count += w.pivot_row[n + i] != 0
    for used in range(count):
        i = w.used_rows[used]
        rho = w.pivot_row[n + i]
        for k in range(w.row_start[i], w.row_stop[i]):
            w.pivot_row[w.entry_column[k]] -= rho * w.matrix[k]
    if w.has_free:
        for j in range(n + w.rows):
            if w.position[j] < 0 and w.x[j] == 0 and w.upper[j] == -w.lower[j] == np.inf:
                w.side[j] = -np.sign(w.pivot_row[j])
    count = 0
    for j in range(n + w.rows):
        w.candidate[count] = j
        count += w.pivot_row[j] * w.side[j] < -_LEAST_PIVOT
    return count


@expanded
def _entering(w: Any, count: int, shortfall: float) -> tuple[int, int]:
    """The variable that enters, or -1, and how many are listed in ``flipped``."""
    if not count:
        return -1, 0
    for k in range(count):
        j = w.candidate[k]
        w.ratio[k] = max(w.reduced[j] * w.side[j], 0.0) / -abs(w.pivot_row[j])
    for k in range(8):
        w.ratio[count + k] = -np.inf
    flips = 0
    while True:  # The ratios are negated, so that the next is the highest of cuts with no slopes.
        least, k = highest(w.ratio, 0, 0, count, w.ratio, 0)
        j = w.candidate[k]
        shortfall -= abs(w.pivot_row[j]) * (w.upper[j] - w.lower[j])
        if not (shortfall > 0 and flips + 1 < count and least > -np.inf):
            break
        w.flipped[flips], w.ratio[k] = j, -np.inf
        flips += 1
    best, reach, ties = j, least - DUAL_TOLERANCE / abs(w.pivot_row[j]), 0
    for k in range(count):
        w.tied[ties] = k
        ties += w.ratio[k] >= reach
    if ties > 1:
        for tie in range(ties):
            k = w.tied[tie]
            reach = max(reach, w.ratio[k] - DUAL_TOLERANCE / abs(w.pivot_row[w.candidate[k]]))
        for tie in range(ties):
            j = w.candidate[w.tied[tie]]
            if w.ratio[w.tied[tie]] >= reach and abs(w.pivot_row[j]) > abs(w.pivot_row[best]):
                best = j
    return best, flips


@expanded
def _flip(w: Any, flips: int) -> None:
    stride = w.stride
    for i in range(stride):
        w.scratch[i] = 0.0
    for k in range(flips):
        j = w.flipped[k]
        other = w.upper[j] if w.side[j] > 0 else w.lower[j]
        if j < w.columns:
            add_multiple(w.scratch, 0, w.dense, j * stride, w.x[j] - other, stride)
        else:
            w.scratch[j - w.columns] += other - w.x[j]
        w.x[j], w.side[j] = other, -w.side[j]
    for i in range(w.rows):
        if w.scratch[i] != 0:
            add_multiple(w.basic_x, 0, w.inverse, i * stride, w.scratch[i], stride)


@subroutine
def _pivot(w: Any, p: int) -> bool:
    """Let the variable at position p leave, unless no other can enter safely.

    If none can at all, it is noted as ``blocked``, and its pivot row may prove infeasibility.
    """
    keep_small()
    leaving, w.blocked = w.basic[p], -1
    direction = 1.0 if w.basic_x[p] < w.lower[leaving] else -1.0
    bound = w.lower[leaving] if direction > 0 else w.upper[leaving]
    entering, flips = _entering(w, _candidates(w, p, direction), abs(bound - w.basic_x[p]))
    if entering < 0:
        w.blocked = leaving
        return False
    solve_column(w, entering)
    pivot = w.pivot_column[p]
    if not abs(pivot - direction * w.pivot_row[entering]) <= _MOST_DRIFT * abs(pivot):
        return False
    step = max(w.reduced[entering] * w.side[entering], 0.0) / abs(pivot)
    add_multiple(w.reduced, 0, w.pivot_row, 0, step, (w.columns + w.rows + 3) // 4 * 4)
    w.reduced[entering], w.reduced[leaving] = 0.0, step * direction
    if flips:
        _flip(w, flips)
    move = (w.basic_x[p] - bound) / pivot
    add_multiple(w.basic_x, 0, w.pivot_column, 0, -move, w.stride)
    w.basic_x[p] = w.x[entering] + move
    exchange(w, p, entering)
    w.x[leaving], w.side[leaving] = bound, direction * (w.lower[leaving] != w.upper[leaving])
    w.pivots += 1
    return True


@expanded
def iterate(w: Any, cuts: Any) -> bool:
    """Pivot until no bound, cut or curve is violated. False if it cannot get there."""
    releases, w.blocked = 3, -1
    for _ in range(100 + 10 * w.rows + 100 * w.curve_count):
        p = _leaving(w)
        if p < 0:
            p = separate(w, cuts)
        if p >= 0:
            if not _pivot(w, p):
                if not w.pivots or w.blocked >= 0:
                    return False
                refresh(w)
            elif w.pivots > 2 * MOST_PIVOTS_UNREFRESHED:
                refresh(w)
        elif p == NONE_VIOLATED and w.is_boxed and releases:
            place_all(w)  # without the distant bounds, and the rounding that they brought
            releases -= 1
        else:
            return p == NONE_VIOLATED and not w.is_boxed
    return False
