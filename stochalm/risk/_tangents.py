"""The nested measures that are not linear, held on a tree by tangents that lie below them.

Let Z be the values of a node's children, p their probabilities, and w = Z - t. Both measures are

    min over t and s >= 0 of  t + s + p . u,    u_i = max over L >= 0 of  L w_i - penalty_i(L)

    entropic:  penalty(L) = (L log L - L + 1) / g,  with no s
    robust:    penalty(L) = s p_i (L - 1)^2 / radius^2

The best L is the *ratio* of a child's risk-adjusted probability to its own. Each ratio that is
tried gives a tangent to u. Any set of them gives a relaxation, which is exact at Z if it has those
of ``reweight``.

A row for each tangent would stall the tree method, since they are nearly parallel. So (w, u) is
written as a mixture of the corners where they cross, with shares that sum to 1, or to s, and a step
outward along the first or the last. That takes three rows, however many tangents there are.
"""

from __future__ import annotations

import math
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
# Tangents whose ratios are nearer than this, relatively or outright, add nothing but rounding.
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
    """A class whose parents judge it by such a measure. Arrays run over (tangent and) node."""

    index: int
    measure: Curved
    written: Written
    chance: np.ndarray
    ratios: np.ndarray
    anchor: np.ndarray  # a ratio above 0 near the best; corners are measured from its point

    def around(self, best: np.ndarray) -> _Children:
        known = self.ratios
        below = np.where(known < best - _nearness(best), best - known, np.inf).min(axis=0)
        above = np.where(known > best + _nearness(best), known - best, np.inf).min(axis=0)
        nearest = np.nan_to_num(np.minimum(below, above), posinf=0.0)
        below, above = (np.where(np.isinf(way), nearest, way) for way in (below, above))
        added = [best, *(best + share * way for share in _SPREAD for way in (-below, above))]
        ratios = self.with_ratios(added).ratios
        distance = np.where(ratios > 0, np.abs(ratios - best), np.inf)
        anchor = np.take_along_axis(ratios, distance.argmin(axis=0)[None], 0)[0]
        return replace(self, ratios=ratios, anchor=anchor)

    def wider(self) -> _Children:
        known = np.sort(self.ratios, axis=0)
        outer = 1 + _WIDENING * (known[[0, -1]] - 1)
        return self.with_ratios([*outer, 1 / self.chance, *(known[1:] + known[:-1]) / 2])

    def with_ratios(self, added: list[np.ndarray]) -> _Children:
        """All nodes need as many, so one that is known gives way to another."""
        ratios = self.ratios
        for ratio in np.array(added):
            ratio[ratio < _NEAR] = 0
            if len(ratios) > 1:
                is_known = np.abs(ratios - ratio).min(axis=0) <= _nearness(ratio)
                ratio[is_known] = _in_widest_gap(ratios[:, is_known])
            ratios = np.vstack([ratios, ratio])
        return replace(self, ratios=ratios)

    def write(self, draft: Draft) -> None:
        ratios, anchor = np.sort(np.vstack([self.ratios, self.anchor]), axis=0), self.anchor
        corners, start = self._crossing(ratios[:-1], ratios[1:]), self._crossing(anchor, anchor)
        heights = ratios[1:] * corners - self._penalty(ratios[1:])
        height = anchor * start - self._penalty(anchor)
        (_, *price), (excess, cost) = self.written
        whole = price[0] if price else Linear({}, 1.0)
        bounds = [(0.0, math.inf)] * (2 + len(corners))
        left, right, *shares = draft.variables(Auxiliary("share of corner"), bounds)

        def mixed(values: np.ndarray, at_anchor: np.ndarray) -> Linear:
            parts = (share * own for share, own in zip(shares, values - at_anchor, strict=True))
            return Linear.sum([whole * at_anchor, *parts])

        rise = right * ratios[-1] - left * ratios[0]
        draft.row(Auxiliary("shares of corners"), Linear.sum(shares) - whole, 0.0, 0.0)
        draft.row(
            Auxiliary("tangents' excess"), mixed(corners, start) + right - left - excess, 0.0, 0.0
        )
        draft.row(Auxiliary("tangents' cost"), cost - mixed(heights, height) - rise, 0.0)

    def _penalty(self, ratio: np.ndarray) -> np.ndarray:
        """For the robust measure, this and the crossings are per unit of s."""
        shift = ratio - 1
        if isinstance(self.measure, Entropic):
            return np.asarray((xlog1py(ratio, shift) - shift) / self.measure.risk_aversion)
        return self.chance * (shift / min(self.measure.radius, WIDEST_RADIUS)) ** 2

    def _crossing(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The w at which the tangents of two ratios cross, or at which one touches."""
        if isinstance(self.measure, Entropic):
            with np.errstate(all="ignore"):
                share = (high - low) / low
                rest = np.nan_to_num(np.log1p(share) / share, nan=0.0) + (share == 0) - 1
            return np.asarray((np.log(high) + rest) / self.measure.risk_aversion)
        return self.chance * (low + high - 2) / min(self.measure.radius, WIDEST_RADIUS) ** 2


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

    def around(self, compiled: Compiled, x: np.ndarray) -> tuple[Tangents, np.ndarray]:
        """More tangents near an answer, and where the old ones fell short."""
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
        classes = (own.around(best[compiled.classes[own.index].nodes]) for own in self.classes)
        return replace(self, classes=tuple(classes)), shortfall

    def wider(self) -> Tangents:
        """More tangents between all that there are, and further out."""
        return replace(self, classes=tuple(own.wider() for own in self.classes))

    def relaxation(self, compiled: Compiled) -> Compiled:
        """The linear program with these tangents, which follow each class's columns and rows."""
        drafts = drafts_of(compiled)
        for own in self.classes:
            own.write(drafts[own.index])
        classes = tuple(draft.finished() for draft in drafts)
        return replace(compiled, classes=classes, risk_tangents=None)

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
    tree, classes = compiled.tree, []
    children = np.bincount(tree.parent[1:], tree.path_probability[1:] > 0)
    for index, symbols in written.items():
        group = compiled.classes[index]
        if isinstance(measure := measures[group.stage - 1], Curved) and symbols.at_leaf:
            chance, ones = tree.conditional_probability[group.nodes], np.ones(group.size)
            usual = ones / 2
            if isinstance(measure, DistributionallyRobust):
                siblings = children[tree.parent[group.nodes]]
                usual = min(measure.radius, WIDEST_RADIUS) / np.sqrt(siblings) / chance
            mean = _Children(index, measure, symbols, chance, ones[None], ones)
            classes.append(mean.with_ratios([1 + shift * usual for shift in _FIRST_SHIFTS]))
    if not classes:
        return compiled
    return replace(compiled, risk_tangents=Tangents(tuple(measures), tuple(classes)))
