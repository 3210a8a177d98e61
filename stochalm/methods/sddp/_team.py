"""Threads and ranks that make passes side by side, and exchange their cuts.

Each has its own paths and its own copy of the cuts. What they exchange is put in the order of the
ranks and threads, so the answer does not depend on which of them is fastest. The *trunk* is the
first nodes, at which all paths have the same state. In a short graph, its outcomes are shared out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, wait
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stochalm.backends.stages import Answers, Cuts, Unsolvable
from stochalm.methods.sddp._passes import Infeasible, Passes, Visits
from stochalm.parallel import RankGroup

_Value = TypeVar("_Value")
Figures = tuple[float, float]  # of a pass: its total, and the sum of its residuals
_LATER_HALF_STARTS = 0.54  # since the forward pass goes with it
_MOST_STAGES_TO_SHARE_OUTCOMES = 8  # in a longer path, the first step is too small a part


class Standing(NamedTuple):
    """The bound, and how many stage problems the busiest member has solved."""

    bound: float
    work: int


class Team:
    """All ranks must call the same methods in the same order."""

    def __init__(self, members: Sequence[Passes], ranks: RankGroup, threads: Executor) -> None:
        self.members, self.first, self._ranks, self._threads = members, members[0], ranks, threads
        self.size, self._offset = len(members) * ranks.size, len(members) * ranks.rank
        self._shared = [own.solver.pool.count.copy() for own in members]
        self._halves = {
            number: self._half_passes(member, number % 2 == 1)
            for number, member in enumerate(members, self._offset)
        }
        graph, node, self._trunk = self.first.solver.problems.graph, 0, 0
        if self.size > 1 and (graph.stages or np.inf) <= _MOST_STAGES_TO_SHARE_OUTCOMES:
            while graph.structure.survival[node] == 1:
                self._trunk += 1
                if len(outcomes := self.first.successors(node)) > 1:
                    break
                node = graph.structure.owner[outcomes[0]]

    def each(self, work: Callable[[Passes, int], _Value]) -> list[_Value]:
        """What every member of every rank makes of its own number."""

        def guarded(member: Passes, number: int) -> tuple[_Value] | Infeasible | Unsolvable:
            try:
                return (work(member, number),)
            except (Infeasible, Unsolvable) as verdict:  # at which all must end alike
                return verdict

        others = [
            self._threads.submit(guarded, member, self._offset + number)
            for number, member in enumerate(self.members[1:], 1)
        ]
        try:
            own = [guarded(self.first, self._offset)]
        finally:
            wait(others)
        found = self._ranks.allgather(own + [other.result() for other in others])
        results = [result for theirs in found for result in theirs]
        for result in results:
            if isinstance(result, Exception):
                raise result
        return [result[0] for result in results if isinstance(result, tuple)]

    def improve(self, work: Callable[[Passes, int], _Value]) -> list[_Value]:
        """As ``each``. Afterwards every member has the cuts that the others made meanwhile."""
        if self.size == 1:
            return [work(self.first, 0)]

        def with_cuts(member: Passes, number: int) -> tuple[_Value, Cuts]:
            value = work(member, number)
            return value, member.solver.pool.since(self._shared[number - self._offset])

        values, cuts = zip(*self.each(with_cuts), strict=True)
        for number, member in enumerate(self.members, self._offset):
            others = Cuts(
                *map(np.concatenate, zip(*cuts[:number], *cuts[number + 1 :], strict=True))
            )
            order = np.argsort(others.pool, kind="stable")
            member.solver.pool.add(Cuts(*(part[order] for part in others)))
        self.take_as_shared()
        return list(values)

    def alone(self, work: Callable[[Passes], _Value]) -> _Value:
        """What the first member of the first rank works out. The others get any cuts of it."""
        found: list[Any] = self.improve(lambda member, number: None if number else work(member))
        return found[0]

    def take_as_shared(self) -> None:
        """Note that the members' cuts need not be exchanged."""
        self._shared = [own.solver.pool.count.copy() for own in self.members]

    def iterate(self) -> tuple[list[Figures], Standing]:
        """A forward and a backward pass by each."""
        if self._trunk:
            return self._iterate_with_trunk(), self.standing()
        if self.size == 1:
            only = self.first
            visits = only.forward(only.sampler.path(), only.nothing)
            return [_figures(only, visits, only.backward(visits))], _standing(only)
        halves = (self.improve(lambda _, number: next(self._halves[number])) for _ in range(2))
        figures, standings = zip(*(own for half in halves for own in half if own), strict=True)
        return list(figures), Standing(*map(max, zip(*standings, strict=True)))

    def _half_passes(
        self, member: Passes, is_late: bool
    ) -> Iterator[tuple[Figures, Standing] | None]:
        """Every other member runs half a pass behind.

        So each half of a backward pass has the cuts of the one before it, as with one member.
        """
        if is_late:
            yield None
        while True:
            visits = member.forward(member.sampler.path(), member.nothing)
            middle = round(_LATER_HALF_STARTS * len(visits.nodes))
            residuals = member.backward(visits, first=middle)
            yield None
            residuals[:middle] = member.backward(
                Visits(visits.nodes[:middle], visits.states[:middle])
            )
            yield _figures(member, visits, residuals), _standing(member)

    def _iterate_with_trunk(self) -> list[Figures]:
        trunk = self._trunk

        def passes(member: Passes, _: int) -> tuple[Visits, float]:
            visits = member.forward(member.sampler.path(), member.nothing)
            residuals = member.backward(visits, first=trunk)
            head = Visits(visits.nodes[:trunk], visits.states[:trunk], visits.total)
            return head, member.shortfall(visits.nodes[trunk:], residuals[trunk:])

        heads, sums = zip(*self.improve(passes), strict=True)
        shared = sum(self._shared_step(heads[0], at) for at in reversed(range(len(heads[0].nodes))))
        return [(head.total, own + shared) for head, own in zip(heads, sums, strict=True)]

    def standing(self) -> Standing:
        """The bound by the cuts that there are now."""
        return self.alone(_standing)

    def _shared_step(self, visits: Visits, at: int) -> float:
        parts = np.array_split(self.first.successors(visits.nodes[at]), self.size)
        node, state = visits.nodes[at], visits.states[at]
        solved = self.each(lambda member, number: member.solve_all(parts[number], state))
        answers = Answers(*map(np.concatenate, zip(*solved, strict=True)))
        if self.first.without_bound(np.concatenate(parts), answers) is not None:
            return self.alone(lambda first: first.backward(Visits(node[None], state[None]))[0])
        residual = self.each(lambda member, _: member.finish_step(node, state, answers, True))[0]
        self.take_as_shared()
        return residual

    def select(self) -> None:
        """Drop the cuts that are nowhere the highest."""

        def selected(member: Passes, _: int) -> None:
            member.solver.pool.select()
            member.solver.restart()

        self.each(selected)
        self.take_as_shared()


def _standing(member: Passes) -> Standing:
    return Standing(member.bound(), member.solver.solved)


def _figures(member: Passes, visits: Visits, residuals: np.ndarray) -> Figures:
    return visits.total, member.shortfall(visits.nodes, residuals)
