"""A first cut for each node, which holds before any pass is made.

A node on a cycle must have one, since its cuts are made from its own earlier ones. A constant
follows if each stage's cost is bounded below. Otherwise an affine floor may come from the duals of
the program in which each outcome is decided once, from the mean of the states that reach it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stochalm.algebra.form import ExtensiveForm, implied_bounds
from stochalm.backends import Limits, backend_named
from stochalm.backends.stages import Cuts, StageLPs
from stochalm.base import quoted
from stochalm.errors import InputError

_WIDENINGS = 30
_VANISHING = 1e-9


def floors(problems: StageLPs, chances: Sequence[float], given: float | None) -> Cuts:
    """The floors that can be had. ``chances`` are those of the graph's successors."""
    graph = problems.graph
    start, outcome, _ = graph.successors
    moves = sparse.csr_array((chances, outcome, start), shape=(len(graph), graph.outcomes))
    slope = np.zeros((len(graph), problems.states))
    level = _levels(problems, moves, _least_costs(problems))
    if given is not None:
        level = np.maximum(level, given)
    if np.isinf(level[graph.structure.is_on_cycle]).any():
        level, slope = _affine(problems, moves) or (level, slope)
    for node in np.flatnonzero(np.isinf(level) & graph.structure.is_on_cycle)[:1]:
        side = "below" if problems.form.sign > 0 else "above"
        raise InputError(
            f"node {quoted(graph.labels[node])} is on a cycle, and no bound on the value of its "
            f"future follows from the rule; bound the variables in its term, or give method sddp "
            f"the option future_bound, a number that the future is never {side}"
        )
    nodes = np.flatnonzero(np.isfinite(level) & ~graph.is_leaf)
    return Cuts(2 * nodes, level[nodes], slope[nodes], 0 * slope[nodes])


def _least(cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return cost * np.where(cost > 0, lower, np.where(cost < 0, upper, 0.0))


def _least_costs(problems: StageLPs) -> np.ndarray:
    """For each outcome, what the bounds of its own variables and of the states allow."""
    before, after = (np.array(own) for own in problems.graph.junctions)
    box = np.full((2, 1 + max(after), problems.states), np.inf)  # the lower, and minus the upper
    for lp in problems.stages:
        own, columns = lp.all_numbers(), lp.state_columns
        junctions = np.unique(after[problems.owner[lp.stage.group.nodes]])
        for side, values in zip(box, (own.lower, -own.upper), strict=True):
            known = side[junctions, : len(columns)]
            side[junctions, : len(columns)] = np.minimum(known, values[:, columns].min(axis=0))
    least = np.zeros(problems.graph.outcomes)
    for lp in problems.stages:
        own, outcomes = lp.all_numbers(), lp.stage.group.nodes
        least[outcomes] = own.offset[:, 0] + _least(own.cost, own.lower, own.upper).sum(axis=1)
        if len(lp.state_unit):
            lower, upper = box[:, before[problems.owner[outcomes]], : len(lp.state_unit)]
            least[outcomes] += _least(own.link_cost, lower, -upper).sum(axis=1)
    return least


def _levels(problems: StageLPs, moves: sparse.csr_array, least: np.ndarray) -> np.ndarray:
    """The expected discounted sum of a number for each outcome, from each node on."""
    graph, owner = problems.graph, problems.owner
    arrival = graph.structure.survival[owner], (np.arange(len(owner)), owner)
    onward = moves @ sparse.csr_array(arrival, shape=(len(owner), len(graph)))
    is_unknown = moves @ np.isinf(least).astype(float) > 0
    while np.any(wider := ~is_unknown & (onward @ is_unknown.astype(float) > 0)):
        is_unknown |= wider
    system = sparse.csc_array(sparse.eye_array(len(graph)) - onward)
    level = np.atleast_1d(spsolve(system, moves @ np.where(np.isinf(least), 0.0, least)))
    return np.where(is_unknown | ~np.isfinite(level), -np.inf, level)


def _affine(problems: StageLPs, moves: sparse.csr_array) -> tuple[np.ndarray, np.ndarray] | None:
    """Levels and slopes that one step of the recursion does not lower, if there are any.

    Such a function is a floor if it is bounded above over the states that can be reached.
    """
    graph, owner, size = problems.graph, problems.owner, problems.states
    forms = [lp.relaxation(slot) for lp, slot in map(problems.at, range(graph.outcomes))]
    first = np.cumsum([0, *(len(form.cost) for form in forms)])
    sides = (
        np.concatenate([getattr(form, name) for form in forms])
        for name in ("row_lower", "row_upper", "lower", "upper")
    )
    cost = np.concatenate([form.cost for form in forms])
    apart = ExtensiveForm.linear(cost, sparse.block_diag([form.matrix for form in forms]), *sides)
    entering, leaving = [], []  # a column, its outcome, and which state it is
    for outcome in range(graph.outcomes):
        lp = problems.at(outcome)[0]
        entering += [(first[outcome] + lp.width + k, outcome, k) for k in range(len(lp.state_unit))]
        leaving += [(first[outcome] + at, outcome, k) for k, at in enumerate(lp.state_columns)]
    ins, outs = (np.array(own, dtype=np.int64).reshape(-1, 3).T for own in (entering, leaving))
    lowest, highest = _reachable(problems, apart, ins, outs)

    # With z_n the mean state that node n hands on, each outcome starts from the mean of its
    # predecessors' z. A state without a bound on one side may be moved away from it for free.
    survival = graph.structure.survival
    arrival = sparse.csr_array((survival[owner], (np.arange(len(owner)), owner)))
    system = sparse.csc_array((sparse.eye_array(len(graph)) - moves @ arrival).T)
    departures = np.atleast_1d(spsolve(system, survival * (np.arange(len(graph)) == 0)))
    visits = moves.T @ departures + (np.arange(len(owner)) == 0)
    width, states = len(cost), len(graph) * size
    if not np.all(visits > 0) or not np.isfinite(visits).all():
        return None
    shares = sparse.diags_array(1 / visits) @ moves.T @ sparse.diags_array(departures)
    mixed = sparse.kron(shares, sparse.eye_array(size), format="csr")[ins[1] * size + ins[2]]
    taken = sparse.csr_array(
        (np.ones(ins.shape[1]), (np.arange(ins.shape[1]), ins[0])), (ins.shape[1], width)
    )
    part = visits[outs[1]] / np.bincount(owner, visits)[owner[outs[1]]]
    given = sparse.csr_array((part, (owner[outs[1]] * size + outs[2], outs[0])), (states, width))
    matrix = sparse.block_array(
        [[apart.matrix, None], [taken, -mixed], [given, -sparse.eye_array(states)]]
    )
    weight, zeros, free = (
        np.repeat(visits, np.diff(first)),
        np.zeros(ins.shape[1]),
        np.full(states, np.inf),
    )
    form = ExtensiveForm.linear(
        np.append(weight * cost, np.zeros(states)), matrix,
        np.concatenate([apart.row_lower, zeros, np.where(np.isinf(lowest), -np.inf, 0).ravel()]),
        np.concatenate([apart.row_upper, zeros, np.where(np.isinf(highest), np.inf, 0).ravel()]),
        np.append(apart.lower, -free), np.append(apart.upper, free),
    )  # fmt: skip
    (backend := backend_named("highs", {})).load(form)
    if (answer := backend.solve(Limits())).claim != "optimal" or answer.y is None:
        return None

    # Only the multipliers are used. The floor follows from them on the original data.
    heights = [own.matrix.shape[0] for own in forms]
    y, prices = np.split(answer.y[: sum(heights) + len(zeros)], [sum(heights)])
    y, by_outcome = y / np.repeat(visits, heights), np.zeros((len(owner), size))
    by_outcome[ins[1], ins[2]] = prices / visits[ins[1]]
    slope = moves @ by_outcome
    slope[np.abs(slope) < _VANISHING] = 0
    side = np.where(y > 0, apart.row_lower, apart.row_upper)
    y[np.isinf(side)] = side[np.isinf(side)] = 0
    reduced = cost - apart.matrix.T @ y
    reduced[ins[0]] -= by_outcome[ins[1], ins[2]]
    reduced[outs[0]] += (survival[:, None] * slope)[owner[outs[1]], outs[2]]
    terms = _least(reduced, apart.lower, apart.upper)
    terms[
        np.isinf(terms) & (np.abs(reduced) <= _VANISHING * (1 + abs(apart.matrix).T @ np.abs(y)))
    ] = 0
    least = np.add.reduceat(terms, first[:-1]) + [own.offset for own in forms]
    least += np.bincount(np.repeat(np.arange(len(owner)), heights), y * side, len(owner))
    if np.isinf(_least(-slope, lowest, highest)[graph.structure.is_on_cycle]).any():
        return None
    return _levels(problems, moves, least), slope


def _reachable(
    problems: StageLPs, apart: ExtensiveForm, ins: np.ndarray, outs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each node, a box that holds all states that it can hand on. ``apart`` gains the boxes."""
    graph, owner = problems.graph, problems.owner
    before, after = (np.array(own) for own in graph.junctions)
    box = np.full((2, 1 + max(*before, *after), problems.states), np.inf)  # lower, minus upper
    read, written = (before[owner[ins[1]]], ins[2]), (after[owner[outs[1]]], outs[2])
    is_reached = np.arange(len(owner)) == 0
    for sweep in range(10**6):
        known = np.where(box == np.inf, -np.inf, box)
        apart.lower[ins[0]], apart.upper[ins[0]] = known[0][read], -known[1][read]
        lower, upper = implied_bounds(apart, 10)
        wider, counts = box.copy(), is_reached[outs[1]]
        for side, values in zip(wider, (lower, -upper), strict=True):
            np.minimum.at(side, (written[0][counts], written[1][counts]), values[outs[0][counts]])
        grown = np.where(
            np.isfinite(box) & (wider < box), box - np.where(np.isinf(box), 0, wider), 0
        )
        grown[grown <= _VANISHING * (1 + np.abs(np.nan_to_num(box, posinf=0, neginf=0)))] = 0
        was_whole = is_reached.all()
        is_reached |= np.isin(before[owner], after[owner[is_reached]])
        if was_whole and not grown.any() and np.array_equal(np.isinf(box), np.isinf(wider)):
            break
        extra = sweep - len(graph)
        box = wider if extra < 0 else wider - grown * 2.0**extra
        if extra > _WIDENINGS:
            box[grown > 0] = -np.inf
    box = np.where(box == np.inf, 0.0, box)[:, after]
    return box[0], -box[1]
