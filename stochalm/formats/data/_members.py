"""Read a member list."""

import datetime
import difflib
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stochalm.actuarial import COLUMNS, RANGES, Members
from stochalm.base import quoted
from stochalm.formats.tables import (
    Key,
    Table,
    TableOptions,
    TomlFile,
    ambiguity,
    named_table,
    read_table,
)
from stochalm.trees import folded

logger = logging.getLogger(__name__)

_OTHER_HEADERS = {
    "id": ("member_id", "member"),
    "sex": ("gender",),
    "birth_date": ("date_of_birth", "birthdate", "dob", "born"),
}
_OTHER_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "sex": {"male": ("m", "man"), "female": ("f", "w", "woman")},
    "status": {"pensioner": ("retired", "retiree"), "survivor": ("widow", "widower")},
}


class _Options(TableOptions):
    valuation_date: datetime.date | None = None


@dataclass(frozen=True)
class _Lines:
    """Says where a member stands in the file, without keeping the table's cells."""

    prefix: str
    lines: np.ndarray

    def __call__(self, row: int) -> str:
        return f"{self.prefix} {self.lines[row]}"


def read_members(
    path: str | os.PathLike[str],
    *,
    valuation_date: datetime.date | str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    day_first: bool | None = None,
    percent: bool | Sequence[str] | None = None,
) -> Members:
    """The member list in a CSV, xlsx or Parquet file.

    The columns are the arguments of ``Members``, and others are passed over. ``birth_date`` may
    stand in for ``age``, and gives the age at the birthday nearest to ``valuation_date``.
    ``day_first`` settles dates such as 01/02/1960. The other options are those of ``read_tree``,
    and ``percent`` is about ``accrual_rate`` and ``stay_probability``.
    """
    options = _Options(
        valuation_date=valuation_date,  # type: ignore[arg-type]
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        day_first=day_first,
        percent=percent,
    )
    return _read(Path(path), options)


def _read(path: Path, options: _Options) -> Members:
    table = read_table(path, expected=["sex"], options=options)
    headers = {name: _header(table, name) for name in (*COLUMNS, "birth_date")}
    _warn_of_misspellings(table, headers)
    sex = _words(table, headers["sex"] or "sex", "sex")
    if "" in sex:
        raise table.error(
            "this row has no sex; fill it in or, if it is a total or a remark, remove the row",
            sex.index(""),
        )
    # Text is read first, so that an id such as 1.001 is no evidence of the decimal mark.
    columns: dict[str, Any] = {"sex": sex}
    if header := headers["status"]:
        columns["status"] = _words(table, header, "status")
    if header := headers["id"]:
        columns["id"] = _ids(table, header)
    columns["age"] = _ages(table, headers, options.valuation_date)
    for name in RANGES:
        if name != "age" and (header := headers[name]):
            columns[name] = table.numbers(
                header,
                fractions=RANGES[name][1] <= 1,
                remedy="give a plain number, with no unit or currency",
            )
    if "count" in columns:
        columns["count"] = np.nan_to_num(columns["count"], nan=1)
    return Members(**columns, _locate=_Lines(f"{table.path}, {table.unit}", table.lines))


def _header(table: Table, name: str) -> str | None:
    return next(filter(None, map(table.find, (name, *_OTHER_HEADERS.get(name, ())))), None)


def _warn_of_misspellings(table: Table, headers: Mapping[str, str | None]) -> None:
    """A misspelt optional column would change the valuation without a word."""
    absent = [name for name, header in headers.items() if not header]
    for header in table.names:
        if header not in headers.values():
            near = difflib.get_close_matches(folded(header), absent, n=1, cutoff=0.84)
            with_unit = [
                name for name in absent if re.search(rf"(^|_){name}(_?[(\[%]|$)", folded(header))
            ]
            for name in (near + with_unit)[:1]:
                cause = f"column {quoted(header)} is passed over; if it is {quoted(name)}"
                logger.warning("%s", table.header_error(f"{cause}, rename it"))


def _words(table: Table, header: str, name: str) -> list[str]:
    """A column's words in their usual spelling. An unknown one stays as typed."""
    usual = {word: word for word in ("active", "deferred")}
    for word, others in _OTHER_WORDS[name].items():
        usual |= dict.fromkeys((word, *others), word)
    cells = table.text(header)
    by_cell = {cell: usual.get(folded(cell), cell) for cell in set(cells)}
    return [by_cell[cell] for cell in cells]


def _ids(table: Table, header: str) -> list[str]:
    ids = table.text(header)
    first: dict[str, int] = {}
    for row, name in enumerate(ids):
        if not name:
            raise table.error(f"the cell in column {quoted(header)} is empty; fill it in", row)
        if first.setdefault(name, row) != row:
            raise table.error(
                f"the id {quoted(name)} is also on {table.unit} {table.lines[first[name]]}; "
                "remove the repeat, or give each entry an id of its own",
                row,
            )
    return ids


def _ages(
    table: Table, headers: Mapping[str, str | None], today: datetime.date | None
) -> np.ndarray:
    born = headers["birth_date"]
    if not born and not headers["age"]:
        raise table.header_error('there is no column "age" or "birth_date"; add one')
    if not born or (headers["age"] and not today):
        return table.numbers("age", required=True)
    if not today:
        error = table.header_error(
            "dates of birth need the day on which to take the ages; add the option valuation_date"
        )
        raise ambiguity(error, "valuation_date", "2025-12-31")
    ages = (np.datetime64(today) - table.dates(born)).astype(float) / 365.25
    least, most = RANGES["age"]
    for row in np.flatnonzero((ages < least) | (ages > most))[:1]:
        raise table.error(
            f"{quoted(table.text(born)[row])} in column {quoted(born)} gives the age "
            f"{ages[row]:.0f} on {today}; correct it, and write years with four digits",
            row,
        )
    return ages


def members_of(study: TomlFile, given: Any, key: Key) -> Any:
    """The list that a study names, as a path or as ``{file = ..., valuation_date = ...}``."""
    if isinstance(given, str) or (isinstance(given, dict) and "file" in given):
        with named_table(study, given, key, _Options) as (path, options):
            return _read(path, options)
    return given
