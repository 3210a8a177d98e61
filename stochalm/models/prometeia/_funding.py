"""What shareholders get from a guaranteed policy, and how its reserve is best financed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from stochalm.base import Amount, Parameters, Rate, Share
from stochalm.policies import Simulation

_BISECTIONS = 40


class Funding(Parameters):
    """The reserve for the guarantee is a charge to policyholders, debt and extra equity."""

    confidence: Annotated[Share, Field(gt=0.5, lt=1)] = 0.99
    debt: Literal["long-term", "short-term"] = "long-term"
    spread: Rate = 0.02
    risk_premium: Rate = 0.06
    fixed_costs: Amount = 0
    charge_is_income: bool = True
    leverages: Annotated[tuple[Amount, ...], Field(min_length=1)] = (0, 0.5, 1, 2, 3)
    """Debt over all equity."""
    charges: Annotated[tuple[Share, ...], Field(min_length=1)] = (0, 0.02, 0.04, 0.06, 0.08)
    """As shares of the premium."""


@dataclass(frozen=True, kw_only=True)
class Shareholders:
    """Owners with the utility v^exponent / exponent, or ln v, of the return v on their equity."""

    exponent: float
    tax_rate: float

    def utility(self, ratio: Any, floor: float = 0) -> Any:
        """Below ``floor`` it goes on along its tangent."""
        above = np.maximum(ratio, floor)
        exact = above**self.exponent / self.exponent if self.exponent else np.log(above)
        return exact + (ratio - above) * above ** (self.exponent - 1)

    def certainty_equivalent(self, ratio: np.ndarray, probability: np.ndarray) -> float:
        """NaN if nothing is left on some path."""
        ratio, probability = ratio[probability > 0], probability[probability > 0]
        if ratio.min() <= 0:
            return math.nan
        mean = self.utility(ratio) @ probability
        return (self.exponent * mean) ** (1 / self.exponent) if self.exponent else math.exp(mean)

    def net_return(self, ratio: np.ndarray, run: Simulation) -> float:
        """The yearly return that compounds to the certainty equivalent, after tax."""
        growth = self.certainty_equivalent(ratio, run.probability)
        return (growth ** (1 / (run.time[-1] - run.time[0])) - 1) * (1 - self.tax_rate)


def return_on_equity(run: Simulation) -> np.ndarray:
    """The final surplus over the capital put in, with its interest."""
    return (run["wealth"][-1] - run["liability"][-1]) / run["equity"][-1]


def guarantee_cost(run: Simulation) -> np.ndarray:
    """The present value of the top-ups on each path."""
    return np.maximum(run["equity"][-1] / run["riskless"][-1] - run["equity"][0], 0)


class Financing:
    """The splits of one simulated policy's reserve. A charge is a share of the premium."""

    def __init__(self, run: Simulation, funding: Funding, owners: Shareholders) -> None:
        self.run, self.funding, self.owners = run, funding, owners
        self.premium, self.own_equity = run["liability"][0, 0], run["equity"][0, 0]
        self.cost = guarantee_cost(run)
        self.reserve = float(run.quantile(self.cost, funding.confidence))

        years, riskless = np.diff(run.time)[:, None], run["riskless"]
        rates = (riskless[1:] / riskless[:-1]) ** (1 / years) - 1
        horizon, mean_rate = years.sum(), run.mean(rates) @ years[:, 0] / years.sum()
        self.long_debt_growth = (1 + mean_rate + funding.spread) ** horizon
        self.short_debt_growth = np.prod((1 + rates + funding.spread) ** years, axis=0)
        self.required_growth = (1 + mean_rate + funding.risk_premium) ** horizon

    def _equity_and_income(self, leverage: float, charge: float) -> tuple[float, np.ndarray]:
        funding, run, charged = self.funding, self.run, charge * self.premium
        equity = (self.reserve + self.own_equity - charged) / (1 + leverage)
        repaid = leverage * equity * self.long_debt_growth
        if funding.debt == "short-term":
            borrowed = np.maximum(self.cost - charged - (equity - self.own_equity), 0)
            repaid = borrowed * self.short_debt_growth
        fees = (funding.charge_is_income * charged - funding.fixed_costs) * run["riskless"][-1]
        return equity, run["wealth"][-1] - run["liability"][-1] - repaid + fees

    def largest_charge(self, leverage: float) -> float:
        """Beyond it the extra equity would be negative."""
        return (self.reserve - leverage * self.own_equity) / self.premium

    def net_return(self, leverage: float, charge: float) -> float:
        """NaN where there is no such split, or some path cannot repay the debt."""
        if charge > self.largest_charge(leverage):
            return math.nan
        equity, income = self._equity_and_income(leverage, charge)
        return self.owners.net_return(income / equity, self.run)

    def losing_chance(self, leverage: float, charge: float) -> float:
        """The chance that the income, discounted at the owners' rate, is less than their equity."""
        if charge > self.largest_charge(leverage):
            return math.nan
        equity, income = self._equity_and_income(leverage, charge)
        value = (1 - self.owners.tax_rate) * income / self.required_growth - equity
        return float(self.run.mean(value < 0))

    def fair_charge(self, leverage: float) -> float:
        """The least charge whose losing chance is at most 1 - confidence; NaN if there is none."""

        def is_enough(charge: float) -> bool:
            return self.losing_chance(leverage, charge) <= 1 - self.funding.confidence + 1e-12

        low, high = 0.0, self.largest_charge(leverage)
        if high < 0 or not is_enough(high):
            return math.nan
        if is_enough(low):
            return low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high
