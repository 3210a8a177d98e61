"""Check an answer against the user's own coefficients, node by node, whoever produced it.

With duals ``y`` and reduced costs ``z = gradient - A'y``, both per unit of a node's weight, the
objective exceeds its optimum by at most the sum over all bounds and rows of

    weight * |multiplier| * distance to the bound that the multiplier's sign points at.

A reduced cost that points at no bound must vanish, and to within rounding: a variable may go so
far that any larger remainder matters. A variable with a square of its own, h x^2 / 2, is exempt,
since it can gain at most z^2 / 2h. Dividing by the weight holds an unlikely node to the same
standard as the root.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Compiled, NodeClass, Scaling
from stochalm.methods._outcome import Checked
from stochalm.parallel import ALONE, RankGroup

# Each is the size of a residual, relative to the terms that it is the sum of.
TOLERANCE = 1e-6  # a plan that misses a constraint by more is no plan
_TOLERANCE_OF_OPTIMUM = 1e-8
EXACT = 1e-13  # all that double precision leaves of a residual that should be 0
# In the user's units. Terms that cancel, as in x - y near 1e9, must not excuse more than this.
_MOST_VIOLATION = 1e-4
_INTEGER_TOLERANCE = 1e-5
_ROUNDING = float(np.finfo(float).eps)
_NODE_GAP_ALLOWANCE = 100  # a single node may be this much further out than the expectation


@dataclass(frozen=True)
class Audit:
    """What the check found. A fault is a sentence's end that names the node."""

    x: np.ndarray  # within its bounds, with integers rounded
    y: np.ndarray | None
    objective: float
    bound: float | None
    objective_floor: float
    primal_fault: str | None
    dual_fault: str | None
    node_gap: float = 0.0
    worst_node: str = ""
    windfall: float = 0.0  # the worth of all violations at the duals, relative to the objective
    rounding: float = 0.0  # in the sum of the objective's terms, relative to the objective
    slight_fault: str | None = None  # a violation that a plan may have, but not an optimum

    @property
    def is_feasible(self) -> bool:
        """Whether the constraints hold as exactly as those of an optimum must."""
        return not (self.primal_fault or self.slight_fault)

    @property
    def gap(self) -> float | None:
        """The distance from objective to bound, relative to the objective."""
        if self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), self.objective_floor)

    def fault(self, gap: float) -> str | None:
        """Why the answer is not optimal to within the gap, or None if it is."""
        if fault := self.primal_fault or self.slight_fault or self.dual_fault:
            return fault
        if self.rounding > gap:
            return (
                "the objective is lost in rounding, since its terms are "
                f"{self.rounding / _ROUNDING:.0e} times their sum; measure variables from their "
                "targets, or ask for a wider gap"
            )
        if self.gap is None:
            return "there is no bound on the optimum"
        if not self.gap <= gap:
            return f"the gap is {self.gap:.1e}"
        if not self.node_gap <= _NODE_GAP_ALLOWANCE * max(gap, TOLERANCE):
            return f"the decision at {self.worst_node} has a gap of {self.node_gap:.1e}"
        return None

    def with_bound(self, bound: float) -> Audit:
        """This audit, with a bound that was proved in another way than by its duals."""
        known = min(float(bound), self.objective) if np.isfinite(bound) else None
        return replace(self, bound=known, dual_fault=None, node_gap=0.0)

    def with_claimed_bound(self, bound: float, gap: float) -> Audit:
        """As ``with_bound``, for one that is somebody's word. This plan may refute it."""
        is_refuted = self.objective + gap * max(abs(self.objective), self.objective_floor) < bound
        return self.with_bound(-np.inf if is_refuted else bound)

    def into(self, outcome: Checked) -> Checked:
        """The outcome with these figures, if they are of a feasible point."""
        if self.primal_fault:
            return outcome
        return replace(
            outcome, x=self.x, y=self.y, objective=self.objective, bound=self.bound, gap=self.gap
        )


class _Worst:
    """The largest of many residuals, and where it is."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self.value, self._where = compiled, 0.0, (0, 0, 0)

    def see(self, ratios: np.ndarray, index: int, first_slot: int = 0) -> None:
        if ratios.size and not (largest := ratios.max()) <= self.value:
            entry, slot = np.unravel_index(np.argmax(ratios), ratios.shape)
            self.value = float(largest) if largest == largest else np.inf
            self._where = (index, int(entry), first_slot + int(slot))

    def found(self, names: str) -> tuple[float, str, str]:
        """The residual, its node, and the name of its variable or row."""
        index, entry, slot = self._where
        known = getattr(self._compiled.classes[index], names, None) if self.value else None
        return self.value, self._compiled.node_name(index, slot), known.name(entry) if known else ""


def _fault(worst: tuple[float, str, str], tolerance: float, what: str) -> str | None:
    value, node, name = worst
    return None if value <= tolerance else f'"{name}" at {node} {what} by {value:.1e}'


def audit(
    scaling: Scaling,
    x: np.ndarray,
    y: np.ndarray | None,
    ranks: RankGroup = ALONE,
    exact: float = EXACT,
) -> Audit:
    """Check values and duals, which are in the user's units, and bound the optimum.

    With ``exact=TOLERANCE`` it only shows that they are near to an optimum, if there is one. For
    a part of a program, all the ``ranks`` that hold the parts must ask.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return _Auditor(scaling, x, y, ranks, exact).run()


class _Auditor:
    def __init__(
        self, scaling: Scaling, x: np.ndarray, y: np.ndarray | None, ranks: RankGroup, exact: float
    ) -> None:
        self._ranks = ranks
        self._scaling, self._compiled, self._exact = scaling, scaling.compiled, exact
        self._x, self._y = x.copy(), None if y is None else y.copy()
        self._rows, self._exact_rows, self._duals, self._integers = (
            _Worst(self._compiled) for _ in range(4)
        )
        # What descendants add to each reduced cost, and to the size of its terms, times weight.
        self._from_below = np.zeros((2, 0 if y is None else len(x)))
        self._objectives, self._sizes, self._windfalls = np.zeros(
            (3, len(self._compiled.classes))
        ).tolist()

    def run(self) -> Audit:
        compiled = self._compiled
        for index, group in enumerate(compiled.classes):
            x = compiled.column_block(self._x, index)
            whole = np.rint(x[group.integer])
            if len(whole):
                self._integers.see(np.abs(x - np.rint(x)) * group.integer[:, None], index)
                x[group.integer] = whole
            np.clip(x, group.values(group.lower), group.values(group.upper), out=x)
        self._largest = self._ranks.allreduce_max([np.abs(self._x).max(initial=0)])[0]

        self._separate = _separate_squares(compiled, self._ranks)

        node_gaps = []
        for index in reversed(range(len(compiled.classes))):
            if index == compiled.top - 1:
                top = self._from_below[:, : compiled.column_starts[compiled.top]]
                top[:] = self._ranks.allreduce_sum(top)
            node_gaps.append(self._check_class(index))
        objective, floor = (
            self._ranks.allreduce_nodes(self._objectives, compiled.top),
            self._scaling.objective_floor,
        )
        nodes, excess = _Worst(compiled), []
        for index, (gaps, terms) in enumerate(reversed(node_gaps)):
            excess.append(float(np.sum(gaps * compiled.classes[index].weight)))
            nodes.see(gaps[None] / (terms + max(abs(objective), floor)), index)
        bound = objective - self._ranks.allreduce_nodes(excess, compiled.top)

        own = (
            self._duals.found("columns"),
            self._integers.found("columns"),
            self._rows.found("rows"),
            self._exact_rows.found("rows"),
            nodes.found(""),
        )
        duals, integers, rows, exact_rows, node = map(
            max, zip(*self._ranks.allgather(own), strict=True)
        )
        dual_fault = _fault(duals, self._exact, "misses its optimality condition")
        primal_fault = (
            _fault(integers, _INTEGER_TOLERANCE, "misses a whole number")
            or _fault(rows, TOLERANCE, "is violated")
            or (None if np.isfinite(objective) else "its values are not finite")
        )
        windfall = self._ranks.allreduce_nodes(self._windfalls, compiled.top) / max(
            abs(objective), floor
        )
        rounding = (
            _ROUNDING
            * self._ranks.allreduce_nodes(self._sizes, compiled.top)
            / max(abs(objective), floor)
        )
        proven = None if self._y is None or dual_fault else bound
        return Audit(
            self._x,
            self._y,
            objective,
            proven,
            floor,
            primal_fault,
            dual_fault,
            node[0],
            node[1],
            windfall,
            rounding,
            _fault(exact_rows, self._exact, "is violated") if self._exact < TOLERANCE else None,
        )

    def _check_class(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Each node's share of the gap, and the size of the terms that it is measured against."""
        compiled, group = self._compiled, self._compiled.classes[index]
        matrix, hessian = group.matrix, group.hessian()
        by_row = _summing(matrix.row, group.height)
        by_column = _summing(matrix.column, len(group.cost))
        by_hessian_row = _summing(hessian.row, len(group.cost))
        # Sums of terms that are all near zero are measured against these instead.
        row_unit = 1 / self._scaling.row[index][:, None]
        least_row = np.minimum(row_unit, np.fmax(1.0, 1e-7 * self._largest))
        least_exact = np.minimum(row_unit, np.fmax(1.0, self._largest))
        dual_unit = 1 / (row_unit * self._scaling.cost)
        column_unit = self._scaling.column[index][:, None]
        whole = compiled.integers_used(index)[matrix.column, None]
        gaps, terms = np.zeros(group.size), np.zeros(group.size)

        for slots in group.chunks():
            links = compiled.link_columns(index, group.links, slots)
            u = np.concatenate([compiled.column_block(self._x, index)[:, slots], self._x[links]])
            coefficients = group.values(matrix.values, slots)
            products = coefficients * u[matrix.column]
            activity, size = by_row @ products, by_row @ np.abs(products)
            above = activity - group.values(group.row_lower, slots)
            below = group.values(group.row_upper, slots) - activity
            violation = np.maximum(-np.minimum(above, below), 0)
            # An integer's term is exact, so a big-M must not excuse a violation.
            whole_size = by_row @ np.abs(products * whole) if whole.any() else 0.0
            amounts = size - whole_size * (1 - EXACT / TOLERANCE)
            self._rows.see(violation / (amounts + least_row), index, slots.start)
            tolerated = np.minimum(_TOLERANCE_OF_OPTIMUM * (amounts + least_exact), _MOST_VIOLATION)
            self._exact_rows.see(
                np.maximum(violation - tolerated, 0) / (size + least_exact), index, slots.start
            )

            cost = group.values(group.cost, slots)
            curvatures = group.values(hessian.values, slots)
            curving = curvatures * u[hessian.column]
            slope = by_hessian_row @ curving
            term = (cost + slope / 2) * u
            offset = group.values(group.offset, slots)[0]
            total, sizes = term.sum(axis=0) + offset, np.abs(term).sum(axis=0)
            self._sizes[index] += float(np.sum((sizes + np.abs(offset)) * group.weight[slots]))
            self._objectives[index] += float(np.sum(total * group.weight[slots]))
            if self._y is None:
                continue

            y = compiled.row_block(self._y, index)[:, slots]
            distance = np.where(y > 0, above, below)
            y[np.isinf(distance)] = 0
            gaps[slots] = np.abs(y * np.where(y == 0, 0, distance)).sum(axis=0)
            self._sizes[index] += float(np.sum(np.abs(y) * whole_size * group.weight[slots]))
            self._windfalls[index] += float(np.sum(np.abs(y) * violation * group.weight[slots]))
            terms[slots] = sizes + 1e-3 * np.abs(y * size).sum(axis=0)
            prices = coefficients * y[matrix.row]
            reduced = cost + slope - by_column @ prices
            size = (
                np.abs(cost)
                + by_hessian_row
                @ np.abs(curvatures * self._with_dust(u, column_unit)[hessian.column])
                + by_column @ np.abs(coefficients * self._with_dust(y, dual_unit)[matrix.row])
            )
            for store, values in zip(self._from_below, (reduced, size), strict=True):
                weighted = values[group.width :] * group.weight[slots]
                for columns, added in zip(links, weighted, strict=True):
                    sums = np.bincount(columns - columns[0], added)  # they rise, as the nodes do
                    store[columns[0] : columns[0] + len(sums)] += sums
                values[: group.width] += (
                    compiled.column_block(store, index)[:, slots] / group.weight[slots]
                )
            own = slice(group.width)
            gaps[slots] += self._check_columns(index, group, slots, u[own], reduced[own], size[own])
        return gaps, terms

    def _with_dust(self, values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Sizes by which a value that is below the rounding of its unit may count as 0."""
        sizes = np.abs(values)
        return sizes + np.minimum(sizes / self._exact, unit)

    def _check_columns(
        self, index: int, group: NodeClass, slots: slice, x: np.ndarray, reduced: np.ndarray,
        size: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        unit = self._scaling.column[index][: group.width, None]
        lower, upper = group.values(group.lower, slots), group.values(group.upper, slots)
        distance = np.where(reduced > 0, x - lower, upper - x)
        relative = np.abs(reduced) / (size + 1e-300)
        squares = group.quadratic[np.isin(group.quadratic.row, self._separate[index])]
        if len(squares):
            half = _summing(squares.row, group.width) @ group.values(squares.values, slots)
            with np.errstate(divide="ignore"):
                distance = np.where(
                    half > 0, np.minimum(distance, np.abs(reduced) / (2 * half)), distance
                )
        unbounded = np.isinf(distance)
        self._duals.see(relative * unbounded, index, slots.start)
        # What is left of a vanishing reduced cost is charged over the variable's likely range.
        reach = np.minimum(distance, np.abs(x) + unit)
        return np.sum(np.abs(reduced) * np.where(relative <= self._exact, reach, distance), axis=0)


def _separate_squares(compiled: Compiled, ranks: RankGroup) -> list[np.ndarray]:
    """By class, the variables that no quadratic term holds but their own node's square of them."""
    starts = np.cumsum([0] + [group.width for group in compiled.classes])
    coupled = np.zeros(starts[-1])
    for index, group in enumerate(compiled.classes):
        if len(terms := group.quadratic):
            place = np.append(np.arange(*starts[index : index + 2]), group.links[:, 1])
            for above, here in compiled.ancestors(index, group.links):
                place[group.width + here] += starts[above]
            others = terms[(terms.row != terms.column) | (terms.row >= group.width)]
            coupled[place[others.row]] = coupled[place[others.column]] = 1
    coupled[: starts[compiled.top]] = ranks.allreduce_max(coupled[: starts[compiled.top]])
    return [np.flatnonzero(own == 0) for own in np.split(coupled, starts[1:-1])]


def _summing(target: np.ndarray, count: int) -> Any:
    """The matrix that adds row k of its operand into row ``target[k]``."""
    starts = np.concatenate([[0], np.cumsum(np.bincount(target, minlength=count))])
    order = np.argsort(target, kind="stable")
    return sparse.csr_array((np.ones(len(target)), order, starts), shape=(count, len(target)))
