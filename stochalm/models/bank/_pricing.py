"""The loan and deposit rates that earn most, after Klein and Monti."""

from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.base import (
    Amount,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    check_either,
    check_lengths,
)
from stochalm.findings import Findings

# The sign of what a higher rate does to the bank's margin.
_LOANS, _DEPOSITS = 1, -1


class _Curve(Parameters):
    """Volume against rate: through a point with an elasticity or a slope, or between points."""

    rate: Rate | None = None
    volume: Positive | None = None
    elasticity: Annotated[Number, pydantic.Field(ge=-100, le=100)] | None = None
    slope: Number | None = None
    rates: Annotated[tuple[Rate, ...], pydantic.Field(min_length=2)] | None = None
    volumes: tuple[Amount, ...] | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "rate", "rates")
        if self.rates is None:
            check_either(self, "elasticity", "slope")
            needed, unused = "volume", ["volumes"]
        else:
            check_lengths(self, ("volumes",), len(self.rates), "rate")
            if (np.diff(self.rates) <= 0).any():
                raise ParameterError("give rates that rise", ("rates",))
            needed, unused = "volumes", ["volume", "elasticity", "slope"]
        if getattr(self, needed) is None:
            raise ParameterError("this key is required; add it", (needed,))
        for key in unused:
            if getattr(self, key) is not None:
                raise ParameterError("this kind of curve does not use this key; remove it", (key,))
        if self.elasticity is not None and self.rate is not None and self.rate <= 0:
            raise ParameterError("a constant elasticity needs a rate above 0", ("rate",))
        return self

    def check_fit(self, side: int, worth: float, key: str) -> None:
        """Refuse a curve on which no rate is best, when money is worth this much to the bank."""
        if self.slope is not None and side * self.slope >= 0:
            sign = "negative" if side == _LOANS else "positive"
            raise ParameterError(f"profit has no maximum; give a {sign} slope", (key, "slope"))
        if self.elasticity is None:
            return
        if self.elasticity >= -1 if side == _LOANS else self.elasticity <= 0:
            bound = "below -1" if side == _LOANS else "above 0"
            raise ParameterError(f"profit has no maximum; give one {bound}", (key, "elasticity"))
        if worth <= 0:
            raise ParameterError(
                "this needs a market rate above 0; give a slope instead", (key, "elasticity")
            )

    def at(self, rate: Any) -> Any:
        """The volume."""
        if self.rates and self.volumes:
            return np.interp(rate, self.rates, self.volumes)
        if self.slope is not None:
            return np.maximum(self.volume + self.slope * (rate - self.rate), 0)
        return self.volume * (np.maximum(rate, 0) / self.rate) ** self.elasticity

    def best_rate(self, side: int, worth: float) -> float:
        """The rate with the highest side * (rate - worth) * volume."""
        if self.elasticity is not None:
            return worth / (1 + 1 / self.elasticity)
        if self.slope and self.rate is not None and self.volume:
            empty_at = self.rate - self.volume / self.slope
            return (worth + empty_at) / 2 if side * (empty_at - worth) > 0 else worth
        # Between two points profit is a parabola, so the best is at a point or at a vertex.
        rates, volumes = np.array(self.rates), np.array(self.volumes)
        slopes = np.diff(volumes) / np.diff(rates)
        empty_at = rates[:-1] - volumes[:-1] / np.where(slopes, slopes, np.inf)
        tried = np.append(rates, np.clip((worth + empty_at) / 2, rates[:-1], rates[1:]))
        return float(tried[np.argmax(side * (tried - worth) * self.at(tried))])

    def remarks(self, rate: float, name: str) -> list[str]:
        """A note if a chosen rate is at an end of the table."""
        if self.rates and rate in (self.rates[0], self.rates[-1]):
            return [
                f"The best rate for {name} is at an end of its curve; a wider one may pay more."
            ]
        return []


class Pricing(Parameters):
    """Maximise (p - b) L(p) + (b (1 - reserve_ratio) - d) D(d), where b is the market rate."""

    market_rate: Rate
    loans: _Curve
    deposits: _Curve
    reserve_ratio: Share = 0.0
    equity: Amount = 0.0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for name, (curve, side, worth) in self._products.items():
            curve.check_fit(side, worth, name)
        return self

    @property
    def _products(self) -> dict[str, tuple[_Curve, int, float]]:
        return {
            "loans": (self.loans, _LOANS, self.market_rate),
            "deposits": (self.deposits, _DEPOSITS, self.market_rate * (1 - self.reserve_ratio)),
        }

    def findings(self) -> Findings:
        rates, rows, notes = {}, [], []
        for name, (curve, side, worth) in self._products.items():
            rate = rates[name] = curve.best_rate(side, worth)
            margin, volume = side * (rate - worth), float(curve.at(rate))
            rows.append([100 * rate, 100 * margin, volume, margin * volume])
            notes += curve.remarks(rate, name)
        table = pd.DataFrame(
            rows, pd.Index(list(rates), name="product"), ["rate %", "margin %", "volume", "profit"]
        )
        loans, deposits = table["volume"]
        figures = {
            "loan_rate": rates["loans"],
            "deposit_rate": rates["deposits"],
            "pricing_profit": float(table["profit"].sum()),
            "bonds_held": (1 - self.reserve_ratio) * deposits + self.equity - loans,
        }
        tables = {"Best rates": table}
        return Findings(title="pricing", figures=figures, tables=tables, notes=tuple(notes))


class TwoYearPricing(Parameters):
    """Maximise (1 + b2) (b1 - d1) D1 + (b2 - d2) D2, where supply lags or the rate is sticky."""

    spot_rate: Rate
    forward_rate: Rate
    first_year: _Curve
    second_year: _Curve
    persistence: Share = 0.0
    """The share of the second year's supply that moves in proportion to the first year's."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        self.first_year.check_fit(_DEPOSITS, self.spot_rate, "first_year")
        self.second_year.check_fit(_DEPOSITS, self.forward_rate, "second_year")
        first, second = self.first_year.rates, self.second_year.rates
        if first and second and max(first[0], second[0]) > min(first[-1], second[-1]):
            raise ParameterError("give rates that overlap the first year's", ("second_year",))
        return self

    def findings(self) -> Findings:
        alone = self.first_year.best_rate(_DEPOSITS, self.spot_rate)
        later = self.second_year.best_rate(_DEPOSITS, self.forward_rate)
        # What each unit of the first year's deposits adds to the second year's supply, as a share.
        pull = self.persistence / (float(self.first_year.at(alone)) or np.inf)

        def outcome(first: Any, second: Any) -> list[Any]:
            early = self.first_year.at(first)
            late = self.second_year.at(second) * (1 + pull * (early - self.first_year.at(alone)))
            profit = (1 + self.forward_rate) * (self.spot_rate - first) * early
            profit += (self.forward_rate - second) * late
            return [100 * first, 100 * second, early, late, profit]

        later_profit = (self.forward_rate - later) * float(self.second_year.at(later))
        worth = self.spot_rate + pull * max(later_profit, 0) / (1 + self.forward_rate)
        lagged = self.first_year.best_rate(_DEPOSITS, worth)
        sticky = self._best_common_rate(lambda rate: outcome(rate, rate)[-1], [alone, later])
        table = pd.DataFrame(
            [outcome(alone, later), outcome(lagged, later), outcome(sticky, sticky)],
            pd.Index(["each year alone", "lagged supply", "sticky rate"], name="pricing"),
            ["rate 1 %", "rate 2 %", "deposits 1", "deposits 2", "profit"],
        )
        notes = self.first_year.remarks(lagged, "the first year")
        notes += self.second_year.remarks(later, "the second year")
        return Findings(
            title="two-year pricing",
            figures={"lagged_deposit_rate": lagged, "sticky_deposit_rate": sticky},
            tables={"Deposit rates over two years": table},
            notes=tuple(notes),
        )

    def _best_common_rate(self, profit: Any, known: list[float]) -> float:
        """By ever finer grids, since the sum of two years' profits need not be concave."""
        tables = [curve.rates for curve in (self.first_year, self.second_year) if curve.rates]
        low = max((rates[0] for rates in tables), default=min(known))
        high = min((rates[-1] for rates in tables), default=max(self.spot_rate, self.forward_rate))
        for _ in range(4):
            tried = np.linspace(low, high, 4001)
            best = int(np.argmax(profit(tried)))
            low, high = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
        return float(tried[best])
