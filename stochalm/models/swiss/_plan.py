"""What a Swiss pension fund will pay in each year: the mean, the variance, and random draws.

G. Dondi, F. Herzog, L. M. Schumann and H. P. Geering, chapter 20 of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
import pydantic

from stochalm.actuarial import (
    OLDEST,
    Age,
    Plan,
    RetirementAge,
    Sex,
    by_age,
    member_error,
    require_column,
    years_to_retirement,
)
from stochalm.base import Number, ParameterError, Parameters, Rate, Share, fraction_between

_ShareByAge, _RateByAge = by_age(Share), by_age(Rate)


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
        from stochalm.models.swiss._payments import Payments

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
