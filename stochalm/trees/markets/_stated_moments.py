"""Independent periods that are known only by their moments."""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from stochalm.base import ParameterError, Vector, quoted
from stochalm.errors import InputError
from stochalm.trees.markets._compounding import over_steps
from stochalm.trees.markets._history import History, shape_of
from stochalm.trees.markets._independent import _Independent
from stochalm.trees.markets._market import Data, Distribution, Moments, is_return
from stochalm.trees.markets._shapes import shaped_sampler


class StatedMoments(_Independent):
    """Simple returns known by their first four moments and their correlations.

    Args:
        skewness, kurtosis: over one step; by default 0 and 3, as for a normal. If either is
            stated, moment matching takes all four moments.
    """

    skewness: Vector | None = None
    kurtosis: Vector | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        self._check_lengths("skewness", "kurtosis")
        if self.skewness is None and self.kurtosis is None:
            return self
        one = self._stated()
        for key, position, cause in _impossible(one):
            if getattr(self, key) is None:
                key = "std" if key == "skewness" else "skewness"
            raise ParameterError(cause, (key, position))
        return self

    @classmethod
    def _estimates(cls, past: History, shrink: bool) -> dict[str, Any]:
        skewness, kurtosis = shape_of(past.values)
        shape = {"skewness": skewness.tolist(), "kurtosis": kurtosis.tolist()}
        return super()._estimates(past, shrink) | shape

    def _stated(self) -> Moments:
        return self._one_step(self.skewness or 0, self.kurtosis or 3, order=4)

    def distribution(self, nodes: Data, years: float) -> Distribution:
        if self.skewness is None and self.kurtosis is None:
            return self._normal(years)
        moments = over_steps(self._stated(), years * self.frequency, self.scaling)
        for _, _, cause in _impossible(moments):
            raise InputError(
                f"over a period of {years:g} years, {cause}, state the moments for a shorter step "
                'with "frequency", or keep their shape with scaling = "square-root"'
            )
        varies = moments.std[0] > 0
        sampler = shaped_sampler(
            tuple(np.where(varies, moments.skewness[0], 0).tolist()),
            tuple(np.where(varies, moments.kurtosis[0], 3).tolist()),
            tuple(map(tuple, moments.correlation[0].tolist())),
        )
        return self._scaled(moments, len(self.mean), sampler)


def _impossible(moments: Moments) -> list[tuple[str, int, str]]:
    """The columns whose moments no variable has: the moment at fault, the column and the cause."""
    faults = []
    rows = (moments.mean[0], moments.std[0], moments.skewness[0], moments.kurtosis[0])
    for position, (name, mean, std, skewness, kurtosis) in enumerate(
        zip(moments.columns, *rows, strict=True)
    ):
        if std == 0:
            continue
        spread = std / (1 + mean) if is_return(name) else 1e-100
        if not kurtosis > 1 + skewness**2:
            key = "kurtosis"
            cause = (
                f"{quoted(name)} has the impossible kurtosis {kurtosis:.4g}, which must be above "
                f"1 + skewness^2 = {1 + skewness**2:.4g} (a normal has 3, not 0); raise it"
            )
        elif skewness < spread - 1 / spread:
            key = "skewness"
            cause = (
                f"{quoted(name)} has impossible moments, since a skewness of {skewness:.4g} "
                f"with a deviation of {std:.4g} needs returns below -100%; give returns as "
                "fractions (0.2 is 20%), or raise the skewness"
            )
        else:
            continue
        faults.append((key, position, cause))
    return faults
