"""A warehouse whose best policy and cost have a closed form, at any horizon.

A unit costs 0.5 to order, 1 a period to hold, and 3 a period to owe. Demand is at most 5 with
chance 0.5 and at most 9 with chance 0.8. The newsvendor's fractile lies between these, in every
period, so it is best to order up to 9. On a cycle that needs a discount factor above 1/3.
"""

import numpy as np
import pyomo.environ as pyo

from stochalm import PolicyGraph, Program

DEMANDS, CHANCES = np.array([2, 5, 9, 14]), np.array([0.1, 0.4, 0.3, 0.2])
PERIOD = {
    "outcomes": [{"probability": p, "demand": d} for p, d in zip(CHANCES, DEMANDS, strict=True)]
}
LEVEL = 9


def rule(m, node, parent):
    m.left = pyo.Expression(expr=0 if node.is_root else parent.stock - node["demand"])
    m.held, m.owed = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.split = pyo.Constraint(expr=m.held - m.owed == m.left)
    if node.is_leaf:
        return m.held + 3 * m.owed
    m.order, m.stock = pyo.Var(bounds=(0, None)), pyo.Var()
    m.balance = pyo.Constraint(expr=m.stock == m.left + m.order)
    return m.held + 3 * m.owed + 0.5 * m.order


def _remembering(m, node, parent):
    m.past = pyo.Expression(expr=0 if node.is_root else 0.9 * parent.past + node["mark"])
    term = rule(m, node, parent)
    m.never_binds = pyo.Constraint(expr=m.held + m.past <= 1000)
    return term


def unwalkable(periods, sense="min", risk=None):
    """The same with a needless state that differs on every path, so that no paths can be merged."""
    outcomes = [
        own | {"probability": own["probability"] / 20, "mark": np.sqrt(own["demand"] + k / 20)}
        for own in PERIOD["outcomes"]
        for k in range(20)
    ]
    return warehouse(periods, sense, risk, _remembering, {"outcomes": outcomes})


def warehouse(periods, sense="min", risk=None, rule=rule, period=PERIOD):
    signed = rule if sense == "min" else lambda *arguments: -rule(*arguments)
    return Program(PolicyGraph.linear([{}, *[period] * periods]), signed, sense, risk=risk)


def endless_warehouse(discount):
    return Program(PolicyGraph.cyclic([{}, PERIOD], discount), rule)


def mismatch(left):
    return np.maximum(left, -3 * left)


def total_along(demands):
    """The cost of the best policy on one path. A negative demand is a return."""
    stock, total = LEVEL, 0.5 * LEVEL
    for demand in demands:
        order = max(LEVEL - (stock - demand), 0)
        total += mismatch(stock - demand) + 0.5 * order
        stock += order - demand
    return total - 0.5 * order


_LAST = mismatch(LEVEL - DEMANDS)
_OTHER = _LAST + 0.5 * DEMANDS


def optimum(periods, measure=lambda costs: CHANCES @ costs):
    """The periods' costs are independent, so a nested measure is a sum over them too."""
    return 0.5 * LEVEL + (periods - 1) * measure(_OTHER) + measure(_LAST)


def endless_optimum(discount):
    return 0.5 * LEVEL + CHANCES @ _OTHER / (1 - discount)


def deviation(periods):
    """The standard deviation of the best policy's total."""
    other, last = (CHANCES @ (costs - CHANCES @ costs) ** 2 for costs in (_OTHER, _LAST))
    return np.sqrt((periods - 1) * other + last)
