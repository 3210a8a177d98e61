"""Find a direction that no limit stops, that improves the objective, and that moves little else.

Among the directions ``d`` along which the objective falls by 1, it is the one with the least
expected ``|d|``. That is a vertex, so it cannot be made of two simpler directions. A large
program is first narrowed down to the deepest subtree that gains on its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Coefficients, Compiled, ExtensiveForm, Scaling, objective_factor
from stochalm.analysis import continuous_from
from stochalm.analysis.diagnosis._conflict import MOST_COLUMNS_AT_ONCE, by_highs, paths_to
from stochalm.methods import CLEAR_DESCENT, GAP, Run, directions, solve_related

_STILL = 1e-9  # of the largest move, in scaled units


class Move(NamedTuple):
    """A variable that runs away at some nodes of a class, and its rate at the first of them."""

    node: int
    name: str
    rate: float
    nodes: int


def find_runaway(compiled: Compiled, run: Run) -> list[Move]:
    """The moves from the root down, with a largest rate of 1, or none if time runs out."""
    compiled, stage = continuous_from(compiled, 0), 0
    if compiled.columns > MOST_COLUMNS_AT_ONCE and (node := _gaining_node(compiled, run)):
        tree = compiled.tree
        below = np.flatnonzero(tree.path_max(np.arange(len(tree)) == node))
        compiled, stage = paths_to(compiled, below), int(tree.stage[node])
    scaling = Scaling.of(compiled)
    direction = _least_direction(_directions_from(scaling.scaled(), stage), run)
    if direction is None:
        return []

    direction[np.abs(direction) < _STILL * np.abs(direction).max()] = 0
    direction, moves = scaling.original_x(direction), []
    direction /= np.abs(direction).max()
    for index, group in enumerate(compiled.classes):
        block = compiled.column_block(direction, index)
        for column in np.flatnonzero(block.any(axis=1)).tolist():
            slots, name = np.flatnonzero(block[column]), group.columns.name(column)
            rate = float(block[column, slots[0]])
            moves.append(Move(int(group.nodes[slots[0]]), name, rate, len(slots)))
    return sorted(moves, key=lambda move: move.node)


def _directions_from(scaled: Compiled, stage: int) -> Compiled:
    """The program of directions, in which nothing moves before a stage."""
    classes = list(directions(scaled).classes)
    for index, group in enumerate(classes):
        if group.stage < stage:
            still = Coefficients.constant(np.zeros(group.width))
            classes[index] = replace(group, lower=still, upper=still)
    return scaled.with_classes(classes)


def _gaining_node(compiled: Compiled, run: Run) -> int:
    """The node whose subtree gains most while all above it stands still, at the last such stage."""
    scaled, tree = Scaling.of(compiled).scaled(), compiled.tree
    node_of = np.concatenate([np.tile(group.nodes, group.width) for group in compiled.classes])
    cost = ExtensiveForm.of(scaled).cost
    for stage in range(tree.stages - 1, 0, -1):
        box = _directions_from(scaled, stage)
        steepest = solve_related(box, run.inner(GAP))
        if steepest.x is not None and (steepest.objective or 0.0) < -CLEAR_DESCENT:
            top = tree.path_max(np.where(tree.stage == stage, np.arange(len(tree)), 0)).astype(int)
            return int(np.argmin(np.bincount(top[node_of], cost * steepest.x)))
    return 0


def _least_direction(box: Compiled, run: Run) -> np.ndarray | None:
    factor = objective_factor(box)
    form = ExtensiveForm.of(box, factor)
    rising, falling = np.flatnonzero(form.upper > 0), np.flatnonzero(form.lower < 0)
    moving = np.append(rising, falling)
    sign = np.repeat([1.0, -1.0], [len(rising), len(falling)])
    weight = np.concatenate([np.tile(group.weight, group.width) for group in box.classes])
    rows = sparse.vstack([form.matrix, sparse.csr_array(form.cost[None])], format="csc")
    limits = np.append(form.row_lower, -np.inf), np.append(form.row_upper, -1.0), 0, np.inf
    matrix = rows[:, moving] @ sparse.diags_array(sign)
    answer = by_highs(ExtensiveForm.linear(factor * weight[moving], matrix, *limits), run)
    if answer.solver_status != "optimal" or answer.x is None:
        return None
    return np.bincount(moving, sign * answer.x, box.columns)
