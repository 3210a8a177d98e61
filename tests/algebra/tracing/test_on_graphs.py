"""A rule means the same on a policy graph as on its tree, or else it is refused."""

import math

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, PolicyGraph, Program

YEAR = {
    "outcomes": [
        {"probability": 0.3, "demand": 1.5, "season": "dry", "loss": 0.2},
        {"probability": 0.7, "demand": 4, "season": "wet"},
    ]
}
GRAPH = PolicyGraph.linear([{"demand": 2, "season": "dry"}, YEAR, YEAR])


def store(arriving):
    """A rule with many kinds of thing on its block. ``arriving`` is the stock that it gets."""

    def rule(m, node, parent):
        m.stock, m.bought = pyo.Var(bounds=(0, 6)), pyo.Var(bounds=(0, 50))
        m.shelf = pyo.Block([(1, "a"), (2, "a")])
        for (share, _), shelf in m.shelf.items():
            shelf.part = pyo.Var()
            shelf.split = pyo.Constraint(expr=shelf.part == share * m.stock / 4)
            shelf.fee = node["demand"] / 9
        m.parts, m.shelves = pyo.Reference(m.shelf[:, :].part), pyo.Reference(m.shelf[:, :])
        m.listed = pyo.VarList()
        m.halved = pyo.Constraint(expr=m.listed.add() == m.stock / 2)
        m.mixed = pyo.Set(initialize=[1, "1", ("a", 2)], dimen=None)
        m.thirds = pyo.Expression(m.mixed, initialize=m.stock / 3)
        m.kept, m.rates = pyo.Param(initialize=0.9, mutable=True), pyo.Param([1, 2], default=0.7)
        m.pinned = pyo.Var()
        m.pinned.fix(0.8)
        m.closed = pyo.Block()
        m.closed.deactivate()
        m.count = 1 if node.is_root else parent.count + 1
        m.lags = [m.bought, 0 if node.is_root else parent.lags[0]]
        m.season, m.array = node["season"], np.array([0.5])
        before = 0 if node.is_root else arriving(parent, node)
        m.balance = pyo.Constraint(expr=m.stock == before + m.bought - node["demand"])
        return (1 + node.stage) * m.bought + 0.1 * m.stock

    return rule


ALIKE = {
    "inner blocks": lambda parent, _: sum(parent.shelf[:, "a"].part) - parent.shelf[2, "a"].fee,
    "reference": lambda parent, _: parent.parts[2, "a"] + parent.listed[1],
    "mixed keys": lambda parent, _: sum(parent.thirds[key] for key in parent.mixed),
    "parameters": lambda parent, _: pyo.value(parent.kept) * parent.rates[2] * parent.stock,
    "fixed variable": lambda parent, _: parent.pinned * parent.stock + (parent.pinned.value or 0),
    "hasattr": lambda parent, _: parent.stock * (hasattr(parent, "balance") + 1) / 2,
    "number as text": lambda parent, _: {"1": 0.5}.get(f"{parent.count}", 1) * parent.stock,
    "lags": lambda parent, _: parent.stock + 0.3 * parent.lags[1],
    "absent data": lambda parent, node: (1 - node.get("loss", 0)) * parent.stock,
    "untraced": lambda parent, node: math.exp(-node["demand"] / 9) * parent.stock,
    "origin": lambda parent, node: parent.stock / (1 + (node["policy_graph"]["node"] == "2")),
}
REFUSED = {
    "parent.stock.ub": lambda parent, _: parent.stock - (parent.stock.ub or 0) / 6,
    "parent.pinned.fixed": lambda parent, _: parent.stock / (1 + parent.pinned.fixed),
    "parent.stock.value": lambda parent, _: parent.stock.value or 0,
    "parent.component_data_objects": lambda parent, _: sum(parent.component_data_objects(pyo.Var)),
    "parent.component('kept')": lambda parent, _: int(parent.component("kept") is None),
    "parent.closed": lambda parent, _: int(parent.closed.active),
    "parent.array": lambda parent, _: parent.array[0] * parent.stock,
    "parent.season": lambda parent, _: parent.stock / (1 + (parent.season == "dry")),
}


@pytest.mark.parametrize("arriving", ALIKE.values(), ids=ALIKE)
def test_what_a_parent_hands_on_gives_the_optimum_of_the_tree(arriving):
    program = Program(GRAPH, store(arriving))
    result = program.solve(solver="highs", gap=1e-8, paths=2)
    assert result.objective == pytest.approx(program.solve("ef").objective)


@pytest.mark.parametrize(("use", "arriving"), REFUSED.items(), ids=REFUSED)
def test_what_a_stand_in_cannot_know_is_refused_by_name(use, arriving):
    with pytest.raises(InputError) as caught:
        Program(GRAPH, store(arriving))
    assert use in str(caught.value)


def test_a_label_is_the_graphs_and_is_refused_on_its_tree():
    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(1, 2))
        return 10**node.label * m.x

    program = Program(GRAPH, rule)
    assert program.solve(solver="highs", paths=2).objective == pytest.approx(111)
    with pytest.raises(InputError, match=r'node\["policy_graph"\]\["node"\]'):
        program.solve("ef")


def test_a_tree_keeps_the_times_of_a_graph_in_which_some_nodes_have_none():
    graph = nx.DiGraph([("now", "soon"), ("soon", "end"), ("now", "end")])
    nx.set_node_attributes(graph, {"now": 2020, "soon": 2020.25}, "time")
    tree = PolicyGraph.from_networkx(graph).unroll()
    assert tree.time.tolist() == [2020, 2020.25, 2021, 2021.25]


@pytest.mark.parametrize(
    "edges", [[(0, 1), (1, 1)], [(0, 1), (0, 2), (1, 3), (2, 3)], [(0, 1)]], ids=str
)
def test_a_digraph_that_is_meant_as_a_policy_graph_is_told_so(edges):
    graph = nx.DiGraph(edges)
    graph.nodes[1].update(YEAR)
    with pytest.raises(InputError, match=r"PolicyGraph\.from_networkx"):
        Program(graph, lambda m, node, parent: None if node.is_root else node["demand"])
