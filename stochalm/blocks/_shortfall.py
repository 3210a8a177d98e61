"""Convex costs of falling short of a target."""

import math
from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import Amount, ParameterError, Parameters, counted, there_are


class ShortfallCost(Parameters):
    """The cost of a shortfall s: ``linear * s + quadratic * s**2``, or piecewise linear.

    Args:
        linear, quadratic: the factors of s and of its square.
        breakpoints: they rise from 0, and the last segment has no end. Without ``slopes``, the
            segments join the points of the quadratic cost here, which turns a QP into an LP.
        slopes: segment j starts at ``breakpoints[j]`` and costs ``slopes[j]`` a unit.
    """

    linear: Amount = 0.0
    quadratic: Amount = 0.0
    breakpoints: tuple[Amount, ...] = ()
    slopes: tuple[Amount, ...] = ()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        points, slopes = self.breakpoints, self.slopes
        if points and (points[0] != 0 or any(low >= high for low, high in pairwise(points))):
            raise ParameterError("they must start at 0 and rise", ("breakpoints",))
        if len(points) == 1 and not slopes:
            raise ParameterError("give at least two, or none for a smooth cost", ("breakpoints",))
        if slopes and len(slopes) != len(points):
            raise ParameterError(
                f"{there_are(len(slopes), 'slope')} for {counted(len(points), 'breakpoint')}; "
                "give one for the segment that starts at each",
                ("slopes",),
            )
        if any(low > high for low, high in pairwise(slopes)):
            raise ParameterError("they must not fall, or the cost is not convex", ("slopes",))
        if slopes and (self.linear or self.quadratic):
            raise ParameterError("give slopes, or linear and quadratic, but not both", ("slopes",))
        return self

    @property
    def steepest(self) -> float:
        """The most that one more unit of shortfall can cost. It is infinite for a parabola."""
        if self.breakpoints:
            return _segments(self)[-1][1]
        return math.inf if self.quadratic else self.linear


def _segments(cost: ShortfallCost) -> list[tuple[float | None, float]]:
    """The width and slope of each segment."""
    spans = list(pairwise(cost.breakpoints))
    slopes = cost.slopes or [cost.linear + cost.quadratic * (low + high) for low, high in spans]
    widths = [high - low for low, high in spans[: len(slopes) - 1]]
    return list(zip([*widths, None], slopes, strict=True))


class Shortfall(NamedTuple):
    """A non-negative shortfall and its cost, as Pyomo expressions."""

    amount: Any
    cost: Any


def add_shortfall(
    m: Any, name: str, cost: ShortfallCost, *, index: Iterable[Hashable] | None = None
) -> Shortfall:
    """Add a shortfall, which results show under ``name``.

    The rule must still tie ``amount`` to a target, and put ``cost`` in the objective. With an
    ``index`` there is an ``amount[key]`` for each of its keys, and ``cost`` is that of them all.
    """
    sets = [] if index is None else [list(index)]
    if not cost.breakpoints:
        amount = pyo.Var(*sets, within=pyo.NonNegativeReals)
        m.add_component(name, amount)
        square = cost.quadratic * sum(s**2 for s in amount.values()) if cost.quadratic else 0
        return Shortfall(amount, cost.linear * sum(amount.values()) + square)

    widths, slopes = zip(*_segments(cost), strict=True)
    segments = range(len(widths))
    parts = pyo.Var(*sets, segments, bounds=lambda _, *key: (0, widths[key[-1]]))
    m.add_component(f"{name}_segments", parts)
    if sets:
        amount = pyo.Expression(*sets, rule=lambda _, *key: sum(parts[*key, j] for j in segments))
    else:
        amount = pyo.Expression(expr=sum(parts.values()))
    m.add_component(name, amount)
    return Shortfall(
        amount, sum(slopes[key[-1] if sets else key] * part for key, part in parts.items())
    )
