"""SDDP on problems whose optima are published, or have a closed form."""

import numpy as np
import pytest

from stochalm import PolicyResult, Program
from stochalm.risk import Entropic, NestedCVaR, NestedWorstCase
from tests.examples import FARMER_PROFIT, farmer
from tests.methods.sddp import warehouse
from tests.methods.sddp.cases import CASES, ENDLESS_HYDRO, endless_hydro, saver
from tests.methods.sddp.checks import (
    SOLVERS,
    SOLVERS_FOR_LONG_RUNS,
    check_case,
    solve_with_valid_bounds,
)
from tests.methods.sddp.warehouse import CHANCES

LONG = ["one stock", "endless hydro", "constant loop"]


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        pytest.param(name, solver, marks=[pytest.mark.slow] * (name in LONG and solver == "highs"))
        for name in CASES
        for solver in SOLVERS
        if (name, solver) != ("three stocks", "highs")  # which takes 400,000 stage problems
    ],
)
def test_a_published_case_gives_its_value(name, solver):
    result = check_case(CASES[name](), solver=solver)
    assert isinstance(result, PolicyResult) and result.method == "sddp"


@pytest.mark.parametrize("start", [5, 15])
def test_the_endless_value_depends_on_the_start_as_value_iteration_says(start):
    result = check_case(endless_hydro(start), solver="compiled")
    assert result.bound == pytest.approx(ENDLESS_HYDRO[start], rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS_FOR_LONG_RUNS)
def test_thirty_periods_give_the_newsvendors_level(solver):
    best = warehouse.optimum(30)
    program = warehouse.warehouse(30)
    result = solve_with_valid_bounds(program, best, gap=1e-9, solver=solver, paths=200)
    assert result.bound == pytest.approx(best, rel=1e-6)
    assert result.root["stock"] == pytest.approx(warehouse.LEVEL)


@pytest.mark.parametrize("discount", [0.4, 0.95])
def test_an_endless_warehouse_gives_the_geometric_series(discount):
    program, best = warehouse.endless_warehouse(discount), warehouse.endless_optimum(discount)
    result = solve_with_valid_bounds(program, best, gap=1e-9, paths=100, solver="compiled")
    assert result.bound == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("risk", "measure"),
    [
        (NestedCVaR(level=0.8, weight=0.02), lambda z: 0.98 * CHANCES @ z + 0.02 * z.max()),
        (NestedWorstCase(weight=0.02), lambda z: 0.98 * CHANCES @ z + 0.02 * z.max()),
        (Entropic(risk_aversion=0.01), lambda z: np.log(CHANCES @ np.exp(0.01 * z)) / 0.01),
    ],
    ids=["CVaR", "worst", "entropic"],
)
@pytest.mark.parametrize("periods", [3, 20])
def test_mild_nested_risk_keeps_the_level_and_raises_each_periods_cost(risk, measure, periods):
    program, best = warehouse.warehouse(periods, risk=risk), warehouse.optimum(periods, measure)
    result = solve_with_valid_bounds(program, best, gap=1e-7, paths=10, solver="compiled")
    assert (result.bound, result.objective) == pytest.approx((best, best), rel=1e-6)


def test_auto_means_sddp_and_ef_unrolls():
    case = saver()
    assert case.program().solve().method == "sddp"
    result = case.program().solve("ef")
    assert (result.method, len(result.tree)) == ("ef", 16)
    assert result.objective == pytest.approx(case.optimum, rel=1e-6)


def test_on_a_tree_it_gives_an_ordinary_result():
    result, expected = farmer().solve("sddp", gap=1e-7), farmer().solve("ef")
    assert not isinstance(result, PolicyResult) and result.status == "optimal"
    assert result.objective == pytest.approx(FARMER_PROFIT, rel=1e-6)
    assert np.allclose(result.totals(), expected.totals(), rtol=1e-5)


def test_a_program_moves_between_graphs_and_trees():
    short = warehouse.warehouse(2)
    longer = short.with_tree(warehouse.warehouse(4).graph)
    on_tree = longer.with_tree(longer.graph.unroll())
    assert isinstance(on_tree, Program) and on_tree.graph is None
    for program, periods in ((short, 2), (longer, 4), (on_tree, 4)):
        assert program.solve(gap=1e-7).objective == pytest.approx(warehouse.optimum(periods))
