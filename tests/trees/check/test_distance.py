import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import wasserstein_distance

from stochalm import InputError, Tree
from stochalm.trees import fan, nested_distance
from tests.support import ragged_graph


def random_graph(rng, draw):
    graph = ragged_graph(rng, most_children=3)
    while nx.dag_longest_path_length(graph) < 3:
        graph = ragged_graph(rng, most_children=3)
    for node in graph:
        graph.nodes[node].update(x=float(draw()), y=float(draw()))
    return graph


def scenarios_of(graph):
    """The nodes, values and probability of each scenario, with zeros after an early end."""
    nodes, values, mass = [], [], []
    for leaf in (node for node in graph if not graph[node]):
        path = nx.shortest_path(graph, "r", leaf)
        missing = 4 - len(path)
        nodes.append(path + [leaf] * missing)
        values.append([[graph.nodes[n][key] for key in "xy"] for n in path] + [[0, 0]] * missing)
        mass.append(np.prod([graph.edges[e]["probability"] for e in nx.utils.pairwise(path)]))
    return np.array(nodes), np.array(values), np.array(mass)


def direct_linear_program(first, second, order):
    """One coupling of the leaves, with the right conditional marginals at each pair of nodes."""
    (a, x, p), (b, y, q) = scenarios_of(first), scenarios_of(second)
    cost = (np.linalg.norm(x[:, None] - y[None], axis=3) ** order).sum(axis=2)
    rows = [np.ones(cost.size)]
    for stage in range(3):
        for in_m in (a[:, stage] == m for m in set(a[:, stage])):
            for in_n in (b[:, stage] == n for n in set(b[:, stage])):
                both = np.outer(in_m, in_n)
                for i in np.flatnonzero(in_m):
                    own = np.outer(np.arange(len(p)) == i, in_n)
                    rows.append((own - p[i] / p[in_m].sum() * both).ravel())
                for j in np.flatnonzero(in_n):
                    own = np.outer(in_m, np.arange(len(q)) == j)
                    rows.append((own - q[j] / q[in_n].sum() * both).ravel())
    return linprog(cost.ravel(), A_eq=rows, b_eq=np.eye(len(rows))[0]).fun ** (1 / order)


def test_knowing_the_outcome_early_is_far_from_learning_it_late():
    # Stage 1 costs e. Then each sure outcome must meet both 3 and 1, which costs 2 half the time.
    e = 0.01
    late = Tree([-1, 0, 1, 1], data={"x": [2, 2, 3, 1]})
    early = fan({"x": [[2 + e, 3], [2 - e, 1]]}, root={"x": 2})
    assert nested_distance(late, early) == pytest.approx(1 + e)
    assert nested_distance(late, early, order=2) == pytest.approx(np.sqrt(2 + e**2))
    assert nested_distance(late, early, weights={"x": 10}) == pytest.approx(10 * (1 + e))


@pytest.mark.parametrize("order", [1, 2, 1.5])
@pytest.mark.parametrize("seed", range(8))
def test_matches_a_direct_linear_program(seed, order):
    rng = np.random.default_rng(seed)
    draw = rng.normal if seed % 2 else lambda: rng.integers(2)
    first, second = random_graph(rng, draw), random_graph(rng, draw)
    expected = direct_linear_program(first, second, order)
    assert nested_distance(first, second, order=order) == pytest.approx(expected, rel=1e-9)
    assert nested_distance(second, first, order=order) == pytest.approx(expected, rel=1e-9)
    assert nested_distance(first, first, order=order) == 0


@pytest.mark.parametrize("sizes", [(300, 7), (7, 300), (90, 120)])
@pytest.mark.parametrize("equal", [True, False])
def test_one_period_is_the_wasserstein_distance(sizes, equal):
    rng = np.random.default_rng(3)
    x, y = (rng.normal(size=size).round(1) for size in sizes)
    p, q = (np.ones(size) if equal else rng.integers(0, 5, size) for size in sizes)
    trees = fan({"x": x}, probability=p / p.sum()), fan({"x": y}, probability=q / q.sum())
    assert nested_distance(*trees) == pytest.approx(wasserstein_distance(x, y, p, q), rel=1e-10)


def test_weights_choose_what_counts():
    first, second = fan({"r": {"a": [0], "b": [0]}, "z": [9]}), fan({"r": {"a": [3], "b": [4]}})
    assert nested_distance(first, second, weights={"r": 1}) == pytest.approx(5)
    assert nested_distance(first, second, weights={"r": {"b": 2}}) == pytest.approx(8)
    with pytest.raises(InputError, match='only the first tree has the numbers "z"'):
        nested_distance(first, second)


def test_bad_requests_are_refused():
    tree = fan({"x": [1, 2, 3]})
    with pytest.raises(InputError, match="2 stages and the other 3"):
        nested_distance(tree, fan({"x": [[1, 2]]}))
    with pytest.raises(InputError, match="order is 0"):
        nested_distance(tree, tree, order=0)
    with pytest.raises(InputError, match="9 pairs"):
        nested_distance(tree, tree, max_pairs=8)
