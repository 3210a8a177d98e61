"""The asset mixes of least variance net of the liabilities."""

from typing import Self

import numpy as np
import pydantic

from stochalm.base import Matrix, Parameters, Rate, Share, check_lengths, check_names
from stochalm.errors import StochalmError
from stochalm.trees.markets import covariance

LIABILITIES = ("actives", "deferreds", "pensioners")


class AssetsAndLiabilities(Parameters):
    """Yearly returns. The correlations run over the assets and then the three liabilities."""

    assets: tuple[str, ...]
    mean: tuple[Rate, ...]
    std: tuple[Share, ...]
    liability_std: tuple[Share, ...]
    correlation: Matrix

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.assets, "assets")
        check_lengths(self, ("mean", "std"), len(self.assets), "asset")
        check_lengths(self, ("liability_std",), 3, f"of {', '.join(LIABILITIES)}")
        self.covariance()
        return self

    def covariance(self) -> np.ndarray:
        names = (*self.assets, *LIABILITIES)
        return covariance(names, (*self.std, *self.liability_std), self.correlation)


class Frontier:
    """Minimise z'Vz, for z = (x, -liability_weights), over x >= 0 with sum x = 1."""

    def __init__(self, returns: AssetsAndLiabilities, liability_weights: np.ndarray) -> None:
        self._means, self._covariance = np.array(returns.mean), returns.covariance()
        self._short = -liability_weights

    def variance(self, weights: np.ndarray) -> float:
        """Of the assets' return less the liabilities'."""
        both = np.concatenate([weights, self._short])
        return max(float(both @ self._covariance @ both), 0.0)

    def best_mix(self, mean: float | None = None) -> np.ndarray:
        """The weights of least variance, among those with this mean return or among all."""
        from stochalm.backends import solve_quadratic

        size, span = len(self._means), np.ptp(self._means)
        free = np.ones(size, dtype=bool)
        rows, sides = [np.ones(size)], [1.0]
        if mean in (self._means.min(), self._means.max()):
            free = self._means == mean  # an interior method needs an interior
        elif mean is not None:
            rows, sides = [*rows, (self._means - mean) / span], [*sides, 0.0]
        scaled = self._covariance / (self._covariance.max() or 1)
        hessian, cost = scaled[:size, :size][np.ix_(free, free)], scaled[:size, size:] @ self._short
        x = solve_quadratic(hessian, cost[free], np.array(rows)[:, free], np.array(sides), 1e-12)
        if x is None:
            raise StochalmError(
                "PIQP did not find a point of the frontier; drop any asset that all but "
                "repeats another"
            )
        weights = np.zeros(size)
        weights[free] = np.where(x > 1e-8, x, 0)
        return weights / weights.sum()
