"""Check that parents, probabilities and times make a scenario tree, and order its nodes."""

from collections.abc import Hashable, Sequence

import numpy as np

from stochalm.base import NODES, STAGES, quoted
from stochalm.errors import InputError

# Each child's probability may be rounded to six decimals, as tables usually are.
_ROUNDING_PER_CHILD = 5.1e-7
_MOST_ROUNDING = 1e-3


class NodeError(InputError):
    """A fault at one node. ``label`` lets a file reader add the line."""

    def __init__(self, message: str, label: Hashable = None) -> None:
        super().__init__(message)
        self.label = label


def check_size(nodes: int, max_nodes: int | None = None, subject: str = "the tree") -> None:
    """Refuse a tree past the limit on nodes, or past the caller's own."""
    if max_nodes is None:
        NODES.check(nodes, f"{subject} would have")
    elif nodes > max_nodes:
        raise InputError(
            f"{subject} would have {min(nodes, 10**18):,} nodes{' or more' * (nodes > 10**18)}, "
            f"past the limit of {max_nodes:,}; make it smaller, or raise max_nodes"
        )


def tree_bytes(sizes: Sequence[int], columns: int = 0) -> int:
    """The measured peak of making and checking a tree with these many nodes at each stage."""
    return (42 + 8 * columns) * sum(sizes) + 36 * sum(sizes[:-1])


def stage_starts(parent: np.ndarray) -> list[int]:
    """Where each stage starts among nodes that are in order, and where the last one ends."""
    starts, most = [0, 1], STAGES.most
    while starts[-1] < len(parent) and len(starts) <= most + 1:
        starts.append(int(parent.searchsorted(starts[-1])))
    _check_depth(len(starts) - 1)
    return starts


def _check_depth(stages: int) -> None:
    STAGES.check(stages, "the tree has at least", "check each node's parent")


def stage_order(parent: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray | None:
    """The nodes stage by stage, siblings together; None if they are in that order already."""
    size = len(parent)
    roots = np.flatnonzero(parent < 0)
    if len(roots) > 1:
        first, second = (labels[root] for root in roots[:2])
        raise NodeError(
            f"nodes {quoted(first)} and {quoted(second)} both have no parent, but a tree has "
            "one root; give one of them a parent",
            second,
        )
    if np.all(parent[1:] >= parent[:-1]) and np.all(parent < np.arange(size)):
        return None

    by_parent = np.argsort(parent, kind="stable")
    starts = np.searchsorted(parent[by_parent], np.arange(size + 1))
    stages, most = [roots], STAGES.most
    while len(stages[-1]):
        if len(stages) > most:
            _check_depth(len(stages))
        first_child = starts[stages[-1]]
        stages.append(by_parent[ranges(first_child, starts[stages[-1] + 1] - first_child)])
    order = np.concatenate(stages)
    if len(order) < size:
        raise _cycle_error(parent, labels, int(np.setdiff1d(np.arange(size), order)[0]))
    return order


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges ``start, start + 1, ...`` of the given lengths, end to end."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _cycle_error(parent: np.ndarray, labels: Sequence[Hashable], node: int) -> NodeError:
    seen: dict[int, int] = {}
    while node not in seen:
        seen[node] = len(seen)
        node = int(parent[node])
    cycle = [node, *reversed(list(seen)[seen[node] :])]
    shown = " -> ".join(quoted(labels[member]) for member in cycle[:8])
    return NodeError(
        f"node {quoted(labels[node])} is its own ancestor, in the cycle {shown}"
        f"{' -> ...' if len(cycle) > 8 else ''}; remove one of these edges",
        labels[node],
    )


def conditional_probabilities(
    given: np.ndarray, parent: np.ndarray, labels: Sequence[Hashable]
) -> np.ndarray:
    """Fill in equal probabilities where a node's children have none, and remove rounding."""
    size, above = len(parent), parent[1:]
    if not np.isnan(given[0]) and abs(given[0] - 1) > _ROUNDING_PER_CHILD:
        raise NodeError(
            f"the root {quoted(labels[0])} has probability {given[0]:g}; make it 1 or leave it out",
            labels[0],
        )
    probability = np.concatenate([[1.0], given[1:]])
    children = np.bincount(above, minlength=size)

    absent = np.flatnonzero(np.isnan(probability))
    partly = np.bincount(parent[absent], minlength=size)[parent[absent]] < children[parent[absent]]
    if partly.any():
        label = labels[absent[partly][0]]
        raise NodeError(
            f"node {quoted(label)} has no probability, but a sibling has one; give one to all "
            "of them, or to none for equal chances",
            label,
        )
    probability[absent] = 1 / children[parent[absent]]

    for node in np.flatnonzero((probability < 0) | (probability > 1 + _ROUNDING_PER_CHILD))[:1]:
        raise NodeError(
            f"node {quoted(labels[node])} has probability {probability[node]:g}; it must lie "
            "between 0 and 1",
            labels[node],
        )
    inner = np.flatnonzero(children)
    total = np.bincount(above, probability[1:], minlength=size)
    miss = np.abs(total[inner] - 1)
    allowed = np.minimum(_ROUNDING_PER_CHILD * children[inner], _MOST_ROUNDING)
    for node in inner[miss > allowed][:1]:
        advice = ", so if they are rounded, give six decimals" * int(abs(total[node] - 1) < 0.02)
        raise NodeError(
            f"the children of node {quoted(labels[node])} have probabilities that sum to "
            f"{total[node]:.9g}; they are conditional on that node and must sum to 1{advice}",
            labels[node],
        )
    # Sums that are right to rounding stay untouched, so that a saved tree reads back bit for bit.
    rounded = inner[miss > 1e-11]
    if len(rounded):
        divisor = np.ones(size)
        divisor[rounded] = total[rounded]
        probability[1:] /= divisor[above]
    return probability


def checked_times(time: np.ndarray, parent: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray:
    """The times, with 0 for a root that has none."""
    if np.isnan(time[0]):
        time = np.concatenate([[0.0], time[1:]])
    for node in np.flatnonzero(~np.isfinite(time))[:1]:
        raise NodeError(
            f"node {quoted(labels[node])} has no finite time, but other nodes have one; give a "
            "time in years to every node, or to none",
            labels[node],
        )
    for node in np.flatnonzero(time[1:] < time[parent[1:]])[:1] + 1:
        raise NodeError(
            f"node {quoted(labels[node])} has time {time[node]:g}, before its parent's "
            f"{time[parent[node]]:g}; give years since the start, not the length of the period",
            labels[node],
        )
    return time
