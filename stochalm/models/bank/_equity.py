"""The value of a bank's equity, split by its origin."""

from typing import Annotated, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.actuarial import CashFlows
from stochalm.base import Amount, ParameterError, Parameters, Rate, Share
from stochalm.findings import Chart, Findings

_SIDES = {"loans": 1, "bonds": 1, "deposits": -1}
_PARTS = ["liquidation value", "franchise", "tax penalty", "tax saved on gains"]


class _Position(Parameters):
    book_value: Amount
    coupon: Rate
    years: Annotated[int, pydantic.Field(ge=1, le=200, strict=True)] | None = None
    """Without them it is perpetual."""
    market_rate: Rate | None = None
    """What the product pays if it is sold today; by default the opportunity rate."""
    opportunity_rate: Rate | None = None
    """What shareholders earn elsewhere at like risk; by default the government rate."""

    def rates(self, government_rate: float) -> tuple[float, float]:
        """The market rate and the opportunity rate."""
        opportunity = government_rate if self.opportunity_rate is None else self.opportunity_rate
        return opportunity if self.market_rate is None else self.market_rate, opportunity

    def values(self, government_rate: float, tax: float) -> list[float]:
        """The four parts, and then the value of the flows after tax, which is their sum."""
        (market, opportunity), interest = self.rates(government_rate), self.coupon * self.book_value
        if self.years is None:
            price = interest / market
            franchise = (1 - tax) * (market - opportunity) * price / opportunity
            return [price, franchise, -tax * price, 0.0, (1 - tax) * interest / opportunity]

        def value(amounts: np.ndarray, rate: float = opportunity) -> float:
            return CashFlows(amounts).present_value(rate)

        repaid = self.book_value * np.eye(self.years)[-1]
        prices = np.array([value((interest + repaid)[t:], market) for t in range(self.years)])
        return [
            prices[0],
            value((1 - tax) * (market - opportunity) * prices),
            value(-tax * opportunity * prices),
            value(tax * np.diff(prices, append=self.book_value)),
            value((1 - tax) * interest + repaid),
        ]


class EquityValue(Parameters):
    """Loans plus bonds less deposits, each a table of positions by name."""

    government_rate: Rate
    tax_rate: Share = 0.0
    loans: dict[str, _Position] = pydantic.Field(default_factory=dict)
    bonds: dict[str, _Position] = pydantic.Field(default_factory=dict)
    deposits: dict[str, _Position] = pydantic.Field(default_factory=dict)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self._positions:
            raise ParameterError("there is no position; add loans, bonds or deposits")
        for key, position in self._positions.items():
            market, opportunity = position.rates(self.government_rate)
            if position.years is None and min(market, opportunity) <= 0:
                raise ParameterError("a perpetuity needs rates above 0; give years", key)
            if key[0] == "bonds" and market != opportunity:
                raise ParameterError(
                    "a bond earns its opportunity rate; give its yield as opportunity_rate",
                    (*key, "market_rate"),
                )
        return self

    @property
    def _positions(self) -> dict[tuple[str, str], _Position]:
        return {(side, name): held for side in _SIDES for name, held in getattr(self, side).items()}

    def findings(self) -> Findings:
        rows = [
            _SIDES[side] * np.array(position.values(self.government_rate, self.tax_rate))
            for (side, _), position in self._positions.items()
        ]
        index = pd.MultiIndex.from_tuples(list(self._positions), names=["side", "position"])
        table = pd.DataFrame(rows, index, [*_PARTS, "value"])
        *parts, value = table.sum().tolist()
        keys = (f"equity_{part.replace(' ', '_')}" for part in _PARTS)
        by_origin = pd.DataFrame({"value": parts}, pd.Index(_PARTS, name="origin"))
        return Findings(
            title="equity value",
            figures={"equity_value": value, **dict(zip(keys, parts, strict=True))},
            tables={"Equity value by origin": table},
            charts=(Chart("Equity value by origin", "bars", by_origin, "money"),),
        )
