from itertools import combinations

import numpy as np
import pytest
from scipy.special import ndtri

from stochalm import InputError, Tree
from stochalm.trees import fan, nested_distance, quantize


def normal_grid(size):
    return ndtri((np.arange(size) + 0.5) / size)


def random_paths(count, stages, seed=0):
    rng = np.random.default_rng(seed)
    returns = {
        asset: rng.normal(0.05, std, (count, stages)) for asset, std in [("a", 0.2), ("b", 0.03)]
    }
    return fan({"return": returns}, probability=rng.dirichlet(np.full(count, 3)))


def stage_sizes(tree):
    return np.bincount(tree.stage).tolist()


def test_a_fan_holds_its_paths():
    tree = fan(
        {"fund": [[110, 120], [90, 80]], "regime": [["calm", "calm"], ["calm", "crash"]]},
        probability=[0.3, 0.7],
        periods=[0.5, 2],
        root={"fund": 100, "rate": 0.04},
    )
    assert tree.parent.tolist() == [-1, 0, 0, 1, 2]
    assert tree.path_probability.tolist() == [1, 0.3, 0.7, 0.3, 0.7]
    assert tree.time.tolist() == [0, 0.5, 0.5, 2.5, 2.5]
    assert tree["fund"].tolist() == [100, 110, 90, 120, 80]
    assert tree["regime"].tolist() == [None, "calm", "calm", "calm", "crash"]
    np.testing.assert_array_equal(tree["rate"], [0.04] + [np.nan] * 4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 2)), {}, "need a key"),
        ({"x": np.ones((3, 2, 2))}, {}, "not a table"),
        ({"x": [[1, 2], [3]]}, {}, "not a table"),
        ({"x": np.ones((3, 2)), "y": np.ones((2, 3))}, {}, "same paths and stages"),
        ({"x": [1, 2]}, {"probability": [1]}, "each of 2 paths"),
        ({"x": [1, 2]}, {"probability": [0.5, 0.6]}, "sum to 1.1"),
    ],
)
def test_bad_paths_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        fan(data, **options)


# Max, "Quantizing for minimum distortion", IRE Transactions on Information Theory 6 (1960).
@pytest.mark.parametrize(
    ("points", "chances"),
    [
        ([-0.7979, 0.7979], [0.5, 0.5]),
        ([-1.224, 0, 1.224], [0.2703, 0.4595, 0.2703]),
        ([-1.724, -0.7646, 0, 0.7646, 1.724], [0.1067, 0.2444, 0.2977, 0.2444, 0.1067]),
    ],
)
def test_the_standard_normal_gives_the_known_points(points, chances):
    tree = quantize(fan({"x": normal_grid(100_000)}), branching=[len(points)])
    assert tree["x"][1:] == pytest.approx(points, abs=5e-4)
    assert tree.conditional_probability[1:] == pytest.approx(chances, abs=5e-4)


@pytest.mark.parametrize("seed", range(5))
def test_one_dimension_is_solved_to_the_global_optimum(seed):
    rng = np.random.default_rng(seed)
    values, mass = np.sort(rng.standard_t(2, 14)), rng.dirichlet(np.ones(14))

    def distortion(cuts):
        runs = zip(np.split(values, cuts), np.split(mass, cuts), strict=True)
        return sum(p @ (x - np.average(x, weights=p)) ** 2 for x, p in runs)

    shuffle = rng.permutation(14)
    paths = fan({"x": values[shuffle]}, probability=mass[shuffle])
    assert nested_distance(paths, quantize(paths, nodes=[4]), order=2) ** 2 == pytest.approx(
        min(map(distortion, combinations(range(1, 14), 3)))
    )


def test_four_points_for_a_normal_plane_have_the_distortion_of_a_square():
    draws = np.random.default_rng(0).standard_normal((2, 60_000))
    tree = quantize(fan({"x": draws[0], "y": draws[1]}), branching=[4])
    kept = tree.path_probability[1:] @ (tree["x"][1:] ** 2 + tree["y"][1:] ** 2)
    assert kept == pytest.approx(4 / np.pi, rel=0.015)


@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ({"nodes": [25, 50, 75, 100, 200]}, [1, 25, 50, 75, 100, 200]),
        ({"nodes": [2, 300, 300, 999, 1000]}, [1, 2, 300, 300, 999, 1000]),
        ({"branching": [5, 3, 1, 2, 2]}, [1, 5, 15, 15, 30, 60]),
        ({"branching": [25, 5, 2, 2, 2]}, [1, 25, 125, 250, 500, 1000]),
    ],
)
def test_the_shape_is_as_asked_and_every_stage_keeps_its_mean(shape, sizes):
    paths = random_paths(1000, 5)
    tree = quantize(paths, **shape)
    assert stage_sizes(tree) == sizes
    assert tree.scenarios == sizes[-1]
    for asset in "ab":
        ours, theirs = (
            np.bincount(t.stage, t.path_probability * t["return"][asset])[1:] for t in (tree, paths)
        )
        assert ours == pytest.approx(theirs, abs=1e-13)


def test_paths_drawn_from_a_tree_give_that_tree_back():
    paths = fan(
        {"x": [[1, 5], [1, 7], [1, 9], [1, 5], [4, 2], [4, 2]]},
        probability=[0.1, 0.2, 0.3, 0.15, 0.05, 0.2],
    )
    tree = quantize(paths, nodes=[2, 4])
    assert tree.parent.tolist() == [-1, 0, 0, 1, 1, 1, 2]
    assert tree["x"][1:].tolist() == [1, 4, 5, 7, 9, 2]
    assert tree.path_probability[1:] == pytest.approx([0.75, 0.25, 0.25, 0.2, 0.3, 0.25])


def test_children_go_where_the_paths_spread_most():
    second = np.concatenate([normal_grid(500), 2 * normal_grid(500)])
    tree = quantize(fan({"x": np.column_stack([np.repeat([0, 1], 500), second])}), nodes=[2, 9])
    # By Max's table 3 + 6 leaves 0.190 + 4 * 0.058, less than 4 + 5 or 2 + 7.
    assert np.bincount(tree.parent[3:]).tolist() == [0, 3, 6]


def test_equal_values_are_not_split_by_their_futures(caplog):
    tree = quantize(fan({"x": [[1, 0], [1, 10], [1, 20], [1, 30]]}), branching=[2, 2])
    assert stage_sizes(tree) == [1, 1, 2]
    assert "too few distinct values" in caplog.text and "1 at stage 1" in caplog.text


def test_an_outlier_is_given_enough_paths_to_branch(caplog):
    first = np.append(np.linspace(0, 1, 19), 50)
    tree = quantize(fan({"x": np.column_stack([first, np.arange(20)])}), branching=[2, 3])
    assert stage_sizes(tree) == [1, 2, 6]
    assert tree["x"][2] == pytest.approx(first[-3:].mean())
    assert "2 paths went to a node other than their nearest" in caplog.text


def test_other_data_and_times_are_carried_along():
    data = {
        "fund": [1, 2, 3, 50, 51],
        "rate": [0.1] * 5,
        "note": [7, np.nan, 9, np.nan, np.nan],
        "regime": ["a", "a", "b", "c", "c"],
    }
    paths = fan(data, probability=[0.1, 0.1, 0.3, 0.5, 0], periods=[0.25], root={"fund": 9})
    tree = quantize(paths.to_networkx(), branching=[2], weights={"fund": 1})
    assert tree["fund"] == pytest.approx([9, 2.4, 50])
    assert tree["rate"][1:].tolist() == [0.1, 0.1]
    assert tree["note"][1:] == pytest.approx([8.5, np.nan], nan_ok=True)
    assert tree["regime"].tolist() == [None, "b", "c"]
    assert tree.time.tolist() == [0, 0.25, 0.25]


def test_the_tree_depends_on_the_seed_and_not_on_units():
    paths = random_paths(400, 2)
    in_percent = paths.with_data({"return": paths["return"] | {"b": 100 * paths["return"]["b"]}})
    one, again, other = (
        quantize(source, branching=[8, 4], seed=seed)["return"]["a"][1:]
        for source, seed in [(paths, 1), (in_percent, 1), (paths, 2)]
    )
    assert np.array_equal(one, again) and not np.array_equal(one, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either branching"),
        ({"branching": [2, 2], "nodes": [2, 4]}, "either branching"),
        ({"branching": [2]}, "1 entry, but the paths have 2"),
        ({"branching": [2, 1.5]}, "whole numbers"),
        ({"nodes": 4}, "whole numbers"),
        ({"nodes": [4, 3]}, "fewer nodes"),
        ({"branching": [5, 5]}, "25 scenarios cannot be made from 20 paths"),
        ({"nodes": [2, 4], "weights": {"retrun": 1}}, 'did you mean "return"'),
        ({"nodes": [2, 4], "weights": {"return": -1}}, "from 0 up"),
        ({"nodes": [2, 4], "weights": {"return": 0}}, "no numbers"),
        ({"nodes": [2, 4], "seed": -1}, "seed"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        quantize(random_paths(20, 2), **options)


def test_unfit_paths_are_refused():
    with pytest.raises(InputError, match="ends at stage 1 of 2"):
        quantize(Tree([-1, 0, 0, 1], data={"x": range(4)}), nodes=[1, 1])
    with pytest.raises(InputError, match="times of stage 1 run from 1 to 2"):
        quantize(Tree([-1, 0, 0], time=[0, 1, 2], data={"x": range(3)}), nodes=[1])
    with pytest.raises(InputError, match="infinite at node 2"):
        quantize(fan({"x": [1, np.inf]}), nodes=[1])
