"""Convex and concave functions of one variable, which ``solve`` holds by refined tangents."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from stochalm.algebra.tracing import CurveRequest
from stochalm.errors import InputError


def add_convex(m: Any, name: str, function: Any, *, points: Any, exact: bool = False) -> Any:
    """Add and return the variable ``name``, which is at least a convex function.

    Args:
        m: the node's block, or a block within it.
        name: of the variable. The constraint, whose duals are its prices, is ``name_curve``.
        function: a Pyomo expression in one variable of this node, such as ``m.trade**2``, or a
            dict of them, which indexes the variable. It may hold the node's data.
        points: where the first tangents touch: a list, or a dict of lists with the same keys.
            ``solve`` adds more around its answer until the error is within the gap.
        exact: call no plan optimal that needs the variable to differ from the function, as one
            that gains by overpaying a cost does.
    """
    return _add_curves(m, name, function, points, 1, exact)


def add_concave(m: Any, name: str, function: Any, *, points: Any, exact: bool = False) -> Any:
    """As ``add_convex``, for a variable that is at most a concave function, such as a utility."""
    return _add_curves(m, name, function, points, -1, exact)


def _add_curves(m: Any, name: str, function: Any, points: Any, sign: int, exact: bool) -> Any:
    functions = function if isinstance(function, Mapping) else {None: function}
    index = [list(function)] if isinstance(function, Mapping) else []
    if not isinstance(points, Mapping):
        points = dict.fromkeys(functions, list(points) if isinstance(points, Iterable) else [])
    value, curve = pyo.Var(*index), pyo.Constraint(*index)
    m.add_component(name, value)
    m.add_component(f"{name}_curve", curve)
    curve.curve_requests = {}
    for key, own in functions.items():
        if not isinstance(points.get(key), Iterable) or not (first := list(points[key])):
            raise InputError(
                f'"{name}" has no points for its first tangents; list a few likely values of its '
                "argument"
            )
        if any(isinstance(point, str | list | tuple | np.ndarray) for point in first):
            raise InputError(f'the points of "{name}" must be a flat list of numbers')
        if callable(own) and not hasattr(own, "is_expression_type"):
            raise InputError(f'give "{name}" a Pyomo expression, and not a Python function')
        curve[key] = own <= value[key] if sign > 0 else value[key] <= own
        curve.curve_requests[key] = CurveRequest(value[key], own, first, sign, exact)
    return value
