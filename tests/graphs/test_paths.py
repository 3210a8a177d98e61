"""Paths through a policy graph: all of them, a sample, and those nearest to a tree's."""

import numpy as np
import pytest
from scipy import stats

from stochalm import InputError, PolicyGraph, Tree
from stochalm.graphs import located
from tests.graphs.test_graph import SHAPES, digraph
from tests.graphs.walks import scenarios_of_digraph, scenarios_of_tree
from tests.methods.sddp.cases import CASES, each, endless_hydro, three_stocks
from tests.methods.sddp.random_graphs import random_graph

LOOP = PolicyGraph.cyclic([{}, each("a", [1, 2])], 0.75)
# These are too large, endless, or have a measure that is not linear.
NOT_UNROLLED = ("stock", "endless", "loop", "robust")


@pytest.mark.parametrize("seed", range(8, 16))
def test_the_unrolled_tree_has_every_path_with_its_chance(seed):
    case = random_graph(seed, SHAPES)
    tree = case.graph.unroll()
    assert scenarios_of_tree(tree) == pytest.approx(scenarios_of_digraph(case.digraph), rel=1e-12)
    assert (tree.scenarios, tree.stages) == (case.graph.scenarios, case.graph.stages)


@pytest.mark.parametrize("name", [n for n in CASES if not any(w in n for w in NOT_UNROLLED)])
def test_the_unrolled_tree_has_the_known_optimum(name):
    case = CASES[name]()
    assert case.unrolled().solve("ef").objective == pytest.approx(case.optimum, rel=1e-7)


def test_one_of_three_stocks_has_a_third_of_their_optimum():
    case = three_stocks(count=1)
    assert case.unrolled().solve("ef").objective == pytest.approx(case.optimum, rel=1e-7)


@pytest.mark.parametrize(
    ("stages", "value"), [(6, 54.212767), pytest.param(10, 76.550413, marks=pytest.mark.slow)]
)
def test_a_cycle_that_is_cut_off_discounts_its_terms(stages, value):
    assert endless_hydro().unrolled(stages + 1).solve().objective == pytest.approx(value, rel=1e-6)


def test_cutting_off_counts_the_root_and_never_lengthens():
    line = PolicyGraph.linear([{}, *[each("a", [1, 2])] * 2])
    assert [len(line.unroll(stages)) for stages in (1, 2, 3, 9)] == [1, 3, 7, 7]
    assert len(PolicyGraph.linear([{}]).unroll()) == len(PolicyGraph.linear([{}]).sample(5)) == 1


def test_paths_keep_the_graphs_times():
    graph = PolicyGraph.linear([{}, {"time": 0.25} | each("a", [1, 2]), {"time": 2}])
    assert graph.unroll().time.tolist() == graph.sample(2).time.tolist() == [0, 0.25, 0.25, 2, 2]


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_meets_each_path_as_often_as_it_should(seed):
    case, count = random_graph(seed, SHAPES), 10_000
    expected, seen = scenarios_of_digraph(case.digraph), scenarios_of_tree(case.graph.sample(count))
    assert seen.keys() <= expected.keys()
    # Stopping at the root is a discount and not a draw, so counts are given that it goes on.
    going_on = sum(edge["probability"] for edge in case.digraph["root"].values())
    for path, chance in list(expected.items())[1:]:
        low, high = stats.binom.interval(1 - 1e-6, count, min(chance / going_on, 1))
        assert low <= round(seen.get(path, 0) / going_on * count) <= high


def test_the_length_of_a_path_on_a_cycle_is_geometric():
    tree = LOOP.sample(20_000, seed=4)
    lengths = np.bincount(np.minimum(tree.stage[tree.is_leaf], 12))[1:]
    expected = np.append(0.25 * 0.75 ** np.arange(11), 0.75**11)
    assert stats.chisquare(lengths, 20_000 * expected).pvalue > 1e-3
    assert np.allclose(tree.path_probability[tree.is_leaf], 1 / 20_000)


def test_a_seed_fixes_the_sample():
    first, same, other = (LOOP.sample(50, seed)["a"][1:].tolist() for seed in (1, 1, 2))
    assert first == same != other


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LOOP.unroll(), r"has a cycle.*unroll\(stages=N\)"),
        (lambda: LOOP.unroll(0), "whole number from 1 up"),
        (lambda: LOOP.unroll(2.5), "whole number from 1 up"),
        (lambda: LOOP.unroll(40), 'nodes, past the limit.*"sddp"'),
        (lambda: LOOP.unroll(2000), "more than 10.18 nodes"),
        (lambda: LOOP.unroll(10**9), "STOCHALM_MAX_STAGES"),
        (lambda: LOOP.sample(0), "whole number from 1 up"),
        (lambda: LOOP.sample(10**9), "STOCHALM_MAX_PATHS"),
        (lambda: LOOP.sample(5, seed=-1), "whole number from 0 up"),
        (lambda: LOOP.sample(5, seed="a"), "whole number from 0 up"),
    ],
)
def test_a_bad_request_for_paths_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_path_that_hardly_ever_ends_is_refused(monkeypatch):
    monkeypatch.setenv("STOCHALM_MAX_STAGES", "50")
    with pytest.raises(InputError, match="discount the cycle more"):
        PolicyGraph.cyclic([{}, {}], 1 - 1e-9).sample(2)


def fork(left, right):
    return PolicyGraph.from_networkx(digraph(("r", "left"), ("r", "right"), left=left, right=right))


def placed(graph, **data):
    """The node that each child of a root with these data is taken for."""
    count = len(next(iter(data.values())))
    tree = Tree([-1] + [0] * count, data={key: [own[0], *own] for key, own in data.items()})
    return [graph.labels[node] for node in located(graph, tree)[0][1:]]


@pytest.mark.parametrize("seed", range(4))
def test_the_graphs_own_paths_are_located_where_they_came_from(seed):
    graph = random_graph(seed, SHAPES).graph
    for tree in (graph.unroll(), graph.sample(30)):
        origins = tree["policy_graph"]["node"].tolist()
        data = {key: tree[key] for key in set(tree.keys()) - {"policy_graph"}}
        for paths in (tree, Tree(tree.parent, tree.conditional_probability, data=data)):
            assert [graph.labels[node] for node in located(graph, paths)[0]] == origins


def test_new_data_go_to_the_nearest_node():
    assert placed(fork({"rate": 1}, {"rate": 5}), rate=[-9, 2.9, 3.1]) == ["left", "left", "right"]
    by_outcome = fork(each("rate", [0, 10]), each("rate", [4, 6]))
    assert placed(by_outcome, rate=[1, 3, 9]) == ["left", "right", "left"]
    by_text = fork({"rate": 1, "mood": "low"}, {"rate": 5, "mood": "high"})
    assert placed(by_text, rate=[5, 1], mood=["low", "high"]) == ["left", "right"]


def test_the_unit_of_a_key_does_not_decide_what_is_nearest():
    graph = fork({"rate": 0.01, "index": 1000}, {"rate": 0.05, "index": 2000})
    assert placed(graph, rate=[0.01, 0.05], index=[1600, 1400]) == ["left", "right"]


def test_data_that_are_fixed_at_a_node_are_filled_in_unless_given():
    graph = PolicyGraph.linear([{}, {"price": 2, "tax": 7} | each("rain", [0, 10])])
    _, columns = located(graph, Tree([-1, 0], data={"tax": [0, 8]}))
    assert (columns["price",][1], columns["tax",][1]) == (2, 8)
    assert np.isnan(columns["rain",][1])


def test_paths_that_do_not_fit_the_graph_are_refused():
    with pytest.raises(InputError, match='do not tell which node follows "r"'):
        placed(fork({"rate": 1}, {"rate": 5}), other=[1])
    with pytest.raises(InputError, match=r"at stage 2, but the policy graph ends before it"):
        located(PolicyGraph.linear([{}, {}]), Tree([-1, 0, 1]))
    with pytest.raises(InputError, match=r"0\.5 years after the root.*is 2"):
        located(PolicyGraph.linear([{}, {"time": 2}]), Tree([-1, 0], time=[0, 0.5]))
