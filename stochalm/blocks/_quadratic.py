"""A dense quadratic risk, such as the variance of a portfolio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.algebra.form import precision
from stochalm.algebra.tracing import add_note
from stochalm.errors import InputError

_SINGLE_PRECISION = 1e-6  # of a correlation that was worked out in float32
_MOST_REPAIRED = 0.05  # of the largest eigenvalue
_DIGITS = range(2, 13)


def quadratic_form(matrix: ArrayLike, variables: Mapping[Any, Any]) -> Any:
    """``x' matrix x``, for an indexed variable x or a dict of expressions.

    The matrix holds plain numbers, in the order of the keys. A DataFrame goes by its labels. If
    only rounding keeps it from being semidefinite, it is made so, and ``result.notes`` says that.
    """
    keys = list(variables)
    try:
        labelled: Any = matrix
        square = np.array(labelled.loc[keys, keys] if hasattr(matrix, "loc") else matrix, float)
    except (KeyError, TypeError, ValueError):
        square = np.zeros(0)
    if square.shape != (len(keys), len(keys)):
        raise InputError(
            f"the matrix must have a row and a column of numbers for each of the {len(keys)} keys"
        )
    square = _repaired((square + square.T) / 2)
    x, upper = [variables[key] for key in keys], np.triu(2 * square, 1).tolist()
    return sum(
        x[i] * sum((c * x[j] for j, c in enumerate(row) if c), float(square[i, i]) * x[i])
        for i, row in enumerate(upper)
    )


def _repaired(matrix: np.ndarray) -> np.ndarray:
    """The symmetric matrix, without any eigenvalues of the wrong sign that rounding explains."""
    sign = -1.0 if np.trace(matrix) < 0 else 1.0
    used = np.ix_(*[matrix.any(axis=0)] * 2)
    part = sign * matrix[used]
    variances = np.diag(part)
    if not (np.isfinite(part).all() and variances.any()) or variances.min() < 0:
        return matrix
    deviations = np.sqrt(np.where(variances > 0, variances, np.abs(part).max(axis=0)))
    unit = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(part / unit)
    if values[0] >= -precision(len(part)) / 2 or values[0] < -_MOST_REPAIRED * values[-1]:
        return matrix
    # Errors of at most E in the entries move v'Av by at most |v|'E|v|.
    errors = _SINGLE_PRECISION + np.maximum(_half_units(part) / unit, _half_units(part / unit))
    if np.any(values + np.sum(np.abs(vectors) * (errors @ np.abs(vectors)), axis=0) < 0):
        return matrix
    factor = deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    repaired = matrix.copy()
    repaired[used] = sign * factor @ factor.T
    add_note(
        f"A matrix of quadratic_form has the eigenvalue {sign * np.linalg.eigvalsh(part)[0]:.2g}, "
        "which the rounding of its entries explains. A semidefinite matrix was used in its place, "
        f"whose entries differ by at most {np.abs(repaired - matrix).max():.2g}."
    )
    return repaired


def _half_units(matrix: np.ndarray) -> np.ndarray:
    """Half a unit in each entry's last digit, if all have few decimals or few digits; or else 0."""
    sizes = np.abs(matrix)
    leading = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, sizes[sizes > 0].min())))
    halves = np.zeros_like(matrix)
    for first in (leading, np.full_like(matrix, leading.max())):
        for digits in _DIGITS:
            last = first / 10 ** (digits - 1)
            if np.allclose(matrix, np.rint(matrix / last) * last, rtol=1e-14, atol=0):
                halves = np.maximum(halves, last / 2)
                break
    return halves
