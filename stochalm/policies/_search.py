"""Tune the parameters of a policy on one set of paths, and test the answer on another."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from stochalm.base import Count, Number, ParameterError, Parameters, Seed, quoted, suggestion
from stochalm.errors import InputError, NoSolutionError
from stochalm.trees import Tree, as_tree, columns_of

if TYPE_CHECKING:
    import pandas as pd

Measures = Mapping[str, float]
Score = Callable[[dict[str, float], Tree], Mapping[str, ArrayLike]]
Gradient = Callable[[dict[str, float], Tree], Mapping[str, Measures]]

_LIMIT_ROUNDING = 1e-7  # relative to the limit
_MOST_GRID_POINTS = 1_000_000
_PROBE = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuned:
    """The best parameters that a search found. They are never proved the best there are.

    Args:
        value, measures: the objective and all measures on the paths searched, which flatter them.
        fresh_value, fresh_measures: the same on the fresh paths.
        fresh_error: the standard error of ``fresh_value``, if the score gave it path by path.
        trials: the parameters and measures of every trial; for ``"multistart"``, of each end.
        notes: what the answer is worth, and any limit that it breaks on the fresh paths.
    """

    parameters: Mapping[str, float]
    value: float
    measures: Mapping[str, float]
    fresh_value: float
    fresh_measures: Mapping[str, float]
    fresh_error: float | None
    trials: pd.DataFrame
    notes: tuple[str, ...]


class Search(Parameters):
    """A search for the parameters that score best. Every trial meets the same paths.

    Args:
        ranges: the least and the most of each parameter.
        mixes: groups of parameters that each sum to 1. Their ranges default to 0 to 1.
        maximize, minimize: the measure to improve; give one.
        at_most, at_least: limits on measures.
        method: ``"multistart"`` follows slopes (SLSQP), and needs continuous measures.
            ``"grid"`` and ``"evolution"`` (differential) also serve rules that jump.
        points: of the grid, along each range.
        starts: how many, the first at the centre and the rest at random, after any ``guesses``.
        iterations: the most for each start, or generations of the evolution.
        guesses: points to try as well, each with values by parameter.
        seed: of the random starts and of the evolution.
    """

    ranges: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    mixes: tuple[tuple[str, ...], ...] = ()
    maximize: str | None = None
    minimize: str | None = None
    at_most: dict[str, Number] = Field(default_factory=dict)
    at_least: dict[str, Number] = Field(default_factory=dict)
    method: Literal["multistart", "grid", "evolution"] = "multistart"
    points: Annotated[Count, Field(ge=2)] = 11
    starts: Count = 4
    guesses: tuple[dict[str, Number], ...] = ()
    iterations: Count = 100
    seed: Seed = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.maximize is None) == (self.minimize is None):
            raise ParameterError('give either this or "minimize"', ("maximize",))
        space = _Space(self.ranges, self.mixes)
        for position, guess in enumerate(self.guesses):
            for name in sorted(guess.keys() - set(space.names)):
                raise ParameterError(
                    f"there is no such parameter; {suggestion(name, space.names)}",
                    ("guesses", position, name),
                )
        if self.method == "grid" and (size := space.grid_size(self.points)) > _MOST_GRID_POINTS:
            raise ParameterError(
                f"the grid would have {size:,} points; give fewer, or choose another method",
                ("points",),
            )
        return self

    def tune(
        self, score: Score, paths: Tree, fresh: Tree, *, gradient: Gradient | None = None
    ) -> Tuned:
        """Search on ``paths``, and score the answer on ``fresh``, drawn with another seed.

        Args:
            score: ``score(parameters, paths)`` gives measures by name, each a number or an array
                over the paths, whose mean counts.
            gradient: for ``"multistart"``, in place of finite differences. It takes the same
                arguments, and gives the slopes of the objective and of each limited measure, as
                ``{measure: {parameter: slope}}``.

        Raises:
            NoSolutionError: if no trial kept the limits.
        """
        import pandas as pd

        paths, fresh = as_tree(paths), as_tree(fresh)
        if _same_paths(paths, fresh):
            raise InputError("the fresh paths are those of the search; draw them with another seed")
        trials = _Trials(self, score, paths)
        ends, verdict = trials.explore(gradient)
        best = trials.best()
        parameters = trials.space.named(best)
        outcomes = score(dict(parameters), fresh)
        measures, tested = trials.measures(best), _means_of(outcomes, fresh)
        goal, error = trials.goal, _standard_error(outcomes[trials.goal], fresh)
        within = f" (standard error {error:.2g})" if error else ""
        notes = [
            f"{verdict} On fresh paths its {goal} is {tested[goal]:.6g}{within}, against "
            f"{measures[goal]:.6g} on those searched.",
            *(f"On fresh paths it has {miss}." for miss in trials.misses(tested)),
        ]
        return Tuned(
            parameters=parameters,
            value=measures[goal],
            measures=measures,
            fresh_value=tested[goal],
            fresh_measures=tested,
            fresh_error=error,
            trials=pd.DataFrame([trials.space.named(x) | trials.measures(x) for x in ends]),
            notes=tuple(notes),
        )


def _standard_error(outcome: ArrayLike, paths: Tree) -> float | None:
    values, chances = np.asarray(outcome, dtype=float), _chances_of(paths)
    if not values.ndim or len(values) < 2:
        return None
    variance = np.sum((chances * (values - values @ chances)) ** 2)
    return math.sqrt(variance * len(values) / (len(values) - 1))


def _same_paths(first: Tree, second: Tree) -> bool:
    """Whether random paths recur, as they do from one seed, even if more of them are drawn."""
    count = min(first.at_stage(1).stop, second.at_stage(1).stop) if first.stages > 1 else 0
    for path, column in columns_of(first).items():
        other = columns_of(second).get(path)
        if other is not None and count > 2 and np.any(column[2:count] != column[1]):
            return bool(np.all(column[1:count] == other[1:count]))
    return first is second


class _Trials:
    """A point's *terms* are a cost to lower, and then the room that it leaves under each limit."""

    def __init__(self, search: Search, score: Score, paths: Tree) -> None:
        self.search, self.score, self.paths = search, score, paths
        self.space = _Space(search.ranges, search.mixes)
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
        found = _means_of(self.score(self.space.named(point), self.paths), self.paths)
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


def _chances_of(paths: Tree) -> np.ndarray:
    return paths.path_probability[paths.is_leaf]


def _means_of(outcomes: Mapping[str, ArrayLike], paths: Tree) -> dict[str, float]:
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
        means[name] = float(values @ _chances_of(paths) if values.ndim else values)
    return means


class _Space:
    """Where a search may go: a box, in which some groups of parameters sum to 1."""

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
