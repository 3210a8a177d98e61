"""Check the data in a Russell-Yasuda tree, and the parts of a company against each other and it."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from stochalm.base import ParameterError, counted, quoted, suggestion, within
from stochalm.blocks import check_limits
from stochalm.errors import InputError
from stochalm.models.russell_yasuda._accounts import (
    DIRECT,
    GENERAL,
    Account,
    add_opening_balance,
    add_portfolio,
    mixes_at,
)
from stochalm.program import Node, Program
from stochalm.trees import Tree, assets_of

if TYPE_CHECKING:
    from stochalm.models.russell_yasuda._company import RussellYasudaCompany as Company

# Interest or income above this, a year, is taken for a percentage.
_HIGHEST_RATE = 0.9
# Of the initial assets. Many nodes earn exactly what they must, give or take a solver's tolerance.
SMALLEST_SHORTFALL = 1e-6
logger = logging.getLogger(__name__)


def split_assets(tree: Tree) -> list[str]:
    """The assets, after checking that each has a price return and an income return."""
    keys = ("price_return", "income_return")
    assets = list(dict.fromkeys(asset for key in keys for asset in assets_of(tree, key)))
    for asset in assets:
        for key in keys:
            if asset not in tree[key]:
                raise InputError(
                    f'the tree has no "{key}.{asset}"; give each asset both a price return and '
                    "an income return, which may be 0"
                )
        _check_rate(tree, f"income_return.{asset}", tree["income_return"][asset])
        total = tree["price_return"][asset] + tree["income_return"][asset]
        _refuse(tree, f"the total return of {quoted(asset)}", total, total < -1, "below -100%")
    return assets


def check_policy_data(tree: Tree, accounts: Collection[str] = ()) -> None:
    """Check the credited rate and the flows: one column each, or one for each of the accounts."""
    for key in ("credited_rate", "deposits", "principal", "interest"):
        if key not in tree:
            raise InputError(
                f'the tree has no "{key}", which this model needs; add that column, which may be 0'
            )
        data = tree[key]
        if accounts and isinstance(data, dict):
            columns = {f"{key}.{name}": column for name, column in data.items()}
            _check_accounts(key, data, accounts)
        elif len(accounts) > 1 and key != "credited_rate":
            raise InputError(
                f'the tree has one "{key}" for {len(accounts)} savings accounts; give it a column '
                f'"{key}.<account>" for each'
            )
        else:
            columns = {key: data}
        for name, column in columns.items():
            check_numbers(name, column)
            if key == "credited_rate":
                _check_rate(tree, name, column)


def check_numbers(name: str, column: object) -> None:
    """Refuse data that is not one column of numbers."""
    if not isinstance(column, np.ndarray) or column.dtype == object:
        raise InputError(f'"{name}" is not one column of numbers; give a number at each node')


def check_stage_count(count: int, tree: Tree, key: tuple[str, ...]) -> None:
    """Refuse a parameter by period that does not fit the tree."""
    if count != tree.stages - 1:
        raise ParameterError(
            f"it is given for {counted(count, 'period')}, but the tree has {tree.stages - 1}; "
            "give it for each period, or once for all",
            key,
        )


def _check_accounts(key: str, data: Collection[str], accounts: Collection[str]) -> None:
    # Flows of an account that the model lacks would vanish without a word.
    for name in data:
        if name not in accounts:
            raise InputError(
                f'the tree has "{key}.{name}", but there is no savings account {quoted(name)}; '
                f"{suggestion(name, accounts)}"
            )
    for name in accounts:
        if name not in data:
            raise InputError(f'the tree has no "{key}.{name}"; add that column, which may be 0')


def _check_rate(tree: Tree, name: str, rate: np.ndarray) -> None:
    years = np.maximum(tree.time - tree.time[tree.parent], 0)
    wrong = (rate > np.maximum(_HIGHEST_RATE * years, 0.25)) | (rate < -1)
    _refuse(tree, quoted(name), rate, wrong, "not a fraction for its period")


def _refuse(tree: Tree, what: str, values: np.ndarray, wrong: np.ndarray, why: str) -> None:
    if wrong[1:].any():
        node = 1 + int(wrong[1:].argmax())
        value = values[node]
        raise InputError(
            f"at node {quoted(tree.labels[node])}, {what} is {value:g}, which is {why}; for "
            f"{value:g}% write {value / 100:g}"
        )


def check_company(model: Company) -> None:
    """Refuse parameters that contradict each other."""
    if GENERAL in model.savings:
        raise ParameterError("this is the general account's name; rename it", ("savings", GENERAL))
    if not any(account.initial_assets for account in accounts_of(model).values()):
        raise ParameterError("the firm starts with nothing; give an account initial_assets")
    if model.end_effects and model.discount_rate <= 0:
        raise ParameterError(
            "end effects need a rate above 0 to value a perpetuity; give one", ("discount_rate",)
        )
    if model.profit_target and model.costs.profit is None:
        raise ParameterError("missing it costs nothing; add costs.profit", ("profit_target",))
    for kind, is_needed, reason in (
        ("savings_cash", model.ring_fenced, "the accounts are ring_fenced"),
        ("general_cash", model.exogenous is not None, "there is an exogenous account"),
    ):
        if is_needed and getattr(model.costs, kind) is None:
            raise ParameterError(f"this key is required, as {reason}; add it", ("costs", kind))
        if not is_needed and getattr(model.costs, kind) is not None:
            raise ParameterError(f"it applies only if {reason}; remove it", ("costs", kind))
    _check_loans_and_classes(model)


def _check_loans_and_classes(model: Company) -> None:
    terms: dict[str, int] = {}
    for number, loans in enumerate(model.loans):
        for asset in loans.assets:
            if terms.setdefault(asset, number) != number:
                raise ParameterError(
                    f"{quoted(asset)} has bounds already; name it once", ("loans", number)
                )
    for number, group in enumerate(model.merged_classes):
        key = ("merged_classes", number)
        if len({terms.get(asset) for asset in group.weights}) > 1:
            raise ParameterError(
                "it merges loans with assets that have other bounds, or none; put all its assets "
                "in one entry of loans, or split it",
                key,
            )
        for other in model.merged_classes[:number]:
            if other.name == group.name:
                raise ParameterError("another class has this name; rename one", (*key, "name"))
            if other.from_stage == group.from_stage and other.weights.keys() & group.weights.keys():
                raise ParameterError(
                    f"it shares an asset with {quoted(other.name)}; put that in one of them", key
                )


def check_against(model: Company, tree: Tree, assets: Sequence[str], horizon: float) -> None:
    """Refuse what does not fit the tree, and warn of what looks unintended."""
    check_policy_data(tree, model.savings)
    for key in ("premiums", "claims", "general_liability"):
        if key in tree:
            check_numbers(key, tree[key])
    for kind, cost in model.costs:
        if isinstance(cost, tuple):
            check_stage_count(len(cost), tree, ("costs", kind))
    if model.end_effects:
        _check_last_period(model, tree)
    _check_names(model, assets)
    _check_regulations(model, assets, stages=tree.stages - 1)
    _warn_of_short_years(model, tree)
    if model.exogenous:
        _warn_of_cheap_money(model, tree, assets, horizon)


def _check_last_period(model: Company, tree: Tree) -> None:
    before = tree.parent[tree.is_leaf]
    if (before == 0).any() or (tree.time[tree.is_leaf] <= tree.time[before]).any():
        raise ParameterError(
            "each path needs a period up to the horizon and one beyond it; lengthen the tree, or "
            "set this to false",
            ("end_effects",),
        )
    if np.isin(tree.stage[tree.is_leaf], model.interim_stages).any():
        raise ParameterError(
            "the period of the end effects must close a year; leave its stage out",
            ("interim_stages",),
        )


def _within(account: str) -> AbstractContextManager[None]:
    return within(GENERAL) if account == GENERAL else within("savings", account)


def _check_names(model: Company, assets: Sequence[str]) -> None:
    def check(names: Iterable[str], *key: str | int) -> None:
        for name in names:
            if name not in assets:
                raise ParameterError(
                    f"the tree has no asset {quoted(name)}; {suggestion(name, assets)}", key
                )

    for number, loans in enumerate(model.loans):
        check(loans.assets, "loans", number, "assets")
    for number, group in enumerate(model.merged_classes):
        check(group.weights, "merged_classes", number, "weights")
        if group.name in assets:
            raise ParameterError(
                "an asset has this name; choose another", ("merged_classes", number, "name")
            )
    for name, account in accounts_of(model).items():
        with _within(name):
            for vehicle, held in (account.holdings or {}).items():
                check(held, "holdings", vehicle)
            check(account.initial_loans, "initial_loans")
            for asset in account.initial_loans:
                if (asset, DIRECT) not in account.allowed(assets):
                    raise ParameterError(
                        "the account may not hold this; add it to holdings.direct",
                        ("initial_loans", asset),
                    )


def _check_regulations(model: Company, assets: Sequence[str], stages: int) -> None:
    """Each table of limits alone, which tells the culprit, and then all of them together."""
    accounts = accounts_of(model)
    for name, account in accounts.items():
        with _within(name):
            check_limits(account.limits, account.allowed(assets), stages=stages)
    of_firm = dict.fromkeys(key for account in accounts.values() for key in account.allowed(assets))
    check_limits(model.limits, of_firm, stages=stages)

    limits = [*model.limits, *(limit for account in accounts.values() for limit in account.limits)]
    changes = {0, 1, *(group.from_stage for group in model.merged_classes)}
    changes |= {at + step for limit in limits for at in limit.stages or () for step in (0, 1)}
    for stage in sorted(changes & set(range(stages))):
        if not _has_portfolio(model, assets, stage):
            given = "initial assets and loans" if stage == 0 else "merged classes"
            raise ParameterError(
                f"no portfolio meets the limits of the firm and of its accounts at stage {stage}, "
                f"given the {given}; loosen one",
                ("limits",),
            )


def _has_portfolio(model: Company, assets: Sequence[str], stage: int) -> bool:
    accounts = accounts_of(model)

    def rule(m: Any, node: Node, parent: Any) -> None:
        mixes = mixes_at(stage, accounts, model.merged_classes, assets)
        add_portfolio(m, mixes, accounts, model.limits, stage)
        if stage == 0:
            add_opening_balance(m, accounts)
        else:
            # Limits are shares, so this asks only that no account be forced to stay empty.
            investing = list(dict.fromkeys(name for name, _, _ in mixes))
            m.invest = pyo.Constraint(investing, rule=lambda _, name: m.value[name] >= 1)

    return Program(Tree([-1]), rule).solve("ef").status != "infeasible"


def _warn_of_short_years(model: Company, tree: Tree) -> None:
    closes = ~np.isin(tree.stage, [0, *model.interim_stages])
    last_close = tree.path_max(np.where(closes, tree.time, -np.inf))[tree.parent]
    too_soon = closes & (tree.time - last_close < 0.9)
    if too_soon.any():
        logger.warning(
            "stage %d closes a financial year less than a year after the last; list the stages "
            "that are not year ends in interim_stages",
            tree.stage[too_soon.argmax()],
        )


def _warn_of_cheap_money(model: Company, tree: Tree, assets: Sequence[str], horizon: float) -> None:
    """The exogenous account has no floor, so only the costs keep the firm from levering up."""
    growth = 1 + model.discount_rate
    weight = growth ** (horizon - tree.time)
    # What a unit of money at a node can add to the objective, in the best asset at every step.
    worth = weight.copy()
    counts = ~tree.is_leaf if model.end_effects else np.ones(len(tree), dtype=bool)
    gross = np.array([1 + tree["price_return"][a] + tree["income_return"][a] for a in assets])
    idle = weight.copy()
    for stage in range(tree.stages - 1, 1, -1):
        here, above = tree.at_stage(stage), tree.at_stage(stage - 1)
        family, size = tree.parent[here] - above.start, above.stop - above.start
        chance = tree.conditional_probability[here]
        final = weight[tree.parent[here]]
        invested = np.where(counts[here], gross[:, here] * worth[here], final) * chance
        kept = np.where(counts[here], idle[here], final) * chance
        inner = ~tree.is_leaf[above]
        best = np.max([np.bincount(family, row, size) for row in invested], axis=0)
        worth[above] = np.where(inner, best, worth[above])
        idle[above] = np.where(inner, np.bincount(family, kept, size), idle[above])

    for stage in range(1, tree.stages - 1):
        here = tree.at_stage(stage)
        gain = float(np.max((worth[here] - idle[here]) / weight[here]))
        for kind in ("general_cash", "profit")[: 1 if stage in model.interim_stages else 2]:
            cost = model.costs.at(kind, stage)
            if cost is not None and cost.steepest < gain:
                logger.warning(
                    "costs.%s: a unit drawn from the exogenous account at stage %d costs at most "
                    "%.3g but may earn %.3g, so the program may be unbounded; raise the last slope",
                    *(kind, stage, cost.steepest, gain),
                )
                return


def accounts_of(model: Company) -> dict[str, Account]:
    """The savings accounts and the general account, by name."""
    return {**model.savings, GENERAL: model.general}
