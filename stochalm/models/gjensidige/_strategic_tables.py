"""What a life insurer reads off a solved strategic allocation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from stochalm.models import Roles, entries, expected_by_stage, limit_prices, percentages, scalar
from stochalm.models.gjensidige._strategic import LEGAL_ADEQUACY
from stochalm.models.gjensidige._tactical_tables import attribution
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.gjensidige._strategic import GjensidigeSAA

# Of the initial reserve. Many nodes sit exactly on a target, give or take a solver's tolerance.
_NEGLIGIBLE = 1e-5
_MOST_NODES_LISTED = 10
_ACCOUNTS = ("assets", "reserve", "buffer", "debt", "equity", "profit", "bonus")


def summary(model: GjensidigeSAA, result: Result) -> dict[str, pd.DataFrame]:
    """The allocation, the accounts, the chance of missing each target, and any extra bonus."""
    nodes, holdings = result.frame("assets"), result.frame("holdings")
    names = [*_ACCOUNTS, "risk_weighted_assets"]
    names += ["behind_competitors"] if model.competitors else []
    book = pd.DataFrame({name: scalar(result.frame(name)) for name in names}, nodes.index)
    book["legal bonus"] = model.bonus_share * book["profit"].clip(lower=0)
    book["extra bonus"] = book["bonus"] - book["legal bonus"]

    tree, now = result.tree, result.root["holdings"]
    first = tree.at_stage(1)
    returns = {asset: values[first] for asset, values in tree["return"].items()}
    tables = {
        "Allocation now": _allocation(model, now),
        "Return and risk by asset in the first year": attribution(
            now, returns, tree.path_probability[first]
        ),
        "Expected accounts by year": expected_by_stage(nodes, book[list(_ACCOUNTS)]),
        "Chances by year": expected_by_stage(nodes, _events(model, book)),
        "Expected weights by year": expected_by_stage(holdings, percentages(entries(holdings))),
    }
    if model._legal_limits():
        prices = result.duals("legal_limits")
        tables["Expected price of each legal limit"] = expected_by_stage(prices, entries(prices))
    if model.limits:
        tables["Expected price of each limit"] = limit_prices(result.duals("limits"))
    return tables | _extra_bonus(model, nodes, book)


def roles(model: GjensidigeSAA, result: Result) -> Roles:
    """A report's terms: the buffer is held against its two targets."""
    weighted, reserve = (scalar(result.frame(name)) for name in ("risk_weighted_assets", "reserve"))
    targets = {
        "adequacy target": model.adequacy_target * weighted,
        "solvency target": model.solvency_target * reserve,
    }
    return Roles(wealth="buffer", target=targets, limits=("legal_limits", "limits"))


def _allocation(model: GjensidigeSAA, holdings: dict[str, float]) -> pd.DataFrame:
    now = pd.Series(holdings).rename_axis("asset")
    table = pd.DataFrame({"holdings": now, "weight %": 100 * now / now.sum()})
    table["trade"] = now.sub(pd.Series(model.initial_holdings), fill_value=0.0)
    if model.competitors:
        table["competitors %"] = 100 * pd.Series(model.competitors).reindex(now.index).fillna(0)
    return table


def _events(model: GjensidigeSAA, book: pd.DataFrame) -> pd.DataFrame:
    """100 at the nodes where each event happens, and 0 at the others."""
    buffer, weighted = book["buffer"], book["risk_weighted_assets"]
    amounts = {
        "loss %": -book["profit"],
        "below adequacy target %": model.adequacy_target * weighted - buffer,
        "below legal adequacy %": LEGAL_ADEQUACY * weighted - buffer,
        "below solvency target %": model.solvency_target * book["reserve"] - buffer,
        "no buffer %": -buffer,
        "extra bonus %": book["extra bonus"],
    }
    if model.competitors:
        amounts["behind competitors %"] = book["behind_competitors"]
    table = pd.DataFrame(amounts)
    return (100.0 * (table > _NEGLIGIBLE * model.initial_reserve)).where(table.notna())


def _extra_bonus(
    model: GjensidigeSAA, nodes: pd.DataFrame, book: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The nodes that pay more than the law asks, as they may to widen the legal limits."""
    paying = book[book["extra bonus"] > _NEGLIGIBLE * model.initial_reserve]
    if paying.empty:
        return {}
    columns = ["profit", "legal bonus", "extra bonus"]
    listed = paying.nlargest(_MOST_NODES_LISTED, "extra bonus")[columns]
    title = "Nodes that pay more than the legal bonus"
    if len(listed) < len(paying):
        title += f": the largest {len(listed)} of {len(paying):,}"
    return {title: nodes[["stage", "probability"]].reindex(listed.index).join(listed)}
