"""A compiled program while risk is written into it.

A row may reach a node's ancestors but not its children. To average over children, a parent gets a
variable for each, its *report*, and the child a row that holds it up. That keeps the program a
tree. It is exact, since a mean is only ever minimised or capped.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from stochalm.algebra.form import Auxiliary, Compiled, Draft, Linear, Scaling, drafts_of, split

# The nodes of a class share a pattern, so each is linked to the reports of all siblings in it.
_MOST_SIBLINGS_IN_CLASS = 16


class Form:
    """Drafts of classes whose nodes are all leaves or none, and all possible or none.

    Args:
        first_reporting: the first stage whose nodes may report to their parents, if any do.
    """

    def __init__(self, compiled: Compiled, first_reporting: int | None) -> None:
        self.tree = tree = compiled.tree
        kind = tree.is_leaf + 2 * (tree.path_probability > 0)
        if first_reporting is not None:
            self._birth = np.arange(len(tree)) - np.searchsorted(tree.parent, tree.parent)
            batch = self._birth // _MOST_SIBLINGS_IN_CLASS * (tree.stage >= first_reporting)
            # Or else one large family would widen all the parents of its class.
            children = np.bincount(tree.parent[1:], minlength=len(tree))
            size = np.log2(np.maximum(children / _MOST_SIBLINGS_IN_CLASS, 1))
            kind += 4 * (np.ceil(size).astype(int) + 64 * batch)
        self._compiled = split(compiled, kind)
        self.drafts = drafts_of(self._compiled)
        self.root = self.drafts[0]
        self._below: dict[Draft | None, list[Draft]] = defaultdict(list)
        for draft in self.drafts:
            self._below[draft.above].append(draft)

    def finished(self) -> Compiled:
        """The program with all that was added."""
        return replace(self._compiled, classes=tuple(draft.finished() for draft in self.drafts))

    def is_leaf(self, draft: Draft) -> bool:
        """Whether a class's nodes are leaves."""
        return bool(self.tree.is_leaf[draft.group.nodes[0]])

    def possible(self) -> list[Draft]:
        """The classes whose nodes can happen. Only they have costs."""
        chance = self.tree.path_probability
        return [draft for draft in self.drafts if chance[draft.group.nodes[0]] > 0]

    def below(self, draft: Draft) -> list[Draft]:
        """The classes of a class's children."""
        return self._below[draft]

    def usual_size(self, draft: Draft, linear: Linear) -> float:
        """A guess at the size of the terms of a function of the rule's own variables."""
        size = float(np.abs(linear.constant).max())
        owner: Draft | None = draft
        while owner is not None:
            for (stage, position), value in linear.terms.items():
                if stage == owner.group.stage:
                    size += np.abs(value).max() * self._units[owner][position]
            owner = owner.above
        return size

    @cached_property
    def _units(self) -> dict[Draft, np.ndarray]:
        return dict(zip(self.drafts, Scaling.of(self._compiled).column, strict=True))

    def totals(self) -> Iterator[tuple[Draft, Linear]]:
        """Each class of possible leaves, with the sum of the minimised terms along their paths."""
        carried: dict[Draft | None, Linear] = {None: Linear()}
        for draft in self.possible():
            term, earlier = draft.term, carried[draft.above]
            if self.is_leaf(draft):
                yield draft, earlier + term
            elif term.terms or np.ndim(term.constant):
                name = Auxiliary("total so far")
                carried[draft] = draft.variable(name)
                draft.row(name, carried[draft] - earlier - term, 0.0, 0.0)
            else:
                carried[draft] = earlier + term

    def mean(self, name: str, values: dict[Draft, Linear], chance: np.ndarray) -> Linear:
        """At the nodes of one class, something that is at least the mean of a value of children.

        Args:
            values: of the classes of children that count.
            chance: of each node of the tree, given its parent.
        """
        parent = next(iter(values)).above
        assert parent is not None
        births = [self._birth[child.group.nodes] for child in values]
        present = np.unique(np.concatenate(births))
        places = [np.searchsorted(present, own) for own in births]
        weights, floors = np.zeros((2, len(present), parent.group.size))
        for (child, value), place in zip(values.items(), places, strict=True):
            weights[place, child.group.parent_slot] = chance[child.group.nodes]
            # The rows imply these, but a bundle of "ph" lacks the rows of other bundles' children.
            floors[place, child.group.parent_slot] = child.least(value)
        lower, upper = np.where(weights > 0, floors, 0.0), np.where(weights > 0, math.inf, 0.0)
        reports = parent.variables(
            Auxiliary(f"{name} of child"), list(zip(lower, upper, strict=True))
        )
        for (child, value), place in zip(values.items(), places, strict=True):
            own = Linear.sum(reports[at] * (1.0 * (place == at)) for at in np.unique(place))
            needed = np.where(chance[child.group.nodes] > 0, 0.0, -math.inf)
            child.row(Auxiliary(f"{name} to parent"), own - value, needed)
        return Linear.sum(report * weight for report, weight in zip(reports, weights, strict=True))
