"""Estimates from equally likely paths, each with its standard error."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import pydantic

from stochalm.base import PATHS


def _within_limit(paths: int) -> int:
    PATHS.check(paths, "there are", "give fewer")
    return paths


Estimate = tuple[float, float]
PathCount = Annotated[
    int, pydantic.Field(ge=100, strict=True), pydantic.AfterValidator(_within_limit)
]

COMPARISON = "Closed form against simulation"
_NODES_IN_A_BATCH = 500_000


def batches(paths: int, periods: int, seed: int) -> Iterator[tuple[int, int]]:
    """The size and the seed of each batch of paths, so that memory does not grow with them."""
    size, seeds = max(_NODES_IN_A_BATCH // periods, 1), np.random.default_rng(seed)
    for done in range(0, paths, size):
        yield min(size, paths - done), int(seeds.integers(2**63))


def mean_of(values: np.ndarray) -> Estimate:
    return float(values.mean()), float(values.std()) / math.sqrt(len(values))


def std_of(values: np.ndarray) -> Estimate:
    variance, error = mean_of((values - values.mean()) ** 2)
    return math.sqrt(variance), error / (2 * math.sqrt(variance)) if variance else 0.0


def quantile_of(values: np.ndarray, level: float) -> Estimate:
    step = math.sqrt(level * (1 - level) / len(values))
    low, at, high = np.quantile(values, np.clip([level - step, level, level + step], 0, 1))
    return float(at), float(high - low) / 2


def mean_beyond(values: np.ndarray, level: float) -> Estimate:
    """The mean of the values above the quantile of this level."""
    threshold = float(np.quantile(values, level))
    excess, error = mean_of(np.maximum(values - threshold, 0) / (1 - level))
    return threshold + excess, error
