"""Designing a ULLIG contract: what it risks and costs under other terms."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import ParameterError, Parameters, Rate, Share
from stochalm.errors import NoSolutionError
from stochalm.models.ullig._tables import outcomes
from stochalm.models.ullig._tree import warn_of_arbitrage
from stochalm.program import Program
from stochalm.result import Result
from stochalm.trees import Tree

if TYPE_CHECKING:
    from stochalm.models.ullig._model import ULLIG

_SCAN_STEPS, _RATE_TOLERANCE = 20, 1e-5
# A chance is a sum of many probabilities, and so may miss an equal limit by a rounding.
_SAME_CHANCE = 1e-12


class _Arguments(Parameters):
    guarantee_rates: tuple[Rate, ...] | None = None
    bond_rates: tuple[Rate, ...] | None = None
    probability: Share = 0.0
    between: tuple[Rate, Rate] = (0.0, 0.0)


def shortfall_by_rates(
    model: ULLIG,
    market: Tree,
    guarantee_rates: Sequence[float] | None,
    bond_rates: Sequence[float] | None,
) -> pd.DataFrame:
    """The objective and the outcome over all ends, a row for each pair of rates."""
    lists: dict[str, Any] = {"guarantee_rates": guarantee_rates, "bond_rates": bond_rates}
    given = _Arguments(**lists)
    if given.guarantee_rates:
        _require_guarantee_rate(model)
    program, rates = model._program(market), market["rate"]
    bond_rates = given.bond_rates or [float(rates[0])]
    markets = {rate: market.with_data({"rate": rates + (rate - rates[0])}) for rate in bond_rates}
    for rate, shifted in markets.items():
        warn_of_arbitrage(shifted, f"with a bond rate of {rate:g}, ")
    rows = {}
    for pair in product(given.guarantee_rates or [model.guarantee_rate], markets):
        result = _solved_with(program, model, pair[0], markets[pair[1]])
        outcome = outcomes(model, result).loc["any"].drop("chance %")
        rows[pair] = {"objective": result.objective, **outcome}
    index = pd.MultiIndex.from_tuples(list(rows), names=["guarantee_rate", "bond_rate"])
    return pd.DataFrame(list(rows.values()), index)


def highest_guarantee(
    model: ULLIG, market: Tree, probability: float, between: tuple[float, float]
) -> float:
    """Step down to the first affordable rate, then bisect between it and the one above."""
    least, most = _Arguments(probability=probability, between=between).between
    if least >= most:
        raise ParameterError("give the lower rate first, and then a higher one", ("between",))
    _require_guarantee_rate(model)
    program = model.program(market)

    def chance_at(rate: float) -> float:
        result = _solved_with(program, model, rate, market)
        return float(outcomes(model, result).loc["any", "chance of shortfall %"]) / 100

    high = most
    for low in np.linspace(most, least, _SCAN_STEPS + 1).tolist():
        if (found := chance_at(low)) <= probability + _SAME_CHANCE:
            break
        high = low
    else:
        raise NoSolutionError(
            f"no guarantee rate from {least:g} to {most:g} keeps the chance of a shortfall within "
            f"{probability:g}: at {least:g} it is {found:.4g}; lower the first rate of between, or "
            "raise shortfall_penalty"
        )
    while high - low > _RATE_TOLERANCE:
        middle = (low + high) / 2
        low, high = (
            (middle, high) if chance_at(middle) <= probability + _SAME_CHANCE else (low, middle)
        )
    return low


def super_replication_price(program: Program, market: Tree) -> float:
    """The optimum of the program that minimises the first payment."""
    warn_of_arbitrage(market)
    return float(_solved(program, "for the super-replication price").root["price"])


def _require_guarantee_rate(model: ULLIG) -> None:
    if model.guarantee_rate is None:
        raise ParameterError(
            f'"{model.guarantee}" has no guarantee rate to vary; choose another', ("guarantee",)
        )


def _solved_with(program: Program, model: ULLIG, rate: float | None, market: Tree) -> Result:
    # Both rates reach the rule through the tree alone, so it need not be traced again.
    tree = model.model_copy(update={"guarantee_rate": rate}).contract_tree(market)
    case = f"with a guarantee rate of {rate} and a bond rate of {market['rate'][0]:g}"
    return _solved(program.with_tree(tree), case)


def _solved(program: Program, case: str) -> Result:
    result = program.solve()
    if result.status != "optimal":
        raise NoSolutionError(" ".join([f"{case} the status is {result.status}.", *result.notes]))
    return result
