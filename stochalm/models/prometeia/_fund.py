"""The balance sheets behind a single-premium policy with a guarantee: Italian and British."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.actuarial import Age, LifeTable, Sex
from stochalm.base import Count, Number, ParameterError, Parameters, Positive, Rate, Share
from stochalm.models import PathStudy, Years
from stochalm.policies import Fund, Period, State, paths_of
from stochalm.trees import Tree


class Lapses(Parameters):
    """The share that lapses in a year: base + amplitude arctan(slope x advantage - shift).

    The advantage is the benchmark rate, less ``inertia`` and the rate that it is held ``against``.
    """

    base: Share
    amplitude: Share
    slope: Number
    shift: Number
    inertia: Rate
    against: Literal["guarantee", "credited"] = "credited"


class GuaranteedPolicy(PathStudy):
    """What both variants know of the contract, its holders and the rates.

    Args:
        guarantee_rate: the least that is credited in a year.
        equity_ratio: the shareholders' capital, as a share of the liability.
        premium: the opening liability.
        lapses: the share of policies that lapse in a year, or a table of how it varies.
        death_probability: in a year.
        life_table, age, sex: in its place, whose deaths to take, and the age at the start.
    """

    guarantee_rate: Rate = 0.04
    equity_ratio: Annotated[Share, Field(gt=0)] = 0.04
    premium: Positive = 1
    riskless_rate: Rate | None = None
    """Without it, the paths give ``riskless_return``."""
    benchmark_rate: Rate | None = None
    """What competitors pay, or a long yield. Without it, the paths give ``benchmark_rate``."""
    lapses: Share | Lapses = 0
    death_probability: Share = 0
    life_table: LifeTable | None = None
    age: Age | None = None
    sex: Sex = "male"
    paths: Count = 500
    years: Years = 10

    @model_validator(mode="after")
    def _check_deaths(self) -> Self:
        if self.life_table and self.death_probability:
            raise ParameterError("give either this or life_table, not both", ("death_probability",))
        if (self.life_table is None) != (self.age is None):
            missing = "life_table" if self.life_table is None else "age"
            raise ParameterError("life_table and age go together; add this key", (missing,))
        return self

    def _check_rates(self, paths: Tree, *, needs_benchmark: bool) -> None:
        for key, column, needed in (
            ("riskless_rate", "riskless_return", True),
            ("benchmark_rate", "benchmark_rate", needs_benchmark),
        ):
            if getattr(self, key) is not None and column in paths:
                raise ParameterError(f'the paths have "{column}"; remove this key', (key,))
            if getattr(self, key) is None and needed:
                if column not in paths:
                    raise ParameterError(f'give this key, or the paths a column "{column}"', (key,))
                self._require(paths, [column])

    def _staying_alive(self, paths: Tree) -> dict[float, float]:
        """The chance of surviving each period, by its start. Mortality is level within an age."""
        time = paths_of(paths).time
        years = int(np.ceil(time[-1] - time[0] - 1e-9))
        deaths: Any = [self.death_probability] * years
        if self.life_table and self.age is not None:
            deaths = self.life_table.death_probabilities(self.age, self.sex, years)
        lived = np.diff(np.clip(time[:, None] - time[0] - np.arange(years), 0, 1), axis=0)
        alive = np.prod((1 - np.array(deaths)) ** lived, axis=1)
        return dict(zip(time[:-1].tolist(), alive.tolist(), strict=True))


@dataclass(frozen=True)
class _GuaranteeFund(Fund):
    terms: GuaranteedPolicy
    guarantee_rate: float
    alive: Mapping[float, float]

    def opening(self, data: Mapping[str, Any]) -> State:
        premium, equity = self.terms.premium, self.terms.equity_ratio * self.terms.premium
        return {"wealth": premium + equity, "liability": premium, "equity": equity}

    def riskless_growth(self, period: Period) -> Any:
        if self.terms.riskless_rate is None:
            return 1 + period.data["riskless_return"]
        return (1 + self.terms.riskless_rate) ** period.start.years

    def benchmark_rate(self, period: Period) -> Any:
        return period.data.get("benchmark_rate", self.terms.benchmark_rate)

    def staying(self, period: Period, credited: np.ndarray) -> Any:
        """The share that neither dies nor lapses, given the growth that policies were credited."""
        lapses, years = self.terms.lapses, period.start.years
        lapsing: Any = lapses
        if isinstance(lapses, Lapses):
            own = (
                self.guarantee_rate
                if lapses.against == "guarantee"
                else credited ** (1 / years) - 1
            )
            advantage = self.benchmark_rate(period) - own - lapses.inertia
            swing = lapses.amplitude * np.arctan(lapses.slope * advantage - lapses.shift)
            lapsing = np.clip(lapses.base + swing, 0, 1)
        return self.alive[period.start.time] * (1 - lapsing) ** years


@dataclass(frozen=True)
class ItalianFund(_GuaranteeFund):
    """Policies earn the better of the guarantee and a share of the return; owners fill the gap."""

    participation: float

    def opening(self, data: Mapping[str, Any]) -> State:
        return {**super().opening(data), "riskless": 1}

    def step(self, state: State, period: Period) -> State:
        liability, riskless = state["liability"], self.riskless_growth(period)
        guaranteed = (1 + self.guarantee_rate) ** period.start.years
        shared = 1 + self.participation * period.portfolio_return
        credited = np.maximum(shared, guaranteed)
        top_up = (credited - shared) * liability
        staying = self.staying(period, credited)
        paid = (1 - staying) * credited * liability
        return {
            "wealth": state["wealth"] * (1 + period.portfolio_return) + top_up - paid,
            "liability": staying * credited * liability,
            "equity": state["equity"] * riskless + top_up,
            "riskless": state["riskless"] * riskless,
        }


@dataclass(frozen=True)
class BritishFund(_GuaranteeFund):
    """Policies earn the guarantee and a smoothed bonus, and nobody tops the assets up."""

    def opening(self, data: Mapping[str, Any]) -> State:
        return {**super().opening(data), "bonus": 0, "gap": 0, "shortfall": 0}

    def step(self, state: State, period: Period) -> State:
        years, riskless = period.start.years, self.riskless_growth(period)
        credited = ((1 + self.guarantee_rate) * (1 + np.maximum(state["bonus"], 0))) ** years
        owed = state["liability"] * credited
        liability = self.staying(period, credited) * owed
        wealth = state["wealth"] * (1 + period.portfolio_return) - (owed - liability)

        affordable = np.maximum((self.benchmark_rate(period) - self.guarantee_rate), 0)
        # Where the assets are gone, the deficit is huge but finite, and stops all bonuses.
        deficit = np.maximum(liability - wealth, 0) / np.maximum(wealth, 1e-9 * self.terms.premium)
        aim, kept = affordable / (1 + self.guarantee_rate) - 0.5 * deficit, 0.5**years
        gap = np.maximum((1 + self.terms.equity_ratio) * liability - wealth, 0)
        return {
            "wealth": wealth,
            "liability": liability,
            "equity": state["equity"] * riskless,
            "bonus": kept * state["bonus"] + (1 - kept) * aim,
            "gap": gap,
            "shortfall": state["shortfall"] * riskless + np.maximum(gap - state["gap"], 0),
        }
