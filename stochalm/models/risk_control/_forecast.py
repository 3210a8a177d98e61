"""Where a long/short fund's forecasts come from: the user, a history, or the tree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from stochalm.base import (
    Matrix,
    Number,
    ParameterError,
    Parameters,
    fraction_between,
    quoted,
    suggestion,
)
from stochalm.errors import InputError
from stochalm.formats.data import read_history
from stochalm.formats.tables import TableOptions
from stochalm.models import Entry
from stochalm.trees.markets import (
    History,
    HistoryError,
    check_correlation,
    history_column,
    std_and_correlation,
)

DAYS_IN_YEAR = 250

# A view on the next few days can be extreme when it is stated for a year.
_Mean = Annotated[Number, fraction_between(-3, 3)]
_Deviation = Annotated[Number, fraction_between(0, 3)]


class DailyHistory(Parameters):
    """Prices or returns, oldest first, as read from a DataFrame or a dict of columns."""

    columns: dict[str, tuple[float, ...]] = pydantic.Field(repr=False)
    dates: tuple[str, ...] | None = pydantic.Field(None, repr=False)

    @classmethod
    def of(cls, table: Any) -> Any:
        if table is None or isinstance(table, cls):
            return table
        if not isinstance(table, Mapping) and not hasattr(table, "columns"):
            raise InputError("give a DataFrame, or a dict of columns by stock")
        index, dates = getattr(table, "index", None), None
        if index is not None and index.dtype.kind == "M":
            if not (index.is_monotonic_increasing and index.is_unique):
                raise InputError("the dates do not rise; give each one row, oldest first")
            dates = tuple(index.strftime("%Y-%m-%d"))
        columns = {str(name): history_column(table[name], name).tolist() for name in table}
        return cls(columns=columns, dates=dates)

    def check_against(self, prices: bool, window: int) -> None:
        try:
            days = len(History.of(self.columns, prices).values)
        except InputError as fault:
            raise ParameterError(str(fault)) from None
        if days < window:
            raise ParameterError(
                f"it has {days} returns, but the window is {window} days; give more, or shorten it"
            )

    def returns(self, prices: bool) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, History.of(self.columns, prices).values.T, strict=True))


class _Options(TableOptions):
    assets: tuple[str, ...] | None = None


def read_days(entry: Entry) -> DailyHistory:
    """A study gives a path, or ``{file = ..., assets = ...}`` with a table's options."""
    prices = entry.table.get("prices") is True
    with entry.file(_Options) as (path, options):
        past = read_history(path, options.assets, (), options, prices=prices, frequency=252)
    if past.frequency and past.frequency < 200:
        raise past.table.error(
            f"the dates show {past.frequency:g} rows in a year; give one for each trading day"
        )
    try:
        History.of(past.columns, prices)
    except HistoryError as fault:
        raise past.table.error(fault.cause, int(past.rows[fault.row])) from None
    except InputError as fault:
        raise past.table.error(str(fault)) from None
    columns = {name: column.tolist() for name, column in past.columns.items()}
    return DailyHistory(columns=columns, dates=past.dates)


class Forecast(Parameters):
    """Moments of a year's simple returns. Means and variances go with the length of a period.

    The rows of ``correlation`` are in the order of ``std``, and it is 0 by default.
    """

    mean: dict[str, _Mean] | None = None
    std: dict[str, _Deviation] | None = None
    correlation: Matrix | None = pydantic.Field(default=None, repr=False)
    beta: dict[str, Number] | None = None
    index_mean: _Mean | None = None
    index_std: _Deviation | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.correlation is not None:
            if not self.std:
                raise ParameterError("a correlation needs this; give one for each stock", ("std",))
            check_correlation(self.correlation, list(self.std))
        return self

    def completed(
        self, returns: Mapping[str, np.ndarray], stocks: list[str], index: str | None
    ) -> Self:
        """With estimates from daily returns for all that the user left out."""
        names = stocks if index is None else [*stocks, index]
        for name in names:
            if name not in returns:
                raise ParameterError(
                    f"it has no column {quoted(name)}; {suggestion(name, returns)}", ("history",)
                )
        days, count = np.array([returns[name] for name in names]), len(stocks)
        mean = DAYS_IN_YEAR * days.mean(axis=1)
        covariance = DAYS_IN_YEAR * np.atleast_2d(np.cov(days - days[:, :1]))
        std, correlation = std_and_correlation(covariance)
        found: dict[str, Any] = {
            "mean": dict(zip(stocks, mean.tolist(), strict=False)),
            "std": dict(zip(stocks, std.tolist(), strict=False)),
        }
        order = [stocks.index(stock) for stock in self.std or stocks]
        found["correlation"] = correlation[np.ix_(order, order)].tolist()
        if index is not None:
            found |= {"index_mean": float(mean[count]), "index_std": float(std[count])}
            if std[count] > 0:
                betas = covariance[count, :count] / covariance[count, count]
                found["beta"] = dict(zip(stocks, betas.tolist(), strict=True))
        return self.model_copy(update={k: v for k, v in found.items() if getattr(self, k) is None})

    def covariance(self, stocks: list[str]) -> np.ndarray:
        assert self.std
        std, order = np.array(list(self.std.values())), [list(self.std).index(j) for j in stocks]
        correlation = np.eye(len(std)) if self.correlation is None else np.array(self.correlation)
        return (correlation * np.outer(std, std))[np.ix_(order, order)]
