"""A UK defined-benefit scheme, whose asset mix and contribution rate are chosen together.

J. Board and C. Sutcliffe, chapter 21 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and
Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.base import (
    Amount,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    check_either,
    check_lengths,
    check_weights,
    suggestion,
)
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation
from stochalm.models.uk_pension._formulas import Haberman, breach
from stochalm.models.uk_pension._frontier import LIABILITIES, AssetsAndLiabilities, Frontier
from stochalm.models.uk_pension._members import Membership

_Period = Annotated[int, pydantic.Field(ge=1, le=200, strict=True)]
_Ratio = Annotated[Number, pydantic.Field(gt=0, le=10)]


class _Mix(Parameters):
    """Weights by asset, or the mean return and the deviation net of the liabilities."""

    weights: dict[str, Number] | None = None
    mean: Rate | None = None
    std: Share | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "mean", "weights")
        check_either(self, "std", "weights")
        if self.weights is not None:
            check_weights(list(self.weights.values()), "weights")
        return self


class UKPension(Valuation):
    """For each asset mix, the long-run contribution rate and funding ratio, and their risks.

    The mixes are the frontier of ``returns``, and any that ``mixes`` names. The scheme is
    ``membership``, or else ``standard_contribution_rate`` and ``liability_to_payroll``. Rates are
    nominal fractions a year.

    Args:
        salary_growth, discount_rate: of the payroll and of the liability.
        max_spread_period: the cap on the steadiest spread period.
        lower_funding_limit, upper_funding_limit: the funding ratios whose chances of being passed
            are reported.
        standard_contribution_rate: as a share of the payroll.
        membership: the members, from which that rate and the liability follow.
        mixes: by name, each with a ``mean`` and ``std``, or with ``weights`` by asset of
            ``returns``.
        returns: the moments of the assets and the liabilities. They add the frontier to the mixes.
        frontier_points: evenly spaced from the lowest mean return to the highest.
        asset_value: with ``membership``, in place of ``liability_weights``.
    """

    salary_growth: Annotated[Rate, pydantic.Field(gt=-0.05)]
    discount_rate: Rate
    spread_period: _Period
    """The years over which a deficit or surplus is paid off."""
    max_spread_period: _Period = 40
    lower_funding_limit: _Ratio = 0.7
    upper_funding_limit: _Ratio = 1 / 0.7
    method: Literal["generalised", "original"] = "generalised"
    """Haberman's original discounts at each mix's mean return."""

    standard_contribution_rate: Share | None = None
    liability_to_payroll: Annotated[Positive, pydantic.Field(le=100)] | None = None
    """The whole liability, and not that of the actives alone."""
    membership: Membership | None = None

    mixes: dict[str, _Mix] = pydantic.Field(default_factory=dict)
    returns: AssetsAndLiabilities | None = None
    frontier_points: Annotated[int, pydantic.Field(ge=2, le=200, strict=True)] = 11
    liability_weights: tuple[Annotated[Amount, pydantic.Field(le=10)], ...] | None = None
    """Each liability divided by the assets. With ``membership``, ``asset_value`` gives them."""
    asset_value: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "standard_contribution_rate", "membership")
        check_either(self, "liability_to_payroll", "membership")
        if self.lower_funding_limit >= self.upper_funding_limit:
            raise ParameterError("give less than upper_funding_limit", ("lower_funding_limit",))
        if self.returns:
            self._check_returns(self.returns)
            return self
        if not self.mixes:
            raise ParameterError("there is no asset mix; add this table, or returns", ("mixes",))
        needing = [("mixes", name, "weights") for name, mix in self.mixes.items() if mix.weights]
        for key in ("liability_weights", "asset_value", "frontier_points"):
            if key in self.model_fields_set and getattr(self, key) is not None:
                raise ParameterError("this is of no use without the table returns", (key,))
        if needing:
            raise ParameterError("weights need the table returns; add it", needing[0])
        return self

    def _check_returns(self, returns: AssetsAndLiabilities) -> None:
        check_either(self, "liability_weights", "asset_value")
        check_lengths(self, ("liability_weights",), 3, f"of {', '.join(LIABILITIES)}")
        if self.asset_value and not self.membership:
            raise ParameterError(
                "without membership the liabilities are unknown; give liability_weights instead",
                ("asset_value",),
            )
        for name, mix in self.mixes.items():
            if name in _frontier_names(self):
                raise ParameterError("a point of the frontier has this name", ("mixes", name))
            for asset in mix.weights or ():
                if asset not in returns.assets:
                    raise ParameterError(
                        f"there is no such asset; {suggestion(asset, returns.assets)}",
                        ("mixes", name, "weights", asset),
                    )

    def run(self) -> Findings:
        """The mixes, their moments and tails, and their steadiest spread periods."""
        mixes, tables = _mixes(self)
        pairs = dict(zip(mixes.index, (mixes.iloc[:, :2] / 100).to_numpy().tolist(), strict=True))

        def by_mix(row: Any) -> pd.DataFrame:
            return pd.DataFrame([row(self, *pair) for pair in pairs.values()], mixes.index)

        moments = by_mix(partial(_moments, years=self.spread_period))
        cost, spread = moments["contribution %"], moments["contribution std %"]
        moments["dominated"] = [
            bool(
                (
                    (cost <= own) & (spread <= its) & ((cost < own - 1e-7) | (spread < its - 1e-7))
                ).any()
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
        standard_rate, liability_to_payroll = _cost(self, self.discount_rate)
        figures: dict[str, Any] = {
            "standard_contribution_rate": standard_rate,
            "liability_to_payroll": liability_to_payroll,
            "steadiest_mix": sound["contribution std %"].idxmin() if len(sound) else None,
            "cheapest_mix": sound["contribution %"].idxmin() if len(sound) else None,
        }
        if self.membership:
            valuation = self.membership.valuation(self.discount_rate, self.salary_growth)
            for name, value in zip(LIABILITIES, valuation.liabilities.tolist(), strict=True):
                figures[f"liability_of_{name}"] = value
        charts = [
            Chart(title, "points", _by_kind(self, frame, f"{x} std %", f"{y} %"), f"{y} %")
            for title, frame, x, y in (
                ("Mean return against risk net of liabilities", mixes, "net", "mean return"),
                (
                    "Contribution rate: mean against deviation",
                    sound,
                    "contribution",
                    "contribution",
                ),
            )
            if len(frame)
        ]
        if self.returns:
            charts.append(Chart("Asset mixes", "stack", tables["Asset weights"], "%"))
        return Findings(
            title="UK pension scheme: asset mix and contribution rate",
            figures=figures,
            tables=tables,
            notes=tuple(_notes(self, moments, periods)),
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
        frontier, weights = _frontier(scheme, returns), _weights(scheme, returns)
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
    frontier = _frontier(scheme, returns)
    means = np.unique(np.linspace(min(returns.mean), max(returns.mean), scheme.frontier_points))
    efficient = dict(zip(_frontier_names(scheme), map(frontier.best_mix, means), strict=False))
    return efficient | {
        name: np.array([mix.weights.get(asset, 0.0) for asset in returns.assets])
        for name, mix in scheme.mixes.items()
        if mix.weights
    }


def _moments(scheme: UKPension, mean: float, std: float, years: float) -> dict[str, float]:
    dynamics, (standard_rate, liability_to_payroll) = (
        _dynamics(scheme, mean, std),
        _cost(scheme, mean),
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
    dynamics, longest = _dynamics(scheme, mean, std), scheme.max_spread_period
    if scheme.method == "original":
        free = float(np.round(dynamics.original_steadiest_period()))
        years = float(np.clip(free, 1, longest))
    else:
        free, years = dynamics.steadiest_period(longest + 1), dynamics.steadiest_period(longest)
    return {"years": years, "capped": bool(free > longest), **_moments(scheme, mean, std, years)}


def _breaches(scheme: UKPension, mean: float, std: float) -> dict[str, float]:
    ratio = _dynamics(scheme, mean, std).funding_ratio(scheme.spread_period)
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


def _frontier_names(scheme: UKPension) -> list[str]:
    return [f"frontier {point + 1}" for point in range(scheme.frontier_points)]


def _frontier(scheme: UKPension, returns: AssetsAndLiabilities) -> Frontier:
    if scheme.membership and scheme.asset_value:
        valuation = scheme.membership.valuation(scheme.discount_rate, scheme.salary_growth)
        if valuation.liabilities.sum() > 10 * scheme.asset_value:
            raise ParameterError(
                f"the liabilities are {valuation.liabilities.sum():,.6g}, over ten times this; "
                "give it in the unit of the salaries",
                ("asset_value",),
            )
        return Frontier(returns, valuation.liabilities / scheme.asset_value)
    return Frontier(returns, np.array(scheme.liability_weights))


def _dynamics(scheme: UKPension, mean: float, std: float) -> Haberman:
    """Of a mix, with all rates net of salary growth."""
    growth = 1 + scheme.salary_growth
    rate = mean if scheme.method == "original" else scheme.discount_rate
    return Haberman((1 + mean) / growth - 1, (std / growth) ** 2, (1 + rate) / growth - 1)


def _cost(scheme: UKPension, mean: float) -> tuple[float, float]:
    """The standard contribution rate and liability / payroll under a mix, or NaN if unknown."""
    rate = mean if scheme.method == "original" else scheme.discount_rate
    if scheme.membership:
        valuation = scheme.membership.valuation(rate, scheme.salary_growth)
        return valuation.standard_contribution_rate, valuation.liability_to_payroll
    assert scheme.standard_contribution_rate is not None and scheme.liability_to_payroll
    if rate != scheme.discount_rate:
        return np.nan, np.nan
    return scheme.standard_contribution_rate, scheme.liability_to_payroll
