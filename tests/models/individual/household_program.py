"""One household written out row by row for SciPy, with nothing from stochalm's models."""

import numpy as np
from scipy.optimize import linprog

from stochalm import Tree
from tests.support import ragged_graph

ASSETS = ("shares", "bonds")
HOUSEHOLD = {
    "initial_cash": 1.0, "initial_holdings": {"shares": 0.5}, "income": 1.0, "consumed_share": 0.6,
    "pension": {"initial": 0.3, "min_rate": 0.02, "max_rate": 0.2},
    "house": {"price": 2.5, "year": 3, "max_mortgage": 0.2, "mortgage_spread": 0.02},
    "goals": {"school": {"amount": 0.2, "year": 1}}, "retirement_goal": 1.5,
    "transaction_cost": {"shares": 0.01, "bonds": 0.004}, "max_overdraft": 2,
    "limits": [{"assets": ["shares"], "max": 0.6}], "reference_wealth": 2,
}  # fmt: skip
TIMES = (0, 1, 3, 6)


def lopsided_tree(seed):
    rng = np.random.default_rng(seed)
    tree = Tree.from_networkx(ragged_graph(rng, depth=3, most_children=2, stop=0))

    def drawn(low, high):
        return rng.uniform(low, high, len(tree))

    data = {
        "price_return": {"shares": drawn(-0.25, 0.4), "bonds": drawn(-0.03, 0.1)},
        "income_return": {"shares": drawn(0, 0.03), "bonds": drawn(0.02, 0.05)},
        "cash_return": drawn(0.01, 0.06), "inflation": drawn(0, 0.06),
        "productivity_growth": drawn(0, 0.03), "house_growth": drawn(-0.05, 0.15),
        "pension_return": drawn(0, 0.3), "yield": {"10y": drawn(0.02, 0.05)},
    }  # fmt: skip
    return Tree(
        tree.parent, tree.conditional_probability, time=np.take(TIMES, tree.stage), data=data
    )


class Rows:
    """Each variable is a unit vector, whose last entry stands for the constant 1."""

    def __init__(self, tree, past_wealth_caps):
        self._unused = iter(np.eye(15 * len(tree) + 2))
        self.one = np.eye(15 * len(tree) + 2)[-1]
        self.zero, self.at_most_zero, self.nodes = [], [], []
        self.rate = self.new()
        self.at_most_zero += [self.rate - 0.2 * self.one, 0.02 * self.one - self.rate]
        for n in range(len(tree)):
            self.nodes.append(self._node(tree, n, past_wealth_caps))

    def new(self):
        return next(self._unused)

    def _node(self, tree, n, past_wealth_caps):
        one, stage, year, trades = self.one, tree.stage[n], tree.time[n], not tree.is_leaf[n]
        nothing = 0 * one
        v = {key: self.new() if trades else nothing for key in ("borrow", "repay")}
        v |= {key: self.new() for key in ("debt", "deposit", "overdraft", "pension")}
        if n == 0:
            v |= {"pay": 1.0, "house": 2.5, "prices": 1.0}
            before, cash, pension, debt = {"shares": 0.5 * one, "bonds": nothing}, one, 0.3 * one, 0
            self.zero += [v["overdraft"], v["debt"]]
        else:
            p, years = self.nodes[tree.parent[n]], int(year - tree.time[tree.parent[n]])
            rise = 1 + tree["inflation"][n] + tree["productivity_growth"][n]
            income = sum(p["pay"] * rise ** (k / years) for k in range(1, years + 1))
            v |= {"pay": p["pay"] * rise, "house": p["house"] * (1 + tree["house_growth"][n])}
            v["prices"] = p["prices"] * (1 + tree["inflation"][n])
            before = {a: (1 + tree["price_return"][a][n]) * p[a] for a in ASSETS}
            interest = (1.02 + tree["yield"]["10y"][tree.parent[n]]) ** years - 1
            cash = (1 + tree["cash_return"][n]) * (p["deposit"] - 1.12**years * p["overdraft"])
            cash = cash + sum(tree["income_return"][a][n] * p[a] for a in ASSETS)
            cash = cash + (0.4 * one - self.rate) * income - interest * p["debt"]
            cash = cash - ((year == 3) * v["house"] + (year == 1) * 0.2 * v["prices"]) * one
            pension = (1 + tree["pension_return"][n]) * p["pension"] + self.rate * income
            debt = p["debt"]
        for asset, cost in (("shares", 0.01), ("bonds", 0.004)):
            buy, sell = (self.new(), self.new()) if trades else (nothing, nothing)
            v[asset] = self.new()
            self.zero.append(before[asset] + buy - sell - v[asset])
            cash = cash + (1 - cost) * sell - (1 + cost) * buy
        self.zero += [
            cash + v["borrow"] - v["repay"] - v["deposit"] + v["overdraft"],
            debt + v["borrow"] - v["repay"] - v["debt"],
            pension - v["pension"],
        ]
        invested = v["shares"] + v["bonds"]
        v["wealth"] = invested + v["deposit"] - v["overdraft"] + v["pension"] - v["debt"]
        if trades:
            self.at_most_zero.append(v["overdraft"] - 2 * one)
        if past_wealth_caps and stage:
            self.at_most_zero += [v["shares"] - 0.6 * p["wealth"], v["debt"] - 0.2 * p["wealth"]]
        elif not past_wealth_caps and trades:
            cap = 0.2 * v["house"] * (year >= 3) * one
            self.at_most_zero += [v["shares"] - 0.6 * invested, v["debt"] - cap]
        discount = 1.02 / (1 + tree["yield"]["10y"][n])
        v["target"] = (1.5 * discount ** (6 - year) + (year < 1) * 0.2 * discount) * v["prices"]
        v["target"] += (year < 3) * v["house"]
        return v


def optimum(tree, worth, past_wealth_caps=False):
    """The greatest expected sum of ``worth(stage, wealth, target)``, which is concave in wealth.

    Kelley's cutting planes, with slopes by complex steps, until bound and plan agree to 1e-8.
    """
    rows = Rows(tree, past_wealth_caps)
    nodes, chance = rows.nodes[1:], tree.path_probability[1:]
    heights = [rows.new() - 1e3 * rows.one for _ in nodes]
    objective = 1e3 * chance @ heights

    def cut(wealths):
        values = []
        for stage, node, height, w in zip(tree.stage[1:], nodes, heights, wealths, strict=True):
            found = complex(worth(stage, w + 1e-30j, node["target"]))
            tangent = found.real * rows.one + found.imag * 1e30 * (node["wealth"] - w * rows.one)
            rows.at_most_zero.append(height - tangent)
            values.append(found.real)
        return chance @ values

    for wealth in (0.1, 1, 10):
        cut([wealth] * len(nodes))
    for _ in range(60):
        below, equal = np.array(rows.at_most_zero), np.array(rows.zero)
        found = linprog(
            -objective[:-1], below[:, :-1], -below[:, -1], equal[:, :-1], -equal[:, -1],
            options={"primal_feasibility_tolerance": 1e-10},
        )  # fmt: skip
        assert found.success, found.message
        x = np.append(found.x, 1)
        value = cut([node["wealth"] @ x for node in nodes])
        if objective @ x / 1e3 - value < 1e-8:
            return value
    raise AssertionError("the cutting planes did not converge")
