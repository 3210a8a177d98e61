"""Write a program, on a policy graph or a tree, as StochOptFormat 1.0.

There a node has one subproblem, and its realizations do not depend on the edge that led to it. So
the file has a node for each set of outcomes that share their edges and their subproblem.
"""

from __future__ import annotations

import gzip
import json
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochalm.algebra.form import GraphForm, Stage, State, stages_of_tree, state_label
from stochalm.base import NODES, PATHS, atomic_writer, quoted, require_memory
from stochalm.errors import InputError
from stochalm.formats.sof._model_writer import Json, ModelWriter, alike_outcomes
from stochalm.formats.sof._subproblem import unused
from stochalm.graphs import PolicyGraph
from stochalm.program import Program, problem_of
from stochalm.trees import Columns, Tree, columns_of, require_whole

_BYTES_PER_OUTCOME, _BYTES_PER_VALUE = 1500, 200  # as Python objects and then as text


class _Outcomes(NamedTuple):
    """Those of a graph, or the nodes of a tree. Outcome 0 comes first."""

    family: np.ndarray  # the same for outcomes with the same edges in and out
    chance: np.ndarray
    data: Columns
    name: Callable[[int], str]
    following: Callable[[int], tuple[np.ndarray, np.ndarray]]  # outcomes, and their probabilities


def write_sof(
    program: Program, path: str | os.PathLike[str], *, validation_paths: int = 0, seed: int = 0
) -> list[Path]:
    """Write a linear, integer or quadratic program as StochOptFormat 1.0, and return the file.

    Args:
        program: on a policy graph or on a tree, with no risk measure and no convex functions.
        path: such as ``fund.sof.json``. With the ending ``.gz``, the file is gzipped.
        validation_paths: how many paths to draw from the program's own outcomes, as the file's
            validation scenarios.
        seed: of that draw.
    """
    for what, value in (("validation_paths", validation_paths), ("the seed", seed)):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 0:
            raise InputError(f"{what} is {quoted(value)}; give a whole number from 0 up")
    PATHS.check(validation_paths, "the file would have", "give fewer validation_paths")
    document = _document(*_exportable(program))
    document["validation_scenarios"] = _drawn(document, validation_paths, seed)
    content = (json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n").encode()
    with atomic_writer(path) as file:
        file.write(gzip.compress(content, 6, mtime=0) if Path(path).suffix == ".gz" else content)
    return [Path(path)]


def _exportable(program: Program) -> tuple[Sequence[Stage], _Outcomes, float]:
    if not isinstance(program, Program):
        raise InputError(
            f"a {type(program).__name__} cannot be exported; give a Program, such as "
            "study.program() returns"
        )
    for term in (program.risk, *program.constraints):
        if term is not None:
            raise InputError(
                f"StochOptFormat has no place for {type(term).__name__}, since it holds only an "
                "expected total; leave that out, or export the program as SMPS"
            )
    form = problem_of(program).plain
    if isinstance(form, GraphForm):
        stages, outcomes = form.stages, _of_graph(form.graph)
    elif form.nonlinear:
        raise InputError(
            f"{form.nonlinear} is beyond linear constraints and a quadratic objective, so it "
            "cannot be exported; write to_pyomo() as an .nl file instead"
        )
    else:
        stages, outcomes = stages_of_tree(form), _of_tree(form.tree)
    for group in (stage.group for stage in stages if stage.group.convex_rows):
        raise InputError(
            f"{quoted(group.columns.name(group.convex_rows[0].value))} is a convex function, which "
            "stochalm cannot write as StochOptFormat; use a piecewise linear one, or export the "
            "program as SMPS"
        )
    size = sum(_BYTES_PER_VALUE * stage.group.pool.size for stage in stages)
    size += _BYTES_PER_OUTCOME * len(outcomes.chance)
    require_memory(size, "writing StochOptFormat", "use fewer outcomes or nodes")
    return stages, outcomes, form.sign


def _of_graph(graph: PolicyGraph) -> _Outcomes:
    own, (start, outcome, chance) = graph.structure, graph.successors

    def following(at: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(*start[own.owner[at] : own.owner[at] + 2])
        return outcome[span], chance[span] * own.survival[own.owner[at]]

    family = np.searchsorted(np.unique(own.first), np.arange(graph.outcomes), "right")
    return _Outcomes(
        family, own.chance, own.columns, lambda at: graph.names[own.owner[at]], following
    )


def _of_tree(tree: Tree) -> _Outcomes:
    """Leaves of one parent are the realizations of one node."""
    require_whole(tree, "an export")
    chance = tree.conditional_probability
    for at in np.flatnonzero(chance == 0)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[at])} has the probability 0, and a policy graph would lose "
            "its constraints; remove it, or export the program as SMPS"
        )

    def following(at: int) -> tuple[np.ndarray, np.ndarray]:
        children = np.arange(*np.searchsorted(tree.parent, [at, at + 1]))
        return children, chance[children]

    family = np.where(tree.is_leaf, len(tree) + tree.parent, np.arange(len(tree)))
    return _Outcomes(family, chance, columns_of(tree), lambda at: str(tree.labels[at]), following)


def _document(stages: Sequence[Stage], outcomes: _Outcomes, sign: float) -> Json:
    states: dict[State, str] = {}
    for state in dict.fromkeys(state for stage in stages for state in stage.outgoing):
        states[state] = unused(state_label(state), set(states.values()))
    models: dict[str, tuple[str, Json]] = {}  # by their text, since nodes may share one
    nodes: dict[int, Json] = {}  # by their first outcome
    first_of = np.zeros(len(outcomes.chance), dtype=np.int64)
    for stage in (part for whole in stages for part in alike_outcomes(whole)):
        model, own = ModelWriter(stage, states, sign, outcomes.data), stage.group.nodes
        new = f"subproblem_{len(models) + 1}", model.subproblem
        name = models.setdefault(json.dumps(model.subproblem), new)[0]
        families = defaultdict(list)
        for slot, family in enumerate(outcomes.family[own].tolist()):
            families[family].append(slot)
        for slots in families.values():
            first_of[own[slots]] = first = int(own[slots[0]])
            nodes[first], chances = {"subproblem": name}, outcomes.chance[own[slots]]
            if model.support:
                rows = np.array([values[slots] for values in model.support.values()]).T.tolist()
                nodes[first]["realizations"] = [
                    {"probability": chance, "support": dict(zip(model.support, row, strict=True))}
                    for chance, row in zip((chances / chances.sum()).tolist(), rows, strict=True)
                ]
    names = _names({first: outcomes.name(first) for first in sorted(nodes)})
    for first, node in nodes.items():
        following, chances = outcomes.following(first)
        targets, index = np.unique(first_of[following], return_inverse=True)
        shares = np.minimum(np.bincount(index, chances), 1.0).tolist()
        node["successors"] = dict(zip(map(names.get, targets.tolist()), shares, strict=True))
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": dict.fromkeys(states.values(), 0), "successors": {names[0]: 1}},
        "nodes": {name: nodes[first] for first, name in names.items()},
        "subproblems": dict(models.values()),
    }


def _names(wanted: dict[int, str]) -> dict[int, str]:
    """The parts of a node "a" that had to be split are "a/1", "a/2" and so on."""
    counts, seen = Counter(wanted.values()), Counter[str]()
    names: dict[str, int] = {}
    for first, name in wanted.items():
        seen[name] += 1
        names[unused(name if counts[name] == 1 else f"{name}/{seen[name]}", names)] = first
    return {first: name for name, first in names.items()}


def _drawn(document: Json, paths: int, seed: int) -> list[list[Json]]:
    """Paths through the file's nodes, which stop as its probabilities say."""
    random, nodes = np.random.default_rng(seed), document["nodes"]
    scenarios: list[list[Json]] = []
    size = 0

    def pick(chances: list[float]) -> int:
        return int(np.searchsorted(np.cumsum(chances), random.random(), "right"))

    for _ in range(paths):
        steps, after = [], document["root"]["successors"]
        while (at := pick(list(after.values()))) < len(after):
            node = nodes[name := list(after)[at]]
            listed = node.get("realizations", [{"probability": 1, "support": {}}])
            chosen = listed[pick([one["probability"] for one in listed[:-1]])]
            steps.append({"node": name, "support": chosen["support"]})
            after, size = node["successors"], size + 1
            NODES.check(size, "the validation scenarios would have", "give fewer validation_paths")
        scenarios.append(steps)
    return scenarios
