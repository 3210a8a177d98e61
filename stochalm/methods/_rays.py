"""Check the certificates of a program that has no optimum, whoever produced them.

    infeasible   multipliers y for which the least of y.(A x) that the rows' sides allow is more
                 than the most of (A'y).x that the bounds allow (Farkas)
    unbounded    a direction d that no side and no bound stops, with H d = 0 and c.d < 0

Either is a vector v that, like its image M v, may have only certain signs. An entry of the image
counts as 0 only if it is lost in the rounding of its own terms, so no choice of units can hide one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from stochalm.algebra.form import ExtensiveForm
from stochalm.methods._audit import EXACT

_DUST = (0.0, 1e-11, 1e-8, 1e-5)  # of the largest entry; interior-point methods leave no true 0
_NEAR = 1e-4  # of its terms; an entry of the image that is this small may be meant to be 0
_CLEAR = 10 * EXACT  # a smaller gain could come from what was taken for rounding

Signs = tuple[np.ndarray, np.ndarray]  # where an entry may be positive, and where negative


def proves_infeasible(form: ExtensiveForm, y: np.ndarray | None) -> bool:
    """Whether these multipliers of the rows add up to a contradiction."""
    rows = np.isfinite(form.row_lower), np.isfinite(form.row_upper)
    columns = np.isfinite(form.upper), np.isfinite(form.lower)
    for prices, image in _exact_rays(form.matrix.T, y, rows, columns):
        factors = np.append(prices, -image)
        limits = np.where(
            factors > 0,
            np.append(form.row_lower, form.lower),
            np.append(form.row_upper, form.upper),
        )
        if _is_clearly_positive(factors, limits):
            return True
    return False


def proves_unbounded(form: ExtensiveForm, direction: np.ndarray | None) -> bool:
    """Whether any feasible plan improves for ever along this direction."""
    flat = np.zeros(form.hessian.shape[0], dtype=bool)
    columns = np.isinf(form.upper), np.isinf(form.lower)
    rows = np.append(np.isinf(form.row_upper), flat), np.append(np.isinf(form.row_lower), flat)
    rays = _exact_rays(sparse.vstack([form.matrix, form.hessian]), direction, columns, rows)
    return any(_is_clearly_positive(ray, -form.cost) for ray, _ in rays)


def _is_clearly_positive(ray: np.ndarray, gains: np.ndarray) -> bool:
    ray, gains = ray[ray != 0], gains[ray != 0]
    noise = _CLEAR * np.abs(ray).max(initial=0) * np.abs(gains).max(initial=0)
    return bool(ray @ gains > max(noise, EXACT * np.abs(ray) @ np.abs(gains)))


def _exact_rays(
    matrix: Any, guess: np.ndarray | None, own: Signs, of_image: Signs
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Vectors near the guess that have the right signs, each with its image."""
    if guess is None or not np.isfinite(guess).all():
        return
    matrix, guess = sparse.csr_array(matrix), guess * _has_allowed_sign(guess, own)
    tried = 0
    for dust in _DUST:
        ray = guess * (np.abs(guess) > dust * np.abs(guess).max(initial=0))
        if tried == (tried := int(np.count_nonzero(ray))):
            continue
        held = np.zeros(matrix.shape[0], dtype=bool)
        for _ in range(3):
            image, terms = matrix @ ray, abs(matrix) @ np.abs(ray)
            image[np.abs(image) <= EXACT * terms] = 0
            wrong = ~_has_allowed_sign(image, of_image)
            if not wrong.any():
                yield ray, image
            if not wrong.any() or np.any(np.abs(image[wrong]) > _NEAR * terms[wrong]):
                break
            held |= wrong | (terms > 0) & ~(of_image[0] | of_image[1])
            ray = _nearest_with_zero_image(sparse.diags_array(1 / terms[held]) @ matrix[held], ray)


def _nearest_with_zero_image(matrix: Any, ray: np.ndarray) -> np.ndarray:
    """Each entry changes in proportion to itself, so none changes its sign or leaves 0."""
    from scipy.sparse.linalg import lsqr

    relative = matrix @ sparse.diags_array(ray)
    change = lsqr(relative, matrix @ ray, atol=1e-12, btol=1e-10, conlim=1e10, iter_lim=500)[0]
    return ray * np.maximum(1 - change, 0)


def _has_allowed_sign(values: np.ndarray, signs: Signs) -> np.ndarray:
    return np.where(values > 0, signs[0], signs[1]) | (values == 0)
