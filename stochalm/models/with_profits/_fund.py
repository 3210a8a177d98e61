"""The with-profits fund's benefits, its balance sheet and its equity rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from stochalm.actuarial import Age, CashFlows, LifeTable, Sex
from stochalm.base import ParameterError, Parameters, Positive, Rate
from stochalm.models.with_profits._market import QUARTER, CurveAndEquity
from stochalm.policies import Fund, Period, Policy, Situation, State, years_elapsed
from stochalm.trees import Tree

_CURVES_AT_ONCE = 256  # their discount factors then stay in the cache


class Population(Parameters):
    """A stationary membership, whose contributions have bought deferred life annuities."""

    entrants: Positive = 1000
    entry_age: Age = 20
    retirement_age: Annotated[Age, Field(le=100)] = 65
    contribution: Positive = 1000
    pricing_rate: Rate = 0.05
    sex: Sex = "male"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.retirement_age <= self.entry_age:
            raise ParameterError("give an age above entry_age", ("retirement_age",))
        return self

    def pensions(self, table: LifeTable) -> np.ndarray:
        """What a member has earned a year, at each age from entry."""
        alive = table.survival(self.entry_age, self.sex)
        years, working = np.arange(len(alive)), self.retirement_age - self.entry_age
        if len(alive) <= working:
            raise ParameterError("nobody lives so long; lower it", ("retirement_age",))
        paid = CashFlows(self.contribution * alive * (years < working), years)
        annuity = table.annuity(self.entry_age, self.sex, self.pricing_rate, deferred=working)
        return paid.discounted(self.pricing_rate).cumsum() / annuity

    def benefits(self, table: LifeTable) -> np.ndarray:
        """What the fund pays in each year from now, once contributions have stopped."""
        drawing = table.survival(self.entry_age, self.sex)
        drawing[: self.retirement_age - self.entry_age] = 0
        by_year = np.correlate(drawing, self.pensions(table), "full")[len(drawing) - 1 :]
        return self.entrants * by_year


def with_benefits(paths: Tree, market: CurveAndEquity, schedule: CashFlows, run_off: bool) -> Tree:
    """The paths with what the quarterly schedule is worth there, which no policy changes.

    ``benefits.paid`` is the quarter's payment, ``benefits.left`` the value of the rest, and
    ``benefits.ahead`` that of the schedule for the next quarter, which a frozen fund renews.
    """
    rates = np.exp(np.column_stack(list(paths["log_rate"].values())))
    values, paid = np.empty((2, len(paths))), np.empty(len(paths))
    for quarter in range(paths.stages):
        gone, nodes = quarter if run_off else 0, paths.at_stage(quarter)
        ahead = schedule.amounts[gone:]
        left = ahead if run_off else np.append(ahead[1:], 0)
        flows = CashFlows(np.array([[left], [ahead]]), schedule.times[: len(ahead)])
        paid[nodes] = schedule.amounts[max(gone - 1, 0)]
        for first in range(nodes.start, nodes.stop, _CURVES_AT_ONCE):
            some = slice(first, min(first + _CURVES_AT_ONCE, nodes.stop))
            values[:, some] = flows.present_value(market.curve(rates[some]))
    return paths.with_data({"benefits": {"paid": paid, "left": values[0], "ahead": values[1]}})


@dataclass(frozen=True, kw_only=True)
class HedgedFund(Fund):
    """A fund whose swap pays the liability's growth for that of cash, with a bonus each year."""

    funding_ratio: float
    bonus_threshold: float
    bonus_fraction: float

    def opening(self, data: Mapping[str, Any]) -> State:
        liability = data["benefits"]["ahead"]
        return {"wealth": self.funding_ratio * liability, "liability": liability, "equity_held": 0}

    def step(self, state: State, period: Period) -> State:
        wealth, liability, returns = state["wealth"], state["liability"], period.data["return"]
        bonuses = liability / period.start.data["benefits"]["ahead"]
        paid, left, ahead = (bonuses * period.data["benefits"][key] for key in _BENEFITS)

        swap = paid + left - liability * (1 + returns["cash"])
        assets = wealth * (1 + period.portfolio_return) + swap - paid
        equity = period.weights["equity"] * wealth * (1 + returns["equity"]) / assets
        funding_ratio = assets / left

        year_ends = round(years_elapsed(period.start) / QUARTER) % 4 == 3
        excess = np.maximum(funding_ratio / self.bonus_threshold - 1, 0)
        bonus = year_ends * self.bonus_fraction * excess
        return {
            "wealth": funding_ratio * ahead,
            "liability": (1 + bonus) * ahead,
            "weights": {"equity": equity, "cash": 1 - equity},
            "equity_held": equity,
            "funding_ratio_before_bonus": funding_ratio,
            "bonus": bonus,
        }


_BENEFITS = ("paid", "left", "ahead")


@dataclass(frozen=True, kw_only=True)
class EquityRule(Policy):
    """Sell at once down to the limit that the funding ratio allows; buy only well below it."""

    floor: float
    bad_shock: float  # of equities' log return, as rare as the tolerance
    cap: float
    headroom: float
    buy_to_limit: bool
    max_purchase: float

    def limit(self, funding_ratio: ArrayLike, outlook: Mapping[str, Any]) -> np.ndarray:
        """The share at which the bad shock leaves the funding ratio at the floor."""
        cushion = 1 - self.floor / np.maximum(funding_ratio, self.floor)
        loss = -np.expm1(outlook["equity"] + self.bad_shock - outlook["cash"])
        return np.minimum(cushion / np.maximum(loss, 1e-12), 1)

    def share(self, limit: np.ndarray, held: Any) -> np.ndarray:
        wanted = limit - self.headroom
        if self.buy_to_limit:
            wanted = np.where(wanted >= held, limit, held)
        bought = np.clip(wanted, held, held + self.max_purchase)
        return np.minimum(np.minimum(limit, self.cap), bought)

    def allocate(self, now: Situation) -> Mapping[str, ArrayLike]:
        held = 0 if now.weights is None else now.weights["equity"]
        equity = self.share(self.limit(now.funding_ratio, now.data["outlook"]), held)
        return {"equity": equity, "cash": 1 - equity}
