import logging

import numpy as np
import pytest
from scipy import optimize, stats

from stochalm import InputError, Tree, trees
from stochalm.trees import MomentMatching, Sampling, generate, markets, simulate
from stochalm.trees.generation import _grower

MEAN, STD = np.array([0.09, 0.04, 0.06]), np.array([0.2, 0.06, 0.12])
SKEWNESS, KURTOSIS = np.array([-0.5, 0.0, 0.8]), np.array([4.0, 3.0, 4.5])
CORRELATION = np.array([[1, 0.2, 0.6], [0.2, 1, -0.3], [0.6, -0.3, 1]])
TWO = {"assets": ["a", "b", "c"], "mean": MEAN, "std": STD, "correlation": CORRELATION}
NORMAL = markets.Normal(**TWO)
STATED = markets.StatedMoments(**TWO, skewness=SKEWNESS, kurtosis=KURTOSIS)


def families(tree):
    """The returns of each node's children, with a row a child."""
    returns = np.column_stack(list(tree["return"].values()))
    return [returns[tree.children(node)] for node in np.flatnonzero(~tree.is_leaf)]


def assert_moments(returns, market, shape):
    np.testing.assert_allclose(returns.mean(axis=0), market.mean, atol=1e-12)
    np.testing.assert_allclose(returns.std(axis=0), market.std, atol=1e-11)
    np.testing.assert_allclose(np.corrcoef(returns.T), market.correlation, atol=1e-9)
    assert returns.min() >= -1
    if shape:
        np.testing.assert_allclose(stats.skew(returns), market.skewness, atol=2e-6)
        np.testing.assert_allclose(stats.kurtosis(returns) + 3, market.kurtosis, atol=2e-6)


def has_state_prices(returns):
    """Whether positive prices of the children value every asset at 1."""
    count, assets = returns.shape
    best = optimize.linprog(
        [0] * count + [-1],
        A_ub=np.column_stack([-np.eye(count), np.ones(count)]),
        b_ub=np.zeros(count),
        A_eq=np.column_stack([1 + returns.T, np.zeros(assets)]),
        b_eq=np.ones(assets),
    )
    return best.success and -best.fun > 1e-9


def test_two_moments_are_exact_with_the_fewest_children():
    tree = generate(NORMAL, [7, 4, 5], seed=3)
    assert np.isnan(tree["return"]["a"][0])
    for returns in families(tree):
        assert_moments(returns, NORMAL, shape=False)


def test_four_moments_on_40_30_without_arbitrage():
    for returns in families(generate(STATED, [40, 30], arbitrage_free=True)):
        assert_moments(returns, STATED, shape=True)
        assert has_state_prices(returns)


def test_four_moments_of_twenty_assets_whose_tails_reach_total_loss(caplog):
    rng = np.random.default_rng(5)
    skewness = rng.uniform(-1.2, 1, 20)
    market = markets.StatedMoments(
        assets=[f"asset {number}" for number in range(20)],
        mean=rng.uniform(0.02, 0.1, 20),
        std=rng.uniform(0.05, 0.3, 20),
        skewness=skewness,
        kurtosis=rng.uniform(2.5, 7, 20) + skewness**2,
        correlation=np.corrcoef(rng.normal(size=(20, 40)) + rng.normal(size=40)),
    )
    (returns,) = families(generate(market, [2000], arbitrage_free=True))
    assert_moments(returns, market, shape=True)
    assert "close to -100%" in caplog.text


def test_two_moments_stay_above_total_loss():
    market = markets.Normal(**TWO | {"std": [0.4, 0.35, 0.4]})
    assert_moments(families(generate(market, [5000]))[0], market, shape=False)


@pytest.mark.parametrize("moments", [2, 4])
def test_riskless_and_perfectly_correlated_assets(moments):
    market = markets.Normal(
        assets=["cash", "a", "twice a", "b"],
        mean=[0.05, 0.06, 0.07, 0.04],
        std=[0, 0.1, 0.2, 0.05],
        correlation=[[1, 0.5, 0.5, 0], [0.5, 1, 1, 0.3], [0.5, 1, 1, 0.3], [0, 0.3, 0.3, 1]],
    )
    count = 3 if moments == 2 else 20
    for returns in families(generate(market, [count] * 2, method=MomentMatching(moments=moments))):
        assert (returns[:, 0] == 0.05).all()
        np.testing.assert_allclose(returns[:, 2] - 0.07, 2 * (returns[:, 1] - 0.06), atol=1e-12)
        np.testing.assert_allclose(returns.std(axis=0), market.std, atol=1e-12)
        assert np.corrcoef(returns[:, 1], returns[:, 3])[0, 1] == pytest.approx(0.3)


def test_too_few_children_are_reported_with_what_was_matched(caplog):
    tree = generate(STATED, [5, 2, 1])
    assert caplog.messages == [
        "stage 1: four moments take at least 9 children, not 5; two moments were matched instead",
        "stage 2: the correlations take at least 4 children, not 2; only the means and standard "
        "deviations were matched",
        "stage 3: the correlations take at least 4 children, not 1; only the means were matched",
    ]
    five, two, *_, one = families(tree)
    assert_moments(five, STATED, shape=False)
    np.testing.assert_allclose([two.mean(axis=0), two.std(axis=0), one[0]], [MEAN, STD, MEAN])


@pytest.mark.parametrize(("moments", "count", "needed"), [(2, 3, 4), (4, 8, 9)])
def test_moments_that_were_asked_for_are_never_given_up(moments, count, needed):
    with pytest.raises(InputError, match=f"stage 2: .* at least {needed} children, not {count}"):
        generate(STATED, [30, count], method=MomentMatching(moments=moments))


def test_the_stated_need_for_children_is_sharp():
    # Among ten points without skewness, two at the ends and eight in the middle give kurtosis 5.
    def market(kurtosis):
        return markets.StatedMoments(assets=["a"], mean=[0], std=[0.1], kurtosis=[kurtosis])

    four = MomentMatching(moments=4)
    returns = generate(market(4.9), [10], method=four)["return"]["a"][1:]
    assert stats.kurtosis(returns) + 3 == pytest.approx(4.9, abs=1e-5)
    with pytest.raises(InputError, match="at least 11 children"):
        generate(market(5.1), [10], method=four)


def test_antithetic_children_mirror_each_other():
    for returns in families(generate(NORMAL, [4, 5], method=Sampling(scheme="antithetic"))):
        np.testing.assert_allclose(returns[0:4:2] + returns[1:4:2], [2 * MEAN] * 2)


def test_sobol_children_fill_each_stratum_and_differ_by_node():
    market = markets.Normal(**TWO | {"correlation": None})
    all_returns = families(generate(market, [16, 16], method=Sampling(scheme="sobol")))
    for returns in all_returns:
        strata = np.sort((stats.norm.cdf(returns, MEAN, STD) * 16).astype(int), axis=0)
        assert (strata == np.arange(16)[:, None]).all()
    assert len({returns.sum() for returns in all_returns}) == 17


def test_standardized_sampling_matches_stages_but_not_nodes():
    tree = generate(NORMAL, [20, 30, 30], method=Sampling(scheme="standardized"))
    returns = np.column_stack(list(tree["return"].values()))
    for stage in (1, 2, 3):
        assert_moments(returns[tree.at_stage(stage)], NORMAL, shape=False)
    assert np.abs(families(tree)[1].mean(axis=0) - MEAN).max() > 1e-3


@pytest.mark.parametrize("method", [Sampling(), Sampling(scheme="sobol"), MomentMatching()])
def test_arbitrage_is_drawn_away(method):
    market = markets.Normal(**TWO | {"mean": [0.16, 0.02, 0.06]})
    assert not all(map(has_state_prices, families(generate(market, [25, 4], method=method))))
    tree = generate(market, [25, 4], method=method, arbitrage_free=True)
    assert all(map(has_state_prices, families(tree)))


def test_arbitrage_that_cannot_be_avoided_is_refused():
    with pytest.raises(InputError, match="stage 2: 3 assets need at least 3 children"):
        generate(NORMAL, [10, 2], arbitrage_free=True)
    riskless = markets.Normal(assets=["a", "b"], mean=[0.01, 0.02], std=[0, 0])
    with pytest.raises(InputError, match="every draw of 5 children admits arbitrage"):
        generate(riskless, [5], arbitrage_free=True)


def test_rare_total_losses_are_redrawn_and_common_ones_refused(caplog):
    rare = markets.Normal(assets=["a"], mean=[0], std=[0.35])
    assert simulate(rare, 20_000, [1])["return"]["a"][1:].min() >= -1
    assert "drawn again" in caplog.text
    wild = markets.Normal(assets=["a"], mean=[0.07], std=[1.5])
    for method in (Sampling(), MomentMatching()):
        with pytest.raises(InputError, match=r'"return\.a" falls below -100% too often'):
            generate(wild, [100], method=method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"branching": [1000] * 9}, "past the limit of 30,000,000.*STOCHALM_MAX_NODES"),
        ({"branching": [5, 5], "max_nodes": 30}, "31 nodes"),
        ({"branching": [5, 0]}, "branching"),
        ({"branching": []}, "branching"),
        ({"branching": [5], "periods": [0]}, "years above 0"),
        ({"branching": [5], "periods": [1, 1]}, "2 periods for 1"),
        ({"branching": [5], "seed": -1}, "seed"),
        ({"branching": [5], "method": "sample"}, "not a Method"),
        ({"branching": [5], "root": {"rate": 1}}, 'no "rate" at its root'),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        generate(NORMAL, **arguments)


def test_random_streams_are_keyed_by_seed_stage_and_block():
    market = markets.Normal(assets=["a"], mean=[0], std=[0.01])
    returns = generate(market, [5000, 10], method=Sampling(), seed=7)["return"]["a"]
    second_block = np.random.default_rng(np.random.SeedSequence(7, spawn_key=(0, 1, 1)))
    first = 1 + 5000 + 16380
    assert (returns[first : first + 16380] == 0.01 * second_block.standard_normal(16380)).all()


def test_a_block_grows_alone_as_it_does_in_the_tree():
    market = markets.VectorAutoregression(
        assets=["a", "b"],
        intercept=[0.06, 0.02],
        coefficients=[[0.2, 0], [0, 0.5]],
        std=[0.2, 0.05],
    )
    tree = generate(market, [60, 100, 3], seed=2, arbitrage_free=True)
    parents = slice(tree.at_stage(2).start + 5461, tree.at_stage(2).stop)
    nodes = {f"lagged.{asset}": tree["lagged"][asset][parents, None] for asset in "ab"}
    grower = _grower.Grower(market, MomentMatching(), 2, 0, None, arbitrage_free=True)
    data, _ = grower.block(2, 1, nodes, 539, 3, 1.0)
    assert (data["return.a"].ravel() == tree["return"]["a"][-539 * 3 :]).all()


@pytest.mark.parametrize(
    ("method", "last"),
    [
        (Sampling(), 0.09507237835),
        (Sampling(scheme="antithetic"), 0.11738488874),
        (Sampling(scheme="sobol"), -0.02981925602),
        (Sampling(scheme="standardized"), 0.09377834483),
        (MomentMatching(moments=2), 0.13188859719),
        (MomentMatching(moments=4), 0.08311691326),
    ],
)
def test_a_seed_keeps_its_tree(method, last):
    """These values record the released streams. Users' trees change if they do."""
    tree = generate(STATED, [20, 20], method=method, seed=1)
    assert tree["return"]["c"][-1] == pytest.approx(last, abs=1e-9)


def test_paths_are_a_fan_that_differs_from_the_tree_of_the_same_seed():
    paths = simulate(NORMAL, 50, [0.5, 2], seed=1)
    assert (len(paths), paths.scenarios, paths.time[-1]) == (101, 50, 2.5)
    tree = generate(NORMAL, [50, 1], periods=[0.5, 2], method=Sampling(), seed=1)
    assert not np.isin(paths["return"]["a"], tree["return"]["a"]).any()


class Walk(markets.Market):
    def root(self):
        return {"level": 10.0}

    def distribution(self, nodes, years):
        return markets.Distribution(1, lambda z: {"level": nodes["level"] + years**0.5 * z[0]})

    def derive(self, nodes, children, years):
        return {"change": children["level"] - nodes["level"]}


class GaussHermite(trees.Method):
    def children(self, distribution, nodes, count, rng):
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        data = distribution.draw(np.tile(points, (1, nodes, 1)))
        return trees.Children(data, weights / weights.sum())


def test_users_add_markets_and_methods(caplog):
    tree = generate(Walk(), [3, 2], periods=[4, 1], method=GaussHermite(), root={"level": 1})
    np.testing.assert_allclose(tree["level"][:4], [1, 1 - 12**0.5, 1, 1 + 12**0.5])
    np.testing.assert_allclose(tree.conditional_probability[1:4], [1 / 6, 2 / 3, 1 / 6])
    np.testing.assert_allclose(tree["change"][4:], [-1, 1] * 3)
    with caplog.at_level(logging.WARNING):
        matched = generate(Walk(), [2], periods=[4])
    assert sorted(matched["level"][1:]) == pytest.approx([8, 12])
    assert "normal shocks were matched instead" in caplog.text


def test_moment_errors_of_a_lopsided_tree():
    market = markets.Normal(assets=["a", "b"], mean=[0.1, 0], std=[0.1, 0.1])
    tree = Tree(
        [-1, 0, 0, 2, 2, 2],
        [1, 0.2, 0.8, 0.25, 0.5, 0.25],
        data={
            "return": {"a": [None, 0.5, 0, 0, 0.1, 0.2], "b": [None, -0.2, 0.05, 0.1, -0.1, 0.1]}
        },
    )
    # Two points with chances 0.2 and 0.8 have skewness 1.5 and kurtosis 3.25.
    expected = [[0, 0.1, 1.5, 0.25, 1], [0, 0.1 - 0.005**0.5, 0, 2, 0]]
    errors = trees.moment_errors(tree, market)
    assert list(errors) == ["mean", "std", "skewness", "kurtosis", "correlation"]
    np.testing.assert_allclose(errors.loc[[1, 2]], expected, atol=1e-12)
    with pytest.raises(InputError, match=r'no "return\.c"'):
        trees.moment_errors(tree, NORMAL)


def test_a_lognormal_market_too_wide_to_match_gets_remedies_that_work():
    wide = markets.Lognormal(assets=["a"], mean=[0.09], std=[0.35])
    with pytest.raises(InputError, match='raise the branching, or sample a "lognormal" market'):
        generate(wide, [2], periods=[10])
    for count, method in ((8, MomentMatching()), (2, Sampling())):
        assert generate(wide, [count], periods=[10], method=method)["return"]["a"][1:].min() >= -1
