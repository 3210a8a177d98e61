"""A program as a core, a time file and a stoch file of scenarios (Birge and others; Gassmann)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from stochalm.algebra.form import Compiled
from stochalm.formats.smps.export._mps import core_text, numerals
from stochalm.formats.smps.export._names import NameMap, plain
from stochalm.formats.smps.export._periods import NO_NODE, Periods
from stochalm.trees import Tree

_ROOT = -1  # as a parent scenario
_VALUES_AT_ONCE = 1 << 19


def smps_texts(compiled: Compiled, name: str, files: list[str]) -> list[Iterable[str]]:
    """The list of the files, the core, time and stoch files, and the map of names."""
    names = NameMap()
    periods, scenarios = Periods(compiled, names), _Scenarios(compiled.tree)
    return [
        [f"{file}\n" for file in files],
        core_text(periods.core(name)),
        _time_text(periods, name),
        _stoch_text(periods, scenarios, name),
        names.text("smps", _node_records(compiled.tree, scenarios)),
    ]


class _Scenarios:
    """The paths to the leaves, depth first, each branching from an earlier one."""

    def __init__(self, tree: Tree) -> None:
        leaves = np.flatnonzero(tree.is_leaf)
        paths = np.full((len(leaves), tree.stages), NO_NODE)
        paths[np.arange(len(leaves)), tree.stage[leaves]] = leaves
        for stage in range(tree.stages - 1, 0, -1):
            reached = paths[:, stage] != NO_NODE
            paths[reached, stage - 1] = tree.parent[paths[reached, stage]]
        order = np.lexsort(paths.T[::-1])
        self.paths = paths = paths[order]
        self.probability = tree.path_probability[leaves[order]]
        # The first stage at which each has a node of its own.
        differences = np.argmax(paths[1:] != paths[:-1], axis=1)
        self.branch = np.append(min(1, tree.stages - 1), differences)
        # The first scenario through each node.
        nodes, first = np.unique(paths, return_index=True)
        self.through = first[nodes != NO_NODE] // tree.stages
        shared = paths[np.arange(len(paths)), self.branch - 1]
        self.parent = np.where(self.branch > 1, self.through[shared], _ROOT)


def _scenario_name(scenario: int) -> str:
    return "ROOT" if scenario == _ROOT else f"S{scenario + 1}"


def _period_name(stage: int) -> str:
    return f"STAGE{stage}"


def _time_text(periods: Periods, name: str) -> Iterator[str]:
    yield f"TIME          {name}\nPERIODS       IMPLICIT\n"
    for stage, (column, row) in enumerate(periods.first_names()):
        yield f"    {column}  {row}  {_period_name(stage)}\n"
    yield "ENDATA\n"


def _stoch_text(periods: Periods, scenarios: _Scenarios, name: str) -> Iterator[str]:
    yield f"STOCH         {name}\nSCENARIOS     DISCRETE\n"
    starts = [[periods.line_start(key) for key in period.random] for period in periods.periods]
    factors = [np.array([*map(periods.factor, period.random)]) for period in periods.periods]
    count, step = len(scenarios.paths), 1 + _VALUES_AT_ONCE // (1 + sum(map(len, starts)))
    for first in range(0, count, step):
        batch = np.arange(first, min(first + step, count))
        lines = [
            f" SC {_scenario_name(at)}  {_scenario_name(parent)}  {chance}  {_period_name(stage)}\n"
            for at, parent, chance, stage in zip(
                batch.tolist(), scenarios.parent[batch].tolist(),
                numerals(scenarios.probability[batch]), scenarios.branch[batch].tolist(),
                strict=True,
            )
        ]  # fmt: skip
        owners = [batch]
        for stage, period in enumerate(periods.periods):
            own = batch[scenarios.branch[batch] <= stage]
            values, parents = period.values_at(scenarios.paths[own, stage]), scenarios.parent[own]
            inherited = period.values_at(scenarios.paths[parents, stage])
            # Readers fill a gap from the parent scenario or from the core; either must be right.
            differs = (values != inherited) & (parents != _ROOT)[:, None]
            scenario, entry = np.nonzero(differs | (values != period.core_values))
            texts = numerals(values[scenario, entry] * factors[stage][entry])
            start = starts[stage]
            lines += [
                f"{start[at]}{text}\n" for at, text in zip(entry.tolist(), texts, strict=True)
            ]
            owners.append(own[scenario])
        order = np.argsort(np.concatenate(owners), kind="stable")
        yield "".join([lines[at] for at in order.tolist()])
    yield "ENDATA\n"


def _node_records(tree: Tree, scenarios: _Scenarios) -> list[dict[str, Any]]:
    return [
        {"label": plain(label), "stage": stage, "scenario": _scenario_name(scenario)}
        for label, stage, scenario in zip(
            tree.labels, tree.stage.tolist(), scenarios.through.tolist(), strict=True
        )
    ]
