"""Measures of risk over one period, and the search for the alpha that meets a target for one."""

import logging
import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from stochalm.base import ParameterError, quantiles

_logger = logging.getLogger(__name__)

# The search moves the log of alpha / (1 - alpha), in which a change of currency is only a shift.
_STEP, _WIDEST, _DECIMALS = 2.0, 26.0, 6
_CLOSE_ENOUGH = 1e-5
_WORTH_A_WARNING = 1e-3


def deviation(gains: np.ndarray, probability: np.ndarray) -> float:
    """The standard deviation."""
    return math.sqrt(probability @ (gains - probability @ gains) ** 2)


def value_at_risk(gains: np.ndarray, probability: np.ndarray, confidence: float) -> float:
    """The least loss that is not exceeded with the given confidence."""
    return float(quantiles(-gains, probability, confidence))


def attribution(
    positions: Mapping[str, float], returns: Mapping[str, np.ndarray], probability: np.ndarray
) -> pd.DataFrame:
    """Each position's expected gain, its deviation alone, and its part of the total deviation.

    The part is cov(own gain, total gain) / deviation of the total, so the parts sum to the whole.
    """
    gains = np.array([held * returns[name] for name, held in positions.items()])
    means = gains @ probability
    centred = gains - means[:, None]
    total = deviation(gains.sum(axis=0), probability)
    parts = centred @ (probability * centred.sum(axis=0)) / (total or 1.0)
    columns = {
        "expected gain": [*means, means.sum()],
        "risk alone": [*np.sqrt(centred**2 @ probability), total],
        "risk contribution": [*parts, total],
    }
    table = pd.DataFrame(columns, pd.Index([*positions, "total"], name="position"))
    table["share of risk %"] = 100 * table["risk contribution"] / (total or np.nan)
    return table


def alpha_for(target: float, risk_at: Callable[[float], float], *, start: float, key: str) -> float:
    """The alpha whose optimal positions have the target's risk, by Brent's method.

    Every trial lies on a fixed grid, so ranks that differ in a last digit still agree.
    """
    from scipy.optimize import brentq

    risks: dict[float, float] = {}

    def excess(log_odds: float) -> float:
        alpha = _alpha(log_odds)
        if alpha not in risks:
            risks[alpha] = risk_at(alpha)
        relative = risks[alpha] / target - 1
        return 0.0 if abs(relative) < _CLOSE_ENOUGH else relative

    here = math.log(start / (1 - start)) if 0 < start < 1 else 0.0
    step = _STEP if excess(here) < 0 else -_STEP
    while excess(here) * step < 0 and here * step < _WIDEST * _STEP:
        here += step
    if excess(here) * step > 0:
        brentq(excess, here - step, here, xtol=10.0**-_DECIMALS)

    allowed = {a: risk for a, risk in risks.items() if risk < target * (1 + _CLOSE_ENOUGH)}
    if not allowed:
        raise ParameterError(
            f"no alpha brings the risk down to {target:.6g}; the least is "
            f"{min(risks.values()):.6g}, so raise the target or loosen the bounds",
            (key,),
        )
    most = max(allowed.values())
    if most > target * (1 - _WORTH_A_WARNING):
        alpha = max(allowed, key=allowed.__getitem__)
    else:
        # Beyond the first alpha that reaches the bounds, more only drowns the shortfall costs.
        alpha = min(a for a, risk in allowed.items() if risk >= most - _CLOSE_ENOUGH * target)
        _logger.warning(
            "%s: no alpha spends the target of %.6g; the positions take %.6g. Wider bounds may "
            "let them take more",
            key,
            target,
            allowed[alpha],
        )
    _logger.info("Alpha %.9g gives a %s of %.6g (%d solves)", alpha, key, risks[alpha], len(risks))
    return alpha


def _alpha(log_odds: float) -> float:
    return 1 / (1 + math.exp(-round(log_odds, _DECIMALS)))
