"""A Dutch defined-benefit fund under joint rules for contributions, indexation and investment.

G. Boender, C. Dert, F. Heemskerk and H. Hoek, chapter 18 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import Count, Number, ParameterError, Parameters, Positive, Rate, Share, within
from stochalm.models import PathStudy, Years
from stochalm.models.dutch_pension._fund import (
    CURVE,
    GIVEN_LIABILITIES,
    DutchFund,
    JointPolicy,
    MarketValue,
    main_scores,
)
from stochalm.policies import FundingRatio, Mix, Search, Simulation, Tuned, paths_of, simulate
from stochalm.trees import Tree, check_assets

if TYPE_CHECKING:
    from stochalm.findings import Findings

_Rung = Literal[
    "contribution_step", "max_contribution_rate", "raise_below", "cut_above", "refund_above"
]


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
    """The two shares default to those that keep the plan's shape at these rates."""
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
        for key, share in zip(("retiring_share", "payout_share"), self._turnover(), strict=True):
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
                    self._first.replace(**corner)

    def run(self) -> Findings:
        """Score the policies, on paths that no search has seen."""
        from stochalm.models.dutch_pension._findings import findings

        paths, fresh = self._samples() if self.search else (self._sample(),) * 2
        for sample in (paths, fresh):
            self._check_paths(sample)
        return findings(self, paths, fresh)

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

    @property
    def _first(self) -> JointPolicy:
        return next(iter(self.policies.values()))

    def _turnover(self) -> tuple[float, float]:
        """The yearly share of the actives' rights that retires, and of the rest that is paid."""
        accrued, interest = (
            self.actives + self.actuarial_rate * self.salaries,
            1 + self.discount_rate,
        )
        retiring, paying = self.retiring_share, self.payout_share
        if retiring is None:
            retiring = 1 - self.actives / (interest * accrued)
        if paying is None:
            real_growth = (1 + self.wage_inflation) / (1 + self.price_inflation)
            paying = 1 + retiring * accrued / self.non_actives - real_growth / interest
        return retiring, paying

    def _simulate(self, policy: JointPolicy, paths: Tree) -> Simulation:
        return simulate(DutchFund(self, policy), policy.rule(self.equity, self.bonds), paths)

    def _most_equity(self, policy: JointPolicy, tuning: Tuning, paths: Tree, fresh: Tree) -> Tuned:
        def score(values: dict[str, float], sample: Tree) -> dict[str, Any]:
            run = self._simulate(policy.at_share(values["equity_share"]), sample)
            return {"equity share": values["equity_share"]} | main_scores(run)

        search = Search(
            ranges={"equity_share": (0, 1)},
            maximize="equity share",
            at_most={"downside deviation": tuning.downside_limit},
            method="grid",
            points=tuning.points,
        )
        return search.tune(score, paths, fresh)

    def _ladder(self, tuning: Tuning, values: Mapping[str, float]) -> JointPolicy:
        """The first policy with these values. Sorting the shares keeps them from ever falling."""
        shares = sorted(values[f"share {rung}"] for rung in range(len(tuning.funding_ratios)))
        rungs: dict[str, float] = {key: values[key] for key in tuning.ranges}
        return self._first.replace(
            equity_share=shares, funding_ratios=tuning.funding_ratios, investment=None, **rungs
        )

    def _cheapest_ladder(self, tuning: Tuning, fixed: float, paths: Tree, fresh: Tree) -> Tuned:
        """The search includes the ``fixed`` share, so that the ladder can be no worse than it."""
        shares = [f"share {rung}" for rung in range(len(tuning.funding_ratios))]
        present = {key: getattr(self._first, key) for key in tuning.ranges}
        search = Search(
            ranges=dict.fromkeys(shares, (0, 1)) | tuning.ranges,
            minimize="mean contribution",
            at_most={"downside deviation": tuning.downside_limit},
            method="evolution",
            guesses=(dict.fromkeys(shares, fixed) | present,),
            iterations=tuning.iterations,
            seed=self.seed,
        )
        return search.tune(
            lambda values, sample: main_scores(
                self._simulate(self._ladder(tuning, values), sample)
            ),
            paths,
            fresh,
        )
