"""The tables and charts of the Dutch pension study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.base import ParameterError
from stochalm.errors import InputError, NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.models import fan_chart, percent_label
from stochalm.models.dutch_pension._fund import JointPolicy, scores

if TYPE_CHECKING:
    from stochalm.models.dutch_pension._model import DutchPension, Tuning
    from stochalm.policies import Tuned
    from stochalm.trees import Tree

_RISK, _COST = "downside deviation", "mean contribution"
_FRONTIER_POINTS = 10
_RECOVERY_YEARS = 5


def findings(model: DutchPension, paths: Tree, fresh: Tree) -> Findings:
    rows, charts = {}, list[Chart]()
    for name, policy in model.policies.items():
        try:
            run = model._simulate(policy, fresh)
        except InputError as fault:
            raise ParameterError(str(fault), ("policies", name)) from None
        rows[name] = scores(run)
        charts = charts or [
            fan_chart(f"Funding ratio under {name}", run, run["funding_ratio"]),
            fan_chart(f"Contribution rate, less refunds, under {name}", run, run["net_rate"]),
        ]
    first, liability = next(iter(rows)), model.actives + model.non_actives
    retiring, paying = (None, None) if model.given_liabilities else model._turnover()
    searches = _Searches(model, paths, fresh)
    if model.search:
        searches.run(model.search)
    return Findings(
        title="Dutch pension fund: contributions, indexation and investment",
        figures={
            "maturity": model.non_actives / liability,
            "assets_to_salaries": model.funding_ratio * liability / model.salaries,
            "retiring_share": retiring,
            "payout_share": paying,
            "policy": first,
            "mean_contribution": rows[first][_COST],
            "downside_deviation": rows[first][_RISK],
            **searches.figures,
        },
        tables={
            "Scores, %": (100 * pd.DataFrame(rows)).rename_axis("score"),
            **searches.tables,
            "Return needed in a deficit": _recovery(model.discount_rate),
        },
        notes=tuple(searches.notes),
        charts=(*charts, *searches.charts),
    )


def _recovery(growth: float) -> pd.DataFrame:
    deficit = np.arange(1, 10) / 10
    needed = {
        "to match the liabilities' growth %": growth / (1 - deficit),
        f"to recover in {_RECOVERY_YEARS} years %": (1 + growth)
        / (1 - deficit) ** (1 / _RECOVERY_YEARS)
        - 1,
    }
    return 100 * pd.DataFrame(needed, pd.Index(map(percent_label, deficit), name="deficit %"))


class _Searches:
    """What the searches add to the findings."""

    def __init__(self, model: DutchPension, paths: Tree, fresh: Tree) -> None:
        self.model, self.paths, self.fresh = model, paths, fresh
        self.figures: dict[str, float | None] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        self.notes: list[str] = []
        self.charts: list[Chart] = []

    def run(self, tuning: Tuning) -> None:
        self.notes += ["All scores are on fresh paths, unless marked.", *self.model._split_notes()]
        fixed = self._fixed_shares(tuning)
        self.figures = {"most_equity": fixed, "cheapest_contribution": None}
        try:
            tuned = self.model._cheapest_ladder(tuning, fixed or 0, self.paths, self.fresh)
        except NoSolutionError as fault:
            self.notes.append(f"There is no cheapest ladder, since {fault}.")
            return
        self.figures["cheapest_contribution"] = tuned.fresh_value
        self.notes.append(" ".join(["Cheapest ladder:", *tuned.notes]))
        self._frontier(tuning, tuned)

    def _fixed_shares(self, tuning: Tuning) -> float | None:
        """Each policy's most equity. The answer is that of the first."""
        rows: dict[str, list[float]] = {}
        seen = []
        for name, policy in self.model.policies.items():
            if policy.at_share(0) in seen:  # it differs from an earlier one in investment alone
                continue
            seen.append(policy.at_share(0))
            try:
                tuned = self.model._most_equity(policy, tuning, self.paths, self.fresh)
            except NoSolutionError as fault:
                self.notes.append(f"No fixed equity share suits {name}, since {fault}.")
                rows[name] = [np.nan] * 4
                continue
            fresh = tuned.fresh_measures
            rows[name] = [tuned.value, fresh[_COST], fresh[_RISK], tuned.measures[_RISK]]
        columns = ["equity %", f"{_COST} %", f"{_RISK} %", "in the search %"]
        table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="policy"), columns)
        self.tables["Most equity at a fixed share"] = 100 * table
        self.notes.append(
            f"Each fixed share is the best of {tuning.points} grid points, and so local. It keeps "
            f"the {_RISK} within {tuning.downside_limit:.2%} on the paths searched, and may pass "
            "that on the fresh ones."
        )
        return None if np.isnan(table.iloc[0, 0]) else float(table.iloc[0, 0])

    def _frontier(self, tuning: Tuning, tuned: Tuned) -> None:
        trials = tuned.trials.sort_values([_RISK, _COST])
        undominated = trials[trials[_COST] < trials[_COST].cummin().shift(fill_value=np.inf)]
        kept = np.unique(np.linspace(0, len(undominated) - 1, _FRONTIER_POINTS).round())
        chosen = self.model._ladder(tuning, tuned.parameters)
        ladders = {"cheapest": chosen} | {
            str(number): self.model._ladder(tuning, values)
            for number, values in enumerate(undominated.iloc[kept].to_dict("records"), 1)
        }
        table = 100 * pd.DataFrame(
            [self._row(tuning, ladder) for ladder in ladders.values()],
            pd.Index(ladders, name="ladder"),
        )
        self.tables["The cheapest ladder, and the frontier of those tried"] = table
        points = table.set_index(f"{_RISK} %")[f"{_COST} %"]
        frame = pd.concat(
            [points.iloc[1:].to_frame("frontier"), points.iloc[:1].to_frame("cheapest")]
        )
        self.charts.append(Chart("Mean contribution against risk", "points", frame, "%"))

    def _row(self, tuning: Tuning, ladder: JointPolicy) -> dict[str, float]:
        found = scores(self.model._simulate(ladder, self.fresh))
        shares = zip(ladder.funding_ratios, ladder.shares, strict=True)
        return (
            {f"{name} %": found[name] for name in (_RISK, _COST)}
            | {f"equity at {percent_label(ratio)} %": share for ratio, share in shares}
            | {f"{key.replace('_', ' ')} %": getattr(ladder, key) for key in tuning.ranges}
        )
