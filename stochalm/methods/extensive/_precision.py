"""Get more digits from a back end than its tolerances give, by solving for the error.

This is iterative refinement for linear programs (Gleixner, Steffy and Wolter, 2016). Around an
answer (x, y), with reduced costs z and a slack s for each inequality, the *correction* is

    minimise  D (z.dx + y.ds) + dx.H.dx / 2    subject to the limits, moved to x, times P

P and D magnify what is still wrong until the back end sees it, and are equal for a quadratic
program. The next answer is x + dx / P and y + dy / D. The correction has the program's own rays, so
it also finds those of a small margin. Nothing here needs to be exact, since all is checked.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochalm.algebra.form import ExtensiveForm
from stochalm.backends import Answer
from stochalm.methods import EXACT

Solve = Callable[[ExtensiveForm], Answer]

_NOISE = EXACT / 10
_FAR = 1e-3  # in scaled units; no correction of a quadratic program goes so far
_STEEPEST = 1e6  # a larger reduced cost holds its variable at its bound no better
_MOST_MAGNIFIED = 1e4  # in a round; interior-point methods stall on more


def corrected(form: ExtensiveForm, answer: Answer, solve: Solve) -> Answer:
    """An answer that is nearer to the optimum, or a ray."""
    assert answer.x is not None and answer.y is not None
    x, width = np.clip(answer.x, form.lower, form.upper), len(answer.x)
    y = np.where(np.isinf(np.where(answer.y > 0, form.row_lower, form.row_upper)), 0, answer.y)
    sizes, activity = abs(form.matrix), form.matrix @ x
    terms = np.abs(form.cost) + abs(form.hessian) @ np.abs(x) + sizes.T @ np.abs(y)
    reduced = _without_noise(form.cost + form.hessian @ x - form.matrix.T @ y, terms)
    below, above = (
        _without_noise(side - activity, sizes @ np.abs(x))
        for side in (form.row_lower, form.row_upper)
    )

    loose = np.flatnonzero(form.row_lower != form.row_upper)
    cost = np.append(reduced, y[loose])
    lower, upper = np.append(form.lower - x, below[loose]), np.append(form.upper - x, above[loose])
    sides = np.where(form.row_lower == form.row_upper, below, 0.0)
    violation = np.maximum(below, -above).max(initial=0)
    primal = 1 / np.clip(violation, 1 / _MOST_MAGNIFIED, 1) if violation > 0 else 1.0
    room = np.where(cost > 0, -lower, upper)
    error = np.max(np.abs(cost) * np.clip(primal * room, 0, 1), initial=0)
    dual = max(1 / error, 1.0) if error > 1e-250 else 1.0
    if form.hessian.nnz:
        # Values and reduced costs move together. Only interior-point methods take such a program,
        # and they get no further unless they are told which limits bind.
        primal = dual = _MOST_MAGNIFIED
        is_held = np.abs(cost) > _MOST_MAGNIFIED * room
        held_at, cost = np.where(cost > 0, lower, upper), np.where(is_held, 0, cost)
        lower = np.where(is_held, held_at, np.where(lower < -_FAR, -np.inf, lower))
        upper = np.where(is_held, held_at, np.where(upper > _FAR, np.inf, upper))

    slacks = -sparse.eye_array(len(y), format="csc")[:, loose]
    hessian = form.hessian.copy()
    hessian.resize((len(cost), len(cost)))
    correction = ExtensiveForm(
        0.0, np.clip(dual * cost, -_STEEPEST, _STEEPEST), hessian,
        sparse.hstack([form.matrix, slacks], format="csc"), primal * sides, primal * sides,
        primal * lower, primal * upper, np.zeros(len(cost), dtype=bool),
    )  # fmt: skip
    step = solve(correction)
    return replace(
        step,
        x=x if step.x is None or step.claim != "optimal" else x + step.x[:width] / primal,
        y=y if step.y is None or step.claim != "optimal" else y + step.y / dual,
        ray=step.ray[:width] if step.claim == "unbounded" and step.ray is not None else step.ray,
    )


def _without_noise(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) <= _NOISE * terms, 0.0, values)


def past_false_ray(form: ExtensiveForm, answer: Answer, solve: Solve) -> Answer:
    """The answer in units as large as the values at which a ray turns out to be false.

    HiGHS takes a huge bound for none and a tiny coefficient for 0. In these units neither is.
    """
    ray = answer.ray
    assert ray is not None
    if answer.claim == "unbounded":
        rate = np.append(ray, _without_noise(form.matrix @ ray, abs(form.matrix) @ np.abs(ray)))
        upper, lower = np.append(form.upper, form.row_upper), np.append(form.lower, form.row_lower)
        room = np.maximum(np.abs(np.where(rate > 0, upper, lower)), 1)
        length = np.min(room[rate != 0] / np.abs(rate[rate != 0]), initial=np.inf)
        reach = np.abs(ray) * (length if np.isfinite(length) else 0)
    else:
        rate = _without_noise(form.matrix.T @ ray, abs(form.matrix).T @ np.abs(ray))
        room = np.abs(np.where(rate > 0, form.upper, form.lower))
        reach = np.minimum(room, np.abs(ray).max() / np.where(rate == 0, np.inf, np.abs(rate)))
    column = 2 ** np.rint(np.log2(np.maximum(reach, 1)))
    if column.max() < _STEEPEST:
        return answer
    largest = (abs(form.matrix) @ sparse.diags_array(column)).max(axis=1).toarray().ravel()
    row, cost = 1 / np.where(largest > 0, largest, 1), 1 / np.abs(form.cost * column).max(initial=1)
    found = solve(form.rescaled(column, row, cost))
    unit_of_ray = column if found.claim == "unbounded" else row
    return replace(
        found,
        x=None if found.x is None else found.x * column,
        y=None if found.y is None else found.y * row / cost,
        ray=None if found.ray is None else found.ray * unit_of_ray,
    )
