"""A bank's pricing, valuation, provisions and risks.

J. Dermine, chapter 11 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and Liability
Management, volume 2, 2007.
"""

from typing import Self

import pydantic

from stochalm.base import ParameterError
from stochalm.findings import Findings
from stochalm.models import Valuation
from stochalm.models.bank._equity import EquityValue
from stochalm.models.bank._loan import RiskyLoan
from stochalm.models.bank._pricing import Pricing, TwoYearPricing
from stochalm.models.bank._risk import DepositFranchise, DurationGap, Gaps, Liquidity, RiskShares


class Bank(Valuation):
    """Independent calculators, each a table of parameters. Give those that you need.

    Args:
        pricing: the best rates on loans and deposits for one year.
        two_year_pricing: the best deposit rates where supply lags or the rate is sticky.
        equity: the value of loans plus bonds less deposits.
        loan: the price of a loan that may default.
        gaps: amounts by the date on which their rate is next set.
        duration: what a parallel shift of rates does to assets less debt.
        franchise: the value of the margin on deposits that have no maturity.
        liquidity: cash flows by day, in normal times and in a run.
        risk: the part of the total deviation that is due to each position.
    """

    pricing: Pricing | None = None
    two_year_pricing: TwoYearPricing | None = None
    equity: EquityValue | None = None
    loan: RiskyLoan | None = None
    gaps: Gaps | None = None
    duration: DurationGap | None = None
    franchise: DepositFranchise | None = None
    liquidity: Liquidity | None = None
    risk: RiskShares | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not any(calculator for _, calculator in self):
            names = ", ".join(type(self).model_fields)
            raise ParameterError(f"there is nothing to compute; add one of the tables {names}")
        return self

    def run(self) -> Findings:
        """What each calculator finds."""
        parts = [calculator.findings() for _, calculator in self if calculator]
        titles = [part.title for part in parts]
        topics = ", ".join(titles) if len(titles) <= 3 else "pricing, value and risk"
        return Findings(
            title=f"Bank: {topics}",
            figures={key: value for part in parts for key, value in part.figures.items()},
            tables={title: table for part in parts for title, table in part.tables.items()},
            notes=tuple(note for part in parts for note in part.notes),
            charts=tuple(chart for part in parts for chart in part.charts),
        )
