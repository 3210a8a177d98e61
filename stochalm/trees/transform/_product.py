"""The tensor product of two trees, and the mortality tree that is often one of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import counted, quoted, require_memory, suggestion, there_are
from stochalm.errors import InputError
from stochalm.trees import (
    Tree,
    check_size,
    columns_of,
    flattened,
    is_number,
    path_name,
    ranges,
    start_of,
    tree_bytes,
    tree_of_columns,
    whole_tree,
)

if TYPE_CHECKING:
    import networkx as nx

# Tables round times such as a twelfth of a year.
_NUMBERS_A_LABEL = 18  # the room of a pair, and its place in the set that checks it
_SAME_TIME = 1e-6


def tensor_product(
    first: Tree | nx.DiGraph, second: Tree | nx.DiGraph, *, max_nodes: int | None = None
) -> Tree:
    """The tree of two independent sources of chance.

    Node ``(a, b)`` has the data of both a and b. Its children are all pairs of their children,
    with the product of their probabilities, so it is a leaf as soon as either is one. See
    Hochreiter, Pflug and Paulsen, chapter 14 of the Handbook of Asset and Liability Management,
    volume 2 (2007).

    Args:
        first: a tree.
        second: a tree with other data, and the same times at the stages that both have.
        max_nodes: a larger product is refused before it is built.
    """
    first, second = whole_tree(first, "tensor_product"), whole_tree(second, "tensor_product")
    _check_data_differ(first, second)
    a_counts, b_counts = (np.bincount(t.parent[1:], minlength=len(t)) for t in (first, second))
    a_starts, b_starts = (1 + np.cumsum(counts) - counts for counts in (a_counts, b_counts))
    stages = range(min(first.stages, second.stages))
    sizes = [
        len(first.parent[first.at_stage(t)]) * len(second.parent[second.at_stage(t)])
        for t in stages
    ]
    check_size(sum(sizes), max_nodes, "the product")
    columns = len(columns_of(first)) + len(columns_of(second)) + _NUMBERS_A_LABEL
    require_memory(tree_bytes(sizes, columns), "the product", "use smaller trees")

    a, b, parent = (np.zeros(sum(sizes), dtype=np.int64) for _ in range(3))
    parent[0], here = -1, slice(0, 1)
    for size in sizes[1:]:
        counts = a_counts[a[here]] * b_counts[b[here]]
        here, above = slice(here.stop, here.stop + size), np.arange(here.start, here.stop)
        parent[here] = above = np.repeat(above, counts)
        a_child, b_child = np.divmod(ranges(np.zeros_like(counts), counts), b_counts[b[above]])
        a[here], b[here] = a_starts[a[above]] + a_child, b_starts[b[above]] + b_child

    apart = first.time[a] - second.time[b]
    if not (start_of(first.time) and start_of(second.time)):  # Only one may be in calendar years.
        apart -= start_of(first.time) - start_of(second.time)
    for node in np.flatnonzero(np.abs(apart) > _SAME_TIME)[:1]:
        raise InputError(
            f"node {quoted(first.labels[a[node]])} of the first tree has time "
            f"{first.time[a[node]]:g}, but node {quoted(second.labels[b[node]])} at the same "
            f"stage of the second has {second.time[b[node]]:g}; give both trees the same periods"
        )
    a_labels, b_labels = (np.fromiter(t.labels, object, len(t)) for t in (first, second))
    return tree_of_columns(
        parent,
        first.conditional_probability[a] * second.conditional_probability[b],
        first.time[a],
        tuple(zip(a_labels[a].tolist(), b_labels[b].tolist(), strict=True)),
        {path: column[a] for path, column in columns_of(first).items()}
        | {path: column[b] for path, column in columns_of(second).items()},
    )


def _check_data_differ(first: Tree, second: Tree) -> None:
    for ours in columns_of(first):
        for theirs in columns_of(second):
            if ours[: len(theirs)] == theirs[: len(ours)]:
                raise InputError(
                    f"both trees have the data {quoted(path_name(ours[: len(theirs)]))}, and a "
                    "node of the product can hold only one; rename it in one of them"
                )


def mortality_tree(
    death_probabilities: Sequence[float],
    *,
    lapse_probabilities: float | Sequence[float] = 0.0,
    periods: Sequence[float] | None = None,
    split_last: bool = False,
) -> Tree:
    """The fate of one insured life: a living node splits, and the other nodes end.

    Each node has a ``status``: ``"alive"``, ``"dead"``, ``"lapsed"`` or ``"matured"``. Below the
    root it also has the ``death_probability`` of the period that ends there. Labels read
    ``"dead 2"``, with the stage. An outcome with probability 0 gets no node.

    Args:
        death_probabilities: for each period, given life at its start.
        lapse_probabilities: for all periods or for each, given survival to its end.
        periods: their lengths in years, one each by default.
        split_last: whether the last period splits too. By default it has the one outcome
            ``"matured"``, as in a contract that pays the same then on death and on survival.
    """
    deaths = _chances(death_probabilities, "death_probabilities")
    lapses: Any = lapse_probabilities
    lapses = _chances(
        [lapses] * len(deaths) if is_number(lapses) else lapses, "lapse_probabilities"
    )
    if len(lapses) != len(deaths):
        raise InputError(
            f"{there_are(len(lapses), 'lapse probability')} for "
            f"{counted(len(deaths), 'period')}; give one for "
            "each, or one number for all"
        )
    times = Tree.from_branching([1] * len(deaths), periods).time
    rows, living = [(-1, 1.0, 0, "alive", np.nan)], 0
    for stage, (death, lapse) in enumerate(zip(deaths, lapses, strict=True), 1):
        outcomes = {
            "alive": (1 - death) * (1 - lapse),
            "dead": death,
            "lapsed": (1 - death) * lapse,
        }
        if stage == len(deaths) and not split_last:
            outcomes = {"matured": 1.0}
        above, living = living, len(rows)
        rows += [(above, p, stage, status, death) for status, p in outcomes.items() if p > 0]
        if not outcomes.get("alive"):
            break
    parent, probability, stages, statuses, rates = zip(*rows, strict=True)
    return Tree(
        parent,
        probability,
        time=times[list(stages)],
        data={"status": statuses, "death_probability": rates},
        labels=[f"{status} {stage}" for status, stage in zip(statuses, stages, strict=True)],
    )


def _chances(values: Any, name: str) -> list[float]:
    chances = list(values) if np.iterable(values) else []
    if not chances:
        raise InputError(f"{name} is {quoted(values)}; give a list with one for each period")
    for period, chance in enumerate(chances, 1):
        if not is_number(chance) or not 0 <= chance <= 1:
            raise InputError(
                f"{name} has {chance} for period {period}; give a number from 0 to 1, and divide "
                "a rate per 1,000 by 1,000"
            )
    return [float(chance) for chance in chances]


def extend_leaves(tree: Tree | nx.DiGraph, *, data: Mapping[Any, Any] | None = None) -> Tree:
    """The tree with each early leaf carried on to the last stage, by a chain of single children.

    The added node of a leaf at stage t has the label ``(leaf, t)``, the latest time of that
    stage, and the leaf's data.

    Args:
        tree: any tree.
        data: values that the added nodes have instead, so that a return or a payment is not
            repeated: ``{"return": 0, "status": "closed"}``. One value serves all entries of a key.
    """
    tree = whole_tree(tree, "extend_leaves")
    levels = list(extended_shape(tree))
    nodes, parent, added = map(np.concatenate, zip(*levels, strict=True))
    sizes = [len(level[0]) for level in levels]
    stage = np.repeat(np.arange(tree.stages), sizes)
    parent += np.cumsum([0, *sizes])[stage - 1]
    parent[0] = -1
    latest = np.maximum.accumulate([tree.time[tree.at_stage(t)].max() for t in range(tree.stages)])

    columns = {path: column[nodes] for path, column in columns_of(tree).items()}
    for prefix, value in flattened(data or {}):
        paths = [path for path in columns if path[: len(prefix)] == prefix]
        if not paths:
            known = map(path_name, columns)
            name = path_name(prefix)
            raise InputError(f"the tree has no data {quoted(name)}; {suggestion(name, known)}")
        for path in paths:
            columns[path] = columns[path] if is_number(value) else columns[path].astype(object)
            columns[path][added] = value
    labels: list[Hashable] = [
        (tree.labels[node], depth) if is_new else tree.labels[node]
        for node, depth, is_new in zip(nodes.tolist(), stage.tolist(), added.tolist(), strict=True)
    ]
    probability = np.where(added, 1.0, tree.conditional_probability[nodes])
    time = np.where(added, latest[stage], tree.time[nodes])
    return tree_of_columns(parent, probability, time, labels, columns)


def extended_shape(tree: Tree) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each stage of the tree with its early leaves carried on.

    It gives the nodes, their parents' places in the stage before, and which are carried on.
    """
    children = np.bincount(tree.parent[1:], minlength=len(tree))
    starts = np.where(tree.is_leaf, np.arange(len(tree)), 1 + np.cumsum(children) - children)
    nodes = above = np.zeros(1, dtype=np.int64)
    for stage in range(tree.stages):
        if stage:
            counts = np.maximum(children[nodes], 1)
            nodes, above = ranges(starts[nodes], counts), np.repeat(np.arange(len(nodes)), counts)
        yield nodes, above, tree.stage[nodes] < stage
