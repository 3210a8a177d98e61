"""Dates as people type them. A month, quarter or year stands for its first day.

A column is read in the one order of day, month and year that fits all of its cells.
"""

import logging
import re
from collections.abc import Callable
from datetime import date
from typing import Literal

import numpy as np

from stochalm.base import quoted
from stochalm.trees._source import Source, cell_name

Order = Literal["dmy", "mdy", "ymd"]

MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(r"[t ]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(z|utc|[+-]\d\d:?\d\d))?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")

_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _NAME = r"(?P<month>\d\d?)", r"(?P<name>[a-z]{3,9})"
_DAY, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"[-/., ]+"
_SPELLINGS = [
    f"{_YEAR}(?:{_GAP}{_MONTH}(?:{_GAP}{_DAY})?)?",
    rf"{_YEAR}m?(?P<month>\d\d)(?P<day>\d\d)?",
    f"{_MONTH}{_GAP}{_YEAR}",
    f"{_DAY}(?:{_GAP})?{_NAME}(?:{_GAP})?{_ANY_YEAR}",
    f"{_NAME}{_GAP}(?:{_DAY}{_GAP})?{_ANY_YEAR}",
    f"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
    f"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    f"q(?P<quarter>[1-4]){_GAP}{_YEAR}",
]
_BY_ORDER: dict[Order, str] = {
    "dmy": f"{_DAY}{_GAP}{_MONTH}{_GAP}{_ANY_YEAR}",
    "mdy": f"{_MONTH}{_GAP}{_DAY}{_GAP}{_ANY_YEAR}",
    "ymd": rf"(?P<year>\d\d){_GAP}{_MONTH}{_GAP}{_DAY}",
}

# As in POSIX: 68 is 2068, and 69 is 1969.
_FIRST_TWO_DIGIT_YEAR = 1969


def is_day_number(cell: str) -> bool:
    """Whether a cell could be a spreadsheet's count of days, from 1900 or 1904, for a date."""
    return bool(re.fullmatch(r"[1-6]\d{4}", cell))


def is_date(cell: str) -> bool:
    """Whether a cell holds a date of these centuries, in any order."""
    dates = (_parsed_date(cell, order) for order in _BY_ORDER)
    return any(found and 1600 < found.year < 2200 for found in dates)


def _parsed_date(cell: str, order: Order) -> date | None:
    """The date in a cell, without its time of day; None if it holds none."""
    cell = _WEEKDAY.sub("", _CLOCK.sub("", cell.lower()))
    if order == "ymd":
        cell = re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", cell)
    matches = (re.fullmatch(spelling, cell) for spelling in (*_SPELLINGS, _BY_ORDER[order]))
    parts = next((match.groupdict() for match in matches if match), None)
    if parts is None:
        return None
    year, month = int(parts["year"]), int(parts.get("month") or 1)
    if len(parts["year"]) == 2:
        year = _FIRST_TWO_DIGIT_YEAR + (year - _FIRST_TWO_DIGIT_YEAR) % 100
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    if "name" in parts:
        named = (index for index, name in enumerate(MONTHS, 1) if name.startswith(parts["name"]))
        month = next(named, 0)
    try:
        return date(year, month, int(parts.get("day") or 1))
    except ValueError:
        return None


logger = logging.getLogger(__name__)

_LONGEST_HOLIDAY = 6  # days from one trading day to the next


def read_dates(table: Source, name: str, cells: list[str], series: bool = False) -> np.ndarray:
    """The cells as ``datetime64[D]``. A ``series`` is likely to be past and evenly spaced."""
    orders: dict[bool | None, tuple[Order, ...]] = {
        None: ("dmy", "mdy", "ymd"),
        True: ("dmy",),
        False: ("mdy",),
    }
    has_order = any(re.match(r"(?!\d{4}\D|\d{8})", cell) for cell in cells)
    possible = orders[table.day_first] if has_order else orders[True]
    readings = {order: _reading(cells, order, series) for order in possible}
    _refuse_unread(table, name, cells, min(readings.values(), key=lambda d: np.isnat(d).sum()))

    def prefer(is_likely: Callable[[Order], object]) -> dict[Order, np.ndarray]:
        return {order: readings[order] for order in readings if is_likely(order)} or readings

    readings = prefer(lambda order: not np.isnat(readings[order]).any())
    if series:
        readings = prefer(lambda order: _is_evenly_spaced(readings[order]))
    if series and "ymd" in readings:
        readings = prefer(lambda order: readings[order].max() <= np.datetime64("today"))
    # Only with hyphens is it usual for a year of two digits to come first.
    readings = prefer(lambda order: order != "ymd" or (series and "-" in cells[0]))
    # No country writes the month first with dots.
    readings = prefer(lambda order: order != "mdy" or not re.match(r"\d+\.", cells[0]))

    dates, *others = readings.values()
    for order, other in zip(list(readings)[1:], others, strict=True):
        for row in np.flatnonzero(dates != other)[:1]:
            cause = f"{cell_name(cells[row], name)} could be {dates[row]} or {other[row]}; "
            if order != "ymd":
                cause += "settle it with the option day_first = true or day_first = false"
                raise table.error(cause, row, "day_first")
            cause += "the first is taken, so if the year comes first, write it with four digits"
            logger.warning("%s", table.error(cause, row))
    years, last = _years(dates), _FIRST_TWO_DIGIT_YEAR + 99
    for row in np.flatnonzero((years == last) & (years.min() < 2000)):
        if str(last) not in cells[row]:
            raise table.error(
                f"{cell_name(cells[row], name)} could be in {last - 100} or {last}; write years "
                "with four digits",
                row,
            )
    return dates


def are_usual_steps(days: np.ndarray) -> np.ndarray:
    """Which steps between sorted dates are about as long as most, holidays apart."""
    usual = np.median(days)
    return (usual / 1.5 - _LONGEST_HOLIDAY / 2 <= days) & (
        days <= max(1.5 * usual, _LONGEST_HOLIDAY)
    )


def _is_evenly_spaced(dates: np.ndarray) -> bool:
    return len(dates) < 2 or bool(are_usual_steps(np.diff(np.sort(dates)).astype(int)).all())


def _years(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[Y]").astype(int) + 1970


def _reading(cells: list[str], order: Order, series: bool) -> np.ndarray:
    by_cell = {cell: _parsed_date(cell, order) for cell in set(cells)}
    dates = np.array([by_cell[cell] for cell in cells], dtype="datetime64[D]")
    if series and not np.isnat(dates).any() and not any(re.search(r"\d{4}", c) for c in by_cell):
        return _across_centuries(dates)
    return dates


def _across_centuries(dates: np.ndarray) -> np.ndarray:
    """Rows that run in order tell the century of a year of two digits, back from the newest."""
    centuries = np.append(0, np.cumsum(-np.round(np.diff(_years(dates)) / 100))).astype(int)
    centuries -= centuries[(_years(dates) + 100 * centuries).argmax()]
    months = dates.astype("datetime64[M]")
    moved = (months + 1200 * centuries).astype("datetime64[D]") + (dates - months)
    steps = np.diff(moved).astype(int)
    return moved if (steps > 0).all() or (steps < 0).all() else dates


def _refuse_unread(table: Source, name: str, cells: list[str], dates: np.ndarray) -> None:
    for row in np.flatnonzero(np.isnat(dates))[:1]:
        if not cells[row]:
            raise table.error(f"the cell in column {quoted(name)} is empty; fill it in", row)
        cause = "is not a date; write it like 2024-12-31"
        if is_day_number(cells[row]):
            cause = "looks like a spreadsheet's count of days; format the column as dates"
        elif is_date(cells[row]):
            cause = "has day and month in another order than the rest; write it like 2024-12-31"
        raise table.error(f"{cell_name(cells[row], name)} {cause}", row)
