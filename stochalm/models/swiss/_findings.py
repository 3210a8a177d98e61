"""The figures, tables and charts of a study of Swiss buckets."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.actuarial import CashFlows
from stochalm.findings import Chart, Findings
from stochalm.models.swiss._payments import Payments
from stochalm.models.swiss._search import GOAL, Problem
from stochalm.policies import Tuned

if TYPE_CHECKING:
    from stochalm.models.swiss._pension import SwissPension

_ROUNDING = 1e-9


def findings(study: SwissPension) -> Findings:
    """All that ``SwissPension.run`` reports."""
    problem = Problem(study)
    tuned, notes = _searched(problem)
    table, schedule = problem.table(tuned.parameters), problem.schedule
    values = problem.simulated(table, problem.fresh)
    fresh = problem.objective(values, problem.fresh)[0]
    searched = problem.objective(problem.simulated(table, problem.searched), problem.searched)[0]
    liability = float(schedule.present_value.sum())
    to_come = _value_of_contributions(problem)
    figures = {
        "liability": liability,
        "contributions": float(to_come.sum()),
        "coverage": float((study.asset_value + to_come.sum()) / liability),
        "objective": float(searched.mean()),
        "fresh_objective": float(fresh.mean()),
        "fresh_error": float(fresh.std(ddof=1) / math.sqrt(study.paths)),
    }
    index = pd.Index(schedule.names, name="bucket")
    weights = np.where(table > _ROUNDING, 100 * table, 0)[:, :-1]
    mixes = pd.DataFrame(weights, index, [f"{asset} %" for asset in problem.assets])
    charts = [Chart("Mix of each account", "stack", mixes.set_axis(problem.assets, axis=1), "%")]
    mixes.loc["fund"] = table[:, -1] @ weights
    tables = {
        "Buckets": pd.DataFrame(_buckets(problem, table[:, -1], to_come, values), index),
        "Mixes": mixes,
    }
    if schedule.payments:
        tables["Expected payments by year"] = by_year = _payments(schedule.payments)
        charts += [Chart("Expected payments", "stack", by_year[["actives", "others"]], "money")]
    notes += ("Coverage at maturity and shortfalls are those of the fresh paths.",)
    return Findings(
        title="Swiss pension fund: payment buckets and their accounts",
        figures=figures,
        tables=tables,
        notes=notes,
        charts=tuple(charts),
    )


def _searched(problem: Problem) -> tuple[Tuned, tuple[str, ...]]:
    """The convex problem is solved first. It is the answer, or else a start for the search."""
    study, convex = problem.study, problem
    if not problem.in_logs:
        convex = Problem(study.model_copy(update={"objective": "coverage", "transaction_cost": 0}))
    tuned = first = convex.tune(fund_limits=False, guess=convex.in_proportion(), starts=1)
    if not problem.in_logs or not problem.keeps_limits(first.parameters):
        tuned = problem.tune(fund_limits=True, guess=first.parameters, starts=study.starts)
    if not problem.in_logs:
        return tuned, tuned.notes
    note = (
        "Without limits on the whole fund the problem is convex, which proves that on the paths "
        f"searched no answer has a {GOAL} below {problem.bound(first.parameters):.6g}."
    )
    return tuned, (*tuned.notes, note)


def _value_of_contributions(problem: Problem) -> np.ndarray:
    schedule, payments = problem.schedule, problem.schedule.payments
    if not payments:
        return np.zeros(len(schedule.rate))
    earmarked = CashFlows(payments.contributions(schedule.bucket_of_year), payments.years)
    return earmarked.present_value(schedule.rate)


def _buckets(
    problem: Problem, shares: np.ndarray, to_come: np.ndarray, values: np.ndarray
) -> dict[str, Any]:
    schedule, coverage = problem.schedule, values / problem.fresh.due
    chance = (coverage < 1 - _ROUNDING).mean(axis=1)
    shortfall = np.maximum(1 - coverage, 0).mean(axis=1) / np.where(chance > 0, chance, np.nan)
    return {
        "maturity": schedule.maturity,
        "present value": schedule.present_value,
        "share %": 100 * shares,
        "coverage now %": 100
        * (shares * problem.study.asset_value + to_come)
        / schedule.present_value,
        "expected coverage %": 100 * coverage.mean(axis=1),
        "chance of shortfall %": 100 * chance,
        "shortfall if any %": 100 * shortfall,
    }


def _payments(payments: Payments) -> pd.DataFrame:
    columns = {
        "actives": payments.mean(active=True),
        "others": payments.mean(active=False),
        "all": payments.mean(),
        "std": np.sqrt(payments.variance()),
    }
    if payments.saving:
        columns["contributions"] = payments.contributions(np.zeros_like(payments.years))[0]
    return pd.DataFrame(columns, pd.Index(payments.years, name="year"))
