"""An insurer's lines of business, and the treaties that reinsure them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Annotated, Self

import pydantic

from stochalm.base import (
    Amount,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Share,
    fraction_between as between,
    quoted,
    suggestion,
)

INVESTMENTS, CASH_FLOW, FIRM = "investments", "cash_flow", "firm"


class Line(Parameters):
    """A line of business. Volumes are a year's premiums."""

    expense_ratio: Share
    payout: Annotated[tuple[Share, ...], pydantic.Field(min_length=1)] = (1.0,)
    """The shares of a loss that are paid 1, 2, ... years after the premium came in."""
    min_volume: Amount = 0.0
    max_volume: Amount
    outstanding: tuple[Amount, ...] = ()
    """What existing claims will cost 1, 2, ... years from now."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if abs(sum(self.payout) - 1) > 1e-6:
            raise ParameterError(
                f"the shares sum to {sum(self.payout):.7g}; they must sum to 1, so give what is "
                "paid in each year and not the running total",
                ("payout",),
            )
        if self.min_volume > self.max_volume:
            raise ParameterError(f"it is above max_volume, {self.max_volume:g}", ("min_volume",))
        return self

    @property
    def years_ahead(self) -> int:
        """How far ahead a payment can lie."""
        return max(len(self.payout), len(self.outstanding))


class Treaty(Parameters):
    """A year's stop-loss cover of ``limit`` above ``attachment``, on a ``book`` of volumes."""

    book: Annotated[dict[str, Positive], pydantic.Field(min_length=1)]
    attachment: Amount
    limit: Positive
    loading: Annotated[Number, between(0, 9)] | None = None
    """The price is 1 + loading times the discounted expected recovery."""
    price: Amount | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if (self.loading is None) == (self.price is None):
            raise ParameterError("give either this or a price", ("loading",))
        return self


def check_business(lines: Mapping[str, Line], treaties: Mapping[str, Treaty]) -> None:
    """Refuse names that clash, and treaties that could pay twice for one loss."""
    for key, names, taken in (("lines", lines, ()), ("treaties", treaties, lines)):
        for name in sorted(names.keys() & {INVESTMENTS, CASH_FLOW, FIRM, *taken}):
            raise ParameterError("this name is taken; choose another", (key, name))
    for name, treaty in treaties.items():
        for line in sorted(treaty.book.keys() - lines.keys()):
            raise ParameterError(
                f"there is no such line; {suggestion(line, lines)}",
                ("treaties", name, "book", line),
            )
    for (other, first), (name, second) in combinations(treaties.items(), 2):
        low, high = sorted((first, second), key=lambda treaty: treaty.attachment)
        stacked = low.book == high.book and low.attachment + low.limit <= high.attachment + 1e-9
        if low.book.keys() & high.book.keys() and not stacked:
            raise ParameterError(
                f"it could pay for the same loss as {quoted(other)}; give treaties that share a "
                "line the same book, and layers that do not overlap",
                ("treaties", name),
            )
