import math

import numpy as np
import pytest

from stochalm import InputError
from stochalm.trees import Sampling, generate, markets, moment_errors

HOME = {
    "short_rate": {"mean": 0.03, "speed": 0.2, "volatility": 0.008, "initial": 0.05},
    "inflation": {"mean": 0.02, "speed": 0.3, "volatility": 0.006, "pass_through": 0.4},
}
HOME["short_rate"] |= {"alpha": 0.1, "beta": 0.6}
FOREIGN = {
    "short_rate": {"mean": 0.04, "speed": 0.1, "volatility": 0.01, "alpha": 0.2, "beta": 0.5},
    "inflation": {"mean": 0.03, "speed": 0.25, "volatility": 0.007, "initial": 0.01},
}
KEYS = {
    "assets": ["here", "there"], "foreign_assets": ["there"], "mean": [0.05, 0.06],
    "std": [0.15, 0.1], "correlation": [[1, 0.4], [0.4, 1]], "speed": [0.7, 1.1], "alpha": 0.15,
    "beta": 0.6, "home": HOME, "foreign": FOREIGN, "rate_correlation": 0.5,
    "exchange_rate": {"volatility": 0.08, "rate_effect": 0.9, "inflation_effect": 0.3},
}  # fmt: skip


def by_the_equations(normals, dt):
    """One path, a number at a time."""
    s, s_star, p, p_star, v, v_star = 0.05, 0.04, 0.02, 0.01, 0.008**2, 0.01**2
    usual = np.array([[0.0225, 0.006], [0.006, 0.01]])
    r, covariance, growth, currency, cash, prices = np.array([0.05, 0.06]), usual, 1, 1, 1, 1
    for z in normals:
        e, e_star = v**0.5 * z[0], v_star**0.5 * (0.5 * z[0] + 0.75**0.5 * z[1])
        currency *= math.exp((0.9 * (s - s_star) + 0.3 * (p - p_star)) * dt + 0.08 * z[4])
        cash *= math.exp(s * dt)
        change = 0.2 * (0.03 - s) + e
        p += 0.4 * change + 0.3 * (s - p - 0.01) + 0.006 * z[2]
        p_star += 0.25 * (s_star - p_star - 0.01) + 0.007 * z[3]
        s, s_star = s + change, s_star + 0.1 * (0.04 - s_star) + e_star
        v, v_star = 0.3 * 0.008**2 + 0.6 * v + 0.1 * e**2, 3e-5 + 0.5 * v_star + 0.2 * e_star**2
        prices *= math.exp(p * dt)
        u = np.linalg.cholesky(covariance) @ z[5:]
        r = r + np.array([0.7, 1.1]) * (np.array([0.05, 0.06]) - r) + u
        growth, covariance = (
            growth * np.exp(r),
            0.25 * usual + 0.6 * covariance + 0.15 * np.outer(u, u),
        )
    return {
        "return.here": growth[0] - 1, "return.there": growth[1] * currency - 1,
        "cash_return": cash - 1, "inflation": prices - 1, "short_rate.foreign": s_star,
        "inflation_rate.foreign": p_star, "rate_variance.home": v,
        "covariance.1-2": covariance[0, 1],
    }  # fmt: skip


@pytest.mark.parametrize("frequency", [1, 2])
def test_draws_follow_the_equations_and_a_period_can_resume_from_the_trees_state(frequency):
    market = markets.TwoCurrency(**KEYS, frequency=frequency)
    normals = np.random.default_rng(1).standard_normal((6, 7))
    state = {name: np.full((1, 1), value) for name, value in market.root().items()}
    grown = dict.fromkeys(["return.here", "return.there", "cash_return", "inflation"], 1.0)
    for part in (normals[:2], normals[2:]):
        years = len(part) / frequency
        drawn = market.distribution(state, years).draw(part.reshape(-1, 1, 1))
        state = {**drawn, **market.derive(state, drawn, years)}
        grown = {name: level * (1 + state[name]) for name, level in grown.items()}
    found = state | {name: level - 1 for name, level in grown.items()}
    for name, expected in by_the_equations(normals, 1 / frequency).items():
        assert found[name].item() == pytest.approx(expected, rel=1e-10), name


@pytest.mark.parametrize("years", [1, 4])
def test_draws_have_the_stated_moments_away_from_the_long_run(years):
    market = markets.TwoCurrency(**KEYS)
    root = market.root() | {"covariance.1-1": 0.06, "rate_variance.home": 2e-4, "lagged.here": -0.2}
    tree = generate(market, [2**14], periods=[years], method=Sampling(scheme="sobol"), root=root)
    errors = moment_errors(tree, market).loc[1]
    assert (errors[["mean", "std", "correlation"]] < [1e-3, 3e-3, 0.015]).all(), errors


def test_matching_takes_five_more_children_than_assets(caplog):
    market = markets.TwoCurrency(**KEYS)
    tree = generate(market, [7, 7], periods=[1, 3])
    assert moment_errors(tree, market).max(axis=None) < 1e-7 and not caplog.records
    assert tree["cash_return"][1] == pytest.approx(math.expm1(0.05))


def test_a_steady_rate_is_the_yield():
    steady = {"short_rate": {"mean": 0.03, "speed": 0.2, "volatility": 0.0}}
    market = markets.TwoCurrency(**KEYS | {"home": HOME | steady})
    assert market.root()["yield.10y"] == pytest.approx(math.expm1(0.03))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 0.9}, "beta: alpha \\+ beta must be below 1"),
        ({"std": [15, 10]}, "for 15% write 0.15"),
        ({"speed": [1]}, "speed: it has 1 entry"),
        ({"speed": [1, 2]}, "would explode"),
        ({"rate_correlation": 2}, "between -1 and 1"),
        ({"foreign_assets": ["ther"]}, 'did you mean "there"'),
        ({"home": HOME | {"inflaton": {}}}, "home.inflaton: unknown key"),
        ({"home": HOME | {"short_rate": HOME["short_rate"] | {"speed": 0}}}, "must revert"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(InputError, match=message):
        markets.TwoCurrency(**KEYS | change)
