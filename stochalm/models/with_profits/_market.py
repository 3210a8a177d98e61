"""The yield curve and the equities of the with-profits fund, quarter by quarter."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.actuarial import YieldCurve
from stochalm.base import (
    Matrix,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Share,
    check_lengths,
    fraction_between,
)
from stochalm.errors import InputError
from stochalm.trees.markets import (
    Data,
    Distribution,
    Market,
    VectorAutoregression,
    check_correlation,
    is_semidefinite,
    std_and_correlation,
)

QUARTER = 0.25
_LONG_BOND = 10  # years: equities earn this zero rate, and a premium


class CurveAndEquity(Parameters, Market):
    """Log zero rates that revert to their opening level, and equities independent of their moves.

    Besides the returns of ``equity`` and ``cash``, a node has ``log_rate.<position>``, and in
    ``outlook`` the log growth that both assets are expected to have in the next quarter.
    """

    maturities: Annotated[tuple[Positive, ...], Field(min_length=1)] = (0.5, 2, 10, 30)
    rates: tuple[Annotated[Number, fraction_between(1e-4, 0.3)], ...] = (0.025, 0.03, 0.035, 0.04)
    volatilities: tuple[Share, ...] = (0.025, 0.0225, 0.0225, 0.02)
    volatility_of: Literal["rates", "log-rates"] = "rates"
    correlation: Matrix | None = None
    quarterly_reversion: Annotated[Share, Field(gt=0)] = 0.007
    quarterly_equity_premium: Annotated[Number, fraction_between(-0.1, 0.1)] = 0.005
    quarterly_equity_volatility: Annotated[Share, Field(gt=0)] = 0.1

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_lengths(self, ("rates", "volatilities"), len(self.maturities), "maturity")
        if any(short >= long for short, long in pairwise(self.maturities)):
            raise ParameterError("they must rise; put them in order", ("maturities",))
        if self.correlation is not None:
            check_correlation(self.correlation, [f"{years:g} years" for years in self.maturities])
        self._process.root()
        return self

    @property
    def _names(self) -> list[str]:
        return [f"log_rate.{position}" for position in range(len(self.maturities))]

    @cached_property
    def _process(self) -> VectorAutoregression:
        places = np.arange(len(self.maturities))
        by_distance = np.maximum(1 - 0.05 * np.abs(places[:, None] - places), 0)
        correlation = by_distance if self.correlation is None else np.array(self.correlation)
        covariance = correlation * np.outer(self.volatilities, self.volatilities)
        if self.volatility_of == "rates":
            relative = covariance / np.outer(self.rates, self.rates)
            covariance = np.log1p(np.maximum(relative, -1 + 1e-15))
        kept = 1 - self.quarterly_reversion
        std, correlation = std_and_correlation(np.pad((1 - kept**2) * covariance, (0, 1)))
        if not is_semidefinite(correlation):
            raise ParameterError(
                "lognormal rates with these volatilities cannot be so strongly correlated; give "
                "weaker correlations",
                ("correlation",),
            )
        level = np.log(self.rates) - np.diag(covariance) / 2
        return VectorAutoregression(
            columns=(*self._names, "equity_shock"),
            frequency=1 / QUARTER,
            intercept=(*((1 - kept) * level).tolist(), 0),
            coefficients=tuple(map(tuple, np.diag([kept] * len(places) + [0]).tolist())),
            std=(*std[:-1].tolist(), self.quarterly_equity_volatility),
            correlation=correlation.tolist(),
            initial=(*np.log(self.rates).tolist(), 0),
        )

    def curve(self, rates: np.ndarray) -> YieldCurve:
        try:
            return YieldCurve(self.maturities, rates, compounding="continuous")
        except ParameterError:
            raise InputError("simulated rates pass 100%; lower the volatilities") from None

    def _outlook(self, data: Mapping[str, Any]) -> dict[str, Any]:
        curve = self.curve(np.exp(np.stack([data[name] for name in self._names], axis=-1)))
        cash, bond = np.moveaxis(-np.log(curve.discount([QUARTER, _LONG_BOND])), -1, 0)
        equity = QUARTER * bond / _LONG_BOND + self.quarterly_equity_premium
        return {"outlook.cash": cash, "outlook.equity": equity}

    def root(self) -> Mapping[str, Any]:
        state = self._process.root()
        return {**state, **{name: float(value) for name, value in self._outlook(state).items()}}

    def distribution(self, nodes: Data, years: float) -> Distribution:
        return self._process.distribution(nodes, years)

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        return {
            "return.equity": np.expm1(nodes["outlook.equity"] + children["equity_shock"]),
            "return.cash": np.expm1(nodes["outlook.cash"]),
            **self._outlook(children),
        }
