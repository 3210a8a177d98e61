"""Progressive hedging against public optima, enumeration and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import Program, read_smps
from tests.examples import fan, farmer
from tests.support import public_data, slow


def public(core, stoch):
    names = (f"{core}.cor", f"{core}.tim", f"{stoch}.sto")
    return read_smps(*(public_data(f"smps/{name}") for name in names))


@pytest.mark.slow
def test_sslp_is_bracketed():
    program = public("sslp_15_45-5", "sslp_15_45-5")
    result = program.solve("ph", bundles=5, max_iterations=1, time_limit=120)
    assert result.bound - 1e-6 <= -262.4 <= result.objective + 1e-6
    assert result.gap < 0.25


@pytest.mark.parametrize(
    ("core", "stoch", "optimum"),
    [("wati-10", "wati-10-16", -2158.751932), slow("sgpf5y-4", "sgpf5y-4", -4031.303087)],
)
def test_public_problems_reach_the_gap(core, stoch, optimum):
    result = public(core, stoch).solve("ph", gap=1e-3, time_limit=120)
    assert (result.status, result.method) == ("optimal", "ph") and result.gap <= 1e-3
    slack = 1e-6 * abs(optimum)
    assert result.bound - slack <= optimum <= result.objective + slack


# Two orders, in lots of 3 and of 5, and the values that each can take at an optimum. Demands are
# whole, so the best continuous orders come to whole units.
ORDERS = {
    "binary": (pyo.Binary, 1, [range(2), range(2)]),
    "integer": (pyo.Integers, 3, [range(4), range(4)]),
    "continuous": (pyo.Reals, 3, [np.arange(10) / 3, np.arange(16) / 5]),
}


@pytest.mark.parametrize("seed", [0, slow(1)])
@pytest.mark.parametrize("kind", ORDERS)
def test_integer_programs_against_enumeration(kind, seed):
    rng, (domain, most, grid) = np.random.default_rng(seed), ORDERS[kind]
    demands, chances = rng.integers(1, 17, 4).tolist(), rng.dirichlet(np.ones(4)).tolist()
    prices = rng.uniform([2, 3], [4, 7]).tolist()

    def rule(m, node, parent):
        if node.is_root:
            m.order = pyo.Var([0, 1], within=domain, bounds=(0, most))
            return prices[0] * m.order[0] + prices[1] * m.order[1]
        m.rushed = pyo.Var(within=pyo.NonNegativeIntegers)
        stock = 3 * parent.order[0] + 5 * parent.order[1] + 4 * m.rushed
        m.meet = pyo.Constraint(expr=stock >= node["demand"])
        return 9 * m.rushed

    def cost(order):
        lacking = np.maximum(np.array(demands) - np.dot([3, 5], order), 0)
        return np.dot(prices, order) + 9 * np.dot(chances, np.ceil(lacking / 4 - 1e-6))

    optimum = min(map(cost, itertools.product(*grid)))
    program = Program(fan("demand", demands, chances), rule)
    result = program.solve("ph", bundles=4, max_iterations=6, time_limit=60)
    order, rushed = list(result.root["order"].values()), result.frame("rushed")["rushed"].to_numpy()
    whole = [*rushed, *order * (kind != "continuous")]
    assert whole == pytest.approx(np.round(whole), abs=1e-6)
    assert all(-1e-6 <= amount <= most + 1e-6 for amount in order)
    assert np.all(np.dot([3, 5], order) + 4 * rushed >= np.array(demands) - 1e-6)
    assert result.objective == pytest.approx(np.dot(prices, order) + 9 * np.dot(chances, rushed))
    assert result.bound - 1e-6 <= optimum <= result.objective + 1e-5
    assert result.status == ("optimal" if result.gap <= 1e-4 else "limit")


def test_a_policy_is_found_where_the_average_is_infeasible():
    def rule(m, node, parent):
        if node.is_root:
            m.capacity = pyo.Var(within=pyo.NonNegativeReals)
            return m.capacity
        m.cover = pyo.Constraint(expr=parent.capacity >= node["peak"])

    # The bundles alone build 1, 2 and 10, whose average of 1.75 fails two of them.
    program, seen = Program(fan("peak", [1, 2, 10], [0.65, 0.3, 0.05]), rule), []
    result = program.solve("ph", bundles=3, callback=seen.append, time_limit=60)
    assert seen[0].objective >= 10 - 1e-6
    assert (result.status, result.root["capacity"]) == ("optimal", pytest.approx(10, rel=1e-4))


def bounds_by_iteration(program, **options):
    seen = []
    result = program.solve("ph", callback=seen.append, time_limit=60, **options)
    return result, [progress.bound for progress in seen]


def test_bundles_take_effect():
    # Birge and Louveaux print 115,406 for a farmer who knows the weather: a bundle a scenario.
    first = {
        count: bounds_by_iteration(farmer(), bundles=count, max_iterations=1)[1][0]
        for count in (1, 2, 3)
    }
    assert first[3] == pytest.approx(115_406, abs=1)
    assert first[1] == pytest.approx(108_390, abs=1)
    assert first[1] + 1 < first[2] < first[3] - 1


@pytest.mark.parametrize("rho", [0.25, 1.0])
def test_rho_and_max_iterations_take_effect(rho):
    def rule(m, node, parent):
        if node.is_root:
            m.x = pyo.Var(bounds=(-10, 10))
            return None
        m.miss = pyo.Var()
        m.measure = pyo.Constraint(expr=m.miss == parent.x - node["aim"])
        return 1 + m.miss**2

    # Alone the bundles choose -1 and 1, so w = rho, and next they choose (2 - w) / (2 + rho) from
    # 0, which adds rho times that to w. The Lagrangian bound is 1 + w - w^2 / 4.
    program = Program(fan("aim", [-1, 1]), rule)
    result, bounds = bounds_by_iteration(program, rho=rho, max_iterations=1)
    w = rho + rho * (2 - rho) / (2 + rho)
    assert (result.status, result.iterations, len(bounds)) == ("limit", 1, 2)
    assert result.bound == pytest.approx(1 + w - w**2 / 4, rel=1e-5)
