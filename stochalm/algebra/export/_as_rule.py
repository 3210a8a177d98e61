"""A compiled form as a node rule: all of a program from a file, or what risk adds to a rule."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, RangedExpression

from stochalm.algebra.form import Coefficients, Compiled
from stochalm.algebra.tracing import Node, Rule, members, node_term, reader_of

_ADDED = "stochalm_risk"


class CompiledRule:
    """Give each node the variable ``column`` and the constraint ``row``, indexed by name.

    As indices, names can be any text. As components, ``name`` or ``index`` would clash with
    Pyomo's own, and a row with the column of the same name.

    With a ``rule``, that fills the block, and only what the compiled form has beyond it is added,
    in a last block within it.
    """

    def __init__(self, compiled: Compiled, rule: Rule | None = None, seconds: float = 0.0) -> None:
        self.compiled, self._rule = compiled, rule
        self.seconds = seconds  # that the compiled form took to build

    @cached_property
    def _class_of(self) -> np.ndarray:
        class_of = np.zeros(len(self.compiled.tree), dtype=int)
        for index, group in enumerate(self.compiled.classes):
            class_of[group.nodes] = index
        return class_of

    def __call__(self, m: Any, node: Node, parent: Any) -> Any:
        if self._rule is None:
            return self._fill(m, node, parent, [], 0)
        term = node_term(self._rule, m, node, parent)
        variables = [
            variable
            for _, component, entries in members(m, pyo.Var)
            if not component.is_reference()
            for _, variable in entries
        ]
        rows = sum(len(entries) for _, _, entries in members(m, pyo.Constraint))
        m.add_component(_ADDED, pyo.Block())
        above = None if parent is None else parent.component(_ADDED)
        compiled_term = self._fill(m.component(_ADDED), node, above, variables, rows)
        return term if self.compiled.nonlinear else compiled_term

    def _fill(self, m: Any, node: Node, parent: Any, given: list[Any], first_row: int) -> Any:
        compiled, position = self.compiled, reader_of(node).position
        group = compiled.classes[self._class_of[position]]
        slot = int(np.searchsorted(group.nodes, position))

        def here(coefficients: Coefficients) -> list[float]:
            values: list[float] = group.values(coefficients, slice(slot, slot + 1))[:, 0].tolist()
            return values

        new = slice(len(given), None)
        m.column = pyo.Var(group.columns.labels()[new])
        own = [*given, *m.column.values()]
        bounds = zip(here(group.lower[new]), here(group.upper[new]), strict=True)
        for variable, is_integer, (lower, upper) in zip(
            own[new], group.integer[new], bounds, strict=True
        ):
            variable.domain = pyo.Integers if is_integer else pyo.Reals
            variable.bounds = _finite(lower), _finite(upper)
            # Solvers leave a variable that no row uses at this value.
            nearest = min(max(0.0, lower), upper)
            whole = math.ceil(nearest) if nearest > 0 else math.floor(nearest)
            variable.set_value(whole if is_integer else nearest, skip_validation=True)
        m.lineage = lineage = (*(() if parent is None else parent.lineage), own)
        used = own + [lineage[stage][column] for stage, column in group.links.tolist()]

        bodies: list[list[Any]] = [[] for _ in range(group.height)]
        matrix = group.matrix[group.matrix.row >= first_row]
        entries = zip(matrix.row.tolist(), matrix.column.tolist(), here(matrix.values), strict=True)
        for row, column, value in entries:
            if value:
                bodies[row].append(MonomialTermExpression((value, used[column])))
        new = slice(first_row, None)
        labels = group.rows.labels()[new]
        m.row = pyo.Constraint(labels)
        limits = zip(here(group.row_lower[new]), here(group.row_upper[new]), strict=True)
        for label, terms, (lower, upper) in zip(labels, bodies[new], limits, strict=True):
            body = LinearExpression(terms)
            # Unlike a tuple, this may lack both limits, and every row must keep its place.
            ranged = RangedExpression((_finite(lower), body, _finite(upper)), False)
            m.row[label] = (body, lower) if lower == upper else ranged

        squares = group.quadratic
        products = zip(squares.row, squares.column, here(squares.values), strict=True)
        costs = zip(here(group.cost), used, strict=True)
        return (
            compiled.sign * here(group.offset)[0]
            + sum(compiled.sign * cost * variable for cost, variable in costs if cost)
            + sum(compiled.sign * value * used[i] * used[j] for i, j, value in products if value)
        )


def _finite(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None
