"""Read given paths: a row for each path and time, or a tree table."""

from pathlib import Path
from typing import Any

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.formats.tables import Table, TableOptions, names_all, read_table
from stochalm.formats.trees._headers import path_of
from stochalm.formats.trees._table import tree_of, warn_of_misspelt
from stochalm.trees import Tree, fan, nested, with_times_reviewed
from stochalm.trees.markets import check_returns, holds_returns, with_numbers

# Times beyond this are calendar years.
_LONGEST_FIRST_PERIOD = 1000


def read_paths(path: Path, options: TableOptions) -> Tree:
    """The fan of a table with the columns ``path``, ``time``, optionally ``probability``, and data.

    Rows at time 0 give the root's data.
    """
    table = read_table(path, expected=("path", "time"), options=options)
    if names_all(table.names, ("node", "parent")):
        return tree_of(table)
    times, rows = _grid(table)
    chance = table.find("probability") or table.find("path_probability")
    if not chance:
        warn_of_misspelt(table, "probability", "the paths are equally likely")
    reserved = ("", table.require("path"), table.require("time"), chance)
    later = times > 0
    periods = np.diff(times[later], prepend=0).tolist()
    data: dict[Any, Any] = {}
    root: dict[Any, Any] = {}
    for header in with_numbers(table, [name for name in table.names if name not in reserved]):
        key = path_of(header)
        if key is None:
            raise table.header_error(f"the header {quoted(header)} is not a name; rename it")
        if key in data:
            raise table.header_error(f"two columns name the data {quoted(header)}; rename one")
        values = _data(table, header, key, rows[:, later])
        if holds_returns(key):
            check_returns(table, header, values, max(periods, default=1))
        data[key] = values[rows[:, later]]
        if not later[0]:
            root[key] = _shared(table, header, values, rows[:, :1].T, "at time 0")[0]
    if not data or not later.any():
        raise table.error("there is no data after time 0; add columns and rows of it")
    probability: Any = None
    if chance:
        probability = _shared(table, chance, table.numbers(chance), rows, "on its path")
    try:
        paths = fan(nested(data), probability=probability, periods=periods, root=nested(root))
        return with_times_reviewed(paths)
    except InputError as fault:
        raise table.error(str(fault)) from None


def _grid(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the table's row for each path and time."""
    labels = table.text("path")
    if "" in labels:
        raise table.error('the cell in column "path" is empty; fill it in', labels.index(""))
    time = table.numbers("time", required=True)
    for row in np.flatnonzero((time < 0) | (time.min() > _LONGEST_FIRST_PERIOD))[:1]:
        raise table.error(f"the time is {time[row]:g}; give years since the root, from 0", row)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    times, stage = np.unique(time, return_inverse=True)
    path = np.array([numbers[label] for label in labels])
    _, first = np.unique(path * len(times) + stage, return_index=True)
    for row in np.setdiff1d(np.arange(len(table)), first)[:1]:
        raise table.error(
            f"path {quoted(labels[row])} has a second row at time {time[row]:g}; remove one", row
        )
    lengths = np.bincount(path)
    if lengths[short := lengths.argmin()] < len(times):
        row = int(np.argmax(path == short))
        raise table.error(
            f"path {quoted(labels[row])} has no row at time "
            f"{np.setdiff1d(times, time[path == short])[0]:g}; give all paths the same times",
            row,
        )
    return times, first.reshape(len(numbers), len(times))


def _data(table: Table, header: str, key: tuple[str, ...], needed: np.ndarray) -> np.ndarray:
    values = table.numbers(header, fractions=holds_returns(key))
    for row in needed[np.isnan(values[needed])][:1]:
        raise table.error(f"the cell in column {quoted(header)} is empty; fill it in", row)
    return values


def _shared(
    table: Table, header: str, values: np.ndarray, groups: np.ndarray, where: str
) -> np.ndarray:
    """The one value that the filled cells of each group of rows have."""
    common = np.fmax.reduce(values[groups], axis=1)
    for row in groups[values[groups] < common[:, None]][:1]:
        raise table.error(
            f"{quoted(header)} is {values[row]:g} here, but differs in another row {where}; "
            "make them equal",
            row,
        )
    return common
