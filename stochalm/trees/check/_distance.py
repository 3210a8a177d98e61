"""The nested distance between two scenario trees."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import counted, quoted
from stochalm.errors import InputError
from stochalm.trees import (
    Path,
    Tree,
    checked_order,
    column_weights,
    coordinates,
    path_name,
    whole_tree,
)
from stochalm.trees.transform import extended_shape

if TYPE_CHECKING:
    import networkx as nx


def nested_distance(
    first: Tree | nx.DiGraph,
    second: Tree | nx.DiGraph,
    *,
    order: float = 1,
    weights: Mapping[Any, Any] | None = None,
    max_pairs: int = 100_000_000,
) -> float:
    """How far apart two trees are, both in their values and in when those become known.

    With r the order, it is d(root, root)^(1/r), where for two nodes m and n of one stage

        d(m, n) = |x_m - y_n|^r + min sum_ij pi_ij d(i, j)

    over the couplings pi of their children i and j. The norm is Euclidean. A value that a node
    lacks counts as 0, as do all values after a branch has ended. See Pflug and Pichler, SIAM
    Journal on Optimization 22 (2012) 1-23.

    Args:
        first: a tree.
        second: a tree with as many stages. Stages are paired in order, whatever their times.
        order: r, from 1 up.
        weights: a factor for each key that counts, such as ``{"fund": 1, "rate": 100}``. By
            default all numbers count as they stand, and both trees must have the same ones.
        max_pairs: the most pairs of nodes at one stage. Time and memory grow with them.
    """
    first, second = whole_tree(first, "nested_distance"), whole_tree(second, "nested_distance")
    order = checked_order(order)
    if first.stages != second.stages:
        raise InputError(
            f"one tree has {counted(first.stages, 'stage')} and the other {second.stages}; the "
            "nested distance needs the same number"
        )
    factors = column_weights(first, weights)
    others = column_weights(second, weights)
    for path in [path for path in {**factors, **others} if (path in factors) != (path in others)]:
        raise InputError(
            f"only the {'first' if path in factors else 'second'} tree has the numbers "
            f"{quoted(path_name(path))}; give both the same data, or name in weights what counts"
        )
    ours, theirs = _levels(first, factors), _levels(second, factors)
    pairs = len(ours[-1][0]) * len(theirs[-1][0])
    if pairs > max_pairs:
        raise InputError(
            f"the nested distance would compare {pairs:,} pairs of scenarios, and the limit is "
            f"{max_pairs:,}; use smaller trees, or raise max_pairs in nested_distance"
        )

    from stochalm.trees.transform import costs_to_go

    cost = np.empty((0, 0))
    for one, other in zip(reversed(ours), reversed(theirs), strict=True):
        cost = costs_to_go(one, other, cost, order)
    return float(cost[0, 0] ** (1 / order))


def _levels(
    tree: Tree, factors: Mapping[Path, float]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each stage: the points, their conditional probabilities, and where each family starts."""
    points = coordinates(tree, factors)
    return [
        (
            points[np.where(added, -1, nodes)],
            np.where(added, 1.0, tree.conditional_probability[nodes]),
            np.append(0, np.cumsum(np.bincount(above))),
        )
        for nodes, above, added in extended_shape(tree)
    ]
