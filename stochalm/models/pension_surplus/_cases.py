"""A fund's balance sheet and the risk to its surplus, as they stand or under a stress."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

import numpy as np

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.models.pension_surplus._formulas import SurplusRisk
from stochalm.trees.markets import Market

if TYPE_CHECKING:
    from stochalm.models.pension_surplus._model import PensionSurplus, Stress

_LIABILITY = "liability_return"


class Case:
    """Without a plan, money is in units of the unstressed liability."""

    def __init__(self, study: PensionSurplus, stress: Stress) -> None:
        self.plan = stress.applied_to(study.plan) if study.plan else None
        self.value = study.asset_value or study.funding_ratio
        self.liability = 1 - study.durations.get("liability", 0) * stress.yield_change
        if self.plan:
            self.liability = float(getattr(self.plan, study.obligation)().sum())
        if self.liability <= 0:
            raise ParameterError("the liability is not above 0, so there is nothing to fund")
        if study.market:
            self._weigh(study, stress, study.market)

    def _weigh(self, study: PensionSurplus, stress: Stress, market: Market) -> None:
        assert study.weights and self.value
        self.assets, mean, covariance = _yearly_moments(market)
        everything = [*self.assets, "liability"]
        check_names(study.weights, self.assets, "weights")
        check_names(study.durations, everything, "durations")
        check_names(stress.returns, self.assets, "returns")
        check_names(stress.means, everything, "means")
        held = np.array(
            [
                study.weights.get(asset, 0)
                * (1 + stress.returns.get(asset, 0))
                * max(1 - study.durations.get(asset, 0) * stress.yield_change, 0)
                for asset in self.assets
            ]
        )
        if not held.any():
            raise ParameterError("the shock leaves no assets; soften it")
        self.value, self.weights = self.value * float(held.sum()), held / held.sum()
        mean = np.array([stress.means.get(*pair) for pair in zip(everything, mean, strict=True)])
        funding = self.value / self.liability
        self.risk = SurplusRisk(mean, covariance, funding, study.threshold, study.tolerance)
        self.selections = self.risk.selections()


def check_names(names: Iterable[str], known: Collection[str], *key: str) -> None:
    for name in names:
        if name not in known:
            raise ParameterError(
                f"the market has no {quoted(name)}; {suggestion(name, known)}", key
            )


def _yearly_moments(market: Market) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The assets, and the mean and covariance of their returns and, last, the liability's."""
    root = {column: np.full((1, 1), value) for column, value in market.root().items()}
    moments = market.distribution(root, 1.0).moments
    columns = moments.columns if moments else ()
    assets = [name.removeprefix("return.") for name in columns if name.startswith("return.")]
    if not moments or not assets or _LIABILITY not in columns or "liability" in assets:
        raise ParameterError(
            "it must state the joint moments of the assets' returns and the liability's; give one "
            f'such as "normal", with columns = ["return.stocks", "return.bonds", "{_LIABILITY}"]',
            ("market",),
        )
    order = [*(columns.index(f"return.{asset}") for asset in assets), columns.index(_LIABILITY)]
    std = moments.std[0, order]
    correlation = moments.correlation[0][np.ix_(order, order)]
    return assets, moments.mean[0, order], correlation * np.outer(std, std)
