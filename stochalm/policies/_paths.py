"""A tree's scenarios as arrays over paths, date by date."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from stochalm.base import quoted, require_memory
from stochalm.errors import InputError
from stochalm.trees import Tree, assets_of, columns_of, nested, scenario_nodes, whole_tree


@dataclass(frozen=True)
class Paths:
    assets: tuple[str, ...]
    time: np.ndarray
    probability: np.ndarray
    data: list[dict[Any, Any]]  # for each date
    returns: np.ndarray  # by period, asset and path


# A search simulates on one tree thousands of times, and trees never change.
_laid_out: WeakKeyDictionary[Tree, Paths] = WeakKeyDictionary()


def paths_of(tree: Any) -> Paths:
    """The scenarios of a fan, or of any tree whose scenarios share their dates."""
    if not isinstance(tree, Tree) and not hasattr(tree, "edges"):
        raise InputError(
            f"the paths are a {type(tree).__name__}, not a tree; draw them with "
            "stochalm.trees.simulate, or wrap your arrays with stochalm.trees.fan"
        )
    tree = whole_tree(tree, "a simulation")
    if tree not in _laid_out:
        _laid_out[tree] = _lay_out(tree)
    return _laid_out[tree]


def simulating(paths: int) -> tuple[str, str]:
    """The task and the remedy, for when memory is short."""
    return f"simulating {paths:,} paths", "take fewer, or simulate them in batches"


def _lay_out(tree: Tree) -> Paths:
    assets, last = tuple(assets_of(tree)), tree.at_stage(tree.stages - 1)
    leaves = np.arange(last.start, last.stop)
    time = tree.time[[tree.at_stage(stage).start for stage in range(tree.stages)]]
    stray = tree.is_leaf & (tree.stage < tree.stages - 1) | (tree.time != time[tree.stage])
    for node in np.flatnonzero(stray)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[node])} ends its path early, or has another time than the "
            "rest of its stage; a simulation needs the same dates on every path"
        )
    require_memory(8 * (2 * len(assets) + 1) * tree.stages * len(leaves), *simulating(len(leaves)))
    data = []
    for nodes in scenario_nodes(tree, leaves):
        adjacent = nodes[-1] - nodes[0] + 1 == len(nodes) and np.all(np.diff(nodes) == 1)
        place = slice(nodes[0], nodes[-1] + 1) if adjacent else nodes
        columns = {path: column[place] for path, column in columns_of(tree).items()}
        for column in columns.values():
            column.flags.writeable = False
        data.append(nested(columns))
    returns = np.array([[date["return"][asset] for asset in assets] for date in data[1:]])
    for period, asset, path in np.argwhere(~np.isfinite(returns))[:1]:
        raise InputError(
            f'path {path} has no "return.{assets[asset]}" at time {time[period + 1]:g}; give '
            "every asset a return in every period"
        )
    return Paths(assets, time, tree.path_probability[last], data, returns)
