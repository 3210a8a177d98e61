"""What users read off a solved InnoALM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import Parameters, Rate
from stochalm.errors import NoSolutionError
from stochalm.models import (
    Roles,
    entries,
    expected_by_quintile,
    expected_by_stage,
    limit_prices,
    percentages,
    scalar,
    years,
)
from stochalm.program import Program
from stochalm.result import Result
from stochalm.trees import Tree, check_assets, years_since_start

if TYPE_CHECKING:
    from stochalm.models.innoalm._model import InnoALM

# Of the initial wealth. Many nodes sit exactly on their target, give or take a solver's tolerance.
_SMALLEST_SHORTFALL = 1e-5


def summary(model: InnoALM, result: Result) -> dict[str, pd.DataFrame]:
    """The allocation now and later, wealth against its target, and the price of each limit."""
    holdings, nodes = result.frame("holdings"), result.frame("wealth")
    weights, wealth = percentages(entries(holdings)), scalar(nodes)
    now = pd.Series(result.root["holdings"]).rename_axis("asset")

    target, reserve = _target_and_reserve(model, result.tree, wealth.to_numpy())
    outlook = {
        "years": years(nodes),
        "wealth": wealth,
        "target": target,
        "reserve": reserve,
    }
    shortfall = (target - wealth).clip(lower=0)
    least = _SMALLEST_SHORTFALL * wealth.iloc[0]
    outlook |= {"shortfall": shortfall, "chance of shortfall %": 100.0 * (shortfall > least)}
    if model.benchmark:
        behind = scalar(result.frame("benchmark")) - wealth
        outlook["behind benchmark %"] = 100.0 * (behind > least)

    tables = {
        "Allocation now": pd.DataFrame({"holdings": now, "weight %": 100 * now / now.sum()}),
        "Expected wealth and shortfall by stage": expected_by_stage(nodes, pd.DataFrame(outlook)),
        "Expected weights by stage": expected_by_stage(holdings, weights),
    }
    if model.plan:
        owed = result.tree["plan"]["liability"]
        funding = {"years": years(nodes), "PBO": owed}
        funding["net cash flow"] = result.tree["plan"]["cash_flow"]
        funding["funding ratio %"] = 100 * wealth / np.where(owed > 0, owed, np.nan)
        tables["The plan by stage"] = expected_by_stage(nodes, pd.DataFrame(funding))
    stage = holdings.iloc[:, 0]
    if last := stage.max():
        deepest = (stage == last).to_numpy()
        tables[f"Weights at stage {last} by wealth quintile, poorest first"] = expected_by_quintile(
            holdings.iloc[deepest, 2],
            wealth[wealth.index.isin(stage.index[deepest])],
            weights[deepest],
        )
    if model.limits:
        tables["Expected price of each limit"] = limit_prices(result.duals("limits"))
    return tables


def roles(model: InnoALM, result: Result) -> Roles:
    """What a report holds wealth against."""
    wealth = scalar(result.frame("wealth")).to_numpy()
    targets = {"target": _target_and_reserve(model, result.tree, wealth)[0]}
    if model.benchmark:
        targets["benchmark"] = scalar(result.frame("benchmark"))
    return Roles(target=targets)


def _target_and_reserve(
    model: InnoALM, tree: Tree, wealth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From wealth alone: where a shortfall is free, a solver may raise it and the surplus alike."""
    years = np.append(0, years_since_start(tree.time)[1:])
    target, reserve = model._goal(tree, years), np.zeros(len(tree))
    for nodes in map(tree.at_stage, range(1, tree.stages)):
        before = reserve[tree.parent[nodes]]
        target[nodes] += model.reserve_fraction * before
        reserve[nodes] = before + np.maximum(wealth[nodes] - target[nodes], 0)
    return target, reserve


class _Arguments(Parameters):
    assets: tuple[str, ...]
    means: tuple[Rate, ...]


def allocation_by_mean(
    program: Program, assets: Sequence[str], means: Sequence[float]
) -> pd.DataFrame:
    """The root's weights with the assets' returns scaled to each mean."""
    given: dict[str, Any] = {"assets": assets, "means": means}
    tree, means = program.tree, _Arguments(**given).means
    check_assets("assets", dict.fromkeys(assets), tree["return"], complete=False)
    years = tree.time - tree.time[tree.parent]

    def summed_by_stage(values: np.ndarray) -> np.ndarray:
        return np.bincount(tree.stage, tree.path_probability * values)[tree.stage]

    decisions = []
    for mean in means:
        returns = tree["return"]
        for asset in assets:
            gross = 1 + returns[asset]
            returns[asset] = (
                gross * summed_by_stage((1 + mean) ** years) / summed_by_stage(gross) - 1
            )
        result = program.with_tree(tree.with_data({"return": returns})).solve()
        if result.status != "optimal":
            raise NoSolutionError(f"with a mean of {mean:g} the status is {result.status}")
        decisions.append(result.root["holdings"])
    return percentages(pd.DataFrame(decisions, pd.Index(means, name="mean")))
