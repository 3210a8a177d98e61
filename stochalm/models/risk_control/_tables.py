"""What users read off a solved risk-control model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.findings import Chart
from stochalm.models import entries, expected_by_stage, scalar
from stochalm.models.risk_control._data import by_stock, with_history_used
from stochalm.models.risk_control._limits import Exposure
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.risk_control._model import RiskControl

_NEGLIGIBLE = 1e-6  # of the opening wealth: a solver's tolerance, and no trade or slack


class _Plan:
    """The figures of every node, worked out from the holdings alone. Leaves have NaN for most."""

    def __init__(self, model: RiskControl, result: Result) -> None:
        self.tree = tree = result.tree
        self.model, self.result = with_history_used(model, tree), result
        self.stocks = stocks = list(tree["price"])
        self.wealth_frame = result.frame("wealth")
        self.wealth = scalar(self.wealth_frame).to_numpy()
        self.holdings = self._values("holdings")
        self.price, self.returns = self._data(tree["price"]), self._data(tree["return"])
        self.before = self.holdings[tree.parent] * (1 + self.returns)
        self.before[0] = self.price[0] * [model.initial_shares.get(j, 0.0) for j in stocks]
        self.trade = self.holdings - self.before
        self.cost = self._data(tree["linear_cost"]) * np.abs(self.trade)
        self.cost += self._data(tree["quadratic_cost"]) * self.trade**2
        self.cash = self._values("cash")[:, 0]

    def _values(self, name: str) -> np.ndarray:
        own = entries(self.result.frame(name)).to_numpy()
        values = np.full((len(self.tree), own.shape[1]), np.nan)
        values[~self.tree.is_leaf] = own
        return values

    def _data(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return np.column_stack([columns[stock] for stock in self.stocks])

    def weighted(self, key: str) -> np.ndarray:
        """The holdings times a forecast by stock."""
        return (self._data(self.tree["forecast"][key]) * self.holdings).sum(axis=1)

    def positions(self) -> dict[str, np.ndarray]:
        """What the fund holds after trading, and what trading cost."""
        flows = np.append(self.model.cash_flows or np.zeros(self.tree.stages - 1), np.nan)
        net = self.holdings.sum(axis=1)
        figures = {
            "wealth": self.wealth,
            "long": self.holdings.clip(min=0).sum(axis=1),
            "short": (-self.holdings).clip(min=0).sum(axis=1),
            "cash": self.cash,
            "cost paid": self.wealth + flows[self.tree.stage] - net - self.cash,
            "true cost": self.cost.sum(axis=1),
            "expected gain": self.weighted("mean"),
        }
        if "beta" in self.tree["forecast"]:
            figures["beta"] = self.weighted("beta") / np.where(self.wealth > 0, self.wealth, np.nan)
        return figures

    def risks(self) -> dict[str, np.ndarray]:
        """Those of the period ahead. All but Cat risk are squares of money."""
        tree, forecast, held = self.tree, self.tree["forecast"], self.holdings
        if self.model.forecast.std is None:
            surprise = (self._data(tree["surprise"]) * held[tree.parent]).sum(axis=1)
            variance = tree.conditional_mean(surprise**2)
        else:
            covariance = self.model.forecast._covariance(self.stocks)
            variance = tree["years_ahead"] * (held @ covariance * held).sum(axis=1).clip(min=0)
        risks = {"variance": variance}
        if forecast.keys() >= {"beta", "index_mean", "index_std"}:
            net = held.sum(axis=1)
            risks["mean mismatch"] = (self.weighted("mean") - forecast["index_mean"] * net) ** 2
            risks["beta mismatch"] = (forecast["index_std"] * (self.weighted("beta") - net)) ** 2
            risks["tracking risk"] = sum(risks.values())  # type: ignore[assignment]
            overlap = (forecast["index_std"] * self.weighted("beta")) ** 2
            risks["true tracking error"] = (risks["tracking risk"] - overlap).clip(min=0)
        gain = (self.returns * held[tree.parent]).sum(axis=1)
        downside = (self.weighted("target")[tree.parent] - gain).clip(min=0)
        peak = np.maximum(tree.path_max(self.wealth), self.model.past_peak)[tree.parent]
        drawdown = ((1 - self.model.tolerated_drawdown) * peak - self.wealth).clip(min=0)
        risks["downside risk"] = tree.conditional_mean(downside**2)
        risks["drawdown risk"] = tree.conditional_mean(drawdown**2)
        return risks | {"Cat risk": (self._data(forecast["std"]) * np.abs(held)).sum(axis=1)}

    def by_stage(self, figures: dict[str, np.ndarray]) -> pd.DataFrame:
        """Expected values, given that a path still trades at the stage."""
        values = pd.DataFrame(figures, self.wealth_frame.index)
        return expected_by_stage(self.wealth_frame, values).dropna(how="all")

    def as_money(self) -> dict[str, np.ndarray]:
        """The risks, with the root of each square."""
        return {
            name: risk if name == "Cat risk" else np.sqrt(risk)
            for name, risk in self.risks().items()
        }

    def rounded(self, money: np.ndarray) -> np.ndarray:
        """With 0 for what is only a solver's tolerance."""
        return np.where(np.abs(money) < _NEGLIGIBLE * self.wealth[0], 0.0, money)


def summary(model: RiskControl, result: Result) -> dict[str, pd.DataFrame]:
    """The trades now, the fund and its risks now and later, and the limits that bind."""
    plan = _Plan(model, result)
    price, trade, held = plan.price[0], plan.rounded(plan.trade[0]), plan.rounded(plan.holdings[0])
    trades = {
        "price": price,
        "shares bought": trade / price,
        "shares held": held / price,
        "holdings": held,
        "cost": plan.cost[0] * (trade != 0),
    }
    now = {name: risk[0] for name, risk in plan.risks().items()}
    risks = pd.DataFrame(
        {
            "money": {name: risk[0] for name, risk in plan.as_money().items()},
            "squared": now | {"Cat risk": np.nan},
        }
    )
    tables = {
        "Trades now": pd.DataFrame(trades, pd.Index(plan.stocks, name="stock")),
        "Risks of the coming period": risks.rename_axis("risk"),
        "Expected positions by stage": plan.by_stage(plan.positions()),
        "Expected risks by stage, in money": plan.by_stage(plan.as_money()),
    }
    if len(limits := _limits(plan)):
        tables["Limits"] = limits
    return tables


def _limits(plan: _Plan) -> pd.DataFrame:
    """How often each limit binds, and what a unit of money more room under it is worth."""
    limits, tree, rows = plan.model.limits, plan.tree, {}
    chance = tree.path_probability[~tree.is_leaf]

    def row(binds: np.ndarray, price: float = np.nan) -> dict[str, object]:
        later = 100 * chance[1:] @ binds[1:] / chance[1:].sum() if chance[1:].any() else np.nan
        return {
            "binds now": "yes" if binds[0] else "no",
            "price now": price,
            "binds later %": later,
        }

    positions = plan.positions()
    held = dict(zip(plan.stocks, plan.holdings.T, strict=True))
    exposure = Exposure(
        held,
        {stock: (-money).clip(min=0) for stock, money in held.items()},
        plan.wealth,
        plan.wealth * positions.get("beta", np.nan),
    )
    if excesses := limits._excesses(exposure, tree["forecast"]["std"]):
        prices = entries(plan.result.duals("limits")).iloc[0]
        for (name, side), excess in excesses.items():
            binds = plan.rounded(excess[~tree.is_leaf] / 10) >= 0
            rows[f"{name} {side}"] = row(binds, prices[name, side] if binds[0] else 0.0)
    for side, limit in (("min", limits.min_shares), ("max", limits.max_shares)):
        if limit is not None:
            given = (
                {j: limit.get(j, np.nan) for j in plan.stocks} if isinstance(limit, dict) else limit
            )
            room = plan.holdings - plan.price * by_stock(given, plan.stocks)
            binds = (plan.rounded(room / 10) == 0).any(axis=1)[~tree.is_leaf]
            rows[f"shares {side}"] = row(binds)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("limit")


def charts(model: RiskControl, result: Result) -> tuple[Chart, ...]:
    """The positions and trades now, and the risks that they run."""
    plan = _Plan(model, result)
    stocks = pd.Index(plan.stocks, name="stock")
    now = pd.DataFrame({"before": plan.before[0], "after": plan.holdings[0]}, stocks)
    risks = pd.Series({name: risk[0] for name, risk in plan.as_money().items()}, name="now")
    return (
        Chart("Long and short positions, before and after trading", "bars", now, "money"),
        Chart("Risks of the coming period", "bars", risks.rename_axis("risk").to_frame(), "money"),
    )
