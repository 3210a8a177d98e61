"""Scenario reduction by forward selection and backward reduction."""

from __future__ import annotations

import heapq
import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees import (
    Tree,
    checked_order,
    columns_of,
    coordinates,
    is_count,
    possible_leaves,
    scenario_nodes,
    standardizing_weights,
    tree_of_columns,
    whole_tree,
)

if TYPE_CHECKING:
    import networkx as nx

_log = logging.getLogger(__name__)


def reduce_scenarios(
    tree: Tree | nx.DiGraph,
    scenarios: int,
    *,
    method: Literal["forward", "backward"] = "forward",
    order: float = 1,
    weights: Mapping[Any, Any] | None = None,
    max_pairs: int = 2_500_000_000,
) -> Tree:
    """The part of a tree that leads to some of its scenarios, chosen to stand for them all.

    Each scenario that is dropped gives its probability to the nearest one that is kept. The kept
    set K is chosen greedily to make the Wasserstein distance small, whose r-th power is

        sum_i p_i min_{j in K} c(i, j),     c(i, j) = sum_t |x_it - x_jt|^r

    A value that a node lacks counts as 0, as do all values after a branch has ended. Nodes keep
    their labels and data, and a fan stays a fan. These are the fast forward selection and the
    simultaneous backward reduction of Heitsch and Roemisch, Computational Optimization and
    Applications 24 (2003) 187-206.

    Args:
        tree: a fan or any other tree.
        scenarios: how many to keep, at most.
        method: ``"forward"`` adds the scenario that gains most, and suits keeping few.
            ``"backward"`` drops the one that costs least, and suits keeping most.
        order: r, from 1 up.
        weights: a factor for each key that counts in the distance, such as ``{"fund": 1}``. By
            default all numbers count, each in units of its standard deviation.
        max_pairs: the most pairs of scenarios. Time grows with them, but memory does not.
    """
    tree = whole_tree(tree, "reduce_scenarios")
    order = checked_order(order)
    methods = {"forward": _select_forward, "backward": _reduce_backward}
    if method not in methods:
        raise InputError(f"there is no method {quoted(method)}; {suggestion(method, methods)}")
    if not is_count(scenarios):
        raise InputError(f"scenarios is {quoted(scenarios)}; give a whole number from 1 up")
    points = coordinates(tree, standardizing_weights(tree, weights))
    if scenarios >= tree.scenarios:
        return tree
    leaves = possible_leaves(tree)
    if len(leaves) ** 2 > max_pairs:
        raise InputError(
            f"reducing {len(leaves):,} scenarios would compare {len(leaves) ** 2:,} pairs, and the "
            f"limit is {max_pairs:,}; use quantize, or raise max_pairs in reduce_scenarios"
        )

    on_path = scenario_nodes(tree, leaves)
    paths = np.ascontiguousarray(points[on_path[1:]].transpose(0, 2, 1))
    mass = tree.path_probability[leaves]
    heir, cost = methods[method](paths, mass, min(scenarios, len(leaves)), order)
    _log.info(
        "kept %d of %d scenarios, at a weighted Wasserstein distance of %.6g",
        len(np.unique(heir)),
        len(leaves),
        np.sum(mass * cost) ** (1 / order),
    )
    return _subtree(tree, np.bincount(leaves[heir], mass, len(tree)))


def _select_forward(
    paths: np.ndarray, mass: np.ndarray, count: int, order: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each scenario, the nearest kept one and the cost of going there."""
    from stochalm.trees.transform._transport import costs_from

    def costs(scenario: int) -> np.ndarray:
        return costs_from(paths, paths[:, :, scenario].copy(), order)

    first = int(np.argmin([np.sum(mass * costs(scenario)) for scenario in range(len(mass))]))
    heir, nearest = np.full(len(mass), first), costs(first)
    # What a scenario would gain only falls as others are kept, so an old gain is a bound, and
    # only the scenario with the best bound needs another look.
    bounds = [(-np.inf, scenario) for scenario in range(len(mass)) if scenario != first]
    while count > 1:
        _, scenario = heapq.heappop(bounds)
        cost = costs(scenario)
        change = float(np.sum(mass * np.minimum(cost - nearest, 0)))
        if bounds and (change, scenario) > bounds[0]:
            heapq.heappush(bounds, (change, scenario))
            continue
        heir[cost < nearest] = heir[scenario] = scenario
        nearest = np.minimum(nearest, cost)
        count -= 1
    return heir, nearest


def _reduce_backward(
    paths: np.ndarray, mass: np.ndarray, count: int, order: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each scenario, the nearest kept one and the cost of going there."""
    from stochalm.trees.transform._transport import costs_from

    size = len(mass)
    heir, nearest = np.arange(size), np.zeros(size)
    next_heir, next_nearest = np.empty(size, dtype=np.int64), np.empty(size)
    barred = np.zeros(size)
    candidates, their_paths, stale = np.arange(size), paths, np.arange(size)
    for kept in range(size, count, -1):
        if kept < 0.8 * len(candidates):
            candidates = np.flatnonzero(barred == 0)
            their_paths = np.ascontiguousarray(paths[:, :, candidates])
        closed = barred[candidates]
        for scenario in stale:
            cost = costs_from(their_paths, paths[:, :, scenario].copy(), order) + closed
            cost[np.searchsorted(candidates, heir[scenario])] = np.inf
            best = cost.argmin()
            next_heir[scenario], next_nearest[scenario] = candidates[best], cost[best]
        dropped = (np.bincount(heir, mass * (next_nearest - nearest), size) + barred).argmin()
        barred[dropped] = np.inf
        orphans = heir == dropped
        stale = np.flatnonzero(orphans | (next_heir == dropped))
        heir[orphans], nearest[orphans] = next_heir[orphans], next_nearest[orphans]
    return heir, nearest


def _subtree(tree: Tree, mass: np.ndarray) -> Tree:
    """The nodes above the leaves that have mass, with the probabilities that it implies."""
    for stage in reversed(range(1, tree.stages)):
        nodes = tree.at_stage(stage)
        np.add.at(mass, tree.parent[nodes], mass[nodes].copy())
    kept = np.flatnonzero(mass)
    above = tree.parent[kept[1:]]
    return tree_of_columns(
        np.append(-1, np.searchsorted(kept, above)),
        np.append(1.0, mass[kept[1:]] / mass[above]),
        tree.time[kept],
        [tree.labels[node] for node in kept.tolist()],
        {path: column[kept] for path, column in columns_of(tree).items()},
    )
