"""The edges and outcomes of a policy graph: checked, put in order, and packed into arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochalm.base import COLUMNS, GRAPH_NODES, OUTCOMES, quoted, require_memory
from stochalm.errors import InputError
from stochalm.trees import Columns, NodeError, Path, as_column

_ROUNDING_PER_TERM = 5.1e-7  # a probability may be rounded to six decimals
_MOST_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What may happen on arriving at a node. Edges into one node may share one of these.

    ``columns`` has a value for each outcome under each path of keys.
    """

    chance: np.ndarray = field(default_factory=lambda: np.ones(1))
    columns: Mapping[Path, Any] = field(default_factory=dict)


class Edge(NamedTuple):
    """From the node at one position to that at another."""

    source: int
    target: int
    probability: float
    outcomes: Outcomes


@dataclass(frozen=True, eq=False)
class Structure:
    """A policy graph as arrays. The root is node 0, and has the one outcome 0.

    Nodes stand in the order of their least depth, outcomes in that of their nodes, and edges in
    that of their sources. Edge e leads to the outcomes from ``first[e]`` up to ``stop[e]``.
    """

    labels: tuple[Hashable, ...]
    given_at: np.ndarray  # each node's position among the labels as they were given
    stage: np.ndarray  # -1 at a node that is reached at several depths
    time: np.ndarray  # NaN at such a node, unless it was given
    survival: np.ndarray  # the chance of going on from each node
    is_on_cycle: np.ndarray
    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    owner: np.ndarray  # the node of each outcome
    chance: np.ndarray  # of each outcome, given its edge
    columns: Columns


def is_one(total: float, terms: int) -> bool:
    """Whether a sum of probabilities is 1, but for their rounding."""
    return abs(total - 1) <= min(_ROUNDING_PER_TERM * terms, _MOST_ROUNDING)


def structure_of(
    labels: Sequence[Hashable], time: np.ndarray, root: Outcomes, edges: Sequence[Edge]
) -> Structure:
    """Check a graph. What has a probability of 0 is left out, with all that only it leads to."""
    GRAPH_NODES.check(len(labels), "the policy graph has", "use fewer states a stage")
    start = _root_of(labels, edges)
    edges = _normalised(labels, edges)
    order = csgraph.breadth_first_order(_adjacency(len(labels), edges), start)[0]
    place = dict(zip(order.tolist(), range(len(order)), strict=True))
    edges = sorted(
        (
            edge._replace(source=place[edge.source], target=place[edge.target])
            for edge in edges
            if edge.source in place
        ),
        key=lambda edge: edge.source,
    )
    labels = tuple(labels[node] for node in order)
    source, target = (np.array([edge[end] for edge in edges], dtype=np.int64) for end in (0, 1))
    probability = np.array([edge.probability for edge in edges], dtype=float)
    survival = np.bincount(source, probability, len(labels))
    survival[np.abs(survival - 1) < 1e-12] = 1.0
    adjacency = _adjacency(len(labels), edges)
    is_on_cycle = _cycles(labels, adjacency, source, target, survival)
    stage = _stages(adjacency, source, target)

    sets = {(0, id(root)): root}
    for edge in sorted(edges, key=lambda edge: edge.target):
        sets.setdefault((edge.target, id(edge.outcomes)), edge.outcomes)
    counts = [int(np.count_nonzero(own.chance)) for own in sets.values()]
    OUTCOMES.check(sum(counts), "the policy graph has", "use fewer outcomes a node")
    ends = dict(zip(sets, np.cumsum(counts).tolist(), strict=True))
    stop = np.array([ends[edge.target, id(edge.outcomes)] for edge in edges], dtype=np.int64)
    sizes = np.array([np.count_nonzero(edge.outcomes.chance) for edge in edges], dtype=np.int64)
    OUTCOMES.check(int(sizes.sum()), "the edges of the policy graph lead to", "use fewer states")
    return Structure(
        labels, order, stage, _times(labels, time[order], stage, source, target), survival,
        is_on_cycle, source, target, probability, stop - sizes, stop,
        np.repeat([node for node, _ in sets], counts),
        np.concatenate([own.chance[own.chance > 0] / own.chance.sum() for own in sets.values()]),
        _joined(list(sets.values()), counts),
    )  # fmt: skip


def _adjacency(size: int, edges: Sequence[Edge]) -> Any:
    ends = np.array([edge[:2] for edge in edges], dtype=np.int32).reshape(-1, 2)
    return sparse.csr_array((np.ones(len(edges)), (ends[:, 0], ends[:, 1])), shape=(size, size))


def _root_of(labels: Sequence[Hashable], edges: Sequence[Edge]) -> int:
    if not labels:
        raise InputError("the policy graph has no nodes; add at least a root")
    roots = sorted(set(range(len(labels))) - {edge.target for edge in edges})
    if not roots:
        raise InputError(
            "every node of the policy graph has an incoming edge, so it has no root; add a node "
            "for the state now, with an edge to where the process starts"
        )
    if len(roots) > 1:
        first, second = (quoted(labels[root]) for root in roots[:2])
        raise NodeError(
            f"nodes {first} and {second} both have no incoming edge, but a policy graph has one "
            "root; add an edge into one of them, or remove it",
            labels[roots[1]],
        )
    reached = csgraph.breadth_first_order(_adjacency(len(labels), edges), roots[0])[0]
    for node in np.setdiff1d(np.arange(len(labels)), reached)[:1]:
        raise NodeError(
            f"no path leads from the root {quoted(labels[roots[0]])} to node "
            f"{quoted(labels[node])}; add an edge into it, or remove it",
            labels[node],
        )
    return roots[0]


def _normalised(labels: Sequence[Hashable], edges: Sequence[Edge]) -> list[Edge]:
    leaving: dict[int, list[float]] = defaultdict(list)
    for edge in edges:
        if not 0 <= edge.probability <= 1 + _ROUNDING_PER_TERM:
            raise NodeError(
                f"the edge from {quoted(labels[edge.source])} to {quoted(labels[edge.target])} "
                f"has probability {edge.probability:g}; give a number from 0 to 1",
                labels[edge.source],
            )
        leaving[edge.source].append(edge.probability)
    divisors = {}
    for node, chances in leaving.items():
        total = sum(chances)
        # A lone 0.9999995 is meant as a discount.
        is_whole = is_one(total, len(chances)) and (len(chances) > 1 or total > 1)
        if total > 1 and not is_whole:
            raise NodeError(
                f"the edges from node {quoted(labels[node])} have probabilities that sum to "
                f"{total:.9g}; they must sum to 1, or to less if the process may stop there",
                labels[node],
            )
        divisors[node] = total if is_whole else 1.0
    return [
        edge._replace(probability=edge.probability / divisors[edge.source])
        for edge in edges
        if edge.probability > 0
    ]


def _cycles(
    labels: Sequence[Hashable], adjacency: Any, source: Any, target: Any, survival: np.ndarray
) -> np.ndarray:
    """Which nodes are on a cycle. Each cycle must have a way to stop or to be left."""
    count, component = csgraph.connected_components(adjacency, connection="strong")
    is_inside = component[source] == component[target]
    is_cycle = np.bincount(component[source[is_inside]], minlength=count) > 0
    has_exit = np.bincount(component[source[~is_inside]], minlength=count) > 0
    has_exit |= np.bincount(component, survival < 1, count) > 0
    for node in np.flatnonzero((is_cycle & ~has_exit)[component])[-1:]:
        raise NodeError(
            f"node {quoted(labels[node])} is on a cycle that never stops, so the total has no "
            "finite value; give an edge of the cycle a probability below 1, which is the discount",
            labels[node],
        )
    return is_cycle[component]


def _stages(adjacency: Any, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    stage = csgraph.dijkstra(adjacency, indices=0, unweighted=True).astype(np.int64)
    if len(met_twice := np.unique(target[stage[target] != stage[source] + 1])):
        after = csgraph.dijkstra(adjacency, indices=met_twice, unweighted=True, min_only=True)
        stage[np.isfinite(after)] = -1
    return stage


def _times(
    labels: Sequence[Hashable], time: np.ndarray, stage: np.ndarray, source: Any, target: Any
) -> np.ndarray:
    if np.isnan(time[1:]).all():
        return np.where(stage >= 0, stage + np.nan_to_num(time[0]), np.nan)
    time = np.append(np.nan_to_num(time[0]), time[1:])
    for node in np.flatnonzero(np.isnan(time) & (stage >= 0))[:1]:
        raise NodeError(
            f"node {quoted(labels[node])} has no time, but others have; give one to all or none",
            labels[node],
        )
    for edge in np.flatnonzero(time[target] < time[source])[:1]:
        earlier, later = labels[source[edge]], labels[target[edge]]
        raise NodeError(
            f"the time of node {quoted(later)} is before that of {quoted(earlier)}, which leads to "
            "it; times cannot fall, so on a cycle keep the season under another key",
            later,
        )
    return time


def _joined(sets: Sequence[Outcomes], counts: Sequence[int]) -> Columns:
    """One column for each path, over the outcomes that can happen."""
    paths = list(dict.fromkeys(path for own in sets for path in own.columns))
    COLUMNS.check(len(paths), "the graph's data has", "use the same keys at every node")
    size, columns = sum(counts), dict[Path, np.ndarray]()
    require_memory(8 * size * len(paths), "making the policy graph", "use fewer outcomes or keys")
    start = 0
    for own, count in zip(sets, counts, strict=True):
        for path, values in own.columns.items():
            values = as_column(values, path, len(own.chance))[own.chance > 0]
            if path not in columns:
                columns[path] = np.full(size, np.nan)
            if values.dtype == object:
                columns[path] = columns[path].astype(object, copy=False)
            columns[path][start : start + count] = values
        start += count
    return {
        path: as_column(column.tolist(), path, size) if column.dtype == object else column
        for path, column in columns.items()
    }
