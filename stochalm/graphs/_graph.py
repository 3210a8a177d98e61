"""The frozen, array-backed policy graph."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stochalm.base import Displayed, View, counted, listed, quoted, suggestion
from stochalm.errors import InputError
from stochalm.graphs import _paths
from stochalm.graphs._structure import Edge, Outcomes, Structure, structure_of
from stochalm.trees import Columns, Tree, as_column, flattened, is_number, nested, path_name, ranges

if TYPE_CHECKING:
    import networkx as nx


class Successors(NamedTuple):
    """The outcomes that may follow node n stand from ``start[n]`` up to ``start[n + 1]``."""

    start: np.ndarray
    outcome: np.ndarray
    chance: np.ndarray  # given that the process goes on from the node


class PolicyGraph(Displayed):
    """Nodes with random outcomes, and the chances of moving between them (Dowson 2020).

    Paths may rejoin and repeat, so the size does not grow with the number of scenarios. Make one
    with ``from_networkx``, ``linear``, ``markov`` or ``cyclic``.
    """

    _PUBLIC = (
        "from_networkx", "linear", "markov", "cyclic", "to_networkx", "unroll", "sample",
        "labels", "stages", "scenarios", "outcomes", "is_cyclic", "keys",
    )  # fmt: skip

    structure: Structure
    # For each of some paths of data, each node's typical value, and the spread of the values that
    # it stands for. Data that the graph never had go to the nearest node by these.
    centres: Columns
    spreads: Columns

    def __init__(self, _structure: Structure) -> None:
        if not isinstance(_structure, Structure):
            raise InputError("make a policy graph with PolicyGraph.from_networkx(graph)")
        self.structure, self.centres, self.spreads = _structure, {}, {}

    @classmethod
    def assemble(
        cls,
        labels: Sequence[Hashable],
        edges: Sequence[Edge],
        root: Outcomes | None = None,
        time: Sequence[float] | np.ndarray | None = None,
        centres: Columns | None = None,
        spreads: Columns | None = None,
    ) -> PolicyGraph:
        """The graph of these parts. Arrays over nodes are in the order of the labels."""
        years = np.full(len(labels), np.nan) if time is None else np.array(time, dtype=float)
        graph = cls(structure_of(labels, years, root or Outcomes(), edges))
        order = graph.structure.given_at
        graph.centres = {path: own[order] for path, own in (centres or {}).items()}
        graph.spreads = {path: own[order] for path, own in (spreads or {}).items()}
        return graph

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph) -> PolicyGraph:
        """The policy graph of a ``DiGraph`` with one root, which has no incoming edge.

        An edge has a ``probability``, and what a node's edges lack of 1 is the chance of stopping
        there. Other attributes of nodes and edges are data. ``outcomes``, on either, is a list of
        dicts of data, each with its ``probability``. Absent probabilities are equal.
        """
        from stochalm.graphs._networkx import parts_of

        labels, time, root, edges = parts_of(graph)
        return cls.assemble(labels, edges, root, time)

    @classmethod
    def linear(cls, stages: Sequence[Mapping[Any, Any]]) -> PolicyGraph:
        """Stages whose outcomes are independent. Node t is stage t.

        Args:
            stages: the attributes of each node, as in ``from_networkx``, starting with the root.
        """
        from stochalm.graphs._networkx import layered

        return cls.from_networkx(layered(stages))

    @classmethod
    def markov(cls, stages: Sequence[Any], transitions: Sequence[Any]) -> PolicyGraph:
        """A Markov lattice. Node ``(t, i)`` is state i of stage t.

        Args:
            stages: the attributes of the root, and then for each stage a list with those of each
                of its states.
            transitions: a matrix for each stage after the root, with a row for each state before
                and a column for each state after.
        """
        from stochalm.graphs._networkx import layered

        return cls.from_networkx(layered(stages, transitions))

    @classmethod
    def cyclic(cls, stages: Sequence[Mapping[Any, Any]], discount: float) -> PolicyGraph:
        """As ``linear``, but the stages after the root repeat without end.

        Args:
            stages: the attributes of each node, starting with the root.
            discount: the factor for one whole cycle, which is the chance of starting another.
        """
        from stochalm.graphs._networkx import layered

        graph = layered(stages)
        if len(stages) < 2:
            raise InputError("there is no stage to repeat; give the root and at least one more")
        if not (is_number(discount) and 0 <= discount < 1):
            raise InputError(f"the discount is {quoted(discount)}; give a factor from 0 to below 1")
        graph.add_edge(len(stages) - 1, 1, probability=discount)
        return cls.from_networkx(graph)

    def to_networkx(self) -> nx.DiGraph:
        """A new graph that ``from_networkx`` turns into this one again."""
        from stochalm.graphs._networkx import graph_of

        return graph_of(self.structure)

    def unroll(self, stages: int | None = None) -> Tree:
        """The tree of all paths, for the methods that need one.

        Its data ``policy_graph.node`` name each node's origin. Where the process may stop, a
        program multiplies each node's term by its ``policy_graph.discount``.

        Args:
            stages: where to cut it off, counting the root. A graph with a cycle needs this.
        """
        return _paths.tree_of_paths(self, _paths.unrolled(self, stages))

    def sample(self, paths: int, seed: int = 0) -> Tree:
        """A tree of equally likely paths that share only the root. They stop as the graph says.

        Args:
            paths: how many to draw.
            seed: of the draw.
        """
        return _paths.tree_of_paths(self, _paths.sampled(self, paths, seed))

    @property
    def labels(self) -> Sequence[Hashable]:
        """The name of each node, starting with the root."""
        return self.structure.labels

    @property
    def outcomes(self) -> int:
        """The number of outcomes over all nodes and edges. The root counts as one."""
        return len(self.structure.owner)

    @property
    def is_cyclic(self) -> bool:
        """Whether a path may return to a node."""
        return bool(self.structure.is_on_cycle.any())

    @property
    def stages(self) -> int | None:
        """The number of stages of the longest path, counting the root's; None with a cycle."""
        return None if self.is_cyclic else self._totals[0]

    @property
    def scenarios(self) -> int | float:
        """The number of paths from the root to a leaf, which is infinite with a cycle."""
        return math.inf if self.is_cyclic else self._totals[1]

    @cached_property
    def _totals(self) -> tuple[int, int]:
        own = self.structure
        stages, paths = [1] * len(self), [int(leaf) for leaf in self.is_leaf]
        for node in reversed(self.order):
            for edge in self.edges_from(node):
                stages[node] = max(stages[node], 1 + stages[own.target[edge]])
                paths[node] += int(own.stop[edge] - own.first[edge]) * paths[own.target[edge]]
        return stages[0], paths[0]

    @cached_property
    def mean_length(self) -> float:
        """The expected number of nodes on a path."""
        from scipy.sparse.linalg import spsolve

        own, size = self.structure, len(self)
        moves = sparse.csc_array((own.probability, (own.source, own.target)), shape=(size, size))
        system = sparse.csc_array(sparse.eye_array(size) - moves)
        return float(np.atleast_1d(spsolve(system, np.ones(size)))[0])

    @cached_property
    def order(self) -> list[int]:
        """The nodes, each after all that lead to it, except through a cycle."""
        finished, seen, pending = [], {0}, [(0, iter(self.edges_from(0)))]
        while pending:
            targets = (int(self.structure.target[edge]) for edge in pending[-1][1])
            if (new := next((node for node in targets if node not in seen), None)) is None:
                finished.append(pending.pop()[0])
            else:
                seen.add(new)
                pending.append((new, iter(self.edges_from(new))))
        return finished[::-1]

    def edges_from(self, node: int) -> range:
        """The positions of the edges that leave a node."""
        return range(*np.searchsorted(self.structure.source, [node, node + 1]))

    def outcomes_of(self, node: int) -> slice:
        """The positions of a node's outcomes, over all edges into it."""
        return slice(*np.searchsorted(self.structure.owner, [node, node + 1]).tolist())

    @cached_property
    def is_leaf(self) -> np.ndarray:
        """Whether each node has no successor."""
        return self.structure.survival == 0

    @cached_property
    def successors(self) -> Successors:
        """For each node, the outcomes that may come next."""
        own = self.structure
        counts = own.stop - own.first
        outcome = ranges(own.first, counts)
        start = np.append(0, np.cumsum(np.bincount(own.source, counts, len(self))))
        chance = np.repeat(own.probability / own.survival[own.source], counts) * own.chance[outcome]
        return Successors(start.astype(np.int64), outcome, chance)

    @cached_property
    def junctions(self) -> tuple[list[int], list[int]]:
        """A number before and one after each node, which are the same at both ends of an edge."""
        size, own = len(self), self.structure
        ends = size + own.source, own.target
        joined = sparse.coo_array((np.ones(len(own.source)), ends), shape=(2 * size, 2 * size))
        number = csgraph.connected_components(joined, directed=False)[1].tolist()
        return number[:size], number[size:]

    @cached_property
    def names(self) -> list[str]:
        """The labels as distinct texts, for tables and files."""
        names = list(map(str, self.labels))
        return names if len(set(names)) == len(names) else list(map(repr, self.labels))

    def position(self, label: Hashable) -> int:
        """Where the node of this label stands in the arrays."""
        if not isinstance(label, Hashable) or label not in self._positions:
            remedy = suggestion(str(label), self.names)
            raise InputError(f"the policy graph has no node {quoted(label)}; {remedy}")
        return self._positions[label]

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: at for own in (self.names, self.labels) for at, label in enumerate(own)}

    def outcome_name(self, outcome: int) -> str:
        """An outcome as messages name it."""
        node = int(self.structure.owner[outcome])
        own, name = self.outcomes_of(node), f"node {quoted(self.labels[node])}"
        return f"{name}, outcome {outcome - own.start}" if own.stop - own.start > 1 else name

    def keys(self) -> list[Hashable]:
        """The keys of the data."""
        return list(dict.fromkeys(path[0] for path in self.structure.columns))

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __getitem__(self, key: Hashable) -> Any:
        """The data under a key: an array over all outcomes, or a dict of such arrays."""
        if key not in self:
            raise InputError(f"the graph has no data {quoted(key)}; {suggestion(key, self.keys())}")
        return nested({p: own for p, own in self.structure.columns.items() if p[0] == key})[key]

    def with_data(self, data: Mapping[Any, Any]) -> PolicyGraph:
        """A graph of the same shape, with these keys added or replaced, by outcome."""
        columns = {p: own for p, own in self.structure.columns.items() if p[0] not in data}
        columns |= {path: as_column(own, path, self.outcomes) for path, own in flattened(data)}
        graph: PolicyGraph = copy.copy(self)
        graph.structure = replace(self.structure, columns=columns)
        return graph

    def __len__(self) -> int:
        return len(self.structure.labels)

    __iter__ = None

    def __repr__(self) -> str:
        horizon = "endless" if self.stages is None else counted(self.stages, "stage")
        return (
            f"<PolicyGraph: {horizon}, {counted(len(self), 'node')}, "
            f"{counted(self.outcomes, 'outcome')}, data {self.keys()}>"
        )

    def _view(self) -> View:
        import pandas as pd

        own = self.structure
        nodes = {
            "time": own.time,
            "outcomes": np.bincount(own.owner),
            "successors": np.bincount(own.source, minlength=len(self)),
            "chance of going on": own.survival,
        }
        facts = {"stages": self.stages or "endless", "nodes": len(self), "outcomes": self.outcomes}
        facts["data"] = listed([path_name(path) for path in own.columns])
        return View("Policy graph", facts, {"Nodes": pd.DataFrame(nodes, index=self.names)})
