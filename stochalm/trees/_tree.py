"""The frozen, array-backed scenario tree."""

from __future__ import annotations

import copy
import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from operator import mul
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import (
    COLUMNS,
    Displayed,
    View,
    counted,
    listed,
    quoted,
    require_memory,
    suggestion,
    there_are,
)
from stochalm.errors import InputError
from stochalm.parallel import RankGroup
from stochalm.trees import _shape
from stochalm.trees._columns import Columns, as_column, flattened, nested, path_name
from stochalm.trees._part import TreePart
from stochalm.trees._times import warn_unless_years

if TYPE_CHECKING:
    import networkx as nx


class Tree(Displayed):
    """A scenario tree as read-only arrays with one entry for each node.

    The nodes stand stage by stage: the root is at position 0, and siblings are adjacent and in
    the order given. The arguments may list the nodes in any order.

    Args:
        parent: the position of each node's parent, and -1 for the root.
        probability: conditional on the parent. Siblings that all have NaN are equally likely.
        time: in years since the start, or calendar years; kept as given. It defaults to the stage.
        data: an array for each key, or a dict of arrays. NaN or None marks a node with no value.
        labels: distinct hashable names. They default to the positions as given.
    """

    _columns: Columns
    _part: TreePart | None = None

    def __init__(
        self,
        parent: ArrayLike,
        probability: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        data: Mapping[Any, Any] | None = None,
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        _shape.check_size(np.size(parent))
        self._assemble(parent, probability, time, labels, dict(flattened(data or {})), own=False)
        with_times_reviewed(self)

    def _assemble(
        self, parent: Any, probability: Any, time: Any, labels: Any, data: Any, own: bool,
        part: TreePart | None = None,
    ) -> None:  # fmt: skip
        self._part, parent = part, _checked_parents(parent)
        size = len(parent)
        labels = labels if self._part else _checked_labels(labels, size)
        probability = _numbers(probability, "probability", size)
        time = _numbers(time, "time", size)
        columns = _checked_columns(data, size)

        order = _shape.stage_order(parent, labels)
        if order is not None:
            position = np.empty(size + 1, dtype=np.int64)
            position[order], position[-1] = np.arange(size), -1
            parent, probability, time = position[parent[order]], probability[order], time[order]
            labels = tuple(labels[node] for node in order.tolist())
            columns = {path: column[order] for path, column in columns.items()}
        elif not own:
            parent, time = parent.copy(), time.copy()
            columns = {path: column.copy() for path, column in columns.items()}

        self._stage_slices = tuple(slice(*ends) for ends in pairwise(_shape.stage_starts(parent)))
        self._labels = labels
        self._parent = _frozen(parent)
        if not self._part:  # where some siblings are with other ranks
            probability = _shape.conditional_probabilities(probability, parent, labels)
        self._probability = _frozen(probability)
        timeless = np.isnan(time[1:]).all() and (size == 1 or not time[0] > 0)
        if timeless:
            time = self.stage + np.nan_to_num(time[0])
        self._time = _frozen(_shape.checked_times(time, parent, labels))
        self._columns = {path: _frozen(column) for path, column in columns.items()}

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph) -> Tree:
        """The tree of a ``DiGraph``: ``probability`` on the edges, data on the nodes."""
        from stochalm.trees._graph import arrays_of

        return with_times_reviewed(tree_of_columns(**arrays_of(graph)))

    @classmethod
    def from_branching(
        cls, branching: Sequence[int], periods: Sequence[float] | None = None
    ) -> Tree:
        """A tree with no data whose nodes at stage t have ``branching[t]`` equal children.

        ``periods`` are the years between stages, one each by default.
        """
        if not all(isinstance(count, numbers.Integral) and count > 0 for count in branching):
            raise InputError(f"the branching is {list(branching)}; give whole numbers from 1 up")
        periods = [1.0] * len(branching) if periods is None else periods
        if len(periods) != len(branching):
            raise InputError(
                f"{there_are(len(periods), 'period')} for {counted(len(branching), 'level')} of "
                "branching; give one period for each"
            )
        sizes = list(accumulate(map(int, branching), mul, initial=1))
        _shape.check_size(sum(sizes))
        require_memory(_shape.tree_bytes(sizes), "making the tree", "use a smaller one")
        children = np.repeat(np.array(branching, dtype=np.int64), sizes[:-1])
        return tree_of_columns(
            np.concatenate([[-1], np.repeat(np.arange(len(children)), children)]),
            np.repeat(1 / np.array([1, *branching]), sizes),
            np.repeat(np.cumsum([0.0, *periods]), sizes),
            None,
            {},
        )

    def to_networkx(self) -> nx.DiGraph:
        """A new graph that ``from_networkx`` turns into this tree again."""
        from stochalm.trees._graph import graph_of

        require_whole(self, "to_networkx")
        return graph_of(self._labels, self._parent, self._probability, self._time, self._columns)

    @property
    def labels(self) -> Sequence[Hashable]:
        """The name of each node."""
        return self._labels

    @property
    def parent(self) -> np.ndarray:
        """The position of each node's parent, and -1 for the root."""
        return self._parent

    @property
    def conditional_probability(self) -> np.ndarray:
        """The chance of each node, given its parent."""
        return self._probability

    @cached_property
    def path_probability(self) -> np.ndarray:
        """The chance of reaching each node from the root."""
        return _frozen(self.path_product(self._probability))

    @property
    def time(self) -> np.ndarray:
        """The time of each node, in years."""
        return self._time

    @cached_property
    def stage(self) -> np.ndarray:
        """The depth of each node. The root has 0."""
        sizes = [nodes.stop - nodes.start for nodes in self._stage_slices]
        return _frozen(np.repeat(np.arange(self.stages), sizes))

    @cached_property
    def is_leaf(self) -> np.ndarray:
        """Whether each node has no children."""
        leaf = np.ones(len(self), dtype=bool)
        leaf[self._parent[1:]] = False
        if self._part:
            leaf[: self.at_stage(self._part.stage).start] = False
        return _frozen(leaf)

    @property
    def stages(self) -> int:
        """The number of stages, counting the root's."""
        return len(self._stage_slices)

    @property
    def scenarios(self) -> int:
        """The number of leaves."""
        return int(self.is_leaf.sum())

    def at_stage(self, stage: int) -> slice:
        """The positions of one stage's nodes."""
        return self._stage_slices[stage]

    def children(self, position: int) -> slice:
        """The positions of one node's children."""
        first, last = np.searchsorted(self._parent, [position, position + 1])
        return slice(int(first), int(last))

    def position(self, label: Hashable) -> int:
        """Where the node of this label stands in the arrays."""
        try:
            return self._positions[label]
        except KeyError:
            raise InputError(f"the tree has no node {quoted(label)}; see tree.labels") from None

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self._labels)}

    def keys(self) -> list[Hashable]:
        """The keys of the node data."""
        return list(dict.fromkeys(path[0] for path in self._columns))

    def __contains__(self, key: object) -> bool:
        return any(path[0] == key for path in self._columns)

    def __getitem__(self, key: Hashable) -> Any:
        """The data under a key: an array over the nodes, or a dict of such arrays."""
        if key not in self:
            raise InputError(f"the tree has no data {quoted(key)}; {suggestion(key, self.keys())}")
        return nested({path: self._columns[path] for path in self._columns if path[0] == key})[key]

    def with_data(self, data: Mapping[Any, Any]) -> Tree:
        """A tree of the same shape, with these keys added or replaced."""
        added = _checked_columns(dict(flattened(data)), len(self))
        tree: Tree = copy.copy(self)
        tree._columns = {path: kept for path, kept in self._columns.items() if path[0] not in data}
        tree._columns.update((path, _frozen(column.copy())) for path, column in added.items())
        return tree

    def path_sum(self, values: ArrayLike) -> np.ndarray:
        """For each node, the sum of the values from the root down to that node.

        ``values`` has a row for each node. Here and in the other ``path_`` methods a NaN at the
        root is passed over, since returns and flows belong to the period that ends at a node.
        """
        return self._along_paths(np.add, values, 0.0)

    def path_product(self, values: ArrayLike) -> np.ndarray:
        """For each node, the product of the values from the root down to that node."""
        return self._along_paths(np.multiply, values, 1.0)

    def path_max(self, values: ArrayLike) -> np.ndarray:
        """For each node, the largest value from the root down to that node."""
        return self._along_paths(np.maximum, values, -np.inf)

    def path_min(self, values: ArrayLike) -> np.ndarray:
        """For each node, the smallest value from the root down to that node."""
        return self._along_paths(np.minimum, values, np.inf)

    def conditional_mean(self, values: ArrayLike) -> np.ndarray:
        """For each node, the mean of the values at its children, and NaN at a leaf.

        ``values`` has a row for each node. The mean of squares or products gives other moments.
        """
        require_whole(self, "conditional_mean")
        rows = self._row_by_node(values)
        chance = self._probability.reshape(-1, *[1] * (rows.ndim - 1))
        inner, means = np.flatnonzero(~self.is_leaf), np.full(rows.shape, np.nan)
        terms = np.where(chance > 0, rows, 0) * chance
        means[inner] = np.add.reduceat(terms, np.searchsorted(self._parent, inner))
        return means

    def _row_by_node(self, values: ArrayLike) -> np.ndarray:
        rows = np.array(values, dtype=float)
        if rows.shape[:1] != (len(self),):
            raise InputError(
                f"the values have shape {rows.shape}; give a row for each of the {len(self)} nodes"
            )
        return rows

    def _along_paths(self, combine: np.ufunc, values: ArrayLike, neutral: float) -> np.ndarray:
        running = self._row_by_node(values)
        running[0] = np.where(np.isnan(running[0]), neutral, running[0])
        for nodes in self._stage_slices[1:]:
            combine(running[nodes], running[self._parent[nodes]], out=running[nodes])
        return running

    def __len__(self) -> int:
        return len(self._parent)

    # Without this, Python would iterate by asking __getitem__ for 0, 1, 2.
    __iter__ = None

    def __repr__(self) -> str:
        return (
            f"<Tree: {counted(self.stages, 'stage')}, {counted(len(self), 'node')}, "
            f"{counted(self.scenarios, 'scenario')}, data {self.keys()}>"
        )

    def _view(self) -> View:
        import pandas as pd

        nodes = pd.DataFrame({"stage": self.stage, "time": self.time, "leaf": self.is_leaf})
        shape = nodes.groupby("stage").agg(
            time=("time", "mean"), nodes=("leaf", "size"), leaves=("leaf", "sum")
        )
        data = listed([path_name(path) for path in self._columns])
        facts = {"nodes": len(self), "scenarios": self.scenarios, "data": data}
        return View("One rank's share of a tree" if self._part else "Tree", facts, {"Shape": shape})


# The package's other folders reach a tree's arrays through these functions, which are not public.


def tree_of_columns(
    parent: ArrayLike,
    probability: ArrayLike | None,
    time: ArrayLike | None,
    labels: Sequence[Hashable] | None,
    columns: Mapping[Any, Any],
    part: TreePart | None = None,
) -> Tree:
    """A tree that takes over its arguments without copying them, with data by path."""
    tree = Tree.__new__(Tree)
    tree._assemble(parent, probability, time, labels, columns, True, part)  # noqa: SLF001
    return tree


def columns_of(tree: Tree) -> Columns:
    """The data, with an array for each path of keys."""
    return tree._columns  # noqa: SLF001


def part_of(tree: Tree) -> TreePart | None:
    """Which part of a larger tree this is, or None if it is whole."""
    return tree._part  # noqa: SLF001


def require_whole(tree: Tree, use: str) -> None:
    """Refuse one rank's part of a tree."""
    if part_of(tree):
        raise InputError(
            f"{use} needs the whole tree, but this rank holds only its share; generate the "
            "tree without comm, or in a study set share_tree = false under [solve]"
        )


def whole_positions(tree: Tree, positions: np.ndarray) -> np.ndarray:
    """Where nodes of a part stand in the whole tree."""
    return np.asarray(tree.labels)[positions] if part_of(tree) else positions


def with_times_reviewed(tree: Tree) -> Tree:
    """A new tree whose times come from the user, after a warning if they are not in years."""
    warn_unless_years(tree.time, tree.parent, tree.labels)
    return tree


def as_tree(tree: Tree | nx.DiGraph) -> Tree:
    """The tree itself, or that of a graph: all that takes a tree takes either."""
    if hasattr(tree, "unroll"):  # a PolicyGraph, whose folder lies above this one
        raise InputError(
            "this needs a scenario tree, and cannot take a policy graph; give a recipe for a tree, "
            "or in Python graph.unroll()"
        )
    return tree if isinstance(tree, Tree) else Tree.from_networkx(tree)


def whole_tree(tree: Tree | nx.DiGraph, use: str) -> Tree:
    """As ``as_tree``, for a use to which one rank's part would give a wrong answer."""
    tree = as_tree(tree)
    require_whole(tree, use)
    return tree


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _checked_parents(parent: ArrayLike) -> np.ndarray:
    positions = np.asarray(parent)
    if positions.size == 0:
        raise InputError("the tree has no nodes; add at least a root")
    whole = positions.ndim == 1 and positions.dtype.kind in "iu"
    if not whole or positions.min() < -1 or positions.max() >= len(positions):
        raise InputError(
            "parent must list the position of each node's parent, with -1 for the root; for a "
            "graph use Tree.from_networkx"
        )
    return positions.astype(np.int64, copy=False)


def _checked_labels(labels: Sequence[Hashable] | None, size: int) -> Sequence[Hashable]:
    if labels is None:
        return range(size)
    if len(labels) != size:
        raise InputError(
            f"{there_are(len(labels), 'label')} for {counted(size, 'node')}; give one to each"
        )
    if isinstance(labels, range):
        return labels
    labels = tuple(labels.tolist() if isinstance(labels, np.ndarray) else labels)
    if len(set(labels)) < size:
        twice = Counter(labels).most_common(1)[0][0]
        raise _shape.NodeError(f"two nodes have the label {quoted(twice)}; rename one", twice)
    return labels


def _numbers(values: ArrayLike | None, name: str, size: int) -> np.ndarray:
    column = np.full(size, np.nan) if values is None else as_column(values, (name,), size)
    if column.dtype == object:
        raise InputError(f"{name} holds something other than numbers; give a number for each node")
    return column


def _checked_columns(data: Mapping[Any, Any], size: int) -> Columns:
    COLUMNS.check(len(data), "the tree's data has", "use the same keys at every node")
    if any(path[0] == "time" for path in data):
        raise InputError('"time" is the time of a node and cannot be data; choose another key')
    return {path: as_column(values, path, size) for path, values in data.items()}


def collected_top(tree: Tree, data: dict[str, np.ndarray], ranks: RankGroup) -> Tree | None:
    """On the first rank, the stages down to the roots of the subtrees, with ``tree["data"]``."""
    part = part_of(tree)
    assert part
    roots = tree.at_stage(part.stage)
    own = slice(roots.start if ranks.rank else 0, roots.stop)
    # Above the subtrees, a node has the same position on every rank.
    columns = [tree.parent, tree.conditional_probability, *data.values()]
    pieces = ranks.gather([column[own] for column in columns])
    if not pieces:
        return None
    parent, probability, *values = map(np.concatenate, zip(*pieces, strict=True))
    return Tree(parent, probability, data={"data": dict(zip(data, values, strict=True))})
