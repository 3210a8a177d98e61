"""The nested measures that are not linear, held on a tree by tangents that lie below them.

Let Z be the values of a node's children, p their probabilities, and w = Z - t. Both measures are

    min over t and s >= 0 of  t + s + p . u,    u_i = max over L >= 0 of  L w_i - penalty_i(L)

    entropic:  penalty(L) = (L log L - L + 1) / g,  with no s
    robust:    penalty(L) = s p_i (L - 1)^2 / radius^2

The best L is the *ratio* of a child's risk-adjusted probability to its own. Each ratio that is
tried gives one linear row at that child. Any set of them gives a relaxation, which is exact at Z
if it has those of ``reweight``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlog1py

from stochalm.algebra.form import Auxiliary, Compiled, Draft, Linear, Reported, drafts_of
from stochalm.risk._measures import NestedMeasure
from stochalm.risk._nested import WIDEST_RADIUS, DistributionallyRobust, Entropic
from stochalm.risk._reformulation import Expression, Reformulation, Written

Curved = Entropic | DistributionallyRobust

_FIRST_SHIFTS = (-1.5, -0.5, 0.5, 1.5)  # of ratios from 1, in units of a usual one
_SPREAD = (1 / 5, 3 / 5)  # of new ratios, on the way from the best one to each known neighbour
_WIDENING = 10
# Rows whose ratios are nearer than this, relatively or outright, add nothing but rounding.
_RELATIVELY_NEAR, _NEAR = 1e-5, 1e-7


def without_tangents(measure: Curved, program: Reformulation) -> Expression:
    """The variables t, s, w and u of the formula, and all but the rows that hold u up."""
    threshold = program.root_variable(_name="risk threshold")
    excess = program.leaf_variable(_name="excess over risk threshold")
    program.add_constraint(excess + threshold == program.total, _name="excess over risk threshold")
    cost = threshold + program.leaf_variable(_name="cost of excess")
    if isinstance(measure, DistributionallyRobust):
        cost += program.root_variable(0, _name="price of radius")
    return cost


@dataclass(frozen=True)
class _Children:
    """A class whose parents judge it by such a measure. ``ratios`` has a column for each node."""

    index: int
    measure: Curved
    written: Written
    chance: np.ndarray
    ratios: np.ndarray

    def first_ratios(self, siblings: np.ndarray) -> list[np.ndarray]:
        usual = np.full(len(siblings), 0.5)
        if isinstance(self.measure, DistributionallyRobust):
            usual = min(self.measure.radius, WIDEST_RADIUS) / np.sqrt(siblings) / self.chance
        return [1 + shift * usual for shift in _FIRST_SHIFTS]

    def ratios_around(self, best: np.ndarray) -> list[np.ndarray]:
        known = self.ratios
        below = np.where(known < best - _nearness(best), best - known, np.inf).min(axis=0)
        above = np.where(known > best + _nearness(best), known - best, np.inf).min(axis=0)
        nearest = np.minimum(below, above)
        below, above = (np.where(np.isinf(way), nearest, way) for way in (below, above))
        return [best, *(best + share * way for share in _SPREAD for way in (-below, above))]

    def wider_ratios(self) -> list[np.ndarray]:
        known = np.sort(self.ratios, axis=0)
        return [*(1 + _WIDENING * (known[[0, -1]] - 1)), *(known[1:] + known[:-1]) / 2]

    def with_rows(self, draft: Draft, wanted: list[np.ndarray]) -> _Children:
        """Add a row for each. All nodes need as many, so one that is known gives way to another."""
        ratios = self.ratios
        for ratio in np.maximum(wanted, 0):
            ratio[ratio < _NEAR] = 0
            ratio[np.abs(ratio - 1) < _NEAR] = 1
            if len(ratios) > 1:
                is_known = np.abs(ratios - ratio).min(axis=0) <= _nearness(ratio)
                ratio[is_known] = _in_widest_gap(ratios[:, is_known])
            draft.row(Auxiliary("risk tangent"), self._above_tangent(ratio), 0.0, key=len(ratios))
            ratios = np.vstack([ratios, ratio])
        return replace(self, ratios=ratios)

    def _above_tangent(self, ratio: np.ndarray) -> Linear:
        (excess, cost), shift = self.written.at_leaf, ratio - 1
        if isinstance(self.measure, Entropic):
            penalty = Linear({}, (xlog1py(ratio, shift) - shift) / self.measure.risk_aversion)
        else:
            radius = min(self.measure.radius, WIDEST_RADIUS)
            penalty = self.written.at_root[1] * (self.chance * (shift / radius) ** 2)
        return cost - excess * ratio + penalty


def _nearness(ratio: np.ndarray) -> np.ndarray:
    return np.asarray(_RELATIVELY_NEAR * np.minimum(ratio, np.abs(ratio - 1)) + _NEAR)


def _in_widest_gap(ratios: np.ndarray) -> np.ndarray:
    known = np.sort(ratios, axis=0)
    widest = np.diff(known, axis=0).argmax(axis=0)[None]
    return np.asarray(np.take_along_axis(known[:-1] + known[1:], widest, 0)[0] / 2)


@dataclass(frozen=True)
class Tangents:
    """The ``RiskTangents`` of a compiled program. ``measures`` has one, or None, for each stage."""

    measures: tuple[NestedMeasure | None, ...]
    classes: tuple[_Children, ...]

    def value(self, compiled: Compiled, x: np.ndarray) -> float:
        """The true nested value of a plan, from the rule's own terms."""
        tree, reported = compiled.tree, Reported(compiled, x)
        values, chance = np.zeros(len(tree)), tree.conditional_probability
        for index, group in enumerate(compiled.classes):
            values[group.nodes] = reported.values(index, slice(0, 1), group.term())[0]
        for parent, children, measure in self._families(compiled):
            own = values[children], chance[children]
            values[parent] += measure.value(*own) if measure else np.dot(*own)
        return float(values[0])

    def around(self, compiled: Compiled, x: np.ndarray) -> tuple[Compiled, np.ndarray]:
        """The program with more tangents near an answer, and where the old ones fell short."""
        tree = compiled.tree
        excess, cost, price, best, shortfall = np.zeros((5, len(tree)))
        for own in self.classes:
            group, block = compiled.classes[own.index], compiled.column_block(x, own.index)
            excess[group.nodes], cost[group.nodes] = (
                block[_position(one)] for one in own.written.at_leaf
            )
            for one in own.written.at_root[1:]:
                above = compiled.column_block(x, group.parent)
                price[compiled.classes[group.parent].nodes] = above[_position(one)]
        for parent, children, measure in self._families(compiled):
            if isinstance(measure, Curved):
                chance = tree.conditional_probability[children]
                best[children] = measure.reweight(excess[children], chance) / chance
                held = price[parent] + chance @ cost[children]
                shortfall[parent] = measure.value(excess[children], chance) - held
        wanted = [
            own.ratios_around(best[compiled.classes[own.index].nodes]) for own in self.classes
        ]
        return self.added_to(compiled, wanted), shortfall

    def wider(self, compiled: Compiled) -> Compiled:
        """The program with more tangents between all that it has, and further out."""
        return self.added_to(compiled, [own.wider_ratios() for own in self.classes])

    def added_to(self, compiled: Compiled, wanted: list[list[np.ndarray]]) -> Compiled:
        """The program with the tangents at these ratios, for each of ``classes``."""
        drafts = drafts_of(compiled)
        pairs = zip(self.classes, wanted, strict=True)
        classes = tuple(own.with_rows(drafts[own.index], ratios) for own, ratios in pairs)
        finished = tuple(draft.finished() for draft in drafts)
        return replace(compiled, classes=finished, risk_tangents=replace(self, classes=classes))

    def _families(
        self, compiled: Compiled
    ) -> Iterator[tuple[int, np.ndarray, NestedMeasure | None]]:
        """Each parent that can happen with those of its children, from the last stage up."""
        tree = compiled.tree
        nodes = np.flatnonzero(tree.path_probability > 0)[1:]
        parents, starts = np.unique(tree.parent[nodes], return_index=True)
        for parent, children in zip(parents[::-1], np.split(nodes, starts[1:])[::-1], strict=True):
            yield parent, children, self.measures[tree.stage[parent]]


def _position(variable: Linear) -> int:
    return next(iter(variable.terms))[1]


def with_first_tangents(
    compiled: Compiled, measures: list[NestedMeasure | None], written: Mapping[int, Written]
) -> Compiled:
    """Finish a program in which these classes, by index, were written as somebody's children."""
    tree, classes, wanted = compiled.tree, [], []
    children = np.bincount(tree.parent[1:], tree.path_probability[1:] > 0)
    for index, symbols in written.items():
        group = compiled.classes[index]
        if isinstance(measure := measures[group.stage - 1], Curved) and symbols.at_leaf:
            chance, none = tree.conditional_probability[group.nodes], np.zeros((0, group.size))
            classes.append(own := _Children(index, measure, symbols, chance, none))
            wanted.append(
                [np.ones(group.size), *own.first_ratios(children[tree.parent[group.nodes]])]
            )
    return (
        Tangents(tuple(measures), tuple(classes)).added_to(compiled, wanted)
        if classes
        else compiled
    )
