"""Policy graphs with known optima.

The problems are examples of SDDP.jl, by Oscar Dowson and its contributors, written anew from their
mathematics. Each docstring names the example. The optima are those that SDDP.jl asserts, with more
digits from an extensive form or a dynamic program. No problem is given a bound on its future.

The root holds only the initial state, so the examples' stage t is stage t here too.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pyomo.environ as pyo

import stochalm
from stochalm import PolicyGraph
from stochalm.risk import ByStage, DistributionallyRobust, NestedCVaR, NestedWorstCase

POSITIVE = {"within": pyo.NonNegativeReals}


@dataclass
class Case:
    graph: PolicyGraph
    rule: Callable
    sense: str
    optimum: float
    risk: object = None
    rounding: float = 0.0  # of the optimum, if it is known to fewer than eight digits

    def program(self):
        return stochalm.Program(self.graph, self.rule, self.sense, risk=self.risk)

    def unrolled(self, stages=None):
        return stochalm.Program(self.graph.unroll(stages), self.rule, self.sense, risk=self.risk)


def each(key, values):
    """Equally likely outcomes."""
    return {"outcomes": [{key: value} for value in values]}


def two_stage_hydro():
    """FAST_hydro_thermal."""

    def rule(m, node, parent):
        m.water = pyo.Var(bounds=(0, 0 if node.is_root else 8))
        if node.is_root:
            return None
        m.release, m.purchase = pyo.Var(**POSITIVE), pyo.Var(**POSITIVE)
        m.demand = pyo.Constraint(expr=m.release + m.purchase >= 6)
        m.balance = pyo.Constraint(expr=m.water <= parent.water - m.release + node["rain"])
        return -5 * m.purchase

    return Case(PolicyGraph.linear([{}, {"rain": 6}, each("rain", [2, 10])]), rule, "max", -10)


def two_products():
    """FAST_production_management."""
    cost, price = (0.2, 0.7), (2.33, 2.54)

    def rule(m, node, parent):
        m.made = pyo.Var([0, 1], bounds=(0, 0 if node.is_root else None))
        if node.is_root:
            return None
        m.sold = pyo.Var([0, 1], **POSITIVE)
        m.supply = pyo.Constraint([0, 1], rule=lambda _, i: m.sold[i] <= parent.made[i])
        m.market = pyo.Constraint(expr=m.sold[0] + m.sold[1] <= node["demand"])
        return sum(cost[i] * m.made[i] - price[i] * m.sold[i] for i in (0, 1))

    later = each("demand", [2, 10])
    return Case(PolicyGraph.linear([{}, {"demand": 0}, later, later]), rule, "min", -23.96)


def one_stock():
    """StochDynamicProgramming.jl_stock."""

    def rule(m, node, parent):
        m.stock = pyo.Var(bounds=(0.5, 0.5) if node.is_root else (0, 1))
        if node.is_root:
            return None
        m.used = pyo.Var(bounds=(0, 0.5))
        m.balance = pyo.Constraint(expr=m.stock == parent.stock - m.used + node["inflow"])
        return node["price"] * m.used

    noise = each("inflow", [k / 30 for k in range(10)])
    stages = [{"price": math.sin(3 * t) - 1} | noise for t in range(1, 6)]
    return Case(PolicyGraph.linear([{}, *stages]), rule, "min", -1.4710749)


def three_stocks(count=3):
    """StochDynamicProgramming.jl_multistock. The joint limit never binds."""
    goods = range(count)

    def rule(m, node, parent):
        m.stock = pyo.Var(goods, bounds=(0.5, 0.5) if node.is_root else (0, 1))
        if node.is_root:
            return None
        m.bought = pyo.Var(goods, bounds=(0, 0.5))
        m.limit = pyo.Constraint(expr=sum(m.bought.values()) <= 1.5)
        m.balance = pyo.Constraint(
            goods, rule=lambda _, i: m.stock[i] == parent.stock[i] + m.bought[i] - node["use"][i]
        )
        return node["price"] * sum(m.bought.values())

    uses = itertools.product([0, 0.15, 0.3], repeat=count)
    noise = each("use", [dict(enumerate(use)) for use in uses])
    stages = [{"price": math.sin(3 * t) - 1} | noise for t in range(1, 6)]
    return Case(PolicyGraph.linear([{}, *stages]), rule, "min", -4.3405956 * count / 3)


def capacity(stages):
    """StructDualDynProg.jl_prob5.2_2stages and _3stages."""
    penalty, optimum = {2: (1e6, 340315.5217), 3: (1e5, 406712.4927)}[stages]
    building, running, hours = (16, 5, 32, 2), (25, 80, 6.5, 160), (8760, 7000, 1500)
    plants, loads = range(4), range(3)

    def rule(m, node, parent):
        m.capacity = pyo.Var(plants, bounds=(0, 0 if node.is_root else None))
        if node.is_root:
            return None
        m.built = pyo.Var(plants, bounds=(0, 0 if node.is_leaf else None))
        m.output, m.shortage = pyo.Var(plants, loads, **POSITIVE), pyo.Var(**POSITIVE)
        m.rows = pyo.ConstraintList()
        for i in plants:
            m.rows.add(m.capacity[i] == parent.capacity[i] + m.built[i])
            m.rows.add(sum(m.output[i, j] for j in loads) <= parent.capacity[i])
        for j in loads:
            m.rows.add(sum(m.output[i, j] for i in plants) + m.shortage >= node["demand"][j])
        fuel = sum(running[i] * hours[j] / 8760 * m.output[i, j] for i, j in m.output)
        return sum(building[i] * m.built[i] for i in plants) + fuel + penalty * m.shortage

    outcomes = [
        {"probability": 0.9, "demand": dict(enumerate((3919, 3410, 2986)))},
        {"probability": 0.1, "demand": dict(enumerate((7086, 1918, 2165)))},
    ]
    first, later = {"demand": dict.fromkeys(loads, 0)}, {"outcomes": outcomes}
    return Case(PolicyGraph.linear([{}, first, *[later] * (stages - 1)]), rule, "min", optimum)


def _saver(noise, sign):
    def rule(m, node, parent):
        if node.is_root:
            return None
        wealth = 55
        if node.stage > 1:
            wealth = sum(node["growth"][asset] * parent.hold[asset] for asset in parent.hold)
        if node.is_leaf:
            m.excess, m.short = pyo.Var(**POSITIVE), pyo.Var(**POSITIVE)
            m.goal = pyo.Constraint(expr=wealth - m.excess + m.short == 80)
            return sign * (4 * m.short - m.excess)
        m.hold = pyo.Var(["stocks", "bonds"], **POSITIVE)
        m.budget = pyo.Constraint(expr=sum(m.hold.values()) == wealth + node.get("income", 0))
        return node.get("dividend", 0) * m.hold["stocks"]

    last = [{"growth": {"stocks": s, "bonds": b}} for s, b in [(1.25, 1.14), (1.06, 1.12)]]
    middle, even = [state | noise for state in last], [0.5, 0.5]
    moves = [[[1]], [even], [even, even], [even, even]]
    return PolicyGraph.markov([{}, [{}], middle, middle, last], moves), rule


def saver():
    """asset_management_simple."""
    return Case(*_saver({}, 1), "min", 1.5140846)


def saver_with_noise():
    """asset_management_stagewise. Only the nodes of stage 3 are wary."""
    outcomes = [
        {"probability": 0.6, "income": -1, "dividend": 0.02},
        {"probability": 0.4, "income": 5, "dividend": 0},
    ]
    risk = ByStage(measures={3: NestedCVaR(level=0.5, weight=0.5)})
    return Case(*_saver({"outcomes": outcomes}, -1), "max", 1.2784101, risk)


def two_dams(optimum, chain=True, noise=True, risk=None, sense="max"):
    """hydro_valley."""
    dams, flows, powers = (0, 1), (50, 60, 70), (55, 65, 70)

    def rule(m, node, parent):
        m.volume = pyo.Var(dams, bounds=(200 if node.is_root else 0, 200))
        if node.is_root:
            return None
        m.spill = pyo.Var(dams, **POSITIVE)
        m.inflow = pyo.Var(dams, bounds=lambda _, r: (0, node["rain"][r]))
        m.weight = pyo.Var(dams, range(3), **POSITIVE)
        m.rows, from_above = pyo.ConstraintList(), 0
        for r in dams:
            leaving = sum(flows[k] * m.weight[r, k] for k in range(3)) + m.spill[r]
            m.rows.add(sum(m.weight[r, k] for k in range(3)) <= 1)
            m.rows.add(m.volume[r] == parent.volume[r] + m.inflow[r] - leaving + from_above)
            from_above = leaving
        power = sum(powers[k] * m.weight[r, k] for r, k in m.weight)
        profit = node["price"] * power - 1000 * sum(m.spill.values())
        return profit if sense == "max" else -profit

    dry = {"rain": {0: 0, 1: 0}}
    rain = each("rain", [{0: 0, 1: 0}, {0: 20, 1: 0}, {0: 50, 1: 20}]) if noise else dry
    prices = [(2, 1), (3, 4)] if chain else [(2,), (3,)]
    moves = [[[0.6, 0.4]], [[0.6, 0.4], [0.3, 0.7]]] if chain else [[[1]], [[1]]]
    later = [[{"price": price} | rain for price in stage] for stage in prices]
    graph = PolicyGraph.markov([{}, [{"price": 1} | dry], *later], [[[1]], *moves])
    return Case(graph, rule, sense, optimum, risk)


def _robust_dams(optimum, radius):
    case = two_dams(optimum, chain=False, risk=DistributionallyRobust(radius=radius))
    return replace(case, rounding=5e-4)


def hay_farm():
    """agriculture_mccardle_farm."""
    yields = [(30, 75, 37.5), (15, 37.5, 18.25), (7.5, 18.75, 9.325)]
    feed, days, cuttings = (210, 210, 858), (60, 60, 245), (1, 2, 3)

    def rule(m, node, parent):
        m.area = pyo.Var(bounds=(60 if node.is_root else 0, 60))
        m.hay = pyo.Var(cuttings, bounds=(0, 0 if node.is_root else None))
        if node.is_root:
            return None
        m.rows, k = pyo.ConstraintList(), node.stage - 1
        m.rows.add(m.area <= parent.area)
        if k == 0:
            m.kept = pyo.Constraint(cuttings, rule=lambda _, c: m.hay[c] == parent.hay[c])
            return None
        for name in ("bought", "sold", "fed", "found", "lost"):
            m.add_component(name, pyo.Var(cuttings, **POSITIVE))
        m.rows.add(sum(m.fed.values()) >= feed[k - 1])
        m.rows.add(sum(m.hay.values()) <= 3000)
        m.rows.add(sum(m.sold.values()) <= 3000)
        cost = 50 * parent.area
        for c in cuttings:
            cut = node["yield"] * parent.area if c == k else 0
            change = cut + m.bought[c] - m.fed[c] - m.sold[c] + m.found[c] - m.lost[c]
            m.rows.add(m.hay[c] == parent.hay[c] + change)
            m.rows.add(m.sold[c] <= parent.hay[c])
            cost += 1000 * (m.found[c] + m.lost[c]) + 0.05 * days[k - 1] * parent.hay[c]
            cost += (4 + c) * m.bought[c] + max(k - c, 0) * m.fed[c] - (3.5 + c) * m.sold[c]
        return cost

    weather = [0.14, 0.69, 0.17]
    stages = [{}, [{}], *([{"yield": amount} for amount in row] for row in yields)]
    graph = PolicyGraph.markov(stages, [[[1]], [weather], [weather] * 3, [weather] * 3])
    return Case(graph, rule, "min", 4074.1391)


# By value iteration: the optimum for each initial volume.
ENDLESS_HYDRO = {5: 103.660714, 7.5: 108.452381, 10: 119.166667, 12.5: 129.880952, 15: 143.839286}


def endless_hydro(start=10):
    """infinite_horizon_hydro_thermal."""

    def rule(m, node, parent):
        m.volume = pyo.Var(bounds=(start, start) if node.is_root else (5, 15))
        if node.is_root:
            return None
        m.hydro, m.thermal, m.spill = (pyo.Var(**POSITIVE) for _ in range(3))
        m.water = pyo.Constraint(
            expr=m.volume == parent.volume - m.hydro - m.spill + node["inflow"]
        )
        m.power = pyo.Constraint(expr=m.hydro + m.thermal == node["demand"])
        return m.thermal + 10 * m.spill

    outcomes = [{"inflow": i, "demand": d} for i, d in [(0, 7.5), (5, 5), (10, 2.5)]]
    graph = PolicyGraph.cyclic([{}, {"outcomes": outcomes}], discount=0.9)
    return Case(graph, rule, "min", ENDLESS_HYDRO[start])


def _loop(start, discount, term, optimum):
    def rule(m, node, parent):
        m.x = pyo.Var()
        m.kept = pyo.Constraint(expr=m.x == (start if node.is_root else parent.x))
        return None if node.is_root else term(m.x)

    return Case(PolicyGraph.cyclic([{}, {}], discount), rule, "min", optimum)


def constant_loop():
    """infinite_horizon_trivial."""
    return _loop(0, 0.9, lambda x: 2, 20)


def free_loop():
    """no_strong_duality. The term has no lower bound over all states."""
    return _loop(1, 0.5, lambda x: x, 2)


CASES = {
    "two-stage hydro": two_stage_hydro,
    "two products": two_products,
    "one stock": one_stock,
    "three stocks": three_stocks,
    "capacity, 2 stages": partial(capacity, 2),
    "capacity, 3 stages": partial(capacity, 3),
    "saver": saver,
    "saver with noise": saver_with_noise,
    "two dams, certain": partial(two_dams, 835, chain=False, noise=False),
    "two dams, noise": partial(two_dams, 838.33333, chain=False),
    "two dams, chain": partial(two_dams, 851.8, noise=False),
    "two dams": partial(two_dams, 855),
    "two dams, CVaR": partial(two_dams, 828.157254, risk=NestedCVaR(level=0.34, weight=0.5)),
    "two dams, worst": partial(
        two_dams, -780.866667, risk=NestedWorstCase(weight=0.5), sense="min"
    ),
    "two dams, robust": partial(_robust_dams, 836.695, 1 / 6),
    "two dams, very robust": partial(_robust_dams, 835, math.sqrt(2 / 3) - 1e-6),
    "hay farm": hay_farm,
    "endless hydro": endless_hydro,
    "constant loop": constant_loop,
    "free loop": free_loop,
}
