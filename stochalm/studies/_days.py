"""The daily prices or returns that a study's parameters name."""

from typing import Any

from stochalm.errors import InputError
from stochalm.formats.data import read_history
from stochalm.formats.tables import TableOptions, TomlFile, named_table
from stochalm.models.risk_control import DailyHistory
from stochalm.trees.markets import History, HistoryError


class _Options(TableOptions):
    assets: tuple[str, ...] | None = None


def daily_history(study: TomlFile, given: Any, prices: bool) -> DailyHistory:
    """``history`` is a path, or ``{file = ..., assets = ...}`` with a table's options."""
    with named_table(study, given, ("parameters", "history"), _Options) as (path, options):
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
