"""Quantiles of outcomes with probabilities."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Rounding must not push the sum of 95 hundredths below 0.95.
_ROUNDING = 1e-10


def quantiles(values: ArrayLike, probability: np.ndarray, levels: ArrayLike) -> Any:
    """The least values at which the probability, along the last axis, reaches each level.

    The levels come first in the result. That of a loss at one level is its value at risk.
    """
    levels = np.asarray(levels, dtype=float)
    levels = np.where((levels > _ROUNDING) & (levels < 1), levels - _ROUNDING, levels)
    weights = None if np.ptp(probability) == 0 else probability
    table = np.asarray(values, dtype=float)
    return np.quantile(table, levels, axis=-1, weights=weights, method="inverted_cdf")
