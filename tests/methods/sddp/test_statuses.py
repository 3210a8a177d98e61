"""A status, a bound and an interval must each mean what they say."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from stochalm import NoSolutionError, PolicyGraph, Program
from stochalm.risk import NestedWorstCase
from tests.graphs.test_graph import digraph
from tests.methods.sddp import warehouse
from tests.methods.sddp.cases import each, three_stocks
from tests.methods.sddp.checks import SOLVERS, solve_with_valid_bounds


def test_a_graph_too_large_to_walk_converges_but_is_never_optimal():
    result = warehouse.unwalkable(8).solve(solver="compiled", paths=500)
    low, high = result.interval
    assert result.status == "converged" and result.has_solution
    assert result.tree.scenarios == 500
    assert result.objective == pytest.approx(result.totals()["total"].mean())
    assert (low + high) / 2 == pytest.approx(result.objective)
    assert (high - low) / 2 == pytest.approx(1.96 * warehouse.deviation(8) / 500**0.5, rel=0.1)


def test_paths_that_meet_again_in_one_state_give_an_exact_value():
    result = warehouse.warehouse(30).solve(solver="compiled", paths=10)
    assert result.status == "optimal"
    assert result.interval == pytest.approx([warehouse.optimum(30)] * 2)


def test_under_nested_risk_a_sampled_mean_does_not_pass_for_the_measure():
    result = warehouse.unwalkable(5, risk=NestedWorstCase(weight=0.02)).solve(
        solver="compiled", paths=50
    )
    assert result.bound > warehouse.optimum(5) + 0.5
    assert result.status == "converged" and "cannot be compared" in " ".join(result.notes)


def test_the_interval_of_a_maximum_is_in_its_own_sense():
    result = warehouse.unwalkable(5, "max").solve(solver="compiled", paths=200)
    low, high = result.interval
    assert low < result.objective < high < 0
    assert result.status == "converged"
    assert -1e-9 <= result.bound + warehouse.optimum(5) <= 0.005 * warehouse.optimum(5)


@pytest.mark.parametrize("solves", [12, pytest.param(300, marks=pytest.mark.slow)])
def test_the_interval_covers_the_optimum_19_times_in_20(solves):
    """Stopping when a sample happens to look good would show as a mean that is too low."""
    program, best = warehouse.unwalkable(5), warehouse.optimum(5)
    results = [program.solve(solver="compiled", seed=seed, paths=100) for seed in range(solves)]
    covered = sum(result.interval[0] <= best <= result.interval[1] for result in results)
    assert stats.binomtest(covered, solves, 0.95).pvalue > 0.002
    error = np.mean([result.objective for result in results]) - best
    assert abs(error) < 3.3 * warehouse.deviation(5) / (100 * solves) ** 0.5


def test_a_wide_interval_does_not_pass_for_convergence():
    """A cost that no decision affects makes any early bound lie within the interval."""
    case = three_stocks()

    def noisy(m, node, parent):
        term = case.rule(m, node, parent)
        return None if node.is_root else term + 1000 * (node["use"][0] - 0.15)

    result = Program(case.graph, noisy).solve(solver="compiled", paths=100)
    low, high = result.interval
    assert result.status in ("converged", "optimal")
    assert result.status == "optimal" or case.optimum - result.bound < 0.1 * (high - low)


def reserve(m, node, parent):
    """Only the root can buy the reserve, which some later node may need."""
    m.reserve = pyo.Var(bounds=(0, node.get("most", 10) if node.is_root else None))
    if node.is_root:
        return m.reserve
    m.short = pyo.Var(bounds=(0, node.get("most_short", 0)))
    m.kept = pyo.Constraint(expr=m.reserve == parent.reserve)
    m.cover = pyo.Constraint(expr=m.reserve + m.short >= node.get("need", 0))
    return 1e8 * m.short


def rare_branch(**far):
    edges = ("r", "usual", 1 - 1e-7), ("r", "rare", 1e-7), ("rare", "on"), ("on", "far")
    return Program(PolicyGraph.from_networkx(digraph(*edges, far=far, usual={"need": 1})), reserve)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("most_short", [0, 10])
def test_a_branch_that_no_sample_meets_still_counts(most_short, solver):
    program = rare_branch(need=7, most_short=most_short)
    result = solve_with_valid_bounds(program, 7, solver=solver, max_iterations=200)
    assert (result.status, result.root["reserve"]) == ("optimal", pytest.approx(7))


def test_a_branch_that_no_sample_meets_can_make_the_program_infeasible():
    assert rare_branch(need=11).solve(max_iterations=200).status == "infeasible"


@pytest.mark.parametrize("solver", SOLVERS)
def test_feasibility_cuts_reach_the_root_from_thirty_stages_on(solver):
    def program(most, first=10):
        stages = [{"most": first}, *[each("need", [0, 1, 2])] * 29, each("need", [0, most])]
        return Program(PolicyGraph.linear(stages), reserve)

    result = solve_with_valid_bounds(program(8), 8, solver=solver, paths=50, max_iterations=200)
    assert (result.bound, result.root["reserve"]) == pytest.approx((8, 8))
    result = program(8, first=7).solve(solver=solver, max_iterations=200)
    assert (result.status, result.objective, result.has_solution) == ("infeasible", None, False)
    for name in ("root", "policy"):
        with pytest.raises(NoSolutionError, match="infeasible"):
            getattr(result, name)


def test_a_cycle_that_must_run_dry_is_infeasible():
    def rule(m, node, parent):
        m.water = pyo.Var(bounds=(0, 5))
        if not node.is_root:
            m.used = pyo.Constraint(expr=m.water == parent.water - node["use"])
        return m.water

    graph = PolicyGraph.cyclic([{}, each("use", [0, 1])], 0.5)
    assert Program(graph, rule).solve(max_iterations=300).status == "infeasible"


@pytest.mark.slow
def test_a_cycle_whose_gains_grow_gets_no_invalid_bound():
    """Savings grow by 5% and pay 1 a unit, so the value is the sum of (0.9 * 1.05)^t."""

    def rule(m, node, parent):
        m.saved = pyo.Var(bounds=(0, None))
        m.grown = pyo.Constraint(expr=m.saved <= (1 if node.is_root else 1.05 * parent.saved))
        return None if node.is_root else m.saved

    program, best = Program(PolicyGraph.cyclic([{}, {}], 0.9), rule, "max"), 1.05 / (1 - 0.945)
    result = solve_with_valid_bounds(
        program, best, solver="compiled", gap=1e-9, max_iterations=30, paths=50
    )
    assert result.bound == pytest.approx(best, rel=1e-3)


def test_a_graph_of_only_a_root_is_one_program():
    result = Program(PolicyGraph.linear([{}]), reserve, "max").solve()
    assert (result.status, result.objective, result.bound) == ("optimal", 10, 10)


def _counting(growth):
    """The state is growth^t + t, and never repeats. Its discounted sum has a closed form."""

    def rule(m, node, parent):
        m.x, m.age = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        m.grown = pyo.Constraint(expr=m.x == (1 if node.is_root else growth * parent.x))
        m.aged = pyo.Constraint(expr=m.age == (0 if node.is_root else parent.age + 1))
        return None if node.is_root else m.x + m.age

    return Program(PolicyGraph.cyclic([{}, {}], 0.5), rule)


@pytest.mark.parametrize("growth", [1, 1.2])
def test_a_cycle_whose_state_never_repeats_is_not_walked_for_ever(growth):
    result = _counting(growth).solve(paths=200, solver="compiled")
    assert result.status == "converged"
    assert result.bound == pytest.approx(growth / (1 - growth / 2) + 4, rel=2e-3)


def test_a_future_bound_that_the_policy_beats_is_no_bound():
    result = _counting(1).solve(paths=200, future_bound=50, max_iterations=20)
    assert (result.status, result.bound) == ("failed", None)
    assert "future_bound is no bound" in " ".join(result.notes)
