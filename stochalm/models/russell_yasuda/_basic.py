"""The basic Russell-Yasuda Kasai model of an insurer with savings policies.

D. R. Cariño, W. T. Ziemba and others, in chapter 19 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import Amount, ParameterError, Positive
from stochalm.blocks import (
    Limit,
    ShortfallCost,
    add_limits,
    add_shortfall,
    add_trading,
    check_limits,
)
from stochalm.models import (
    Roles,
    TreeModel,
    allocation_now,
    expected_columns,
    expected_weights,
    limit_prices,
    scalar,
    total_of,
    with_outline,
    years_of,
)
from stochalm.models.russell_yasuda._checks import (
    SMALLEST_SHORTFALL,
    check_policy_data,
    check_stage_count,
    split_assets,
)
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, require_whole

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from stochalm.graphs import PolicyGraph

_Segments = tuple[Amount, ...] | tuple[tuple[Amount, ...], ...]


class RussellYasuda(TreeModel):
    """Maximise final wealth, less convex costs of earning less income than policies are credited.

    The tree holds ``price_return.<asset>``, ``income_return.<asset>``, ``credited_rate``,
    ``deposits``, ``principal`` and ``interest``, each over the period that ends at the node.

    Args:
        initial_assets, initial_liability: at the root, in money.
        limits: on the shares of the holdings.
    """

    initial_assets: Positive
    initial_liability: Amount
    shortfall_breakpoints: _Segments = (0.0,)
    """Where each segment of the cost starts, in money: one list, or one for each period."""
    shortfall_slopes: _Segments
    """The cost of a unit of shortfall in each segment: one list, or one for each period."""
    limits: tuple[Limit, ...] = ()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for stage in range(1, min(self._periods_given().values(), default=1) + 1):
            self._cost_at(stage)
        return self

    def _periods_given(self) -> dict[str, int]:
        """How many lists there are, of the parameters that are given by period."""
        given = {key: getattr(self, key) for key in ("shortfall_breakpoints", "shortfall_slopes")}
        return {key: len(lists) for key, lists in given.items() if _is_by_period(lists)}

    def _cost_at(self, stage: int) -> ShortfallCost:
        given: dict[str, Any] = {}
        for key in ("breakpoints", "slopes"):
            values = getattr(self, f"shortfall_{key}")
            given[key] = values[stage - 1] if _is_by_period(values) else values
            if not given[key]:
                raise ParameterError("a list is empty; give one segment", (f"shortfall_{key}",))
        try:
            return ShortfallCost(**given)
        except ParameterError as fault:
            where = f"in period {stage}, " if self._periods_given() else ""
            raise ParameterError(where + fault.cause, (f"shortfall_{fault.key[0]}",)) from None

    def program(self, tree: Tree | PolicyGraph | nx.DiGraph) -> Program:
        """The model on a tree, or on a policy graph without a cycle."""
        tree, outline = with_outline(tree)
        assets = split_assets(outline)
        check_policy_data(outline)
        check_limits(self.limits, assets, stages=outline.stages - 1)
        for key, count in self._periods_given().items():
            check_stage_count(count, outline, (key,))

        def invest(m: Any, node: Node, held: dict[str, Any], cash: Any) -> None:
            m.wealth = pyo.Expression(expr=sum(held.values()) + cash)
            if not node.is_leaf:
                add_trading(m, held, cash=cash)
                add_limits(m, self.limits, m.holdings, stage=node.stage)

        def rule(m: Any, node: Node, parent: Any) -> Any:
            if node.is_root:
                m.liability = pyo.Expression(expr=self.initial_liability)
                invest(m, node, dict.fromkeys(assets, 0.0), self.initial_assets)
                return None

            price, income = node["price_return"], node["income_return"]
            inflow = node["deposits"] - node["principal"] - node["interest"]
            m.credited = pyo.Expression(expr=node["credited_rate"] * parent.liability)
            m.liability = pyo.Expression(expr=parent.liability + m.credited + inflow)

            held = {a: (1 + price[a] + income[a]) * parent.holdings[a] for a in assets}
            invest(m, node, held, inflow)

            m.income = pyo.Expression(expr=sum(income[a] * parent.holdings[a] for a in assets))
            shortfall = add_shortfall(m, "shortfall", self._cost_at(node.stage))
            m.cover_interest = pyo.Constraint(expr=m.income + shortfall.amount >= m.credited)
            m.cost = pyo.Expression(expr=shortfall.cost)
            return m.wealth - m.cost if node.is_leaf else -m.cost

        return Program(tree, rule, sense="max")

    def needs_whole_tree(self) -> str | None:
        return None

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that an insurer reads, by title."""
        require_whole(result.tree, "summary")
        nodes = result.frame("wealth")
        wealth, liability, income, credited, cost = (
            scalar(result.frame(name))
            for name in ("wealth", "liability", "income", "credited", "cost")
        )
        least = SMALLEST_SHORTFALL * self.initial_assets
        balance = {
            "years": years_of(nodes),
            "assets": wealth,
            "liability": liability,
            "surplus": wealth - liability,
            "chance of deficit %": 100.0 * (liability - wealth > least),
        }
        earnings = {
            "income": income,
            "interest credited": credited,
            "shortfall": (credited - income).clip(lower=0),
            "chance of shortfall %": 100.0 * (credited - income > least),
            "cost": cost,
        }
        tables = {
            "Allocation now": allocation_now(result),
            "Expected balance sheet by stage": expected_columns(nodes, balance),
            "Expected income by stage": expected_columns(nodes, earnings),
            "Expected weights by stage": expected_weights(result),
        }
        if self.limits:
            tables["Expected price of each limit"] = limit_prices(result)
        return tables

    def roles(self, result: Result) -> Roles:
        wealth, liability, income, credited = (
            total_of(result, name) for name in ("wealth", "liability", "income", "credited")
        )
        short = {"income shortfall": credited - income, "below liability": liability - wealth}
        return Roles(target="liability", shortfall={k: v.clip(lower=0) for k, v in short.items()})


def _is_by_period(values: tuple[Any, ...]) -> bool:
    return bool(values) and isinstance(values[0], tuple)
