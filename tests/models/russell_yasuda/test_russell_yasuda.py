import itertools
import json
import re

import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_study, read_tree
from stochalm.models import RussellYasuda
from tests.cli.running import record_of, stochalm, stochalm_here
from tests.models.insurers import ASSETS, insurer_tree
from tests.support import REFERENCE

STUDY = REFERENCE / "russell-yasuda.toml"
ANSWER = json.loads((REFERENCE / "answers.json").read_text())["russell-yasuda"]
INSURER = {
    "initial_assets": 100,
    "initial_liability": 92,
    "shortfall_breakpoints": [0, 0.5, 1.5],
    "shortfall_slopes": [0.5, 2, 6],
}


@pytest.mark.parametrize("method", ["auto", "ef", "tree"])
def test_the_reference_study(capfd, method):
    run = stochalm_here(capfd, "solve", STUDY, "--method", method, "--json")
    record = record_of(run)
    assert (run.returncode, record["status"]) == (0, "optimal")
    assert method in ("auto", record["method"])
    assert record["objective"] == pytest.approx(ANSWER["objective"], rel=1e-6)
    holdings = {f"holdings.{asset}": held for asset, held in record["root"]["holdings"].items()}
    assert holdings == pytest.approx(ANSWER["root"], abs=0.01)


@pytest.mark.slow
def test_the_reference_study_by_hedging_on_two_ranks():
    options = ["--method", "ph", "--gap", "1e-4", "--time-limit", "90", "--json"]
    record, optimum = record_of(stochalm("solve", STUDY, *options, ranks=2)), ANSWER["objective"]
    assert (record["status"], record["method"], record["ranks"]) == ("optimal", "ph", 2)
    assert record["gap"] <= 1e-4
    assert record["objective"] == pytest.approx(optimum, rel=1e-4)
    assert record["objective"] - 1e-6 * optimum <= optimum <= record["bound"] + 1e-6 * optimum


def fixed_mix_objectives(tree, mixes):
    """What INSURER gets by rebalancing to each row of weights, simulated on the tree."""
    price, income = (
        np.column_stack([tree[key][asset] for asset in tree["price_return"]]) @ mixes.T
        for key in ("price_return", "income_return")
    )
    inflow = tree["deposits"] - tree["principal"] - tree["interest"]
    fund, liability, total = np.full(price.shape, 100.0), np.full(len(tree), 92.0), 0
    for node in range(1, len(tree)):
        up = tree.parent[node]
        credited = tree["credited_rate"][node] * liability[up]
        liability[node] = liability[up] + credited + inflow[node]
        fund[node] = fund[up] * (1 + price[node] + income[node]) + inflow[node]
        short = credited - fund[up] * income[node]
        cost = np.max([0 * short, 0.5 * short, 2 * short - 0.75, 6 * short - 6.75], axis=0)
        total += tree.path_probability[node] * (tree.is_leaf[node] * fund[node] - cost)
    return total


def test_the_plan_beats_every_fixed_mix():
    steps = [mix for mix in itertools.product(range(21), repeat=4) if sum(mix) == 20]
    mixes = np.array([mix for mix in steps if mix[0] + mix[1] <= 6]) / 20
    best = fixed_mix_objectives(read_tree(REFERENCE / "russell-yasuda.csv"), mixes).max()
    assert read_study(STUDY).solve().objective > best + 1


@pytest.mark.parametrize("seed", range(3))
def test_limits_that_fix_the_mix_give_its_simulated_value(seed):
    tree, mix = insurer_tree(seed), np.random.default_rng(seed).dirichlet(np.ones(4))
    limits = [{"assets": [a], "min": w, "max": w} for a, w in zip(ASSETS[1:], mix[1:], strict=True)]
    result = RussellYasuda(**INSURER, limits=limits).program(tree).solve()
    assert result.objective == pytest.approx(fixed_mix_objectives(tree, mix[None])[0], rel=1e-6)


def two_years(**changes):
    """Bonds pay 5% as income, stocks gain 8% in price, and policies are credited 4% of 100."""
    data = {
        "price_return": {"bonds": [0, 0, 0], "stocks": [0, 0.08, 0.08]},
        "income_return": {"bonds": [0, 0.05, 0.05], "stocks": [0, 0, 0]},
        "credited_rate": [0, 0.04, 0.04],
        "deposits": [0, 0, 0],
        "principal": [0, 0, 0],
        "interest": [0, 4, 4],
    } | changes
    return Tree([-1, 0, 1], data={key: value for key, value in data.items() if value is not None})


def test_costs_by_period_and_the_summary():
    # A unit of income costs 0.6 of growth: worth buying at a slope of 2, and not at 0.1.
    model = RussellYasuda(initial_assets=100, initial_liability=100, shortfall_slopes=[[2], [0.1]])
    result = model.program(two_years()).solve()
    assert result.root["holdings"] == pytest.approx({"bonds": 80, "stocks": 20}, abs=1e-4)
    assert result.objective == pytest.approx(101.6 * 1.08 - 4 - 0.4)

    tables = model.summary(result)
    income = tables["Expected income by stage"]
    assert income["shortfall"].tolist() == pytest.approx([0, 4], abs=1e-5)
    assert income["chance of shortfall %"].tolist() == [0, 100]
    surplus = tables["Expected balance sheet by stage"]["surplus"]
    assert surplus.tolist() == pytest.approx([0, 1.6, 101.6 * 1.08 - 104], abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_assets": 0}, "initial_assets: 0 is not allowed"),
        ({"shortfall_slopes": [2, 1, 6]}, "shortfall_slopes: they must not fall"),
        ({"shortfall_slopes": [1, 2]}, "shortfall_slopes: there are 2 slopes for 3 breakpoints"),
        ({"shortfall_slopes": []}, "shortfall_slopes: a list is empty"),
        ({"shortfall_slopes": [[1, 2, 3], [3, 2, 1]]}, "shortfall_slopes: in period 2, they must"),
        ({"shortfall_slopes": [[1, 2, 3]] * 3}, "given for 3 periods, but the tree has 2"),
        ({"shortfall_breakpoints": [1, 2, 3]}, "shortfall_breakpoints: they must start at 0"),
        ({"limits": [{"assets": ["stocks"], "max": 30}]}, "for 30% write 0.3"),
        ({"limits": [{"assets": ["stock"], "max": 0.3}]}, 'asset "stock"; did you mean "stocks"?'),
        (
            {"limits": [{"assets": [asset], "max": 0.4} for asset in ("stocks", "bonds")]},
            "limits: no portfolio meets all the limits of stage 0",
        ),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        RussellYasuda(**INSURER | changes).program(two_years())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"credited_rate": [0, 0.038, 3.8]}, 'node 2, "credited_rate" is 3.8, which is not a'),
        ({"income_return": {"bonds": [0, 3.8, 0], "stocks": [0] * 3}}, "for 3.8% write 0.038"),
        ({"price_return": {"bonds": [0, -7, 0], "stocks": [0] * 3}}, "below -100%"),
        ({"income_return": {"bonds": [0] * 3}}, 'no "income_return.stocks"'),
        ({"price_return": None}, 'no "price_return" by asset'),
        ({"deposits": None}, 'no "deposits"'),
        ({"deposits": {"short": [0] * 3}}, '"deposits" is not one column of numbers'),
        ({"interest": [0, 4, np.nan]}, 'node 2 has no "interest"'),
    ],
)
def test_bad_trees(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        RussellYasuda(**INSURER).program(two_years(**changes))
