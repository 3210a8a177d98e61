"""Unit-linked life insurance with a guarantee, traded continuously.

R. Hochreiter, G. Pflug and V. Paulsen, chapter 14, section 3, of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pydantic

from stochalm.actuarial import Age, CashFlows, DeathProbability, LifeTable, Sex
from stochalm.base import (
    Amount,
    Matrix,
    Number,
    ParameterError,
    Parameters,
    Rate,
    Share,
    check_either,
    check_lengths,
    check_names,
)
from stochalm.models import Valuation
from stochalm.models.ullig._strategy import ROUNDING, InsuredFund
from stochalm.trees.markets import covariance

if TYPE_CHECKING:
    from stochalm.findings import Findings

_HIGHEST_PRICE_OF_RISK = 3


class _Stocks(Parameters):
    """Geometric Brownian motions: dS / S = drift dt + volatility dW."""

    assets: tuple[str, ...]
    drift: tuple[Rate, ...]
    volatility: tuple[Annotated[Share, pydantic.Field(gt=0)], ...]
    correlation: Matrix | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.assets, "assets")
        check_lengths(self, ("drift", "volatility"), len(self.assets), "asset")
        correlation = covariance(self.assets, [1] * len(self.assets), self.correlation)
        if np.linalg.eigvalsh(correlation)[0] < 1e-8:
            raise ParameterError("one stock is a mix of the others; drop it", ("correlation",))
        return self

    def growth_optimal_weights(self, rate: float) -> np.ndarray:
        """Merton's, for logarithmic utility."""
        matrix = covariance(self.assets, self.volatility, self.correlation)
        return np.linalg.solve(matrix, np.subtract(self.drift, rate))


@dataclass(frozen=True)
class _Contract:
    """What a policy that is sold is expected to bring in and to pay out."""

    premiums: CashFlows
    deaths: CashFlows
    net_flows: CashFlows  # each premium less the value then of its period's death benefits
    survival: float  # to maturity


class ContinuousULLIG(Valuation):
    """Invest a policy's premiums for the most expected utility, and meet its guarantee for sure.

    Amounts are for each policy sold, of so many that deaths come as expected. The market is
    ``stocks``, or its ``price_of_risk`` alone, which gives all but the holdings.
    """

    years: Annotated[Number, pydantic.Field(gt=0, le=120)]
    deposit: Amount
    premium: Amount = 0.0
    """Paid by those alive at each of the ``dates``."""
    dates: tuple[Number, ...] | None = None
    """Between the start and maturity; by default each whole year. They end the periods of death."""
    guaranteed_sum: Amount
    """The least that a survivor gets at maturity."""
    death_benefit: Amount = 0.0
    death_probabilities: DeathProbability | tuple[DeathProbability, ...] | None = None
    """For all years or for each. Without them, give ``life_table``, ``age`` and ``sex``."""
    life_table: LifeTable | None = None
    age: Age | None = None
    sex: Sex | None = None

    bond_rate: Rate
    """Compounded yearly."""
    stocks: _Stocks | None = None
    price_of_risk: Annotated[Amount, pydantic.Field(le=_HIGHEST_PRICE_OF_RISK)] | None = None
    risk_aversion: Annotated[Number, pydantic.Field(ge=0.01, le=1000)] = 1.0
    """Relative: utility is ln v at 1, and otherwise v^a / a with a = 1 - risk_aversion."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "price_of_risk", "stocks")
        check_either(self, "death_probabilities", "life_table")
        check_lengths(self, ("death_probabilities",), math.ceil(self.years), "year")
        for key in ("age", "sex"):
            if self.life_table and getattr(self, key) is None:
                raise ParameterError("the life table depends on this key; add it", (key,))
        if (np.diff(self._times) <= 0).any():
            raise ParameterError(
                f"give years that rise, after 0 and before {self.years:g}", ("dates",)
            )
        if (price := self._strategy().price_of_risk) > _HIGHEST_PRICE_OF_RISK:
            raise ParameterError(
                f"their price of risk is {price:.3g}, which is all but an arbitrage; lower the "
                "drifts, or raise the volatilities",
                ("stocks",),
            )
        contract = self._contract()
        if not contract.survival:
            raise ParameterError("nobody lives until maturity; shorten the term", ("years",))
        capital = contract.net_flows.present_value(self.bond_rate)
        if capital <= 0:
            raise ParameterError(
                f"the death cover costs {-capital:,.2f} more than the premiums are worth, which "
                "leaves no sum to guarantee; lower this, or raise the premiums",
                ("death_benefit",),
            )
        if self.guaranteed_sum > (1 + ROUNDING) * self._highest_guarantee():
            raise ParameterError(
                f"bonds bought with all the capital pay a survivor {self._highest_guarantee():,.2f}"
                "; guarantee less, or raise the premiums",
                ("guaranteed_sum",),
            )
        return self

    def run(self) -> Findings:
        """The capital, its split and its hedge, the benefit, and what the guarantee costs."""
        from stochalm.models.ullig._findings import findings

        return findings(self)

    def hedge(self, time: float, fund: float) -> dict[str, Any]:
        """What to hold once Merton's fund, which starts at the figure ``fund_start``, is ``fund``.

        The ``account`` is ``wealth`` less the value of the net premiums after ``time``. It lies in
        the ``bond`` and in ``stocks``, by name. ``exposure`` is the money in Merton's fund. With
        ``price_of_risk`` alone, ``bond`` and ``stocks`` are None.
        """
        if not 0 <= time <= self.years:
            raise ParameterError(f"give years from 0 to {self.years:g}", ("time",))
        if not 0 <= fund < math.inf:
            raise ParameterError("give a value of 0 or more", ("fund",))
        wealth, exposure = map(float, self._strategy().wealth_and_exposure(time, fund))
        account = wealth - self._still_to_come(time)
        hedge = {"wealth": wealth, "exposure": exposure, "account": account}
        if not self.stocks:
            return hedge | {"bond": None, "stocks": None}
        held = (exposure * self._fund_weights(self.stocks)).tolist()
        stocks = dict(zip(self.stocks.assets, held, strict=True))
        return hedge | {"bond": account - sum(held), "stocks": stocks}

    @property
    def _times(self) -> np.ndarray:
        dates = range(1, math.ceil(self.years)) if self.dates is None else self.dates
        return np.array([0, *dates, self.years], dtype=float)

    def _contract(self) -> _Contract:
        times, whole_years = self._times, math.ceil(self.years)
        if self.life_table and self.age is not None and self.sex:
            deaths = np.array(self.life_table.death_probabilities(self.age, self.sex, whole_years))
        else:
            deaths = np.broadcast_to(np.array(self.death_probabilities, dtype=float), whole_years)
        # The force of mortality is constant within each year.
        lived = np.clip(times[:, None] - np.arange(whole_years), 0, 1)
        alive = np.prod((1 - deaths) ** lived, axis=1)
        premiums = np.array([self.deposit, *self.premium * alive[1:-1]])
        benefits = -self.death_benefit * np.diff(alive)
        cover = benefits / (1 + self.bond_rate) ** np.diff(times)
        return _Contract(
            CashFlows(premiums, times[:-1]),
            CashFlows(benefits, times[1:]),
            CashFlows(premiums - cover, times[:-1]),
            float(alive[-1]),
        )

    def _highest_guarantee(self) -> float:
        contract = self._contract()
        capital = contract.net_flows.present_value(self.bond_rate)
        return capital * (1 + self.bond_rate) ** self.years / contract.survival

    def _still_to_come(self, time: float) -> float:
        """What the net flows after a time are worth then."""
        flows = self._contract().net_flows
        later = flows.discounted(self.bond_rate)[flows.times > time]
        return float(later.sum()) * (1 + self.bond_rate) ** time

    def _fund_weights(self, stocks: _Stocks) -> np.ndarray:
        return stocks.growth_optimal_weights(math.log1p(self.bond_rate)) / self.risk_aversion

    def _strategy(self) -> InsuredFund:
        rate, contract = math.log1p(self.bond_rate), self._contract()
        price_of_risk = self.price_of_risk or 0.0
        if self.stocks:
            excess = np.subtract(self.stocks.drift, rate)
            price_of_risk = math.sqrt(excess @ self.stocks.growth_optimal_weights(rate))
        return InsuredFund(
            capital=contract.net_flows.present_value(self.bond_rate),
            floor=self.guaranteed_sum * contract.survival,
            years=self.years,
            rate=rate,
            price_of_risk=price_of_risk,
            risk_aversion=self.risk_aversion,
        )
