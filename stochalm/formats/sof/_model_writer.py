"""Stage problems as subproblems in MathOptFormat. Each random coefficient is a variable."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stochalm.algebra.form import ABSENT, CONSTANT, Coefficients, Stage, State, with_nodes
from stochalm.formats.sof._subproblem import Terms, unused
from stochalm.trees import Columns, path_name

Json = dict[str, Any]
Number = tuple[tuple[str, ...], float]  # the name of a random variable, if any, and its factor


def alike_outcomes(stage: Stage) -> Iterator[Stage]:
    """Split a stage by what no random variable can hold: infinities, and factors of squares."""
    group = stage.group
    sources = group.quadratic.values.source
    marks = np.vstack([np.isinf(group.pool), group.pool[sources[sources != CONSTANT]]])
    marks = marks[np.any(marks != marks[:, :1], axis=1)]
    if not len(marks):
        yield stage
        return
    kind = np.unique(marks, axis=1, return_inverse=True)[1].ravel()
    for slots in np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1]):
        yield replace(stage, group=with_nodes(group, slots))


class ModelWriter:
    """``subproblem`` is the stage's JSON, and ``support`` has each random variable's values."""

    def __init__(
        self, stage: Stage, states: Mapping[State, str], sign: float, data: Columns
    ) -> None:
        self._group = group = stage.group
        self._variables: dict[str, None] = {}
        self._constraints: dict[str, Json] = {}
        self._bounds: list[Json] = []
        self._random: dict[int, Number] = {}
        self.support: dict[str, np.ndarray] = {}
        self._data_names = {
            (side * own[group.nodes] + 0.0).tobytes(): (path_name(path), side)
            for side in (-1.0, 1.0)
            for path, own in data.items()
            if own.dtype != object
        }
        own = list(map(self._variable, group.columns.labels()))
        handed = dict(zip(stage.outgoing, stage.state_columns, strict=True))
        ends = {}
        for state, name in states.items():  # other readers want every state at every node
            if (column := handed.get(state, ABSENT)) == ABSENT:
                self._limit(out := self._variable(f"{name}_out"), ((), 0.0), ((), 0.0))
            else:
                out = own[column]
            ends[name] = {"in": self._variable(f"{name}_in"), "out": out}
        self._used = own + [ends[states[stage.incoming[at]]]["in"] for at in group.links[:, 1]]
        self._add_rows()
        limits = zip(own, self._numbers(group.lower), self._numbers(group.upper), strict=True)
        for (name, lower, upper), is_integer in zip(limits, group.integer, strict=True):
            self._limit(name, lower, upper)
            if is_integer:
                self._bound(name, {"type": "Integer"})
        objective = {"sense": "min" if sign > 0 else "max", "function": self._objective(sign)}
        self.subproblem = {
            "state_variables": ends,
            "random_variables": list(self.support),
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in self._variables],
                "objective": objective,
                "constraints": [*self._constraints.values(), *self._bounds],
            },
        }

    def _variable(self, name: str) -> str:
        name = unused(str(name), self._variables)
        self._variables[name] = None
        return name

    def _numbers(self, coefficients: Coefficients) -> Iterator[Number]:
        for scale, source in zip(
            coefficients.scale.tolist(), coefficients.source.tolist(), strict=True
        ):
            factors, factor = ((), 1.0) if source == CONSTANT else self._source(source)
            yield factors, scale * factor

    def _source(self, source: int) -> Number:
        """A row of the pool. It takes the name of the data that it equals, if there are any."""
        if source not in self._random:
            row = self._group.pool[source] + 0.0
            if np.all(row == row[0]):
                self._random[source] = (), float(row[0])
            else:
                unnamed = f"random_{len(self.support) + 1}", 1.0
                name, side = self._data_names.get(row.tobytes(), unnamed)
                self.support[name := self._variable(name)] = side * row + 0.0
                self._random[source] = (name,), side
        return self._random[source]

    def _add_rows(self) -> None:
        group, matrix = self._group, self._group.matrix
        bodies: list[Terms] = [defaultdict(float) for _ in range(group.height)]
        for row, column, (random, value) in zip(
            matrix.row, matrix.column, self._numbers(matrix.values), strict=True
        ):
            bodies[row][*random, self._used[column]] += value
        sides = self._numbers(group.row_lower), self._numbers(group.row_upper)
        for name, body, lower, upper in zip(group.rows.labels(), bodies, *sides, strict=True):
            for random, value, kind, key in _sides(lower, upper):
                self._constraint(name, body, (random, value), kind, key)

    def _limit(self, name: str, lower: Number, upper: Number) -> None:
        for random, value, kind, key in _sides(lower, upper):
            if random:
                self._constraint(f"{name}_{key}", {(name,): 1.0}, (random, value), kind, key)
            else:
                self._bound(name, {"type": kind, key: value})

    def _bound(self, name: str, domain: Json) -> None:
        self._bounds.append({"function": {"type": "Variable", "name": name}, "set": domain})

    def _constraint(self, name: str, body: Terms, side: Number, kind: str, key: str) -> None:
        (random, value), name = side, unused(str(name), self._constraints, f"_{key}")
        function = _function(body | {random: -value} if random else body)
        domain = {"type": kind, key: 0.0 if random else value}
        self._constraints[name] = {"name": name, "function": function, "set": domain}

    def _objective(self, sign: float) -> Json:
        group, squares, used = self._group, self._group.quadratic, self._used
        factors: list[tuple[str, ...]] = [(), *((name,) for name in used)]
        factors += [(used[i], used[j]) for i, j in zip(squares.row, squares.column, strict=True)]
        numbers = self._numbers(Coefficients.joined(group.offset, group.cost, squares.values))
        terms: Terms = defaultdict(float)
        for own, (random, value) in zip(factors, numbers, strict=True):
            terms[*random, *own] += sign * value
        return _function(terms)


def _sides(lower: Number, upper: Number) -> list[tuple[tuple[str, ...], float, str, str]]:
    """The finite ones, each with the type of its set and the key of its number there."""
    if lower == upper:
        return [(*lower, "EqualTo", "value")]
    sides = [(*lower, "GreaterThan", "lower"), (*upper, "LessThan", "upper")]
    return [side for side in sides if math.isfinite(side[1])]


def _function(terms: Terms) -> Json:
    constant, linear, products = terms.get((), 0.0), [], []
    for factors, value in terms.items():
        if value and len(factors) == 1:
            linear.append({"variable": factors[0], "coefficient": value})
        elif value and factors:
            one, other = factors
            doubled = 2 * value if one == other else value  # the function is x'Qx / 2
            products.append({"variable_1": one, "variable_2": other, "coefficient": doubled})
    if not products:
        return {"type": "ScalarAffineFunction", "terms": linear, "constant": constant}
    parts = {"affine_terms": linear, "quadratic_terms": products, "constant": constant}
    return {"type": "ScalarQuadraticFunction", **parts}
