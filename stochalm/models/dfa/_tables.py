"""A solved plan as an insurer's accounts, with the risk of each division."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import quantiles
from stochalm.errors import NoSolutionError
from stochalm.findings import Chart
from stochalm.models import Roles, entries_of, expected_by_stage, percentages, scalar
from stochalm.models.dfa._business import CASH_FLOW, FIRM, INVESTMENTS
from stochalm.models.dfa._data import CASH, resolves_tail

if TYPE_CHECKING:
    from stochalm.models.dfa._model import DFA
    from stochalm.result import Result
    from stochalm.trees import Tree

_PERCENTILES = (1, 5, 50, 95)
_NOISE = 1e-6  # of the assets


class Accounts:
    """Tables are by year, and their means are over the scenarios that last so long."""

    def __init__(self, model: DFA, result: Result) -> None:
        self.model, self.result, self.tree = model, result, result.tree
        self.nodes = result.frame("capital")  # which every node has
        self.noise = _NOISE * abs(self._total("assets").iloc[0])

    def _total(self, name: str) -> pd.Series:
        """At every node, and NaN where it has none."""
        return entries_of(self.result.frame(name)).sum(axis=1).reindex(self.nodes.index)

    def _by_year(self, values: Any) -> pd.DataFrame:
        table = pd.DataFrame(values).reindex(self.nodes.index)
        return expected_by_stage(self.nodes, table).dropna(how="all").rename_axis("year")

    def summary(self) -> dict[str, pd.DataFrame]:
        tables = {
            "Business to write now": self._business(),
            "Reinsurance to buy now": self._reinsurance(),
            "Expected asset mix": percentages(self._expected("holdings")),
            "Expected balance sheet": self._balance_sheet(),
            "Expected flows": self._flows(),
            "Capital before dividends and injections": self._capital(),
            "Final surplus": self.final_surplus(),
            "Capital by division, for the first year": self._divisions(),
            "Worth today of one unit of cash": self._worth_of_cash(),
        }
        return {title: table for title, table in tables.items() if not table.empty}

    def _expected(self, name: str) -> pd.DataFrame:
        return self._by_year(entries_of(self.result.frame(name)))

    def _business(self) -> pd.DataFrame:
        rows, volume = {}, self.result.root["volume"]
        for name, line in self.model.lines.items():
            losses = self.tree.conditional_mean(self.tree["loss_ratio"][name])[0]
            rows[name] = {
                "volume": volume[name],
                "least": line.min_volume,
                "most": line.max_volume,
                "loss ratio %": 100 * losses,
                "combined ratio %": 100 * (losses + line.expense_ratio),
            }
        return pd.DataFrame(rows).T.rename_axis("line")

    def _reinsurance(self) -> pd.DataFrame:
        if not self.model.treaties:
            return pd.DataFrame()
        return treaty_table(self.tree["insurer"], self.result.root["cover"])

    def _balance_sheet(self) -> pd.DataFrame:
        names = ("assets", "reserves", "unearned", "capital")
        table = self._by_year({name: self._total(name) for name in names})
        capital = table["capital"].where(table["capital"] > self.noise)
        return table.assign(**{"assets / capital": table["assets"] / capital})

    def _flows(self) -> pd.DataFrame:
        names = {"premiums": "volume", "claims": "claims"}
        names |= {"recoveries": "recoveries"} if self.model.treaties else {}
        names |= {"dividends": "dividend", "injections": "injection"}
        flows = {label: self._total(name) for label, name in names.items()}
        capital = self._total("capital")
        earlier = np.where(self.tree.stage > 0, capital.to_numpy()[self.tree.parent], np.nan)
        profit = capital + (flows["dividends"] - flows["injections"]).fillna(0) - earlier
        table = self._by_year(flows | {"profit": profit, "earlier": earlier})
        equity = table.pop("earlier")
        table["return on equity %"] = 100 * table["profit"] / equity.where(equity > self.noise)
        return table

    def _capital(self) -> pd.DataFrame:
        capital, rows = self._total("opening_capital").to_numpy(), {}
        for year in range(self.tree.stages):
            nodes = self.tree.at_stage(year)
            if (chance := self.tree.path_probability[nodes]).any():
                rows[year] = capital_figures(self.model, capital[nodes], chance, self.noise)
        return pd.DataFrame(rows).T.rename_axis("year")

    def final_surplus(self) -> pd.DataFrame:
        leaves = self.tree.is_leaf
        surplus, capital = (self._total(n).to_numpy()[leaves] for n in ("final_surplus", "capital"))
        figures = surplus_figures(self.model, self.tree.path_probability[leaves], surplus, capital)
        return pd.Series(figures).to_frame("value")

    def _divisions(self) -> pd.DataFrame:
        chance = self.tree.path_probability[self.tree.at_stage(1)]
        if not resolves_tail(len(chance), self.model.level):
            return pd.DataFrame()
        profits = first_year_profits(self.model, self.tree, self.result.root)
        return allocation(profits, chance, self.model.level)

    def state_prices(self) -> pd.Series:
        duals = scalar(self.result.duals("budget"))
        if not duals.iloc[0] > 1e-7:
            raise NoSolutionError(
                "there are no state prices, since more cash today would not improve the "
                "objective; lower risk_weight"
            )
        return (self.nodes["probability"] * duals / duals.iloc[0]).rename("state price")

    def _worth_of_cash(self) -> pd.DataFrame:
        with suppress(NoSolutionError):
            prices, chance = self.state_prices(), self.nodes["probability"]
            at_cash = chance / self.tree.path_product(1 + self._cash_return())
            table = pd.DataFrame({"by state prices": prices, "at the cash return": at_cash})
            return table.groupby(self.nodes["stage"]).sum().iloc[1:].rename_axis("year")
        return pd.DataFrame()

    def _cash_return(self) -> np.ndarray:
        return np.where(self.tree.stage > 0, self.tree["return"][CASH], 0)

    def roles(self) -> Roles:
        floors = {"the rating's minimum": self.model.downgrade_below, "zero": 0.0}
        everywhere = np.ones(len(self.tree))
        return Roles(
            wealth={"capital": self._total("opening_capital")},
            target={name: x * everywhere for name, x in floors.items() if x is not None},
            limits=("limits", "leverage", "insurable", "turnover"),
        )

    def charts(self) -> tuple[Chart, ...]:
        funding = self._balance_sheet()[["reserves", "unearned", "capital"]].fillna(0)
        charts = [
            Chart("Expected premiums by line", "stack", self._expected("volume"), "premiums"),
            Chart("What the assets stand against", "stack", funding, "expected amount"),
        ]
        if self.model.treaties:
            cover = 100 * self._expected("cover")
            charts.append(Chart("Expected reinsurance", "lines", cover, "% of the layer"))
        with suppress(NoSolutionError):
            year = self.tree.at_stage(1)
            prices = (self.state_prices() / self.nodes["probability"]).iloc[year]
            capital = self._total("opening_capital").iloc[year].rename("capital in a year")
            frame = prices.set_axis(capital).sort_index().to_frame("state price / chance")
            charts.append(Chart("What cash is worth in each state", "points", frame, "price"))
        return tuple(charts)


def treaty_table(data: Any, cover: dict[str, float]) -> pd.DataFrame:
    """The share of each layer that is bought at the root, and the terms of the whole layer."""
    rows = {
        name: {
            "cover %": 100 * share,
            "price": data["price"][name][0],
            "expected recovery": data["expected_recovery"][name][0],
        }
        for name, share in cover.items()
    }
    return pd.DataFrame(rows).T.rename_axis("treaty")


def capital_figures(
    model: DFA, capital: np.ndarray, chance: np.ndarray, noise: float
) -> dict[str, float]:
    """The percentiles of one year's capital, and the chances that it is too little."""
    levels, chance = np.divide(_PERCENTILES, 100), chance / chance.sum()
    values = quantiles(capital, chance, levels)
    figures = {f"p{percent}": x for percent, x in zip(_PERCENTILES, values, strict=True)}
    figures["ruin %"] = 100 * chance @ (capital < -noise)
    if model.downgrade_below is not None:
        figures["downgrade %"] = 100 * chance @ (capital < model.downgrade_below - noise)
    return figures


def tail_weights(loss: np.ndarray, chance: np.ndarray, level: float) -> np.ndarray:
    """Weights whose mean of the loss is its CVaR. Scenarios at the boundary count in part."""
    _, group = np.unique(-loss, return_inverse=True)
    mass = np.bincount(group, chance)
    inside = np.diff(np.minimum(np.cumsum(mass), 1 - level), prepend=0)
    share = np.divide(inside, mass, out=np.zeros(len(mass)), where=mass > 0)
    return chance * share[group] / (1 - level)


def surplus_figures(
    model: DFA, chance: np.ndarray, surplus: np.ndarray, capital: np.ndarray
) -> dict[str, float]:
    """The mean and the risks of the final surplus, given each scenario's, and its last capital."""
    mean, tail = chance @ surplus, f"{100 * (1 - model.level):.6g}%"
    figures = {
        "mean": mean,
        "std": np.sqrt(chance @ (surplus - mean) ** 2),
        f"{tail} quantile": -quantiles(-surplus, chance, model.level),
        f"worst {tail}, mean": tail_weights(-surplus, chance, model.level) @ surplus,
        "policyholder deficit": chance @ np.maximum(-capital, 0),
    }
    if model.target is not None:
        figures["shortfall"] = chance @ np.maximum(model.target - surplus, 0)
    return figures


def first_year_profits(model: DFA, tree: Tree, decision: Mapping[str, Any]) -> pd.DataFrame:
    """By division and child of the root, discounted at the cash return and beyond that return.

    They sum to the discounted capital a year on, less today's. Investments bear the existing
    claims, and so the mismatch of durations.
    """
    data, year = tree["insurer"], tree.at_stage(1)
    growth = 1 + tree["return"][CASH][year]

    def worth_then(amounts: tuple[float, ...]) -> Any:
        return sum(x * (data["discount"][h][year] if h else 1) for h, x in enumerate(amounts))

    profits = {}
    for name, line in model.lines.items():
        cost = tree["loss_ratio"][name][year] * worth_then(line.payout) / growth
        profits[name] = decision["volume"][name] * (1 - line.expense_ratio - cost)
    for name in model.treaties:
        margin = data["recovery"][name][year] / growth - data["price"][name][0]
        profits[name] = decision["cover"][name] * margin
    profits[INVESTMENTS] = sum(
        held * ((1 + tree["return"][asset][year]) / growth - 1)
        for asset, held in decision["holdings"].items()
    )
    for line in model.lines.values():
        reserve = sum(x * data["discount"][h][0] for h, x in enumerate(line.outstanding, 1))
        profits[INVESTMENTS] += reserve - worth_then(line.outstanding) / growth
    if data["cash_flow"][year].any():
        profits[CASH_FLOW] = data["cash_flow"][year] / growth
    return pd.DataFrame(profits)


def allocation(profits: pd.DataFrame, chance: np.ndarray, level: float) -> pd.DataFrame:
    """Each division's risk alone, and its mean loss in the firm's tail. The firm comes last."""
    losses = -profits.assign(**{FIRM: profits.sum(axis=1)})
    in_tail = tail_weights(losses[FIRM].to_numpy(), chance, level)
    rows = {
        name: {
            "expected profit": -chance @ loss,
            "VaR alone": quantiles(loss, chance, level),
            "CVaR alone": tail_weights(loss, chance, level) @ loss,
            "allocated capital": in_tail @ loss,
        }
        for name, loss in zip(losses, losses.to_numpy().T, strict=True)
    }
    table = pd.DataFrame(rows).T.rename_axis("division") + 0.0
    capital = table["allocated capital"]
    needs_some = capital > 1e-6 * table["CVaR alone"].abs().max()
    table["diversification"] = table["CVaR alone"] - capital
    table.loc[FIRM, "diversification"] = table["diversification"].drop(FIRM).sum()
    table["return on capital %"] = 100 * table["expected profit"] / capital.where(needs_some)
    return table
