"""The figures, tables and charts of a UK pension study."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import ParameterError
from stochalm.findings import Chart, Findings
from stochalm.models.uk_pension._formulas import breach
from stochalm.models.uk_pension._frontier import LIABILITIES, AssetsAndLiabilities

if TYPE_CHECKING:
    from stochalm.models.uk_pension._model import UKPension


def findings(scheme: UKPension) -> Findings:
    """All that ``UKPension.run`` reports."""
    mixes, tables = _mixes(scheme)
    pairs = dict(zip(mixes.index, (mixes.iloc[:, :2] / 100).to_numpy().tolist(), strict=True))

    def by_mix(row: Any) -> pd.DataFrame:
        return pd.DataFrame([row(scheme, *pair) for pair in pairs.values()], mixes.index)

    moments = by_mix(partial(_moments, years=scheme.spread_period))
    cost, spread = moments["contribution %"], moments["contribution std %"]
    moments["dominated"] = [
        bool(
            ((cost <= own) & (spread <= its) & ((cost < own - 1e-7) | (spread < its - 1e-7))).any()
        )
        for own, its in zip(cost, spread, strict=True)
    ]
    periods = by_mix(_steadiest)
    tables |= {
        "Long-run contribution rate and funding ratio": moments,
        "Steadiest spread periods": periods,
        "Breaches of the funding limits": by_mix(_breaches),
    }
    sound = moments[cost >= 0]
    standard_rate, liability_to_payroll = scheme._cost(scheme.discount_rate)
    figures: dict[str, Any] = {
        "standard_contribution_rate": standard_rate,
        "liability_to_payroll": liability_to_payroll,
        "steadiest_mix": sound["contribution std %"].idxmin() if len(sound) else None,
        "cheapest_mix": sound["contribution %"].idxmin() if len(sound) else None,
    }
    if scheme.membership:
        valuation = scheme.membership.valuation(scheme.discount_rate, scheme.salary_growth)
        for name, value in zip(LIABILITIES, valuation.liabilities.tolist(), strict=True):
            figures[f"liability_of_{name}"] = value
    charts = [
        Chart(title, "points", _by_kind(scheme, frame, f"{x} std %", f"{y} %"), f"{y} %")
        for title, frame, x, y in (
            ("Mean return against risk net of liabilities", mixes, "net", "mean return"),
            ("Contribution rate: mean against deviation", sound, "contribution", "contribution"),
        )
        if len(frame)
    ]
    if scheme.returns:
        charts.append(Chart("Asset mixes", "stack", tables["Asset weights"], "%"))
    return Findings(
        title="UK pension scheme: asset mix and contribution rate",
        figures=figures,
        tables=tables,
        notes=tuple(_notes(scheme, moments, periods)),
        charts=tuple(charts),
    )


def _by_kind(scheme: UKPension, frame: pd.DataFrame, x: str, y: str) -> pd.DataFrame:
    """The points of a chart, which tells the user's own mixes from those of the frontier."""
    is_given = frame.index.isin(list(scheme.mixes))
    points = {"frontier": frame[y].mask(is_given), "given mixes": frame[y].where(is_given)}
    return pd.DataFrame(points).set_index(frame[x]).dropna(axis=1, how="all")


def _mixes(scheme: UKPension) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Each mix's mean and deviation, and the tables that describe the mixes."""
    rows: dict[str, dict[str, Any]] = {}
    tables = {}
    if returns := scheme.returns:
        frontier, weights = scheme._frontier(returns), _weights(scheme, returns)
        unhedged = frontier.variance(np.zeros(len(returns.assets))) or math.nan
        safest = frontier.best_mix()
        for name, held in weights.items():
            mean, variance = float(held @ returns.mean), frontier.variance(held)
            if mean <= -1:
                raise ParameterError("this mix loses everything; borrow less", ("mixes", name))
            rows[name] = {
                "mean return %": 100 * mean,
                "net std %": 100 * math.sqrt(variance),
                "hedging effectiveness %": 100 * (1 - variance / unhedged),
                "below least variance": bool(mean < safest @ returns.mean - 1e-7),
            }
        tables["Asset weights"] = pd.DataFrame(
            100 * np.array(list(weights.values())),
            pd.Index(list(weights), name="mix"),
            [f"{asset} %" for asset in returns.assets],
        )
    for name, mix in scheme.mixes.items():
        if mix.mean is not None and mix.std is not None:
            rows[name] = {"mean return %": 100 * mix.mean, "net std %": 100 * mix.std}
    mixes = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="mix"))
    return mixes, {"Asset mixes": mixes, **tables}


def _weights(scheme: UKPension, returns: AssetsAndLiabilities) -> dict[str, np.ndarray]:
    frontier = scheme._frontier(returns)
    means = np.unique(np.linspace(min(returns.mean), max(returns.mean), scheme.frontier_points))
    efficient = dict(zip(scheme._frontier_names, map(frontier.best_mix, means), strict=False))
    return efficient | {
        name: np.array([mix.weights.get(asset, 0.0) for asset in returns.assets])
        for name, mix in scheme.mixes.items()
        if mix.weights
    }


def _moments(scheme: UKPension, mean: float, std: float, years: float) -> dict[str, float]:
    dynamics, (standard_rate, liability_to_payroll) = (
        scheme._dynamics(mean, std),
        scheme._cost(mean),
    )
    ratio = ratio_std = share = math.nan
    if not math.isnan(years):
        ratio, ratio_std = dynamics.funding_ratio(int(years))
        share = dynamics.payoff_share(int(years))
    return {
        "contribution %": 100 * (standard_rate + share * liability_to_payroll * (1 - ratio)),
        "contribution std %": 100 * share * liability_to_payroll * ratio_std,
        "funding ratio %": 100 * ratio,
        "funding ratio std %": 100 * ratio_std,
    }


def _steadiest(scheme: UKPension, mean: float, std: float) -> dict[str, Any]:
    dynamics, longest = scheme._dynamics(mean, std), scheme.max_spread_period
    if scheme.method == "original":
        free = float(np.round(dynamics.original_steadiest_period()))
        years = float(np.clip(free, 1, longest))
    else:
        free, years = dynamics.steadiest_period(longest + 1), dynamics.steadiest_period(longest)
    return {"years": years, "capped": bool(free > longest), **_moments(scheme, mean, std, years)}


def _breaches(scheme: UKPension, mean: float, std: float) -> dict[str, float]:
    ratio = scheme._dynamics(mean, std).funding_ratio(scheme.spread_period)
    columns: dict[str, float] = {}
    for side, limit in (
        ("below", scheme.lower_funding_limit),
        ("above", scheme.upper_funding_limit),
    ):
        chance, ratio_then = breach(*ratio, limit, below=side == "below")
        columns |= {f"chance {side} %": 100 * chance, f"mean if {side} %": 100 * ratio_then}
    return columns


def _notes(scheme: UKPension, moments: pd.DataFrame, periods: pd.DataFrame) -> Iterator[str]:
    if scheme.method == "original" and not scheme.membership:
        yield (
            "The original method values the members anew at each mix's mean return, so its "
            "contribution rates need the table membership."
        )
    remarks = {
        f"With a spread period of {scheme.spread_period} there is no steady state": (
            moments["funding ratio %"].isna()
        ),
        "The mean contribution rate is negative, which is outside the model": (
            moments["contribution %"] < 0
        ),
        "No spread period is steadiest, since the return is too low or none is stable": (
            periods["years"].isna()
        ),
        f"A period above the cap of {scheme.max_spread_period} years would be steadier": (
            periods["capped"]
        ),
    }
    for remark, applies in remarks.items():
        if applies.any():
            yield f"{remark}. This concerns: {', '.join(applies.index[applies])}."
