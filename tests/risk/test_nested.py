"""The nested measures as functions of the values of one node's children."""

import math

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp

from stochalm import InputError
from stochalm.risk import (
    ByStage,
    CVaR,
    DistributionallyRobust,
    Entropic,
    NestedCVaR,
    NestedWorstCase,
)

MEASURES = [
    NestedCVaR(level=0.7, weight=0.6),
    NestedWorstCase(),
    NestedWorstCase(weight=0.3),
    *(Entropic(risk_aversion=aversion) for aversion in (1e-9, 0.4, 1e5)),
    *(DistributionallyRobust(radius=radius) for radius in (0, 0.05, 0.4, 1, 1e300)),
]


def families(count):
    """Costs with and without ties, and lopsided probabilities, of which some are 0."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        size = rng.integers(1, 9)
        chances = rng.dirichlet(np.full(size, 0.7)) * np.append(1, rng.random(size - 1) > 0.2)
        yield rng.normal(0, 2, size).round(rng.choice([0, 9])), chances / chances.sum()


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_value_and_reweight_give_a_cut(measure):
    rng = np.random.default_rng(1)
    for costs, chances in families(40):
        value, weights = measure.value(costs, chances), measure.reweight(costs, chances)
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1, abs=1e-12)
        assert not weights[chances == 0].any()
        for size in (1e-4, 0.1, 10):
            step = rng.normal(0, size, len(costs))
            for own in (step, -step):
                assert measure.value(costs + own, chances) >= value + weights @ own - 1e-12


def worst_mean(costs, chances, radius):
    """By a conic solver."""
    size, settings = len(costs), clarabel.DefaultSettings()
    settings.verbose = False
    rows = np.vstack([np.ones(size), -np.eye(size), np.zeros(size), np.eye(size)])
    cones = [
        clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(size), clarabel.SecondOrderConeT(size + 1)
    ]  # fmt: skip
    sides = np.concatenate([[1], np.zeros(size), [radius], chances])
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), -costs, sparse.csc_matrix(rows), sides, cones, settings
    )
    return -solver.solve().obj_val


@pytest.mark.parametrize("radius", [0.02, 0.2, 0.6, 1.1, 5])
def test_the_robust_mean_is_the_worst_in_the_ball(radius):
    measure = DistributionallyRobust(radius=radius)
    for costs, chances in families(60):
        expected = worst_mean(costs[chances > 0], chances[chances > 0], radius)
        assert measure.value(costs, chances) == pytest.approx(expected, abs=1e-6)
        weights = measure.reweight(costs, chances)
        assert np.linalg.norm(weights - chances) <= radius + 1e-12
        for scale in (1e-200, 1e200):
            assert measure.reweight(scale * costs, chances) == pytest.approx(weights)


def test_entropic_keeps_its_digits_at_both_extremes():
    for costs, chances in families(20):
        expected = logsumexp(0.4 * costs, b=chances) / 0.4
        assert Entropic(risk_aversion=0.4).value(costs, chances) == pytest.approx(expected)
        nearly_neutral = Entropic(risk_aversion=1e-14).value(costs, chances)
        assert nearly_neutral == pytest.approx(chances @ costs, abs=1e-12)
    costs, chances = np.array([1e300, -1e300, 1e308]), np.array([0.5, 0.5, 0])
    assert Entropic(risk_aversion=1e300).value(costs, chances) == 1e300
    assert Entropic(risk_aversion=1e300).reweight(costs, chances).tolist() == [1, 0, 0]
    rare = Entropic(risk_aversion=1).value(np.array([0, 1000]), np.array([1, 1e-30]))
    assert rare == pytest.approx(1000 + math.log(1e-30))


def test_the_worst_child_is_one_that_can_happen():
    costs, chances = np.array([1, 9, 5]), np.array([0.75, 0, 0.25])
    assert NestedWorstCase(weight=0.4).value(costs, chances) == pytest.approx(0.6 * 2 + 0.4 * 5)


def test_each_stage_has_its_measure():
    tail, worst = NestedCVaR(level=0.5), NestedWorstCase()
    staged = ByStage(measures={1: tail, np.int64(2): None}, default=worst)
    assert [staged.at_stage(stage) for stage in range(4)] == [worst, tail, None, worst]
    assert ByStage(measures={1: tail}).at_stage(0) is None
    assert len({staged, ByStage(measures={2: None, 1: tail}, default=worst)}) == 1
    assert tail.at_stage(3) is tail.at_stage(None) is tail
    with pytest.raises(InputError, match=r"cycle.*give one measure"):
        staged.at_stage(None)
    with pytest.raises(InputError, match="at_stage"):
        staged.value(np.ones(1), np.ones(1))


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (Entropic, {"risk_aversion": 0}, "risk_aversion: 0 is not allowed"),
        (DistributionallyRobust, {"radius": -1}, "radius: -1 is not allowed"),
        (ByStage, {"measures": [NestedWorstCase()]}, "measures: give a measure for each stage"),
        (ByStage, {"measures": {-1: None}}, "-1 is no stage"),
        (ByStage, {"measures": {1.5: None}}, "1.5 is no stage"),
        (ByStage, {"measures": {1: CVaR(level=0.5)}}, r"measures\[1\]: .* not a nested measure"),
        (ByStage, {"measures": {}, "default": ByStage(measures={})}, "default: .* itself by stage"),
    ],
)
def test_bad_arguments(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(**arguments)
