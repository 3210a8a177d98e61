"""Where a table of dated rows starts and ends among notes, further headers and other tables."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from stochalm.base import quoted
from stochalm.formats.tables._grid import names_all
from stochalm.formats.tables._numbers import looks_numeric
from stochalm.trees import MISSING, folded, is_date
from stochalm.trees.markets import DATE_HEADERS

logger = logging.getLogger(__name__)

Row = Sequence[str]

_CREDIT = re.compile(r"copyright|\(c\)|©|source|note", re.IGNORECASE)


@dataclass(frozen=True)
class DatedLayout:
    """The column ``names``, from the row at ``header``, over data from the row at ``start``.

    ``key`` is the table's first column, which holds dates or counts the rows.
    """

    names: list[str]
    header: int
    start: int
    key: int

    def body(self, rows: Iterable[tuple[int, Row]], place: str) -> Iterator[tuple[int, Row]]:
        """The numbered rows below the header, without notes, and up to any second table."""
        seen: set[str] = set()
        notes: list[tuple[int, Row]] = []
        last = ""
        for line, row in rows:
            key = row[self.key].strip() if len(row) > self.key else ""
            if not key and all(cell.strip().lower() in MISSING for cell in row):
                continue
            if _is_note(row, key) or (notes and seen and not key):
                notes.append((line, row))
                continue
            if notes and seen and (key in seen or not self._goes_on(notes, last, key)):
                _warn(place, notes[0], "ends the table, and all below it is passed over")
                return
            if notes:
                _warn(place, notes[0], "has no date and no number, and is passed over")
            notes, last = [], key
            seen.add(key)
            yield line, row
        if notes:
            _warn(place, notes[0], "ends the table, and all below it is passed over")

    def _goes_on(self, notes: list[tuple[int, Row]], last: str, key: str) -> bool:
        """Whether rows after notes have dates of the same form, and no other header."""
        headers = [row for _, row in notes if len(_filled(row)) > 1 or _filled(row)[0] > self.key]
        if not all(names_all(row, list(filter(None, self.names))) for row in headers):
            return False
        is_year = [cell.isdigit() and len(cell) == len("2024") for cell in (last, key)]
        return is_year[0] == is_year[1] and not (key.isdigit() and len(last) - len(key) > 1)


def _warn(place: str, note: tuple[int, Row], what: str) -> None:
    line, row = note
    logger.warning("%s %d: %s %s", place, line, quoted(row[_filled(row)[0]].strip()[:40]), what)


def dated_layout(rows: Sequence[Row], expected: Sequence[str]) -> DatedLayout | None:
    """The layout that a file's first rows show; None if they show no header over dated rows."""
    rows = [[cell.strip() for cell in row] for row in rows]
    used = [position for position, row in enumerate(rows) if _filled(row)]
    start = next((p for p, q in pairwise(used) if _starts_data(rows[p], rows[q])), None)
    if start is None:
        return None
    key = _filled(rows[start])[0]
    width = max(_filled(rows[start])[-1], key + 1)
    above = [position for position in used if position < start]
    # Below several lines of headers, pandas gives the name of the index a line of its own.
    index = above[-1] if len(above) > 2 and _filled(rows[above[-1]]) == [key] else None
    above = above[:-1] if index else above
    stack: list[int] = []
    for position in reversed(above):
        if _filled(rows[position])[-1] <= key or (stack and stack[0] > position + 1):
            break
        stack.insert(0, position)
    if not stack:
        return None

    def corner(position: int) -> str:
        return folded(rows[position][key])

    named = [position for position in stack if expected and names_all(rows[position], expected)]
    dated = [position for position in stack if corner(position) in DATE_HEADERS[1:]]
    header = (named or dated or stack)[-1]
    if any(any(map(looks_numeric, rows[p])) for p in stack if p > header) or (
        any(map(looks_numeric, rows[header])) and corner(header) not in DATE_HEADERS
    ):
        return None  # That may be data with a faulty date.
    if _filled(rows[header])[-1] < width and len(stack) == 1:
        return None
    names = list(rows[header])
    own = list(filter(None, names))
    has_index = index is not None and len(stack) > 1 and len(rows[index][key].split()) == 1
    if len(stack) > 1 and (has_index or len(set(own)) < len(own)):
        names = _joined([rows[position] for position in stack], key)
        names[key] = rows[index][key] if index else rows[dated[-1]][key] if dated else ""
        return DatedLayout(names, stack[0], start, key)
    return DatedLayout(names, header, header + 1, key)


def _joined(headers: Sequence[Row], key: int) -> list[str]:
    """One name for each column from several lines, in the upper of which cells may be merged."""
    width = max(map(len, headers))
    *upper, lowest = ([*row, *[""] * (width - len(row))][key + 1 :] for row in headers)
    spread = [list(accumulate(row, _own_or_left)) for row in upper]
    return [""] * (key + 1) + [
        " ".join(filter(None, parts)) if any(own) else ""
        for parts, own in zip(
            zip(*spread, lowest, strict=True), zip(*upper, lowest, strict=True), strict=True
        )
    ]


def _own_or_left(left: str, cell: str) -> str:
    return cell or left


def _filled(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row) if cell.strip()]


def _starts_data(row: Row, following: Row) -> bool:
    key = _filled(row)[0]
    return key == _filled(following)[0] and all(
        len(each) > key + 1
        and (is_date(each[key]) or (each[key].isdigit() and is_date(each[key + 1])))
        for each in (row, following)
    )


def _is_note(row: Row, key: str) -> bool:
    has_data = any(looks_numeric(cell.strip()) for cell in row) or is_date(key)
    return not has_data or bool(_CREDIT.match(key))
