"""What the checks of dates, returns and histories need of a table, be it a file or a DataFrame."""

import re
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError

# What FRED, Yahoo, R, pandas and spreadsheets write for a missing value, in lower case.
MISSING = ("", ".", "..", "-", "--", "na", "n/a", "#n/a", "<na>", "nan", "nd", "null", "none")

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)


class Source(Protocol):
    """Named columns of cells. ``formats.tables.Table`` documents the methods."""

    names: tuple[str, ...]
    percent: bool | Sequence[str] | None
    day_first: bool | None
    is_file: bool

    def __len__(self) -> int: ...

    def require(self, name: str) -> str: ...

    def text(self, name: str) -> list[str]: ...

    def has_numbers(self, name: str) -> bool: ...

    def has_percent_sign(self, name: str) -> np.ndarray: ...

    def numbers(self, name: str, *, fractions: bool = False, gaps: bool = False) -> np.ndarray: ...

    def place(self, row: int | np.integer) -> str: ...

    def error(
        self, cause: str, row: int | np.integer | None = None, option: str | None = None
    ) -> InputError: ...


def folded(name: str) -> str:
    """A header without the differences that people do not mean: case, spaces, underscores."""
    return re.sub(r"[\s_]+", "_", name.strip().casefold())


def is_summary(cell: str) -> bool:
    """Whether a cell starts with a word such as "Total"."""
    return bool(_SUMMARY.match(cell))


def cell_name(cell: str, column: str) -> str:
    """A cell as messages name it."""
    return f"{quoted(cell if len(cell) < 60 else cell[:57] + '...')} in column {quoted(column)}"
