"""What an insurer reads off a solved Russell-Yasuda model."""

from __future__ import annotations

from typing import TYPE_CHECKING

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
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.russell_yasuda._basic import RussellYasuda
    from stochalm.models.russell_yasuda._company import RussellYasudaCompany

# Of the initial assets. Many nodes earn exactly what they must, give or take a solver's tolerance.
_SMALLEST_SHORTFALL = 1e-6


def basic_summary(model: RussellYasuda, result: Result) -> dict[str, pd.DataFrame]:
    """The allocation, the balance sheet, income against credited interest, and limits' prices."""
    holdings, nodes = result.frame("holdings"), result.frame("wealth")
    wealth, liability, income, credited, cost = (
        scalar(result.frame(name)) for name in ("wealth", "liability", "income", "credited", "cost")
    )
    least = _SMALLEST_SHORTFALL * model.initial_assets
    now = pd.Series(result.root["holdings"]).rename_axis("asset")
    balance = {
        "years": years(nodes),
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
        "Allocation now": pd.DataFrame({"holdings": now, "weight %": 100 * now / now.sum()}),
        "Expected balance sheet by stage": _expected(nodes, balance),
        "Expected income by stage": _expected(nodes, earnings),
        "Expected weights by stage": expected_by_stage(holdings, percentages(entries(holdings))),
    }
    if model.limits:
        tables["Expected price of each limit"] = limit_prices(result.duals("limits"))
    return tables


def basic_roles(result: Result) -> Roles:
    """A report's terms: wealth is held against the liability, and income against the interest."""
    wealth, liability, income, credited = (
        _total(result, name) for name in ("wealth", "liability", "income", "credited")
    )
    short = {"income shortfall": credited - income, "below liability": liability - wealth}
    return Roles(target="liability", shortfall={k: v.clip(lower=0) for k, v in short.items()})


def company_roles(model: RussellYasudaCompany, result: Result) -> Roles:
    """A report's terms, for the firm as a whole."""
    nodes = result.frame("wealth")
    short = _shortfalls(model, result, _closes_a_year(model, nodes))
    return Roles(
        holdings=dict(_by_asset(result.frame("positions")).items()),
        wealth={"assets": scalar(_counted(model, result, nodes))},
        target={"liabilities": _total(result, "liability")},
        shortfall={f"{kind} shortfall": amount for kind, amount in short.items()},
    )


def company_summary(model: RussellYasudaCompany, result: Result) -> dict[str, pd.DataFrame]:
    """The allocation by account and vehicle, the firm's accounts, and its shortfalls."""
    nodes, positions = result.frame("wealth"), result.frame("positions")
    now = pd.Series(result.root["holdings"]).rename_axis(["account", "asset", "vehicle"])
    wealth, liability = scalar(nodes), _total(result, "liability")
    balance = {
        "years": years(nodes),
        **{f"in {name}": value for name, value in entries(result.frame("value")).items()},
        "exogenous": scalar(result.frame("exogenous")),
        "all assets": wealth,
        "liabilities": liability,
        "surplus": wealth - liability,
    }
    earnings = {"income": _total(result, "income"), "interest credited": _total(result, "credited")}
    closes_a_year = _closes_a_year(model, nodes)
    if closes_a_year:
        profit = _total(result, "profit")
        earnings |= {
            "profit": profit,
            "target": _total(result, "profit_target"),
            "tax": model.tax_rate * profit.clip(lower=0),
        }
    short = _shortfalls(model, result, closes_a_year)
    least = _SMALLEST_SHORTFALL * wealth.iloc[0]
    tables = {
        "Allocation now, by account": _crossed(now, "account"),
        "Allocation now, by vehicle": _crossed(now, "vehicle"),
        "Expected balance sheet by stage": _expected(_counted(model, result, nodes), balance),
        "Expected income and profit by stage": _expected(nodes, earnings),
        "Expected shortfalls by stage": _expected(nodes, short),
        "Chance of each shortfall by stage": _expected(
            nodes, {f"{kind} %": 100.0 * (amount > least) for kind, amount in short.items()}
        ),
        "Expected weights by stage": expected_by_stage(
            positions, percentages(_by_asset(positions))
        ),
    }
    if model.limits:
        tables["Expected price of the firm's limits"] = limit_prices(result.duals("limits"))
    prices = [
        limit_prices(result.duals(f"limits.{name}")).add_prefix(f"{name}: ")
        for name, account in model._accounts.items()
        if account.limits
    ]
    if prices:
        tables["Expected price of the accounts' limits"] = pd.concat(prices, axis=1).sort_index()
    return tables


def _by_asset(positions: pd.DataFrame) -> pd.DataFrame:
    return entries(positions).T.groupby(lambda key: key[1], sort=False).sum().T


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
        return entries(result.frame(name))

    short = {}
    if closes_a_year:
        short["income"] = below_zero(values("income_surplus") - values("income_shortfall"))
        missed = _total(result, "profit_target") - _total(result, "profit")
        short["profit"] = missed.clip(lower=0)
    short["reserve"] = below_zero(values("reserve_surplus"))
    short["net worth"] = below_zero(values("net_worth"))
    if model.ring_fenced:
        short["savings cash"] = _total(result, "savings_cash_shortfall")
    if model.exogenous:
        short["general cash"] = _total(result, "general_cash_shortfall")
    return short


def _total(result: Result, name: str) -> pd.Series:
    return entries(result.frame(name)).sum(axis=1)


def _crossed(holdings: pd.Series, level: str) -> pd.DataFrame:
    table = holdings.groupby(["asset", level], sort=False).sum().unstack(sort=False)
    total = table.sum(axis=1)
    extra = pd.DataFrame({"all": total, "weight %": 100 * total / total.sum()})
    return pd.concat([table, extra], axis=1)


def _expected(nodes: pd.DataFrame, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """Means by stage, over the nodes that have each column."""
    values = pd.DataFrame({name: values.reindex(nodes.index) for name, values in columns.items()})
    return expected_by_stage(nodes, values).dropna(how="all")
