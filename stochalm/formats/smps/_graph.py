"""Independent periods as a policy graph, with a node for each period."""

from __future__ import annotations

import numpy as np

from stochalm.errors import InputError
from stochalm.formats.smps._stoch import Discrete, Randomness
from stochalm.graphs import Edge, Outcomes, PolicyGraph
from stochalm.trees import Tree, columns_of, present

_REMEDY = "solve it on its tree, without --method sddp (in Python, without graph=True)"


def dependence(randomness: Randomness) -> InputError | None:
    """The error that says why the files can be no policy graph, if there is a reason."""
    elements, scenarios = randomness.elements, randomness.scenarios
    source, periods = elements.source, elements.periods
    if max(scenarios.level_sizes()[:-1], default=1) > 1:
        return source.error(
            scenarios.lines[1],
            "SCENARIOS that branch before the last period make the periods depend on each other, "
            f"so they are no policy graph; {_REMEDY}",
        )
    chances = list(zip(scenarios.lines[1:], scenarios.chances[1:], strict=True))
    for law in randomness.laws:
        if isinstance(law, Discrete):
            chances.append((law.line, law.chances.min()))
            if len(law.chances) == 1:
                continue
        for number in law.elements:
            if (element := elements.all[number]).stage > law.stage and element.kind != "unused":
                return source.error(
                    law.line,
                    f"{elements.describe(number)} is known in period {periods.name(law.stage)} "
                    f"but used in {periods.name(element.stage)}, so the periods are not "
                    f"independent, as a policy graph needs; {_REMEDY}",
                )
    for line, chance in chances:
        if not chance:
            return source.error(
                line,
                "an outcome has the probability 0, and a policy graph would lose its constraints; "
                f"remove it, or {_REMEDY}",
            )
    return None


def graph_of(tree: Tree) -> PolicyGraph:
    """The graph whose outcomes at each stage are the tree's nodes there, in their order."""
    stages = []
    for span in map(tree.at_stage, range(tree.stages)):
        data = {path: own[span] for path, own in columns_of(tree).items()}
        data = {path: own for path, own in data.items() if present(own[:1]).all()}
        # A product of many chances may underflow, and each outcome must keep its position.
        chance = np.maximum(tree.conditional_probability[span], np.finfo(float).tiny)
        stages.append(Outcomes(chance, data))
    edges = [Edge(stage - 1, stage, 1.0, stages[stage]) for stage in range(1, len(stages))]
    return PolicyGraph.assemble(range(len(stages)), edges, stages[0])
