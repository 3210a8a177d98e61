"""A Dutch defined-benefit fund under joint rules for contributions, indexation and investment.

G. Boender, C. Dert, F. Heemskerk and H. Hoek, chapter 18 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from stochalm.base import Count, Number, ParameterError, Parameters, Positive, Rate, Share, within
from stochalm.errors import InputError, NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.models import PathStudy, Years, fan_chart, percent_label, split_notes
from stochalm.models.dutch_pension._fund import (
    CURVE,
    GIVEN_LIABILITIES,
    DutchFund,
    JointPolicy,
    MarketValue,
    main_scores,
    scores,
    turnover,
)
from stochalm.policies import FundingRatio, Mix, Search, Simulation, Tuned, paths_of, simulate
from stochalm.trees import Tree, check_assets

_Rung = Literal[
    "contribution_step", "max_contribution_rate", "raise_below", "cut_above", "refund_above"
]
_RISK, _COST = "downside deviation", "mean contribution"
_FRONTIER_POINTS = 10
_RECOVERY_YEARS = 5


class Tuning(Parameters):
    """The searches: each policy's largest fixed equity share, and the first's cheapest ladder."""

    downside_limit: Annotated[Share, Field(gt=0)] = 0.02
    points: Annotated[Count, Field(ge=2, le=1001)] = 51
    funding_ratios: Annotated[tuple[FundingRatio, ...], Field(min_length=1)] = (1.05, 1.2, 1.3, 1.9)
    ranges: dict[_Rung, tuple[Number, Number]] = Field(default_factory=dict)
    """Of keys of the contribution ladder that are to be tuned along with the equity shares."""
    iterations: Count = 12

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(low >= high for low, high in pairwise(self.funding_ratios)):
            raise ParameterError("they must rise; put them in order", ("funding_ratios",))
        return self


class DutchPension(PathStudy):
    """The scores of each of the ``policies`` and, with ``search``, the best of their kind.

    docs/models/dutch-pension.md has the equations and the parameters.

    Args:
        actives, non_actives: the opening liabilities to active members and to the others.
        salaries: of the first year, in the same unit of money.
        funding_ratio: at the start.
        discount_rate: of the liabilities, a year.
        actuarial_rate: the liability that a year adds, as a share of the salaries.
        retiring_share: of the actives' liability, which passes to the others each year.
        payout_share: of the others' liability, which is paid out each year.
        wage_inflation, price_inflation: by default, those two shares keep the plan's shape at these
            rates.
        market_value: durations with which to value the liabilities at market rates.
        given_liabilities: whether to take the liabilities from the paths.
        equity, bonds: each an asset, or weights by asset.
        policies: by name. The figures and charts are of the first.
        search: how to look for the best policies of their kind.
    """

    actives: Positive
    non_actives: Positive
    salaries: Positive
    funding_ratio: Annotated[FundingRatio, Field(gt=0)] = 1.2
    discount_rate: Rate = 0.04
    actuarial_rate: Share = 0.1
    retiring_share: Annotated[Share, Field(lt=1)] | None = None
    payout_share: Annotated[Share, Field(lt=1)] | None = None
    wage_inflation: Rate = 0.0375
    price_inflation: Rate = 0.0275
    market_value: MarketValue | None = None
    given_liabilities: bool = False

    equity: Mix
    bonds: Mix
    policies: dict[str, JointPolicy]
    search: Tuning | None = None
    paths: Count = 2500
    years: Years = 25

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.policies:
            raise ParameterError("there is nothing to simulate; add a policy", ("policies",))
        for key in ("retiring_share", "payout_share", "market_value"):
            if self.given_liabilities and getattr(self, key) is not None:
                raise ParameterError("the given liabilities settle this; remove it", (key,))
        for key, share in zip(("retiring_share", "payout_share"), turnover(self), strict=True):
            if not self.given_liabilities and not 0 <= share < 1:
                raise ParameterError(
                    f"the plan would keep its shape only at {share:.3g}, which is no share; give "
                    "this key, and check that the liabilities and salaries have the same unit",
                    (key,),
                )
        if self.search:
            self._check_ranges(self.search.ranges)
        return self

    def _check_ranges(self, ranges: dict[Any, tuple[float, float]]) -> None:
        """Every ladder within the ranges must be valid, and is if the two extreme ones are."""
        with within("search"):
            if ranges:
                Search(ranges=ranges, minimize="")
            with within("ranges"):
                for end in (0, 1):
                    corner = {key: at[end ^ (key == "cut_above")] for key, at in ranges.items()}
                    _first_policy(self).replace(**corner)

    def run(self) -> Findings:
        """Score the policies, on paths that no search has seen."""
        paths, fresh = self._samples() if self.search else (self._sample(),) * 2
        for sample in (paths, fresh):
            self._check_paths(sample)
        rows, charts = {}, list[Chart]()
        for name, policy in self.policies.items():
            try:
                run = _simulate(self, policy, fresh)
            except InputError as fault:
                raise ParameterError(str(fault), ("policies", name)) from None
            rows[name] = scores(run)
            charts = charts or [
                fan_chart(f"Funding ratio under {name}", run, run["funding_ratio"]),
                fan_chart(f"Contribution rate, less refunds, under {name}", run, run["net_rate"]),
            ]
        first, liability = next(iter(rows)), self.actives + self.non_actives
        retiring, paying = (None, None) if self.given_liabilities else turnover(self)
        searches = _Searches(self, paths, fresh)
        if self.search:
            searches.run(self.search)
        return Findings(
            title="Dutch pension fund: contributions, indexation and investment",
            figures={
                "maturity": self.non_actives / liability,
                "assets_to_salaries": self.funding_ratio * liability / self.salaries,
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
                "Return needed in a deficit": _recovery(self.discount_rate),
            },
            notes=tuple(searches.notes),
            charts=(*charts, *searches.charts),
        )

    def _check_paths(self, paths: Tree) -> None:
        market, key = paths_of(paths), self._source
        if np.abs(np.diff(market.time) - 1).max() > 1e-9:
            raise ParameterError("the fund's rules are yearly; give periods of one year", key)
        for mix in ("equity", "bonds"):
            check_assets(mix, getattr(self, mix), market.assets, complete=False)
        needed = GIVEN_LIABILITIES if self.given_liabilities else ("inflation.wages",)
        self._require(paths, ["inflation.prices", *needed])
        self._require(paths, CURVE if self.market_value else (), at_root=True)
        for column in ("non_actives", "salaries") if self.given_liabilities else ():
            if paths[column][1:].min() <= 0:
                raise ParameterError(f'"{column}" falls to 0 or below; give amounts above 0', key)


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
        self.notes += ["All scores are on fresh paths, unless marked.", *split_notes(self.model)]
        fixed = self._fixed_shares(tuning)
        self.figures = {"most_equity": fixed, "cheapest_contribution": None}
        try:
            tuned = _cheapest_ladder(self.model, tuning, fixed or 0, self.paths, self.fresh)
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
                tuned = _most_equity(self.model, policy, tuning, self.paths, self.fresh)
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
        chosen = _ladder(self.model, tuning, tuned.parameters)
        ladders = {"cheapest": chosen} | {
            str(number): _ladder(self.model, tuning, values)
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
        found = scores(_simulate(self.model, ladder, self.fresh))
        shares = zip(ladder.funding_ratios, ladder.shares, strict=True)
        return (
            {f"{name} %": found[name] for name in (_RISK, _COST)}
            | {f"equity at {percent_label(ratio)} %": share for ratio, share in shares}
            | {f"{key.replace('_', ' ')} %": getattr(ladder, key) for key in tuning.ranges}
        )


def _first_policy(model: DutchPension) -> JointPolicy:
    return next(iter(model.policies.values()))


def _simulate(model: DutchPension, policy: JointPolicy, paths: Tree) -> Simulation:
    return simulate(DutchFund(model, policy), policy.rule(model.equity, model.bonds), paths)


def _most_equity(
    model: DutchPension, policy: JointPolicy, tuning: Tuning, paths: Tree, fresh: Tree
) -> Tuned:
    def score(values: dict[str, float], sample: Tree) -> dict[str, Any]:
        run = _simulate(model, policy.at_share(values["equity_share"]), sample)
        return {"equity share": values["equity_share"]} | main_scores(run)

    search = Search(
        ranges={"equity_share": (0, 1)},
        maximize="equity share",
        at_most={"downside deviation": tuning.downside_limit},
        method="grid",
        points=tuning.points,
    )
    return search.tune(score, paths, fresh)


def _ladder(model: DutchPension, tuning: Tuning, values: Mapping[str, float]) -> JointPolicy:
    """The first policy with these values. Sorting the shares keeps them from ever falling."""
    shares = sorted(values[f"share {rung}"] for rung in range(len(tuning.funding_ratios)))
    rungs: dict[str, float] = {key: values[key] for key in tuning.ranges}
    return _first_policy(model).replace(
        equity_share=shares, funding_ratios=tuning.funding_ratios, investment=None, **rungs
    )


def _cheapest_ladder(
    model: DutchPension, tuning: Tuning, fixed: float, paths: Tree, fresh: Tree
) -> Tuned:
    """The search includes the ``fixed`` share, so that the ladder can be no worse than it."""
    shares = [f"share {rung}" for rung in range(len(tuning.funding_ratios))]
    present = {key: getattr(_first_policy(model), key) for key in tuning.ranges}
    search = Search(
        ranges=dict.fromkeys(shares, (0, 1)) | tuning.ranges,
        minimize="mean contribution",
        at_most={"downside deviation": tuning.downside_limit},
        method="evolution",
        guesses=(dict.fromkeys(shares, fixed) | present,),
        iterations=tuning.iterations,
        seed=model.seed,
    )
    return search.tune(
        lambda values, sample: main_scores(
            _simulate(model, _ladder(model, tuning, values), sample)
        ),
        paths,
        fresh,
    )
