"""The forward and the backward pass.

The forward pass decides along a path. The backward pass returns along it, solves every successor
of each node at the state that the node handed on, and averages their Lagrangian bounds into a cut.
The *residual* is by how much that average exceeded the node's cuts there.

Compiled code runs both passes for as long as every problem is certified. It leaves any other step
to the methods here, which can do them all.
"""

from __future__ import annotations

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochalm.backends.stages import (
    IMPROVEMENT,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    Answers,
    Cuts,
    StageLPs,
    StageSolver,
    Steps,
)
from stochalm.errors import StageError
from stochalm.methods.sddp._faults import (
    INFEASIBLE_ANYWHERE,
    INFEASIBLE_HERE,
    UNBOUNDED_STAGE,
    stage_error,
)

if TYPE_CHECKING:
    from stochalm.risk import NestedMeasure

_MOST_REACH = 1e8  # in scaled units; a cost that still falls out there is taken to fall for ever
_MOST_OUTCOMES_IN_TOUR = 2_000
_MOST_FEASIBILITY_CUTS = 3  # from one step


class Infeasible(Exception):
    """No decision at the root keeps all later stages feasible."""


class Visits(NamedTuple):
    """Nodes in the order of a forward pass, each with the state that it handed on."""

    nodes: np.ndarray
    states: np.ndarray
    total: float = np.nan
    boxed: dict[int, StageError] = {}  # noqa: RUF012 (never changed) the unbounded steps


def steps_of(problems: StageLPs, tails: Sequence[tuple[float, float] | None]) -> Steps:
    """What each node's backward step solves, in an order in which neighbours are alike."""
    graph = problems.graph
    start, outcome, chance = graph.successors
    place = np.zeros(graph.outcomes, dtype=np.int64)
    for lp in problems.stages:
        place[lp.stage.group.nodes[_tour(lp.random)]] = np.arange(lp.stage.group.size)
    before = np.repeat(np.arange(len(graph)), np.diff(start))
    order = np.lexsort((place[outcome], problems.block_of[outcome], before))
    outcome, alike = outcome[order], defaultdict(list)
    keys = [outcome[start[node] : start[node + 1]].tobytes() for node in range(len(graph))]
    for node, key in enumerate(keys):
        alike[key].append(node)
    sharing = [[n, *(m for m in alike[key] if m != n)] if key else [] for n, key in enumerate(keys)]
    tail, weight = np.array([own or (-1.0, 0.0) for own in tails]).T.copy()
    return Steps(
        start, outcome, chance[order], np.cumsum([0, *map(len, sharing)]),
        np.array([node for own in sharing for node in own], dtype=np.int64), tail, weight,
    )  # fmt: skip


def _tour(points: np.ndarray) -> np.ndarray:
    """From the lowest along the direction of most spread, always on to the nearest that is left."""
    if len(points) < 3 or not points.size:
        return np.arange(len(points))
    points = np.nan_to_num(points, posinf=0, neginf=0)
    points = points - points.mean(axis=0)
    along = points @ np.linalg.svd(points[:200], full_matrices=False)[2][0]
    if len(points) > _MOST_OUTCOMES_IN_TOUR:
        return np.argsort(along, kind="stable")
    products = points @ points.T
    distance, tour = np.diag(products) - 2 * products, [int(along.argmin())]
    while len(tour) < len(points):
        distance[:, tour[-1]] = np.inf
        tour.append(int(distance[tour[-1]].argmin()))
    return np.array(tour)


class Passes:
    """One thread's passes, with its own cuts and its own random paths."""

    def __init__(
        self, solver: StageSolver, steps: Steps, measures: Sequence[NestedMeasure | None],
        random: np.random.Generator, is_out_of_time: Callable[[], bool],
    ) -> None:  # fmt: skip
        self.solver, self.steps, self.measures = solver, steps, measures
        self._random, self._is_out_of_time = random, is_out_of_time
        self._graph, self._owner = solver.problems.graph, solver.problems.owner
        self._totals = np.append(0, np.cumsum(steps.chance)).tolist()
        self._start, self._outcome = steps.start.tolist(), steps.outcome.tolist()
        self._going_on, self._owners = self._graph.structure.survival.tolist(), self._owner.tolist()
        self._pending: dict[int, tuple[int, np.ndarray, int]] = {}  # nodes that lack a bound
        self.last_infeasible: StageError | None = None
        self.nothing = np.zeros(solver.problems.states)

    def path(self, first: int = 0, random: np.random.Generator | None = None) -> np.ndarray:
        """Outcomes drawn one after another, from this one until the process stops."""
        path, totals, start = [first], self._totals, self._start
        while True:
            for stop, choice in (random or self._random).random((64, 2)).tolist():
                node = self._owners[path[-1]]
                if stop >= self._going_on[node]:
                    return np.array(path)
                low, high = start[node], start[node + 1]
                path.append(self._outcome[bisect(totals, totals[low] + choice, low + 1, high) - 1])

    def forward(self, path: np.ndarray, incoming: np.ndarray) -> Visits:
        """Decide along a path, as far as its problems are feasible."""
        solver, boxed = self.solver, {}
        states, terms = np.zeros((len(path) + 1, len(incoming))), np.zeros(len(path))
        states[0], at = incoming, 0
        while (at := solver.forward(path, states, terms, at)) < len(path):
            answer = solver.solve(path[at : at + 1], states[at : at + 1], decides=True)
            if answer.status[0] == INFEASIBLE:
                self._note_infeasible(path[at], states[at], answer.slope[0])
                return Visits(self._owner[path[:at]], states[1 : at + 1], np.inf, boxed)
            if answer.status[0] == UNBOUNDED:
                boxed[at] = self._unbounded(path[at], states[at])
            states[at + 1], terms[at], at = answer.state[0], answer.term[0], at + 1
        return Visits(self._owner[path], states[1:], float(terms.sum()), boxed)

    def backward(self, visits: Visits, improves: bool = True, first: int = 0) -> np.ndarray:
        """The residual at each visit, which is infinite where it is not known."""
        nodes, states, solver = visits.nodes, visits.states, self.solver
        residuals, at = np.full(len(nodes), np.inf), len(nodes) - 1
        while at >= first:
            until = max([first, *(k + 1 for k in visits.boxed if k <= at)])
            at = solver.backward(self.steps, nodes, states, improves, residuals, at, until)
            if at < first or self._is_out_of_time():
                break
            outcomes = self.successors(nodes[at])
            answers = solver.solve(outcomes, np.tile(states[at], (len(outcomes), 1)), False)
            residuals[at] = self.finish_step(visits, at, answers, improves)
            at -= 1
        return residuals

    def successors(self, node: int) -> np.ndarray:
        """The outcomes that a node's step solves."""
        return self.steps.outcome[self._start[node] : self._start[node + 1]]

    def finish_step(self, visits: Visits, at: int, answers: Answers, improves: bool) -> float:
        """Make cuts of the answers for a visit's successors, and give its residual."""
        node, state, steps = visits.nodes[at], visits.states[at], self.steps
        if not len(outcomes := self.successors(node)):
            return 0.0
        pool, owners = self.solver.pool, self._owner[outcomes]
        sharing = steps.sharing[steps.sharing_start[node] : steps.sharing_start[node + 1]]
        values = answers.level + answers.slope @ state
        if len(failed := np.flatnonzero(answers.status == INFEASIBLE)):
            failed = failed[np.argsort(-values[failed], kind="stable")]
            self._note_infeasible(outcomes[failed[0]], state, answers.slope[failed[0]])
            distinct = np.sort(np.unique(answers.slope[failed], axis=0, return_index=True)[1])
            for one in sharing if improves else ():
                for k in failed[distinct[:_MOST_FEASIBILITY_CUTS]]:
                    self._add(2 * one + 1, answers.level[k], answers.slope[k], state)
            return np.inf
        lacks_bound = (pool.count[2 * owners] == 0) & ~self._graph.is_leaf[owners]
        for k in np.flatnonzero((answers.status != SOLVED) | lacks_bound):
            if answers.status[k] == UNBOUNDED:
                self._unbounded(outcomes[k], state)
            self._pending[owners[k]] = node, state.copy(), outcomes[k]
            return np.inf

        residuals, factor = [], self.solver.problems.cost_factor
        for one in sharing if improves else sharing[:1]:
            chance = steps.chance[self._start[one] : self._start[one + 1]]
            value, weights = judged(self.measures[one], values, chance, factor)
            level = weights @ answers.level + (value - weights @ values)
            residuals.append(value - pool.heights(2 * one, state).max(initial=-np.inf))
            if improves and residuals[-1] > IMPROVEMENT * (1 + abs(value)):
                self._add(2 * one, level, weights @ answers.slope, state)
        if improves and at in visits.boxed and residuals[0] <= 1e-3 * (1 + np.abs(values).max()):
            # The cuts are right at the edge of the box, and the cost still falls beyond it.
            self.solver.reach[node] *= 10
            if self.solver.reach[node] > _MOST_REACH:
                raise visits.boxed[at]
        return np.inf if at in visits.boxed else max(residuals[0], 0.0)

    def _add(self, pool: int, level: float, slope: np.ndarray, state: np.ndarray) -> None:
        self.solver.pool.add(Cuts(np.array([pool]), np.array([level]), slope[None], state[None]))

    def _unbounded(self, outcome: int, state: np.ndarray) -> StageError:
        error = stage_error(self.solver, outcome, state, UNBOUNDED_STAGE)
        if self._graph.is_leaf[self._owner[outcome]]:
            raise error
        return error

    def _note_infeasible(self, outcome: int, state: np.ndarray, slope: np.ndarray) -> None:
        is_own_fault = not self.solver.blames_future[outcome]
        if is_own_fault and not slope.any():
            raise stage_error(self.solver, outcome, state, INFEASIBLE_ANYWHERE)
        if is_own_fault:
            self.last_infeasible = stage_error(self.solver, outcome, state, INFEASIBLE_HERE)
        if not slope.any():
            raise Infeasible

    def shortfall(self, nodes: np.ndarray, residuals: np.ndarray) -> float:
        """The sum of a path's residuals, each times the chance of going on from its node."""
        chance = self._graph.structure.survival[nodes]
        return float(chance @ np.where(chance > 0, residuals, 0))

    def revisit(self) -> None:
        """Make a pass through a node whose problem was unbounded, or which has no cut yet."""
        if self._pending:
            node, state, outcome = self._pending.popitem()[1]
            rest = self.forward(self.path(outcome), state)
            boxed = {at + 1: error for at, error in rest.boxed.items()}
            self.backward(
                Visits(np.append(node, rest.nodes), np.vstack([state, rest.states]), boxed=boxed)
            )

    def sweep(self) -> None:
        """Visit every node once, so that each has a cut."""
        own, states = self._graph.structure, {}
        arrivals = {0: (0, self.nothing)}
        for node in self._graph.order:
            if node in arrivals and not self._graph.is_leaf[node]:
                outcome, state = arrivals[node]
                for states[node] in self.forward(np.array([outcome]), state).states:
                    for edge in self._graph.edges_from(node):
                        arrivals.setdefault(own.target[edge], (own.first[edge], states[node]))
        if states:
            self.backward(Visits(np.array(list(states)), np.array(list(states.values()))))

    def bound(self) -> float:
        """The Lagrangian bound of the root's problem."""
        answer = self.solver.solve(np.zeros(1, dtype=np.int64), self.nothing[None], decides=False)
        if answer.status[0] == INFEASIBLE:
            self._note_infeasible(0, self.nothing, answer.slope[0])
        is_known = answer.status[0] == SOLVED and (
            self.solver.pool.count[0] or self._graph.is_leaf[0]
        )
        return float(answer.level[0]) if is_known else -np.inf


def judged(
    measure: NestedMeasure | None, values: np.ndarray, chance: np.ndarray, cost_factor: float
) -> tuple[float, np.ndarray]:
    """The measure of some scaled values, and its gradient, which are their adjusted chances."""
    if measure is None:
        return float(chance @ values), chance
    costs = values / cost_factor  # a measure need not scale with its argument
    weights = np.asarray(measure.reweight(costs, chance), dtype=float)
    return cost_factor * float(measure.value(costs, chance)), weights
