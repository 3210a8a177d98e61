"""A second opinion on an answer, from the extensive form's arrays and none of the solvers' code.

For  minimise c.x + x.Hx/2  with  l <= Ax <= u  and bounds on x, and multipliers y:

    primal           violation of a row or bound, over 1 + the sum of its terms' sizes
    dual             z = c + Hx - A'y, or y, where its sign points at an infinite bound, over its
                     node's probability + the sum of its terms' sizes
    complementarity  the sum of |multiplier| * distance to the bound it points at, over
                     1 + |objective|

Where all three vanish, x is optimal (Karush, Kuhn and Tucker).
"""

from typing import Any

import numpy as np

from stochalm.algebra.form import Compiled, ExtensiveForm

TOLERANCE = 1e-5
_HUGE = 1e300  # stands for a residual that is not finite, which JSON could not hold
_ROUNDING = 1e-9  # a relative multiplier that is no more than this counts as 0


def residuals(
    compiled: Compiled, x: np.ndarray, y: np.ndarray | None, objective: float
) -> dict[str, float]:
    """The residuals of values, of duals per unit of weight, and of the minimised objective."""
    form = ExtensiveForm.of(compiled)
    with np.errstate(invalid="ignore", over="ignore"):
        activity, curvature = form.matrix @ x, form.hessian @ x
        value = form.offset + (form.cost + curvature / 2) @ x
        rows = _violation(activity, form.row_lower, form.row_upper, abs(form.matrix) @ np.abs(x))
        found = {
            "primal_residual": np.maximum(rows, _violation(x, form.lower, form.upper, np.abs(x))),
            "objective_residual": abs(value - objective) / (1 + abs(value)),
        }
        if form.integer.any():
            found["integer_residual"] = np.abs(x - np.rint(x))[form.integer].max()
        elif y is not None:
            dual, slack = _optimality(compiled, form, x, y)
            found |= {"dual_residual": dual, "complementarity": slack / (1 + abs(value))}
    return {name: float(size) if np.isfinite(size) else _HUGE for name, size in found.items()}


def faults(found: dict[str, float], gap: float | None) -> list[str]:
    """The residuals that are too large. ``gap`` is what the duals should prove, if anything."""
    limits = dict.fromkeys(("primal_residual", "integer_residual", "objective_residual"), TOLERANCE)
    if gap is not None:
        limits |= {"dual_residual": TOLERANCE, "complementarity": max(TOLERANCE, 10 * gap)}
    return [
        f"The {name.replace('_', ' ')} is {found[name]:.1e}, above {limit:.0e}."
        for name, limit in limits.items()
        if found.get(name, 0.0) > limit
    ]


def _violation(value: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray) -> Any:
    return np.max(np.maximum(lower - value, value - upper) / (1 + size), initial=0.0)


def _optimality(
    compiled: Compiled, form: ExtensiveForm, x: np.ndarray, y: np.ndarray
) -> tuple[Any, Any]:
    groups = compiled.classes
    row_weight = np.concatenate([np.tile(group.weight, group.height) for group in groups])
    column_weight = np.concatenate([np.tile(group.weight, group.width) for group in groups])
    prices = y * row_weight
    reduced = form.cost + form.hessian @ x - form.matrix.T @ prices
    terms = np.abs(form.cost) + abs(form.hessian) @ np.abs(x) + abs(form.matrix).T @ np.abs(prices)

    multiplier = np.append(prices, reduced)
    relative = np.abs(multiplier) / np.append(row_weight + np.abs(prices), column_weight + terms)
    value = np.append(form.matrix @ x, x)
    lower, upper = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
    distance = np.abs(value - np.where(multiplier > 0, lower, upper))
    # A bound far beyond the value would turn a multiplier's rounding error into a gap.
    is_dual = np.isinf(distance) | (relative <= _ROUNDING)
    slack = np.abs(multiplier[~is_dual]) @ distance[~is_dual]
    return np.max(relative[is_dual], initial=0.0), slack
