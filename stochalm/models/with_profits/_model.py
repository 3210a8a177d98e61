"""A guaranteed fund without a sponsor, with a dynamic equity rule and a bonus policy.

M. Preisel, S. F. Jarner and R. Eliassen, "Dynamic asset allocation", Life & Pensions.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm import trees
from stochalm.actuarial import CashFlows, LifeTable
from stochalm.base import Amount, Count, ParameterError, Parameters, Seed, Share, counted, within
from stochalm.models import Valuation, Years, drawn_paths
from stochalm.models.with_profits._fund import EquityRule, HedgedFund, Population, with_benefits
from stochalm.models.with_profits._market import QUARTER, CurveAndEquity
from stochalm.policies import FundingRatio, Simulation, simulate

if TYPE_CHECKING:
    from stochalm.findings import Findings

_Solvent = Annotated[FundingRatio, Field(ge=1)]


class WithProfits(Valuation):
    """How each pair of an equity cap and a bonus threshold fares, on the same paths.

    The defaults are the source's data, for a fund in run-off. docs/models/with-profits.md has the
    equations, and the readings that come closest to the source's table.
    """

    funding_ratio: _Solvent = 1.15
    equity_caps: Annotated[tuple[Share, ...], Field(min_length=1)] = (0.3,)
    tolerance: Annotated[Share, Field(gt=0, lt=0.5)] = 0.005
    """The chance, each quarter, of a funding ratio below 1 + buffer."""
    buffer: Share = 0.1
    headroom: Share = 0.05
    buy_to_limit: bool = False
    """Whether a purchase goes on to the limit, or stops the headroom short of it."""
    max_purchase: Share = 1
    bonus_thresholds: Annotated[tuple[_Solvent, ...], Field(min_length=1)] = (1.3,)
    bonus_fraction: Share = 0.5

    population: Population = Field(default_factory=Population)
    life_table: LifeTable | None = None
    benefits: tuple[Amount, ...] | None = None
    """The payments of each year, in place of those of the population."""
    run_off: bool = True
    """If false the fund is frozen: every quarter it faces the same schedule."""
    economy: CurveAndEquity = Field(default_factory=CurveAndEquity)

    years: Years = 30
    steady_years: Years = 10
    """How many of the last year ends make up the steady state."""
    paths: Count = 10_000
    seed: Seed = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("population", "life_table"):
            if self.benefits is not None and key in self.model_fields_set:
                raise ParameterError("benefits settle the payments; remove one of the two", (key,))
        if self.steady_years > self.years and "steady_years" in self.model_fields_set:
            raise ParameterError(f"give at most the {self.years} years", ("steady_years",))
        lasting = len(np.trim_zeros(self._yearly_benefits(), "b"))
        if not lasting:
            raise ParameterError("nothing is paid; give an amount above 0", ("benefits",))
        if self.run_off and lasting <= self.years:
            raise ParameterError(
                f"the benefits run out after {counted(lasting, 'year')}; simulate fewer",
                ("years",),
            )
        return self

    def run(self) -> Findings:
        """Each policy's steady state and risks, and the course of the first."""
        from stochalm.models.with_profits._findings import findings

        return findings(self)

    def equity_limit(self, funding_ratio: float) -> float:
        """The largest equity share that the tolerance allows on the opening curve, before a cap."""
        return float(self._rule(1).limit(funding_ratio, self._opening_outlook()))

    def breach_probability(self, funding_ratio: float, equity_share: float) -> float:
        """The chance of a funding ratio below 1 + buffer after a quarter, on the opening curve."""
        given = _Position(funding_ratio=funding_ratio, equity_share=equity_share)
        cushion, outlook = 1 - (1 + self.buffer) / given.funding_ratio, self._opening_outlook()
        if cushion >= given.equity_share or not given.equity_share:
            return float(cushion < 0)
        shock = math.log1p(-cushion / given.equity_share) + outlook["cash"] - outlook["equity"]
        return NormalDist(0, self.economy.quarterly_equity_volatility).cdf(shock)

    def _opening_outlook(self) -> dict[str, float]:
        return {asset: self.economy.root()[f"outlook.{asset}"] for asset in ("cash", "equity")}

    @property
    def _lives(self) -> LifeTable:
        return self.life_table or LifeTable.makeham(a=0.0005, b=0.000075858, c=1.09144)

    def _yearly_benefits(self) -> np.ndarray:
        if self.benefits is not None:
            return np.array(self.benefits)
        try:
            with within("population"):
                return self.population.benefits(self._lives)
        except ParameterError as fault:
            if fault.key[-1] in Population.model_fields:
                raise
            raise ParameterError(fault.cause, ("life_table",)) from None

    def _schedule(self) -> CashFlows:
        amounts = np.repeat(self._yearly_benefits() / 4, 4)
        return CashFlows(amounts, QUARTER * np.arange(1, len(amounts) + 1))

    def _paths(self) -> trees.Tree:
        paths = drawn_paths(self.economy, self.paths, [QUARTER] * 4 * self.years, self.seed)
        return with_benefits(paths, self.economy, self._schedule(), self.run_off)

    def _rule(self, cap: float) -> EquityRule:
        shocks = NormalDist(0, self.economy.quarterly_equity_volatility)
        return EquityRule(
            floor=1 + self.buffer,
            bad_shock=shocks.inv_cdf(self.tolerance),
            cap=cap,
            headroom=self.headroom,
            buy_to_limit=self.buy_to_limit,
            max_purchase=self.max_purchase,
        )

    def _simulate(self, threshold: float, cap: float, paths: trees.Tree) -> Simulation:
        fund = HedgedFund(
            funding_ratio=self.funding_ratio,
            bonus_threshold=threshold,
            bonus_fraction=self.bonus_fraction,
        )
        return simulate(fund, self._rule(cap), paths)


class _Position(Parameters):
    funding_ratio: Annotated[FundingRatio, Field(gt=0)]
    equity_share: Share
