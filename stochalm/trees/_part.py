"""One rank's part of a tree: the top stages, which every rank has, and some whole subtrees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import Any

from stochalm.parallel import number_of

_EVEN_ENOUGH = 1.03


@dataclass(frozen=True)
class TreePart:
    """The labels of such a tree are its nodes' positions in the whole, as an ``array``."""

    group: int  # the number of the ranks that hold the other parts
    stage: int  # the first that is dealt out
    nodes: int  # of the whole tree
    scenarios: int


def own_ranges(branching: Sequence[int], comm: Any) -> tuple[TreePart | None, list[range]]:
    """This rank's nodes within each stage. A tiny or absurd tree is not shared out."""
    sizes = list(accumulate(map(int, branching), mul, initial=1))
    if comm is None or comm.size == 1 or not comm.size <= sizes[-1] < 2**63:
        return None, [range(size) for size in sizes]

    def nodes_of_busiest(stage: int) -> float:
        return (
            sum(sizes[:stage]) + -(-sizes[stage] // comm.size) * sum(sizes[stage:]) / sizes[stage]
        )

    stages = [stage for stage, size in enumerate(sizes) if size >= comm.size]
    least = min(map(nodes_of_busiest, stages))
    cut = next(stage for stage in stages if nodes_of_busiest(stage) <= _EVEN_ENOUGH * least)
    first, last = (sizes[cut] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    ranges = [range(first * size // sizes[cut], last * size // sizes[cut]) for size in sizes[cut:]]
    return TreePart(number_of(comm), cut, sum(sizes), sizes[-1]), [
        *map(range, sizes[:cut]),
        *ranges,
    ]
