"""Expected utility, with the utility replaced by as few chords as keep a stated error."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
import pydantic

from stochalm.base import Number, ParameterError, Positive, quoted
from stochalm.parallel import RankGroup, ranks_of
from stochalm.result import Result, solution_of
from stochalm.risk._measures import Measure
from stochalm.risk._reformulation import Expression, Reformulation
from stochalm.trees import part_of

_logger = logging.getLogger(__name__)

_MOST_CHORDS = 500
_POINTS_CHECKED = 257
_WIDEST_SLOPES = 1e12  # the steepest over the flattest


class Utility(Measure):
    """The expected utility of the gain: the total of a ``"max"`` program, or minus that of a "min".

    Args:
        function: ``"power"`` (the logarithm at a ``risk_aversion`` of 1), ``"exponential"``, or
            any concave, rising function of one number.
        risk_aversion: relative for ``"power"``; per unit of the total for ``"exponential"``.
        between: the least and the greatest gain that the approximation must cover.
        error: in units of the total. The plan's certainty equivalent is within this of the best.
    """

    function: Literal["power", "exponential"] | Callable[[float], float]
    risk_aversion: Positive | None = None
    between: tuple[Number, Number]
    error: Positive

    @pydantic.field_validator("function", mode="before")
    @classmethod
    def _known(cls, function: Any) -> Any:
        if callable(function) or function in ("power", "exponential"):
            return function
        raise ValueError(f'{quoted(function)} is no utility; give "power" or "exponential"')

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.between
        if callable(self.function) != (self.risk_aversion is None):
            own = "your function has its own; leave this out"
            cause = own if callable(self.function) else "this key is required; add it"
            raise ParameterError(cause, ("risk_aversion",))
        if low >= high:
            raise ParameterError("give the least gain and then a greater one", ("between",))
        if self.function == "power" and low <= 0:
            raise ParameterError(
                'power utility needs gains above 0; start higher, or use "exponential"',
                ("between",),
            )
        self._require_concave()
        self._corners  # noqa: B018 (refuses too small an error)
        return self

    def _of(self, gain: float) -> float:
        aversion, gain = self.risk_aversion or 0.0, float(gain)
        try:
            if callable(self.function):
                utility = float(self.function(gain))
            elif self.function == "exponential":
                utility = -math.exp(-aversion * gain) / aversion
            elif gain <= 0:
                utility = math.nan
            else:
                utility = (
                    math.log(gain) if aversion == 1 else gain ** (1 - aversion) / (1 - aversion)
                )
        except (ArithmeticError, ValueError, TypeError) as error:
            cause = f"{type(error).__name__}: {error}"
        else:
            if math.isfinite(utility):
                return utility
            cause = str(utility)
        raise ParameterError(
            f"the utility of {gain:g} is no number ({cause}); narrow this", ("between",)
        )

    def _require_concave(self) -> None:
        gains = np.linspace(*self.between, _POINTS_CHECKED)
        utilities = np.array([self._of(gain) for gain in gains])
        steps, rounding = np.diff(utilities), 1e-13 * np.abs(utilities).max()
        if not callable(self.function):
            if not steps[-1] * _WIDEST_SLOPES > steps[0] > 0:
                raise ParameterError(
                    "the utility is all but flat over part of this; narrow it, or lower "
                    "risk_aversion",
                    ("between",),
                )
            return
        for shape, faults in (
            ("does not rise", np.append(steps[0] <= 0, steps < -rounding)),
            ("is not concave", np.append(False, np.diff(steps) > rounding)),
        ):
            if faults.any():
                raise ParameterError(
                    f"it {shape} near {gains[np.argmax(faults)]:g}; give a concave, rising one",
                    ("function",),
                )

    @property
    def _corners(self) -> tuple[float, ...]:
        corners = [self.between[0]]
        while corners[-1] < self.between[1]:
            if len(corners) > _MOST_CHORDS:
                raise ParameterError(
                    f"this takes more than {_MOST_CHORDS} variables at each leaf; allow more, or "
                    "narrow between",
                    ("error",),
                )
            corners.append(self._chord_end(corners[-1]))
        return tuple(corners)

    def _chord_end(self, start: float) -> float:
        """The longest chord from a point is the tangent to the curve moved right by the error."""
        from scipy.optimize import brentq, minimize_scalar

        base, reach = self._of(start), self.between[1] - start

        def slope(width: float, shift: float = 0.0) -> float:
            return (self._of(start + width) - base) / (width + shift)

        tangent = minimize_scalar(
            lambda width: -slope(width, self.error),
            bounds=(0, reach),
            options={"xatol": 1e-9 * min(self.error, reach)},
        )
        if slope(reach) >= -tangent.fun:
            return self.between[1]
        return start + float(brentq(lambda width: slope(width) + tangent.fun, tangent.x, reach))

    def _chords(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corners, their utilities, and the slopes between them."""
        corners = np.array(self._corners)
        utilities = np.array([self._of(corner) for corner in corners])
        return corners, utilities, np.diff(utilities) / np.diff(corners)

    def reformulate(self, program: Reformulation) -> Expression:
        # Counted down from the greatest gain, the terms are no larger than their sum.
        corners, utilities, slopes = (part[::-1] for part in self._chords())
        lower, upper = np.zeros(len(slopes)), -np.diff(corners)
        lower[0], upper[-1] = -math.inf, math.inf
        bounds = zip(lower, upper, strict=True)
        chords = [program.leaf_variable(*own, _name="utility chord") for own in bounds]
        program.add_constraint(sum(chords) - program.total == corners[0], _name="utility chord")
        costs = [chord * slope for chord, slope in zip(chords, slopes, strict=True)]
        return sum(costs[1:], costs[0] - float(utilities[0]))

    def value(self, costs: np.ndarray, probabilities: np.ndarray) -> Any:
        (corners, utilities, slopes), gains = self._chords(), np.negative(costs)
        chord = np.searchsorted(corners[1:-1], gains)
        return -np.dot(probabilities, utilities[chord] + slopes[chord] * (gains - corners[chord]))

    def certainty_equivalent(self, result: Result) -> float:
        """The sure total that is worth as much as a result's totals, by the exact utility.

        It is NaN if some gain has no utility. On ranks that hold parts of the tree, all must ask.
        """
        from scipy.optimize import brentq

        gains, chances, (least, most), ranks = _gains(result)
        try:
            own = float(chances @ [self._of(gain) for gain in gains.tolist()])
        except ParameterError:
            own = math.nan
        if math.isnan(mean := float(ranks.allreduce_sum([own])[0])):
            return math.nan
        mean = min(max(mean, self._of(least)), self._of(most))
        if mean == self._of(least):
            return -solution_of(result).sign * least
        sure = brentq(lambda gain: self._of(gain) - mean, least, most, xtol=1e-12 * (most - least))
        return -solution_of(result).sign * float(sure)


def utility_notes(utility: Utility, result: Result) -> list[str]:
    """What a solution is worth for sure, or that its gains have left the range."""
    (least, most), (low, high) = _gains(result)[2], utility.between
    slack = 1e-6 * (high - low)
    if low - slack <= least and most <= high + slack:
        sure = utility.certainty_equivalent(result)
        return [f"The objective is a utility; the plan is worth a sure total of {sure:.6g}."]
    warning = (
        f"The gains run from {least:.6g} to {most:.6g}, but the utility keeps its error only "
        f"between {low:g} and {high:g}, and is a straight line beyond. Widen that range."
    )
    _logger.warning("%s", warning)
    return [warning]


def _gains(result: Result) -> tuple[np.ndarray, np.ndarray, tuple[float, float], RankGroup]:
    """This rank's possible gains, their chances, the range over all ranks, and the ranks."""
    tree = result.tree
    ranks, counts = ranks_of(part_of(tree)), tree.path_probability > 0
    solution = solution_of(result)
    gains = -solution.sign * solution.running_totals()[counts & tree.is_leaf]
    loss, most = ranks.allreduce_max(
        [side.max(initial=-math.inf) for side in (-gains, gains)]
    ).tolist()
    return gains, tree.path_probability[counts & tree.is_leaf], (-loss, most), ranks
