"""The printed figures of Board and Sutcliffe (2007), and checks of what they do not print."""

import itertools

import numpy as np
import pytest
from scipy import stats

from stochalm import InputError, policies, trees
from stochalm.actuarial import UKPension
from stochalm.formats import read_study
from stochalm.models.uk_pension._formulas import breach, inverse_gamma
from tests.support import REPOSITORY

MOMENTS, PERIODS = "Long-run contribution rate and funding ratio", "Steadiest spread periods"
COLUMNS = ["contribution %", "contribution std %", "funding ratio %", "funding ratio std %"]

# The four moments, and the deviation of the funding ratio in the original model.
PRINTED = {
    "1": (25.95, 0.99, 70.09, 3.96, 6.02),
    "2": (24.76, 0.93, 74.82, 3.72, 5.24),
    "4": (21.91, 0.97, 86.23, 3.88, 4.64),
    "6": (18.14, 1.28, 101.27, 5.09, 5.02),
    "7": (15.77, 1.57, 110.74, 6.27, 5.53),
    "8": (12.95, 2.11, 122.01, 8.43, 6.59),
    "9": (9.53, 3.04, 135.63, 12.12, 8.28),
    "10": (5.32, 4.42, 152.45, 17.66, 10.37),
    "11": (0.00, 7.69, 173.71, 30.69, 15.15),
    "USS": (6.68, 4.57, 147.01, 18.26, 11.24),
}


def study(name="uk-pension", **changes):
    return read_study(REPOSITORY / "models" / f"{name}.toml", overrides=changes)


def test_the_moments_of_every_mix():
    table, original = study().run().tables[MOMENTS], study(method="original").run()
    for mix, (*moments, original_std) in PRINTED.items():
        assert list(table.loc[mix, COLUMNS]) == pytest.approx(moments, abs=0.01)
        ratio = original.tables[MOMENTS].loc[mix, COLUMNS[2:]]
        assert list(ratio) == pytest.approx([100, original_std], abs=0.01)
    assert list(table.index[table["dominated"]]) == ["1", "USS"]
    assert original.tables[MOMENTS]["contribution %"].isna().all()
    assert "need the table membership" in original.notes[0]


def test_the_steadiest_periods():
    original = study(method="original", max_spread_period=200).run().tables[PERIODS]
    assert list(original["years"][2:]) == [129, 39, 29, 24, 20, 17, 15, 18]
    periods = study().run().tables[PERIODS]
    assert list(periods["years"][3:]) == [34, 18, 13, 10, 8, 7, 9]  # as corrected
    assert periods["years"][:3].isna().all() and not periods["capped"].any()
    for method, mixes in (("generalised", "6"), ("original", "4, 6")):
        capped = study(method=method, max_spread_period=30).run()
        assert capped.tables[PERIODS].loc["6", "years"] == 30
        assert f"cap of 30 years would be steadier. This concerns: {mixes}." in capped.notes[-1]


@pytest.mark.parametrize(
    ("mix", "years", "moments"),
    [("7", 19, (15.18, 1.50, 119.55, 8.93)), ("11", 8, (4.81, 6.47, 137.56, 17.82))],
)
def test_the_moments_at_the_printed_periods(mix, years, moments):
    table = study(spread_period=years).run().tables[MOMENTS]
    assert list(table.loc[mix, COLUMNS]) == pytest.approx(moments, abs=0.01)


@pytest.mark.parametrize(
    ("mix", "alpha", "beta", "side", "chance", "by_quantiles", "exact"),
    [
        ("1", 315, 4.54, "below", 50.57, 67.03, 66.97),
        ("2", 407, 3.29, "below", 9.26, 68.49, 68.46),
        ("9", 127, 5.84, "above", 26.18, 150.99, 151.19),
        ("11", 34, 17.43, "above", 85.33, 180.10, 180.89),
    ],
)
def test_the_tails(mix, alpha, beta, side, chance, by_quantiles, exact):
    mean, std = np.array(PRINTED[mix][2:4]) / 100
    shape, scale = inverse_gamma(mean, std)
    assert (round(shape), 1000 / scale) == (alpha, pytest.approx(beta, abs=0.01))
    ours, tail_mean = breach(mean, std, 0.7 if side == "below" else 1 / 0.7, below=side == "below")
    assert 100 * ours == pytest.approx(chance, abs=0.03)
    assert 100 * tail_mean == pytest.approx(exact, abs=0.005)
    law, levels = stats.invgamma(shape, scale=scale), ours * (1 - np.arange(100) / 100)
    quantiles = law.ppf(levels) if side == "below" else law.isf(levels)
    assert 100 * quantiles.mean() == pytest.approx(by_quantiles, abs=0.01)
    # The study's own moments differ from the printed ones by their rounding.
    row = study().run().tables["Breaches of the funding limits"].loc[mix]
    assert list(row[[f"chance {side} %", f"mean if {side} %"]]) == pytest.approx(
        [chance, exact], abs=0.1
    )


class Scheme(policies.Fund):
    """In money: benefits and the standard contributions net to the liability's real interest."""

    def opening(self, data):
        return {"wealth": 1.4, "liability": 1.0, "last_ratio": 1.4}

    def step(self, state, period):
        d = 1.055 / 1.037 - 1
        k = 1 / sum((1 + d) ** -year for year in range(12))
        extra = k * (1 - state["last_ratio"])
        invested = state["wealth"] + state["liability"] * (extra - d / (1 + d))
        return {
            "wealth": invested * (1 + period.portfolio_return),
            "liability": state["liability"] * 1.037,
            "last_ratio": period.start.funding_ratio,
            "contribution": 0.1846 + 2.738 * extra,
        }


def test_the_moments_agree_with_a_simulation():
    market = trees.markets.Normal(assets=["mix"], mean=[0.081164], std=[0.0407])
    paths = trees.simulate(market, 4000, [1] * 200, seed=2)
    run = policies.simulate(Scheme(), policies.FixedMix(weights={"mix": 1}), paths)
    row = study().run().tables[MOMENTS].loc["USS"]
    for key, name in (("funding_ratio", "funding ratio"), ("contribution", "contribution")):
        late = 100 * run[key][80:]
        mean, std = row[f"{name} %"], row[f"{name} std %"]
        for by_path, expected in ((late, mean), ((late - mean) ** 2, std**2)):
            means = by_path.mean(axis=0)
            error = means.std() / np.sqrt(len(means))
            assert abs(means.mean() - expected) < 3.5 * error < 0.04 * expected


def test_no_steady_state_and_negative_contributions_are_flagged():
    findings = study(spread_period=20).run()
    assert "negative, which is outside the model. This concerns: 10, 11, USS" in findings.notes[0]
    assert findings.figures["cheapest_mix"] == "9"
    for years in (1, 60):  # it overshoots; the surplus outgrows its spreading
        findings = study(spread_period=years).run()
        assert findings.tables[MOMENTS].loc["11", COLUMNS].isna().all()
        assert "no steady state" in findings.notes[0]


def test_members_are_valued_payment_by_payment():
    working = {"count": 10, "salary": 400, "years_to_retirement": 7, "years_in_retirement": 15}
    membership = {
        "inflation": 0.02,
        "expenses": 40,
        "pay_value": 0.98,
        "actives": [working | {"service": 12}, working | {"service": 0}],
        "deferreds": [working | {"service": 3}],
        "pensioners": [{"count": 4, "pension": 90, "years_in_retirement": 6}],
    }

    def scheme(rate, **more):
        mixes = {"own": {"mean": 0.07, "std": 0.03}}
        terms = {"salary_growth": 0.04, "spread_period": 10, "membership": membership}
        return UKPension(discount_rate=rate, mixes=mixes, **terms, **more).run()

    def paid(first, wait, years):
        return sum(first * 1.02**t / 1.06 ** (wait + t) for t in range(1, years + 1))

    figures, accrual = scheme(0.06).figures, paid(50 * 1.04**7, 7, 15)
    liabilities = [12 * accrual, 3 * paid(50 * 1.02**7, 7, 15), paid(360, 0, 6)]
    keys = [f"liability_of_{name}" for name in ("actives", "deferreds", "pensioners")]
    assert [figures[key] for key in keys] == pytest.approx(liabilities)
    assert figures["liability_to_payroll"] == pytest.approx(sum(liabilities) / 8000)
    assert figures["standard_contribution_rate"] == pytest.approx((2 * accrual / 0.98 + 40) / 8000)
    # The original model is the generalised one at a discount rate of the mix's own return.
    original, alike = scheme(0.06, method="original"), scheme(0.07)
    for title in (MOMENTS, PERIODS):
        assert list(original.tables[title].iloc[0]) == pytest.approx(
            list(alike.tables[title].iloc[0])
        )


def least_variance(covariance, short, means, target):
    """By solving the equalities for every set of assets that could be held."""
    size, best = len(means), np.inf
    for count in range(1, size + 1):
        for held in map(list, itertools.combinations(range(size), count)):
            rows = np.array([np.ones(count), means[held]])
            system = np.block([[covariance[np.ix_(held, held)], rows.T], [rows, np.zeros((2, 2))]])
            side = [*(-covariance[held, size:] @ short), 1, target]
            both = np.append(np.zeros(size), short)
            both[held] = np.linalg.lstsq(system, side)[0][:count]
            if both[:size].min() > -1e-10 and np.allclose(rows @ both[held], [1, target], 0, 1e-10):
                best = min(best, both @ covariance @ both)
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_frontier_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    correlation = np.corrcoef(rng.normal(size=(8, 6 + 3 * seed)))  # the first is singular
    std, means = rng.uniform(0.01, 0.25, 8), rng.uniform(0.02, 0.09, 5)
    weights = np.array([0.5523121, 0.0642698, 0.3788936])
    market = {"assets": list("abcde"), "mean": list(means), "correlation": correlation.tolist()}
    market |= {"std": list(std[:5]), "liability_std": list(std[5:])}
    tables = study(returns=market, liability_weights=list(weights), mixes={}).run().tables
    mixes, covariance = tables["Asset mixes"], correlation * np.outer(std, std)
    targets = np.linspace(means.min(), means.max(), 11)
    variances = np.array([least_variance(covariance, -weights, means, at) for at in targets])
    assert list(mixes["mean return %"]) == pytest.approx(100 * targets)
    assert list(mixes["net std %"]) == pytest.approx(100 * np.sqrt(variances))
    unhedged = weights @ covariance[5:, 5:] @ weights
    assert list(mixes["hedging effectiveness %"]) == pytest.approx(100 - 100 * variances / unhedged)
    below, least = mixes["below least variance"].to_numpy(), variances.argmin()
    assert below[:least].all() and not below[least + 1 :].any()


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("", {"standard_contribution_rate": 18.46}, "for 18.46% write 0.1846"),
        ("", {"lower_funding_limit": 70}, "lower_funding_limit: 70 is not allowed"),
        ("", {"lower_funding_limit": 1.5}, "less than upper_funding_limit"),
        ("", {"mixes": {}}, "there is no asset mix"),
        ("", {"mixes.new.weights": {"a": 1}}, "weights need the table returns"),
        ("", {"mixes.new.mean": 0.05}, "new.std: give either this or weights"),
        ("", {"asset_value": 5}, "of no use without the table returns"),
        ("-frontier", {"liability_to_payroll": 3}, "either this or membership, not both"),
        ("-frontier", {"mixes.today.weights": {"gilt": 1}}, 'did you mean "gilts"'),
        ("-frontier", {"asset_value": 800}, "asset_value: .* unit of the salaries"),
        ("-frontier", {"returns.correlation": [[1]]}, "7 rows .* deferreds, pensioners"),
        ("-frontier", {"returns.liability_std": [0.1]}, "give 3, one for each of actives"),
    ],
)
def test_bad_input(name, changes, message):
    with pytest.raises(InputError, match=message):
        study(f"uk-pension{name}", **changes).run()
