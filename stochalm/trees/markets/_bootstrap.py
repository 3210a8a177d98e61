"""Periods put together from rows of history."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import Count, Matrix, ParameterError, counted, quoted
from stochalm.trees.markets._correlation import std_and_correlation
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of
from stochalm.trees.markets._market import Data, Distribution, Moments
from stochalm.trees.markets._named import NamedMarket


class Bootstrap(NamedMarket):
    """A period compounds rows of past returns, drawn with replacement.

    Args:
        assets, columns, frequency: the names, and the rows in a year (1).
        returns: simple returns, with a row for each step, oldest first.
        block: how many consecutive rows are drawn at a time, to keep their dependence. Blocks
            wrap round from the last row to the first (Politis and Romano, 1992).
    """

    returns: Annotated[Matrix, Field(min_length=2, repr=False)]
    block: Count = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        for position, row in enumerate(self.returns):
            if len(row) != len(self._names):
                raise ParameterError(
                    f"the row has {counted(len(row), 'number')}; give {len(self._names)}",
                    ("returns", position),
                )
            if min(row) < -1:
                raise ParameterError(
                    f"{quoted(self._names[row.index(min(row))])} is {min(row):g}, below -100%; "
                    "give returns as fractions (0.07 is 7%)",
                    ("returns", position),
                )
        if self.block >= len(self.returns):
            raise ParameterError(
                f"there are only {len(self.returns)} rows; make the block shorter", ("block",)
            )
        return self

    @classmethod
    def fit(
        cls,
        history: Any,
        *,
        frequency: float = ONE_UNLESS_DATED,
        prices: bool = False,
        shrink: bool = False,
        percent: Percent = None,
    ) -> Self:
        """The bootstrap of a history. The arguments are those of ``Normal.fit``.

        ``shrink`` scales each asset's gross returns to the shrunk mean.
        """
        past = History.read(history, frequency, prices, percent)
        returns = past.values
        if shrink:
            scale = (1 + mean_of(returns, shrink)) / (1 + returns.mean(axis=0))
            returns = (1 + returns) * scale - 1
        return cls(**past.names, frequency=past.frequency, returns=returns.tolist())

    def distribution(self, nodes: Data, years: float) -> Distribution:
        from scipy.special import ndtr

        gross = 1 + np.array(self.returns).T
        whole, rest = divmod(self._whole_steps(years), self.block)
        tables = [(_blocks(gross, self.block), whole), (_blocks(gross, rest), int(rest > 0))]
        pieces = [table for table, count in tables for _ in range(count)]

        def draw(shocks: np.ndarray) -> Data:
            growth = np.ones((len(gross), *shocks.shape[1:]))
            for table, shock in zip(pieces, shocks, strict=True):
                rows = (ndtr(shock) * gross.shape[1]).astype(np.int64)
                growth *= table.take(rows, axis=1, mode="clip")
            return self._by_name(growth - 1)

        return Distribution(len(pieces), draw, self._moments(tables))

    def _moments(self, tables: list[tuple[np.ndarray, int]]) -> Moments:
        """Those of a product of independent draws, ``count`` of them from each table."""
        size = len(self._names)
        mean, powers, cross = np.ones(size), np.ones((2, size)), np.ones((size, size))
        varies = np.zeros(size, dtype=bool)
        for table, count in tables:
            unit = table / np.maximum(table.mean(axis=1, keepdims=True), 1e-300)
            mean *= table.mean(axis=1) ** count
            cross *= (np.einsum("it,jt->ij", unit, unit) / unit.shape[1]) ** count
            powers *= np.stack([(unit**3).mean(axis=1), (unit**4).mean(axis=1)]) ** count
            varies |= (np.ptp(table, axis=1) > 1e-14) & (count > 0)
        spread, correlation = std_and_correlation((cross - 1) * np.outer(varies, varies))
        # With less spread than this, the higher moments would be rounding.
        shaped, second = spread > 1e-3, np.diag(cross)
        scale = np.where(shaped, spread, 1)
        return Moments(
            self._names,
            mean - 1,
            mean * spread,
            correlation=correlation,
            skewness=np.where(shaped, (powers[0] - 3 * second + 2) / scale**3, 0),
            kurtosis=np.where(shaped, (powers[1] - 4 * powers[0] + 6 * second - 3) / scale**4, 3),
            order=2,
        )


def _blocks(gross: np.ndarray, length: int) -> np.ndarray:
    """The growth over so many rows from each row on."""
    growth = np.ones(gross.shape)
    for lag in range(length):
        growth *= np.roll(gross, -lag, axis=1)
    return growth
