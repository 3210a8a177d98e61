"""The figures, tables and charts of a continuous ULLIG study."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.findings import Chart, Findings
from stochalm.models.ullig._strategy import InsuredFund

if TYPE_CHECKING:
    from stochalm.models.ullig._continuous import ContinuousULLIG

BENEFIT = "Benefit of a survivor"
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_RETURNS = ["lower bound %", "certain return %", "upper bound %"]


def findings(policy: ContinuousULLIG) -> Findings:
    """All that ``ContinuousULLIG.run`` reports."""
    contract, strategy = policy._contract(), policy._strategy()
    today = policy.hedge(0, strategy.start)
    figures = {
        "premiums_value": contract.premiums.present_value(policy.bond_rate),
        "death_cover_value": contract.deaths.present_value(policy.bond_rate),
        "capital": strategy.capital,
        "survival_probability": contract.survival,
        "highest_guaranteed_sum": policy._highest_guarantee(),
        "guarantee_bonds": strategy.capital - strategy.option_budget,
        "option_budget": strategy.option_budget,
        "price_of_risk": strategy.price_of_risk,
        "fund_start": strategy.start,
        "fund_exposure": today["exposure"],
        "certain_return": strategy.certain_return,
        "return_given_up": strategy.unguaranteed_return - strategy.certain_return,
        "guarantee_only_probability": strategy.floor_probability,
        "future_premiums_value": today["wealth"] - today["account"],
        "borrowing": None if today["bond"] is None else max(-today["bond"], 0.0),
    }
    final = np.maximum(strategy.fund_quantile(policy.years, _LEVELS), strategy.floor)
    by_guarantee = _by_guarantee(policy, strategy)
    tables = {
        BENEFIT: pd.DataFrame(
            {"benefit": final / contract.survival}, pd.Index(_LEVELS, name="quantile")
        ),
        "Return against the guarantee": by_guarantee,
        "Holdings while the fund is at its median": _median_path(policy, strategy),
    }
    notes = [
        "The certain return is continuously compounded and is earned on the capital, after death "
        "cover. It is not the client's yield on the premiums.",
        "Wealth and holdings are for each policy sold. Survivors share the final wealth, so it may "
        "be below the guaranteed sum while their benefit is not.",
    ]
    if not policy.stocks:
        notes.append("The holdings of stocks and bond need the table stocks.")
    elif figures["borrowing"]:
        notes.append(
            f"The strategy starts by borrowing {figures['borrowing']:,.0f}. It knows no lapses, "
            'costs or limits on leverage; the tree model "ullig" never borrows.'
        )
    return Findings(
        title="Unit-linked life insurance with a guarantee, in continuous time",
        figures=figures,
        tables=tables,
        notes=tuple(notes),
        charts=(
            Chart("Return against the guarantee", "lines", by_guarantee[_RETURNS], "%"),
            Chart("Wealth, with the premiums to come", "fan", _wealth(policy, strategy), "money"),
        ),
    )


def _by_guarantee(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    sums, survival = np.linspace(0, policy._highest_guarantee(), 11), policy._contract().survival
    others = [replace(strategy, floor=guaranteed * survival) for guaranteed in sums.tolist()]
    rows = [
        [its.least_return, its.certain_return, its.unguaranteed_return, its.floor_probability]
        for its in others
    ]
    index = pd.Index(np.round(sums, 2), name="guaranteed sum")
    return pd.DataFrame(100 * np.array(rows), index, [*_RETURNS, "guarantee only %"])


def _years(policy: ContinuousULLIG) -> pd.Index:
    years = np.union1d(np.arange(np.ceil(policy.years)), policy.years)
    return pd.Index(years.astype(int) if policy.years.is_integer() else years, name="year")


def _median_path(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    rows = []
    for time in _years(policy):
        fund = float(strategy.fund_quantile(time, 0.5))
        hedge = policy.hedge(time, fund)
        stocks = {f"stocks.{name}": held for name, held in (hedge.pop("stocks") or {}).items()}
        rows.append({"fund": fund, **hedge, **stocks})
    return pd.DataFrame(rows, _years(policy)).dropna(axis=1, how="all")


def _wealth(policy: ContinuousULLIG, strategy: InsuredFund) -> pd.DataFrame:
    rows = [
        strategy.wealth_and_exposure(time, strategy.fund_quantile(time, _LEVELS))[0]
        for time in _years(policy)
    ]
    return pd.DataFrame(rows, _years(policy), [f"{level:.0%}" for level in _LEVELS])
