"""The risk of an insurer's coming year, and each division's part in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import quantiles
from stochalm.models.dfa._business import CASH_FLOW, FIRM, INVESTMENTS
from stochalm.models.dfa._data import CASH

if TYPE_CHECKING:
    from stochalm.models.dfa._model import DFA
    from stochalm.trees import Tree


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
