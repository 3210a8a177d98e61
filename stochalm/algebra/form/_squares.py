"""Write a convex quadratic term as curves: sum_k weight_k t_k, with t_k >= (v_k . u)^2."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochalm.algebra.form._compiled import NO_ENTRIES, Auxiliary, Coefficients, NodeClass, Value
from stochalm.algebra.form._convexity import precision
from stochalm.algebra.form._curve import Curve, CurveForm
from stochalm.algebra.form._draft import Draft, Linear

_NUMBERS = [-1.0, 1.0, 0.0, 0.0, 1.0, 0.0, 1.0]  # two points, and those of 0 + 0 x + 1 (x * x)
_SQUARE = CurveForm((2, ((4, "*", ((5, ()), (5, ()))),)), 2, len(_NUMBERS), 1, False)


def squares_as_curves(group: NodeClass) -> NodeClass:
    """The class with a linear objective. Each node's term must be convex."""
    if not len(group.quadratic):
        return group
    draft = Draft(replace(group, quadratic=NO_ENTRIES, own_term=group.term()), None)
    cost, curves, rows = draft.term, [], group.height
    for number, (weight, argument) in enumerate(_squares(group, draft)):
        name = Auxiliary(f"square {number}")
        (stage, column), *others = argument.terms
        if others or stage < group.stage:
            own = draft.variable(Auxiliary(f"argument of {name}"))
            draft.row(Auxiliary(f"argument of {name}"), own - argument, 0.0, 0.0)
            column, rows = next(iter(own.terms))[1], rows + 1
        value = draft.variable(name, 0.0)
        draft.row(name, value * -1.0, -np.inf)
        curves.append(Curve(_SQUARE, rows, next(iter(value.terms))[1], column))
        cost, rows = cost + value * weight, rows + 1
    draft.cost = cost
    numbers = Coefficients.constant(_NUMBERS * len(curves))
    return replace(
        draft.finished(),
        convex_rows=(*group.convex_rows, *curves),
        curve_numbers=Coefficients.joined(group.curve_numbers, numbers),
    )


def _squares(group: NodeClass, draft: Draft) -> list[tuple[Value, Linear]]:
    """The weights and arguments, from the eigenvectors of each block of coupled columns."""
    terms, columns = group.quadratic, draft.columns_of(group.links)
    pattern = sparse.coo_array(
        (np.ones(len(terms)), (terms.row, terms.column)), (len(columns),) * 2
    )
    block = csgraph.connected_components(pattern, directed=False)[1]
    found: list[tuple[Value, Linear]] = []
    for number in np.unique(block[terms.row]):
        own, used = terms[block[terms.row] == number], np.flatnonzero(block == number)
        if len(used) == 1:
            found.append((draft.value(own.values, 0), Linear({columns[used[0]]: 1.0})))
            continue
        varies = np.any(own.values.source >= 0)
        values = group.values(own.values, slice(None if varies else 1)).T
        halves = np.zeros((len(values), len(used), len(used)))
        halves[:, np.searchsorted(used, own.row), np.searchsorted(used, own.column)] = values / 2
        matrices = halves + halves.transpose(0, 2, 1)
        unit = np.sqrt(np.einsum("kii->ki", matrices))
        divisor = np.where(unit > 0, unit, 1.0)
        weights, vectors = np.linalg.eigh(matrices / divisor[:, None] / divisor[:, :, None])
        vectors = np.where(np.abs(vectors) < precision(len(used)), 0.0, vectors) * unit[:, :, None]
        weights[weights <= precision(len(used))] = 0
        node = slice(None) if varies else 0
        for k in np.flatnonzero(weights.any(axis=0)):
            argument = {columns[column]: vectors[node, at, k] for at, column in enumerate(used)}
            found.append((weights[node, k], Linear(argument)))
    return found
