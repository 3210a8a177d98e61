"""Paths through a policy graph: all of them, a sample, or those nearest to a tree's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochalm.base import NODES, PATHS, STAGES, quoted, require_memory
from stochalm.errors import InputError
from stochalm.trees import (
    Columns,
    Path,
    Tree,
    columns_of,
    is_count,
    present,
    ranges,
    tree_bytes,
    tree_of_columns,
)

if TYPE_CHECKING:
    from stochalm.graphs._graph import PolicyGraph

ORIGIN: Path = ("policy_graph", "node")
DISCOUNT: Path = ("policy_graph", "discount")
_MOST_DISTANCES_AT_ONCE = 4_000_000


class Paths(NamedTuple):
    """The nodes of a tree, stage by stage, each with the graph's outcome that it stands for."""

    parent: np.ndarray
    outcome: np.ndarray
    probability: np.ndarray
    discount: np.ndarray


_ROOT = Paths(np.array([-1]), np.array([0]), np.ones(1), np.ones(1))


def unrolled(graph: PolicyGraph, stages: int | None) -> Paths:
    """All paths. The chance of stopping becomes a discount."""
    if stages is None and graph.is_cyclic:
        raise InputError("the graph has a cycle, so its tree has no end; give unroll(stages=N)")
    if stages is not None and not is_count(stages):
        raise InputError(f"stages is {quoted(stages)}; give a whole number from 1 up")
    own, (start, outcome, chance) = graph.structure, graph.successors
    _check_unrolled_size(graph, stages or graph.stages or 1)
    levels, first = [_ROOT], 0
    while len(levels) != stages and len((last := levels[-1]).outcome):
        nodes = own.owner[last.outcome]
        counts = start[nodes + 1] - start[nodes]
        chosen, parent = ranges(start[nodes], counts), np.repeat(np.arange(len(nodes)), counts)
        discount = (last.discount * own.survival[nodes])[parent]
        levels.append(Paths(first + parent, outcome[chosen], chance[chosen], discount))
        first += len(nodes)
    return Paths(*map(np.concatenate, zip(*levels, strict=True)))


def _check_unrolled_size(graph: PolicyGraph, stages: int) -> None:
    STAGES.check(stages, "the unrolled tree would have")
    own, visits, sizes = graph.structure, np.eye(1, len(graph))[0], [1]
    while len(sizes) < stages and sum(sizes) <= 10**18:
        visits = np.bincount(own.target, visits[own.source] * (own.stop - own.first), len(graph))
        sizes.append(int(visits.sum()))
    remedy = 'unroll fewer stages, or solve the graph by method "sddp"'
    NODES.check(sum(sizes), "the unrolled tree would have", remedy)
    require_memory(tree_bytes(sizes, len(own.columns) + 4), "unrolling the graph", remedy)


def sampled(graph: PolicyGraph, paths: int, seed: Any) -> Paths:
    """Equally likely paths, which end by chance. That of ending at the root is a discount."""
    if not is_count(paths):
        raise InputError(f"the number of paths is {quoted(paths)}; give a whole number from 1 up")
    if not (isinstance(seed, np.random.SeedSequence) or seed == 0 or is_count(seed)):
        raise InputError(f"the seed is {quoted(seed)}; give a whole number from 0 up")
    PATHS.check(paths, "the sample would have")
    own, (start, outcome, chance) = graph.structure, graph.successors
    random, total = np.random.default_rng(seed), np.append(0, np.cumsum(chance))
    above = np.zeros(0 if graph.is_leaf[0] else paths, dtype=np.int64)
    levels, nodes, size = [_ROOT], above, 1
    while len(nodes):
        remedy = "draw fewer paths"
        NODES.check(size + len(nodes), "the sample would have", remedy)
        STAGES.check(len(levels), "a sampled path has", "discount the cycle more")
        if not len(levels) & (len(levels) - 1):
            require_memory(tree_bytes([2 * size, 0], len(own.columns) + 4), "sampling", remedy)
        drawn = np.searchsorted(total, total[start[nodes]] + random.random(len(nodes)), "right")
        arrived = outcome[np.clip(drawn - 1, start[nodes], start[nodes + 1] - 1)]
        share = np.full(len(nodes), 1 / paths if size == 1 else 1.0)
        levels.append(Paths(above, arrived, share, np.full(len(nodes), own.survival[0])))
        going_on = np.flatnonzero(random.random(len(nodes)) < own.survival[own.owner[arrived]])
        above, nodes, size = size + going_on, own.owner[arrived[going_on]], size + len(nodes)
    return Paths(*map(np.concatenate, zip(*levels, strict=True)))


def tree_of_paths(graph: PolicyGraph, paths: Paths) -> Tree:
    """The paths with their data."""
    own = graph.structure
    nodes = own.owner[paths.outcome]
    columns = {path: column[paths.outcome] for path, column in own.columns.items()}
    columns[ORIGIN] = np.array(graph.names, dtype=object)[nodes]
    if np.any(paths.discount != 1):
        columns[DISCOUNT] = paths.discount
    return tree_of_columns(paths.parent, paths.probability, _times(graph, paths), None, columns)


def _times(graph: PolicyGraph, paths: Paths) -> np.ndarray | None:
    """The graph's times. A node without one is a year after its parent, if no later one has any."""
    own = graph.structure
    time, is_timed = own.time[own.owner[paths.outcome]], ~np.isnan(own.time)
    if is_timed.all():
        return time
    if np.array_equal(own.time[is_timed], own.stage[is_timed]):
        return None
    tree, step = Tree(paths.parent), float(not is_timed[own.target[~is_timed[own.source]]].any())
    return tree.path_max(np.nan_to_num(time, nan=time[0])) + step * tree.path_sum(np.isnan(time))


def located(graph: PolicyGraph, tree: Tree) -> tuple[np.ndarray, Columns]:
    """The graph's node for each node of a tree, and the tree's data with what those nodes add."""
    own, data = graph.structure, columns_of(tree)
    nodes = np.zeros(len(tree), dtype=np.int64)
    fixed = fixed_data(graph)
    for stage in range(1, tree.stages):
        level = np.arange(len(tree))[tree.at_stage(stage)]
        before = nodes[tree.parent[level]]
        for node in np.unique(before):
            here = level[before == node]
            if graph.is_leaf[node]:
                raise InputError(
                    f"node {quoted(tree.labels[here[0]])} of the tree is at stage {stage}, but the "
                    f"policy graph ends before it, at {quoted(graph.labels[node])}; give shorter "
                    "paths"
                )
            nodes[here] = _nearest(graph, node, {path: data[path][here] for path in data}, fixed)
    known = ~np.isnan(own.time[nodes]) & (tree.time != tree.stage + tree.time[0])
    late = known & ~np.isclose(tree.time - tree.time[0], own.time[nodes] - own.time[0], atol=1e-3)
    for at in np.flatnonzero(late)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[at])} of the tree is {tree.time[at] - tree.time[0]:g} years "
            f"after the root, but that stage of the policy graph is "
            f"{own.time[nodes[at]] - own.time[0]:g}; give paths with the graph's periods"
        )
    columns = dict(data)
    for path, column in fixed.items():
        given = data.get(path, column[nodes])
        columns[path] = np.where(present(given), given, column[nodes])
    columns[ORIGIN] = np.array(graph.names, dtype=object)[nodes]
    return nodes, columns


def fixed_data(graph: PolicyGraph) -> Columns:
    """For each path of keys, each node's value if all its outcomes agree in it, and else none."""
    owner, fixed = graph.structure.owner, {}
    lowest = np.searchsorted(owner, np.arange(len(graph)))
    for path, column in graph.structure.columns.items():
        varies = np.bincount(owner, column != column[lowest[owner]], len(lowest)) > 0
        absent: Any = None if column.dtype == object else np.nan
        fixed[path] = np.where(varies, absent, column[lowest])
    return fixed


def _nearest(graph: PolicyGraph, node: int, data: Columns, fixed: Columns) -> np.ndarray | int:
    """Which successor of a node is meant by each row of data.

    It is the nearest by the graph's centres, or else the one that is named, or else the nearest
    by the data that are fixed at each, or else that of the nearest outcome.
    """
    own, (start, outcome, _) = graph.structure, graph.successors
    targets = own.target[list(graph.edges_from(node))]
    if len(targets) == 1:
        return int(targets[0])

    def telling(columns: Columns, rows: np.ndarray) -> Columns:
        found = {path: column[rows] for path, column in columns.items() if path in data}
        return {
            path: values
            for path, values in found.items()
            if present(values).all() and present(data[path]).all() and np.any(values != values[0])
        }

    spreads = {path: float(spread[targets].max()) for path, spread in graph.spreads.items()}
    if centres := telling(graph.centres, targets):
        return targets[closest(data, centres, spreads)]
    named = {graph.names[target]: target for target in targets}
    if ORIGIN in data and set(data[ORIGIN]) <= named.keys():
        return np.array([named[name] for name in data[ORIGIN]])
    centres = telling(fixed, targets)
    different = set(zip(*(map(repr, values) for values in centres.values()), strict=True))
    if len(different) == len(targets):
        return targets[closest(data, centres, {})]
    rows = outcome[start[node] : start[node + 1]]
    if not (centres := telling(own.columns, rows)):
        raise InputError(
            f"the paths do not tell which node follows {quoted(graph.labels[node])}; give them the "
            'data in which its successors differ, or name each node in "policy_graph.node"'
        )
    return own.owner[rows[closest(data, centres, {})]]


def closest(data: Columns, centres: Columns, spreads: dict[Path, float]) -> np.ndarray:
    """For each row of data, the nearest centre. Text that differs outweighs any numbers."""
    count, width = (len(next(iter(columns.values()))) for columns in (data, centres))
    found, step = [], max(1, _MOST_DISTANCES_AT_ONCE // width)
    for first in range(0, count, step):
        distance: Any = 0.0
        for path, centre in centres.items():
            rows = data[path][first : first + step, None]
            if object in (centre.dtype, rows.dtype):
                distance = distance + 1e9 * (rows != centre)
            else:
                distance = distance + ((rows - centre) / (spreads.get(path) or centre.std())) ** 2
        found.append(distance.argmin(axis=1))
    return np.concatenate(found)
