"""Where a search may go: a box, in which some groups of parameters sum to 1."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from stochalm.base import ParameterError, quoted

_PROBE = 1e-7


class Space:
    def __init__(
        self, ranges: Mapping[str, tuple[float, float]], mixes: Sequence[Sequence[str]]
    ) -> None:
        mixed = Counter(name for mix in mixes for name in mix)
        for name in (name for name, count in mixed.items() if count > 1):
            raise ParameterError(f"{quoted(name)} is named twice; give it one mix", ("mixes",))
        limits = dict.fromkeys(mixed, (0.0, 1.0)) | dict(ranges)
        if not limits:
            raise ParameterError('there is nothing to tune; give this or "mixes"', ("ranges",))
        for name in (name for name, (low, high) in limits.items() if low > high):
            raise ParameterError("give the least first, and then the most", ("ranges", name))
        self.names = list(limits)
        self.low, self.high = np.array(list(limits.values()), dtype=float).T
        self.groups = [np.array([self.names.index(name) for name in mix], int) for mix in mixes]
        self.sums = np.array([[name in mix for name in self.names] for mix in mixes], dtype=float)
        self.sums = self.sums.reshape(len(mixes), len(self.names))
        for position, group in enumerate(self.groups):
            if not self.low[group].sum() - 1e-12 <= 1 <= self.high[group].sum() + 1e-12:
                raise ParameterError(
                    "within their ranges these cannot sum to 1; widen them", ("mixes", position)
                )

    def named(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        """The point with these values. The rest of a mix is 0, and other parameters central."""
        rest = np.where(self.sums.any(axis=0), 0, (self.low + self.high) / 2)
        return self.inside(np.array([(self.named(rest) | dict(values))[key] for key in self.names]))

    def inside(self, point: np.ndarray) -> np.ndarray:
        """An allowed point close by, so that no score is ever asked for a mix that is none."""
        point = np.clip(point, self.low, self.high)
        for group in self.groups:
            excess = point[group].sum() - 1
            if abs(excess) > 1e-13:
                room = np.abs(point - (self.low if excess > 0 else self.high))[group]
                point[group] -= excess * room / max(room.sum(), abs(excess))
        return np.clip(point, self.low, self.high)

    def probes(self, point: np.ndarray) -> np.ndarray:
        """A short step for each parameter (a row), for finite differences; zeros for none.

        In a mix the step is taken from the largest member, so that the sum stays 1. That member's
        slope is then 0, which shifts the others' alike and so changes no allowed direction.
        """
        size = _PROBE * (self.high - self.low)
        steps = np.diag(np.where(point + size > self.high, -size, size))
        for group in self.groups:
            steps[group, group] = size[group]
            steps[group, group[np.argmax((point - self.low)[group])]] -= size[group]
        return steps

    def spread(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The centre, and then random points."""
        points = rng.uniform(self.low, self.high, (count, len(self.names)))
        for group in self.groups:
            points[:, group] = rng.dirichlet(np.ones(len(group)), count)
        points[0] = (self.low + self.high) / 2
        return [self.inside(point) for point in points]

    def grid_size(self, points: int) -> int:
        free = int(np.sum((self.high > self.low) & ~self.sums.any(axis=0)))
        mixes = (math.comb(points + len(group) - 2, len(group) - 1) for group in self.groups)
        return points**free * math.prod(mixes)

    def grid(self, points: int) -> Iterator[np.ndarray]:
        """Evenly spaced points. A mix shares out what its least values leave, in equal steps."""
        free = np.flatnonzero(~self.sums.any(axis=0))
        axes = [np.unique(np.linspace(self.low[at], self.high[at], points))[:, None] for at in free]
        for group in self.groups:
            picks = itertools.combinations_with_replacement(range(len(group)), points - 1)
            steps = np.array([np.bincount(pick, minlength=len(group)) for pick in picks])
            axes.append(self.low[group] + steps * (1 - self.low[group].sum()) / (points - 1))
        places = np.argsort(np.concatenate([free, *self.groups]))
        for values in itertools.product(*axes):
            yield self.inside(np.concatenate(values)[places])
