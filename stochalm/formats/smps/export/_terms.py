"""Restate each class of nodes in what SMPS can say.

A row of SMPS has one kind at every node, and a coefficient of the objective belongs to the latest
period among its variables. So:

- A constraint becomes up to three rows, =, >= and <=, each idle at the nodes that do not need it.
- A quadratic term works on local copies of its ancestors' variables, which keeps each node's term
  convex. If the objective is convex only in total, copies would spoil that, and none are made.
- A term of ancestors' variables alone moves up to them, as its conditional expectation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from stochalm.algebra.form import CONSTANT, Coefficients, Compiled, NodeClass, first_nonconvex_term
from stochalm.formats.smps.export._names import Origin, origins

Value = float | np.ndarray  # the same at every node, or one for each

# An idle row has no entries. An inequality keeps some slack, which interior-point methods need.
IDLE_RHS = {"E": 0.0, "G": -1.0, "L": 1.0}


class Key(NamedTuple):
    """Where a coefficient stands. ``other`` is a row, or the second column of a quadratic term."""

    part: Literal["lower", "upper", "cost", "matrix", "quadratic", "rhs"]
    column: int = -1
    other: int = -1


class Item(NamedTuple):
    """A column or row of the core. A column's kind is I for integer or C; a row's, E, G or L."""

    stage: int
    origin: Origin
    kind: str


@dataclass
class Terms:
    """The coefficients of every class, to be minimised, on numbered columns and rows."""

    columns: dict[Item, int] = field(default_factory=dict)
    rows: dict[Item, int] = field(default_factory=dict)
    classes: list[dict[Key, Value]] = field(default_factory=list)
    offset: float = 0.0

    def column(self, item: Item) -> int:
        """The number of a column, which is added if it is new."""
        return self.columns.setdefault(item, len(self.columns))

    def row(self, item: Item) -> int:
        """The number of a row, which is added if it is new."""
        return self.rows.setdefault(item, len(self.rows))


def terms_of(compiled: Compiled) -> Terms:
    """The program with every coefficient in the period that SMPS gives it."""
    terms, with_copies = Terms(), first_nonconvex_term(compiled) is None
    lineages: list[list[list[Item]]] = []  # for each class, the columns of each stage down to it
    for group in compiled.classes:
        own = [
            Item(group.stage, origin, "I" if integer else "C")
            for origin, integer in zip(origins(group.columns), group.integer, strict=True)
        ]
        lineage = [*(lineages[group.parent] if group.stage else []), own]
        lineages.append(lineage)
        items = [*own, *(lineage[stage][column] for stage, column in group.links.tolist())]
        terms.classes.append(_Restatement(terms, group, items).coefficients(with_copies))
        terms.offset += float(np.sum(group.values(group.offset) * group.weight))
    _move_to_ancestors(compiled, terms)
    return terms


def _add(coefficients: dict[Key, Value], key: Key, value: Value) -> None:
    coefficients[key] = coefficients[key] + value if key in coefficients else value


class _Restatement:
    def __init__(self, terms: Terms, group: NodeClass, items: list[Item]) -> None:
        self._terms, self._group, self._items = terms, group, items
        self._columns = [terms.column(item) for item in items]
        self._found: dict[Key, Value] = {}

    def coefficients(self, with_copies: bool) -> dict[Key, Value]:
        group = self._group
        own = self._columns[: group.width]
        for column, lower, upper in zip(
            own, self._each(group.lower), self._each(group.upper), strict=True
        ):
            self._found[Key("lower", column)], self._found[Key("upper", column)] = lower, upper
        self._add_rows()
        self._add_objective(with_copies)
        return self._found

    def _each(self, coefficients: Coefficients) -> Iterator[Value]:
        pairs = zip(coefficients.scale.tolist(), coefficients.source.tolist(), strict=True)
        for scale, source in pairs:
            yield scale if source == CONSTANT else scale * self._group.pool[source]

    def _add_rows(self) -> None:
        group, parts = self._group, []
        for origin, lower, upper in zip(
            origins(group.rows), self._each(group.row_lower), self._each(group.row_upper),
            strict=True,
        ):  # fmt: skip
            equal = np.equal(lower, upper)
            sides: list[tuple[int, np.ndarray | None]] = []
            for kind, rhs, needed in (
                ("E", lower, equal),
                ("G", lower, np.isfinite(lower) & ~equal),
                ("L", upper, np.isfinite(upper) & ~equal),
            ):
                if needed.any():
                    row = self._terms.row(Item(group.stage, origin, kind))
                    always = needed.all()
                    value = rhs if always else np.where(needed, rhs, IDLE_RHS[kind])
                    self._found[Key("rhs", other=row)] = value
                    sides.append((row, None if always else needed))
            parts.append(sides)
        matrix = group.matrix
        for source, column, value in zip(
            matrix.row.tolist(), matrix.column.tolist(), self._each(matrix.values), strict=True
        ):
            for row, where in parts[source]:
                key = Key("matrix", self._columns[column], row)
                _add(self._found, key, value if where is None else value * where)

    def _add_objective(self, with_copies: bool) -> None:
        group, quadratic = self._group, self._group.quadratic
        columns = list(self._columns)
        if with_copies:
            for local in np.unique([quadratic.row, quadratic.column]).tolist():
                if local >= group.width:
                    columns[local] = self._copy(local)
        for column, value in zip(columns, self._each(group.cost), strict=True):
            if np.any(value):
                _add(self._found, Key("cost", column), value)
        for one, other, value in zip(
            quadratic.row.tolist(), quadratic.column.tolist(), self._each(quadratic.values),
            strict=True,
        ):  # fmt: skip
            # MPS holds the second derivative.
            key = Key("quadratic", *sorted((columns[one], columns[other])))
            _add(self._found, key, 2 * value if one == other else value)

    def _copy(self, local: int) -> int:
        original, stage = self._items[local], self._group.stage
        origin = original.origin._replace(role=f"from{original.stage}")
        copy = self._terms.column(Item(stage, origin, "C"))
        row = self._terms.row(Item(stage, origin._replace(role=f"link{original.stage}"), "E"))
        self._found |= {
            Key("lower", copy): -np.inf,
            Key("upper", copy): np.inf,
            Key("matrix", copy, row): 1.0,
            Key("matrix", self._columns[local], row): -1.0,
            Key("rhs", other=row): 0.0,
        }
        return copy


def _move_to_ancestors(compiled: Compiled, terms: Terms) -> None:
    stages = [item.stage for item in terms.columns]
    for group, coefficients in zip(compiled.classes[:0:-1], terms.classes[:0:-1], strict=True):
        parent = compiled.classes[group.parent]
        chance = group.weight / parent.weight[group.parent_slot]
        for key in [key for key in coefficients if key.part in ("cost", "quadratic")]:
            factors = (key.column,) if key.part == "cost" else (key.column, key.other)
            if all(stages[column] < group.stage for column in factors):
                weighted = chance * coefficients.pop(key)
                expected = np.bincount(group.parent_slot, weighted, minlength=parent.size)
                _add(terms.classes[group.parent], key, expected)
