"""Find the states of stage problems: what each reads of its predecessors, however indirectly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stochalm.algebra.form import (
    ABSENT,
    CONSTANT,
    Draft,
    Linear,
    NodeClass,
    Stage,
    State,
    hand_on,
    state_label,
    states_of,
)
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.graphs import PolicyGraph


class Piece(NamedTuple):
    """A class of one node's outcomes. A link ``(0, i)``, also of an expression, is ``read[i]``."""

    group: NodeClass
    read: tuple[State, ...]

    @property
    def linked(self) -> list[State]:
        """What its rows and its term use of the predecessor."""
        return [self.read[position] for position in self.group.links[:, 1]]

    def expression(self, state: State) -> list[tuple[list[int | State], Any]] | None:
        """The terms of a named expression: factors, as own columns or states, and coefficients."""
        group, named = self.group, self.group.expressions
        assert named
        if state not in (names := states_of(named.names)):
            return None
        factors = [*range(group.width), *(self.read[at] for at in named.links[:, 1])]
        return [
            ([factors[at] for at in (named.first[k], named.second[k]) if at != CONSTANT], value)
            for k in np.flatnonzero(named.row == names.index(state)).tolist()
            if np.any(value := Draft(group, None).value(named.values, k))
        ]


def with_states(
    graph: PolicyGraph, pieces: Mapping[int, list[Piece]], needed: Mapping[int, Sequence[State]]
) -> list[Stage]:
    """The stages, each of which hands on what its successors read, and what is ``needed``."""
    before, after = graph.junctions
    states: dict[int, dict[State, None]] = defaultdict(dict)
    givers: dict[int, list[int]] = defaultdict(list)
    pending: list[tuple[int, State]] = []
    for node, own in pieces.items():
        givers[after[node]].append(node)
        pending += [(after[node], state) for state in needed.get(node, ())]
        pending += [(before[node], state) for piece in own for state in piece.linked]
    for junction, state in pending:
        if state not in states[junction]:
            states[junction][state] = None
            for node in givers[junction]:
                terms = (term for piece in pieces[node] for term in piece.expression(state) or ())
                used = (one for factors, _ in terms for one in factors if isinstance(one, tuple))
                pending += [(before[node], one) for one in used]
    return [
        _stage(piece, tuple(states[before[node]]), tuple(states[after[node]]), graph.labels[node])
        for node in sorted(pieces)
        for piece in pieces[node]
    ]


def _stage(
    piece: Piece, incoming: tuple[State, ...], outgoing: tuple[State, ...], label: Any
) -> Stage:
    place = {state: at for at, state in enumerate(incoming)}
    links = np.array([(0, place[state]) for state in piece.linked], np.int64).reshape(-1, 2)
    draft = Draft(replace(piece.group, links=links), None)
    own = {state: at for at, state in enumerate(states_of(piece.group.columns))}
    columns = []
    for state in outgoing:
        if state in own or (terms := piece.expression(state)) is None:
            columns.append(own.get(state, ABSENT))
            continue
        if any(len(factors) > 1 for factors, _ in terms):
            raise _not_linear(state, label)
        if len(terms) == 1 and len(terms[0][0]) == 1 and np.all(terms[0][1] == 1):
            # Another name for a variable needs no row, unless the variable is a state already.
            (one,) = terms[0][0]
            if not isinstance(one, tuple) and one not in (*columns, *map(own.get, outgoing)):
                columns.append(one)
                continue
        parts = [
            Linear({(0, place[one]) if isinstance(one, tuple) else (1, one): value})
            for factors, value in terms
            for one in factors
        ]
        constant = sum(value for factors, value in terms if not factors)
        columns.append(hand_on(draft, state, Linear.sum([*parts, Linear({}, constant)])))
    return Stage(draft.finished(), incoming, outgoing, tuple(columns), piece.read)


def _not_linear(state: State, label: Any) -> InputError:
    return InputError(
        f"the successors of node {quoted(label)} read its {quoted(state_label(state))}, so that is "
        "a state, but it is not linear in the node's variables and in what it reads from parent; "
        "multiply those by this node's data alone, or unroll the graph to a tree"
    )


def constants_of(pieces: Sequence[Piece]) -> dict[State, float]:
    """A node's expressions and fixed variables that have one value at all its outcomes."""
    found = []
    for piece in pieces:
        group, values = piece.group, {}
        lower, upper = group.values(group.lower), group.values(group.upper)
        for at, state in enumerate(states_of(group.columns)):
            if lower[at].min() == upper[at].max():
                values[state] = float(lower[at, 0])
        assert group.expressions
        for state in states_of(group.expressions.names):
            terms = piece.expression(state) or []
            if not any(factors or np.ptp(value) for factors, value in terms):
                values[state] = float(sum(np.max(value) for _, value in terms))
        found.append(set(values.items()))
    return dict(set.intersection(*found))


def same_pieces(ones: Sequence[Piece], others: Sequence[Piece]) -> bool:
    """Whether two compilations of a node gave the same stage problems and expressions."""
    return len(ones) == len(others) and list(map(_facts, ones)) == list(map(_facts, others))


def _facts(piece: Piece) -> list[Any]:
    group, named = piece.group, piece.group.expressions
    assert named
    numbers = [group.lower, group.upper, group.row_lower, group.row_upper, group.cost, group.offset]
    numbers += [group.matrix.values, group.quadratic.values, group.curve_numbers, named.values]
    arrays = [group.nodes, group.matrix.row, group.matrix.column, group.quadratic.row]
    arrays += [group.quadratic.column, named.row, named.first, *map(group.values, numbers)]
    read = [piece.read[at] for at in named.links[:, 1]]
    return [group.columns, group.rows, piece.linked, read, *(own.tobytes() for own in arrays)]
