"""The numbers of the core that a stoch file changes, and how its records name them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from stochalm.formats.smps._core import BOUNDS, INTEGER_BOUNDS, SWITCHED_BOUNDS, Core
from stochalm.formats.smps._source import LineError, Record, Source, number_or_nan, shown
from stochalm.formats.smps._time import Periods

# Any other unknown name is more likely a misspelt column than a name for the right-hand side.
_USUAL_SET_NAMES = {
    "RHS": re.compile(r".*RHS.*|RIGHT.*|B", re.IGNORECASE),
    "RANGES": re.compile(r"(RANGES?|RNG|RANG)\d*", re.IGNORECASE),
}
_LIMITS = ("rhs", "range", "lower", "upper")


class Element(NamedTuple):
    """One number of the program."""

    kind: str  # also its key in the node data
    place: tuple[int, ...]  # its row, its column, or both; two columns for "quadratic"
    stage: int  # of the nodes that use it
    base: float  # its value in the core
    line: int  # where the stoch file first names it


class Elements:
    """The elements named so far, each with its number."""

    def __init__(self, source: Source, core: Core, periods: Periods) -> None:
        self.source, self.core, self.periods = source, core, periods
        self.row_names, self.column_names = list(core.rows), list(core.columns)
        self.all: list[Element] = []
        self._numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        self._by_names: dict[tuple[str, str], tuple[int, bool]] = {}
        self._rhs_name = core.set_names.get("RHS")

    def has_code(self, fields: list[str]) -> bool:
        """Whether a first field such as SC or UP is a code, and not a column of that name."""
        return not (
            fields[0] in self.core.columns
            and len(fields) > 2
            and fields[1] in self.core.rows
            and not math.isnan(number_or_nan(fields[2]))
        )

    def is_bound(self, fields: list[str]) -> bool:
        """Whether a record sets a bound."""
        return fields[0].upper() in BOUNDS and self.has_code(fields)

    def changes(self, line: int, fields: list[str]) -> Iterator[tuple[int, float]]:
        """The elements of a record, each with the number that it gives."""
        if len(fields[0]) == 2 and self.is_bound(fields):
            yield from self._bounds((line, fields))
            return
        if len(fields) not in (3, 5):
            raise self.source.misshapen((line, fields), "a column or RHS, a row and a number")
        for at in range(1, len(fields), 2):
            names = fields[0], fields[at]
            if names not in self._by_names:
                number = self._entry(line, *names)
                self._by_names[names] = number, self.all[number].kind in _LIMITS
            number, is_limit = self._by_names[names]
            yield number, self.source.number(line, fields[at + 1], is_limit=is_limit)

    def path(self, element: Element) -> tuple[str, ...]:
        """An element's keys in the node data."""
        rows = 1 if element.kind in ("rhs", "range", "matrix", "unused") else 0
        return (
            element.kind,
            *(self.row_names[row] for row in element.place[:rows]),
            *(self.column_names[column] for column in element.place[rows:]),
        )

    def describe(self, number: int) -> str:
        """An element as messages name it."""
        kind, *names = self.path(self.all[number])
        return {
            "rhs": "the right-hand side of {}",
            "range": "the range of {}",
            "lower": "the lower bound of {}",
            "upper": "the upper bound of {}",
            "cost": "the cost of {}",
            "matrix": "the entry of {1} in the row {0}",
            "quadratic": "the quadratic term of {} and {}",
            "constant": "the constant of the objective",
            "unused": "this entry of the free row {}",
        }[kind].format(*map(shown, names))

    def looking_ahead(self, source: Source, line: int, row: int, column: int) -> LineError:
        """The error for a row that uses a later period's column."""
        periods = self.periods
        return source.error(
            line,
            f"the row {shown(self.row_names[row])} of period {periods.name(periods.of_row[row])} "
            f"uses the column {shown(self.column_names[column])} of the later period "
            f"{periods.name(periods.of_column[column])}; move the row to that period",
        )

    def _number(self, kind: str, place: tuple[int, ...], stage: int, base: float, line: int) -> int:
        number = self._numbers.setdefault((kind, place), len(self.all))
        if number == len(self.all):
            self.all.append(Element(kind, place, int(stage), base, line))
        return number

    def _entry(self, line: int, first: str, second: str) -> int:
        core, periods, last = self.core, self.periods, len(self.periods) - 1
        if first in core.columns and second in core.columns and second not in core.rows:
            one, other = sorted((core.columns[first], core.columns[second]))
            stage = max(periods.of_column[one], periods.of_column[other])
            base = core.quadratic.get((one, other), 0.0)
            return self._number("quadratic", (one, other), stage, base, line)
        row = core.row(self.source, line, second)
        is_free, stage = core.row_types[row] == "N", periods.of_row[row]
        if first in core.columns:
            if first == self._rhs_name:
                raise self.source.error(
                    line, f"{shown(first)} is both a column and the right-hand side; rename one"
                )
            column = core.columns[first]
            base = core.matrix.get((row, column), 0.0)
            if row == core.objective:
                return self._number("cost", (column,), periods.of_column[column], base, line)
            if is_free:
                return self._number("unused", (row, column), last, base, line)
            if periods.of_column[column] > stage:
                raise self.looking_ahead(self.source, line, row, column)
            return self._number("matrix", (row, column), stage, base, line)
        is_range = self._set_of(line, first) == "RANGES"
        if row == core.objective and not is_range:
            # At the leaves it may depend on everything, and its expectation is the same.
            return self._number("constant", (), last, core.rhs.get(row, 0.0), line)
        if is_free:
            return self._number("unused", (row,), last, 0.0, line)
        if is_range:
            return self._number("range", (row,), stage, core.range_of(row), line)
        return self._number("rhs", (row,), stage, core.rhs.get(row, 0.0), line)

    def _set_of(self, line: int, name: str) -> str:
        """Whether a name that is no column stands for RHS or RANGES."""
        named = {"RHS": self._rhs_name, "RANGES": self.core.set_names.get("RANGES")}
        for section, set_name in named.items():
            if set_name is not None and set_name.upper() == name.upper():
                return section
        for section, pattern in _USUAL_SET_NAMES.items():
            if pattern.fullmatch(name[:40]):
                if section == "RHS":
                    self._rhs_name = self._rhs_name or name
                return section
        if self._rhs_name is None:
            self._rhs_name = name
            self.source.note(line, f"{shown(name)} is no column, so it was read as the RHS")
            return "RHS"
        known = [*filter(None, named.values()), *self.core.columns]
        raise self.source.unknown(line, "the core", "column or right-hand side", name, known)

    def _bounds(self, record: Record) -> Iterator[tuple[int, float]]:
        core, line, kind = self.core, record[0], record[1][0].upper()
        _, name, text = core.bound_fields(self.source, record)
        column = core.column(self.source, line, name)
        is_switched = kind in SWITCHED_BOUNDS or column in core.semicontinuous
        if is_switched or (kind in INTEGER_BOUNDS and column not in core.integer):
            raise self.source.error(
                line,
                f"a random bound {kind} on {shown(self.column_names[column])} is not supported; "
                "declare integers in the core, and keep semi-continuous columns' bounds there",
            )
        value = 0.0 if text is None else self.source.number(line, text, is_limit=True)
        bases = {"lower": core.lower.get(column, 0.0), "upper": core.upper.get(column, math.inf)}
        for (side, base), bound in zip(bases.items(), BOUNDS[kind], strict=True):
            if bound is not None:
                number = self._number(side, (column,), self.periods.of_column[column], base, line)
                yield number, value if isinstance(bound, str) else bound
