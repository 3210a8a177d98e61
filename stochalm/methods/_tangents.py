"""Tangents that lie below the curves of a compiled program, and the program that they give.

With g the function, negated if it is concave, tangent k has the slope s_k and is the highest one
between two corners. The tangents become bounded steps from an *anchor*, and not a row each:

    argument = anchor + sum_k step_k,    sign * value >= highest(anchor) + sum_k s_k step_k

So a curve has two rows however fine it gets, and the steps are small near the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochalm.algebra.form import (
    Coefficients,
    Compiled,
    Curve,
    CurveForm,
    Entries,
    Names,
    NodeClass,
    evaluate,
)
from stochalm.errors import InputError

_ROUNDING = 1e-9  # by which a function may dip below a tangent, relative to the terms
_SPREAD = (1 / 5, 3 / 5)  # of new points, on the way from the answer to each neighbouring one
_INSIDE = 1 / 30  # of a new point, on the way from the edge of the domain to a known one


@dataclass(frozen=True)
class Tangents:
    """Those of one class's curves of one form. Arrays run over (point,) curve and node."""

    index: int  # of the class
    form: CurveForm
    rows: np.ndarray
    values: np.ndarray
    arguments: np.ndarray
    numbers: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    usual: np.ndarray  # the size of the function at the rule's points
    points: np.ndarray  # rising
    anchor: np.ndarray

    @classmethod
    def first(cls, compiled: Compiled) -> list[Tangents]:
        """The tangents at the points that the rule gave."""
        found = []
        for index, group in enumerate(compiled.classes):
            numbers, start = group.values(group.curve_numbers), 0
            alike: dict[CurveForm, list[tuple[Curve, np.ndarray]]] = {}
            for curve in group.convex_rows:
                own = numbers[start : (start := start + curve.form.numbers)]
                alike.setdefault(curve.form, []).append((curve, own))
            for form, members in alike.items():
                rows, values, arguments = np.array([curve[1:] for curve, _ in members]).T
                stacked = np.stack([own for _, own in members], axis=1)
                bounds = group.values(group.lower[arguments]), group.values(group.upper[arguments])
                points = np.sort(np.clip(stacked[: form.points], *bounds), axis=0)
                usual = np.median(np.abs(evaluate(form.shape, stacked, points)[0]), axis=0)
                places = index, form, rows, values, arguments
                # An outermost anchor would make its row's side huge, and mislead the scaling.
                middle = points[len(points) // 2]
                found.append(cls(*places, stacked, bounds, usual, points, middle))
        for tangents in found:
            tangents.checked(compiled)
            if (tangents.points[0] == tangents.points[-1]).any():  # one tangent shows no curvature
                tangents.wider(0.01, compiled)
        return found

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and its slope."""
        height, slope = evaluate(self.form.shape, self.numbers, x)
        return self.form.sign * height, self.form.sign * slope

    def around(self, answer: np.ndarray, compiled: Compiled, negligible: float) -> Tangents:
        """With more tangents at an answer, and between it and its neighbours.

        An error below ``negligible`` times the function's usual size is left as it is.
        """
        x = compiled.column_block(answer, self.index)[self.arguments]
        points = self.points
        below = np.where(points < x, x - points, np.inf).min(axis=0)
        above = np.where(points > x, points - x, np.inf).min(axis=0)
        nearest = np.nan_to_num(np.minimum(below, above), posinf=0.0)
        below, above = (np.where(np.isinf(way), nearest, way) for way in (below, above))
        added = [x, *(x + share * way for share in _SPREAD for way in (-below, above))]
        return self._with(np.array(added), negligible).anchored(x).checked(compiled)

    def anchored(self, x: np.ndarray) -> Tangents:
        nearest = np.abs(self.points - x).argmin(axis=0)
        return replace(self, anchor=np.take_along_axis(self.points, nearest[None], 0)[0])

    def wider(self, times: float, compiled: Compiled) -> Tangents:
        """With a tangent further out on each side."""
        least, most = self.points[0], self.points[-1]
        reach = times * np.maximum(np.abs(self.points).max(axis=0), 1e-3)
        return self._with(np.array([least - reach, most + reach]), 0).checked(compiled)

    def _with(self, added: np.ndarray, negligible: float) -> Tangents:
        added = np.clip(added, *self.bounds)
        if not (fine := self._is_smooth(added)).all():
            known = np.clip(added, self.points[0], self.points[-1])
            outside, inside = added, known
            for _ in range(50):
                middle = (outside + inside) / 2
                within = self._is_smooth(middle)
                outside, inside = np.where(within, [outside, middle], [middle, inside])
            added = np.where(fine, added, inside + _INSIDE * (known - inside))
        tangents = self
        for x in added:
            tangents = tangents._with_one(x, negligible * self.usual)
        return tangents

    def _with_one(self, x: np.ndarray, negligible: np.ndarray) -> Tangents:
        """A tangent that adds nothing would make a step too short for the solvers.

        All curves need as many points, so the middle of the widest interval takes its place.
        """
        points = self.points
        if len(points) > 1:
            widest = np.diff(points, axis=0).argmax(axis=0)[None]
            middle = np.take_along_axis(points[:-1] + points[1:], widest, 0)[0] / 2
            x = np.where(np.abs(self.at(x)[0] - self._highest(x)) > negligible, x, middle)
        return replace(self, points=np.sort(np.concatenate([points, [x]]), axis=0))

    def _highest(self, x: np.ndarray) -> np.ndarray:
        height, slope = self.at(self.points)
        return (height + slope * (x - self.points)).max(axis=0)

    def _is_smooth(self, x: np.ndarray) -> np.ndarray:
        height, slope = self.at(x)
        return np.isfinite(height) & np.isfinite(slope)

    def with_floor(self, group: NodeClass, floor: np.ndarray) -> NodeClass:
        """The class with ``floor`` for the constant side of each of these curves' rows."""
        group, sides = group.with_random(-floor)
        order = np.arange(group.height)
        order[self.rows] = group.height + np.arange(len(self.rows))
        return replace(group, row_upper=Coefficients.joined(group.row_upper, sides)[order])

    def added_to(self, group: NodeClass) -> NodeClass:
        """The class with these tangents' steps after its columns, and their rows after its rows."""
        points, anchor = self.points, self.anchor
        height, slope = self.at(points)
        left, right = np.maximum(self._clearances(height, slope), np.finfo(float).tiny)
        corners = np.minimum(
            points[:-1] + np.diff(points, axis=0) * (right / (left + right)), points[1:]
        )
        endless = np.full((1, *anchor.shape), np.inf)
        start, stop = np.concatenate([-endless, corners]), np.concatenate([corners, endless])
        here = np.clip(anchor, start, stop)

        count, steps = len(self.rows), len(points) * len(self.rows)
        numbers = np.concatenate([start - here, stop - here, slope, [anchor]])
        group, random = _with_numbers(group, numbers.reshape(-1, group.size))
        lower, upper, slopes, anchors = (random[k * steps : (k + 1) * steps] for k in range(4))
        width, name = group.width, group.columns.name(self.values[0]).partition("[")[0]
        new_rows, columns = group.height + np.arange(count), width + np.arange(steps)
        group = self.with_floor(group, self._highest(anchor)).with_columns(
            f"{name}_step{width}", Coefficients.constant(np.zeros(steps))
        )
        matrix = Entries.joined(
            group.matrix,
            Entries(np.tile(self.rows, len(points)), columns, slopes),
            Entries.constant(new_rows, self.arguments, 1.0),
            Entries.constant(np.tile(new_rows, len(points)), columns, -1.0),
        )
        factor = np.ones(group.height + count)
        factor[new_rows], factor[self.rows] = self.row_factors
        return replace(
            group,
            lower=Coefficients.joined(group.lower[:width], lower),
            upper=Coefficients.joined(group.upper[:width], upper),
            rows=Names((*group.rows.components, (f"{name}_argument{width}", tuple(range(count))))),
            row_lower=Coefficients.joined(group.row_lower, anchors).times(factor),
            row_upper=Coefficients.joined(group.row_upper, anchors).times(factor),
            matrix=replace(matrix, values=matrix.values.times(factor[matrix.row])),
        )

    @cached_property
    def row_factors(self) -> np.ndarray:
        """What each curve's row for its argument, and that for its value, are multiplied by.

        The check would hold a row whose terms are all near 0 to the last digits of a large unit.
        These two need no such care, since the function itself is checked afterwards.
        """
        sizes = np.abs([self.points, self.at(self.points)[0]]).max(axis=(1, 3))
        return 1 / np.maximum(sizes, 1)

    def _clearances(self, height: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """For neighbouring points, how far g is above the tangent of the left, and of the right."""
        width, rise = np.diff(self.points, axis=0), np.diff(height, axis=0)
        return np.array([rise - slope[:-1] * width, slope[1:] * width - rise])

    def checked(self, compiled: Compiled) -> Tangents:
        """A tangent that cuts the function would make a false bound."""
        height, slope = self.at(self.points)
        self._refuse(
            ~self._is_smooth(self.points),
            "has no finite value or slope at {:g}; give points inside its domain",
            compiled,
        )
        size = (np.abs(height) + np.abs(slope * self.points)).max(axis=0)
        shape = "convex" if self.form.sign > 0 else "concave"
        self._refuse(
            self._clearances(height, slope).min(axis=0) < -_ROUNDING * size,
            f"is not {shape} near {{:g}}; check its signs, or bound its argument to where it is",
            compiled,
        )
        return self

    def _refuse(self, wrong: np.ndarray, cause: str, compiled: Compiled) -> None:
        for point, curve, slot in np.argwhere(wrong)[:1]:
            name = compiled.classes[self.index].columns.name(self.values[curve])
            raise InputError(
                f'at {compiled.node_name(self.index, slot)}, the function of "{name}" '
                + cause.format(self.points[point, curve, slot])
            )


def _with_numbers(group: NodeClass, numbers: np.ndarray) -> tuple[NodeClass, Coefficients]:
    """As ``with_random``, but an infinite bound stays a constant, as the methods expect."""
    finite = np.isfinite(numbers[:, 0])
    group, random = group.with_random(numbers[finite])
    every = Coefficients.constant(numbers[:, 0])
    every.scale[finite], every.source[finite] = random.scale, random.source
    return group, every


def linearised(compiled: Compiled, tangents: Sequence[Tangents]) -> Compiled:
    """The program with tangents for its curves, which is a relaxation of it."""
    classes = [replace(group, convex_rows=(), expressions=None) for group in compiled.classes]
    for own in tangents:
        classes[own.index] = own.added_to(classes[own.index])
    return compiled.with_classes(classes)
