"""Refuse returns and rates that look like percentages without their sign."""

import logging

import numpy as np

from stochalm.base import quoted
from stochalm.trees import Source, folded
from stochalm.trees.markets._market import is_return

logger = logging.getLogger(__name__)

# No ordinary asset's median return over a period is above the largest of these.
_MOST_IN_A_DAY, _MOST_IN_A_YEAR, _MOST_GROWTH = 0.15, 0.6, 1.25
# Over shorter periods the mean is lost in the noise, so the size of returns is judged.
_SHORT_YEARS = 0.1
# A column that is above this in every row holds prices or percentages.
_LEAST_OF_NO_RETURNS = 0.5
_MOST_USUAL_RATE, _MOST_RATE = 0.25, 0.9

_SETTLE = "set the option percent = true if 7 means 7%, or percent = false if 0.07 does"


def holds_returns(keys: tuple[str, ...]) -> bool:
    """Whether the data under these keys is returns, in any letter case."""
    return is_return(folded(keys[0]))


def check_returns(
    table: Source, header: str, values: np.ndarray, years: float | None, may_be_prices: bool = False
) -> None:
    """Check the simple returns of a column, which are over periods of about so many years.

    In a frame, and over periods of unknown length, large returns get only a warning.
    """
    is_open = table.percent is None
    unsigned = ~table.has_percent_sign(header) & np.isfinite(values)
    for row in np.flatnonzero(values < -1)[:1]:
        cause = f"{quoted(header)} is {values[row]:g}, below -100%; write a loss of 7% as -0.07"
        if is_open and unsigned[row] and values[row] >= -100:
            cause += ", or set the option percent = true if 7 means 7%"
            raise table.error(cause, row, "percent")
        raise table.error(f"{cause}, or rename the column if it holds no simple returns", row)
    if is_open and unsigned.any() and (doubt := _doubt(header, values, unsigned, years or 1)):
        row, least = np.flatnonzero(unsigned)[values[unsigned].argmax()], values[unsigned].min()
        cause = f"{quoted(header)} is {values[row]:g}, a return of {100 * values[row]:g}%, and "
        cause += f"{doubt}; {_SETTLE}"
        if may_be_prices and least > 0:
            cause += ", or prices = true if these are prices"
        is_sure = bool(years or least > 0) if table.is_file else least > _LEAST_OF_NO_RETURNS
        if is_sure:
            raise table.error(cause, row, "percent")
        logger.warning("%s", table.error(cause, row))


def check_rates(table: Source, header: str, values: np.ndarray) -> None:
    """Check a column of rates of interest."""
    if table.percent is None and (row := _rate_in_percent(table, header, values)) is not None:
        cause = f"{quoted(header)} is {values[row]:g}, a rate of {100 * values[row]:g}%; {_SETTLE}"
        if abs(values[row]) > _MOST_RATE:
            raise table.error(cause, row, "percent")
        logger.warning("%s", table.error(cause, row))


def warn_of_level(table: Source, header: str, values: np.ndarray) -> None:
    """A column that is no asset may be anything, so ``percent = true`` leaves it as it is."""
    is_open = table.percent is None and _rate_in_percent(table, header, values) is not None
    if is_open or (table.percent is True and not table.has_percent_sign(header).any()):
        cause = (
            f"{quoted(header)} is taken as it stands, up to {np.nanmax(values):g}; to settle "
            "which columns are percentages, list them all in the option percent = [...]"
        )
        logger.warning("%s", table.error(cause))


def _rate_in_percent(table: Source, header: str, values: np.ndarray) -> np.intp | None:
    """The row of the largest bare number, if the bare numbers are unlikely as fractions."""
    rows = np.flatnonzero(~table.has_percent_sign(header) & np.isfinite(values))
    sizes = np.abs(values[rows])
    if len(rows) and (
        "%" in header or sizes.max() > _MOST_RATE or np.median(sizes) > _MOST_USUAL_RATE
    ):
        return rows[sizes.argmax()]
    return None


def _doubt(header: str, values: np.ndarray, unsigned: np.ndarray, years: float) -> str | None:
    plain = values[unsigned]
    if "%" in header:
        return "its header has a percent sign"
    if plain.max() > 1 and len(plain) < np.isfinite(values).sum():
        return "other cells have a percent sign"
    typical = np.median(np.abs(plain) if years < _SHORT_YEARS else plain)
    most = max(
        _MOST_IN_A_DAY, _MOST_IN_A_YEAR * min(years, 1) ** 0.5, _MOST_GROWTH ** min(years, 100) - 1
    )
    if typical > most:
        return "the column is too large for simple returns, as prices or 1.07 for 7% would be too"
    return None
