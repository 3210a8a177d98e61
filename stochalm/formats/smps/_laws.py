"""Independent sources of randomness: an INDEP element or a block, discrete or continuous."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# How a random number changes the value in the core, and the number that changes nothing.
MODES: dict[str, Callable[..., np.ndarray]] = {
    "REPLACE": lambda _, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
}
NEUTRAL = {"ADD": 0.0, "MULTIPLY": 1.0}


class Family(NamedTuple):
    """A continuous distribution with the two parameters of an INDEP record."""

    parameters: str
    allows: Callable[[float, float], bool]
    draw: Callable[[np.random.Generator, float, float, int], np.ndarray]


FAMILIES = {
    "UNIFORM": Family(
        "the lower end, then the upper end",
        lambda low, high: low <= high,
        lambda rng, low, high, size: rng.uniform(low, high, size),
    ),
    "NORMAL": Family(
        "the mean, then a variance of 0 or more",
        lambda _, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.normal(mean, math.sqrt(abs(variance)), size),
    ),
    "LOGNORM": Family(
        "the mean of the logarithm, then its variance of 0 or more",
        lambda _, variance: variance >= 0,
        lambda rng, mean, variance, size: rng.lognormal(mean, math.sqrt(abs(variance)), size),
    ),
    "GAMMA": Family(
        "the scale, then the shape, both above 0",
        lambda scale, shape: scale > 0 and shape > 0,
        lambda rng, scale, shape, size: rng.gamma(shape, scale, size),
    ),
    "BETA": Family(
        "the two shapes, both above 0",
        lambda first, second: first > 0 and second > 0,
        lambda rng, first, second, size: rng.beta(first, second, size),
    ),
}


@dataclass(frozen=True, eq=False)
class Law:
    """Elements whose random numbers become known together, at one stage."""

    line: int
    stage: int
    mode: str
    elements: list[int]


@dataclass(frozen=True, eq=False)
class Discrete(Law):
    """A law with listed outcomes. Each after the first lists only where it differs from it."""

    outcomes: list[dict[int, float]]
    chances: np.ndarray

    def values(self, unchanged: list[float], chosen: np.ndarray) -> np.ndarray:
        """The numbers of the chosen outcomes: a row an element."""
        used, chosen = np.unique(chosen, return_inverse=True)
        rows = {element: row for row, element in enumerate(self.elements)}
        first = [self.outcomes[0].get(*pair) for pair in zip(rows, unchanged, strict=True)]
        table = np.repeat(np.array(first, dtype=float)[:, None], len(used), axis=1)
        for column, outcome in enumerate(used.tolist()):
            for element, value in self.outcomes[outcome].items():
                table[rows[element], column] = value
        return table[:, chosen]


@dataclass(frozen=True, eq=False)
class Continuous(Law):
    """A law that can only be sampled."""

    family: str
    parameters: tuple[float, float]

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent numbers: a row an element. The two sides of a bound FX share theirs."""
        numbers = FAMILIES[self.family].draw(rng, *self.parameters, size)
        return np.broadcast_to(numbers, (len(self.elements), size))
