"""Add variables, rows and costs to a compiled program, class by class."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stochalm.algebra.form._compiled import (
    Coefficients,
    Column,
    Compiled,
    Entries,
    Names,
    NodeClass,
    Pool,
    Value,
)
from stochalm.algebra.form._parts import with_nodes


@dataclass(frozen=True)
class Linear:
    """A linear function of the variables of a class's nodes and of their ancestors."""

    terms: dict[Column, Value] = field(default_factory=dict)
    constant: Value = 0.0

    @classmethod
    def sum(cls, parts: Iterable[Linear]) -> Linear:
        """The sum of many, in one pass."""
        terms: dict[Column, Value] = {}
        constant: Value = 0.0
        for part in parts:
            constant = constant + part.constant
            for column, value in part.terms.items():
                terms[column] = terms.get(column, 0.0) + value
        return cls(terms, constant)

    def __add__(self, other: Linear) -> Linear:
        return Linear.sum([self, other])

    def __sub__(self, other: Linear) -> Linear:
        return self + other * -1.0

    def __mul__(self, factor: Value) -> Linear:
        terms = {column: value * factor for column, value in self.terms.items()}
        return Linear(terms, self.constant * factor)


class Draft:
    """A class, and what is being added to it. All additions come after what it has."""

    def __init__(self, group: NodeClass, above: Draft | None) -> None:
        self.group, self.above = group, above
        self._columns: list[tuple[str, tuple[Hashable, ...]]] = []
        self._bounds: list[tuple[Value, Value, bool]] = []
        self._row_names: list[tuple[str, tuple[Hashable, ...]]] = []
        self._rows: list[tuple[Linear, Value, Value]] = []
        self.cost: Linear | None = None
        """If set, it takes the place of the nodes' term."""

    @property
    def term(self) -> Linear:
        """The nodes' own term of the minimised objective, less any quadratic part."""
        group = self.group
        columns = self.columns_of(group.links)
        used = np.flatnonzero(group.cost.scale).tolist()
        terms = {columns[at]: self.value(group.cost, at) for at in used}
        return Linear(terms, self.value(group.offset, 0))

    def columns_of(self, links: np.ndarray) -> list[Column]:
        """The class's own variables, and then these links."""
        own = [(self.group.stage, position) for position in range(self.group.width)]
        return own + [(stage, position) for stage, position in links.tolist()]

    def value(self, coefficients: Coefficients, entry: int) -> Value:
        """One coefficient at every node."""
        scale, source = float(coefficients.scale[entry]), coefficients.source[entry]
        return scale if source < 0 else scale * self.group.pool[source]

    def least(self, linear: Linear) -> np.ndarray:
        """At each node, the least value that the bounds of the variables allow."""
        total = np.zeros(self.group.size) + linear.constant
        owner, slots = self, np.arange(self.group.size)
        while True:
            for (stage, position), value in linear.terms.items():
                if stage == owner.group.stage:
                    lower, upper = (
                        side[slots] if np.ndim(side) else side
                        for side in owner._bounds_of(position)
                    )
                    total += value * np.where(value > 0, lower, np.where(value < 0, upper, 0.0))
            if owner.above is None:
                return total
            owner, slots = owner.above, owner.group.parent_slot[slots]

    def _bounds_of(self, position: int) -> tuple[Any, Any]:
        group = self.group
        if position >= group.width:
            return self._bounds[position - group.width][:2]
        return self.value(group.lower, position), self.value(group.upper, position)

    def variable(
        self, name: str, lower: Value = -math.inf, upper: Value = math.inf, integer: bool = False
    ) -> Linear:
        """Add a scalar variable."""
        self._columns.append((name, (None,)))
        return self._column(lower, upper, integer)

    def variables(self, name: str, bounds: Sequence[tuple[Value, Value]]) -> list[Linear]:
        """Add a numbered variable for each pair of bounds."""
        self._columns.append((name, tuple(range(len(bounds)))))
        return [self._column(lower, upper, False) for lower, upper in bounds]

    def _column(self, lower: Value, upper: Value, integer: bool) -> Linear:
        self._bounds.append((lower, upper, integer))
        return Linear({(self.group.stage, self.group.width + len(self._bounds) - 1): 1.0})

    def row(
        self, name: str, body: Linear, lower: Value, upper: Value = math.inf, key: Hashable = None
    ) -> None:
        """Add ``lower <= body <= upper``. Successive rows of one name form one constraint."""
        names = self._row_names
        earlier = names.pop()[1] if names and names[-1][0] == name else ()
        names.append((name, (*earlier, key)))
        self._rows.append((body, lower - body.constant, upper - body.constant))

    def finished(self) -> NodeClass:
        """The class with its additions."""
        group = self.group
        if not (self._bounds or self._rows) and self.cost is None:
            return group
        width, added, pool = group.width, len(self._bounds), Pool(group.size)

        def entered(values: Iterable[Value]) -> Coefficients:
            new = pool.coefficients(values)
            return replace(new, source=new.source + len(group.pool) * (new.source >= 0))

        def moved(column: np.ndarray) -> np.ndarray:
            return column + added * (column >= width)

        entries = [
            (row, column, value)
            for row, (body, _, _) in enumerate(self._rows, group.height)
            for column, value in body.terms.items()
            if np.any(value)
        ]
        used = [column for _, column, _ in entries] + list((self.cost or Linear()).terms)
        known = self.columns_of(group.links)[width:]
        links = list(dict.fromkeys(known + [one for one in used if one[0] < group.stage]))
        columns = [(group.stage, position) for position in range(width + added)] + links
        place = {column: at for at, column in enumerate(columns)}

        if self.cost is None:
            offset, own_term = group.offset, group.own_term
            new, further = (entered([0.0] * count) for count in (added, len(links) - len(known)))
            cost = Coefficients.joined(group.cost[:width], new, group.cost[width:], further)
        else:
            offset, own_term = entered([self.cost.constant]), group.term()
            cost = entered(self.cost.terms.get(column, 0.0) for column in columns)
        expressions, own_term = (
            terms and replace(terms, first=moved(terms.first), second=moved(terms.second))
            for terms in (group.expressions, own_term)
        )
        squares = group.quadratic
        return replace(
            group,
            columns=Names((*group.columns.components, *self._columns)),
            integer=np.append(group.integer, np.array([one[2] for one in self._bounds], bool)),
            lower=Coefficients.joined(group.lower, entered(one[0] for one in self._bounds)),
            upper=Coefficients.joined(group.upper, entered(one[1] for one in self._bounds)),
            links=np.array(links, dtype=np.int64).reshape(-1, 2),
            rows=Names((*group.rows.components, *self._row_names)),
            row_lower=Coefficients.joined(group.row_lower, entered(one[1] for one in self._rows)),
            row_upper=Coefficients.joined(group.row_upper, entered(one[2] for one in self._rows)),
            matrix=Entries.joined(
                replace(group.matrix, column=moved(group.matrix.column)),
                Entries(
                    np.array([row for row, _, _ in entries], dtype=np.int64),
                    np.array([place[column] for _, column, _ in entries], dtype=np.int64),
                    entered(value for _, _, value in entries),
                ),
            ),
            offset=offset,
            cost=cost,
            quadratic=Entries(moved(squares.row), moved(squares.column), squares.values),
            expressions=expressions,
            own_term=own_term,
            pool=np.concatenate([group.pool, pool.array()]),  # last, when all is entered
        )


def drafts_of(compiled: Compiled) -> list[Draft]:
    """A draft of each class, in their order."""
    drafts: list[Draft] = []
    for group in compiled.classes:
        drafts.append(Draft(group, drafts[group.parent] if group.parent >= 0 else None))
    return drafts


def split(compiled: Compiled, kind: np.ndarray) -> Compiled:
    """The same program with classes whose nodes are all of one kind, a number for each node."""
    classes: list[NodeClass] = []
    class_of, slot_of = np.full((2, len(compiled.tree) + 1), -1)  # the last is the root's parent
    slot_of[-1], top, kinds = 0, 0, int(kind.max()) + 1
    for index, group in enumerate(compiled.classes):
        parents = compiled.tree.parent[group.nodes]
        family = class_of[parents] * kinds + kind[group.nodes]
        order = np.argsort(family, kind="stable")
        for kept in np.split(order, 1 + np.flatnonzero(np.diff(family[order]))):
            part = group if len(kept) == group.size else with_nodes(group, kept)
            class_of[part.nodes], slot_of[part.nodes] = len(classes), np.arange(len(kept))
            above, slots = int(class_of[parents[kept[0]]]), slot_of[parents[kept]]
            classes.append(
                replace(part, parent=above, parent_slot=slots, expressions=group.expressions)
            )
        top = len(classes) if index < compiled.top else top
    return replace(compiled, classes=tuple(classes), top=top)
