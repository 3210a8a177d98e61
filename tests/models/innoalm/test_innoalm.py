"""InnoALM against a formulation of its own, closed forms, and bad input."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.models import InnoALM
from tests.models.linear_program import LinearProgram
from tests.support import ragged_graph

ASSETS = ["stocks", "bonds", "cash"]
COMMON = {
    "initial_cash": 40,
    "initial_holdings": {"stocks": 50, "cash": 10},
    "target_growth": 0.06,
    "reserve_fraction": 0.3,
    "risk_aversion": 6,
    "discount_rate": 0.04,
    "breakpoints": [0, 2, 5, 12, 30],
}
CASES = {
    "free trading": {},
    "stage weights and cash flows": {
        "transaction_cost": 0.01,
        "stage_weights": [2.2, 0.1, 0.7],
        "cash_flows": [8, -5],
    },
    "costs by asset": {"transaction_cost": {"stocks": 0.02, "bonds": 0.004, "cash": 0}},
    "selling costs": {
        "transaction_cost": {"stocks": 0, "bonds": 0.01, "cash": 0},
        "selling_cost": {"stocks": 0.03, "bonds": 0, "cash": 0},
    },
    "limits by stage": {
        "limits": [
            {"assets": ["stocks", "bonds"], "max": 0.6, "stages": [0, 2]},
            {"assets": ["bonds"], "min": 0.25, "max": 0.5, "stages": [1]},
        ]
    },
    "benchmark": {"benchmark": {"stocks": 0.7, "bonds": 0.3}, "benchmark_weight": 0.4},
}


def lopsided_market(seed):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, depth=3, most_children=4, stop=0.15)
    graph.nodes["r"]["time"] = 0
    for parent, node in nx.bfs_edges(graph, "r"):
        returns = rng.normal([0.1, 0.05, 0.02], [0.2, 0.06, 0.005])
        graph.nodes[node]["return"] = dict(zip(ASSETS, returns, strict=True))
        graph.nodes[node]["time"] = graph.nodes[parent]["time"] + rng.choice([0.5, 1, 2])
    return graph


def by_hand(graph, terms):
    """The optimum, with each cost above its chords and the reserve as a sum along the path."""
    lp, share = LinearProgram(), terms.get("benchmark_weight", 0)
    buying = terms.get("transaction_cost", 0)
    buying = buying if isinstance(buying, dict) else dict.fromkeys(ASSETS, buying)
    selling = terms.get("selling_cost", buying)

    def trade(node, stage, grown, held, cash):
        for asset in ASSETS:
            row = {(node, asset): 1, (node, "buy", asset): -1, (node, "sell", asset): 1}
            row |= {key: -factor for key, factor in grown.items() if key[1] == asset}
            lp.equal(row, held.get(asset, 0))
        bought = {(node, "buy", asset): 1 + buying[asset] for asset in ASSETS}
        lp.equal(bought | {(node, "sell", asset): selling[asset] - 1 for asset in ASSETS}, cash)
        for limit in terms.get("limits", []):
            if stage in limit["stages"]:
                inside = {(node, asset): asset in limit["assets"] for asset in ASSETS}
                lp.at_most({key: inside[key] - limit["max"] for key in inside}, 0)
                lp.at_most({key: limit.get("min", 0) - inside[key] for key in inside}, 0)

    def charge(shortfall, weight):
        lp.objective[shortfall, "cost"] = -weight
        for low, high in pairwise(terms["breakpoints"]):
            lp.at_most({shortfall: low + high, (shortfall, "cost"): -1}, low * high)

    def visit(path, chance, benchmark):
        stage = len(path)
        for node, edge in graph[path[-1]].items():
            returns, time = graph.nodes[node]["return"], graph.nodes[node]["time"]
            reached = chance * edge["probability"]
            wealth = {(path[-1], asset): 1 + returns[asset] for asset in ASSETS}
            raised = {(earlier, "D"): -terms["reserve_fraction"] for earlier in path[1:]}
            lp.equal(wealth | raised | {(node, "D"): -1, (node, "M"): 1}, 100 * 1.06**time)
            gain = sum(w * returns[asset] for asset, w in terms.get("benchmark", {}).items())
            behind = {key: -factor for key, factor in (wealth | {(node, "MB"): 1}).items()}
            lp.at_most(behind, -benchmark * (1 + gain))
            weight = reached / 1.04**time * 6 / 100 * terms.get("stage_weights", [1] * 3)[stage - 1]
            charge((node, "M"), (1 - share) * weight)
            charge((node, "MB"), share * weight)
            if graph[node]:
                trade(node, stage, wealth, {}, terms.get("cash_flows", [0, 0])[stage - 1])
                visit([*path, node], reached, benchmark * (1 + gain))
            else:
                for key, factor in wealth.items():
                    lp.objective[key] = lp.objective.get(key, 0) + reached / 1.04**time * factor

    trade("r", 0, {}, terms["initial_holdings"], terms["initial_cash"])
    visit(["r"], 1.0, 100.0)
    return lp.solve()[0]


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", CASES)
def test_against_an_independent_formulation(case, seed):
    terms, graph = COMMON | CASES[case], lopsided_market(seed)
    result = InnoALM(**terms).program(graph).solve("ef")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(by_hand(graph, terms), rel=1e-6)


def two_periods():
    """Wealth of 120 or 90 in stocks; then the rich do better in stocks and the poor in bonds."""
    returns = {
        "stocks": [None, 0.2, -0.1, 0.3, -0.1, -0.1],
        "bonds": [None, 0, 0, 0, 0, 0],
    }
    return Tree([-1, 0, 0, 1, 1, 2], [1, 0.7, 0.3, 0.5, 0.5, 1], data={"return": returns})


# With no cost of shortfall, nothing ties the model's own surplus and reserve down.
@pytest.mark.parametrize("method", ["ef", "tree"])
def test_the_summary_of_a_fund_with_a_known_strategy(method):
    model = InnoALM(
        initial_cash=100,
        risk_aversion=0,
        target_growth=0.05,
        reserve_fraction=0.5,
        discount_rate=0,
        benchmark={"bonds": 1},
    )
    now, outlook, weights, quintiles = model.summary(
        model.program(two_periods()).solve(method)
    ).values()

    def near(rows):
        return pytest.approx(np.array(rows), abs=1e-3)

    assert now.to_numpy() == near([[100, 100], [0, 0]])
    assert weights.to_numpy() == near([[100, 0], [70, 30]])
    assert quintiles["stocks %"].to_numpy() == near([0, 50, 100, 100, 100])
    # Final wealth is 156, 108 or 90, against targets of 117.75, 117.75 and 110.25.
    expected = {
        "years": [0, 1, 2],
        "wealth": [100, 111, 0.35 * (156 + 108) + 0.3 * 90],
        "target": [100, 105, 0.7 * 117.75 + 0.3 * 110.25],
        "reserve": [0, 0.7 * 15, 0.7 * 15 + 0.35 * 38.25],
        "shortfall": [0, 0.3 * 15, 0.35 * 9.75 + 0.3 * 20.25],
        "chance of shortfall %": [0, 30, 65],
        "behind benchmark %": [0, 30, 30],
    }
    assert list(outlook) == list(expected)
    assert outlook.T.to_numpy() == near(list(expected.values()))


def test_the_price_of_a_limit_is_the_return_that_it_forgoes():
    limit = {"assets": ["stocks"], "max": 0.4, "name": "law"}
    model = InnoALM(initial_cash=100, risk_aversion=0, discount_rate=0.05, limits=[limit])
    tree = Tree([-1, 0, 0], data={"return": {"stocks": [None, 0.3, -0.1], "bonds": [None, 0, 0]}})
    prices = model.summary(model.program(tree).solve("ef"))["Expected price of each limit"]
    assert prices.to_dict() == {"law max": {0: pytest.approx(0.1 / 1.05)}}


def test_allocation_by_mean_against_its_closed_form():
    gross, years, means = np.array([1.5, 0.7]), 2, [-0.02, 0.01, 0.03]
    returns = {"stocks": [None, *(gross - 1)], "bonds": [None, 0, 0]}
    tree = Tree([-1, 0, 0], [1, 0.6, 0.4], time=[0, years, years], data={"return": returns})
    model = InnoALM(initial_cash=100, target_growth=0, risk_aversion=4)
    table = model.allocation_by_mean(tree, ["stocks"], means)
    assert table.index.tolist() == means
    for mean in means:
        # Maximise x E[r] - 0.04 * 0.4 (x r_down)^2 over the money x in stocks.
        growth = (1 + mean) ** years
        down = 0.7 * growth / (gross @ [0.6, 0.4]) - 1
        stocks = max((growth - 1) / (0.032 * down**2), 0)
        assert table.loc[mean].tolist() == pytest.approx([stocks, 100 - stocks], abs=0.01)
    with pytest.raises(InputError, match=r'assets.stock: .* did you mean "stocks"'):
        model.allocation_by_mean(tree, ["stock"], means)
    with pytest.raises(InputError, match=r"means\[0\]: .* for 5% write 0\.05"):
        model.allocation_by_mean(tree, ["stocks"], [5, 10])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_cash": 0}, "the fund starts with nothing"),
        ({"target_growth": 7.5}, r"target_growth: .* for 7\.5% write 0\.075"),
        ({"risk_aversion": -1}, "risk_aversion: -1 is not allowed"),
        ({"risk_aversio": 1}, 'did you mean "risk_aversion"'),
        ({"initial_holdings": {"gold": 1}}, 'initial_holdings.gold: the tree has no asset "gold"'),
        ({"transaction_cost": 0.5}, "for 0.5% write 0.005"),
        ({"transaction_cost": {"stocks": 0.01}}, 'transaction_cost: the asset "bonds" is missing'),
        ({"selling_cost": {"stocks": 2, "bonds": 0}}, r"selling_cost.stocks: .* write 0\.02"),
        ({"benchmark": {"stocks": 0.5}}, r"benchmark: the weights sum to 0\.5"),
        ({"benchmark_weight": 0.5}, "benchmark_weight: there is no benchmark"),
        ({"stage_weights": [1, 2]}, r"stage_weights: they average 1\.5"),
        ({"stage_weights": [1]}, "stage_weights: there are 1, but a tree of 2 periods needs 2"),
        ({"cash_flows": [1, 2]}, "cash_flows: there are 2, but a tree of 2 periods needs 1"),
        ({"breakpoints": [1, 2]}, "breakpoints: they must start at 0 and rise"),
        ({"limits": [{"assets": ["stock"], "max": 0.4}]}, r'limits\[0\].assets: .* "stocks"'),
        ({"limits": [{"assets": ["stocks"], "max": 40}]}, r"limits\[0\].max: .* write 0\.4"),
        ({"limits": [{"assets": ["stocks"], "max": 1, "stages": [2]}]}, "only stages 0 to 1"),
        (
            {"limits": [{"assets": [asset], "min": 0.6} for asset in ("stocks", "bonds")]},
            "limits: no portfolio meets all the limits",
        ),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(InputError, match=message):
        InnoALM(**{"initial_cash": 100} | changes).program(two_periods())


@pytest.mark.parametrize(
    ("parent", "data", "message"),
    [
        ([-1, 0], {"fund": [1, 2]}, 'the tree has no "return" by asset'),
        ([-1], {"return": {"stocks": [0.1]}}, "only a root"),
        ([-1, 0], {"return": {"stocks": [None, "up"]}}, "something other than numbers"),
        ([-1, 0, 0], {"return": {"a": [None, 0, None], "b": [None, 0, 0]}}, 'no "return.a"'),
    ],
)
def test_bad_trees(parent, data, message):
    with pytest.raises(InputError, match=message):
        InnoALM(initial_cash=100).program(Tree(parent, data=data))
