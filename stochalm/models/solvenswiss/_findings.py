"""The figures, tables and charts of a Solvenswiss study."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.findings import Chart, Findings
from stochalm.models.solvenswiss._formulas import (
    SEARCHED_RATES,
    LognormalLaw,
    StochasticLiability,
    duration_and_convexity,
    equilibrium_rates,
    second_order_rate_change,
)

if TYPE_CHECKING:
    from stochalm.models.solvenswiss._model import Solvenswiss

TAILS = "Tails and fluctuation reserves"
# With a wider spread of ln L, the tails are low by several percent.
_WIDE_SPREAD = 0.15
_WIDEST_SPREAD = 3.0


def findings(fund: Solvenswiss) -> Findings:
    """All that ``Solvenswiss.run`` reports."""
    notes: list[str] = []
    liability = fund._liability()
    figures = _technical_figures(fund, notes) | {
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
        "funding_ratio_mean": law and fund.asset_value * law.reciprocal().mean,
        "funding_ratio_std": law and fund.asset_value * law.reciprocal().std,
    }
    years = pd.RangeIndex(1, len(fund.cash_flows) + 1, name="year")
    variance = _variance_by_year(fund, liability, years)
    by_source = variance.sum().rename_axis("source").to_frame("variance")
    by_source["share %"] = 100 * by_source["variance"] / (liability.variance or np.nan)
    valuation = _valuation_by_year(fund, years)
    tables = {TAILS: _tails(fund, law, figures["technical_liability"])} if law else {}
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
    runoff = valuation[["cumulative"]].assign(assets=fund.asset_value)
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


def _technical_figures(fund: Solvenswiss, notes: list[str]) -> dict[str, Any]:
    flows, rate, assets = fund._flows, fund.technical_rate, fund.asset_value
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
    sources = fund._portfolios[0].assets if fund._portfolios else ("returns",)
    parts = np.column_stack([liability.variance_from_returns, liability.variance_from_flows])
    return pd.DataFrame(parts, years, [*sources, "cash flows"])


def _valuation_by_year(fund: Solvenswiss, years: pd.Index) -> pd.DataFrame:
    values = fund._flows.discounted(fund.technical_rate)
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
