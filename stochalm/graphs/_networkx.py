"""Between networkx graphs and the parts of a policy graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from stochalm.base import OUTCOMES, quoted
from stochalm.errors import InputError
from stochalm.graphs._structure import Edge, Outcomes, Structure, is_one
from stochalm.trees import (
    Path,
    flattened,
    is_number,
    nested,
    path_name,
    python_values,
    refuse_misnamed_probabilities,
)


def parts_of(graph: Any) -> tuple[list[Hashable], np.ndarray, Outcomes, list[Edge]]:
    """The labels, the times, the root's data and the edges of a ``DiGraph``."""
    if not isinstance(graph, nx.DiGraph) or graph.is_multigraph():
        raise InputError(
            f"a policy graph is made from a networkx.DiGraph, not a {type(graph).__name__}; make "
            "one with an edge from each node to each that may follow it"
        )
    labels = list(graph)
    position = {label: index for index, label in enumerate(labels)}
    time, own, root = np.full(len(labels), np.nan), {}, Outcomes()
    for label, attributes in graph.nodes(data=True):
        place, data = f"node {quoted(label)}", dict(attributes)
        if (years := data.pop("time", None)) is not None:
            time[position[label]] = _number(years, f"the time of {place}")
        if "probability" in data:
            raise InputError(
                f'{place} has a probability; set graph.edges[before, after]["probability"], or '
                "give it to one of the node's outcomes"
            )
        own[label] = _outcomes(data, place)
        if not graph.in_degree(label):
            root = own[label]
            if len(root.chance) > 1:
                raise InputError(
                    f"the root {quoted(label)} has outcomes, but the first decision is made "
                    "before any is known; add a node before it as the root"
                )
    edges = []
    for source in labels:
        chances = _edge_probabilities(graph, source)
        for (target, attributes), chance in zip(graph[source].items(), chances, strict=True):
            data = {key: value for key, value in attributes.items() if key != "probability"}
            place, outcomes = f"the edge from {quoted(source)} to {quoted(target)}", own[target]
            if data:
                outcomes = _product(_outcomes(data, place), outcomes, place)
            edges.append(Edge(position[source], position[target], chance, outcomes))
    return labels, time, root, edges


def _number(value: Any, what: str) -> float:
    if not is_number(value) or not np.isfinite(float(value)):
        raise InputError(f"{what} is {quoted(value)}; give a finite number")
    return float(value)


def _edge_probabilities(graph: Any, source: Hashable) -> list[float]:
    given = [edge.get("probability") for edge in graph[source].values()]
    if given and all(chance is None for chance in given):
        refuse_misnamed_probabilities(graph, source)
    return _probabilities(given, f"the edges from node {quoted(source)}")


def _probabilities(given: Sequence[Any], whose: str) -> list[float]:
    if all(chance is None for chance in given):
        return [1 / len(given) for _ in given]
    if any(chance is None for chance in given):
        raise InputError(f"only some of {whose} have a probability; give one to all or none")
    return [_number(chance, f"a probability of {whose}") for chance in given]


def _outcomes(data: dict[Any, Any], place: str) -> Outcomes:
    """The ``outcomes`` of a node or edge, each with the other data too."""
    listed = data.pop("outcomes", None)
    listed = [{}] if listed is None else listed
    is_list = isinstance(listed, Sequence) and all(isinstance(one, Mapping) for one in listed)
    if not is_list or not listed:
        raise InputError(
            f"the outcomes of {place} must be a list of one or more dicts, such as "
            '[{"probability": 0.4, "rain": 0}, {"probability": 0.6, "rain": 10}]'
        )
    whose = f"the outcomes of {place}"
    chance = np.array(_probabilities([one.get("probability") for one in listed], whose))
    if chance.min() < 0:
        raise InputError(f"a probability of {whose} is {chance.min():g}; give one from 0 to 1")
    if not is_one(chance.sum(), len(chance)):
        raise InputError(
            f"{whose} have probabilities that sum to {chance.sum():.9g}; they must sum to 1, and "
            "a chance of stopping goes on the edges"
        )
    if listed[0].get("probability") is None:
        _refuse_misnamed(listed, whose)
    rows = [_values(one, f"outcome {at} of {place}") for at, one in enumerate(listed)]
    paths = dict.fromkeys(path for row in rows for path in row)
    shared = Outcomes(columns={path: [value] for path, value in _values(data, place).items()})
    columns = {path: [row.get(path) for row in rows] for path in paths}
    return _product(shared, Outcomes(chance, columns), place)


def _refuse_misnamed(outcomes: Sequence[Mapping[Any, Any]], whose: str) -> None:
    """Data may sum to 1 by accident, so the key's name must suggest a probability too."""
    for key in outcomes[0]:
        name = str(key).lower()
        values: list[Any] = [one.get(key) for one in outcomes]
        is_suspect = name.startswith("prob") or name in ("p", "chance", "weight")
        is_uneven = is_suspect and all(map(is_number, values)) and len(set(values)) > 1
        if is_uneven and abs(np.sum(values) - 1) < 1e-3:
            raise InputError(
                f"{whose} have no probability, but their {quoted(key)} looks like one; copy it to "
                '"probability", or set that yourself'
            )


def _values(data: Mapping[Any, Any], place: str) -> dict[Path, Any]:
    values = {path: value for path, value in flattened(data) if value is not None}
    values.pop(("probability",), None)
    for path, value in values.items():
        if path[0] == "time":
            raise InputError(f'{place} has a "time"; only a node can have one, as a number')
        if is_number(value) and value != value:
            raise InputError(
                f"{quoted(path_name(path))} is NaN at {place}; give a number, or leave it out if "
                "no rule reads it there"
            )
    return values


def _product(first: Outcomes, second: Outcomes, place: str) -> Outcomes:
    """Each of the first outcomes with each of the second, which are independent of them."""
    for path in first.columns.keys() & second.columns.keys():
        raise InputError(
            f"{quoted(path_name(path))} is given twice at {place}, and a rule sees the data of a "
            "node, its edge and their outcomes alike; keep it in one of these"
        )
    few, many = len(first.chance), len(second.chance)
    OUTCOMES.check(few * many, f"{place} and its node together have")
    columns = {path: [v for v in own for _ in range(many)] for path, own in first.columns.items()}
    columns |= {path: list(own) * few for path, own in second.columns.items()}
    return Outcomes(np.outer(first.chance, second.chance).ravel(), columns)


def graph_of(structure: Structure) -> nx.DiGraph:
    """A ``DiGraph``. Outcomes stand on a node if all its edges share them, and else on those."""
    values = {path: python_values(column) for path, column in structure.columns.items()}

    def data(outcome: int) -> dict[Any, Any]:
        return nested({p: own[outcome] for p, own in values.items() if own[outcome] is not None})

    def attributes(first: int, stop: int) -> dict[Any, Any]:
        rows = [{"probability": float(structure.chance[k])} | data(k) for k in range(first, stop)]
        return {"outcomes": rows} if len(rows) > 1 else data(first)

    graph, labels = nx.DiGraph(), structure.labels
    for label, years in zip(labels, structure.time.tolist(), strict=True):
        graph.add_nodes_from([(label, {"time": years} if years == years else {})])
    graph.nodes[labels[0]].update(data(0))
    counts, filled = np.bincount(structure.owner), set()
    edges = structure.source, structure.target, structure.probability, structure.first
    for source, target, chance, first, stop in zip(*edges, structure.stop, strict=True):
        graph.add_edge(labels[source], labels[target], probability=float(chance))
        if stop - first < counts[target]:
            graph.edges[labels[source], labels[target]].update(attributes(first, stop))
        elif target not in filled:
            filled.add(target)
            graph.nodes[labels[target]].update(attributes(first, stop))
    return graph


def layered(stages: Any, transitions: Any = None) -> nx.DiGraph:
    """The graph of stages that follow each other: a dict for each, or a list of dicts.

    With ``transitions``, node ``(t, i)`` is state i of stage t. Without, node t is stage t.
    """
    if not isinstance(stages, Sequence) or isinstance(stages, str) or not stages:
        raise InputError("the stages must be a list that starts with the root's data, such as [{}]")
    graph, before = nx.DiGraph(), list[Any]()
    if not (transitions is None or isinstance(transitions, Sequence | np.ndarray)):
        raise InputError("the transitions must be a list with a matrix for each later stage")
    if transitions is not None and len(transitions) != len(stages) - 1:
        raise InputError(
            f"there are {len(transitions)} transition matrices for {len(stages)} stages; give one "
            "for each stage after the root"
        )
    for stage, given in enumerate(stages):
        states = [given] if isinstance(given, Mapping) or transitions is None else given
        if not (isinstance(states, Sequence) and all(isinstance(s, Mapping) for s in states)):
            kind = "a dict" if transitions is None else "a list with a dict for each state"
            raise InputError(f'stage {stage} must be {kind}, of data and perhaps "outcomes"')
        labels = [stage if transitions is None else (stage, at) for at in range(len(states))]
        graph.add_nodes_from(zip(labels, map(dict, states), strict=True))
        if stage:
            matrix = _matrix(1 if transitions is None else transitions[stage - 1], stage)
            if matrix.shape != (len(before), len(labels)):
                raise InputError(
                    f"the transition matrix into stage {stage} has shape {matrix.shape}; give "
                    f"{len(before)} by {len(labels)}, with a row for each state of the stage before"
                )
            graph.add_edges_from(
                (before[row], labels[column], {"probability": float(chance)})
                for (row, column), chance in np.ndenumerate(matrix)
            )
        before = labels
    return graph


def _matrix(given: Any, stage: int) -> np.ndarray:
    try:
        return np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(
            f"the transition matrix into stage {stage} is no table of numbers; give a list of "
            "rows of equal length"
        ) from None
