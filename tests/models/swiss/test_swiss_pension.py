import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq

from stochalm import InputError
from stochalm.actuarial import SwissPlan
from stochalm.formats import read_study
from stochalm.models.swiss._search import GOAL, Problem, rebalanced
from stochalm.policies import SwissPension
from stochalm.trees.markets import Lognormal
from tests.actuarial.plans import MAKEHAM, random_members
from tests.support import REPOSITORY

STUDY = REPOSITORY / "models" / "swiss-pension.toml"
BUCKETS = tomllib.loads(STUDY.read_text())["parameters"]["buckets"]
ASSETS = ["cash", "swiss_bonds", "world_bonds", "swiss_stocks", "world_stocks"]

# The source's tables, in percent: a bucket's share, its coverage now, and its mix.
CAUTIOUS = [
    [7.71, 103.8, 91.3, 8.7, 0, 0, 0],
    [7.30, 108.3, 49.8, 29.5, 17.8, 2.9, 0],
    [6.96, 112.5, 10.2, 60.4, 22.7, 6.8, 0],
    [6.51, 114.6, 6.4, 63.6, 21.6, 8.4, 0],  # 8.4 is printed as 6.4
    [27.04, 117.2, 0, 21.3, 48.2, 26.1, 4.4],
    [17.90, 110.6, 0, 0, 40.0, 27.0, 33.0],
    [13.12, 124.6, 0, 0, 5.7, 33.7, 60.6],
    [7.37, 115.9, 0, 0, 0, 33.2, 66.8],
    [6.09, 85.8, 0, 0, 0, 23.0, 77.0],
]
BOLD = [
    [7.61, 102.3, 61.5, 31.4, 7.1, 0, 0],
    [6.84, 101.5, 0, 70.6, 29.5, 0, 0],
    [6.36, 102.8, 0, 70.3, 29.7, 0, 0],
    [5.85, 103.0, 0, 63.0, 33.6, 3.4, 0],
    [22.73, 98.5, 0, 0, 66.2, 33.8, 0],
    [17.62, 108.8, 0, 0, 20.1, 61.0, 18.9],
    [13.92, 132.1, 0, 0, 0, 46.8, 53.2],
    [11.37, 178.7, 0, 0, 0, 31.9, 68.1],
    [7.70, 108.5, 0, 0, 0, 15.4, 84.6],
]

MARKET = Lognormal(assets=["a", "b", "c"], mean=[0.02, 0.05, 0.09], std=[0.01, 0.07, 0.2])
RISKLESS = Lognormal(assets=["a"], mean=[0.04], std=[0])
PLAN = SwissPlan(
    members=random_members(3),
    life_table=MAKEHAM,
    contribution_rate=0.1,
    exit_rate=0.03,
    inflation={"mean": 0.01, "std": 0.01},
)
SMALL = {
    "market": MARKET,
    "asset_value": 100,
    "paths": 60,
    "surplus_reward": 1,
    "buckets": [
        {"maturity": 1, "payment": 40, "shortfall_weight": 3},
        {"maturity": 4, "payment": 66, "surplus_weight": 0.7},
    ],
}
WITH_PLAN = SMALL | {
    "plan": PLAN,
    "asset_value": 700,
    "buckets": [{"last_year": 3, "shortfall_weight": 3}, {"surplus_weight": 0.7, "maturity": 6}],
}


def held_to(printed):
    """The bundled study with the source's answer imposed, and every return at its mean."""
    buckets = []
    for bucket, (share, _, *mix) in zip(BUCKETS, printed, strict=True):
        weights = {asset: weight / sum(mix) for asset, weight in zip(ASSETS, mix, strict=True)}
        fixed = {"min_share": share / 100, "max_share": share / 100 + 1e-9, "min_weights": weights}
        buckets.append(bucket | fixed)
    market = dict(read_study(STUDY).model.market) | {"kind": "lognormal", "std": [0] * 5}
    overrides = {"buckets": buckets, "market": market, "paths": 2, "limits": []}
    return read_study(STUDY, overrides=overrides).run()


@pytest.mark.parametrize(
    ("printed", "fund"),
    [(CAUTIOUS, [11.8, 16.9, 25.2, 21.4, 24.6]), (BOLD, [4.6, 15.4, 25.0, 30.0, 25.0])],
)
def test_the_printed_answers_give_the_printed_mix_and_coverage(printed, fund):
    findings = held_to(printed)
    buckets = findings.tables["Buckets"]
    assert findings.tables["Mixes"].loc["fund"].tolist() == pytest.approx(fund, abs=0.1)
    assert buckets["coverage now %"].tolist() == pytest.approx(
        [row[1] for row in printed], rel=0.002
    )
    assert findings.figures["coverage"] == pytest.approx(1.120, abs=5e-4)
    if printed is BOLD:
        expected = [101, 101, 101, 102, 114, 187, 370, 704, 810]
        assert buckets["expected coverage %"].tolist() == pytest.approx(expected, rel=0.05)


def test_the_printed_surplus_weights_are_discount_factors():
    for bucket in BUCKETS[5:]:
        assert bucket["surplus_weight"] == pytest.approx(1.04 ** -bucket["maturity"], abs=0.0051)


@pytest.mark.parametrize(
    ("wealth", "changes", "objective"),
    [
        (120, {}, -0.1823),
        (80, {"surplus_reward": 1, "penalty_slopes": (1e-9, 1e-9)}, 0.2231),  # printed as 22.8%
        (80, {"surplus_reward": 0}, 2 * (0.10536 + 4 * (0.22314 - 0.10536))),
        (80, {"surplus_reward": 0, "kink_on": "total"}, 0.10536 + 4 * (2 * 0.22314 - 0.10536)),
        (80, {"surplus_reward": 0, "objective": "surplus"}, 2 * (10.4 + 4 * 10.4) / 80),
    ],
)
def test_the_objective_by_hand(wealth, changes, objective):
    bucket = {"maturity": 1, "payment": 104, "shortfall_weight": 2, "surplus_weight": 1}
    given = {
        "market": RISKLESS,
        "asset_value": wealth,
        "buckets": [bucket],
        "paths": 2,
        "surplus_reward": 1,
    }
    found = SwissPension(**given | changes).run().figures
    assert found["objective"] == found["fresh_objective"] == pytest.approx(objective, abs=1e-4)


def test_shares_follow_the_surplus_weights_when_nothing_falls_short():
    buckets = [{"maturity": m, "payment": 1, "surplus_weight": w} for m, w in ((1, 1), (3, 3))]
    found = SwissPension(
        market=RISKLESS, asset_value=100, buckets=buckets, paths=2, steps_per_year=4
    ).run()
    assert found.tables["Buckets"]["share %"].tolist() == pytest.approx([25, 75], abs=0.01)
    assert found.tables["Buckets"]["expected coverage %"].iloc[1] == pytest.approx(
        7500 * 1.04**3, rel=1e-3
    )


def test_rebalancing_solves_the_sources_equation():
    rng = np.random.default_rng(0)
    grown, mix, costs = (
        rng.uniform(0, 9, (4, 20)),
        rng.dirichlet([1] * 4),
        np.array([0, 0.01, 0.1, 0.05]),
    )

    def miss(value, held):
        trades = np.maximum(mix * value - held, 0) / (1 - costs) + np.maximum(held - mix * value, 0)
        return held.sum() + 2 - costs @ trades - value

    exact = [brentq(miss, 0, 99, (held,)) for held in grown.T]
    assert rebalanced(grown, mix, 2, costs)[0] == pytest.approx(exact)


@pytest.mark.parametrize(
    "changes",
    [
        {"payments": "members"},
        {"kink_on": "total", "limits": [{"assets": ["c"], "max": 0.3}]},
        {
            "objective": "surplus",
            "transaction_cost": {"a": 0, "b": 0.01, "c": 0.03},
            "steps_per_year": 2,
        },
    ],
)
def test_slopes_match_differences_and_values_match_the_simulator(changes):
    problem = Problem(SwissPension(**WITH_PLAN | changes))
    tree, table = problem.searched.tree, np.array([[0.5, 0.3, 0.2, 0.25], [0.1, 0.3, 0.6, 0.75]])
    point = dict(zip(np.ravel(problem.names).tolist(), table.ravel(), strict=True))
    for measure, slopes in problem.gradient(point, tree).items():
        for name, slope in slopes.items():
            up, down = (problem.score(point | {name: point[name] + h}, tree) for h in (1e-7, -1e-7))
            assert np.mean(up[measure] - down[measure]) / 2e-7 == pytest.approx(
                slope, rel=1e-4, abs=1e-6
            )
    simulated = problem.objective(
        problem.simulated(table, problem.searched), problem.searched, 0.002
    )
    assert simulated[0] == pytest.approx(problem.score(point, tree)[GOAL])


def test_the_search_keeps_its_limits_says_that_it_is_local_and_is_bounded():
    free = SwissPension(**SMALL).run()
    limits = {
        "limits": [{"assets": ["c"], "max": 0.1}],
        "account_limits": [{"assets": ["a"], "min": 0.2}],
    }
    limited = SwissPension(**SMALL | limits).run()
    assert free.tables["Mixes"].loc["fund", "c %"] > 11
    assert limited.tables["Mixes"].loc["fund", "c %"] == pytest.approx(10, abs=1e-3)
    assert limited.tables["Mixes"]["a %"].min() >= 20 - 1e-4
    assert re.match("The answer is local.* On fresh paths", limited.notes[0])
    assert (
        free.figures["objective"]
        < limited.figures["objective"]
        != limited.figures["fresh_objective"]
    )

    problem = Problem(SwissPension(**SMALL))
    best = problem.tune(fund_limits=False, guess=problem.in_proportion(), starts=1)
    assert problem.bound(problem.in_proportion()) < best.value - 1e-3
    assert best.value - 1e-3 < problem.bound(best.parameters) <= best.value


def test_a_fund_that_earns_its_discount_rate_ends_with_the_coverage_that_it_has_now():
    given = WITH_PLAN | {
        "market": RISKLESS,
        "objective": "surplus",
        "payments": "expected",
        "paths": 2,
    }
    findings = SwissPension(**given).run()
    buckets, yearly = findings.tables["Buckets"], findings.tables["Expected payments by year"]
    assert buckets["expected coverage %"].tolist() == pytest.approx(
        buckets["coverage now %"].tolist()
    )
    values = yearly.mul(1.04 ** -yearly.index.to_numpy(), axis=0).sum()
    assert findings.figures["liability"] == pytest.approx(values["actives"] + values["others"])
    assert findings.figures["contributions"] == pytest.approx(values["contributions"])


def test_the_bundled_members_are_drawn_and_funded():
    buckets = [{"last_year": 4}, {"surplus_weight": 0.5}]
    study = read_study(
        STUDY.with_stem("swiss-pension-members"),
        overrides={"buckets": buckets, "paths": 50, "limits": []},
    )
    table = study.run().tables["Buckets"]
    assert table.index.tolist() == ["years 1-4", "years 5-80"]
    assert table["share %"].sum() == pytest.approx(100)


ONE = {"maturity": 1, "payment": 1}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (SMALL | {"buckets": []}, "there are no payments"),
        (SMALL | {"buckets": [{"maturity": 1}]}, r"buckets\[0\].payment: this key is required"),
        (SMALL | {"buckets": [ONE, ONE]}, r"buckets\[1\].maturity: it must rise"),
        (SMALL | {"buckets": [ONE | {"max_share": 0.5}]}, "cannot sum to 1"),
        (SMALL | {"buckets": [ONE | {"max_weights": {"d": 0.5}}]}, 'no asset "d"'),
        (SMALL | {"buckets": [ONE | {"min_weights": {"a": 0.6, "b": 0.6}}]}, "no mix lies"),
        (SMALL | {"account_limits": [{"assets": ["d"], "max": 0}]}, r"account_limits\[0\]"),
        (SMALL | {"penalty_slopes": (4, 1)}, "not convex"),
        (SMALL | {"payments": "members"}, "add a plan"),
        (SMALL | {"transaction_cost": 0.01}, 'only objective = "surplus"'),
        (WITH_PLAN | {"buckets": [{"last_year": 3}]}, "the last bucket takes all"),
        (WITH_PLAN | {"buckets": [{"last_year": 99}, {}]}, r"buckets\[1\]: the plan pays nothing"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        SwissPension(**given).run()
