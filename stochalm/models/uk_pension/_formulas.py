"""Haberman's moments of a scheme that spreads its deficits, as Board and Sutcliffe generalise them.

Each year a share k of the deficit seen a year earlier is paid off. With a return i net of salary
growth, of mean v and variance s2, and a discount rate d net of it too, the funding ratio follows

    FR[t + 1] = (1 + i) (FR[t] + k (1 - FR[t - 1]) - d / (1 + d))
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc

from stochalm.actuarial import CashFlows


@dataclass(frozen=True)
class Haberman:
    """The steady state for one asset mix. Where there is none, its moments are NaN."""

    v: float
    s2: float
    d: float

    def payoff_share(self, years: int) -> float:
        """k, for a deficit that is spread over so many years."""
        return 1 / CashFlows(np.ones(years), np.arange(years)).present_value(self.d)

    def funding_ratio(self, years: int) -> tuple[float, float]:
        """Its mean and deviation."""
        v, s2, d, k = self.v, self.s2, self.d, self.payoff_share(years)
        u = 1 + v
        y = u**2 + s2
        bracket = 1 + u * k - y * (1 - u * k + k**2 + u * k**3)
        if u * k <= v or bracket <= 0:
            return math.nan, math.nan
        g = u * (k + k * d - d) / ((1 + d) * (u * k - v))
        return g, g * math.sqrt(s2 * (1 + u * k) / (u**2 * bracket))

    def steadiest_period(self, longest: int) -> float:
        """The whole years, up to ``longest``, at which the contribution rate varies least."""
        if self.v < self.d - 1e-9:
            return math.nan  # ever longer periods look ever steadier, as the fund drains away
        spreads = [self.payoff_share(m) * self.funding_ratio(m)[1] for m in range(1, longest + 1)]
        return math.nan if np.isnan(spreads).all() else 1.0 + np.nanargmin(spreads)

    def original_steadiest_period(self) -> float:
        """The same in closed form and unrounded, where d = v. It may be infinite."""
        if self.v <= 0:
            return math.nan
        u = 1 + self.v
        y = u**2 + self.s2
        k = (y - 2 + math.sqrt(y * (5 * y - 4))) / (2 * u * (1 + y))
        return -math.log1p(-self.v / (u * k)) / math.log(u) if u * k > self.v else math.inf


def inverse_gamma(mean: float, std: float) -> tuple[float, float]:
    """The shape and the scale of the inverse gamma law with these moments."""
    shape = (mean / std) ** 2 + 2
    return shape, mean * (shape - 1)


def breach(mean: float, std: float, limit: float, *, below: bool) -> tuple[float, float]:
    """The chance that an inverse gamma funding ratio is beyond a limit, and its mean if it is."""
    if std == 0:
        return (1.0, mean) if (mean < limit if below else mean > limit) else (0.0, math.nan)
    shape, scale = inverse_gamma(mean, std)
    tail = gammaincc if below else gammainc
    chance = float(tail(shape, scale / limit))
    return chance, mean * float(tail(shape - 1, scale / limit)) / chance if chance else math.nan
