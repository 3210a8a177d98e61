"""Scenarios as rows of numbers: fans from arrays, and the metric that compares paths."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees._columns import Path, flattened, is_number, path_name
from stochalm.trees._tree import Tree, columns_of, tree_of_columns


def fan(
    data: Mapping[Any, Any],
    *,
    probability: ArrayLike | None = None,
    periods: Sequence[float] | None = None,
    root: Mapping[Any, Any] | None = None,
) -> Tree:
    """A tree that branches only at the root, into the given paths.

    Args:
        data: for each key an array with a row for each path and a column for each stage after
            the root, or a dict of such arrays. A flat array is one stage.
        probability: of each path. They are equally likely by default.
        periods: the years between stages, one each by default.
        root: the data at the root, such as the level at which all paths start.
    """
    if not isinstance(data, Mapping) or not data:
        raise InputError('the paths need a key; give a dict such as {"fund": array}')
    tables = {path: _table(values, path) for path, values in flattened(data)}
    paths, stages = shape = next(iter(tables.values())).shape
    for path, table in tables.items():
        if table.shape != shape:
            raise InputError(
                f"the data {quoted(path_name(path))} has shape {table.shape}, but the data "
                f"before it has {shape}; give all of them the same paths and stages"
            )
    bare = Tree.from_branching([paths] + [1] * (stages - 1), periods)
    conditional = bare.conditional_probability.copy()
    if probability is not None:
        chances = np.asarray(probability)
        if chances.shape != (paths,) or chances.dtype.kind not in "fiu":
            raise InputError(
                f"the probabilities do not fit; give a number to each of {paths} paths"
            )
        conditional[1 : 1 + paths] = chances

    at_root = dict(flattened(root or {}))
    columns = {}
    for path in {**tables, **at_root}:
        below = tables[path].T.ravel() if path in tables else np.full(paths * stages, np.nan)
        first = at_root.get(path, np.nan)
        numeric = below.dtype.kind in "fiu" and is_number(first)
        columns[path] = np.empty(len(bare), dtype=float if numeric else object)
        columns[path][0], columns[path][1:] = first, below
    return tree_of_columns(bare.parent, conditional, bare.time, None, columns)


def _table(values: Any, path: Path) -> np.ndarray:
    try:
        table = np.asarray(values)
    except ValueError:
        table = np.empty(0)
    if table.ndim not in (1, 2) or not table.size:
        raise InputError(
            f"the data {quoted(path_name(path))} is not a table; give a row for each path and a "
            "column for each stage, and a dict of such tables for several assets"
        )
    return table.reshape(len(table), -1)


def scenario_nodes(tree: Tree, leaves: np.ndarray) -> np.ndarray:
    """The node at each stage (a row) on the way to each leaf (a column); -1 after its end."""
    nodes = np.full((tree.stages, len(leaves)), -1)
    depth = tree.stage[leaves]
    current = leaves.copy()
    for stage in reversed(range(tree.stages)):
        here = depth >= stage
        nodes[stage, here] = current[here]
        current[here] = tree.parent[current[here]]
    return nodes


def possible_leaves(tree: Tree) -> np.ndarray:
    """The leaves that have a chance of being reached."""
    return np.flatnonzero(tree.is_leaf & (tree.path_probability > 0))


def column_weights(tree: Tree, weights: Mapping[Any, Any] | None) -> dict[Path, float]:
    """The factor on each column that counts in distances: 1 on all numbers by default."""
    numeric = [path for path, column in columns_of(tree).items() if column.dtype != object]
    chosen = dict.fromkeys(numeric, 1.0) if weights is None else {}
    if not isinstance(weights, Mapping | None):
        raise InputError('weights must be a dict of data keys, such as {"fund": 1, "rate": 100}')
    for prefix, weight in flattened(weights or {}):
        name = quoted(path_name(prefix))
        matches = [path for path in numeric if path[: len(prefix)] == prefix]
        if not matches:
            known = dict.fromkeys(path_name(path[: len(prefix)]) for path in numeric)
            raise InputError(
                f"weights names {name}, but the tree has no such numbers; "
                f"{suggestion(path_name(prefix), known)}"
            )
        if not is_number(weight) or not 0 <= weight < np.inf:
            raise InputError(f"the weight of {name} is {quoted(weight)}; give a number from 0 up")
        chosen.update(dict.fromkeys(matches if weight else [], float(weight)))
    if not chosen:
        raise InputError(
            "there are no numbers to measure distances by; give the nodes data, and some of it a "
            "weight above 0"
        )
    for path in chosen:
        for node in np.flatnonzero(np.isinf(columns_of(tree)[path]))[:1]:
            raise InputError(
                f"{quoted(path_name(path))} is infinite at node {quoted(tree.labels[node])}; "
                "give a finite number, or leave it out of weights"
            )
    return chosen


def standardizing_weights(tree: Tree, weights: Mapping[Any, Any] | None) -> dict[Path, float]:
    """As ``column_weights``, but by default each column is in units of its spread within stages."""
    chosen = column_weights(tree, weights)
    if weights is not None:
        return chosen
    for path in chosen:
        known = ~np.isnan(columns_of(tree)[path]) & (tree.path_probability > 0)
        values, chance = columns_of(tree)[path][known], tree.path_probability[known]
        _, stage = np.unique_inverse(tree.stage[known])
        mean = np.bincount(stage, chance * values) / np.bincount(stage, chance)
        spread = np.sqrt(np.sum(chance * (values - mean[stage]) ** 2))
        varies = spread > 1e-10 * np.abs(values).max(initial=0)
        chosen[path] = 1 / spread if varies else 0.0
    return {path: weight for path, weight in chosen.items() if weight} or chosen


def coordinates(tree: Tree, weights: Mapping[Path, float]) -> np.ndarray:
    """A row for each node, with 0 where it has no value, and a last row of zeros for node -1."""
    points = np.zeros((len(tree) + 1, len(weights)))
    for index, (path, weight) in enumerate(weights.items()):
        points[:-1, index] = weight * np.nan_to_num(columns_of(tree)[path])
    return points


def checked_order(order: float) -> float:
    """The order of a Wasserstein distance."""
    if not is_number(order) or not 1 <= order < np.inf:
        raise InputError(f"the order is {quoted(order)}; give a number from 1 up")
    return float(order)


def is_count(value: object) -> bool:
    """Whether the value is a whole number from 1 up."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0
