"""The pattern of each class's share of the Newton system, and the order to eliminate it in.

A node's *front* holds its variables, its rows, and its *boundary*: the variables of ancestors
that it or its descendants use. Eliminating the first two leaves a small matrix on the boundary,
which is added to the parent's front. This is a multifrontal LDL' factorisation whose elimination
tree is the scenario tree, so rules may reach any number of stages back at no extra cost.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochalm.algebra.form import Compiled, NodeClass
from stochalm.methods.interior._standard import StandardClass, standard_form
from stochalm.parallel import RankGroup

Column = tuple[int, int]  # an ancestor's stage, and the variable there
Watch = Callable[[int], None]  # hears of each column's entries in the factor, and may raise to stop


@dataclass
class Front:
    """Everything is numbered in the order of elimination: variables, rows, then the boundary."""

    standard: StandardClass
    stage: int
    own: int
    boundary: list[Column]
    column_position: np.ndarray  # of the standard form's variables and links
    row_position: np.ndarray
    below: list[list[int]]  # the factor's rows under each diagonal entry, rising
    received: list[tuple[int, int]]  # (column, row) that children add to, sorted

    def position(self, column: Column) -> int:
        """Where a variable of this node or of its boundary stands."""
        if column[0] == self.stage:
            return int(self.column_position[column[1]])
        return self._boundary_position[column]

    @cached_property
    def _boundary_position(self) -> dict[Column, int]:
        return {column: self.own + place for place, column in enumerate(self.boundary)}

    def sent(self) -> list[tuple[Column, Column]]:
        """The entries of the matrix that is left on the boundary."""
        return [
            (column, self.boundary[row - self.own])
            for place, column in enumerate(self.boundary, self.own)
            for row in (place, *self.below[place])
        ]


def analyse(compiled: Compiled, ranks: RankGroup, watch: Watch) -> list[Front]:
    """The front of each class."""
    from_children: list[set[tuple[Column, Column]]] = [set() for _ in compiled.classes]
    fronts = []
    for index, group in reversed(list(enumerate(compiled.classes))):
        if index == compiled.top - 1:  # the top must make room for what any rank will send
            by_rank = ranks.allgather(from_children[: compiled.top])
            from_children = [set().union(*sent) for sent in zip(*by_rank, strict=True)]
        fronts.append(_front(group, from_children[index], watch))
        if group.parent >= 0:
            from_children[group.parent].update(fronts[-1].sent())
    return fronts[::-1]


def _front(group: NodeClass, received: set[tuple[Column, Column]], watch: Watch) -> Front:
    standard = standard_form(group)
    width, own = standard.width, standard.width + len(standard.right_side)
    links = [(stage, column) for stage, column in group.links.tolist()]
    passed_on = {column for column, _ in received if column[0] < group.stage}
    boundary = sorted(passed_on.union(links), reverse=True)
    vertex = {column: own + place for place, column in enumerate(boundary)}
    of_column = np.array([*range(width), *(vertex[link] for link in links)], dtype=np.int64)
    incoming = [[vertex.get(column, column[1]) for column in pair] for pair in sorted(received)]

    neighbours: list[set[int]] = [set() for _ in range(own + len(boundary))]
    matrix, hessian = standard.matrix, standard.hessian
    for one, other in (
        *zip((width + matrix.row).tolist(), of_column[matrix.column].tolist(), strict=True),
        *zip(of_column[hessian.row].tolist(), of_column[hessian.column].tolist(), strict=True),
        *incoming,
    ):
        if one != other:
            neighbours[one].add(other)
            neighbours[other].add(one)

    # With the variables first, each half is a Cholesky factorisation, which needs no pivoting.
    order = [
        *_eliminate(neighbours, range(width), watch),
        *_eliminate(neighbours, range(width, own), watch),
        *range(own, len(neighbours)),
    ]
    position = np.argsort(order).astype(np.int64)
    place = position.tolist()
    below = []
    for one in order:
        watch(0)
        below.append(sorted(place[other] for other in neighbours[one] if place[other] > place[one]))
    entries = {(min(place[a], place[b]), max(place[a], place[b])) for a, b in incoming}
    return Front(
        standard, group.stage, own, boundary, position[of_column], position[width:own], below,
        sorted(entries),
    )  # fmt: skip


def _eliminate(neighbours: list[set[int]], vertices: range, watch: Watch) -> list[int]:
    """Eliminate by minimum degree. Each vertex keeps the neighbours that it had at its turn."""
    queue = [(len(neighbours[vertex]), vertex) for vertex in vertices]
    heapq.heapify(queue)
    order: dict[int, None] = {}
    clique: set[int] = set()
    while queue:
        degree, vertex = heapq.heappop(queue)
        if vertex in order or degree != len(neighbours[vertex]):
            continue
        order[vertex] = None
        adjacent = neighbours[vertex]
        watch(len(adjacent))
        fills = not adjacent <= clique  # spares dense blocks a cubic cost
        clique = adjacent
        for other in adjacent:
            if fills:
                neighbours[other] |= adjacent
                neighbours[other].discard(other)
            neighbours[other].discard(vertex)
            if other in vertices:
                heapq.heappush(queue, (len(neighbours[other]), other))
    return list(order)
