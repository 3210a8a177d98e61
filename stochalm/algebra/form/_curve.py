"""A constraint that ties a variable to a convex or concave function of another.

The function is kept as a *shape*, a nested tuple that says how to work it out from its argument
and a list of numbers. Nodes and keys that differ only in those numbers share the shape, so NumPy
evaluates them all at once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A sum: the place of its constant among the numbers, where the argument's factor comes next, and
# for each other term the place of its factor, an operation, and the operands as sums.
Shape = tuple[int, tuple[tuple[int, str, tuple["Shape", ...]], ...]]
_Sloped = tuple[np.ndarray, np.ndarray]  # values, and their derivatives by the argument

FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "abs": (np.abs, np.sign),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


class CurveForm(NamedTuple):
    """All that curves must share to be evaluated together. The first numbers are the points."""

    shape: Shape
    points: int
    numbers: int
    sign: int
    exact: bool


class Curve(NamedTuple):
    """Where one curve stands in its node."""

    form: CurveForm
    row: int
    value: int
    argument: int


def evaluate(shape: Shape, numbers: np.ndarray, x: np.ndarray) -> _Sloped:
    """The function and its slope at x. They are not finite outside its domain."""
    start, terms = shape
    with np.errstate(all="ignore"):
        value, slope = numbers[start] + numbers[start + 1] * x, numbers[start + 1] + 0 * x
        for place, operation, operands in terms:
            term = _applied(operation, *(evaluate(one, numbers, x) for one in operands))
            value, slope = value + numbers[place] * term[0], slope + numbers[place] * term[1]
    return value, slope


def _applied(operation: str, first: _Sloped, *others: _Sloped) -> _Sloped:
    a, da = first
    if not others:
        function, derivative = FUNCTIONS[operation]
        return function(a), derivative(a) * da
    b, db = others[0]
    if operation == "*":
        return a * b, da * b + a * db
    if operation == "/":
        return a / b, (da - a / b * db) / b
    if operation == "**":
        by_base = np.where(da == 0, 0, b * a ** (b - 1) * da)
        return a**b, by_base + np.where(db == 0, 0, a**b * np.log(a) * db)
    holds, yes, no = a < b if operation == "<" else a <= b, *others[1:]
    return np.where(holds, yes[0], no[0]), np.where(holds, yes[1], no[1])
