"""Which columns of a history date its rows, the order of the rows, and how many make a year."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from stochalm.base import quoted
from stochalm.trees import (
    MONTHS,
    Source,
    are_usual_steps,
    folded,
    is_date,
    is_day_number,
    is_summary,
    read_dates,
)

logger = logging.getLogger(__name__)

DATE_HEADERS = ("", "date", "time", "day", "week", "month", "quarter", "year", "period")
_USUAL_FREQUENCIES = (1, 2, 4, 12, 26, 52, 252, 365)
_DAYS_IN_YEAR = 365.25

# The columns that label the rows, the rows from oldest to newest, and their dates.
Order = tuple[list[str], np.ndarray, np.ndarray | None]


def holds_labels(table: Source, name: str) -> bool:
    """Whether a column says which row is which, by dates, names or a count."""
    first = table.names[0]
    if folded(name) in DATE_HEADERS:
        # Beside a column of dates, DAY may be a stock.
        is_beside = name not in (first, "") and _holds_dates(table, first)
        return not (is_beside and name.isupper() and any("." in c for c in table.text(name)))
    if name not in table.names[: 1 + (first == "" and not _holds_dates(table, first))]:
        return not table.has_numbers(name) and _holds_dates(table, name)
    if not table.has_numbers(name):
        return name == first or _holds_dates(table, name)
    cells = table.text(name)
    if not all(re.fullmatch(r"[\d.,]*\d", cell) and cell.count(".") < 2 for cell in cells[:3]):
        return _holds_dates(table, name)
    if len(table.names) == 1:
        return False
    if any(set(cells) == set(map(str, range(start, start + len(cells)))) for start in (0, 1)):
        return True
    # Prices can look like years, but do not run in order through the calendar.
    in_order = cells in (sorted(cells), sorted(cells, reverse=True))
    return (in_order or len(cells[0]) in (6, 8)) and all(
        is_date(cell) and (in_order or cell.isdigit()) for cell in cells
    )


def _holds_dates(table: Source, name: str) -> bool:
    cells = table.text(name)[:3]
    return any(map(is_date, cells)) and not any(re.fullmatch(r"\d+\.\d{3,}", c) for c in cells)


def ordered(table: Source, labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows, oldest first, and their dates if the columns of labels give them."""
    if {folded(name)[:3] for name in table.names} >= {month[:3] for month in MONTHS}:
        raise table.error("the months stand side by side; give each month a row, with its date")
    # A column without a name is most often the index that pandas writes, so it comes last.
    labels = sorted(labels, key=lambda name: (not name, -len(set(table.text(name)))))
    columns = [(name, table.text(name)) for name in labels if _holds_dates(table, name)]
    columns += _joined_dates(table, labels)
    if columns:
        name, cells = max(columns, key=lambda column: (len(set(column[1])), bool(column[0])))
        if name or len(columns) == 1 or not cells[0].isdigit():
            dates = read_dates(table, name, cells, series=True)
        else:  # a count of rows that has reached the calendar's years
            dates = read_dates(table, *next(each for each in columns if each[0]), series=True)
        rows = np.argsort(dates, kind="stable")
        _refuse_repeats(table, dates[rows], rows)
        return rows, dates[rows]
    for name in labels:
        for row in np.flatnonzero(list(map(is_summary, table.text(name)))):
            raise table.error("this row sums up others; remove the row", row)
    rows = np.arange(len(table))
    for name in filter(None, labels[:1]):
        is_counted = table.has_numbers(name) and not is_day_number(table.text(name)[0])
        if not is_counted and folded(name) == "date":
            read_dates(table, name, table.text(name))  # says what is wrong with them
        elif table.has_numbers(name):
            counts = table.numbers(name)
            for row in np.flatnonzero(np.isnan(counts)):
                raise table.error(f"the cell in column {quoted(name)} is empty; fill it in", row)
            rows = np.argsort(counts, kind="stable")
            _refuse_repeats(table, counts[rows], rows)
            if len(set(np.diff(rows))) > 1:
                cause = "holds no dates, so the rows were sorted by its numbers, smallest first"
                logger.warning("%s", table.error(f"column {quoted(name)} {cause}"))
        else:
            cause = "holds no dates, so the rows are taken to run from oldest to newest"
            logger.warning("%s", table.error(f"column {quoted(name)} {cause}"))
    return rows, None


def _joined_dates(table: Source, labels: Sequence[str]) -> list[tuple[str, list[str]]]:
    """The dates that a column of years makes with any of quarters, months and days."""
    headers = {folded(name): name for name in labels}
    parts = {part: table.text(name) for part, name in headers.items()}
    years = parts.get("year", [""])
    # Years 1, 2, 3 merely count the rows, unless they follow 99.
    if not re.fullmatch(r"\d\d|\d{4}", years[0]) and not {"0", "99"} <= set(years):
        return []
    months = parts.get("month") or [
        str(3 * int(cell[-1]) - 2) if re.fullmatch("[qQ]?[1-4]", cell) else cell
        for cell in parts.get("quarter", ["1"] * len(table))
    ]
    if is_date(months[0]) or (len(years[0]) == 4 and not parts.keys() & {"month", "quarter"}):
        return []
    names = {f"{n:{form}}": month for n, month in enumerate(MONTHS, 1) for form in ("", "02")}
    days = parts.get("day", ["1"] * len(table))
    cells = [
        f"{day} {names.get(month.lstrip('M'), month)} {year.zfill(2)}" if year else ""
        for year, month, day in zip(years, months, days, strict=True)
    ]
    return [(headers["year"], cells)]


def _refuse_repeats(table: Source, times: np.ndarray, rows: np.ndarray) -> None:
    for position in np.flatnonzero(times[1:] == times[:-1])[:1]:
        raise table.error(
            f"this date is also on {table.place(rows[position])}; give each date one row, with "
            "the whole date in one column",
            rows[position + 1],
        )


def frequency_of(table: Source, dates: np.ndarray, rows: np.ndarray) -> float | None:
    """The rows in a year, if the sorted dates of these rows have a usual spacing."""
    days = np.diff(dates).astype(int)
    if len(days) == 0:
        return None
    usual = are_usual_steps(days)
    for position in np.flatnonzero(~usual & (days > np.median(days)))[:1]:
        cause = "rows seem to be missing before this date, and the gap counts as one step"
        logger.warning("%s", table.error(cause, rows[position + 1]))
    for position in np.flatnonzero(~usual & (days < np.median(days)))[:1]:
        cause = "this date is too soon after the last, but counts as a whole step; remove the row"
        logger.warning("%s", table.error(f"{cause} if its period is partial", rows[position + 1]))
    found = _DAYS_IN_YEAR / days[usual].mean() if usual.any() else 0
    nearest = min(_USUAL_FREQUENCIES, key=lambda frequency: abs(found / frequency - 1))
    return nearest if abs(found / nearest - 1) < 0.1 else None
