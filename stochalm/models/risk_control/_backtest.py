"""Roll the risk-control model through past or simulated days, making only each root's trade."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import ParameterError, counted, quoted
from stochalm.findings import Chart, Findings
from stochalm.models.risk_control._data import (
    by_stock,
    check_window,
    cost_rates,
    opening_wealth,
    stocks_of,
    unknown_index,
)
from stochalm.models.risk_control._forecast import DAYS_IN_YEAR, Forecast
from stochalm.trees import Tree, assets_of, check_size
from stochalm.trees.generation import simulate

if TYPE_CHECKING:
    from stochalm.models.risk_control._model import RiskControl
    from stochalm.result import Result

_logger = logging.getLogger(__name__)
_MOST_PATHS_DRAWN = 8
_MOST_NODES = 1_000_000
_HEADINGS = {
    "annual_return": "return a year %",
    "annual_std": "deviation a year %",
    "max_drawdown": "largest drawdown %",
}


@dataclass(frozen=True)
class _Path:
    """Daily returns: a window to estimate from, and then the days on which the fund trades."""

    returns: dict[str, np.ndarray]
    prices: Any  # at the first trade
    days: pd.Index  # that of the first trade, and one for each later return


def backtest(model: RiskControl) -> Findings:
    """The fund's record on each path, and its ratios beside those of the index."""
    if model.cash_flows:
        raise ParameterError("a backtest takes none; remove them", ("cash_flows",))
    riskless = float(np.atleast_1d(model.cash_rate)[0])
    funds = [_Fund(model, path, number) for number, path in enumerate(_paths(model), 1)]
    records = [fund.record() for fund in funds]
    ours = [performance(record["wealth"].to_numpy(), riskless) for record in records]
    names = [f"fund {number}" for number in range(1, len(funds) + 1)] if funds[1:] else ["fund"]
    rows = dict(zip(names, ours, strict=True))
    if model.index is not None:
        for name, record in zip(names, records, strict=True):
            rows[name.replace("fund", "index")] = performance(record["index"].to_numpy(), riskless)
    table = pd.DataFrame(rows, dtype=float).T
    table[list(_HEADINGS)] *= 100

    for own, record in zip(ours, records, strict=True):
        own |= {"final_wealth": record["wealth"].iloc[-1], "trading_costs": record["cost"].sum()}
    figures: dict[str, Any] = {key: _median([own[key] for own in ours]) for key in ours[0]}
    statuses = sum((fund.statuses for fund in funds), Counter[str]())
    figures |= {"solves": statuses.total(), "optimal_solves": statuses["optimal"]}
    notes = [note for fund in funds for note in fund.notes()]
    if funds[1:]:
        notes.append(f"The figures are medians over {len(funds)} paths, but for the counts.")
    if (length := len(records[0]) - 1) < DAYS_IN_YEAR:
        notes.append(
            f"Yearly figures are scaled up from {counted(length, 'day')}, so they are mostly luck."
        )
    days = pd.concat(records, keys=range(1, len(funds) + 1), names=["path"])
    return Findings(
        title=f"Backtest of risk control on {'past' if model.market is None else 'simulated'} days",
        figures=figures,
        tables={
            "Performance": table.rename(columns=lambda k: _HEADINGS.get(k, k.replace("_", " "))),
            "Days": days if funds[1:] else records[0],
        },
        notes=tuple(notes),
        charts=_charts(dict(zip(names[:_MOST_PATHS_DRAWN], records, strict=False))),
    )


def _median(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _charts(records: dict[str, pd.DataFrame]) -> tuple[Chart, ...]:
    first = next(iter(records.values()))
    wealth = pd.DataFrame({name: record["wealth"].to_numpy() for name, record in records.items()})
    if len(records) == 1 and "index" in first:
        wealth["index"] = first["index"].to_numpy()
    positions = first[["long", "short", "cash"]].iloc[:-1].reset_index(drop=True)
    frames = {
        "Wealth": (wealth, "money"),
        "Drawdown": (100 * wealth.apply(drawdowns), "% of the peak"),
        f"Positions of the {'first ' * (len(records) > 1)}fund": (positions, "money"),
    }
    return tuple(
        Chart(title, "lines", frame.rename_axis("trading day"), unit)
        for title, (frame, unit) in frames.items()
    )


def _paths(model: RiskControl) -> Iterator[_Path]:
    settings, window = model.backtest, model.window
    if model.market is not None:
        if model.history is not None:
            raise ParameterError("a backtest takes this or a history; remove one", ("market",))
        days = settings.days or DAYS_IN_YEAR
        fan = simulate(
            model.market, settings.paths, [1 / DAYS_IN_YEAR] * (window + days), seed=model.seed
        )
        for path in range(settings.paths):
            returns = {j: fan["return"][j][1 + path :: settings.paths] for j in assets_of(fan)}
            yield _Path(returns, model.initial_prices, pd.RangeIndex(days + 1, name="day"))
        return
    if model.history is None:
        raise ParameterError(
            "a backtest needs days to trade on; give a table of them, or a market to simulate",
            ("history",),
        )
    if settings.paths > 1:
        raise ParameterError("a history is one path; give a market for more", ("backtest", "paths"))
    returns = model.history.returns(model.prices)
    spare = len(next(iter(returns.values()))) - window
    days = settings.days or max(spare, 1)
    if days > spare:
        raise ParameterError(
            f"it has {spare + window} returns, but a window of {window} days and {days} of trading "
            f"need {window + days}; give more, or shorten window or backtest.days",
            ("history",),
        )
    prices = {name: column[-days - 1] for name, column in model.history.columns.items()}
    dates = model.history.dates
    yield _Path(
        {name: column[-window - days :] for name, column in returns.items()},
        prices if model.prices else model.initial_prices,
        pd.Index(dates[-days - 1 :], name="date") if dates else pd.RangeIndex(days + 1, name="day"),
    )


class _Fund:
    """The books of the fund along one path. It pays the true cost of every trade."""

    def __init__(self, model: RiskControl, path: _Path, number: int) -> None:
        if model.index is not None and model.index not in path.returns:
            raise unknown_index(model.index, list(path.returns))
        self._model, self._path, self._number = model, path, number
        self._stocks = stocks = stocks_of(model, list(path.returns))
        check_window(model, stocks)
        self._price = by_stock(path.prices, stocks)
        self._shares = np.array([model.initial_shares.get(stock, 0.0) for stock in stocks])
        self._cash, self._peak = model.initial_cash, model.past_peak
        opening_wealth(self._today(model.forecast), stocks)
        self.statuses: Counter[str] = Counter()
        self._troubles: dict[str, list[str]] = {}

    def record(self) -> pd.DataFrame:
        """A row a day: the wealth before trading, and the positions after."""
        model, path, rows = self._model, self._path, []
        for day in range(len(path.days)):
            wealth = float(self._price @ self._shares) + self._cash
            self._peak = max(self._peak, wealth)
            rows.append({"wealth": wealth})
            if day == len(path.days) - 1:
                break
            if wealth <= 0 or not self._price.all():
                what = "the fund" if wealth <= 0 else quoted(self._stocks[self._price.argmin()])
                self._trouble(f"the backtest stopped, since {what} was worthless", day)
                break
            rows[-1] |= self._trade(day)
            self._price = self._price * [
                1 + path.returns[j][model.window + day] for j in self._stocks
            ]
            self._cash *= 1 + float(np.atleast_1d(model.cash_rate)[0]) / DAYS_IN_YEAR
        record = pd.DataFrame(rows, path.days[: len(rows)])
        if model.index is not None:
            growth = np.cumprod([1, *(1 + path.returns[model.index][model.window :])])
            record.insert(1, "index", rows[0]["wealth"] * growth[: len(rows)])
        return record

    def _today(self, forecast: Forecast) -> RiskControl:
        return self._model.model_copy(
            update={
                "initial_cash": self._cash,
                "initial_shares": dict(zip(self._stocks, self._shares.tolist(), strict=True)),
                "initial_prices": dict(zip(self._stocks, self._price.tolist(), strict=True)),
                "past_peak": self._peak,
                "forecast": forecast,
                "history": None,
                "index": None,
            }
        )

    def _trade(self, day: int) -> dict[str, float]:
        model, stocks, price = self._model, self._stocks, self._price
        known = {name: past[day : day + model.window] for name, past in self._path.returns.items()}
        forecast = model.forecast.completed(known, stocks, model.index)
        rng = np.random.default_rng([model.seed, self._number, day])
        tree = _resampled(model, np.column_stack([known[j] for j in stocks]), forecast, stocks, rng)
        result = self._today(forecast).program(tree).solve(gap=model.backtest.gap)
        self._judge(result, day)

        shares = self._shares
        if result.has_solution:
            shares = by_stock(result.root["holdings"], stocks) / price
        trades = (shares - self._shares) * price
        linear, quadratic = cost_rates(model, stocks, price)
        cost = float(linear @ np.abs(trades) + quadratic @ trades**2)
        self._shares, self._cash = shares, self._cash - float(trades.sum()) - cost
        held = shares * price
        return {
            "long": held.clip(min=0).sum(),
            "short": (-held).clip(min=0).sum(),
            "cash": self._cash,
            "traded": np.abs(trades).sum(),
            "cost": cost,
        }

    def _judge(self, result: Result, day: int) -> None:
        self.statuses[result.status] += 1
        _logger.info("path %d, day %s: %s", self._number, self._path.days[day], result.status)
        if result.status != "optimal":
            action = "its best plan was followed" if result.has_solution else "nothing was traded"
            self._trouble(f"the status was {result.status}, and {action}", day, *result.notes[-1:])
        elif any(note.startswith("Fell back") for note in result.notes):
            self._trouble("a solve fell back to another solver", day)

    def _trouble(self, what: str, day: int, *detail: str) -> None:
        self._troubles.setdefault(what, []).append(" ".join([f"{self._path.days[day]}.", *detail]))

    def notes(self) -> list[str]:
        """What went wrong, how often, and where first."""
        path = f" of path {self._number}" * (self._model.backtest.paths > 1)
        return [
            f"On {len(days)} day{'s' * (len(days) > 1)}{path} {what}. The first was day {days[0]}"
            for what, days in self._troubles.items()
        ]


def _resampled(
    model: RiskControl, days: np.ndarray, forecast: Forecast, stocks: list[str], rng: Any
) -> Tree:
    """A tree of the window's days drawn again, with each node's mean moved to the forecast."""
    branching, periods = model.backtest.branching, model.backtest.periods
    check_size(int(np.cumprod(branching, dtype=float).sum()), _MOST_NODES)
    tree = Tree.from_branching(branching, [length / DAYS_IN_YEAR for length in periods])
    returns = np.full((len(tree), len(stocks)), np.nan)
    for stage, length in enumerate(periods, 1):
        nodes = tree.at_stage(stage)
        drawn = rng.integers(len(days), size=(nodes.stop - nodes.start, length))
        returns[nodes] = (1 + days[drawn]).prod(axis=1) - 1
    years = tree.time - tree.time[tree.parent]
    returns -= tree.conditional_mean(returns)[tree.parent]
    returns += np.outer(years, by_stock(forecast.mean, stocks))
    return tree.with_data({"return": dict(zip(stocks, returns.clip(min=-0.999).T, strict=True))})


def performance(wealth: np.ndarray, riskless: float) -> dict[str, float | None]:
    """Those of a fund without cash flows. A ratio with nothing to divide by is None."""
    returns = wealth[1:] / wealth[:-1] - 1
    mean = DAYS_IN_YEAR * float(returns.mean())
    std = float(np.sqrt(DAYS_IN_YEAR) * (returns - returns[0]).std(ddof=min(len(returns) - 1, 1)))
    drawdown, recovery = largest_drawdown(wealth)
    return {
        "annual_return": mean,
        "annual_std": std,
        "max_drawdown": drawdown,
        **ratios(mean, std, drawdown, riskless),
        "recovery_ratio": recovery,
    }


def ratios(mean: float, std: float, drawdown: float, riskless: float) -> dict[str, float | None]:
    """The Sharpe ratio, and the reward to drawdown before and after the riskless rate."""

    def over(reward: float, risk: float) -> float | None:
        return reward / risk if risk > 1e-9 else None  # less is the rounding of a fund in cash

    return {
        "sharpe_ratio": over(mean - riskless, std),
        "return_to_drawdown": over(mean, drawdown),
        "excess_return_to_drawdown": over(mean - riskless, drawdown),
    }


def drawdowns(wealth: np.ndarray) -> np.ndarray:
    """Each day's fall from the peak so far, as a share of that peak."""
    return 1 - wealth / np.maximum.accumulate(wealth)


def largest_drawdown(wealth: np.ndarray) -> tuple[float, float | None]:
    """The largest fall, and its days over those taken to regain the peak, or 0 if it never was."""
    falls = drawdowns(wealth)
    trough = int(falls.argmax())
    if not falls[trough]:
        return 0.0, None
    peak = np.flatnonzero(falls[:trough] == 0)[-1]
    regained = np.flatnonzero(falls[trough:] == 0)
    return float(falls[trough]), float((trough - peak) / regained[0]) if len(regained) else 0.0
