"""The values of named expressions, and of the nodes' terms, at a solution."""

from __future__ import annotations

import numpy as np

from stochalm.algebra.form._compiled import Compiled, Expressions


class Reported:
    """Keeps the values of those ancestors' expressions that others refer to."""

    def __init__(self, compiled: Compiled, x: np.ndarray) -> None:
        self._compiled, self._x = compiled, x
        self._kept: dict[int, np.ndarray] = {}

    def values(self, index: int, span: slice, terms: Expressions) -> np.ndarray:
        """Some of a class's expressions: a row an expression, a column a node."""
        wanted, pending = set(), self._referred_to(index, terms)
        while pending:
            above = pending.pop()
            if above not in self._kept and above not in wanted:
                wanted.add(above)
                pending += self._referred_to(above, self._named(above))
        for above in sorted(wanted):
            named = self._named(above)
            self._kept[above] = self._evaluate(above, slice(0, len(named.names)), named)
        return self._evaluate(index, span, terms)

    def _named(self, index: int) -> Expressions:
        named = self._compiled.classes[index].expressions
        assert named is not None
        return named

    def _referred_to(self, index: int, terms: Expressions) -> list[int]:
        references = terms.links[terms.links[:, 1] < 0]
        return [above for above, _ in self._compiled.ancestors(index, references)]

    def _evaluate(self, index: int, span: slice, terms: Expressions) -> np.ndarray:
        compiled, group = self._compiled, self._compiled.classes[index]
        linked = np.empty((len(terms.links), group.size))
        for above, here, slot in compiled.link_owners(index, terms.links):
            for link, column in zip(here, terms.links[here, 1], strict=True):
                owner = self._kept[above] if column < 0 else compiled.column_block(self._x, above)
                linked[link] = owner[max(column, ~column), slot]
        factors = [*compiled.column_block(self._x, index), *linked, 1.0]
        values = np.zeros((span.stop - span.start, group.size))
        for term in np.flatnonzero((terms.row >= span.start) & (terms.row < span.stop)):
            product = factors[terms.first[term]] * factors[terms.second[term]]
            values[terms.row[term] - span.start] += (
                group.values(terms.values[term : term + 1])[0] * product
            )
        return values
