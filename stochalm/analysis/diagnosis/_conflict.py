"""Find a few constraints and bounds that cannot hold together, none of them needlessly.

With all of them written as ``G x >= h``, the vertices of

    {y >= 0 : G'y = 0, h.y = 1}

are exactly the irreducible infeasible sets, so one simplex solve finds one, and the least sum of
``y`` makes it small. A large program is first narrowed down to the nodes that the least violation
blames. Where only whole numbers are in the way, limits are dropped while the rest conflict.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Compiled, ExtensiveForm, Part, Scaling, stacked
from stochalm.analysis import continuous_from
from stochalm.backends import Answer, Limits, backend_named
from stochalm.methods import GAP, Run, elastic, final_relaxation, first_crossed, solve_related

MOST_COLUMNS_AT_ONCE = 5_000
_SECONDS_FOR_A_TRY = 2.0  # branch and bound need not end once an integer has lost its bounds
_BLAMED = 1e-6  # of the largest violation or price


class Limit(NamedTuple):
    """One side of a constraint or of a variable's bounds, or an equation."""

    node: int
    kind: str
    name: str
    sense: str
    limit: float


@dataclass(frozen=True)
class Conflict:
    """``is_irreducible`` is false only if time ran out on an integer program."""

    limits: list[Limit]
    is_irreducible: bool = True
    needs_integers: bool = False


def find_conflict(compiled: Compiled, run: Run) -> Conflict | None:
    """A conflict, or None if none is proved in the time."""
    if compiled.has_convex_rows:
        compiled = final_relaxation(compiled)[1]
    compiled = compiled.with_classes([group.without_objective() for group in compiled.classes])
    for suspect in _suspects(continuous_from(compiled, 0), run):
        system = _System(suspect)
        if (members := system.vertex(run)) is not None:
            return Conflict(system.named(members))
    if compiled.is_integer:
        system = _System(compiled)
        everything = np.arange(len(system.sides))
        if system.attempt(everything, run).claim == "infeasible":
            members, is_irreducible = system.filtered(everything, run)
            return Conflict(system.named(members), is_irreducible, needs_integers=True)
    return None


def _suspects(compiled: Compiled, run: Run) -> Iterator[Compiled]:
    """Ever larger parts of the tree, the likeliest to hold a conflict first."""
    if compiled.columns > MOST_COLUMNS_AT_ONCE:
        missed, price = _blame(compiled, run)
        blamed = np.flatnonzero(price > _BLAMED * price.max())
        # The nodes that give way, those that hold against them, and some of all that take part.
        holding = price * (missed <= _BLAMED * missed.max())
        orders = [blamed[np.argsort(-score[blamed], kind="stable")] for score in (missed, holding)]
        orders.append(np.random.default_rng(0).permutation(blamed))
        count = 1
        while count < 4 * len(blamed) and run.seconds_left:
            yield paths_to(compiled, np.concatenate([order[:count] for order in orders]))
            count *= 4
        if not run.seconds_left:
            return
    yield compiled


def _blame(compiled: Compiled, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the violation of its rows at the nearest plan, and the sum of their prices."""
    missed, price = np.zeros((2, len(compiled.tree)))
    if place := first_crossed(compiled):
        node = compiled.classes[place.group].nodes[place.slot]
        missed[node] = price[node] = 1
        return missed, price
    scaled = Scaling.of(compiled).scaled()
    eased = elastic(scaled)
    nearest = solve_related(eased, run.inner(GAP))
    if nearest.x is not None and nearest.y is not None:
        for index, group in enumerate(scaled.classes):
            missed[group.nodes] = eased.column_block(nearest.x, index)[group.width :].sum(axis=0)
            price[group.nodes] = np.abs(eased.row_block(nearest.y, index)).sum(axis=0)
    return missed, price


def paths_to(compiled: Compiled, nodes: np.ndarray) -> Compiled:
    """The program of these nodes and their ancestors alone."""
    left_out = np.ones(len(compiled.tree), dtype=int)
    while len(nodes):
        left_out[nodes] = 0
        nodes = np.setdiff1d(compiled.tree.parent[nodes], [-1])
    return Part.of(compiled, [left_out[group.nodes] for group in compiled.classes], 0).compiled


def by_highs(form: ExtensiveForm, run: Run) -> Answer:
    """What HiGHS's simplex, or its branch and bound, says."""
    highs = backend_named("highs")
    highs.load(form)
    return highs.solve(
        Limits(run.gap, run.seconds_left, run.threads, is_cancelled=run.is_cancelled)
    )


class _System:
    """A program's rows and then its bounds, in scaled units, as ``matrix x >= sides``."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        form = ExtensiveForm.of(Scaling.of(compiled).scaled())
        both = sparse.vstack([form.matrix, sparse.eye_array(compiled.columns)], format="csr")
        sides = np.column_stack(
            [np.append(form.row_lower, form.lower), -np.append(form.row_upper, form.upper)]
        )
        self._line, self._is_upper = np.nonzero(np.isfinite(sides))
        self._integer, self.sides = form.integer, sides[self._line, self._is_upper]
        self.matrix = sparse.diags_array(1.0 - 2 * self._is_upper) @ both[self._line]

    def vertex(self, run: Run) -> np.ndarray | None:
        """The members of an irreducible set, checked to be infeasible, or None."""
        if not len(self.sides):
            return None
        matrix = sparse.vstack([self.matrix.T, sparse.csr_array(self.sides[None])])
        right = np.append(np.zeros(self.matrix.shape[1]), 1)
        form = ExtensiveForm.linear(np.ones(len(self.sides)), matrix, right, right, 0, np.inf)
        answer = by_highs(form, run)
        if answer.solver_status != "optimal" or answer.x is None:
            return None
        for rounding in (1e-11, 0.0):
            members = np.flatnonzero(answer.x > rounding * answer.x.max())
            if self.attempt(members, run).claim == "infeasible":
                return members
        return None

    def attempt(self, members: np.ndarray, run: Run) -> Answer:
        """Try to meet these limits alone."""
        matrix = self.matrix[members]
        used = np.union1d(matrix.indices, [0] * bool(matrix.shape[1])).astype(int)
        if not len(used):  # HiGHS would call the model empty, whatever its rows
            is_met = np.all(self.sides[members] <= 0)
            return Answer("optimal") if is_met else Answer("infeasible", claim="infeasible")
        limits = self.sides[members], np.inf, -np.inf, np.inf
        whole = self._integer[used]
        form = ExtensiveForm.linear(np.zeros(len(used)), matrix[:, used], *limits, integer=whole)
        return by_highs(form, run)

    def filtered(self, members: np.ndarray, run: Run) -> tuple[np.ndarray, bool]:
        """Drop ever shorter runs of limits while the rest conflict. Was each one left tested?"""
        length, is_irreducible = len(members), True
        while length > 1:
            length, start = (min(length, len(members)) + 1) // 2, 0
            while start < len(members):
                if not run.seconds_left:
                    return members, False
                rest = np.delete(members, slice(start, start + length))
                seconds = min(run.seconds_left, _SECONDS_FOR_A_TRY)
                answer = self.attempt(rest, Run(run.gap, seconds))
                if answer.claim == "infeasible":
                    members = rest
                else:
                    start += length
                    is_irreducible &= length > 1 or answer.solver_status == "optimal"
        return members, is_irreducible

    def named(self, members: np.ndarray) -> list[Limit]:
        """The members in the user's names and units, from the root down."""
        compiled = self._compiled
        lower = [stacked(compiled, lambda g: g.row_lower), stacked(compiled, lambda g: g.lower)]
        upper = [stacked(compiled, lambda g: g.row_upper), stacked(compiled, lambda g: g.upper)]
        limits: dict[Limit, None] = {}
        for line, is_upper in zip(self._line[members], self._is_upper[members], strict=True):
            is_bound = int(line >= compiled.rows)
            starts = compiled.column_starts if is_bound else compiled.row_starts
            place = line - is_bound * compiled.rows
            index = int(np.searchsorted(starts, place, side="right")) - 1
            group = compiled.classes[index]
            entry, slot = divmod(int(place - starts[index]), group.size)
            ends = float(lower[is_bound][place]), float(upper[is_bound][place])
            found = Limit(
                int(group.nodes[slot]),
                "bound" if is_bound else "constraint",
                (group.columns if is_bound else group.rows).name(entry),
                "==" if ends[0] == ends[1] else (">=", "<=")[is_upper],
                ends[is_upper] + 0.0,
            )
            limits[found] = None
        return sorted(limits, key=lambda limit: limit.node)
