"""What one strategy has decided on some paths."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stochalm.algebra.form import Compiled, NodeClass
from stochalm.analysis import Decisions
from stochalm.analysis.rolling._weights import weights_of
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.result import Solution

Variable = tuple[str, Hashable]


@dataclass
class Ledger:
    """The last axis of every array runs over the paths, and the one before over the dates.

    All numbers are NaN until their date has been decided, and so from a failure on.
    """

    values: list[dict[Variable, np.ndarray]]  # by date; NaN where a path has no such variable
    terms: np.ndarray  # of the objective, in the user's sense
    wealth: np.ndarray  # before trading
    holdings: np.ndarray  # by asset, after trading
    overruled: np.ndarray  # 1 where the model did not allow a rival's weights, else 0
    failure: np.ndarray  # what ended a path, such as the status of a solve, or None

    @classmethod
    def blank(cls, dates: int, assets: int) -> Ledger:
        """The ledger of one path, before any decision."""
        shapes = (dates, 1), (dates, 1), (assets, dates, 1), (dates, 1)
        arrays = [*(np.full(shape, np.nan) for shape in shapes), np.array([None])]
        return cls([{} for _ in range(dates)], *arrays)

    @classmethod
    def joined(cls, parts: Sequence[Ledger]) -> Ledger:
        """The finished paths of several ledgers, without the values."""
        arrays = zip(*(part.arrays() for part in parts), strict=True)
        return cls([], *(np.concatenate(same, axis=-1) for same in arrays))

    def repeated(self, paths: int) -> Ledger:
        """The one path of this ledger as the start of several."""
        values = [{name: v.repeat(paths) for name, v in date.items()} for date in self.values]
        return Ledger(values, *(array.repeat(paths, axis=-1) for array in self.arrays()))

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.terms, self.wealth, self.holdings, self.overruled, self.failure

    @property
    def weights(self) -> np.ndarray:
        """By asset, after trading."""
        return weights_of(self.holdings.T).T

    @property
    def going(self) -> np.ndarray:
        """The paths that have not failed."""
        return np.flatnonzero([status is None for status in self.failure])

    def past(self, compiled: Compiled, date: int, paths: np.ndarray) -> Decisions:
        """The decisions before the date, in the program of these paths' forest."""
        earlier = [group for group in compiled.classes if group.stage < date]
        values = [self._past(group, paths[_places(compiled, group)]).ravel() for group in earlier]
        return Decisions(compiled, np.concatenate([np.zeros(0), *values]), date)

    def _past(self, group: NodeClass, paths: np.ndarray) -> np.ndarray:
        past = np.full((group.width, group.size), np.nan)
        for column, variable in enumerate(_variables(group)):
            if variable in self.values[group.stage]:
                past[column] = self.values[group.stage][variable][paths]
            if np.isnan(past[column]).any():
                raise InputError(
                    f"the model has {quoted(group.columns.name(column))} at stage {group.stage} "
                    "on one tree and not on another with the same past; let a node's variables "
                    "depend on its own data and its ancestors' alone"
                )
        return past

    def record(self, model: Compiled, solved: Solution, date: int, paths: np.ndarray) -> None:
        """Enter a date's values, from the model's program with columns added after its own."""
        for index, group in enumerate(model.classes):
            if group.stage != date:
                continue
            here = paths[_places(model, group)]
            own = solved.compiled.column_block(solved.x, index)[: group.width]
            for variable, values in zip(_variables(group), own, strict=True):
                blank = np.full(len(self.failure), np.nan)
                self.values[date].setdefault(variable, blank)[here] = values
            term = solved.compiled.classes[index].term()
            self.terms[date, here] = model.sign * solved.evaluate(index, slice(0, 1), term)[0]


def _places(compiled: Compiled, group: NodeClass) -> np.ndarray:
    """Where a class's nodes stand in their stage. On a forest's chains, that gives their paths."""
    return group.nodes - compiled.tree.at_stage(group.stage).start


def _variables(group: NodeClass) -> Iterator[Variable]:
    return ((name, key) for name, keys in group.columns.components for key in keys)
