"""Follow a file's validation scenarios with a policy, and give the format's result file."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochalm.formats.sof._reader import SofProgram
from stochalm.formats.sof._rule import SUBPROBLEM
from stochalm.program import Program
from stochalm.result import KINDS, merged, source_of
from stochalm.trees import columns_of

if TYPE_CHECKING:
    from stochalm.policy import Policy


class Validated(NamedTuple):
    """The text of ``sof-result.json``, and the mean total over the scenarios.

    The mean is None without scenarios, and its standard error with fewer than two.
    """

    text: str
    scenarios: int
    mean: float | None
    standard_error: float | None


def validated(program: Program, policy: Policy) -> Validated:
    """What the policy does on the validation scenarios of the file that the program came from."""
    assert isinstance(program, SofProgram)
    _, visits, weight = program.validation
    steps = _steps(program, policy) if visits else {}
    document = {
        "problem_sha256_checksum": program.checksum,
        "description": "Stochastic dual dynamic programming, by stochalm.",
        "scenarios": [[steps[at] for at in own.tolist()] for own in visits],
    }
    totals = np.array([sum(steps[at]["objective"] for at in own.tolist()) for own in visits])
    mean = float(weight @ totals) if visits else None
    error = None
    if (count := np.count_nonzero(weight)) > 1:
        error = math.sqrt(weight**2 @ (totals - mean) ** 2 * count / (count - 1))
    text = json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"
    return Validated(text, len(visits), mean, error)


def _steps(program: SofProgram, policy: Policy) -> dict[int, dict[str, Any]]:
    """The objective and the primal values at each node of the scenarios' tree."""
    tree, steps = program.validation.tree, {}
    source = source_of(policy.follow(tree))
    components = merged(*(source.components(kind) for kind in KINDS[:2]))
    named = columns_of(tree)[SUBPROBLEM,]
    for stage in range(tree.stages):
        level = np.arange(len(tree))[tree.at_stage(stage)]
        for model in set(named[level]) - {None}:
            own, nodes = program.subproblems[model], level[named[level] == model]
            primal = {}
            for name in own.variables:
                having, values = components[name].at(stage)
                primal[name] = values[0, np.searchsorted(having, nodes)]
            objective = np.zeros(len(nodes))
            for factors, coefficient in own.objective.items():
                objective += coefficient * math.prod(primal[name] for name in factors)
            rows = np.array([objective, *primal.values()]).T.tolist()
            for at, (term, *row) in zip(nodes.tolist(), rows, strict=True):
                steps[at] = {"objective": term, "primal": dict(zip(primal, row, strict=True))}
    return steps
