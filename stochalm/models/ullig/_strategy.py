"""The best use of capital W0 that must end at K or more: bonds, and a call on Merton's fund X.

K P(0, T) + call(X_0) = W0          the fund's start
ln X_T ~ N(m, s^2)                  wealth at maturity is max(K, X_T)
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

ROUNDING = 1e-12


@dataclass(frozen=True)
class InsuredFund:
    """The optimum in a Black-Scholes market. ``rate`` is continuously compounded."""

    capital: float
    floor: float
    years: float
    rate: float
    price_of_risk: float
    risk_aversion: float

    @property
    def volatility(self) -> float:
        """Of the fund."""
        return self.price_of_risk / self.risk_aversion

    @property
    def log_growth(self) -> float:
        """The mean of the fund's yearly log return."""
        return self.rate + self.volatility * (self.price_of_risk - self.volatility / 2)

    @property
    def option_budget(self) -> float:
        """What is left once bonds secure the floor."""
        left = self.capital - self.floor * math.exp(-self.rate * self.years)
        return left if left > ROUNDING * self.capital else 0.0

    @cached_property
    def start(self) -> float:
        """The fund's value today."""
        from scipy.optimize import brentq

        if not self.option_budget:
            return 0.0
        if not self.floor or not self.volatility:
            return self.capital

        def excess(share: float) -> float:
            return float(self.wealth_and_exposure(0, share * self.capital)[0]) / self.capital - 1

        return self.capital * brentq(excess, 0, 2, xtol=1e-15)

    def wealth_and_exposure(self, time: float, fund: Any) -> tuple[Any, Any]:
        """What max(K, X_T) is worth when the fund stands at ``fund``, and how much is in it."""
        left = self.years - time
        bonds, spread = self.floor * math.exp(-self.rate * left), self.volatility * math.sqrt(left)
        if not bonds or not spread:
            return np.maximum(fund, bonds), np.where(fund > bonds, fund, 0.0)
        with np.errstate(divide="ignore"):
            d1 = np.log(fund / bonds) / spread + spread / 2
        exposure = fund * ndtr(d1)
        return exposure + bonds * ndtr(spread - d1), exposure

    def fund_quantile(self, time: Any, level: Any) -> Any:
        """Of the fund's value at a time."""
        shock = self.volatility * np.sqrt(time) * ndtri(level)
        return self.start * np.exp(self.log_growth * time + shock)

    @property
    def floor_probability(self) -> float:
        """The chance that wealth ends at the floor."""
        if not (self.option_budget and self.floor and self.volatility):
            return float(not self.option_budget)
        m, s = self._log_moments
        return float(ndtr((math.log(self.floor) - m) / s))

    @property
    def unguaranteed_return(self) -> float:
        """The ``certain_return`` without a floor, and so its upper bound."""
        return self.rate + self.price_of_risk * self.volatility / 2

    @property
    def least_return(self) -> float:
        """A lower bound: that of bonds alone, or of the fund without the floor under it."""
        if not self.start:
            return self.rate
        cost = math.log(self.start / self.capital) / self.years
        return max(self.rate, self.unguaranteed_return + cost)

    @property
    def certain_return(self) -> float:
        """The continuous return on the capital that is as good, for certain, as the strategy."""
        if not self.option_budget:
            return self.rate
        if not self.floor or not self.volatility:
            return self.unguaranteed_return
        (m, s), log_floor, power = self._log_moments, math.log(self.floor), 1 - self.risk_aversion
        h = (log_floor - m) / s
        if abs(power) < 1e-8:
            density = math.exp(-h * h / 2) / math.sqrt(2 * math.pi)
            log_equivalent = ndtr(h) * log_floor + ndtr(-h) * m + s * density
        else:
            at_floor = power * log_floor + log_ndtr(h)
            above = power * m + (power * s) ** 2 / 2 + log_ndtr(power * s - h)
            log_equivalent = np.logaddexp(at_floor, above) / power
        return float(log_equivalent - math.log(self.capital)) / self.years

    @property
    def _log_moments(self) -> tuple[float, float]:
        mean = math.log(self.start) + self.log_growth * self.years
        return mean, self.volatility * math.sqrt(self.years)
