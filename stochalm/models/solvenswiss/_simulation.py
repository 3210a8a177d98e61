"""Solvenswiss's liability on simulated paths, as a check of its expansions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from stochalm.base import ParameterError, Seed
from stochalm.findings import Findings
from stochalm.models.solvenswiss._model import TAILS, Solvenswiss
from stochalm.policies import (
    COMPARISON,
    FixedMix,
    Fund,
    PathCount,
    Period,
    State,
    batches,
    mean_beyond,
    mean_of,
    quantile_of,
    simulate,
    std_of,
)
from stochalm.trees import Tree, fan
from stochalm.trees.markets import cholesky, std_and_correlation


class _Discounting(Fund):
    """One unit of the portfolio, whose growth discounts the outflows."""

    def opening(self, data: Mapping[str, Any]) -> State:
        return {"wealth": 1.0, "needed": 0.0}

    def step(self, state: State, period: Period) -> State:
        wealth = state["wealth"] * (1 + period.portfolio_return)
        return {"wealth": wealth, "needed": state["needed"] + period.data["outflow"] / wealth}


class SolvenswissSimulation(Solvenswiss):
    """``Solvenswiss``, with the liability also simulated. Flows are normal.

    Args:
        paths: how many are simulated.
        seed: the same seed gives the same paths.
    """

    paths: PathCount = 50_000
    seed: Seed = 0
    return_law: Literal["lognormal", "normal"] = "lognormal"
    """Of the portfolio's yearly return, with the same mean and deviation either way."""

    def run(self) -> Findings:
        """What ``Solvenswiss`` finds, and the simulated moments and tails beside it."""
        closed, needed = super().run(), self._capital_needed()
        mean, std = mean_of(needed), std_of(needed)
        rows: dict[str, tuple[Any, ...]] = {
            "mean": (closed.figures["liability_mean"], *mean),
            "std": (closed.figures["liability_std"], *std),
        }
        tails = closed.tables.get(TAILS)
        for measure, estimate in (("VaR", quantile_of), ("ES", mean_beyond)):
            for at, level in enumerate(self.confidence_levels):
                formula = np.nan if tails is None else tails[f"liability {measure}"].iloc[at]
                rows[f"{measure} {100 * level:g}%"] = (formula, *estimate(needed, level))
        columns = ["closed form", "simulated", "standard error"]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="liability"), columns)
        figures = {
            "simulated_liability_mean": mean[0],
            "simulated_liability_std": std[0],
            "simulated_deficit_probability": float(np.mean(needed > self.asset_value)),
        }
        return replace(
            closed,
            figures={**closed.figures, **figures},
            tables={COMPARISON: table, **closed.tables},
        )

    def _capital_needed(self) -> np.ndarray:
        policy, years = FixedMix(weights={"portfolio": 1}), len(self.cash_flows)
        parts = [
            simulate(_Discounting(), policy, self._paths(count, seed))["needed"][-1].copy()
            for count, seed in batches(self.paths, years, self.seed)
        ]
        return np.concatenate(parts)

    def _paths(self, count: int, seed: int) -> Tree:
        liability = self._liability()
        mean, std = liability.return_mean, liability.return_std
        shocks = np.random.default_rng(seed).standard_normal((2, count, len(mean)))
        if self.return_law == "normal":
            returns = mean + std * shocks[0]
        else:
            variance = np.log1p((std / (1 + mean)) ** 2)
            returns = (1 + mean) * np.exp(np.sqrt(variance) * shocks[0] - variance / 2) - 1
        if returns.min() <= -1:
            raise ParameterError(
                'normal returns of this deviation fall below -100%; give "lognormal"',
                ("return_law",),
            )
        flow_std, correlation = std_and_correlation(self._flow_covariance())
        outflows = self.cash_flows + flow_std * (shocks[1] @ cholesky(correlation).T)
        return fan({"return": {"portfolio": returns}, "outflow": outflows})
