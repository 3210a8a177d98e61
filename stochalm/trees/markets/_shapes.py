"""Standardised variables with a given skewness, kurtosis and correlation, from normal ones.

Each variable is a function of one normal: a cubic (Fleishman, 1978), or the quantile of a beta law
where the tails are too thin for a cubic. If f and g have coefficients a_k and b_k in orthonormal
Hermite polynomials, normals with correlation r give them the correlation sum_k a_k b_k r^k, which
is solved for r (Vale and Maurelli, 1983).
"""

import logging
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import hermite_e

from stochalm.errors import InputError
from stochalm.trees.markets._correlation import (
    cholesky,
    is_semidefinite,
    mixed,
    nearest_correlation,
)

logger = logging.getLogger(__name__)

Transform = Callable[[np.ndarray], np.ndarray]

_TERMS = 24


@lru_cache(maxsize=64)
def shaped_sampler(
    skewness: tuple[float, ...],
    kurtosis: tuple[float, ...],
    correlation: tuple[tuple[float, ...], ...],
) -> Transform:
    """The map to such variables from independent normals of shape (variables, nodes, children)."""
    transforms = [_transform(*shape) for shape in zip(skewness, kurtosis, strict=True)]
    factor = cholesky(_normal_correlation(transforms, np.array(correlation)))

    def sample(shocks: np.ndarray) -> np.ndarray:
        normals = mixed(factor, shocks)
        return np.stack([f(z) for f, z in zip(transforms, normals, strict=True)])

    return sample


def _transform(skewness: float, kurtosis: float) -> Transform:
    cubic = _fleishman(skewness, kurtosis)
    if cubic is not None:
        b, c, d = cubic
        return lambda z: -c + z * (b + z * (c + z * d))
    if kurtosis >= 3 + 1.5 * skewness**2:
        raise InputError(
            f"a skewness of {skewness:.3g} with a kurtosis of {kurtosis:.3g} is too extreme to "
            'draw; state milder ones, or put the rare event in a regime of its own ("regimes")'
        )
    from scipy.special import betaincinv, ndtr

    total = 6 * (kurtosis - skewness**2 - 1) / (6 + 3 * skewness**2 - 2 * kurtosis)
    tilt = (total + 2) * skewness / math.sqrt((total + 2) ** 2 * skewness**2 + 16 * (total + 1))
    p, q = total * (1 - tilt) / 2, total * (1 + tilt) / 2
    std = math.sqrt(p * q / (total + 1)) / total
    return lambda z: (betaincinv(p, q, ndtr(z)) - p / total) / std


def _fleishman(skewness: float, kurtosis: float) -> np.ndarray | None:
    """(b, c, d) such that -c + b z + c z^2 + d z^3 has this shape, by Newton's method."""
    z, weights = _quadrature(7)
    basis = np.stack([z, z**2 - 1, z**3])
    orders = np.array([[2], [3], [4]])
    cubic = np.array([1.0, 0.0, 0.0])
    for _ in range(100):
        x = cubic @ basis
        miss = np.array([1, skewness, kurtosis]) - x**orders @ weights
        if np.abs(miss).max() < 1e-11:
            return cubic
        step = np.linalg.lstsq((orders * x ** (orders - 1) * weights) @ basis.T, miss)[0]
        cubic = cubic + step * min(1, 0.1 / np.abs(step).max())
    return None


def _normal_correlation(transforms: list[Transform], target: np.ndarray) -> np.ndarray:
    z, weights = _quadrature(96)
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS)])
    hermite = hermite_e.hermevander(z, _TERMS - 1) / norms
    series = np.array([(f(z) * weights) @ hermite[:, 1:] for f in transforms])
    series /= np.linalg.norm(series, axis=1, keepdims=True)
    products = series[:, None] * series[None]

    def resulting(r: np.ndarray) -> np.ndarray:
        return (products * r[..., None] ** np.arange(1, _TERMS)).sum(axis=-1)

    low, high = -np.ones_like(target), np.ones_like(target)
    for _ in range(50):
        middle = (low + high) / 2
        short = resulting(middle) < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    normal = high if is_semidefinite(high) else nearest_correlation(high)
    miss = np.abs(resulting(normal) - target).max()
    if miss > 1e-3:
        logger.warning(
            "with this skewness and kurtosis, plain draws miss the correlations by up to %.3f; "
            "moment matching is not affected",
            miss,
        )
    return normal


def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    z, weights = hermite_e.hermegauss(points)
    return z, weights / weights.sum()
