import networkx as nx
import numpy as np
import pytest

from stochalm import InputError
from stochalm.trees import fan, nested_distance, reduce_scenarios
from tests.support import ragged_graph


def by_definition(cost, mass, count, method):
    """The greedy choice, with the whole distance worked out afresh for every candidate."""
    everyone = set(range(len(mass)))
    kept = set() if method == "forward" else everyone
    while len(kept) != count:
        options = [kept ^ {i} for i in sorted(everyone - kept if method == "forward" else kept)]
        kept = min(options, key=lambda option: mass @ cost[:, sorted(option)].min(axis=1))
    kept = sorted(kept)
    return dict(zip(kept, np.bincount(cost[:, kept].argmin(axis=1), mass), strict=True))


def test_a_worked_case():
    paths = fan({"x": [0, 1, 3, 10]}, probability=[0.1, 0.3, 0.35, 0.25])
    # Forward takes the median 3, then 10. Backward drops 0, then 3 (for 0.7; 1 would cost 0.8).
    forward, backward = (reduce_scenarios(paths, 2, method=m) for m in ("forward", "backward"))
    assert forward["x"][1:].tolist() == [3, 10]
    assert backward["x"][1:].tolist() == [1, 10]
    assert forward.path_probability[1:] == pytest.approx([0.75, 0.25])
    assert nested_distance(paths, forward) == pytest.approx(0.9)
    assert nested_distance(paths, backward) == pytest.approx(0.8)


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_ragged_trees_match_the_definition(seed, order, method):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, most_children=5)
    for node in graph:
        graph.nodes[node].update(x=rng.normal(), y=rng.normal(), name=node)
    leaves = [node for node in graph if not graph[node]]
    values, mass = np.zeros((len(leaves), 4, 2)), np.ones(len(leaves))
    for row, leaf in enumerate(leaves):
        for stage, (above, node) in enumerate(
            nx.utils.pairwise(nx.shortest_path(graph, "r", leaf))
        ):
            values[row, stage] = graph.nodes[node]["x"], 3 * graph.nodes[node]["y"]
            mass[row] *= graph.edges[above, node]["probability"]
    cost = (np.linalg.norm(values[:, None] - values, axis=3) ** order).sum(axis=2)

    for count in {1, len(leaves) // 3 + 1, len(leaves) - 1}:
        tree = reduce_scenarios(graph, count, method=method, order=order, weights={"x": 1, "y": 3})
        expected = {leaves[i]: p for i, p in by_definition(cost, mass, count, method).items()}
        found = {tree.labels[i]: tree.path_probability[i] for i in np.flatnonzero(tree.is_leaf)}
        assert found == pytest.approx(expected)
        assert tree["name"].tolist() == list(tree.labels)
        assert set(tree.to_networkx().edges) <= set(graph.edges)


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_twins_and_impossible_scenarios(method):
    paths = fan({"x": [1, 1, 1, 5, 9]}, probability=[0.2, 0.2, 0.2, 0.4, 0])
    for count in (2, 3, 4):
        tree = reduce_scenarios(paths, count, method=method)
        assert tree.scenarios == count
        assert nested_distance(paths, tree) == pytest.approx(0, abs=1e-14)
    assert reduce_scenarios(paths, 9, method=method) is paths


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": 0}, "whole number"),
        ({"scenarios": 2, "method": "backwards"}, 'did you mean "backward"'),
        ({"scenarios": 2, "max_pairs": 8}, "9 pairs"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reduce_scenarios(fan({"x": [1, 2, 3]}), **options)
