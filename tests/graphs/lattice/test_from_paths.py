import numpy as np
import pytest

from stochalm import InputError, Tree, graphs, trees
from stochalm.graphs import located
from tests.graphs.lattice.walking import children_of, course, moments, states_by_stage


def economy(paths=1500, periods=5):
    """A rate that predicts itself, and stocks that nothing predicts."""
    rng = np.random.default_rng(5)
    rate = np.full((paths, 1 + periods), 0.03)
    for t in range(periods):
        rate[:, t + 1] = 0.03 + 0.8 * (rate[:, t] - 0.03) + 0.01 * rng.standard_normal(paths)
    returns = {"cash": rate[:, :-1], "stocks": rng.normal(0.07, 0.15, (paths, periods))}
    return {"return": returns, "rate": rate[:, 1:], "claims": rng.poisson(2, (paths, periods))}


def test_the_children_of_a_state_are_the_paths_through_it(caplog):
    rate = [[1, 10], [2, 20], [8, 30], [9, 40], [9.5, 50]]
    fan = trees.fan({"rate": rate}, probability=[0.1, 0.3, 0.2, 0.4, 0], periods=[0.5, 2])
    graph = graphs.from_paths(fan, states=2, weights={"rate": 1})
    targets, chance, data = children_of(graph, (0, 0))
    assert targets == [(1, 0), (1, 0), (1, 1), (1, 1)]
    assert (chance, data("rate").tolist()) == (pytest.approx([0.1, 0.3, 0.2, 0.4]), [1, 2, 8, 9])
    _, chance, data = children_of(graph, (1, 1))
    assert (chance, data("rate").tolist()) == (pytest.approx([1 / 3, 2 / 3]), [30, 40])
    assert graph.centres["rate",][1:3] == pytest.approx([1.75, 26 / 3])
    assert graph.structure.time.tolist() == [0, 0.5, 0.5, 2.5]
    assert "state (1, 0) has only 2 paths" in caplog.text
    # The boundary between the centres is at 5.21.
    found, _ = located(graph, trees.fan({"rate": [[5.2, 0], [5.22, 0]]}, periods=[0.5, 2]))
    assert [graph.labels[node] for node in found[1:3]] == [(1, 0), (1, 1)]


def test_a_tree_with_unequal_families_serves_as_paths():
    chance = [1, 0.2, 0.8, 0.5, 0.5, 1]
    tree = Tree([-1, 0, 0, 1, 1, 2], probability=chance, data={"x": [0, 1, 2, 3, 4, 5]})
    _, chance, data = children_of(graphs.from_paths(tree, states=1), (1, 0))
    assert (chance, data("x").tolist()) == (pytest.approx([0.1, 0.1, 0.8]), [3, 4, 5])


def test_the_predictor_is_found_and_each_stage_keeps_its_distribution(caplog):
    data = economy()
    graph = graphs.from_paths(trees.fan(data), states=4, arbitrage_free=True)
    assert list(graph.centres) == [("rate",)] and states_by_stage(graph) == [1, 4, 4, 4, 4, 1]
    assert course(graph, "rate")["std"] == pytest.approx(data["rate"].std(axis=0))
    assert not caplog.text


def test_a_text_that_predicts_only_the_spread_is_found():
    rng = np.random.default_rng(0)
    is_wild = rng.random((600, 4)) < 0.3
    x = rng.standard_normal((600, 4)) * np.where(np.roll(is_wild, 1, axis=1), 3, 1)
    graph = graphs.from_paths(trees.fan({"x": x, "mood": np.where(is_wild, "wild", "calm")}))
    assert list(graph.centres) == [("mood",)] and states_by_stage(graph) == [1, 2, 2, 2, 1]


def test_paths_without_memory_get_one_state_a_stage(caplog):
    noise = np.random.default_rng(1).standard_t(3, (6, 300, 5))
    graph = graphs.from_paths(trees.fan(dict(zip("abcdef", noise, strict=True))))
    assert len(graph) == 6 and "name the data that do in weights" in caplog.text


def test_a_branching_keeps_the_moments_of_each_states_paths():
    fan = trees.fan(economy())
    whole, few = (graphs.from_paths(fan, states=3, branching=count) for count in (None, 30))
    assert few.outcomes == 1 + 30 + 4 * 90
    for label in whole.labels[:-1]:
        (_, chance, data), (_, own, chosen) = children_of(whole, label), children_of(few, label)
        for name in ("rate", "return.cash", "return.stocks"):
            assert moments(chosen(name), own) == pytest.approx(moments(data(name), chance))
        assert set(chosen("claims")) <= set(data("claims"))
    sampled = graphs.from_paths(fan, states=3, branching=30, method=trees.Sampling())
    assert set(sampled["rate"][1:]) <= set(fan["rate"])


def test_what_compounds_is_left_out_or_warned_of(caplog):
    data = economy()
    index = (100 * np.cumprod(1 + data["return"]["stocks"], axis=1)).round(2)
    graph = graphs.from_paths(trees.fan(data | {"index": index}))
    assert "index" not in graph and '"index" is left out' in caplog.text
    caplog.clear()
    assert "index" in graphs.from_paths(trees.fan({"index": index}))
    assert '"index" seems to compound' in caplog.text


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        (Tree([-1], data={"x": [1]}), {}, "only a root"),
        (Tree([-1, 0]), {}, "no data"),
        (Tree([-1, 0, 0, 1], data={"x": [0, 1, 2, 3]}), {}, "node 2 ends at stage 1"),
        (trees.fan({"x": [[1, 2]]}), {"weights": {"y": 1}}, 'weights names "y"'),
        (trees.fan({"x": [[1, 2]]}), {"branching": [2, 2, 2]}, "the paths have 2 periods"),
        (trees.fan({"x": [[1, 2]]}), {"seed": -1}, "the seed is -1"),
        (
            trees.fan({"return": {"a": [0.1, 0.2], "b": [0.0, 0.1]}}),
            {"arbitrage_free": True},
            r"arbitrage at 1 node, first at node \(0, 0\)",
        ),
    ],
)
def test_bad_paths_are_refused(paths, options, message):
    with pytest.raises(InputError, match=message):
        graphs.from_paths(paths, **options)
