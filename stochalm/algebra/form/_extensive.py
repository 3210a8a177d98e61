"""The compact extensive form: a compiled program as one sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stochalm.algebra.form._compiled import Coefficients, Compiled, NodeClass

_LARGEST_OBJECTIVE_FACTOR = 1e7


@dataclass(frozen=True)
class ExtensiveForm:
    """Minimise ``offset + cost.x + x.hessian.x / 2`` within bounds on ``x`` and ``matrix x``."""

    _PUBLIC = (
        "offset", "cost", "hessian", "matrix", "row_lower", "row_upper", "lower", "upper",
        "integer",
    )  # fmt: skip

    offset: float
    cost: np.ndarray
    hessian: Any
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    @classmethod
    def of(cls, compiled: Compiled, factor: float = 1.0) -> ExtensiveForm:
        """The extensive form, with its objective multiplied by a factor."""
        cost, offset, parts = np.zeros(compiled.columns), 0.0, []
        for index, group in enumerate(compiled.classes):
            columns = compiled.used_columns(index)
            rows = np.arange(*compiled.row_starts[index : index + 2]).reshape(-1, group.size)
            np.add.at(cost, columns.ravel(), (group.values(group.cost) * group.weight).ravel())
            offset += float(np.sum(group.values(group.offset) * group.weight))
            entries = group.matrix
            parts.append((group.values(entries.values), rows[entries.row], columns[entries.column]))
        return cls(
            factor * offset,
            factor * cost,
            factor * hessian_matrix(compiled),
            _assembled(parts, (compiled.rows, compiled.columns)),
            stacked(compiled, lambda group: group.row_lower),
            stacked(compiled, lambda group: group.row_upper),
            stacked(compiled, lambda group: group.lower),
            stacked(compiled, lambda group: group.upper),
            np.concatenate([np.repeat(group.integer, group.size) for group in compiled.classes]),
        )

    @classmethod
    def linear(
        cls, cost: np.ndarray, matrix: Any, *limits: Any, integer: Any = False
    ) -> ExtensiveForm:
        """The form with these lower and upper limits on its rows, and then on its columns."""
        height, width = matrix.shape
        sides = zip(limits, (height, height, width, width), strict=True)
        row_lower, row_upper, lower, upper = (np.full(size, side, float) for side, size in sides)
        flat, whole = sparse.csc_array((width, width)), np.full(width, integer)
        return cls(
            0.0, cost, flat, sparse.csc_array(matrix), row_lower, row_upper, lower, upper, whole
        )

    def rescaled(self, column: np.ndarray, row: np.ndarray, cost: float) -> ExtensiveForm:
        """The form in ``x / column``, with its rows and its objective multiplied by factors."""
        units = sparse.diags_array(column)
        return replace(
            self,
            offset=cost * self.offset,
            cost=cost * column * self.cost,
            hessian=sparse.csc_array(cost * units @ self.hessian @ units),
            matrix=sparse.csc_array(sparse.diags_array(row) @ self.matrix @ units),
            row_lower=row * self.row_lower,
            row_upper=row * self.row_upper,
            lower=self.lower / column,
            upper=self.upper / column,
        )


def objective_factor(compiled: Compiled) -> float:
    """What brings the costs of unlikely nodes up to where a solver's tolerances see them."""
    least = min(float(group.weight.min()) for group in compiled.classes)
    return float(2 ** np.rint(np.log2(min(1 / least, _LARGEST_OBJECTIVE_FACTOR))))


def stacked(compiled: Compiled, pick: Callable[[NodeClass], Coefficients]) -> np.ndarray:
    """One vector of every class's coefficients, over all columns or all rows."""
    return np.concatenate([group.values(pick(group)).ravel() for group in compiled.classes])


def row_weights(compiled: Compiled) -> np.ndarray:
    """The weight of each row's node."""
    return np.concatenate([np.tile(group.weight, group.height) for group in compiled.classes])


def hessian_matrix(compiled: Compiled) -> Any:
    """The second derivative of the whole objective, with both triangles."""
    parts = []
    for index, group in enumerate(compiled.classes):
        if len(group.quadratic):
            columns, entries = compiled.used_columns(index), group.hessian()
            values = group.values(entries.values) * group.weight
            parts.append((values, columns[entries.row], columns[entries.column]))
    return _assembled(parts, (compiled.columns, compiled.columns))


def _assembled(parts: list[Any], shape: tuple[int, int]) -> Any:
    if not parts:
        return sparse.csc_array(shape)
    values, rows, columns = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    matrix = sparse.csc_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
