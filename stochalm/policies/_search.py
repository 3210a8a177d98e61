"""Tune the parameters of a policy on one set of paths, and test the answer on another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from stochalm.base import Count, Number, ParameterError, Parameters, Seed, suggestion
from stochalm.errors import InputError
from stochalm.policies._space import Space
from stochalm.policies._trials import Gradient, Score, Trials, chances_of, means_of
from stochalm.trees import Tree, as_tree, columns_of

if TYPE_CHECKING:
    import pandas as pd


_MOST_GRID_POINTS = 1_000_000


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
        space = Space(self.ranges, self.mixes)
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
        trials = Trials(self, score, paths)
        ends, verdict = trials.explore(gradient)
        best = trials.best()
        parameters = trials.space.named(best)
        outcomes = score(dict(parameters), fresh)
        measures, tested = trials.measures(best), means_of(outcomes, fresh)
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
    values, chances = np.asarray(outcome, dtype=float), chances_of(paths)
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
