"""Prove a program infeasible or unbounded, by two linear programs that always have an optimum.

The first minimises the violation of the rows. If none is left, the second seeks a direction in
which the objective falls for ever. Both are on the same tree, so any method solves them. The
duals of the first and the values of the second are certificates, which ``_rays.py`` checks.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochalm.algebra.form import (
    NO_ENTRIES,
    Coefficients,
    Compiled,
    Entries,
    ExtensiveForm,
    Names,
    NodeClass,
    Scaling,
    row_weights,
)
from stochalm.methods._audit import audit
from stochalm.methods._outcome import Checked, Status
from stochalm.methods._ranks import collected_answer
from stochalm.methods._rays import proves_infeasible, proves_unbounded
from stochalm.parallel import ALONE, RankGroup

Verdict = tuple[Status, str]

CLEAR_DESCENT = 1e-6  # in scaled units, where values and costs are near 1
GAP = 1e-8


class Crossing(NamedTuple):
    """A variable or row whose lower bound is above its upper bound."""

    group: int
    slot: int
    note: str


def crossed_bounds(compiled: Compiled, ranks: RankGroup) -> Verdict | None:
    """Infeasibility that needs no solver: a lower bound above its upper bound."""
    crossing = ranks.allgather_first(first_crossed(compiled))
    return None if crossing is None else ("infeasible", crossing.note)


def first_crossed(compiled: Compiled) -> Crossing | None:
    """The first crossing among this rank's nodes."""
    for index, group in enumerate(compiled.classes):
        for names, least, most in (
            (group.columns, group.lower, group.upper),
            (group.rows, group.row_lower, group.row_upper),
        ):
            if np.all(
                (least.source == most.source) & (least.scale == most.scale)
                | (least.scale == -np.inf)
                | (most.scale == np.inf)
            ):
                continue
            lower, upper = group.values(least), group.values(most)
            crossed = lower > upper
            if crossed.any():
                entry, slot = np.argwhere(crossed)[0]
                note = (
                    f'At {compiled.node_name(index, slot)}, "{names.name(entry)}" must be at least '
                    f"{lower[entry, slot]:.12g} and at most {upper[entry, slot]:.12g}."
                )
                return Crossing(index, int(slot), note)
    return None


def diagnose(
    scaling: Scaling, solve: Callable[[Compiled], Checked], ranks: RankGroup = ALONE
) -> Verdict | None:
    """The proven status of a continuous program with no optimum, or None without a proof."""
    program = scaling.scaled()
    eased = elastic(program)
    nearest = solve(eased)
    if nearest.x is None or nearest.y is None:
        return None
    blocks = [
        np.split(eased.column_block(nearest.x, index), [group.width])
        for index, group in enumerate(program.classes)
    ]
    plan = np.concatenate([own.ravel() for own, _ in blocks])
    prices = replace(nearest, x=None, y=nearest.y * row_weights(eased))
    if _on_whole(program, ranks, prices, lambda form, whole: proves_infeasible(form, whole.y)):
        _, place = max(ranks.allgather(_largest(program, [missed for _, missed in blocks])))
        return (
            "infeasible",
            f"The constraints cannot all hold; the plan that comes nearest misses {place} most.",
        )
    if not audit(scaling, scaling.original_x(plan), None, ranks).is_feasible:
        return None
    steepest = replace(solve(directions(program)), y=None)
    if not _on_whole(program, ranks, steepest, lambda form, whole: proves_unbounded(form, whole.x)):
        return None
    return "unbounded", (
        "The objective improves without end; look for a missing bound, a cost of the wrong sign, "
        "or arbitrage in the tree."
    )


def _on_whole(
    program: Compiled,
    ranks: RankGroup,
    outcome: Checked,
    proves: Callable[[ExtensiveForm, Checked], bool],
) -> bool:
    """Check a certificate on the first rank, which collects the shares for it."""
    whole = (program, outcome) if ranks.size == 1 else collected_answer(program, outcome, ranks)
    return ranks.allreduce_any(whole and proves(ExtensiveForm.of(whole[0]), whole[1]))


def elastic(program: Compiled) -> Compiled:
    """The program that minimises the violation of the rows, with each stage weighing the same."""
    # The scenarios of a program with foresight lie a stage deeper than its tree's.
    stage_sizes = np.bincount(program.tree.stage)
    sizes = [stage_sizes[program.tree.stage[group.nodes[0]]] for group in program.classes]
    return program.with_classes(
        [_elastic(group, 1 / size) for group, size in zip(program.classes, sizes, strict=True)]
    )


def directions(program: Compiled) -> Compiled:
    """The program whose optimum is below 0 exactly if some direction improves for ever."""
    return program.with_classes([_directions(group) for group in program.classes])


def _largest(program: Compiled, violations: list[np.ndarray]) -> tuple[float, str]:
    index = int(np.argmax([block.max(initial=0) for block in violations]))
    if not violations[index].size:
        return 0.0, ""
    entry, slot = map(int, np.unravel_index(np.argmax(violations[index]), violations[index].shape))
    name = program.classes[index].rows.name(entry // 2)
    return float(violations[index][entry, slot]), f'"{name}" at {program.node_name(index, slot)}'


def _elastic(group: NodeClass, weight: float) -> NodeClass:
    """Each row gets two columns, placed last, that measure its violation either way."""
    slack = np.arange(2 * group.height)
    entries = Entries.constant(slack // 2, group.width + slack, (-1.0) ** slack)
    group = group.without_objective().with_columns(
        "violation", Coefficients.constant(np.ones(len(slack)))
    )
    return replace(
        group, weight=np.full(group.size, weight), matrix=Entries.joined(group.matrix, entries)
    )


def _directions(group: NodeClass) -> NodeClass:
    """The directions, within a box, that no bound stops and along which nothing curves."""
    hessian = group.hessian()
    curved, row = np.unique(hessian.row, return_inverse=True)
    flat = Coefficients.constant(np.zeros(len(curved)))
    sides = {}
    for name, otherwise in (
        ("lower", -1),
        ("upper", 1),
        ("row_lower", -np.inf),
        ("row_upper", np.inf),
    ):
        side = getattr(group, name)
        random = side.source >= 0
        group, varying = group.with_random(
            np.where(np.isfinite(group.values(side[random])), 0.0, otherwise)
        )
        sides[name] = Coefficients.constant(np.where(np.isfinite(side.scale), 0.0, otherwise))
        sides[name].scale[random], sides[name].source[random] = 1.0, varying.source
    return replace(
        group,
        lower=sides["lower"],
        upper=sides["upper"],
        rows=Names((*group.rows.components, ("curvature", tuple(range(len(curved)))))),
        row_lower=Coefficients.joined(sides["row_lower"], flat),
        row_upper=Coefficients.joined(sides["row_upper"], flat),
        matrix=Entries.joined(group.matrix, replace(hessian, row=group.height + row)),
        offset=Coefficients.constant([0]),
        quadratic=NO_ENTRIES,
    )
