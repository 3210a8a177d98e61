"""The keys of a study file, with the overrides that change them."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from pydantic import Field

from stochalm.base import ParameterError, Parameters
from stochalm.errors import InputError
from stochalm.formats.results import ReportOptions
from stochalm.formats.tables import Key, TableOptions, TomlFile
from stochalm.methods import METHODS
from stochalm.studies._solve_options import (
    OF_ANY_METHOD,
    SolveOptions,
    checked_options,
    for_graph,
    method_file,
)

if TYPE_CHECKING:
    from stochalm.program import Program
    from stochalm.risk import Terms

_TABLES = ("parameters", "report", "rolling", "solve", "table")
_FILE_OPTIONS = (*TableOptions.model_fields, "valuation_date", "assets")
_QUOTED = "\"[^\"]*\"|'[^']*'"
_PIECE = re.compile(rf"(\s*(?:{_QUOTED})\s*|[^.]*)\.")
RISK_KEYS = ("risk", "constraints")


class _Keys(Parameters):
    model: str
    tree: str = ""
    parameters: dict[str, Any] = Field(default_factory=dict)
    risk: Any = None  # these two are checked by risk_terms
    constraints: Any = None
    rolling: dict[str, Any] = Field(default_factory=dict)  # checked by Study.contest
    solve: SolveOptions = Field(default_factory=SolveOptions)
    table: TableOptions = Field(default_factory=TableOptions)
    report: ReportOptions = Field(default_factory=ReportOptions)


class OverrideError(InputError):
    """A bad override of the key whose path is ``key``."""

    key: Key


class StudyFile:
    """A study's checked ``keys``, and where each of them was set."""

    def __init__(self, toml: TomlFile, overrides: Mapping[str, Any]) -> None:
        self.toml = toml
        self.has_program = _has_program(toml.values)
        self._overridden = {_full_key(key, toml.values): new for key, new in overrides.items()}
        if "model" not in toml.values and "branching" in toml.values:
            raise toml.error("this is a tree recipe, not a study; name it as the tree of a study")
        with self.locating():
            values = _with_overrides(toml.values, self._overridden)
            _refuse_misplaced_keys(values)
            solve = values.get("solve", {})
            further = [key for key in solve if key not in SolveOptions.model_fields]
            self._further = {key: solve.pop(key) for key in further}
            self.keys = _Keys(**values)
            self.terms = risk_terms(values)
            if self.terms and not self.has_program:
                key = "risk" if self.terms.risk else "constraints"
                raise ParameterError("this is for a study with a tree; remove it", (key,))
        # An override may be meant for the method that a command names, and so is checked later.
        is_open = any(self._is_overridden("solve", key) for key in further)
        if self.has_program and not is_open and (further or self.keys.solve.method not in METHODS):
            self.solve_options(True)

    def solve_options(self, may_be_graph: bool = False, /, **given: Any) -> dict[str, Any]:
        """The arguments of ``Program.solve``: the file's, unless others are given.

        A fault in one that is given is a ``ParameterError``, and any other is placed in the file.
        """
        given = {key: value for key, value in given.items() if value is not None}
        options, folder = self.keys.solve.model_dump() | self._further, self.toml.path.parent
        for key in ("checkpoint", "method") if method_file(options["method"]) else ("checkpoint",):
            options[key] = options[key] and str(folder / options[key].replace("\\", "/"))
        if may_be_graph and given.get("method") != "auto":
            options = for_graph(options)
        # What the file chose for its own method or solver does not suit another.
        dropped = []
        if options["method"] not in ("auto", given.get("method", options["method"])):
            dropped = [key for key in options if key not in OF_ANY_METHOD]
        elif options["solver"] not in (None, given.get("solver", options["solver"])):
            dropped = ["solver_options"]
        for key in dropped:
            if not self._is_overridden("solve", key):
                del options[key]
        passed = given.get("solver_options", {})
        merged = {"solver_options": (options.get("solver_options") or {}) | passed or None}
        options |= given | merged
        try:
            return checked_options(for_graph(options) if may_be_graph else options)
        except ParameterError as fault:
            keys = [(key,) for key in given]
            if fault.key in [*keys, *(("solver_options", key) for key in passed)]:
                raise
            with self.locating("solve"):
                raise

    def added_keys(self, defaults: Mapping[str, Any]) -> Iterator[tuple[Key, Mapping[str, Any]]]:
        """Each key that an override adds to a table of parameters, and that table as it was.

        ``defaults`` are the model's own values, for the parameters that the file leaves out.
        """
        before = {**defaults, **self.toml.values.get("parameters", {})}
        for key in (key[1:] for key in self._overridden if key[0] == "parameters"):
            table: Any = before
            for depth, part in enumerate(key):
                if not isinstance(table, Mapping):
                    break
                if part not in table:
                    yield key[: depth + 1], table
                    break
                table = table[part]

    @contextmanager
    def locating(self, *table: str) -> Iterator[None]:
        """Blame a bad parameter on its line, or on the override that set it."""
        with self.toml.locating(*table):
            try:
                yield
            except ParameterError as fault:
                key = (*table, *fault.key)
                if fault.key and self._is_overridden(*key):
                    error = OverrideError(
                        f"{self.toml.path}, as overridden: {ParameterError(fault.cause, key)}"
                    )
                    error.key = key
                    raise error from None
                raise

    def _is_overridden(self, *key: str | int) -> bool:
        """Whether an override has set this key of a table, or anything within it."""
        return len(key) > 1 and any(key[: len(new)] == new[: len(key)] for new in self._overridden)


def tables_of(overrides: Mapping[str, Any]) -> dict[str, Any] | None:
    """The risk and solve tables that overrides alone give, or None if they set anything else."""
    keyed = {_full_key(key, {"tree": "any"}): value for key, value in overrides.items()}
    is_known = all(key[0] in (*RISK_KEYS, "solve") for key in keyed)
    return _with_overrides({}, keyed) if is_known else None


def _has_program(values: Mapping[str, Any]) -> bool:
    """A user's function may make its own tree or graph. Other studies are for "stochalm run"."""
    return bool(values.get("tree")) or ("solve" in values and ".py:" in str(values.get("model")))


def _full_key(dotted: str, values: Mapping[str, Any]) -> Key:
    parameters = values.get("parameters")
    parts = _parts(dotted, {**(parameters if isinstance(parameters, dict) else {}), **values})
    is_parameter = isinstance(parameters, dict) and parts[0] in parameters
    takes_risk = _has_program(values) and not is_parameter
    if parts[0] in RISK_KEYS and (parts[0] in values or takes_risk):
        is_numbered = parts[0] == "constraints" and len(parts) > 1 and parts[1].isdecimal()
        return (parts[0], int(parts[1]), *parts[2:]) if is_numbered else parts
    return parts if len(parts) > 1 and parts[0] in _TABLES else ("parameters", *parts)


def _parts(dotted: str, table: Any) -> tuple[str, ...]:
    """Split a key at its dots, but not within quotes, nor within a name that the table has."""
    pieces, parts = _PIECE.findall(dotted + "."), []
    while pieces:
        known = table if isinstance(table, dict) else {}
        names = [".".join(pieces[: end + 1]).strip() for end in range(len(pieces))]
        name = next((name for name in names if name in known), names[0])
        del pieces[: names.index(name) + 1]
        parts.append(name[1:-1] if re.fullmatch(_QUOTED, name) else name)
        table = known.get(parts[-1])
    return tuple(parts)


def _with_overrides(values: dict[str, Any], overrides: dict[Key, Any]) -> dict[str, Any]:
    values = copy.deepcopy(values)
    for key, value in overrides.items():
        table: Any = values
        if key[0] == "constraints" and len(key) > 1:
            _set_constraint(values.setdefault("constraints", []), key, copy.deepcopy(value))
            continue
        for depth, part in enumerate(key[:-1], 1):
            if isinstance(table.get(part), str) and key[depth] in _FILE_OPTIONS:
                table[part] = {"file": table[part]}
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise ParameterError("this has no named entries; set it as a whole", key[:depth])
        table[key[-1]] = copy.deepcopy(value)
    return values


def _set_constraint(tables: Any, key: Key, value: Any) -> None:
    """Set ``constraints.N.KEY``, where the number after the last adds a constraint."""
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        return  # risk_terms says what is wrong
    if len(key) != 3 or not isinstance(key[1], int) or key[1] > len(tables):
        raise ParameterError(
            f"write constraints.N.KEY, where N counts from 0 and {len(tables)} adds one", key[:2]
        )
    tables += [{}] * (key[1] == len(tables))
    tables[key[1]][key[2]] = value


def _refuse_misplaced_keys(values: dict[str, Any]) -> None:
    for key, value in values.items():
        if key in _TABLES and not isinstance(value, dict):
            raise ParameterError(f"this must be a table; start it with a line [{key}]", (key,))
        for table, options in (("solve", SolveOptions), ("table", TableOptions)):
            if key in options.model_fields:
                raise ParameterError(f"move this key below a line [{table}]", (key,))
        for misplaced in ("model", "tree"):
            if key in _TABLES and misplaced in value and misplaced not in values:
                raise ParameterError("move this key above the first table", (key, misplaced))


def risk_terms(values: Mapping[str, Any]) -> Terms | None:
    """The checked terms among a study's values, if there are any."""
    risk, constraints = values.get("risk"), values.get("constraints", [])
    if not isinstance(risk, dict | None):
        raise ParameterError("this must be a table; start it with a line [risk]", ("risk",))
    if not (isinstance(constraints, list) and all(isinstance(one, dict) for one in constraints)):
        raise ParameterError(
            "this must be a list of tables; start each with a line [[constraints]]",
            ("constraints",),
        )
    if risk is None and not constraints:
        return None
    from stochalm.risk import terms_of

    return terms_of(risk, constraints)


def with_terms(program: Program, terms: Terms | None) -> Program:
    """The measure takes the place of the program's own, and the constraints join its own."""
    if terms is None:
        return program
    # Those of the study come first, so that a fault's number is that of its table.
    constraints = [*terms.constraints, *program.constraints]
    return program.with_risk(terms.risk or program.risk, constraints=constraints)
