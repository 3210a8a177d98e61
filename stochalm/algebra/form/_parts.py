"""Cut a compiled program into a top and parts of whole subtrees, and put parts together again.

The top is all the classes above some stage. They come first, so the top's columns and rows lead
the vectors of every part.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochalm.algebra.form._compiled import Coefficients, Compiled, NodeClass
from stochalm.parallel import ALONE, RankGroup
from stochalm.trees import whole_positions

_EVEN_ENOUGH = 1.03
_MOST_ROOTS_TO_PACK = 2000


def classes_above(compiled: Compiled, stage: int) -> int:
    """The number of classes in the top that ends before a stage."""
    return sum(group.stage < stage for group in compiled.classes)


class Workload:
    """The work in each node's subtree, by which subtrees are dealt out."""

    def __init__(self, compiled: Compiled) -> None:
        self._classes = classes = compiled.classes
        self._own = [1.0 + len(group.cost) + len(group.matrix) for group in classes]
        self._below = [
            np.full(group.size, own) for group, own in zip(classes, self._own, strict=True)
        ]
        for group, below in zip(classes[:0:-1], self._below[:0:-1], strict=True):
            self._below[group.parent] += np.bincount(
                group.parent_slot, below, classes[group.parent].size
            )

    def best_stage(self, parts: int) -> int:
        """Where to cut so that the top, which all repeat, and the largest part are least."""
        best, least = 1, np.inf
        for stage in range(1, self._classes[-1].stage + 1):
            pairs = zip(self._classes, self._own, strict=True)
            top = sum(group.size * own for group, own in pairs if group.stage < stage)
            if top >= least:
                break
            work = self._roots(stage)
            largest = np.bincount(_packed(work, parts), work).max()
            if top + largest < least:
                best, least = stage, top + largest
            if largest <= _EVEN_ENOUGH * work.sum() / parts:
                break
        return best

    def deal(self, stage: int, parts: int) -> list[np.ndarray]:
        """For each class, the part of each node, which is -1 in the top."""
        roots, owners = _packed(self._roots(stage), parts), []
        for group in self._classes:
            if group.stage < stage:
                owners.append(np.full(group.size, -1))
            elif group.stage == stage:
                own, roots = np.split(roots, [group.size])
                owners.append(own)
            else:
                owners.append(owners[group.parent][group.parent_slot])
        return owners

    def _roots(self, stage: int) -> np.ndarray:
        pairs = zip(self._classes, self._below, strict=True)
        return np.concatenate(
            [np.zeros(0), *(work for group, work in pairs if group.stage == stage)]
        )


def _packed(work: np.ndarray, parts: int) -> np.ndarray:
    """A part for each item: the largest first, each to the part that has least so far."""
    order, owner = np.argsort(-work, kind="stable"), np.zeros(len(work), dtype=np.int32)
    if len(work) > max(_MOST_ROOTS_TO_PACK, 20 * parts):  # so many even out if dealt to and fro
        turn = np.arange(len(work)) % (2 * parts)
        owner[order] = np.minimum(turn, 2 * parts - 1 - turn)
        return owner
    loads = [(0.0, part) for part in range(parts)]
    for item in order.tolist():
        load, owner[item] = loads[0]
        heapq.heapreplace(loads, (load + work[item], loads[0][1]))
    return owner


def with_nodes(group: NodeClass, kept: np.ndarray) -> NodeClass:
    """Some nodes of a class. Their ``parent_slot`` still counts within the whole parent class."""
    return replace(
        group,
        nodes=group.nodes[kept],
        weight=group.weight[kept],
        parent_slot=group.parent_slot[kept],
        pool=group.pool[:, kept],
        expressions=None,
    )


@dataclass(frozen=True)
class Part:
    """The top with some subtrees, and where its nodes stand in the whole program."""

    compiled: Compiled
    whole: Compiled
    origins: list[tuple[int, np.ndarray]]  # for each class, its index and its slots in the whole

    @classmethod
    def of(cls, whole: Compiled, owners: Sequence[np.ndarray], number: int) -> Part:
        """The part that ``Workload.deal`` gave this number."""
        classes: list[NodeClass] = []
        origins: list[tuple[int, np.ndarray]] = []
        new_index = {-1: -1}
        for index, (group, owner) in enumerate(zip(whole.classes, owners, strict=True)):
            kept = np.flatnonzero((owner < 0) | (owner == number))
            if len(kept):
                parent, own = new_index[group.parent], with_nodes(group, kept)
                slots = np.searchsorted(origins[parent][1] if origins else [], own.parent_slot)
                new_index[index] = len(classes)
                classes.append(replace(own, parent=parent, parent_slot=slots))
                origins.append((index, kept))
        return cls(Compiled(whole.tree, tuple(classes), whole.sign), whole, origins)

    def write_columns(self, own: np.ndarray, into: np.ndarray) -> None:
        """Copy a vector over the part's columns into one over the whole's."""
        for index, (origin, slots) in enumerate(self.origins):
            self.whole.column_block(into, origin)[:, slots] = self.compiled.column_block(own, index)

    def write_rows(self, own: np.ndarray, into: np.ndarray) -> None:
        """Copy a vector over the part's rows into one over the whole's."""
        for index, (origin, slots) in enumerate(self.origins):
            self.whole.row_block(into, origin)[:, slots] = self.compiled.row_block(own, index)


def joined_classes(parts: Sequence[Sequence[NodeClass]], top: int) -> list[NodeClass]:
    """The top once, and then each part's other classes. They are no longer in order of stage."""
    classes = list(parts[0][:top])
    for part in parts:
        shift = len(classes) - top
        classes += [
            replace(group, parent=group.parent + shift * (group.parent >= top))
            for group in part[top:]
        ]
    return classes


def fingerprint(compiled: Compiled, ranks: RankGroup = ALONE) -> np.ndarray:
    """Sums that tell programs apart, however their nodes are grouped into classes and parts.

    Checkpoints store them, so they are part of that format.
    """
    sums = np.zeros((2, 8))
    for index, group in enumerate(compiled.classes):
        if index < compiled.top and ranks.rank:
            continue
        by_node = group.weight * (2 + np.sin(whole_positions(compiled.tree, group.nodes)))
        pool = np.nan_to_num(group.pool, posinf=0, neginf=0)
        means = np.append(np.einsum("kn,n->k", pool, by_node), by_node.sum())
        own_cost = np.minimum(np.arange(len(group.cost)), group.width)
        limits = group.lower, group.upper, group.row_lower, group.row_upper
        parts: list[tuple[Coefficients, np.ndarray | None]] = [(limit, None) for limit in limits]
        parts += [(group.matrix.values, group.matrix.row), (group.cost, own_cost)]
        parts += [(group.quadratic.values, np.minimum(group.quadratic.row, group.width))]
        for place, (values, where) in enumerate([*parts, (group.offset, None)]):
            terms = np.nan_to_num(values.scale, posinf=0, neginf=0) * means[values.source]
            terms *= 2 + np.cos(np.arange(len(values)) if where is None else where)
            sums[:, place] += terms.sum(), np.abs(terms).sum()
    return ranks.allreduce_sum(sums)


def same_fingerprint(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    return bool(np.all(np.abs(one[0] - other[0]) <= 1e-10 * np.maximum(one[1], other[1])))
