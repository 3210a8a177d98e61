"""What a Swiss pension fund will pay in each year: the mean, the variance, and random draws.

G. Dondi, F. Herzog, L. M. Schumann and H. P. Geering, chapter 20 of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
import pydantic

from stochalm.actuarial import (
    OLDEST,
    Age,
    Plan,
    RetirementAge,
    Sex,
    at_ages,
    blaming_member,
    by_age,
    cohorts,
    member_error,
    require_column,
    years_to_retirement,
)
from stochalm.base import Number, ParameterError, Parameters, Rate, Share, fraction_between

_ShareByAge, _RateByAge = by_age(Share), by_age(Rate)
_DRAWS_AT_ONCE = 1_000_000
_BALANCE, _SALARY, _EARNED_SALARY = range(3)


class Inflation(Parameters):
    """log(1 + inflation) is a Gaussian AR(1) that starts at its mean, with shocks of ``std``."""

    mean: Rate = 0.0
    std: Annotated[Number, fraction_between(0, 0.1)] = 0.0
    persistence: Annotated[Number, pydantic.Field(gt=-1, lt=1)] = 0.0

    def moments(self, years: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the price index in the years 0 to ``years``."""
        trend, loadings = self._log_index(years)
        mean = np.exp(trend + (loadings**2).sum(axis=1) / 2)
        return mean, np.outer(mean, mean) * np.expm1(loadings @ loadings.T)

    def draw(self, years: int, paths: int, rng: np.random.Generator) -> np.ndarray:
        """The price index, by path and year."""
        trend, loadings = self._log_index(years)
        return np.exp(trend + rng.standard_normal((paths, years)) @ loadings.T)

    def _log_index(self, years: int) -> tuple[np.ndarray, np.ndarray]:
        """Its trend, and how each year's shock moves it."""
        time = np.arange(years + 1)
        since = np.maximum(time[:, None] - time[:-1], 0)
        lasting = (1 - self.persistence**since) / (1 - self.persistence)
        return time * np.log1p(self.mean), self.std * lasting


class SwissPlan(Plan):
    """A closed plan whose active members save at a guaranteed rate. All falls due at year end.

    Savings are paid out to those who leave, and buy the pension of those who retire. Rates by age
    are one number, or steps: pairs of a first age and a rate.

    Args:
        guarantee_rate: the interest on savings.
        contribution_rate: of the salary, by age.
        inflation: of salaries, with its ``mean``, ``std`` and ``persistence``.
        exit_rate, disability_rate: the chances in a year, by age and perhaps by sex.
        last_age: the age at the last payment.
    """

    retirement_age: RetirementAge | dict[Sex, RetirementAge] = {"male": 65, "female": 63}  # noqa: RUF012
    guarantee_rate: Rate = 0.04
    contribution_rate: _ShareByAge = 0.0  # type: ignore[valid-type]
    conversion_rate: Annotated[Number, fraction_between(0, 0.2)] = 0.072
    """The pension that a unit of savings buys."""
    salary_share: Share | None = None
    """For defined benefits: the pension as a share of the final salary."""
    career_growth: _RateByAge = 0.0  # type: ignore[valid-type]
    """The rise in salary, beyond inflation, on reaching an age."""
    inflation: Inflation = pydantic.Field(default_factory=Inflation)
    exit_rate: _ShareByAge | dict[Sex, _ShareByAge] = 0.0  # type: ignore[valid-type]
    disability_rate: _ShareByAge | dict[Sex, _ShareByAge] = 0.0  # type: ignore[valid-type]
    pays_on_death: bool = True
    """Whether the savings of an active member who dies or becomes disabled are paid out."""
    entry_age: Age = 25
    """When saving starts. It also gives the service of a member who has none stated."""
    last_age: Annotated[Age, pydantic.Field(le=OLDEST)] = 105

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        members = self.members
        require_column(
            members, "savings", members.status == "active", "an active member of a Swiss plan"
        )
        if self.salary_share is not None and "conversion_rate" in self.model_fields_set:
            raise ParameterError("give either this or salary_share", ("conversion_rate",))
        first_pension = members.age + years_to_retirement(self)
        for row in np.flatnonzero(first_pension >= self.last_age)[:1]:
            cause = f"no pension would be paid before the last_age of {self.last_age}; raise that"
            raise member_error(members, row, "age", cause)
        Payments(self, saving=False)  # refuses ages that the life table lacks
        return self


class Payments:
    """The yearly payments of a plan. Arrays run over the years 1, 2, and so on.

    In year k a member is paid Y with chance Q, and else nothing:

        mean = Q E[Y]        variance = Q (1 - Q) E[Y]^2 + Q Var[Y]

    Y is linear in the member's amounts and in the price index, so a cohort of one age and sex needs
    only sums over its members.

    With ``saving``, contributions go on and raise the payments: the source's liabilities. Without
    it they are its obligations.
    """

    def __init__(self, plan: SwissPlan, *, saving: bool) -> None:
        self.plan, self.saving, members = plan, saving, plan.members
        self.waiting = waiting = years_to_retirement(plan)
        self.years = np.arange(1, plan.last_age - members.age.min() + 1)
        self.working_years = int(waiting.max())
        self.index_mean, self.index_covariance = plan.inflation.moments(self.working_years)

        is_active = members.status == "active"
        service = np.where(np.isnan(members.service), members.age - plan.entry_age, members.service)
        service = np.maximum(service, 0)
        earned = np.divide(service, service + waiting, out=np.ones(len(members)), where=waiting > 0)
        salary = np.where(is_active, members.salary, 0)
        balance = np.where(is_active, members.savings, members.pension)
        self.amounts = np.column_stack([balance, salary, salary * (1 if saving else earned)])

        _, cohort = cohorts(members.age, waiting, members.sex == "male", is_active)
        rows = np.split(np.argsort(cohort, kind="stable"), np.cumsum(np.bincount(cohort))[:-1])
        self.cohorts = [_Cohort(self, own) for own in rows]

    def mean(self, *, active: bool | None = None) -> np.ndarray:
        """Of all members, of those who are active now, or of the others."""
        chosen = [cohort for cohort in self.cohorts if active in (None, cohort.is_active)]
        means = (c.chance * (c.count @ c.amounts @ c.mean_terms) for c in chosen)
        return sum(means, np.zeros(len(self.years)))

    def variance(self) -> np.ndarray:
        """The sum of the members' variances, which leaves out that they share their inflation."""
        total = np.zeros(len(self.years))
        for cohort in self.cohorts:
            products = cohort.amounts.T * cohort.count @ cohort.amounts
            squared_mean = ((products @ cohort.mean_terms) * cohort.mean_terms).sum(axis=0)
            spread = np.tensordot(products, cohort.terms @ self.index_covariance, 1) * cohort.terms
            total += cohort.chance * ((1 - cohort.chance) * squared_mean + spread.sum(axis=(0, 2)))
        return total

    def contributions(self, bucket: np.ndarray) -> np.ndarray:
        """The expected ones, by bucket and year, given the bucket of each year's payments.

        A member's contribution is shared out as the payments that he or she can still expect.
        """
        in_bucket = bucket[:, None] == np.arange(bucket.max() + 1)
        total = np.zeros(in_bucket.shape)
        for cohort in self.cohorts:
            expected = cohort.chance * (cohort.amounts @ cohort.mean_terms)
            for year, rate in enumerate(cohort.contribution_rates):
                to_come = expected[:, year:] @ in_bucket[year:]
                to_come[to_come.sum(axis=1) == 0, bucket[year]] = 1
                paid = rate * cohort.count * cohort.amounts[:, _SALARY]
                total[year] += (paid / to_come.sum(axis=1)) @ to_come
        return total.T

    def draw(self, paths: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each member's fate on shared paths of inflation.

        It gives the payments, and the factor by which inflation moves the expected
        contributions, both by path and year.
        """
        members = self.plan.members
        for row in np.flatnonzero(members.count % 1)[:1]:
            raise member_error(
                members, row, "count", "members are drawn one by one; give a whole number"
            )
        index = self.plan.inflation.draw(self.working_years, paths, rng)
        paid, surprise = np.zeros((paths, len(self.years))), np.ones((paths, len(self.years)))
        for cohort in self.cohorts:
            for part, amounts in cohort.drawn_amounts(paths, rng):
                paid[part] += (amounts * (index[part] @ cohort.terms.mT)).sum(axis=0)
        surprise[:, : self.working_years] = (index / self.index_mean)[:, :-1]
        return paid, surprise


class _Cohort:
    """Members of one age, sex and kind. Y = amounts @ (terms @ price index), by year."""

    def __init__(self, payments: Payments, rows: np.ndarray) -> None:
        plan, members, row = payments.plan, payments.plan.members, rows[0]
        self.amounts, self.count = payments.amounts[rows], members.count[rows]
        self.is_active = members.status[row] == "active"
        self.waiting = waiting = payments.waiting[row]
        age, sex, years = members.age[row], members.sex[row], payments.years
        with blaming_member(plan.members, row, "this member"):
            alive = plan.life_table.survival(age, sex, plan.last_age - age)
        alive = np.append(alive, np.zeros(len(years)))[: len(years) + 1]

        # Those who leave in a year before retirement are paid then, and the rest draw a pension.
        ages = age + np.arange(waiting)
        dying = 1 - np.divide(alive[1:], alive[:-1], out=0.0 * years, where=alive[:-1] > 0)
        exiting = self.is_active * at_ages(plan.exit_rate, ages, sex)
        stricken = dying[:waiting] + self.is_active * at_ages(plan.disability_rate, ages, sex)
        for year in np.flatnonzero(exiting + stricken > 1 + 1e-12)[:1]:
            cause = f"with death and disability it is above 1 at age {ages[year]}; lower it"
            raise ParameterError(cause, ("exit_rate",))
        staying = np.cumprod(np.append(1, 1 - exiting - stricken))
        leaving = staying[:-1] * (exiting + (self.is_active and plan.pays_on_death) * stricken)
        self.chance = np.append(leaving, staying[-1] * np.cumprod(1 - dying[waiting:]))

        self.terms = np.zeros((3, len(years), payments.working_years + 1))
        self.contribution_rates = np.zeros(0)  # expected, for a salary of 1 today
        if self.is_active:
            self._save(payments, ages, staying)
        else:
            self.terms[_BALANCE, :, 0] = (1 + plan.indexation) ** years
        self.mean_terms = self.terms @ payments.index_mean

    def _save(self, payments: Payments, ages: np.ndarray, staying: np.ndarray) -> None:
        plan, waiting = payments.plan, self.waiting
        career = np.cumprod(np.append(1, 1 + at_ages(plan.career_growth, ages + 1)))
        rates = payments.saving * (ages >= plan.entry_age) * at_ages(plan.contribution_rate, ages)
        self.contribution_rates = rates * (career * staying)[:-1] * payments.index_mean[:waiting]
        savings = np.zeros(self.terms[:, 0].shape)
        savings[_BALANCE, 0] = 1
        for year in range(waiting):
            savings *= 1 + plan.guarantee_rate
            savings[_SALARY, year] += rates[year] * career[year]
            self.terms[:, year] = savings
        pension = plan.conversion_rate * savings
        if plan.salary_share is not None:
            pension = np.zeros(savings.shape)
            pension[_EARNED_SALARY, waiting] = plan.salary_share * career[-1]
        rise = (1 + plan.indexation) ** (payments.years[waiting:] - waiting)
        self.terms[:, waiting:] = pension[:, None] * rise[:, None]

    def drawn_amounts(
        self, paths: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """For some paths at a time, the amounts of those who are paid, by amount, path and year."""
        amounts, waiting = self.amounts.repeat(self.count.astype(int), axis=0), self.waiting
        # A fate is the year of a member's last payment; one more stands for no payment at all.
        last_paid = np.append(self.chance[:waiting], -np.diff(self.chance[waiting:], append=0))
        edges, fates = np.cumsum(last_paid), len(last_paid) + 1
        at_once = max(_DRAWS_AT_ONCE // max(len(amounts), fates), 1)
        for start in range(0, paths, at_once):
            size = min(at_once, paths - start)
            fate = np.searchsorted(edges, rng.random((size, len(amounts))), side="right")
            cells = (fate + fates * np.arange(size)[:, None]).ravel()
            sums = [np.bincount(cells, np.tile(own, size), size * fates) for own in amounts.T]
            paid = np.reshape(sums, (3, size, fates))[..., :-1]
            paid[..., waiting:] = np.cumsum(paid[..., waiting:][..., ::-1], axis=-1)[..., ::-1]
            yield slice(start, start + size), paid
