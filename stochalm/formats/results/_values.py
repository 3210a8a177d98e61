"""All of a result's variables, expressions and prices, a stage at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochalm.algebra.form import Compiled, Names, NodeClass
from stochalm.parallel import RankGroup
from stochalm.result import solution_of
from stochalm.trees import whole_positions

if TYPE_CHECKING:
    from stochalm.result import Result

KINDS = ("variables", "expressions", "duals")
TIGHT = "tight"  # a further kind, which is not saved: 1 where a constraint has no slack, else 0
_SLACK = 1e-6  # of the size of a row's terms

# A class's index, and the keys and positions of one component's entries there.
_Part = tuple[int, tuple[Hashable, ...], slice]


class Component(NamedTuple):
    """``at(stage)`` gives the positions of the nodes that have it, and a row for each key."""

    keys: list[Hashable]
    at: Callable[[int], tuple[np.ndarray, np.ndarray]]


def components(result: Result, kind: str, ranks: RankGroup) -> dict[str, Component]:
    """Those of one kind by name. Every rank gets the same keys, and the values that it holds."""
    if saved := getattr(solution_of(result), "saved_components", None):
        return saved(kind)
    if not result.has_solution or (kind == "duals" and solution_of(result).outcome.y is None):
        return {}
    parts: dict[str, dict[int, list[_Part]]] = defaultdict(lambda: defaultdict(list))
    firsts: dict[tuple[str, Hashable], tuple[int, int]] = {}
    for index, group in enumerate(solution_of(result).compiled.classes):
        first = int(whole_positions(result.tree, group.nodes[:1])[0])
        for name, keys, span in _names(group, kind).spans():
            parts[name][group.stage].append((index, keys, span))
            for at in enumerate(keys, span.start):
                here = first, at[0]
                firsts[name, at[1]] = min(firsts.get((name, at[1]), here), here)
    keys_of = ranks.broadcast(partial(_in_order, ranks.gather(firsts)))
    return {
        name: Component(keys, partial(_values_at, result, kind, parts[name], keys))
        for name, keys in keys_of.items()
    }


def merged(first: dict[str, Component], second: dict[str, Component]) -> dict[str, Component]:
    """Both, where a name may be a variable at some nodes and an expression at others."""
    both = {name: _joined(first[name], second[name]) for name in first if name in second}
    return first | second | both


def _joined(*parts: Component) -> Component:
    keys = list(dict.fromkeys(key for part in parts for key in part.keys))
    return Component(keys, lambda stage: _laid_out(keys, [(p.keys, *p.at(stage)) for p in parts]))


def component_names(compiled: Compiled, kind: str, ranks: RankGroup) -> list[str]:
    """The names that ``components`` will have, before there is a solution."""
    tables = (_names(group, kind) for group in compiled.classes)
    own = {name: None for names in tables for name, _, _ in names.spans()}
    return list({name: None for theirs in ranks.allgather(own) for name in theirs})


def _names(group: NodeClass, kind: str) -> Names:
    if kind == "expressions":
        return group.expressions.names if group.expressions else Names()
    return group.columns if kind == "variables" else group.rows


def _in_order(
    firsts: list[dict[tuple[str, Hashable], tuple[int, int]]],
) -> dict[str, list[Hashable]]:
    """Components and their keys, as a walk through the whole tree first meets them."""
    met = sorted((pair for own in firsts for pair in own.items()), key=lambda pair: pair[1])
    keys: dict[str, list[Hashable]] = {}
    for name, key in dict(met):
        keys.setdefault(name, []).append(key)
    return keys


def _values_at(
    result: Result, kind: str, parts: dict[int, list[_Part]], keys: list[Hashable], stage: int
) -> tuple[np.ndarray, np.ndarray]:
    classes = solution_of(result).compiled.classes
    blocks = [
        (own_keys, classes[index].nodes, _read(result, kind, index, span))
        for index, own_keys, span in parts[stage]
    ]
    return _laid_out(keys, blocks)


def _laid_out(
    keys: list[Hashable], blocks: Sequence[tuple[Sequence[Hashable], np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Blocks of keys, nodes and values as one, with NaN where a node lacks a key."""
    nodes = np.sort(np.concatenate([np.empty(0, dtype=int), *(block[1] for block in blocks)]))
    place = {key: row for row, key in enumerate(keys)}
    values = np.full((len(keys), len(nodes)), np.nan)
    for own_keys, members, block in blocks:
        rows = np.array([place[key] for key in own_keys], dtype=int)
        values[rows[:, None], np.searchsorted(nodes, members)] = block + 0.0
    return nodes, values


def _read(result: Result, kind: str, index: int, span: slice) -> np.ndarray:
    compiled = solution_of(result).compiled
    if kind == "variables":
        return compiled.column_block(solution_of(result).x, index)[span]
    if kind == "expressions":
        return solution_of(result).evaluate(index, span)
    if kind == TIGHT:
        return _tight(compiled, solution_of(result).x, index, span)
    y = solution_of(result).outcome.y
    assert y is not None
    prices = compiled.sign * compiled.row_block(y, index)[span]
    possible = result.tree.path_probability[compiled.classes[index].nodes] > 0
    return np.where(possible, prices, np.nan)


def _tight(compiled: Compiled, x: np.ndarray, index: int, span: slice) -> np.ndarray:
    group, own = compiled.classes[index], compiled.column_block(x, index)
    entries = group.matrix[(group.matrix.row >= span.start) & (group.matrix.row < span.stop)]
    level, size = np.zeros((2, span.stop - span.start, group.size))
    for at, (row, column) in enumerate(zip(entries.row - span.start, entries.column, strict=True)):
        link = group.links[max(column - group.width, 0) :][:1]
        values = own[column] if column < group.width else x[compiled.link_columns(index, link)[0]]
        term = group.values(entries.values[at : at + 1])[0] * values
        level[row] += term
        size[row] += abs(term)
    lower, upper = (group.values(side[span]) for side in (group.row_lower, group.row_upper))
    return np.minimum(level - lower, upper - level) <= _SLACK * np.maximum(size, 0.1)
