"""The figures, tables and charts of a study of a pension fund's surplus."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stochalm import trees
from stochalm.actuarial import SEXES, STATES, STATUSES, PensionPlan, Population
from stochalm.base import ParameterError, counted, within
from stochalm.findings import Chart, Findings
from stochalm.models import fan_chart
from stochalm.models.pension_surplus._cases import Case, check_names
from stochalm.models.pension_surplus._funding_rules import (
    EquityRule,
    Flows,
    RuledFund,
    Rules,
    YearlyFlows,
)
from stochalm.models.pension_surplus._model import PensionSurplus, Stress
from stochalm.policies import Simulation, simulate

_GRID = 21
_POPULATION_PATHS = 200  # each takes a draw for every age, state and year


@dataclass
class _Draft:
    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)


def findings(study: PensionSurplus) -> Findings:
    """All that ``PensionSurplus.run`` reports."""
    draft, base = _Draft(), Case(study, Stress(name="base"))
    if base.value:
        draft.figures["funding_ratio"] = base.value / base.liability
    if study.plan:
        _add_valuation(draft, study.plan)
    if study.market:
        _add_risk(draft, base)
    if study.stresses:
        _add_stresses(draft, study, base)
    if study.rules:
        _add_rules(draft, study, study.rules, base)
    if study.population:
        _add_population(draft, study, study.population)
    # What runs to a row a year or a row a mix must not bury the answers.
    tables = sorted(draft.tables.items(), key=lambda item: item[1].index.name in ("year", "mix"))
    return Findings(
        title="A pension fund's liability and surplus",
        figures=draft.figures,
        tables=dict(tables),
        notes=tuple(draft.notes),
        charts=tuple(draft.charts),
    )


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


def _add_risk(draft: _Draft, case: Case) -> None:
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


def _selected(draft: _Draft, case: Case, under: str) -> dict[str, np.ndarray]:
    if case.selections:
        return {"current": case.weights} | case.selections
    safest = case.risk.safest()
    draft.notes.append(
        f"No mix meets the shortfall constraint{under}. The least chance of a shortfall is "
        f"{case.risk.shortfall_probability(safest):.2%}."
    )
    return {"current": case.weights, "safest": safest}


def _mixes(case: Case, mixes: Mapping[Any, np.ndarray]) -> pd.DataFrame:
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


def _add_stresses(draft: _Draft, study: PensionSurplus, base: Case) -> None:
    cases = {"base": base}
    for number, stress in enumerate(study.stresses):
        with within("stresses", number):
            cases[stress.name] = Case(study, stress)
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


def _add_rules(draft: _Draft, study: PensionSurplus, rules: Rules, base: Case) -> None:
    assert study.market and study.weights
    check_names(rules.equities, base.assets, "rules", "equities")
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
