"""Integrated risk control for a long/short equity fund.

N. C. P. Edirisinghe, chapter 16 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and
Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic
import pyomo.core as pyo

from stochalm.base import (
    Amount,
    CostRate,
    Count,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Seed,
    Share,
    within,
)
from stochalm.blocks import add_convex, quadratic_form
from stochalm.findings import Chart
from stochalm.models import (
    FromEntry,
    PreparedProgram,
    Roles,
    TreeModel,
    Valuation,
    entries_of,
    expected_by_stage,
    in_years,
    scalar,
)
from stochalm.models.risk_control._backtest import backtest
from stochalm.models.risk_control._data import by_stock, needs_beta, prepared, with_history_used
from stochalm.models.risk_control._forecast import DailyHistory, Forecast, read_days
from stochalm.models.risk_control._limits import Exposure, PolicyLimits
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, require_whole, whole_tree
from stochalm.trees.generation import checked_periods
from stochalm.trees.markets import Market

if TYPE_CHECKING:
    import networkx as nx

    from stochalm.findings import Findings

Aversion = Amount | tuple[Amount, ...]  # for all periods, or for each

# Where the first tangents touch the cost of a trade, as shares of the opening wealth.
_FIRST_TRADES = (1e-6, 0.002, 0.008, 0.03, 0.1, 0.4)
_NEGLIGIBLE = 1e-6  # of the opening wealth: a solver's tolerance, and no trade or slack


class Backtest(Parameters):
    """How ``run`` rolls the model forward."""

    days: Count | None = None
    """Of trading. By default all that the history allows, or a year of a market."""
    branching: tuple[Count, ...] = pydantic.Field(default=(15, 15), min_length=1)
    periods: tuple[Count, ...] = (1, 4)
    """In days."""
    paths: Count = 1
    gap: Number = pydantic.Field(default=1e-4, gt=0, lt=1)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        checked_periods(self.branching, self.periods)
        return self


class RiskControl(TreeModel, Valuation):
    """Maximise expected gains after trading costs, less tracking, downside and drawdown risk.

    The tree holds ``return.<stock>``, that of the ``index``, and ``time``. Rates are fractions a
    year. An aversion weighs a square of money, divided by the opening wealth.

    Args:
        initial_cash: with its interest so far, and the proceeds of short sales.
        initial_shares: by stock, and negative when short.
        initial_prices: by stock. They are needed unless the history holds prices.
        cash_rate: simple interest, for all periods or for each. Cash cannot be borrowed.
        cost_per_share: money for each share that is traded.
        transaction_cost: the share of a trade that is lost: one number, or by asset.
        volume: the shares that the market trades in a day.
        index: the name of the column for tracking risk and betas.
        tracking_aversion, variance_aversion, downside_aversion, drawdown_aversion: the weight of
            each risk, for all periods or for each.
        downside_shift: a return that moves the target. At 0 the downside risk is the semivariance.
        tolerated_drawdown: the fall from the peak that is free, as a share.
        limits: what must hold after every trade.
        forecast: annual figures, which come before any estimates.
        history: daily returns or prices, for estimates and for a backtest.
        market: to draw a backtest's paths from, in place of a history.
        backtest: its days, its paths and each day's tree.
    """

    initial_cash: Amount = 0.0
    initial_shares: dict[str, Number] = {}  # noqa: RUF012 (pydantic copies defaults)
    initial_prices: Positive | dict[str, Positive] | None = None
    past_peak: Amount = 0.0
    """The highest wealth so far, where that is above the opening wealth."""
    cash_rate: Rate | tuple[Rate, ...] = 0.04
    cash_flows: tuple[Number, ...] | None = None
    """Money in, or out if negative, at each stage that trades."""

    cost_per_share: Amount | dict[str, Amount] = 0.0
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    impact: Amount | dict[str, Amount] = 0.0
    """The move in price, as a share of it, from trading a whole day's ``volume``."""
    volume: Positive | dict[str, Positive] | None = None

    index: str | None = None
    tracking_aversion: Aversion = 0.0
    variance_aversion: Aversion = 0.0
    downside_aversion: Aversion = 0.0
    downside_shift: Rate = 0.0
    drawdown_aversion: Aversion = 0.0
    tolerated_drawdown: Share = 0.1
    limits: PolicyLimits = PolicyLimits()

    forecast: Forecast = Forecast()
    history: Annotated[
        DailyHistory | None, pydantic.BeforeValidator(DailyHistory.of), FromEntry(read_days)
    ] = None
    prices: pydantic.StrictBool = False
    """Whether the history holds prices, and not simple returns."""
    window: pydantic.StrictInt = pydantic.Field(default=200, ge=3)
    """The days of history that a forecast is estimated from."""
    market: pydantic.InstanceOf[Market] | None = None
    backtest: Backtest = Backtest()
    seed: Seed = 0
    """Of a backtest's paths and trees."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.initial_cash and not any(self.initial_shares.values()):
            raise ParameterError(
                "the fund starts with nothing; give initial_cash or initial_shares"
            )
        if self.impact and self.volume is None:
            raise ParameterError(
                "an impact needs this; give the shares that are traded in a day", ("volume",)
            )
        if self.prices and self.history is None:
            raise ParameterError(
                "this says that the history holds prices; give one, or remove this", ("prices",)
            )
        if self.prices == (self.initial_prices is not None):
            cause = "give the price of a share, for all stocks or for each, or a history of prices"
            raise ParameterError(
                "the history gives them; remove these" if self.prices else cause,
                ("initial_prices",),
            )
        if self.history is not None:
            with within("history"):
                self.history.check_against(self.prices, self.window)
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree."""
        model: RiskControl = with_history_used(self, whole_tree(in_years(tree), "risk-control"))
        return PreparedProgram(
            tree,
            model._rule,
            "max",
            lambda one: prepared(model, whole_tree(in_years(one), "risk-control")),
        )

    def _rule(self, m: Any, node: Node, parent: Any) -> Any:
        before = self._valued(m, node, parent)
        term = 0.0 if node.is_root else -self._risk_of_outcome(m, node, parent)
        if node.is_leaf:
            return term

        price, forecast = node["price"], node["forecast"]
        stocks = list(price)
        m.holdings = pyo.Var(stocks, bounds=self.limits.bounds(price))
        m.shares = pyo.Expression(stocks, rule={j: m.holdings[j] / price[j] for j in stocks})
        m.cash = pyo.Var(within=pyo.NonNegativeReals)
        m.net = pyo.Var()
        m.sum_net = pyo.Constraint(expr=m.net == sum(m.holdings.values()))
        cost = self._trading_cost(m, node, before)
        inflow = self.cash_flows[node.stage] if self.cash_flows else 0.0
        m.budget = pyo.Constraint(
            expr=sum(m.holdings.values()) + cost + m.cash == m.wealth + inflow
        )

        m.expected_gain = pyo.Var()
        m.sum_gain = pyo.Constraint(expr=m.expected_gain == _weighted(m, forecast["mean"]))
        if needs_beta(self):
            m.beta_holdings = pyo.Var()
            m.sum_beta = pyo.Constraint(expr=m.beta_holdings == _weighted(m, forecast["beta"]))
        self.limits.add_to(m, forecast["std"], node["opening_wealth"])

        if self.downside_aversion:
            m.target_gain = pyo.Expression(expr=_weighted(m, forecast["target"]))
        if self.drawdown_aversion:
            m.peak_bound = pyo.Var(bounds=(self.past_peak if node.is_root else None, None))
            m.peak_now = pyo.Constraint(expr=m.peak_bound >= m.wealth)
            if not node.is_root:
                m.peak_before = pyo.Constraint(expr=m.peak_bound >= parent.peak_bound)

        interest = _at(self.cash_rate, node.stage) * node["years_ahead"] * m.cash
        return term + m.expected_gain + interest - cost - self._risk_of_plan(m, node)

    def _valued(self, m: Any, node: Node, parent: Any) -> dict[str, Any]:
        """Add the wealth before trading, and return the value of each position."""
        if node.is_root:
            before = {j: self.initial_shares.get(j, 0.0) * p for j, p in node["price"].items()}
            cash = self.initial_cash
        else:
            before = {j: (1 + node["return"][j]) * held for j, held in parent.holdings.items()}
            cash = (1 + _at(self.cash_rate, node.stage - 1) * node["years_past"]) * parent.cash
        m.wealth = pyo.Var(within=pyo.NonNegativeReals)
        m.valuation = pyo.Constraint(expr=m.wealth == sum(before.values()) + cash)
        return before

    def _trading_cost(self, m: Any, node: Node, before: dict[str, Any]) -> Any:
        if not (self.cost_per_share or self.transaction_cost or self.impact):
            return 0.0
        stocks, linear, quadratic = list(before), node["linear_cost"], node["quadratic_cost"]
        # Without a holding these rows are all zeros, so they are checked in units of the fund.
        unit = node["opening_wealth"]
        m.trade = pyo.Var(stocks)
        m.inventory = pyo.Constraint(
            stocks, rule={j: (m.holdings[j] - before[j] - m.trade[j]) / unit == 0 for j in stocks}
        )
        costs = {j: linear[j] * abs(m.trade[j]) + quadratic[j] * m.trade[j] ** 2 for j in stocks}
        sizes = _FIRST_TRADES if self.impact else (1.0,)
        points = [side * size * unit for size in sizes for side in (-1, 1)]
        return sum(add_convex(m, "cost", costs, points=points, exact=True).values())

    def _risk_of_plan(self, m: Any, node: Node) -> Any:
        """Tracking risk and variance, as far as the forecasts give them."""
        risk, forecast = 0.0, node["forecast"]
        if tracking := _at(self.tracking_aversion, node.stage):
            missed_gain = m.expected_gain - forecast["index_mean"] * m.net
            missed_beta = forecast["index_std"] * (m.beta_holdings - m.net)
            risk += tracking * (missed_gain**2 + missed_beta**2)
        if (aversion := self._aversion_to_variance(node.stage)) and self.forecast.std:
            variance = quadratic_form(self.forecast.covariance(list(m.holdings)), m.holdings)
            risk += aversion * node["years_ahead"] * variance
        return risk / node["opening_wealth"]

    def _risk_of_outcome(self, m: Any, node: Node, parent: Any) -> Any:
        """Downside and drawdown risk, and the variance where it is the tree's own."""
        risk, period = 0.0, node.stage - 1
        gain = sum(node["return"][j] * held for j, held in parent.holdings.items())
        if aversion := _at(self.downside_aversion, period):
            m.downside = pyo.Var(within=pyo.NonNegativeReals)
            m.meet_target = pyo.Constraint(expr=m.downside >= parent.target_gain - gain)
            risk += aversion * m.downside**2
        if aversion := _at(self.drawdown_aversion, period):
            m.drawdown = pyo.Var(within=pyo.NonNegativeReals)
            floor = (1 - self.tolerated_drawdown) * parent.peak_bound
            m.keep_floor = pyo.Constraint(expr=m.drawdown >= floor - m.wealth)
            risk += aversion * m.drawdown**2
        if (aversion := self._aversion_to_variance(period)) and not self.forecast.std:
            m.surprise = pyo.Var()
            m.sum_surprise = pyo.Constraint(expr=m.surprise == _weighted(parent, node["surprise"]))
            risk += aversion * m.surprise**2
        return risk / node["opening_wealth"]

    def _aversion_to_variance(self, period: int) -> float:
        return _at(self.tracking_aversion, period) + _at(self.variance_aversion, period)

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that a fund manager reads, by title."""
        require_whole(result.tree, "summary")
        solved = _Solution(self, result)
        price, trade, held = (
            solved.price[0],
            solved.rounded(solved.trade[0]),
            solved.rounded(solved.holdings[0]),
        )
        trades = {
            "price": price,
            "shares bought": trade / price,
            "shares held": held / price,
            "holdings": held,
            "cost": solved.cost[0] * (trade != 0),
        }
        now = {name: risk[0] for name, risk in solved.risks().items()}
        risks = pd.DataFrame(
            {
                "money": {name: risk[0] for name, risk in solved.as_money().items()},
                "squared": now | {"Cat risk": np.nan},
            }
        )
        tables = {
            "Trades now": pd.DataFrame(trades, pd.Index(solved.stocks, name="stock")),
            "Risks of the coming period": risks.rename_axis("risk"),
            "Expected positions by stage": solved.by_stage(solved.positions()),
            "Expected risks by stage, in money": solved.by_stage(solved.as_money()),
        }
        if len(limits := _limits(solved)):
            tables["Limits"] = limits
        return tables

    def roles(self, result: Result) -> Roles:
        return Roles(target=(), shortfall=())

    def charts(self, result: Result) -> tuple[Chart, ...]:
        solved = _Solution(self, result)
        stocks = pd.Index(solved.stocks, name="stock")
        now = pd.DataFrame({"before": solved.before[0], "after": solved.holdings[0]}, stocks)
        risks = pd.Series({name: risk[0] for name, risk in solved.as_money().items()}, name="now")
        return (
            Chart("Long and short positions, before and after trading", "bars", now, "money"),
            Chart(
                "Risks of the coming period", "bars", risks.rename_axis("risk").to_frame(), "money"
            ),
        )

    def run(self) -> Findings:
        """Trade day by day through the ``history``, or through paths of the ``market``."""
        return backtest(self)


def _at(value: float | tuple[float, ...], period: int) -> float:
    return value[period] if isinstance(value, tuple) else value


def _weighted(m: Any, weights: Any) -> Any:
    return sum(weights[stock] * held for stock, held in m.holdings.items())


class _Solution:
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
        own = entries_of(self.result.frame(name)).to_numpy()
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
            covariance = self.model.forecast.covariance(self.stocks)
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


def _limits(solved: _Solution) -> pd.DataFrame:
    """How often each limit binds, and what a unit of money more room under it is worth."""
    limits, tree, rows = solved.model.limits, solved.tree, {}
    chance = tree.path_probability[~tree.is_leaf]

    def row(binds: np.ndarray, price: float = np.nan) -> dict[str, object]:
        later = 100 * chance[1:] @ binds[1:] / chance[1:].sum() if chance[1:].any() else np.nan
        return {
            "binds now": "yes" if binds[0] else "no",
            "price now": price,
            "binds later %": later,
        }

    positions = solved.positions()
    held = dict(zip(solved.stocks, solved.holdings.T, strict=True))
    exposure = Exposure(
        held,
        {stock: (-money).clip(min=0) for stock, money in held.items()},
        solved.wealth,
        solved.wealth * positions.get("beta", np.nan),
    )
    if excesses := limits.excesses(exposure, tree["forecast"]["std"]):
        prices = entries_of(solved.result.duals("limits")).iloc[0]
        for (name, side), excess in excesses.items():
            binds = solved.rounded(excess[~tree.is_leaf] / 10) >= 0
            rows[f"{name} {side}"] = row(binds, prices[name, side] if binds[0] else 0.0)
    for side, limit in (("min", limits.min_shares), ("max", limits.max_shares)):
        if limit is not None:
            given = (
                {j: limit.get(j, np.nan) for j in solved.stocks}
                if isinstance(limit, dict)
                else limit
            )
            room = solved.holdings - solved.price * by_stock(given, solved.stocks)
            binds = (solved.rounded(room / 10) == 0).any(axis=1)[~tree.is_leaf]
            rows[f"shares {side}"] = row(binds)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("limit")
