"""Anderson's acceleration of a fixed-point iteration v -> T(v), with v spread over the ranks.

Near its solution, hedging on an LP or QP is an affine map, whose fixed point a combination of the
last few steps finds far sooner than repetition does.
"""

from collections import deque

import numpy as np

from stochalm.parallel import RankGroup

_MEMORY = 20
_RIDGE = 1e-10


class Anderson:
    """A guess is kept only if the step from it is shorter than the step before."""

    def __init__(self, ranks: RankGroup) -> None:
        self._ranks = ranks
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY + 1)
        self._length = np.inf
        self._guessed = False

    def next(self, point: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Where to iterate from, now that T(point) is the image."""
        step = (image - point).ravel()
        length = float(self._ranks.allreduce_sum([np.sum(step**2)])[0])
        if self._guessed and length > self._length:
            plain = self._history[-1][0]
            self._history.clear()
            self._guessed = False
            return plain
        self._length = length
        self._history.append((image, step))
        self._guessed = len(self._history) > 1
        if not self._guessed:
            return image

        images, steps = (
            np.diff(np.array(part), axis=0) for part in zip(*self._history, strict=True)
        )
        products = self._ranks.allreduce_sum(steps @ np.vstack([steps, step]).T)
        # The ridge grows with the step, so that equal steps along a ray give no wild guess.
        ridge = _RIDGE * np.trace(products) + 1e-6 * length + 1e-300
        weights = np.linalg.solve(products[:, :-1] + ridge * np.eye(len(steps)), products[:, -1])
        return image - np.tensordot(weights, images, 1)
