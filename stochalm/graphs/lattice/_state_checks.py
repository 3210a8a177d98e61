"""The children of each state of a lattice, held against the market or the paths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm import trees
from stochalm.errors import InputError
from stochalm.graphs import PolicyGraph, located
from stochalm.graphs.lattice._from_market import as_nodes
from stochalm.graphs.lattice._layers import CHECK_STREAMS, Lattice
from stochalm.graphs.lattice._states import deviation, varies
from stochalm.trees import Columns, Tree, columns_of, path_name, tree_of_columns
from stochalm.trees.generation import Grower, Sampling
from stochalm.trees.markets import Market, column_path

if TYPE_CHECKING:
    import pandas as pd

TAIL = 0.05
_DRAWS = 2048
_MOST_SOBOL_SHOCKS = 1000


def moment_errors(graph: PolicyGraph, market: Market) -> pd.DataFrame:
    """As for a tree, but a row for each state with children, by its position.

    ``stage`` is that of the children.
    """
    import pandas as pd

    origins, rows = _origins(graph), []
    for node, columns, chance, years in _families(graph):
        data = {
            path: np.append(origins[path][node] if path in origins else np.nan, column)
            for path, column in columns.items()
        }
        level = np.minimum(np.arange(1 + len(chance)), 1)
        family = tree_of_columns(level - 1, np.append(1, chance), level * years, None, data)
        errors = trees.moment_errors(family, market).iloc[0]
        rows.append({"stage": graph.structure.stage[node] + 1, **errors})
    return pd.DataFrame(rows, index=np.flatnonzero(~graph.is_leaf))


def tails(graph: PolicyGraph, source: Market | Tree) -> Iterator[dict[str, Any]]:
    """For each state and column: the means of the lowest and highest 5% of the children.

    Those of the source, and its deviation, come from many draws of the market in that state, or
    from all the paths that pass through it.
    """
    through = located(graph, source)[0][source.parent[1:]] if isinstance(source, Tree) else None
    for node, columns, chance, years in _families(graph):
        if isinstance(source, Tree):
            rows = 1 + np.flatnonzero((through == node) & (source.path_probability[1:] > 0))
            if not len(rows):
                continue
            theirs = {path: own[rows] for path, own in columns_of(source).items()}
            weight = source.path_probability[rows] / source.path_probability[rows].sum()
        else:
            theirs, weight = _drawn(graph, source, node, years), np.full(_DRAWS, 1 / _DRAWS)
        for path, values in theirs.items():
            if path in columns and values.dtype != object and varies(values):
                yield {
                    "node": node,
                    "column": path_name(path),
                    "low": _lowest(columns[path], chance),
                    "source_low": _lowest(values, weight),
                    "high": -_lowest(-columns[path], chance),
                    "source_high": -_lowest(-values, weight),
                    "source_std": deviation(values, weight),
                }


def _origins(graph: PolicyGraph) -> Columns:
    if not isinstance(graph, Lattice):
        raise InputError("this graph was not made from a market; give the one that the recipe made")
    return graph.origins


def _families(graph: PolicyGraph) -> Iterator[tuple[int, Columns, np.ndarray, float]]:
    """Each node with successors, and their data, chances and years from it."""
    own, (start, outcome, chance) = graph.structure, graph.successors
    for node in np.flatnonzero(~graph.is_leaf).tolist():
        rows = slice(start[node], start[node + 1])
        years = round(float(own.time[own.owner[outcome[rows.start]]] - own.time[node]), 12)
        yield node, {p: c[outcome[rows]] for p, c in own.columns.items()}, chance[rows], years


def _drawn(graph: PolicyGraph, market: Market, node: int, years: float) -> Columns:
    state = as_nodes(_origins(graph), slice(node, node + 1))
    is_small = market.distribution(state, years).shocks <= _MOST_SOBOL_SHOCKS
    method = Sampling(scheme="sobol" if is_small else "antithetic")
    data, _ = Grower(market, method, 0, CHECK_STREAMS, None).block(0, node, state, 1, _DRAWS, years)
    numbers = {name: own for name, own in data.items() if own.dtype.kind in "fiu"}
    return {column_path(name): own[0].astype(float) for name, own in numbers.items()}


def _lowest(values: np.ndarray, chance: np.ndarray) -> float:
    order = np.argsort(values)
    within = np.diff(np.minimum(np.cumsum(chance[order]), TAIL), prepend=0)
    return float(within @ values[order] / TAIL)
