"""The members of a pension plan, as one array for each thing that is known about them."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from pydantic_core import core_schema

from stochalm.actuarial._life_table import Sex
from stochalm.base import ParameterError, counted, quoted, suggestion
from stochalm.errors import InputError

SEXES: tuple[Sex, ...] = ("male", "female")
STATUSES = ("active", "deferred", "pensioner", "survivor")
OLDEST = 130

# The least and the most that each column of numbers may hold.
RANGES = {
    "age": (14, OLDEST),
    "salary": (0, np.inf),
    "service": (0, 80),
    "pension": (0, np.inf),
    "savings": (0, np.inf),
    "retirement_age": (14, 100),
    "accrual_rate": (0, 0.2),
    "stay_probability": (0, 1),
    "count": (0, np.inf),
}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Members:
    """A member list. Each argument has an entry for each member, or one value for all.

    Each becomes a read-only array, with NaN for a number that is not known.
    ``stochalm.formats.read_members`` reads a list from a file.

    Args:
        age: rounded to whole years.
        sex: ``"male"`` or ``"female"``.
        status: ``"active"``, ``"deferred"``, ``"pensioner"`` or ``"survivor"`` (a widow or
            widower). By default those with a salary are active, and the others pensioners.
        salary, pension: money a year. A deferred pension is at its present level.
        service: years to date.
        savings: the balance of a defined-contribution account.
        retirement_age, accrual_rate, stay_probability: a member's own, in place of the plan's.
        count: how many like members the entry stands for.
        id: text. It defaults to 1, 2, and so on.
    """

    age: Any
    sex: Any
    status: Any = None
    salary: Any = None
    service: Any = None
    pension: Any = None
    savings: Any = None
    retirement_age: Any = None
    accrual_rate: Any = None
    stay_probability: Any = None
    count: Any = 1
    id: Any = None
    _locate: Callable[[int], str] | None = field(default=None)

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in COLUMNS}
        size = max(map(_length, given.values()))
        if not _length(self.age):
            raise ParameterError("there are no members; add some", ("age",))
        for name in RANGES:
            self._keep(name, _column(name, given[name], float, size))
        self._check_numbers()
        self._keep("age", np.floor(self.age + 0.5).astype(int))
        if self.status is None:
            given["status"] = self._evident_status()
        if self.id is None:
            given["id"] = np.arange(1, size + 1)
        for name in ("sex", "status", "id"):
            self._keep(name, _column(name, given[name], np.dtypes.StringDType(), size))
        self._check_words("sex", SEXES)
        self._check_words("status", STATUSES)
        require_column(self, "salary", self.status == "active", "an active member")
        require_column(self, "pension", self.status != "active", "a member who is not active")

    def __len__(self) -> int:
        return len(self.age)

    def __repr__(self) -> str:
        return (
            f"<Members: {counted(len(self), 'entry')}, aged {self.age.min()} to {self.age.max()}>"
        )

    def _keep(self, name: str, values: np.ndarray) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _check_numbers(self) -> None:
        for name in ("age", "count"):
            require_column(self, name, np.ones(len(self), dtype=bool), "every member")
        for name, (least, most) in RANGES.items():
            values = getattr(self, name)
            for row in np.flatnonzero((values < least) | (values > most) | np.isinf(values))[:1]:
                value = values[row]
                remedy = f"from {least} " + ("up" if np.isinf(most) else f"to {most}")
                if most <= 1 and least <= value / 100 <= most:
                    remedy += f", and write {value:g}% as {value / 100:g}"
                raise member_error(
                    self, row, name, f"{value:g} is out of range; give a number {remedy}"
                )
        for row in np.flatnonzero(self.retirement_age % 1 > 0)[:1]:
            cause = f"{self.retirement_age[row]:g} is not whole; round it"
            raise member_error(self, row, "retirement_age", cause)
        for row in np.flatnonzero(self.service > self.age - 10)[:1]:
            cause = f"{self.service[row]:g} years are too many at the age of {self.age[row]:g}"
            raise member_error(
                self, row, "service", f"{cause}; correct one, and give service in years"
            )

    def _evident_status(self) -> np.ndarray:
        for row in np.flatnonzero((self.salary > 0) & (self.pension > 0))[:1]:
            raise member_error(
                self,
                row,
                "pension",
                "there is a pension as well as a salary; clear one, or add a status",
            )
        is_active = self.salary > 0
        for row in np.flatnonzero(~is_active & np.isnan(self.pension))[:1]:
            raise member_error(
                self, row, "salary", "there is neither a salary nor a pension; give one"
            )
        return np.where(is_active, "active", "pensioner")

    def _check_words(self, name: str, known: Sequence[str]) -> None:
        words = getattr(self, name)
        for row in np.flatnonzero(~np.logical_or.reduce([words == word for word in known]))[:1]:
            cause = f"{quoted(words[row])} is unknown" if words[row] else "there is no value"
            raise member_error(self, row, name, f"{cause}; {suggestion('', known)}")

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(cls._of_parameter)

    @classmethod
    def _of_parameter(cls, given: Any) -> Members:
        if isinstance(given, cls):
            return given
        if isinstance(given, str | os.PathLike):
            raise ValueError("this is a path; read it with stochalm.formats.read_members")
        if not isinstance(given, dict):
            raise ValueError("give a member list: a file, or a table with a list for each column")
        for key in sorted(given.keys() - COLUMNS):
            raise ParameterError(f"unknown key; {suggestion(key, COLUMNS)}", (key,))
        for key in sorted({"age", "sex"} - given.keys()):
            raise ParameterError("this key is required; add it", (key,))
        return cls(**given)


COLUMNS = tuple(column.name for column in fields(Members) if column.name != "_locate")


def _locator(members: Members) -> Callable[[int], str] | None:
    return members._locate  # noqa: SLF001


def member_error(members: Members, row: int | np.integer, column: str, cause: str) -> InputError:
    """A fault of one member, placed at its line if the list came from a file."""
    if locate := _locator(members):
        return InputError(f"{locate(int(row))}: in column {quoted(column)}, {cause}")
    return InputError(f"member {row + 1}, {column}: {cause}")


def require_column(members: Members, column: str, rows: np.ndarray, who: str) -> None:
    """Refuse a member among these rows who has no value in the column."""
    for row in np.flatnonzero(rows & np.isnan(getattr(members, column)))[:1]:
        cause = f"there is no value, but {who} needs one; add it"
        if _locator(members) and np.isnan(getattr(members, column)).all():
            cause = f"no row has a value, but {who} needs one; fill in a column of this name"
        raise member_error(members, row, column, cause)


def _length(values: Any) -> int:
    is_list = hasattr(values, "__len__") and not isinstance(values, str)
    return len(values) if is_list and getattr(values, "ndim", 1) != 0 else 1


def _column(name: str, values: Any, kind: Any, size: int) -> np.ndarray:
    try:
        column = np.array(values, dtype=kind)
    except (TypeError, ValueError):
        raise ParameterError(f"give {'numbers' if kind is float else 'text'}", (name,)) from None
    if column.shape not in ((), (size,)):
        raise ParameterError(f"give one value for all, or a list of {size}", (name,))
    return np.broadcast_to(column, size)
