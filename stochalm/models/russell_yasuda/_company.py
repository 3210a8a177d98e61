"""The Russell-Yasuda Kasai model of the whole company.

It follows the account of Cariño and Ziemba (1998) in Ariyawansa and Felt's collection of test
problems. The letters in the comments are those of docs/models/russell-yasuda.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import pydantic
import pyomo.core as pyo

from stochalm.base import Number, Rate, Share
from stochalm.blocks import Limit, add_shortfall
from stochalm.models import (
    Roles,
    TreeModel,
    entries_of,
    expected_by_stage,
    expected_columns,
    in_years,
    limit_prices,
    percentages,
    scalar,
    total_of,
    years_of,
)
from stochalm.models.russell_yasuda._accounts import (
    DIRECT,
    GENERAL,
    Account,
    Costs,
    ExogenousAccount,
    Loans,
    MergedClass,
    Mixes,
    SavingsAccount,
    Stage,
    add_opening_balance,
    add_portfolio,
    mixes_at,
)
from stochalm.models.russell_yasuda._checks import (
    SMALLEST_SHORTFALL,
    accounts_of,
    check_against,
    check_company,
    split_assets,
)
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, require_whole

if TYPE_CHECKING:
    import networkx as nx


class RussellYasudaCompany(TreeModel):
    """Maximise the firm's wealth at the horizon, less the compounded costs of its shortfalls.

    The tree is that of ``RussellYasuda``, with the policies' data by savings account, such as
    ``deposits.<account>``. It may add the general account's ``premiums``, ``claims`` and
    ``general_liability``.

    Args:
        savings: the savings accounts, by name.
        general: the general account.
        exogenous: the exogenous account, with its opening assets and their growth.
        costs: of each kind of shortfall.
        tax_rate: on a positive profit.
        merged_classes: assets that are held only together from some stage on.
        loans: illiquid assets, whose holdings can change only slowly.
    """

    savings: dict[str, SavingsAccount] = pydantic.Field(min_length=1)
    general: Account
    exogenous: ExogenousAccount | None = None
    costs: Costs
    discount_rate: Rate = 0.0
    """A year. It carries each cost forward to the horizon."""
    tax_rate: Share = 0.0
    profit_target: Number = 0.0
    """In money a year, before tax."""
    interim_stages: tuple[Stage, ...] = ()
    """The stages that fall within a financial year. All others are year ends."""
    end_effects: bool = False
    """Whether the last period stands for all the years beyond the horizon."""
    ring_fenced: bool = True
    """If false, money moves between the general and the savings accounts freely, both ways."""
    merged_classes: tuple[MergedClass, ...] = ()
    loans: tuple[Loans, ...] = ()
    limits: tuple[Limit, ...] = ()
    """On the firm's holdings. A limit may name vehicles as well as assets."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_company(self)
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree."""
        tree = in_years(tree)
        assets = split_assets(tree)
        ends = tree.parent[tree.is_leaf] if self.end_effects else tree.is_leaf
        horizon = float(tree.time[ends].max())
        check_against(self, tree, assets, horizon)
        growth, columns = 1 + self.discount_rate, tree.keys()

        def rule(m: Any, node: Node, parent: Any) -> Any:
            mixes = mixes_at(node.stage, accounts_of(self), self.merged_classes, assets)
            m.time = pyo.Expression(expr=node.time)
            if node.is_leaf:
                m.value = pyo.Var(list(accounts_of(self)), within=pyo.NonNegativeReals)
            else:
                add_portfolio(m, mixes, accounts_of(self), self.limits, node.stage)
            if node.is_root:
                self._open(m)
                return None

            period = _Period(self, m, node, parent, columns=columns)
            period.savings_accounts()
            period.general_account()
            period.move_cash()
            if not node.is_leaf:
                period.limit_loans(mixes)
            m.cost = pyo.Expression(list(period.costs), initialize=period.costs)
            cost = sum(m.cost.values())

            if not node.is_leaf:
                return -(growth ** (horizon - node.time)) * cost
            if not self.end_effects:
                return growth ** (horizon - node.time) * (m.wealth - cost)
            perpetuity = 1 / (growth**period.years - 1)
            return growth ** (horizon - parent.time) * (parent.wealth - perpetuity * cost)

        return Program(tree, rule, sense="max")

    def _open(self, m: Any) -> None:
        accounts, outside = accounts_of(self), self.exogenous
        add_opening_balance(m, accounts)
        _name(m, "liability", {name: a.initial_liability for name, a in accounts.items()})
        _name(m, "accrued_income", {name: a.initial_accrued_income for name, a in accounts.items()})
        _name(
            m, "accrued_interest", {s: a.initial_accrued_interest for s, a in self.savings.items()}
        )
        m.year_start = pyo.Expression(expr=m.time)
        m.exogenous = pyo.Expression(expr=outside.initial_assets if outside else 0.0)
        m.wealth = pyo.Expression(expr=sum(m.value.values()) + m.exogenous)

    def needs_whole_tree(self) -> str | None:
        return "the check of the exogenous account looks at all of it" if self.exogenous else None

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that an insurer reads, by title."""
        require_whole(result.tree, "summary")
        nodes, positions = result.frame("wealth"), result.frame("positions")
        now = pd.Series(result.root["holdings"]).rename_axis(["account", "asset", "vehicle"])
        wealth, liability = scalar(nodes), total_of(result, "liability")
        balance = {
            "years": years_of(nodes),
            **{f"in {name}": value for name, value in entries_of(result.frame("value")).items()},
            "exogenous": scalar(result.frame("exogenous")),
            "all assets": wealth,
            "liabilities": liability,
            "surplus": wealth - liability,
        }
        earnings = {
            "income": total_of(result, "income"),
            "interest credited": total_of(result, "credited"),
        }
        closes_a_year = _closes_a_year(self, nodes)
        if closes_a_year:
            profit = total_of(result, "profit")
            earnings |= {
                "profit": profit,
                "target": total_of(result, "profit_target"),
                "tax": self.tax_rate * profit.clip(lower=0),
            }
        short = _shortfalls(self, result, closes_a_year)
        least = SMALLEST_SHORTFALL * wealth.iloc[0]
        tables = {
            "Allocation now, by account": _crossed(now, "account"),
            "Allocation now, by vehicle": _crossed(now, "vehicle"),
            "Expected balance sheet by stage": expected_columns(
                _counted(self, result, nodes), balance
            ),
            "Expected income and profit by stage": expected_columns(nodes, earnings),
            "Expected shortfalls by stage": expected_columns(nodes, short),
            "Chance of each shortfall by stage": expected_columns(
                nodes, {f"{kind} %": 100.0 * (amount > least) for kind, amount in short.items()}
            ),
            "Expected weights by stage": expected_by_stage(
                positions, percentages(_by_asset(positions))
            ),
        }
        if self.limits:
            tables["Expected price of the firm's limits"] = limit_prices(result)
        prices = [
            limit_prices(result, f"limits.{name}").add_prefix(f"{name}: ")
            for name, account in accounts_of(self).items()
            if account.limits
        ]
        if prices:
            tables["Expected price of the accounts' limits"] = pd.concat(
                prices, axis=1
            ).sort_index()
        return tables

    def roles(self, result: Result) -> Roles:
        nodes = result.frame("wealth")
        short = _shortfalls(self, result, _closes_a_year(self, nodes))
        return Roles(
            holdings=dict(_by_asset(result.frame("positions")).items()),
            wealth={"assets": scalar(_counted(self, result, nodes))},
            target={"liabilities": total_of(result, "liability")},
            shortfall={f"{kind} shortfall": amount for kind, amount in short.items()},
        )


class _Period:
    """The equations of the period that ends at one node."""

    def __init__(
        self, model: RussellYasudaCompany, m: Any, node: Node, parent: Any, columns: list[Any]
    ) -> None:
        self.model, self.m, self.node, self.parent = model, m, node, parent
        self.years = node.time - parent.time
        self.is_year_end = node.stage not in model.interim_stages
        self.costs: dict[str, Any] = {}

        # D, and V' + K + D. A vehicle pays out its capital gains, which makes them income.
        price, income = node["price_return"], node["income_return"]
        earned, self.grown = (dict.fromkeys(accounts_of(model), 0.0) for _ in range(2))
        self.carried = {}
        for (name, asset, vehicle), held in parent.positions.items():
            total = price[asset] + income[asset]
            earned[name] += (income[asset] if vehicle == DIRECT else total) * held
            self.carried[name, asset, vehicle] = (1 + total) * held
            self.grown[name] += self.carried[name, asset, vehicle]
        _name(m, "income", earned)

        # g L', F - P - I, and L.
        credited, self.paid, self.inflow = {}, {}, {}
        for name in model.savings:
            rate, deposits, principal, self.paid[name] = (
                node[key][name] if isinstance(node[key], Mapping) else node[key]
                for key in ("credited_rate", "deposits", "principal", "interest")
            )
            credited[name] = rate * parent.liability[name]
            self.inflow[name] = deposits - principal - self.paid[name]
        _name(m, "credited", credited)
        premiums, claims = (node[key] if key in columns else 0 for key in ("premiums", "claims"))
        self.inflow[GENERAL] = premiums - claims
        owed = {a: parent.liability[a] + credited.get(a, 0) + self.inflow[a] for a in earned}
        if "general_liability" in columns:
            owed[GENERAL] = node["general_liability"]
        _name(m, "liability", owed)

    def shortfall(self, kind: str, index: list[str] | None = None) -> Any:
        """A new shortfall with its cost, or None if that kind has no cost."""
        cost = self.model.costs.at(kind, self.node.stage)
        if cost is None:
            return None
        amount, self.costs[kind] = add_shortfall(self.m, f"{kind}_shortfall", cost, index=index)
        return amount

    def savings_accounts(self) -> None:
        """Interest must be earned as income by each year end, and reserves should be covered."""
        m, parent, savings = self.m, self.parent, list(self.model.savings)
        due = {s: parent.accrued_interest[s] + m.credited[s] for s in savings}
        _name(m, "accrued_interest", {s: due[s] - self.paid[s] for s in savings})
        earned = {a: parent.accrued_income[a] + m.income[a] for a in accounts_of(self.model)}

        if self.is_year_end:
            w = self.shortfall("income", savings)
            v = m.income_surplus = pyo.Var(savings, within=pyo.NonNegativeReals)
            m.cover_interest = pyo.Constraint(
                savings, rule={s: earned[s] + w[s] - v[s] == due[s] for s in savings}
            )
            self.settled = {s: w[s] - v[s] for s in savings}
            # Once the year is settled A = N, and the general account starts afresh.
            _name(m, "accrued_income", {s: m.accrued_interest[s] for s in savings} | {GENERAL: 0})
        else:
            self.settled = dict.fromkeys(savings, 0)
            m.accrued_income = pyo.Var(list(earned))
            m.accrue = pyo.Constraint(
                list(earned),
                rule={a: m.accrued_income[a] == earned[a] - self.paid.get(a, 0) for a in earned},
            )

        # q - z
        surplus = {s: self.grown[s] - parent.liability[s] - m.credited[s] for s in savings}
        _name(m, "reserve_surplus", surplus)
        if (z := self.shortfall("reserve", savings)) is not None:
            m.cover_reserve = pyo.Constraint(
                savings, rule={s: m.reserve_surplus[s] + z[s] >= 0 for s in savings}
            )

    def general_account(self) -> None:
        """The year's profit is taxed and has a target, and the firm should stay solvent."""
        model, m, parent = self.model, self.m, self.parent
        self.tax, self.drawn = 0, 0
        m.year_start = pyo.Expression(expr=m.time if self.is_year_end else parent.year_start)
        if self.is_year_end:
            earned = parent.accrued_income[GENERAL] + m.income[GENERAL]
            m.profit = pyo.Expression(expr=earned - sum(self.settled.values()))
            m.profit_target = pyo.Expression(
                expr=model.profit_target * (m.time - parent.year_start)
            )
            if model.tax_rate:
                m.taxable_profit = pyo.Var(within=pyo.NonNegativeReals)
                m.declare_profit = pyo.Constraint(expr=m.taxable_profit >= m.profit)
                self.tax = model.tax_rate * m.taxable_profit
            if (w := self.shortfall("profit")) is not None:
                m.meet_target = pyo.Constraint(expr=m.profit + w >= m.profit_target)
                self.drawn = w if model.exogenous else 0

        own_funds = parent.exogenous + self.grown[GENERAL] - parent.liability[GENERAL]
        m.net_worth = pyo.Expression(expr=own_funds + sum(m.reserve_surplus.values()))
        if (z := self.shortfall("net_worth")) is not None:
            m.stay_solvent = pyo.Constraint(expr=m.net_worth + z >= 0)

    def move_cash(self) -> None:
        """Each account's new value. What one account receives, another pays."""
        model, m, savings = self.model, self.m, list(self.model.savings)
        if model.ring_fenced:
            y = self.shortfall("savings_cash", savings)
        else:
            y = m.transfer = pyo.Var(savings)
        received = {s: self.settled[s] + y[s] for s in savings}

        if model.exogenous:
            drawn = self.drawn + self.shortfall("general_cash")
            m.exogenous = pyo.Var()
            m.draw = pyo.Constraint(
                expr=m.exogenous
                == self.parent.exogenous - drawn + model.exogenous.growth * self.years
            )
        else:
            drawn, m.exogenous = 0, pyo.Expression(expr=0.0)
        received[GENERAL] = drawn - self.tax - sum(received.values())

        m.cash = pyo.Constraint(
            list(received),
            rule={a: m.value[a] == self.grown[a] + received[a] + self.inflow[a] for a in received},
        )
        m.wealth = pyo.Expression(expr=sum(m.value.values()) + m.exogenous)

    def limit_loans(self, mixes: Mixes) -> None:
        """Loans can be neither called in nor made quickly."""
        terms = {asset: loans for loans in self.model.loans for asset in loans.assets}
        rows = {}
        for (name, held_as, vehicle), mix in mixes.items():
            if (loans := terms.get(next(iter(mix)))) is None:
                continue
            key = (name, held_as, vehicle)
            held, before = self.m.holdings[key], sum(self.carried[name, a, vehicle] for a in mix)
            if loans.lower == loans.upper:
                rows[*key, "fixed"] = held == loans.lower**self.years * before
                continue
            if loans.lower:
                rows[*key, "lower"] = held >= loans.lower**self.years * before
            if loans.upper is not None:
                rows[*key, "upper"] = held <= loans.upper**self.years * before
        self.m.loans = pyo.Constraint(list(rows), rule=rows)


def _name(m: Any, name: str, values: Mapping[str, Any]) -> None:
    """Put expressions by account where children and results can read them."""
    m.add_component(name, pyo.Expression(list(values), initialize=values))


def _by_asset(positions: pd.DataFrame) -> pd.DataFrame:
    return entries_of(positions).T.groupby(lambda key: key[1], sort=False).sum().T


def _closes_a_year(model: RussellYasudaCompany, nodes: pd.DataFrame) -> bool:
    return bool(set(nodes["stage"]) - {0, *model.interim_stages})


def _counted(model: RussellYasudaCompany, result: Result, nodes: pd.DataFrame) -> pd.DataFrame:
    """Wealth beyond the horizon is worth nothing to the model, so it says nothing."""
    return nodes[~result.tree.is_leaf] if model.end_effects else nodes


def _shortfalls(
    model: RussellYasudaCompany, result: Result, closes_a_year: bool
) -> dict[str, pd.Series]:
    """Taken from the accounts where possible, since a shortfall that costs nothing is not tight."""

    def below_zero(values: pd.DataFrame) -> pd.Series:
        return (-values).clip(lower=0).sum(axis=1)

    def values(name: str) -> pd.DataFrame:
        return entries_of(result.frame(name))

    short = {}
    if closes_a_year:
        short["income"] = below_zero(values("income_surplus") - values("income_shortfall"))
        missed = total_of(result, "profit_target") - total_of(result, "profit")
        short["profit"] = missed.clip(lower=0)
    short["reserve"] = below_zero(values("reserve_surplus"))
    short["net worth"] = below_zero(values("net_worth"))
    if model.ring_fenced:
        short["savings cash"] = total_of(result, "savings_cash_shortfall")
    if model.exogenous:
        short["general cash"] = total_of(result, "general_cash_shortfall")
    return short


def _crossed(holdings: pd.Series, level: str) -> pd.DataFrame:
    table = holdings.groupby(["asset", level], sort=False).sum().unstack(sort=False)
    total = table.sum(axis=1)
    extra = pd.DataFrame({"all": total, "weight %": 100 * total / total.sum()})
    return pd.concat([table, extra], axis=1)
