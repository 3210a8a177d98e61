"""Solvenswiss: the distribution of a pension fund's liabilities.

M.-O. Boldi, Solvenswiss Technical Document, Fundo SA, Lausanne.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.actuarial import CashFlows
from stochalm.base import (
    Amount,
    Matrix,
    Number,
    ParameterError,
    Parameters,
    Rate,
    Share,
    check_either,
    check_lengths,
    check_names,
    check_weights,
)
from stochalm.findings import Chart, Findings
from stochalm.models import Valuation
from stochalm.models.solvenswiss._formulas import (
    SEARCHED_RATES,
    LognormalLaw,
    StochasticLiability,
    duration_and_convexity,
    equilibrium_rates,
    second_order_rate_change,
)
from stochalm.trees.markets import covariance

TAILS = "Tails and fluctuation reserves"
# With a wider spread of ln L, the tails are low by several percent.
_WIDE_SPREAD = 0.15
_WIDEST_SPREAD = 3.0


class _Portfolio(Parameters):
    """Fixed weights, and the moments of the assets' yearly returns."""

    assets: tuple[str, ...]
    weights: tuple[Number, ...]
    mean: tuple[Rate, ...]
    std: tuple[Share, ...]
    correlation: Matrix | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names((*self.assets, "cash flows", "all"), "assets")  # as the tables have them
        check_lengths(self, ("weights", "mean", "std"), len(self.assets), "asset")
        check_weights(self.weights, "weights")
        self.variance_by_asset()
        if np.dot(self.weights, self.mean) <= -1:
            raise ParameterError("this portfolio loses everything; borrow less", ("weights",))
        return self

    def variance_by_asset(self) -> np.ndarray:
        """w_j (G w)_j, which add up to the variance of the portfolio's return."""
        return self.weights * (covariance(self.assets, self.std, self.correlation) @ self.weights)


class Solvenswiss(Valuation):
    """Value a fund's outflows at a technical rate, and then at its own random returns.

    The returns are given either by ``return_mean`` and ``return_std``, or by ``portfolio``. Each
    is one for all years or a list with one for each. Rates are fractions a year.

    Args:
        cash_flow_std: the deviation of the outflows.
        asset_value: today.
        technical_rate: at which the outflows are discounted.
        return_mean, return_std: of the portfolio's yearly return.
        portfolio: in their place, a table of ``assets``, ``weights``, ``mean``, ``std`` and perhaps
            ``correlation``.
        confidence_levels: of the tails that are reported.
    """

    cash_flows: Annotated[tuple[Number, ...], pydantic.Field(min_length=1, max_length=200)]
    """The expected net outflow at the end of years 1, 2, and so on."""
    cash_flow_std: Amount | tuple[Amount, ...] = 0.0
    cash_flow_correlation: Share | Matrix = 0.0
    """Between any two years' flows, or as a matrix."""
    asset_value: Amount
    technical_rate: Rate
    rate_step: Annotated[Share, pydantic.Field(ge=1e-5, le=0.05)] = 0.01
    """Of the central differences that give duration and convexity."""

    return_mean: Rate | tuple[Rate, ...] | None = None
    return_std: Share | tuple[Share, ...] | None = None
    portfolio: _Portfolio | tuple[_Portfolio, ...] | None = None

    confidence_levels: tuple[Share, ...] = (0.9, 0.95, 0.995)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "return_mean", "portfolio")
        check_either(self, "return_std", "portfolio")
        by_year = ("cash_flow_std", "return_mean", "return_std", "portfolio")
        check_lengths(self, by_year, len(self.cash_flows), "year of the cash flows")
        for year, portfolio in enumerate(_portfolios(self)):
            if portfolio.assets != _portfolios(self)[0].assets:
                raise ParameterError(
                    "give every year the same assets", ("portfolio", year, "assets")
                )
        if not self.confidence_levels or not all(0.5 <= at < 1 for at in self.confidence_levels):
            raise ParameterError(
                "give levels from 0.5 to below 1, such as [0.95, 0.995]", ("confidence_levels",)
            )
        self._flow_covariance()
        return self

    def run(self) -> Findings:
        """The technical valuation, the liability's moments and tails, and the reserves."""
        notes: list[str] = []
        liability = self._liability()
        figures = _technical_figures(self, notes) | {
            "liability_at_mean_returns": liability.at_means,
            "liability_mean": liability.mean,
            "liability_std": math.sqrt(liability.variance),
        }
        law = _lognormal_law(liability, notes)
        figures |= {
            "log_liability_mean": law and law.log_mean,
            "log_liability_std": law and law.log_std,
            "lognormal_liability_mean": law and law.mean,
            "lognormal_liability_std": law and law.std,
            "funding_ratio_mean": law and self.asset_value * law.reciprocal().mean,
            "funding_ratio_std": law and self.asset_value * law.reciprocal().std,
        }
        years = pd.RangeIndex(1, len(self.cash_flows) + 1, name="year")
        variance = _variance_by_year(self, liability, years)
        by_source = variance.sum().rename_axis("source").to_frame("variance")
        by_source["share %"] = 100 * by_source["variance"] / (liability.variance or np.nan)
        valuation = _valuation_by_year(self, years)
        tables = {TAILS: _tails(self, law, figures["technical_liability"])} if law else {}
        tables |= {
            "Variance by source": by_source,
            "Variance by year": variance.assign(
                **{
                    "all": variance.sum(axis=1),
                    "share %": 100 * variance.sum(axis=1) / (liability.variance or np.nan),
                }
            ),
            "Technical valuation by year": valuation,
            "Sensitivities by year": _sensitivities(liability, years),
        }
        runoff = valuation[["cumulative"]].assign(assets=self.asset_value)
        charts = [
            Chart("Present value of the outflows so far", "lines", runoff, "money"),
            Chart("Where the liability's variance comes from", "stack", variance, "variance"),
        ]
        return Findings(
            title="Solvenswiss: the liability and its risk",
            figures=figures,
            tables=tables,
            notes=tuple(notes),
            charts=tuple(charts),
        )

    def _flow_covariance(self) -> np.ndarray:
        years, given = len(self.cash_flows), self.cash_flow_correlation
        std = np.broadcast_to(self.cash_flow_std, years)
        if not isinstance(given, tuple):
            return np.outer(std, std) * np.where(np.eye(years), 1, given)
        try:
            return covariance([f"year {t + 1}" for t in range(years)], std.tolist(), given)
        except ParameterError as fault:
            raise ParameterError(fault.cause, ("cash_flow_correlation",)) from None

    def _liability(self) -> StochasticLiability:
        if _portfolios(self):
            mean = np.array([np.dot(held.weights, held.mean) for held in _portfolios(self)])
            variance = np.array([held.variance_by_asset() for held in _portfolios(self)])
        else:
            mean = np.array(self.return_mean, dtype=float)
            variance = np.array(self.return_std, dtype=float).reshape(-1, 1) ** 2
        years = len(self.cash_flows)
        return StochasticLiability(
            CashFlows(self.cash_flows),
            self._flow_covariance(),
            np.broadcast_to(mean, years),
            np.broadcast_to(variance, (years, variance.shape[1])),
        )


def _technical_figures(fund: Solvenswiss, notes: list[str]) -> dict[str, Any]:
    flows, rate, assets = CashFlows(fund.cash_flows), fund.technical_rate, fund.asset_value
    so_far = np.cumsum(flows.discounted(rate))
    liability = float(so_far[-1])
    ratio = duration = convexity = change = None
    if liability > 0:
        ratio = assets / liability
        duration, convexity = duration_and_convexity(flows, rate, fund.rate_step)
        change = second_order_rate_change(duration, convexity, ratio)
        if change is None:
            notes.append("The second-order equation for the equilibrium rate has no solution.")
    else:
        notes.append(
            "At the technical rate the inflows are worth at least the outflows, so there is no "
            "funding ratio, duration or convexity."
        )
    roots = equilibrium_rates(flows, assets)
    if not roots:
        notes.append(
            f"At no rate from {SEARCHED_RATES[0]:.0%} to {SEARCHED_RATES[-1]:.0%} does the "
            "liability equal the assets."
        )
    elif len(roots) > 1:
        notes.append(
            f"The liability equals the assets at {', '.join(f'{root:.2%}' for root in roots)}; "
            "the equilibrium rate is the nearest of these to the technical rate."
        )
    return {
        "technical_liability": liability,
        "funding_ratio": ratio,
        "funded_years": int(np.cumprod(so_far <= assets).sum()),
        "duration": duration,
        "convexity": convexity,
        "equilibrium_rate": min(roots, key=lambda root: abs(root - rate), default=None),
        "second_order_equilibrium_rate": None if change is None else rate + change,
    }


def _lognormal_law(liability: StochasticLiability, notes: list[str]) -> LognormalLaw | None:
    if liability.at_means <= 0 or liability.variance > (_WIDEST_SPREAD * liability.at_means) ** 2:
        notes.append(
            "At the mean returns the liability is not positive, or is small beside its deviation, "
            'so it is not taken as lognormal. The model "solvenswiss-simulation" gives its tails.'
        )
        return None
    law = liability.as_lognormal()
    if law.log_std > _WIDE_SPREAD:
        notes.append(
            f"The liability's deviation is {law.log_std:.0%} of its value, at which the formulas "
            'may understate the tails. The model "solvenswiss-simulation" measures by how much.'
        )
    return law


def _tails(fund: Solvenswiss, law: LognormalLaw, technical: float) -> pd.DataFrame:
    levels = np.array(fund.confidence_levels)
    measures = {"VaR": law.quantile(levels), "ES": law.mean_of_highest(1 - levels)}
    ratio = law.reciprocal()
    columns = {f"liability {name}": values for name, values in measures.items()}
    for name, values in measures.items():
        columns[f"reserve to {name}"] = values - technical
        if technical > 0:
            columns[f"reserve to {name} %"] = 100 * (values / technical - 1)
    columns["funding ratio VaR %"] = 100 * fund.asset_value * ratio.quantile(1 - levels)
    columns["funding ratio ES %"] = 100 * fund.asset_value * ratio.mean_of_lowest(1 - levels)
    return pd.DataFrame(columns, pd.Index(levels, name="confidence"))


def _variance_by_year(
    fund: Solvenswiss, liability: StochasticLiability, years: pd.Index
) -> pd.DataFrame:
    sources = _portfolios(fund)[0].assets if _portfolios(fund) else ("returns",)
    parts = np.column_stack([liability.variance_from_returns, liability.variance_from_flows])
    return pd.DataFrame(parts, years, [*sources, "cash flows"])


def _valuation_by_year(fund: Solvenswiss, years: pd.Index) -> pd.DataFrame:
    values = CashFlows(fund.cash_flows).discounted(fund.technical_rate)
    columns = {"cash flow": fund.cash_flows, "present value": values, "cumulative": values.cumsum()}
    return pd.DataFrame(columns, years)


def _sensitivities(liability: StochasticLiability, years: pd.Index) -> pd.DataFrame:
    columns = {
        "mean return %": 100 * liability.return_mean,
        "return std %": 100 * liability.return_std,
        "discount": liability.discount,
        "present value": liability.present_values,
        "dL/dR": liability.slope,
        "d2L/dR2": liability.curvature,
    }
    return pd.DataFrame(columns, years)


def _portfolios(fund: Solvenswiss) -> tuple[_Portfolio, ...]:
    if isinstance(fund.portfolio, _Portfolio):
        return (fund.portfolio,)
    return fund.portfolio or ()
