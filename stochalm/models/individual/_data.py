"""A household's income, goals and interest at each node, which no decision changes."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochalm.base import ParameterError, counted, quoted
from stochalm.blocks import check_limits
from stochalm.errors import InputError
from stochalm.models.individual._utility import Utility
from stochalm.trees import Tree, assets_of, check_assets, columns_of, stage_times
from stochalm.trees.markets import column_path

if TYPE_CHECKING:
    from stochalm.models.individual._model import Individual

logger = logging.getLogger(__name__)

_MEANINGS = {
    "cash_return": "the interest on deposits over each period",
    "inflation": "the rise in prices over each period",
    "productivity_growth": "the growth of income beyond inflation over each period",
    "house_growth": "the rise in house prices over each period",
    "pension_return": "the pension fund's return over each period",
    "yield.10y": "the ten-year yield at each node, as a rate a year",
}


class DatedGoal(NamedTuple):
    """``cost`` is right at the nodes of the goal's stage, and ``worth`` at those up to it."""

    stage: int
    cost: np.ndarray
    worth: np.ndarray


def prepared(model: Individual, tree: Tree) -> Tree:
    """The tree with all that the rule reads, under ``household``."""
    price_return, income_return = _returns(tree)
    times = stage_times(tree)
    _check_fit(model, tree, list(price_return))
    years = np.diff(times, prepend=np.nan)[tree.stage]
    cash_return = _column(tree, "cash_return")
    data: dict[str, Any] = {
        "initial": {
            asset: np.full(len(tree), model.initial_holdings.get(asset, 0.0))
            for asset in price_return
        },
        "price_return": price_return,
        "income_return": income_return,
        "cash_return": cash_return,
        "overdraft_interest": (1 + cash_return) * (1 + model.overdraft_spread) ** years - 1,
        "income": _income(model, tree, years),
        "reference_wealth": np.full(len(tree), _reference_wealth(model, times[-1])),
    }
    if "overdraft_interest" in tree:
        data["overdraft_interest"] = _column(tree, "overdraft_interest")
        for node in np.flatnonzero(data["overdraft_interest"] <= cash_return)[:1]:
            raise InputError(
                f"at node {quoted(tree.labels[node])} an overdraft costs no more than deposits "
                'earn; put "overdraft_interest" above "cash_return"'
            )
    if model.max_overdraft is None and not model.caps_on_past_wealth:
        _warn_of_sure_gains(tree, data)
    if model.pension:
        growth = 1 + _column(tree, "pension_return")
        data["pension_growth"] = tree.path_product(growth)
        data["income_with_pension_returns"] = saved = np.zeros(len(tree))
        for nodes in map(tree.at_stage, range(1, tree.stages)):
            saved[nodes] = growth[nodes] * saved[tree.parent[nodes]] + data["income"][nodes]

    goals = dated_goals(model, tree)
    data["target"], data["payment"] = np.zeros((2, len(tree)))
    for name, goal in goals.items():
        data["target"] += goal.worth * ((tree.stage < goal.stage) | (name == "retirement"))
        data["payment"] += goal.cost * ((tree.stage == goal.stage) & (name != "retirement"))
    if model.house:
        data["house_price"] = goals["house"].cost
        data["owns_house"] = tree.stage >= goals["house"].stage
        if "mortgage_interest" in tree:
            data["mortgage_interest"] = _column(tree, "mortgage_interest")
        else:
            rate = _long_yield(tree)[tree.parent] + model.house.mortgage_spread
            data["mortgage_interest"] = (1 + rate) ** years - 1
    return tree.with_data({"household": data})


def dated_goals(model: Individual, tree: Tree) -> dict[str, DatedGoal]:
    """The goals by name, in order of date."""
    times, goals = stage_times(tree), {}

    def indexed(amount: float, stage: int) -> DatedGoal:
        ahead = times[stage] - times[tree.stage]
        cost = np.full(len(tree), amount)
        if model.index_goals:
            cost *= tree.path_product(1 + _column(tree, "inflation"))
            cost *= (1 + model.expected_inflation) ** ahead
        return DatedGoal(stage, cost, cost / (1 + _long_yield(tree)) ** ahead)

    if house := model.house:
        price = house.price * tree.path_product(1 + _column(tree, "house_growth"))
        goals["house"] = DatedGoal(_stage_of(house.year, times, ("house",)), price, price)
    for name, goal in model.goals.items():
        goals[name] = indexed(goal.amount, _stage_of(goal.year, times, ("goals", name)))
    if model.retirement_goal:
        goals["retirement"] = indexed(model.retirement_goal, tree.stages - 1)
    return dict(sorted(goals.items(), key=lambda named: named[1].stage))


def _returns(tree: Tree) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The growth of each asset's value, and the income that it pays out."""
    if "return" in tree or "price_return" not in tree:
        growth = {asset: _column(tree, f"return.{asset}") for asset in assets_of(tree)}
        return growth, {asset: np.zeros(len(tree)) for asset in growth}
    assets = assets_of(tree, "price_return")
    growth, income = (
        {asset: _column(tree, f"{key}.{asset}") for asset in assets}
        for key in ("price_return", "income_return")
    )
    return growth, income


def _income(model: Individual, tree: Tree, years: np.ndarray) -> np.ndarray:
    """That of the period: the sum of its years' pay, which rises evenly to its closing level."""
    if not model.income:
        return np.zeros(len(tree))
    growth = 1 + _column(tree, "inflation") + _column(tree, "productivity_growth")
    for node in np.flatnonzero(growth <= 0)[:1]:
        raise InputError(
            f"at node {quoted(tree.labels[node])} income falls to nothing or less; keep "
            '"inflation" plus "productivity_growth" above -1'
        )
    rise, opening = np.log(growth), model.income * tree.path_product(growth)[tree.parent]
    paid = np.divide(np.expm1(rise), -np.expm1(-rise / years), out=years.copy(), where=rise != 0)
    return np.nan_to_num(opening * paid)


def _reference_wealth(model: Individual, horizon: float) -> float:
    savings = (1 - model.consumed_share) * model.income * horizon
    return model.reference_wealth or initial_wealth(model) + savings


def _stage_of(year: float, times: np.ndarray, key: tuple[str, ...]) -> int:
    stage = 1 + int(np.abs(times[1:] - year).argmin())
    if abs(times[stage] - year) > 1e-3:
        dates = ", ".join(f"{time:g}" for time in times[1:])
        raise ParameterError(
            f"the tree has no stage in year {year:g}; give one of {dates}, or change its periods",
            (*key, "year"),
        )
    return stage


def _long_yield(tree: Tree) -> np.ndarray:
    """It is 0 at a leaf, from which nothing is discounted or lent."""
    rate = np.where(tree.is_leaf, 0, _column(tree, "yield.10y", needed=~tree.is_leaf))
    for node in np.flatnonzero(np.abs(rate) >= 1)[:1]:
        raise InputError(
            f'"yield.10y" is {rate[node]:g} at node {quoted(tree.labels[node])}; give a '
            "fraction a year (0.04 is 4%)"
        )
    return rate


def _column(tree: Tree, name: str, needed: np.ndarray | None = None) -> np.ndarray:
    """A column of rates, which by default every node but the root must have."""
    values = columns_of(tree).get(column_path(name))
    if values is None or values.dtype.kind not in "fiu":
        meaning = _MEANINGS.get(name, "a fraction for each period")
        raise InputError(
            f"the tree has no numbers for {quoted(name)}, which this household needs; give "
            f"{meaning}, or a constant under the recipe's [columns]"
        )
    needed = tree.stage > 0 if needed is None else needed
    for node in np.flatnonzero(needed & ~(values >= -1))[:1]:
        found = "missing" if np.isnan(values[node]) else f"{values[node]:g}"
        raise InputError(
            f"{quoted(name)} is {found} at node {quoted(tree.labels[node])}; give a fraction "
            "from -1 up"
        )
    return np.where(needed, values, np.nan)


def _warn_of_sure_gains(tree: Tree, data: dict[str, Any]) -> None:
    for asset, growth in data["price_return"].items():
        loses = growth + data["income_return"][asset] <= data["overdraft_interest"]
        is_sure = (tree.conditional_mean(loses) == 0) & (tree.stage > 0)
        for node in np.flatnonzero(is_sure)[:1]:
            logger.warning(
                "after node %s, %s beats the overdraft in every outcome, so the plan may borrow "
                "without end; give max_overdraft, or more branches",
                quoted(tree.labels[node]),
                quoted(asset),
            )
            return


def _check_fit(model: Individual, tree: Tree, assets: list[str]) -> None:
    periods = tree.stages - 1
    for node in np.flatnonzero(tree.is_leaf & (tree.stage < periods))[:1]:
        raise InputError(
            f"the path to node {quoted(tree.labels[node])} ends before the household retires; "
            "carry every path on to the last stage"
        )
    check_assets("initial_holdings", model.initial_holdings, assets, complete=False)
    check_assets("transaction_cost", model.transaction_cost, assets, complete=True)
    if model.caps_on_past_wealth:  # the nameless asset is the rest of that wealth
        check_limits(model.limits, [*assets, ()], stages=periods + 1)
    else:
        check_limits(model.limits, assets, stages=periods)
    for key in ("tracking_weights", "wealth_weights"):
        weights = getattr(model, key)
        if isinstance(weights, tuple) and len(weights) != periods:
            raise ParameterError(
                f"there are {len(weights)} for a tree of {counted(periods, 'period')}; give one "
                "for the end "
                "of each",
                (key,),
            )


def initial_wealth(model: Individual) -> float:
    pension = model.pension.initial if model.pension else 0.0
    return model.initial_cash + sum(model.initial_holdings.values()) + pension


def utility_of(model: Individual, reference: Any) -> Utility:
    aversion = model.interview.risk_aversion if model.interview else model.risk_aversion
    return Utility(aversion or 0.0, reference, model.utility_floor)
