"""The points that one search scores, and the three ways of choosing them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError, NoSolutionError
from stochalm.policies._space import Space
from stochalm.trees import Tree

if TYPE_CHECKING:
    from stochalm.policies._search import Search

Measures = Mapping[str, float]
Score = Callable[[dict[str, float], Tree], Mapping[str, ArrayLike]]
Gradient = Callable[[dict[str, float], Tree], Mapping[str, Measures]]

_LIMIT_ROUNDING = 1e-7  # relative to the limit


class Trials:
    """A point's *terms* are a cost to lower, and then the room that it leaves under each limit."""

    def __init__(self, search: Search, score: Score, paths: Tree) -> None:
        self.search, self.score, self.paths = search, score, paths
        self.space = Space(search.ranges, search.mixes)
        self.goal = search.maximize or search.minimize or ""
        self.names = [self.goal, *search.at_least, *search.at_most]
        self.limits = np.array([0, *search.at_least.values(), *search.at_most.values()], float)
        sides = [1] * len(search.at_least) + [-1] * len(search.at_most)
        units = np.where(self.limits == 0, 1, np.abs(self.limits))
        self.factors = np.array([-1 if search.maximize else 1, *sides]) / units
        self.scored: dict[bytes, dict[str, float]] = {}

    def measures(self, point: np.ndarray) -> dict[str, float]:
        key = point.tobytes()
        if key not in self.scored:
            self.scored[key] = self._score(point)
        return self.scored[key]

    def _score(self, point: np.ndarray) -> dict[str, float]:
        found = means_of(self.score(self.space.named(point), self.paths), self.paths)
        for name in (name for name in self.names if name not in found):
            raise InputError(f"the score has no {quoted(name)}; {suggestion(name, found)}")
        return found

    def _terms(self, found: Measures) -> np.ndarray:
        terms = self.factors * ([found[name] for name in self.names] - self.limits)
        return np.where(np.isnan(terms), [np.inf] + [-np.inf] * (len(terms) - 1), terms)

    def _terms_near(self, point: np.ndarray) -> np.ndarray:
        return self._terms(self.measures(self.space.inside(point)))

    def misses(self, found: Measures) -> list[str]:
        """The limits that these measures break."""
        return [
            f"{self.names[at]} {found[self.names[at]]:.6g}, for a limit of {self.limits[at]:g}"
            for at in 1 + np.flatnonzero(self._terms(found)[1:] < -_LIMIT_ROUNDING)
        ]

    def best(self) -> np.ndarray:
        """The best of all points scored on the way, since a method may end beyond a limit."""

        def rank(key: bytes) -> tuple[bool, float, float]:
            cost, *rooms = self._terms(self.scored[key])
            return cost == math.inf, -min([-_LIMIT_ROUNDING, *rooms]), cost

        key = min(self.scored, key=rank)
        if rank(key)[0]:
            raise NoSolutionError(f"no trial gave a finite {self.goal}; check the score")
        if misses := self.misses(self.scored[key]):
            raise NoSolutionError(
                f"none of {len(self.scored):,} trials kept the limits, and the nearest has "
                f"{' and '.join(misses)}; ease the limits, or widen the ranges"
            )
        return np.frombuffer(key)

    def explore(self, gradient: Gradient | None) -> tuple[list[np.ndarray], str]:
        """The points to report, and a sentence on what the best of them is worth."""
        search, rng = self.search, np.random.default_rng(self.search.seed)
        guesses = [self.space.point(guess) for guess in search.guesses]
        if search.method == "grid":
            ends = [*guesses, *self.space.grid(search.points)]
            among = f"{len(ends):,} grid points"
        elif search.method == "evolution":
            ends = self._evolved(guesses, rng)
            among = f"{len(self.scored):,} trials of an evolution"
        else:
            starts = [*guesses, *self.space.spread(search.starts, rng)]
            descents = [self._settled(start, gradient) for start in starts]
            ends = [end for end, _ in descents]
            among = f"{len(starts)} descent{'s' * (len(starts) > 1)}"
            if stopped := sum(not converged for _, converged in descents):
                among += f", of which {stopped} stopped before converging"
        for point in ends:
            self.measures(point)
        return ends, f"The answer is local: the best of {among}."

    def _slopes(self, point: np.ndarray, gradient: Gradient | None) -> np.ndarray:
        """Of each term (a row) by each parameter."""
        if gradient:
            given = gradient(self.space.named(point), self.paths)
            for name in (name for name in self.names if name not in given):
                raise InputError(f"the gradient has no {quoted(name)}; add its slopes")
            slopes = [[given[name].get(key, 0) for key in self.space.names] for name in self.names]
            return self.factors[:, None] * slopes
        here, table = self._terms(self.measures(point)), np.zeros((len(self.names), len(point)))
        for at, step in enumerate(self.space.probes(point)):
            if step[at] and np.isfinite(here).all():
                table[:, at] = (self._terms(self._score(point + step)) - here) / step[at]
        return table

    def _settled(self, start: np.ndarray, gradient: Gradient | None) -> tuple[np.ndarray, bool]:
        """A descent's tolerance is relative to its first cost, so after a huge one it restarts."""
        for _ in range(3):
            end, converged = self._descended(start, gradient)
            if abs(self._terms_near(end)[0]) >= 0.01 * abs(self._terms_near(start)[0]):
                break
            start = end
        return end, converged

    def _descended(self, start: np.ndarray, gradient: Gradient | None) -> tuple[np.ndarray, bool]:
        from scipy.optimize import minimize

        if not np.isfinite(self._terms_near(start)).all():
            return start, False
        # SLSQP's first step and its test of convergence depend on units, so it is given none.
        space, scale = self.space, abs(self._terms_near(start)[0]) or 1.0
        width = np.where(space.high > space.low, space.high - space.low, 1)
        sums = space.sums * width

        @lru_cache(maxsize=1)
        def slopes(unit: bytes) -> np.ndarray:
            return width * self._slopes(space.inside(np.frombuffer(unit) * width), gradient)

        mixes: Any = {"type": "eq", "fun": lambda unit: sums @ unit - 1, "jac": lambda unit: sums}
        limits: Any = {
            "type": "ineq",
            "fun": lambda unit: self._terms_near(unit * width)[1:],
            "jac": lambda unit: slopes(unit.tobytes())[1:],
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                lambda unit: self._terms_near(unit * width)[0] / scale,
                start / width,
                jac=lambda unit: slopes(unit.tobytes())[0] / scale,
                method="SLSQP",
                bounds=list(zip(space.low / width, space.high / width, strict=True)),
                constraints=[mixes] * bool(len(sums)) + [limits] * (len(self.names) > 1),
                options={"maxiter": self.search.iterations, "ftol": 1e-9},
            )
        if not np.isfinite(found.x).all():
            return start, False
        return space.inside(found.x * width), bool(found.success)

    def _evolved(self, guesses: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
        from scipy.optimize import NonlinearConstraint, differential_evolution

        size = max(self.search.starts, 5 * len(self.space.names), 10)
        limits = NonlinearConstraint(lambda point: self._terms_near(point)[1:], 0, np.inf)
        differential_evolution(
            lambda point: self._terms_near(point)[0],
            list(zip(self.space.low, self.space.high, strict=True)),
            constraints=[limits] * (len(self.names) > 1),
            init=np.array([*guesses, *self.space.spread(size, rng)]),
            maxiter=self.search.iterations,
            tol=1e-4,
            polish=False,
            rng=rng,
        )
        return [np.frombuffer(key) for key in self.scored]


def chances_of(paths: Tree) -> np.ndarray:
    return paths.path_probability[paths.is_leaf]


def means_of(outcomes: Mapping[str, ArrayLike], paths: Tree) -> dict[str, float]:
    """Each measure as one number."""
    if not isinstance(outcomes, Mapping):
        raise InputError(f"the score is a {type(outcomes).__name__}; return a dict of measures")
    means = {}
    for name, outcome in outcomes.items():
        values = np.asarray(outcome, dtype=float)
        if values.ndim and values.shape != (paths.scenarios,):
            raise InputError(
                f"the measure {quoted(name)} has shape {values.shape}; give a number, or one for "
                f"each of the {paths.scenarios} paths"
            )
        means[name] = float(values @ chances_of(paths) if values.ndim else values)
    return means
