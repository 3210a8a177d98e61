"""Chains of many stages, and expressions that build on their parents' along the whole path."""

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree
from stochalm.algebra.form import _compiled
from stochalm.algebra.tracing import _compile, _polynomial
from stochalm.findings import Chart
from stochalm.program import problem_of
from stochalm.report._drawing import draw
from stochalm.risk import Expectation
from tests.examples import pyomo_answer
from tests.random_programs import random_program


def priced(tree):
    return tree.with_data({"price": np.random.default_rng(0).uniform(1, 2, len(tree))})


def buyer(m, node, parent):
    """Spend 30 on as many units as it buys, at most one at each node."""
    m.buy = pyo.Var(bounds=(0, 1))
    m.spent = pyo.Expression(expr=node["price"] * m.buy + (0 if node.is_root else parent.spent))
    if node.is_leaf:
        m.budget = pyo.Constraint(expr=m.spent <= 30)
    return m.buy


def most_units(prices):
    """The cheapest first."""
    ranked = np.sort(prices)
    return np.interp(30, np.cumsum(ranked), 1 + np.arange(len(ranked)))


def test_a_chain_deeper_than_pythons_stack_is_built_once_and_in_linear_room():
    graph, calls = nx.path_graph(1100, create_using=nx.DiGraph), []
    tree = priced(Tree.from_networkx(graph))

    def rule(m, node, parent):
        calls.append(node.stage)
        return buyer(m, node, parent)

    program = Program(tree, rule, "max")
    assert len(calls) < 1.1 * len(tree)
    assert sum(
        len(group.expressions.row) for group in problem_of(program).compiled.classes
    ) < 10 * len(tree)
    result = program.solve("tree")
    assert result.objective == pytest.approx(most_units(tree["price"]))
    assert result.method == "ef" and "running sum in a pyo.Var" in result.notes[0]
    bought = result.frame("buy")["buy"]
    np.testing.assert_allclose(result.frame("spent")["spent"], np.cumsum(bought * tree["price"]))


def test_pyomo_reads_an_expression_of_many_stages():
    tree = priced(Tree.from_branching([1] * 400))
    model = Program(tree, buyer, "max").to_pyomo()
    assert pyomo_answer(model) == ("optimal", pytest.approx(most_units(tree["price"])))


def test_a_chart_of_many_stages_is_one_area_for_each_series():
    shares = pd.DataFrame({"a": np.linspace(0, 1, 300), "b": np.linspace(1, 0, 300)})
    (ax,) = draw(Chart("Mix", "stack", shares)).axes
    assert not ax.patches and len(ax.collections) == 2
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_formulas_that_only_the_leaves_use_may_pass_through_many_stages():
    def rule(m, node, parent):
        m.level = (1 if node.is_root else parent.level) * node["price"] ** 0.001
        if node.is_leaf:
            m.x = pyo.Var(bounds=(1, 2))
            m.curved = pyo.Expression(expr=pyo.exp(m.x))
            return m.level * m.x

    tree = priced(Tree.from_branching([2] + [1] * 1050))
    program = Program(tree, rule)
    levels = tree.path_product(tree["price"] ** 0.001)[tree.is_leaf]
    leaves = problem_of(program).compiled.classes[-1]
    np.testing.assert_allclose(leaves.values(leaves.cost)[0], levels)
    assert not problem_of(program).compiled.notes


@pytest.fixture(params=[0, 2])
def all_is_deep(monkeypatch, request):
    monkeypatch.setattr(_polynomial, "_MOST_TERMS_COPIED", request.param)
    monkeypatch.setattr(_polynomial, "_FIRST_STAGE_REFERRED_TO", 0)
    monkeypatch.setattr(_compile, "_MOST_LONE_STAGES_TRACED", -1)
    monkeypatch.setattr(_compiled, "_FAR", 1)


@pytest.mark.parametrize("seed", range(6))
def test_references_change_no_planted_optimum(all_is_deep, seed):
    planted = random_program(seed, "optimal", quadratic=seed % 2, depth=4)
    result = Program(planted.graph, planted.rule, planted.sense).solve("ef")
    assert result.objective == pytest.approx(planted.optimum, rel=1e-6)
    assert not any("one by one" in note for note in result.notes)


def lopsided():
    parent = [-1, 0, 1, 1, 1, 2, 2, 4, 5, 5, 5, 7, 9, 9]
    chance = [1, 1, 0.5, 0.2, 0.3, 0.9, 0.1, 1, 0.6, 0.1, 0.3, 1, 0.25, 0.75]
    return priced(Tree(parent, chance))


def accumulating(m, node, parent):
    m.x = pyo.Var(bounds=(0, 3))
    before = [0, 0, 0] if node.is_root else [parent.total, parent.squares, parent.curved]
    m.total = pyo.Expression(expr=node["price"] * before[0] + m.x + 1)
    m.squares = pyo.Expression(expr=before[1] / 2 + (m.total - 6) ** 2)
    m.curved = pyo.Expression(expr=before[2] + pyo.exp(m.x))
    return m.squares if node.is_leaf else 0


def test_sums_squares_and_products_of_references_are_as_pyomo_has_them(all_is_deep):
    program = Program(lopsided(), accumulating)
    result, model = program.solve(), program.to_pyomo()
    assert result.objective == pytest.approx(pyomo_answer(model)[1], rel=1e-6)
    for label, value in result.frame("x")["x"].items():
        model.node[label].x.set_value(value, skip_validation=True)
    for name in ("squares", "total"):
        expected = [pyo.value(block.component(name)) for block in model.node.values()]
        np.testing.assert_allclose(result.frame(name)[name], expected)
    assert not any("one by one" in note for note in result.notes)


def test_a_risk_term_names_an_expression_with_references(all_is_deep):
    def rule(m, node, parent):
        accumulating(m, node, parent)
        return node["price"] * m.x

    floor = Expectation(of="total", at_least=15, stage=4)
    result = Program(lopsided(), rule, constraints=[floor]).solve()
    totals = result.frame("total").query("stage == 4")
    assert np.average(totals["total"], weights=totals["probability"]) == pytest.approx(15)
    with pytest.raises(InputError, match="is quadratic"):
        Program(lopsided(), rule, constraints=[Expectation(of="squares", at_least=1, stage=4)])


@pytest.mark.parametrize("method", ["ef", "tree"])
def test_every_stage_may_use_the_root(method):
    def rule(m, node, parent):
        if node.is_root:
            m.size = pyo.Var()
        m.capacity = pyo.Expression(expr=m.size if node.is_root else parent.capacity)
        m.bought = pyo.Var(bounds=(0, None))
        m.need = pyo.Constraint(expr=m.bought + m.capacity >= node["price"])
        return m.bought + (10.1 * m.size if node.is_root else 0)

    tree = priced(Tree.from_branching([2] + [1] * 20 + [2] + [1] * 15))
    needs, chance = tree["price"], tree.path_probability
    best = min(10.1 * size + chance @ np.maximum(needs - size, 0) for size in needs)
    assert Program(tree, rule).solve(method).objective == pytest.approx(best, rel=1e-4)


def test_a_node_with_very_many_children():
    tree = priced(Tree.from_branching([100_000]))

    def rule(m, node, parent):
        m.x = pyo.Var()
        return (m.x - node["price"]) ** 2 if node.is_root else (parent.x - m.x) ** 2 + m.x

    assert Program(tree, rule).solve().root["x"] == pytest.approx(tree["price"][0] - 0.5)
