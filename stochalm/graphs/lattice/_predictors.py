"""Which data of given paths predict the next period, and which compound along a path.

The next period's columns, and their absolute values, are regressed on this period's, over all
stages at once and each standardised within its stage. Predictors are added one at a time, so that
of several that tell the same, such as the yields of one curve, only the best counts.
"""

import logging

import numpy as np

from stochalm.base import quoted
from stochalm.graphs.lattice._states import kinds_of, varies
from stochalm.trees import Columns, Path, Tree, path_name

logger = logging.getLogger(__name__)

_MOST_NUMBERS = 2_000_000
_MOST_TEXTS = 50  # a column with more holds names of paths, not regimes
_LEAST_T_SQUARED = 16.0  # besides what the number of tests demands
_LEAST_RELATIVE_IMPORTANCE = 0.01
_WANDERING = 0.97  # a year's autoregressive coefficient, from which on a level seems not to revert


def importance_of(tree: Tree, data: Columns) -> dict[Path, float]:
    """For each predictor, the largest share of the variance of a next column that it adds."""
    later = np.flatnonzero((tree.stage > 1) & (tree.path_probability > 0))
    if len(later) * len(data) > _MOST_NUMBERS:
        later = np.random.default_rng(0).choice(later, _MOST_NUMBERS // len(data), replace=False)
    owners, numbers = _as_numbers(data)
    if not owners or not len(later):
        return {}
    stage, weight = tree.stage[later], tree.path_probability[later]
    weight = weight / weight.sum()

    def standardized(columns: list[np.ndarray]) -> np.ndarray:
        return np.column_stack([_standardized(own, stage, weight) for own in columns])

    x = standardized([own[tree.parent[later]] for own in numbers])
    y = standardized([own[later] for own in numbers])
    y = np.hstack([y, standardized(list(np.abs(y.T)))])
    # With these factors a mean is a plain product.
    x, y = x * np.sqrt(weight)[:, None], y * np.sqrt(weight)[:, None]
    threshold = _LEAST_T_SQUARED + 2 * np.log(x.shape[1] * y.shape[1])
    found: dict[Path, float] = {}
    for _ in owners:
        product, size = x.T @ y, (x * x).sum(axis=0)[:, None]
        is_real = (product**2 > threshold * ((x * x).T @ (y * y))) & (size > 1e-8)
        shares = np.where(is_real, product**2 / np.maximum(size, 1e-8), 0)
        best = int(shares.sum(axis=1).argmax())
        if shares[best].max() <= _LEAST_RELATIVE_IMPORTANCE * max(found.values(), default=0):
            break
        found.setdefault(owners[best], float(shares[best].max()))
        chosen = x[:, best] / np.sqrt(size[best])
        x, y = x - np.outer(chosen, chosen @ x), y - np.outer(chosen, chosen @ y)
    return found


def _as_numbers(data: Columns) -> tuple[list[Path], list[np.ndarray]]:
    """The columns of numbers, and one of 0 and 1 for each text, with the data that each is from."""
    owners, numbers = list[Path](), list[np.ndarray]()
    for path, column in data.items():
        own = [column]
        if column.dtype == object:
            kind = kinds_of({path: column}, len(column))
            own = [1.0 * (kind == k) for k in range(kind.max() + 1) if kind.max() < _MOST_TEXTS]
        owners, numbers = owners + [path] * len(own), numbers + own
    return owners, numbers


def _standardized(values: np.ndarray, stage: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Within each stage. It is 0 throughout a stage where values are missing or all alike."""
    total = np.maximum(np.bincount(stage, weight), 1e-300)
    with np.errstate(all="ignore"):
        mean = (np.bincount(stage, weight * values) / total)[stage]
        std = np.sqrt(np.bincount(stage, weight * (values - mean) ** 2) / total)[stage]
        return np.where(std > 1e-10 * np.abs(mean), (values - mean) / std, 0)


def compounding(tree: Tree, data: Columns) -> dict[Path, Path]:
    """Each column that is its parent's value times 1 plus another column, with that other."""
    nodes = np.arange(len(tree))[tree.at_stage(tree.stages - 1)][:1000]
    numbers = {
        p: own[nodes] for p, own in data.items() if own.dtype != object and varies(own[nodes])
    }
    found = {}
    for path, level in numbers.items():
        before = data[path][tree.parent[nodes]]
        if varies(before) and (before > 0).all():
            growth = level / before - 1
            # Files round their numbers.
            alike = (p for p, own in numbers.items() if np.abs(own - growth).max() < own.std() / 20)
            if (other := next(alike, None)) is not None:
                found[path] = other
    return found


def warn_of_levels(tree: Tree, predictors: Columns) -> None:
    """Rounding a price to a state makes gains that no path has."""
    later = np.flatnonzero(tree.stage > 1)
    for path, column in predictors.items():
        if column.dtype == object or not (column[1:] > 0).all():
            continue
        stage, logs = tree.stage[later], np.log(column[tree.parent[later]])
        logs -= (np.bincount(stage, logs) / np.maximum(np.bincount(stage), 1))[stage]
        years = np.mean(tree.time[later] - tree.time[tree.parent[later]])
        if logs @ np.log(column[later]) > _WANDERING**years * (logs @ logs):
            logger.warning(
                "%s seems to compound along each path, as a price or an index does, and rounding "
                "it to a state makes gains that no path has; give its growth over each period "
                "instead, or name it in weights if it is a rate",
                quoted(path_name(path)),
            )
