"""The formulas of Solvenswiss. docs/models/solvenswiss.md has them in the source's letters."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from stochalm.actuarial import CashFlows

SEARCHED_RATES = np.linspace(-0.9, 0.99, 1891)


def duration_and_convexity(flows: CashFlows, rate: float, step: float) -> tuple[float, float]:
    """By central differences, as the source has them. The present value must not be 0."""
    below, at, above = flows.present_value([rate - step, rate, rate + step])
    return (below - above) / (2 * step * at), (above + below - 2 * at) / (step**2 * at)


def second_order_rate_change(duration: float, convexity: float, ratio: float) -> float | None:
    """The smaller x with 1 - duration x + convexity x^2 / 2 = ratio, if there is one."""
    discriminant = duration**2 - 2 * convexity * (1 - ratio)
    if discriminant < 0 or duration == discriminant == 0:
        return None
    return 2 * (1 - ratio) / (duration + math.copysign(math.sqrt(discriminant), duration))


def equilibrium_rates(flows: CashFlows, assets: float) -> list[float]:
    """The searched rates at which the flows are worth the assets. Inflows can make it several."""
    from scipy.optimize import brentq

    def deficit(rate: float) -> float:
        return flows.present_value(rate) - assets

    is_short = flows.present_value(SEARCHED_RATES) > assets
    return [
        brentq(deficit, *SEARCHED_RATES[at : at + 2], xtol=1e-14)
        for at in np.flatnonzero(is_short[:-1] != is_short[1:])
    ]


class StochasticLiability:
    """L = sum_t C_t / prod_(i <= t) (1 + R_i), expanded about the means of C and R.

    The mean is of the second order and the variance of the first. ``return_variance`` has a row
    for each year, and a column for each source of that year's variance.
    """

    def __init__(
        self,
        flows: CashFlows,
        flow_covariance: np.ndarray,
        return_mean: np.ndarray,
        return_variance: np.ndarray,
    ) -> None:
        self.return_mean = return_mean
        self.return_std = np.sqrt(np.maximum(return_variance.sum(axis=1), 0))
        self.discount = 1 / np.cumprod(1 + return_mean)
        self.present_values = flows.amounts * self.discount
        still_due = np.cumsum(self.present_values[::-1])[::-1]
        self.slope = -still_due / (1 + return_mean)
        self.curvature = 2 * still_due / (1 + return_mean) ** 2

        self.at_means = float(still_due[0])
        self.mean = self.at_means + float(self.return_std**2 @ self.curvature) / 2
        self.variance_from_returns = return_variance * self.slope[:, None] ** 2
        self.variance_from_flows = self.discount * (flow_covariance @ self.discount)
        total = self.variance_from_returns.sum() + self.variance_from_flows.sum()
        self.variance = max(float(total), 0.0)

    def as_lognormal(self) -> "LognormalLaw":
        """The same expansion of ln L, for a liability that is positive at the means."""
        variance = self.variance / self.at_means**2
        drift = self.mean / self.at_means - 1 - variance / 2
        return LognormalLaw(math.log(self.at_means) + drift, math.sqrt(variance))


@dataclass(frozen=True)
class LognormalLaw:
    """The law of exp(X), for a normal X with this mean and deviation."""

    log_mean: float
    log_std: float

    @property
    def mean(self) -> float:
        return float(np.exp(self.log_mean + self.log_std**2 / 2))

    @property
    def std(self) -> float:
        return self.mean * float(np.sqrt(np.expm1(self.log_std**2)))

    def reciprocal(self) -> "LognormalLaw":
        return LognormalLaw(-self.log_mean, self.log_std)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return np.exp(self.log_mean + self.log_std * ndtri(level))

    def mean_of_highest(self, share: np.ndarray) -> np.ndarray:
        return self.mean * ndtr(ndtri(share) + self.log_std) / share

    def mean_of_lowest(self, share: np.ndarray) -> np.ndarray:
        return self.mean * ndtr(ndtri(share) - self.log_std) / share
