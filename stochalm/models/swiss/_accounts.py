"""Earmarked accounts that hold fixed mixes, and the cost of their coverage at maturity.

Over a period an account with the mix u grows to the holdings y_i = R_i u_i V', takes the
contribution c, and trades back to its mix. With s_i the cost of a unit more of asset i, which is
negative where it is sold, its value solves

    V = sum_i y_i + c - sum_i s_i (u_i V - y_i)

The slopes of V in u and in the opening value are carried along the same recursion.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from stochalm.policies import Fund, Period, State, years_elapsed


def rebalanced(
    grown: np.ndarray, mix: np.ndarray, contribution: Any, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """V and s, for holdings y by asset and path."""
    value, side = grown.sum(axis=0) + contribution, np.zeros((len(mix), 1))
    # The equation is convex and piecewise linear, so Newton's method passes each kink once.
    for _ in range(len(mix) + 1 if costs.any() else 0):
        earlier = side
        side = np.where(
            mix[:, None] * value > grown, (costs / (1 - costs))[:, None], -costs[:, None]
        )
        if np.array_equal(side, earlier):
            break
        value = (((1 + side) * grown).sum(axis=0) + contribution) / (1 + mix @ side)
    return value, side


@dataclass(frozen=True)
class Account(Fund):
    """One bucket's money. ``contributions`` has a row for each period up to its maturity."""

    start: float
    contributions: np.ndarray
    costs: np.ndarray

    def opening(self, data: Mapping[str, Any]) -> State:
        return {"wealth": self.start}

    def step(self, state: State, period: Period) -> State:
        number = round(years_elapsed(period.start) / period.start.years)
        if number >= len(self.contributions):
            return {}
        mix = np.array([weights[0] for weights in period.weights.values()])
        gross = 1 + np.array([period.data["return"][asset] for asset in period.weights])
        grown = gross * mix[:, None] * state["wealth"]
        return {"wealth": rebalanced(grown, mix, self.contributions[number], self.costs)[0]}

    def final(self, mix: np.ndarray, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value at maturity, and its slopes: in each weight and, last, in the opening value.

        A search needs the slopes, which a simulation does not give.
        """
        value, slopes = (
            np.full(gross.shape[-1], self.start),
            np.zeros((len(mix) + 1, gross.shape[-1])),
        )
        slopes[-1] = 1
        for returns, contribution in zip(gross, self.contributions, strict=False):
            before = value
            value, side = rebalanced(returns * mix[:, None] * before, mix, contribution, self.costs)
            net = returns * (1 + side)
            slopes *= mix @ net
            slopes[:-1] += before * net - value * side
            slopes /= 1 + mix @ side
        return value, slopes


@dataclass(frozen=True)
class Penalty:
    """sum_j weight_j PF(max(-gap_j, 0)), or PF of the weighted sum if the kink is on the total.

    PF(s) = first * s + (second - first) * max(s - kink, 0). Arrays over buckets are columns, and
    ``scale`` is the size of a gap of 100% in each.
    """

    weight: np.ndarray
    slopes: tuple[float, float]
    kink: float
    scale: np.ndarray
    on_total: bool

    def cost(self, gaps: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """By path, and its slope in each gap. Corners are rounded over ``width``."""
        first, rise = self.slopes[0], self.slopes[1] - self.slopes[0]
        short, shortening = _positive_part(-gaps, width * self.scale)
        if self.on_total:
            total = (self.weight * short).sum(axis=0)
            beyond, steepening = _positive_part(total - self.kink, width)
            cost = first * total + rise * beyond
            return cost, -self.weight * shortening * (first + rise * steepening)
        beyond, steepening = _positive_part(-gaps - self.kink * self.scale, width * self.scale)
        cost = (self.weight * (first * short + rise * beyond)).sum(axis=0)
        return cost, -self.weight * (first * shortening + rise * steepening)


def _positive_part(values: np.ndarray, width: Any) -> tuple[np.ndarray, np.ndarray]:
    if not np.any(width):
        return np.maximum(values, 0), values > 0
    return width * np.logaddexp(0, values / width), expit(values / width)
