"""The SCENARIOS section: paths that each branch from an earlier one and inherit its values.

Scenario 0 is ROOT, the core itself. From its branching stage on, a scenario has nodes of its own;
before that it shares its parent's.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochalm.formats.smps._elements import Elements
from stochalm.formats.smps._source import LineError, shown

_ROUNDING = 1e-6  # of the sum of probabilities


class Level(NamedTuple):
    """The nodes of one stage, in the order of their parents."""

    parent: np.ndarray  # counted within the stage above
    chance: np.ndarray  # given the parent
    scenario: np.ndarray  # the one that each node belongs to
    values: np.ndarray  # a row for each of ``elements``
    elements: np.ndarray


class Scenarios:
    """The scenarios read so far, and each value that they list."""

    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self.numbers: dict[str, int] = {}
        self.parents, self.branches, self.chances, self.lines = [0], [0], [0.0], [0]
        self._listings = array("d")

    def add(self, name: str, parent: int, stage: int, chance: float, line: int) -> None:
        """Start a scenario."""
        self.numbers[name] = len(self.parents)
        self.parents.append(parent)
        self.branches.append(stage)
        self.chances.append(chance)
        self.lines.append(line)

    def set(self, element: int, value: float, line: int) -> None:
        """Give the latest scenario a value."""
        self._listings.extend((len(self.numbers), element, line, value))

    def listed_elements(self) -> np.ndarray:
        """The elements that any scenario sets."""
        return np.unique(np.array(self._listings[1::4], dtype=np.int64))

    def are_complete(self) -> bool:
        """Whether no scenario can be missing, nor an entry of the last.

        For that the last must list, from its period on, just what all those before it list.
        """
        least = min((chance for chance in self.chances if chance), default=0)
        if len(self.numbers) < 2 or abs(math.fsum(self.chances) - 1) > min(_ROUNDING, least / 2):
            return False
        scenario, element = np.array(self._listings).reshape(-1, 4)[:, :2].T.astype(np.int64)
        stage = np.array([one.stage for one in self._elements.all], dtype=np.int64)[element]
        is_due, is_last = stage >= max(self.branches[-1], 1), scenario == len(self.numbers)
        listed = np.unique(element[is_due & is_last])
        return len(listed) > 0 and np.array_equal(listed, np.unique(element[is_due & ~is_last]))

    def level_sizes(self) -> list[int]:
        """The number of nodes at each stage."""
        stages, branches = len(self._elements.periods), np.maximum(self.branches, 1)[1:]
        own = np.cumsum(np.bincount(branches, minlength=stages))[:stages]
        # ROOT's own nodes exist for as long as some scenario follows them.
        followed = branches[np.array(self.parents[1:]) == 0].max(initial=0)
        return (own + (np.arange(stages) < (followed or stages))).tolist()

    def levels(self) -> Iterator[Level]:
        """The tree, stage by stage."""
        listings = np.array(self._listings).reshape(-1, 4)
        stage_of = np.array([element.stage for element in self._elements.all], dtype=np.int64)
        stages = stage_of[listings[:, 1].astype(np.int64)]
        cuts = np.cumsum(np.bincount(stages, minlength=len(self._elements.periods)))[:-1]
        parents, branches = np.array(self.parents), np.maximum(self.branches, 1)
        chances = np.array(self.chances if self.numbers else [1.0])
        everyone = np.arange(len(parents))
        real = everyone[1:] if self.numbers else everyone
        node_above, mass_above = np.zeros(len(parents), dtype=np.int64), np.array([chances.sum()])
        for stage, listed in enumerate(np.split(listings[np.argsort(stages, kind="stable")], cuts)):
            owner = _ends(np.where(branches <= stage, everyone, parents))
            owners = np.unique(owner[real])
            owners = owners[np.argsort(node_above[owners], kind="stable")]
            node = np.zeros(len(parents), dtype=np.int64)
            node[owners] = np.arange(len(owners))
            node, above = node[owner], node_above[owners]
            mass = np.bincount(node[real], chances[real])
            evenly = 1 / np.bincount(above)[above]
            chance = np.divide(mass, mass_above[above], out=evenly, where=mass_above[above] > 0)
            yield Level(above, chance, owners, *self._values(stage, listed, owner, owners))
            node_above, mass_above = node, mass

    def _values(
        self, stage: int, listed: np.ndarray, owner: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the owners list or inherit at one stage, and the elements of those rows."""
        scenario, element, line = listed[:, :3].T.astype(np.int64)
        elements, row = np.unique(element, return_inverse=True)
        holders = np.union1d(owners, [0])
        column, value = np.searchsorted(holders, owner[scenario]), listed[:, 3]
        bases = np.array([self._elements.all[number].base for number in elements.tolist()])
        values = np.full((len(elements), len(holders)), np.nan)
        values[:, 0] = bases
        # The first scenario speaks for the root, which all share.
        own = owner[scenario] == scenario if stage else scenario == 1
        values[row[own], column[own]] = value[own]
        for at in np.flatnonzero(own & (values[row, column] != value))[:1]:
            raise self._elements.source.error(
                line[at],
                f"{self._name(scenario[at])} gives {self._elements.describe(element[at])} two "
                "values; remove one",
            )
        donor = np.searchsorted(holders, owner[np.array(self.parents)[holders]])
        while (missing := np.isnan(values)).any():
            np.copyto(values, values[:, donor], where=missing)
            donor = donor[donor]
        for at in np.flatnonzero(~np.isclose(values[row, column], value, rtol=1e-9, atol=0))[:1]:
            raise self._too_early(line[at], scenario[at], element[at])
        if not stage:
            self._require_one_root(elements[values[:, 0] != bases], scenario, element)
        return values[:, np.searchsorted(holders, owners)], elements

    def _require_one_root(
        self, changed: np.ndarray, scenario: np.ndarray, element: np.ndarray
    ) -> None:
        """Refuse a child of ROOT that keeps the core's value where the first scenario does not."""
        if not len(changed):
            return
        stated = np.unique(np.stack([scenario, element])[:, np.isin(element, changed)], axis=1)
        is_silent = np.bincount(stated[0], minlength=len(self.parents)) < len(changed)
        branches = np.array(self.branches)
        shares_first = (branches[1] == 0) & (branches > 0)
        rivals = np.flatnonzero(is_silent & (np.array(self.parents) == 0) & ~shares_first)
        for rival in rivals[1:2]:
            lacking = np.setdiff1d(changed, element[scenario == rival])[0]
            raise self._too_early(self.lines[rival], rival, lacking)

    def _too_early(self, line: int, scenario: int, element: int) -> LineError:
        elements = self._elements
        stage = elements.all[element].stage
        remedy = "let it branch in that period" if stage else "the first period cannot be random"
        return elements.source.error(
            line,
            f"{self._name(scenario)} differs in {elements.describe(element)} from the scenarios "
            f"that it shares period {elements.periods.name(stage)} with; {remedy}",
        )

    def _name(self, scenario: int) -> str:
        return f"the scenario {shown(list(self.numbers)[scenario - 1])}"


def _ends(pointers: np.ndarray) -> np.ndarray:
    """Where each chain of pointers ends, by doubling the stride."""
    while not np.array_equal(further := pointers[pointers], pointers):
        pointers = further
    return pointers
