"""The validation scenarios of a file, as a tree for a policy to follow."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from stochalm.base import NODES, PATHS, STAGES, quoted, require_memory
from stochalm.formats.sof._json import Item
from stochalm.formats.sof._nodes import Nodes, support_in
from stochalm.formats.sof._rule import SUBPROBLEM, SUPPORT
from stochalm.formats.sof._subproblem import unused
from stochalm.graphs import ORIGIN
from stochalm.trees import Tree, tree_of_columns

Step = tuple[str, list[float]]  # a node, and the values of its random variables


class Scenarios(NamedTuple):
    """Scenario s visits the tree's nodes ``visits[s]``. All share the tree's root."""

    tree: Tree
    visits: list[np.ndarray]
    weight: np.ndarray


def read_scenarios(document: Item, found: Nodes) -> tuple[list[list[Step]], np.ndarray]:
    """The steps of each scenario, and its probability. Only version 0.1 states those."""
    key = "test_scenarios" if "test_scenarios" in document else "validation_scenarios"
    listed = list(document.get(key, []))
    PATHS.check(len(listed), str(document[key].error("there are")) if listed else "")
    scenarios, weight = [], np.ones(len(listed))
    for at, scenario in enumerate(listed):
        if isinstance(scenario.value, dict):
            weight[at], scenario = scenario["probability"].probability(), scenario["scenario"]
        steps: list[Step] = []
        before, possible = found.root, found.first
        for step in scenario:
            if (name := step["node"].text()) not in possible:
                step["node"].name_among(document["nodes"].value, "node")
                raise step.error(
                    f"node {quoted(name)} cannot follow {quoted(before)}; correct the scenario, "
                    "or give that edge a probability above 0"
                )
            node = found.nodes[name]
            is_implied = len(node.chance) == 1 and step.get("support", {}).value == {}
            random = found.subproblems[node.subproblem].random
            steps.append(
                (name, node.support[0].tolist() if is_implied else support_in(step, random))
            )
            before, possible = name, node.successors
        scenarios.append(steps)
    if listed and not weight.any():
        raise document[key].error("all the probabilities are 0; they must sum to 1")
    return scenarios, weight / (weight.sum() or 1)


def as_tree(
    scenarios: list[list[Step]], weight: np.ndarray, found: Nodes, start: str | None
) -> Scenarios:
    """Their tree. If the node ``start`` is the graph's root, it is each scenario's first step."""
    skipped = int(start is not None)
    steps: list[Step | None] = [None]
    if start is not None:
        steps = [(start, found.nodes[start].support[0].tolist())]
    parent, visits = [-1], [[0] * min(skipped, len(own)) for own in scenarios]
    labels = [found.root if start is None else start]
    going, depth = list(range(len(scenarios))), skipped
    while going := [at for at in going if len(scenarios[at]) > depth]:
        for at in going:
            parent.append(visits[at][-1] if visits[at] else 0)
            visits[at].append(len(steps))
            steps.append(scenarios[at][depth])
            labels.append(unused(f"scenarios[{at}][{depth}]", labels[:1]))
        depth += 1
    NODES.check(len(steps), "the validation scenarios have", "give fewer")
    STAGES.check(depth, "a validation scenario has", "shorten it")

    random = {name: None for own in found.subproblems.values() for name in own.random}
    require_memory(8 * len(steps) * len(random), "reading the validation scenarios", "give fewer")
    columns: dict[Any, Any] = {(SUPPORT, name): np.full(len(steps), np.nan) for name in random}
    columns[ORIGIN] = np.array([step[0] if step else found.root for step in steps], dtype=object)
    models = [step and found.nodes[step[0]].subproblem for step in steps]
    columns[SUBPROBLEM,] = np.array(models, dtype=object)
    for at, step in enumerate(steps):
        if step:
            names = found.subproblems[found.nodes[step[0]].subproblem].random
            for name, value in zip(names, step[1], strict=True):
                columns[SUPPORT, name][at] = value
    tree = tree_of_columns(np.array(parent), None, None, labels, columns)
    return Scenarios(tree, [np.array(own, dtype=np.int64) for own in visits], weight)
