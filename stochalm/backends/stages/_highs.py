"""Stage problems on HiGHS, which stays loaded and holds only the cuts that have lately mattered.

Nothing that HiGHS says is taken on trust. With multipliers y of the rows and reduced costs
d = cost - matrix' y, the *Lagrangian bound* sums each y and d times the bound that it points at.
It is below the optimum whatever y is. An optimum must meet it, and with no costs a positive one
proves that there is no solution.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np

from stochalm.algebra.form import Curve
from stochalm.backends import quiet_highs
from stochalm.backends.stages._answers import INFEASIBLE, SOLVED, UNBOUNDED, Answers, Unsolvable
from stochalm.backends.stages._pool import CutPool
from stochalm.backends.stages._problems import StageLP
from stochalm.errors import InputError

_STATUS = highspy.HighsModelStatus
# Each is relative to the terms that it is compared with.
_VIOLATION = 1e-9  # of a cut or a curve, for it to become a row
_VANISHING = 1e-9  # of a reduced cost that points at no bound
_GAP = 1e-7
_FAR = 1e6  # a bound this many times the values counts as none
_STEEPEST = 1e9
_MOST_ROUNDS = 2_000
_IDLE_SOLVES = 200  # after which a row that was never binding is dropped
# Tried in turn, after the first from no basis. The wider tolerances serve a state that a
# feasibility cut has left on the very edge.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9,
     "simplex_strategy": 1, "simplex_scale_strategy": 0},
    {"simplex_scale_strategy": 2, "dual_feasibility_tolerance": 1e-10},
    {"primal_feasibility_tolerance": 1e-8, "simplex_scale_strategy": 0},
    {"primal_feasibility_tolerance": 1e-7, "simplex_strategy": 4},
    {"primal_feasibility_tolerance": 1e-6, "simplex_strategy": 1, "simplex_scale_strategy": 2},
)  # fmt: skip


class _Row(NamedTuple):
    """``values . x[columns] >= lower``. The key is a cut's pool and index, or a curve and point."""

    key: tuple[Any, Any]
    columns: np.ndarray
    values: np.ndarray
    lower: float


class HighsBlock:
    """The problems of one block."""

    def __init__(self, lp: StageLP, pool: CutPool, node: int, discount: float) -> None:
        self._lp, self._pool, self._node, self._discount = lp, pool, node, discount
        self._numbers, self._state = lp.numbers(0), np.zeros(len(lp.state_unit))
        self._all_columns = np.arange(lp.width, dtype=np.int32)
        self._all_rows = np.arange(lp.height, dtype=np.int32)
        self._rows: list[_Row] = []
        self._last_binding, self._solves = np.zeros(0, dtype=np.int64), 0
        self._setting: tuple[bool, bool] | None = None
        self._entries: tuple[np.ndarray, ...] | None = None
        self.blames_future = False  # whether feasibility cuts had a part in the last infeasibility
        highs = self._highs = quiet_highs()
        for key, value in {
            "presolve": "off",
            "parallel": "off",
            "small_matrix_value": 1e-12,
        }.items():
            highs.setOptionValue(key, value)
        self._set_options(_ATTEMPTS[0])
        highs.addVars(lp.width, np.zeros(lp.width), np.zeros(lp.width))
        starts = np.searchsorted(lp.entry_row, self._all_rows).astype(np.int32)
        entries = len(lp.entry_row), starts, lp.entry_column.astype(np.int32), self._numbers.matrix
        highs.addRows(lp.height, np.zeros(lp.height), np.zeros(lp.height), *entries)
        self._add_first_tangents()

    def _set_options(self, options: dict[str, Any]) -> None:
        for key, value in options.items():
            self._highs.setOptionValue(key, value)

    def solve(
        self, slot: int, state: np.ndarray, decides: bool, reach: float, into: Answers, at: int
    ) -> None:
        """Solve one problem. If it is unbounded, decide within ``reach`` of 0 instead."""
        self._load(slot, state[: len(self._state)], decides)
        limits = (self._numbers.lower, self._numbers.upper), self._sides
        if any(np.any(lower > upper) for lower, upper in limits):
            into.status[at], into.level[at], self.blames_future = INFEASIBLE, 1.0, False
            return
        for number, options in enumerate(_ATTEMPTS):
            if number:
                self._set_options(options)
                self._highs.clearSolver()
            if is_done := self._attempt(reach, into, at):
                break
        if number:
            self._set_options(_ATTEMPTS[0])
        if not is_done:
            raise Unsolvable(self._highs.modelStatusToString(self._highs.getModelStatus()).lower())

    def _load(self, slot: int, state: np.ndarray, decides: bool) -> None:
        lp, highs, before = self._lp, self._highs, self._numbers
        numbers = self._numbers = lp.numbers(slot)
        self._state, self._solves = state, self._solves + 1
        has_future = bool(self._pool.count[2 * self._node])
        numbers.cost[-1] = self._discount
        if not has_future:
            numbers.lower[-1] = numbers.upper[-1] = 0
        self._cost = numbers.cost + lp.tie_break if decides else numbers.cost
        is_new, self._setting = self._setting != (decides, has_future), (decides, has_future)
        if is_new or lp.is_random.cost:
            highs.changeColsCost(lp.width, self._all_columns, self._cost)
        if is_new or lp.is_random.lower or lp.is_random.upper:
            highs.changeColsBounds(lp.width, self._all_columns, numbers.lower, numbers.upper)
        if lp.is_random.matrix:
            self._entries = None
            for k in np.flatnonzero(numbers.matrix != before.matrix):
                highs.changeCoeff(int(lp.entry_row[k]), int(lp.entry_column[k]), numbers.matrix[k])
        shift = np.bincount(lp.link_row, numbers.link * state[lp.link_state], lp.height)
        self._sides = numbers.row_lower - shift, numbers.row_upper - shift
        highs.changeRowsBounds(lp.height, self._all_rows, *self._sides)
        if lp.is_random.curves and np.any(numbers.curves != before.curves):
            self._drop(np.array([isinstance(row.key[0], Curve) for row in self._rows], dtype=bool))
            self._add_first_tangents()
        if self._solves % (_IDLE_SOLVES // 4) == 0:
            self._drop(self._last_binding < self._solves - _IDLE_SOLVES)

    def _attempt(self, reach: float, into: Answers, at: int) -> bool:
        highs = self._highs
        for _ in range(_MOST_ROUNDS):
            highs.run()
            status = highs.getModelStatus()
            if status == _STATUS.kInfeasible:
                return self._prove_infeasible(into, at)
            if status == _STATUS.kOptimal:
                solution = highs.getSolution()
                x = np.array(solution.col_value)
                if not self._add(self._violated(x)):
                    return self._certify(x, np.array(solution.row_dual), into, at)
            elif (
                status not in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible)
                or (far := self._within(reach)) is None
            ):
                return False
            elif not self._add(self._violated(far)):
                # A cut or a curve may still turn the cost upwards further out.
                further = self._within(reach * _FAR, grows=False)
                if further is None or not self._add(self._violated(further)):
                    self._record(UNBOUNDED, far, into, at)
                    return True
        return False

    def _within(self, reach: float, grows: bool = True) -> np.ndarray | None:
        """The optimum in a box, which is widened until it holds a solution."""
        lp, highs, numbers = self._lp, self._highs, self._numbers
        sides = np.concatenate([*self._sides, self._state])
        reach, x = reach + 2 * np.abs(sides[np.abs(sides) < reach * _FAR]).max(initial=0), None
        for size in reach * 30.0 ** np.arange(7 if grows else 1):
            lower = np.where(
                np.isinf(numbers.lower), np.minimum(numbers.upper, 0) - size, numbers.lower
            )
            upper = np.where(
                np.isinf(numbers.upper), np.maximum(numbers.lower, 0) + size, numbers.upper
            )
            if any(row.key[0] == 2 * self._node for row in self._rows):
                lower[-1] = -np.inf
            upper[-1] = numbers.upper[-1]
            for curve in lp.stage.group.convex_rows:
                side = upper if curve.form.sign > 0 else lower
                side[curve.value] = (numbers.upper if side is upper else numbers.lower)[curve.value]
            highs.changeColsBounds(lp.width, self._all_columns, lower, upper)
            highs.run()
            if highs.getModelStatus() == _STATUS.kOptimal:
                x = np.array(highs.getSolution().col_value)
                break
        highs.changeColsBounds(lp.width, self._all_columns, numbers.lower, numbers.upper)
        return x

    def _violated(self, x: np.ndarray) -> list[_Row]:
        """The worst cut of each pool and a tangent of each curve, where x falls short of them."""
        lp, rows = self._lp, []
        state = x[lp.state_columns]
        for pool, future in ((2 * self._node, x[-1]), (2 * self._node + 1, 0.0)):
            if self._pool.count[pool]:
                heights = self._pool.heights(pool, state)
                index = int(heights.argmax())
                if heights[index] - future > _VIOLATION * (1 + abs(future)):
                    rows.append(self._cut(pool, index))
        for curve, numbers in lp.curves(self._numbers):
            if (tangent := self._separating_tangent(curve, numbers, x)) is not None:
                rows.append(tangent)
        held = {row.key for row in self._rows} if rows else ()
        return [row for row in rows if row.key not in held]

    def _cut(self, pool: int, index: int) -> _Row:
        lp, cut = self._lp, self._pool.table(pool)[:, index]
        values = np.append(-cut[1 : 1 + len(lp.state_columns)], 1.0 - pool % 2)
        return _Row((pool, index), np.append(lp.state_columns, lp.width - 1), values, cut[0])

    def _tangent(self, curve: Curve, numbers: np.ndarray, point: float) -> _Row | None:
        height, slope = self._lp.height_at(curve, numbers, point)
        if not (np.isfinite(height) and abs(slope) < _STEEPEST):
            return None
        columns, values = (
            np.array([curve.value, curve.argument]),
            np.array([curve.form.sign, -slope]),
        )
        return _Row((curve, float(point)), columns, values, height - slope * point)

    def _add_first_tangents(self) -> None:
        for curve, numbers in self._lp.curves(self._numbers):
            points = self._lp.first_points(curve, numbers, self._numbers)
            self._add([row for point in points if (row := self._tangent(curve, numbers, point))])

    def _separating_tangent(self, curve: Curve, numbers: np.ndarray, x: np.ndarray) -> _Row | None:
        """That at x, or where x is outside the function's domain, one on the way to it."""
        point, inside = x[curve.argument], None
        for _ in range(100):
            if row := self._tangent(curve, numbers, point):
                terms = row.values * x[row.columns]
                if row.lower - terms.sum() > _VIOLATION * (1 + abs(terms[0])):
                    return row
                if inside is None:
                    return None
                inside = point
            elif inside is None:
                points = self._lp.first_points(curve, numbers, self._numbers)
                inside, outside = points[len(points) // 2], point
            else:
                outside = point
            point = (inside + outside) / 2
        return None

    def _add(self, rows: list[_Row]) -> bool:
        for row in rows:
            factor = 1 / max(1.0, np.sqrt(np.abs(row.values).max()))
            row = row._replace(values=factor * row.values, lower=factor * row.lower)
            columns = row.columns.astype(np.int32)
            self._highs.addRow(row.lower, np.inf, len(columns), columns, row.values)
            self._rows.append(row)
            self._last_binding, self._entries = np.append(self._last_binding, self._solves), None
        return bool(rows)

    def _drop(self, unwanted: np.ndarray) -> None:
        if unwanted.any():
            places = (self._lp.height + np.flatnonzero(unwanted)).astype(np.int32)
            self._highs.deleteRows(len(places), places)
            self._rows = [row for row, gone in zip(self._rows, unwanted, strict=True) if not gone]
            self._last_binding, self._entries = self._last_binding[~unwanted], None

    def _all_entries(self) -> tuple[np.ndarray, ...]:
        """The row, column and value of every entry, and the lower side of each added row."""
        if self._entries is None:
            lp, added = self._lp, self._rows
            rows = np.repeat(np.arange(len(added)), [len(row.columns) for row in added])
            self._entries = (
                np.append(lp.entry_row, lp.height + rows).astype(np.int64),
                np.concatenate([lp.entry_column, *(row.columns for row in added)]),
                np.concatenate([self._numbers.matrix, *(row.values for row in added)]),
                np.array([row.lower for row in added]),
            )
        return self._entries

    def _lagrangian(
        self, cost: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """Its level and its slope in the state, and the size of its terms."""
        lp, numbers = self._lp, self._numbers
        row, column, value, floors = self._all_entries()
        side = np.where(
            y > 0,
            np.concatenate([numbers.row_lower, floors]),
            np.concatenate([numbers.row_upper, np.full(len(floors), np.inf)]),
        )
        y[np.isinf(side)] = side[np.isinf(side)] = 0
        products = value * y[row]
        reduced = cost - np.bincount(column, products, lp.width)
        size = np.abs(cost) + np.bincount(column, np.abs(products), lp.width)
        bound = np.where(reduced > 0, numbers.lower, numbers.upper)
        is_far = np.abs(bound) > _FAR * (1 + np.abs(x))
        bound = np.where(is_far & (np.abs(reduced) <= _VANISHING * (1 + size)), x, bound)
        linked = np.bincount(lp.link_state, numbers.link * y[lp.link_row], len(self._state))
        terms = np.concatenate([y * side, reduced * bound])
        return (
            float(terms.sum()),
            -linked,
            float(np.abs(terms).sum() + np.abs(linked) @ np.abs(self._state)),
        )

    def _certify(self, x: np.ndarray, y: np.ndarray, into: Answers, at: int) -> bool:
        lp, numbers = self._lp, self._numbers
        level, slope, size = self._lagrangian(self._cost, y, x)
        gap = self._cost @ x - level - slope @ self._state
        if not (np.isfinite(level) and abs(gap) <= _GAP * (1 + size)):
            return False
        row, column, value, _ = self._all_entries()
        own = slice(len(lp.entry_row))
        products = value[own] * x[column[own]]
        activity = np.bincount(row[own], products, lp.height)
        missed = np.maximum(self._sides[0] - activity, activity - self._sides[1])
        if np.any(missed > 2e-6 * (1 + np.bincount(row[own], np.abs(products), lp.height))):
            return False
        self._last_binding[y[lp.height :] > 0] = self._solves
        self._record(SOLVED, x, into, at)
        into.level[at] = level + numbers.offset[0]
        into.slope[at, : len(slope)] = slope + numbers.link_cost
        for number, (curve, curve_numbers) in enumerate(lp.curves(numbers)):
            self._require_convex(curve, curve_numbers, x)
            if into.y.shape[1]:
                prices = zip(self._rows, y[lp.height :], strict=True)
                into.y[at, lp.height + number] = sum(
                    price * abs(own.values[0]) for own, price in prices if own.key[0] is curve
                )
        if into.y.shape[1]:
            into.y[at, : lp.height] = y[: lp.height]
        return True

    def _require_convex(self, curve: Curve, numbers: np.ndarray, x: np.ndarray) -> None:
        """A tangent that passes above the function would make a false bound."""
        point = x[curve.argument]
        height = self._lp.height_at(curve, numbers, point)[0]
        for row in (row for row in self._rows if row.key[0] is curve):
            terms = np.array([row.lower, -row.values[1] * point]) / abs(row.values[0])
            if terms.sum() - height > 1e-8 * (1 + np.abs(terms).sum()):
                name = self._lp.stage.group.columns.name(curve.value)
                shape = "convex" if curve.form.sign > 0 else "concave"
                raise InputError(
                    f'the function of "{name}" is not {shape}'
                    f" near {point * self._lp.column_unit[curve.argument]:g}; check its signs, or "
                    "bound its argument to where it is"
                )

    def _record(self, status: int, x: np.ndarray, into: Answers, at: int) -> None:
        lp, numbers = self._lp, self._numbers
        x = np.clip(x, numbers.lower, numbers.upper)
        into.status[at] = status
        into.term[at] = (
            numbers.cost[:-1] @ x[:-1] + numbers.link_cost @ self._state + numbers.offset[0]
        )
        into.state[at, : len(lp.state_columns)] = x[lp.state_columns]
        if into.x.shape[1]:
            into.x[at, : lp.width] = x

    def _prove_infeasible(self, into: Answers, at: int) -> bool:
        lp, nothing = self._lp, np.zeros(self._lp.width)
        _, has_ray, ray = self._highs.getDualRay()
        for y in [np.array(ray)] * has_ray + self._rays_of_single_rows():
            y[np.abs(y) < 1e-12 * np.abs(y).max()] = 0
            y /= np.abs(y).max() or 1
            level, slope, size = self._lagrangian(nothing, y, nothing)
            if np.isfinite(level) and level + slope @ self._state > 1e-8 * (1 + size):
                slope[np.abs(slope) < 1e-13] = 0
                unit = np.abs(slope).max(initial=0) or 1.0
                into.status[at], into.level[at] = INFEASIBLE, level / unit
                into.slope[at, : len(slope)] = slope / unit
                used = (row for row, own in zip(self._rows, y[lp.height :], strict=True) if own)
                self.blames_future = any(row.key[0] == 2 * self._node + 1 for row in used)
                return True
        return False

    def _rays_of_single_rows(self) -> list[np.ndarray]:
        """HiGHS gives no ray where a row without entries is at fault."""
        row, _, value, floors = self._all_entries()
        lower, upper = np.append(self._sides[0], floors), np.append(self._sides[1], floors + np.inf)
        is_empty = np.bincount(row, value != 0, len(lower)) == 0
        missed = np.where(is_empty, np.maximum(lower, 0) + np.minimum(upper, 0), 0.0)
        return [np.sign(missed) * (np.abs(missed) == np.abs(missed).max())] if missed.any() else []
