"""Dates as people type them. A month, quarter or year stands for its first day."""

import re
from datetime import date
from typing import Literal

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
FIRST_TWO_DIGIT_YEAR = 1969


def is_day_number(cell: str) -> bool:
    """Whether a cell could be a spreadsheet's count of days, from 1900 or 1904, for a date."""
    return bool(re.fullmatch(r"[1-6]\d{4}", cell))


def is_date(cell: str) -> bool:
    """Whether a cell holds a date of these centuries, in any order."""
    dates = (parsed_date(cell, order) for order in _BY_ORDER)
    return any(found and 1600 < found.year < 2200 for found in dates)


def parsed_date(cell: str, order: Order) -> date | None:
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
        year = FIRST_TWO_DIGIT_YEAR + (year - FIRST_TWO_DIGIT_YEAR) % 100
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    if "name" in parts:
        named = (index for index, name in enumerate(MONTHS, 1) if name.startswith(parts["name"]))
        month = next(named, 0)
    try:
        return date(year, month, int(parts.get("day") or 1))
    except ValueError:
        return None
