"""SDDP against the extensive form of the unrolled tree, on random lattices."""

from functools import lru_cache

import pytest

from tests.methods.sddp.checks import check_random
from tests.methods.sddp.random_graphs import FEATURES, random_graph

QUICK, QUICK_ON_HIGHS = 24, 6


def seeds(quick, count):
    return [pytest.param(s, marks=[pytest.mark.slow] * (s >= quick)) for s in range(count)]


@lru_cache(1)
def with_optimum(seed):
    case = random_graph(seed)
    return case, case.optimum()


@pytest.mark.parametrize(
    ("seed", "solver"),
    [
        pytest.param(seed, solver, marks=[pytest.mark.slow] * (seed >= quick))
        for seed in range(400)
        for solver, quick in {"highs": QUICK_ON_HIGHS, "compiled": QUICK}.items()
    ],
)
def test_the_bound_never_passes_the_optimum_and_ends_at_it(seed, solver):
    case, optimum = with_optimum(seed)
    check_random(case, optimum, solver=solver, seed=seed)


def test_the_quick_seeds_have_every_feature_and_an_infeasible_program():
    drawn = [feature for seed in range(QUICK) for feature in random_graph(seed).features]
    assert min(map(drawn.count, FEATURES)) >= 2
    assert random_graph(7).optimum() is None


@pytest.mark.parametrize("seed", seeds(3, 60))
def test_a_policy_that_was_stopped_early_is_worth_what_it_says(seed):
    """Its exact value is that of following it through the whole tree."""
    features = ["edge data", "early leaves", "discounts", "lags", "compounding", "coefficients"]
    case = random_graph(seed, features)
    result = case.program().solve(max_iterations=2, paths=200)
    exact = result.policy.follow(case.graph.unroll()).objective
    low, high = result.interval
    assert abs(result.objective - exact) <= high - low + 1e-7 * max(abs(exact), 1)
    assert result.bound - 1e-7 <= case.optimum() <= exact + 1e-7


@pytest.mark.parametrize("seed", seeds(2, 60))
def test_on_the_unrolled_tree_itself_it_agrees_too(seed):
    case = random_graph(1000 + seed)
    result = (
        case.program().with_tree(case.graph.unroll()).solve("sddp", gap=1e-6, solver="compiled")
    )
    if (optimum := case.optimum()) is None:
        assert result.status == "infeasible"
    else:
        assert result.status == "optimal", (case.features, result.notes)
        assert result.objective == pytest.approx(optimum, rel=2e-6, abs=2e-6 * case.unit)
