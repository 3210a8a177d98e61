"""The states of one stage: clusters of the data that predict the future.

Text, such as a regime, is never mixed within a state. Numbers are clustered by k-means, each in
units of its deviation divided by the square root of its importance, which is the largest share of
the variance of any column of the next period that it explains.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stochalm.base import ParameterError, listed
from stochalm.graphs import closest
from stochalm.trees import Columns, Path, path_name, present
from stochalm.trees.transform import cluster


class States(NamedTuple):
    """A centre for each state, and the unit of distance for each column of numbers."""

    centres: Columns
    spreads: dict[Path, float]

    def nearest(self, columns: Columns) -> np.ndarray:
        """The state of each row, by the rule that also places paths which the graph never had."""
        if not self.centres:
            return np.zeros(len(next(iter(columns.values()))), dtype=np.int64)
        return closest(columns, self.centres, self.spreads)


def varies(column: np.ndarray) -> bool:
    """Whether every row has a value, and they differ by more than rounding."""
    if not present(column).all():
        return False
    if column.dtype == object:
        return bool(np.any(column != column[0]))
    return bool(np.isfinite(column).all() and np.ptp(column) > 1e-12 * np.abs(column).max())


def deviation(values: np.ndarray, mass: np.ndarray) -> float:
    """The standard deviation under these weights."""
    return float(np.average((values - np.average(values, weights=mass)) ** 2, weights=mass) ** 0.5)


def kinds_of(columns: Mapping[Path, np.ndarray], size: int) -> np.ndarray:
    """For each row, the number of its combination of texts, in alphabetical order."""
    kind = np.zeros(size, dtype=np.int64)
    for column in columns.values():
        if column.dtype == object:
            names, own = np.unique_inverse(np.array(list(map(repr, column))))
            kind = np.unique_inverse(kind * len(names) + own)[1]
    return kind


def units_of(
    columns: Columns, mass: np.ndarray, importance: Mapping[Path, float]
) -> dict[Path, float]:
    """The unit of distance of each predictor, starting with the most important."""
    return {
        path: 1.0 if columns[path].dtype == object else deviation(columns[path], mass) / share**0.5
        for path, share in sorted(importance.items(), key=lambda pair: -pair[1])
        if varies(columns[path])
    }


def clustered(
    columns: Columns,
    mass: np.ndarray,
    units: Mapping[Path, float],
    count: int,
    rng: np.random.Generator,
) -> States:
    """At most ``count`` states, in the order of their texts and then of the first predictor."""
    texts = {path: columns[path] for path in units if columns[path].dtype == object}
    spreads = {path: unit for path, unit in units.items() if path not in texts}
    kind = kinds_of(texts, len(mass))
    groups = [np.flatnonzero(kind == own) for own in range(kind.max() + 1)]
    if len(groups) > count:
        raise ParameterError(
            f"the future depends on {listed([path_name(path) for path in texts])}, with "
            f"{len(groups)} different values that cannot share a state; give at least "
            f"{len(groups)} states",
            ("states",),
        )
    if spreads:
        points = np.column_stack([columns[path] / unit for path, unit in spreads.items()])
        groups = _split(points - np.average(points, axis=0, weights=mass), mass, groups, count, rng)
    centres = {path: column[[rows[0] for rows in groups]] for path, column in texts.items()}
    for path in spreads:
        centres[path] = np.array([np.average(columns[path][r], weights=mass[r]) for r in groups])
    return States(centres, spreads)


def _split(
    points: np.ndarray,
    mass: np.ndarray,
    groups: list[np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The rows of each cluster. No cluster crosses a group."""
    scatter = np.array([cluster(points[rows], mass[rows], 1, rng)[1] for rows in groups])
    shares = np.ones(len(groups))
    for _ in range(min(count, len(points)) - len(groups)):
        # On a line, k clusters leave about 1 / k^2 of the scatter.
        shares[np.argmax(scatter * (shares**-2 - (shares + 1) ** -2))] += 1
    clusters = []
    for rows, share in zip(groups, shares, strict=True):
        member = cluster(points[rows], mass[rows], int(share), rng)[0]
        parts = [rows[member == own] for own in range(member.max() + 1)]
        clusters += sorted(parts, key=lambda own: np.average(points[own, 0], weights=mass[own]))
    return clusters
