"""A risk measure in the rolling-horizon test: its estimate from the paths, and its caveats."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochalm.base import counted
from stochalm.program import Program, problem_of
from stochalm.risk import CVaR, Measure, NestedCVaR, NestedMeasure, Utility, WorstCase, values_of

_RESAMPLES, _MOST_AT_ONCE = 2000, 1 << 20
_FEWEST_IN_TAIL = 10


def untestable_risk(program: Program) -> str | None:
    """Why paths cannot test this program's risk terms, if that is so."""
    if program.constraints:
        return (
            "a constraint on a mean or a chance binds many paths together, and does not say what "
            "one of them must keep to once it is under way; test it without (in a study, --set "
            "'constraints=[]'), or use a risk measure or a cost of shortfall"
        )
    if isinstance(program.risk, NestedMeasure) and not problem_of(program).is_risk_neutral:
        name = "nested CVaR" if isinstance(program.risk, NestedCVaR) else "a nested measure"
        return (
            f"{name} needs each node's children, so no sample of paths gives its value; test "
            "CVaR of the total (in a study, --set risk.kind=cvar)"
        )
    return None


@dataclass(frozen=True)
class SampledRisk:
    """The program's measure, over the totals of the test's paths."""

    measure: Measure
    sign: float  # 1 if the objective is minimised
    seed: int
    solves_again: bool = True  # or else one policy is followed throughout

    def estimate(
        self, totals: np.ndarray, rival: np.ndarray | None, chance: np.ndarray, confidence: float
    ) -> tuple[float, float, float]:
        """The measure, or its advantage over a rival's, with a percentile bootstrap interval.

        Both are taken on the same resamples, of the paths that both finished.
        """
        known = ~np.isnan(totals if rival is None else totals + rival)
        chance, count = chance[known], int(known.sum())

        def values(times_drawn: np.ndarray) -> np.ndarray:
            chances = times_drawn * chance / (times_drawn @ chance)[:, None]
            own = values_of(self.measure, self.sign * totals[known], chances)
            if rival is None:
                return self.sign * own
            return values_of(self.measure, self.sign * rival[known], chances) - own

        value = float(values(np.ones((1, count)))[0]) if count else math.nan
        if count < 2:
            return value, math.nan, math.nan
        rng, even = np.random.default_rng(self.seed), np.full(count, 1 / count)
        parts = np.array_split(range(_RESAMPLES), 1 + _RESAMPLES * count // _MOST_AT_ONCE)
        again = np.concatenate([values(rng.multinomial(count, even, len(part))) for part in parts])
        low, high = np.quantile(again, [(1 - confidence) / 2, (1 + confidence) / 2]).tolist()
        return value, low, high

    def notes(self, totals: np.ndarray) -> Iterator[str]:
        """What to know of the estimates. The totals have a row for each strategy."""
        measure, finished = self.measure, np.sum(~np.isnan(totals), axis=1)
        anew = " At each date a path optimises it anew, given its own past." * self.solves_again
        yield f"The objective is the program's risk measure, taken over the paths' totals.{anew}"
        is_worst = isinstance(measure, WorstCase) and measure.weight == 1
        if self.solves_again and not (is_worst or isinstance(measure, Utility)):
            yield (
                "Solving again for this measure of the total is not time-consistent: each date "
                "guards against the worst of what is still possible, not the root's worst. So even "
                "an exact tree may miss its promise, and a rival may do better."
            )
        if isinstance(measure, CVaR):
            count = int(finished[finished > 0].min(initial=totals.shape[1]))
            if count < (needed := math.ceil(_FEWEST_IN_TAIL / (1 - measure.level) - 1e-6)):
                yield (
                    f"There are too few paths for the tail: the worst "
                    f"{100 * (1 - measure.level):g}% of {counted(count, 'path')} are fewer than "
                    f"{_FEWEST_IN_TAIL}. The measure tends to look too good, and its intervals too "
                    f"narrow; follow at least {needed:,}."
                )
        if isinstance(measure, WorstCase):
            yield (
                "Any sample has too few paths for the worst case: more may find a worse total, and "
                "the intervals cannot allow for one."
            )
        if isinstance(measure, Utility):
            (low, high), gains = measure.between, -self.sign * totals
            slack = 1e-6 * (high - low)
            if np.any((gains < low - slack) | (gains > high + slack)):
                yield (
                    f"The paths' gains run from {np.nanmin(gains):.6g} to {np.nanmax(gains):.6g}, "
                    f"but the utility is a straight line outside {low:g} to {high:g}, which "
                    "flatters them. Widen that range."
                )
        if not isinstance(measure, Utility) and finished.min() < totals.shape[1]:
            yield "The paths that failed are likely among the worst, which the measure is about."
