"""Every back end keeps a program loaded through changes, and agrees with SciPy on each state."""

import numpy as np
import psutil
import pytest
from scipy.optimize import linprog

from stochalm import InputError, Program
from stochalm.algebra.form import ExtensiveForm
from stochalm.backends import BACK_ENDS, Isolated, Limits, _isolation, backend_named
from stochalm.methods import proves_infeasible, proves_unbounded
from tests.backends.unruly import Unruly
from tests.examples import FARMER_PROFIT, farmer
from tests.random_programs import random_program
from tests.support import slow


@pytest.fixture
def always_isolated(monkeypatch):
    for name in ("_LARGE", "_LARGE_UNDER_A_LIMIT", "_LARGE_WITH_INTEGERS"):
        monkeypatch.setattr(_isolation, name, 0)


def _covering(rng, height=6, width=9):
    matrix, need, cost = (
        rng.uniform(0.1, 1, (height, width)),
        rng.uniform(1, 2, height),
        rng.uniform(1, 2, width),
    )
    return matrix, need, cost, np.full(width, 5.0)


def _loaded(backend, matrix, need, cost, most):
    backend.load(ExtensiveForm.linear(cost, matrix, need, np.inf, 0, most))
    return backend


@pytest.mark.parametrize("name", [*BACK_ENDS, "pyomo:highs", "isolated"])
def test_changes_give_the_optimum_and_duals_of_the_changed_program(name, always_isolated):
    rng = np.random.default_rng(0)
    matrix, need, cost, most = _covering(rng)
    backend = Isolated(backend_named("highs")) if name == "isolated" else backend_named(name)
    _loaded(backend, matrix.copy(), need, cost, most)
    for step in range(7):
        if step == 1:
            cost = rng.uniform(1, 2, 9)
            backend.update(cost=cost)
        elif step == 2:
            most, need = rng.uniform(0.5, 1, 9), rng.uniform(1, 2, 6)
            backend.update(bounds=(0 * most, most), row_bounds=(need, need + np.inf))
        elif step == 3:
            rows, columns, values = np.arange(6), np.arange(6) % 4, rng.uniform(1, 2, 6)
            matrix[rows, columns] = values
            backend.update(coefficients=(rows, columns, values))
        elif step in (4, 6):
            added, sides = rng.uniform(0.1, 1, (2, 9)), rng.uniform(2, 2.5, 2)
            matrix, need = np.vstack([matrix, added]), np.append(need, sides)
            backend.add_rows(added, sides, sides + np.inf)
        if step in (5, 6):
            matrix, need = np.delete(matrix, [1, 6], axis=0), np.delete(need, [1, 6])
            backend.drop_rows([6, 1])
        answer = backend.solve(Limits())
        expected = linprog(cost, -matrix, -need, bounds=np.column_stack([0 * most, most]))
        assert answer.claim == "optimal"
        assert answer.x == pytest.approx(expected.x, abs=1e-6), step
        assert answer.y == pytest.approx(-expected.ineqlin.marginals, abs=1e-6), step


@pytest.mark.parametrize("wrap", [lambda own: own, Isolated], ids=["here", "isolated"])
def test_highs_keeps_its_basis(wrap, always_isolated):
    matrix, need, cost, most = _covering(np.random.default_rng(1), 40, 60)
    highs = _loaded(wrap(backend_named("highs")), matrix, need, cost, most)
    assert highs.solve(Limits()).iterations > 3
    highs.update(cost=2 * cost)
    assert highs.solve(Limits()).iterations == 0


@pytest.mark.parametrize("name", ["highs", "clarabel"])
def test_rays_are_certificates(name):
    matrix, need, cost, most = _covering(np.random.default_rng(2))
    backend = _loaded(backend_named(name), matrix, need, cost, most / 100)
    answer = backend.solve(Limits())
    assert answer.claim == "infeasible" and proves_infeasible(backend.form, answer.ray)
    backend.update(cost=-cost, bounds=(0 * most, most * np.inf))
    answer = backend.solve(Limits())
    assert answer.claim == "unbounded" and proves_unbounded(backend.form, answer.ray)


@pytest.mark.parametrize("method", ["ef", "ph"])
@pytest.mark.parametrize("solver", ["clarabel", "piqp", "highs", "highs-ipx", slow("pyomo:highs")])
def test_every_method_that_takes_a_solver_takes_any(method, solver):
    result = farmer().solve(method, solver=solver)
    assert (result.status, result.method) == ("optimal", method), result.notes
    assert solver in result.solver
    assert result.objective == pytest.approx(FARMER_PROFIT, rel=1e-4 if method == "ph" else 1e-6)


@pytest.mark.parametrize(
    ("solver", "options", "said"),
    [
        (None, {"simplex_iteration_limit": 1, "presolve": "off"}, "iteration limit"),
        ("piqp", {"max_iter": 1}, "max iter"),
        ("clarabel", {"max_iter": 1}, "maxiterations"),
        ("pyomo:highs", {"simplex_iteration_limit": 1, "presolve": "off"}, "maxIterations"),
    ],
)
def test_options_reach_the_solver(solver, options, said):
    assert said in " ".join(farmer().solve(solver=solver, solver_options=options).notes)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("highs", {"presolv": "off"}, 'no option "presolv"; did you mean "presolve"'),
        ("highs", {"time_limit": "soon"}, 'does not take "soon" for its option "time_limit"'),
        ("piqp", {"max_iters": 1}, 'did you mean "max_iter"'),
        ("clarabel", {"max_iter": "many"}, 'does not take "many"'),
    ],
)
def test_a_bad_option_is_refused(solver, options, message):
    with pytest.raises(InputError, match=message):
        farmer().solve(solver=solver, solver_options=options)


def _unruly(name, limits):
    return _loaded(Isolated(Unruly(name, {})), *_covering(np.random.default_rng(0))).solve(limits)


@pytest.mark.parametrize("cause", ["time", "callback"])
def test_a_solver_that_does_not_stop_is_ended_and_its_plan_kept(always_isolated, cause):
    process, heard = int(_unruly("honest", Limits()).solver_status), []
    by_callback = Limits(report=lambda *one: heard.append(one), is_cancelled=lambda: bool(heard))
    answer = _unruly("deaf", Limits(seconds=0.5) if cause == "time" else by_callback)
    assert (answer.claim, answer.x.tolist(), answer.bound) == ("limit", [process], 1.0)
    assert not psutil.pid_exists(process)


def test_a_solver_that_crashes_leaves_its_caller_standing(always_isolated):
    assert "status -9" in _unruly("crashing", Limits()).solver_status
    assert farmer().solve(solver="piqp").objective == pytest.approx(FARMER_PROFIT)


def test_hedging_without_squares_proves_a_program_whose_shared_variables_are_free():
    planted = random_program(0)
    result = Program(planted.graph, planted.rule, planted.sense).solve("ph", solver="highs-ipx")
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(planted.optimum, rel=1e-4),
    )
