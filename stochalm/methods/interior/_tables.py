"""Lay the fronts out as the flat tables that the kernels walk.

Nodes of a class are packed ``LANES`` to a *tile*, and a tile's numbers lie together, so that it
is worked on within the first-level cache. A coefficient is ``scale * data[source]``, where a tile's
data are a slot of ones, the class's random coefficients, and the factor. In the spare lanes of a
last tile even the ones are 0, which makes them nodes with nothing to solve.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stochalm.algebra.form import Coefficients, Compiled
from stochalm.methods.interior._fronts import Front, Watch

LANES = 16
_ROWS_AT_ONCE = 100_000


def _record(integers: str, floats: str = "", kind: type = np.int32) -> np.dtype:
    fields = [(name, kind) for name in integers.split()] + [
        (name, float) for name in floats.split()
    ]
    return np.dtype(fields, align=True)


# A pair `x x_end` is a range of rows in the table of that name.
RECORDS = {
    "fronts": _record(
        "width own size columns bounds bounds_end hessian matrix entries_end costs sides "
        "terms_end arrivals arrivals_end",
        kind=np.int64,
    ),
    # Where a tile starts in the vectors, the bounds, the data and the child updates. If lane k has
    # its parent in lane k of one tile, where that starts too; otherwise -1.
    "tiles": _record(
        "front vector bound data child_updates parent_vector parent_updates", kind=np.int64
    ),
    "columns": _record(
        "assembly assembly_end child_updates child_updates_end updates updates_end "
        "below stored_end below_end pivot parent_position to_residual to_side to_diagonal"
    ),
    "entries": _record("row column source", "scale"),
    "terms": _record("row source", "scale"),
    "assembly": _record("row source", "scale"),
    "below": _record(
        "row source", "scale"
    ),  # on the boundary, source is a slot of the child updates
    "updates": _record("below below_end pivot"),
    "child_updates": _record("row slot"),
    "arrivals": _record("row residual side"),
    "bounds": _record("row sign_source level_source", "sign level"),
}


class Schedule(NamedTuple):
    """The tables above, and for each lane of each tile what ties it to its parent."""

    fronts: np.ndarray
    tiles: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    terms: np.ndarray
    assembly: np.ndarray
    below: np.ndarray
    updates: np.ndarray
    child_updates: np.ndarray
    arrivals: np.ndarray
    bounds: np.ndarray
    weight: np.ndarray
    barrier_ratio: np.ndarray  # the barrier's weight over the node's
    share: np.ndarray  # the weight over the parent's
    parent_vector: np.ndarray
    parent_updates: np.ndarray


class Tables:
    """The tables of all classes' fronts. ``sizes`` has a tile's slots for each class."""

    def __init__(self, compiled: Compiled, fronts: list[Front], watch: Watch) -> None:
        self._compiled, self._fronts, self._watch = compiled, fronts, watch
        self._child_updates = [_ChildUpdates(front) for front in fronts]
        self._tables: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self.sizes = np.array([self._add_front(index) for index in range(len(fronts))])
        self.arrays = {name: self._packed(name) for name in RECORDS}

    def _packed(self, table: str) -> np.ndarray:
        rows, kind = self._tables[table], RECORDS[table]
        array = np.empty(len(rows), kind)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            self._watch(0)
            array[start : start + _ROWS_AT_ONCE] = rows[start : start + _ROWS_AT_ONCE]
        return array

    def _extend(self, table: str, rows: Any) -> tuple[int, int]:
        start = len(self._tables[table])
        self._tables[table].extend(rows)
        return start, len(self._tables[table])

    def _add_front(self, index: int) -> tuple[int, int, int, int]:
        """Enter a class, and return its slots of vector, bounds, data and child updates."""
        front, standard = self._fronts[index], self._fronts[index].standard
        column, row = front.column_position, front.row_position

        def lower_triangle(one: np.ndarray, other: np.ndarray, values: Coefficients) -> list[Any]:
            return _rows(np.maximum(one, other), np.minimum(one, other), values)

        squares, matrix = standard.hessian, standard.matrix
        hessian = lower_triangle(column[squares.row], column[squares.column], squares.values)
        constraints = lower_triangle(row[matrix.row], column[matrix.column], matrix.values)
        costs = [term for term in _rows(column, standard.cost) if term[-1]]
        sides = [term for term in _rows(row, standard.right_side.times(-1.0)) if term[-1]]
        sign, level = standard.sign, standard.level
        bounds = _rows(
            column[standard.bounded], sign.source + 1, level.source + 1, sign.scale, level.scale
        )
        child_updates = self._child_updates[index]

        first_column = len(self._tables["columns"])
        data_slots = self._add_columns(index, hessian + constraints, child_updates)
        self._tables["fronts"].append((
            standard.width, front.own, len(front.below), first_column,
            *self._extend("bounds", bounds),
            self._extend("entries", hessian)[0], *self._extend("entries", constraints),
            self._extend("terms", costs)[0], *self._extend("terms", sides),
            *self._extend("arrivals", ((at, *pair) for at, pair in child_updates.vectors.items())),
        ))  # fmt: skip
        return len(front.below), len(bounds), data_slots, child_updates.size

    def _add_columns(self, index: int, entries: list[Any], child_updates: "_ChildUpdates") -> int:
        front, above = self._fronts[index], self._compiled.classes[index].parent
        parent = self._fronts[max(above, 0)]
        parent_updates = self._child_updates[max(above, 0)]
        in_parent = dict(enumerate(map(parent.position, front.boundary), front.own))
        given, received, updates = (defaultdict[int, list[Any]](list) for _ in range(3))
        for row, column, source, scale in entries:
            given[column].append((row, source, scale))
        for (column, row), slot in child_updates.matrix.items():
            received[column].append((row, slot))

        next_slot = 1 + len(front.standard.pool)
        for column, rows in enumerate(front.below):
            self._watch(0)
            assembly, pivot, sending = sorted(given[column]), next_slot, (0, 0, 0, 0)
            stored = True
            if column >= front.own:
                here = in_parent[column]
                below = [(row, parent_updates.slot(here, in_parent[row]), 1.0) for row in rows]
                sending = (here, *parent_updates.vectors[here], parent_updates.slot(here, here))
            elif (
                updates[column]
                or any(row != column for row, _ in received[column])
                or sum(entry[0] != column for entry in assembly) > len(rows)  # some must be summed
            ):
                below = [(row, pivot + 1 + place, 1.0) for place, row in enumerate(rows)]
                next_slot += 1 + len(rows)
            else:
                # Nothing changes this column below its diagonal, so it needs no copy per node.
                below = [entry for entry in assembly if entry[0] != column]
                assembly = [entry for entry in assembly if entry[0] == column]
                next_slot, stored = next_slot + 1, False
            first, last = self._extend("below", below)
            for place, row in enumerate(rows if column < front.own else ()):
                updates[row].append((first + place, last, pivot))
            self._tables["columns"].append((
                *self._extend("assembly", assembly),
                *self._extend("child_updates", received[column]),
                *self._extend("updates", updates[column]), first, last if stored else first, last,
                pivot, *sending,
            ))  # fmt: skip
        return next_slot


class _ChildUpdates:
    """The slots in which a node's children leave their sums: a matrix, and two vectors."""

    def __init__(self, front: Front) -> None:
        self.matrix = {entry: slot for slot, entry in enumerate(front.received)}
        diagonal = [column for column, row in front.received if column == row]
        start, count = len(self.matrix), len(diagonal)
        self.vectors = {at: (start + k, start + count + k) for k, at in enumerate(diagonal)}
        self.size = start + 2 * count

    def slot(self, one: int, other: int) -> int:
        return self.matrix[min(one, other), max(one, other)]


def _rows(*fields: np.ndarray | Coefficients) -> list[Any]:
    """Table rows from arrays; coefficients give their slot in a tile's data, and their scale."""
    arrays: list[np.ndarray] = []
    for field in fields:
        arrays += [field.source + 1, field.scale] if isinstance(field, Coefficients) else [field]
    return list(zip(*(array.tolist() for array in arrays), strict=True))
