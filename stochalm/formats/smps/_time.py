"""The time file: the period of each row and column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stochalm.formats.smps._core import Core
from stochalm.formats.smps._source import Record, Section, Source, shown

_UNSET = -1


@dataclass(frozen=True)
class Periods:
    """The stage of each period's name, of each row and of each column. The first is 0."""

    stages: dict[str, int]
    of_row: np.ndarray
    of_column: np.ndarray

    def __len__(self) -> int:
        return len(self.stages)

    def stage(self, source: Source, line: int, name: str) -> int:
        """The stage of a period that some file names."""
        if name not in self.stages:
            raise source.unknown(line, "the time file", "period", name, self.stages)
        return self.stages[name]

    def name(self, stage: int) -> str:
        """A period as messages show it."""
        return shown(list(self.stages)[stage])


def read_time(source: Source, core: Core) -> Periods:
    """Read an implicit or explicit time file, and check it against the core."""
    periods = Periods({}, np.full(len(core.rows), _UNSET), np.full(len(core.columns), _UNSET))
    line, is_explicit = 1, False
    for section in source.sections(("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")):
        line = section.line
        if section.name in ("TIME", "NAME"):
            source.require_empty(section)
        elif section.name == "PERIODS":
            _read_periods(source, section, core, periods)
        elif not periods.stages:
            raise source.error(
                line, f"{section.name} comes before any PERIODS; check that this is the time file"
            )
        else:
            _read_members(source, section, core, periods)
            is_explicit = True
    if not periods.stages:
        raise source.error(line, "there are no periods; list them under PERIODS")
    periods.of_row[np.array(core.row_types, dtype=str) == "N"] = 0
    for what, names, stages in (
        ("row", core.rows, periods.of_row),
        ("column", core.columns, periods.of_column),
    ):
        for missing in np.flatnonzero(stages == _UNSET)[:1]:
            raise source.error(
                line,
                f"the {what} {shown(list(names)[missing])} has no period; list it under "
                f"{what.upper()}S",
            )
    if is_explicit:
        source.require_end("every row and column has its period")
    else:
        is_last = np.count_nonzero(periods.of_column == len(periods) - 1) == 1
        source.require_end("no column is left for a further period" if is_last else None)
    return periods


def _read_periods(source: Source, section: Section, core: Core, periods: Periods) -> None:
    if periods.stages:
        raise source.error(section.line, "this is a second PERIODS; list all periods under one")
    records = list(section.records)
    # The word after PERIODS varies, so the records decide.
    is_explicit = bool(records) and len(records[0][1]) == 1
    for line, fields in records:
        if len(fields) != (1 if is_explicit else 3):
            expected = "" if is_explicit else "the first column and first row of a period, and "
            raise source.misshapen((line, fields), f"{expected}the period's name")
        if fields[-1] in periods.stages:
            raise source.error(line, f"there are two periods {shown(fields[-1])}; rename one")
        periods.stages[fields[-1]] = len(periods)
    if records and not is_explicit:
        columns = [core.column(source, line, fields[0]) for line, fields in records]
        rows = [core.row(source, line, fields[1]) for line, fields in records]
        if core.row_types[rows[0]] == "N":
            rows[0] = 0  # The objective stands for the first period, wherever it is listed.
        _cut(source, records, "column", columns, periods.of_column)
        _cut(source, records, "row", rows, periods.of_row)


def _cut(
    source: Source, records: list[Record], what: str, firsts: list[int], stages: np.ndarray
) -> None:
    """Give each period the rows or columns from its first to the next period's first."""
    for earlier in np.flatnonzero(np.diff(firsts) < 0)[:1]:
        line, fields = records[earlier + 1]
        raise source.error(
            line,
            f"the {what} {shown(fields[what == 'row'])} stands in the core before the first {what} "
            "of the period above; put the core in order of time, or use PERIODS EXPLICIT",
        )
    stages[:] = np.searchsorted(firsts[1:], np.arange(len(stages)), side="right")


def _read_members(source: Source, section: Section, core: Core, periods: Periods) -> None:
    what, find, stages = (
        ("row", core.row, periods.of_row)
        if section.name == "ROWS"
        else ("column", core.column, periods.of_column)
    )
    for line, fields in section.records:
        if len(fields) != 2:
            raise source.misshapen((line, fields), f"a {what} and its period")
        member, stage = find(source, line, fields[0]), periods.stage(source, line, fields[1])
        if stages[member] not in (_UNSET, stage):
            raise source.error(line, f"the {what} {shown(fields[0])} has two periods; remove one")
        stages[member] = stage
