"""A pension fund's liability, the risk to its surplus, stress tests and funding-ratio rules.

AZEK, Portfolio Management: Asset/Liability Management, course text, 2017.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm import trees
from stochalm.actuarial import SEXES, STATES, STATUSES, LifeTable, PensionPlan, Population
from stochalm.base import (
    Amount,
    Count,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Seed,
    counted,
    fraction_between,
    quoted,
    suggestion,
    within,
)
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation, fan_chart
from stochalm.models.pension_surplus._formulas import SurplusRisk
from stochalm.models.pension_surplus._funding_rules import (
    EquityRule,
    Flows,
    RuledFund,
    Rules,
    YearlyFlows,
)
from stochalm.policies import FundingRatio, Simulation, Weights, simulate
from stochalm.trees.markets import Market

_Duration = Annotated[Amount, pydantic.Field(le=100)]

# What each key is of no use without.
_NEEDS = {
    "market": ("weights", "threshold", "tolerance", "rules", "funding_ratio", "durations"),
    "plan": ("asset_value", "obligation"),
    "rules": ("flows",),
}
_LIABILITY = "liability_return"
_GRID = 21
_POPULATION_PATHS = 200  # each takes a draw for every age, state and year


class Stress(Parameters):
    """A sudden shock to the balance sheet, other assumptions, or both."""

    name: str
    returns: dict[str, Annotated[Number, fraction_between(-1, 1)]] = {}  # noqa: RUF012
    yield_change: Annotated[Number, fraction_between(-0.1, 0.1)] = 0.0
    means: dict[str, Rate] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Other mean returns, by asset or for ``"liability"``."""
    plan: dict[str, Any] = {}  # noqa: RUF012
    """Other values for keys of the plan."""
    mortality_factor: Annotated[Positive, pydantic.Field(le=10)] = 1.0

    def applied_to(self, plan: PensionPlan) -> PensionPlan:
        with within("plan"):
            plan = PensionPlan(**dict(plan) | self.plan)
        table, factor = plan.life_table, self.mortality_factor
        deaths = {
            sex: tuple(q if q == 1 else min(q * factor, 1) for q in getattr(table, sex))
            for sex in ("male", "female")
        }
        changes = {
            "life_table": LifeTable(first_age=table.first_age, **deaths),
            "discount_rate": plan.discount_rate + self.yield_change,
        }
        return plan.model_copy(update=changes)


class PensionSurplus(Valuation):
    """Each of ``plan``, ``market``, ``stresses``, ``rules`` and ``population`` adds findings.

    Args:
        plan: a final-salary plan, to be valued.
        asset_value: in the money of the member list.
        weights: the current mix of assets.
        stresses: changes of returns, yields, mortality or the terms of the plan.
        rules: how the fund responds to its funding ratio, to be simulated.
        flows: for a fund with no plan, a year's flows as shares of the liability.
        population: head counts, to be projected.
        years: the length of the simulation and of the projection.
        paths: how many are simulated.
        seed: the same seed gives the same paths.
    """

    plan: PensionPlan | None = None
    asset_value: Positive | None = None
    obligation: Literal["pbo", "abo"] = "pbo"
    """Which of a plan's obligations is the liability."""
    funding_ratio: Annotated[FundingRatio, pydantic.Field(gt=0)] | None = None
    """For a fund with no plan."""

    market: pydantic.InstanceOf[Market] | None = None
    """It has ``return.<asset>`` and ``liability_return``."""
    weights: Weights | None = None
    threshold: Rate = -0.1
    """The surplus return below which a year is bad."""
    tolerance: Annotated[Number, fraction_between(1e-9, 0.5)] = 0.1
    """The greatest chance of a bad year that is accepted."""

    stresses: tuple[Stress, ...] = ()
    durations: dict[str, _Duration] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Modified ones, by asset and, if there is no plan, for ``"liability"``."""

    rules: Rules | None = None
    flows: Flows | None = None
    population: Population | None = None
    years: Annotated[Count, pydantic.Field(le=150)] = 25
    paths: Count = 2000
    seed: Seed = 0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.plan or self.market or self.population):
            raise ParameterError("there is nothing to compute; add a plan, market or population")
        for needed, keys in _NEEDS.items():
            for key in keys:
                if (
                    key in self.model_fields_set
                    and getattr(self, key)
                    and not getattr(self, needed)
                ):
                    raise ParameterError(f'it needs "{needed}"; add that, or remove this', (key,))
        given = {"funding_ratio": self.funding_ratio, "flows": self.flows}
        for key in (key for key in given if given[key] and self.plan):
            raise ParameterError("this follows from the plan; remove it", (key,))
        for key in ("weights", "asset_value" if self.plan else "funding_ratio"):
            if self.market and getattr(self, key) is None:
                raise ParameterError("the market needs this key; add it", (key,))
        if self.rules and self.obligation == "abo":
            raise ParameterError('the rules follow the PBO; give "pbo"', ("obligation",))
        if self.plan and "liability" in self.durations:
            raise ParameterError("the plan is revalued; remove this", ("durations", "liability"))
        for number, stress in enumerate(self.stresses):
            with within("stresses", number):
                self._check_stress(stress, ["base", *(own.name for own in self.stresses[:number])])
        return self

    def _check_stress(self, stress: Stress, taken: list[str]) -> None:
        if stress.name in taken:
            raise ParameterError("this name is taken; give another", ("name",))
        needs = {"returns": "market", "means": "market", "plan": "plan", "mortality_factor": "plan"}
        for key in sorted(stress.model_fields_set & needs.keys()):
            if not getattr(self, needs[key]):
                raise ParameterError(f"the study has no {needs[key]}; add one", (key,))
        if not self.plan and not self.market:
            raise ParameterError("there is nothing to stress; add a plan or a market")
        if stress.yield_change and not self.plan and "liability" not in self.durations:
            raise ParameterError('add the "liability" to the durations', ("yield_change",))
        if stress.yield_change and self.market and not self.durations.keys() - {"liability"}:
            raise ParameterError("add the assets' durations, even if 0", ("yield_change",))

    def run(self) -> Findings:
        """Value the plan, weigh the mixes, stress them, and simulate the rules."""
        draft, base = _Draft(), _Case(self, Stress(name="base"))
        if base.value:
            draft.figures["funding_ratio"] = base.value / base.liability
        if self.plan:
            _add_valuation(draft, self.plan)
        if self.market:
            _add_risk(draft, base)
        if self.stresses:
            _add_stresses(draft, self, base)
        if self.rules:
            _add_rules(draft, self, self.rules, base)
        if self.population:
            _add_population(draft, self, self.population)
        # What runs to a row a year or a row a mix must not bury the answers.
        tables = sorted(
            draft.tables.items(), key=lambda item: item[1].index.name in ("year", "mix")
        )
        return Findings(
            title="A pension fund's liability and surplus",
            figures=draft.figures,
            tables=dict(tables),
            notes=tuple(draft.notes),
            charts=tuple(draft.charts),
        )


class _Case:
    """Without a plan, money is in units of the unstressed liability."""

    def __init__(self, study: PensionSurplus, stress: Stress) -> None:
        self.plan = stress.applied_to(study.plan) if study.plan else None
        self.value = study.asset_value or study.funding_ratio
        self.liability = 1 - study.durations.get("liability", 0) * stress.yield_change
        if self.plan:
            self.liability = float(getattr(self.plan, study.obligation)().sum())
        if self.liability <= 0:
            raise ParameterError("the liability is not above 0, so there is nothing to fund")
        if study.market:
            self._weigh(study, stress, study.market)

    def _weigh(self, study: PensionSurplus, stress: Stress, market: Market) -> None:
        assert study.weights and self.value
        self.assets, mean, covariance = _yearly_moments(market)
        everything = [*self.assets, "liability"]
        _check_names(study.weights, self.assets, "weights")
        _check_names(study.durations, everything, "durations")
        _check_names(stress.returns, self.assets, "returns")
        _check_names(stress.means, everything, "means")
        held = np.array(
            [
                study.weights.get(asset, 0)
                * (1 + stress.returns.get(asset, 0))
                * max(1 - study.durations.get(asset, 0) * stress.yield_change, 0)
                for asset in self.assets
            ]
        )
        if not held.any():
            raise ParameterError("the shock leaves no assets; soften it")
        self.value, self.weights = self.value * float(held.sum()), held / held.sum()
        mean = np.array([stress.means.get(*pair) for pair in zip(everything, mean, strict=True)])
        funding = self.value / self.liability
        self.risk = SurplusRisk(mean, covariance, funding, study.threshold, study.tolerance)
        self.selections = self.risk.selections()


def _check_names(names: Iterable[str], known: Collection[str], *key: str) -> None:
    for name in names:
        if name not in known:
            raise ParameterError(
                f"the market has no {quoted(name)}; {suggestion(name, known)}", key
            )


def _yearly_moments(market: Market) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The assets, and the mean and covariance of their returns and, last, the liability's."""
    root = {column: np.full((1, 1), value) for column, value in market.root().items()}
    moments = market.distribution(root, 1.0).moments
    columns = moments.columns if moments else ()
    assets = [name.removeprefix("return.") for name in columns if name.startswith("return.")]
    if not moments or not assets or _LIABILITY not in columns or "liability" in assets:
        raise ParameterError(
            "it must state the joint moments of the assets' returns and the liability's; give one "
            f'such as "normal", with columns = ["return.stocks", "return.bonds", "{_LIABILITY}"]',
            ("market",),
        )
    order = [*(columns.index(f"return.{asset}") for asset in assets), columns.index(_LIABILITY)]
    std = moments.std[0, order]
    correlation = moments.correlation[0][np.ix_(order, order)]
    return assets, moments.mean[0, order], correlation * np.outer(std, std)


@dataclass
class _Draft:
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)


def _add_valuation(draft: _Draft, plan: PensionPlan) -> None:
    members, rate, projected = plan.members, plan.discount_rate, plan.benefits()
    values = pd.DataFrame({"members": members.count, "ABO": plan.abo(), "PBO": plan.pbo()})
    by_status = {status: values[members.status == status].sum() for status in STATUSES}
    draft.tables["Obligations"] = pd.DataFrame(by_status | {"all": values.sum()}).T.rename_axis(
        "status"
    )
    draft.figures |= {"abo": float(values["ABO"].sum()), "pbo": float(values["PBO"].sum())}
    draft.figures["duration"] = projected.duration(rate)
    if not (annuities := _annuities(plan)).empty:
        draft.tables["Annuity factors"] = annuities
    columns = {
        "accumulated": plan.benefits("accumulated").amounts,
        "projected": projected.amounts,
        "ongoing": plan.benefits("ongoing").amounts,
        "contributions": plan.contributions().amounts,
    }
    flows = pd.DataFrame(columns).rename_axis("year")
    draft.tables["Expected pensions and contributions"] = flows
    draft.charts.append(Chart("Expected pensions and contributions", "lines", flows, "money"))


def _annuities(plan: PensionPlan) -> pd.DataFrame:
    table, rate = plan.life_table, plan.discount_rate
    rows: dict[int, dict[str, float]] = {}
    for age in range(55, 100, 10):
        sexes = [sex for sex in SEXES if 0 <= age - table.first_age < len(getattr(table, sex))]
        if sexes:
            rows[age] = {sex: table.annuity(age, sex, rate) for sex in sexes}
        if len(sexes) == 2:
            rows[age]["couple"] = table.joint_annuity((age, "male"), (age, "female"), rate)
    return pd.DataFrame(rows).T.rename_axis("age")


def _add_risk(draft: _Draft, case: _Case) -> None:
    risk, weights = case.risk, case.weights
    draft.figures |= {
        "asset_mean": risk.asset_mean(weights),
        "asset_std": risk.asset_std(weights),
        "correlation": risk.correlation(weights),
        "surplus_mean": risk.surplus_mean(weights),
        "surplus_std": risk.surplus_std(weights),
        "required_return": risk.required_return(weights),
        "shortfall_probability": risk.shortfall_probability(weights),
        "within_tolerance": risk.passes(weights),
    }
    draft.tables["Selected mixes"] = _mixes(case, _selected(draft, case, "")).rename_axis("aim")
    shares = np.linspace(0, 1, _GRID)
    mixes = np.column_stack([shares, 1 - shares]) if len(weights) == 2 else risk.frontier(_GRID)
    draft.tables["Mixes"] = table = _mixes(case, dict(enumerate(mixes))).rename_axis("mix")
    plane = table.set_index("std %")[["mean %", "required %"]]
    draft.charts.append(Chart("The mixes' returns, and those required", "points", plane, "%"))


def _selected(draft: _Draft, case: _Case, under: str) -> dict[str, np.ndarray]:
    if case.selections:
        return {"current": case.weights} | case.selections
    safest = case.risk.safest()
    draft.notes.append(
        f"No mix meets the shortfall constraint{under}. The least chance of a shortfall is "
        f"{case.risk.shortfall_probability(safest):.2%}."
    )
    return {"current": case.weights, "safest": safest}


def _mixes(case: _Case, mixes: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    risk = case.risk
    measures = {
        "mean %": risk.asset_mean,
        "std %": risk.asset_std,
        "surplus mean %": risk.surplus_mean,
        "surplus std %": risk.surplus_std,
        "required %": risk.required_return,
        "shortfall %": risk.shortfall_probability,
    }
    rows = [[*mix, *(measure(mix) for measure in measures.values())] for mix in mixes.values()]
    columns = [*(f"{asset} %" for asset in case.assets), *measures]
    table = 100 * pd.DataFrame(rows, list(mixes), columns)
    table["mean / std"] = [risk.ratio(mix) for mix in mixes.values()]
    return table


def _add_stresses(draft: _Draft, study: PensionSurplus, base: _Case) -> None:
    cases = {"base": base}
    for number, stress in enumerate(study.stresses):
        with within("stresses", number):
            cases[stress.name] = _Case(study, stress)
    rows = {name: {"liability": case.liability} for name, case in cases.items()}
    for name, case in cases.items():
        if case.value:
            rows[name] |= {
                "assets": case.value,
                "funding ratio %": 100 * case.value / case.liability,
            }
        if study.market:
            rows[name]["shortfall %"] = 100 * case.risk.shortfall_probability(case.weights)
    draft.tables["Stress tests"] = pd.DataFrame(rows).T.rename_axis("case")
    if study.market:
        chosen = {"base": draft.tables["Selected mixes"]} | {
            name: _mixes(case, _selected(draft, case, f' under "{name}"'))
            for name, case in list(cases.items())[1:]
        }
        columns = [*(f"{asset} %" for asset in base.assets), "mean %", "shortfall %"]
        draft.tables["Selected mixes under stress"] = pd.concat(chosen, names=["case", "aim"])[
            columns
        ]
        shares = draft.tables["Mixes"].iloc[:, : len(base.assets)]
        chances = {
            f"{name} %": [
                100 * case.risk.shortfall_probability(mix) for mix in shares.to_numpy() / 100
            ]
            for name, case in cases.items()
        }
        draft.tables["Chance of a shortfall under stress"] = shares.assign(**chances)


def _add_rules(draft: _Draft, study: PensionSurplus, rules: Rules, base: _Case) -> None:
    assert study.market and study.weights
    _check_names(rules.equities, base.assets, "rules", "equities")
    if set(rules.equities) == set(base.assets):
        raise ParameterError("these are all the assets; leave one out", ("rules", "equities"))
    flows = (study.flows or Flows()).by_year(study.years)
    flows = YearlyFlows.of(study.plan, study.years) if study.plan else flows
    paths = trees.simulate(study.market, study.paths, [1] * study.years, seed=study.seed)
    runs = {
        name: simulate(
            RuledFund(own, flows, base.risk.funding_ratio), EquityRule(own, study.weights), paths
        )
        for name, own in (("with the rules", rules), ("without", Rules()))
    }
    outcomes = {name: _outcomes(run, flows) for name, run in runs.items()}
    draft.tables[f"Rules over {study.years} years"] = pd.DataFrame(outcomes).rename_axis("measure")
    run = runs["with the rules"]
    chart = fan_chart("Funding ratio with the rules", run, run["funding_ratio"])
    draft.tables["Percentiles of the funding ratio with the rules"] = chart.frame.rename(
        index=int, columns=lambda level: level.replace("%", "th %")
    )
    draft.charts.append(chart)


def _outcomes(run: Simulation, flows: YearlyFlows) -> dict[str, float]:
    funding, sponsor = run["funding_ratio"][1:], run["sponsor"][1:]
    paying = run["contribution rate"][1:][flows.payroll > 0]
    shares = {
        "median final funding ratio": run.quantile(funding[-1], 0.5),
        "5th percentile of it": run.quantile(funding[-1], 0.05),
        "chance of ending underfunded": np.mean(funding[-1] < 1),
        "chance of ever being underfunded": np.mean(funding.min(axis=0) < 1),
        "chance of running out of money": np.mean(funding.min(axis=0) <= 0),
        "mean contribution rate": paying.mean() if paying.size else np.nan,
        "mean benefit level": run["benefit level"][1:].mean(),
        "share of years in recovery": run["recovering"][1:].mean(),
        "recovery payments, of today's liability": np.maximum(sponsor, 0).sum(axis=0).mean(),
        "refunds, of today's liability": np.maximum(-sponsor, 0).sum(axis=0).mean(),
    }
    return {f"{name} %": 100 * float(share) for name, share in shares.items()}


def _add_population(draft: _Draft, study: PensionSurplus, population: Population) -> None:
    table = pd.DataFrame(population.expected(study.years), columns=STATES).rename_axis("year")
    draft.tables["Expected population"] = table
    draft.charts.append(Chart("Expected population", "stack", table.iloc[:, :-1], "people"))
    if population.is_whole:
        paths, rng = min(study.paths, _POPULATION_PATHS), np.random.default_rng(study.seed)
        final = population.draw(study.years, paths, rng)[-1]
        spread = {"mean": final.mean(axis=0), "std": final.std(axis=0)}
        title = f"Population after {counted(study.years, 'year')}, on {paths} random paths"
        draft.tables[title] = pd.DataFrame(spread, pd.Index(STATES, name="state"))
