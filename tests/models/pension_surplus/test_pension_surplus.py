import itertools
from statistics import NormalDist

import numpy as np
import pytest

from stochalm import InputError, trees
from stochalm.actuarial._population import Population
from stochalm.formats import read_study
from stochalm.models.pension_surplus._formulas import SurplusRisk
from stochalm.models.pension_surplus._funding_rules import EquityRule, Flows, RuledFund, Rules
from stochalm.policies import FixedMix, PensionSurplus, Situation, simulate
from stochalm.trees.markets import Normal
from tests.actuarial.plans import pension_plan
from tests.cli.running import record_of, stochalm_here
from tests.support import REPOSITORY

MODELS = REPOSITORY / "models"
COLUMNS = ["return.equities", "return.bonds", "liability_return"]
SECOND = {
    "market": Normal(
        columns=COLUMNS,
        mean=[0.08, 0.05, 0.05],
        std=[0.2, 0.07, 0.07],
        correlation=[[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]],
    ),
    "weights": {"equities": 0.5, "bonds": 0.5},
    "funding_ratio": 1,
    "threshold": -0.05,
}


def printed(values, figures):
    """Whether the first values round to the printed figures."""
    words = figures.split()
    half = 0.5001 * 10.0 ** -len(words[0].partition(".")[2])
    return list(values)[: len(words)] == pytest.approx([float(word) for word in words], abs=half)


@pytest.fixture(scope="module")
def first():
    return read_study(MODELS / "pension-surplus.toml").run()


def test_the_first_case_at_half_equities(first):
    found = {key: 100 * value for key, value in first.figures.items()}
    assert printed(
        [found["asset_mean"], found["surplus_mean"], found["asset_std"]], "7.50 4.00 10.31"
    )
    assert printed([found["required_return"], found["shortfall_probability"]], "8.3 11.5")
    assert printed([found["correlation"], found["surplus_std"]], "40.756 11.674")
    assert printed([1.2 * found["required_return"] - 5], "4.961")
    assert first.figures["within_tolerance"] is False


def test_the_first_cases_tables(first):
    mixes, stressed = first.tables["Mixes"], first.tables["Chance of a shortfall under stress"]
    assert printed(mixes["std %"], "6.00 6.03 6.18 6.45 6.81 7.26 7.77 8.35 8.96 9.62 10.31")
    assert printed(
        mixes["std %"][11:], "11.02 11.75 12.49 13.25 14.02 14.80 15.59 16.39 17.19 18.00"
    )
    assert printed(mixes["required %"], "1.0 1.2 1.6 2.2 2.9 3.6 4.5 5.4 6.3 7.3 8.3")
    assert printed(mixes["required %"][11:], "9.3 10.3 11.4 12.4 13.5 14.5 15.6 16.6 17.7 18.8")
    assert printed(mixes["shortfall %"], "1.2 1.2 1.6 2.2 3.2 4.4 5.7 7.2 8.7 10.1 11.5")
    assert printed(mixes["shortfall %"][11:], "12.9 14.1 15.3 16.4 17.4 18.3 19.2 20.0 20.7 21.4")
    assert printed(stressed["low premium %"], "1.2 1.3 1.8 2.7 3.9 5.4 7.1 8.9 10.7 12.5 14.2")
    assert printed(mixes["mean / std"], ".833 .870 .890 .892 .881 .861 .836 .809 .781 .754")
    assert printed([mixes["required %"][4]], "2.854") and printed(
        [mixes["shortfall %"][9]], "10.12"
    )


def test_the_first_cases_choices(first):
    chosen = first.tables["Selected mixes under stress"]["equities %"]
    assert printed(
        chosen["base"][["least risk", "best ratio", "greatest return"]], "1.22 13.25 44.60"
    )
    assert printed([chosen["low premium", "greatest return"]], "37.95")
    grid = first.tables["Mixes"].set_index("equities %").query("`shortfall %` <= 10")
    on_grid = [grid["std %"].idxmin(), grid["mean / std"].idxmax(), grid["mean %"].idxmax()]
    assert on_grid == pytest.approx([0, 15, 40])  # the source accepts 45
    stressed = first.tables["Chance of a shortfall under stress"].query("`low premium %` <= 10")
    assert stressed["equities %"].max() == pytest.approx(35)


def test_the_second_case():
    tables = PensionSurplus(**SECOND).run().tables
    assert printed(tables["Mixes"]["std %"], "7.00 6.72 6.61 6.66 6.88 7.25 7.75")
    assert printed(tables["Mixes"]["shortfall %"], "5.5 5.5 7.3 10.2 13.5 16.7 19.5")
    assert printed([tables["Selected mixes"].loc["greatest return", "equities %"]], "14.66")


def test_if_no_mix_passes_the_safest_is_given():
    findings = PensionSurplus(**SECOND, tolerance=0.01).run()
    shares = np.linspace(0, 1, 10_001)
    variance = (0.2 * shares) ** 2 + 0.07**2 * ((1 - shares) ** 2 - 1.8 * (1 - shares) + 1)
    least = NormalDist().cdf(((-0.05 - 0.03 * shares) / np.sqrt(variance)).min())
    assert findings.notes == (
        f"No mix meets the shortfall constraint. The least chance of a shortfall is {least:.2%}.",
    )
    assert findings.tables["Selected mixes"].index.tolist() == ["current", "safest"]


@pytest.mark.parametrize(("threshold", "chance"), [(-0.01, 0), (0.01, 1)])
def test_a_perfect_hedge_falls_short_never_or_always(threshold, chance):
    market = Normal(
        columns=COLUMNS[1:], mean=[0.05] * 2, std=[0.07] * 2, correlation=[[1, 1], [1, 1]]
    )
    study = PensionSurplus(
        market=market, weights={"bonds": 1}, funding_ratio=1, threshold=threshold
    )
    assert study.run().figures["shortfall_probability"] == chance


@pytest.mark.parametrize("seed", range(6))
def test_no_mix_of_three_assets_on_a_grid_beats_those_selected(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0.02, 0.04, (4, 5))
    mean, covariance = rng.uniform(0.01, 0.1, 4), loadings @ loadings.T
    risk = SurplusRisk(mean, covariance, rng.uniform(0.8, 1.3), rng.uniform(-0.2, 0), 0.1)
    grid = [np.array([a, b, 20 - a - b]) / 20 for a in range(21) for b in range(21 - a)]
    passing, chosen = (
        [mix for mix in grid if risk.shortfall_probability(mix) <= 0.1],
        risk.selections(),
    )
    assert bool(chosen) == bool(passing)
    if not chosen:
        least = min(map(risk.shortfall_probability, grid))
        assert risk.shortfall_probability(risk.safest()) <= least + 1e-7
    assert all(risk.shortfall_probability(mix) <= 0.1 + 1e-7 for mix in chosen.values())
    for mix in passing:
        assert risk.asset_std(chosen["least risk"]) <= risk.asset_std(mix) + 1e-7
        assert risk.asset_mean(chosen["greatest return"]) >= risk.asset_mean(mix) - 1e-7
        assert risk.ratio(chosen["best ratio"]) >= risk.ratio(mix) - 1e-7
    for efficient, mix in itertools.product(risk.frontier(4), grid):
        if risk.asset_mean(mix) >= risk.asset_mean(efficient):
            assert risk.asset_std(efficient) <= risk.asset_std(mix) + 1e-7


def test_shocks_move_assets_and_liability_together():
    crash = {"name": "crash", "returns": {"equities": -0.2}, "yield_change": 0.01}
    study = PensionSurplus(**SECOND, stresses=[crash], durations={"bonds": 6, "liability": 15})
    row = study.run().tables["Stress tests"].loc["crash"]
    assert row[["assets", "liability"]].tolist() == pytest.approx([0.4 + 0.47, 0.85])


def test_a_stressed_plan_is_revalued():
    stresses = [
        {"name": "yields", "yield_change": 0.01},
        {"name": "wages", "plan": {"salary_growth": 0.05}},
        {"name": "deaths", "mortality_factor": 0.5},
    ]
    plan = pension_plan()
    halved = {
        sex: [q / 2 for q in getattr(plan.life_table, sex)[:-1]] + [1] for sex in ("male", "female")
    }
    changes = [
        {},
        {"discount_rate": 0.05},
        {"salary_growth": 0.05},
        {"life_table": halved | {"first_age": 0}},
    ]
    table = PensionSurplus(plan=plan, stresses=stresses).run().tables["Stress tests"]
    assert table["liability"].tolist() == pytest.approx(
        [pension_plan(**change).pbo().sum() for change in changes]
    )


def test_the_sliding_rules_by_hand():
    slopes = {"equity_rise": 1, "equity_fall": 0.5, "benefit_bonus": 0.1, "benefit_cut": 0.2}
    rules = Rules(
        equities=["a", "b"], contribution_relief=0.5, contribution_surcharge=0.3, **slopes
    )
    funding = np.array([0.5, 1, 1.1, 1.3, 2.4])
    now = Situation(assets=("a", "b", "c"), wealth=funding, liability=np.ones(5))
    chosen = EquityRule(rules, {"a": 0.1, "b": 0.3, "c": 0.6}).allocate(now)
    assert 4 * chosen["a"] == pytest.approx([0, 0.4, 0.5, 0.4, 0])
    assert rules.contribution_rate(0.1, funding) == pytest.approx([0.22, 0.1, 0.1, 0.05, 0])
    assert rules.benefit_level(funding) == pytest.approx([0.92, 1, 1, 1.01, 1.12])


@pytest.mark.parametrize(
    ("funding", "contributions", "path"),
    [
        (0.8, 0, [0.8, 0.9, 0.95, 0.975, 0.9875]),  # a plan goes on until the fund is whole
        (0.92, 0, [0.92, 0.92, 0.92, 0.92, 0.96]),  # and starts in the fourth low year
        (1.1, 0.2, [1.1, 1.3, 1.45, 1.6, 1.7]),  # the employer's half is halved, and then stopped
        (2.0, 0, [2.0, 1.8, 1.8, 1.8, 1.8]),
    ],
)
def test_the_stepped_rules_by_hand(funding, contributions, path):
    rules = Rules(steps={"recovery_years": 2, "employer_share": 0.5})
    flows = Flows(payroll=1, contribution_rate=contributions).by_year(4)
    still = trees.simulate(Normal(columns=COLUMNS[1:], mean=[0, 0], std=[0, 0]), 1, [1] * 4)
    run = simulate(RuledFund(rules, flows, funding), FixedMix(weights="bonds"), still)
    assert run["funding_ratio"][:, 0] == pytest.approx(path)


def test_without_risk_a_simulated_plan_follows_its_expected_flows():
    plan, market = pension_plan(), Normal(columns=COLUMNS[1:], mean=[0.06, 0.04], std=[0, 0])
    given = {"plan": plan, "market": market, "weights": {"bonds": 1}, "asset_value": 900}
    fan = (
        PensionSurplus(**given, rules={}, years=9, paths=2)
        .run()
        .tables["Percentiles of the funding ratio with the rules"]
    )
    net = (plan.contributions().amounts - plan.benefits("ongoing").amounts)[:9]
    assets = 900 * 1.06**9 + net @ 1.06 ** np.arange(9, 0, -1)
    assert fan.loc[9, "50th %"] == pytest.approx(100 * assets / plan.expected_pbo([9])[0])


CHAIN = {
    "counts": {"active": [[63, 100]]},
    "entrants": [[20, 5]],
    "transitions": {
        "active": {"deferred": [[60, 0.1], [64, 0]], "pensioner": [[64, 1]]},
        "deferred": {"pensioner": [[64, 1]]},
        "pensioner": {"pensioner": 0.7, "survivor": 0.1, "dead": 0.2},
    },
}


def test_a_population_by_hand_and_by_draws():
    population = Population(**CHAIN)
    expected = [
        [100, 0, 0, 0, 0, 0],
        [95, 10, 0, 0, 0, 0],
        [10, 0, 0, 100, 0, 0],
        [15, 0, 0, 70, 10, 20],
    ]
    np.testing.assert_allclose(population.expected(3), expected)
    pensioners = population.draw(3, 1000, np.random.default_rng(0))[-1, :, 3]
    assert (pensioners.mean(), pensioners.var()) == pytest.approx((70, 100 * 0.7 * 0.3), abs=3)
    assert population.expected(150)[-1].sum() == pytest.approx(100 + 5 * 150)


def test_the_bundled_members_run_from_a_copy(capfd, tmp_path):
    stochalm_here(capfd, "init", "pension-surplus-members", tmp_path)
    study = tmp_path / "pension-surplus-members.toml"
    record = record_of(
        stochalm_here(capfd, "run", study, "--set", "paths=20", "--set", "years=5", "--json")
    )
    figures = record["figures"]
    assert figures["abo"] < figures["pbo"] == pytest.approx(27_000 / figures["funding_ratio"])
    assert {"Obligations", "Stress tests", "Rules over 5 years", "Expected population"} <= record[
        "tables"
    ].keys()


def chain(**transitions):
    return {"population": CHAIN | {"transitions": transitions}}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "there is nothing to compute"),
        (SECOND | {"tolerance": 10}, "write 0.1"),
        (SECOND | {"funding_ratio": 120}, "write 1.2"),
        (SECOND | {"funding_ratio": None}, "funding_ratio: the market needs"),
        (SECOND | {"asset_value": 1}, 'asset_value: it needs "plan"'),
        (SECOND | {"weights": {"equity": 1}}, 'weights: .* did you mean "equities"'),
        (SECOND | {"market": Normal(assets=["bonds"], mean=[0], std=[0])}, "liability_return"),
        (SECOND | {"stresses": [{"name": "a", "means": {"x": 0}}]}, r"stresses\[0\].means"),
        (SECOND | {"stresses": [{"name": "a", "yield_change": 0.01}]}, "to the durations"),
        (SECOND | {"stresses": [{"name": "a", "mortality_factor": 2}]}, "has no plan"),
        (SECOND | {"stresses": [{"name": "base"}]}, "this name is taken"),
        (SECOND | {"rules": {"equity_rise": 1}}, "rules.equities: the slopes need"),
        (chain(pensioner={"active": 0.1}), 'no move from "pensioner" to "active"'),
        (chain(active={"dead": 0.2, "deferred": [[50, 0.9]]}), "at age 50 the chances sum to 1.1"),
        (chain(active={"dead": 0.2, "active": 0.7}), "sum to 0.9; make that 1"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        PensionSurplus(**given).run()
