"""The liabilities and the standard contribution rate of a UK scheme, from groups of members."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pydantic

from stochalm.base import Amount, Number, Parameters, Positive, Rate

_Years = Annotated[Number, pydantic.Field(ge=0, le=100)]


class _Workers(Parameters):
    count: Positive
    salary: Positive
    service: _Years
    years_to_retirement: _Years
    years_in_retirement: _Years


class _Pensioners(Parameters):
    count: Positive
    pension: Amount
    years_in_retirement: _Years
    """Those that are left."""


@dataclass(frozen=True)
class MembersValue:
    """The members at one discount rate."""

    liabilities: np.ndarray  # of actives, deferreds and pensioners
    standard_contribution_rate: float
    liability_to_payroll: float


class Membership(Parameters):
    """Groups of like members, whose pensions follow prices and last for a fixed term."""

    inflation: Rate
    actives: Annotated[tuple[_Workers, ...], pydantic.Field(min_length=1)]
    deferreds: tuple[_Workers, ...] = ()
    pensioners: tuple[_Pensioners, ...] = ()
    accrual_divisor: Annotated[Number, pydantic.Field(ge=1)] = 80.0
    """A year of service earns the salary divided by this."""
    expenses: Amount = 0.0
    pay_value: Annotated[Number, pydantic.Field(gt=0.5, lt=1.5)] = 1.0
    """What a year's pay of 1 is worth at the start of the year."""

    def valuation(self, rate: float, salary_growth: float) -> MembersValue:
        """By the projected unit method."""
        force = math.log((1 + rate) / (1 + self.inflation))

        def annuity(years: float) -> float:
            """Certain, in arrears, for a term that need not be whole."""
            return -math.expm1(-force * years) / math.expm1(force) if force else years

        def year_of_service(group: _Workers, growth: float) -> float:
            pension = group.count * group.salary / self.accrual_divisor
            deferral = ((1 + growth) / (1 + rate)) ** group.years_to_retirement
            return pension * deferral * annuity(group.years_in_retirement)

        liabilities = np.array(
            [
                sum(who.service * year_of_service(who, salary_growth) for who in self.actives),
                sum(who.service * year_of_service(who, self.inflation) for who in self.deferreds),
                sum(
                    who.count * who.pension * annuity(who.years_in_retirement)
                    for who in self.pensioners
                ),
            ]
        )
        payroll = sum(who.count * who.salary for who in self.actives)
        accrual = sum(year_of_service(who, salary_growth) for who in self.actives)
        standard_rate = (accrual / self.pay_value + self.expenses) / payroll
        return MembersValue(liabilities, standard_rate, float(liabilities.sum()) / payroll)
