"""Give a tree the prices, costs and forecasts that the risk-control rule reads."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import ParameterError, quoted, suggestion, within
from stochalm.errors import InputError
from stochalm.models.risk_control._forecast import Forecast
from stochalm.trees import Tree, assets_of, check_assets

if TYPE_CHECKING:
    from stochalm.models.risk_control._model import RiskControl

_BY_STOCK = ("initial_prices", "cost_per_share", "transaction_cost", "impact", "volume")
_BY_PERIOD = (
    "cash_rate", "cash_flows", "tracking_aversion", "variance_aversion", "downside_aversion",
    "drawdown_aversion",
)  # fmt: skip
_NO_SPREAD = 1e-12  # a deviation that is only rounding


def stocks_of(model: RiskControl, names: list[str]) -> list[str]:
    """All but the index, once the parameters are known to fit them."""
    stocks = [name for name in names if name != model.index]
    if not stocks:
        raise InputError("there is no stock besides the index; add the returns of some")
    for key in _BY_STOCK:
        check_assets(key, getattr(model, key), stocks, complete=True)
    check_assets("initial_shares", model.initial_shares, stocks, complete=False)
    with within("forecast"):
        for key in ("mean", "std", "beta"):
            given = getattr(model.forecast, key)
            check_assets(key, given, stocks, complete=False)
            for stock in [stock for stock in stocks if given is not None and stock not in given]:
                raise ParameterError(f"{quoted(stock)} is missing; give every stock", (key,))
    with within("limits"):
        model.limits.check_against(stocks)
    return stocks


def by_stock(value: Any, stocks: list[str]) -> np.ndarray:
    """A parameter that is one number, or one for each stock."""
    return np.array([value[stock] if isinstance(value, dict) else value for stock in stocks], float)


def cost_rates(model: RiskControl, stocks: list[str], price: np.ndarray) -> list[np.ndarray]:
    """The cost of trading the money t is ``linear |t| + quadratic t^2``."""
    linear = by_stock(model.cost_per_share, stocks) / price + by_stock(
        model.transaction_cost, stocks
    )
    return [linear, by_stock(model.impact, stocks) / (price * by_stock(model.volume or 1, stocks))]


def opening_wealth(model: RiskControl, stocks: list[str]) -> float:
    """The cash, and the shares at the initial prices."""
    shares = [model.initial_shares.get(stock, 0.0) for stock in stocks]
    wealth = model.initial_cash + float(by_stock(model.initial_prices, stocks) @ shares)
    if wealth <= 0:
        raise ParameterError(
            f"with them the fund is worth {wealth:g}; add the proceeds of short sales to "
            "initial_cash",
            ("initial_shares",),
        )
    return wealth


def check_window(model: RiskControl, stocks: list[str]) -> None:
    """Refuse a covariance from so few days that some portfolio would seem to have no risk."""
    is_capped = model.limits.max_cat_risk is not None or model.limits.caps_positions(stocks)
    if model.window <= len(stocks) and not is_capped:
        raise ParameterError(
            f"{model.window} days cannot show the risk of {len(stocks)} stocks; give more days "
            "than stocks, or a limit such as max_cat_risk",
            ("window",),
        )


def unknown_index(index: str, names: list[str]) -> ParameterError:
    """The error for an index that is not among the returns."""
    remedy = suggestion(index, names)
    return ParameterError(f"there are no returns for {quoted(index)}; {remedy}", ("index",))


def with_history_used(model: RiskControl, tree: Tree) -> RiskControl:
    """The model with the forecasts and prices that the end of its history gives."""
    names = assets_of(tree)
    if model.index is not None and model.index not in names and model.history is None:
        raise unknown_index(model.index, names)
    stocks = stocks_of(model, names)
    if model.history is None:
        return model
    check_window(model, stocks)
    returns = {name: r[-model.window :] for name, r in model.history.returns(model.prices).items()}
    update: dict[str, Any] = {"forecast": model.forecast.completed(returns, stocks, model.index)}
    if model.prices:
        update["initial_prices"] = {stock: model.history.columns[stock][-1] for stock in stocks}
    return model.model_copy(update=update | {"history": None})


def prepared(model: RiskControl, tree: Tree) -> Tree:
    """The tree with what each node knows of the period ahead. The model has used its history."""
    stocks = stocks_of(model, assets_of(tree))
    for key in _BY_PERIOD:
        if isinstance(given := getattr(model, key), tuple) and len(given) != tree.stages - 1:
            raise ParameterError(
                f"there are {len(given)}; give one for each period, and so {tree.stages - 1}",
                (key,),
            )
    returns = np.column_stack([_returns(tree, stock) for stock in stocks])
    price = by_stock(model.initial_prices, stocks) * tree.path_product(1 + returns)
    price[tree.is_leaf] = np.nan
    for node, stock in np.argwhere(price <= 0)[:1]:
        raise InputError(
            f"{quoted(stocks[stock])} is worthless at node {quoted(tree.labels[node])}, which "
            "trades; keep its return there above -100%"
        )
    past = tree.time - tree.time[np.maximum(tree.parent, 0)]
    ahead = tree.conditional_mean(past)
    surprise = returns - tree.conditional_mean(returns)[tree.parent]
    forecast = _forecasts(model, tree, stocks, surprise, ahead)
    _refuse_arbitrage(model, tree, stocks)

    def named(values: np.ndarray) -> Any:
        return values if values.ndim == 1 else dict(zip(stocks, values.T, strict=True))

    linear, quadratic = cost_rates(model, stocks, price)
    data = {
        "price": price, "linear_cost": linear, "quadratic_cost": quadratic, "surprise": surprise,
        "years_past": past, "years_ahead": ahead,
        "opening_wealth": np.full(len(tree), opening_wealth(model, stocks)),
    }  # fmt: skip
    return tree.with_data(
        {key: named(values) for key, values in data.items()}
        | {"forecast": {key: named(values) for key, values in forecast.items()}}
    )


def _returns(tree: Tree, name: str) -> np.ndarray:
    returns = np.append(np.nan, tree["return"][name][1:])
    for node in 1 + np.flatnonzero(~(returns[1:] >= -1))[:1]:
        raise InputError(
            f'node {quoted(tree.labels[node])} has no valid "return.{name}"; give it one'
        )
    return returns


def _forecasts(
    model: RiskControl, tree: Tree, stocks: list[str], surprise: np.ndarray, years: np.ndarray
) -> dict[str, np.ndarray]:
    """Each node's moments over its children, unless the model has others."""
    mean_of, given = tree.conditional_mean, model.forecast
    found = {
        "mean": mean_of(np.column_stack([tree["return"][stock] for stock in stocks])),
        "std": np.sqrt(mean_of(surprise**2)),
    }
    if model.index in tree["return"]:
        index = _returns(tree, str(model.index))
        found["index_mean"] = mean_of(index)
        index = index - found["index_mean"][tree.parent]
        found["index_std"] = np.sqrt(mean_of(index**2))
        variance = np.where(found["index_std"] > _NO_SPREAD, found["index_std"] ** 2, np.nan)
        found["beta"] = mean_of(surprise * index[:, None]) / variance[:, None]
    for key in Forecast.model_fields.keys() - {"correlation"}:
        if (value := getattr(given, key)) is not None:
            scale = years ** (0 if key == "beta" else 0.5 if key.endswith("std") else 1)
            found[key] = np.multiply.outer(
                scale, by_stock(value, stocks) if isinstance(value, dict) else value
            )

    needed = ["beta"] * needs_beta(model)
    needed += ["index_mean", "index_std"] * bool(np.any(model.tracking_aversion))
    for key in needed:
        if key not in found:
            raise ParameterError(
                f"tracking risk and limits on beta need an index; name it, or give forecast.{key}",
                ("index",),
            )
        _refuse_gaps(tree, found[key], "the index does not vary, so no stock has a beta", "beta")
    found["target"] = found["mean"]
    if model.downside_shift:
        spread = np.where(found["std"] > _NO_SPREAD, found["std"], np.nan)
        found["target"] = found["mean"] + model.downside_shift * np.abs(found["mean"]) / spread
        cause = "a stock does not vary, and downside_shift divides by its deviation"
        _refuse_gaps(tree, found["target"], cause, "std")
    return dict(sorted(found.items()))


def _refuse_gaps(tree: Tree, values: np.ndarray, cause: str, key: str) -> None:
    lacking = np.isnan(values).reshape(len(tree), -1).any(axis=1) & ~tree.is_leaf
    for node in np.flatnonzero(lacking)[:1]:
        raise InputError(
            f"after node {quoted(tree.labels[node])} {cause}; give it more children, or give "
            f"forecast.{key}"
        )


def _refuse_arbitrage(model: RiskControl, tree: Tree, stocks: list[str]) -> None:
    """So few children leave some portfolio without risk, and only costs would bound it."""
    if model.forecast.std is not None or model.limits.caps_positions(stocks):
        return
    children = np.bincount(tree.parent[1:], tree.conditional_probability[1:] > 0, len(tree))
    enough = len(stocks) + 1 if model.limits.max_cat_risk is None else 2
    for node in np.flatnonzero((children < enough) & ~tree.is_leaf)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[node])} has too few children ({children[node]:.0f}) to "
            f"show the risk of {len(stocks)} stocks, so some portfolio would seem to have none; "
            f"give it {len(stocks) + 1}, a history, forecast.std, or a limit such as max_short"
        )


def needs_beta(model: RiskControl) -> bool:
    limits = model.limits.min_beta, model.limits.max_beta
    return bool(np.any(model.tracking_aversion)) or limits != (None, None)
