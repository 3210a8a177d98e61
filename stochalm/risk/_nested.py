"""Nested measures beyond CVaR. Z holds the values of a node's children, and p their probabilities.

entropic(Z) = log(p . exp(g Z)) / g
robust(Z)   = max of q . Z  over probabilities q with |q - p| <= radius
"""

from collections.abc import Mapping
from typing import Annotated, Any, NoReturn

import numpy as np
import pydantic

from stochalm.base import Amount, ParameterError, Positive, Share, quoted
from stochalm.risk._measures import Measure, NestedMeasure, WorstCase
from stochalm.risk._reformulation import Expression, Reformulation

WIDEST_RADIUS = 2.0  # no two probability vectors are this far apart


class NestedWorstCase(NestedMeasure):
    """At every node, ``(1 - weight) * expectation + weight * worst`` of its children's values."""

    weight: Share = 1.0
    """Of the worst child that can happen. The rest is the expectation's."""

    def reformulate(self, program: Reformulation) -> Expression:
        return WorstCase(weight=self.weight).reformulate(program)

    def reweight(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        chances = np.asarray(probabilities, dtype=float)
        mixed = (1 - self.weight) * chances
        mixed[np.where(chances > 0, costs, -np.inf).argmax()] += self.weight
        return mixed


class Entropic(NestedMeasure):
    """At every node, ``log(E[exp(g * Z)]) / g`` of its children's costs Z.

    Used at every stage, it is also that measure of the total: the sure cost that is as bad under
    exponential utility. It is convex but not coherent, so ``value`` is below the reweighted mean.
    """

    risk_aversion: Positive
    """The ``g`` above, per unit of the total."""

    def reformulate(self, program: Reformulation) -> NoReturn:
        _refuse_as_linear(self)

    def reweight(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        tilted = probabilities * np.exp(self._exponents(costs, probabilities)[1])
        return np.asarray(tilted / tilted.sum())

    def value(self, costs: np.ndarray, probabilities: np.ndarray) -> float:
        worst, exponents = self._exponents(costs, probabilities)
        mean = np.dot(probabilities, np.exp(exponents))
        # Near 1, the mean has lost the digits that a small risk aversion divides up again.
        log = np.log1p(np.dot(probabilities, np.expm1(exponents))) if mean > 0.5 else np.log(mean)
        return float(worst + log / self.risk_aversion)

    def _exponents(self, costs: np.ndarray, probabilities: np.ndarray) -> tuple[float, np.ndarray]:
        """The worst cost that can happen, and exponents that are counted down from it."""
        possible = np.where(np.greater(probabilities, 0), costs, -np.inf)
        worst = possible.max()
        with np.errstate(over="ignore"):
            return worst, self.risk_aversion * (possible - worst)


class DistributionallyRobust(NestedMeasure):
    """At every node, the worst mean of its children's values over probabilities near their own.

    This is the measure of Philpott, de Matos and Kapelevich (2018). Children of probability 0
    stay impossible.
    """

    radius: Amount
    """The Euclidean distance by which the vector of the children's probabilities may be wrong."""

    def reformulate(self, program: Reformulation) -> NoReturn:
        _refuse_as_linear(self)

    def reweight(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        # Step along the centred costs to the edge of the ball. Whatever that makes negative is 0
        # at the optimum too, so its probability is shared out, and the step is taken again.
        costs, given = np.asarray(costs, dtype=float), np.asarray(probabilities, dtype=float)
        kept = given > 0
        while True:
            worst = np.where(kept, given + given[~kept].sum() / kept.sum(), 0.0)
            if not (spread := np.ptp(costs[kept])) > 0:
                return worst
            direction = (costs[kept] - costs[kept].max()) / spread
            direction -= direction.mean()
            left = min(self.radius, WIDEST_RADIUS) ** 2 - np.sum((worst - given) ** 2)
            worst[kept] += direction * np.sqrt(max(left, 0) / (direction @ direction))
            if worst.min() >= 0:
                return worst
            kept &= worst > 0


def _refuse_as_linear(measure: Measure) -> NoReturn:
    raise ParameterError(
        f"{type(measure).__name__} has no linear form, so it cannot be part of another measure's; "
        "use it alone, or in ByStage"
    )


def _for_one_stage(measure: Any) -> Any:
    if isinstance(measure, ByStage):
        raise ValueError("this is itself by stage; give the measure of one stage")
    if not isinstance(measure, NestedMeasure | None):
        raise ValueError(
            f"{quoted(measure)} is not a nested measure; give one such as NestedCVaR(level=0.9), "
            'which is the kind "nested-cvar"'
        )
    return measure


_OfStage = Annotated[NestedMeasure | None, pydantic.BeforeValidator(_for_one_stage)]


class ByStage(NestedMeasure):
    """A nested measure for each stage. The stage is that of the node that judges its children."""

    measures: Mapping[int, _OfStage]
    """By stage, from 0 at the root. None is the mean."""
    default: _OfStage = None
    """For all other stages."""

    @pydantic.field_validator("measures", mode="before")
    @classmethod
    def _by_number(cls, measures: Any) -> Any:
        if not isinstance(measures, Mapping):
            raise ValueError("give a measure for each stage, as in {0: NestedCVaR(level=0.9)}")
        for stage in measures:
            if isinstance(stage, bool) or not isinstance(stage, int | np.integer) or stage < 0:
                raise ValueError(f"{quoted(stage)} is no stage; give a whole number from 0 up")
        return measures

    def __hash__(self) -> int:
        return hash((frozenset(self.measures.items()), self.default))

    def at_stage(self, stage: int | None) -> NestedMeasure | None:
        if stage is None:
            raise ParameterError(
                "a measure by stage needs every node to have one stage, which is not so on or "
                "after a cycle, or where paths of different lengths meet; give one measure for all"
            )
        return self.measures.get(stage, self.default)

    def reformulate(self, program: Reformulation) -> NoReturn:
        _refuse_without_stage()

    def reweight(self, costs: np.ndarray, probabilities: np.ndarray) -> NoReturn:
        _refuse_without_stage()


def _refuse_without_stage() -> NoReturn:
    raise ParameterError("this measure differs by stage; ask its at_stage(stage)")


def require_stages(measure: Measure | None, last: int) -> None:
    """Refuse a measure for a stage that judges nothing, in a program whose last stage is this."""
    for stage in measure.measures if isinstance(measure, ByStage) else ():
        if stage >= last:
            remedy = f"give stages from 0 to {last - 1}" if last else "leave the measure out"
            raise ParameterError(
                f"no node of stage {stage} has children to judge; {remedy}",
                ("risk", "measures", str(stage)),
            )
