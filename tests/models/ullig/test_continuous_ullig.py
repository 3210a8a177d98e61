"""Hochreiter, Pflug and Paulsen (2007), section 3: their figures, quadrature and simulation."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from stochalm import InputError
from stochalm.actuarial import ContinuousULLIG, LifeTable
from stochalm.formats import read_study
from tests.support import REPOSITORY

RATE = math.log(1.03)
SINGLE = {"years": 10, "deposit": 1000, "bond_rate": 0.03, "death_probabilities": 0}
WHOLE = {"years": 30, "deposit": 1500, "premium": 1500, "death_benefit": 100_000}
WHOLE |= {"guaranteed_sum": 40_000, "bond_rate": 0.03, "price_of_risk": 0.3}


def single(guaranteed_sum=1000, price_of_risk=0.3, **changes):
    terms = SINGLE | {"guaranteed_sum": guaranteed_sum, "price_of_risk": price_of_risk}
    return ContinuousULLIG(**terms | changes)


def study(name, **changes):
    return read_study(REPOSITORY / "models" / f"ullig-continuous{name}.toml", overrides=changes)


@pytest.mark.parametrize(
    ("floor", "price_of_risk", "power", "start", "expected"),
    [
        (1000, 0.1, 0, 970.0710, (0.034171, 0.159441, 0.815402)),
        (1000, 0.3, 0, 721.1855, (0.062411, 0.329469, 0.483577)),
        (1300, 0.3, 0, 332.8648, (0.040972, 0.742205, 0.085811)),
        (1000, 0.3, 0.5, 451.0055, (0.084240, 0.604066, 0.339726)),
        (1000, 0.3, -1, 915.9637, (0.049131, 0.125152, 0.687200)),
    ],
)
def test_known_values(floor, price_of_risk, power, start, expected):
    found = single(floor, price_of_risk, risk_aversion=1 - power).run().figures
    assert found["fund_start"] == pytest.approx(start, abs=5e-5)
    ours = (
        found["certain_return"],
        found["guarantee_only_probability"],
        found["fund_exposure"] / 1e3,
    )
    assert ours == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(("price_of_risk", "unguaranteed"), [(0.1, 3.4559), (0.3, 7.4559)])
def test_the_ends_of_figure_12_and_the_bounds_between(price_of_risk, unguaranteed):
    table = single(0, price_of_risk, years=17.5).run().tables["Return against the guarantee"]
    low, earned, high, _ = table.to_numpy().T
    assert (earned[0], earned[-1]) == pytest.approx((unguaranteed, 2.9559), abs=5e-5)
    assert (np.diff(earned) < 0).all() and (low <= earned + 1e-9).all() and (earned <= high).all()


def test_section_3_7_with_the_fitted_life_table():
    found = study("").run().figures
    values = [found[key] for key in ("premiums_value", "death_cover_value")]
    assert values == pytest.approx([29_290, 7_826], abs=0.5)
    assert found["capital"] == pytest.approx(21_464, abs=0.5)  # printed as 21,463
    assert found["survival_probability"] == pytest.approx(0.857, abs=5e-4)
    assert found["highest_guaranteed_sum"] == pytest.approx(60_800, abs=50)


def test_a_whole_contract_from_a_life_table():
    table = LifeTable(first_age=29, male=[0.5, *(0.001 * 1.1**year for year in range(30))])
    found = ContinuousULLIG(**WHOLE, life_table=table, age=30, sex="male").run().figures
    keys = "premiums_value", "death_cover_value", "capital", "highest_guaranteed_sum", "fund_start"
    assert [found[key] for key in keys] == pytest.approx(
        [29_257.17, 8_265.62, 20_991.55, 60_105.79, 12_437.16], abs=0.005
    )
    rest = found["survival_probability"], found["certain_return"]
    assert rest == pytest.approx((0.847705, 0.064285), abs=5e-7)
    assert found["future_premiums_value"] == pytest.approx(20_991.55 - 1500 + 100 / 1.03, abs=0.005)


def test_dates_within_years():
    terms = {"years": 1.5, "dates": [0.5], "premium": 100, "death_benefit": 50}
    found = single(0, death_probabilities=[0.19, 0.36], **terms).run().figures
    assert found["survival_probability"] == pytest.approx(0.81 * 0.8)
    assert found["premiums_value"] == pytest.approx(1000 + 90 / 1.03**0.5)
    assert found["death_cover_value"] == pytest.approx(5 / 1.03**0.5 + 50 * 0.252 / 1.03**1.5)


@pytest.mark.parametrize("aversion", [0.3, 1, 1 + 1e-7, 7])
def test_the_budget_and_the_utility_by_quadrature(aversion):
    """From the first-order condition: wealth is max(K, c H^(-1 / aversion)), H the state prices."""
    found = single(1150, 0.25, risk_aversion=aversion).run().figures

    def prices(z):
        return math.exp(-10 * RATE - 0.25 * math.sqrt(10) * z - 10 * 0.25**2 / 2)

    def mean(function):
        weighted = lambda z: function(z) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)  # noqa: E731
        return quad(weighted, -12, 14, limit=200, epsabs=0, epsrel=1e-10)[0]

    scale = found["fund_start"] / mean(lambda z: prices(z) ** (1 - 1 / aversion))

    def wealth(z):
        return max(1150, scale * prices(z) ** (-1 / aversion)) / 1000

    assert mean(lambda z: prices(z) * wealth(z)) == pytest.approx(1)
    if round(aversion, 3) == 1:
        growth = mean(lambda z: math.log(wealth(z)))
    else:
        growth = math.log(mean(lambda z: wealth(z) ** (1 - aversion))) / (1 - aversion)
    assert found["certain_return"] == pytest.approx(growth / 10)


def test_the_edges():
    for policy in (single(1000 * 1.03**10), single(price_of_risk=0)):
        found = policy.run().figures
        assert found["certain_return"] == pytest.approx(RATE)
        assert policy.hedge(10, found["fund_start"] * 1.03**10)["wealth"] == pytest.approx(1343.916)
    assert single(0).run().figures["fund_start"] == 1000
    assert math.isfinite(single(risk_aversion=0.01).run().figures["certain_return"])


def test_merton_weights_without_a_guarantee():
    stocks = {"assets": ["a", "b"], "drift": [RATE + 0.04, RATE], "volatility": [0.2, 0.1]}
    stocks["correlation"] = [[1, 0.6], [0.6, 1]]
    policy = single(0, None, stocks=stocks, risk_aversion=2)
    hedge = policy.hedge(3, 100)
    assert hedge["stocks"] == pytest.approx({"a": 50 / 0.64, "b": -60 / 0.64})
    assert hedge["bond"] == pytest.approx(100 + 10 / 0.64)
    assert policy.run().figures["price_of_risk"] == pytest.approx(0.2 / 0.8)


@pytest.mark.parametrize("aversion", [1, 3])
def test_trading_the_hedge_converges_to_the_closed_form(aversion):
    terms = {"years": 3.5, "guaranteed_sum": 7500, "paths": 1500, "risk_aversion": aversion}
    coarse, fine = (study("-simulation", steps_per_year=n, **terms).run() for n in (6, 54))
    errors = coarse.figures["hedging_error"], fine.figures["hedging_error"]
    assert errors[0] / errors[1] == pytest.approx(3, rel=0.2) and errors[1] < 0.015
    assert coarse.figures["mean_shortfall"] > 2 * fine.figures["mean_shortfall"] > 0
    formula, simulated, error = fine.tables["Closed form against simulation"].to_numpy().T
    hedging = 2 * errors[1] * formula * (np.arange(len(formula)) > 1)  # of the benefits alone
    assert (abs(simulated - formula) < 3.5 * error + hedging).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guaranteed_sum": 1400}, "guaranteed_sum: .* pay a survivor 1,343.92"),
        ({"death_probabilities": 0.1, "death_benefit": 5000}, "death_benefit: the death cover"),
        ({"risk_aversion": 0}, "risk_aversion: 0 is not allowed"),
        ({"bond_rate": 3}, "for 3% write 0.03"),
        ({"price_of_risk": None}, "give either this or stocks"),
        ({"death_probabilities": [0.1]}, "give 10, one for each year"),
        ({"death_probabilities": 1}, "nobody lives"),
        ({"dates": [5, 10]}, "dates: give years that rise"),
        ({"life_table": "lives.csv"}, "read_life_table"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        single(**changes)
