import numpy as np
import pytest
from scipy.optimize import brentq

from stochalm import InputError, Tree, trees
from stochalm.policies import (
    CPPI,
    BuyAndHold,
    FixedMix,
    Fund,
    FundingLadder,
    Policy,
    Portfolio,
    Situation,
    simulate,
)
from stochalm.policies._rules import policy_of
from stochalm.trees.markets import Lognormal
from tests.support import ragged_graph

MIX = {"stocks": 0.3, "bonds": 0.5, "gold": 0.2}
RNG = np.random.default_rng(0)
RETURNS = {asset: RNG.uniform(-0.3, 0.4, (7, 5)) for asset in MIX}
CHANCES = RNG.dirichlet(np.ones(7))
PATHS = trees.fan({"return": RETURNS}, probability=CHANCES, periods=[1, 0.5, 2, 1, 1])


class Rule(Policy):
    def __init__(self, rule):
        self.rule = rule

    def allocate(self, now):
        return self.rule(now)


def test_a_fixed_mix_compounds_its_weighted_returns():
    run = simulate(Portfolio(wealth=100), FixedMix(weights=MIX), PATHS)
    growth = 1 + sum(MIX[asset] * RETURNS[asset] for asset in MIX)
    assert pytest.approx(100 * growth.cumprod(axis=1)) == run["wealth"][1:].T
    assert run.mean(run["wealth"])[-1] == pytest.approx(100 * CHANCES @ growth.prod(axis=1))
    assert run.time.tolist() == [0, 1, 1.5, 3.5, 4.5, 5.5]
    assert np.isnan(run["costs"][0]).all()


def test_buy_and_hold_pays_for_one_trade_and_adds_up_its_assets():
    run = simulate(Portfolio(transaction_cost=0.01), BuyAndHold(weights=MIX), PATHS)
    held = sum(MIX[asset] * (1 + RETURNS[asset]).prod(axis=1) for asset in MIX)
    assert run["wealth"][-1] == pytest.approx(held / 1.01)


@pytest.mark.parametrize("band", [0, 0.05, 0.1])
def test_bands_costs_and_flows_agree_with_books_kept_path_by_path(band):
    fund = Portfolio(wealth=10, cash_flow=-0.5, transaction_cost=0.02)
    run = simulate(fund, FixedMix(weights=MIX, band=band), PATHS)
    aim = np.array(list(MIX.values()))
    for path in range(7):
        money = aim * 10 / 1.02
        for period, years in enumerate(np.diff(run.time)):
            if np.abs(money / money.sum() - aim).max() > band:
                money = aim * brentq(
                    lambda v, m=money: v + 0.02 * np.abs(v * aim - m).sum() - m.sum(), 0, 99
                )
            money = money * [1 + RETURNS[asset][path, period] for asset in MIX]
            money *= 1 - 0.5 * years / money.sum()
        assert run["wealth"][-1, path] == pytest.approx(money.sum(), rel=1e-10)


def test_the_cushion_of_cppi_is_a_levered_fixed_mix():
    paths = trees.fan({"return": {"stocks": RETURNS["stocks"] / 3, "cash": np.full((7, 5), 0.02)}})
    fund = Portfolio(wealth=100, liability=120, liability_growth=0.02)
    run = simulate(fund, CPPI(risky="stocks", safe="cash", multiplier=3, floor=0.75), paths)
    cushion = 10 * (1 + RETURNS["stocks"] - 2 * 0.02).prod(axis=1)
    assert run["wealth"][-1] == pytest.approx(cushion + 90 * 1.02**5)
    assert run["funding_ratio"][0] == pytest.approx(100 / 120)


def test_rules_on_the_funding_ratio_at_its_extremes():
    wealth, liability = np.array([-1, 0, 1.1, 1.25, 9, 1]), np.array([1, 1, 1, 1, 1, 0])
    now = Situation(assets=tuple(MIX), wealth=wealth, liability=liability)
    mixes = {"risky": {"stocks": 0.5, "gold": 0.5}, "safe": "bonds"}
    cppi = CPPI(**mixes, multiplier=2, cap=0.8).allocate(now)
    assert cppi["gold"] == pytest.approx([0, 0, 1 / 11, 0.2, 0.4, 0.4])
    ladder = FundingLadder(**mixes, funding_ratios=[1, 1.5], shares=[0.2, 0.7]).allocate(now)
    assert ladder["bonds"] == pytest.approx([0.8, 0.8, 0.7, 0.55, 0.3, 0.3])


def test_a_policy_sees_the_present_and_not_the_future():
    chase = Rule(lambda now: {"stocks": (up := now.data["return"]["stocks"] > 0), "bonds": ~up})
    run = simulate(Portfolio(), chase, PATHS)
    assert not run.weights["stocks"][0].any()
    assert (run.weights["stocks"][1:] == (RETURNS["stocks"][:, :-1] > 0).T).all()


def test_on_a_lopsided_tree_each_scenario_is_a_path():
    rng = np.random.default_rng(3)
    tree = Tree.from_networkx(ragged_graph(rng, depth=4, stop=0))
    returns = rng.uniform(-0.2, 0.3, (2, len(tree)))
    returns[:, 0] = np.nan
    tree = tree.with_data({"return": {"a": returns[0]}, "liability_return": returns[1]})
    run = simulate(Portfolio(liability=2), FixedMix(weights="a"), tree)
    funded = tree.path_product((1 + returns[0]) / (1 + returns[1]))[tree.is_leaf] / 2
    chances = tree.path_probability[tree.is_leaf]
    assert run.mean(run["funding_ratio"][-1]) == pytest.approx(funded @ chances)
    median = run.quantile(run["funding_ratio"], [0.5])[0, -1]
    assert chances[funded < median - 1e-12].sum() < 0.5 <= chances[funded < median + 1e-12].sum()


def test_the_mean_on_a_market_is_its_closed_form():
    market = Lognormal(assets=["stocks", "bonds"], mean=[0.08, 0.03], std=[0.2, 0.05])
    paths = trees.simulate(market, 4000, [1] * 10)
    final = simulate(Portfolio(), FixedMix(weights={"stocks": 0.4, "bonds": 0.6}), paths)["wealth"]
    assert abs(final[-1].mean() - 1.05**10) < 3 * final[-1].std() / 4000**0.5


def test_a_fund_may_change_its_state_in_place_hold_tables_and_set_weights():
    class Buckets(Fund):
        def opening(self, data):
            return {"wealth": 3, "accounts": np.ones((7, 3)), "weights": {"gold": 1}}

        def step(self, state, period):
            assert period.start.weights["gold"].tolist() == [1] * 7
            state["accounts"] *= 2
            return {"wealth": state["accounts"].sum(axis=1), "weights": {"gold": 1}}

    run = simulate(Buckets(), FixedMix(weights=MIX), PATHS)
    assert run["accounts"][:, 0, 1].tolist() == [1, 2, 4, 8, 16, 32]


def test_calendar_years_start_at_the_root_but_a_policy_sees_them():
    data = {"return": PATHS["return"]}
    paths = Tree(PATHS.parent, PATHS.conditional_probability, time=PATHS.time + 2025, data=data)

    class InGold(Portfolio):
        def opening(self, data):
            return {**super().opening(data), "weights": {"gold": 1}}

    run = simulate(InGold(), BuyAndHold(weights=MIX), paths)
    held = sum(MIX[asset] * (1 + RETURNS[asset]).prod(axis=1) for asset in MIX)
    assert run["wealth"][-1] == pytest.approx(held)
    run = simulate(
        Portfolio(), Rule(lambda now: {"gold" if now.time > 2000 else "bonds": 1}), paths
    )
    assert (run.weights["gold"] == 1).all()


def test_total_loss_leaves_nothing_and_no_nan():
    paths = trees.fan({"return": {"a": [[-1.0, 0.1, 0.1]]}})
    run = simulate(Portfolio(cash_flow=-1), BuyAndHold(weights="a"), paths)
    assert run["wealth"][:, 0].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("policy", "paths", "message"),
    [
        (FixedMix(weights="stock"), PATHS, 'did you mean "stocks"'),
        (CPPI(risky="stocks", safe="bonds", multiplier=2), PATHS, "has no liability"),
        (Rule(lambda now: {"gold": 0.9}), PATHS, "sum to 0.9 on path 0"),
        (Rule(lambda now: {"gold": np.nan}), PATHS, "sum to nan"),
        (Rule(lambda now: {"gold": np.ones(3)}), PATHS, "each of the 7 paths"),
        (Rule(lambda now: [1, 0, 0]), PATHS, "give a dict"),
        (MIX, PATHS, "is not a Policy"),
        (FixedMix(weights="a"), RETURNS, "stochalm.trees.fan"),
        (FixedMix(weights="a"), trees.fan({"return": {"a": [[0, np.nan]]}}), "at time 2"),
        (FixedMix(weights="a"), Tree([-1, 0, 0, 1], data={"return": {"a": [0] * 4}}), "early"),
    ],
)
def test_refusals(policy, paths, message):
    with pytest.raises(InputError, match=message):
        simulate(Portfolio(), policy, paths)


LADDER = {"kind": "funding-ladder", "risky": "a", "safe": "b"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "fixedmix"}, 'did you mean "fixed-mix"'),
        ({"weights": MIX}, "kind: this key is required"),
        ("cppi", "is no policy"),
        ({"kind": "buy-and-hold", "weights": {"a": 40, "b": 60}}, "write 0.4"),
        ({"kind": "fixed-mix", "weights": {"a": 0.4}}, "sum to 0.4"),
        (LADDER | {"funding_ratios": [110], "shares": [1]}, "write 1.1"),
        (LADDER | {"funding_ratios": [1, 1], "shares": [0, 1]}, "must rise"),
        (LADDER | {"funding_ratios": [1], "shares": [0, 1]}, "one for each"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        policy_of(table)
