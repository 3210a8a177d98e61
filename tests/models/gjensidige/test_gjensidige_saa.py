"""The strategic model against a second formulation, its accounts, and how it should respond."""

import functools

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_recipe, read_study
from stochalm.models import GjensidigeSAA
from tests.support import REPOSITORY, ragged_graph

ASSETS = ["stocks", "foreign", "money"]
COMPANY = {
    "initial_holdings": {"stocks": 20, "foreign": 10, "money": 76},
    "initial_reserve": 100,
    "initial_debt": 2,
    "transaction_cost": 0.004,
    "selling_cost": 0.006,
    "benefits": 6,
    "expenses": 0.4,
    "debt_rate": 0.07,
    "max_new_debt": 1,
    "risk_weights": {"stocks": 1, "foreign": 0.5, "money": 0},
    "adequacy_target": 0.2,
    "adequacy_cost": {"linear": 0.05, "quadratic": 0.03},
    "solvency_target": 0.07,
    "solvency_cost": {"breakpoints": [0, 2], "slopes": [0.05, 0.2]},
    "competitors": {"stocks": 0.3, "money": 0.7},
    "competitor_cost": {"quadratic": 0.02},
    "stocks": ["stocks"],
    "unhedged": {"foreign": 0.8},
    "limits": [{"assets": ["money"], "max": 0.9}],
    "reserve_weight": 0.4,
}


def market(seed):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng)
    for node in set(graph) - {"r"}:
        rng = np.random.default_rng([seed, *map(int, node.split(".")[1:]), len(node)])
        returns = rng.normal([0.1, 0.07, 0.045], [0.2, 0.1, 0.005])
        graph.nodes[node]["return"] = dict(zip(ASSETS, returns.tolist(), strict=True))
        graph.nodes[node]["premiums"] = rng.uniform(4, 10)
    return graph


def optimum_by_equity(graph):
    """COMPANY as one flat model. It carries the equity forward, and has no cash account."""
    m = pyo.ConcreteModel()
    m.plus, m.rows = pyo.VarList(within=pyo.NonNegativeReals), pyo.ConstraintList()

    def at_least(*amounts):
        variable = m.plus.add()
        for amount in amounts:
            m.rows.add(variable >= amount)
        return variable

    def value(node, year, before, reserve, equity, debt):
        x, cost = before, 0
        if year:
            r = np.array([graph.nodes[node]["return"][asset] for asset in ASSETS])
            profit = r @ before - 0.038 * reserve - 0.4 - 0.07 * debt
            bonus = at_least(0.7 * profit)
            reserve = 1.038 * reserve + bonus + graph.nodes[node]["premiums"] - 6
            equity, x = equity + profit - bonus, (1 + r) * before
            cost = 0.02 * at_least((0.3 * r[0] + 0.7 * r[2]) * sum(before) - r @ before) ** 2
        if graph.out_degree(node):
            traded, borrowed = np.array([at_least() for _ in ASSETS], dtype=object), at_least()
            fees = sum(at_least(0.004 * change, -0.006 * change) for change in traded - x)
            x, equity, debt = traded, equity - fees, debt + borrowed
            m.rows.add(sum(x) == reserve + equity + debt)
            for excess in (borrowed - 1, x[0] - 0.35 * reserve, 0.8 * x[1] - 0.15 * reserve):
                m.rows.add(excess <= 0)
            m.rows.add(x[2] <= 0.9 * sum(x))
        adequacy = at_least(0.2 * (x[0] + 0.5 * x[1]) - equity - debt)
        solvency = 0.07 * reserve - equity - debt
        cost += 0.05 * adequacy + 0.03 * adequacy**2
        cost += at_least(0.05 * solvency, 0.1 + 0.2 * (solvency - 2))
        later = [
            edge["probability"] * value(child, year + 1, x, reserve, equity, debt)
            for child, edge in graph[node].items()
        ]
        return sum(later) + ((0 if later else equity + 0.4 * reserve) - cost) / 1.05**year

    m.worth = pyo.Objective(expr=value("r", 0, np.array([20, 10, 76]), 100, 4, 2), sense="maximize")
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"solver": "hipo"}))
    return pyo.value(m.worth)


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_is_that_of_a_second_formulation(seed):
    program, expected = (
        GjensidigeSAA(**COMPANY).program(market(seed)),
        optimum_by_equity(market(seed)),
    )
    for method in ("ef", "tree"):
        result = program.solve(method)
        assert (result.status, result.method, result.notes) == ("optimal", method, ())
        assert result.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_balance_sheet_balances_at_every_node(seed):
    graph = market(seed)
    result = GjensidigeSAA(**COMPANY).program(graph).solve()
    names = ("assets", "reserve", "equity", "debt", "bonus", "profit")
    book = pd.DataFrame({name: result.frame(name)[name] for name in names})
    held, buy, sell = (result.frame(name)[ASSETS] for name in ("holdings", "buy", "sell"))
    fees = (0.004 * buy + 0.006 * sell).sum(axis=1)
    assert book.equity["r"] == pytest.approx(4 - fees["r"])
    assert list(held.sum(axis=1)) == pytest.approx(list(book.assets[held.index]))
    for parent, node in graph.edges:
        was, now, data = book.loc[parent], book.loc[node], graph.nodes[node]
        income = held.loc[parent] @ pd.Series(data["return"])
        profit = income - 0.038 * was.reserve - 0.4 - 0.07 * was.debt
        reserve = 1.038 * was.reserve + now.bonus + data["premiums"] - 6
        equity = was.equity + profit - now.bonus - fees.get(node, 0)
        assert [now.profit, now.reserve, now.equity] == pytest.approx(
            [profit, reserve, equity], abs=1e-6
        )
        assert now.assets == pytest.approx(reserve + equity + now.debt)
        assert now.bonus >= max(0.7 * profit, 0) - 1e-6
    assert (held.stocks <= 0.35 * book.reserve[held.index] + 1e-6).all()
    assert (0.8 * held.foreign <= 0.15 * book.reserve[held.index] + 1e-6).all()


@functools.cache
def six_assets():
    return read_recipe(REPOSITORY / "trees" / "gjensidige-saa.toml", branching=[30, 30]).generate()


def weights(**overrides):
    study = read_study(REPOSITORY / "models" / "gjensidige-saa.toml", overrides=overrides)
    holdings = pd.Series(study.program(six_assets()).solve().root["holdings"])
    return holdings / holdings.sum()


def test_a_thinner_buffer_lowers_the_stock_share():
    # The assets are 110, so these reserves leave buffers of 16, 10 and 5.
    shares = [weights(initial_reserve=owed).filter(like="stocks").sum() for owed in (94, 100, 105)]
    assert shares[0] > shares[1] > shares[2] and shares[0] - shares[2] > 0.03


def test_a_costlier_competitor_shortfall_pulls_the_mix_to_theirs():
    theirs = np.array([0.1, 0.15, 0.35, 0.2, 0.1, 0.1])
    costs = ({"linear": slope} for slope in (0, 0.3, 30))
    apart = [abs(weights(competitor_cost=cost, max_unhedged=0.3) - theirs).sum() for cost in costs]
    assert apart[0] > apart[1] > apart[2]
    assert apart[0] > 0.2 and apart[2] < 0.01


def test_a_bonus_beyond_the_law_is_reported():
    # After "rich", stocks gain 400%. A unit of bonus buys 0.35 more of them, and is worth paying.
    graph = nx.DiGraph([("r", "rich"), ("r", "poor"), ("rich", "boom"), ("poor", "flat")])
    for node, stocks in {"rich": 0.0, "poor": 0.0, "boom": 4.0, "flat": -0.1}.items():
        graph.nodes[node]["return"] = {"stocks": stocks, "money": 0.0}
    model = GjensidigeSAA(
        initial_holdings={"money": 70_000},
        initial_reserve=100,
        guarantee_rate=0,
        bonus_share=0.1,
        risk_weights={"stocks": 1, "money": 0},
        adequacy_cost={},
        solvency_cost={},
        stocks=["stocks"],
    )
    tables = model.summary(model.program(graph).solve())
    paying = tables["Nodes that pay more than the legal bonus"]
    assert list(paying.index) == ["rich"]
    assert paying.loc["rich", "extra bonus"] == pytest.approx(70_000 / 0.35 - 100)
    assert list(tables["Chances by year"]["extra bonus %"][1:]) == [50, 0]


def test_the_summary_of_a_year_worked_out():
    # The limit fixes 20 in stocks: a profit of 10 + 4.5 - 3.8, or a loss of 8 - 4.5 + 3.8.
    returns = {"stocks": [np.nan, 0.5, -0.4], "money": [np.nan, 0.05, 0.05]}
    model = GjensidigeSAA(
        initial_holdings={"stocks": 20, "money": 90},
        initial_reserve=100,
        risk_weights={"stocks": 1, "money": 0},
        adequacy_target=0.25,
        adequacy_cost={},
        solvency_cost={},
        stocks=["stocks"],
        max_stocks=0.2,
    )
    tree = Tree([-1, 0, 0], [1, 0.9, 0.1], data={"return": returns})
    tables = model.summary(model.program(tree).solve())
    accounts, chances = (tables[f"{x} by year"].loc[1] for x in ("Expected accounts", "Chances"))
    assert accounts.bonus == pytest.approx(0.9 * 0.7 * 10.7)
    assert accounts.equity == pytest.approx(10 + 0.9 * 0.3 * 10.7 - 0.1 * 7.3)
    # After the loss the buffer is 2.7, against 12 of stocks and a reserve of 103.8.
    assert list(chances) == pytest.approx([10, 10, 0, 10, 0, 0])
    price = tables["Expected price of each legal limit"].loc[0, "stocks"]
    assert price == pytest.approx((0.9 * 0.3 * 0.45 - 0.1 * 0.45) / 1.05)
    assert not any("legal bonus" in title for title in tables)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"guarantee_rate": 3.8},
            "guarantee_rate: 3.8 is not a fraction between -0.5 and 0.9; for 3.8% wr",
        ),
        ({"stocks": ["stoks"]}, 'the tree has no asset "stoks"; did you mean "stocks"?'),
        ({"initial_holdings": {"gold": 110}}, 'initial_holdings.gold: the tree has no asset "go'),
        ({"risk_weights": {"stocks": 1}}, 'risk_weights: the asset "foreign" is missing'),
        (
            {"limits": [{"assets": ["money"], "min": 0.8}, {"assets": ["foreign"], "min": 0.3}]},
            "limits: no portfolio meets all the limits",
        ),
        ({"limits": [{"assets": ["stocks"], "min": 0.34}]}, "keeps stocks within 0.35 of the res"),
        ({"limits": [{"assets": ["money"], "max": 0.4}]}, "keeps unhedged within 0.15 of the res"),
        ({"reserve_weight": 1}, "reserve_weight: at 1 a bonus costs the owners nothing"),
        ({"adequacy_target": 0.05}, "adequacy_target: 0.05 is below the legal 0.08"),
        ({"competitors": {"stocks": 0.3}}, "competitors: the weights sum to 0.3"),
        ({"competitors": None}, "competitor_cost: there are none to trail"),
        ({"premiums": 5}, "premiums: the tree has this column too"),
        ({"benefits": 600}, "benefits: they use up the whole reserve"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(InputError) as raised:
        GjensidigeSAA(**COMPANY | changes).program(market(0))
    assert message in str(raised.value)


def test_periods_must_be_years():
    returns = {asset: np.zeros(7) for asset in ASSETS}
    tree = Tree.from_branching([2, 2], [1, 2]).with_data({"return": returns})
    with pytest.raises(InputError, match="lasts 2 years, but the accounts close yearly"):
        GjensidigeSAA(**COMPANY).program(tree)
