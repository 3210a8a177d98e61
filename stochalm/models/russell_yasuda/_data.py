"""Check the data that the Russell-Yasuda models read from a tree."""

from collections.abc import Collection

import numpy as np

from stochalm.base import ParameterError, counted, quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees import Tree, assets_of

# Interest or income above this, a year, is taken for a percentage.
_HIGHEST_RATE = 0.9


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
