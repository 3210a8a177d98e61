"""HiGHS as a back end: simplex or active set, IPX, HiPO, and branch and bound."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from stochalm.algebra.form import ExtensiveForm
from stochalm.backends._answer import Answer, Report
from stochalm.methods import Run

_TOLERANCE = 1e-9
_MOST_ENTRIES_UNWATCHED = 2_000  # such a solve ends before anyone could want to interrupt it
_CLAIMS: dict[Any, Any] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
}


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        # The constructor calls this, and would print a banner before any option could be set.
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


def solve(
    form: ExtensiveForm, run: Run, report: Report, algorithm: str, **overrides: Any
) -> Answer:
    """Solve by "simplex" (the active-set method for a QP), "ipx", "hipo" or "mip"."""
    limits = form.lower, form.upper, form.row_lower, form.row_upper
    if algorithm == "hipo" and not any(np.isfinite(limit).any() for limit in limits):
        return Answer("not run: HiPO can crash where there is no bound and no constraint")
    highs = _QuietHighs()
    options: dict[str, Any] = {
        "time_limit": run.seconds_left,
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": 10 * _TOLERANCE,
        "ipm_optimality_tolerance": min(1e-10, max(run.gap / 10, 1e-12)),
    }
    if run.threads == 1:
        options["parallel"] = "off"
    if algorithm == "mip":
        options |= {"mip_rel_gap": run.gap / 2, "mip_abs_gap": 0.0}
        options |= {"primal_feasibility_tolerance": 1e-7, "mip_feasibility_tolerance": 1e-7}
    elif algorithm == "simplex" and form.hessian.nnz:
        # The active-set method can cycle.
        options |= {"solver": "qpasm", "qp_iteration_limit": 1000 + 20 * sum(form.matrix.shape)}
        options |= {"qp_regularization_value": 1e-10}
    else:
        options |= {"solver": algorithm, "ipm_iteration_limit": 300}
    for name, value in (options | overrides).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name} = {value}")
    if not _load(highs, form):
        return Answer("it refused the model, whose coefficients span too wide a range")
    is_long = run.callback or algorithm == "mip" or form.matrix.nnz > _MOST_ENTRIES_UNWATCHED
    with _watched(highs, run, report) if is_long else nullcontext():
        highs.run()

    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    claim, ray = _CLAIMS.get(status), None
    if algorithm == "simplex" and not form.hessian.nnz and claim in ("infeasible", "unbounded"):
        _, has_ray, ray = highs.getDualRay() if claim == "infeasible" else highs.getPrimalRay()
        ray = np.array(ray) if has_ray else None
    counts = (info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count)
    return Answer(
        solver_status=highs.modelStatusToString(status).lower(),
        x=np.array(solution.col_value) if solution.value_valid else None,
        y=np.array(solution.row_dual) if solution.dual_valid and algorithm != "mip" else None,
        bound=info.mip_dual_bound if algorithm == "mip" else -np.inf,
        iterations=max(0, *counts),
        claim=claim,
        ray=ray,
    )


def _load(highs: Any, form: ExtensiveForm) -> bool:
    matrix, hessian = form.matrix, sparse.tril(form.hessian, format="csc")
    status = highs.passModel(
        matrix.shape[1], matrix.shape[0], matrix.nnz, hessian.nnz,
        int(highspy.MatrixFormat.kColwise), int(highspy.HessianFormat.kTriangular),
        int(highspy.ObjSense.kMinimize), form.offset,
        form.cost, form.lower, form.upper, form.row_lower, form.row_upper,
        matrix.indptr, matrix.indices, matrix.data, hessian.indptr, hessian.indices, hessian.data,
        form.integer.astype(np.int32),
    )  # fmt: skip
    return bool(status != highspy.HighsStatus.kError)


@contextmanager
def _watched(highs: Any, run: Run, report: Report) -> Iterator[None]:
    """Pass iterations on. What the callback or Ctrl-C raises is kept, as HiGHS would swallow it."""
    failures: list[BaseException] = []
    last: list[Any] = [None]

    def guarded(function: Callable[..., Any], *arguments: Any) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            failures.append(error)

    def watcher(read: Callable[[Any], tuple[int, float, float]], every: int) -> Any:
        def on_event(event: Any) -> None:
            iteration, objective, bound = read(event.data_out)
            if iteration >= 0 and last[0] != (state := (iteration // every, objective, bound)):
                last[0] = state
                guarded(report, iteration, objective, bound, None)
            if failures or not run.seconds_left:
                event.interrupt()

        return on_event

    unknown = (np.inf, -np.inf)
    highs.cbSimplexInterrupt += watcher(lambda out: (out.simplex_iteration_count, *unknown), 1000)
    highs.cbIpmInterrupt += watcher(lambda out: (out.ipm_iteration_count, *unknown), 1)
    highs.cbMipInterrupt += watcher(
        lambda out: (out.mip_node_count, out.mip_primal_bound, out.mip_dual_bound), 100
    )

    def on_better_plan(event: Any) -> None:
        out = event.data_out
        figures = max(out.mip_node_count, 0), out.objective_function_value, out.mip_dual_bound
        guarded(report, *figures, np.array(out.mip_solution))

    highs.cbMipImprovingSolution += on_better_plan
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if is_main else None
    if callable(handler):
        signal.signal(signal.SIGINT, partial(guarded, handler))
    try:
        yield
    finally:
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
    if failures:
        raise failures[0]
