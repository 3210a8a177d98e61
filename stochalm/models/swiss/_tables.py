"""What users read off the solved Swiss models."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.models import (
    Roles,
    entries,
    expected_by_stage,
    limit_prices,
    percentages,
    scalar,
    years,
)
from stochalm.models.swiss._buckets import Schedule
from stochalm.result import Result
from stochalm.trees import stage_times

if TYPE_CHECKING:
    from stochalm.models.swiss._earmarked import SwissBuckets
    from stochalm.models.swiss._fund import SwissFund

# Of what is due. Many nodes cover it exactly, give or take a solver's tolerance.
_SMALLEST_SHORTFALL = 1e-4


def buckets_summary(model: SwissBuckets, result: Result) -> dict[str, pd.DataFrame]:
    """Each account's share, mix and coverage, and the fund's weights."""
    schedule, coverages = Schedule(model), result.frame("coverage")
    stages, _ = model._settlements(schedule, result.tree)
    times, rows, mixes = stage_times(result.tree), {}, {}
    for name, value in zip(schedule.names, schedule.present_value, strict=True):
        settled = coverages[coverages[name].notna()]
        coverage, chance = settled[name], settled["probability"]
        share, short = result.root["share"][name], coverage < 1 - _SMALLEST_SHORTFALL
        rows[name] = {
            "settled after": times[stages[name]],
            "present value": value,
            "share %": 100 * share,
            "coverage now %": 100 * share * model.asset_value / value,
            "expected coverage %": 100 * coverage @ chance,
            "chance of shortfall %": 100 * chance[short].sum(),
        }
        mixes[name] = result.root[f"account[{name}].holdings"]
    return {
        "Buckets": pd.DataFrame(rows).T.rename_axis("bucket"),
        "Mix of each account now": percentages(pd.DataFrame(mixes).T).rename_axis("bucket"),
    } | _weights(model, result)


def fund_summary(model: SwissFund, result: Result) -> dict[str, pd.DataFrame]:
    """The fund's weights, and its wealth against what it owes."""
    nodes, tree = result.frame("wealth"), result.tree
    outflow, owed = np.array(model._outflows_and_debts(stage_times(tree)))[:, tree.stage]
    wealth = scalar(nodes)
    outlook = {
        "years": years(nodes),
        "net payments": outflow,
        "from sponsor": np.append(0, scalar(result.frame("sponsor"))),
        "wealth": wealth,
        "still owed": owed,
        "chance of deficit %": 100.0 * (wealth < owed - _SMALLEST_SHORTFALL * model.asset_value),
    }
    by_stage = expected_by_stage(nodes, pd.DataFrame(outlook))
    return _weights(model, result) | {"Expected wealth by stage, after payments": by_stage}


def fund_roles(model: SwissFund, result: Result) -> Roles:
    """A report's terms, with a deficit counted as in the summary."""
    _, owed = np.array(model._outflows_and_debts(stage_times(result.tree)))[:, result.tree.stage]
    deficit = owed - scalar(result.frame("wealth")).to_numpy()
    deficit[deficit <= _SMALLEST_SHORTFALL * model.asset_value] = 0
    return Roles(target={"what is owed": owed}, shortfall={"deficit": deficit})


def _weights(model: SwissBuckets | SwissFund, result: Result) -> dict[str, pd.DataFrame]:
    holdings, now = (
        result.frame("holdings"),
        pd.Series(result.root["holdings"]).rename_axis("asset"),
    )
    weights = percentages(entries(holdings))
    tables = {
        "Allocation now": pd.DataFrame({"holdings": now, "weight %": 100 * now / now.sum()}),
        "Expected weights by stage": expected_by_stage(holdings, weights),
    }
    if model.limits:
        tables["Expected price of each limit"] = limit_prices(result.duals("limits"))
    return tables
