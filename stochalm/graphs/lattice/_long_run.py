"""What rounding to states does over many stages: the moments of each column, seen from the root.

One pass carries, for each node, the chance p of reaching it and the expectations E[x; node] and
E[s; node] of the latest value x and of the sum s so far. So the figures of a graph are exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stochalm.graphs import PolicyGraph
from stochalm.trees import Columns, Path, Tree, columns_of, path_name

_MOST_TEXTS = 20


class _Moves(NamedTuple):
    """From one node to another, with the row of the data that is seen on the way."""

    stage: np.ndarray  # of the target; it never falls
    source: np.ndarray
    target: np.ndarray
    chance: np.ndarray
    row: np.ndarray


def long_run(graph: PolicyGraph, paths: Tree) -> Iterator[dict[str, Any]]:
    """A record for each column and stage of a lattice, with the same figures for the paths.

    A text gets a column of 0 and 1 for each of its values, such as ``regime=calm``.
    """
    own, (start, outcome, chance) = graph.structure, graph.successors
    source, below = np.repeat(np.arange(len(graph)), np.diff(start)), np.arange(1, len(paths))
    ours = _Moves(own.stage[source] + 1, source, own.owner[outcome], chance, outcome)
    theirs = _Moves(
        paths.stage[1:], paths.parent[1:], below, paths.conditional_probability[1:], below
    )
    given: Columns = columns_of(paths)
    for path in filter(given.__contains__, own.columns):
        for name, values, reference in _as_numbers(path, own.columns[path], given[path]):
            both = zip(_figures(ours, values), _figures(theirs, reference), strict=False)
            for stage, (found, expected) in enumerate(both, start=1):
                source_figures = {f"source_{key}": value for key, value in expected.items()}
                yield {"column": name, "stage": stage, **found, **source_figures}


def _as_numbers(
    path: Path, ours: np.ndarray, theirs: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    if object not in (ours.dtype, theirs.dtype):
        yield path_name(path), ours, theirs
    elif len(texts := sorted({text for text in theirs if isinstance(text, str)})) <= _MOST_TEXTS:
        for text in texts:
            yield f"{path_name(path)}={text}", 1.0 * (ours == text), 1.0 * (theirs == text)


def _figures(moves: _Moves, column: np.ndarray) -> Iterator[dict[str, float]]:
    size = int(moves.target.max()) + 1
    reach, latest, total = np.eye(1, size)[0], np.zeros(size), np.zeros(size)
    std_before = variance_of_sum = 0.0
    for rows in np.split(np.arange(len(moves.row)), np.flatnonzero(np.diff(moves.stage)) + 1):
        source, target, chance = moves.source[rows], moves.target[rows], moves.chance[rows]
        x, mass = column[moves.row[rows]], reach[source] * chance
        mean = mass @ x
        x = x - mean if np.ptp(x) > 1e-12 * abs(mean) else np.zeros(len(x))
        std, lagged = math.sqrt(mass @ x**2), latest[source] * chance @ x
        variance_of_sum += std**2 + 2 * (total[source] * chance @ x)
        yield {
            "mean": mean,
            "std": std,
            "autocorrelation": lagged / (std * std_before) if std * std_before else math.nan,
            "std_of_sum": math.sqrt(max(variance_of_sum, 0)),
        }
        std_before = std
        for sums, own in (
            (total, total[source] * chance + mass * x),
            (latest, mass * x),
            (reach, mass),
        ):
            np.add.at(sums, target, own)
