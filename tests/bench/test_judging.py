"""Residuals, disagreements, the profile and the clock."""

import time
from math import inf

import numpy as np
import pytest

from stochalm import Program
from stochalm.bench._profile import profile_figure, time_ratios
from stochalm.bench._records import Benchmark, Problem, Run, Settings
from stochalm.bench._residuals import faults, residuals
from stochalm.bench._schedule import contenders
from stochalm.bench._stopwatch import Stopwatch
from stochalm.bench._table import _scores, standing
from stochalm.bench._verdicts import all_is_well, judge
from stochalm.formats import read_study
from stochalm.program import problem_of
from stochalm.result import solution_of
from tests.bench.shop import OPTIMUM, study
from tests.random_programs import random_program


def test_residuals_worked_by_hand(tmp_path):
    compiled = problem_of(read_study(study(tmp_path, "a")).program()).compiled
    # At the margin the last unit sells for 2.7 at c, and b makes up the rest of its cost of 1.
    x, y = np.array([3.0, 1, 3, 3]), -np.array([0, (1 - 0.3 * 2.7) / 0.5, 2.7])
    assert max(residuals(compiled, x, y, -OPTIMUM).values()) < 1e-15

    oversold = residuals(compiled, x + np.array([0, 0, 0, 1]), y, -OPTIMUM)
    assert oversold["primal_residual"] == pytest.approx(1 / (1 + 4 + 3))
    assert oversold["objective_residual"] == pytest.approx(0.81 / (1 + OPTIMUM + 0.81))

    timid = residuals(compiled, np.array([2.0, 1, 2, 2]), y, -(2.7 * 1.8 - 2))
    assert timid["complementarity"] == pytest.approx((OPTIMUM - 2.86) / 3.86)
    assert len(faults(timid, 1e-6)) == 1 and not faults(timid, None)

    wrong_sign = residuals(compiled, x, y + np.array([1, 0, 0]), -OPTIMUM)
    assert wrong_sign["dual_residual"] == pytest.approx(0.5)
    assert faults(residuals(compiled, x * np.nan, y, 0.0), None)


@pytest.mark.parametrize("seed", range(12))
def test_a_true_optimum_passes_and_a_shifted_one_fails(seed):
    case = random_program(seed, quadratic=seed % 2, spread=1)
    program = Program(case.graph, case.rule, case.sense)
    outcome, optimum = (
        solution_of(program.solve("ef")).outcome,
        problem_of(program).compiled.sign * case.optimum,
    )
    assert not faults(residuals(problem_of(program).compiled, outcome.x, outcome.y, optimum), 1e-6)
    assert faults(
        residuals(problem_of(program).compiled, outcome.x + 0.1, outcome.y, optimum), 1e-6
    )


def run(solver, objective=10.0, *, problem="p", status="optimal", repeat=1, **more):
    facts = {
        "bound": objective,
        "check": "passed",
        "used_ranks": 1,
        "solve_seconds": 1.0,
        "ranks": 1,
    }
    return Run(
        problem=problem, method="ef", solver=solver, repeat=repeat, status=status,
        objective=objective, **facts | more,
    )  # fmt: skip


def judged(*runs, sense="min"):
    names = dict.fromkeys(run.problem for run in runs)
    benchmark = Benchmark(
        versions={}, hardware={}, settings=Settings(time_limit=100, memory_limit_mb=1),
        problems=[Problem(name=name, paths=[], sha256="", sense=sense) for name in names],
        runs=list(runs),
    )  # fmt: skip
    judge(benchmark)
    return benchmark


@pytest.mark.parametrize(
    ("sense", "words"), [("min", ["optimal", "refuted"]), ("max", ["refuted", "optimal"])]
)
def test_the_worse_of_two_optima_is_refuted(sense, words):
    benchmark = judged(run("a", 10.0), run("b", 10.001), sense=sense)
    assert [standing(one) for one in benchmark.runs] == words
    assert all(one.disagrees for one in benchmark.runs) and not all_is_well(benchmark.runs)
    assert len(benchmark.problems[0].disagreements) == 1


@pytest.mark.parametrize(
    ("other", "disagrees"),
    [
        (run("b", 10.000001), False),
        (run("b", 10.001, bound=9.9999), False),
        (run("b", 10.001, bound=None), True),
        (run("b", 12.0, bound=8.0, status="limit"), False),
        (run("b", 9.0, bound=8.0, status="limit"), True),
        (run("b", None, status="infeasible"), True),
        (run("b", None, status="unbounded"), True),
        (run("b", None, status="crashed"), False),
    ],
)
def test_what_counts_as_disagreement(other, disagrees):
    assert bool(judged(run("a"), other).problems[0].disagreements) == disagrees


def policy(objective, bound, half_width=0.1, status="converged"):
    ends = {"interval_low": objective - half_width, "interval_high": objective + half_width}
    return run("sddp", objective, bound=bound, status=status, check=None, **ends)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    ("objective", "bound", "words", "disagrees"),
    [
        (9.8, 9.7, ["optimal", "converged"], False),  # a lucky sample beats the optimum
        (10.5, None, ["optimal", "converged"], False),  # and an unlucky one claims no bound
        (9.6, 9.5, ["optimal", "converged"], True),  # luck cannot explain it, but it is no proof
        (10.05, 10.001, ["optimal", "refuted"], True),  # a bound has no error of sampling
    ],
)
def test_an_estimate_is_solved_but_proves_nothing(sense, objective, bound, words, disagrees):
    sign = 1 if sense == "min" else -1
    runs = run("a", sign * 10.0), policy(sign * objective, bound and sign * bound)
    benchmark = judged(*runs, sense=sense)
    assert [standing(one) for one in benchmark.runs] == words
    assert bool(benchmark.problems[0].disagreements) == disagrees != all_is_well(benchmark.runs)
    scores = {column.header: list(column.cells) for column in _scores(benchmark).columns}
    assert scores["proved"] == ["1", "0"]


def test_only_a_converged_policy_contradicts_infeasibility():
    for status, disagrees in (("limit", False), ("converged", True)):
        benchmark = judged(run("a", None, status="infeasible"), policy(10, 9.9, status=status))
        assert bool(benchmark.problems[0].disagreements) == disagrees


def test_only_a_checked_answer_of_what_was_asked_is_credited():
    runs = judged(
        run("a"), run("b", fallback=True), run("c", 9.0, check="failed"), run("d", ranks=2),
        run("e", solve_seconds=101.0),
    ).runs  # fmt: skip
    assert [one.credited for one in runs] == [True, False, False, False, False]
    assert [standing(one) for one in runs[:3]] == ["optimal", "fallback", "inexact"]


def test_the_profile_of_three_problems():
    benchmark = judged(
        *(run("a", repeat=at, solve_seconds=took) for at, took in enumerate([2.0, 50.0, 1.0])),
        run("b", solve_seconds=8.0),
        run("a", problem="q", solve_seconds=0.1, fallback=True),
        run("b", problem="q", solve_seconds=3.0),
        run("a", None, problem="r", status="timeout"),
    )
    ratios = [list(own) for own in time_ratios(benchmark).values()]
    assert ratios == [[1, inf, inf], [4, 1, inf]]
    curve = profile_figure(benchmark).axes[0].lines[1].get_xydata()
    assert curve[:2] == pytest.approx(np.array([[1, 1 / 3], [4, 2 / 3]]))


def test_options_combine_only_where_they_have_a_meaning():
    def names(*options):
        return [contender.name for contender in contenders(*options)]

    assert names([], [], []) == ["ef/highs", "ef/piqp", "tree"]
    assert names(["ef", "ph", "auto"], ["piqp"], [1, 4]) == [
        "ef/piqp", "ph/piqp", "ph/piqp x4", "auto", "auto x4",
    ]  # fmt: skip
    assert names(["ph", "tree"], ["pyomo:appsi_highs"], []) == ["ph/pyomo:appsi_highs", "tree"]
    assert names([], [], [1, 2], [True]) == ["sddp", "sddp x2"]
    assert names([], ["piqp", "highs", "compiled"], [], [True, False]) == [
        "ef/piqp", "ef/highs", "sddp/highs", "sddp/compiled",
    ]  # fmt: skip


def test_the_clock_stands_still_for_imports_and_kernels(tmp_path, monkeypatch):
    import numba

    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(time, "spend", lambda: clock.__setitem__(0, clock[0] + 1), raising=False)
    (tmp_path / "slow_to_import.py").write_text("import time\ntime.spend()\n")
    monkeypatch.syspath_prepend(tmp_path)

    watch = Stopwatch()
    with watch.running():
        import slow_to_import  # noqa: F401

        with numba.core.compiler_lock.global_compiler_lock:
            time.spend()
        time.spend()
    assert (clock[0], watch.now()) == (3, 1)
