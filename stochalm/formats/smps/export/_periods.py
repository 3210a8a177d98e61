"""One period for each stage: the union of its classes, and the coefficients that vary in it.

A node that lacks one of its period's variables has it fixed at 0, and one that lacks a row has it
idle. A scenario that ends early goes on through nodes that lack everything.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Compiled, Value
from stochalm.formats.smps.export._mps import BOUNDS, OBJECTIVE, RHS, Core
from stochalm.formats.smps.export._names import NameMap, Origin
from stochalm.formats.smps.export._terms import IDLE_RHS, Item, Key, Terms, terms_of

NO_NODE = -1  # in a scenario that has ended

_ROLES = {"E": "equal", "G": "lower", "L": "upper", "I": "integer", "C": None}
_PARTS = ("cost", "quadratic", "matrix", "rhs", "lower", "upper")


@dataclass(frozen=True)
class _ClassValues:
    """A class's share of a period's random coefficients."""

    places: np.ndarray
    constants: np.ndarray
    varying_places: np.ndarray
    varying: np.ndarray  # a row a node


class Period:
    """The core's value of each coefficient of a stage, and the values of the random ones."""

    def __init__(
        self, compiled: Compiled, terms: Terms, members: list[int], idle_rhs: list[float]
    ) -> None:
        stage = compiled.classes[members[0]].stage
        # The largest class gives the core, so that the fewest nodes have to differ from it.
        members.sort(key=lambda at: -compiled.classes[at].size)
        classes = [terms.classes[at] for at in members]
        has_ended = bool(compiled.tree.is_leaf[: compiled.tree.at_stage(stage).start].any())

        self.core: dict[Key, float] = {}
        absent: dict[Key, float] = {}
        for key in dict.fromkeys(key for coefficients in classes for key in coefficients):
            default = idle_rhs[key.other] if key.part == "rhs" else 0.0
            values = [coefficients.get(key, default) for coefficients in classes]
            values += [default] * has_ended
            self.core[key] = value = _core_value(key, values)
            if any(_differs(other, value) for other in values):
                absent[key] = default
        self.random = sorted(absent, key=lambda key: (_PARTS.index(key.part), key[1:]))
        self.core_values = np.array([self.core[key] for key in self.random])
        self._absent = np.array([absent[key] for key in self.random])

        self._nodes = [compiled.classes[at].nodes for at in members]
        place = {key: at for at, key in enumerate(self.random)}
        self._values = [
            _class_values(coefficients, place, len(nodes))
            for coefficients, nodes in zip(classes, self._nodes, strict=True)
        ]

    def values_at(self, nodes: np.ndarray) -> np.ndarray:
        """The random coefficients, with a row for each of these positions in the tree."""
        table = np.tile(self._absent, (len(nodes), 1))
        for members, values in zip(self._nodes, self._values, strict=True):
            slots = np.minimum(np.searchsorted(members, nodes), len(members) - 1)
            here = np.flatnonzero(members[slots] == nodes)
            table[here[:, None], values.places] = values.constants
            table[here[:, None], values.varying_places] = values.varying[slots[here]]
        return table


def _differs(value: Value, number: float) -> bool:
    return bool((value != number).any()) if isinstance(value, np.ndarray) else value != number


def _core_value(key: Key, values: list[Value]) -> float:
    """Both bounds come from one node. The rest avoid 0, which readers drop from the core."""
    if key.part in ("lower", "upper"):
        return float(np.ravel(values[0])[0])
    for value in values:
        if _differs(value, 0.0):
            return float(value[value != 0][0] if isinstance(value, np.ndarray) else value)
    return 0.0


def _class_values(coefficients: dict[Key, Value], place: dict[Key, int], size: int) -> _ClassValues:
    random = {place[key]: value for key, value in coefficients.items() if key in place}
    varying = {at: value for at, value in random.items() if isinstance(value, np.ndarray)}
    constant = {at: value for at, value in random.items() if at not in varying}
    return _ClassValues(
        np.array(list(constant), dtype=int),
        np.array(list(constant.values())),
        np.array(list(varying), dtype=int),
        np.array(list(varying.values())).reshape(-1, size).T,
    )


class Periods:
    """The periods of a program, with the names of their columns and rows."""

    def __init__(self, compiled: Compiled, names: NameMap) -> None:
        self._sign, self._terms = compiled.sign, terms_of(compiled)
        terms, stages = self._terms, range(compiled.tree.stages)
        # A time file marks a period by its first column and first row, so each needs both.
        fillers = []
        for stage in sorted({*stages} - {item.stage for item in terms.columns}):
            terms.column(Item(stage, Origin(None, role="filler"), "C"))
        for stage in sorted({*stages} - {item.stage for item in terms.rows}):
            fillers.append(terms.row(Item(stage, Origin(None, role="idle"), "L")))
        idle_rhs = [IDLE_RHS[item.kind] for item in terms.rows]
        by_stage: list[list[int]] = [[] for _ in stages]
        for at, group in enumerate(compiled.classes):
            by_stage[group.stage].append(at)
        self.periods = [Period(compiled, terms, members, idle_rhs) for members in by_stage]
        self._idle = {Key("rhs", other=row): idle_rhs[row] for row in fillers}
        self._columns = _named(list(terms.columns), names, "columns")
        self._rows = _named(list(terms.rows), names, "rows")

    def first_names(self) -> list[tuple[str, str]]:
        """The first column and first row of each period."""
        firsts: list[dict[int, str]] = [{}, {}]
        for first, items, names in zip(
            firsts, (self._terms.columns, self._terms.rows), (self._columns, self._rows),
            strict=True,
        ):  # fmt: skip
            for item, name in zip(items, names, strict=True):
                first.setdefault(item.stage, name)
        return [(firsts[0][stage], firsts[1][stage]) for stage in range(len(self.periods))]

    def factor(self, key: Key) -> float:
        """What turns a coefficient of the minimised program into the user's."""
        return self._sign if key.part in ("cost", "quadratic") else 1.0

    def line_start(self, key: Key) -> str:
        """A coefficient's line in the stoch file, up to its value."""
        if key.part == "rhs":
            return f"    {RHS}  {self._rows[key.other]}  "
        column = self._columns[key.column]
        if key.part in ("lower", "upper"):
            return f" {key.part[:2].upper()} {BOUNDS}  {column}  "
        if key.part == "cost":
            return f"    {column}  {OBJECTIVE}  "
        return (
            f"    {column}  {(self._rows if key.part == 'matrix' else self._columns)[key.other]}  "
        )

    def core(self, name: str) -> Core:
        """The core file's program, with its columns and rows in the order of their periods."""
        columns, rows = list(self._terms.columns), list(self._terms.rows)
        column_order = np.argsort([item.stage for item in columns], kind="stable")
        row_order = np.argsort([item.stage for item in rows], kind="stable")
        parts: dict[str, list[tuple[int, int, float]]] = {part: [] for part in _PARTS}
        for coefficients in (self._idle, *(period.core for period in self.periods)):
            for key, value in coefficients.items():
                parts[key.part].append((key.column, key.other, value * self.factor(key)))

        def vector(part: str, order: np.ndarray) -> np.ndarray:
            values = np.zeros(len(order))
            for column, row, value in parts[part]:
                values[max(column, row)] = value
            return values[order]

        def entries(part: str, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            table = np.array([entry for entry in parts[part] if entry[2]]).reshape(-1, 3)
            first, second = table[:, :2].astype(int).T
            return table[:, 2], np.argsort(order)[second], np.argsort(column_order)[first]

        values, row, column = entries("matrix", row_order)
        matrix = sparse.csc_array((values, (row, column)), shape=(len(rows), len(columns)))
        values, row, column = entries("quadratic", column_order)
        corners = np.maximum(row, column), np.minimum(row, column)
        with_random_bounds = [
            key.column
            for period in self.periods
            for key in period.random
            if key.part in ("lower", "upper")
        ]
        return Core(
            name=name,
            maximise=self._sign < 0,
            offset=self._sign * self._terms.offset,
            rows=[self._rows[at] for at in row_order],
            kinds=[rows[at].kind for at in row_order],
            rhs=vector("rhs", row_order),
            ranges=np.zeros(len(rows)),
            columns=[self._columns[at] for at in column_order],
            integer=np.array([columns[at].kind == "I" for at in column_order]),
            cost=vector("cost", column_order),
            lower=vector("lower", column_order),
            upper=vector("upper", column_order),
            random_bounds=np.isin(column_order, with_random_bounds),
            matrix=matrix,
            hessian=sparse.csc_array((values, corners), shape=(len(columns), len(columns))),
        )


def _named(items: list[Item], names: NameMap, section: str) -> list[str]:
    """Only what stands in its period in more than one kind has that kind in its name."""
    kinds = Counter(item[:2] for item in items)
    named = []
    for stage, origin, kind in items:
        if kinds[stage, origin] > 1:
            origin = origin._replace(role=_ROLES[kind])
        named.append(f"{names.stem(section, origin)}@{stage}")
    return named
