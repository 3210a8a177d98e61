"""General solvers on an extensive form, each in a process of its own that a cap can end."""

import multiprocessing
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochalm.algebra.form import objective_factor
from stochalm.algebra.form._extensive import ExtensiveForm
from stochalm.algebra.form._scaling import Scaling
from stochalm.program import problem_of

ACCURACY = 1e-6


class Run(NamedTuple):
    """``seconds`` is the cap if the peer was cut off, and None if its answer was wrong."""

    seconds: float | None
    cut_off: bool = False
    setting: tuple | None = None

    def __str__(self):
        return "wrong" if self.seconds is None else f"{'> ' * self.cut_off}{self.seconds:.3g}"


def highs(form, **options):
    from stochalm.backends._highs import _load, _QuietHighs

    solver = _QuietHighs()
    for name, value in {
        "run_crossover": "off",
        "ipm_optimality_tolerance": 1e-7,
        **options,
    }.items():
        solver.setOptionValue(name, value)
    _load(solver, form)
    started = time.perf_counter()
    solver.run()
    return time.perf_counter() - started, np.array(solver.getSolution().col_value)


def piqp(form, kkt_solver="sparse_ldlt", **settings):
    import piqp

    solver, equal, rows = piqp.SparseSolver(), form.row_lower == form.row_upper, form.matrix.tocsr()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
    for name, value in {"eps_abs": 1e-7, "eps_duality_gap_rel": 1e-7, **settings}.items():
        setattr(solver.settings, name, value)
    hessian, equalities, ranges = map(sparse.csc_matrix, (form.hessian, rows[equal], rows[~equal]))
    sides = form.row_lower[~equal], form.row_upper[~equal], form.lower, form.upper
    started = time.perf_counter()
    solver.setup(hessian, form.cost, equalities, form.row_lower[equal], ranges, *sides)
    solver.solve()
    return time.perf_counter() - started, np.array(solver.result.x)


def clarabel(form, **options):
    import clarabel

    rows = sparse.vstack([form.matrix, sparse.eye_array(len(form.cost))]).tocsr()
    lower, upper = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.csc_matrix(sparse.vstack([rows[equal], rows[below], -rows[above]]))
    side = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(side) - equal.sum())]
    settings, hessian = clarabel.DefaultSettings(), sparse.csc_matrix(sparse.triu(form.hessian))
    for name, value in {"verbose": False, "tol_gap_rel": 1e-7, **options}.items():
        setattr(settings, name, value)
    started = time.perf_counter()
    solution = clarabel.DefaultSolver(hessian, form.cost, matrix, side, cones, settings).solve()
    return time.perf_counter() - started, np.array(solution.x)


class Setting(NamedTuple):
    """The objective is multiplied by (1 / the least probability) ** ``power``."""

    power: float
    scaled: bool  # in the units that our own methods use, or in the model's
    options: dict


_QUICK_CLARABEL = {"direct_solve_method": "qdldl", "iterative_refinement_enable": False}
_CONDENSED = {"kkt_solver": "sparse_ldlt_ineq_cond"}
PEERS = {
    "PIQP": (
        piqp,
        [
            Setting(0.5, True, {}),
            Setting(0, False, {}),
            Setting(1, False, {}),
            Setting(1, True, _CONDENSED),
        ],
    ),
    "Clarabel": (clarabel, [Setting(1, True, _QUICK_CLARABEL), Setting(1, False, {})]),
    "HiGHS HiPO": (highs, [Setting(1, True, {"solver": "hipo", "parallel": "on", "threads": 2})]),
    "HiGHS IPX": (highs, [Setting(1, True, {"solver": "ipx"})]),
    "HiGHS simplex": (highs, [Setting(1, True, {"solver": "simplex"})]),
}


def _work(pipe, solve, options, form):
    pipe.send("started")
    seconds, x = solve(form, **options)
    activity, size = form.matrix @ x, 1 + abs(form.matrix) @ np.abs(x)
    violation = max(
        np.max(np.maximum(form.row_lower - activity, activity - form.row_upper) / size),
        np.max(np.maximum(form.lower - x, x - form.upper) / (1 + np.abs(x))),
    )
    pipe.send((seconds, form.offset + form.cost @ x + x @ (form.hessian @ x) / 2, violation))


def _capped(solve, options, form, cap):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(theirs, solve, options, form))
    process.start()
    theirs.close()
    try:
        ours.recv()
        # Beyond the cap there is time to convert the model, which is not charged.
        return ours.recv() if ours.poll(cap + 1 + len(form.cost) / 1e6) else None
    except EOFError:
        return 0.0, np.nan, np.nan
    finally:
        process.kill()
        process.join()


def time_peer(name, program, optimum, cap, settings=None):
    """The peer's best time to a feasible point within ``ACCURACY`` of the optimum."""
    compiled, (solve, all_settings) = problem_of(program).compiled, PEERS[name]
    scaling, best = Scaling.of(compiled), Run(None)
    for setting in settings or all_settings:
        factor = objective_factor(compiled) ** setting.power
        form = ExtensiveForm.of(scaling.scaled() if setting.scaled else compiled, factor)
        answer = _capped(solve, setting.options, form, best.seconds or cap)
        if answer is None:
            best = best if best.seconds else Run(cap, cut_off=True)
            continue
        seconds, objective, violation = answer
        objective *= compiled.sign / factor / (scaling.cost if setting.scaled else 1)
        right = abs(objective / optimum - 1) <= ACCURACY and violation <= ACCURACY
        if right and (best.cut_off or seconds < (best.seconds or np.inf)):
            best = Run(seconds, setting=setting)
    return best
