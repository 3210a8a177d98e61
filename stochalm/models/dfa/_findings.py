"""The tables and charts of an insurer's capital study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from stochalm.findings import Chart, Findings
from stochalm.models.dfa._business import FIRM
from stochalm.models.dfa._capital import allocation, first_year_profits, surplus_figures
from stochalm.models.dfa._data import FEWEST_IN_TAIL, resolves_tail
from stochalm.models.dfa._simulation import KEPT
from stochalm.models.dfa._tables import capital_figures, treaty_table
from stochalm.policies import mean_beyond

if TYPE_CHECKING:
    from stochalm.models.dfa._simulation import DFACapital
    from stochalm.result import Result
    from stochalm.trees import Tree

_PLAN = "plan, on its own tree"


def findings(study: DFACapital, result: Result, paths: Tree) -> Findings:
    model, root = study._model, result.root
    chance = paths.path_probability[paths.at_stage(1)]
    profits = first_year_profits(model, paths, root)
    divisions = allocation(profits, chance, model.level)
    charge = study.hurdle_rate * divisions["allocated capital"]
    divisions["value added"] = divisions["expected profit"] - charge
    firm = divisions.loc[FIRM]
    error = mean_beyond(-profits.sum(axis=1).to_numpy(), model.level)[1] if study.market else None

    tables = {"Capital by division, for the first year": divisions}
    if model.treaties:
        treaties = tables["Reinsurance"] = treaty_table(paths["insurer"], root["cover"])
        treaties["price on the tree"] = treaty_table(result.tree["insurer"], root["cover"])["price"]
    tables |= _rivals(study, result, paths)
    ends = tables["Final surplus"].drop(_PLAN)
    return Findings(
        title="An insurer's capital, and rules as rivals to its plan",
        figures={
            "capital": root["capital"],
            "required_capital": float(firm["CVaR alone"]),
            "required_capital_error": error,
            "value_at_risk": float(firm["VaR alone"]),
            "diversification_benefit": float(firm["diversification"]),
            "level": model.level,
            "paths": paths.scenarios,
        },
        tables=tables,
        notes=tuple(_notes(study, root["capital"], firm["CVaR alone"], len(chance))),
        charts=(
            Chart(
                "Capital by division, alone and within the firm",
                "bars",
                divisions[["CVaR alone", "allocated capital"]],
            ),
            Chart("Final surplus under each set of rules", "bars", ends.iloc[:, [0, 3]]),
        ),
    )


def _rivals(study: DFACapital, result: Result, paths: Tree) -> dict[str, pd.DataFrame]:
    model, accounts = study._model, study._model._accounts(result)
    ends, years = {_PLAN: accounts.final_surplus()["value"].to_dict()}, {}
    for name in (KEPT, *study.rivals):
        run = study._simulate(name, result.root, paths)
        capital = run["opening_capital"]
        surplus = capital[-1] + run["owners_account"][-1]
        ends[name] = surplus_figures(model, run.probability, surplus, capital[-1])
        for year in range(1, len(capital)):
            years[name, year] = capital_figures(
                model, capital[year], run.probability, accounts.noise
            )
    by_year = pd.DataFrame(years).T.rename_axis(["rules", "year"])
    return {
        "Final surplus": pd.DataFrame(ends).T.rename_axis("rules"),
        "Capital before dividends and injections": by_year,
    }


def _notes(study: DFACapital, capital: float, required: float, outcomes: int) -> list[str]:
    notes = [
        "Profits and losses are those of the plan's first year, in today's money and beyond the "
        "return on cash. The required capital is the CVaR of the firm's loss.",
        "The plan's final surplus is in sample, which flatters it. The rules are not held to its "
        "limits on assets or turnover.",
    ]
    if required > capital:
        notes.append("The divisions need more capital than the firm has; lower max_leverage.")
    if not resolves_tail(outcomes, study._model.level):
        notes.append(f"Fewer than {FEWEST_IN_TAIL} outcomes lie in the tail; give more paths.")
    return notes
