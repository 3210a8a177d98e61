"""Integer programs of several families, each with a big-M of any size and with a tight one.

Every rule takes ``big``, the big-M, and ``unit``, the size of its amounts. All amounts of an
optimum stay under ``TIGHT`` units, so every larger big-M has the same optimum.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from stochalm import Program
from tests.support import ragged_graph

TIGHT = 30
ITEMS = range(2)


def _amounts():
    return pyo.Var(ITEMS, within=pyo.NonNegativeReals)


def _trading(rng, big, unit):
    """A fee for each purchase, and perhaps each sale. Trades that offset each other may be free."""
    fee, spread = 10 ** rng.uniform(-3.5, -1), rng.choice([0, 0, 0.002])
    sales = rng.choice(["free", "charged", "exclusive"])

    def rule(m, node, parent):
        held = {a: (0.7 + 0.7 * node["u"][a]) * parent.x[a] if parent else 0 for a in ITEMS}
        if node.is_leaf:
            m.short = pyo.Var(within=pyo.NonNegativeReals)
            m.goal = pyo.Constraint(expr=sum(held.values()) + m.short >= unit)
            return 10 * m.short - sum(held.values())
        m.x, m.buy, m.sell = _amounts(), _amounts(), _amounts()
        m.y = pyo.Var(ITEMS, within=pyo.Binary)
        m.rows = pyo.ConstraintList()
        spent = sum((1 + spread) * m.buy[a] - (1 - spread) * m.sell[a] for a in ITEMS)
        m.rows.add(spent == unit * node.is_root)
        for a in ITEMS:
            m.rows.add(m.x[a] == held[a] + m.buy[a] - m.sell[a])
            m.rows.add(m.buy[a] + (m.sell[a] if sales == "charged" else 0) <= big * m.y[a])
            if sales == "exclusive":
                m.rows.add(m.sell[a] <= big * (1 - m.y[a]))
        return fee * unit * sum(m.y.values())

    return rule


def _lots(rng, big, unit):
    """Production with a charge for each set-up, and perhaps a least lot."""
    charge, least = rng.uniform(0.05, 2), rng.choice([0, 0.4])
    most = rng.choice([np.inf, 5 * unit])
    domain = pyo.Binary if rng.random() < 0.7 else pyo.NonNegativeIntegers

    def rule(m, node, parent):
        m.made, m.stock, m.lost = _amounts(), _amounts(), _amounts()
        m.y = pyo.Var(ITEMS, within=domain)
        m.rows = pyo.ConstraintList()
        for a in ITEMS:
            arriving = m.made[a] + m.lost[a] + (parent.stock[a] if parent else 0)
            m.rows.add(m.stock[a] == arriving - unit * node["u"][a])
            m.stock[a].setub(most)
            m.rows.add(m.made[a] <= big * m.y[a])
            m.rows.add(m.made[a] >= least * unit * m.y[a])
        return sum(
            charge * unit * m.y[a] + m.made[a] + 0.3 * m.stock[a] + 4 * m.lost[a] for a in ITEMS
        )

    return rule


def _either_or(rng, big, unit):
    """A level that lies below one random mark or above another, and is dear to move."""
    width, most = rng.uniform(0.1, 0.6), rng.choice([np.inf, 5 * unit])

    def rule(m, node, parent):
        m.level, m.moved = pyo.Var(bounds=(-most, most)), pyo.Var()
        m.above = pyo.Var(within=pyo.Binary)
        m.rows = pyo.ConstraintList()
        m.rows.add(m.level <= unit * (node["u"][0] - width) + big * m.above)
        m.rows.add(m.level >= unit * (node["u"][0] + width) - big * (1 - m.above))
        for sign in (1, -1):
            m.rows.add(m.moved >= sign * (m.level - (parent.level if parent else unit / 2)))
        return (1 + node["u"][1]) * m.moved + unit

    return rule


def _guarantee(rng, big, unit):
    """A fine for each missed target, and a limit on the number of long or short positions."""
    fine = rng.uniform(0.02, 0.5)

    def rule(m, node, parent):
        m.rows = pyo.ConstraintList()
        wealth = sum((0.7 + 0.7 * node["u"][a]) * parent.x[a] for a in ITEMS) if parent else unit
        if node.is_leaf:
            m.missed = pyo.Var(within=pyo.Binary)
            m.rows.add(wealth >= unit - big * m.missed)
            return fine * unit * m.missed - wealth
        m.x, m.y = pyo.Var(ITEMS), pyo.Var(ITEMS, within=pyo.Binary)
        m.rows.add(sum(m.x.values()) == wealth)
        for a in ITEMS:
            m.rows.add(m.x[a] >= -0.2 * wealth)
            m.rows.add(m.x[a] <= big * m.y[a])
            m.rows.add(m.x[a] >= -big * m.y[a])
        return 0.01 * unit * sum(m.y.values())

    return rule


def _beside_a_large_amount(rng, big, unit):
    """Small switched amounts, tied to a fund that is as large as the big-M."""
    lots = _lots(rng, big, unit)

    def rule(m, node, parent):
        term = lots(m, node, parent)
        m.fund = pyo.Var(within=pyo.NonNegativeReals)
        m.rows.add(m.fund + sum(m.made.values()) == big)
        return term

    return rule


FAMILIES = (_trading, _lots, _trading, _either_or, _guarantee, _beside_a_large_amount)


@dataclass
class BigMProgram:
    family: str
    ratio: float
    program: Program
    optimum: float


def big_m_program(seed, decades=(2, 13)):
    """A program whose big-M is ``ratio`` times its amounts, and the optimum of its tight form."""
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, int(rng.integers(1, 4)), most_children=3 - seed % 2)
    for node in graph:
        graph.nodes[node]["u"] = dict(enumerate(rng.random(len(ITEMS)).tolist()))
    family = FAMILIES[seed // 2 % len(FAMILIES)]
    ratio, unit = 10.0 ** rng.integers(*decades), rng.choice([1, 1, 1e-3, 100, 1e6])
    tight, loose = (
        Program(graph, family(np.random.default_rng([seed, 1]), *sizes))
        for sizes in ((TIGHT, 1.0), (ratio * unit, unit))
    )
    model, solver = tight.to_pyomo(), pyo.SolverFactory("appsi_highs")
    solver.solve(model, options={"mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9})
    return BigMProgram(family.__name__, ratio, loose, unit * pyo.value(model.objective))
