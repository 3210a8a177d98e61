"""The tree of a unit-linked contract: the market times the client's fate, with what is owed.

Z is the fund's level, b the deposit, and P_s the payment at time s: b at the root, and then the
premiums. The function of each benefit gives its formula at every node of the market tree.
"""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from stochalm.base import Amount, ParameterError, Parameters, quoted
from stochalm.errors import InputError
from stochalm.trees import Tree, flattened, tree_of_columns
from stochalm.trees.check import arbitrage_warning
from stochalm.trees.transform import mortality_tree, tensor_product

if TYPE_CHECKING:
    from stochalm.models.ullig._model import ULLIG

logger = logging.getLogger(__name__)

_MEANINGS = {"fund": "the fund's level", "rate": "the bond's yearly rate over the coming period"}
# Tables round times such as a twelfth of a year.
SAME_TIME = 1e-6

_SU2001_INVESTED, _SU2001_LATER_LOCK, _SU2001_CAP = 0.98, 0.8, 10.0
_SU2001_FACTORS = {
    40: {"male": 1.09, "female": 1.24},
    50: {"male": 1.04, "female": 1.08},
    60: {"male": 1.014, "female": 1.03},
    75: {"male": 1.004, "female": 1.008},
}


def contract_tree(model: ULLIG, market: Tree) -> Tree:
    """The product, with the returns, payments, discount and benefit of each node."""
    _check_market(market)
    times = market.time[[market.at_stage(stage).start for stage in range(market.stages)]]
    times = times - times[0]
    if (model.lock_in_years or 0) > times[-1] + SAME_TIME:
        raise ParameterError(
            f"the tree ends after {times[-1]:g} years; give at most that", ("lock_in_years",)
        )
    deaths, lapses = _deaths_and_lapses(model, times)
    fate = mortality_tree(deaths.tolist(), lapse_probabilities=lapses.tolist())

    # Without its times, the market's stages cannot differ from the fate's by a rounding.
    positions = Tree(
        market.parent,
        market.conditional_probability,
        data={"position": np.arange(len(market))},
        labels=market.labels,
    )
    product = tensor_product(positions, fate)
    at, status = product["position"].astype(int), product["status"]

    fund, returns = market["fund"], _returns(market)
    years, coming = times[market.stage], np.append(np.diff(times), 0)[market.stage]
    if model.discount_rate == "path":
        discount = 1 / market.path_product(1 + returns["bond"])
    else:
        discount = (1 + model.discount_rate) ** -years
    payments = np.where(market.stage == 0, model.deposit, model.premium * coming)
    benefits = {
        "dead": early_benefit(model, model.death_benefit, market, payments),
        "lapsed": early_benefit(model, model.surrender_value, market, payments),
        "matured": guarantee(model, market, payments),
    }

    probability = product.conditional_probability
    if model.lapse_sensitivity:
        force = (fund[0] / fund[at]) ** model.lapse_sensitivity
        probability = probability * _lapse_weights(product, lapses, force)
    paying = (status == "alive") & (product.stage > 0)
    data = {
        "status": status,
        "death_probability": product["death_probability"],
        "fund": fund[at],
        "rate": market["rate"][at],
        "return": {asset: column[at] for asset, column in returns.items()},
        "premium": np.where(paying, payments[at], np.nan),
        "net_factor": np.where(paying, model.annual_net_factor ** coming[at], np.nan),
        "discount": discount[at],
        "benefit": np.select(
            [status == end for end in benefits], [owed[at] for owed in benefits.values()], np.nan
        ),
    }
    columns = dict(flattened(data))
    return tree_of_columns(product.parent, probability, market.time[at], product.labels, columns)


def _returns(market: Tree) -> dict[str, np.ndarray]:
    """Over the period that ends at each node, and NaN at the root."""
    fund, time, parent = market["fund"], market.time, market.parent[1:]
    growth = {
        "bond": (1 + market["rate"][parent]) ** (time[1:] - time[parent]),
        "fund": fund[1:] / fund[parent],
    }
    return {asset: np.append(np.nan, gross - 1) for asset, gross in growth.items()}


def warn_of_arbitrage(market: Tree, case: str = "") -> None:
    """Warn of nodes where the fund is sure to beat the bond, or to trail it."""
    if found := arbitrage_warning(market.with_data({"return": _returns(market)})):
        logger.warning("%s%s", case, found)


def _deaths_and_lapses(model: ULLIG, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of each period, from those of each year at a constant force within it."""
    years = max(math.ceil(times[-1] - SAME_TIME), 1)
    yearly = {
        "death_probabilities": model.death_probabilities,
        "lapse_probabilities": model.lapse_probabilities or 0.0,
    }
    if model.life_table:
        assert model.age is not None and model.sex is not None
        yearly["death_probabilities"] = model.life_table.death_probabilities(
            model.age, model.sex, years
        )
    for key, given in yearly.items():
        if isinstance(given, tuple) and len(given) != years:
            raise ParameterError(
                f"there are {len(given)}, but a tree of {times[-1]:g} years needs {years}; give "
                "one for each year, or one number for all",
                (key,),
            )
    overlap = np.diff(np.clip(times[:, None] - np.arange(years), 0, 1), axis=0)
    deaths, lapses = (1 - ((1 - np.array(q)) ** overlap).prod(axis=1) for q in yearly.values())
    return deaths, lapses


def _lapse_weights(product: Tree, lapses: np.ndarray, force: np.ndarray) -> np.ndarray:
    """What moves probability between living and lapsed twins, as the force of lapse is scaled."""
    weights, status = np.ones(len(product)), product["status"]
    usual = np.append(0, lapses)[product.stage]
    staying = (1 - usual) ** force
    np.divide(staying, 1 - usual, out=weights, where=status == "alive")
    np.divide(1 - staying, usual, out=weights, where=status == "lapsed")
    return weights


def _check_market(market: Tree) -> None:
    """Refuse a tree that lacks the fund or the rate, or has no single date of maturity."""
    for key, meaning in _MEANINGS.items():
        if key not in market or isinstance(market[key], dict):
            raise InputError(
                f'the tree has no "{key}", which this model needs; give it a column "{key}" with '
                f"{meaning}, at the root too"
            )
        if market[key].dtype == object:
            raise InputError(f'"{key}" holds something other than numbers; give {meaning}')
    if market.stages < 2:
        raise InputError("the tree has only a root; give it at least one period")

    def refuse(faulty: np.ndarray, cause: str, values: np.ndarray) -> None:
        for node in np.flatnonzero(faulty)[:1]:
            raise InputError(f"node {quoted(market.labels[node])} {cause.format(values[node])}")

    fund, rate, time, stage = market["fund"], market["rate"], market.time, market.stage
    refuse(
        market.is_leaf & (stage < stage[-1]),
        "ends at stage {}, before maturity; carry every path of the market on to the last stage",
        stage,
    )
    refuse(
        np.abs(time - time[np.searchsorted(stage, stage)]) > SAME_TIME,
        "has time {:g}, unlike the first node of its stage; give each stage one time",
        time,
    )
    refuse(np.isnan(fund), f'has no "fund"; give {_MEANINGS["fund"]}, at the root too', fund)
    refuse(
        (fund <= 0) | np.isinf(fund),
        'has a "fund" of {:g}; give a level above 0, not a return',
        fund,
    )
    refuse(np.isnan(rate) & ~market.is_leaf, f'has no "rate"; give {_MEANINGS["rate"]}', rate)
    refuse(
        ((rate <= -1) | (rate >= 1)) & ~market.is_leaf,
        'has a "rate" of {:g}; give a fraction between -1 and 1, such as 0.04 for 4%',
        rate,
    )


class Benefit(Parameters):
    """The larger of the sum ``at_least`` and a weighted sum, whose weights are the other keys.

    Args:
        at_least: the least that is paid, in money.
        deposit: the weight of the deposit.
    """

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
