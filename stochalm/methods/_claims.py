"""Run a method, and check what it claims, unless it has put its answer through the check itself."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stochalm.algebra.form import Compiled, Scaling, row_weights
from stochalm.base import running
from stochalm.errors import InputError
from stochalm.methods._audit import TOLERANCE, audit
from stochalm.methods._method import SolutionMethod
from stochalm.methods._outcome import Checked, Outcome
from stochalm.methods._problem import Problem
from stochalm.methods._run import Run

Solve = Callable[[Compiled, Run], Checked]


def takes_risk(problem: Problem, method: SolutionMethod) -> bool:
    """Whether the method is given the measure itself, and not the rows that stand for it."""
    terms, accepts = problem.terms, method.accepts
    # On a graph, reweighting a node's children is far easier than the measure's tangents.
    is_wanted = "risk" in accepts or ("graph" in accepts and problem.compiled.risk_tangents)
    return bool(is_wanted and terms and terms.measure and not terms.constraints)


def checked(problem: Problem, method: SolutionMethod, run: Run, solve: Solve) -> Checked:
    """The method's answer. ``solve`` settles what its answer alone cannot show."""
    terms, compiled = problem.terms, problem.compiled
    given = problem
    if terms and takes_risk(problem, method):
        given = Problem(problem.plain, risk=terms.measure, risk_terms=terms)
    with running(type(method).__module__, noun="method"):
        claim = method.solve(given, run)
    if isinstance(claim, Checked):
        return claim
    if not isinstance(claim, Outcome):
        raise InputError(
            f'method "{method.name}" returned a {type(claim).__name__}; return a '
            "stochalm.methods.Outcome"
        )
    name, inner = method.name, run.inner(run.gap)
    blank = Checked("failed", name, claim.solver or name, iterations=claim.iterations)
    blank = blank.after(*claim.notes)

    def ended(outcome: Checked, status: Any, *notes: str) -> Checked:
        return replace(outcome, status=status, notes=(*outcome.notes, *notes))

    if claim.status in ("infeasible", "unbounded"):
        found_status = solve(compiled, inner).status
        if found_status == claim.status:
            return ended(blank, claim.status)
        return ended(
            blank, "failed", f'{name} said "{claim.status}", but a check ended "{found_status}".'
        )
    status = "limit" if claim.status == "limit" else "failed"
    x = _vector(claim.x, given.compiled.columns, name, "x")
    y = _vector(claim.y, given.compiled.rows, name, "y")
    if x is not None and terms and given is not problem:
        is_plan = not audit(Scaling.of(problem.plain), x, None).primal_fault
        x, y = solve(terms.applied(problem.plain.fixed_at(x)), inner).x if is_plan else None, None
    if x is None:
        return ended(blank, status, f'{name} said "{claim.status}", and gave no plan.')

    scaling, y = Scaling.of(compiled), None if y is None else y / row_weights(compiled)
    found, notes = audit(scaling, x, y), []
    if compiled.risk_tangents:
        found = replace(found, objective=compiled.risk_tangents.value(compiled, found.x))
    if claim.bound is not None and (compiled.is_integer or given is not problem):
        found = replace(found, y=None).with_claimed_bound(claim.bound, run.gap)
        notes.append(f"The bound cannot be rechecked, and is the word of {name}.")
    elif found.fault(run.gap) and not audit(scaling, x, y, exact=TOLERANCE).fault(run.gap):
        exact = solve(compiled, inner)
        note = f"The answer holds to 1e-6, and the last digits come from a solve by {exact.method}."
        exact = replace(exact, method=name, solver=blank.solver, iterations=blank.iterations)
        return replace(exact, notes=(*blank.notes, *exact.notes, note))
    if (fault := found.fault(run.gap)) is None:
        return ended(found.into(blank), "optimal", *notes)
    if y is None and not notes and found.is_feasible:
        fault += "; a method proves one by its duals y"
    return ended(found.into(blank), status, *notes, f'{name} said "{claim.status}", and {fault}.')


def _vector(values: Any, size: int, method: str, name: str) -> np.ndarray | None:
    if values is not None and np.shape(values) != (size,):
        raise InputError(
            f'method "{method}" returned {name} of shape {np.shape(values)}; give {size} numbers, '
            "in the order of the extensive form"
        )
    return None if values is None else np.array(values, dtype=float)
