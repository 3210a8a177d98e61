"""Children that have the market's moments at every node."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from stochalm.base import Parameters
from stochalm.errors import InputError
from stochalm.trees.generation import _matching
from stochalm.trees.generation._method import Children, Method
from stochalm.trees.markets import (
    Data,
    Distribution,
    Moments,
    below_total_loss,
    is_return,
    total_loss_error,
)

# Moves the points of the nodes that are pending; it returns NaN for those where it fails.
Mover = Callable[[np.ndarray], np.ndarray]

_MOST_STARTS = 500
_STARTS_WITHOUT_SUCCESS = 200
_POINTS_WITHOUT_SUCCESS = 200_000


class MomentMatching(Parameters, Method):
    """Children with the market's means, deviations and correlations, and optionally its shape.

    Two moments are exact. Skewness and kurtosis come within 1e-6, by the method of Høyland, Kaut
    and Wallace (2003). Each part of a mixture is matched on its own, and the parts are merged.

    Args:
        moments: 2 or 4; what cannot be matched is then an error that says how many children it
            needs. By default the market decides (4 if skewness or kurtosis were stated), and
            where children are too few a warning says what was matched instead.
    """

    moments: Literal[2, 4] | None = None

    def children(
        self, distribution: Distribution, nodes: int, count: int, rng: np.random.Generator
    ) -> Children:
        if distribution.moments is None:
            return self._by_shocks(distribution, nodes, count, rng)
        if distribution.parts:
            return self._by_parts(distribution, nodes, count, rng)
        return self._whole(distribution, distribution.moments, nodes, count, rng)

    def _fall_back(self, cause: str, instead: str) -> str:
        if self.moments is not None:
            raise InputError(
                f"{cause}; raise the branching, or leave out moments = {self.moments} to match "
                "as much as it allows"
            )
        return f"{cause}; {instead}"

    def _by_shocks(
        self, distribution: Distribution, nodes: int, count: int, rng: np.random.Generator
    ) -> Children:
        names = [str(shock) for shock in range(distribution.shocks)]
        normal = Moments(names, 0, 1, skewness=0, kurtosis=3, order=2)
        of_shocks = Distribution(len(names), lambda z: dict(zip(names, z, strict=True)))
        shocks = self._whole(of_shocks, normal, nodes, count, rng)
        note = "the market states no moments, so those of its normal shocks were matched instead"
        data = distribution.draw(np.stack([shocks.data[name] for name in names]))
        return Children(data, notes=(note, *shocks.notes))

    def _by_parts(
        self, distribution: Distribution, nodes: int, count: int, rng: np.random.Generator
    ) -> Children:
        assert distribution.moments is not None
        parts = [(np.ravel(weight), part) for weight, part in distribution.parts if np.any(weight)]
        needs = np.array([self._needs(part) for _, part in parts])
        least = needs[:, 1] if needs[:, 1].sum() <= count else needs[:, 0]
        if least.sum() > count:
            note = self._fall_back(
                f"matching each regime on its own takes at least {needs[:, 1].sum()} children, "
                f"not {count}",
                "their mixture was matched instead",
            )
            whole = self._whole(distribution, distribution.moments, nodes, count, rng)
            return Children(whole.data, notes=(note, *whole.notes))
        # Square roots favour rare parts, whose shape is as hard to match as any other's.
        counts = _shared_out(count, least, np.sqrt([weight.mean() for weight, _ in parts]))
        groups, probability = [], []
        for (weight, part), size in zip(parts, counts, strict=True):
            groups.append(self.children(part, nodes, size, rng))
            within = groups[-1].probability
            within = np.full((nodes, size), 1 / size) if within is None else within
            probability.append(weight[:, None] * within)
        data = {key: np.hstack([group.data[key] for group in groups]) for key in groups[0].data}
        notes = [f"in one regime, {note}" for group in groups for note in group.notes]
        return Children(data, np.hstack(probability), notes)

    def _needs(self, part: Distribution) -> tuple[int, int]:
        """The fewest children for two moments, and for all that are wanted."""
        if part.moments is None:
            return part.shocks + 1, part.shocks + 1
        factor = _matching.target_factor(part.moments)
        two = _matching.children_for_two(factor)
        if self._wants_four(part.moments):
            return two, _matching.children_for_four(part.moments, factor)
        return two, two

    def _wants_four(self, moments: Moments) -> bool:
        unknown = np.isnan(moments.kurtosis).any()
        if unknown and self.moments == 4:
            raise InputError("the market has no known skewness and kurtosis; use moments = 2")
        return (self.moments or moments.order) == 4 and not unknown

    def _whole(
        self, law: Distribution, moments: Moments, nodes: int, count: int, rng: np.random.Generator
    ) -> Children:
        search = _Search(law, moments, nodes, count, rng)
        notes = []
        if self._wants_four(moments):
            needed = _matching.children_for_four(moments, search.factor)
            if count >= needed and search.run(search.four_moments):
                return search.children()
            cause = f"four moments take at least {needed} children, not {count}"
            if count >= needed:
                cause = (
                    f"no {count} children with four moments and no return below -100% were found "
                    "for some nodes (they need more children, or milder moments)"
                )
            notes = [self._fall_back(cause, "two moments were matched instead")]
        elif moments.order == 4 and self.moments is None:
            notes = ["a column has no known kurtosis; two moments were matched instead of four"]

        needed = _matching.children_for_two(search.factor)
        if count >= needed:
            search.run(search.two_moments)
            return search.children(*notes)
        note = self._fall_back(
            f"the correlations take at least {needed} children, not {count}",
            f"only the means {'and standard deviations ' * (count > 1)}were matched",
        )
        search.run(search.own_moments)
        return search.children(note)


class _Search:
    """Draws points and moves them, from fresh starts, until every node has children."""

    def __init__(
        self, law: Distribution, moments: Moments, nodes: int, count: int, rng: np.random.Generator
    ) -> None:
        self.law, self.moments, self.rng = law, moments, rng
        self.shape = (law.shocks, nodes, count)
        self.pending = np.arange(nodes)
        self.data: dict[str, np.ndarray] = {}
        self.factor = _matching.target_factor(moments)
        self.floor = _matching.floors(moments, nodes)

    def children(self, *notes: str) -> Children:
        """What has been found. Degenerate points stay NaN, for the caller to refuse."""
        if len(self.pending) and below_total_loss(self.data, self.shape[1:]).any():
            raise total_loss_error(self.data, matched=True)
        returns = filter(is_return, self.moments.columns)
        if any(-1 <= self.data[column].min() < -0.95 for column in returns):
            notes += ("the moments take some returns close to -100%; none was let fall below it",)
        return Children(self.data, notes=notes)

    def four_moments(self, points: np.ndarray) -> np.ndarray:
        """Match four moments and the correlations."""
        skewness, kurtosis = (
            np.broadcast_to(self._pending(values), (len(self.pending), len(points)))
            for values in (self.moments.skewness, self.moments.kurtosis)
        )
        factor, floor = self._pending(self.factor), self.floor[:, self.pending]
        return _matching.with_four_moments(points, factor, floor, skewness, kurtosis)

    def two_moments(self, points: np.ndarray) -> np.ndarray:
        """Match means, deviations and correlations."""
        factor, floor = self._pending(self.factor), self.floor[:, self.pending]
        return _matching.with_two_moments(points, factor, floor)

    def own_moments(self, points: np.ndarray) -> np.ndarray:
        """Match the means, and the deviations unless there is only one child."""
        varies = (self._pending(self.moments.std).T[..., None] > 0) & (self.shape[2] > 1)
        return np.where(varies, _matching.standardized(points), 0)

    def _pending(self, by_node: np.ndarray) -> np.ndarray:
        return by_node if len(by_node) == 1 else by_node[self.pending]

    def run(self, move: Mover) -> bool:
        """Whether ``move`` succeeded at all the nodes that were still pending."""
        failures = 0
        for start in range(_MOST_STARTS):
            before = len(self.pending)
            self._try(move)
            if len(self.pending) == 0:
                return True
            failures = failures + before if len(self.pending) == before else 0
            points = failures * self.shape[2] * len(self.moments.columns)
            hopeless = failures > _STARTS_WITHOUT_SUCCESS or points > _POINTS_WITHOUT_SUCCESS
            if hopeless and start >= 2:
                break
        return False

    def _try(self, move: Mover) -> None:
        columns, (_, nodes, count) = self.moments.columns, self.shape
        drawn = self.law.draw(self.rng.standard_normal(self.shape))
        rows = self.pending if len(self.pending) < nodes else slice(None)
        points = move(np.stack([drawn[column][rows] for column in columns]))
        points *= self._pending(self.moments.std).T[..., None]
        points += self._pending(self.moments.mean).T[..., None]
        found = {column: values[rows] for column, values in drawn.items()}
        found.update(zip(columns, points, strict=True))
        self._keep(found)
        failed = np.isnan(points[:, :, 0].sum(axis=0))
        lost = below_total_loss(found, (len(failed), count))
        self.pending = self.pending[failed | lost.any(axis=1) if lost.any() else failed]

    def _keep(self, found: Data) -> None:
        if len(self.pending) == self.shape[1]:
            self.data = dict(found)
            return
        for column, values in found.items():
            # A market may return views that are read-only, or strings of a fixed width.
            kind = float if values.dtype.kind in "fiu" else object
            self.data[column] = self.data[column].astype(kind)
            self.data[column][self.pending] = values


def _shared_out(count: int, least: np.ndarray, weights: np.ndarray) -> Sequence[int]:
    """Whole numbers that sum to ``count``: each its least, and the rest by weight."""
    edges = np.rint(np.cumsum(weights) / weights.sum() * (count - least.sum())).astype(int)
    return (least + np.diff(edges, prepend=0)).tolist()
