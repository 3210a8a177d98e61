"""What pension plans have in common: members, a life table, and rates that vary with age."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from stochalm.actuarial._life_table import Age, LifeTable, Sex
from stochalm.actuarial._members import SEXES, Members, member_error
from stochalm.base import ParameterError, Parameters, Rate

RetirementAge = Annotated[Age, pydantic.Field(ge=14, le=100)]


def _check_ages(steps: tuple[tuple[int, float], ...]) -> tuple[tuple[int, float], ...]:
    if not steps or any(low[0] >= high[0] for low, high in pairwise(steps)):
        raise ValueError("give pairs [from age, value], with rising ages")
    return steps


def by_age(value: Any) -> Any:
    """The type of one value for all ages, or of steps: pairs of a first age and a value."""
    return value | Annotated[tuple[tuple[Age, value], ...], pydantic.AfterValidator(_check_ages)]


def at_ages(given: Any, ages: np.ndarray, sex: Sex | None = None) -> np.ndarray:
    """The values of a parameter ``by_age``, which may also be by sex. Below its steps it is 0."""
    given = given.get(sex, 0.0) if isinstance(given, dict) else given
    if not isinstance(given, tuple):
        return np.full(ages.shape, given, dtype=float)
    first_ages, values = zip(*given, strict=True)
    return np.array([0.0, *values])[np.searchsorted(first_ages, ages, side="right")]


class Plan(Parameters):
    """The members of a plan, how long they live, and when they retire.

    Args:
        members: the member list.
        life_table: their chances of dying.
        retirement_age: one for all, or by sex. A member's own comes first.
    """

    members: Members
    life_table: LifeTable
    retirement_age: RetirementAge | dict[Sex, RetirementAge] = 65
    indexation: Rate = 0.0
    """The yearly rise of pensions, in payment or deferred."""

    @pydantic.model_validator(mode="after")
    def _check_sexes(self) -> Self:
        if isinstance(self.retirement_age, dict) and len(self.retirement_age) < len(SEXES):
            raise ParameterError("give male and female, or one age for both", ("retirement_age",))
        return self


def years_to_retirement(plan: Plan) -> np.ndarray:
    """0 for those who draw a pension, and for any who are past their retirement age."""
    members, given = plan.members, plan.retirement_age
    male, female = (given["male"], given["female"]) if isinstance(given, dict) else (given,) * 2
    usual = np.where(members.sex == "male", male, female)
    age = np.where(np.isnan(members.retirement_age), usual, members.retirement_age)
    is_waiting = (members.status == "active") | (members.status == "deferred")
    return (is_waiting * np.maximum(age - members.age, 0)).astype(int)


@contextmanager
def blaming_member(members: Members, row: int, what: str) -> Iterator[None]:
    """Say which member it is that the life table cannot serve."""
    try:
        yield
    except ParameterError as fault:
        if fault.key == ("life_table",):
            raise
        raise member_error(members, row, str(fault.key[0]), f"for {what}, {fault.cause}") from None


def cohorts(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of small whole numbers, and each row's combination.

    It takes no sorting, and so time in proportion to the rows.
    """
    code = np.ravel_multi_index(keys, [int(key.max()) + 1 for key in keys])
    first = np.full(int(np.max(code)) + 1, len(keys[0]))
    np.minimum.at(first, code, np.arange(len(keys[0])))
    is_used = first < len(keys[0])
    return first[is_used], (np.cumsum(is_used) - 1)[code]
