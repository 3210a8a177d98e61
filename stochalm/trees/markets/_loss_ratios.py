"""An insurer's yearly loss ratios: lognormal ordinary losses, and catastrophes that lines share."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import Amount, Matrix, Number, ParameterError, Parameters, fraction_between
from stochalm.errors import InputError
from stochalm.trees.markets._correlation import check_correlation, std_and_correlation
from stochalm.trees.markets._independent import Lognormal
from stochalm.trees.markets._market import Data, Distribution, Market, Moments
from stochalm.trees.markets._named import check_column_names

_Ratio = Annotated[Number, fraction_between(0, 5)]
_MOST_EVENTS = 200


class _Catastrophes(Parameters):
    frequency: Annotated[Number, Field(gt=0, le=50)]
    mean: tuple[_Ratio, ...]
    variation: Annotated[Amount, Field(ge=0.01, le=10)] = 1


class LossRatios(Parameters, Market):
    """``loss_ratio.<line>``: the year's ultimate losses, undiscounted, for a unit of premium.

    Years are independent, and every period must be one.

    Args:
        mean, std, correlation: of the ordinary loss ratios of the ``lines``, which are lognormal.
        catastrophes: a table. Their number is Poisson, with ``frequency`` a year. One adds its size
            times ``mean``, a list by line, to the loss ratios. Sizes have a gamma law with a mean
            of 1 and the deviation ``variation`` (1).
        lines: the names of the lines of business.
    """

    lines: Annotated[tuple[str, ...], Field(min_length=1)]
    mean: tuple[Annotated[_Ratio, Field(gt=0)], ...]
    std: tuple[_Ratio, ...]
    correlation: Matrix | None = None
    catastrophes: _Catastrophes | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_column_names(self._columns, ("lines",))
        lists: dict[tuple[str, ...], Any] = {("mean",): self.mean, ("std",): self.std}
        if self.catastrophes:
            lists["catastrophes", "mean"] = self.catastrophes.mean
        for key, values in lists.items():
            if len(values) != len(self.lines):
                raise ParameterError(f"give one for each of {', '.join(self.lines)}", key)
        if self.correlation is not None:
            check_correlation(self.correlation, self.lines)
        self._less_one()
        return self

    @property
    def _columns(self) -> tuple[str, ...]:
        return tuple(f"loss_ratio.{line}" for line in self.lines)

    def _less_one(self) -> Lognormal:
        """An ordinary loss ratio has the law of a gross return."""
        mean = tuple(ratio - 1 for ratio in self.mean)
        return Lognormal(
            columns=self._columns, mean=mean, std=self.std, correlation=self.correlation
        )

    def distribution(self, nodes: Data, years: float) -> Distribution:
        if abs(years - 1) > 1e-9:
            raise InputError(f"loss ratios are yearly; make each period 1 year, not {years:g}")
        ordinary = self._less_one().distribution(nodes, 1)
        if not self.catastrophes:
            return self._law(ordinary, np.ones(1))
        rate = self.catastrophes.frequency
        poisson = np.cumprod([math.exp(-rate), *(rate / np.arange(1, _MOST_EVENTS))])
        struck = np.append(0, poisson[1:]) / poisson[1:].sum()
        # As a part, the rare years get children of their own, at their true probability.
        parts = [
            (poisson[0], self._law(ordinary, np.ones(1))),
            (poisson[1:].sum(), self._law(ordinary, struck)),
        ]
        whole = self._law(ordinary, poisson)
        return Distribution(whole.shocks, whole.draw, whole.moments, parts)

    def _law(self, ordinary: Distribution, chances: np.ndarray) -> Distribution:
        """The law of a year that has 0, 1, 2, ... catastrophes with these chances."""
        events, own = self.catastrophes, ordinary.moments
        assert own is not None
        exposure = np.array(events.mean) if events else np.zeros(len(self.lines))
        variance = events.variation**2 if events else 1.0

        def draw(shocks: np.ndarray) -> Data:
            size = _total_size(chances, variance, shocks[-2:]) if len(chances) > 1 else 0.0
            drawn = ordinary.draw(shocks[: ordinary.shocks])
            pairs = zip(self._columns, exposure, strict=True)
            return {column: 1 + drawn[column] + share * size for column, share in pairs}

        counts = np.arange(len(chances))
        number = chances @ counts
        spread = number * variance + chances @ (counts - number) ** 2
        covariance = own.correlation[0] * np.outer(own.std, own.std)
        std, correlation = std_and_correlation(covariance + spread * np.outer(exposure, exposure))
        moments = Moments(
            self._columns, 1 + own.mean + number * exposure, std, correlation=correlation
        )
        return Distribution(ordinary.shocks + 2 * bool(events), draw, moments)

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        # Matching moments moves the points, and now and then one below 0.
        return {column: np.maximum(children[column], 0) for column in self._columns}


def _total_size(chances: np.ndarray, variance: float, shocks: np.ndarray) -> np.ndarray:
    """That of all the year's catastrophes. A sum of gamma sizes has a gamma law too."""
    from scipy.special import gammainccinv, ndtr

    number = np.searchsorted(np.cumsum(chances)[:-1], ndtr(shocks[0]), side="right")
    size, some = np.zeros(number.shape), number > 0
    size[some] = variance * gammainccinv(number[some] / variance, ndtr(-shocks[1][some]))
    return size
