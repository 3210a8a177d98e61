"""Rules that set the equity share, contributions and benefits by the last funding ratio F.

assets'    = (assets + contributions - benefits - refund) (1 + portfolio return)
liability' = (liability + service cost - benefits at their base level) (1 + liability return)
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from stochalm.actuarial import PensionPlan
from stochalm.base import Amount, Count, ParameterError, Parameters, Share
from stochalm.policies import (
    Fund,
    FundingRatio,
    Period,
    Policy,
    Situation,
    State,
    ratio,
    years_elapsed,
)


class Steps(Parameters):
    """Recovery plans, contribution holidays and refunds, each set off by a funding ratio."""

    recovery_below: FundingRatio = 0.9
    lasting_below: FundingRatio = 0.95
    lasting_years: Count = 3
    """A recovery plan also starts after more than so many years below ``lasting_below``."""
    recovery_years: Count = 10
    """Until the fund is whole again, the sponsor pays one part in so many of the deficit a year."""
    half_above: FundingRatio = 1.2
    holiday_above: FundingRatio = 1.5
    refund_above: FundingRatio = 1.8
    employer_share: Share = 1.0
    """Of the contributions. Only this part is halved or stopped."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        order = ["recovery_below", "lasting_below", "half_above", "holiday_above", "refund_above"]
        ratios = [getattr(self, key) for key in order]
        if ratios != sorted(ratios):
            raise ParameterError(f"the ratios must not fall, in the order {', '.join(order)}")
        return self


class Rules(Parameters):
    """Slopes are for each unit of F. At 0, which is their default, nothing responds."""

    equities: tuple[str, ...] = ()
    """The assets whose joint share moves."""
    equity_peak: FundingRatio = 1.1
    equity_rise: Amount = 0.0
    equity_fall: Amount = 0.0
    rich_above: FundingRatio = 1.2
    poor_below: FundingRatio = 0.9
    contribution_relief: Amount = 0.0
    contribution_surcharge: Amount = 0.0
    benefit_bonus: Amount = 0.0
    benefit_cut: Amount = 0.0
    steps: Steps | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (self.equity_rise or self.equity_fall) and not self.equities:
            raise ParameterError("the slopes need this key; name the assets", ("equities",))
        if self.poor_below > self.rich_above:
            raise ParameterError("it is above rich_above; lower it", ("poor_below",))
        return self

    def equity_share(self, base: float, funding: np.ndarray) -> np.ndarray:
        rise = self.equity_rise * (np.minimum(funding, self.equity_peak) - 1)
        fall = self.equity_fall * np.maximum(funding - self.equity_peak, 0)
        return np.clip(base + rise - fall, 0, 1)

    def contribution_rate(self, base: float, funding: np.ndarray) -> np.ndarray:
        rich, poor = self._beyond(funding)
        rate = base - self.contribution_relief * rich + self.contribution_surcharge * poor
        if steps := self.steps:
            spared = (1.0 * (funding > steps.half_above) + (funding > steps.holiday_above)) / 2
            rate = rate * (1 - steps.employer_share * spared)
        return np.maximum(rate, 0)

    def benefit_level(self, funding: np.ndarray) -> np.ndarray:
        rich, poor = self._beyond(funding)
        return np.maximum(1 + self.benefit_bonus * rich - self.benefit_cut * poor, 0)

    def _beyond(self, funding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(funding - self.rich_above, 0), np.maximum(self.poor_below - funding, 0)


class Flows(Parameters):
    """For a fund with no plan: a year's flows, as shares of that year's liability."""

    benefits: Share = 0.0
    service_cost: Share = 0.0
    payroll: Amount = 0.0
    contribution_rate: Share = 0.0
    """Of the payroll."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.benefits == 1:
            raise ParameterError("1 leaves no liability; give a share, such as 0.05", ("benefits",))
        return self

    def by_year(self, years: int) -> YearlyFlows:
        shares = np.outer((self.benefits, self.service_cost, self.payroll), np.ones(years))
        return YearlyFlows(shares[0], shares[1], shares[2], self.contribution_rate)


class YearlyFlows(NamedTuple):
    benefits: np.ndarray
    service_cost: np.ndarray
    payroll: np.ndarray
    contribution_rate: float

    @classmethod
    def of(cls, plan: PensionPlan, years: int) -> YearlyFlows:
        """Those that a plan expects, as shares of the PBO that it expects."""
        owed = plan.expected_pbo(np.arange(years + 1))
        for year in np.flatnonzero(owed <= 0)[:1]:
            cause = f"the plan owes nothing in year {year}, so it has no funding ratio; give fewer"
            raise ParameterError(cause, ("years",))
        benefits = plan.benefits("ongoing").amounts[:years] / owed[:-1]
        payroll = plan.model_copy(update={"contribution_rate": 1}).contributions().amounts[:years]
        service_cost = owed[1:] / owed[:-1] / (1 + plan.discount_rate) - 1 + benefits
        return cls(benefits, service_cost, payroll / owed[:-1], plan.contribution_rate)


@dataclass(frozen=True)
class EquityRule(Policy):
    """Moves the equities' share. Within each group the proportions of ``weights`` stay."""

    rules: Rules
    weights: Mapping[str, float]

    def allocate(self, now: Situation) -> Mapping[str, ArrayLike]:
        if not self.rules.equities:
            return self.weights
        weights = np.array([self.weights.get(asset, 0.0) for asset in now.assets])
        is_equity = np.isin(now.assets, self.rules.equities)
        share = self.rules.equity_share(weights @ is_equity, now.funding_ratio)
        risky, safe = (weights * own if weights @ own else own for own in (is_equity, ~is_equity))
        chosen = np.outer(risky / risky.sum(), share) + np.outer(safe / safe.sum(), 1 - share)
        return dict(zip(now.assets, chosen, strict=True))


@dataclass(frozen=True)
class RuledFund(Fund):
    """Money is in units of the opening liability, and a period is a year."""

    rules: Rules
    flows: YearlyFlows
    funding_ratio: float

    def opening(self, data: Mapping[str, Any]) -> State:
        return {"wealth": self.funding_ratio, "liability": 1.0, "low years": 0, "recovering": 0}

    def step(self, state: State, period: Period) -> State:
        rules, flows, year = self.rules, self.flows, round(years_elapsed(period.start))
        assets, liability = state["wealth"], state["liability"]
        funding = ratio(assets, liability)
        rate, level = (
            rules.contribution_rate(flows.contribution_rate, funding),
            rules.benefit_level(funding),
        )
        changes = self._steps(state, rules.steps, funding) if rules.steps else {"sponsor": 0.0}
        net = liability * (rate * flows.payroll[year] - level * flows.benefits[year])
        invested = np.maximum(assets + net + changes["sponsor"], 0)
        owed = liability * (1 + flows.service_cost[year] - flows.benefits[year])
        return changes | {
            "wealth": invested * (1 + period.portfolio_return),
            "liability": owed * (1 + period.data["liability_return"]),
            "contribution rate": rate,
            "benefit level": level,
        }

    @staticmethod
    def _steps(state: State, steps: Steps, funding: np.ndarray) -> dict[str, Any]:
        low_years = (state["low years"] + 1) * (funding < steps.lasting_below)
        starts = (funding < steps.recovery_below) | (low_years > steps.lasting_years)
        recovering = (starts | (state["recovering"] > 0)) & (funding < 1)
        paid_in = recovering * (1 - funding) / steps.recovery_years
        refund = np.maximum(funding - steps.refund_above, 0)
        sponsor = state["liability"] * (paid_in - refund)
        return {"low years": low_years, "recovering": recovering, "sponsor": sponsor}
