"""A final-salary plan: its obligations, and its expected pensions and contributions.

ABO and PBO follow AZEK, Portfolio Management: Asset/Liability Management, 2017.
"""

from __future__ import annotations

import functools
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from stochalm.actuarial._cash_flows import SAME_TIME, CashFlows
from stochalm.actuarial._life_table import stacked
from stochalm.actuarial._members import RANGES, require_column
from stochalm.actuarial._plan import Plan, blaming_member, cohorts, years_to_retirement
from stochalm.base import Number, ParameterError, Parameters, Rate, Share, rising_times
from stochalm.trees.markets.rates import YieldCurve, as_curve

Basis = Literal["accumulated", "projected", "ongoing"]


def _check_accrual(rate: float) -> float:
    least, most = RANGES["accrual_rate"]
    if least <= rate <= most:
        return rate
    raise ValueError(f"{rate:g} is not a fraction between 0 and {most:g}; for 2% write 0.02")


class _Choice(Parameters):
    basis: Basis


class PensionPlan(Plan):
    """A closed final-salary plan. Pensions and contributions fall due at the start of each year.

        pension = accrual_rate * service * salary * (1 + salary_growth) ** years to retirement

    A member who dies after retiring leaves a spouse, with chance ``married_share``, who draws
    ``survivor_share`` of the pension for life. Death before retirement pays nothing.

    Args:
        discount_rate, salary_growth: a year.
        married_share: the chance that a pensioner leaves a spouse.
        survivor_share: the part of the pension that the spouse draws.
    """

    discount_rate: Rate
    accrual_rate: Annotated[Number, pydantic.AfterValidator(_check_accrual)] | None = None
    """The pension that a year of service earns, as a share of the final salary."""
    salary_growth: Rate = 0.0
    contribution_rate: Share = 0.0
    """Of salaries, from employer and members together."""
    stay_probability: Share | None = None
    """An active member's chance of reaching retirement in the plan, in place of the table's."""
    survivor_share: Share = 0.0
    married_share: Share = 1.0
    spouse_age_gap: Annotated[int, pydantic.Strict(), pydantic.Field(ge=-14, le=14)] = 0
    """The years by which a husband is older than his wife."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        members, is_active = self.members, self.members.status == "active"
        require_column(members, "service", is_active, "an active member of a final-salary plan")
        if self.accrual_rate is None and np.isnan(members.accrual_rate[is_active]).any():
            raise ParameterError("active members need this key; add it", ("accrual_rate",))
        _Projection(self)  # refuses ages that the life table lacks
        return self

    def abo(self, rate: float | YieldCurve | None = None) -> np.ndarray:
        """Each member's accumulated benefit obligation: service to date, at today's salary."""
        return _Projection(self).values("accumulated", rate)

    def pbo(self, rate: float | YieldCurve | None = None) -> np.ndarray:
        """Each member's projected benefit obligation: service to date, at the final salary."""
        return _Projection(self).values("projected", rate)

    def benefits(self, basis: Basis = "projected") -> CashFlows:
        """The expected pensions of all members, in the years 0, 1, and so on.

        The ``"accumulated"`` ones are worth the ABO, and the ``"projected"`` ones the PBO. The
        ``"ongoing"`` ones also count the service that is still to come.
        """
        return _Projection(self).benefits(_Choice(basis=basis).basis)

    def contributions(self) -> CashFlows:
        """The expected contributions, in the same years as ``benefits``."""
        payroll = _Projection(self).payroll()
        return CashFlows(self.contribution_rate * payroll, np.arange(len(payroll)))

    def expected_pbo(self, times: ArrayLike) -> np.ndarray:
        """The PBO at each of some later times, just before that day's payments."""
        years, projection = rising_times(times, "times"), _Projection(self)
        values = []
        for served in np.ceil(years - SAME_TIME):
            due = projection.benefits("projected", served)
            values.append(due.discounted(self.discount_rate)[due.times >= served].sum())
        return np.array(values) * (1 + self.discount_rate) ** years


class _Projection:
    """A plan's future. Members who differ only in their amounts form a cohort, valued once."""

    def __init__(self, plan: PensionPlan) -> None:
        self.plan, members = plan, plan.members
        self.is_active = members.status == "active"
        self.waiting = years_to_retirement(plan)
        usual = np.nan if plan.stay_probability is None else plan.stay_probability
        stated = np.where(
            np.isnan(members.stay_probability) & self.is_active, usual, members.stay_probability
        )
        by_table = np.isnan(stated) & (self.waiting > 0)
        self.staying = np.where(np.isnan(stated) | (self.waiting == 0), 1, stated)

        self._survival = functools.cache(plan.life_table.survival)
        kinds = members.sex == "male", members.status == "survivor", by_table
        rows, self.cohort = cohorts(members.age, self.waiting, *kinds)
        # By cohort and year: the chance of living until then, and what a pension of 1 pays.
        self.alive = stacked([self._until_retirement(row, bool(by_table[row])) for row in rows])
        self.payments = stacked(
            [
                np.append(np.zeros(self.waiting[row]), alive[self.waiting[row]] * self._paid(row))
                for row, alive in zip(rows, self.alive, strict=True)
            ]
        )
        self.years = np.arange(self.payments.shape[1])

    def _until_retirement(self, row: int, by_table: bool) -> np.ndarray:
        members = self.plan.members
        if not by_table:
            return np.ones(self.waiting[row] + 1)
        with blaming_member(
            members, row, "the years until retirement, which have no stay_probability"
        ):
            return self._survival(members.age[row], members.sex[row], self.waiting[row])

    def _paid(self, row: int) -> np.ndarray:
        """From the day that a pension of 1 starts."""
        plan, members = self.plan, self.plan.members
        age, sex = members.age[row] + self.waiting[row], members.sex[row]
        with blaming_member(members, row, "the pension"):
            paid = self._survival(age, sex)
        share = plan.married_share * plan.survivor_share
        if share and members.status[row] != "survivor":
            gap = plan.spouse_age_gap
            spouse: Any = (age - gap, "female") if sex == "male" else (age + gap, "male")
            with blaming_member(members, row, "the spouse"):
                member, survivor = stacked([paid, self._survival(*spouse)])
            paid = member + share * (1 - member) * survivor
        return paid * (1 + plan.indexation) ** np.arange(len(paid))

    def pensions(self, basis: Basis, served: float = 0) -> np.ndarray:
        """Each entry's first pension after some more years of service, times its weight."""
        plan, members, waiting = self.plan, self.plan.members, self.waiting
        service = members.service + (waiting if basis == "ongoing" else np.minimum(waiting, served))
        growth = 0.0 if basis == "accumulated" else plan.salary_growth
        own_accrual = members.accrual_rate
        accrual = np.where(np.isnan(own_accrual), plan.accrual_rate or 0, own_accrual)
        earned = accrual * service * members.salary * (1 + growth) ** waiting
        granted = members.pension * (1 + plan.indexation) ** waiting
        return members.count * self.staying * np.where(self.is_active, earned, granted)

    def benefits(self, basis: Basis, served: float = 0) -> CashFlows:
        by_cohort = np.bincount(self.cohort, self.pensions(basis, served))
        return CashFlows(by_cohort @ self.payments, self.years)

    def values(self, basis: Basis, rate: float | YieldCurve | None) -> np.ndarray:
        curve = as_curve(self.plan.discount_rate if rate is None else rate)
        if curve.rates.ndim > 1:
            raise ParameterError("give one rate or curve; for many, value benefits()", ("rate",))
        factors = CashFlows(self.payments, self.years).present_value(curve)
        return self.pensions(basis) * factors[self.cohort]

    def payroll(self) -> np.ndarray:
        members, payroll = self.plan.members, np.zeros(len(self.years))
        salaries = np.where(self.is_active, members.count * members.salary, 0)
        # A stated chance of staying is spread evenly over the years until retirement.
        staying_a_year = self.staying ** (1 / np.maximum(self.waiting, 1))
        for year in range(self.waiting.max()):
            payroll[year] = salaries @ ((self.waiting > year) * self.alive[self.cohort, year])
            salaries = salaries * staying_a_year * (1 + self.plan.salary_growth)
        return payroll
