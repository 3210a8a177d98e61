"""Solvenswiss: the distribution of a pension fund's liabilities.

M.-O. Boldi, Solvenswiss Technical Document, Fundo SA, Lausanne.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import pydantic

from stochalm.actuarial import CashFlows
from stochalm.base import (
    Amount,
    Matrix,
    Number,
    ParameterError,
    Parameters,
    Rate,
    Share,
    check_either,
    check_lengths,
    check_names,
    check_weights,
)
from stochalm.models import Valuation
from stochalm.models.solvenswiss._formulas import StochasticLiability
from stochalm.trees.markets import covariance

if TYPE_CHECKING:
    from stochalm.findings import Findings


class _Portfolio(Parameters):
    """Fixed weights, and the moments of the assets' yearly returns."""

    assets: tuple[str, ...]
    weights: tuple[Number, ...]
    mean: tuple[Rate, ...]
    std: tuple[Share, ...]
    correlation: Matrix | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names((*self.assets, "cash flows", "all"), "assets")  # as the tables have them
        check_lengths(self, ("weights", "mean", "std"), len(self.assets), "asset")
        check_weights(self.weights, "weights")
        self.variance_by_asset()
        if np.dot(self.weights, self.mean) <= -1:
            raise ParameterError("this portfolio loses everything; borrow less", ("weights",))
        return self

    def variance_by_asset(self) -> np.ndarray:
        """w_j (G w)_j, which add up to the variance of the portfolio's return."""
        return self.weights * (covariance(self.assets, self.std, self.correlation) @ self.weights)


class Solvenswiss(Valuation):
    """Value a fund's outflows at a technical rate, and then at its own random returns.

    The returns are given either by ``return_mean`` and ``return_std``, or by ``portfolio``. Each
    is one for all years or a list with one for each. Rates are fractions a year.
    """

    cash_flows: Annotated[tuple[Number, ...], pydantic.Field(min_length=1, max_length=200)]
    """The expected net outflow at the end of years 1, 2, and so on."""
    cash_flow_std: Amount | tuple[Amount, ...] = 0.0
    cash_flow_correlation: Share | Matrix = 0.0
    """Between any two years' flows, or as a matrix."""
    asset_value: Amount
    technical_rate: Rate
    rate_step: Annotated[Share, pydantic.Field(ge=1e-5, le=0.05)] = 0.01
    """Of the central differences that give duration and convexity."""

    return_mean: Rate | tuple[Rate, ...] | None = None
    return_std: Share | tuple[Share, ...] | None = None
    portfolio: _Portfolio | tuple[_Portfolio, ...] | None = None

    confidence_levels: tuple[Share, ...] = (0.9, 0.95, 0.995)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "return_mean", "portfolio")
        check_either(self, "return_std", "portfolio")
        by_year = ("cash_flow_std", "return_mean", "return_std", "portfolio")
        check_lengths(self, by_year, len(self.cash_flows), "year of the cash flows")
        for year, portfolio in enumerate(self._portfolios):
            if portfolio.assets != self._portfolios[0].assets:
                raise ParameterError(
                    "give every year the same assets", ("portfolio", year, "assets")
                )
        if not self.confidence_levels or not all(0.5 <= at < 1 for at in self.confidence_levels):
            raise ParameterError(
                "give levels from 0.5 to below 1, such as [0.95, 0.995]", ("confidence_levels",)
            )
        self._flow_covariance()
        return self

    def run(self) -> Findings:
        """The technical valuation, the liability's moments and tails, and the reserves."""
        from stochalm.models.solvenswiss._findings import findings

        return findings(self)

    @property
    def _portfolios(self) -> tuple[_Portfolio, ...]:
        if isinstance(self.portfolio, _Portfolio):
            return (self.portfolio,)
        return self.portfolio or ()

    @property
    def _flows(self) -> CashFlows:
        return CashFlows(self.cash_flows)

    def _flow_covariance(self) -> np.ndarray:
        years, given = len(self.cash_flows), self.cash_flow_correlation
        std = np.broadcast_to(self.cash_flow_std, years)
        if not isinstance(given, tuple):
            return np.outer(std, std) * np.where(np.eye(years), 1, given)
        try:
            return covariance([f"year {t + 1}" for t in range(years)], std.tolist(), given)
        except ParameterError as fault:
            raise ParameterError(fault.cause, ("cash_flow_correlation",)) from None

    def _liability(self) -> StochasticLiability:
        if self._portfolios:
            mean = np.array([np.dot(held.weights, held.mean) for held in self._portfolios])
            variance = np.array([held.variance_by_asset() for held in self._portfolios])
        else:
            mean = np.array(self.return_mean, dtype=float)
            variance = np.array(self.return_std, dtype=float).reshape(-1, 1) ** 2
        years = len(self.cash_flows)
        return StochasticLiability(
            self._flows,
            self._flow_covariance(),
            np.broadcast_to(mean, years),
            np.broadcast_to(variance, (years, variance.shape[1])),
        )
