"""A Swiss fund's earmarked accounts on a tree, so that each may change its mix as it goes.

After Dondi, Herzog, Schumann and Geering, chapter 20 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007, whose accounts hold fixed mixes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pydantic
import pyomo.core as pyo

from stochalm.actuarial import SAME_TIME
from stochalm.base import Amount, CostRate, ParameterError
from stochalm.blocks import (
    Limit,
    ShortfallCost,
    add_concave,
    add_limits,
    add_shortfall,
    add_trading,
    check_limits,
)
from stochalm.models import TreeModel, in_years, percentages
from stochalm.models.swiss._buckets import (
    SMALLEST_SHORTFALL,
    Bucket,
    Schedule,
    SwissPayer,
    check_weights,
    weight_tables,
)
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, assets_of, check_assets, require_whole, stage_times

if TYPE_CHECKING:
    import networkx as nx

_LIKELY_COVERAGES = (0.5, 0.8, 0.9, 1.0, 1.1, 1.3, 1.6, 2.0, 3.0)


class SwissBuckets(SwissPayer, TreeModel):
    """Split the wealth between an account for each bucket, and trade each until it falls due.

    The tree holds ``return.<asset>`` and ``time``. A bucket falls due at the last stage that is
    not after its maturity, and at stage 1 at the earliest.

    Args:
        transaction_cost: the share of a trade that is lost: one number, or by asset.
    """

    surplus_reward: Amount = 0.05
    """What a unit of weighted log coverage is worth, beside the penalties for shortfalls."""
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    limits: tuple[Limit, ...] = ()
    """On all open accounts together."""
    account_limits: tuple[Limit, ...] = ()
    """On each account."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.buckets:
            raise ParameterError("this key is required; add it", ("buckets",))
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree."""
        tree = in_years(tree)
        assets = assets_of(tree)
        self._check_against(tree, assets)
        schedule = Schedule(self)
        buckets = dict(zip(schedule.names, self.buckets, strict=True))
        due_stage, due = self._settlements(schedule, tree)
        kink = -math.log1p(-self.penalty_kink)
        penalty = ShortfallCost(breakpoints=(0, kink), slopes=self.penalty_slopes)

        def invest(m: Any, stage: int, before: dict[str, Any], cash: dict[str, Any]) -> None:
            m.account = pyo.Block(list(before))
            for name, account in m.account.items():
                cost = self.transaction_cost
                add_trading(account, before[name], cash=cash.get(name, 0), buying_cost=cost)
                own_limits = (*self.account_limits, *_weight_limits(buckets[name]))
                add_limits(account, own_limits, account.holdings, stage=stage)
            m.holdings = pyo.Var(assets)
            m.pool = pyo.Constraint(
                assets,
                rule=lambda _, a: m.holdings[a] == sum(m.account[j].holdings[a] for j in before),
            )
            add_limits(m, self.limits, m.holdings, stage=stage)

        def settle(m: Any, values: dict[str, Any]) -> Any:
            m.coverage = pyo.Var(list(values), within=pyo.NonNegativeReals)
            m.cover = pyo.Constraint(
                list(values), rule=lambda _, j: m.coverage[j] == values[j] / due[j]
            )
            logs = {name: pyo.log(m.coverage[name]) for name in values}
            add_concave(m, "log_coverage", logs, points=_LIKELY_COVERAGES)
            m.bucket = pyo.Block(list(values))
            cost = 0
            for name, block in m.bucket.items():
                shortfall = add_shortfall(block, "shortfall", penalty)
                block.meet = pyo.Constraint(expr=m.log_coverage[name] + shortfall.amount >= 0)
                cost += buckets[name].shortfall_weight * shortfall.cost
                cost -= self.surplus_reward * buckets[name].surplus_weight * m.log_coverage[name]
            return cost

        def rule(m: Any, node: Node, parent: Any) -> Any:
            if node.is_root:
                ranges = {name: (own.min_share, own.max_share) for name, own in buckets.items()}
                m.share = pyo.Var(list(buckets), bounds=ranges)
                m.split = pyo.Constraint(expr=sum(m.share.values()) == 1)
                nothing = dict.fromkeys(buckets, dict.fromkeys(assets, 0.0))
                invest(m, 0, nothing, {name: self.asset_value * m.share[name] for name in buckets})
                return None
            grown = {
                name: {
                    a: (1 + node["return"][a]) * parent.account[name].holdings[a] for a in assets
                }
                for name in buckets
                if due_stage[name] >= node.stage
            }
            if kept := {name: held for name, held in grown.items() if due_stage[name] > node.stage}:
                invest(m, node.stage, kept, {})
            paid = {name: sum(held.values()) for name, held in grown.items() if name not in kept}
            return settle(m, paid) if paid else None

        return Program(tree, rule, sense="min")

    def _settlements(
        self, schedule: Schedule, tree: Tree
    ) -> tuple[dict[str, int], dict[str, float]]:
        """By bucket, the stage at which it falls due, and what is due then."""
        times = stage_times(tree)
        stages = np.maximum(np.searchsorted(times, schedule.maturity + SAME_TIME) - 1, 1)
        if tree.stage[tree.is_leaf].min() < stages.max():
            raise ParameterError("a path ends before the last is due; extend it", ("buckets",))
        due = schedule.present_value * (1 + schedule.rate) ** times[stages]
        return (
            dict(zip(schedule.names, stages.tolist(), strict=True)),
            dict(zip(schedule.names, due.tolist(), strict=True)),
        )

    def _check_against(self, tree: Tree, assets: list[str]) -> None:
        check_assets("transaction_cost", self.transaction_cost, assets, complete=True)
        check_weights(self, assets)
        check_limits(self.limits, assets, stages=tree.stages - 1)
        try:
            check_limits(self.account_limits, assets, stages=tree.stages - 1)
        except ParameterError as fault:
            raise ParameterError(fault.cause, ("account_limits", *fault.key[1:])) from None

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that a pension fund reads, by title."""
        require_whole(result.tree, "summary")
        schedule, coverages = Schedule(self), result.frame("coverage")
        stages, _ = self._settlements(schedule, result.tree)
        times, rows, mixes = stage_times(result.tree), {}, {}
        for name, value in zip(schedule.names, schedule.present_value, strict=True):
            settled = coverages[coverages[name].notna()]
            coverage, chance = settled[name], settled["probability"]
            share, short = result.root["share"][name], coverage < 1 - SMALLEST_SHORTFALL
            rows[name] = {
                "settled after": times[stages[name]],
                "present value": value,
                "share %": 100 * share,
                "coverage now %": 100 * share * self.asset_value / value,
                "expected coverage %": 100 * coverage @ chance,
                "chance of shortfall %": 100 * chance[short].sum(),
            }
            mixes[name] = result.root[f"account[{name}].holdings"]
        return {
            "Buckets": pd.DataFrame(rows).T.rename_axis("bucket"),
            "Mix of each account now": percentages(pd.DataFrame(mixes).T).rename_axis("bucket"),
        } | weight_tables(result, has_limits=bool(self.limits))


def _weight_limits(bucket: Bucket) -> list[Limit]:
    return [
        Limit(assets=(asset,), min=bucket.min_weights.get(asset), max=bucket.max_weights.get(asset))
        for asset in bucket.min_weights | bucket.max_weights
    ]
