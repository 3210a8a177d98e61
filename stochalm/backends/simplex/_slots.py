"""Find a cut or a tangent that the solution violates, and put it in place of one that is slack.

At most one cut more than there are states can bind, and two tangents of each curve. So the rows
never grow, however many cuts there are, and none is ever lost.
"""

from typing import Any

import numpy as np

from stochalm.backends.simplex._vectors import dot, highest, keep_small
from stochalm.backends.simplex._workspace import EMPTY, FEASIBILITY, FIRST_CURVE, OPTIMALITY
from stochalm.base import expanded, subroutine

VIOLATION = 1e-9  # relative to the value that is held up
NONE_VIOLATED, STUCK = -1, -2
_STEEPEST = 1e9
# The columns of a curve's row in ``curve_table``.
VALUE, ARGUMENT, IS_CONCAVE, FIRST_NUMBER, POINTS, FIRST_STEP, LAST_STEP = range(7)


@subroutine
def curve_at(w: Any, curve: int, argument: float) -> tuple[float, float]:
    """The convex function that the curve's signed value must reach, and its slope."""
    keep_small()
    unit, factor, stack = w.curve_units[2 * curve], w.curve_units[2 * curve + 1], w.stack
    x, top, first = argument * unit, 0, w.curve_table[8 * curve + FIRST_NUMBER]
    for step in range(w.curve_table[8 * curve + FIRST_STEP], w.curve_table[8 * curve + LAST_STEP]):
        operation, place = w.program[2 * step], first + w.program[2 * step + 1]
        if operation == 0:
            stack[top], stack[top + 1] = (
                w.curves[place] + w.curves[place + 1] * x,
                w.curves[place + 1],
            )
            top += 2
            continue
        top -= 2 if operation <= 5 else 4 if operation <= 8 else 8
        a, da, b, db = stack[top], stack[top + 1], stack[top + 2], stack[top + 3]
        if operation == 1:
            value, slope = abs(a), np.sign(a) * da
        elif operation == 2:
            value, slope = np.exp(a), np.exp(a) * da
        elif operation <= 4:
            base = 1.0 if operation == 3 else np.log(10.0)
            value, slope = np.log(a) / base, da / a / base
        elif operation == 5:
            value, slope = np.sqrt(a), 0.5 * da / np.sqrt(a)
        elif operation == 6:
            value, slope = a * b, da * b + a * db
        elif operation == 7:
            value, slope = a / b, (da - a / b * db) / b
        elif operation == 8:
            value, slope = a**b, (b * a ** (b - 1) * da if da != 0 else 0.0)
            slope += value * np.log(a) * db if db != 0 else 0.0
        else:
            chosen = top + (4 if a < b or (a == b and operation == 10) else 6)
            value, slope = stack[chosen], stack[chosen + 1]
        stack[top - 2] += w.curves[place] * value
        stack[top - 1] += w.curves[place] * slope
    return factor * stack[0], factor * unit * stack[1]


@expanded
def _is_usable(height: float, slope: float) -> bool:
    return abs(height) < np.inf and abs(slope) < _STEEPEST


@expanded
def sign_of(w: Any, curve: int) -> float:
    """1 for a value that is at least its function, and -1 for one that is at most."""
    return -1.0 if w.curve_table[8 * curve + IS_CONCAVE] else 1.0


@subroutine
def write_slot(w: Any, cuts: Any, i: int, kind: int, point: float) -> None:
    """Make row i a cut, whose index is ``point``, or a tangent at that point, or empty."""
    keep_small()
    first, stride, level = np.int64(w.row_start[i]), w.stride, -np.inf
    for k in range(first, w.row_stop[i]):
        w.dense[w.entry_column[k] * stride + i] = 0.0
    stop = first
    if kind >= FIRST_CURVE:
        curve = kind - FIRST_CURVE
        height, slope = curve_at(w, curve, point)
        if _is_usable(height, slope):
            w.entry_column[first], w.matrix[first] = (
                w.curve_table[8 * curve + VALUE],
                sign_of(w, curve),
            )
            w.entry_column[first + 1], w.matrix[first + 1] = (
                w.curve_table[8 * curve + ARGUMENT],
                -slope,
            )
            level, stop = height - slope * point, first + 2
        else:
            kind = EMPTY
    elif kind != EMPTY:
        start, capacity = (
            (w.cut_start, w.cut_capacity)
            if kind == OPTIMALITY
            else (w.limit_start, w.limit_capacity)
        )
        start += int(point)
        level = cuts[start]
        if kind == OPTIMALITY:
            w.entry_column[stop], w.matrix[stop] = w.columns - 1, 1.0
            stop += 1
        for state in range(w.outgoing):
            w.entry_column[stop] = w.state_column[state]
            w.matrix[stop] = -cuts[start + (1 + state) * capacity]
            stop += 1
    largest = 1.0
    for k in range(first, stop):
        largest = max(largest, abs(w.matrix[k]))
    factor = 1 / largest
    for k in range(first, stop):
        w.matrix[k] *= factor
        w.dense[w.entry_column[k] * stride + i] += w.matrix[k]
    w.row_stop[i], w.slot_kind[i], w.slot_point[i] = stop, kind, point
    w.lower[w.columns + i] = w.row_lower[i] = level * factor
    w.upper[w.columns + i] = w.row_upper[i] = np.inf
    if kind == EMPTY:
        w.position[w.columns + i] = i


@subroutine
def _take_in(w: Any, cuts: Any, kind: int, point: float) -> int:
    """Replace the slackest slot. Only that row of the inverse changes. Give its position."""
    keep_small()
    n, stride, row, most = w.columns, w.stride, -1, -np.inf
    for i in range(w.own_rows, w.rows):
        if w.slot_kind[i] == kind and w.slot_point[i] == point:
            return NONE_VIOLATED  # as nearly as the simplex can tell; the certificate decides
        slack = w.x[n + i] - w.lower[n + i]
        if w.position[n + i] >= 0 and slack > most:
            row, most = i, slack
    if row < 0:
        return STUCK
    p, activity = w.position[n + row], 0.0
    write_slot(w, cuts, row, kind, point)
    for k in range(stride):
        w.scratch[k] = 0.0
    for k in range(w.row_start[row], w.row_stop[row]):
        j = w.entry_column[k]
        activity += w.matrix[k] * w.x[j]
        if w.position[j] >= 0:
            w.scratch[w.position[j]] += w.matrix[k]
    for i in range(w.rows):
        is_tight = w.position[n + i] < 0
        w.inverse[i * stride + p] = (
            dot(w.scratch, w.inverse, i * stride, stride) if is_tight else 0.0
        )
    w.inverse[row * stride + p], w.basic_x[p], w.x[n + row] = -1.0, activity, activity
    return p


@expanded
def _separating_point(w: Any, curve: int) -> float:
    """Where a tangent cuts the solution off: at it, or else on the way from the rule's points."""
    value = sign_of(w, curve) * w.x[w.curve_table[8 * curve + VALUE]]
    column = w.curve_table[8 * curve + ARGUMENT]
    point = outside = argument = w.x[column]
    inside = np.nan
    for _ in range(100):
        height, slope = curve_at(w, curve, point)
        if _is_usable(height, slope):
            if height + slope * (argument - point) - value > VIOLATION * (1 + abs(value)):
                return point
            if np.isnan(inside):
                break
            inside = point
        elif np.isnan(inside):
            middle = (
                w.curve_table[8 * curve + FIRST_NUMBER] + w.curve_table[8 * curve + POINTS] // 2
            )
            inside = w.curves[middle] / w.curve_units[2 * curve]
            inside = min(max(inside, w.lower[column]), w.upper[column])
        else:
            outside = point
        point = (inside + outside) / 2
    return np.nan


@subroutine
def separate(w: Any, cuts: Any) -> int:
    """The position in the basis of a new row that is violated, or why there is none."""
    keep_small()
    for p in range(w.rows):
        w.x[w.basic[p]] = w.basic_x[p]
    for state in range(w.outgoing):
        w.point[state] = w.x[w.state_column[state]]
    p, future = NONE_VIOLATED, w.x[w.columns - 1]
    if w.limit_count:
        height, index = highest(
            cuts, w.limit_start, w.limit_capacity, w.limit_count, w.point, w.outgoing
        )
        if height > VIOLATION:
            p = _take_in(w, cuts, FEASIBILITY, float(index))
    if w.cut_count and p == NONE_VIOLATED:
        height, index = highest(cuts, w.cut_start, w.cut_capacity, w.cut_count, w.point, w.outgoing)
        if height - future > VIOLATION * (1 + abs(future)):
            p = _take_in(w, cuts, OPTIMALITY, float(index))
    for _ in range(w.curve_count):
        if p != NONE_VIOLATED:
            break
        w.next_curve = w.next_curve + 1 if w.next_curve + 1 < w.curve_count else 0
        point = _separating_point(w, w.next_curve)
        if not np.isnan(point):
            p = _take_in(w, cuts, FIRST_CURVE + w.next_curve, point)
    return p
