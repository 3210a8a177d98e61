"""Iterate until a test shows that the policy is near enough to the bound.

The policy's mean total exceeds the bound by exactly the mean, over its paths, of the sum of the
residuals. Unlike the totals, the residuals vanish as the cuts converge, so a few hundred paths
measure the gap far better than thousands of totals do. Those of the training say when to test.
"""

from __future__ import annotations

import math
import time
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from stochalm.backends.stages import Cuts, StageLPs, Unsolvable, handed_over_notes
from stochalm.base import counted
from stochalm.errors import StageError
from stochalm.graphs import Paths, sampled
from stochalm.methods import Checked, Run, Status
from stochalm.methods.sddp._checkpoint import CutCheckpoint
from stochalm.methods.sddp._following import Followed, follow, mean_and_margin
from stochalm.methods.sddp._passes import Infeasible, Passes, Visits
from stochalm.methods.sddp._team import Team
from stochalm.methods.sddp._walk import walk

STATISTICAL_GAP = 5e-3
MOST_ITERATIONS = 20_000  # where the caller sets no limit at all
USUAL_PATHS, _FEWEST_PATHS, _MOST_VALUES_KEPT = 2_000, 200, 10_000_000
_MOST_PROBLEMS_WALKED = {True: 400_000, False: 30_000}  # compiled, and not
_STANDARD_ERRORS = 3.0  # more than for 95%, since residuals are skewed and the test is repeated
_SECONDS_OF_GRACE = 1.0  # for judging the policy once the solve has been stopped
_FIRST_SELECTION = 64


@dataclass
class Trained:
    """A policy and its verdict. ``outcome`` is of the minimised program, and has no values."""

    outcome: Checked
    cuts: Cuts | None = None  # in the user's units
    margin: float | None = None  # half the width of the objective's interval
    paths: Paths | None = None
    followed: Followed | None = None
    history: list[tuple[int, float, float, float]] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    stage_error: StageError | None = None
    problems: StageLPs | None = None
    solver: str | None = None  # as the user named it


class Training:
    """One run of a team. Figures are scaled and minimised until they are reported.

    Args:
        must_walk: whether only the exact value may end it, however many problems that takes.
    """

    def __init__(
        self, team: Team, run: Run, seed: int, paths: int | None, done: int, must_walk: bool
    ) -> None:
        self._team, self._run, self._seed, self._must_walk = team, run, seed, must_walk
        self._first, self._solver, self._earlier = team.first, team.first.solver, done
        problems = self._solver.problems
        self._graph, self._factor = problems.graph, problems.cost_factor
        self._floor = min(self._factor, 1e-3)  # what a gap is relative to if the objective is 0
        self._tolerance = run.gap if run.is_gap_given else STATISTICAL_GAP
        self._is_neutral = not any(self._first.measures)
        width = np.mean([lp.width for lp in problems.stages]) * self._graph.mean_length
        self._paths = paths or int(np.clip(_MOST_VALUES_KEPT / width, _FEWEST_PATHS, USUAL_PATHS))
        self._recent: deque[tuple[float, float]] = deque(maxlen=400)  # totals and residuals
        self._bound, self._iterations, self._tests = -math.inf, 0, 0
        self._next_test, self._is_walkable = 2, False
        self._exact: float | None = None  # these two are of the cuts as they are now
        self._shortfall: float | None = None
        self._judged: tuple[float, float] | None = None
        self._trained = Trained(Checked("limit", "sddp", ""))

    def run(self, checkpoint: CutCheckpoint | None) -> Trained:
        """Train, and then judge the policy on fresh paths."""
        try:
            status, note = self._train(checkpoint)
            return self._ended(status, note) if status != "limit" else self._at_limit(note)
        except Infeasible:
            errors = self._team.each(lambda member, _: str(member.last_infeasible or ""))
            own = (member.last_infeasible for member in self._team.members)
            self._trained.stage_error = next(filter(None, own), None)
            notes = ["No first decision keeps all later stages feasible."]
            notes += [f"For one, {error}." for error in filter(None, errors)][:1]
            self._trained.outcome = self._outcome("infeasible", notes)
        except Unsolvable as error:
            self._trained.followed, self._trained.cuts = None, self._cuts()
            self._trained.outcome = replace(
                self._outcome("failed", [str(error)]), bound=self._known_bound
            )
        finally:
            if checkpoint:
                checkpoint.save(self._cuts(), self._earlier + self._iterations)
        return self._trained

    def _train(self, checkpoint: CutCheckpoint | None) -> tuple[Status, str]:
        run, team, selection = self._run, self._team, _FIRST_SELECTION
        if not np.all(self._solver.pool.count[::2][~self._graph.is_leaf]):
            team.improve(
                lambda member, number: (
                    None if number else member.backward(member.everywhere(0, member.nothing))
                )
            )
        if run.max_iterations is None and run.time_limit == math.inf:
            run = replace(run, max_iterations=MOST_ITERATIONS)
        while True:
            self._exact = self._shortfall = None
            self._recent += team.iterate()
            self._iterations += 1
            bounds = team.improve(lambda member, number: -math.inf if number else member.bound())
            self._bound = max(self._bound, *bounds)
            self._report()
            if checkpoint and checkpoint.is_due():
                checkpoint.save(self._cuts(), self._earlier + self._iterations)
            if self._iterations >= self._next_test and self._looks_converged():
                before = self._solver.solved
                if verdict := self._test():
                    return verdict
                # Tests take at most about a third of the work.
                share = (self._solver.solved - before) / max(before, 1)
                wait = run.ranks.broadcast(lambda: min(2 * share, 1.0))  # noqa: B023
                self._next_test = self._iterations * (1 + max(wait, 0.1))
            if self._iterations * team.size >= selection:
                team.select()
                selection *= 1.5
            reserve = min(self._seconds_to_follow(self._paths), run.time_limit / 10)
            if stop := replace(run, started=run.started - reserve).allreduce_stop(self._iterations):
                return "limit", stop

    def _seconds_to_follow(self, paths: int) -> float:
        """A decision in a new state takes a few times as long as a problem of the training."""
        each = (time.perf_counter() - self._solver.ready_at) / max(self._solver.solved, 1)
        return 3 * each * paths * self._graph.mean_length

    @property
    def _known_bound(self) -> float | None:
        return self._bound / self._factor if math.isfinite(self._bound) else None

    def _latest(self) -> np.ndarray:
        count = max(2, self._iterations * self._team.size // 8)
        return np.array(list(self._recent)[-count:])

    def _report(self) -> None:
        is_known = self._is_neutral and math.isfinite(self._bound)
        estimate = self._bound + self._latest()[:, 1].mean() if is_known else math.inf
        figures = self._bound / self._factor, estimate / self._factor
        seconds, number = time.perf_counter() - self._run.started, self._earlier + self._iterations
        self._trained.history.append((number, seconds, *figures))
        self._run.report(number, figures[1], figures[0])

    def _size(self, totals: np.ndarray) -> float:
        """What a statistical gap is relative to. A mean near 0 says nothing of the amounts."""
        return max(abs(self._bound), float(totals.std()), self._floor)

    def _looks_converged(self) -> bool:
        totals, residuals = (latest := self._latest()).T
        if not (math.isfinite(self._bound) and np.isfinite(latest).all()):
            return False
        return bool(residuals.mean() <= self._tolerance * self._size(totals))

    def _test(self) -> tuple[Status, str] | None:
        self._tests += 1
        if (visits := self._walk()) is None:
            return None if self._is_walkable or self._must_walk else self._test_on_paths()
        if self._is_closed():
            return "optimal", ""
        # Cuts at every state that the policy reaches also mend what random paths seldom meet.
        before = self._solver.pool.count.sum()
        self._team.improve(lambda member, number: None if number else member.backward(visits).size)
        added = self._run.ranks.broadcast(lambda: self._solver.pool.count.sum() - before)
        self._bound = max(self._bound, self._team.improve(lambda member, _: member.bound())[0])
        if self._is_closed() and not added:
            return "optimal", ""
        if not added and math.isfinite(self._exact or 0) and self._run.allreduce_stop(0) is None:
            return "failed", "No cut closes the gap further, since the rest is rounding."
        return None

    def _walk(self) -> Visits | None:
        most = math.inf if self._must_walk else _MOST_PROBLEMS_WALKED[self._solver.may_compile]

        def work(member: Passes, number: int) -> tuple[float, Visits] | None:
            return None if number else walk(member, most, lambda: not self._run.seconds_left)

        walked = self._team.each(work)[0]
        self._is_walkable = walked is not None
        self._exact, visits = walked or (None, None)
        return visits

    def _is_closed(self) -> bool:
        exact = self._exact
        if exact is None or not math.isfinite(exact):
            return False
        return abs(exact - self._bound) <= self._run.gap * max(abs(exact), self._floor)

    def _test_on_paths(self) -> tuple[Status, str] | None:
        team = self._team
        each = -(-int(np.clip(self._iterations * team.size // 4, 100, 500)) // team.size)

        def work(member: Passes, number: int) -> list[tuple[float, float]]:
            random = np.random.default_rng([self._seed, 2, self._earlier, self._tests, number])
            found = []
            for _ in range(each):
                visits = member.forward(member.path(0, random), member.nothing)
                residuals = member.backward(visits, improves=False)
                found.append((visits.total, member.shortfall(visits.nodes, residuals)))
                if not np.isfinite(found[-1]).all():
                    member.backward(visits)
                    break
            return found

        found = np.concatenate(team.improve(work))
        if not np.isfinite(found).all():
            return None
        totals, residuals = found.T
        shortfall = residuals.mean() + _STANDARD_ERRORS * residuals.std(ddof=1) / len(found) ** 0.5
        if shortfall > (allowed := self._tolerance * self._size(totals)):
            return None
        # Many more paths must all be feasible, and their totals must not contradict the residuals.
        if (judged := self._judge(self._paths)) is None:
            return None
        if self._is_neutral and judged[0] - 1.7 * judged[1] > self._bound + allowed:
            return None
        self._judged, self._shortfall = judged, shortfall / self._size(totals)
        subject = (
            "the policy's mean misses the bound by"
            if self._is_neutral
            else "the cuts fall short by"
        )
        return "converged", (
            f"On {counted(len(found), 'fresh path')}, {subject} at most "
            f"{shortfall / self._factor:.3g}, with three standard errors. That is a statistical "
            "finding and no proof."
        )

    def _judge(self, count: int) -> tuple[float, float] | None:
        """The mean total on fresh paths and its margin, unless the policy fails on one of them."""
        ranks, trained = self._run.ranks, self._trained
        if ranks.size > 1:  # so that every rank has the same values
            self._solver.restart(ranks.broadcast(self._solver.pool.since))
            self._team.take_as_shared()
        seed = np.random.SeedSequence([self._seed, 3, self._earlier, self._tests])
        paths = trained.paths = sampled(self._graph, count, seed)
        followed = follow(self._solver, paths.parent, paths.outcome)
        trained.followed = None if ranks.allreduce_any(followed.failure) else followed
        if not trained.followed:

            def mend(member: Passes, number: int) -> None:
                if not number and followed.failure:
                    member.backward(
                        _visit_before_failure(self._graph.structure.owner, paths, followed)
                    )

            self._team.improve(mend)
            return None
        totals = followed.terms() * paths.discount
        for level in followed.levels[1:]:
            totals[level.nodes] += totals[paths.parent[level.nodes]]
        totals = np.delete(totals, paths.parent[1:])
        return ranks.broadcast(
            lambda: mean_and_margin(totals, np.full(len(totals), 1 / len(totals)))
        )

    def _at_limit(self, note: str) -> Trained:
        if self._exact is None and math.isfinite(self._bound):
            self._walk()
        return self._ended("optimal", "") if self._is_closed() else self._ended("limit", note)

    def _ended(self, status: Status, note: str) -> Trained:
        trained, notes = self._trained, [note] * bool(note)
        trained.cuts, figures = self._cuts(), None
        if status == "converged":
            figures = self._judged
        elif not self._must_walk and math.isfinite(self._bound):
            seconds = max(self._run.seconds_left, _SECONDS_OF_GRACE)
            affordable = max(10, min(seconds / self._seconds_to_follow(1), self._paths))
            count = min(self._paths, self._run.ranks.broadcast(lambda: int(affordable)))
            if (figures := self._judge(count)) is None:
                notes.append("The policy still meets a stage with no solution on some paths.")
            elif count < self._paths:
                notes.append(f"There was time to judge the policy on only {count:,} fresh paths.")
        elif not self._must_walk:
            notes.append("There is no bound and no policy yet, since some node still has no cut.")
        gap = self._shortfall
        if is_exact := self._exact is not None and math.isfinite(self._exact):
            figures = self._exact or 0.0, 0.0
        if figures and (is_exact or self._is_neutral):
            if gap is None:
                gap = max(figures[0] - self._bound, 0) / max(abs(figures[0]), self._floor)
        elif figures:
            gap = None
            notes.append(
                "Under a nested risk measure the bound is of that measure, but the objective is "
                "the policy's plain mean, so the two cannot be compared."
            )
        objective, trained.margin = (
            (own / self._factor for own in figures) if figures else (None, None)
        )
        bound = self._known_bound
        if is_exact and bound is not None and objective is not None and self._is_closed():
            bound = min(bound, objective)
        trained.outcome = replace(
            self._outcome(status, notes), objective=objective, bound=bound, gap=gap
        )
        return trained

    def _outcome(self, status: Status, notes: list[str]) -> Checked:
        counts = self._team.each(
            lambda member, _: (
                member.solver.solved,
                member.solver.handed_over,
                bool(member.solver.compiled),
            )
        )
        solved, handed_over, compiled = np.sum(counts, axis=0).tolist()
        self._trained.counts = {"solved": solved, "handed_over": handed_over}
        notes += handed_over_notes(solved, handed_over)
        return Checked(
            status, "sddp", "compiled" if compiled else "highs", iterations=self._iterations,
            ranks=self._run.ranks.size, is_iterative=True, notes=tuple(notes),
        )  # fmt: skip

    def _cuts(self) -> Cuts:
        problems = self._solver.problems
        return self._solver.pool.since().scaled(1 / problems.state_unit, 1 / self._factor)


def _visit_before_failure(owner: np.ndarray, paths: Paths, followed: Followed) -> Visits:
    last = followed.levels[-1]
    assert followed.failure
    at = last.nodes.start + int(np.argmax(last.outcome == followed.failure[0]))
    return Visits(owner[paths.outcome[[max(paths.parent[at], 0)]]], followed.failure[1][None])
