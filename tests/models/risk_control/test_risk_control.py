"""The risk-control model against closed forms, its identities, and a cone program."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from stochalm import InputError, Tree
from stochalm.models import RiskControl
from tests.models.risk_control.long_short_cone import optimum

STOCKS = ["a", "b", "c"]


def fork(**returns):
    """One period of a year, with equally likely outcomes."""
    count = len(next(iter(returns.values())))
    columns = {name: [np.nan, *values] for name, values in returns.items()}
    return Tree([-1] + [0] * count, data={"return": columns})


def solved(model, tree, *arguments, **options):
    result = model.program(tree).solve(*arguments, **options)
    assert result.status == "optimal", result.notes
    assert not any("one by one" in note for note in result.notes)
    return result


def random_case(seed, own_forecast=False):
    """A lopsided tree with early leaves and uneven periods, and a fund with every feature."""
    rng = np.random.default_rng(seed)
    graph, frontier = nx.DiGraph(), ["r"]
    graph.add_node("r", time=0.0)
    for stage in range(3):
        for node in (growing := frontier[: 2 - stage // 2]):
            for number, chance in enumerate(rng.dirichlet([3] * rng.integers(2, 5))):
                index = rng.normal(0.002, 0.02)
                returns = np.array([1.3, 0.9, 0.5]) * index + rng.normal(0, 0.015, 3)
                graph.add_edge(node, f"{node}{number}", probability=chance)
                graph.nodes[f"{node}{number}"].update(
                    {
                        "return": dict(zip(STOCKS, returns, strict=True)) | {"index": index},
                        "time": graph.nodes[node]["time"] + rng.uniform(0.01, 0.03),
                    }
                )
        frontier = list(rng.permutation([c for node in growing for c in graph[node]]).tolist())

    def each(low, high):
        return dict(zip(STOCKS, rng.uniform(low, high, 3).tolist(), strict=True))

    given = {
        "initial_cash": 9e5, "initial_shares": each(-1000, 3000), "initial_prices": each(20, 90),
        "past_peak": rng.uniform(0.9e6, 1.2e6), "cash_rate": [0.04, 0.01, 0.06],
        "cash_flows": rng.uniform(-2e4, 2e4, 3).tolist(), "cost_per_share": 0.02,
        "transaction_cost": 0.0002, "impact": each(0.2, 2), "volume": each(1e6, 5e6),
        "index": "index", "tracking_aversion": rng.uniform(0, 3, 3).tolist(),
        "variance_aversion": 0.5, "downside_aversion": rng.uniform(1, 5), "downside_shift": 0.002,
        "drawdown_aversion": rng.uniform(0.1, 2), "tolerated_drawdown": 0.01,
        "limits": {
            "min_shares": -rng.uniform(1e3, 4e3), "max_shares": rng.uniform(2e3, 8e3),
            "max_long": rng.uniform(2e5, 5e5), "max_short": rng.uniform(5e4, 2e5),
            "short_ratios": [{"stocks": ["a", "c"], "max": rng.uniform(0.3, 1)}],
            "min_beta": -rng.uniform(0, 0.1), "max_beta": rng.uniform(0.1, 0.4),
            "max_imbalance": rng.uniform(5e4, 3e5), "max_cat_risk": rng.uniform(4e3, 1.2e4),
        },
    }  # fmt: skip
    if own_forecast:
        given["forecast"] = {
            "mean": each(-0.5, 0.5), "std": {"c": 0.2, "a": 0.3, "b": 0.25}, "beta": each(0.5, 1.5),
            "correlation": [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]],
            "index_mean": 0.08, "index_std": 0.15,
        }  # fmt: skip
    return graph, given


def test_the_risks_of_two_positions():
    """Money of 1000 and -500, whose risks were worked out by hand."""
    shares = {"a": 100, "b": -50}
    forecast = {
        "mean": {"a": 0.01, "b": 0.005}, "std": {"a": 0.02, "b": 0.03},
        "correlation": [[1, 0.5], [0.5, 1]], "beta": {"a": 1.2, "b": 0.8},
        "index_mean": 0.004, "index_std": 0.01,
    }  # fmt: skip
    model = RiskControl(
        initial_cash=2000, initial_prices=10, cash_rate=0, tracking_aversion=20, forecast=forecast,
        limits={"min_shares": shares, "max_shares": shares},
    )  # fmt: skip
    result = solved(model, fork(a=[0], b=[0]))
    assert result.objective == pytest.approx(7.5 - 20 / 2000 * 364.25)
    risks = model.summary(result)["Risks of the coming period"]
    squares = risks["squared"][["variance", "tracking risk", "true tracking error"]]
    assert squares.tolist() == pytest.approx([325, 364.25, 300.25])
    assert risks.loc["Cat risk", "money"] == pytest.approx(35)


@pytest.mark.parametrize("method", ["ef", "tree"])
@pytest.mark.parametrize(
    ("cap", "shares", "cost", "objective"),
    [(None, 2000 / 3, 320 / 9, 80 / 3), (500, 500, 22.5, 25)],
)
def test_one_stock_with_market_impact(method, cap, shares, cost, objective):
    model = RiskControl(
        initial_cash=1e6, initial_prices=50, cash_rate=0, cost_per_share=0.02, impact=1, volume=1e6,
        variance_aversion=1e-5 * 1e6, limits={"max_cat_risk": cap},
    )  # fmt: skip
    result = solved(model, fork(a=[0.022, -0.018]), method, gap=1e-8)
    assert result.objective == pytest.approx(objective, rel=1e-8)
    # The objective falls by 6e-5 times the square of a miss in shares, and so by the gap at 0.07.
    assert result.root["holdings"]["a"] / 50 == pytest.approx(shares, abs=0.07)
    assert result.root["cost"]["a"] == pytest.approx(cost, abs=0.007)
    if cap:
        limit = model.summary(result)["Limits"].loc["Cat risk max"]
        assert limit["binds now"] == "yes"
        assert limit["price now"] == pytest.approx(0.08 - 2 * 6e-5 * 500, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_the_cone_program(seed):
    graph, given = random_case(seed, own_forecast=seed % 2)
    best = optimum(graph, "r", STOCKS, given)
    for method in ("ef", "tree", "ph") if seed == 1 else ("auto", "tree"):
        result = solved(RiskControl(**given), graph, method)
        assert result.objective == pytest.approx(best, rel=1e-4 if method == "ph" else 1e-6)
        assert result.bound >= best - 1e-7 * abs(best)


def test_with_tree_works_out_the_new_trees_forecasts():
    (graph, given), (other, _) = random_case(0), random_case(2)
    result = RiskControl(**given).program(graph).with_tree(other).solve()
    assert result.objective == pytest.approx(optimum(other, "r", STOCKS, given), rel=1e-6)


def test_identities():
    graph, given = random_case(4)
    model = RiskControl(**given)
    result = solved(model, graph, "tree")
    held, shares, cost, cash, wealth = (
        result.frame(name).iloc[:, 3:] for name in ("holdings", "shares", "cost", "cash", "wealth")
    )
    impact, volume = pd.Series(given["impact"]), pd.Series(given["volume"])
    price, before = {"r": pd.Series(given["initial_prices"])}, pd.Series(given["initial_shares"])
    for parent, child in nx.bfs_edges(graph, "r"):
        stage, returns = len(parent) - 1, pd.Series(graph.nodes[child]["return"])[STOCKS]
        price[child] = price[parent] * (1 + returns)
        size = abs(shares.loc[parent] - (shares.loc[parent[:-1]] if stage else before))
        true = (0.02 + 0.0002 * price[parent]) * size + impact * price[parent] / volume * size**2
        assert cost.loc[parent].tolist() == pytest.approx(true.tolist(), abs=1e-4)
        years = graph.nodes[child]["time"] - graph.nodes[parent]["time"]
        change = given["cash_flows"][stage] + returns @ held.loc[parent] - true.sum()
        change += given["cash_rate"][stage] * years * cash.loc[parent].item()
        assert wealth.loc[child].item() == pytest.approx(wealth.loc[parent].item() + change)

    tables = model.summary(result)
    risks, now = tables["Risks of the coming period"], tables["Expected positions by stage"].loc[0]
    chance = np.array([edge["probability"] for edge in graph["r"].values()])
    returns = pd.DataFrame([graph.nodes[child]["return"] for child in graph["r"]])
    error = chance @ (returns[STOCKS] @ held.loc["r"] - returns["index"] * held.loc["r"].sum()) ** 2
    overlap = np.cov(returns["index"], aweights=chance, ddof=0) * (now.beta * now.wealth) ** 2
    assert risks.loc["true tracking error", "squared"] == pytest.approx(error)
    assert risks.loc["tracking risk", "squared"] == pytest.approx(error + overlap)
    later = tables["Expected risks by stage, in money"]
    assert (later["Cat risk"] >= later["variance"]).all() and later["variance"].all()
    assert now["cost paid"] == pytest.approx(now["true cost"], abs=0.01)


def test_the_first_periods_drawdown_counts_from_the_opening_wealth_or_a_past_peak():
    """The gain is x / 20, and the fall below 90% of the peak M is x / 5 - (100 - 0.9 M)."""
    for peak, held in ((0, 62.5), (110, 17.5)):
        model = RiskControl(
            initial_cash=100, initial_prices=1, cash_rate=0, drawdown_aversion=10, past_peak=peak
        )
        result = solved(model, fork(a=[0.3, -0.2]))
        assert result.root["holdings"]["a"] == pytest.approx(held, rel=1e-5)
        risks = model.summary(result)["Risks of the coming period"]
        assert risks.loc["drawdown risk", "squared"] == pytest.approx(2.5**2 / 2, rel=1e-4)


def test_downside_risk_punishes_losses_and_not_gains():
    """Both stocks have the mean 0.02. The semivariances are 0.04^2 3/4 and 0.12^2 / 4."""
    model = RiskControl(initial_cash=100, initial_prices=1, cash_rate=0, downside_aversion=50)
    for returns, semivariance in (([0.14, *[-0.02] * 3], 0.0012), ([-0.1, *[0.06] * 3], 0.0036)):
        held = solved(model, fork(a=returns)).root["holdings"]["a"]
        assert held == pytest.approx(0.02 / semivariance, rel=1e-5)


def test_a_beta_floor_that_is_met_by_wasting_money_is_not_optimal():
    """After a gain, 50 shares are less than half the fund, unless it throws money away."""
    tree = Tree([-1, 0, 1], data={"return": {"a": [np.nan, 0, 0]}})
    model = RiskControl(
        initial_cash=100, initial_prices=1, cash_rate=0.5, transaction_cost=0.001,
        forecast={"beta": {"a": 1}}, limits={"min_beta": 0.5, "min_shares": 0, "max_shares": 50},
    )  # fmt: skip
    result = model.program(tree).solve()
    assert result.status == "failed" and '"cost" misses its function by 16.6' in result.notes[-1]
    now = model.summary(result)["Expected positions by stage"].loc[0]
    assert [now["cost paid"], now["true cost"]] == pytest.approx([50 / 3, 0.05])


def test_a_history_gives_the_forecasts_and_prices():
    days = np.random.default_rng(0).normal(0.001, 0.01, (40, 3))
    prices = pd.DataFrame(10 * np.cumprod(1 + days, axis=0), columns=["b", "index", "a"])
    model = RiskControl(
        initial_cash=1e4, history=prices, prices=True, window=30, index="index", cash_rate=0,
        tracking_aversion=100,
    )  # fmt: skip
    tree = Tree([-1, 0], time=[0, 5 / 250], data={"return": {"a": [np.nan, 0], "b": [np.nan, 0]}})
    recent = prices.pct_change().tail(30)
    mean, covariance, own = 5 * recent.mean(), 5 * recent.cov(), ["a", "b"]
    missed, variance = mean[own] - mean["index"], covariance.loc["index", "index"]
    beta = covariance.loc[own, "index"] / variance
    risk = covariance.loc[own, own] + np.outer(missed, missed)
    risk += variance * np.outer(beta - 1, beta - 1)
    best = np.linalg.solve(2 * 100 / 1e4 * risk, mean[own]) / prices[own].iloc[-1]
    trades = model.summary(solved(model, tree))["Trades now"]
    assert trades["shares bought"].tolist() == pytest.approx(best.tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": {"short_ratios": [{"max": 1.3}]}}, r"short_ratios\[0\].max: 1.3 is above 1"),
        ({"limits": {"short_ratios": [{"max": 1, "stocks": ["x"]}]}}, 'no asset "x"'),
        ({"limits": {"short_ratios": [{"max": 1}, {"max": 0}]}}, "another limit is called"),
        ({"limits": {"min_shares": 5, "max_shares": {"b": 4}}}, 'max_shares of 4 for "b"'),
        ({"limits": {"min_beta": 1, "max_beta": 0}}, "above the max_beta"),
        ({"limits": {}}, r"too few children \(2\) to show the risk of 2 stocks"),
        ({"impact": 1}, "volume: an impact needs this"),
        ({"cash_rate": 4}, "for 4% write 0.04"),
        ({"initial_cash": 0}, "starts with nothing"),
        ({"initial_prices": None}, "initial_prices: give the price"),
        ({"initial_shares": {"a": -200}}, "worth -100"),
        ({"tracking_aversion": 1}, "need an index"),
        ({"index": "spy"}, 'no returns for "spy"'),
        ({"downside_aversion": [1, 2]}, "one for each period, and so 1"),
        ({"downside_shift": 0.01}, "a stock does not vary"),
        ({"index": "b", "limits": {"max_beta": 1}}, "the index does not vary"),
        ({"forecast": {"mean": {"a": 0.1}}}, 'forecast.mean: "b" is missing'),
        ({"forecast": {"std": {"a": 20, "b": 20}}}, "for 20% write 0.2"),
        ({"forecast": {"std": {"a": 1, "b": 1}, "correlation": [[1, 2], [2, 1]]}}, "correlation 2"),
        ({"history": {"a": [0.1, 0, 0.2]}}, "3 returns, but the window is 200"),
        ({"history": {"a": [0.1, 0, 0.2]}, "window": 3}, 'history: it has no column "b"'),
        ({"prices": True}, "holds prices; give one"),
    ],
)
def test_refusals(changes, message):
    given = {"initial_cash": 100, "initial_prices": 1, "limits": {"max_short": 5}} | changes
    with pytest.raises(InputError, match=message):
        RiskControl(**given).program(fork(a=[0.1, -0.1], b=[0, 0]))


def test_a_stock_may_be_wiped_out_at_a_leaf_only():
    model = RiskControl(initial_cash=100, initial_prices=1, limits={"max_short": 0})
    assert solved(model, fork(a=[-1, 2])).objective == pytest.approx(50)
    with pytest.raises(InputError, match='"a" is worthless at node 1'):
        model.program(Tree([-1, 0, 1], data={"return": {"a": [np.nan, -1, 0]}}))
