"""A UK defined-benefit scheme, whose asset mix and contribution rate are chosen together.

J. Board and C. Sutcliffe, chapter 21 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and
Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
import pydantic

from stochalm.base import (
    Amount,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    check_either,
    check_lengths,
    check_weights,
    suggestion,
)
from stochalm.models import Valuation
from stochalm.models.uk_pension._formulas import Haberman
from stochalm.models.uk_pension._frontier import LIABILITIES, AssetsAndLiabilities, Frontier
from stochalm.models.uk_pension._members import Membership

if TYPE_CHECKING:
    from stochalm.findings import Findings

_Period = Annotated[int, pydantic.Field(ge=1, le=200, strict=True)]
_Ratio = Annotated[Number, pydantic.Field(gt=0, le=10)]


class _Mix(Parameters):
    """Weights by asset, or the mean return and the deviation net of the liabilities."""

    weights: dict[str, Number] | None = None
    mean: Rate | None = None
    std: Share | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "mean", "weights")
        check_either(self, "std", "weights")
        if self.weights is not None:
            check_weights(list(self.weights.values()), "weights")
        return self


class UKPension(Valuation):
    """For each asset mix, the long-run contribution rate and funding ratio, and their risks.

    The mixes are the frontier of ``returns``, and any that ``mixes`` names. The scheme is
    ``membership``, or else ``standard_contribution_rate`` and ``liability_to_payroll``. Rates are
    nominal fractions a year.
    """

    salary_growth: Annotated[Rate, pydantic.Field(gt=-0.05)]
    discount_rate: Rate
    spread_period: _Period
    """The years over which a deficit or surplus is paid off."""
    max_spread_period: _Period = 40
    lower_funding_limit: _Ratio = 0.7
    upper_funding_limit: _Ratio = 1 / 0.7
    method: Literal["generalised", "original"] = "generalised"
    """Haberman's original discounts at each mix's mean return."""

    standard_contribution_rate: Share | None = None
    liability_to_payroll: Annotated[Positive, pydantic.Field(le=100)] | None = None
    """The whole liability, and not that of the actives alone."""
    membership: Membership | None = None

    mixes: dict[str, _Mix] = pydantic.Field(default_factory=dict)
    returns: AssetsAndLiabilities | None = None
    frontier_points: Annotated[int, pydantic.Field(ge=2, le=200, strict=True)] = 11
    liability_weights: tuple[Annotated[Amount, pydantic.Field(le=10)], ...] | None = None
    """Each liability divided by the assets. With ``membership``, ``asset_value`` gives them."""
    asset_value: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "standard_contribution_rate", "membership")
        check_either(self, "liability_to_payroll", "membership")
        if self.lower_funding_limit >= self.upper_funding_limit:
            raise ParameterError("give less than upper_funding_limit", ("lower_funding_limit",))
        if self.returns:
            self._check_returns(self.returns)
            return self
        if not self.mixes:
            raise ParameterError("there is no asset mix; add this table, or returns", ("mixes",))
        needing = [("mixes", name, "weights") for name, mix in self.mixes.items() if mix.weights]
        for key in ("liability_weights", "asset_value", "frontier_points"):
            if key in self.model_fields_set and getattr(self, key) is not None:
                raise ParameterError("this is of no use without the table returns", (key,))
        if needing:
            raise ParameterError("weights need the table returns; add it", needing[0])
        return self

    def _check_returns(self, returns: AssetsAndLiabilities) -> None:
        check_either(self, "liability_weights", "asset_value")
        check_lengths(self, ("liability_weights",), 3, f"of {', '.join(LIABILITIES)}")
        if self.asset_value and not self.membership:
            raise ParameterError(
                "without membership the liabilities are unknown; give liability_weights instead",
                ("asset_value",),
            )
        for name, mix in self.mixes.items():
            if name in self._frontier_names:
                raise ParameterError("a point of the frontier has this name", ("mixes", name))
            for asset in mix.weights or ():
                if asset not in returns.assets:
                    raise ParameterError(
                        f"there is no such asset; {suggestion(asset, returns.assets)}",
                        ("mixes", name, "weights", asset),
                    )

    def run(self) -> Findings:
        """The mixes, their moments and tails, and their steadiest spread periods."""
        from stochalm.models.uk_pension._findings import findings

        return findings(self)

    @property
    def _frontier_names(self) -> list[str]:
        return [f"frontier {point + 1}" for point in range(self.frontier_points)]

    def _frontier(self, returns: AssetsAndLiabilities) -> Frontier:
        if self.membership and self.asset_value:
            valuation = self.membership.valuation(self.discount_rate, self.salary_growth)
            if valuation.liabilities.sum() > 10 * self.asset_value:
                raise ParameterError(
                    f"the liabilities are {valuation.liabilities.sum():,.6g}, over ten times this; "
                    "give it in the unit of the salaries",
                    ("asset_value",),
                )
            return Frontier(returns, valuation.liabilities / self.asset_value)
        return Frontier(returns, np.array(self.liability_weights))

    def _dynamics(self, mean: float, std: float) -> Haberman:
        """Of a mix, with all rates net of salary growth."""
        growth = 1 + self.salary_growth
        rate = mean if self.method == "original" else self.discount_rate
        return Haberman((1 + mean) / growth - 1, (std / growth) ** 2, (1 + rate) / growth - 1)

    def _cost(self, mean: float) -> tuple[float, float]:
        """The standard contribution rate and liability / payroll under a mix, or NaN if unknown."""
        rate = mean if self.method == "original" else self.discount_rate
        if self.membership:
            valuation = self.membership.valuation(rate, self.salary_growth)
            return valuation.standard_contribution_rate, valuation.liability_to_payroll
        assert self.standard_contribution_rate is not None and self.liability_to_payroll
        if rate != self.discount_rate:
            return np.nan, np.nan
        return self.standard_contribution_rate, self.liability_to_payroll
