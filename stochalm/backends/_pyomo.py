"""Any solver that Pyomo knows, as a back end."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression
from pyomo.opt import TerminationCondition as Ending

from stochalm.algebra.tracing import pyomo_log_held
from stochalm.backends._backend import Answer, Backend, Change, Limits
from stochalm.backends._table import BACK_ENDS
from stochalm.base import suggestion
from stochalm.errors import InputError

_PREFIX = "pyomo:"
_CLAIMS: dict[Any, Any] = {
    **dict.fromkeys([Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal], "optimal"),
    **dict.fromkeys([Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations], "limit"),
    **dict.fromkeys([Ending.userInterrupt, Ending.feasible], "limit"),
    Ending.infeasible: "infeasible",
    Ending.unbounded: "unbounded",
}


class _Family(NamedTuple):
    """A solver's own names of options. Several of Pyomo's interfaces ignore its ``timelimit``."""

    seconds: str
    gap: str | None
    has_duals: bool = True


_FAMILIES = {
    "highs": _Family("time_limit", "mip_rel_gap"),
    "gurobi": _Family("TimeLimit", "MIPGap"),
    "cplex": _Family("timelimit", "mip_tolerances_mipgap"),
    "xpress": _Family("maxtime", "miprelstop"),
    "scip": _Family("limits/time", "limits/gap", has_duals=False),
    "cbc": _Family("sec", "ratioGap"),
    "glpk": _Family("tmlim", None),  # if it stops at a gap, Pyomo gets no bound from it
}
# Pyomo's interfaces redirect the process's output and share one stack of temporary files.
_ONE_AT_A_TIME = threading.RLock()


class Pyomo(Backend):
    """``solver`` is a name, or an object that the user has set up and that is left as it was."""

    takes = frozenset({"integers", "quadratic", "integers with quadratic", "nonlinear"})
    can_be_isolated = False

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        if isinstance(solver, str):
            name, self._solver = solver.removeprefix(_PREFIX), _found(solver.removeprefix(_PREFIX))
        elif hasattr(solver, "solve"):
            name, self._solver = str(getattr(solver, "name", type(solver).__name__)), solver
        else:
            raise InputError(f"solver is a {type(solver).__name__}; give a name or a Pyomo solver")
        super().__init__(_PREFIX + name, options)
        # An object of the appsi interfaces has no name, but its classes tell what it is.
        signs = " ".join([name, *(kind.__module__ for kind in type(self._solver).__mro__)]).lower()
        words = signs.replace("scipy", "")
        self._family = next((family for key, family in _FAMILIES.items() if key in words), None)
        self.gives_duals = self._family is None or self._family.has_duals

    def solves_quadratic(self) -> bool:
        # That depends on the interface as much as on the solver, and Pyomo has no way to ask.
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(0, 2))
        model.row = pyo.Constraint(expr=model.x >= 1)
        model.objective = pyo.Objective(expr=model.x**2)
        return self.solve_model(model, Limits(), is_integer=False)[1]

    def solve_loaded(
        self, changes: list[Change] | None, limits: Limits, start: np.ndarray | None
    ) -> Answer:
        started, form = time.perf_counter(), self.form
        model, rows = pyo.ConcreteModel(), form.matrix.tocsr()
        model.x = pyo.Var(range(len(form.cost)))
        x = list(model.x.values())
        for one, lower, upper, whole in zip(x, form.lower, form.upper, form.integer, strict=True):
            one.domain, one.bounds = pyo.Integers if whole else pyo.Reals, _finite(lower, upper)
        model.one = pyo.Var(bounds=(1, 1))  # writers refuse a row or an objective with no variable

        def linear(columns: np.ndarray, values: np.ndarray, constant: float = 0.0) -> Any:
            terms = [value * x[at] for at, value in zip(columns, values.tolist(), strict=True)]
            return LinearExpression(
                [*terms, constant * model.one] if constant or not terms else terms
            )

        model.rows, sides = pyo.ConstraintList(), []
        for row, (lower, upper) in enumerate(map(_finite, form.row_lower, form.row_upper)):
            own = slice(*rows.indptr[row : row + 2])
            body = linear(rows.indices[own], rows.data[own])
            if own.start == own.stop:
                body, lower, upper = model.one, _plus_one(lower), _plus_one(upper)
            # Some interfaces refuse a range, and others lose its dual.
            parts = [(lower, upper)] if lower == upper else [(lower, None), (None, upper)]
            sides += [
                (row, model.rows.add((a, body, b))) for a, b in parts if (a, b) != (None, None)
            ]
        model.rows.add(model.one >= 0)
        squares, used = form.hessian.tocoo(), np.flatnonzero(form.cost)
        pairs = zip(squares.row, squares.col, squares.data.tolist(), strict=True)
        curved = sum(value / 2 * x[one] * x[other] for one, other, value in pairs)
        model.objective = pyo.Objective(expr=linear(used, form.cost[used], form.offset) + curved)

        seconds = max(limits.seconds - (time.perf_counter() - started), 0.0)
        answer, has_values = self.solve_model(
            model, replace(limits, seconds=seconds), bool(form.integer.any())
        )
        if not has_values:
            return answer
        duals, y = getattr(model, "dual", {}), np.zeros(len(form.row_lower))
        for row, constraint in sides:
            y[row] += duals.get(constraint, 0.0)
        values = np.clip([one.value or 0.0 for one in x], form.lower, form.upper)
        return replace(answer, x=values, y=y if len(duals) else None)

    def solve_model(self, model: Any, limits: Limits, is_integer: bool) -> tuple[Answer, bool]:
        """Solve a Pyomo model. The flag says whether it now holds values, and any duals."""
        solver, family, started = self._solver, self._family, time.perf_counter()
        if not is_integer and self.gives_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        ours: dict[str, Any] = {}
        arguments: dict[str, Any] = {"load_solutions": False}
        if math.isfinite(limits.seconds):
            seconds = max(1, math.ceil(limits.seconds))
            (ours if family else arguments)[family.seconds if family else "timelimit"] = seconds
        if is_integer and family and family.gap:
            ours[family.gap] = limits.gap / 2
        theirs = dict(getattr(solver, "options", {}))
        try:
            with _ONE_AT_A_TIME, pyomo_log_held():
                if options := ours | theirs | self.options:
                    arguments["options"] = options
                if "persistent" in self.name and hasattr(solver, "set_instance"):
                    solver.set_instance(model)
                results = solver.solve(model, **arguments)
                ending = results.solver.termination_condition
                claim = _CLAIMS.get(ending)
                if claim != "optimal" and time.perf_counter() - started >= limits.seconds:
                    claim = "limit"
                has_values = len(results.solution) > 0 and claim in ("optimal", "limit")
                if has_values:
                    model.solutions.load_from(results)
        except Exception as error:
            return Answer(f"{type(error).__name__}: {' '.join(str(error).split())}"), False
        finally:
            for key in set(getattr(solver, "options", {})) - set(theirs):
                del solver.options[key]
            for key in theirs.keys() & self.options.keys():
                solver.options[key] = theirs[key]
        is_minimum = next(model.component_data_objects(pyo.Objective, active=True)).is_minimizing()
        bound = results.problem.lower_bound if is_minimum else results.problem.upper_bound
        is_known = isinstance(bound, float | int) and abs(bound) < 1e20  # some write infinity so
        bound = (bound if is_minimum else -bound) if is_known else -math.inf
        return Answer(str(ending), bound=bound, claim=claim), has_values


def _found(name: str) -> Any:
    # Pyomo would run any program on the path as an AMPL solver, and a study may hold this name.
    known = {*pyo.SolverFactory, "bonmin", "couenne"}
    if name not in known:
        choices = [*BACK_ENDS, *sorted(other for other in known if not other.startswith("_"))]
        raise InputError(f'there is no solver "{name}"; {suggestion(name, choices)}')
    with _ONE_AT_A_TIME, pyomo_log_held():
        solver = pyo.SolverFactory(name)
        is_available = solver.available(exception_flag=False)
    if not is_available:
        raise InputError(
            f'the solver "{name}" is not installed, or has no licence; install it, or use one '
            f"of {', '.join(BACK_ENDS)}"
        )
    return solver


def _finite(*limits: float) -> tuple[float | None, ...]:
    return tuple(float(limit) if math.isfinite(limit) else None for limit in limits)


def _plus_one(limit: float | None) -> float | None:
    return None if limit is None else limit + 1
