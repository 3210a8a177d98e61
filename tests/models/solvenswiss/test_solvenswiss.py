"""The printed figures of Boldi's Solvenswiss Technical Document, to half their last digit."""

import numpy as np
import pytest

from stochalm import InputError
from stochalm.actuarial import Solvenswiss
from stochalm.formats import read_study
from stochalm.models.solvenswiss._simulation import _Discounting
from stochalm.policies import SolvenswissSimulation
from tests.support import REPOSITORY

EXAMPLE = {
    "cash_flows": [100, 80, 60, 40, 20],
    "cash_flow_std": [5, 4, 3, 2, 1],
    "asset_value": 280,
    "technical_rate": 0.03,
    "return_mean": [0.03, 0.05, 0.055, 0.055, 0.055],
    "return_std": [0.04, 0.06, 0.07, 0.07, 0.07],
}
CERTAIN = {"cash_flow_std": 0, "return_mean": 0.03, "return_std": 0}


def found(model=Solvenswiss, **changes):
    return model(**EXAMPLE | changes).run()


def printed(text, scale=1):
    """The numbers, each within half a unit of its last digit."""
    return [
        pytest.approx(
            float(word) / scale, abs=0.5001 * 10.0 ** -len(word.partition(".")[2]) / scale
        )
        for word in text.split()
    ]


def figures(findings, *keys):
    return [findings.figures[key] for key in keys]


def test_the_technical_analysis():
    rich, poor = found(asset_value=285), found(asset_value=250)
    by_year = rich.tables["Technical valuation by year"]
    assert list(by_year["cumulative"]) == printed("97.09 172.50 227.40 262.94 280.20")
    assert figures(rich, "duration", "convexity") == printed("2.22 8.53")
    shifted = [found(technical_rate=rate).figures["technical_liability"] for rate in (0.04, 0.02)]
    assert shifted == printed("274.09 286.54")
    assert [it.figures["funding_ratio"] for it in (rich, poor)] == printed("101.7 89.2", 100)
    assert [it.figures["funded_years"] for it in (rich, poor)] == [5, 3]
    rates = "second_order_equilibrium_rate", "equilibrium_rate"
    assert figures(rich, *rates) == printed("2.24 2.2392", 100)
    assert figures(found(asset_value=270), *rates) == printed("4.69 4.6914", 100)


def test_the_two_paths():
    from stochalm.policies import FixedMix, simulate
    from stochalm.trees import fan

    returns = np.array([[5, -2, 10, -8, 3], [7, -7, 4, -1, 2]]) / 100
    flows = np.array([[100, 80, 60, 40, 20], [102, 75, 55, 43, 29]])
    paths = fan({"return": {"fund": returns}, "outflow": flows})
    run = simulate(_Discounting(), FixedMix(weights={"fund": 1}), paths)
    assert list(run["needed"][-1]) == printed("283.05 293.56")
    certain = found(**CERTAIN | {"cash_flows": flows[1].tolist(), "return_mean": list(returns[1])})
    assert figures(certain, "liability_mean") == printed("293.56")


def test_the_moments():
    findings = found()
    by_year, variance = (
        findings.tables["Sensitivities by year"],
        findings.tables["Variance by year"],
    )
    slope, curvature, discount = by_year["dL/dR"], by_year["d2L/dR2"], by_year["discount"]
    level = findings.figures["liability_at_mean_returns"]
    for values, text in [
        (by_year["present value"], "97.09 73.97 52.59 33.23 15.75"),
        (slope, "-264.68 -167.18 -96.27 -46.43 -14.93"),
        (curvature, "513.95 318.43 182.50 88.01 28.30"),
        (discount, "0.97 0.92 0.88 0.83 0.79"),
        (curvature * (by_year["return std %"] / 100) ** 2, "0.82 1.15 0.89 0.43 0.14"),
        (variance["returns"], "112.09 100.61 45.41 10.56 1.09"),
        (variance["cash flows"], "23.56 13.68 6.91 2.76 0.62"),
        (slope / level, "-0.97 -0.61 -0.35 -0.17 -0.05"),
        (curvature / level - (slope / level) ** 2, "0.94 0.79 0.54 0.29 0.10"),
        (discount / level, "0.003561 0.003392 0.003215 0.003047 0.002888"),
        (-((discount / level) ** 2), "-0.000013 -0.000012 -0.000010 -0.000009 -0.000008"),
    ]:
        assert list(values) == printed(text)
    mean, std = figures(findings, "liability_mean", "liability_std")
    assert [level, 2 * (mean - level), mean, std**2, std] == printed(
        "272.62 3.43 274.34 317.31 17.81"
    )
    m, sigma = figures(findings, "log_liability_mean", "log_liability_std")
    assert [m, sigma**2, sigma, 2 * (m - np.log(level)), np.log(280) - m] == printed(
        "5.612253 0.00426929 0.065 0.0083 0.023"
    )
    lognormal = figures(findings, "lognormal_liability_mean", "lognormal_liability_std")
    assert lognormal == printed("274.35 17.94")
    assert figures(findings, "funding_ratio_mean", "funding_ratio_std") == printed("102.5 6.7", 100)


def test_the_tails_as_corrected():
    tails = found().tables["Tails and fluctuation reserves"]
    assert tails.to_dict("list") == {
        "liability VaR": printed("297.67 304.82 323.94"),
        "liability ES": printed("307.14 313.35 330.76"),
        "reserve to ES": printed("26.94 33.16 50.57"),
        "reserve to ES %": printed("9.61 11.83 18.05"),
        "reserve to VaR": printed("17.48 24.63 43.74"),
        "reserve to VaR %": printed("6.24 8.79 15.61"),
        "funding ratio VaR %": printed("94.06 91.86 86.44"),
        "funding ratio ES %": printed("91.23 89.41 84.68"),
    }


# w_j (G w)_j; the variance in each year and in all; the same as percentages.
BY_SOURCE = """
0.00078  50.38 20.93 7.05 1.65 0.17  80.18  12.04 5.00 1.68 0.39 0.04 19.17
0.00044  28.26 11.74 3.95 0.92 0.10  44.97   6.76 2.81 0.94 0.22 0.02 10.75
0.00056  36.46 15.15 5.10 1.19 0.12  58.03   8.72 3.62 1.22 0.29 0.03 13.87
0.00107  69.30 28.80 9.69 2.27 0.24 110.29  16.57 6.88 2.32 0.54 0.06 26.37
0.00019  12.24  5.08 1.71 0.40 0.04  19.47   2.93 1.22 0.41 0.10 0.01  4.66
0.00028  18.26  7.59 2.55 0.60 0.06  29.07   4.37 1.81 0.61 0.14 0.01  6.95
0.00005   3.33  1.38 0.47 0.11 0.01   5.30   0.80 0.33 0.11 0.03 0.00  1.27
0.00024  15.84  6.58 2.22 0.52 0.05  25.22   3.79 1.57 0.53 0.12 0.01  6.03
0        22.64 13.13 6.69 2.69 0.61  45.76   5.41 3.14 1.60 0.64 0.15 10.94
"""


def test_the_variance_by_source():
    study = read_study(REPOSITORY / "models" / "solvenswiss.toml")
    findings, portfolio = study.run(), study.model.portfolio
    by_year, totals = findings.tables["Variance by year"], findings.tables["Variance by source"]
    variance, parts = findings.figures["liability_std"] ** 2, portfolio.variance_by_asset()
    lines = BY_SOURCE.strip().splitlines()
    for source, part, line in zip(totals.index, [*parts, 0], lines, strict=True):
        total, share = totals.loc[source]
        row = [part, *by_year[source], total, *(100 * by_year[source] / variance), share]
        assert row == printed(line)
    assert list(parts / portfolio.weights) == printed(
        "0.00194 0.00174 0.00749 0.00854 0.00251 0.01125 0.00205 0.00976"
    )
    assert list(by_year["all"]) == printed("256.72 110.38 39.43 10.35 1.41")
    assert list(by_year["share %"]) == printed("61.37 26.39 9.43 2.47 0.34")
    assert [variance, variance**0.5] == printed("418.28 20.45")
    sensitivities = findings.tables["Sensitivities by year"]
    assert list(sensitivities["dL/dR"]) == printed("-254.84 -164.27 -95.31 -46.09 -14.86")
    assert list(sensitivities["mean return %"]) == pytest.approx([5.075] * 5)


def test_a_portfolio_for_each_year_and_a_hedging_asset():
    def portfolio(mean, std):  # 0.8 * 1.5 std - 0.2 * std = std
        moments = {"mean": [mean, mean], "std": [1.5 * std, std]}
        opposed = [[1, -1], [-1, 1]]
        return {"assets": ["a", "b"], "weights": [0.8, 0.2], "correlation": opposed, **moments}

    years = list(map(portfolio, EXAMPLE["return_mean"], EXAMPLE["return_std"]))
    findings = found(portfolio=years, return_mean=None, return_std=None)
    assert figures(findings, "liability_mean", "liability_std") == printed("274.34 17.81")
    assert findings.tables["Variance by source"].loc["b", "variance"] < 0


def test_the_simulation_agrees_with_the_formulas_up_to_their_known_bias():
    findings = found(SolvenswissSimulation, paths=100_000, return_law="normal", seed=3)
    formula, simulated, error = findings.tables["Closed form against simulation"].to_numpy().T
    four_million_draws = [274.35, 18.11, 298.0, 305.5, 326.2, 308.0, 314.7, 333.9]
    assert (abs(simulated - four_million_draws) < 3.5 * error + 0.05).all()
    assert (error < 0.005 * simulated).all()
    assert (abs(simulated - formula) < 0.02 * formula + 3 * error).all()


def test_with_little_risk_the_formulas_are_exact_within_sampling_error():
    """Lopsided flows with correlated shocks; the expansions' error falls with the variance."""
    changes = {"cash_flows": [-30, 10, 90, 5, 140], "cash_flow_correlation": 0.6}
    changes |= {
        "cash_flow_std": [1, 0, 0.5, 0.2, 0.9],
        "return_std": [0.004, 0.01, 0, 0.007, 0.002],
    }
    findings = found(SolvenswissSimulation, paths=40_000, **changes)
    formula, simulated, error = findings.tables["Closed form against simulation"].to_numpy().T
    assert (abs(simulated - formula) < 3.5 * error).all() and error[1] < 0.005 * formula[1]
    independent = found(**changes | {"cash_flow_correlation": 0})
    assert independent.figures["liability_std"] < simulated[1] - 20 * error[1]


def test_inflows():
    findings = found(**CERTAIN, cash_flows=[300, -290, 10], asset_value=100)
    assert findings.figures["funded_years"] == 0  # though the later sums are below the assets
    # 230 / (1 + r) - 132 / (1 + r)^2 = 100 at 10% and at 20%.
    findings = found(**CERTAIN, cash_flows=[230, -132], asset_value=100)
    assert findings.figures["equilibrium_rate"] == pytest.approx(0.1)
    assert "10.00%, 20.00%" in " ".join(findings.notes)
    findings = found(**CERTAIN, cash_flows=[10, -50])
    assert figures(findings, "funding_ratio", "duration", "funding_ratio_mean") == [None] * 3
    assert "Tails and fluctuation reserves" not in findings.tables
    assert "not taken as lognormal" in findings.notes[-1]


def test_the_exact_rate_where_the_second_order_one_fails():
    findings = found(**CERTAIN, cash_flows=[0] * 9 + [100], asset_value=100 / 1.2**10)
    assert findings.figures["second_order_equilibrium_rate"] is None
    assert findings.figures["equilibrium_rate"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"technical_rate": 3}, "for 3% write 0.03"),
        ({"return_std": 7}, "return_std: .* for 7% write 0.07"),
        ({"return_mean": [0.03]}, "return_mean: it has 1 entry; give 5"),
        ({"return_std": None}, "return_std: give either this or portfolio"),
        ({"confidence_levels": [95]}, "for 95% write 0.95"),
        ({"confidence_levels": [1]}, "confidence_levels: give levels"),
        ({"cash_flow_correlation": [[1]]}, "cash_flow_correlation: it must have 5 rows"),
        (
            {"portfolio": {"assets": ["a"], "weights": [100], "mean": [0], "std": [0]}},
            "portfolio.weights: the weights sum to 100",
        ),
        ({"return_std": 0.6, "return_law": "normal"}, "return_law: .* below -100%"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        found(SolvenswissSimulation, paths=500, **changes)
