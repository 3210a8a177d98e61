"""Making a policy graph: its shapes, its round trip through networkx, and what it refuses."""

import math

import networkx as nx
import numpy as np
import pytest

from stochalm import InputError, PolicyGraph
from tests.graphs.walks import scenarios_of_digraph, scenarios_of_tree
from tests.methods.sddp.cases import each
from tests.methods.sddp.random_graphs import random_graph

SHAPES = ["edge data", "early leaves", "discounts", "shortcuts", "text"]


def digraph(*edges, **nodes):
    """Edges are (source, target), perhaps with a probability or a dict of attributes."""
    graph = nx.DiGraph()
    for source, target, *rest in edges:
        given = rest[0] if rest else {}
        graph.add_edge(
            source, target, **given if isinstance(given, dict) else {"probability": given}
        )
    graph.add_nodes_from(nodes.items())
    return graph


def test_the_usual_shapes_count_their_stages_and_scenarios():
    line = PolicyGraph.linear([{}, each("a", [1, 2]), each("a", [1, 2, 3])])
    assert (list(line.labels), line.stages, line.scenarios, line.outcomes) == ([0, 1, 2], 3, 6, 6)
    assert not line.is_cyclic and line.keys() == ["a"]
    assert repr(line) == "<PolicyGraph: 3 stages, 3 nodes, 6 outcomes, data ['a']>"

    states = [each("a", [1, 2]), {"a": 3}]
    lattice = PolicyGraph.markov([{}, states, states], [[[0.3, 0.7]], [[1, 0], [0.5, 0.5]]])
    assert set(lattice.labels) == {(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)}
    assert (lattice.stages, lattice.scenarios) == (3, 2 * 2 + 1 * 3)

    loop = PolicyGraph.cyclic([{}, {"a": 1}, {"a": 2}], 0.8)
    assert (loop.is_cyclic, loop.stages, loop.scenarios) == (True, None, math.inf)
    assert loop.to_networkx().edges[2, 1] == {"probability": 0.8}
    assert "endless" in repr(loop)


def test_scenarios_are_counted_exactly_beyond_a_float():
    graph = PolicyGraph.linear([{}, *[each("a", range(7))] * 400])
    assert graph.scenarios == 7**400


@pytest.mark.parametrize("seed", range(8))
def test_a_round_trip_through_networkx_keeps_every_path(seed):
    given = random_graph(seed, SHAPES).digraph
    back = PolicyGraph.from_networkx(given).to_networkx()
    assert set(back.edges) == set(given.edges)
    assert scenarios_of_digraph(back) == pytest.approx(scenarios_of_digraph(given), rel=1e-12)
    again = PolicyGraph.from_networkx(back)
    assert scenarios_of_tree(again.unroll()) == pytest.approx(scenarios_of_digraph(given))


def test_a_round_trip_keeps_times_nested_data_and_a_cycle():
    data = {"growth": {"stocks": 1.1, "bonds": 1.0}, "name": "x", "open": True}
    given = digraph(("r", "a"), ("a", "b"), ("b", "b", 0.5), r={"cash": 3}, a={"time": 0.5} | data)
    back = PolicyGraph.from_networkx(given).to_networkx()
    assert dict(back.nodes(data=True)) == {
        "r": {"time": 0, "cash": 3}, "a": {"time": 0.5} | data, "b": {},
    }  # fmt: skip
    assert back.nodes["a"]["open"] is True
    assert PolicyGraph.from_networkx(back).is_cyclic


def test_the_graph_is_frozen_and_leaves_its_input_alone():
    stages = [{}, each("a", [1, 2])]
    given = digraph(("r", "n"), n=stages[1])
    graphs = PolicyGraph.from_networkx(given), PolicyGraph.linear(stages)
    assert given.nodes["n"] == stages[1] == each("a", [1, 2]) and given.edges["r", "n"] == {}
    stages[1]["outcomes"][0]["a"] = 9
    assert [graph.unroll()["a"][1:].tolist() for graph in graphs] == [[1, 2], [1, 2]]


def test_what_cannot_happen_is_left_out():
    outcomes = [{"probability": 0, "a": 1}, {"probability": 1, "a": 2}]
    given = digraph(("r", "a", 1), ("r", "b", 0), ("b", "c"), a={"outcomes": outcomes})
    graph = PolicyGraph.from_networkx(given)
    assert (list(graph.labels), graph.unroll()["a"][1:].tolist()) == (["r", "a"], [2])


def test_rounded_probabilities_are_no_discount_but_a_lone_one_is():
    thirds = PolicyGraph.from_networkx(digraph(*(("r", end, 0.333333) for end in "abc")))
    assert np.allclose(thirds.unroll().path_probability[1:], 1 / 3, rtol=1e-14)
    assert "discount" not in thirds.unroll()["policy_graph"]
    assert PolicyGraph.cyclic([{}, {}], 0.9999995).to_networkx().edges[1, 1] == {
        "probability": 0.9999995
    }


def test_a_cycle_may_be_left_instead_of_discounted():
    graph = PolicyGraph.from_networkx(digraph(("r", "a"), ("a", "a", 0.75), ("a", "end", 0.25)))
    tree = graph.unroll(4)
    ended = tree["policy_graph"]["node"] == "end"
    assert tree.path_probability[ended].tolist() == [0.25, 0.75 * 0.25]


def chances(*given):
    return {"outcomes": [{} if p is None else {"probability": p} for p in given]}


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.DiGraph(), "has no nodes"),
        (nx.path_graph(2), "not a Graph"),
        (nx.MultiDiGraph([(0, 1)]), "not a MultiDiGraph"),
        ({"r": "a"}, "not a dict"),
        (digraph(("a", "b"), ("b", "a", 0.5)), "has no root"),
        (digraph(("a", "c"), ("b", "c")), '"a" and "b" both have no incoming edge'),
        (digraph(("r", "a"), ("b", "b", 0.5)), 'no path leads from the root "r" to node "b"'),
        (digraph(("r", "a"), ("a", "a")), '"a" is on a cycle that never stops'),
        (digraph(("r", "a", 0.5), ("a", "b"), ("b", "a")), "cycle that never stops"),
        (digraph(("r", "a"), ("a", "a", 1), ("a", "b", 0)), "cycle that never stops"),
        (digraph(("r", "a"), ("a", "a", 0.5), ("a", "b", 0.4), ("b", "b")), '"b" is on a cycle'),
        (digraph(("r", "a", 0.6), ("r", "b", 0.6)), '"r" have probabilities that sum to 1.2'),
        (digraph(("r", "a", -0.1)), 'from "r" to "a" has probability -0.1'),
        (digraph(("r", "a", 90)), "has probability 90"),
        (digraph(("r", "a", math.nan)), "give a finite number"),
        (digraph(("r", "a", "0.5")), "give a finite number"),
        (digraph(("r", "a", 0.5), ("r", "b")), "only some of the edges"),
        (digraph(("r", "a", {"prob": 0.2}), ("r", "b", {"prob": 0.8})), "prob"),
        (digraph(("r", "a"), a={"probability": 1}), 'node "a" has a probability'),
        (digraph(("r", "a"), r=each("x", [1, 2])), 'the root "r" has outcomes'),
        (digraph(("r", "a"), a={"outcomes": []}), "one or more dicts"),
        (digraph(("r", "a"), a={"outcomes": [1, 2]}), "one or more dicts"),
        (digraph(("r", "a"), a={"outcomes": {"x": [1, 2]}}), "one or more dicts"),
        (digraph(("r", "a"), a=chances(0.5, 0.4)), '"a" have probabilities that sum to 0.9'),
        (digraph(("r", "a"), a=chances(1.5, -0.5)), "is -0.5"),
        (digraph(("r", "a"), a=chances(0.5, None)), "only some of the outcomes"),
        (digraph(("r", "a", chances(0.5, 0.6))), 'outcomes of the edge from "r" to "a"'),
        (digraph(("r", "a"), a=each("x", [1, math.nan])), '"x" is NaN at outcome 1 of node "a"'),
        (digraph(("r", "a"), a={"x": 1} | each("x", [1, 2])), '"x" is given twice at node "a"'),
        (digraph(("r", "a", {"x": 1}), a={"x": 2}), '"x" is given twice at the edge'),
        (digraph(("r", "a", {"time": 1})), "only a node can have one"),
        (digraph(("r", "a"), a={"time": "May"}), 'the time of node "a"'),
        (digraph(("r", "a"), ("a", "b"), a={"time": 1}), 'node "b" has no time'),
        (digraph(("r", "a"), ("a", "b"), a={"time": 2}, b={"time": 1}), "times cannot fall"),
    ],
)
def test_a_bad_graph_is_refused(graph, message):
    with pytest.raises(InputError, match=message):
        PolicyGraph.from_networkx(graph)


def test_a_misspelt_probability_of_outcomes_is_not_taken_for_equal_chances():
    outcomes = [{"prob": 0.1, "rain": 0}, {"prob": 0.9, "rain": 10}]
    with pytest.raises(InputError, match='their "prob" looks like one'):
        PolicyGraph.linear([{}, {"outcomes": outcomes}])
    assert PolicyGraph.linear([{}, each("share", [0.1, 0.9])]).scenarios == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PolicyGraph(nx.DiGraph()), "from_networkx"),
        (lambda: PolicyGraph.linear([]), "starts with the root's data"),
        (lambda: PolicyGraph.linear(3), "starts with the root's data"),
        (lambda: PolicyGraph.linear([{}, [{"a": 1}]]), "stage 1 must be a dict"),
        (lambda: PolicyGraph.cyclic([{}], 0.9), "no stage to repeat"),
        (lambda: PolicyGraph.cyclic([{}, {}], 1), "from 0 to below 1"),
        (lambda: PolicyGraph.cyclic([{}, {}], "0.9"), "from 0 to below 1"),
        (lambda: PolicyGraph.markov([{}, [{}]], []), "0 transition matrices for 2 stages"),
        (lambda: PolicyGraph.markov([{}, [{}]], 1), "transition"),
        (lambda: PolicyGraph.markov([{}, [{}, {}]], [[[0.5], [0.5]]]), "give 1 by 2"),
        (lambda: PolicyGraph.markov([{}, [{}, {}]], [[[0.5, "x"]]]), "no table of numbers"),
        (lambda: PolicyGraph.markov([{}, [1, 2]], [[[0.5, 0.5]]]), "a dict for each state"),
        (lambda: PolicyGraph.markov([[{}, {}], [{}]], [[[1], [1]]]), "one root"),
    ],
)
def test_a_bad_shape_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(("limit", "most"), [("GRAPH_NODES", 2), ("OUTCOMES", 6)])
def test_a_limit_on_size_names_the_variable_that_moves_it(monkeypatch, limit, most):
    stages, variable = [{}, each("a", range(3)), each("a", range(3))], f"STOCHALM_MAX_{limit}"
    monkeypatch.setenv(variable, str(most))
    with pytest.raises(InputError, match=variable):
        PolicyGraph.linear(stages)
    monkeypatch.setenv(variable, str(most + 1))
    assert PolicyGraph.linear(stages).scenarios == 9
