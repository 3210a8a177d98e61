"""A tree table that gives the probabilities of whole paths, and not conditional ones."""

from typing import Any

import numpy as np

from stochalm.base import quoted
from stochalm.trees import NodeError, tree_of_columns

# Path probabilities that are rounded for a table may miss their sum by this fraction.
_PATH_ROUNDING = 1e-3


def conditional_of_paths(of_path: np.ndarray, parent: np.ndarray, labels: Any) -> np.ndarray:
    """Conditional probabilities from those of paths, which only the leaves need to have."""
    shape = tree_of_columns(parent, None, None, labels, {("row",): np.arange(len(parent))})
    rows = shape["row"].astype(np.int64)
    given = of_path[rows]
    for node in np.flatnonzero((given < 0) | (shape.is_leaf & np.isnan(given))).tolist():
        label = shape.labels[node]
        raise NodeError(f"node {quoted(label)} needs a path probability from 0 to 1", label)
    total = np.where(shape.is_leaf, given, 0.0)
    for stage in range(shape.stages - 1, 0, -1):
        nodes = shape.at_stage(stage)
        np.add.at(total, shape.parent[nodes], total[nodes])
    given[0] = 1.0 if np.isnan(given[0]) else given[0]
    wrong = np.abs(given - total) > _PATH_ROUNDING * total + 1e-6
    wrong[0] |= abs(total[0] - 1) > _PATH_ROUNDING
    for node in np.flatnonzero(wrong)[::-1].tolist():
        raise NodeError(
            f"the leaves below node {quoted(shape.labels[node])} have path probabilities that "
            f"sum to {total[node]:.9g}; they must sum to {given[node] if node else 1:.9g}",
            shape.labels[node],
        )
    conditional = np.ones(len(rows))
    with np.errstate(invalid="ignore"):  # 0/0 gives NaN, for equal chances.
        conditional[rows[1:]] = total[1:] / total[shape.parent[1:]]
    return conditional


def are_of_paths(probability: np.ndarray, parent: np.ndarray) -> bool:
    """Whether these would do as the probabilities of paths."""
    try:
        conditional_of_paths(probability, parent, None)
    except NodeError:
        return False
    return True
