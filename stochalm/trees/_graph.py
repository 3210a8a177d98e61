"""Between networkx graphs and the arrays of a tree."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import networkx as nx
import numpy as np

from stochalm.base import COLUMNS, quoted
from stochalm.errors import InputError
from stochalm.trees._columns import Columns, flattened, is_number, nested, path_name, python_values
from stochalm.trees._shape import check_size

_AS_POLICY_GRAPH = "or make a policy graph by stochalm.PolicyGraph.from_networkx(graph)"


def arrays_of(graph: Any) -> dict[str, Any]:
    """The arguments of ``Tree`` for a graph."""
    if not isinstance(graph, nx.DiGraph) or graph.is_multigraph():
        raise InputError(
            f"a scenario tree must be a networkx.DiGraph or a stochalm.Tree, not a "
            f"{type(graph).__name__}; make a DiGraph with an edge from each parent to each child, "
            "or read a file with stochalm.read_tree"
        )
    check_size(len(graph))
    labels = list(graph)
    position = {label: index for index, label in enumerate(labels)}
    parent = np.full(len(labels), -1)
    probability = np.full(len(labels), np.nan)
    for source, target, chance in graph.edges(data="probability"):
        child = position[target]
        if parent[child] >= 0:
            raise _two_parents_error(graph, target, labels[parent[child]], source)
        parent[child] = position[source]
        if chance is not None:
            probability[child] = _finite(chance, "probability", target)
        elif graph.edges[source, target] and target == next(iter(graph[source])):
            refuse_misnamed_probabilities(graph, source)

    time = np.full(len(labels), np.nan)
    columns: dict[Any, dict[int, Any]] = defaultdict(dict)
    for index, (label, attributes) in enumerate(graph.nodes(data=True)):
        if "probability" in attributes and parent[index] >= 0 and np.isnan(probability[index]):
            raise InputError(
                f"node {quoted(label)} has a probability, but the edge into it has none; set "
                'graph.edges[parent, child]["probability"], conditional on the parent'
            )
        for path, value in flattened(attributes):
            if value is None:
                continue
            if path == ("time",):
                time[index] = _finite(value, "time", label)
            elif is_number(value) and value != value:
                raise InputError(
                    f"{quoted(path_name(path))} is NaN at node {quoted(label)}; give a number, "
                    "or leave it out if no rule reads it there"
                )
            else:
                columns[path][index] = value
    COLUMNS.check(len(columns), "the graph's data has", "use the same keys at every node")
    return {
        "parent": parent,
        "probability": probability,
        "time": time,
        "labels": labels,
        "columns": {path: list(map(own.get, range(len(labels)))) for path, own in columns.items()},
    }


def refuse_misnamed_probabilities(graph: Any, parent: Hashable) -> None:
    """PySP, for one, keeps them in ``weight``, and siblings must not pass for equally likely."""
    edges = list(graph[parent].values())
    for key in edges[0]:
        values = [edge.get(key) for edge in edges]
        if all(map(is_number, values)) and len(set(values)) > 1 and abs(sum(values) - 1) < 1e-3:
            raise InputError(
                f"the edges from node {quoted(parent)} have no probability, but their "
                f'{quoted(key)} looks like one; copy it to "probability", or set that yourself'
            )


def _finite(value: Any, what: str, label: Hashable) -> float:
    if not is_number(value) or not np.isfinite(float(value)):
        raise InputError(
            f"the {what} of node {quoted(label)} is {quoted(value)}; give a finite number"
        )
    return float(value)


def _two_parents_error(graph: Any, child: Hashable, one: Hashable, other: Hashable) -> InputError:
    for parent in (one, other):
        if nx.has_path(graph, child, parent):
            return InputError(
                f"node {quoted(child)} is its own ancestor, in a cycle; remove the edge from "
                f"{quoted(parent)} to {quoted(child)}, {_AS_POLICY_GRAPH}"
            )
    return InputError(
        f"node {quoted(child)} has two parents, {quoted(one)} and {quoted(other)}; in a "
        "scenario tree paths never rejoin, so give each parent its own copy of the node, "
        + _AS_POLICY_GRAPH
    )


def graph_of(
    labels: Sequence[Hashable],
    parent: np.ndarray,
    probability: np.ndarray,
    time: np.ndarray,
    columns: Columns,
) -> nx.DiGraph:
    """A graph with the conditional probabilities on its edges and the data on its nodes."""
    values = {path: python_values(column) for path, column in columns.items()}
    graph = nx.DiGraph()
    for index, (label, years) in enumerate(zip(labels, time.tolist(), strict=True)):
        own = {path: column[index] for path, column in values.items() if column[index] is not None}
        graph.add_nodes_from([(label, {"time": years, **nested(own)})])
    graph.add_edges_from(
        (labels[above], label, {"probability": chance})
        for label, above, chance in zip(labels, parent.tolist(), probability.tolist(), strict=True)
        if above >= 0
    )
    return graph
