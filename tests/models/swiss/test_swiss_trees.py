import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from stochalm import InputError, Tree
from stochalm.actuarial import SwissPlan
from stochalm.models import SwissBuckets, SwissFund
from tests.actuarial.plans import MAKEHAM, random_members

CHANCES, STOCKS = np.array([0.2, 0.5, 0.3]), np.array([-0.3, 0.08, 0.35])
BUCKETS = [
    {"maturity": 1, "payment": 30, "shortfall_weight": 5},
    {"maturity": 9, "payment": 95, "shortfall_weight": 0.5, "surplus_weight": 1},
]


def fork_then_line():
    """Three outcomes of stocks in the first year; then two years in which all earns 4% a year."""
    returns = {
        "cash": [0, *[0.01] * 3, *[1.04**2 - 1] * 3],
        "stocks": [0, *STOCKS, *[1.04**2 - 1] * 3],
    }
    parent, time = [-1, 0, 0, 0, 1, 2, 3], [0, 1, 1, 1, 3, 3, 3]
    return Tree(parent, [1, *CHANCES, 1, 1, 1], time=time, data={"return": returns})


def penalty(shortfall, kink):
    return np.maximum(np.maximum(shortfall, 0), kink + 4 * (shortfall - kink))


def least(cost, most=1):
    return minimize_scalar(cost, bounds=(0, most), method="bounded", options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("cap", [1, 0.05])
def test_accounts_match_a_direct_minimisation(cap):
    # The first bucket is dear to miss and earns no reward, so it is covered exactly, in cash.
    rest = 100 - 30 / 1.01

    def cost(stocks):
        gaps = np.log(rest * (1.01 + stocks * (STOCKS - 0.01)) / (95 / 1.04**8))
        return CHANCES @ (0.5 * penalty(-gaps, -math.log(0.9)) - 2 * gaps)

    limits = [{"assets": ["stocks"], "max": cap}]
    model = SwissBuckets(asset_value=100, buckets=BUCKETS, surplus_reward=2, limits=limits)
    result = model.program(fork_then_line()).solve()
    assert result.objective == pytest.approx(least(cost, min(1, cap * 100 / rest)), abs=1e-5)
    table = model.summary(result)["Buckets"]
    assert table.loc["year 1", ["share %", "chance of shortfall %"]].tolist() == pytest.approx(
        [30 / 1.01, 0], abs=1e-3
    )
    assert table["settled after"].tolist() == [1, 3]


def test_an_accounts_own_bounds_hold():
    buckets = [BUCKETS[0] | {"min_share": 0.4, "min_weights": {"stocks": 0.25}}, BUCKETS[1]]
    limits = [{"assets": ["cash"], "min": 0.7}]
    model = SwissBuckets(asset_value=100, buckets=buckets, surplus_reward=50, account_limits=limits)
    tables = model.summary(model.program(fork_then_line()).solve())
    first, second = tables["Mix of each account now"]["stocks %"]
    assert 25 - 1e-3 < first < 30 + 1e-3 and second == pytest.approx(30, abs=1e-3)
    assert tables["Buckets"]["share %"].tolist() == pytest.approx([40, 60], abs=1e-3)


def test_the_pooled_fund_matches_a_direct_minimisation():
    owed = 95 / 1.04**6

    def loss(stocks):
        net = (100 * (1.01 + stocks * (STOCKS - 0.01)) - 30) * 1.04**2 - owed
        return -CHANCES @ (net - 0.5 * penalty(-net, 0.1 * owed))

    buckets = [{"maturity": 1, "payment": 30}, {"maturity": 9, "payment": 95}]
    result = (
        SwissFund(asset_value=100, buckets=buckets, risk_aversion=0.5)
        .program(fork_then_line())
        .solve()
    )
    assert 1 < result.root["holdings"]["stocks"] < 99
    assert result.objective == pytest.approx(-least(loss), abs=1e-5)


def test_the_sponsor_pays_only_what_the_fund_cannot():
    model = SwissFund(
        asset_value=10,
        buckets=[{"maturity": 1, "payment": 30}],
        limits=[{"assets": ["cash"], "min": 1}],
    )
    result = model.program(fork_then_line()).solve()
    by_stage = model.summary(result)["Expected wealth by stage, after payments"]
    assert by_stage["from sponsor"].tolist() == pytest.approx([0, 30 - 10.1, 0], abs=1e-6)


def test_net_wealth_grows_at_the_discount_rate_if_the_assets_do():
    plan = SwissPlan(members=random_members(4), life_table=MAKEHAM, contribution_rate=0.2)
    times = np.array([0, 0.5, 3, 10])
    tree = Tree(
        [-1, 0, 1, 2],
        [1] * 4,
        time=times,
        data={"return": {"a": 1.04 ** np.diff(times, prepend=0) - 1}},
    )
    net = (
        SwissFund(asset_value=2000, plan=plan)
        .program(tree)
        .solve()
        .frame("net_wealth")["net_wealth"]
    )
    assert net.tolist() == pytest.approx(net.iloc[0] * 1.04**times)


def test_what_does_not_fit_is_refused():
    early = Tree([-1, 0, 0, 1], [1, 0.5, 0.5, 1], data={"return": {"a": [0] * 4}})
    with pytest.raises(InputError, match="a path ends before the last is due"):
        SwissBuckets(asset_value=1, buckets=BUCKETS).program(early)
    with pytest.raises(
        InputError, match=r"buckets\[0\].shortfall_weight: this model has no accounts"
    ):
        SwissFund(asset_value=1, buckets=BUCKETS)
    with pytest.raises(InputError, match="more than asset_value"):
        SwissFund(asset_value=1, buckets=[{"maturity": 1, "payment": 1}], initial_holdings={"a": 2})
