"""The bundled InnoALM studies against the figures that Geyer and Ziemba (2007) print."""

import functools
import math

import pytest

from stochalm.formats import read_recipe, read_study
from stochalm.trees import find_arbitrage
from tests.support import REPOSITORY

# No strategy can expect more than the best asset's ten years of growth.
MOST_WITHOUT_FORESIGHT = 100 * math.exp(1.07)


@functools.cache
def solved(case):
    """The weights at every node, and the expected final wealth."""
    result = read_study(REPOSITORY / "models" / f"innoalm-{case}.toml").solve()
    assert result.status == "optimal"
    weights, assets = result.frame("holdings"), list(result.root["holdings"])
    weights[assets] = weights[assets].div(weights[assets].sum(axis=1), axis=0)
    weights["stocks"] = weights.stocks_eu + weights.stocks_us
    final = result.frame("wealth").query("stage == 5")
    return weights, final.probability @ final.wealth


def root(case):
    return solved(case)[0].iloc[0]


@pytest.mark.parametrize(
    ("case", "wealth", "stocks"),
    [("na", 328.9, 0.377), ("ta", 327.9, 0.453), ("tm", 342.8, 0.645), ("tmc", 253.1, 0.4)],
)
def test_wealth_and_stocks_are_near_the_printed_ones(case, wealth, stocks):
    assert solved(case)[1] == pytest.approx(wealth, rel=0.08)
    assert root(case).stocks == pytest.approx(stocks, abs=0.15)


@pytest.mark.parametrize("case", ["na", "ta", "nm", "tm", "tmc"])
def test_the_root_holds_no_us_bonds(case):
    assert root(case).bonds_us < 1e-4


def test_knowing_the_regime_raises_the_stock_share():
    assert root("nm").stocks > root("na").stocks + 0.05
    assert root("tm").stocks > root("ta").stocks + 0.05


def test_the_stock_limit_binds_at_most_nodes_after_the_root():
    weights = solved("tmc")[0]
    assert weights.stocks.max() < 0.4 + 1e-6 and weights.bonds_eu.min() > 0.4 - 1e-6
    at_limit = weights[weights.stocks > 0.4 - 1e-4].groupby("stage").probability.sum()
    assert (at_limit.loc[[1, 2, 3, 4]] > 0.5).all()


def test_only_the_published_tree_gives_foresight():
    assert solved("sound")[1] == pytest.approx(262, rel=0.03)
    assert solved("sound")[1] < MOST_WITHOUT_FORESIGHT < solved("nm")[1]
    published, sound = (
        read_recipe(REPOSITORY / "trees" / name) for name in ("innoalm.toml", "innoalm-sound.toml")
    )
    assert len(find_arbitrage(published.generate())) > 1000
    tree = sound.generate()
    assert find_arbitrage(tree).empty
    assert sound.moment_errors(tree)[["mean", "std", "correlation"]].max(axis=None) < 1e-9
