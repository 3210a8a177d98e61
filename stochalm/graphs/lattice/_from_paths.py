"""A lattice from given paths: the children of a state are the paths that pass through it."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import ParameterError, counted, quoted
from stochalm.errors import InputError
from stochalm.graphs import DISCOUNT, PolicyGraph
from stochalm.graphs.lattice._arbitrage import refuse_arbitrage
from stochalm.graphs.lattice._layers import (
    CHILDREN_STREAMS,
    STATE_STREAMS,
    Children,
    Layers,
    states_by_period,
)
from stochalm.graphs.lattice._predictors import compounding, importance_of, warn_of_levels
from stochalm.graphs.lattice._states import States, clustered, units_of, varies
from stochalm.trees import (
    Columns,
    Path,
    Tree,
    column_weights,
    columns_of,
    is_whole,
    path_name,
    stage_times,
    whole_tree,
)
from stochalm.trees.generation import Grower, Method, MomentMatching, Sampling, checked_periods
from stochalm.trees.markets import Data, Distribution, Market, Moments, std_and_correlation

if TYPE_CHECKING:
    import networkx as nx

logger = logging.getLogger(__name__)

_ROW = ""  # no data has this name
_FEWEST_PATHS = 10


def from_paths(
    paths: Tree | nx.DiGraph,
    *,
    states: int | Sequence[int] = 5,
    weights: Mapping[Any, Any] | None = None,
    branching: int | Sequence[int] | None = None,
    method: Method | None = None,
    seed: int = 0,
    arbitrage_free: bool = False,
) -> PolicyGraph:
    """A lattice in which the children of a state are the paths that pass through it.

    Node ``(t, i)`` is state i of stage t. See docs/lattices.md.

    Args:
        paths: a fan, or any tree whose leaves are all at its last stage.
        states: the most states of a stage: one number, or one for the end of each period.
        weights: the data that the states are clusters of, each with its factor in distances. By
            default a regression finds the data that predict the next period.
        branching: the most children of a state: one number, or one for each period.
        method: how so many children are chosen from more paths; ``MomentMatching()`` by default.
        seed: the same arguments give the same graph.
        arbitrage_free: choose children again until they admit no arbitrage, or else refuse.
    """
    tree = whole_tree(paths, "from_paths")
    given = None if weights is None else column_weights(tree, weights)
    data = _usable_data(tree, given or {})
    most = states_by_period(states, tree.stages - 1)
    counts = _counts(branching, tree)
    root = {path: column[:1] for path, column in data.items()}
    layers = Layers(root, tree.time[0] + stage_times(tree))
    method = method or MomentMatching()
    grower = Grower(_Rows({}, np.ones(1)), method, seed, CHILDREN_STREAMS, None, arbitrage_free)
    importance = _importance(tree, data) if given is None and max(most) > 1 else {}

    state, reached = np.zeros(len(tree), dtype=np.int64), np.zeros(1, dtype=np.int64)
    thinnest = (_FEWEST_PATHS, (0, 0))
    for stage, count in enumerate(counts):
        nodes = np.arange(len(tree))[tree.at_stage(stage + 1)]
        nodes = nodes[tree.path_probability[nodes] > 0]
        columns, mass = {p: own[nodes] for p, own in data.items()}, tree.path_probability[nodes]
        found = States({}, {})
        if most[stage] > 1:
            units = units_of(columns, mass, importance)
            units |= {p: 1 / weight for p, weight in (given or {}).items() if varies(columns[p])}
            key = np.random.SeedSequence(seed, spawn_key=(STATE_STREAMS, stage))
            found = clustered(columns, mass, units, most[stage], np.random.default_rng(key))
        state[nodes] = found.nearest(columns)
        families, before = [], state[tree.parent[nodes]]
        for source, known_as in enumerate(reached):
            rows = np.flatnonzero(before == known_as)
            rows = rows[np.argsort(state[nodes[rows]], kind="stable")]
            chance = mass[rows] / mass[rows].sum()
            market = _Rows({path: own[rows] for path, own in columns.items()}, chance)
            families.append(market.children(grower, stage, source, count))
            if len(reached) > 1:
                thinnest = min(thinnest, (len(rows), (stage, source)))
        sources, chances, tables = zip(*families, strict=True)
        joined = {path: np.concatenate([table[path] for table in tables]) for path in data}
        children = Children(np.concatenate(sources), np.concatenate(chances), joined)
        reached = layers.add(children, found)
    grower.log_notes()
    if thinnest[0] < _FEWEST_PATHS:
        logger.warning(
            "state %s has only %s through it, so a policy can nearly foresee what follows it; give "
            "more paths or fewer states",
            thinnest[1],
            counted(thinnest[0], "path"),
        )
    graph = layers.graph()
    if arbitrage_free:
        remedy = "give more paths or fewer states"
        refuse_arbitrage(graph, f"given paths cannot be drawn again; {remedy}")
    return graph


def _importance(tree: Tree, data: Columns) -> dict[Path, float]:
    importance = importance_of(tree, data)
    if not importance:
        logger.warning(
            "no data of the paths measurably predict the next period, so each stage has one state; "
            "name the data that do in weights, or set states = 1"
        )
    warn_of_levels(tree, {path: data[path] for path in importance})
    return importance


def _usable_data(tree: Tree, named: Mapping[Path, float]) -> Columns:
    if tree.stages < 2:
        raise InputError("the paths have only a root; give them at least one period")
    for node in np.flatnonzero(tree.is_leaf & (tree.stage < tree.stages - 1))[:1]:
        raise InputError(
            f"the path through node {quoted(tree.labels[node])} ends at stage {tree.stage[node]}, "
            f"but others go on to stage {tree.stages - 1}; give all paths the same length"
        )
    if DISCOUNT in columns_of(tree):
        raise InputError("these paths come from a graph with a discount; use that graph itself")
    data = {path: own for path, own in columns_of(tree).items() if path[0] != DISCOUNT[0]}
    if not data:
        raise InputError("the paths have no data; give them at least one column")
    for level, growth in compounding(tree, data).items():
        if level not in named:
            del data[level]
            logger.warning(
                "%s is left out, since it compounds %s along each path and a graph's data cannot "
                "depend on the path; let the rule compound it from its parent",
                quoted(path_name(level)),
                quoted(path_name(growth)),
            )
    return data


def _counts(branching: int | Sequence[int] | None, tree: Tree) -> list[int]:
    periods, given = tree.stages - 1, len(tree) if branching is None else branching
    counts = list(given) if isinstance(given, Sequence | np.ndarray) else [given]
    checked_periods(counts, None)
    if len(counts) not in (1, periods):
        raise ParameterError(
            f"it has {len(counts)} numbers, but the paths have {counted(periods, 'period')}; give "
            "one for each, or one for all",
            ("branching",),
        )
    return [int(count) for count in (counts * periods)[:periods]]


@dataclass
class _Rows(Market):
    """The paths that leave one state, as a market, so that any method can choose among them."""

    columns: Columns
    chance: np.ndarray

    def children(self, grower: Grower, stage: int, source: int, count: int) -> Children:
        """All the rows, or ``count`` children that stand for them."""
        if len(self.chance) <= count:
            return Children(np.full(len(self.chance), source), self.chance, self.columns)
        own = replace(grower, market=self, method=grower.method if self._moved else Sampling())
        ((_, data, chances),) = own.stage(stage, range(source, source + 1), {}, count, 1.0)
        rows = data[_ROW][0].astype(np.int64)
        columns = {path: column[rows] for path, column in self.columns.items()}
        columns |= {path: data[path_name(path)][0] for path in self._moved}
        chance = np.full(count, 1 / count) if chances is None else chances[0]
        return Children(np.full(count, source), chance, columns)

    @property
    def _numbers(self) -> list[Path]:
        return [
            p for p, own in self.columns.items() if own.dtype != object and np.isfinite(own).all()
        ]

    @property
    def _moved(self) -> list[Path]:
        """The columns that moment matching may change. Counts and codes stay as they are."""
        return [
            p for p in self._numbers if varies(self.columns[p]) and not is_whole(self.columns[p])
        ]

    def distribution(self, nodes: Data, years: float) -> Distribution:
        from scipy.special import ndtr

        numbers, ends = self._numbers, np.cumsum(self.chance)[:-1]

        def draw(shocks: np.ndarray) -> Data:
            # The rows are in the order of their next state, so each state gets its share.
            count = shocks.shape[2]
            rows = np.searchsorted(ends, (np.arange(count) + ndtr(shocks[0])) / count)
            return {path_name(p): self.columns[p][rows] for p in numbers} | {_ROW: rows}

        if not (moved := self._moved):
            return Distribution(1, draw)
        points = np.stack([self.columns[path] for path in moved])
        mean = np.average(points, axis=1, weights=self.chance)
        points -= mean[:, None]
        std, correlation = std_and_correlation(np.einsum("in,jn->ij", points * self.chance, points))
        skewness, kurtosis = (
            ((points / std[:, None]) ** k * self.chance).sum(axis=1) for k in (3, 4)
        )
        names = [path_name(path) for path in moved]
        moments = Moments(
            names, mean, std, correlation=correlation, skewness=skewness, kurtosis=kurtosis, order=2
        )
        return Distribution(1, draw, moments)
