"""The risk to a fund's surplus over one year, and the mixes that keep it within a tolerance.

After Leibowitz, Bader and Kogelman, as AZEK's course text of 2017 gives it. With weights w,
funding ratio F and normal returns, the surplus return is R_S = F w'R - R_L, and

    P(R_S <= threshold) <= tolerance   <=>   mean_S >= threshold + z std_S

For a tolerance below 1/2 this is a second-order cone, so the mixes that pass are a convex set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from stochalm.errors import StochalmError

_NORMAL = NormalDist()
_SLACK = 1e-8  # of a return: by how much a solver's mix may miss the constraint


@dataclass(frozen=True)
class SurplusRisk:
    """``mean`` and ``covariance`` are those of the assets' returns and, last, the liability's."""

    mean: np.ndarray
    covariance: np.ndarray
    funding_ratio: float
    threshold: float
    tolerance: float

    def asset_mean(self, weights: np.ndarray) -> float:
        return float(weights @ self.mean[:-1])

    def asset_std(self, weights: np.ndarray) -> float:
        return self._std(np.append(weights, 0))

    def ratio(self, weights: np.ndarray) -> float:
        std = self.asset_std(weights)
        return self.asset_mean(weights) / std if std else np.nan

    def correlation(self, weights: np.ndarray) -> float:
        """Of the assets' return with the liability's."""
        spreads = self.asset_std(weights) * np.sqrt(self.covariance[-1, -1])
        return float(weights @ self.covariance[:-1, -1] / spreads) if spreads else np.nan

    def surplus_mean(self, weights: np.ndarray) -> float:
        return self.funding_ratio * self.asset_mean(weights) - float(self.mean[-1])

    def surplus_std(self, weights: np.ndarray) -> float:
        return self._std(np.append(self.funding_ratio * weights, -1))

    def required_return(self, weights: np.ndarray) -> float:
        """The least mean of the assets with which a mix of this risk passes."""
        cushion = _NORMAL.inv_cdf(1 - self.tolerance) * self.surplus_std(weights)
        return (self.threshold + float(self.mean[-1]) + cushion) / self.funding_ratio

    def shortfall_probability(self, weights: np.ndarray) -> float:
        excess, std = self.surplus_mean(weights) - self.threshold, self.surplus_std(weights)
        return _NORMAL.cdf(-excess / std) if std > 1e-12 else float(excess <= 0)

    def margin(self, weights: np.ndarray) -> float:
        """At least 0 if the mix passes."""
        return self.asset_mean(weights) - self.required_return(weights)

    def passes(self, weights: np.ndarray) -> bool:
        return self.margin(weights) >= -_SLACK

    def selections(self) -> dict[str, np.ndarray]:
        """The best of the mixes that pass, by each aim. It is empty if none passes."""
        inside = self._least(lambda weights: -self.margin(weights))
        if not self.passes(inside):
            return {}
        chosen = {
            "least risk": self._least(self._asset_variance, self.margin, inside),
            "greatest return": self._least(lambda w: -self.asset_mean(w), self.margin, inside),
        }
        # The ratio is quasiconcave where the mean is positive, so from there local is global.
        best = chosen["greatest return"]
        if self.asset_mean(best) > 0 and self.asset_std(chosen["least risk"]) > 1e-5:
            chosen["best ratio"] = self._least(lambda w: -self.ratio(w), self.margin, best)
        return chosen

    def safest(self) -> np.ndarray:
        """Where none passes: the mix with the least chance of a shortfall."""

        def shortness(weights: np.ndarray) -> float:
            return (self.threshold - self.surplus_mean(weights)) / (
                self.surplus_std(weights) + 1e-9
            )

        # Above an even chance this is quasiconcave, and so is least at a single asset.
        corners = list(np.eye(len(self.mean) - 1))
        richest = max(corners, key=self.asset_mean)
        if shortness(richest) >= 0:
            return min(corners, key=shortness)
        return self._least(shortness, start=richest)

    def frontier(self, points: int) -> list[np.ndarray]:
        """The mixes of least asset risk, for evenly spaced means from that of the calmest up."""
        richest = max(np.eye(len(self.mean) - 1), key=self.asset_mean)
        calmest = self._least(self._asset_variance)

        def reaching(mean: float) -> np.ndarray:
            return self._least(
                self._asset_variance, lambda w: self.asset_mean(w) - mean + _SLACK, richest
            )

        means = np.linspace(self.asset_mean(calmest), self.asset_mean(richest), points)
        return [calmest, *map(reaching, means[1:])] if means[-1] > means[0] + 1e-9 else [calmest]

    def _std(self, exposures: np.ndarray) -> float:
        return float(np.sqrt(max(exposures @ self.covariance @ exposures, 0)))

    def _asset_variance(self, weights: np.ndarray) -> float:
        return self.asset_std(weights) ** 2 / (self.covariance.diagonal().max() or 1)

    def _least(
        self,
        cost: Callable[[np.ndarray], float],
        margin: Callable[[np.ndarray], float] | None = None,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        """The long-only mix of least cost, among those with a margin of at least 0."""
        from scipy.optimize import minimize

        size = len(self.mean) - 1
        constraints = [{"type": "eq", "fun": lambda weights: weights.sum() - 1}]
        if margin:
            constraints.append({"type": "ineq", "fun": margin})
        # SLSQP may stall on the last digits, at a kink or where one mix alone passes.
        for precision in (1e-13, 1e-11, 1e-9):
            found = minimize(
                cost,
                np.full(size, 1 / size) if start is None else start,
                method="SLSQP",
                jac="3-point",
                bounds=[(0, 1)] * size,
                constraints=constraints,
                options={"ftol": precision, "maxiter": 500},
            )
            weights = np.where(found.x > 1e-10, found.x, 0)
            if found.success and (not margin or margin(weights) >= -_SLACK):
                return weights / weights.sum()
        raise StochalmError(
            f"the choice of a mix failed ({found.message}); leave out assets that repeat others"
        )
