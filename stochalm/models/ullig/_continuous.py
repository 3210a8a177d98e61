"""Unit-linked life insurance with a guarantee, traded continuously.

R. Hochreiter, G. Pflug and V. Paulsen, chapter 14, section 3, of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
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
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation
from stochalm.models.ullig._strategy import ROUNDING, InsuredFund
from stochalm.trees.markets import covariance

_HIGHEST_PRICE_OF_RISK = 3
BENEFIT = "Benefit of a survivor"
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_RETURNS = ["lower bound %", "certain return %", "upper bound %"]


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

    Args:
        years: until maturity.
        deposit: paid at the start.
        death_benefit: paid at the first date after a death, or at maturity.
        life_table, age, sex: whose deaths to take, and the age at the start.
        stocks: their ``assets``, ``drift``, ``volatility`` and perhaps ``correlation``.
        price_of_risk: the market's, in place of ``stocks``.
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
        if (np.diff(times_of(self)) <= 0).any():
            raise ParameterError(
                f"give years that rise, after 0 and before {self.years:g}", ("dates",)
            )
        if (price := strategy_of(self).price_of_risk) > _HIGHEST_PRICE_OF_RISK:
            raise ParameterError(
                f"their price of risk is {price:.3g}, which is all but an arbitrage; lower the "
                "drifts, or raise the volatilities",
                ("stocks",),
            )
        contract = contract_of(self)
        if not contract.survival:
            raise ParameterError("nobody lives until maturity; shorten the term", ("years",))
        capital = contract.net_flows.present_value(self.bond_rate)
        if capital <= 0:
            raise ParameterError(
                f"the death cover costs {-capital:,.2f} more than the premiums are worth, which "
                "leaves no sum to guarantee; lower this, or raise the premiums",
                ("death_benefit",),
            )
        if self.guaranteed_sum > (1 + ROUNDING) * _highest_guarantee(self):
            raise ParameterError(
                f"bonds bought with all the capital pay a survivor {_highest_guarantee(self):,.2f}"
                "; guarantee less, or raise the premiums",
                ("guaranteed_sum",),
            )
        return self

    def run(self) -> Findings:
        """The capital, its split and its hedge, the benefit, and what the guarantee costs."""
        contract, strategy = contract_of(self), strategy_of(self)
        today = self.hedge(0, strategy.start)
        figures = {
            "premiums_value": contract.premiums.present_value(self.bond_rate),
            "death_cover_value": contract.deaths.present_value(self.bond_rate),
            "capital": strategy.capital,
            "survival_probability": contract.survival,
            "highest_guaranteed_sum": _highest_guarantee(self),
            "guarantee_bonds": strategy.capital - strategy.option_budget,
            "option_budget": strategy.option_budget,
            "price_of_risk": strategy.price_of_risk,
            "fund_start": strategy.start,
            "fund_exposure": today["exposure"],
            "certain_return": strategy.certain_return,
            "return_given_up": strategy.unguaranteed_return - strategy.certain_return,
            "guarantee_only_probability": strategy.floor_probability,
            "future_premiums_value": today["wealth"] - today["account"],
            "borrowing": None if today["bond"] is None else max(-today["bond"], 0.0),
        }
        final = np.maximum(strategy.fund_quantile(self.years, _LEVELS), strategy.floor)
        by_guarantee = _by_guarantee(self, strategy)
        tables = {
            BENEFIT: pd.DataFrame(
                {"benefit": final / contract.survival}, pd.Index(_LEVELS, name="quantile")
            ),
            "Return against the guarantee": by_guarantee,
            "Holdings while the fund is at its median": _median_path(self, strategy),
        }
        notes = [
            "The certain return is continuously compounded and is earned on the capital, after "
            "death cover. It is not the client's yield on the premiums.",
            "Wealth and holdings are for each policy sold. Survivors share the final wealth, so "
            "it may be below the guaranteed sum while their benefit is not.",
        ]
        if not self.stocks:
            notes.append("The holdings of stocks and bond need the table stocks.")
        elif figures["borrowing"]:
            notes.append(
                f"The strategy starts by borrowing {figures['borrowing']:,.0f}. It knows no "
                'lapses, costs or limits on leverage; the tree model "ullig" never borrows.'
            )
        return Findings(
            title="Unit-linked life insurance with a guarantee, in continuous time",
            figures=figures,
            tables=tables,
            notes=tuple(notes),
            charts=(
                Chart("Return against the guarantee", "lines", by_guarantee[_RETURNS], "%"),
                Chart("Wealth, with the premiums to come", "fan", _wealth(self, strategy), "money"),
            ),
        )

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
        wealth, exposure = map(float, strategy_of(self).wealth_and_exposure(time, fund))
        account = wealth - still_to_come(self, time)
        hedge = {"wealth": wealth, "exposure": exposure, "account": account}
        if not self.stocks:
            return hedge | {"bond": None, "stocks": None}
        held = (exposure * fund_weights(self, self.stocks)).tolist()
        stocks = dict(zip(self.stocks.assets, held, strict=True))
        return hedge | {"bond": account - sum(held), "stocks": stocks}


def _by_guarantee(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    sums, survival = np.linspace(0, _highest_guarantee(policy), 11), contract_of(policy).survival
    others = [replace(strategy, floor=guaranteed * survival) for guaranteed in sums.tolist()]
    rows = [
        [its.least_return, its.certain_return, its.unguaranteed_return, its.floor_probability]
        for its in others
    ]
    index = pd.Index(np.round(sums, 2), name="guaranteed sum")
    return pd.DataFrame(100 * np.array(rows), index, [*_RETURNS, "guarantee only %"])


def _years(policy: ContinuousULLIG) -> pd.Index:
    years = np.union1d(np.arange(np.ceil(policy.years)), policy.years)
    return pd.Index(years.astype(int) if policy.years.is_integer() else years, name="year")


def _median_path(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    rows = []
    for time in _years(policy):
        fund = float(strategy.fund_quantile(time, 0.5))
        hedge = policy.hedge(time, fund)
        stocks = {f"stocks.{name}": held for name, held in (hedge.pop("stocks") or {}).items()}
        rows.append({"fund": fund, **hedge, **stocks})
    return pd.DataFrame(rows, _years(policy)).dropna(axis=1, how="all")


def _wealth(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    rows = [
        strategy.wealth_and_exposure(time, strategy.fund_quantile(time, _LEVELS))[0]
        for time in _years(policy)
    ]
    return pd.DataFrame(rows, _years(policy), [f"{level:.0%}" for level in _LEVELS])


def times_of(policy: ContinuousULLIG) -> np.ndarray:
    dates = range(1, math.ceil(policy.years)) if policy.dates is None else policy.dates
    return np.array([0, *dates, policy.years], dtype=float)


def contract_of(policy: ContinuousULLIG) -> _Contract:
    times, whole_years = times_of(policy), math.ceil(policy.years)
    if policy.life_table and policy.age is not None and policy.sex:
        deaths = np.array(
            policy.life_table.death_probabilities(policy.age, policy.sex, whole_years)
        )
    else:
        deaths = np.broadcast_to(np.array(policy.death_probabilities, dtype=float), whole_years)
    # The force of mortality is constant within each year.
    lived = np.clip(times[:, None] - np.arange(whole_years), 0, 1)
    alive = np.prod((1 - deaths) ** lived, axis=1)
    premiums = np.array([policy.deposit, *policy.premium * alive[1:-1]])
    benefits = -policy.death_benefit * np.diff(alive)
    cover = benefits / (1 + policy.bond_rate) ** np.diff(times)
    return _Contract(
        CashFlows(premiums, times[:-1]),
        CashFlows(benefits, times[1:]),
        CashFlows(premiums - cover, times[:-1]),
        float(alive[-1]),
    )


def _highest_guarantee(policy: ContinuousULLIG) -> float:
    contract = contract_of(policy)
    capital = contract.net_flows.present_value(policy.bond_rate)
    return capital * (1 + policy.bond_rate) ** policy.years / contract.survival


def still_to_come(policy: ContinuousULLIG, time: float) -> float:
    """What the net flows after a time are worth then."""
    flows = contract_of(policy).net_flows
    later = flows.discounted(policy.bond_rate)[flows.times > time]
    return float(later.sum()) * (1 + policy.bond_rate) ** time


def fund_weights(policy: ContinuousULLIG, stocks: _Stocks) -> np.ndarray:
    return stocks.growth_optimal_weights(math.log1p(policy.bond_rate)) / policy.risk_aversion


def strategy_of(policy: ContinuousULLIG) -> InsuredFund:
    rate, contract = math.log1p(policy.bond_rate), contract_of(policy)
    price_of_risk = policy.price_of_risk or 0.0
    if policy.stocks:
        excess = np.subtract(policy.stocks.drift, rate)
        price_of_risk = math.sqrt(excess @ policy.stocks.growth_optimal_weights(rate))
    return InsuredFund(
        capital=contract.net_flows.present_value(policy.bond_rate),
        floor=policy.guaranteed_sum * contract.survival,
        years=policy.years,
        rate=rate,
        price_of_risk=price_of_risk,
        risk_aversion=policy.risk_aversion,
    )
