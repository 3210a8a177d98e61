"""The plainest fund: a portfolio with a cash flow, trading costs and perhaps a liability."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochalm.base import CostRate, Number, Parameters, Positive, Rate
from stochalm.policies._simulate import Fund, Period, State


class Portfolio(Parameters, Fund):
    """Wealth that earns the policy's return. It records ``"costs"`` for each period.

    Args:
        wealth: at the start, in cash.
        cash_flow: money a year, in or (if negative) out, at the end of each period and in
            proportion to the holdings. Wealth stops at 0.
        transaction_cost: the share of each purchase and sale that is lost.
        liability, liability_growth: what policies compare wealth with, and its growth a year. If
            the paths have a column ``liability_return``, the liability earns that as well.
    """

    wealth: Positive = 1
    cash_flow: Number = 0
    transaction_cost: CostRate = 0
    liability: Positive | None = None
    liability_growth: Rate = 0

    def opening(self, data: Mapping[str, Any]) -> State:
        return {"wealth": self.wealth} | ({"liability": self.liability} if self.liability else {})

    def step(self, state: State, period: Period) -> State:
        years, costs = period.start.years, state["wealth"] * self._lost_in_trading(period)
        wealth = (state["wealth"] - costs) * (1 + period.portfolio_return) + self.cash_flow * years
        changes = {"wealth": np.maximum(wealth, 0), "costs": costs}
        if self.liability:
            earned = 1 + period.data.get("liability_return", 0)
            changes["liability"] = (
                state["liability"] * earned * (1 + self.liability_growth) ** years
            )
        return changes

    def _lost_in_trading(self, period: Period) -> Any:
        """The share c of wealth that solves c = cost x sum |(1 - c) chosen - held|."""
        if not self.transaction_cost:
            return 0.0
        chosen = np.array(list(period.weights.values()))
        held = np.array(list(period.start.weights.values())) if period.start.weights else 0
        lost = np.zeros(chosen.shape[1])
        # The equation is convex and piecewise linear, so Newton's method passes each kink once.
        for _ in range(len(chosen) + 1):
            side = np.sign((1 - lost) * chosen - held) * self.transaction_cost
            earlier = lost
            lost = (side * (chosen - held)).sum(axis=0) / (1 + (side * chosen).sum(axis=0))
            if np.abs(lost - earlier).max() < 1e-15:
                break
        return lost
