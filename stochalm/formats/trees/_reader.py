"""Read a tree from a table, or build it from a recipe."""

import difflib
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.formats.tables import Table, TableOptions, read_table
from stochalm.formats.trees._data import data_columns, json_values
from stochalm.formats.trees._headers import RESERVED, split_kind
from stochalm.formats.trees._path_probabilities import are_of_paths, conditional_of_paths
from stochalm.trees import NodeError, Tree, folded, is_date, tree_of_columns, with_times_reviewed

logger = logging.getLogger(__name__)


def read_tree(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    percent: bool | Sequence[str] | None = None,
) -> Tree:
    """The tree of a table (CSV, xlsx or Parquet), or of a recipe (a file ending in ``.toml``).

    A table has a row for each node, in any order, and the columns ``node``, ``parent``,
    ``probability``, optionally ``time``, and data. Labels and keys are read as text, as typed.

    The options are needed only for a table that could be read in two ways, and the error says so.

    Args:
        decimal: the decimal mark.
        encoding: that of a CSV file that is neither Unicode nor Windows-1252, such as "cp1250".
        sheet: the name of the sheet, in a workbook.
        percent: whether returns without a percent sign are percentages (7 for 7%); or the names
            of all the columns that are.
    """
    if is_recipe(path):
        from stochalm.formats.trees._recipe import read_recipe

        return read_recipe(path).generate()
    options = TableOptions(decimal=decimal, encoding=encoding, sheet=sheet, percent=percent)
    return read_tree_table(path, options)


def is_recipe(path: str | os.PathLike[str]) -> bool:
    """Whether a tree file is a recipe, and not a table."""
    return Path(path).suffix.lower() == ".toml"


def read_tree_table(path: str | os.PathLike[str], options: TableOptions) -> Tree:
    """The tree of a table."""
    return tree_of(read_table(path, expected=("node", "parent"), options=options))


def tree_of(table: Table) -> Tree:
    """The tree of a table that has been read."""
    reserved = _reserved_headers(table)
    labels, parent = _links(table, reserved["node"], reserved["parent"])
    time = _times(table, reserved["time"], parent) if "time" in reserved else None
    chance = reserved.get("probability") or reserved["path_probability"]
    probability = table.numbers(chance)
    used = {reserved["node"], reserved["parent"], chance, reserved.get("time")}
    headers = [header for header in table.names if header not in used]
    columns = data_columns(table, headers, _longest_period(time, parent))
    if time is None:
        warn_of_misspelt(table, "time", "each period is one year")
    try:
        if "probability" not in reserved:
            probability = conditional_of_paths(probability, parent, labels)
        else:
            probability = _unrounded(probability, parent)
        return with_times_reviewed(tree_of_columns(parent, probability, time, labels, columns))
    except NodeError as fault:
        cause = str(fault)
        is_far = "sum to" in cause and "rounded" not in cause
        if is_far and "probability" in reserved and are_of_paths(probability, parent):
            cause += (
                f"; these look like probabilities of whole paths: if so, rename the column "
                f'{quoted(chance)} to "path_probability"'
            )
        raise table.error(cause, labels.index(fault.label)) from None
    except InputError as fault:
        raise table.header_error(str(fault)) from None


def _reserved_headers(table: Table) -> dict[str, str]:
    headers: dict[str, str] = {}
    for header in table.names:
        name = folded(split_kind(header)[0])
        if name in RESERVED and headers.setdefault(name, header) != header:
            raise table.header_error(
                f"the columns {quoted(headers[name])} and {quoted(header)} could both be "
                f"{quoted(name)}; rename one"
            )
    for name in ("node", "parent", "probability"):
        if name not in headers and not (name == "probability" and "path_probability" in headers):
            near = _resembling(name, table)
            found = ", ".join(map(quoted, table.names[:6]))
            if not near and not headers.keys() & {"node", "parent"}:
                found += (
                    "; if it is a history of returns, grow a tree from it with a recipe, a TOML "
                    'file that has branching = [20, 10], and under [market] kind = "lognormal" '
                    "and history = this file's name"
                )
            raise table.header_error(
                f"there is no column {quoted(name)}; "
                + (
                    f"rename {quoted(near)} if that is the one"
                    if near
                    else f"a tree needs node, parent and probability, and this has {found}"
                )
            )
    return headers


def _resembling(name: str, table: Table) -> str | None:
    for header in table.names:
        typed = folded(header)
        abridged = len(typed) > 3 and name.startswith(typed)
        if abridged or typed.startswith(name) or difflib.get_close_matches(name, [typed], 1, 0.75):
            return header
    return None


def warn_of_misspelt(table: Table, name: str, default: str) -> None:
    """Say so if an optional column is absent, but another's name is much like it."""
    near = _resembling(name, table)
    if near and "." not in near:
        logger.warning(
            '%s: there is no column "%s", so %s; if %s is that column, rename it',
            table.path,
            name,
            default,
            quoted(near),
        )


def _times(table: Table, header: str, parent: np.ndarray) -> np.ndarray:
    """The numbers in the column or, if it has dates, the years since the root's."""
    root = int(parent.argmin())
    try:
        return table.numbers(header)
    except InputError:
        cell = table.text(header)[root]
        if not is_date(cell) or re.fullmatch(r"\d+([.,]\d+)?", cell):
            raise
    dates = table.dates(header)
    for shifted in (dates, dates + 1):  # Whole months count as twelfths, from ends of months too.
        months = shifted.astype("datetime64[M]")
        if len(set(shifted - months)) == 1:
            return (months - months[root]).astype(int) / 12
    return (dates - dates[root]).astype(int) / 365.25


def _unrounded(probability: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Equal chances in full, where all of n siblings have 1/n to two digits or more."""
    family = parent + 1
    equal = 1 / np.bincount(family)[family]
    fits = np.zeros(len(parent), dtype=bool)
    for decimals in range(2, 6):
        fits |= (np.round(equal, decimals) == probability) & (equal >= 10.0 ** (1 - decimals))
    return np.where(np.bincount(family, ~fits)[family] == 0, equal, probability)


def _longest_period(time: np.ndarray | None, parent: np.ndarray) -> float:
    if time is None:
        return 1.0
    time = np.nan_to_num(time)
    return float((time - time[parent])[parent >= 0].max(initial=0)) or 1.0


def _links(table: Table, node_header: str, parent_header: str) -> tuple[list[Any], np.ndarray]:
    """The label of each row, and the row of its parent."""
    labels, parents = _labels(table, node_header), _labels(table, parent_header)
    if None in labels:
        raise table.error(
            f"the cell in column {quoted(node_header)} is empty; give the node a label, or "
            "remove the row",
            labels.index(None),
        )
    rows = dict(zip(labels, range(len(labels)), strict=True))
    if len(rows) < len(labels):
        first: dict[str, int] = {}
        row = next(row for row, label in enumerate(labels) if first.setdefault(label, row) != row)
        place = f"{table.unit} {table.lines[first[labels[row]]]}"
        raise table.error(
            f"node {quoted(labels[row])} is also on {place}; give each node one row and a label "
            "of its own",
            row,
        )
    rows[None] = -1
    if "NA" not in rows and None not in parents:  # R's missing value
        parents = [None if label == "NA" else label for label in parents]
    # pandas writes whole numbers as 1.0 in a column that has an empty cell, as the root's is.
    floated = all(re.fullmatch(r"-?\d+\.0", label) for label in parents if label is not None)
    if floated and not any(label in rows for label in parents if label is not None):
        parents = [label and label.removesuffix(".0") for label in parents]
    try:
        return labels, np.array([rows[label] for label in parents], dtype=np.int64)
    except KeyError as missing:
        row = parents.index(missing.args[0])
        raise table.error(
            f"node {quoted(labels[row])} has the parent {quoted(parents[row])}, which has no "
            "row; correct the label, or leave the cell empty for the root",
            row,
        ) from None


def _labels(table: Table, header: str) -> list[Any]:
    if split_kind(header)[1] != "json":
        return [cell or None for cell in table.text(header)]
    labels = json_values(table, header)
    for row, label in enumerate(labels):
        if not isinstance(label, str | None):
            raise table.error(f"the label {label} is not a JSON string; put it in quotes", row)
    return labels
