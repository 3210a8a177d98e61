"""A store that uses one unit a year, for ever, and buys at a price of 1 or 3.

A unit in stock saves a purchase, at 2 on average, so the value of a stock s is V - 2 s. With a
discount of 0.8 it pays to fill up below a price of 1.6. Then V = 2 + 0.8 V + (1 - 1.6) / 2 = 8.5.
Now the price is 1.5, so the store is filled, and the optimum is 1.5 + 8.5 - 2 = 8.

A rent is paid on an index of past prices, which is 2 on average, and so adds 12 times its rate.
"""

import pyomo.environ as pyo

import stochalm


def build(discount=0.8, capacity=1, lowest=1, most=None, rent=0):
    year = {"outcomes": [{"price": lowest}, {"price": 3}]}
    graph = stochalm.PolicyGraph.cyclic([{"price": 1.5}, year], discount)

    def rule(m, node, parent):
        m.buy = pyo.Var(bounds=(0, most))
        m.stock = pyo.Var(bounds=(0, capacity))
        left = 0 if node.is_root else parent.stock - 1
        m.balance = pyo.Constraint(expr=m.stock == left + m.buy)
        if not rent:
            return node["price"] * m.buy
        m.level = pyo.Expression(expr=2 if node.is_root else (parent.level + node["price"]) / 2)
        return node["price"] * m.buy + rent * m.level

    return stochalm.Program(graph, rule, sense="min")
