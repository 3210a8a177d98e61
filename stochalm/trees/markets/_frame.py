"""A DataFrame, or a dict of columns, as a table that is checked like a file."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees import MISSING, cell_name, folded, is_summary
from stochalm.trees.markets._calendar import DATE_HEADERS, Order, holds_labels, ordered

logger = logging.getLogger(__name__)

_FIRST_YEAR, _LAST_YEAR, _FIRST_MONTH = 1600, 2200, 160001


class HistoryError(InputError):
    """A fault in one row of a history. ``row`` counts from 0, and lets a reader find the line."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(f"row {row + 1} of the history: {cause}")
        self.cause, self.row = cause, row


class Frame:
    """The ``Source`` of a history in memory.

    ``labels`` are the columns that were its index, and ``headers`` each column's own name as text.
    """

    day_first: bool | None = None
    is_file = False

    def __init__(self, table: Any, percent: bool | Sequence[str] | None) -> None:
        if not isinstance(table, Mapping) and not hasattr(table, "columns"):
            raise InputError("the history must be a DataFrame, or a dict of columns by asset")
        if isinstance(percent, str):
            raise InputError("percent must be True, False or a list of columns")
        self._columns = _index_columns(table)
        self.labels = tuple(self._columns)
        self.headers: dict[str, str] = {}
        headers = table if isinstance(table, Mapping) else table.columns
        for header in headers:
            parts = header if isinstance(header, tuple) else (header,)
            name, column = " ".join(filter(None, map(str, parts))), np.asarray(table[header])
            if name in self._columns and name not in self.labels:
                raise InputError(f"two columns of the history are named {quoted(name)}")
            if column.ndim == 0 or column.size != len(column):
                raise InputError(f"{quoted(name)} must be one column of the history, and is not")
            self._columns[name], self.headers[name] = column.ravel(), str(header)
        if len(self._columns) == 0:
            raise InputError("the history has no columns; give one for each asset")
        if len(set(map(len, self._columns.values()))) > 1:
            raise InputError("the columns of the history differ in length; give each the same rows")
        self.names, self.percent = tuple(self._columns), percent
        if len(self) == 0:
            raise InputError("the history has no rows; give at least 3 to fit to")
        self._in_percent = set(map(self.require, percent if isinstance(percent, Sequence) else ()))

    def order(self, prices: bool, levels: Sequence[str]) -> Order:
        """The columns that label the rows, the rows from oldest to newest, and any dates."""
        labels = [
            name
            for name in self.names
            if name not in levels
            and (
                name in self.labels or (self._may_label(name, prices) and holds_labels(self, name))
            )
        ]
        try:
            return labels, *ordered(self, labels)
        except HistoryError as fault:
            if any(name not in self.labels or self._is_faulty_index(name) for name in labels):
                raise
            logger.warning(
                "%s; as it is, the index is passed over and the first row is oldest", fault
            )
            return labels, np.arange(len(self)), None

    def _may_label(self, name: str, prices: bool) -> bool:
        """Numbers that can well be an asset's are, whatever their header or likeness to dates."""
        if self._columns[name].dtype.kind not in "fiu":
            return True
        values = self._columns[name].astype(float)
        steps, are_whole = np.diff(values), not (values % 1 > 0).any()
        in_order = bool((steps > 0).all() or (steps < 0).all())
        if folded(name) in DATE_HEADERS and (are_whole or in_order):
            return True
        if not prices:
            return are_whole or values.min() > _FIRST_YEAR
        return (
            are_whole
            and in_order
            and (np.abs(steps).max(initial=1) == 1 or values.min() >= _FIRST_MONTH)
        )

    def _is_faulty_index(self, name: str) -> bool:
        column = self._columns[name]
        if column.dtype.kind == "M":
            return not (column[1:] >= column[:-1]).all()
        return any(map(is_summary, self.text(name)))

    def __len__(self) -> int:
        return len(self._columns[self.names[0]])

    def require(self, name: str) -> str:
        if name not in self._columns:
            raise InputError(
                f"the history has no column {quoted(name)}; {suggestion(name, self.names)}"
            )
        return name

    def text(self, name: str) -> list[str]:
        column = self._columns[name]
        if column.dtype.kind == "M":
            column = column.astype("datetime64[D]")
        return [
            "" if cell is None else str(cell).strip().removesuffix(".0") for cell in column.tolist()
        ]

    def has_numbers(self, name: str) -> bool:
        kind = self._columns[name].dtype.kind
        return kind in "fiu" or not np.isnan(list(map(_number, self.text(name)))).all()

    def has_percent_sign(self, name: str) -> np.ndarray:
        return np.zeros(len(self), dtype=bool)

    def numbers(self, name: str, *, fractions: bool = False, gaps: bool = False) -> np.ndarray:
        column = self._columns[name]
        is_numeric = column.dtype.kind in "fiu"
        values = np.array(column if is_numeric else list(map(_number, self.text(name))), float)
        if not np.isfinite(values).all():
            cells = self.text(name)
            for row in np.flatnonzero(~np.isfinite(values)):
                if cells[row].lower() not in MISSING:
                    raise self.error(f"{cell_name(cells[row], name)} is no number; correct it", row)
        in_percent = name in self._in_percent or (fractions and self.percent is True)
        return values / 100 if in_percent else values

    def place(self, row: int | np.integer) -> str:
        return f"row {row + 1}"

    def error(
        self, cause: str, row: int | np.integer | None = None, option: str | None = None
    ) -> InputError:
        if option == "day_first":
            cause = f"{cause.partition('; ')[0]}; convert the dates with pandas.to_datetime"
        return InputError(f"the history: {cause}") if row is None else HistoryError(cause, int(row))


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _index_columns(table: Any) -> dict[str, np.ndarray]:
    """The levels of a frame's index, or of the index that the Series in a dict share."""
    series = table.values() if isinstance(table, Mapping) else [table]
    indexes = [each.index for each in series if hasattr(getattr(each, "index", None), "nlevels")]
    if not indexes:
        return {}
    index = indexes[0]
    if not all(map(index.equals, indexes)):
        if any(each.dtype.kind not in "iu" for each in indexes):
            logger.warning(
                "the columns of the history differ in dates, and are paired row by row; to pair "
                "them by date, join them in a DataFrame"
            )
        return {}
    columns = {}
    for level in map(index.get_level_values, range(index.nlevels)):
        name = "" if level.name is None else str(level.name)
        if hasattr(level, "to_timestamp"):
            level = level.to_timestamp()
        if level.dtype.kind == "M":
            level = level.tz_localize(None)
            if level.is_unique and not level.normalize().is_unique:  # several rows a day
                name, level = "period", level.argsort().argsort()
        elif not name and level.dtype.kind in "iu" and _are_positions(level):
            continue
        columns[name] = np.asarray(level)
    return columns


def _are_positions(index: Any) -> bool:
    """What slicing or sampling leaves of a count of rows must not pass for years."""
    are_years = index.min() > _FIRST_YEAR and index.max() < _LAST_YEAR
    are_years_backwards = are_years and index.is_monotonic_decreasing
    return bool(index.min() < _FIRST_MONTH and not are_years_backwards)
