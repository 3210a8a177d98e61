"""The policy limits of a long/short fund."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import Amount, Number, ParameterError, Parameters, quoted
from stochalm.trees import check_assets


class Exposure(NamedTuple):
    """What the limits look at, as a node's variables or as arrays over nodes."""

    holdings: Any
    short: Any  # the short part of each holding, as a positive amount
    wealth: Any
    beta_holdings: Any


class ShortRatio(Parameters):
    """The short positions in some ``stocks``, or in all, are at most ``max`` times the long."""

    max: Amount
    stocks: tuple[str, ...] | None = pydantic.Field(None, min_length=1)
    name: str | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.max > 1:
            raise ParameterError(
                f"{self.max:g} is above 1, where the limit is not convex; give a fraction such as "
                "0.3, or use max_short",
                ("max",),
            )
        if self.stocks and len(set(self.stocks)) < len(self.stocks):
            raise ParameterError("a stock is named twice; name each once", ("stocks",))
        return self

    @property
    def label(self) -> str:
        return self.name or " ".join(["short ratio", "+".join(self.stocks or ())]).strip()


class PolicyLimits(Parameters):
    """Limits that hold after every trade. All but shares, betas and ratios are money."""

    min_shares: Number | dict[str, Number] | None = None
    max_shares: Number | dict[str, Number] | None = None
    max_long: Amount | None = None
    max_short: Amount | None = None
    short_ratios: tuple[ShortRatio, ...] = ()
    min_beta: Number | None = None
    max_beta: Number | None = None
    max_imbalance: Amount | None = None
    """Of the long positions less the short, either way."""
    max_cat_risk: Amount | None = None
    """Of the loss if every stock moves one standard deviation the wrong way."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (
            self.min_beta is not None
            and self.max_beta is not None
            and self.min_beta > self.max_beta
        ):
            raise ParameterError(
                f"{self.min_beta:g} is above the max_beta of {self.max_beta:g}", ("min_beta",)
            )
        labels = ["long", "short", "beta", "imbalance", "Cat risk"]
        for number, ratio in enumerate(self.short_ratios):
            if ratio.label in labels:
                raise ParameterError(
                    f"another limit is called {quoted(ratio.label)}; give this one its own name",
                    ("short_ratios", number),
                )
            labels.append(ratio.label)
        return self

    def check_against(self, stocks: Collection[str]) -> None:
        for key in ("min_shares", "max_shares"):
            check_assets(key, getattr(self, key), stocks, complete=False)
        for stock in stocks:
            least, most = self._share_range(stock)
            if least is not None and most is not None and least > most:
                raise ParameterError(
                    f"{least:g} is above the max_shares of {most:g} for {quoted(stock)}",
                    ("min_shares",),
                )
        for number, ratio in enumerate(self.short_ratios):
            try:
                check_assets("stocks", dict.fromkeys(ratio.stocks or ()), stocks, complete=False)
            except ParameterError as fault:
                raise ParameterError(fault.cause, ("short_ratios", number, "stocks")) from None

    def caps_positions(self, stocks: Collection[str]) -> bool:
        """Whether no position can be without end, given that cash cannot be borrowed."""
        ratios = (ratio.max < 1 and not ratio.stocks for ratio in self.short_ratios)
        floors = (self._share_range(stock)[0] is not None for stock in stocks)
        return self.max_short is not None or any(ratios) or all(floors)

    def _share_range(self, stock: str) -> tuple[float | None, float | None]:
        least, most = (
            limit.get(stock) if isinstance(limit, dict) else limit
            for limit in (self.min_shares, self.max_shares)
        )
        return least, most

    def bounds(self, price: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
        """Those of the money in each stock."""
        return {
            stock: tuple(None if n is None else n * price[stock] for n in self._share_range(stock))
            for stock in price
        }

    def add_to(self, m: Any, std: Mapping[str, Any], unit: Any) -> None:
        """Add ``m.limits[label, "min" or "max"]``, whose prices are for a unit of money."""
        stocks = list(m.holdings)
        if self.short_ratios or {self.max_long, self.max_short, self.max_cat_risk} != {None}:
            m.short_bound = pyo.Var(stocks, within=pyo.NonNegativeReals)
            m.split = pyo.Constraint(
                stocks, rule={j: (m.holdings[j] + m.short_bound[j]) / unit >= 0 for j in stocks}
            )
        exposure = Exposure(
            m.holdings, m.component("short_bound"), m.wealth, m.component("beta_holdings")
        )
        if excess := self.excesses(exposure, std):
            m.limits = pyo.Constraint(list(excess), rule={key: excess[key] <= 0 for key in excess})

    def excesses(self, fund: Exposure, std: Mapping[str, Any]) -> dict[tuple[str, str], Any]:
        """By how much money each limit is passed."""
        held, short, excess = fund.holdings, fund.short, {}
        long = {} if short is None else {j: held[j] + short[j] for j in held}
        if self.max_long is not None:
            excess["long", "max"] = sum(long.values()) - self.max_long
        if self.max_short is not None:
            excess["short", "max"] = sum(short.values()) - self.max_short
        for ratio in self.short_ratios:
            group = ratio.stocks or held
            excess[ratio.label, "max"] = sum(short[j] - ratio.max * long[j] for j in group)
        if self.min_beta is not None:
            excess["beta", "min"] = self.min_beta * fund.wealth - fund.beta_holdings
        if self.max_beta is not None:
            excess["beta", "max"] = fund.beta_holdings - self.max_beta * fund.wealth
        if self.max_imbalance is not None:
            excess["imbalance", "min"] = -sum(held.values()) - self.max_imbalance
            excess["imbalance", "max"] = sum(held.values()) - self.max_imbalance
        if self.max_cat_risk is not None:
            cat_risk = sum(std[j] * (long[j] + short[j]) for j in held)
            excess["Cat risk", "max"] = cat_risk - self.max_cat_risk
        return excess
