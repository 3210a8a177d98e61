"""The data columns of a tree table: numbers, booleans, text or JSON."""

import json
from typing import Any

import numpy as np

from stochalm.base import quoted
from stochalm.formats.tables import Table, looks_numeric
from stochalm.formats.trees._headers import path_of, split_kind
from stochalm.trees.markets import check_returns, holds_returns

_BOOLEANS = {"": None, "true": True, "false": False}
_BOOLEANS |= {"wahr": True, "falsch": False, "vrai": True, "faux": False}


def data_columns(table: Table, headers: list[str], years: float) -> dict[tuple[str, ...], Any]:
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
        return json_values(table, header)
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


def json_values(table: Table, header: str) -> list[Any]:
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
