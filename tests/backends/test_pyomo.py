"""Pyomo's solvers, each of which is tested if it is installed."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree
from stochalm.backends import backend_named
from tests.examples import FARMER_PROFIT, fan, farmer
from tests.methods.extensive.test_big_m import shop
from tests.support import slow

SOLVERS = [
    "appsi_highs", "pyomo:highs", "cbc", "glpk", "gurobi", "gurobi_persistent", "gurobi_direct_v2",
    "cplex_direct", "cplex_persistent", "scip_direct",
]  # fmt: skip
QUICK_FARMERS = {("appsi_highs", "ef"), ("pyomo:highs", "ef"), ("pyomo:highs", "ph")}


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * ("highs" not in name)) for name in SOLVERS
    ]
)
def solver(request):
    try:
        backend_named(request.param)
    except InputError:
        pytest.skip(f"{request.param} is not installed")
    return request.param


@pytest.mark.parametrize(
    ("solver", "method"),
    [
        case if case in QUICK_FARMERS else slow(*case)
        for case in itertools.product(SOLVERS, ["ef", "ph"])
    ],
    indirect=["solver"],
)
def test_the_farmer(solver, method):
    result = farmer().solve(method, solver=solver)
    assert result.status == "optimal", result.notes
    assert result.solver.startswith(f"pyomo:{solver.removeprefix('pyomo:')}")
    assert result.objective == pytest.approx(FARMER_PROFIT, rel=1e-4 if method == "ph" else 1e-6)


@pytest.mark.parametrize("big_m", [1e2, 1e7])
def test_an_integer_program(solver, big_m):
    program, optimum = shop(1, big_m, False)
    result = program.solve(solver=solver)
    assert result.status == "optimal" or (big_m > 1e6 and result.status == "failed"), result.notes
    assert result.status != "optimal" or result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize(("most", "status"), [(-1.0, "infeasible"), (1.0, "unbounded")])
def test_no_optimum_is_told_apart(solver, domain, most, status):
    def rule(m, node, parent):
        if node.is_root:
            m.x, m.y = pyo.Var(within=domain), pyo.Var()
            m.order = pyo.Constraint(expr=m.x >= m.y)
            return -m.x
        m.close = pyo.Constraint(expr=parent.x - parent.y <= node["most"])

    assert Program(fan("most", [most, 2.0]), rule).solve(solver=solver).status == status


def _market_split():
    """After Cornuéjols and Dawande: a plan is easy to find, and a proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).tolist()

    def rule(m, node, parent):
        m.x, m.missed = pyo.Var(range(50), within=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
        m.split = pyo.ConstraintList()
        for row, missed in zip(weights, m.missed.values(), strict=True):
            m.split.add(sum(w * m.x[k] for k, w in enumerate(row)) + missed == sum(row) // 2)
        return sum(m.missed.values())

    return Program(Tree([-1]), rule)


def test_the_time_limit_holds_and_keeps_the_plan(solver):
    result = _market_split().solve(solver=solver, time_limit=1)
    assert (result.status, result.has_solution) == ("limit", True), result.notes


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_solver_object_gets_each_gap_and_is_left_as_it_was(name):
    solver = pyo.SolverFactory(name)
    solver.options["random_seed"], seen, solve = 3, [], solver.solve
    solver.solve = lambda model, **given: seen.append(given["options"]) or solve(model, **given)
    for gap in (0.5, 1e-4):
        shop(1, 1e2, False)[0].solve(solver=solver, gap=gap)
        assert {"mip_rel_gap": gap / 2, "random_seed": 3} in seen
        assert dict(solver.options) == {"random_seed": 3}
