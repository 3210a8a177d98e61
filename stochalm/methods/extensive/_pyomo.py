"""Solve the Pyomo model of a whole tree with any solver that Pyomo knows, and check the answer."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.opt import TerminationCondition

from stochalm.algebra.form import Compiled, Scaling, row_weights
from stochalm.algebra.tracing import members, pyomo_log_held
from stochalm.base import suggestion
from stochalm.errors import InputError
from stochalm.methods import TOLERANCE, Checked, Run, audit
from stochalm.methods.extensive._attempt import objective_factor
from stochalm.methods.extensive._method import BACK_ENDS

PREFIX = "pyomo:"

_SOLVED = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)
_STOPPED = (
    TerminationCondition.maxTimeLimit,
    TerminationCondition.maxIterations,
    TerminationCondition.maxEvaluations,
    TerminationCondition.userInterrupt,
)
# Pyomo has no common way to ask for a gap.
_GAP_OPTIONS = {
    "highs": "mip_rel_gap", "gurobi": "MIPGap", "cplex": "mip_tolerances_mipgap",
    "xpress": "miprelstop", "scip": "limits/gap", "cbc": "ratioGap", "glpk": "mipgap",
}  # fmt: skip


def find_solver(solver: Any) -> tuple[str, Any]:
    """The name and the Pyomo solver for a name, or for a solver that the user has set up."""
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise InputError(f"solver is a {type(solver).__name__}; give a name or a Pyomo solver")
        return PREFIX + str(getattr(solver, "name", type(solver).__name__)), solver
    name = solver.removeprefix(PREFIX)
    # Pyomo would run any program on the path as an AMPL solver, and a study may hold this name.
    known = {*pyo.SolverFactory, "bonmin", "couenne"}
    if name not in known:
        choices = [*BACK_ENDS, *sorted(other for other in known if not other.startswith("_"))]
        raise InputError(f'there is no solver "{name}"; {suggestion(name, choices)}')
    with pyomo_log_held():
        found = pyo.SolverFactory(name)
        available = found.available(exception_flag=False)
    if not available:
        raise InputError(
            f'the solver "{name}" is not installed, or has no licence; install it, or use one '
            f"of {', '.join(BACK_ENDS)}"
        )
    return PREFIX + name, found


def solve_model(compiled: Compiled, model: Any, name: str, solver: Any, run: Run) -> Checked:
    """Solve the model that ``compiled`` was made from."""
    scaling = Scaling.of(compiled)
    factor = 1.0 if compiled.nonlinear else objective_factor(compiled) * scaling.cost
    model.objective.expr = factor * model.objective.expr
    if not compiled.is_integer:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    arguments: dict[str, Any] = {"load_solutions": False}
    if math.isfinite(run.time_limit):
        arguments["timelimit"] = max(1, math.ceil(run.seconds_left))
    for family, option in _GAP_OPTIONS.items():
        if compiled.is_integer and family in name and option not in solver.options:
            arguments["options"] = {option: run.gap / 2}

    outcome = Checked("failed", "ef", name)
    try:
        with pyomo_log_held():
            if "persistent" in name and hasattr(solver, "set_instance"):
                solver.set_instance(model)
            results = solver.solve(model, **arguments)
            ending = results.solver.termination_condition
            has_values = len(results.solution) > 0 and ending in (*_SOLVED, *_STOPPED)
            if has_values:
                model.solutions.load_from(results)
    except Exception as error:
        cause = " ".join(str(error).split())
        return outcome.after(f"{name} raised {type(error).__name__}: {cause}")
    if ending in (TerminationCondition.infeasible, TerminationCondition.unbounded):
        return replace(outcome, status=ending.name).after(f'{name} said "{ending}".')
    if ending in _STOPPED:
        outcome = replace(outcome, status="limit")
    if not has_values:
        return outcome.after(f'{name} said "{ending}", and gave no values.')

    x, y = _values(compiled, model)
    y = None if y is None else y / (compiled.sign * factor * row_weights(compiled))
    found = audit(scaling, x, None if compiled.nonlinear else y, TOLERANCE)
    if compiled.nonlinear:
        objective = compiled.sign * pyo.value(model.objective)
        violated = found.primal_fault or _violated_constraint(model)
        found = replace(found, y=y, objective=objective, primal_fault=violated)
    if compiled.nonlinear or y is None:
        bound = results.problem.lower_bound if compiled.sign > 0 else results.problem.upper_bound
        known = isinstance(bound, float | int)
        found = found.with_bound(compiled.sign * bound / factor if known else -math.inf)
        if ending in _SOLVED and found.bound is None and not found.primal_fault:
            return replace(found.into(outcome), status="optimal").after(
                f"Only feasibility was checked: that the plan is optimal is the word of {name}, "
                "and on a non-convex program it may hold only locally."
            )
    if (fault := found.fault(run.gap)) is None:
        return replace(found.into(outcome), status="optimal")
    return found.into(outcome).after(f'{name} said "{ending}", and {fault}.')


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
