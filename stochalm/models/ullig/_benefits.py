"""What a unit-linked contract pays on death, on surrender and at maturity.

Z is the fund's level, b the deposit, and P_s the payment at time s: b at the root, and then the
premiums. Each function gives its formula at every node of the market tree.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochalm.base import Amount, Parameters
from stochalm.trees import Tree

if TYPE_CHECKING:
    from stochalm.models.ullig._model import ULLIG

# Tables round times such as a twelfth of a year.
SAME_TIME = 1e-6

_SU2001_INVESTED, _SU2001_LATER_LOCK, _SU2001_CAP = 0.98, 0.8, 10.0
_SU2001_FACTORS = {
    40: {"male": 1.09, "female": 1.24},
    50: {"male": 1.04, "female": 1.08},
    60: {"male": 1.014, "female": 1.03},
    75: {"male": 1.004, "female": 1.008},
}


class Benefit(Parameters):
    """The larger of the sum ``at_least`` and a weighted sum, whose weights are the other keys."""

    at_least: Amount = 0.0
    deposit: Amount = 0.0
    premium: Amount = 0.0
    """Of one year's premium."""
    contributions: Amount = 0.0
    """Of the deposit and the premiums paid so far."""
    units: Amount = 0.0
    """Of what the contributions would be worth had they all bought the fund."""
    rise: Amount = 0.0
    """Of the amount, if any, by which the units exceed the contributions."""
    portfolio: Amount = 0.0
    """Of the insurer's bond and fund for this contract."""


def as_benefit(given: float | Benefit | str | None) -> Benefit:
    """A death benefit or surrender value as weights. SU 2001's has none."""
    if isinstance(given, Benefit):
        return given
    return Benefit(at_least=given) if isinstance(given, float) else Benefit()


def early_benefit(
    model: ULLIG, given: float | Benefit | str | None, market: Tree, payments: np.ndarray
) -> np.ndarray:
    """What is owed on death or surrender. The rule adds any share of the portfolio."""
    fund = market["fund"]
    if given == "su2001":
        return _su2001_death_benefit(model, fund)
    terms = as_benefit(given)
    # A contract that ends at a node pays no premium there.
    contributions = market.path_sum(payments) - payments
    units = fund * (market.path_sum(payments / fund) - payments / fund)
    weighted = (
        terms.deposit * model.deposit
        + terms.premium * model.premium
        + terms.contributions * contributions
        + terms.units * units
        + terms.rise * np.maximum(units - contributions, 0)
    )
    return weighted if terms.portfolio else np.maximum(weighted, terms.at_least)


def _su2001_death_benefit(model: ULLIG, fund: np.ndarray) -> np.ndarray:
    """Q (Z + min(f Z, 10)), with f by sex and by the age at the root."""
    assert model.age is not None and model.sex is not None
    bands = (factors for oldest, factors in _SU2001_FACTORS.items() if model.age <= oldest)
    factor = next(bands, {}).get(model.sex, 1.0)
    return _su2001_units(model, fund) * (fund + np.minimum(factor * fund, _SU2001_CAP))


def _su2001_units(model: ULLIG, fund: np.ndarray) -> float:
    return _SU2001_INVESTED * model.deposit / fund[0]


def guarantee(model: ULLIG, market: Tree, payments: np.ndarray) -> np.ndarray:
    """What is owed at maturity, the time T.

    annual-increase     sum_s P_s (1 + g)^(T - s)
    yield-to-maturity   f sum_s P_s max(Z_T / Z_s, (1 + g)^(T - s))
    su2001              Q max(max_(s <= T1) Z_s, 0.8 max_(s >= T1) Z_s),  Q = 0.98 b / Z_0
    """
    fund, time = market["fund"], market.time
    if model.lock_in_years is not None:
        locked = np.where(time - time[0] <= model.lock_in_years + SAME_TIME, 1, _SU2001_LATER_LOCK)
        return _su2001_units(model, fund) * market.path_max(locked * fund)

    assert model.guarantee_rate is not None
    owed, paid_at = np.zeros(len(market)), market.parent
    for _ in range(market.stages - 1):
        growth = (1 + model.guarantee_rate) ** (time - time[paid_at])
        if model.guarantee_factor is not None:
            growth = model.guarantee_factor * np.maximum(fund / fund[paid_at], growth)
        owed += np.where(paid_at >= 0, payments[paid_at] * growth, 0)
        paid_at = market.parent[np.maximum(paid_at, 0)]
    return owed
