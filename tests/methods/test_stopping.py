"""Limits and interrupts hold in every phase of a solve, and solves do not disturb each other."""

import logging
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree
from stochalm.methods import _auto, interior
from stochalm.methods.interior import _method
from tests.examples import fan, farmer, farmer_rule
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


def test_auto_does_not_wait_for_a_compilation_that_the_limit_cannot_cover(monkeypatch):
    monkeypatch.setattr(_auto, "_FEWEST_COLUMNS_FOR_TREE", 0)
    monkeypatch.setattr(interior, "advance", SimpleNamespace(signatures=[], is_cached=False))
    program = Program(fan("weather", np.linspace(0.8, 1.2, 32)), farmer_rule, "max")
    assert "would not compile" in program.solve(time_limit=10).notes[0]
    assert program.solve().method == "tree"


def test_the_time_limit_holds_while_the_tree_method_plans(wide, monkeypatch):
    monkeypatch.setattr(_method, "sweeping", None)  # which comes after the plan
    result = wide.solve("tree", time_limit=0.1)
    assert (result.status, result.notes) == ("limit", ("The time limit of 0.1 s was reached.",))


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
