import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog

from stochalm import InputError, Tree
from stochalm.trees import fan, find_arbitrage
from stochalm.trees.check import _arbitrage
from stochalm.trees.check._arbitrage import admits_arbitrage, arbitrage_warning
from tests.support import ragged_graph


def has_state_prices(returns):
    """The dual test: maximise the least of the state prices that value every asset at 1."""
    children, assets = returns.shape
    solved = linprog(
        np.append(np.zeros(children), -1),
        A_eq=np.column_stack([1 + returns.T, np.zeros(assets)]),
        b_eq=np.ones(assets),
        A_ub=np.column_stack([-np.eye(children), np.ones(children)]),
        b_ub=np.zeros(children),
        bounds=[(None, None)] * children + [(None, 1)],
    )
    return solved.status == 0 and -solved.fun > 1e-9


def one_period(**returns):
    return fan({"return": returns})


@pytest.mark.parametrize("newton_steps", [40, 0])
@pytest.mark.parametrize("shape", [(2, 2), (3, 4), (5, 3), (9, 4), (24, 12)])
def test_agrees_with_the_dual_linear_program(shape, newton_steps, monkeypatch):
    monkeypatch.setattr(_arbitrage, "_NEWTON_STEPS", newton_steps)
    rng = np.random.default_rng(1)
    # Returns on a grid tie often, which puts nodes exactly on the edge of arbitrage.
    returns = np.vstack(
        [rng.normal(0.05, 0.2, (25, *shape)), rng.integers(-1, 2, (25, *shape)) / 9]
    )
    assert admits_arbitrage(returns).tolist() == [not has_state_prices(node) for node in returns]


def test_thousands_of_nodes_need_no_linear_program(monkeypatch):
    monkeypatch.setattr(_arbitrage, "_linear_program", lambda *_: pytest.fail("an LP was run"))
    returns = np.random.default_rng(2).integers(-2, 3, (30_000, 4, 2)) / 10
    excess = returns[:, :, 0] - returns[:, :, 1]
    dominated = (excess > 0).any(axis=1) != (excess < 0).any(axis=1)
    assert np.array_equal(admits_arbitrage(returns), dominated)


@pytest.mark.parametrize(("down", "expected"), [(0.03 - 1e-7, 0), (0.03, 1), (0.03 + 1e-7, 1)])
def test_a_binomial_stock_must_straddle_the_bond(down, expected):
    assert len(find_arbitrage(one_period(stock=[0.2, down], bond=[0.03, 0.03]))) == expected


def test_names_the_node_and_the_portfolio():
    tree = fan({"return": {"stock": [0.2, 0.05], "bond": [0.03, 0.03]}}, probability=[0.25, 0.75])
    assert find_arbitrage(tree).loc[0].to_dict() == pytest.approx(
        {
            "stage": 0,
            "probability": 1,
            "cost": 0,
            "least_payoff": 0.02,
            "expected_payoff": 0.25 * 0.17 + 0.75 * 0.02,
            "portfolio.stock": 1,
            "portfolio.bond": -1,
        }
    )


def test_an_arbitrage_of_the_second_kind_alone():
    found = find_arbitrage(one_period(worthless=[-1, -1]))
    assert found[["cost", "portfolio.worthless"]].values.tolist() == [[-1, -1]]


def test_a_redundant_asset_is_an_arbitrage_only_if_mispriced():
    stock, bond = np.array([0.3, -0.1, 0.02]), np.array([0.01, 0.04, 0.03])
    mix = 0.3 * stock + 0.7 * bond
    assert find_arbitrage(one_period(stock=stock, twin=stock, bond=bond, mix=mix)).empty
    assert len(find_arbitrage(one_period(stock=stock, bond=bond, mix=mix + 1e-6))) == 1


@pytest.mark.parametrize("newton_steps", [40, 0])
def test_a_twin_that_pays_a_hair_more_in_one_child_is_an_arbitrage(newton_steps, monkeypatch):
    monkeypatch.setattr(_arbitrage, "_NEWTON_STEPS", newton_steps)
    returns = np.random.default_rng(4).normal(0, 1e-4, (30, 8, 4))
    returns -= returns.mean(axis=1, keepdims=True)
    returns[:, :, 3] = returns[:, :, 0]
    assert not admits_arbitrage(returns).any()
    returns[:, 0, 3] += 1e-7
    assert admits_arbitrage(returns).all()


def test_impossible_children_and_assets_without_a_return_are_left_out():
    returns = {"stock": [0.2, 0.1, -0.5], "bond": [0.03] * 3, "gold": [0.9, np.nan, 0.9]}
    assert find_arbitrage(fan({"return": returns})).empty
    found = find_arbitrage(fan({"return": returns}, probability=[0.5, 0.5, 0]))
    assert found.filter(like="portfolio").values == pytest.approx(np.array([[1, -1, 0]]))


@pytest.mark.parametrize("seed", range(4))
def test_every_portfolio_on_a_ragged_graph_is_an_arbitrage(seed):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, most_children=7)
    for _, child in graph.edges:
        graph.nodes[child]["gain"] = dict(zip("abc", rng.normal(0.05, 0.1, 3), strict=True))
    returns = {
        node: np.array([list(graph.nodes[child]["gain"].values()) for child in graph[node]])
        for node in graph
        if graph[node]
    }
    found = find_arbitrage(graph, key="gain")
    assert set(found.index) == {node for node in returns if not has_state_prices(returns[node])}
    assert len(found)
    for node, portfolio in found.filter(like="portfolio").iterrows():
        payoff = (1 + returns[node]) @ portfolio.to_numpy()
        assert portfolio.sum() == pytest.approx(0, abs=1e-12)
        assert payoff.min() > -1e-12 and payoff.max() > 1e-6


def test_bad_keys_are_refused():
    with pytest.raises(InputError, match='did you mean "return"'):
        find_arbitrage(one_period(stock=[0.1, 0.2]), key="returns")
    with pytest.raises(InputError, match="other than numbers"):
        find_arbitrage(one_period(stock=["up", "down"]))


def test_the_warning_names_the_first_node():
    assert arbitrage_warning(one_period(stock=[0.2, -0.1], bond=[0.03, 0.03])) is None
    assert arbitrage_warning(fan({"fund": [1, 2]})) is None
    warning = arbitrage_warning(one_period(stock=[0.2, 0.1], bond=[0.03, 0.03]))
    assert "at 1 of its 1 node with" in warning
    assert "node 0 the portfolio stock +1, bond -1" in warning


def test_the_warning_admits_to_a_sample_and_keeps_early_stages_whole():
    tree = Tree.from_branching([10, 100, 200])
    stock = np.where(np.arange(len(tree)) % 2, 0.2, -0.1)
    stock[tree.children(7)] = 0.1
    warning = arbitrage_warning(tree.with_data({"return": {"stock": stock, "cash": 0 * stock}}))
    assert "at 1 of a sample of" in warning
    assert "of its 1,011 nodes" in warning and "at node 7 " in warning


def test_the_warning_imports_nothing_heavy():
    code = (
        "import sys; from stochalm.trees import fan, check;"
        "assert check.arbitrage_warning(fan({'return': {'a': [1, 2], 'b': [0, 0]}}));"
        "assert not {'scipy', 'pandas', 'numba', 'networkx'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
