"""The break-even rate of a risky bullet loan, and its provisions."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.actuarial import CashFlows, YieldCurve
from stochalm.base import (
    Count,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    check_lengths,
    within,
)
from stochalm.findings import Findings

_BY_YEAR = ("default_probabilities", "expected_returns")
_BelowOne = Annotated[Share, pydantic.Field(lt=1)]


class _Review(Parameters):
    """What is believed anew at the end of a year, about the years that are left."""

    year: Count
    default_probabilities: _BelowOne | tuple[_BelowOne, ...] | None = None
    expected_returns: Rate | tuple[Rate, ...] | None = None
    loss_given_default: Share | None = None


@dataclass(frozen=True)
class _Outlook:
    """The years that are left, as seen at one date."""

    defaults: np.ndarray
    discounts: np.ndarray
    loss: float

    def a_year_on(self) -> "_Outlook":
        """With the forward rates come true."""
        return _Outlook(self.defaults[1:], self.discounts[1:] / self.discounts[0], self.loss)

    def after(self, review: "_Review | RiskyLoan") -> "_Outlook":
        outlook, years = self, np.arange(1, len(self.defaults) + 1)
        if review.default_probabilities is not None:
            defaults = np.broadcast_to(review.default_probabilities, len(years))
            outlook = replace(outlook, defaults=defaults)
        if review.expected_returns is not None:
            curve = YieldCurve(years, np.broadcast_to(review.expected_returns, len(years)))
            outlook = replace(outlook, discounts=curve.discount(years))
        if review.loss_given_default is not None:
            outlook = replace(outlook, loss=review.loss_given_default)
        return outlook


class RiskyLoan(Parameters):
    """A loan with a yearly coupon, funded by equity and by debt that runs to its maturity."""

    principal: Positive
    years: Annotated[int, pydantic.Field(ge=1, le=100, strict=True)]
    equity_share: Share
    funding_rate: Rate
    tax_rate: _BelowOne = 0.0
    default_probabilities: _BelowOne | tuple[_BelowOne, ...]
    """In each year, given none before."""
    loss_given_default: Share
    expected_returns: Rate | tuple[Rate, ...]
    """Of zero-coupon bonds as risky as the loan, by maturity."""
    rate: Rate | None = None
    """The coupon that is agreed; by default the break-even rate."""
    cost_of_equity: Rate | None = None
    """By default, what the returns on the loan and on the debt imply."""
    reviews: tuple[_Review, ...] = ()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_lengths(self, _BY_YEAR, self.years, "year")
        previous = 0
        for at, review in enumerate(self.reviews):
            with within("reviews", at):
                if not previous < review.year < self.years:
                    raise ParameterError(f"give rising years, before year {self.years}", ("year",))
                check_lengths(review, _BY_YEAR, self.years - review.year, "year that is left")
            previous = review.year
        return self

    def _loan_value(self, outlook: _Outlook, rate: float) -> float:
        """After tax. A default pays no coupon, and its loss is deductible."""
        alive = np.cumprod([1, *(1 - outlook.defaults)])
        flows = alive[1:] * self._bullet(rate, len(outlook.defaults))
        flows -= np.diff(alive) * (1 - (1 - self.tax_rate) * outlook.loss)
        return self.principal * float(flows @ outlook.discounts)

    def _debt_value(self, years: int) -> float:
        flows = CashFlows(self._bullet(self.funding_rate, years))
        return (1 - self.equity_share) * self.principal * flows.present_value(self.funding_rate)

    def _bullet(self, rate: float, years: int) -> np.ndarray:
        return (1 - self.tax_rate) * rate + (np.arange(1, years + 1) == years)

    def findings(self) -> Findings:
        outlook = _Outlook(np.zeros(self.years), np.ones(self.years), 0.0).after(self)
        needed = self.equity_share * self.principal + self._debt_value(self.years)
        at_zero, at_one = self._loan_value(outlook, 0), self._loan_value(outlook, 1)
        break_even = (needed - at_zero) / (at_one - at_zero)
        rate = break_even if self.rate is None else self.rate
        gain = 0.0 if self.rate is None else self._loan_value(outlook, rate) - needed
        return Findings(
            title="a risky loan",
            figures={"break_even_rate": break_even, "loan_net_present_value": gain},
            tables={"Provisions while the loan performs": self._provisions(outlook, rate)},
        )

    def _provisions(self, outlook: _Outlook, rate: float) -> pd.DataFrame:
        reviews, rows = {review.year: review for review in self.reviews}, []
        for year in range(self.years):
            outlook = outlook.after(reviews[year]) if year in reviews else outlook
            loan, debt = self._loan_value(outlook, rate), self._debt_value(self.years - year)
            rows.append([loan, debt, loan * (1 / outlook.discounts[0] - 1)])
            outlook = outlook.a_year_on()
        loan, debt, loan_return = np.array(rows).T
        # The books open at the equity put in, and close at the equity that comes back.
        equity = self.equity_share * self.principal
        opening = np.array([equity, *(loan - debt)[1:]])
        provision = -np.diff(opening, append=equity)
        margin = rate - (1 - self.equity_share) * self.funding_rate
        profit = (1 - self.tax_rate) * self.principal * margin - provision
        charge = loan_return - debt * self.funding_rate
        if self.cost_of_equity is not None:
            charge = self.cost_of_equity * opening
        columns = {
            "opening loan": loan,
            "opening debt": debt,
            "opening net value": opening,
            "provision": provision,
            "profit": profit,
            "cost of equity %": 100 * charge / np.where(opening > 0, opening, np.nan),
            "economic profit": profit - charge,
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, self.years + 1, name="year"))
