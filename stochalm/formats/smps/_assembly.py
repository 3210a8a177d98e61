"""Put the core and the random values together as the compiled form, with a class for each stage."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stochalm.algebra.form import Compiled, Entries, Names, NodeClass, Pool, Value
from stochalm.algebra.tracing import node_weights
from stochalm.formats.smps._elements import Elements
from stochalm.formats.smps._growth import Stage
from stochalm.formats.smps._source import INFINITY
from stochalm.trees import Tree, tree_of_columns

Place = tuple[int, ...]


@dataclass
class _Period:
    """The numbers of one stage by kind and place, as ``Element`` has them, in the core's terms."""

    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    numbers: dict[str, dict[Place, Value]] = field(default_factory=lambda: defaultdict(dict))


def compiled_form(elements: Elements, stages: list[Stage], notes: tuple[str, ...]) -> Compiled:
    """The program on the tree of these stages."""
    builder = _Builder(elements, _tree(elements, stages))
    classes = [builder.node_class(number, stage) for number, stage in enumerate(stages)]
    return Compiled(builder.tree, tuple(classes), elements.core.sign, notes=notes)


def _tree(elements: Elements, stages: list[Stage]) -> Tree:
    """The tree, with each random value as data of the nodes that use it."""
    starts = np.cumsum([0, *(len(stage.parent) for stage in stages)])
    data: dict[tuple[str, ...], np.ndarray] = {}
    if stages[0].scenario is not None:
        data["scenario",] = np.concatenate([np.asarray(stage.scenario) for stage in stages])
    for stage, start, stop in zip(stages[1:], starts[1:], starts[2:], strict=False):
        for number, values in stage.values.items():
            element = elements.all[number]
            if element.kind != "unused" and np.any(values != element.base):
                column = data[elements.path(element)] = np.full(starts[-1], np.nan)
                column[start:stop] = -values if element.kind == "constant" else values
    parents = [stage.parent + above for stage, above in zip(stages, [-1, *starts], strict=False)]
    chances = np.concatenate([stage.chance for stage in stages])
    return tree_of_columns(np.concatenate(parents), chances, None, None, data)


class _Builder:
    def __init__(self, elements: Elements, tree: Tree) -> None:
        self.tree, self._elements, self._core = tree, elements, elements.core
        self._weight = node_weights(tree)
        # Not from the path probabilities, which underflow over the many stages of a graph.
        self._is_possible = tree.path_product(np.sign(tree.conditional_probability)) > 0
        self._row_names, self._column_names = list(elements.row_names), list(elements.column_names)
        self._row_types, self._integer = list(self._core.row_types), set(self._core.integer)
        self._column_stage = elements.periods.of_column.tolist()
        self._periods = [_Period() for _ in range(tree.stages)]
        self._deal_core()
        for column in self._core.semicontinuous:
            self._add_switch(column)
        self._position = {
            column: position
            for period in self._periods
            for position, column in enumerate(period.columns)
        }

    def _deal_core(self) -> None:
        core, periods, column_stage = self._core, self._periods, self._column_stage
        row_stage = self._elements.periods.of_row.tolist()
        for row, kind in enumerate(core.row_types):
            if kind != "N":
                period = periods[row_stage[row]]
                period.rows.append(row)
                period.numbers["rhs"][row,] = core.rhs.get(row, 0.0)
                period.numbers["range"][row,] = core.range_of(row)
        for column, stage in enumerate(column_stage):
            periods[stage].columns.append(column)
            periods[stage].numbers["lower"][column,] = core.lower.get(column, 0.0)
            periods[stage].numbers["upper"][column,] = core.upper.get(column, math.inf)
        for ((row, column), value), line in zip(
            core.matrix.items(), core.matrix_lines, strict=True
        ):
            if row == core.objective:
                periods[column_stage[column]].numbers["cost"][column,] = value
            elif value and core.row_types[row] != "N":
                if column_stage[column] > row_stage[row]:
                    raise self._elements.looking_ahead(core.source, line, row, column)
                periods[row_stage[row]].numbers["matrix"][row, column] = value
        for pair, value in core.quadratic.items():
            periods[max(column_stage[column] for column in pair)].numbers["quadratic"][pair] = value
        is_random = any(element.kind == "constant" for element in self._elements.all)
        periods[-1 if is_random else 0].numbers["constant"][()] = core.rhs.get(core.objective, 0.0)

    def _add_switch(self, column: int) -> None:
        """Hold a semi-continuous x to ``lower on <= x <= upper on`` with a binary ``on``."""
        stage, switch = self._column_stage[column], len(self._column_names)
        period, name = self._periods[stage], self._column_names[column]
        numbers = period.numbers
        self._column_names.append(_unused(f"{name}.on", self._core.columns))
        self._column_stage.append(stage)
        self._integer.add(switch)
        period.columns.append(switch)
        numbers["lower"][switch,], numbers["upper"][switch,] = 0.0, 1.0
        for side, kind, widest in (("lower", "G", np.minimum), ("upper", "L", np.maximum)):
            row, bound = len(self._row_names), numbers[side][column,]
            self._row_names.append(_unused(f"{name}.{side}", self._core.rows))
            self._row_types.append(kind)
            period.rows.append(row)
            numbers["rhs"][row,], numbers["range"][row,] = 0.0, math.inf
            numbers["matrix"].update({(row, column): 1.0, (row, switch): -bound})
            numbers[side][column,] = float(widest(bound, 0.0))

    def node_class(self, number: int, stage: Stage) -> NodeClass:
        """The nodes of one stage."""
        period, span = self._periods[number], self.tree.at_stage(number)
        numbers, pool = period.numbers, Pool(len(stage.parent))
        for element, values in stage.values.items():
            kind, place = self._elements.all[element][:2]
            numbers[kind][place] = values
        for element, values in stage.values.items():
            self._require_meaning(element, values, period)

        # A node that cannot happen keeps its constraints and loses its costs.
        possible = self._is_possible[span]
        factor: Value = self._core.sign if possible.all() else self._core.sign * possible
        matrix, squares = (
            {place: value for place, value in numbers[kind].items() if _is_nonzero(value)}
            for kind in ("matrix", "quadratic")
        )
        used = {column for _, column in matrix}.union(*squares).difference(period.columns)
        links = sorted((self._column_stage[one], self._position[one], one) for one in used)
        order = [*period.columns, *(column for _, _, column in links)]
        local = {column: position for position, column in enumerate(order)}
        local_row = {row: position for position, row in enumerate(period.rows)}
        limits = [self._limits(row, period) for row in period.rows]
        places = _pairs([(local_row[row], local[column]) for row, column in matrix])
        corners = np.sort(_pairs([(local[one], local[other]) for one, other in squares]), axis=0)
        return NodeClass(
            stage=number,
            nodes=np.arange(span.start, span.stop),
            weight=self._weight[span],
            parent=number - 1,
            parent_slot=stage.parent,
            columns=_names(self._column_names, period.columns),
            integer=np.array([column in self._integer for column in period.columns], dtype=bool),
            lower=pool.coefficients(numbers["lower"].values()),
            upper=pool.coefficients(numbers["upper"].values()),
            links=np.array([link[:2] for link in links], dtype=np.int64).reshape(-1, 2),
            rows=_names(self._row_names, period.rows),
            row_lower=pool.coefficients(lower for lower, _ in limits),
            row_upper=pool.coefficients(upper for _, upper in limits),
            matrix=Entries(places[0], places[1], pool.coefficients(matrix.values())),
            # MPS has the objective's constant on the right-hand side.
            offset=pool.coefficients([0.0 - factor * numbers["constant"].get((), 0.0)]),
            cost=pool.coefficients(factor * numbers["cost"].get((one,), 0.0) for one in order),
            quadratic=Entries(
                corners[0],
                corners[1],
                pool.coefficients(
                    factor * value * (0.5 if one == other else 1.0)
                    for (one, other), value in squares.items()
                ),
            ),
            pool=pool.array(),
        )

    def _limits(self, row: int, period: _Period) -> tuple[Value, Value]:
        """A row's bounds: the range R reaches down from an L row, up from a G row, else by sign."""
        rhs, width = period.numbers["rhs"][row,], period.numbers["range"][row,]
        kind = self._row_types[row]
        if not isinstance(width, np.ndarray) and width == (0.0 if kind == "E" else math.inf):
            return -math.inf if kind == "L" else rhs, math.inf if kind == "G" else rhs
        step = width if kind == "E" else np.copysign(width, -1.0 if kind == "L" else 1.0)
        with np.errstate(invalid="ignore"):
            other = np.where(np.isinf(step), step, rhs + step)[()]
        return np.minimum(rhs, other), np.maximum(rhs, other)

    def _require_meaning(self, number: int, values: np.ndarray, period: _Period) -> None:
        """Refuse a value that is not finite, unless it only lifts a limit."""
        element = self._elements.all[number]
        if element.kind in ("rhs", "range"):
            lower, upper = self._limits(element.place[0], period)
            fine: Any = (lower < math.inf) & (upper > -math.inf)
        elif element.kind in ("lower", "upper"):
            fine = values < math.inf if element.kind == "lower" else values > -math.inf
        else:
            fine = (np.abs(values) < INFINITY) | (element.kind == "unused")
        if not np.all(fine):
            raise self._elements.source.error(
                element.line,
                f"{self._elements.describe(number)} comes out as {values[np.argmin(fine)]:g} at "
                "some node, which no plan can meet; check the numbers given for it",
            )


def _is_nonzero(value: Value) -> bool:
    return bool(value.any() if isinstance(value, np.ndarray) else value)


def _pairs(pairs: list[tuple[int, int]]) -> np.ndarray:
    """The first and the second members of the pairs, as two rows."""
    return np.ascontiguousarray(np.array(pairs, dtype=np.int64).reshape(-1, 2).T)


def _names(names: list[str], chosen: list[int]) -> Names:
    return Names(tuple((names[one], (None,)) for one in chosen))


def _unused(name: str, taken: dict[str, int]) -> str:
    while name in taken:
        name += "_"
    return name
