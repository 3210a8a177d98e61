"""Give the rule's own Pyomo model to a general solver, and check that the plan is feasible."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from stochalm.algebra.form import Compiled, Scaling, row_weights
from stochalm.algebra.tracing import members
from stochalm.backends import Limits
from stochalm.methods import TOLERANCE, Checked, Run, audit


def solve_nonlinear(compiled: Compiled, model: Any, backend: Any, run: Run) -> Checked:
    """Solve the model that ``compiled`` was made from, by the back end for Pyomo's solvers."""
    limits = Limits(run.gap, run.seconds_left)
    answer, has_values = backend.solve_model(model, limits, compiled.is_integer)
    said = f'{backend.name} said "{answer.solver_status}"'
    outcome = Checked("limit" if answer.claim == "limit" else "failed", "ef", backend.name)
    if answer.claim in ("infeasible", "unbounded"):
        return replace(outcome, status=answer.claim).after(f"{said}.")
    if not has_values:
        return outcome.after(f"{said}, and gave no values.")

    x, y = _values(compiled, model)
    found = audit(Scaling.of(compiled), x, None, exact=TOLERANCE)
    found = replace(
        found,
        y=None if y is None else y / (compiled.sign * row_weights(compiled)),
        objective=compiled.sign * pyo.value(model.objective),
        primal_fault=found.primal_fault or _violated_constraint(model),
    ).with_claimed_bound(answer.bound, run.gap)
    if answer.claim == "optimal" and found.bound is None and not found.primal_fault:
        return replace(found.into(outcome), status="optimal").after(
            f"Only feasibility was checked: that the plan is optimal is the word of "
            f"{backend.name}, and on a non-convex program it may hold only locally."
        )
    if (fault := found.fault(run.gap)) is None:
        note = f"The bound cannot be rechecked, and is the word of {backend.name}."
        return replace(found.into(outcome), status="optimal").after(note)
    return found.into(outcome).after(f"{said}, and {fault}.")


def _values(compiled: Compiled, model: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The model's values and duals in the order of the compiled form. Unused variables get 0."""
    x, y = np.zeros(compiled.columns), np.zeros(compiled.rows)
    duals = getattr(model, "dual", {})
    for index, group in enumerate(compiled.classes):
        for slot, position in enumerate(group.nodes.tolist()):
            block = model.node[compiled.tree.labels[position]]
            compiled.column_block(x, index)[:, slot] = [
                variable.value or 0.0
                for _, component, entries in members(block, pyo.Var)
                if not component.is_reference()
                for _, variable in entries
            ]
            compiled.row_block(y, index)[:, slot] = [
                duals.get(constraint, 0.0)
                for _, _, entries in members(block, pyo.Constraint)
                for _, constraint in entries
            ]
    return x, y if len(duals) or not (compiled.rows or compiled.is_integer) else None


def _violated_constraint(model: Any) -> str | None:
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        parts = identify_variables(constraint.body)
        size = 1 + abs(constraint()) + sum(abs(variable.value) for variable in parts)
        if not constraint.slack() >= -TOLERANCE * size:
            return f'"{constraint.name}" is violated by {-constraint.slack():.1e}'
    return None
