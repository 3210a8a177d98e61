"""What a manager reads off a solved tactical allocation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.models.gjensidige import _risk as risk
from stochalm.models.gjensidige._tactical import gain_of, outcomes
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.gjensidige._tactical import GjensidigeTAA

# Of the largest position or gain: what a solver's tolerance may leave of a zero.
_NEGLIGIBLE = 1e-5


def summary(model: GjensidigeTAA, result: Result) -> dict[str, pd.DataFrame]:
    """The positions, their gain and risk, where these come from, and the stresses."""
    tree, positions = result.tree, result.root["positions"]
    instruments = model._instruments(tree)
    gains, probability = outcomes(result)
    returns = {name: values[1:] for name, values in instruments.returns(tree).items()}
    active = {name: held - model.benchmark.get(name, 0.0) for name, held in positions.items()}
    against = " against the benchmark" if model.benchmark else ""

    short = gains < -_NEGLIGIBLE * np.abs(gains).max()
    at_risk = risk.value_at_risk(gains, probability, model.confidence)
    overall = {
        "alpha": result.root.get("alpha", model.alpha),
        "expected gain": probability @ result.frame("gain")["gain"].to_numpy(),
        "expected gain over the target": probability @ gains,
        "trading cost": result.root.get("trading_cost", 0.0),
        "tracking error": risk.deviation(gains, probability),
        "target for the tracking error": model.tracking_error,
        f"value at risk, {100 * model.confidence:g}%": at_risk,
        "target for the value at risk": model.value_at_risk,
        "probability of a shortfall": probability @ short,
        "worst outcome": gains[probability > 0].min(),
    }
    tables = {
        "Positions": _positions(model, positions),
        "Gain and risk": pd.Series(overall, dtype=float).dropna().to_frame("value"),
        f"Gain and risk by position{against}": attribution(active, returns, probability),
    }
    if "regime" in tree and not isinstance(tree["regime"], dict) and tree["regime"].dtype == object:
        tables["Gain over the target by state"] = _by_state(tree["regime"][1:], gains, probability)
    if model.stresses:
        stressed = {
            name: (gain_of(active, instruments.stressed(stress)), stress.max_loss)
            for name, stress in model.stresses.items()
        }
        table = pd.DataFrame(stressed, ["gain", "loss allowed"], dtype=float).T
        tables[f"Stress scenarios{against}"] = table.dropna(axis=1, how="all").rename_axis("stress")
    return tables


def attribution(
    positions: Mapping[str, float], returns: Mapping[str, np.ndarray], probability: np.ndarray
) -> pd.DataFrame:
    """Each position's expected gain, its deviation alone, and its part of the total deviation.

    The part is cov(own gain, total gain) / deviation of the total, so the parts sum to the whole.
    """
    gains = np.array([held * returns[name] for name, held in positions.items()])
    means = gains @ probability
    centred = gains - means[:, None]
    total = risk.deviation(gains.sum(axis=0), probability)
    parts = centred @ (probability * centred.sum(axis=0)) / (total or 1.0)
    columns = {
        "expected gain": [*means, means.sum()],
        "risk alone": [*np.sqrt(centred**2 @ probability), total],
        "risk contribution": [*parts, total],
    }
    table = pd.DataFrame(columns, pd.Index([*positions, "total"], name="position"))
    table["share of risk %"] = 100 * table["risk contribution"] / (total or np.nan)
    return table


def _positions(model: GjensidigeTAA, positions: Mapping[str, float]) -> pd.DataFrame:
    table = pd.Series(positions).rename_axis("instrument").to_frame("position")
    for key, column in (("initial_positions", "trade"), ("benchmark", "over benchmark")):
        if before := getattr(model, key):
            table[column] = table["position"].sub(pd.Series(before), fill_value=0.0)
    near = _NEGLIGIBLE * table["position"].abs().max()
    table["at bound"] = [
        ", ".join(key for bound, key in model._tightest(name) if abs(held - bound) <= near)
        for name, held in positions.items()
    ]
    return table


def _by_state(states: np.ndarray, gains: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
    rows = {}
    for state in dict.fromkeys(states[probability > 0]):
        inside = (states == state) & (probability > 0)
        chance = probability[inside].sum()
        given, own = probability[inside] / chance, gains[inside]
        rows[state] = 100 * chance, given @ own, risk.deviation(own, given), own.min()
    columns = ["chance %", "expected", "deviation", "worst"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="state"), columns)
