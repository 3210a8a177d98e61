"""Give the extensive form to HiGHS or PIQP, check the answer, and try another if it fails."""

from stochalm.algebra.form import Compiled, Scaling, extensive_bytes
from stochalm.base import shortage
from stochalm.errors import InputError
from stochalm.methods import GAP, Checked, Run, Verdict, diagnose
from stochalm.methods.extensive._attempt import Attempt
from stochalm.methods.extensive._integers import solve_integer

BACK_ENDS = ("highs", "highs-simplex", "highs-ipx", "highs-hipo", "piqp")

_MOST_COLUMNS_FOR_SIMPLEX = 20_000
_LARGE_NODE = 75  # columns; HiGHS's interior-point methods lose to its simplex on such nodes
_MOST_COLUMNS_FOR_ACTIVE_SET = 2_000


def solve_extensive(compiled: Compiled, solver: str, run: Run) -> Checked:
    """Solve by one of ``BACK_ENDS``, and then by the others until an answer passes the check."""
    first, *others = _order(compiled, solver)
    if not run.seconds_left:
        return Checked("limit", "ef", first, notes=(run.limit_note,))
    remedy = 'use a smaller tree, or method "tree" or "ph", which more ranks can share'
    mapped = 450e6 * first.startswith("highs")  # for its libraries and threads, or else it hangs
    if reason := shortage(
        extensive_bytes(compiled, first), "The extensive form", remedy, mapped=mapped
    ):
        return Checked("failed", "ef", first, notes=(f"{reason}.",))
    scaling = Scaling.of(compiled)
    outcome = _attempt(scaling, first, run)
    if outcome.status != "failed":
        return outcome

    if outcome.bound is not None:  # as good as feasible and bounded, but not accurate enough
        verdict = None
    elif compiled.is_integer:
        verdict = _diagnose_integer(compiled, run)
    else:
        inner = run.inner(GAP)
        verdict = diagnose(
            scaling, lambda lp: _attempt(Scaling.of(lp), _order(lp, "highs")[0], inner)
        )
    if verdict:
        return Checked(verdict[0], "ef", first, iterations=outcome.iterations, notes=verdict[1:])
    for back_end in others:
        outcome = outcome.falling_back(back_end, _attempt(scaling, back_end, run))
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


def _attempt(scaling: Scaling, back_end: str, run: Run) -> Checked:
    if not run.seconds_left:
        return Checked("limit", "ef", back_end, notes=(run.limit_note,))
    if scaling.compiled.is_integer:
        return solve_integer(scaling, run)
    return Attempt(scaling, back_end, run).continuous()


def _relaxed(compiled: Compiled, run: Run) -> Checked:
    return solve_extensive(compiled.relaxation(), "highs", run.inner(run.gap))


def _diagnose_integer(compiled: Compiled, run: Run) -> Verdict | None:
    """An integer program that is feasible is unbounded exactly if its relaxation is."""
    costless = compiled.with_classes([group.without_objective() for group in compiled.classes])
    inner = run.inner(run.gap)
    any_plan = _attempt(Scaling.of(costless), "highs-mip", inner)
    if any_plan.status == "infeasible":
        return "infeasible", "The constraints cannot all hold."
    if any_plan.x is not None and _relaxed(compiled, run).status == "unbounded":
        return "unbounded", "The objective improves without end; look for a missing bound."
    return None
