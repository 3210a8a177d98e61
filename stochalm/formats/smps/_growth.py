"""Grow the tree of a stoch file, whole or as a sample, once its size is known to be bearable.

The children of a node are the combinations of the scenarios that go on from it with the outcomes
of the laws of the next stage. For a policy graph, only the first node of each stage gets children,
which are then the outcomes of the next.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from stochalm.base import NODES, OUTCOMES, SMPS_NUMBERS
from stochalm.errors import InputError
from stochalm.formats.smps._scenarios import Level
from stochalm.formats.smps._stoch import MODES, NEUTRAL, Continuous, Discrete, Law, Randomness
from stochalm.trees import ranges

_SAMPLE = "--sample N (in Python, sample=N)"
_ENDLESS = Decimal("1e900000")


class Stage(NamedTuple):
    """The nodes of one stage, in the order of their parents."""

    parent: np.ndarray  # counted within the stage above
    chance: np.ndarray  # given the parent
    scenario: np.ndarray | None  # names, if the file has scenarios
    values: dict[int, np.ndarray]  # for each element of this stage


def grow(randomness: Randomness, sample: int | None, seed: int, as_graph: bool) -> list[Stage]:
    """All stages. With ``sample``, each node draws its children independently."""
    laws, paths = _by_stage(randomness), randomness.scenarios.level_sizes()
    sizes = _checked_sizes(randomness, sample, as_graph)
    is_whole = [
        sample is None or (as_graph and size == count)
        for size, count in zip(sizes, _outcome_counts(paths, laws), strict=True)
    ]
    elements, rng = randomness.elements.all, np.random.default_rng(seed)
    names = np.array(["ROOT", *randomness.scenarios.numbers], dtype=object)
    stages: list[Stage] = []
    path = np.zeros(1, dtype=np.int64)  # each node's counterpart among the scenarios' nodes
    # For each stage, the numbers that it uses, with the stage where they became known.
    pending: dict[int, list[tuple[Law, int, np.ndarray]]] = defaultdict(list)
    for stage, level in enumerate(randomness.scenarios.levels()):
        path = path[:1] if as_graph else path
        if is_whole[stage]:
            parent, path, chance, chosen = _all_children(path, level, laws[stage])
        else:
            parent, path, chance = _drawn_children(path, level, sizes[stage], rng)
            chosen = {
                law: rng.choice(len(law.chances), len(path), p=law.chances)
                for law in laws[stage]
                if isinstance(law, Discrete)
            }
        for law in laws[stage]:
            if isinstance(law, Discrete):
                unchanged = [NEUTRAL.get(law.mode, elements[one].base) for one in law.elements]
                numbers = law.values(unchanged, chosen.pop(law))
            else:
                assert isinstance(law, Continuous)
                numbers = law.draw(rng, len(path))
            for element, row in zip(law.elements, numbers, strict=True):
                pending[elements[element].stage].append((law, element, row))

        values = dict(zip(level.elements.tolist(), level.values[:, path], strict=True))
        scenario = names[level.scenario[path]] if len(names) > 1 else None
        stages.append(Stage(parent, chance, scenario, values))
        _apply(randomness, pending.pop(stage, []), stages)
    return stages


def _by_stage(randomness: Randomness) -> dict[int, list[Law]]:
    laws = defaultdict(list)
    for law in randomness.laws:
        laws[law.stage].append(law)
    return laws


def _apply(
    randomness: Randomness, changes: list[tuple[Law, int, np.ndarray]], stages: list[Stage]
) -> None:
    """Change the values of the last stage by its laws, in the order of the file."""
    values, last = stages[-1].values, len(stages) - 1
    ancestors = {last: np.arange(len(stages[-1].parent))}
    for stage in range(last, min((law.stage for law, _, _ in changes), default=last), -1):
        ancestors[stage - 1] = stages[stage].parent[ancestors[stage]]
    for law, element, numbers in sorted(changes, key=lambda change: change[0].line):
        before = values.get(element, randomness.elements.all[element].base)
        with np.errstate(all="ignore"):  # What is not finite is refused when it is used.
            values[element] = MODES[law.mode](before, numbers[ancestors[law.stage]])


def _all_children(
    path: np.ndarray, level: Level, laws: list[Law]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[Discrete, np.ndarray]]:
    """Each child's parent, counterpart, probability, and outcome of each law."""
    discrete = [law for law in laws if isinstance(law, Discrete)]
    first, stop = np.searchsorted(level.parent, [path, path + 1])
    stride = math.prod(len(law.chances) for law in discrete)
    parent = np.repeat(np.arange(len(path)), (stop - first) * stride)
    path = np.repeat(ranges(first, stop - first), stride)
    chance, chosen = level.chance[path], {}
    for law in discrete:
        stride //= len(law.chances)
        chosen[law] = np.arange(len(path)) // stride % len(law.chances)
        chance *= law.chances[chosen[law]]
    return parent, path, chance, chosen


def _drawn_children(
    path: np.ndarray, level: Level, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for ``size`` children, dealt to the parents as evenly as they go."""
    parent = np.arange(size) * len(path) // size
    above = path[parent]
    # Each family's probabilities sum to 1, so family k covers [k, k + 1) of the running sum.
    drawn = np.searchsorted(np.cumsum(level.chance), above + rng.random(size), side="right")
    first, stop = np.searchsorted(level.parent, [above, above + 1])
    return parent, np.clip(drawn, first, stop - 1), 1 / np.bincount(parent)[parent]


def tree_nodes(randomness: Randomness) -> list[float]:
    """The size of each stage of the whole tree, which is infinite with a continuous law."""
    return list(map(float, _whole_sizes(randomness.scenarios.level_sizes(), _by_stage(randomness))))


def _checked_sizes(randomness: Randomness, sample: int | None, as_graph: bool) -> list[int]:
    """The number of nodes at each stage, counted before any is made."""
    source, periods = randomness.elements.source, randomness.elements.periods
    laws, paths = _by_stage(randomness), randomness.scenarios.level_sizes()
    for law in randomness.laws:
        if sample is None and isinstance(law, Continuous):
            raise source.error(
                law.line,
                f"the law {law.family} is continuous, so its tree has no end; draw N "
                f"{'outcomes a period' if as_graph else 'scenarios'} with {_SAMPLE}",
            )
    if as_graph:
        counts = [min(count, Decimal(sample or count)) for count in _outcome_counts(paths, laws)]
        tree = f"a period has {_count(max(counts))} outcomes, and the graph is too large"
        remedy = f"draw fewer with {_SAMPLE}"
    elif sample is None:
        counts = list(_whole_sizes(paths, laws))
        tree, remedy = f"the tree has {_count(counts[-1])} scenarios", f"draw fewer with {_SAMPLE}"
    else:
        tree, remedy = f"a sample of {_count(Decimal(sample))} scenarios", "draw fewer"
        if sample > NODES.most:
            raise InputError(f"{source.path}: {tree} is past the limit of {NODES.most:,}; {remedy}")
        counts = list(map(Decimal, _sample_sizes(paths, laws, sample)))
        tree = f"the sample has {_count(counts[-1])} scenarios"
    members = np.concatenate([periods.of_row, periods.of_column])
    widths = np.bincount(members, minlength=len(periods)).tolist()
    nodes = sum(counts, Decimal(0))
    listed = len(randomness.scenarios.listed_elements())
    random = listed + sum(max(1, len(law.elements)) for law in randomness.laws)
    for count, limit, what in (
        (nodes, OUTCOMES, "outcomes") if as_graph else (nodes, NODES, "nodes"),
        (sum(map(Decimal.__mul__, counts, widths), Decimal(0)), SMPS_NUMBERS, "rows and columns"),
        (max(nodes * random, Decimal(max(paths) * listed)), SMPS_NUMBERS, "random values to hold"),
    ):
        if count > limit.most:
            raise InputError(
                f"{source.path}: {tree}, with {_count(count)} {what}, past the limit of "
                f"{limit.most:,}; {remedy}, or set the environment variable {limit.variable} higher"
            )
    return [int(count) for count in counts]


def _whole_sizes(paths: list[int], laws: dict[int, list[Law]]) -> Iterator[Decimal]:
    """Decimals are exact for any tree that can be built, and do not overflow for the others."""
    combinations = Decimal(1)
    for stage, count in enumerate(paths):
        combinations = _combined(combinations, laws[stage])
        yield combinations * count


def _outcome_counts(paths: list[int], laws: dict[int, list[Law]]) -> list[Decimal]:
    return [_combined(Decimal(count), laws[stage]) for stage, count in enumerate(paths)]


def _combined(count: Decimal, laws: list[Law]) -> Decimal:
    for law in laws:
        count = min(count * len(law.chances), _ENDLESS) if isinstance(law, Discrete) else _ENDLESS
    return count


def _sample_sizes(paths: list[int], laws: dict[int, list[Law]], sample: int) -> Iterator[int]:
    """The k-th of K stages that branch gets sample^(k/K) nodes, rounded up."""
    branches = [
        paths[stage] > paths[max(stage - 1, 0)]
        or any(not isinstance(law, Discrete) or len(law.chances) > 1 for law in laws[stage])
        for stage in range(len(paths))
    ]
    total = max(sum(branches), 1)
    for passed in np.cumsum(branches).tolist():
        yield math.ceil(sample ** (passed / total) - 1e-6)


def _count(count: Decimal) -> str:
    return f"{int(count):,}" if count < 10**12 else f"about {count:.1e}".replace("e+", "e")
