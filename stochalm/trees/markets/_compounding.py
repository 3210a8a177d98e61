"""Moments over a period, from those of one step.

Over y independent steps, the gross return G has E[G^k] = E[g^k]^y and E[G H] = E[g h]^y, where g
and h are gross returns over one step. A y that is not whole takes the same formulas.
"""

from typing import Literal

import numpy as np

from stochalm.trees.markets._correlation import (
    is_semidefinite,
    nearest_correlation,
    std_and_correlation,
)
from stochalm.trees.markets._market import Moments

Scaling = Literal["compound", "square-root", "sum", "none"]


def over_steps(one: Moments, steps: float, scaling: Scaling) -> Moments:
    """The moments of a period of so many steps."""
    if scaling == "none" or steps == 1:
        return one
    mean, std, skewness, kurtosis = one.mean[0], one.std[0], one.skewness[0], one.kurtosis[0]
    correlation = one.correlation[0]
    if scaling == "sum":
        mean, std = mean * steps, std * np.sqrt(steps)
        skewness, kurtosis = skewness / np.sqrt(steps), 3 + (kurtosis - 3) / steps
    elif scaling == "square-root":
        mean, std = (1 + mean) ** steps - 1, std * np.sqrt(steps)
    else:
        spread = std / (1 + mean)
        growth = (1 + mean) ** steps
        relative, correlation = std_and_correlation(
            _power(correlation * np.outer(spread, spread), steps)
        )
        if not is_semidefinite(correlation):
            # Only a fraction of a step with a (nearly) singular matrix gets here.
            correlation = nearest_correlation(correlation)
        mean, std = growth - 1, growth * relative
        skewness, kurtosis = _compounded_shape(spread, skewness, kurtosis, steps)
    return Moments(
        one.columns,
        mean,
        std,
        correlation=correlation,
        skewness=skewness,
        kurtosis=kurtosis,
        order=one.order,
    )


def lognormal_shape(log_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The skewness and kurtosis of exp(X) for a normal X."""
    w = np.exp(log_variance)
    return (w + 2) * np.sqrt(np.expm1(log_variance)), w**4 + 2 * w**3 + 3 * w**2 - 3


def _power(excess: np.ndarray, steps: float) -> np.ndarray:
    """(1 + excess)^steps - 1, without cancellation."""
    return np.expm1(steps * np.log1p(np.maximum(excess, -1 + 1e-15)))


def _compounded_shape(
    spread: np.ndarray, skewness: np.ndarray, kurtosis: np.ndarray, steps: float
) -> tuple[np.ndarray, np.ndarray]:
    # Below this spread the differences are rounding, and a sum has the same shape as a product.
    tiny = spread < 1e-5
    v = np.where(tiny, 1e-5, spread)
    second = _power(v**2, steps)
    third = _power(3 * v**2 + skewness * v**3, steps)
    fourth = _power(6 * v**2 + 4 * skewness * v**3 + kurtosis * v**4, steps)
    return (
        np.where(tiny, skewness / np.sqrt(steps), (third - 3 * second) / second**1.5),
        np.where(tiny, 3 + (kurtosis - 3) / steps, (fourth - 4 * third + 6 * second) / second**2),
    )
