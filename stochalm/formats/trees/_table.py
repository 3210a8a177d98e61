"""Read a tree from a table that has a row for each node."""

import difflib
import json
import logging
import os
import re
from typing import Any

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.formats.tables import Table, TableOptions, looks_numeric, read_table
from stochalm.formats.trees._headers import RESERVED, path_of, split_kind
from stochalm.trees import NodeError, Tree, folded, is_date, tree_of_columns, with_times_reviewed
from stochalm.trees.markets import check_returns, holds_returns

logger = logging.getLogger(__name__)
# Path probabilities that are rounded for a table may miss their sum by this fraction.
_PATH_ROUNDING = 1e-3
_BOOLEANS = {"": None, "true": True, "false": False}
_BOOLEANS |= {"wahr": True, "falsch": False, "vrai": True, "faux": False}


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
    columns = _data_columns(table, headers, _longest_period(time, parent))
    if time is None:
        warn_of_misspelt(table, "time", "each period is one year")
    try:
        if "probability" not in reserved:
            probability = _conditional_of_paths(probability, parent, labels)
        else:
            probability = _unrounded(probability, parent)
        return with_times_reviewed(tree_of_columns(parent, probability, time, labels, columns))
    except NodeError as fault:
        cause = str(fault)
        is_far = "sum to" in cause and "rounded" not in cause
        if is_far and "probability" in reserved and _are_of_paths(probability, parent):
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
    labels = _json_values(table, header)
    for row, label in enumerate(labels):
        if not isinstance(label, str | None):
            raise table.error(f"the label {label} is not a JSON string; put it in quotes", row)
    return labels


def _conditional_of_paths(of_path: np.ndarray, parent: np.ndarray, labels: Any) -> np.ndarray:
    """Conditional probabilities from those of paths, which only the leaves need to have."""
    shape = tree_of_columns(parent, None, None, labels, {("row",): np.arange(len(parent))})
    rows = shape["row"].astype(np.int64)
    given = of_path[rows]
    for node in np.flatnonzero((given < 0) | (shape.is_leaf & np.isnan(given))).tolist():
        label = shape.labels[node]
        raise NodeError(f"node {quoted(label)} needs a path probability from 0 to 1", label)
    total = np.where(shape.is_leaf, given, 0.0)
    for stage in range(shape.stages - 1, 0, -1):
        nodes = shape.at_stage(stage)
        np.add.at(total, shape.parent[nodes], total[nodes])
    given[0] = 1.0 if np.isnan(given[0]) else given[0]
    wrong = np.abs(given - total) > _PATH_ROUNDING * total + 1e-6
    wrong[0] |= abs(total[0] - 1) > _PATH_ROUNDING
    for node in np.flatnonzero(wrong)[::-1].tolist():
        raise NodeError(
            f"the leaves below node {quoted(shape.labels[node])} have path probabilities that "
            f"sum to {total[node]:.9g}; they must sum to {given[node] if node else 1:.9g}",
            shape.labels[node],
        )
    conditional = np.ones(len(rows))
    with np.errstate(invalid="ignore"):  # 0/0 gives NaN, for equal chances.
        conditional[rows[1:]] = total[1:] / total[shape.parent[1:]]
    return conditional


def _are_of_paths(probability: np.ndarray, parent: np.ndarray) -> bool:
    """Whether these would do as the probabilities of paths."""
    try:
        _conditional_of_paths(probability, parent, None)
    except NodeError:
        return False
    return True


def _data_columns(table: Table, headers: list[str], years: float) -> dict[tuple[str, ...], Any]:
    """The values under each header, by its path. ``years`` is the longest period."""
    if "" in headers and _counts_rows(table.text("")):
        headers.remove("")
    by_path: dict[tuple[str, ...], str] = {}
    for header in headers:
        path = path_of(split_kind(header)[0])
        if path is None:
            raise table.header_error(
                f"the header {quoted(header)} is not a name, or names joined by dots; put a "
                'name that contains a dot in double quotes, as in return."BRK.B"'
                if header
                else "a column has values but no header; name or clear it"
            )
        if by_path.setdefault(path, header) != header:
            raise table.header_error(
                f"the columns {quoted(by_path[path])} and {quoted(header)} name the same data; "
                "rename one"
            )
    columns = {
        path: _column(table, header, holds_returns(path)) for path, header in by_path.items()
    }
    for path, header in by_path.items():
        if holds_returns(path) and getattr(columns[path], "dtype", None) == np.float64:
            check_returns(table, header, columns[path], years)
        for above in (path[:length] for length in range(1, len(path))):
            if above in by_path:
                _refuse_value_with_entries(table, by_path[above], header)
    return columns


def _refuse_value_with_entries(table: Table, whole: str, entry: str) -> None:
    for row, cells in enumerate(zip(table.text(whole), table.text(entry), strict=True)):
        if all(cells):
            raise table.error(
                f"the columns {quoted(whole)} and {quoted(entry)} both have a value, but a key "
                "holds either a value or entries; rename one",
                row,
            )


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column is the index that pandas or R writes, perhaps sorted since."""
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def _column(table: Table, header: str, fractions: bool) -> Any:
    kind = split_kind(header)[1]
    if kind == "json":
        return _json_values(table, header)
    if kind is None and table.has_numbers(header):
        remedy = (
            "correct it, leave it empty if there is no value, or name the column "
            f"{quoted(header + ':text')} if it holds text"
        )
        return table.numbers(header, infinite=True, fractions=fractions, remedy=remedy)
    cells = table.text(header)
    meaning: dict[str, Any] = {cell: cell or None for cell in set(cells)}
    if kind is None:
        odd = {cell for cell in meaning if cell.lower() not in _BOOLEANS}
        if odd == {"NA"} and len(meaning.keys() - {""}) > 1:  # R's missing value among booleans
            odd.clear()
        if not odd:
            meaning = {cell: _BOOLEANS.get(cell.lower()) for cell in meaning}
        elif any(cell.lower() in ("true", "false") for cell in meaning):
            # As text, "false" would pass for true in a rule.
            row = next(row for row, cell in enumerate(cells) if cell in odd)
            raise table.error(
                f"{quoted(cells[row])} in column {quoted(header)} is neither true nor false; "
                f"correct it, or name the column {quoted(header + ':text')} if it holds text",
                row,
            )
    if not any(cells):
        return np.full(len(cells), np.nan)
    return np.array([meaning[cell] for cell in cells], dtype=object)


def needs_text_suffix(texts: set[str]) -> bool:
    """Whether a column of these texts would be taken for something else."""
    return any(text.lower() in _BOOLEANS or looks_numeric(text) for text in texts)


def _json_values(table: Table, header: str) -> list[Any]:
    """The cells of a column whose header ends in ``:json``."""
    values = []
    for row, cell in enumerate(table.text(header)):
        try:
            values.append(json.loads(cell, parse_constant=int) if cell else None)
        except (ValueError, RecursionError):
            raise table.error(
                f"the cell in column {quoted(header)} is not JSON; correct it, with text in "
                "double quotes",
                row,
            ) from None
    return values
