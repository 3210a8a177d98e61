"""A fund's payments in buckets by due date, and what else the Swiss models share."""

from __future__ import annotations

import math
from collections.abc import Collection
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import pydantic

from stochalm.actuarial import as_curve
from stochalm.base import (
    Amount,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    quoted,
    suggestion,
)
from stochalm.models import allocation_now, expected_weights, limit_prices
from stochalm.models.swiss._plan import Payments, SwissPlan

if TYPE_CHECKING:
    import pandas as pd

    from stochalm.result import Result

# Of what is due. Many nodes cover it exactly, give or take a solver's tolerance.
SMALLEST_SHORTFALL = 1e-4


class Bucket(Parameters):
    """The plan's payments up to ``last_year`` or, with no plan, a ``payment`` at ``maturity``."""

    last_year: Annotated[int, pydantic.Strict(), pydantic.Field(ge=1)] | None = None
    payment: Positive | None = None
    payment_std: Amount = 0.0
    maturity: Annotated[Positive, pydantic.Field(le=150)] | None = None
    """With a plan, it defaults to the mean time of the payments, weighted by their value."""
    discount_rate: Rate | None = None
    shortfall_weight: Amount = 1.0
    surplus_weight: Amount = 0.0
    min_share: Share = 0.0
    max_share: Share = 1.0
    """Of the fund's wealth."""
    min_weights: dict[str, Share] = {}  # noqa: RUF012 (pydantic copies defaults)
    max_weights: dict[str, Share] = {}  # noqa: RUF012
    """Of the assets in the bucket's account."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_share <= 0 or self.min_share > self.max_share:
            raise ParameterError("it must be above 0, and at least min_share", ("max_share",))
        return self

    def weight_range(self, asset: str) -> tuple[float, float]:
        return self.min_weights.get(asset, 0.0), self.max_weights.get(asset, 1.0)


class SwissPayer(Parameters):
    """What the Swiss models share: a fund, its payments, and its dislike of shortfalls.

    Args:
        asset_value: today's assets.
        plan: the members and their terms. Without it, each bucket states its payment.
        buckets: the groups of payments, in order of time.
        discount_rate: a year.
    """

    asset_value: Positive
    plan: SwissPlan | None = None
    buckets: tuple[Bucket, ...] = ()
    discount_rate: Rate = 0.04
    penalty_slopes: tuple[Positive, Positive] = (1.0, 4.0)
    """The cost of a unit of shortfall, below and beyond the kink."""
    penalty_kink: Annotated[Share, pydantic.Field(gt=0, lt=1)] = 0.1
    """The shortfall, as a share of what is due, at which the second slope starts."""

    @pydantic.model_validator(mode="after")
    def _check_buckets(self) -> Self:
        if self.penalty_slopes[0] > self.penalty_slopes[1]:
            raise ParameterError(
                "they must not fall, or the cost is not convex", ("penalty_slopes",)
            )
        if not self.plan and not self.buckets:
            raise ParameterError("there are no payments; add a plan, or buckets", ("buckets",))
        for number, bucket in enumerate(self.buckets):
            self._check_keys(number, bucket)
        key = "last_year" if self.plan else "maturity"
        ends = [getattr(bucket, key) or math.inf for bucket in self.buckets]
        for number, (earlier, later) in enumerate(pairwise(ends), 1):
            if later <= earlier:
                raise ParameterError("it must rise from bucket to bucket", ("buckets", number, key))
        shares = np.sum([(b.min_share, b.max_share) for b in self.buckets or [Bucket()]], axis=0)
        if not shares[0] - 1e-9 <= 1 <= shares[1] + 1e-9:
            raise ParameterError("their shares cannot sum to 1; widen their ranges", ("buckets",))
        return self

    def _check_keys(self, number: int, bucket: Bucket) -> None:
        is_last = number == len(self.buckets) - 1
        needed, spare = ["payment", "maturity"], {"last_year": "there is no plan to take it from"}
        if self.plan:
            needed = [] if is_last else ["last_year"]
            spare = dict.fromkeys(("payment", "payment_std"), "the plan gives the payments")
            if is_last:
                spare["last_year"] = "the last bucket takes all that is left"
        for key in needed:
            if getattr(bucket, key) is None:
                raise ParameterError("this key is required; add it", ("buckets", number, key))
        for key, cause in spare.items():
            if getattr(bucket, key):
                raise ParameterError(f"{cause}; remove this key", ("buckets", number, key))


class Schedule:
    """The buckets as arrays. Maturities are rounded to whole ``step``s of years, if given.

    A plan's payments move to their bucket's maturity with interest, which keeps their value.
    """

    def __init__(
        self, fund: SwissPayer, *, saving: bool = False, step: float | None = None
    ) -> None:
        buckets = fund.buckets
        own_rates = [bucket.discount_rate for bucket in buckets]
        self.rate = np.array([fund.discount_rate if rate is None else rate for rate in own_rates])
        self.shortfall_weight = np.array([bucket.shortfall_weight for bucket in buckets])
        self.surplus_weight = np.array([bucket.surplus_weight for bucket in buckets])
        self.maturity = np.array([bucket.maturity for bucket in buckets], dtype=float)
        self.payments = Payments(fund.plan, saving=saving) if fund.plan else None
        if self.payments:
            self._merge(self.payments, [bucket.last_year or 0 for bucket in buckets[:-1]], step)
            return
        self.names = [f"year {maturity:g}" for maturity in self.maturity]
        self._round(step)
        self.mean = np.array([bucket.payment for bucket in buckets], dtype=float)
        self.std = np.array([bucket.payment_std for bucket in buckets])

    @property
    def present_value(self) -> np.ndarray:
        return self.mean / (1 + self.rate) ** self.maturity

    def _merge(self, payments: Payments, ends: list[int], step: float | None) -> None:
        years, expected = payments.years, payments.mean()
        self.bucket_of_year = np.searchsorted(ends, years)
        within = self.bucket_of_year == np.arange(len(self.rate))[:, None]
        discount = within * as_curve(self.rate).discount(years)
        for number in np.flatnonzero(discount @ expected <= 0)[:1]:
            cause = "the plan pays nothing in its years; join it to another bucket"
            raise ParameterError(cause, ("buckets", int(number)))
        mean_time = discount @ (years * expected) / (discount @ expected)
        self.maturity = np.where(np.isnan(self.maturity), mean_time, self.maturity)
        self._round(step)
        self.carried = discount * ((1 + self.rate) ** self.maturity)[:, None]  # by bucket and year
        self.mean = self.carried @ expected
        self.std = np.sqrt(self.carried**2 @ payments.variance())
        spans = (years[own][[0, -1]] for own in within)
        self.names = [f"year {a}" if a == b else f"years {a}-{b}" for a, b in spans]

    def _round(self, step: float | None) -> None:
        if step:
            self.maturity = step * np.maximum(np.round(self.maturity / step), 1)


def check_weights(fund: SwissPayer, assets: Collection[str]) -> None:
    for number, bucket in enumerate(fund.buckets):
        for key in ("min_weights", "max_weights"):
            for asset in sorted(getattr(bucket, key).keys() - set(assets)):
                cause = f"there is no asset {quoted(asset)}; {suggestion(asset, assets)}"
                raise ParameterError(cause, ("buckets", number, key, asset))
        least, most = np.transpose([bucket.weight_range(asset) for asset in assets])
        if (least > most).any() or not least.sum() - 1e-9 <= 1 <= most.sum() + 1e-9:
            cause = "no mix lies between its min_weights and max_weights; loosen one"
            raise ParameterError(cause, ("buckets", number))


def weight_tables(result: Result, *, has_limits: bool) -> dict[str, pd.DataFrame]:
    """The fund's weights now and later, and the price of each limit."""
    tables = {
        "Allocation now": allocation_now(result),
        "Expected weights by stage": expected_weights(result),
    }
    if has_limits:
        tables["Expected price of each limit"] = limit_prices(result)
    return tables
