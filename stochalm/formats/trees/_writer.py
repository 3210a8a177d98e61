"""Write a tree as a table that reads back as the same tree, or a graph's outcomes likewise."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.formats.tables import write_table
from stochalm.formats.trees._headers import header_of, is_plain, json_of
from stochalm.formats.trees._table import needs_text_suffix
from stochalm.trees import Columns, Tree, columns_of, whole_tree

if TYPE_CHECKING:
    import networkx as nx

    from stochalm.graphs import PolicyGraph


def write_tree(tree: Tree | nx.DiGraph, path: str | os.PathLike[str]) -> None:
    """Write a tree as ``.csv``, ``.xlsx`` or ``.parquet``, whole or not at all.

    ``read_tree`` gives back every number bit for bit, and the same tree gives the same bytes. A
    label or key that is not a string comes back as its ``str``: 7 as "7", (0, 1) as "(0, 1)". Two
    that would come back alike are refused.
    """
    tree = whole_tree(tree, "write_tree")
    try:
        columns = _shape_columns(tree) | _data_columns(columns_of(tree), tree.labels)
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None
    write_table(columns, path)


def write_outcomes(graph: PolicyGraph, path: str | os.PathLike[str]) -> None:
    """Write a row for the root, and one for each outcome that may follow each node."""
    own, (start, outcome, chance) = graph.structure, graph.successors
    rows, parent = np.append(0, outcome), np.repeat(np.arange(-1, len(graph)), [1, *np.diff(start)])
    nodes, (suffix, labels) = own.owner[rows], label_cells(graph.names)
    columns = {"node" + suffix: labels[nodes], "parent" + suffix: labels[parent]}
    columns |= {"probability": np.append(1, chance), "time": own.time[nodes]}
    data = {key: column[rows] for key, column in own.columns.items()}
    write_table(columns | _data_columns(data, labels[nodes].tolist()), path)


def label_cells(labels: Sequence[Hashable]) -> tuple[str, np.ndarray]:
    """The suffix that the header needs, and the cells. The last, at -1, is the root's parent."""
    names = [str(label) for label in labels]
    _refuse_collisions("labels", labels, names)
    if all(map(is_plain, names)):
        return "", np.array([*names, None], dtype=object)
    return ":json", np.array([*map(json_of, names), None], dtype=object)


def _shape_columns(tree: Tree) -> dict[str, np.ndarray]:
    suffix, labels = label_cells(tree.labels)
    return {
        "node" + suffix: labels[:-1],
        "parent" + suffix: labels[tree.parent],
        "probability": tree.conditional_probability,
        "time": tree.time,
    }


def _data_columns(data: Columns, labels: Sequence[Hashable]) -> dict[str, np.ndarray]:
    paths = list(dict.fromkeys(p[: end + 1] for p in data for end in range(len(p))))
    _refuse_collisions("keys", paths, [header_of([str(key) for key in path]) for path in paths])
    columns = {}
    for path, column in data.items():
        header = header_of([str(key) for key in path])
        suffix, cells = column_cells(column, header, labels)
        columns[header + suffix] = cells
    return columns


def _refuse_collisions(what: str, originals: Sequence[Hashable], names: list[str]) -> None:
    if len(set(names)) == len(names):
        return
    first: dict[str, Hashable] = {}
    for original, name in zip(originals, names, strict=True):
        if name in first:
            raise InputError(
                f"the {what} {quoted(first[name])} and {quoted(original)} would both be written "
                f"as {name}; rename one"
            )
        first[name] = original


def column_cells(
    column: np.ndarray, header: str, labels: Sequence[Hashable]
) -> tuple[str, np.ndarray]:
    """The suffix that the header needs, and the cells."""
    if column.dtype != object:
        return "", column
    kinds = set(map(type, column)) - {type(None)}
    if kinds <= {bool}:
        return "", column
    if kinds == {str}:
        texts = set(column.tolist()) - {None}
        if all(map(is_plain, texts)):
            return ":text" if needs_text_suffix(texts) else "", column
    cells = [json_cell(value, header, label) for value, label in zip(column, labels, strict=True)]
    return ":json", np.array(cells, dtype=object)


def json_cell(value: Any, header: str, label: Hashable) -> str | None:
    try:
        return None if value is None else json_of(value)
    except (TypeError, ValueError):
        raise InputError(
            f"node {quoted(label)} has {value!r} under {quoted(header)}, which a table cannot "
            "hold; use numbers, strings, booleans, or dicts of them"
        ) from None
