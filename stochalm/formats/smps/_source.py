"""One SMPS file as sections of records, in free or fixed layout, and errors that name its lines."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeVar

from stochalm.base import suggestion
from stochalm.errors import InputError

T = TypeVar("T")
Record = tuple[int, list[str]]  # a line's number and its fields

INFINITY = 1e20  # A limit this large stands for none, as in HiGHS.

SENSES = {
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), 1.0),
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), -1.0),
}
ROW_TYPES = ("N", "L", "G", "E")
_CODES = {*SENSES, *ROW_TYPES, "FR", "MI", "PL", "BV"}  # these start records of one or two words

_UNSUPPORTED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SIMPLE": "simple recourse",
    "ROBUST": "quadratic recourse penalties",
    "PLINQUAD": "piecewise linear-quadratic penalties",
    "NODES": "a tree given node by node",
    "DISTRIB": "named distributions",
    "ARCS": "a network",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise linear objective",
}
_HOME = {"TIME": "time", "PERIODS": "time"} | dict.fromkeys(
    ("STOCH", "INDEP", "BLOCKS", "SCENARIOS"), "stoch"
)
ENDS = ("ENDATA", "ENDDATA")
_TITLES = ("NAME", "TIME", "STOCH")
_HEADERS = {*_UNSUPPORTED, *_HOME, *ENDS, "NAME", "QSECTION", "QCMATRIX"}
_LONGEST_SHOWN = 80


class LineError(InputError):
    """A fault at a line."""

    line = 0


@dataclass(frozen=True)
class Section:
    """A header, and the records below it. They can be read once."""

    name: str
    words: list[str]  # what follows the name
    line: int
    records: Iterator[Record]


class Source:
    """The lines of a core, time or stoch file. ``first`` is the number of the first."""

    def __init__(self, path: Path, role: str, lines: list[str], first: int = 1) -> None:
        self.path, self.role, self._first = path, role, first
        self._margin = _common_margin(lines)
        self._lines = [_shifted(line, self._margin) for line in lines] if self._margin else lines
        self._split: Callable[[str], list[str]] = str.split
        self.lacks_end = False  # known once the sections have been read
        self.notes: list[str] = []

    def parsed(self, parse: Callable[[Source], T]) -> T:
        """Parse in free layout, or else in fixed layout, where names may hold blanks."""
        try:
            return parse(self)
        except LineError as as_free:
            error = as_free
        if self._has_blanks_in_fixed_names():
            self._split, self.notes = _fixed_fields, []
            try:
                return parse(self)
            except LineError as as_fixed:
                error = as_fixed if as_fixed.line > error.line else error
        raise self.truncated() if self.lacks_end else error

    def sections(self, known: Collection[str]) -> Iterator[Section]:
        """The sections up to ENDATA. Any other than the known ones is refused.

        If ENDATA is missing, the caller must settle that with ``require_end``.
        """
        starts, names = self._headers(known)
        top = next((at for at, name in enumerate(names) if name in known or name in _HEADERS), 0)
        has_title = bool(names) and names[top] in _TITLES
        starts, names = (starts[top:], names[top:]) if has_title else (starts, names)
        for line, fields in islice(self._records(0, starts[0] if starts else len(self._lines)), 1):
            if not has_title:
                raise self.error(
                    line,
                    f"{shown(fields[0])} stands before any section; check that this is the "
                    f"{self.role} file",
                )
            self.note(line, f"the text above {names[0]} was not read")
        end = next((at for at, name in enumerate(names) if name in ENDS), len(names))
        self.lacks_end = end == len(names)
        for name, start in zip(names[:end], starts, strict=False):
            if name not in known:
                raise self._refusal(self._first + start, name, known)
        if not self.lacks_end:
            self._check_tail(starts[end:], names[end:], known)
        stops = [*starts[1:], len(self._lines)]
        for name, start, stop in zip(names[:end], starts, stops, strict=False):
            words = _without_remark(self._lines[start].split())[1:]
            yield Section(name, words, self._first + start, self._records(start + 1, stop))

    def require_end(self, evidence: str | None) -> None:
        """Refuse a file without ENDATA, unless there is evidence that it is complete."""
        if not self.lacks_end:
            return
        # Without its line end, the last name or number may itself have been cut short.
        if evidence is None or self._lines[-1].strip():
            raise self.truncated()
        self.note(self._last_line, f"ENDATA is missing, but the file was read, since {evidence}")

    def truncated(self) -> LineError:
        """The error for a file without ENDATA."""
        return self.error(
            self._last_line,
            "the file ends without ENDATA, so it may be truncated; get the whole file, or add a "
            "line ENDATA if you know that this is all of it",
        )

    @property
    def _last_line(self) -> int:
        return self._first + max(
            (n for n, text in enumerate(self._lines) if text.strip()), default=0
        )

    def comments(self) -> Iterator[tuple[int, str]]:
        """The line and the text of each comment above ROWS."""
        for number, line in enumerate(self._lines, self._first):
            if line.strip().upper() == "ROWS":
                return
            if line.lstrip()[:1] == "*":
                yield number, line.lstrip()[1:].strip()

    def error(self, line: int, cause: str) -> LineError:
        """An error at a line."""
        error = LineError(f"{self.path}, line {line}: {cause}")
        error.line = line
        return error

    def note(self, line: int, remark: str) -> None:
        """Report a reading that the user may not expect."""
        self.notes.append(f"{self.path}, line {line}: {remark}.")

    def unknown(
        self, line: int, owner: str, what: str, name: str, known: Iterable[str]
    ) -> LineError:
        """The error for a name that is not among the known ones."""
        remedy = suggestion(name[:_LONGEST_SHOWN], known)
        return self.error(line, f"{owner} has no {what} {shown(name)}; {remedy}")

    def misshapen(self, record: Record, expected: str) -> LineError:
        """The error for a record with too many or too few fields."""
        line, fields = record
        return self.error(line, f"{shown(' '.join(fields))} does not fit here; write {expected}")

    def require_empty(self, section: Section) -> None:
        """Refuse records below a header that takes none."""
        for line, fields in section.records:
            raise self.error(
                line,
                f"{shown(fields[0])} stands below {section.name}, which takes no data; put the "
                "header of its section above it",
            )

    def number(self, line: int, text: str, *, is_limit: bool = False) -> float:
        """A field's value. Only a limit (a bound, right-hand side or range) may be infinite."""
        value = number_or_nan(text)
        if -INFINITY < value < INFINITY:
            return value
        if math.isnan(value):
            raise self.error(line, f"{shown(text)} is not a number; write one like -1.5 or 2e3")
        if not is_limit:
            raise self.error(
                line, f"{shown(text)} is too large; keep it below {INFINITY:g} in size"
            )
        return math.copysign(math.inf, value)

    def _headers(self, known: Collection[str]) -> tuple[list[int], list[str]]:
        """The index and the name of each line that opens a section."""
        starts: list[int] = []
        names: list[str] = []
        keywords = {*known, *ENDS, *(_UNSUPPORTED if self.role != "time" else ())}
        for index, line in enumerate(self._lines):
            first = (line.split(None, 1) or ["*"])[0].upper()
            is_indented = bool(self._margin) or line[:1].isspace()
            if first[0] == "*" or first == "$" or (is_indented and names and first not in keywords):
                continue
            words = _without_joined_remark(_without_remark(line.split()))
            if self._is_header(first, words, names, is_indented, keywords):
                starts.append(index)
                names.append(first)
        return starts, names

    def _is_header(
        self, first: str, words: list[str], above: list[str], is_indented: bool, keywords: set[str]
    ) -> bool:
        """Writers indent headers and fail to indent records, and a name may be a keyword."""
        if first in _TITLES and not {"OBJNAME", "ROWS", *_HOME}.difference(_TITLES) & set(above):
            return True
        takes_word = first in ("OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "PERIODS")
        if len(words) > 1 + takes_word and not math.isnan(number_or_nan(words[-1])):
            return False
        if not is_indented:
            is_keyword = first in keywords or first in _HEADERS
            return is_keyword or (len(words) < 3 and first not in _CODES)
        if first not in keywords or first in _TITLES:
            return False
        if self.role == "time":
            return len(words) == 1 or "PERIODS" not in above
        return len(words) <= 1 + takes_word or first in _HOME

    def _records(self, start: int, stop: int) -> Iterator[Record]:
        split = self._split
        for number, line in enumerate(self._lines[start:stop], self._first + start):
            fields = _without_remark(split(line))
            if self.role == "core" and ("$" in line or "*" in line):
                fields = _without_joined_remark(fields)
            # An indented star that is joined to a word starts a name.
            if fields and line[0] != "*" and fields[0] != "*":
                yield number, fields

    def _check_tail(self, starts: list[int], names: list[str], known: Collection[str]) -> None:
        for name, start in zip(names, starts, strict=True):
            if name not in ENDS and (name in known or name in _HEADERS):
                raise self.error(
                    self._first + start,
                    f"the section {name} comes after ENDATA; move ENDATA to the end, or remove "
                    "what follows it",
                )
        for line, fields in self._records(starts[0] + 1, len(self._lines)):
            if fields[0].upper() not in ENDS:
                self.note(line, "the text after ENDATA was not read")
                break

    def _refusal(self, line: int, name: str, known: Collection[str]) -> LineError:
        home = _HOME.get(name, "core" if name in ("ROWS", "COLUMNS", "RHS") else self.role)
        if home != self.role:
            return self.error(
                line,
                f"the section {name} belongs in a {home} file, but this is given as the "
                f"{self.role} file; name the files in the order core, time, stoch",
            )
        meaning = f" ({_UNSUPPORTED[name]})" if name in _UNSUPPORTED else ""
        return self.error(
            line,
            f"the section {name[:_LONGEST_SHOWN]}{meaning} is not supported; a {self.role} file "
            f"may have {', '.join(known)}",
        )

    def _has_blanks_in_fixed_names(self) -> bool:
        data = [line for line in self._lines if line[:1] == " " and line.strip()[:1] not in "*"]
        gaps = (line[3:4] + line[12:14] + line[22:24] for line in data)
        return not any(gap.strip() for gap in gaps) and any(
            _fixed_fields(line) != line.split() for line in data
        )


def _common_margin(lines: list[str]) -> int:
    """The number of blanks or tabs that start every line but the comments."""
    margins = []
    for line in lines:
        if line.strip()[:1] not in "*":
            margins.append(len(line) - len(line.lstrip()))
            if not margins[-1]:
                break
    return min(margins, default=0)


def _shifted(line: str, margin: int) -> str:
    return line.lstrip() if line[:margin].strip() else line[margin:]


def _without_remark(fields: list[str]) -> list[str]:
    return fields[: fields.index("$")] if "$" in fields else fields


def _without_joined_remark(fields: list[str]) -> list[str]:
    """After a number, ``$`` or ``*`` starts a remark, unless it starts a name with a number."""
    for at in range(3, len(fields)):
        if fields[at][0] in "$*" and not math.isnan(number_or_nan(fields[at - 1])):
            is_name = at + 1 < len(fields) and not math.isnan(number_or_nan(fields[at + 1]))
            if not is_name:
                return fields[:at]
    return fields


def _fixed_fields(line: str) -> list[str]:
    """The fields that are not blank. Names stand in columns 5-12, 15-22 and 40-47."""
    fields = [line[:4].strip(), line[4:12].strip(), line[14:22].strip()]
    if line[38:39].strip() or line[47:49].strip():
        fields += line[22:].split()
    else:
        fields += [*line[22:39].split(), line[39:47].strip(), *line[47:].split()]
    return [field for field in fields if field]


def number_or_nan(text: str) -> float:
    """A number as MPS writes it, Fortran's ``1D3`` included."""
    if "_" in text:
        return math.nan
    try:
        return float(text)
    except ValueError:
        try:
            return float(text.upper().replace("D", "E"))
        except ValueError:
            return math.nan


def shown(name: str) -> str:
    """A piece of the file as messages show it."""
    return f'"{name[:_LONGEST_SHOWN]}{"..." * (len(name) > _LONGEST_SHOWN)}"'
