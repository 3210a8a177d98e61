"""Move a program and its answer between the whole and the shares that ranks hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from stochalm.algebra.form import (
    Compiled,
    Part,
    Workload,
    classes_above,
    fingerprint,
    joined_classes,
    same_fingerprint,
)
from stochalm.errors import InputError
from stochalm.methods._outcome import Checked
from stochalm.parallel import RankGroup
from stochalm.trees import columns_of, tree_of_columns, whole_positions

Solve = Callable[[Compiled], Checked]


def require_same_program(whole: Compiled, ranks: RankGroup) -> None:
    """Refuse ranks that would mix the parts of different programs into one answer."""
    own = fingerprint(whole)
    if ranks.allreduce_any(not same_fingerprint(own, ranks.broadcast(lambda: own))):
        raise InputError(
            "the ranks have built different programs; seed any random tree alike on all of them, "
            "or give each its own communicator, such as comm=MPI.COMM_SELF"
        )


def solve_in_parts(whole: Compiled, ranks: RankGroup, stage: int | None, solve: Solve) -> Checked:
    """Give each rank a share of a program that all hold whole, and give all the whole answer."""
    workload = Workload(whole)
    stage = stage or workload.best_stage(ranks.size)
    owners = workload.deal(stage, ranks.size)
    own_part = Part.of(whole, owners, ranks.rank)
    part = replace(own_part.compiled, top=classes_above(whole, stage))
    outcome = solve(part)
    if idle := int(ranks.allreduce_sum([len(part.classes) == part.top])[0]):
        outcome = outcome.after(f"The tree has no subtree for {idle} of the {ranks.size} ranks.")

    vectors = []
    for own, size, write, top in (
        (outcome.x, whole.columns, own_part.write_columns, whole.column_starts[part.top]),
        (outcome.y, whole.rows, own_part.write_rows, whole.row_starts[part.top]),
    ):
        vector = np.zeros(size)
        if own is not None:
            write(own, vector)
            vector[:top] *= ranks.rank == 0
        vectors.append(None if own is None else ranks.allreduce_sum(vector))
    return replace(outcome, x=vectors[0], y=vectors[1])


def solve_on_first_rank(compiled: Compiled, ranks: RankGroup, solve: Solve) -> Checked:
    """Solve on one rank, which collects the shares if need be. Each gets the answer for its own."""
    if not compiled.top:
        return ranks.broadcast(lambda: solve(compiled))
    whole = collected(compiled, ranks)
    top_sizes = int(compiled.column_starts[compiled.top]), int(compiled.row_starts[compiled.top])
    sizes = ranks.gather((compiled.columns - top_sizes[0], compiled.rows - top_sizes[1]))
    answers = []
    if whole is not None:
        outcome = solve(whole)
        ends = np.cumsum([top_sizes, *sizes], axis=0)
        for start, stop in pairwise(ends):
            x, y = (
                None if vector is None else np.append(vector[:top], vector[first:last])
                for vector, top, first, last in zip(
                    (outcome.x, outcome.y), top_sizes, start, stop, strict=True
                )
            )
            answers.append(replace(outcome, x=x, y=y))
    return ranks.scatter(answers)


def collected(part: Compiled, ranks: RankGroup) -> Compiled | None:
    """On the first rank, the whole program on the whole tree."""
    tree = part.tree
    classes = [replace(group, nodes=whole_positions(tree, group.nodes)) for group in part.classes]
    positions = whole_positions(tree, np.arange(len(tree)))
    above = np.append(positions, -1)[tree.parent]
    piece = [positions, above, tree.conditional_probability, tree.time, *columns_of(tree).values()]
    parts, pieces = ranks.gather(classes), ranks.gather(piece)
    if not parts:
        return None
    _, order = np.unique(np.concatenate([piece[0] for piece in pieces]), return_index=True)
    _, parent, probability, time, *columns = (
        np.concatenate(one)[order] for one in zip(*pieces, strict=True)
    )
    whole = tree_of_columns(
        parent, probability, time, None, dict(zip(columns_of(tree), columns, strict=True))
    )
    return Compiled(whole, tuple(joined_classes(parts, part.top)), part.sign)


def collected_answer(
    part: Compiled, outcome: Checked, ranks: RankGroup
) -> tuple[Compiled, Checked] | None:
    """On the first rank, the whole program with the whole answer."""
    whole, vectors = collected(part, ranks), []
    for own, starts in ((outcome.x, part.column_starts), (outcome.y, part.row_starts)):
        skipped = starts[part.top] if ranks.rank else 0
        parts = [] if own is None else ranks.gather(own[skipped:])
        vectors.append(np.concatenate(parts) if parts else None)
    return None if whole is None else (whole, replace(outcome, x=vectors[0], y=vectors[1]))
