"""The basis B, kept as an explicit inverse, and the solution that belongs to it.

    basic values  x_B = -B^-1 N x_N        multipliers  y = B^-T c_B        reduced costs  c - A'y

A pivot changes the inverse by a rank-one update. ``refresh`` works all of it out anew.
"""

from typing import Any

import numpy as np

from stochalm.backends.simplex._vectors import add_multiple, dot, keep_small
from stochalm.base import expanded, subroutine

DUAL_TOLERANCE = 1e-11
_NEGLIGIBLE = 1e-14
_LEAST_PIVOT = 1e-10  # of a factorisation


@subroutine
def solve_column(w: Any, variable: int) -> None:
    """Set ``pivot_column`` to the inverse times a variable's column."""
    keep_small()
    stride = w.stride
    for p in range(stride):
        w.pivot_column[p] = 0.0
    if variable >= w.columns:
        add_multiple(w.pivot_column, 0, w.inverse, (variable - w.columns) * stride, -1.0, stride)
        return
    count = 0
    for i in range(w.rows):
        w.used_rows[count] = i
        count += w.dense[variable * stride + i] != 0
    for k in range(count):
        i = w.used_rows[k]
        add_multiple(
            w.pivot_column, 0, w.inverse, i * stride, w.dense[variable * stride + i], stride
        )


@subroutine
def exchange(w: Any, p: int, variable: int) -> None:
    """Put the variable whose ``pivot_column`` is set at position p of the basis."""
    keep_small()
    stride, factor, count = w.stride, 1 / w.pivot_column[p], 0
    for i in range(w.rows):
        w.used_rows[count] = i
        count += w.inverse[i * stride + p] != 0
    for k in range(count):
        start = w.used_rows[k] * stride
        multiple = w.inverse[start + p] * factor
        if abs(w.inverse[start + p]) < _NEGLIGIBLE:
            multiple = 0.0
        add_multiple(w.inverse, start, w.pivot_column, 0, -multiple, stride)
        w.inverse[start + p] = multiple
    w.position[w.basic[p]] = -1
    w.position[variable], w.basic[p], w.side[variable] = p, variable, 0.0


@expanded
def factorise(w: Any) -> None:
    """Invert the basis by Gauss and Jordan. A row takes the place of a column that is dependent."""
    n, stride = w.columns, w.stride
    for k in range(stride * stride):
        w.inverse[k] = 0.0
    for i in range(w.rows):
        w.scratch[i] = w.position[n + i] < 0  # whether a column may replace it
        w.inverse[i * stride + i], w.basic[i], w.position[n + i] = -1.0, n + i, i
    for j in range(n):
        if w.position[j] >= 0:
            solve_column(w, j)
            best, largest = -1, _LEAST_PIVOT
            for p in range(w.rows):
                size = abs(w.pivot_column[p]) * w.scratch[p]
                if size > largest:
                    best, largest = p, size
            w.position[j] = -1
            if best >= 0:
                exchange(w, best, j)
                w.scratch[best] = 0.0
    for p in range(w.rows):
        w.side[w.basic[p]] = 0.0
    w.pivots = 0


@subroutine
def price_out(w: Any) -> None:
    """Set all reduced costs from the multipliers ``y``."""
    keep_small()
    for j in range(w.columns):
        w.reduced[j] = w.price[j]
    for i in range(w.rows):
        y = w.reduced[w.columns + i] = w.y[i]
        if y != 0:
            for k in range(w.row_start[i], w.row_stop[i]):
                w.reduced[w.entry_column[k]] -= y * w.matrix[k]


@subroutine
def correct_duals(w: Any) -> None:
    """A step of iterative refinement, towards reduced costs of 0 for the basic variables."""
    keep_small()
    for p in range(w.stride):
        w.scratch[p] = w.reduced[w.basic[p]] if p < w.rows else 0.0
    for i in range(w.rows):
        is_basic = w.position[w.columns + i] >= 0
        w.y[i] = 0.0 if is_basic else w.y[i] + dot(w.scratch, w.inverse, i * w.stride, w.stride)
    price_out(w)


@subroutine
def correct_values(w: Any) -> float:
    """Such a step for the basic values. It gives the largest residual that it found."""
    keep_small()
    worst = 0.0
    for p in range(w.rows):
        w.x[w.basic[p]] = w.basic_x[p]
    for i in range(w.rows):
        residual = w.x[w.columns + i]
        for k in range(w.row_start[i], w.row_stop[i]):
            residual -= w.matrix[k] * w.x[w.entry_column[k]]
        worst = max(worst, abs(residual))
        add_multiple(w.basic_x, 0, w.inverse, i * w.stride, residual, w.stride)
    return worst


@expanded
def _place(w: Any, j: int) -> None:
    lower, upper, reduced = w.lower[j], w.upper[j], w.reduced[j]
    if lower == upper:
        w.side[j], w.x[j] = 0.0, lower
        return
    if abs(reduced) > 4 * DUAL_TOLERANCE:
        is_low = reduced > 0
    elif lower == -np.inf and upper == np.inf:
        w.side[j], w.x[j], w.has_free = 0.0, 0.0, True
        return
    else:
        is_low = upper == np.inf or (lower > -np.inf and w.side[j] >= 0)
    w.side[j], w.x[j] = (1.0, lower) if is_low else (-1.0, upper)
    if abs(w.x[j]) == np.inf:
        w.x[j] = min(upper, 0.0) - w.box if is_low else max(lower, 0.0) + w.box
        w.is_boxed = True


@subroutine
def place_all(w: Any) -> None:
    """Put each variable that is not basic at the bound that its reduced cost points at.

    Where it has none, it goes to a distant one for now. So every basis is dual feasible.
    """
    keep_small()
    w.is_boxed = w.has_free = False
    for j in range(w.columns + w.rows):
        if w.position[j] < 0:
            _place(w, j)
    for p in range(w.stride):
        w.basic_x[p] = 0.0
    correct_values(w)


@subroutine
def reprice(w: Any) -> None:
    """Work out the multipliers and the values for this basis."""
    keep_small()
    for j in range(w.columns):
        w.price[j] = w.cost[j] + w.tie_break[j] * w.decides
    w.price[w.columns - 1] = w.discount
    for i in range(w.rows):
        w.y[i] = 0.0
    price_out(w)
    correct_duals(w)
    correct_duals(w)
    place_all(w)


@subroutine
def refresh(w: Any) -> None:
    """Start from the basis alone, which undoes all drift."""
    keep_small()
    factorise(w)
    reprice(w)
    correct_values(w)
    w.is_stale = False
