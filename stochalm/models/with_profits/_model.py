"""A guaranteed fund without a sponsor, with a dynamic equity rule and a bonus policy.

M. Preisel, S. F. Jarner and R. Eliassen, "Dynamic asset allocation", Life & Pensions.
"""

from __future__ import annotations

import itertools
import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from stochalm import trees
from stochalm.actuarial import CashFlows, LifeTable
from stochalm.base import Amount, Count, ParameterError, Parameters, Seed, Share, counted, within
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation, Years, drawn_paths, fan_chart, percent_label
from stochalm.models.with_profits._fund import EquityRule, HedgedFund, Population, with_benefits
from stochalm.models.with_profits._market import QUARTER, CurveAndEquity
from stochalm.policies import FundingRatio, Simulation, simulate

if TYPE_CHECKING:
    from stochalm.trees import Tree

_Solvent = Annotated[FundingRatio, Field(ge=1)]
_STRATEGIC_YEARS, _STRATEGIC_TARGET = 10, 0.01
_ROUNDING = 1e-12
_BIN = 0.025  # of the funding ratio
_STEADY_STATE = (
    "mean equity %",
    "at cap %",
    "mean bonus %",
    "chance of bonus %",
    "mean funding ratio %",
    "after bonus %",
)


class WithProfits(Valuation):
    """How each pair of an equity cap and a bonus threshold fares, on the same paths.

    The defaults are the source's data, for a fund in run-off. docs/models/with-profits.md has the
    equations, and the readings that come closest to the source's table.

    Args:
        funding_ratio: at the start.
        equity_caps: the greatest shares of equities to simulate.
        buffer: the margin above a funding ratio of 1 that the limit on equities protects.
        headroom: how far below that limit purchases stop.
        max_purchase: the most that the share of equities may rise in a quarter.
        bonus_thresholds: the funding ratios above which a bonus is paid, each with every cap.
        bonus_fraction: of the excess over the threshold, by which all benefits grow.
        population: the entrants, their ages and their contributions.
        life_table: their deaths. By default it is Makeham's law.
        economy: the yield curve and the equities.
        years: the horizon.
        paths: how many are simulated.
        seed: the same seed gives the same paths.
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
                f"the benefits run out after {counted(lasting, 'year')}; simulate fewer", ("years",)
            )
        return self

    def run(self) -> Findings:
        """Each policy's steady state and risks, and the course of the first."""
        paths, steady, risks, spread = self._paths(), {}, {}, {}
        charts: list[Chart] = []
        for threshold, cap in itertools.product(self.bonus_thresholds, self.equity_caps):
            run, policy = (
                self._simulate(threshold, cap, paths),
                (percent_label(threshold), percent_label(cap)),
            )
            records = _steady_records(self._rule(cap), run, paths, self.steady_years)
            steady[policy] = [100 * values.mean() if values.size else np.nan for values in records]
            risks[policy] = _risks(run)
            if threshold == self.bonus_thresholds[0]:
                spread[f"cap {policy[1]:g} %"] = _histogram(records[-1], threshold)
            if not charts:
                title = (
                    f"Funding ratio after the bonus, at threshold {threshold:.0%} and cap {cap:.0%}"
                )
                charts.append(fan_chart(title, run, run["funding_ratio"]))

        names = ["threshold %", "cap %"]
        states = pd.DataFrame(steady, _STEADY_STATE).T.rename_axis(names)
        risk_table = pd.DataFrame(risks).T.rename_axis(names)
        ratios = np.linspace(1, 1.5, 21)
        limits = pd.DataFrame(
            {"equity limit %": [100 * self.equity_limit(ratio) for ratio in ratios]},
            pd.Index(map(percent_label, ratios), name="funding ratio %"),
        )
        histogram = pd.DataFrame(spread)
        where = f"after the bonus, at threshold {self.bonus_thresholds[0]:.0%}"
        charts += [
            Chart("Mean bonus against its chance", "points", _bonus_points(states), "mean bonus %"),
            Chart("Equity limit on the opening curve", "lines", limits, "%"),
            Chart(f"Steady-state funding ratio {where}", "lines", histogram, "% of year ends"),
        ]
        schedule, curve = self._schedule(), self.economy.curve(np.array(self.economy.rates))
        pension = None if self.benefits else float(self.population.pensions(self._lives)[-1])
        return Findings(
            title="With-profits fund: equity caps and bonus thresholds",
            figures={
                "liability": schedule.present_value(curve),
                "duration": schedule.duration(curve),
                "first_year_benefits": float(schedule.amounts[:4].sum()),
                "full_pension": pension,
                "equity_limit": self.equity_limit(self.funding_ratio),
                "paths": self.paths,
            },
            tables={
                "Steady state": states,
                "Risks": risk_table,
                "Equity limit": limits,
                f"Funding ratio {where}": histogram,
            },
            notes=_notes(self, risk_table),
            charts=tuple(charts),
        )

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


def _steady_records(rule: EquityRule, run: Simulation, paths: Tree, years: int) -> list[np.ndarray]:
    """The values behind each column of the steady state, for the paths that stayed solvent."""
    before = run["funding_ratio_before_bonus"]
    dates = np.arange(4, len(run.time), 4)[-years:]
    kept = dates[:, None], np.flatnonzero((before[1:] >= 1).all(axis=0))
    outlook = {
        asset: np.pad(column, (len(run.probability) - 1, 0), "edge").reshape(before.shape)[kept]
        for asset, column in paths["outlook"].items()
    }
    equity = rule.share(rule.limit(before[kept], outlook), run["equity_held"][kept])
    bonus, after = run["bonus"][kept], run["funding_ratio"][kept]
    return [equity, equity >= rule.cap - _ROUNDING, bonus, bonus > 0, before[kept], after]


def _risks(run: Simulation) -> dict[str, float]:
    early = 4 * _STRATEGIC_YEARS
    insolvent = run["funding_ratio_before_bonus"][1:] < 1
    trades = (run.weights["equity"] - run["equity_held"][:-1])[:early]
    bought, sold_next = trades[:-1] > _ROUNDING, trades[1:] < -_ROUNDING
    return {
        "strategic risk %": 100 * run.mean(insolvent[:early].any(axis=0)),
        "ever insolvent %": 100 * run.mean(insolvent.any(axis=0)),
        "reversion risk %": 100 * sold_next[bought].mean() if bought.any() else np.nan,
    }


def _histogram(ratios: np.ndarray, threshold: float) -> pd.Series:
    """The last bin takes all higher ratios too."""
    edges = np.arange(1, threshold + 0.2, _BIN)
    counts = np.bincount(np.digitize(ratios.ravel(), edges[1:]), minlength=len(edges))
    return pd.Series(
        100 * counts / max(ratios.size, 1),
        pd.Index(map(percent_label, edges), name="funding ratio from %"),
    )


def _bonus_points(states: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(
        rows.set_index("chance of bonus %")["mean bonus %"].to_frame(f"threshold {threshold:g} %")
        for threshold, rows in states.groupby(level=0)
    )


def _notes(model: WithProfits, risks: pd.DataFrame) -> tuple[str, ...]:
    notes = [
        f"The steady state is the mean over the last {min(model.steady_years, model.years)} year "
        "ends, before the bonus, of the paths that never fell below a funding ratio of 100%. "
        f"Strategic and reversion risk cover the first {min(_STRATEGIC_YEARS, model.years)} years.",
        "The swap hedges the liability exactly, which understates the chance of insolvency.",
    ]
    if over := int((risks["strategic risk %"] > 100 * _STRATEGIC_TARGET).sum()):
        notes.append(
            f"Strategic risk is above {_STRATEGIC_TARGET:.0%} for {over} of {len(risks)} policies."
        )
    if model.run_off:
        notes.append(
            "In run-off ever fewer benefits share the surplus, so bonuses drift up and no state is "
            "truly steady."
        )
    if model.economy.volatility_of == "log-rates":
        notes.append(
            "The volatilities are of log rates, which barely moves the curve; volatility_of = "
            '"rates" is more realistic.'
        )
    return tuple(notes)
