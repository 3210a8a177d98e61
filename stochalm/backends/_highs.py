"""HiGHS as a back end: simplex or active set, IPX, HiPO, and branch and bound."""

import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from stochalm.algebra.form import ExtensiveForm
from stochalm.backends._backend import Answer, Backend, Change, Limits
from stochalm.base import atomic_writer

_TOLERANCE = 1e-9
_MOST_ENTRIES_UNWATCHED = 2_000  # such a solve ends before anyone could want to interrupt it
_CLAIMS: dict[Any, Any] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
    highspy.HighsModelStatus.kTimeLimit: "limit",
    highspy.HighsModelStatus.kSolutionLimit: "limit",
}
_TAKES = {"highs": {"integers", "careful", "quadratic"}, "highs-ipx": set()}


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        # The constructor calls this, and would print a banner before any option could be set.
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


def quiet_highs() -> Any:
    """A ``highspy.Highs`` that prints nothing."""
    return _QuietHighs()


def write_model(form: ExtensiveForm, columns: list[str], rows: list[str], path: Path) -> None:
    """Write a linear program as an MPS file, or as an LP file if the path ends in ``.lp``."""
    highs, suffix = _QuietHighs(), ".lp" if path.suffix.lower() == ".lp" else ".mps"
    _load(highs, form)
    for names, give in ((columns, highs.passColName), (rows, highs.passRowName)):
        for position, name in enumerate(names):
            give(position, re.sub(r"[^\w(),.]", "_", name.replace("[", "(").replace("]", ")")))
    with TemporaryDirectory() as folder, atomic_writer(path) as file:
        highs.writeModel(str(draft := Path(folder) / f"stage{suffix}"))
        file.write(draft.read_bytes())


class Highs(Backend):
    """The name ends in the algorithm. Without one it is the simplex, or HiPO for a QP.

    For a QP, "simplex" is the active-set method. The simplex keeps its basis through changes.
    """

    mapped_bytes = 450e6  # for its libraries and threads; with less it hangs
    _highs: Any = None

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, options)
        self.takes = frozenset(_TAKES.get(name, {"quadratic"}))
        if options:
            self._set_options(_QuietHighs(), {})

    def solve_loaded(
        self, changes: list[Change] | None, limits: Limits, start: np.ndarray | None
    ) -> Answer:
        form, is_quadratic = self.form, bool(self.form.hessian.nnz)
        algorithm = self.name.partition("-")[2] or ("hipo" if is_quadratic else "simplex")
        algorithm = "mip" if form.integer.any() else algorithm
        sides = form.lower, form.upper, form.row_lower, form.row_upper
        if algorithm == "hipo" and not any(np.isfinite(side).any() for side in sides):
            self._highs = None
            return Answer("not run: HiPO can crash where there is no bound and no constraint")
        is_new = changes is None or self._highs is None
        highs = self._highs = _QuietHighs() if is_new else self._highs
        self._set_options(highs, _options(form, algorithm, limits, highs.getRunTime()))
        if not (
            _load(highs, form) if is_new else all(_apply(highs, *one) for one in changes or ())
        ):
            self._highs = None
            return Answer("it refused the model, whose coefficients span too wide a range")
        if start is not None and algorithm == "mip":
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        is_long = limits.report or algorithm == "mip" or form.matrix.nnz > _MOST_ENTRIES_UNWATCHED
        with _watched(highs, limits) if is_long else nullcontext():
            highs.run()

        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        claim, ray = _CLAIMS.get(status), None
        if algorithm == "simplex" and not is_quadratic and claim in ("infeasible", "unbounded"):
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

    def _set_options(self, highs: Any, ours: Mapping[str, Any]) -> None:
        for key, value in {**ours, **self.options}.items():
            if highs.getOptionType(key)[0] != highspy.HighsStatus.kOk:
                raise self.unknown_option(
                    key, [one for one in dir(highs.getOptions()) if one[0] != "_"]
                )
            # As text, so that 1 serves where it wants 1.0.
            if highs.setOptionValue(key, str(value)) != highspy.HighsStatus.kOk:
                raise self.bad_option(key)


def _options(form: ExtensiveForm, algorithm: str, limits: Limits, clock: float) -> dict[str, Any]:
    options: dict[str, Any] = {
        "time_limit": min(clock * (algorithm != "mip") + limits.seconds, 1e30),
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": 10 * _TOLERANCE,
        "ipm_optimality_tolerance": min(1e-10, max(limits.gap / 10, 1e-12)),
        "parallel": "off" if limits.threads == 1 else "choose",
    }
    if algorithm == "mip":
        return options | {
            "mip_rel_gap": limits.gap / 2,
            "mip_abs_gap": 0.0,
            "primal_feasibility_tolerance": 1e-7,
            "mip_feasibility_tolerance": _TOLERANCE if limits.is_careful else 1e-7,
            "presolve": "off" if limits.is_careful else "choose",
        }
    if algorithm == "simplex" and form.hessian.nnz:
        most = 1000 + 20 * sum(form.matrix.shape)  # the active-set method can cycle
        return options | {
            "solver": "qpasm",
            "qp_iteration_limit": most,
            "qp_regularization_value": 1e-10,
        }
    return options | {"solver": algorithm, "ipm_iteration_limit": 300}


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


def _apply(highs: Any, kind: str, value: Any) -> bool:
    if kind == "coefficients":
        statuses = [highs.changeCoeff(*entry) for entry in zip(*value, strict=True)]
    elif kind == "add_rows":
        rows, lower, upper = value
        entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        statuses = [highs.addRows(len(lower), lower, upper, *entries)]
    elif kind == "drop_rows":
        statuses = [highs.deleteRows(len(value), value)]
    else:
        vectors = np.array(value, dtype=float, ndmin=2)
        change = {
            "cost": highs.changeColsCost,
            "bounds": highs.changeColsBounds,
            "row_bounds": highs.changeRowsBounds,
        }[kind]
        statuses = [change(vectors.shape[1], np.arange(vectors.shape[1], dtype=np.int32), *vectors)]
    return highspy.HighsStatus.kError not in statuses


@contextmanager
def _watched(highs: Any, limits: Limits) -> Iterator[None]:
    """Pass iterations on. What the callback or Ctrl-C raises is kept, as HiGHS would swallow it."""
    failures: list[BaseException] = []
    last: list[Any] = [None]
    report = limits.report or (lambda *_: None)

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
            if failures or limits.is_cancelled():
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
        highs.clearCallbacks()
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
    if failures:
        raise failures[0]
