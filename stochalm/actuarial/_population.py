"""A plan's population as a yearly Markov chain, whose probabilities vary with age."""

from collections.abc import Callable
from typing import Annotated, Literal, Self, get_args

import numpy as np
import pydantic

from stochalm.actuarial._life_table import Age
from stochalm.actuarial._members import OLDEST
from stochalm.actuarial._plan import at_ages, by_age
from stochalm.base import Amount, ParameterError, Parameters, Share, quoted

State = Literal["active", "deferred", "disabled", "pensioner", "survivor", "dead"]
STATES: tuple[State, ...] = get_args(State)

_MOVES = {
    "active": ("deferred", "disabled", "pensioner", "survivor", "dead"),
    "deferred": ("pensioner", "survivor", "dead"),
    "disabled": ("active", "pensioner", "survivor", "dead"),
    "pensioner": ("survivor", "dead"),
    "survivor": ("dead",),
    "dead": (),
}
_AGES = np.arange(OLDEST + 1)

_People = tuple[tuple[Annotated[Age, pydantic.Field(le=OLDEST)], Amount], ...]
_Chance = by_age(Share)


class Population(Parameters):
    """counts[age + 1, year + 1] = counts[age, year] @ P[age] + entrants.

    A survivor, that is a widow or widower, is counted at the age that the member would have had.
    """

    counts: dict[State, _People]
    """By state, pairs of an age and how many people have it now."""
    transitions: dict[State, dict[State, _Chance]]  # type: ignore[valid-type]
    """The yearly chance of each move, for all ages or in steps by age. The rest stay."""
    entrants: _People = ()
    """Those who join as active members at the end of each year."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for origin, moves in self.transitions.items():
            for goal in moves.keys() - {origin, *_MOVES[origin]}:
                raise ParameterError(
                    f"there is no move from {quoted(origin)} to {quoted(goal)}; remove it",
                    ("transitions", origin, goal),
                )
            total = sum((at_ages(chance, _AGES) for chance in moves.values()), 0 * _AGES)
            # A row that names its own state is complete, from its first age on.
            is_short = (origin in moves) & (total > 0) & (total < 1 - 1e-9)
            for age in np.flatnonzero((total > 1 + 1e-9) | is_short)[:1]:
                raise ParameterError(
                    f"at age {age} the chances sum to {total[age]:g}; make that "
                    f"{'1' if origin in moves else 'at most 1'}",
                    ("transitions", origin),
                )
        return self

    @property
    def is_whole(self) -> bool:
        """Whether it counts whole people, who can be drawn one by one."""
        return not (self._opening() % 1).any() and not (_by_age(self.entrants) % 1).any()

    def expected(self, years: int) -> np.ndarray:
        """The expected number in each state, with a row for each year from now on."""
        return self._project(years, np.vecmat, self._opening())

    def draw(self, years: int, paths: int, rng: np.random.Generator) -> np.ndarray:
        """Random numbers, by year, path and state, for a population that ``is_whole``."""

        def move(counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
            moved, held = np.zeros(counts.shape), counts[..., :-1].any(axis=0)
            moved[..., -1] = counts[..., -1]
            for age, state in np.argwhere(held):
                moved[:, age] += rng.multinomial(
                    counts[:, age, state].astype(int), chances[age, state]
                )
            return moved

        return self._project(years, move, np.tile(self._opening(), (paths, 1, 1)))

    def _project(
        self, years: int, move: Callable[..., np.ndarray], counts: np.ndarray
    ) -> np.ndarray:
        chances, totals = self._chances(), [counts.sum(axis=-2)]
        for _ in range(years):
            # All are dead after the oldest age, so only the dead wrap around to age 0.
            counts = np.roll(move(counts, chances), 1, axis=-2)
            counts[..., 0] += _by_age(self.entrants)
            totals.append(counts.sum(axis=-2))
        return np.array(totals)

    def _opening(self) -> np.ndarray:
        return np.column_stack([_by_age(self.counts.get(state, ())) for state in STATES])

    def _chances(self) -> np.ndarray:
        """By age, state of origin, and goal."""
        chances = np.zeros((len(_AGES), len(STATES), len(STATES)))
        for origin, moves in self.transitions.items():
            for goal in moves.keys() - {origin}:
                chances[:, STATES.index(origin), STATES.index(goal)] = at_ages(moves[goal], _AGES)
        chances += np.eye(len(STATES)) * np.maximum(1 - chances.sum(axis=2, keepdims=True), 0)
        chances[-1] = np.eye(len(STATES))[-1]
        return chances / chances.sum(axis=2, keepdims=True)


def _by_age(people: _People) -> np.ndarray:
    counts = np.zeros(len(_AGES))
    for age, count in people:
        counts[age] += count
    return counts
