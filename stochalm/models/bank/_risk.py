"""A bank's interest-rate risk and liquidity, and each unit's share of its total risk."""

import math
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic

from stochalm.base import (
    Amount,
    Matrix,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    check_lengths,
    check_names,
    suggestion,
)
from stochalm.findings import Chart, Findings
from stochalm.trees.markets import covariance

_Day = Annotated[int, pydantic.Field(ge=0, strict=True)]


class Gaps(Parameters):
    """Amounts by the date on which their rate is next set. The last bucket is insensitive."""

    buckets: tuple[str, ...]
    assets: tuple[Amount, ...]
    liabilities: tuple[Amount, ...]
    """With the equity, in the last bucket."""
    off_balance: tuple[Number, ...] | None = None
    repricing_equity: Amount = 0.0
    """Equity to move into the first bucket, for economic profit in place of accounting income."""
    years: tuple[Positive, ...] = ()
    """The lengths of the first buckets, for which earnings at risk are wanted."""
    shock: Rate | tuple[Rate, ...] | None = None
    stress_shock: Rate | tuple[Rate, ...] | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.buckets, "buckets")
        check_lengths(self, ("assets", "liabilities", "off_balance"), len(self.buckets), "bucket")
        if len(self.years) >= len(self.buckets):
            raise ParameterError("the last bucket is insensitive; give fewer lengths", ("years",))
        if not self.years and (self.shock, self.stress_shock) != (None, None):
            raise ParameterError("a shock needs the buckets' lengths; add this key", ("years",))
        check_lengths(self, ("shock", "stress_shock"), len(self.years), "entry of years")
        if self.repricing_equity > self.liabilities[-1]:
            raise ParameterError(
                "this exceeds the last bucket's liabilities, which include it; lower it",
                ("repricing_equity",),
            )
        return self

    def findings(self) -> Findings:
        gap = np.subtract(self.assets, self.liabilities) + (self.off_balance or 0)
        gap[0] -= self.repricing_equity
        gap[-1] += self.repricing_equity
        buckets = pd.Index(self.buckets, name="bucket")
        table = pd.DataFrame({"gap": gap, "cumulative gap": gap.cumsum()}, buckets)
        chart, figures = Chart("Repricing gaps", "bars", table.copy(), "money"), {}
        for name, shock in (("shock", self.shock), ("stress", self.stress_shock)):
            if shock is not None:
                change = gap.cumsum()[: len(self.years)] * shock * self.years
                table[f"earnings change in {name}"] = pd.Series(change, buckets[: len(change)])
                figures[f"earnings_change_in_{name}"] = float(change.sum())
        notes: tuple[str, ...] = ()
        if abs(gap.sum()) > 1e-6 * sum(self.assets):
            notes = (
                f"The repricing gaps add up to {gap.sum():,.6g}, so the books do not balance.",
            )
        tables = {"Repricing gaps": table}
        return Findings(title="gaps", figures=figures, tables=tables, notes=notes, charts=(chart,))


class DurationGap(Parameters):
    """What a parallel shift of rates does to assets less debt, from Macaulay's durations."""

    assets: Positive
    debt: Amount
    asset_duration: Number
    debt_duration: Number
    rate: Rate
    shock: Rate

    def findings(self) -> Findings:
        gap = self.asset_duration - self.debt / self.assets * self.debt_duration
        change = -self.assets * gap * self.shock / (1 + self.rate)
        return Findings(title="duration", figures={"duration_gap": gap, "value_change": change})


class DepositFranchise(Parameters):
    """The perpetual margin (b - d) D / b on deposits that have no maturity."""

    deposits: Amount
    market_rate: Annotated[Rate, pydantic.Field(gt=0)]
    deposit_rate: Rate
    pass_through: Number = 0.0
    """By how much the deposit rate moves when the market rate moves by 1."""
    deposit_rate_elasticity: Number = 0.0
    market_rate_elasticity: Number = 0.0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.deposit_rate_elasticity and self.deposit_rate <= 0:
            raise ParameterError("an elasticity needs a rate above 0", ("deposit_rate",))
        return self

    def findings(self) -> Findings:
        b, d = self.market_rate, self.deposit_rate
        value = (b - d) * self.deposits / b
        volume_elasticity = self.market_rate_elasticity
        if self.deposit_rate_elasticity:
            volume_elasticity += self.deposit_rate_elasticity * self.pass_through * b / d
        slope = value * volume_elasticity / b + self.deposits * (d - self.pass_through * b) / b**2
        figures = {"deposit_franchise": value, "deposit_franchise_slope": slope}
        return Findings(title="deposit franchise", figures=figures)


class _Floor(Parameters):
    day: _Day
    share: Annotated[Number, pydantic.Field(ge=-1, le=1)]
    """Of the deposits."""


class Liquidity(Parameters):
    """Signed cash flows by item and day, in normal times and in a run."""

    days: Annotated[tuple[_Day, ...], pydantic.Field(min_length=1)]
    """The last day of each step of the ladder."""
    normal: Annotated[dict[str, tuple[Number, ...]], pydantic.Field(min_length=1)]
    run: dict[str, tuple[Number, ...]] | None = None
    """The items that differ in a run."""
    deposits: Amount | None = None
    floors: tuple[_Floor, ...] | None = None
    """By default the UK's: 0 after 8 days, and -5% of the deposits after 30."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (np.diff(self.days) <= 0).any():
            raise ParameterError("give days that rise", ("days",))
        for case, items in (("normal", self.normal), ("run", self.run or {})):
            for item, flows in items.items():
                if item not in self.normal:
                    remedy = suggestion(item, self.normal)
                    raise ParameterError(f"normal has no such item; {remedy}", (case, item))
                if len(flows) != len(self.days):
                    raise ParameterError("give one flow for each of the days", (case, item))
        return self

    def findings(self) -> Findings:
        cases = {"normal": self.normal} | ({"run": self.normal | self.run} if self.run else {})
        days, figures, notes = pd.Index(self.days, name="day"), {}, []
        table = pd.DataFrame(index=days)
        for case, items in cases.items():
            table[f"{case} net"] = np.sum(list(items.values()), axis=0)
            cumulative = table[f"{case} cumulative"] = table[f"{case} net"].cumsum()
            figures[f"lowest_{case}_liquidity"] = float(cumulative.min())
        tables, cumulative = {"Liquidity ladder": table}, table.iloc[:, 1::2]
        uk_floors = (_Floor(day=8, share=0), _Floor(day=30, share=-0.05))
        rows: list[dict[str, Any]] = []
        for floor in uk_floors if self.floors is None else self.floors:
            if floor.day not in days or (floor.share and self.deposits is None):
                lacking = "deposits" if floor.day in days else "that day among the ladder's days"
                notes.append(f"The liquidity floor of day {floor.day} is unchecked: add {lacking}.")
                continue
            least = floor.share * (self.deposits or 0)
            met = {
                case: bool(table.loc[floor.day, f"{case} cumulative"] >= least) for case in cases
            }
            rows.append({"day": floor.day, "floor": least} | {f"{c} met": met[c] for c in cases})
        if rows:
            tables["Liquidity floors"] = pd.DataFrame(rows).set_index("day")
        chart = Chart("Cumulative cash flow", "lines", cumulative, "money")
        return Findings(
            title="liquidity", figures=figures, tables=tables, notes=tuple(notes), charts=(chart,)
        )


class RiskShares(Parameters):
    """The deviation of a sum of positions, and the part of it that is due to each."""

    units: tuple[str, ...]
    positions: tuple[Number, ...]
    std: tuple[Share, ...]
    """Of the gain on a position of 1."""
    correlation: Matrix | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.units, "units")
        check_lengths(self, ("positions", "std"), len(self.units), "unit")
        covariance(self.units, self.std, self.correlation)
        return self

    def findings(self) -> Findings:
        with_total = self.positions * (
            covariance(self.units, self.std, self.correlation) @ self.positions
        )
        variance, alone = max(with_total.sum(), 0), np.abs(self.positions) * self.std
        total = math.sqrt(variance)
        without = np.sqrt(np.maximum(variance - 2 * with_total + alone**2, 0))
        table = pd.DataFrame(
            {
                "alone": alone,
                "contribution": with_total / (total or np.inf),
                "share %": 100 * with_total / (variance or np.nan),
                "saved by closing": total - without,
            },
            pd.Index(self.units, name="unit"),
        )
        return Findings(
            title="risk shares",
            figures={"total_risk": total},
            tables={"Risk by unit": table},
            charts=(Chart("Risk by unit", "bars", table[["alone", "contribution"]], "money"),),
        )
