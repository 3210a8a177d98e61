"""Rebalancing a portfolio at proportional costs."""

from collections.abc import Hashable, Mapping
from typing import Any

import pyomo.core as pyo

from stochalm.trees import is_number


def add_trading(
    m: Any,
    before: Mapping[Any, Any],
    *,
    cash: Any = 0,
    buying_cost: Any = 0,
    selling_cost: Any = None,
    unit: Any = 1,
) -> None:
    """Let a node trade from the values ``before`` to new non-negative ``m.holdings``.

        inventory   holdings_i = before_i + buy_i - sell_i
        budget      sum_i (1 + buying_cost_i) buy_i - sum_i (1 - selling_cost_i) sell_i = cash

    Args:
        m: the node's block, or a block within it for each of several accounts.
        before: the value of each asset before trading. Its keys are the assets.
        cash: money that comes in, or goes out if negative.
        buying_cost: a share of the amount traded, for all assets or by asset.
        selling_cost: the same, and by default equal to ``buying_cost``.
        unit: the size of the fund, by which the inventory rows are divided. An asset that is not
            held is then checked to a sliver of that, and not of one unit of money.

    An asset that trades for free has no ``buy``, ``sell`` or ``inventory``: nothing would tell
    buying and selling at once from doing neither.
    """
    m.holdings = pyo.Var(list(before), within=pyo.NonNegativeReals)
    costs = add_trading_costs(
        m, before, m.holdings, buying_cost=buying_cost, selling_cost=selling_cost, unit=unit
    )
    bought = sum(m.buy[a] - m.sell[a] if a in m.buy else m.holdings[a] - before[a] for a in before)
    m.budget = pyo.Constraint(expr=bought + costs == cash)


def add_trading_costs(
    m: Any,
    before: Mapping[Any, Any],
    after: Mapping[Any, Any],
    *,
    buying_cost: Any = 0,
    selling_cost: Any = None,
    unit: Any = 1,
) -> Any:
    """Return the cost of trading from ``before`` to ``after``, which may be long or short.

        inventory   after_i = before_i + buy_i - sell_i
        cost        sum_i buying_cost_i buy_i + selling_cost_i sell_i

    This is ``add_trading`` without holdings or a budget, so the rule must charge the cost.
    """
    buying = _by_asset(buying_cost, before)
    selling = buying if selling_cost is None else _by_asset(selling_cost, before)
    costly = [
        a for a in before if not all(is_number(c) and c == 0 for c in (buying[a], selling[a]))
    ]

    m.buy = pyo.Var(costly, within=pyo.NonNegativeReals)
    m.sell = pyo.Var(costly, within=pyo.NonNegativeReals)
    untraded = {a: after[a] - m.buy[a] + m.sell[a] - before[a] for a in costly}
    m.inventory = pyo.Constraint(costly, rule={a: untraded[a] / unit == 0 for a in costly})
    return sum(buying[a] * m.buy[a] + selling[a] * m.sell[a] for a in costly)


def _by_asset(cost: Any, assets: Mapping[Any, Any]) -> Mapping[Hashable, Any]:
    return cost if isinstance(cost, Mapping) else dict.fromkeys(assets, cost)
