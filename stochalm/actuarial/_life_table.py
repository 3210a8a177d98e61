"""One-year death probabilities by age and sex, and the survival and annuities that follow."""

import os
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from stochalm.actuarial._cash_flows import CashFlows, YieldCurve
from stochalm.base import Amount, Number, ParameterError, Parameters, Share, quoted

# A table that stops sooner, with survivors, is an excerpt: it would cut life annuities short.
_EARLIEST_END = 99


def _check_chance(value: float) -> float:
    if 0 <= value <= 1:
        return value
    raise ValueError(
        f"{value:g} is not a probability; give a number from 0 to 1, and divide a rate per 1,000 "
        "by 1,000"
    )


Age = Annotated[int, pydantic.Strict(), pydantic.Field(ge=0)]
DeathProbability = Annotated[Number, pydantic.AfterValidator(_check_chance)]
Sex = Literal["male", "female"]


class Makeham(Parameters):
    """The arguments of ``LifeTable.makeham``."""

    a: Annotated[Amount, pydantic.Field(lt=1)]
    b: Annotated[Amount, pydantic.Field(lt=1)]
    c: Annotated[Number, pydantic.Field(gt=1, lt=2)]
    female_setback: Annotated[Number, pydantic.Field(ge=-30, le=30)] = 0.0
    last_age: Annotated[Age, pydantic.Field(le=150)] = 120


class _Term(Parameters):
    age: Age
    years: Age | None = None
    deferred: Age = 0


class _Survivors(Parameters):
    survivor_share: Share | tuple[Share, Share]


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, np.integer) else number


class LifeTable(Parameters):
    """The chance q_x of dying within a year at each whole age x, from ``first_age`` up.

    ``stochalm.formats.read_life_table`` reads one.

    Args:
        first_age: that of the first q_x.
        male, female: the q_x of each age. A table has one or both.
    """

    first_age: Age
    male: tuple[DeathProbability, ...] = ()
    female: tuple[DeathProbability, ...] = ()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_a_path(cls, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            raise ValueError("this is a path; read it with stochalm.formats.read_life_table")
        return given

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.male and not self.female:
            raise ParameterError("the life table is empty; give male, female or both")
        return self

    @classmethod
    def makeham(
        cls, *, a: float, b: float, c: float, female_setback: float = 0.0, last_age: int = 120
    ) -> Self:
        """The table from age 0 whose force of mortality at age x is ``a + b * c**x``.

        A woman dies as a man does who is ``female_setback`` years younger. All die at ``last_age``.
        """
        law = Makeham(a=a, b=b, c=c, female_setback=female_setback, last_age=last_age)

        def deaths(ages: np.ndarray) -> tuple[float, ...]:
            hazard = law.a + law.b * law.c**ages * (law.c - 1) / np.log(law.c)
            return (*(-np.expm1(-hazard)).tolist(), 1.0)

        ages = np.arange(law.last_age)
        return cls(first_age=0, male=deaths(ages), female=deaths(ages - law.female_setback))

    def death_probabilities(self, age: int, sex: Sex, years: int) -> tuple[float, ...]:
        """q_age, q_(age + 1), ..., for so many years."""
        column, start = self._column(sex), age - self.first_age
        if start < 0 or start + years > len(column):
            raise ParameterError(
                f"the ages {age} to {age + years - 1} are needed, but the life table has "
                f"{self.first_age} to {self.first_age + len(column) - 1}; change the age, or "
                "extend the table",
                ("age",),
            )
        return column[start : start + years]

    def survival(self, age: int, sex: Sex, years: int | None = None) -> np.ndarray:
        """The chance of being alive after 0, 1, ..., ``years`` years; by default, while any is.

        Those who survive the table's last age die in the year after it.
        """
        term = _Term(age=_whole(age), years=_whole(years))
        column = self._column(sex)
        left = self.first_age + len(column) - term.age
        if term.years is None or term.years > left:
            self._require_whole_lives(sex)
        known = max(left if term.years is None else min(left, term.years), 1)
        deaths = np.array(self.death_probabilities(term.age, sex, known))
        alive = np.cumprod([1.0, *(1 - deaths)])
        if term.years is None:
            return np.trim_zeros(alive, "b")
        return np.append(alive, np.zeros(term.years))[: term.years + 1]

    def annuity(
        self,
        age: int,
        sex: Sex,
        rate: ArrayLike | YieldCurve,
        *,
        deferred: int = 0,
        years: int | None = None,
    ) -> Any:
        """The value of 1 at the start of each year that a person lives.

        The first payment is ``deferred`` years from now, and there are at most ``years`` of them.
        """
        term = _Term(age=_whole(age), years=_whole(years), deferred=_whole(deferred))
        last = None if term.years is None else max(term.deferred + term.years - 1, 0)
        alive = self.survival(age, sex, last)
        times = np.arange(len(alive))
        due = (times >= term.deferred) & (term.years != 0)
        return CashFlows(alive * due, times).present_value(rate)

    def joint_annuity(
        self,
        first: tuple[int, Sex],
        second: tuple[int, Sex],
        rate: ArrayLike | YieldCurve,
        *,
        survivor_share: float | tuple[float, float] = 1.0,
    ) -> Any:
        """The value of 1 at the start of each year while two people, each (age, sex), both live.

        The survivor gets ``survivor_share``. A pair gives the first's share and the second's, so
        (1, 0.6) is a pension with a 60% widow's pension. The lives are independent.
        """
        given = _Survivors(survivor_share=survivor_share).survivor_share
        shares = np.broadcast_to(given, 2)
        one, other = stacked([self.survival(*first), self.survival(*second)])
        paid = one * other + shares[0] * one * (1 - other) + shares[1] * other * (1 - one)
        return CashFlows(paid, np.arange(len(paid))).present_value(rate)

    def _column(self, sex: Sex) -> tuple[float, ...]:
        by_sex = {"male": self.male, "female": self.female}
        if not by_sex.get(sex):
            known = " or ".join(quoted(name) for name, column in by_sex.items() if column)
            raise ParameterError(f"the life table has no {quoted(sex)}; give {known}", ("sex",))
        return by_sex[sex]

    def _require_whole_lives(self, sex: Sex) -> None:
        column = self._column(sex)
        last = self.first_age + len(column) - 1
        if last < _EARLIEST_END and column[-1] < 1:
            raise ParameterError(
                f"the table stops at age {last} with survivors, but later ages are needed; extend "
                "it, or end it with a probability of 1",
                ("life_table",),
            )


def stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of unequal length as a matrix, filled up with zeros."""
    matrix = np.zeros((len(rows), max(map(len, rows))))
    for filled, row in zip(matrix, rows, strict=True):
        filled[: len(row)] = row
    return matrix
