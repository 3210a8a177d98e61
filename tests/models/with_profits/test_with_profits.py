import numpy as np
import pytest
from scipy.optimize import brentq

from stochalm import InputError, trees
from stochalm.formats import read_study
from stochalm.models.with_profits._model import _risks
from stochalm.policies import WithProfits
from tests.support import REPOSITORY

FITTED = {"run_off": False, "economy": {"volatility_of": "log-rates"}}
# Thresholds 120, 130 and 140, each with the caps 10, 30, 50 and 70. Each column has the tolerance
# and the values of Table 1, and then those of an independent program on 25,000 paths.
TABLE_1 = {
    "mean equity %": (
        (2.5, "9 19 21 22 10 24 28 29 10 25 33 34"),
        (0.8, "9.9 18.1 20.1 21.4 10.0 23.5 26.6 27.4 10.0 25.6 31.5 32.5"),
    ),
    "at cap %": (
        (8, "93 45 20 10 95 70 40 23 95 79 53 33"),
        (2.5, "96.9 39.4 18.3 10.4 99.0 67.0 35.0 20.0 99.0 77.9 48.7 29.2"),
    ),
    "mean bonus %": (
        (0.35, "1.2 1.5 1.6 1.6 1.2 1.7 1.8 1.9 1.1 1.7 1.9 2.0"),
        (0.2, "1.11 1.41 1.44 1.45 1.28 1.79 1.83 1.79 1.30 1.91 2.10 2.06"),
    ),
    "chance of bonus %": (
        (11, "77 43 31 28 81 52 34 25 80 56 38 28"),
        (3, "73.7 37.4 26.3 23.3 77.6 45.7 29.4 21.3 74.1 47.9 33.2 23.7"),
    ),
    "mean funding ratio %": (
        (1.5, "121 119 118 118 132 128 124 122 141 137 131 128"),
        (1, "122.0 119.3 118.5 118.3 132.4 128.1 124.5 122.8 141.7 136.9 131.6 128.0"),
    ),
}


@pytest.fixture(scope="module")
def found():
    return read_study(REPOSITORY / "models/with-profits.toml", overrides={"paths": 5000}).run()


def test_table_1(found):
    table = found.tables["Steady state"].sort_index()
    for column, rows in TABLE_1.items():
        for tolerance, row in rows:
            expected = list(map(float, row.split()))
            assert table[column].tolist() == pytest.approx(expected, abs=tolerance), column
    assert found.tables["Risks"]["ever insolvent %"].max() < 0.1


def test_the_benefits_and_their_value(found):
    figures = found.figures
    assert figures["full_pension"] == pytest.approx(20_558.76, abs=0.005)
    assert figures["first_year_benefits"] == pytest.approx(243.647e6, abs=500)
    assert figures["liability"] == pytest.approx(4892.55e6, abs=5000)
    assert figures["duration"] == pytest.approx(15.45, abs=0.005)


def test_a_high_cap_adds_a_second_mode_at_the_buffer(found):
    spread = found.tables["Funding ratio after the bonus, at threshold 130%"]
    modes = (spread > spread.shift(1)) & (spread > spread.shift(-1)) & (spread > 2)
    assert spread.index[modes["cap 10 %"]].tolist() == [130]
    for cap in ("cap 30 %", "cap 50 %"):
        assert spread.index[modes[cap]].tolist() == pytest.approx([110, 130], abs=2.5)


def test_the_worked_case():
    model = WithProfits()
    assert model.breach_probability(1.25, 0.35) == pytest.approx(0.00096e-2, abs=0.000005e-2)
    assert model.equity_limit(1.25) == pytest.approx(0.542, abs=0.0005)
    assert model.breach_probability(1.25, model.equity_limit(1.25)) == pytest.approx(0.005)
    assert brentq(lambda f: model.equity_limit(f) - 0.4, 1, 2) == pytest.approx(1.207, abs=0.0005)
    assert [model.breach_probability(ratio, 0) for ratio in (1.05, 1.15)] == [1, 0]
    assert [model.equity_limit(ratio) for ratio in (-1, 1.05, 3)] == [0, 0, 1]
    calmer = WithProfits(economy={"quarterly_equity_volatility": 0.05})
    assert calmer.equity_limit(1.25) == 1


@pytest.mark.parametrize(
    ("keys", "cap", "held", "chosen"),
    [
        ({}, 1, 0.35, 0.45),
        ({}, 0.4, 0.35, 0.4),
        ({}, 1, 0.47, 0.47),
        ({}, 1, 0.6, 0.5),
        ({"max_purchase": 0.02}, 1, 0.35, 0.37),
        ({"buy_to_limit": True}, 1, 0.35, 0.5),
        ({"buy_to_limit": True}, 1, 0.47, 0.47),
    ],
)
def test_trades_under_a_limit_of_a_half(keys, cap, held, chosen):
    assert WithProfits(**keys)._rule(cap).share(np.array(0.5), held) == pytest.approx(chosen)


def test_risks_without_bonus_or_cap():
    free = FITTED | {"bonus_fraction": 0, "headroom": 0, "years": 10, "paths": 5000}
    paths = WithProfits(**free)._paths()

    def risk(name, **keys):
        return _risks(WithProfits(**free | keys)._simulate(1.3, 1, paths))[f"{name} risk %"]

    for buffer, percent in {0: 13, 0.01: 3.2, 0.02: 1.6, 0.05: 0.3, 0.1: 0.02}.items():
        error = np.sqrt(2 * percent * (100 - percent) / 5000)  # both sides are samples
        assert risk("strategic", buffer=buffer) == pytest.approx(percent, abs=3 * error)
    reversions = [risk("reversion", **k) for k in ({}, {"max_purchase": 0.02}, {"headroom": 0.05})]
    assert reversions == pytest.approx([43, 14, 21], abs=1)


@pytest.mark.parametrize("run_off", [True, False])
def test_one_path_by_hand_on_a_moving_curve(run_off):
    model = WithProfits(benefits=[9, 8, 6, 3, 2, 1], run_off=run_off, years=3, paths=3, seed=4)
    paths = model._paths()
    run, nodes = model._simulate(1.12, 0.5, paths), [0, *range(2, len(paths), 3)]
    rates = np.exp(np.column_stack(list(paths["log_rate"].values())))[nodes]

    def price(date, years):
        return np.exp(-years * np.interp(years, [0.5, 2, 10, 30], rates[date]))

    due, ratio, share = np.repeat(model.benefits, 4) / 4, 1.15, 0
    for date in range(12):
        cash, equity = 1 / price(date, 0.25), 1 + paths["return"]["equity"][nodes[date + 1]]
        bad = np.exp(rates[date, 2] / 4 + 0.005 - 0.1 * 2.5758293035)
        most = np.clip((1 - 1.1 / ratio) / (1 - bad / cash), 0, 1)
        share = min(0.5, most, max(share, most - 0.05))
        times = np.arange(1, len(due) + 1) / 4
        value = due @ price(date, times)
        grown, paid = due @ price(date + 1, times - 0.25) / value, due[0] / value
        assets = ratio * ((1 - share) * cash + share * equity) + grown - cash - paid
        share, ratio = share * ratio * equity / assets, assets / (grown - paid)
        ratio /= 1 + (date % 4 == 3) * max(ratio / 1.12 - 1, 0) / 2
        due = due[1:] if run_off else due
        assert run["funding_ratio"][date + 1, 1] == pytest.approx(ratio)
    assert run["bonus"][1:, 1].any()


def test_volatilities_in_rate_points_are_those_of_the_long_run():
    economy = WithProfits(economy={"quarterly_reversion": 0.5, "volatilities": [0.01] * 4}).economy
    paths = trees.simulate(economy, 20_000, [0.25] * 8)
    rates = np.exp(list(paths["log_rate"].values()))[:, paths.at_stage(8)]
    assert rates.mean(axis=1) == pytest.approx([0.025, 0.03, 0.035, 0.04], abs=3e-4)
    assert rates.std(axis=1) == pytest.approx([0.01] * 4, rel=0.03)
    assert np.corrcoef(rates)[0] == pytest.approx([1, 0.95, 0.9, 0.85], abs=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bonus_thresholds": [130]}, "write 1.3"),
        ({"benefits": [1, 1, 0], "years": 2}, "run out after 2"),
        ({"benefits": [0]}, "nothing is paid"),
        ({"benefits": [1], "population": {}}, "remove one"),
        ({"years": 5, "steady_years": 6}, "at most the 5"),
        ({"economy": {"rates": [0.03]}}, "one for each maturity"),
        ({"life_table": {"first_age": 65, "male": [1]}}, "life_table: the ages 20"),
        ({"paths": 10**7}, "paths: .* of 120 periods .* past the limit"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        WithProfits(**keys).run()
