"""Dynamic financial analysis: an insurer's assets, business, reinsurance and capital.

J. Mulvey, B. Pauling, S. Britt and F. Morin, chapter 12 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007. The insurance rows are ours.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import Amount, CostRate, Number, ParameterError, Rate, Share
from stochalm.blocks import Limit, add_limits, add_trading
from stochalm.models import PreparedProgram, Roles, TreeModel
from stochalm.models.dfa._business import Line, Treaty, check_business
from stochalm.models.dfa._data import CASH, prepared, selling_cost
from stochalm.models.dfa._tables import Accounts
from stochalm.program import Node, Program
from stochalm.risk import CVaR
from stochalm.trees import Tree, whole_tree

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from stochalm.findings import Chart
    from stochalm.result import Result


class DFA(TreeModel):
    """Maximise the owners' expected final surplus, less its risk.

    The tree is yearly. It holds ``return.<asset>`` with ``return.cash``, ``loss_ratio.<line>``,
    yields such as ``yield.5y``, and perhaps a further ``cash_flow``. Rates are fractions a year.

    Args:
        initial_holdings: money by asset.
        transaction_cost: the share of a trade that is lost: one number, or by asset. Cash is free.
        limits: on the shares of the holdings.
        lines: the lines of business, by name.
        treaties: the reinsurance that can be bought, by name.
        max_dividend, max_injection: money in a year, to the owners and from them.
        issue_cost: of a unit of new capital.
        risk_measure: what counts as the risk of the final surplus.
        risk_weight: of that risk in the objective. The rest is the expected surplus's.
        level: CVaR is the mean of the worst ``1 - level``.
    """

    initial_holdings: dict[str, Amount]
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    limits: tuple[Limit, ...] = ()
    max_turnover: Share | None = None
    """A year's sales, as a share of the assets."""

    lines: Annotated[dict[str, Line], pydantic.Field(min_length=1)]
    treaties: dict[str, Treaty] = {}  # noqa: RUF012 (pydantic copies defaults)
    discount_rate: Rate | None = None
    """For reserves, in place of the tree's yields."""

    max_leverage: Annotated[Number, pydantic.Field(gt=0, le=20)]
    """A year's premiums over capital."""
    max_dividend: Amount | None = None
    max_injection: Amount = 0.0
    issue_cost: Share = 0.0
    capital_cost: Share = 0.0
    """What owners lose in a year on capital that stays in the firm, as through tax."""
    downgrade_below: Amount | None = None
    """The capital that the rating needs. It is only reported on."""

    risk_measure: Literal["cvar", "shortfall", "deficit", "variance"] = "cvar"
    risk_weight: Share = 0.0
    level: Annotated[Share, pydantic.Field(ge=0.5, lt=1)] = 0.99
    target: Number | None = None
    """For the final surplus."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_business(self.lines, self.treaties)
        if self.risk_measure == "shortfall" and self.target is None:
            raise ParameterError('the measure "shortfall" needs this key; add it', ("target",))
        if isinstance(self.transaction_cost, dict) and self.transaction_cost.get(CASH):
            raise ParameterError("cash is not traded; remove this", ("transaction_cost", CASH))
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree."""
        program = PreparedProgram(
            tree, self._rule, "max", lambda given: prepared(self, whole_tree(given, "dfa")), self
        )
        if self.risk_measure == "cvar" and self.risk_weight:
            return program.with_risk(CVaR(level=self.level, weight=self.risk_weight))
        return program

    def _rule(self, m: Any, node: Node, parent: Any) -> Any:
        data = node["insurer"]
        held, cash, account = dict(data["initial"]), data["cash_flow"], 0.0
        self._add_claims(m, node, parent)
        if not node.is_root:
            held = {a: (1 + node["return"][a]) * x for a, x in parent.holdings.items()}
            recoveries = sum(data["recovery"][k] * parent.cover[k] for k in self.treaties)
            m.recoveries = pyo.Expression(expr=recoveries)
            cash += m.recoveries - sum(m.claims.values())
            account = (1 + node["return"][CASH]) * parent.owners_account
            account -= self.capital_cost * parent.capital
        reserves = sum(m.reserves.values())
        m.opening_capital = pyo.Expression(expr=sum(held.values()) + cash - reserves)
        m.capital = pyo.Var()

        if node.is_leaf:
            m.assets = pyo.Var()
            m.budget = pyo.Constraint(expr=m.assets == sum(held.values()) + cash)
            m.balance_sheet = pyo.Constraint(expr=m.capital == m.assets - reserves)
            m.final_surplus = pyo.Expression(expr=m.capital + account)
            return self._reward(m, parent)

        self._add_underwriting(m, node)
        self._add_owners(m, account)
        self._add_investment(m, node, held, cash + m.unearned - m.dividend + m.injection)
        m.balance_sheet = pyo.Constraint(expr=m.capital == m.assets - reserves - m.unearned)
        m.leverage = pyo.Constraint(expr=sum(m.volume.values()) <= self.max_leverage * m.capital)
        if self.risk_measure == "variance" and self.risk_weight:
            m.mean_surplus = pyo.Var() if node.is_root else pyo.Expression(expr=parent.mean_surplus)
        return None

    def _add_claims(self, m: Any, node: Node, parent: Any) -> None:
        """``due[line, years]`` is what known losses will cost so many years on."""
        due: dict[tuple[str, int], Any] = {}
        discount = node["insurer"]["discount"]
        for name, line in self.lines.items():
            if node.is_root:
                amounts = dict(enumerate(line.outstanding, 1))
            else:
                loss = node["loss_ratio"][name] * parent.volume[name]
                amounts = {years: share * loss for years, share in enumerate(line.payout)}
                for years in range(line.years_ahead):
                    amounts[years] = amounts.get(years, 0.0) + parent.due[name, years + 1]
            due |= {(name, years): amounts.get(years, 0.0) for years in range(line.years_ahead + 1)}
        ahead = [key for key in due if key[1]]
        m.due = pyo.Expression(ahead, rule={key: due[key] for key in ahead})
        m.claims = pyo.Expression(list(self.lines), rule=lambda _, name: due[name, 0])
        m.reserves = pyo.Expression(
            list(self.lines),
            rule=lambda _, name: sum(discount[h] * due[j, h] for j, h in ahead if j == name),
        )

    def _add_underwriting(self, m: Any, node: Node) -> None:
        bounds = {name: (line.min_volume, line.max_volume) for name, line in self.lines.items()}
        m.volume = pyo.Var(list(self.lines), bounds=bounds)
        m.cover = pyo.Var(list(self.treaties), bounds=(0, 1))
        # Cover for business that is not written would be a bet on catastrophes.
        insurable = {
            (name, line): volume * m.cover[name] <= m.volume[line]
            for name, treaty in self.treaties.items()
            for line, volume in treaty.book.items()
        }
        m.insurable = pyo.Constraint(list(insurable), rule=insurable)
        premiums = sum((1 - line.expense_ratio) * m.volume[j] for j, line in self.lines.items())
        ceded = sum(node["insurer"]["price"][k] * m.cover[k] for k in self.treaties)
        m.unearned = pyo.Expression(expr=premiums - ceded)

    def _add_owners(self, m: Any, account: Any) -> None:
        m.dividend = pyo.Var(bounds=(0, self.max_dividend))
        m.injection = pyo.Var(bounds=(0, self.max_injection))
        m.owners_account = pyo.Var()
        m.owners = pyo.Constraint(
            expr=m.owners_account == account + m.dividend - (1 + self.issue_cost) * m.injection
        )

    def _add_investment(self, m: Any, node: Node, held: dict[str, Any], cash: Any) -> None:
        selling = {asset: selling_cost(self, asset) for asset in held}
        # The cost comes out of the money paid, where the block adds it to the amount bought.
        buying = {asset: cost / (1 - cost) for asset, cost in selling.items()}
        add_trading(m, held, cash=cash, buying_cost=buying, selling_cost=selling)
        m.assets = pyo.Expression(expr=sum(m.holdings.values()))
        add_limits(m, self.limits, m.holdings, stage=node.stage)
        if self.max_turnover is not None:
            free = [asset for asset in held if asset != CASH and asset not in m.sell]
            m.free_sale = pyo.Var(free, within=pyo.NonNegativeReals)
            m.free_sales = pyo.Constraint(
                free, rule=lambda _, a: m.free_sale[a] >= held[a] - m.holdings[a]
            )
            sales = sum(m.sell.values()) + sum(m.free_sale.values())
            m.turnover = pyo.Constraint(expr=sales <= self.max_turnover * m.assets)

    def _reward(self, m: Any, parent: Any) -> Any:
        if self.risk_measure == "cvar" or not self.risk_weight:
            return m.final_surplus
        if self.risk_measure == "variance":
            m.deviation = pyo.Var()
            m.miss = pyo.Constraint(expr=m.deviation == m.final_surplus - parent.mean_surplus)
            m.risk = pyo.Expression(expr=m.deviation**2)
        else:
            below = -m.capital if self.risk_measure == "deficit" else self.target - m.final_surplus
            m.risk = pyo.Var(within=pyo.NonNegativeReals)
            m.miss = pyo.Constraint(expr=m.risk >= below)
        return (1 - self.risk_weight) * m.final_surplus - self.risk_weight * m.risk

    def state_prices(self, result: Result) -> pd.Series:
        """What a unit of cash at each node is worth in cash today, with its probability.

        A small ``cash_flow`` is worth the sum of its amounts times these.
        """
        return Accounts(self, result).state_prices()

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that an insurer's board reads, by title."""
        return Accounts(self, result).summary()

    def roles(self, result: Result) -> Roles:
        return Accounts(self, result).roles()

    def charts(self, result: Result) -> tuple[Chart, ...]:
        return Accounts(self, result).charts()
