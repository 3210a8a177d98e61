"""The core file: one scenario's program, in MPS format."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from stochalm.formats.smps._source import ROW_TYPES, SENSES, Record, Section, Source, shown

# For each type of bound: the lower and upper bound that it sets. VALUE is the number on the line.
VALUE = "value"
BOUNDS: dict[str, tuple[float | str | None, float | str | None]] = {
    "LO": (VALUE, None),
    "UP": (None, VALUE),
    "FX": (VALUE, VALUE),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (VALUE, None),
    "UI": (None, VALUE),
    "SC": (None, VALUE),
    "SI": (None, VALUE),
}
INTEGER_BOUNDS = ("BV", "LI", "UI", "SI")
SWITCHED_BOUNDS = ("SC", "SI")
_SENSE_COMMENT = re.compile(r"SENSE\s*:\s*(MAX|MIN)\w*", re.IGNORECASE)  # PuLP writes no OBJSENSE


@dataclass
class Core:
    """What a core file says. Rows and columns are numbered in its order, N rows included."""

    source: Source
    sign: float = 1.0
    objective: int = -1
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    semicontinuous: dict[int, int] = field(default_factory=dict)  # the line of each
    matrix: dict[tuple[int, int], float] = field(default_factory=dict)  # by row and column
    matrix_lines: list[int] = field(default_factory=list)
    # Q of x'Qx / 2, by columns i <= j.
    quadratic: dict[tuple[int, int], float] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)  # by section

    def row(self, source: Source, line: int, name: str) -> int:
        """The number of a row that some file names."""
        if name not in self.rows:
            raise source.unknown(line, "the core", "row", name, self.rows)
        return self.rows[name]

    def column(self, source: Source, line: int, name: str) -> int:
        """The number of a column that some file names."""
        if name not in self.columns:
            raise source.unknown(line, "the core", "column", name, self.columns)
        return self.columns[name]

    def range_of(self, row: int) -> float:
        """A row's range, or the one that has the effect of none."""
        return self.ranges.get(row, 0.0 if self.row_types[row] == "E" else math.inf)

    def bound_fields(self, source: Source, record: Record) -> tuple[str, str, str | None]:
        """The set name, column and number of a bound. The set name may be left out."""
        kind, *rest = record[1]
        takes_value = VALUE in BOUNDS[kind.upper()]
        if len(rest) == 2 and not takes_value:
            # A number here means nothing, but some writers give one.
            unnamed = rest[1] not in self.columns and rest[0] in self.columns
        else:
            unnamed = len(rest) == 1 + takes_value
        rest = ["", *rest] if unnamed else rest
        if not 2 + takes_value <= len(rest) <= 3:
            raise source.misshapen(record, "the bound's type, a set name, a column and a number")
        return rest[0], rest[1], rest[2] if takes_value else None


def read_core(source: Source) -> Core:
    """Read and check a core file."""
    return _CoreReader(source).run()


class _CoreReader:
    def __init__(self, source: Source) -> None:
        self._source, self._core = source, Core(source)
        self._objective_name: tuple[int, str] | None = None
        self._marked: dict[int, int] = {}  # the line of each column between integer markers
        self._negative_upper: dict[int, int] = {}
        self._other_sets: set[str] = set()
        self._stated_sign: float | None = None
        self._rebounded: dict[int, int] = {}  # the line of each column whose bound was replaced
        self._strays: dict[str, int] = {}  # the line of each name that only BOUNDS has

    def run(self) -> Core:
        readers: dict[str, Callable[[Section], None]] = {
            "NAME": self._title,
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._name_objective,
            "ROWS": self._rows,
            "COLUMNS": self._columns,
            "RHS": self._right_hand_sides,
            "RANGES": self._ranges,
            "BOUNDS": self._bounds,
            "QUADOBJ": self._quadratic,
            "QMATRIX": self._quadratic,
            "QSECTION": self._quadratic,
            "QCMATRIX": self._quadratic,
        }
        line = 1
        # The bounds come last, since a quadratic section may still add columns.
        for section in sorted(self._source.sections(readers), key=lambda s: s.name == "BOUNDS"):
            readers[section.name](section)
            line = section.line
        self._source.require_end(None)  # nothing shows whether further bounds were lost
        if not self._core.columns:
            raise self._source.error(line, "the core has no columns; list them under COLUMNS")
        self._core.objective = self._objective()
        self._core.sign = self._sign()
        self._default_bounds()
        self._check_strays()
        return self._core

    def _title(self, section: Section) -> None:
        """Some writers put the name, or a description, on the lines below NAME."""
        records = list(section.records)
        if any(
            fields[0].upper() in (*ROW_TYPES, *SENSES) and len(fields) < 3 for _, fields in records
        ):
            self._source.require_empty(replace(section, records=iter(records)))
        for line, _ in records[:1]:
            self._source.note(line, "the text below NAME was not read")

    def _sense(self, section: Section) -> None:
        for line, words in [(section.line, section.words), *section.records]:
            for word in words:
                if word.upper() not in SENSES:
                    raise self._source.error(line, f"the sense is {shown(word)}; write MIN or MAX")
                if self._stated_sign not in (None, SENSES[word.upper()]):
                    raise self._source.error(line, "the sense is both MIN and MAX; remove one")
                self._stated_sign = SENSES[word.upper()]

    def _sign(self) -> float:
        """The sense by OBJSENSE, or else by a comment, which most readers ignore."""
        stated = self._stated_sign
        for line, text in self._source.comments():
            if match := _SENSE_COMMENT.fullmatch(text):
                sign = SENSES[match[1].upper()]
                if stated is None and sign < 0:
                    remark = f"the objective is maximised, as the comment *{match[0]} says"
                    self._source.note(line, remark)
                elif stated not in (None, sign):
                    self._source.note(line, f"OBJSENSE overrules the comment *{match[0]}")
                return stated or sign
        return stated or 1.0

    def _name_objective(self, section: Section) -> None:
        records = [(section.line, section.words)] * bool(section.words) + list(section.records)
        if len(records) != 1 or len(records[0][1]) != 1:
            record = records[-1] if records else (section.line, [section.name])
            raise self._source.misshapen(record, "OBJNAME and then the name of an N row")
        self._objective_name = records[0][0], records[0][1][0]

    def _objective(self) -> int:
        core = self._core
        if self._objective_name is None:
            return core.row_types.index("N") if "N" in core.row_types else -1
        line, name = self._objective_name
        row = core.row(self._source, line, name)
        if core.row_types[row] != "N":
            raise self._source.error(line, f"{shown(name)} is a constraint; name an N row")
        return row

    def _rows(self, section: Section) -> None:
        core = self._core
        for line, fields in section.records:
            if len(fields) != 2 or fields[0].upper() not in ROW_TYPES:
                raise self._source.misshapen((line, fields), "N, L, G or E, and the row's name")
            if fields[1] in core.rows:
                raise self._source.error(line, f"there are two rows {shown(fields[1])}; rename one")
            core.rows[fields[1]] = len(core.rows)
            core.row_types.append(fields[0].upper())

    def _columns(self, section: Section) -> None:
        core, source, marked = self._core, self._source, False
        for line, fields in section.records:
            if len(fields) > 1 and fields[-2] not in core.rows and _word(fields[-2]) == "MARKER":
                if _word(fields[-1]) not in ("INTORG", "INTEND"):
                    raise source.error(
                        line,
                        f"the marker {shown(fields[-1])} is not supported; only 'INTORG' and "
                        "'INTEND' are",
                    )
                marked = _word(fields[-1]) == "INTORG"
                continue
            if len(fields) not in (3, 5):
                raise source.misshapen((line, fields), "a column, then a row and a number")
            column = core.columns.setdefault(fields[0], len(core.columns))
            if marked:
                self._marked.setdefault(column, line)
            for name, text in zip(fields[1::2], fields[2::2], strict=True):
                place = core.row(source, line, name), column
                value = source.number(line, text)
                if place not in core.matrix:
                    core.matrix_lines.append(line)
                elif value and core.matrix[place]:
                    raise source.error(
                        line,
                        f"the column {shown(fields[0])} has a second entry in the row "
                        f"{shown(name)}; remove one",
                    )
                core.matrix[place] = core.matrix.get(place) or value

    def _is_first_set(self, section: str, line: int, name: str) -> bool:
        """Whether a record counts. Of several named sets, MPS takes the first."""
        first = self._core.set_names.setdefault(section, name) if name else name
        if name != first and section not in self._other_sets:
            self._other_sets.add(section)
            self._source.note(
                line, f"only the first set of {section} was used: {shown(first)}, not {shown(name)}"
            )
        return name == first

    def _row_values(self, section: Section, values: dict[int, float]) -> Iterator[tuple[int, int]]:
        """Fill in right-hand sides or ranges, and yield the line and row of each."""
        core, source = self._core, self._source
        for line, fields in section.records:
            if not 2 <= len(fields) <= 5:
                raise source.misshapen((line, fields), "a set name, then a row and a number")
            set_name, *pairs = fields if len(fields) % 2 else ["", *fields]
            for name, text in zip(pairs[::2], pairs[1::2], strict=True):
                row = core.row(source, line, name)
                value = source.number(line, text, is_limit=True)
                if not self._is_first_set(section.name, line, set_name):
                    continue
                if values.setdefault(row, value) != value:
                    raise source.error(
                        line, f"the row {shown(name)} has two values in {section.name}; remove one"
                    )
                yield line, row

    def _right_hand_sides(self, section: Section) -> None:
        for line, row in self._row_values(section, self._core.rhs):
            self._require_possible(line, row)

    def _ranges(self, section: Section) -> None:
        for line, row in self._row_values(section, self._core.ranges):
            if self._core.row_types[row] != "N":
                self._require_possible(line, row)

    def _require_possible(self, line: int, row: int) -> None:
        core = self._core
        value, kind = core.rhs.get(row, 0.0), core.row_types[row]
        is_open = value == {"L": math.inf, "G": -math.inf}.get(kind)
        if math.isinf(value) and not (is_open and math.isinf(core.range_of(row))):
            raise self._source.error(
                line,
                f"the row {shown(list(core.rows)[row])} cannot have the right-hand side {value}; "
                "give a finite one",
            )

    def _bounds(self, section: Section) -> None:
        core, source = self._core, self._source
        for line, fields in section.records:
            kind = fields[0].upper()
            if kind not in BOUNDS:
                raise source.unknown(line, "MPS", "type of bound", fields[0], BOUNDS)
            set_name, name, text = core.bound_fields(source, (line, fields))
            value = 0.0 if text is None else source.number(line, text, is_limit=True)
            if not self._is_first_set("BOUNDS", line, set_name):
                continue
            if (column := core.columns.get(name)) is None:
                self._strays.setdefault(name, line)
                continue
            sides = zip((core.lower, core.upper), BOUNDS[kind], (math.inf, -math.inf), strict=True)
            for bounds, bound, impossible in sides:
                if bound is not None:
                    new = value if isinstance(bound, str) else bound
                    if bounds.get(column, new) != new:
                        self._rebounded.setdefault(column, line)
                    bounds[column] = new
                    if new == impossible:
                        raise source.error(line, f"no value meets {kind} {text}; give a finite one")
            if kind in INTEGER_BOUNDS:
                core.integer.add(column)
            if kind in SWITCHED_BOUNDS:
                core.semicontinuous[column] = line
            if kind in ("UP", "UI") and value < 0:
                self._negative_upper[column] = line

    def _default_bounds(self) -> None:
        """Apply the two conventions of MPS that change the default of [0, infinity)."""
        core = self._core
        core.integer.update(self._marked)
        binary = {
            column: line
            for column, line in self._marked.items()
            if column not in core.lower and column not in core.upper
        }
        core.upper.update(dict.fromkeys(binary, 1.0))
        self._note_default(
            binary, "is an integer without bounds", "it was read as 0 or 1", "a bound PL"
        )
        free = {
            column: line
            for column, line in self._negative_upper.items()
            if column not in core.lower and core.upper[column] < 0
        }
        core.lower.update(dict.fromkeys(free, -math.inf))
        self._note_default(
            free, "has a negative upper bound", "it got no lower bound", "a bound LO"
        )
        self._note_default(
            self._rebounded, "has two bounds on one side", "the later one holds", "removing it"
        )
        for column, line in core.semicontinuous.items():
            if math.isinf(core.lower.get(column, 0.0)) or math.isinf(core.upper[column]):
                raise self._source.error(
                    line, "this semi-continuous column has an infinite bound; give finite ones"
                )

    def _check_strays(self) -> None:
        """A bound on a name that is in no row binds nothing, but the name may be misspelt."""
        core, source = self._core, self._source
        for name, line in list(self._strays.items())[:1]:
            bounded = core.lower.keys() | core.upper.keys()
            unbounded = [other for other, column in core.columns.items() if column not in bounded]
            alike = [other for other in unbounded if other.upper() == name.upper()]
            for meant in alike or difflib.get_close_matches(name[:80], unbounded, n=1):
                raise source.error(
                    line,
                    f"the core has no column {shown(name)}; write {shown(meant)} if you meant "
                    "that, or else remove this bound",
                )
            others = len(self._strays) - 1
            source.note(
                line,
                f"{shown(name)} is not under COLUMNS, so its bounds were not used"
                + f", like those of {others:,} more" * bool(others),
            )

    def _note_default(self, lines: dict[int, int], cause: str, effect: str, remedy: str) -> None:
        for column, line in list(lines.items())[:1]:
            others = f", like {len(lines) - 1:,} more" if len(lines) > 1 else ""
            name = shown(list(self._core.columns)[column])
            self._source.note(line, f"{name} {cause}, so {effect}{others}; {remedy} changes that")

    def _add_squared_columns(self, records: list[Record]) -> None:
        """Pyomo leaves a column out of COLUMNS if it has no linear term."""
        columns, added = self._core.columns, {}
        for line, (name, *entries) in records:
            if name not in columns and name in entries[::2]:
                added[columns.setdefault(name, len(columns))] = line
        self._note_default(
            added, "is not under COLUMNS", "it was added as the last column", "listing it there"
        )

    def _quadratic(self, section: Section) -> None:
        """QUADOBJ lists one triangle, QMATRIX both, and QSECTION either, by its writer."""
        core, source = self._core, self._source
        for name in section.words[:1] if section.name in ("QSECTION", "QCMATRIX") else ():
            if core.row(source, section.line, name) != self._objective():
                raise source.error(
                    section.line,
                    f"a {section.name} for the row {shown(name)} is not supported; only the "
                    "objective may be quadratic",
                )
        # Pyomo has written both triangles under QUADOBJ, where others would add them up.
        by_pyomo = any("Pyomo MPS Writer" in text for _, text in source.comments())
        listed: dict[tuple[int, int], tuple[float, int]] = {}
        records = list(section.records)
        self._add_squared_columns(records)
        for line, fields in records:
            if len(fields) not in (3, 5):
                raise source.misshapen((line, fields), "two columns and a number")
            one = core.column(source, line, fields[0])
            for name, text in zip(fields[1::2], fields[2::2], strict=True):
                other = core.column(source, line, name)
                mirrored = section.name == "QUADOBJ" and not by_pyomo and (other, one) in listed
                pair = min(one, other), max(one, other)
                if mirrored or (one, other) in listed or pair in core.quadratic:
                    raise source.error(
                        line,
                        f"the pair {shown(fields[0])}, {shown(name)} has a second entry; remove "
                        "one, or list both triangles under QMATRIX",
                    )
                listed[one, other] = source.number(line, text), line
        is_full = section.name.endswith("MATRIX") or any(
            i != j and (j, i) in listed for i, j in listed
        )
        for (one, other), (value, line) in listed.items():
            if is_full and not math.isclose(value, listed.get((other, one), (0.0,))[0]):
                raise source.error(
                    line,
                    f"this entry of {section.name} has no equal across the diagonal; make the "
                    "matrix symmetric, or list one triangle under QUADOBJ",
                )
            core.quadratic[min(one, other), max(one, other)] = value


def _word(field: str) -> str:
    return field.strip("'\"").upper()
