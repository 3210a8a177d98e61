"""Node data as columns: an array over the nodes for each path of keys.

``node["return"]["stocks"]`` is the column ``("return", "stocks")``. Numbers are floats, with NaN
where a node has none. Any other column holds objects, with None where a node has none.
"""

import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError

Path = tuple[Hashable, ...]
Columns = dict[Path, np.ndarray]

_LARGEST_EXACT_INTEGER = 2**53


def flattened(data: Mapping[Any, Any], prefix: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The values at the ends of nested dicts, by path. An empty dict counts as a value."""
    for key, value in data.items():
        if isinstance(value, Mapping) and value:
            yield from flattened(value, (*prefix, key))
        else:
            yield (*prefix, key), value


def nested(values: Mapping[Path, Any]) -> dict[Any, Any]:
    """The inverse of ``flattened``. Where a key has both a value and entries, entries win."""
    data: dict[Any, Any] = {}
    for path, value in values.items():
        level = data
        for key in path[:-1]:
            if not isinstance(level.get(key), dict):
                level[key] = {}
            level = level[key]
        level.setdefault(path[-1], value)
    return data


def path_name(path: Path) -> str:
    """A path as the header of a table spells it."""
    return ".".join(map(str, path))


def is_number(value: object) -> bool:
    """Whether a float holds the value exactly enough. Booleans are not numbers."""
    if isinstance(value, float):
        return True
    if isinstance(value, numbers.Integral):
        return not isinstance(value, bool) and abs(int(value)) <= _LARGEST_EXACT_INTEGER
    return isinstance(value, numbers.Real)


def as_column(values: Any, path: Path, size: int) -> np.ndarray:
    """One value for each node, in the form that this module's docstring gives."""
    if not isinstance(values, list | tuple):
        values = np.asarray(values)
    shape = values.shape if isinstance(values, np.ndarray) else (len(values),)
    if shape != (size,):
        raise InputError(
            f"the data {quoted(path_name(path))} has shape {shape}; give one value for each of "
            f"the {size} nodes"
        )
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "fiu":
            return values.astype(float, copy=False)
        if values.dtype.kind in "Ub":
            return values.astype(object)
        if set(map(type, values)) <= {str, bool, type(None)}:
            return values
    if all(value is None or is_number(value) for value in values):
        return np.array([np.nan if value is None else value for value in values], dtype=float)
    return np.fromiter(map(_plain, values), dtype=object, count=size)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and np.isnan(value) else value


def present(column: np.ndarray) -> np.ndarray:
    """Which nodes have a value."""
    if column.dtype == object:
        return np.fromiter((value is not None for value in column), bool, len(column))
    return ~np.isnan(column)


def python_values(column: np.ndarray) -> list[Any]:
    """The column as Python objects: None where absent, and ints if every number is whole."""
    if column.dtype == object:
        return column.tolist()
    kind = int if is_whole(column) else float
    return [None if value != value else kind(value) for value in column.tolist()]


def is_whole(column: np.ndarray) -> bool:
    """Whether a column of numbers holds only integers, which rules may use as counts or keys."""
    numbers_only = column[~np.isnan(column)]
    return bool(
        np.all(numbers_only == np.rint(numbers_only))
        and np.all(np.abs(numbers_only) <= _LARGEST_EXACT_INTEGER)
    )
