"""A Swiss pension fund's payment buckets, each backed by an account with a fixed mix.

G. Dondi, F. Herzog, L. M. Schumann and H. P. Geering, chapter 20 of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.actuarial import CashFlows
from stochalm.base import Amount, CostRate, Count, ParameterError, Seed
from stochalm.blocks import Limit
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation
from stochalm.models.swiss._buckets import SwissPayer
from stochalm.models.swiss._plan import Payments
from stochalm.models.swiss._search import GOAL, Problem
from stochalm.policies import Tuned
from stochalm.trees.markets import Market

_ROUNDING = 1e-9


class SwissPension(SwissPayer, Valuation):
    """Choose each bucket's share of the wealth, and the mix that it holds until it is due.

    Args:
        market: the law that the paths are drawn from.
        kink_on: whether the penalty applies to each bucket's shortfall, or once to their weighted
            sum.
        transaction_cost: the share of a trade that is lost: one number, or by asset.
        paths: how many are drawn.
        steps_per_year: mixes are restored at each step, and maturities are rounded to steps.
        starts: further starts of a search that is not convex.
        seed: the same seed gives the same paths.
    """

    market: pydantic.InstanceOf[Market]
    objective: Literal["coverage", "surplus"] = "coverage"
    """Log coverage of the obligations; or money, with contributions and trading costs."""
    surplus_reward: Amount = 0.05
    """What a unit of weighted surplus is worth, beside the penalties for shortfalls."""
    kink_on: Literal["bucket", "total"] = "bucket"
    payments: Literal["normal", "members", "expected"] = "normal"
    """Drawn from a normal law, drawn member by member, or not drawn."""
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    limits: tuple[Limit, ...] = ()
    """On the whole fund, today."""
    account_limits: tuple[Limit, ...] = ()
    """On each account."""
    paths: Annotated[Count, pydantic.Field(ge=2)] = 1000
    steps_per_year: Annotated[Count, pydantic.Field(le=12)] = 1
    starts: Count = 2
    seed: Seed = 0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.buckets:
            raise ParameterError("this key is required; add it", ("buckets",))
        if self.payments == "members" and not self.plan:
            raise ParameterError("there are no members to draw; add a plan", ("payments",))
        if self.transaction_cost and self.objective == "coverage":
            raise ParameterError(
                'only objective = "surplus" has costs; set it', ("transaction_cost",)
            )
        return self

    def run(self) -> Findings:
        """Search on one set of paths, and report on another."""
        problem = Problem(self)
        tuned, notes = _searched(problem)
        table, schedule = problem.table(tuned.parameters), problem.schedule
        values = problem.simulated(table, problem.fresh)
        fresh = problem.objective(values, problem.fresh)[0]
        searched = problem.objective(problem.simulated(table, problem.searched), problem.searched)[
            0
        ]
        liability = float(schedule.present_value.sum())
        to_come = _value_of_contributions(problem)
        figures = {
            "liability": liability,
            "contributions": float(to_come.sum()),
            "coverage": float((self.asset_value + to_come.sum()) / liability),
            "objective": float(searched.mean()),
            "fresh_objective": float(fresh.mean()),
            "fresh_error": float(fresh.std(ddof=1) / math.sqrt(self.paths)),
        }
        index = pd.Index(schedule.names, name="bucket")
        weights = np.where(table > _ROUNDING, 100 * table, 0)[:, :-1]
        mixes = pd.DataFrame(weights, index, [f"{asset} %" for asset in problem.assets])
        charts = [
            Chart("Mix of each account", "stack", mixes.set_axis(problem.assets, axis=1), "%")
        ]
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
