"""The hedge of continuous ULLIG, traded at discrete dates on simulated paths."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm import trees
from stochalm.base import ParameterError, Seed
from stochalm.findings import Findings
from stochalm.models.ullig._continuous import (
    BENEFIT,
    ContinuousULLIG,
    _Stocks,
    contract_of,
    fund_weights,
    still_to_come,
    strategy_of,
    times_of,
)
from stochalm.policies import (
    COMPARISON,
    Estimate,
    Fund,
    PathCount,
    Period,
    Policy,
    Situation,
    State,
    batches,
    mean_of,
    quantile_of,
    simulate,
)


class _Account(Fund):
    """A policy's account. Its wealth also counts the net premiums that are still to come."""

    def __init__(self, policy: ContinuousULLIG) -> None:
        self._policy, self._flows = policy, contract_of(policy).net_flows

    def opening(self, data: Mapping[str, Any]) -> State:
        return self._state(0.0, self._flows.amounts[0])

    def step(self, state: State, period: Period) -> State:
        time, bond = float(period.data["date"][0]), period.data["return"]["bond"]
        beyond_bond = state["wealth"] * (period.portfolio_return - bond)
        received = self._flows.amounts[self._flows.times == time].sum()
        return self._state(time, state["account"] * (1 + bond) + beyond_bond + received)

    def _state(self, time: float, account: Any) -> State:
        return {"account": account, "wealth": account + still_to_come(self._policy, time)}


class _DeltaHedge(Policy):
    """Hold in the stocks what the closed form holds, whatever the account has become."""

    def __init__(self, policy: ContinuousULLIG, stocks: _Stocks) -> None:
        self._strategy, self._fund_weights = strategy_of(policy), fund_weights(policy, stocks)

    def allocate(self, now: Situation) -> dict[str, np.ndarray]:
        exposure = self._strategy.wealth_and_exposure(now.time, now.data["fund"])[1]
        stocks = np.outer(self._fund_weights, exposure / now.wealth)
        return {"bond": 1 - stocks.sum(axis=0)} | {str(at): row for at, row in enumerate(stocks)}


class ContinuousULLIGSimulation(ContinuousULLIG):
    """``ContinuousULLIG``, with its hedge also traded so many times a year. It needs ``stocks``.

    Args:
        paths: how many are simulated.
        seed: the same seed gives the same paths.
        steps_per_year: how often the hedge is traded.
    """

    paths: PathCount = 2000
    seed: Seed = 0
    steps_per_year: Annotated[int, pydantic.Field(ge=1, le=365, strict=True)] = 12

    @pydantic.model_validator(mode="after")
    def _check_stocks(self) -> Self:
        if not self.stocks:
            raise ParameterError("trading needs stocks; give them instead", ("price_of_risk",))
        return self

    def run(self) -> Findings:
        """What ``ContinuousULLIG`` finds, and what is left of it by trading at dates."""
        closed, strategy, survival = super().run(), strategy_of(self), contract_of(self).survival
        account, fund = self._at_maturity()
        earned, error = self._certain_return(account)
        chance = mean_of(100.0 * (fund <= strategy.floor))
        rows = {
            "certain return, percent": (100 * strategy.certain_return, 100 * earned, 100 * error),
            "guarantee only, percent": (100 * strategy.floor_probability, *chance),
        }
        for level, benefit in closed.tables[BENEFIT]["benefit"].items():
            rows[f"benefit, {level:.0%} quantile"] = (
                benefit,
                *quantile_of(account / survival, level),
            )
        columns = ["closed form", "simulated", "standard error"]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="measure"), columns)
        target = np.maximum(fund, strategy.floor)
        missed = np.maximum(strategy.floor - account, 0)
        figures = {
            "simulated_certain_return": None if math.isnan(earned) else earned,
            "hedging_error": float(np.sqrt(np.mean((account / target - 1) ** 2))),
            "shortfall_probability": float(np.mean(missed > 1e-9 * strategy.floor)),
            "mean_shortfall": float(missed.mean()) / survival,
        }
        ruin = (
            "Some accounts end in debt, so there is no simulated certain return; trade more often."
        )
        notes = (
            *closed.notes,
            "The closed form trades all the time. Trading at dates misses the guarantee a little "
            "on some paths, which the standard errors do not allow for.",
        )
        return replace(
            closed,
            figures={**closed.figures, **figures},
            tables={COMPARISON: table, **closed.tables},
            notes=(*notes, ruin) if math.isnan(earned) else notes,
        )

    def _certain_return(self, account: np.ndarray) -> Estimate:
        if account.min() <= 0:
            return math.nan, math.nan
        growth, power = np.log(account / strategy_of(self).capital), 1 - self.risk_aversion
        if abs(power) < 1e-8:
            return mean_of(growth / self.years)
        highest = (power * growth).max()  # taken out, lest the powers overflow
        utility, error = mean_of(np.exp(power * growth - highest))
        scale = power * self.years
        return float(highest + math.log(utility)) / scale, error / utility / abs(scale)

    def _at_maturity(self) -> np.ndarray:
        """The account and Merton's fund, on each path."""
        assert self.stocks
        regular = np.arange(self.years * self.steps_per_year) / self.steps_per_year
        apart = np.abs(regular[:, None] - times_of(self)).min(axis=1) > 1e-6
        dates, parts = np.union1d(regular[apart], times_of(self)), []
        for count, seed in batches(self.paths, len(dates), self.seed):
            paths = self._paths(self.stocks, dates, count, seed)
            run = simulate(_Account(self), _DeltaHedge(self, self.stocks), paths)
            parts.append(np.array([run["account"][-1], paths["fund"][-count:]]))
        return np.hstack(parts)

    def _paths(self, stocks: _Stocks, dates: np.ndarray, count: int, seed: int) -> trees.Tree:
        """The stocks, by their positions, with the bond and Merton's fund."""
        strategy, weights, steps = strategy_of(self), fund_weights(self, stocks), np.diff(dates)
        log_means = stocks.drift - np.square(stocks.volatility) / 2
        market = trees.markets.Lognormal(
            assets=tuple(map(str, range(len(weights)))),
            mean=tuple(log_means.tolist()),
            std=stocks.volatility,
            correlation=stocks.correlation,
            log=True,
        )
        drawn = trees.simulate(market, count, steps.tolist(), seed=seed)["return"]
        returns = {name: drawn[name][1:].reshape(-1, count).T for name in market.assets}
        growth = np.tensordot(weights, np.log1p(list(returns.values())), 1)
        growth += (strategy.log_growth - weights @ log_means) * steps
        data = {
            "return": returns | {"bond": np.tile(np.expm1(strategy.rate * steps), (count, 1))},
            "fund": strategy.start * np.exp(growth.cumsum(axis=1)),
            "date": np.tile(dates[1:], (count, 1)),  # exact, which a sum of periods is not
        }
        return trees.fan(data, periods=steps.tolist(), root={"fund": strategy.start})
