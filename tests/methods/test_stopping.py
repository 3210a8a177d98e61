"""Limits and interrupts hold in every phase of a solve, and solves do not disturb each other."""

import logging
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree
from stochalm.algebra.form._extensive import ExtensiveForm
from stochalm.backends import _isolation
from stochalm.backends._answer import Answer
from stochalm.methods._outcome import Run
from stochalm.methods.interior import _method
from stochalm.program import problem_of
from tests.examples import FARMER_PROFIT, farmer
from tests.methods.extensive.test_big_m import shop


@pytest.fixture(scope="module")
def wide():
    """Few entries, but a variable in every row of a node makes its factor dense."""

    def rule(m, node, parent):
        if node.is_leaf:
            m.peak, m.cut = pyo.Var(), pyo.Var(range(900), bounds=(0, None))
            m.cover = pyo.Constraint(m.cut.index_set(), rule=lambda m, k: m.peak + m.cut[k] >= k)
            return 3 * m.peak + sum(m.cut.values())

    return Program(Tree.from_branching([16]), rule)


def test_auto_keeps_wide_nodes_from_the_tree_method(wide):
    result = wide.solve()
    assert result.notes == ("Chose ef, since the nodes are wide.",)
    assert result.objective == pytest.approx(3 * 897 + 2 + 1)


def test_the_time_limit_holds_while_the_tree_method_plans(wide, monkeypatch):
    monkeypatch.setattr(_method, "sweeping", None)  # which comes after the plan
    result = wide.solve("tree", time_limit=0.1)
    assert (result.status, result.notes) == ("limit", ("The time limit of 0.1 s was reached.",))


def _deaf(form, request, report):
    report(7, 2.0, 1.0, np.array([float(os.getpid())]))
    time.sleep(1000)


def _crashing(form, request, report):
    os.kill(os.getpid(), signal.SIGKILL)


def _naming_its_process(form, request, report):
    return Answer(str(os.getpid()))


@pytest.fixture
def isolated(monkeypatch):
    for name in ("_LARGE", "_LARGE_UNDER_A_LIMIT", "_LARGE_WITH_INTEGERS"):
        monkeypatch.setattr(_isolation, name, 0)
    return ExtensiveForm.of(problem_of(farmer()).compiled)


@pytest.mark.parametrize("cause", ["time", "callback"])
def test_a_solver_that_does_not_stop_is_ended_and_its_plan_kept(isolated, cause):
    process = int(
        _isolation.stoppable(_naming_its_process, isolated, Run(1e-6), print).solver_status
    )
    request = Run(1e-6, 0.5 if cause == "time" else np.inf)

    def report(*_):
        request.stopped = cause == "callback"

    answer = _isolation.stoppable(_deaf, isolated, request, report)
    assert (answer.x.tolist(), answer.bound) == ([process], 1.0)
    assert not psutil.pid_exists(process)


def test_a_solver_that_crashes_leaves_its_caller_standing(isolated):
    assert "status -9" in _isolation.stoppable(_crashing, isolated, Run(1e-6), print).solver_status
    program, optimum = shop(0, 1e6, False)
    assert program.solve().objective == pytest.approx(optimum, rel=1e-6)
    assert farmer().solve(solver="piqp").objective == pytest.approx(FARMER_PROFIT)


def test_ctrl_c_passes_through_highs():
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with pytest.raises(KeyboardInterrupt):
            shop(0, 1e2, False)[0].solve(callback=lambda _: signal.raise_signal(signal.SIGINT))
    finally:
        assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


@pytest.mark.parametrize("method", ["tree", "ph"])
def test_a_second_solve_on_one_checkpoint_is_refused_at_its_start(tmp_path, method):
    def second(_):
        with pytest.raises(InputError, match="another solve is using this checkpoint"):
            farmer().solve(method, checkpoint=tmp_path, callback=pytest.fail)
        return True

    assert farmer().solve(method, checkpoint=tmp_path, callback=second).status == "limit"
    assert farmer().solve(method, checkpoint=tmp_path).status == "optimal"


def test_restarts_count_the_iterations_already_spent(monkeypatch):
    monkeypatch.setattr(_method, "_MOST_ITERATIONS", 2)  # so every try stalls
    monkeypatch.setattr(_method, "_HUGE_DUAL", 0)
    seen = []
    result = farmer().solve(
        "tree", max_iterations=8, callback=lambda now: seen.append(now.iteration)
    )
    assert (result.status, result.iterations, seen) == ("limit", 8, list(range(9)))
    assert "in other units" in result.notes[0]


def test_an_absurd_number_of_threads_is_refused():
    with pytest.raises(InputError, match="threads is 1,000,000,000, but this process may use"):
        farmer().solve("tree", threads=10**9)


def test_hedging_in_threads_leaves_the_hosts_output_and_logging_alone(capsys):
    def work(number):
        print(number, end=" ")
        return farmer().solve("ph", max_iterations=1).status

    before = sys.stdout, logging.getLogger("pyomo").handlers
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(work, range(16))) == {"limit"}
    finally:
        sys.setswitchinterval(interval)
    assert (sys.stdout, logging.getLogger("pyomo").handlers) == before
    assert sorted(capsys.readouterr().out.replace(" ", "")) == sorted("".join(map(str, range(16))))
