"""The nodes of a file in any version, and their policy graph."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.formats.sof._json import Item
from stochalm.formats.sof._rule import SUBPROBLEM, SUPPORT
from stochalm.formats.sof._subproblem import Subproblem, read_subproblem, unused
from stochalm.graphs import Edge, Outcomes, PolicyGraph, is_one

_logger = logging.getLogger(__name__)


@dataclass(eq=False)
class FileNode:
    """``support`` has a row for each realization and a column for each random variable."""

    item: Item
    subproblem: str
    chance: np.ndarray
    support: np.ndarray
    successors: dict[str, float]


@dataclass(eq=False)
class Nodes:
    """The nodes that can be reached, with their subproblems, and what the root holds."""

    root: str
    initial: dict[str, float]
    first: dict[str, float]  # the root's successors
    nodes: dict[str, FileNode]
    subproblems: dict[str, Subproblem]


def read_nodes(document: Item) -> Nodes:
    """In version 0.1 a node holds its subproblem, and the edges are a list of their own."""
    root, items = document["root"], document["nodes"].entries()
    is_oldest = "subproblems" not in document and "edges" in document
    initial = {
        state: (item["initial_value"] if isinstance(item.value, dict) else item).number()
        for state, item in root["state_variables"].entries().items()
    }
    if is_oldest:
        if (start := root["name"].text()) in items:
            raise root["name"].error("a node has this name too; rename the root")
        edges: dict[str, dict[str, Item]] = {name: {} for name in (start, *items)}
        for edge in document["edges"]:
            leaving = edges[edge["from"].name_among(edges, "node")]
            if (target := edge["to"].name_among(items, "node")) in leaving:
                raise edge.error("an earlier edge joins the same nodes; make the two into one")
            leaving[target] = edge["probability"]
    else:
        start = unused("root", items)
        edges = {name: item.get("successors", {}).entries() for name, item in items.items()}
        edges[start] = root["successors"].entries()
    models = items if is_oldest else document["subproblems"].entries()

    def successors(source: str) -> dict[str, float]:
        for target, item in edges[source].items():
            if target not in items:
                raise item.error(f"there is no such node; {suggestion(target, items)}")
        chances = {target: item.probability() for target, item in edges[source].items()}
        return {target: chance for target, chance in chances.items() if chance}

    found = Nodes(start, initial, successors(start), {}, {})
    if not found.first:
        raise root.error("no node follows the root; give it a successor")
    reached = list(found.first)
    for name in reached:
        if name in found.nodes:
            continue
        item = items[name]
        if not is_oldest:
            item.require_keys_among("subproblem", "realizations", "successors", "name")
        model = name if is_oldest else item["subproblem"].name_among(models, "subproblem")
        if model not in found.subproblems:
            found.subproblems[model] = read_subproblem(models[model])
        chance, support = _realizations(item, found.subproblems[model].random)
        found.nodes[name] = FileNode(item, model, chance, support, successors(name))
        reached += found.nodes[name].successors
    for name in [name for name in items if name not in found.nodes][:1]:
        _logger.warning("%s", items[name].error("no path leads here, so the node is left out"))
    _check_subproblems(found, models, root)
    return found


def support_in(item: Item, random: list[str]) -> list[float]:
    """The value of each random variable in a realization, or in a step of a scenario."""
    support = item.get("support", {})
    values = [support[name].number() for name in random]
    if len(support.value) > len(random):
        name, extra = next(pair for pair in support.entries().items() if pair[0] not in random)
        raise extra.error(f"the subproblem has no such random variable; {suggestion(name, random)}")
    return values


def _realizations(node: Item, random: list[str]) -> tuple[np.ndarray, np.ndarray]:
    listed = list(node.get("realizations", []))
    if not listed and random:
        raise node.error(f"{quoted(random[0])} is random, but there are no realizations; add some")
    if not listed:
        return np.ones(1), np.zeros((1, 0))
    chance = np.array([one["probability"].probability() for one in listed])
    if not is_one(chance.sum(), len(chance)):
        raise node["realizations"].error(
            f"the probabilities sum to {chance.sum():.9g}; they must sum to 1"
        )
    support = np.array([support_in(one, random) for one in listed])
    chance, support = chance[chance > 0], support[chance > 0]
    return (np.ones(1), support[:1]) if np.all(support == support[0]) else (chance, support)


def _check_subproblems(found: Nodes, models: Mapping[str, Item], root: Item) -> None:
    senses = {own.sense: name for name, own in reversed(found.subproblems.items()) if own.sense}
    if len(senses) > 1:
        raise models[senses["max"]]["subproblem"]["objective"].error(
            f"this is maximised, but {quoted(senses['min'])} is minimised; give all subproblems "
            "one sense"
        )
    offers: list[tuple[Item, Mapping[str, Any], dict[str, float]]] = [
        (models[node.subproblem], found.subproblems[node.subproblem].outgoing, node.successors)
        for node in found.nodes.values()
    ]
    for item, offered, targets in [(root, found.initial, found.first), *offers]:
        for target in targets:
            for state in found.subproblems[found.nodes[target].subproblem].incoming:
                if state not in offered:
                    raise item["state_variables"].error(
                        f"there is no state {quoted(state)}, which node {quoted(target)} needs "
                        "next; add it"
                    )


def certain_start(found: Nodes) -> str | None:
    """The node that can stand for the root, since nothing is uncertain before its decision."""
    (name, chance), *others = found.first.items()
    is_met_again = any(name in node.successors for node in found.nodes.values())
    is_certain = chance == 1 and not others and len(found.nodes[name].chance) == 1
    return name if is_certain and not is_met_again else None


def graph_of(found: Nodes, start: str | None, document: Item) -> PolicyGraph:
    """The graph from the node ``start``, or else from the file's own root."""
    leaving = {name: node.successors for name, node in found.nodes.items()}
    leaving = leaving if start is not None else {found.root: found.first} | leaving
    position = {name: at for at, name in enumerate(leaving)}
    outcomes = {}
    for name, node in found.nodes.items():
        paths = [(SUPPORT, variable) for variable in found.subproblems[node.subproblem].random]
        columns: dict[Any, Any] = {(SUBPROBLEM,): [node.subproblem] * len(node.chance)}
        outcomes[name] = Outcomes(
            node.chance, columns | dict(zip(paths, node.support.T, strict=True))
        )
    edges = [
        Edge(position[source], position[target], chance, outcomes[target])
        for source, successors in leaving.items()
        for target, chance in successors.items()
    ]
    try:
        return PolicyGraph.assemble(
            list(leaving), edges, None if start is None else outcomes[start]
        )
    except InputError as error:
        raise document.error(str(error)) from None
