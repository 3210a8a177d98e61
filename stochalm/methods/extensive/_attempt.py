"""One back end's try at an extensive form, and the check of what it says."""

from dataclasses import replace
from typing import Any

import numpy as np

from stochalm.algebra.form import ExtensiveForm, Scaling, objective_factor, row_weights
from stochalm.backends import Answer, Backend, Isolated, Limits
from stochalm.methods import Audit, Checked, Run, audit, proves_infeasible, proves_unbounded
from stochalm.methods.extensive import _precision

_DUST = (1e-10, 1e-8, 1e-7)  # in scaled units
_MOST_CORRECTIONS = 6


class Attempt:
    """``form`` is in scaled units, and its objective is the program's times ``unit``."""

    def __init__(self, scaling: Scaling, backend: Backend, run: Run) -> None:
        self.scaling, self.backend, self._run = scaling, Isolated(backend), run
        is_mip = backend.name == "highs" and scaling.compiled.is_integer
        self.name = "highs-mip" if is_mip else backend.name
        self._factor = objective_factor(scaling.compiled)
        self.form = ExtensiveForm.of(scaling.scaled(), self._factor)
        self.unit, self._iterations = self._factor * scaling.cost, 0
        self._is_lost_in_rounding = False  # which no correction can mend

    @property
    def blank(self) -> Checked:
        """A failure, with the iterations so far."""
        return Checked("failed", "ef", self.name, iterations=self._iterations)

    def solve(
        self, form: ExtensiveForm, is_heard: bool = False, is_careful: bool = False
    ) -> Answer:
        """What the back end says of the form, or of one that is made from it."""
        run = self._run

        def report(iteration: int, objective: float, bound: float, _: Any) -> None:
            figures = (objective / self.unit, bound / self.unit) if is_heard else ()
            run.report(self._iterations + iteration, *figures)

        self.backend.load(form)
        listener = report if run.callback else None
        answer = self.backend.solve(
            Limits(run.gap, run.seconds_left, run.threads, is_careful, listener, run.is_cancelled)
        )
        self._iterations += answer.iterations
        return answer

    def continuous(self) -> Checked:
        """Solve a program without integers, and correct the answer until it passes the check."""
        form, answer = self.form, self.solve(self.form)
        if answer.ray is not None and not self._is_ray(answer):
            answer = _precision.past_false_ray(form, answer, self.solve)
        outcome = first = self._judged(answer)
        for _ in range(_MOST_CORRECTIONS):
            if outcome.status != "failed" or answer.claim != "optimal" or answer.y is None:
                break
            if self._is_lost_in_rounding:
                break
            answer = _precision.corrected(form, answer, self.solve)
            outcome = self._judged(answer)
        if outcome.status == "failed" or (outcome.status == "limit" and outcome.x is None):
            notes = first.notes if outcome.status == "failed" else outcome.notes
            return replace(first, status=outcome.status, iterations=self._iterations, notes=notes)
        return outcome

    def audited(self, x: np.ndarray, y: np.ndarray | None) -> Audit:
        """The check of an answer, or if that finds a violation, of the answer without its dust.

        Solvers leave 1e-12 where 0 belongs, which in a fund of billions breaks a row of zeros.
        """
        scaling = self.scaling
        if y is not None:
            y = scaling.original_y(y / (self._factor * row_weights(scaling.compiled)))
        first = audit(scaling, scaling.original_x(x), y)
        for dust in () if first.is_feasible else _DUST:
            swept = audit(scaling, scaling.original_x(np.where(abs(x) < dust, 0.0, x)), y)
            if swept.is_feasible:
                return swept
        return first

    def ended(self, answer: Answer, found: Audit | None) -> Checked:
        """The outcome with the plan that was found, which is optimal only if it passes."""
        run, outcome = self._run, found.into(self.blank) if found else self.blank
        fault = found.fault(run.gap) if found else "it gave no values"
        if fault is None:
            return replace(outcome, status="optimal")
        if not run.seconds_left or answer.claim == "limit":
            is_ours = run.seconds_left < 1  # and not a limit among the solver's own options
            note = run.limit_note if is_ours else f'{self.name} said "{answer.solver_status}".'
            return replace(outcome, status="limit", notes=(note,))
        if answer.claim in ("infeasible", "unbounded"):
            fault = "it gave no proof that holds in double precision"
        return outcome.after(f'{self.name} said "{answer.solver_status}", and {fault}.')

    def _is_ray(self, answer: Answer) -> bool:
        proves = proves_infeasible if answer.claim == "infeasible" else proves_unbounded
        return proves(self.form, answer.ray)

    def _judged(self, answer: Answer) -> Checked:
        if answer.claim == "infeasible" and self._is_ray(answer):
            return replace(self.blank, status="infeasible")
        found = None if answer.x is None else self.audited(answer.x, answer.y)
        self._is_lost_in_rounding = bool(found and found.rounding > self._run.gap)
        if answer.claim == "unbounded" and found and found.is_feasible and self._is_ray(answer):
            return replace(self.blank, status="unbounded")
        if found and answer.y is None and answer.claim == "optimal" and answer.bound > -np.inf:
            note = f"{self.name} gives no duals, so the bound is its word."
            return self.ended(
                answer, found.with_claimed_bound(answer.bound / self.unit, self._run.gap)
            ).after(note)
        return self.ended(answer, found)
