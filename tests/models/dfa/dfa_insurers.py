"""Small insurers, and their program written out by ancestors, with nothing of stochalm's."""

import networkx as nx
import numpy as np

from tests.models.linear_program import LinearProgram
from tests.support import ragged_graph

HOMEOWNERS = (0.7032, 0.2279, 0.0452, 0.0237)
INSURER = {
    "initial_holdings": {"cash": 30, "bonds": 90, "stocks": 40},
    "transaction_cost": {"stocks": 0.01},
    "lines": {
        "home": {"expense_ratio": 0.25, "payout": HOMEOWNERS, "min_volume": 10, "max_volume": 120},
        "casualty": {
            "expense_ratio": 0.3, "payout": (0.2, 0.8), "max_volume": 90,
            "outstanding": (30, 20, 10),
        },
    },
    "treaties": {"storm": {"book": {"home": 100}, "attachment": 70, "limit": 80, "loading": 0.1}},
    "limits": [{"assets": ["stocks"], "max": 0.6}],
    "max_leverage": 1.5, "max_dividend": 25, "max_injection": 150, "issue_cost": 0.08,
    "capital_cost": 0.03, "level": 0.75, "target": 130,
}  # fmt: skip


def insurer_graph(seed, depth=3, stop=0.25):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, depth, stop=stop)
    while len(graph) < 2.8**depth:
        graph = ragged_graph(rng, depth, stop=stop)
    for label in sorted(graph):
        graph.nodes[label]["yield"] = {"1y": rng.uniform(0.01, 0.04), "3y": rng.uniform(0.03, 0.06)}
        if label != "r":
            cash, bonds, stocks = rng.uniform([0.01, -0.04, -0.3], [0.04, 0.11, 0.45])
            home = rng.uniform(0.35, 0.6) + (rng.random() < 0.3) * rng.uniform(0.3, 1.2)
            graph.nodes[label]["return"] = {"cash": cash, "bonds": bonds, "stocks": stocks}
            graph.nodes[label]["loss_ratio"] = {"home": home, "casualty": rng.uniform(0.5, 0.9)}
    return graph


class Sum(dict):
    """Coefficients by name. The name 1 is a variable that is held at 1."""

    def __add__(self, other):
        other = other if isinstance(other, dict) else {1: other}
        return Sum({name: self.get(name, 0) + other.get(name, 0) for name in self | other})

    def __mul__(self, factor):
        return Sum({name: factor * value for name, value in self.items()})

    def __sub__(self, other):
        return self + other * -1

    __radd__, __rmul__ = __add__, __mul__


def variable(*name):
    return Sum({name: 1.0})


def independent_optimum(graph, firm):
    lp, lines, treaties = LinearProgram(), firm["lines"], firm["treaties"]
    assets, weight = list(firm["initial_holdings"]), firm["risk_weight"]
    lp.equal({1: 1}, 1)

    def discount(node, years):
        curve = graph.nodes[node]["yield"]
        return (1 + np.interp(years, [1, 3], [curve["1y"], curve["3y"]])) ** -years

    def recovery(node, treaty):
        loss = sum(size * graph.nodes[node]["loss_ratio"][j] for j, size in treaty["book"].items())
        return min(max(loss - treaty["attachment"], 0), treaty["limit"])

    threshold = variable("above") - variable("below")
    objective = weight * threshold if firm["risk_measure"] == "cvar" else Sum()
    capital = {}
    for n in nx.topological_sort(graph):
        path = nx.shortest_path(graph, "r", n)
        stage, returns = len(path) - 1, graph.nodes[n].get("return")
        before = {
            a: (1 + returns[a]) * variable("x", path[-2], a) if stage else Sum({1: held})
            for a, held in firm["initial_holdings"].items()
        }
        cash, owed = before.pop("cash"), Sum()
        for j, line in lines.items():
            payments = [(at, Sum({1: x})) for at, x in enumerate(line.get("outstanding", ()), 1)]
            for learnt in range(1, stage + 1):
                ratio = graph.nodes[path[learnt]]["loss_ratio"][j]
                loss = ratio * variable("y", path[learnt - 1], j)
                payments += [(at, q * loss) for at, q in enumerate(line["payout"], learnt)]
            cash -= sum(x for at, x in payments if at == stage)
            owed += sum(discount(n, at - stage) * x for at, x in payments if at > stage)
        for k, treaty in treaties.items() if stage else ():
            cash += recovery(n, treaty) * variable("z", path[-2], k)

        if graph.out_degree(n) == 0:
            end = cash + sum(before.values()) - owed
            surplus = end
            for t, earlier in enumerate(path[:-1]):
                growth = [1 + graph.nodes[later]["return"]["cash"] for later in path[t + 1 :]]
                raised = (1 + firm["issue_cost"]) * variable("inj", earlier)
                surplus += float(np.prod(growth)) * (variable("div", earlier) - raised)
                surplus -= firm["capital_cost"] * float(np.prod(growth[1:])) * capital[earlier]
            miss, scale = {
                "cvar": (threshold - surplus, 1 / (1 - firm["level"])),
                "shortfall": (surplus * -1 + firm["target"], 1),
                "deficit": (end * -1, 1),
            }[firm["risk_measure"]]
            lp.at_most(miss - variable("miss", n), 0)
            edges = nx.utils.pairwise(path)
            chance = float(np.prod([graph.edges[edge]["probability"] for edge in edges]))
            objective += chance * ((1 - weight) * surplus - weight * scale * variable("miss", n))
            continue

        new = Sum()
        for j, line in lines.items():
            new += (1 - line["expense_ratio"]) * variable("y", n, j)
            lp.at_most(variable("y", n, j), line["max_volume"])
            lp.at_most(variable("y", n, j) * -1, -line.get("min_volume", 0))
        for k, treaty in treaties.items():
            worth = sum(
                edge["probability"] * recovery(c, treaty) / (1 + graph.nodes[c]["return"]["cash"])
                for c, edge in graph[n].items()
            )
            new -= treaty.get("price", worth * (1 + treaty.get("loading", 0))) * variable("z", n, k)
            lp.at_most(variable("z", n, k), 1)
            for j, size in treaty["book"].items():
                lp.at_most(size * variable("z", n, k) - variable("y", n, j), 0)
        cash += new - variable("div", n) + variable("inj", n)
        for a, held in before.items():
            kept = 1 - firm["transaction_cost"].get(a, 0)
            buy, sell = variable("buy", n, a), variable("sell", n, a)
            lp.equal(held + kept * buy - sell - variable("x", n, a), 0)
            cash += kept * sell - buy
        lp.equal(cash - variable("x", n, "cash"), 0)
        total = sum(variable("x", n, a) for a in assets)
        capital[n] = total - owed - new
        lp.at_most(sum(variable("y", n, j) for j in lines) - firm["max_leverage"] * capital[n], 0)
        lp.at_most(variable("x", n, "stocks") - firm["limits"][0]["max"] * total, 0)
        lp.at_most(variable("div", n), firm["max_dividend"])
        lp.at_most(variable("inj", n), firm["max_injection"])
        if "max_turnover" in firm:
            sales = sum(variable("sell", n, a) for a in before)
            lp.at_most(sales - firm["max_turnover"] * total, 0)
    lp.objective = objective
    return lp.solve()[0]
