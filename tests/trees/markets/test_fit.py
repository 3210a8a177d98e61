import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stochalm import InputError
from stochalm.trees import markets

RETURNS = pd.DataFrame(
    np.random.default_rng(1).normal([0.03, 0.0, 0.01, -0.01, 0.02], 0.05, (60, 5)),
    columns=["a", "b", "c", "d", "BRK.B"],
)


def test_moments_of_returns_and_of_prices():
    prices = pd.DataFrame(np.cumprod([[100] * 5, *(1 + RETURNS.values)], 0), columns=list(RETURNS))
    for market in (
        markets.StatedMoments.fit(RETURNS, frequency=12),
        markets.StatedMoments.fit(prices, frequency=12, prices=True),
    ):
        assert (market.assets, market.frequency) == (tuple(RETURNS), 12)
        np.testing.assert_allclose(market.mean, RETURNS.mean())
        np.testing.assert_allclose(market.std, RETURNS.std())
        np.testing.assert_allclose(market.correlation, RETURNS.corr())
        np.testing.assert_allclose(market.skewness, stats.skew(RETURNS))
        np.testing.assert_allclose(market.kurtosis, stats.kurtosis(RETURNS) + 3)
    np.testing.assert_allclose(markets.Lognormal.fit(RETURNS).std, np.log1p(RETURNS).std())


def test_james_stein_by_hand(caplog):
    # Orthogonal columns of variance 0.0032 / 7, with means 0.02 from their grand mean of 0.03.
    from scipy.linalg import hadamard

    means = np.array([0.01, 0.05, 0.01, 0.05])
    history = dict(zip("abcd", 0.02 * hadamard(8)[1:5] + means[:, None], strict=True))
    history["cash"] = [0.001] * 8
    share = 1 / (8 * 4 * 0.02**2 / (0.0032 / 7))
    expected = [*(means + share * (0.03 - means)), 0.001]
    np.testing.assert_allclose(markets.Normal.fit(history, shrink=True).mean, expected)
    np.testing.assert_allclose(
        np.mean(markets.Bootstrap.fit(history, shrink=True).returns, 0), expected
    )
    markets.Normal.fit(RETURNS[["a", "b"]], shrink=True)
    assert "not shrunk" in caplog.text


def test_student_t_recovers_its_tails():
    history = {"a": 0.01 * np.random.default_rng(0).standard_t(10, 200_000)}
    assert markets.StudentT.fit(history).degrees_of_freedom == pytest.approx(10, abs=1)


def test_autoregression_and_short_rate_recover_their_parameters():
    rng, x = np.random.default_rng(2), [np.array([0, 0.04])]
    coefficients = np.array([[0.1, 0.5], [-0.02, 0.9]])
    for _ in range(20_000):
        x.append([-0.01, 0.004] + coefficients @ x[-1] + rng.normal(0, [0.02, 0.005]))
    logs, rates = np.transpose(x)
    fitted = markets.VectorAutoregression.fit({"a": np.expm1(logs), "rate": rates}, levels=["rate"])
    assert fitted.columns == ("return.a", "rate")
    np.testing.assert_allclose(fitted.coefficients, coefficients, atol=0.025)
    np.testing.assert_allclose(fitted.intercept, [-0.01, 0.004], atol=0.001)
    np.testing.assert_allclose(fitted.std, [0.02, 0.005], rtol=0.02)
    np.testing.assert_allclose(fitted.initial, x[-1])

    for model, volatility, power in (("vasicek", 0.01, 0), ("cir", 0.05, 0.5)):
        rates = [0.04]
        for z in rng.normal(size=50_000):
            r = rates[-1]
            rates.append(r + 0.5 * (0.04 - r) / 52 + volatility * r**power * z / 52**0.5)
        rate = markets.ShortRate.fit(rates, frequency=52, model=model)
        assert (rate.mean, rate.speed) == pytest.approx((0.04, 0.5), rel=0.15)
        assert rate.volatility == pytest.approx(volatility, rel=0.02)


def test_garch_recovers_its_parameters():
    h, e, r, logs = 1e-4, 0.0, 0.0, []
    for z in np.random.default_rng(3).normal(size=100_000):
        h = 4e-6 + (0.03 + 0.12 * (e < 0)) * e**2 + 0.87 * h
        r, e = 0.5 * r - 0.2 * e + h**0.5 * z, h**0.5 * z
        logs.append(r)
    fitted = markets.Garch.fit({"a": np.expm1(logs)}, frequency=252)
    np.testing.assert_allclose([fitted.ar, fitted.ma], [[0.5], [-0.2]], atol=0.05)
    np.testing.assert_allclose(
        [fitted.alpha, fitted.gamma, fitted.beta], [[0.03], [0.12], [0.87]], atol=0.015
    )
    following = 4e-6 + (0.03 + 0.12 * (e < 0)) * e**2 + 0.87 * h
    assert fitted.initial_variance[0] == pytest.approx(following, rel=0.1)


def test_regimes_are_told_apart_by_turbulence():
    wild = np.arange(2000) % 100 < 20
    values = np.random.default_rng(4).normal(size=(2000, 6)) * np.where(wild, 0.1, 0.005)[:, None]
    history = pd.DataFrame(values, columns=list("abcdef"))
    market = markets.Regimes.fit(history, shares={"calm": 0.8, "wild": 0.2}, markov=True)
    np.testing.assert_allclose(market.regimes["wild"].std, history[wild].std())
    assert market.transition["wild"] == pytest.approx({"calm": 0.05, "wild": 0.95})
    assert market.initial == "calm"


@pytest.mark.parametrize(
    ("history", "prices", "message"),
    [
        ({"a": [0.1, -1.5, 0.2]}, False, "row 2 .*below -100%"),
        ({"a": [0.1, 0.2, np.nan]}, False, "row 3 .*no number"),
        ({"a": [100, 101, 99]}, False, "prices = true"),
        ({"a": [0.1, -0.2, 0.1, 0.1]}, True, "prices must be above 0"),
        ({"a": [0.1, 0.2]}, False, "at least 3"),
        ({"a": ["x", "y", "z"]}, False, "no column of numbers"),
        (
            RETURNS.set_index(pd.date_range("2020", periods=30).repeat(2)[::-1]),
            False,
            "also on row",
        ),
    ],
)
def test_bad_histories(history, prices, message):
    with pytest.raises(InputError, match=message):
        markets.Normal.fit(history, prices=prices)
