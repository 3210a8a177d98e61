"""A vector autoregression in log returns and levels."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from stochalm.base import Amount, Matrix, ParameterError, Vector, counted, suggestion
from stochalm.errors import InputError
from stochalm.trees.markets._compounding import lognormal_shape
from stochalm.trees.markets._correlation import cholesky, mixed, std_and_correlation
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of, spread_of
from stochalm.trees.markets._market import Data, Distribution, Moments, is_return
from stochalm.trees.markets._named import NamedMarket, fitting


class VectorAutoregression(NamedMarket):
    """x = intercept + coefficients x' + e, where x' is one step earlier and e is normal.

    For a column of returns x is the log return, and the tree holds the simple return over the
    whole period, with the last step's x in ``lagged.<asset>``. Any other column is a level.

    Args:
        intercept, coefficients: a number and a row for each column.
        std, correlation: of e.
        initial: x at the root; by default its long-run mean.
    """

    intercept: Vector
    coefficients: Matrix
    std: tuple[Amount, ...]
    correlation: Matrix | None = None
    initial: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_lengths("intercept", "coefficients", "std", "initial")
        self._check_fractions("std")
        self._check_correlation(self.correlation)
        for position, row in enumerate(self.coefficients):
            if len(row) != len(self.std):
                raise ParameterError(
                    f"the row has {counted(len(row), 'number')}; give {len(self.std)}",
                    ("coefficients", position),
                )
        if self.initial is None and np.abs(np.linalg.eigvals(self.coefficients)).max() > 1 - 1e-12:
            raise ParameterError(
                "these coefficients have no long-run mean to start from; give the values at the "
                "root",
                ("initial",),
            )
        return self

    @classmethod
    @fitting()
    def fit(
        cls,
        history: Any,
        *,
        levels: Sequence[str] = (),
        frequency: float = ONE_UNLESS_DATED,
        prices: bool = False,
        shrink: bool = False,
        yule_walker: bool = False,
        long_run_mean: Mapping[str, float] | None = None,
        percent: Percent = None,
    ) -> Self:
        """The least-squares fit, starting from the last row of the history.

        ``levels`` names the columns that are not assets, such as yields. ``shrink`` moves the
        long-run mean log returns as James-Stein shrinkage moves the sample's. ``yule_walker``
        fits so that the long-run moments are the sample's. ``long_run_mean`` sets that of x for
        some columns of the history. The other arguments are those of ``Normal.fit``.
        """
        past = History.read(history, frequency, prices, percent, levels)
        x, size = past.logs(), len(past.columns)
        if len(x) < size + 3:
            raise InputError(
                f"the history has {counted(len(x), 'step')}; {size} columns need {size + 3}"
            )
        earlier = np.where(np.ptp(x, axis=0) > 0, x[:-1] - x[:-1].mean(axis=0), 0)
        later = x[1:] - x[1:].mean(axis=0)
        before, after = x[:-1].mean(axis=0), x[1:].mean(axis=0)
        if yule_walker:  # least squares on the sample with its mean added at both ends
            before = after = x.mean(axis=0)
            padded = np.pad(np.where(np.ptp(x, axis=0) > 0, x - before, 0), [(1, 1), (0, 0)])
            earlier, later = padded[:-1], padded[1:]
        coefficients = np.linalg.lstsq(earlier, later)[0].T
        intercept = after - coefficients @ before
        returns, shift = [is_return(column) for column in past.columns], np.zeros(size)
        shift[returns] = mean_of(x[:, returns], shrink) - x[:, returns].mean(axis=0)
        for name, mean in (long_run_mean or {}).items():
            if str(name) not in past.headers:
                remedy = suggestion(name, past.headers)
                raise ParameterError(f"there is no such column; {remedy}", ("long_run_mean", name))
            fitted = np.linalg.lstsq(np.eye(size) - coefficients, intercept)[0]
            position = past.headers.index(str(name))
            shift[position] = mean - fitted[position]
        return cls(
            **past.names,
            frequency=past.frequency,
            intercept=(intercept + shift - coefficients @ shift).tolist(),
            coefficients=coefficients.tolist(),
            initial=x[-1].tolist(),
            **spread_of(later - earlier @ coefficients.T, 1 if yule_walker else size + 1),
        )

    def _is_growth(self, name: str) -> bool:
        return is_return(name)

    @property
    def _state(self) -> list[str]:
        pairs = zip(self._names, self._state_names("lagged"), strict=True)
        return [lagged if self._is_growth(name) else name for name, lagged in pairs]

    def root(self) -> Mapping[str, Any]:
        x: Any = self.initial
        if x is None:
            x = np.linalg.solve(np.eye(len(self.std)) - self.coefficients, self.intercept).tolist()
        return dict(zip(self._state, x, strict=True))

    def _over(self, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(c, A, S) such that x and its sum over the steps have mean c + A x' and covariance S."""
        size, a = len(self.std), np.array(self.coefficients)
        move = np.block([[a, np.zeros((size, size))], [a, np.eye(size)]])
        noise = self._correlation_matrix(self.correlation) * np.outer(self.std, self.std)
        constant, slope = np.zeros(2 * size), np.eye(2 * size, size)
        covariance = np.zeros((2 * size, 2 * size))
        for _ in range(steps):
            constant, slope = np.tile(self.intercept, 2) + move @ constant, move @ slope
            covariance = np.tile(noise, (2, 2)) + move @ covariance @ move.T
        return constant, slope, covariance

    def distribution(self, nodes: Data, years: float) -> Distribution:
        size, steps = len(self.std), self._whole_steps(years)
        returns = np.array([self._is_growth(name) for name in self._names])
        # Over one step the lagged values are the returns themselves, and are derived from them.
        lagged = np.flatnonzero(returns & (steps > 1))
        order = np.concatenate([np.arange(size) + size * returns, lagged])
        constant, slope, covariance = self._over(steps)
        x = np.hstack([nodes[name] for name in self._state])
        mean = constant[order] + np.einsum("ij,nj->ni", slope[order], x)
        covariance = covariance[np.ix_(order, order)]
        std, correlation = std_and_correlation(covariance)
        factor = std[:, None] * cholesky(correlation)
        names = [*self._names, *(self._state[position] for position in lagged)]

        def draw(shocks: np.ndarray) -> Data:
            values = mean.T[..., None] + mixed(factor, shocks)
            values[:size][returns] = np.expm1(values[:size][returns])
            return dict(zip(names, values, strict=True))

        moments = _moments(self._names, returns, mean[:, :size], covariance[:size, :size])
        return Distribution(len(order), draw, moments)

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        pairs = zip(self._names, self._state, strict=True)
        # A return below -100% has its node drawn again, so any finite value will do for it.
        return {
            lagged: np.log1p(np.maximum(children[name], -1 + 1e-15))
            for name, lagged in pairs
            if lagged not in children
        }


def _moments(
    names: Sequence[str], returns: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> Moments:
    """Those of a normal vector whose entries at ``returns`` go through exp(x) - 1."""
    variance = np.diag(covariance) * returns
    growth = np.exp(mean * returns + variance / 2)
    both = np.outer(returns, returns)
    relative, correlation = std_and_correlation(
        np.where(both, np.expm1(covariance * both), covariance)
    )
    skewness, kurtosis = lognormal_shape(variance)
    return Moments(
        names,
        np.where(returns, growth - 1, mean),
        growth * relative,
        correlation=correlation,
        skewness=skewness,
        kurtosis=kurtosis,
        order=2,
    )
