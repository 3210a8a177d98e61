"""Coherent risk measures, each mixed with the expectation. Here the total Z is a cost.

CVaR(Z) = min over t of  t + E[(Z - t)+] / (1 - level)          (Rockafellar and Uryasev)
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np
import pydantic

from stochalm.algebra.form import Auxiliary, Draft, Linear
from stochalm.base import Parameters, Share
from stochalm.risk._form import Form

if TYPE_CHECKING:
    from stochalm.result import Result

_THRESHOLD, _EXCESS = Auxiliary("risk threshold"), Auxiliary("excess over risk threshold")
_LIKELY_A_TAIL = 0.1  # many texts give the size of the tail in place of the level


def _below_one(level: float) -> float:
    if level == 1:
        raise ValueError("at a level of 1 no tail is left; lower it, or use the worst case")
    return level


_Level = Annotated[Share, pydantic.AfterValidator(_below_one)]


class Measure(Parameters):
    """What a program optimises in place of its expected total."""

    _first_reporting: ClassVar[int | None] = None

    @property
    def _is_expectation(self) -> bool:
        return False

    def _write(self, form: Form) -> None:
        raise NotImplementedError

    def _of_costs(self, costs: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """What ``_write`` minimises, for given totals and each row of their chances."""
        raise NotImplementedError

    def _notes(self, result: Result) -> list[str]:
        return []


class _TailMix(Measure):
    level: _Level
    weight: Share = 1.0

    @property
    def _is_expectation(self) -> bool:
        return not (self.level and self.weight)

    def _notes(self, result: Result) -> list[str]:
        if self._is_expectation or self.level > _LIKELY_A_TAIL:
            return []
        return [
            f"A level of {self.level:g} averages the worst {100 * (1 - self.level):g}%, which is "
            f"nearly the mean; for the worst {100 * self.level:g}%, write {1 - self.level:g}."
        ]

    def _excess(self, draft: Draft, value: Linear, threshold: Linear) -> Linear:
        """What the part of a value beyond the threshold adds to the measure."""
        excess = draft.variable(_EXCESS, 0.0)
        draft.row(_EXCESS, excess + threshold - value, 0.0)
        return excess * (self.weight / (1 - self.level))


class CVaR(_TailMix):
    """``(1 - weight) * expectation + weight * CVaR`` of the total.

    CVaR is the mean of the worst ``1 - level`` of the totals: of the worst 5% at a level of 0.95.
    """

    def _write(self, form: Form) -> None:
        threshold = _mixed_with_threshold(form, self.weight)
        for leaves, total in form.totals():
            assert leaves.cost is not None
            leaves.cost += self._excess(leaves, total, threshold)

    def _of_costs(self, costs: np.ndarray, chances: np.ndarray) -> np.ndarray:
        worst_first, tail = np.argsort(-costs), 1 - self.level
        inside = np.diff(np.minimum(chances[:, worst_first].cumsum(axis=1), tail), prepend=0)
        cvar = inside @ costs[worst_first] / tail
        return (1 - self.weight) * (chances @ costs) + self.weight * cvar


class NestedCVaR(_TailMix):
    """The mix of ``CVaR`` at every node, over its children: a plan that no later node regrets.

    A node's value is its term plus ``(1 - weight) * expectation + weight * CVaR`` of its
    children's values, and the root's value is optimised.
    """

    # The root's children put their part straight into the objective.
    _first_reporting = 2

    def _write(self, form: Form) -> None:
        drafts, chance = form.possible(), form.tree.conditional_probability
        thresholds = {own: own.variable(_THRESHOLD) for own in drafts if not form.is_leaf(own)}
        parts: dict[Draft, Linear] = {}  # whose mean over siblings, with the threshold, is the mix
        for draft in reversed(drafts):
            value = draft.term + thresholds.get(draft, Linear()) * self.weight
            if draft.above is None:
                draft.cost = value
                continue
            if children := {own: parts[own] for own in form.below(draft) if own in parts}:
                value += form.mean("nested risk", children, chance)
            excess = self._excess(draft, value, thresholds[draft.above])
            parts[draft] = value * (1 - self.weight) + excess
            draft.cost = parts[draft] if draft.above is form.root else Linear()


class WorstCase(Measure):
    """``(1 - weight) * expectation + weight * worst`` of the totals that can happen."""

    weight: Share = 1.0

    @property
    def _is_expectation(self) -> bool:
        return not self.weight

    def _write(self, form: Form) -> None:
        worst = _mixed_with_threshold(form, self.weight)
        for leaves, total in form.totals():
            leaves.row(Auxiliary("worst case"), worst - total, 0.0)

    def _of_costs(self, costs: np.ndarray, chances: np.ndarray) -> np.ndarray:
        worst = np.where(chances > 0, costs, -np.inf).max(axis=1)
        return (1 - self.weight) * (chances @ costs) + self.weight * worst


def _mixed_with_threshold(form: Form, weight: float) -> Linear:
    """Move a weight from the expected total to a new variable of the root."""
    threshold = form.root.variable(_THRESHOLD)
    for draft in form.drafts:
        own = threshold if draft is form.root else Linear()
        draft.cost = draft.term * (1 - weight) + own * weight
    return threshold
