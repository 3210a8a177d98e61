"""The node rule of a StochOptFormat file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import ProductExpression, RangedExpression, SumExpression

from stochalm.algebra.tracing import BY_NAME, Node
from stochalm.formats.sof._subproblem import Subproblem, Terms, unused

SUBPROBLEM, SUPPORT = "subproblem", "support"  # the keys of the graph's data
_HOLDERS = ("column", "given", "row", "whole")


class SofRule:
    """Build the subproblem that a node names. A node that names none holds the initial state.

    The file's variables are the entries of ``column``, or of ``given`` if they are not decisions,
    since a component cannot have every name. Each state is an Expression of its own name.
    """

    def __init__(self, subproblems: Mapping[str, Subproblem], initial: Mapping[str, float]) -> None:
        self.subproblems, self._initial = subproblems, initial
        everyone = subproblems.values()
        states = dict.fromkeys([*initial, *(state for own in everyone for state in own.outgoing)])
        taken = {"", *_HOLDERS, *dir(pyo.Block(concrete=True))}
        for own in everyone:
            taken.update(name for name in own.variables if own.outgoing.get(name) != name)
        self._components: dict[str, str] = {}
        for state in sorted(states, key=taken.__contains__):
            self._components[state] = unused(state, taken, "_state")
            taken.add(self._components[state])

    def __call__(self, m: Any, node: Node, parent: Any) -> Any:
        if SUBPROBLEM not in node:
            for state, value in self._initial.items():
                m.add_component(self._components[state], pyo.Var(bounds=(value, value)))
            return None
        own = self.subproblems[node[SUBPROBLEM]]
        given = {name: node[SUPPORT][name] for name in own.random}
        for state, name in own.incoming.items():
            given[name] = (
                self._initial[state]
                if parent is None
                else parent.component(self._components[state])
            )
        m.column = pyo.Var(list(own.bounds))
        for name, (lower, upper) in own.bounds.items():
            variable = m.column[name]
            variable.bounds = _finite(lower), _finite(upper)
            if name in own.integers:
                variable.domain = pyo.Integers
        m.given = pyo.Expression(list(given), initialize=given)
        values = dict(m.column.items()) | given
        for state, name in own.outgoing.items():
            m.add_component(self._components[state], pyo.Expression(expr=values[name]))

        def body(terms: Terms) -> Any:
            parts = []
            for factors, part in terms.items():
                for name in factors:
                    part = ProductExpression((part, values[name]))
                parts.append(part)
            return SumExpression(parts)

        rows: dict[str, Any] = {}
        for label, (lower, terms, upper) in own.rows.items():
            ranged = RangedExpression((_finite(lower), body(terms), _finite(upper)), False)
            rows[label] = (ranged.arg(1), lower) if lower == upper else ranged
        if whole := [name for name in given if name in own.integers]:
            m.whole = pyo.Var(whole, domain=pyo.Integers)
            rows |= {unused(f"whole[{name}]", rows): m.whole[name] == given[name] for name in whole}
        m.row = pyo.Constraint(list(rows))
        for label, row in rows.items():
            m.row[label] = row
        for holder in (m.column, m.given, m.row):
            setattr(holder, BY_NAME, True)
        return body(own.objective)


def _finite(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None
