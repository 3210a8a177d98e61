"""Markets whose periods are independent: what they share, the normal and the lognormal."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from stochalm.base import Amount, Matrix, ParameterError, Vector, quoted
from stochalm.trees.markets._compounding import Scaling, lognormal_shape, over_steps
from stochalm.trees.markets._correlation import (
    cholesky,
    is_semidefinite,
    mixed,
    std_and_correlation,
)
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of, spread_of
from stochalm.trees.markets._market import Data, Distribution, Moments, is_return
from stochalm.trees.markets._named import NamedMarket, fitting


class _Independent(NamedMarket):
    """A market whose steps are independent and alike.

    Args:
        mean, std, correlation: of the simple returns over one step.
        scaling: how a period of y steps follows from one. ``"compound"`` has the moments of a
            product of independent gross returns. ``"square-root"`` has the mean (1 + mean)^y - 1
            and the deviation std sqrt(y). ``"sum"`` adds the steps, as for a flow of money, and
            ``"none"`` gives every period the stated moments.
    """

    mean: Vector
    std: tuple[Amount, ...]
    correlation: Matrix | None = None
    scaling: Scaling = "compound"

    @model_validator(mode="after")
    def _check_moments(self) -> Self:
        self._check_lengths("mean", "std")
        self._check_fractions("mean", "std")
        self._check_correlation(self.correlation)
        for position, (name, mean) in enumerate(zip(self._names, self.mean, strict=True)):
            if mean <= -1 and self._is_growth(name):
                raise ParameterError(
                    f"{quoted(name)} has the mean {mean:g}, but a simple return cannot fall "
                    'below -100%; give fractions (0.07 is 7%), or scaling = "sum" for a flow',
                    ("mean", position),
                )
        return self

    def _is_growth(self, name: str) -> bool:
        return is_return(name) or self.scaling in ("compound", "square-root")

    @classmethod
    @fitting()
    def fit(
        cls,
        history: Any,
        *,
        frequency: float = ONE_UNLESS_DATED,
        prices: bool = False,
        shrink: bool = False,
        percent: Percent = None,
    ) -> Self:
        """The market with the moments of a history.

        Args:
            history: a DataFrame or dict with a column for each asset. Dates, in its index or in a
                column, put the rows in order; without them the first is the oldest.
            frequency: rows in a year. By default the dates tell, and without dates it is 1.
            prices: whether it holds prices, and not simple returns.
            shrink: whether to shrink the means by James and Stein's rule.
            percent: whether returns are percentages (7 for 7%); or all the columns that are.
        """
        past = History.read(history, frequency, prices, percent)
        return cls(**past.names, frequency=past.frequency, **cls._estimates(past, shrink))

    @classmethod
    def _estimates(cls, past: History, shrink: bool) -> dict[str, Any]:
        return {"mean": mean_of(past.values, shrink).tolist(), **spread_of(past.values)}

    def _one_step(self, skewness: Any = 0, kurtosis: Any = 3, order: int = 2) -> Moments:
        return Moments(
            self._names,
            self.mean,
            self.std,
            correlation=self._correlation_matrix(self.correlation),
            skewness=skewness,
            kurtosis=kurtosis,
            order=order,
        )

    def _period(self, years: float, skewness: Any = 0, kurtosis: Any = 3) -> Moments:
        """The period's two moments, with a shape that is the same for every period."""
        two = over_steps(self._one_step(), years * self.frequency, self.scaling)
        return _with_shape(two, skewness, kurtosis)

    def _scaled(
        self, moments: Moments, shocks: int, standard: Callable[[np.ndarray], np.ndarray]
    ) -> Distribution:
        def draw(normals: np.ndarray) -> Data:
            values = standard(normals)
            values *= moments.std.T[..., None]
            values += moments.mean.T[..., None]
            return self._by_name(values)

        return Distribution(shocks, draw, moments)

    def _normal(self, years: float) -> Distribution:
        moments = self._period(years)
        factor = cholesky(moments.correlation)
        return self._scaled(moments, len(self.mean), lambda shocks: mixed(factor, shocks))


def _with_shape(two: Moments, skewness: Any, kurtosis: Any) -> Moments:
    return Moments(
        two.columns,
        two.mean,
        two.std,
        correlation=two.correlation,
        skewness=skewness,
        kurtosis=kurtosis,
        order=2,
    )


class Normal(_Independent):
    """Simple returns that are normal over every period."""

    def distribution(self, nodes: Data, years: float) -> Distribution:
        return self._normal(years)


class Lognormal(_Independent):
    """Gross returns that are lognormal, and so never lose everything.

    Args:
        log: whether ``mean``, ``std`` and ``correlation`` describe log returns, not simple ones.
    """

    log: bool = False

    def _is_growth(self, name: str) -> bool:
        return not self.log

    @model_validator(mode="after")
    def _check_attainable(self) -> Self:
        log_moments(self._one_step())
        return self

    @classmethod
    def _estimates(cls, past: History, shrink: bool) -> dict[str, Any]:
        logs = past.logs()
        return {"mean": mean_of(logs, shrink).tolist(), **spread_of(logs), "log": True}

    def _one_step(self, skewness: Any = 0, kurtosis: Any = 3, order: int = 2) -> Moments:
        stated = super()._one_step()
        if not self.log:
            return stated
        variance = stated.std[0] ** 2
        growth = np.exp(stated.mean[0] + variance / 2)
        relative, correlation = std_and_correlation(
            np.expm1(stated.correlation[0] * np.outer(stated.std, stated.std))
        )
        return Moments(self._names, growth - 1, growth * relative, correlation=correlation)

    def distribution(self, nodes: Data, years: float) -> Distribution:
        two = self._period(years)
        mean, std, correlation = log_moments(two)
        factor = std[:, None] * cholesky(correlation)
        return Distribution(
            len(mean),
            lambda shocks: self._by_name(np.expm1(mean[:, None, None] + mixed(factor, shocks))),
            _with_shape(two, *lognormal_shape(std**2)),
        )


def log_moments(simple: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spread = simple.std[0] / (1 + simple.mean[0])
    if spread.max() > 1e100:  # Its square would overflow.
        raise ParameterError("this is too large; give fractions (0.2 is 20%)", ("std",))
    relative = simple.correlation[0] * np.outer(spread, spread)
    std, correlation = std_and_correlation(np.log1p(np.maximum(relative, -1 + 1e-15)))
    if not is_semidefinite(correlation):
        raise ParameterError(
            "lognormal returns with these deviations cannot have such strong correlations; "
            "weaken them, or state those of the log returns with log = true",
            ("correlation",),
        )
    return np.log1p(simple.mean[0]) - std**2 / 2, std, correlation
