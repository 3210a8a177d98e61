import networkx as nx
import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.trees import extend_leaves, fan, mortality_tree, tensor_product
from tests.support import ragged_graph


def chances(tree):
    return dict(zip(tree.labels, tree.path_probability, strict=True))


def test_a_binary_market_with_mortality_has_the_published_node_counts():
    product = tensor_product(Tree.from_branching([2, 2, 2]), mortality_tree([0.1, 0.2, 0.3]))
    assert np.bincount(product.stage).tolist() == [1, 4, 8, 8]
    assert np.bincount(extend_leaves(product).stage).tolist() == [1, 4, 10, 14]
    dead = product["status"] == "dead"
    by_year = np.bincount(product.stage[dead], product.path_probability[dead])
    assert by_year == pytest.approx([0, 0.1, 0.9 * 0.2])


@pytest.mark.parametrize("seed", range(6))
def test_ragged_products_match_networkx(seed):
    rng = np.random.default_rng(seed)
    first, second = ragged_graph(rng, depth=3), ragged_graph(rng, depth=2 + seed % 3)
    for graph, asset in [(first, "a"), (second, "b")]:
        for node in graph:
            graph.nodes[node]["return"] = {asset: rng.normal()}
    whole = nx.tensor_product(first, second)
    expected = whole.subgraph(nx.descendants(whole, ("r", "r")) | {("r", "r")})

    product = tensor_product(first, second).to_networkx()
    assert set(product.edges) == set(expected.edges)
    for above, (a, b), chance in product.edges(data="probability"):
        assert chance == pytest.approx(np.prod(expected.edges[above, (a, b)]["probability"]))
        assert product.nodes[a, b]["return"] == first.nodes[a]["return"] | second.nodes[b]["return"]


def test_products_that_make_no_sense_are_refused():
    market = fan({"return": {"a": [[1, 2], [3, 4]]}}, periods=[1, 2])
    with pytest.raises(InputError, match=r'time 3, but node "matured 2".* has 2'):
        tensor_product(market, mortality_tree([0.1, 0.1]))
    with pytest.raises(InputError, match='both trees have the data "return"'):
        tensor_product(market, fan({"return": [1, 2]}))
    with pytest.raises(InputError, match="7 nodes, past the limit of 6"):
        tensor_product(market, mortality_tree([0.1, 0.1], periods=[1, 2]), max_nodes=6)
    with pytest.raises(InputError, match="10,000,000,001 nodes"):
        tensor_product(Tree.from_branching([100_000]), Tree.from_branching([100_000]))


def test_lapses_are_a_third_outcome():
    tree = mortality_tree([0.1, 0.2], lapse_probabilities=[0.5, 0], split_last=True)
    assert chances(tree) == pytest.approx(
        {"alive 0": 1, "alive 1": 0.45, "dead 1": 0.1, "lapsed 1": 0.45}
        | {"alive 2": 0.36, "dead 2": 0.09}
    )
    assert tree["death_probability"][1:].tolist() == [0.1, 0.1, 0.1, 0.2, 0.2]


def test_certain_outcomes_do_not_split():
    assert mortality_tree([0, 1, 0.5]).labels == ("alive 0", "alive 1", "dead 2")
    assert mortality_tree([0.3]).labels == ("alive 0", "matured 1")


@pytest.mark.parametrize(
    ("deaths", "options", "message"),
    [
        ([0.29, 2.6], {}, "2.6 for period 2"),
        ([np.nan], {}, "nan for period 1"),
        (0.1, {}, "give a list"),
        ([0.1, 0.1], {"lapse_probabilities": [0.1]}, "1 lapse probability for 2"),
        ([0.1, 0.1], {"periods": [1]}, "1 period for 2"),
    ],
)
def test_bad_life_tables_are_refused(deaths, options, message):
    with pytest.raises(InputError, match=message):
        mortality_tree(deaths, **options)


def test_extended_leaves_repeat_their_data_unless_told_otherwise():
    tree = Tree(
        [-1, 0, 0, 2, 3],
        [1, 0.3, 0.7, 1, 1],
        time=[0, 1, 1, 2.5, 4],
        labels="rabcd",
        data={"return": {"x": [0, 1, 2, 3, 4]}, "level": [5, 6, 7, 8, 9], "state": list("vwxyz")},
    )
    graph = extend_leaves(tree, data={"return": 0, "state": "closed"}).to_networkx()
    assert nx.shortest_path(graph, "r", ("a", 3)) == ["r", "a", ("a", 2), ("a", 3)]
    assert graph.nodes["a", 2] == {"time": 2.5, "return": {"x": 0}, "level": 6, "state": "closed"}
    assert graph.nodes["d"] == {"time": 4, "return": {"x": 4}, "level": 9, "state": "z"}
    assert chances(Tree.from_networkx(graph))["a", 3] == 0.3
    with pytest.raises(InputError, match='did you mean "level"'):
        extend_leaves(tree, data={"levle": 0})
