"""Participating policies with a guarantee in every period.

A. Consiglio, F. Cocco and S. A. Zenios, chapter 15 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from stochalm.base import Count, ParameterError, Positive, Rate, Share
from stochalm.blocks import Limit, check_limits
from stochalm.errors import NoSolutionError
from stochalm.models import simulated_rivals
from stochalm.models.prometeia._fund import BritishFund, GuaranteedPolicy, ItalianFund, Lapses
from stochalm.models.prometeia._funding import Funding, Shareholders, return_on_equity
from stochalm.policies import FixedMix, NamedPolicy, Search, Simulation, Tuned, paths_of, simulate
from stochalm.trees import Tree, check_assets

if TYPE_CHECKING:
    from stochalm.findings import Findings

# Of the return on equity. Utility is made linear below it, so that a search can leave ruin behind.
_FLOOR = 1e-3


class Prometeia(GuaranteedPolicy):
    """The fixed mix that serves the shareholders best, and the cost and funding of the guarantee.

    docs/models/prometeia.md has the equations and the parameters.
    """

    participation: Share = 0.85
    tax_rate: Annotated[Share, Field(lt=1)] = 0.51
    risk_aversion: Annotated[Positive, Field(le=20)] = 1
    limits: tuple[Limit, ...] = ()
    stocks: tuple[str, ...] = ()
    """The assets whose total share is reported."""
    other_guarantee_rates: tuple[Rate, ...] = ()
    rivals: dict[str, NamedPolicy] = Field(default_factory=dict)
    funding: Funding = Field(default_factory=Funding)
    starts: Count = 2

    def run(self) -> Findings:
        """Tune the mix for each guarantee, and report on fresh paths."""
        from stochalm.models.prometeia._findings import italian_findings

        paths, fresh = self._samples()
        assets = paths_of(paths).assets
        for sample in (paths, fresh):
            self._check_rates(sample, needs_benchmark=isinstance(self.lapses, Lapses))
        check_assets("stocks", dict.fromkeys(self.stocks), assets, complete=False)
        check_limits(self.limits, assets, stages=1)
        return italian_findings(self, paths, fresh)

    @property
    def _owners(self) -> Shareholders:
        return Shareholders(exponent=1 - self.risk_aversion, tax_rate=self.tax_rate)

    def _fund(self, paths: Tree, guarantee: float) -> ItalianFund:
        return ItalianFund(self, guarantee, self._staying_alive(paths), self.participation)

    def _simulate(self, mix: Mapping[str, float], paths: Tree, guarantee: float) -> Simulation:
        return simulate(self._fund(paths, guarantee), FixedMix(weights=dict(mix)), paths)

    def _best_mix(self, paths: Tree, fresh: Tree, guarantee: float) -> Tuned:
        fund, owners, market = self._fund(paths, guarantee), self._owners, paths_of(paths)

        def score(mix: dict[str, float], sample: Tree) -> dict[str, Any]:
            ratio = return_on_equity(simulate(fund, FixedMix(weights=mix), sample))
            return {
                "utility": owners.utility(ratio, _FLOOR),
                "ruin": ratio <= _FLOOR,
                **self._group_shares(mix),
            }

        safest = market.assets[market.returns.std(axis=(0, 2)).argmin()]
        search = self._search(market.assets, maximize="utility", guesses=[{safest: 1}])
        tuned = search.tune(score, paths, fresh)
        if tuned.measures["ruin"]:
            raise NoSolutionError(
                f"with a guarantee of {guarantee:g}, even the best mix found loses the whole "
                f"surplus on {tuned.measures['ruin']:.1%} of the paths; add a safer asset, ease "
                "the limits, or raise equity_ratio"
            )
        return tuned

    def _steadiest_mix(self, paths: Tree, fresh: Tree, like: Mapping[str, float]) -> Tuned:
        """The mix of least variance among those whose mean return is at least that of ``like``."""
        assets = paths_of(paths).assets

        def score(mix: Mapping[str, float], sample: Tree) -> dict[str, Any]:
            market = paths_of(sample)
            returns = np.array([mix[asset] for asset in assets]) @ market.returns
            mean = returns.mean(axis=0) @ market.probability
            variance = ((returns - mean) ** 2).mean(axis=0)
            return {"mean": mean, "variance": variance, **self._group_shares(mix)}

        least = {"mean": float(score(like, paths)["mean"])}
        search = self._search(assets, least, minimize="variance", guesses=[like])
        return search.tune(score, paths, fresh)

    def _group_shares(self, mix: Mapping[str, float]) -> dict[str, float]:
        return {
            f"limit {number}": sum(mix[asset] for asset in limit.assets)
            for number, limit in enumerate(self.limits, 1)
        }

    def _search(
        self, assets: tuple[str, ...], least: Mapping[str, float] | None = None, **goal: Any
    ) -> Search:
        limits = {f"limit {number}": limit for number, limit in enumerate(self.limits, 1)}
        return Search(
            mixes=(assets,),
            at_least={name: at.min for name, at in limits.items() if at.min} | dict(least or {}),
            at_most={name: at.max for name, at in limits.items() if at.max is not None},
            starts=self.starts,
            seed=self.seed,
            **goal,
        )


class PrometeiaUK(GuaranteedPolicy):
    """The British variant, with smoothed and terminal bonuses, under each of the ``policies``.

    Its return on equity can be negative, and so has no utility to maximise.
    """

    terminal_bonus_share: Share
    policies: dict[str, NamedPolicy]

    def run(self) -> Findings:
        """Simulate each policy on the same paths."""
        from stochalm.models.prometeia._findings import british_findings

        if not self.policies:
            raise ParameterError("there is nothing to simulate; add a policy", ("policies",))
        paths = self._sample()
        self._check_rates(paths, needs_benchmark=True)
        fund = BritishFund(self, self.guarantee_rate, self._staying_alive(paths))
        return british_findings(self, simulated_rivals(fund, self.policies, paths, "policies"))
