"""Give the extensive form to HiGHS or PIQP, check the answer, and try another if it fails."""

from dataclasses import replace

import numpy as np

from stochalm._memory import shortage
from stochalm.algebra._compiled import Compiled
from stochalm.algebra._extensive import ExtensiveForm, row_weights
from stochalm.algebra._footprint import extensive_bytes
from stochalm.errors import InputError
from stochalm.solvers import _diagnosis
from stochalm.solvers._audit import Audit, audit
from stochalm.solvers._outcome import Outcome, Request, Status
from stochalm.solvers._scaling import Scaling
from stochalm.solvers.extensive import _big_m
from stochalm.solvers.extensive._answer import Answer

BACK_ENDS = ("highs", "highs-simplex", "highs-ipx", "highs-hipo", "piqp")

_MOST_COLUMNS_FOR_SIMPLEX = 20_000
_LARGE_NODE = 75  # columns; HiGHS's interior-point methods lose to its simplex on such nodes
_MOST_COLUMNS_FOR_ACTIVE_SET = 2_000
_LARGEST_OBJECTIVE_FACTOR = 1e7
_DUST = (1e-10, 1e-8, 1e-7)  # in scaled units


def objective_factor(compiled: Compiled) -> float:
    """What brings the costs of unlikely nodes up to where a solver's tolerances see them."""
    least = min(float(group.weight.min()) for group in compiled.classes)
    return float(2 ** np.rint(np.log2(min(1 / least, _LARGEST_OBJECTIVE_FACTOR))))


def solve_extensive(compiled: Compiled, solver: str, request: Request) -> Outcome:
    """Solve by one of ``BACK_ENDS``, and then by the others until an answer passes the check."""
    first, *others = _order(compiled, solver)
    remedy = 'use a smaller tree, or method "tree" or "ph", which more ranks can share'
    mapped = 450e6 * first.startswith("highs")  # for its libraries and threads, or else it hangs
    if reason := shortage(
        extensive_bytes(compiled, first), "The extensive form", remedy, mapped=mapped
    ):
        return Outcome("failed", "ef", first, notes=(f"{reason}.",))
    scaling = Scaling.of(compiled)
    outcome = _attempt(scaling, first, request)
    if compiled.is_integer:
        outcome = _minding_big_m(scaling, outcome, request)
    if outcome.status != "failed":
        return outcome

    if outcome.bound is not None:  # feasible and bounded, but not accurate enough
        verdict = None
    elif compiled.is_integer:
        verdict = _diagnose_integer(compiled, request)
    else:
        inner = request.inner(_diagnosis.GAP)
        verdict = _diagnosis.diagnose(
            scaling, lambda lp: _attempt(Scaling.of(lp), _order(lp, "highs")[0], inner)
        )
    if verdict:
        return Outcome(verdict[0], "ef", first, iterations=outcome.iterations, notes=verdict[1:])
    for back_end in others:
        outcome = outcome.falling_back(back_end, _attempt(scaling, back_end, request))
        if outcome.status != "failed":
            break
    return outcome


def _order(compiled: Compiled, solver: str) -> list[str]:
    """The back end that was asked for, and then those to fall back on."""
    if compiled.is_integer:
        if compiled.is_quadratic:
            raise InputError(
                "the program has both integer variables and a quadratic objective, which neither "
                "HiGHS nor PIQP solves; make the cost piecewise linear, or name a Pyomo solver "
                'that can, such as solver="scip"'
            )
        if solver != "highs":
            raise InputError(f'{solver} takes no integer variables; use solver="highs"')
        return ["highs-mip"]
    if compiled.is_quadratic:
        if solver == "highs-ipx":
            raise InputError('highs-ipx takes no quadratic objective; use solver="highs-hipo"')
        order = ["highs-hipo", "piqp"]
        order += ["highs-simplex"] * (compiled.columns <= _MOST_COLUMNS_FOR_ACTIVE_SET)
    elif compiled.columns <= max(_MOST_COLUMNS_FOR_SIMPLEX, _LARGE_NODE * len(compiled.tree)):
        order = ["highs-simplex", "highs-ipx", "piqp"]
    else:
        order = ["highs-hipo", "highs-ipx", "highs-simplex"]
    return order if solver == "highs" else list(dict.fromkeys([solver, *order]))


def _attempt(scaling: Scaling, back_end: str, request: Request, strict: bool = False) -> Outcome:
    compiled = scaling.compiled
    if not request.seconds_left:
        return Outcome("limit", "ef", back_end, notes=(request.limit_note,))
    factor = objective_factor(compiled)
    form, unit = ExtensiveForm.of(scaling.scaled(), factor), factor * scaling.cost
    if not compiled.columns:
        answer = Answer("no variables", np.zeros(0), np.zeros(compiled.rows))
    elif back_end == "piqp":
        from stochalm.solvers.extensive import _piqp

        answer = _piqp.solve(form, request)
    else:
        from stochalm.solvers.extensive import _highs

        def report(iteration: int, objective: float, bound: float) -> None:
            request.report("ef", iteration, objective / unit, bound / unit)

        answer = _highs.solve(form, back_end.removeprefix("highs-"), request, report, strict=strict)

    outcome = Outcome("failed", "ef", back_end, iterations=answer.iterations)
    if answer.claim:
        return replace(outcome, status=answer.claim)
    fault = "it gave no values"
    if answer.x is not None:
        y = answer.y
        if y is not None:
            y = scaling.original_y(y / (factor * row_weights(compiled)))
        found = _audited(scaling, answer.x, y)
        if compiled.is_integer:
            found = found.with_bound(answer.bound / unit)
        outcome = found.into(outcome)
        if (reason := found.fault(request.gap)) is None:
            return replace(outcome, status="optimal")
        fault = reason
        if compiled.is_integer and found.primal_fault:
            fault += " once the integers are rounded; a smaller big-M may help"
    if not request.seconds_left or "time limit" in answer.said:
        return replace(outcome, status="limit", notes=(request.limit_note,))
    return outcome.after(f'{back_end} said "{answer.said}", and {fault}.')


def _audited(scaling: Scaling, scaled: np.ndarray, y: np.ndarray | None) -> Audit:
    """The check of an answer, or if that finds a violation, of the answer with its dust removed.

    Solvers leave 1e-12 where 0 belongs, which in a fund of billions breaks a row of zeros.
    """
    first = audit(scaling, scaling.original_x(scaled), y)
    for dust in _DUST if first.primal_fault else ():
        swept = audit(scaling, scaling.original_x(np.where(abs(scaled) < dust, 0.0, scaled)), y)
        if not swept.primal_fault:
            return swept
    return first


def _minding_big_m(scaling: Scaling, outcome: Outcome, request: Request) -> Outcome:
    """The outcome of branch and bound, mended or disowned if a big-M was too large for it."""
    compiled, plan = scaling.compiled, outcome.x
    if (
        plan is not None
        and _big_m.BigMs.at(compiled, abs(plan)).ratio <= _big_m.MOST_FOR_USUAL_UNITS
    ):
        return outcome
    relaxed = _relaxed(compiled, request).x
    found = _big_m.BigMs.around(compiled, [plan], relaxed)
    if found.ratio <= _big_m.MOST_FOR_USUAL_UNITS:
        return outcome
    again = _attempt(found.better_units(), "highs-mip", request, True)
    if again.x is not None and relaxed is not None:
        # What no plan bears out may be a sliver, forced by a binary that is barely above 0.
        borne_out = np.where(abs(again.x) > 1e-3 * abs(relaxed), relaxed, 0.0)
        judged = _big_m.BigMs.around(compiled, [plan, again.x], borne_out)
        found = judged if judged.ratio else found
    # A plan of the first solve may refute what the second one claims.
    claimed = np.inf if again.status == "infeasible" else again.bound
    refuted = False
    if outcome.objective is not None and claimed is not None:
        size = max(abs(outcome.objective), scaling.objective_floor)
        refuted = outcome.objective + request.gap * size < claimed
    refuted |= found.ratio > _big_m.MOST_BELIEVED
    if again.status not in ("failed", "limit") and not refuted:
        return again.after(f"Solved twice, since a big-M is {found.ratio:.0e} times its terms.")
    best = min(again, outcome, key=lambda one: np.inf if one.objective is None else one.objective)
    stopped = again.notes if again.status == "limit" else ()
    status: Status = "limit" if stopped else "failed"
    return replace(best, status=status, bound=None, gap=None, notes=(*stopped, found.note))


def _relaxed(compiled: Compiled, request: Request) -> Outcome:
    return solve_extensive(compiled.relaxation(), "highs", request.inner(request.gap))


def _diagnose_integer(compiled: Compiled, request: Request) -> _diagnosis.Verdict | None:
    """An integer program that is feasible is unbounded exactly if its relaxation is."""
    costless = compiled.with_classes([group.without_objective() for group in compiled.classes])
    inner = request.inner(request.gap)
    any_plan = _attempt(Scaling.of(costless), "highs-mip", inner)
    if any_plan.status == "infeasible":
        return "infeasible", "The constraints cannot all hold."
    if any_plan.x is not None and _relaxed(compiled, request).status == "unbounded":
        return "unbounded", "The objective improves without end; look for a missing bound."
    return None
