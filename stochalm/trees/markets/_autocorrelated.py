"""Lognormal returns and rates of growth, each of which remembers its last step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import Amount, Matrix, Number, ParameterError, Vector
from stochalm.trees.markets._autoregression import VectorAutoregression
from stochalm.trees.markets._correlation import is_semidefinite, std_and_correlation
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of, spread_of
from stochalm.trees.markets._independent import Lognormal, log_moments
from stochalm.trees.markets._market import Data, Distribution, Moments
from stochalm.trees.markets._named import NamedMarket, fitting


class _InLogarithms(VectorAutoregression):
    def _is_growth(self, name: str) -> bool:
        return True


class Autocorrelated(NamedMarket):
    """Simple returns, or rates such as inflation, given by their long-run moments.

    log(1 + rate) is an autoregression in which each column depends on its own last step alone,
    kept in ``lagged.<name>``. It starts at its long-run mean.

    Args:
        mean, std, correlation: of the simple rates over one step, in the long run.
        autocorrelation: of each column with itself one step earlier.
    """

    mean: Vector
    std: tuple[Amount, ...]
    autocorrelation: tuple[Annotated[Number, Field(gt=-1, lt=1)], ...]
    correlation: Matrix | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_lengths("mean", "std", "autocorrelation")
        self._check_fractions("mean", "std", all_are_rates=True)
        self._check_correlation(self.correlation)
        self.root()
        return self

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
        """The market with the moments of a history. The arguments are those of ``Normal.fit``."""
        past = History.read(history, frequency, prices, percent)
        x = np.where(np.ptp(past.values, axis=0) > 0, past.values - past.values.mean(axis=0), 0)
        memory = (x[1:] * x[:-1]).sum(axis=0) / np.maximum((x**2).sum(axis=0), 1e-300)
        return cls(
            **past.names,
            frequency=past.frequency,
            mean=mean_of(past.values, shrink).tolist(),
            autocorrelation=memory.tolist(),
            **spread_of(past.values),
        )

    @cached_property
    def _process(self) -> VectorAutoregression:
        names, stated = self._names, self.correlation
        Lognormal(columns=names, mean=self.mean, std=self.std, correlation=stated)  # checks them
        simple = Moments(names, self.mean, self.std, correlation=self._correlation_matrix(stated))
        mean, std, correlation = log_moments(simple)
        lagged = np.log1p(np.maximum(np.expm1(std**2) * self.autocorrelation, -1 + 1e-15))
        memory = np.divide(lagged, std**2, out=np.zeros(len(std)), where=std > 0)
        noise = correlation * np.outer(std, std) * (1 - np.outer(memory, memory))
        if np.abs(memory).max() >= 1 or not is_semidefinite(std_and_correlation(noise)[1]):
            raise ParameterError(
                "no process has these together with the deviations and correlations; weaken them, "
                "or bring those of strongly correlated columns closer together",
                ("autocorrelation",),
            )
        std, correlation = std_and_correlation(noise)
        return _InLogarithms(
            columns=self._names,
            frequency=self.frequency,
            intercept=((1 - memory) * mean).tolist(),
            coefficients=np.diag(memory).tolist(),
            std=std.tolist(),
            correlation=correlation.tolist(),
        )

    def root(self) -> Mapping[str, Any]:
        return self._process.root()

    def distribution(self, nodes: Data, years: float) -> Distribution:
        return self._process.distribution(nodes, years)

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        return self._process.derive(nodes, children, years)
