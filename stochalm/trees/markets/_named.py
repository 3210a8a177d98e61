"""What the built-in markets share: named columns, and parameters with a value for each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from stochalm.base import Matrix, ParameterError, Parameters, Positive, counted, quoted
from stochalm.errors import InputError
from stochalm.trees.markets._correlation import check_correlation
from stochalm.trees.markets._market import Market, column_path, is_return

_TABLE_HEADERS = ("node", "parent", "probability", "time")
# For a step of a year or less. Each further year doubles them.
_TOO_MUCH = {"mean": 1, "std": 2}
_is_fitting = ContextVar("is_fitting", default=False)


@contextmanager
def fitting() -> Iterator[None]:
    """Moments that were measured are no mistyped percentages, however large they are."""
    token = _is_fitting.set(True)
    try:
        yield
    finally:
        _is_fitting.reset(token)


class NamedMarket(Parameters, Market):
    """A market whose user names its columns.

    Args:
        assets: names of assets, whose simple returns go in ``return.<asset>``.
        columns: full column names, in place of ``assets``.
        frequency: the parameters describe one step, and a year has this many.
    """

    assets: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    frequency: Positive = 1

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if bool(self.assets) == bool(self.columns):
            raise ParameterError('give either this or "columns", to name the data', ("assets",))
        key = "assets" if self.assets else "columns"
        check_column_names(self._names, (key,))
        return self

    @property
    def _names(self) -> tuple[str, ...]:
        return self.columns or tuple(f"return.{asset}" for asset in self.assets)

    def _check_lengths(self, *keys: str) -> None:
        names = self.assets or self.columns
        for key in keys:
            values = getattr(self, key)
            if values is not None and len(values) != len(names):
                raise ParameterError(
                    f"it has {counted(len(values), 'entry')}; give {len(names)}, one for each of "
                    f"{', '.join(names)}",
                    (key,),
                )

    def _check_fractions(self, *keys: str, all_are_rates: bool = False) -> None:
        """Refuse a ``mean`` or a ``std`` of returns that can only be a percentage."""
        if _is_fitting.get():
            return
        years = min(max(1 / self.frequency, 1), 100)
        for key in keys:
            too_much = _TOO_MUCH[key] * 2 ** (years - 1)
            for position, value in enumerate(getattr(self, key)):
                name = self._names[position]
                if value >= too_much and (all_are_rates or is_return(name)):
                    raise ParameterError(
                        f"{value:g} means {value:.0%} in a step for {quoted(name)}; for "
                        f"{value:g}% write {value / 100:g}, and if a step is not a year give "
                        '"frequency"',
                        (key, position),
                    )

    def _check_correlation(self, rows: Matrix | None) -> None:
        if rows is not None:
            check_correlation(rows, self.assets or self.columns)

    def _correlation_matrix(self, rows: Matrix | None) -> np.ndarray:
        return np.eye(len(self._names)) if rows is None else np.array(rows)

    def _whole_steps(self, years: float) -> int:
        steps = years * self.frequency
        if round(steps) < 1 or abs(steps - round(steps)) > 0.01:
            raise InputError(
                f"a period of {years:g} years is {steps:g} steps of this market, whose frequency "
                f"is {self.frequency:g} a year; make each period a whole number of steps"
            )
        return round(steps)

    def _state_names(self, key: str) -> list[str]:
        """A column under ``key`` for each of this market's own."""
        return [f"{key}.{name.removeprefix('return.')}" for name in self._names]

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self._names, values, strict=True))


def check_column_names(names: Sequence[str], key: tuple[str, ...]) -> None:
    """Refuse columns that a tree cannot hold side by side."""
    for name, count in Counter(names).items():
        if count > 1 or any(column_path(other)[:-1] == (name,) for other in names):
            raise ParameterError(f"{quoted(name)} is named twice; rename one", key)
        if column_path(name)[0] in _TABLE_HEADERS or "" in column_path(name):
            raise ParameterError(f"{quoted(name)} cannot name a column of data; rename it", key)
