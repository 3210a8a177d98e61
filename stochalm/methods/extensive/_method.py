"""Give the extensive form to a back end, check the answer, and try another if it fails."""

from collections.abc import Iterator
from typing import ClassVar

from stochalm.algebra.form import Compiled, Scaling, extensive_bytes
from stochalm.backends import BACK_ENDS, Backend, backend_named
from stochalm.base import shortage
from stochalm.errors import InputError
from stochalm.methods import GAP, Checked, MethodWithSolver, Problem, Run, Verdict, diagnose
from stochalm.methods.extensive._attempt import Attempt
from stochalm.methods.extensive._integers import solve_integer

_MOST_COLUMNS_FOR_SIMPLEX = 20_000
_LARGE_NODE = 75  # columns; HiGHS's interior-point methods lose to its simplex on such nodes
_MOST_COLUMNS_FOR_ACTIVE_SET = 2_000


class Extensive(MethodWithSolver):
    """Method "ef": the whole program as one matrix, given to a general solver."""

    name: ClassVar[str] = "ef"
    title: ClassVar[str] = "the extensive form"
    fallback: ClassVar[str | None] = "tree"
    accepts: ClassVar[frozenset[str]] = frozenset({"integers", "quadratic", "nonlinear"})

    def solve(self, problem: Problem, run: Run) -> Checked:
        """Solve by the solver that was named, and then by others until an answer passes."""
        compiled, named = problem.compiled, self.backend()
        if compiled.nonlinear and problem.to_pyomo:
            from stochalm.methods.extensive._nonlinear import solve_nonlinear

            return solve_nonlinear(compiled, problem.to_pyomo(), named, run)
        _require_fit(compiled, named)
        return _solve(compiled, named, run)


def _require_fit(compiled: Compiled, backend: Backend) -> None:
    if compiled.is_integer and compiled.is_quadratic:
        if "integers with quadratic" not in backend.takes:
            raise InputError(
                "the program has both integer variables and a quadratic objective, which neither "
                "HiGHS nor PIQP solves; make the cost piecewise linear, or name a Pyomo solver "
                'that can, such as solver="scip"'
            )
    elif compiled.is_integer and "integers" not in backend.takes:
        raise InputError(f'{backend.name} takes no integer variables; use solver="highs"')
    elif compiled.is_quadratic and "quadratic" not in backend.takes:
        raise InputError(f'{backend.name} takes no quadratic objective; use solver="highs-hipo"')


def _solve(compiled: Compiled, named: Backend, run: Run) -> Checked:
    others = _in_order(compiled, named)
    first = next(others)
    if not run.seconds_left:
        return Checked("limit", "ef", first.name, notes=(run.limit_note,))
    remedy = 'use a smaller tree, or method "tree" or "ph", which more ranks can share'
    needed = extensive_bytes(compiled, first.name)
    if reason := shortage(needed, "The extensive form", remedy, mapped=first.mapped_bytes):
        return Checked("failed", "ef", first.name, notes=(f"{reason}.",))
    scaling = Scaling.of(compiled)
    outcome = _attempt(scaling, first, run)
    if outcome.status != "failed":
        return outcome

    # A solver of Pyomo's may be the only one that is up to the program's size.
    checker = named if named.gives_duals and named.name not in BACK_ENDS else backend_named("highs")
    if outcome.bound is not None:  # as good as feasible and bounded, but not accurate enough
        verdict = None
    elif compiled.is_integer:
        verdict = _diagnose_integer(compiled, checker, run.inner(run.gap))
    else:
        inner = run.inner(GAP)
        verdict = diagnose(
            scaling, lambda lp: _attempt(Scaling.of(lp), next(_in_order(lp, checker)), inner)
        )
    if verdict:
        return Checked(
            verdict[0], "ef", outcome.solver, iterations=outcome.iterations, notes=verdict[1:]
        )
    for backend in others:
        outcome = outcome.falling_back(backend.name, _attempt(scaling, backend, run))
        if outcome.status != "failed":
            break
    return outcome


def _in_order(compiled: Compiled, named: Backend) -> Iterator[Backend]:
    """The back end that was asked for, and then those to fall back on."""
    if compiled.is_integer or named.name != "highs":
        yield named
    if compiled.is_integer:
        return
    columns = compiled.columns
    if compiled.is_quadratic:
        order = ["highs-hipo", "piqp"] + ["highs-simplex"] * (
            columns <= _MOST_COLUMNS_FOR_ACTIVE_SET
        )
    elif columns <= _MOST_COLUMNS_FOR_SIMPLEX or columns >= _LARGE_NODE * len(compiled.tree):
        order = ["highs-simplex", "highs-ipx", "piqp"]
    else:
        order = ["highs-hipo", "highs-ipx", "highs-simplex"]
    for name in order:
        if name != named.name:
            is_akin = name.partition("-")[0] == named.name.partition("-")[0]
            yield backend_named(name, named.options if is_akin else None)


def _attempt(scaling: Scaling, backend: Backend, run: Run) -> Checked:
    if not run.seconds_left:
        return Checked("limit", "ef", backend.name, notes=(run.limit_note,))
    attempt = Attempt(scaling, backend, run)
    return solve_integer(attempt, run) if scaling.compiled.is_integer else attempt.continuous()


def _diagnose_integer(compiled: Compiled, backend: Backend, run: Run) -> Verdict | None:
    """An integer program that is feasible is unbounded exactly if its relaxation is."""
    costless = compiled.with_classes([group.without_objective() for group in compiled.classes])
    any_plan = _attempt(Scaling.of(costless), backend, run)
    if any_plan.status == "infeasible":
        return "infeasible", "The constraints cannot all hold."
    if any_plan.x is not None and _solve(compiled.relaxation(), backend, run).status == "unbounded":
        return "unbounded", "The objective improves without end; look for a missing bound."
    return None
