"""The insurer's program against another formulation, closed forms and its own identities."""

import logging
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from stochalm import InputError, NoSolutionError, Tree
from stochalm.models import DFA
from stochalm.models._tables import entries_of
from stochalm.models.dfa._tables import allocation, first_year_profits
from tests.models.dfa.dfa_insurers import HOMEOWNERS, INSURER, independent_optimum, insurer_graph

RATE = 0.04
STORM = INSURER["treaties"]["storm"]
# Capital is so dear that the plan keeps too little for the worst years.
THIN = {"max_leverage": 20, "max_dividend": 300, "capital_cost": 0.4, "issue_cost": 0.2}


def solved(tree, method="ef", **changes):
    model = DFA(**INSURER | changes)
    result = model.program(tree).solve(method)
    assert result.status == "optimal", result.notes
    assert not any("one by one" in note for note in result.notes)
    return model, result


def totals(result, name):
    """Over all nodes, with 0 where there is none."""
    values = entries_of(result.frame(name)).sum(axis=1)
    return values.reindex(result.frame("capital").index, fill_value=0).to_numpy()


def flat_tree(branching, loss_ratio):
    """Only cash, at a rate that never changes."""
    tree = Tree.from_branching(branching)
    rate = np.full(len(tree), RATE)
    losses = np.resize(loss_ratio, len(tree))
    return tree.with_data(
        {"return": {"cash": rate}, "yield": {"1y": rate}, "loss_ratio": {"home": losses}}
    )


def flat_optimum(tree, line=None, **changes):
    home = {"expense_ratio": 0.25, "payout": HOMEOWNERS, "max_volume": 100} | (line or {})
    model = DFA(initial_holdings={"cash": 200}, lines={"home": home}, max_leverage=5, **changes)
    result = model.program(tree).solve("ef")
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize(
    ("seed", "changes"),
    [
        (1, {"risk_measure": "cvar", "risk_weight": 0.6}),
        (2, {"risk_measure": "cvar", "risk_weight": 0.0, "max_turnover": 0.15}),
        (3, {"risk_measure": "shortfall", "risk_weight": 0.7}),
        (4, {"risk_measure": "deficit", "risk_weight": 0.1} | THIN),
        (5, {"risk_measure": "cvar", "risk_weight": 0.3, "treaties": {
            "low": {"book": {"home": 60, "casualty": 40}, "attachment": 60, "limit": 9, "price": 3},
            "high": STORM | {"book": {"home": 60, "casualty": 40}},
        }}),
    ],
)  # fmt: skip
def test_agrees_with_rows_written_by_ancestors(seed, changes):
    graph = insurer_graph(seed, depth=4)
    expected = independent_optimum(graph, INSURER | changes)
    program = DFA(**INSURER | changes).program(graph)
    for method in ("ef", "tree"):
        result = program.solve(method)
        assert (result.status, result.method) == ("optimal", method)
        assert result.objective == pytest.approx(expected, rel=1e-6)
    assert changes["risk_measure"] == "cvar" or totals(result, "risk").max() > 1


@pytest.mark.parametrize("measure", ["shortfall", "deficit", "variance"])
def test_the_methods_agree_and_the_objective_is_the_stated_mix(measure):
    graph, weight = insurer_graph(8, depth=2), 0.02 if measure == "variance" else 0.1
    model, result = solved(graph, risk_measure=measure, risk_weight=weight, **THIN)
    found = model.summary(result)["Final surplus"]["value"]
    risk = {"variance": found["std"] ** 2, "deficit": found["policyholder deficit"]} | dict(found)
    mix = (1 - weight) * found["mean"] - weight * risk[measure]
    assert result.objective == pytest.approx(mix, rel=1e-6) and risk[measure] > 0.1
    for method in ("tree", "ph"):
        other = model.program(graph).solve(method)
        assert (other.status, other.method) == ("optimal", method)
        assert other.objective == pytest.approx(result.objective, rel=1e-4)


def test_along_the_frontier_the_mean_falls_and_the_tail_rises():
    graph, points = insurer_graph(1), []
    for weight in (0, 0.3, 0.9):
        model, result = solved(graph, risk_weight=weight)
        found = model.summary(result)["Final surplus"]["value"]
        points.append((found["mean"], found["worst 25%, mean"]))
        assert result.objective == pytest.approx(np.dot(points[-1], [1 - weight, weight]))
    assert (np.diff(points, axis=0) * [-1, 1] > 0).all()


def test_cash_is_conserved():
    _, result = solved(insurer_graph(1, depth=4), risk_weight=0.4)
    tree, held = result.tree, entries_of(result.frame("holdings"))
    parents = held.reindex(np.array(tree.labels)[tree.parent[1:]])
    grown = sum(parents[a].to_numpy() * (1 + tree["return"][a][1:]) for a in held)
    flow = {
        name: totals(result, name)
        for name in ("unearned", "recoveries", "injection", "claims", "dividend", "buy", "sell")
    }
    assert all(values.max() > 1 for values in flow.values())
    gains = flow["unearned"] + flow["recoveries"] + flow["injection"]
    losses = flow["claims"] + flow["dividend"] + flow["buy"] * 0.01 / 0.99 + flow["sell"] * 0.01
    assert totals(result, "assets") == pytest.approx(np.append(160, grown) + gains - losses)


def test_reserves_run_off_to_the_payments():
    tree = flat_tree([1] * 6, [0, 0.5, 1, 1, 1, 1, 1])  # only the first year is worth writing
    result = flat_optimum(tree, {"outstanding": [7, 3]})
    claims, reserves = totals(result, "claims"), totals(result, "reserves")
    assert claims == pytest.approx([0, 35.16 + 7, 11.395 + 3, 2.26, 1.185, 0, 0])
    assert reserves[0] == pytest.approx(7 / 1.04 + 3 / 1.04**2)
    assert reserves[1:-1] * 1.04 == pytest.approx(claims[2:] + reserves[2:])
    assert reserves[4] == 0


@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_business_earns_its_discounted_margin_in_every_year_the_last_too(margin):
    worth = sum(share / 1.04**years for years, share in enumerate(HOMEOWNERS, 1))
    result = flat_optimum(flat_tree([1, 1, 1], (0.75 - margin) / worth))
    profit = 100 * max(margin, 0) * (1.04 + 1.04**2 + 1.04**3)
    assert result.objective == pytest.approx(200 * 1.04**3 + profit)
    assert totals(result, "capital")[0] + totals(result, "dividend")[0] == pytest.approx(200)


def test_fair_reinsurance_dividends_and_injections_make_no_money():
    tree = flat_tree([3, 3], [0.3, 0.4, 1.3])
    bare = flat_optimum(tree, max_dividend=0).objective
    fair = {"storm": STORM | {"loading": 0}}
    assert flat_optimum(tree, treaties=fair, max_injection=1e4).objective == pytest.approx(bare)
    dear = flat_optimum(tree, treaties={"storm": STORM}, max_injection=1e4, issue_cost=0.01)
    assert dear.objective == pytest.approx(bare)
    assert totals(dear, "cover").max() == totals(dear, "injection").max() == 0


def test_a_cheap_treaty_is_pointed_out_and_covers_only_what_is_written(caplog):
    cheap = {"storm": {"book": {"home": 100}, "attachment": 70, "limit": 80, "price": 1}}
    with caplog.at_level(logging.WARNING):
        result = flat_optimum(flat_tree([3], [0.3, 0.4, 1.3]), {"max_volume": 40}, treaties=cheap)
    assert result.root["cover"]["storm"] == pytest.approx(0.4)
    assert "treaties.storm costs less" in caplog.text


def test_a_leaf_may_end_in_deficit():
    tree = flat_tree([2], [0, 0.5, 4])
    home = {"expense_ratio": 0.25, "min_volume": 100, "max_volume": 100}
    model = DFA(
        initial_holdings={"cash": 100}, lines={"home": home}, max_leverage=1, downgrade_below=150
    )
    tables = model.summary(model.program(tree).solve())
    assert tables["Final surplus"].loc["policyholder deficit", "value"] == pytest.approx(109)
    year = tables["Capital before dividends and injections"].loc[1]
    assert year[["p5", "p95", "ruin %", "downgrade %"]].tolist() == pytest.approx(
        [-218, 132, 50, 100]
    )
    assert tables["Expected flows"].loc[1, "return on equity %"] == pytest.approx(-143)


@pytest.mark.parametrize("method", ["ef", "tree"])
@pytest.mark.parametrize("measure", ["cvar", "shortfall"])
def test_state_prices_predict_a_small_re_solve(measure, method):
    tree, changes = Tree.from_networkx(insurer_graph(1)), {"risk_measure": measure}
    model, result = solved(tree, method, risk_weight=0.4, **changes)
    flow = np.random.default_rng(0).normal(0, 1e-3, len(tree))
    worth = model.state_prices(result).to_numpy() @ flow
    today = np.zeros(len(tree))
    today[0] = worth
    program = model.program(tree)
    base, later, now = (
        program.with_tree(tree.with_data({"cash_flow": own})).solve("ef").objective
        for own in (0 * flow, flow, today)
    )
    assert abs(later - base) > 1e-5
    assert later - base == pytest.approx(now - base, rel=1e-3)


def test_without_risk_or_friction_state_prices_are_the_static_benchmark():
    model = DFA(
        initial_holdings={"cash": 200},
        lines={"home": {"expense_ratio": 0.25, "max_volume": 100}},
        max_leverage=5,
    )
    result = model.program(flat_tree([2, 3], [0.4, 0.6, 0.9])).solve()
    expected = result.tree.path_probability / 1.04**result.tree.stage
    assert model.state_prices(result).to_numpy() == pytest.approx(expected)
    table = model.summary(result)["Worth today of one unit of cash"]
    assert table.to_numpy() == pytest.approx(np.outer([1 / 1.04, 1 / 1.04**2], [1, 1]))


def test_there_are_no_state_prices_where_cash_is_worthless():
    model, result = solved(insurer_graph(1), risk_measure="shortfall", target=-1e4, risk_weight=1)
    with pytest.raises(NoSolutionError, match="no state prices"):
        model.state_prices(result)
    assert "Worth today of one unit of cash" not in model.summary(result)


def test_the_divisions_profits_add_up_to_the_change_in_capital():
    tree = Tree.from_networkx(insurer_graph(1))
    model, result = solved(tree.with_data({"cash_flow": np.arange(len(tree)) % 3}), risk_weight=0.4)
    year = tree.at_stage(1)
    later = totals(result, "opening_capital")[year] / (1 + tree["return"]["cash"][year])
    profits = first_year_profits(model, result.tree, result.root)
    assert profits.sum(axis=1).to_numpy() == pytest.approx(later - result.root["capital"])


def test_tail_allocations_add_up_and_only_var_can_punish_diversification():
    # Two independent losses of 100, each with a chance of 4%.
    profits = pd.DataFrame({"a": [0, -100, 0, -100], "b": [0, 0, -100, -100]})
    table = allocation(profits, np.array([0.9216, 0.0384, 0.0384, 0.0016]), 0.95)
    assert table["VaR alone"].tolist() == [0, 0, 100]
    assert table["CVaR alone"].tolist() == pytest.approx([80, 80, 103.2])
    assert table["allocated capital"].tolist() == pytest.approx([51.6, 51.6, 103.2])
    assert table.loc["firm", "diversification"] == pytest.approx(56.8)
    assert table.loc["a", "return on capital %"] == pytest.approx(-400 / 51.6)

    rng = np.random.default_rng(2)
    chance, profits = rng.dirichlet(np.ones(40)), pd.DataFrame(rng.normal(size=(40, 3)))
    table, loss = allocation(profits, chance, 0.8), -profits.sum(axis=1).to_numpy()
    cvar = min(t + chance @ np.maximum(loss - t, 0) / 0.2 for t in loss)
    assert table["allocated capital"].drop("firm").sum() == pytest.approx(cvar)
    assert (table["diversification"] >= 0).all()


def test_a_tail_that_the_tree_cannot_resolve_is_warned_of_and_not_allocated(caplog):
    title = "Capital by division, for the first year"
    for children in (39, 40):
        caplog.clear()
        home = {"expense_ratio": 0.25, "max_volume": 100}
        model = DFA(
            initial_holdings={"cash": 200}, lines={"home": home}, max_leverage=5, level=0.75,
            risk_weight=0.1,
        )  # fmt: skip
        with caplog.at_level(logging.WARNING):
            result = model.program(flat_tree([children], [0.4, 0.6, 0.9])).solve()
        assert ("too few to measure" in caplog.text) == (children == 39)
        assert (title in model.summary(result)) == (children == 40)


def home_with(**changes):
    return {"lines": INSURER["lines"] | {"home": INSURER["lines"]["home"] | changes}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (home_with(payout=[0.7032, 0.9311, 0.9763, 1]), "home.payout: the shares sum to 3.6106"),
        (home_with(expense_ratio=28), "for 28% write 0.28"),
        (home_with(min_volume=500), "above max_volume"),
        ({"level": 99}, "for 99% write 0.99"),
        ({"risk_measure": "shortfall", "target": None}, "target: the measure"),
        ({"transaction_cost": {"cash": 0.01}}, "cash is not traded"),
        ({"initial_holdings": {"stock": 1}}, 'did you mean "stocks"'),
        ({"treaties": {"storm": STORM | {"book": {"hom": 1}}}}, 'did you mean "home"'),
        ({"treaties": {"storm": STORM | {"price": 2}}}, "either this or a price"),
        ({"treaties": {"home": STORM}}, "this name is taken"),
        ({"treaties": {"a": STORM, "b": STORM | {"attachment": 149}}}, 'same loss as "a"'),
        ({"treaties": {}, "lines": {"hull": INSURER["lines"]["home"]}}, 'no "loss_ratio.hull"'),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        DFA(**INSURER | changes).program(insurer_graph(1))


@pytest.mark.parametrize(
    ("key", "spoil", "message"),
    [
        ("time", lambda old, label: 2 * label.count("."), "not one year after"),
        ("yield", lambda old, label: {"long": 0.04}, "no yields such as"),
        ("yield", lambda old, label: {"1y": 4}, "0.04 is 4%"),
        ("yield", lambda old, label: {} if label == "r" else old, 'node "r" has no "yield.1y"'),
        ("return", lambda old, label: {"stocks": 0.1}, 'give the tree a "return.cash"'),
        ("loss_ratio", lambda old, label: {"home": 65, "casualty": 1}, "0.65 is 65%"),
        ("loss_ratio", lambda old, label: {"home": -0.1, "casualty": 1}, "from 0 up"),
    ],
)
def test_bad_trees_are_refused(key, spoil, message):
    graph = insurer_graph(1)
    nx.set_node_attributes(graph, {n: spoil(graph.nodes[n].get(key), n) for n in graph}, key)
    with pytest.raises(InputError, match=re.escape(message)):
        DFA(**INSURER).program(graph)
