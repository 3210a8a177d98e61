"""A scenario tree from paths, by optimal quantisation stage after stage."""

from __future__ import annotations

import heapq
import logging
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import counted, quoted
from stochalm.errors import InputError
from stochalm.trees import (
    Tree,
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

# The points of the paths through one node, and their probabilities.
_Bundle = tuple[np.ndarray, np.ndarray]


def quantize(
    paths: Tree | nx.DiGraph,
    *,
    branching: Sequence[int] | None = None,
    nodes: Sequence[int] | None = None,
    weights: Mapping[Any, Any] | None = None,
    seed: int | np.random.Generator = 0,
) -> Tree:
    """A tree of a given shape that is close to the paths in Wasserstein distance.

    The paths through each node are split among its children so as to minimise
    sum_i p_i |x_i - c(i)|^2, where x_i is the data of path i at the children's stage and c(i) is
    the mean over its child. A split never looks at later stages, so it adds no foresight. The
    mean of each stage is kept, and the variance falls by the minimised sum. See Pflug and Pichler,
    Multistage Stochastic Optimization (2014), chapter 4.

    Args:
        paths: a fan, or any tree whose scenarios all have the same times.
        branching: the number of children of each node, for each stage.
        nodes: instead, the number of nodes at each stage after the root. Children go to the
            parents where they lower the sum most.
        weights: a factor for each key that counts in the distance, such as ``{"fund": 1}``. By
            default all numbers count, each in units of its standard deviation.
        seed: for the starting points of the search, when more than one number counts.

    Returns:
        A tree with all the data of the paths: means of numbers, and the likeliest of other values.
    """
    source = whole_tree(paths, "quantize")
    on_path = _checked_paths(source)
    counts = _checked_counts(branching, nodes, on_path.shape)
    points = coordinates(source, standardizing_weights(source, weights))
    mass = source.path_probability[on_path[-1]]
    rng = _generator(seed)

    members, parents, chances = [np.zeros(len(mass), dtype=np.int64)], [np.array([-1])], [[1.0]]
    first_above, short, padded = 0, [], 0
    for stage, count in enumerate(counts, 1):
        above = members[-1]
        order = np.argsort(above, kind="stable")
        edges = np.cumsum(np.bincount(above))[:-1]
        here = points[on_path[stage, order]]
        bundles = list(zip(np.split(here, edges), np.split(mass[order], edges), strict=True))
        if nodes is None:
            splits, moved = _split_evenly(bundles, count, math.prod(counts[stage:]), rng)
            padded += moved
        else:
            splits = _split_where_best(bundles, count, rng)
        member, parent = _numbered(splits, order, above)
        if len(parent) < (math.prod(counts[:stage]) if nodes is None else count):
            short.append(f"{len(parent):,} at stage {stage}")
        members.append(member)
        parents.append(first_above + parent)
        weight = np.bincount(member, mass)
        chances.append(weight / np.bincount(parent, weight)[parent])
        first_above += len(bundles)

    if short:
        _log.warning(
            "the paths have too few distinct values for the nodes asked for; the tree has %s",
            ", ".join(short),
        )
    if padded:
        _log.warning(
            "%d paths went to a node other than their nearest, so that every node has enough "
            "paths for its branching; more paths would give a closer tree",
            padded,
        )
    columns = {
        path: np.concatenate(
            [_typical(column[at], mass, own) for at, own in zip(on_path, members, strict=True)]
        )
        for path, column in columns_of(source).items()
    }
    time = np.repeat(source.time[on_path[:, 0]], [len(parent) for parent in parents])
    return tree_of_columns(np.concatenate(parents), np.concatenate(chances), time, None, columns)


def _generator(seed: int | np.random.Generator) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"the seed is {quoted(seed)}; give a whole number from 0 up") from None


def _checked_paths(source: Tree) -> np.ndarray:
    leaves = possible_leaves(source)
    for leaf in leaves[source.stage[leaves] < source.stages - 1][:1]:
        raise InputError(
            f"the path to node {quoted(source.labels[leaf])} ends at stage {source.stage[leaf]} "
            f"of {source.stages - 1}; give paths of one length, or use reduce_scenarios"
        )
    on_path = scenario_nodes(source, leaves)
    for stage, at in enumerate(on_path):
        times = source.time[at]
        if np.ptp(times) > 1e-9:
            raise InputError(
                f"the times of stage {stage} run from {times.min():g} to {times.max():g}; give "
                "all paths the same times, or use reduce_scenarios"
            )
    return on_path


def _checked_counts(branching: Any, nodes: Any, shape: tuple[int, ...]) -> list[int]:
    if (branching is None) == (nodes is None):
        raise InputError(
            "give either branching (the children of each node) or nodes (the nodes of each stage)"
        )
    name, given = ("branching", branching) if nodes is None else ("nodes", nodes)
    stages, paths = shape[0] - 1, shape[1]
    if not np.iterable(given) or not all(map(is_count, given)):
        raise InputError(f"{name} is {quoted(given)}; give a list of whole numbers from 1 up")
    counts = [int(count) for count in given]
    if len(counts) != stages:
        raise InputError(
            f"{name} has {counted(len(counts), 'entry')}, but the paths have "
            f"{counted(stages, 'stage')} after the root; give one for each"
        )
    if nodes is not None and counts != sorted(counts):
        raise InputError(
            f"nodes is {counts}, but every node needs a child; no stage may have fewer nodes than "
            "the one before"
        )
    leaves = math.prod(counts) if nodes is None else max(counts, default=1)
    if leaves > paths:
        raise InputError(
            f"a tree of {leaves:,} scenarios cannot be made from {counted(paths, 'path')}; give "
            "more paths, best many times as many, or ask for a smaller tree"
        )
    return counts


def _split_evenly(
    bundles: list[_Bundle], count: int, least: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], int]:
    """``count`` clusters of ``least`` paths or more in each bundle, and the paths moved for it."""
    from stochalm.trees.transform._clustering import cluster, with_least_size

    splits, moved = [], 0
    for points, mass in bundles:
        member = nearest = cluster(points, mass, count, rng)[0]
        if np.bincount(nearest).min() < least:
            member = with_least_size(points, mass, nearest, least)
            moved += int((member != nearest).sum())
        splits.append(member)
    return splits, moved


def _split_where_best(
    bundles: list[_Bundle], total: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """``total`` clusters in all, each new one in the bundle where it gains most."""
    from stochalm.trees.transform._clustering import cluster, with_one_more

    if len(bundles) == 1:
        return [cluster(*bundles[0], total, rng)[0]]
    # Distortion falls as k^(-2/d), which gives the shares of large counts. Starting a little
    # below them saves trying every count on the way.
    axes = bundles[0][0].shape[1]
    need = np.array([cluster(*bundle, 1, rng)[1] for bundle in bundles]) ** (axes / (axes + 2))
    shares = (total - len(bundles)) * need / (need.sum() or 1)
    starts = np.maximum(1, (0.9 * shares).astype(int) - 1).tolist()
    best = [cluster(*bundle, start, rng) for bundle, start in zip(bundles, starts, strict=True)]
    offers: list[tuple[float, int, tuple[np.ndarray, float]]] = []

    def offer(index: int) -> None:
        member, distortion = best[index]
        finer = with_one_more(*bundles[index], member, rng)
        if finer[0].max() > member.max():
            heapq.heappush(offers, (finer[1] - distortion, index, finer))

    for index in range(len(bundles)):
        offer(index)
    for _ in range(total - sum(int(member.max()) + 1 for member, _ in best)):
        if offers:
            _, index, finer = heapq.heappop(offers)
            best[index] = finer
            offer(index)
    return [member for member, _ in best]


def _numbered(
    splits: list[np.ndarray], order: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The node of each path within its stage, and the parent of each node within the last."""
    within = np.empty_like(above)
    within[order] = np.concatenate(splits)
    most = within.max() + 1
    pairs, member = np.unique_inverse(above * most + within)
    return member, pairs // most


def _typical(values: np.ndarray, mass: np.ndarray, member: np.ndarray) -> np.ndarray:
    """For each node, the mean over its paths, or their likeliest value if that is no number."""
    count = member.max() + 1
    if values.dtype == object:
        _, first, code = np.unique(list(map(repr, values)), return_index=True, return_inverse=True)
        pairs, pair = np.unique_inverse(member * len(first) + code)
        ranked = pairs[np.lexsort((-np.bincount(pair, mass), pairs // len(first)))]
        likeliest = ranked[np.searchsorted(ranked // len(first), np.arange(count))]
        return values[first[likeliest % len(first)]]
    # Measured from one of the node's own values, so that a constant stays exactly as it is.
    base = np.full(count, np.nan)
    known = ~np.isnan(values)
    values, mass, member = values[known], mass[known], member[known]
    np.fmin.at(base, member, values)
    with np.errstate(invalid="ignore"):
        excess = np.bincount(member, mass * (values - base[member]), count)
        return np.where(np.isinf(base), base, base + excess / np.bincount(member, mass, count))
