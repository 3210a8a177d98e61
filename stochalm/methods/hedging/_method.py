"""Progressive hedging that stops on a proven gap (Rockafellar and Wets; Gade and others).

    bundle b      x_b minimises  f_b(x) + w_b . x + rho |x - average|^2 / 2
    multipliers   w_b += rho (x_b - new average),  so that sum_b P_b w_b stays 0

Rho is set at the end of each *epoch* to how far the multipliers travelled over how far the
average did, as PDLP sets its primal weight. Epochs grow, so rho settles, as convergence needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.algebra.form import Compiled, Scaling
from stochalm.methods import (
    GAP,
    Checked,
    Checkpoint,
    Run,
    Snapshot,
    Verdict,
    diagnose,
    method_named,
    solve_related,
)
from stochalm.methods.hedging._anderson import Anderson
from stochalm.methods.hedging._bundles import Cut
from stochalm.methods.hedging._certificate import BundleSolver, Certificate, Solved

if TYPE_CHECKING:
    from stochalm.methods.hedging._options import ProgressiveHedging

_MOST_ITERATIONS = 2000
_ITERATIONS_BEFORE_DIAGNOSIS = 30
_PATIENCE_WHEN_NEARLY_OPTIMAL = 10  # iterations
_INTEGER_PATIENCE = 15  # iterations in which the gap does not shrink
_INTEGER_GAP_NOTE = 'The gap has stopped shrinking, as it may with integers; "ef" can close it.'
_RHO_RANGE = (1e-7, 1e7)
_FIRST_RHO = 0.3  # in scaled units
_RHO_SLACK = 3
_EPOCH_GROWTH = 1.25
# Where tangents stand in for the square, in units of the variable. Few keep branch and bound quick.
_FEW_TANGENTS, _CLOSE_TANGENTS = 4.0 ** np.arange(-3, 3), 1.5 ** np.arange(-28, 11)


def solve_by_hedging(part: Compiled, method: ProgressiveHedging, run: Run) -> Checked:
    """Solve a convex program, or an integer one as far as its Lagrangian bound allows."""
    stage = part.classes[part.top - 1].stage + 1 if part.top else None
    stage = stage or method.partition(part.stage_sizes, 1)
    return _Hedging(Cut(part, stage, method.bundles, run.ranks), method, run).search()


@dataclass(frozen=True)
class _Iterate:
    number: int
    rho: float
    average: np.ndarray
    multipliers: list[np.ndarray]


class _Hedging:
    def __init__(self, cut: Cut, method: ProgressiveHedging, run: Run) -> None:
        from stochalm.methods.hedging._engine import Engine

        compiled, self._ranks = cut.compiled, cut.ranks
        self._cut, self._run, self._method = cut, run, method
        self._is_integer = self._ranks.allreduce_any(compiled.is_integer)
        self._is_linear = self._is_integer or (
            method.names_solver and not method.backend().solves_quadratic()
        )
        self._engine = Engine(cut.probabilities, len(cut.shared), self._ranks.comm)
        scaling = Scaling.of(compiled, cut.ranks)
        self._solver = BundleSolver(cut, method.for_bundles(), run)
        self._certificate = Certificate(cut, scaling, self._solver, run.gap)
        self._unit = scaling.original_x(np.ones(compiled.columns))[cut.shared]
        # The prox term is rho * metric * x^2 / 2. Unless rho is given, units do not matter.
        self._metric = cut.on_shared(lambda group: group.weight)
        if method.rho is None:
            self._metric = self._metric / self._unit**2 / scaling.cost
        self._checkpoint = run.checkpoint and Checkpoint(run.checkpoint, compiled, "ph", cut.ranks)
        self._notes: list[str] = []
        zero = np.zeros(len(cut.shared))
        self._now = _Iterate(-1, method.rho or _FIRST_RHO, zero, [zero] * len(cut.bundles))

    def search(self) -> Checked:
        run, certificate = self._run, self._certificate
        self._resume()
        first = self._now.number + 1
        solved = certificate.raise_bound(self._now.multipliers)
        stuck = certificate.first_stuck(solved)
        if stuck and stuck.status == "infeasible":
            return self._end("infeasible", *stuck.notes)

        anderson, waited = Anderson(self._ranks), 0
        epoch, narrowest, narrowed_at = self._now, np.inf, first
        while True:
            if stuck or self._now.number >= 0:
                solved = self._pull_together()
                if stuck := certificate.first_stuck(solved):
                    return self._give_up(stuck)
            earlier = self._now
            self._update(solved)
            number = self._now.number
            if (number - first) % (1 + int(number**0.5) // 2) == 0 or self._is_integer:
                self._certify(solved)
            if number == 0:
                epoch = self._now
            elif number >= _EPOCH_GROWTH * epoch.number + 1:
                self._now = epoch = replace(self._now, rho=self._balanced_rho(epoch))
            if self._now.rho != earlier.rho or earlier.number < 0 or self._is_integer:
                anderson = Anderson(self._ranks)
            else:
                self._now = self._unpacked(
                    anderson.next(self._packed(earlier), self._packed(self._now))
                )

            run.report(number, certificate.objective, certificate.bound)
            stop = run.allreduce_stop(number - first)
            if run.max_iterations is None and number - first >= _MOST_ITERATIONS:
                stop = f"The gap was still open after {_MOST_ITERATIONS} iterations."
            distance = certificate.objective - certificate.bound
            if distance < 0.99 * narrowest or certificate.incumbent is None:
                narrowest, narrowed_at = distance, number
            if (
                self._is_integer
                and run.max_iterations is None
                and number >= narrowed_at + _INTEGER_PATIENCE
            ):
                stop = _INTEGER_GAP_NOTE
            proven = certificate.is_proof()
            if self._checkpoint and (proven or stop or self._checkpoint.is_due()):
                self._save()
            if proven or stop:
                return self._end("optimal") if proven else self._end("limit", str(stop))
            # Tangents leave the multipliers too rough for a bound, if a shared variable is free.
            lacks_bound = self._is_linear and not self._is_integer and certificate.bound == -np.inf
            waited += bool(certificate.nearly_optimal or (lacks_bound and certificate.incumbent))
            if waited == _PATIENCE_WHEN_NEARLY_OPTIMAL and (finished := self._finished()):
                return finished
            unsure = number - first == _ITERATIONS_BEFORE_DIAGNOSIS and not np.isfinite(distance)
            if unsure and (verdict := self._diagnose()):
                return self._end(*verdict)

    def _pull_together(self) -> Solved:
        now, pull = self._now, self._now.rho * self._metric
        if self._is_linear:
            tangents = _FEW_TANGENTS if self._is_integer else _CLOSE_TANGENTS
            return self._solver.solve(
                "pull",
                lambda own, at: own.pulled_linearly(
                    now.multipliers[at], pull, now.average, self._unit, tangents
                ),
            )
        return self._solver.solve(
            "pull", lambda own, at: own.pulled(now.multipliers[at], pull, now.average)
        )

    def _update(self, solved: Solved) -> None:
        now = self._now
        self._ranks.barrier()  # mpi-sppy's own exchanges have none
        average = self._engine.average(
            [top[self._cut.shared] for top in self._certificate.tops(solved)]
        )
        multipliers = self._engine.multipliers(now.multipliers, now.rho * self._metric)
        self._now = _Iterate(now.number + 1, now.rho, average, multipliers)

    def _certify(self, solved: Solved) -> None:
        """Seek a better incumbent and a better bound."""
        certificate, number = self._certificate, self._now.number
        tops = certificate.tops(solved)
        certificate.try_together(solved)
        if not certificate.is_proof():
            busy = np.flatnonzero(self._cut.probabilities)
            # An average of whole numbers is no plan, so the bundles' own take turns.
            refusing = (
                int(busy[number % len(busy)])
                if self._is_integer
                else certificate.try_following(certificate.mean(tops))
            )
            # Where the average is infeasible, the plan of the bundle that refuses it often is not.
            for _ in range(2):
                if refusing is not None:
                    rank, at = divmod(refusing, len(tops))
                    top = self._ranks.allreduce_sum(tops[at] * (rank == self._ranks.rank))
                    refusing = certificate.try_following(top)
        if number and not certificate.is_proof():
            certificate.raise_bound(self._now.multipliers)

    def _balanced_rho(self, epoch: _Iterate) -> float:
        now = self._now
        if self._method.rho is not None:
            return now.rho
        pairs = zip(now.multipliers, epoch.multipliers, strict=True)
        dual = self._certificate.mean(
            [np.sum((new - old) ** 2 / self._metric) for new, old in pairs]
        )[0]
        primal = np.sum((now.average - epoch.average) ** 2 * self._metric)
        wanted = np.sqrt(dual / max(primal, 1e-300)) / now.rho
        if 1 / _RHO_SLACK < wanted < _RHO_SLACK:  # not worth the acceleration's memory
            return now.rho
        most = 2 if self._is_integer else 9
        return float(np.clip(now.rho * np.sqrt(np.clip(wanted, 1 / most, most)), *_RHO_RANGE))

    def _packed(self, iterate: _Iterate) -> np.ndarray:
        """The iterate as one vector, in whose norm an iteration never moves two iterates apart."""
        chances = np.array(
            [[bundle.probability if bundle else 0.0] for bundle in self._cut.bundles]
        )
        merged = iterate.average + np.array(iterate.multipliers) / (iterate.rho * self._metric)
        return np.sqrt(chances * self._metric) * merged

    def _unpacked(self, packed: np.ndarray) -> _Iterate:
        chances = np.array(
            [[bundle.probability if bundle else 1.0] for bundle in self._cut.bundles]
        )
        merged = packed / np.sqrt(chances * self._metric)
        average = self._certificate.mean(list(merged))
        multipliers = (merged - average) * self._now.rho * self._metric
        return replace(self._now, average=average, multipliers=list(multipliers))

    def _resume(self) -> None:
        saved = self._checkpoint.load() if self._checkpoint else None
        if saved is None:
            return
        self._notes.append(f"Resumed from the checkpoint at iteration {saved.iteration}.")
        if saved.x is not None:
            self._certificate.consider(saved.x, saved.y)
        shapes = [np.shape(saved.arrays.get(key, ())) for key in ("average", "multipliers")]
        if self._ranks.allreduce_any(
            shapes != [self._now.average.shape, np.shape(self._now.multipliers)]
        ):
            self._notes.append("Its bundles were other ones, so only its plan was kept.")
            return
        same_units = bool(saved.numbers.get("rho_was_given")) == (self._method.rho is not None)
        rho = self._method.rho or (
            float(np.clip(saved.numbers.get("rho", _FIRST_RHO), *_RHO_RANGE))
            if same_units
            else _FIRST_RHO
        )
        self._now = _Iterate(
            saved.iteration, rho, saved.arrays["average"], list(saved.arrays["multipliers"])
        )

    def _save(self) -> None:
        assert self._checkpoint
        now, incumbent = self._now, self._certificate.incumbent
        numbers = {"rho": now.rho, "rho_was_given": float(self._method.rho is not None)}
        arrays = {"average": now.average, "multipliers": np.array(now.multipliers)}
        x, y = (None, None) if incumbent is None else (incumbent.x, incumbent.y)
        self._checkpoint.save(Snapshot(x, y, now.number, numbers, arrays))

    def _solve_whole(self, program: Compiled, gap: float, near: Checked | None = None) -> Checked:
        return solve_related(
            program,
            self._run.inner(gap),
            method_named("tree") if program.top else self._method.for_bundles(),
            near,
        )

    def _finished(self) -> Checked | None:
        """Bundles agree only in the limit, where a free variable or a tight row needs exactness."""
        near = self._certificate.nearly_optimal or self._certificate.incumbent
        assert near is not None
        whole = self._solve_whole(
            self._cut.compiled, self._run.gap, near.into(Checked("limit", "ph", ""))
        )
        note = f"The bundles gave no exact proof, so the last digits come from {whole.method}."
        if whole.status == "optimal" and whole.x is not None and whole.bound is not None:
            self._certificate.consider(whole.x, whole.y)
            self._certificate.bound = max(self._certificate.bound, whole.bound)
            return self._end("optimal", note) if self._certificate.is_proof() else None
        is_proven = whole.status in ("infeasible", "unbounded")
        return self._end(whole.status, *whole.notes) if is_proven else None

    def _diagnose(self) -> Verdict | None:
        """Bundles cannot show that they will never agree, so that is asked of the whole."""
        verdict = diagnose(
            Scaling.of(self._cut.compiled.relaxation(), self._ranks),
            lambda lp: self._solve_whole(lp, GAP),
            self._ranks,
        )
        # An integer program with an unbounded relaxation may still have no solution at all.
        unsure = self._is_integer and self._certificate.incumbent is None
        return None if verdict and verdict[0] == "unbounded" and unsure else verdict

    def _give_up(self, stuck: Checked) -> Checked:
        if stuck.status == "limit":
            if self._checkpoint and self._now.number >= 0:
                self._save()
            return self._end("limit", *stuck.notes[-1:])
        if verdict := self._diagnose():
            return self._end(*verdict)
        return self._end("failed", f"A bundle's status was {stuck.status}.", *stuck.notes)

    def _end(self, status: Any, *notes: str) -> Checked:
        certificate = self._certificate
        if fallbacks := int(self._ranks.allreduce_sum([self._solver.fallbacks])[0]):
            self._notes.append(f"A fallback was needed in {fallbacks} of the bundles' solves.")
        solvers = {
            name: None for own in self._ranks.allgather(self._solver.solvers) for name in own
        }
        outcome = Checked(
            status, "ph", "+".join(solvers) or self._method.backend().name,
            iterations=max(self._now.number, 0), notes=(*self._notes, *notes),
        )  # fmt: skip
        if status in ("infeasible", "unbounded"):
            return outcome
        if certificate.incumbent is None:
            return replace(
                outcome, bound=certificate.bound if np.isfinite(certificate.bound) else None
            )
        return certificate.incumbent.with_bound(certificate.bound).into(outcome)
