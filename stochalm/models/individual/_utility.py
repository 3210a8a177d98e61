"""Power utility of wealth, and the interview that finds its exponent."""

import logging
import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pydantic
import pyomo.core as pyo

from stochalm.base import ParameterError, Parameters, Positive
from stochalm.blocks import add_concave

logger = logging.getLogger(__name__)

# Where the first tangents touch, as multiples of the reference wealth.
_FIRST_WEALTHS = (0.125, 0.25, 0.5, 1, 2, 4, 8)


class Interview(Parameters):
    """Sure sums that a client finds as good as even bets, which halve the utility scale in rounds.

    Nothing has utility 0 and ``prize`` has utility 1, so in rising order the sums' utilities are
    evenly spaced between those.
    """

    prize: Positive
    sure_sums: tuple[Positive, ...]

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.sure_sums)
        if not count or count & (count + 1):
            raise ParameterError(
                f"there are {count}; whole rounds of the interview give 1, 3, 7 or 15",
                ("sure_sums",),
            )
        if any(low >= high for low, high in pairwise([*self.sure_sums, self.prize])):
            raise ParameterError("list them in rising order, all below the prize", ("sure_sums",))
        return self

    @cached_property
    def risk_aversion(self) -> float:
        """1 - k, for the k in (0, 1] with which (sum / prize)^k fits best by least squares."""
        from scipy.optimize import minimize_scalar

        shares = np.divide(self.sure_sums, self.prize)

        def misfit(exponent: float) -> float:
            return float(np.sum((shares**exponent - self.utilities) ** 2))

        # Inconsistent answers can give several local minima.
        grid = np.geomspace(1e-4, 1, 400)
        best = int(np.argmin([misfit(exponent) for exponent in grid]))
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(misfit, bounds=around, options={"xatol": 1e-10}).x
        if misfit(1) > misfit(found):
            return float(1 - found)
        logger.warning("the interview shows no aversion to risk, so wealth counts at face value")
        return 0.0

    @property
    def utilities(self) -> np.ndarray:
        return np.linspace(0, 1, len(self.sure_sums) + 2)[1:-1]


class Utility(NamedTuple):
    """R (1 + ((W / R)^k - 1) / k), with k = 1 - aversion: it has value R and slope 1 at R.

    So it is in money, is W itself for k = 1, and tends to R (1 + log(W / R)) as k goes to 0.
    Below a ``floor`` it goes on along its tangent.
    """

    aversion: float
    reference: Any
    floor: float | None

    def add(self, m: Any) -> Any:
        """Put the utility of ``m.wealth`` on the node, and return it."""
        if not self.aversion:
            return m.wealth
        points = [multiple * self.reference for multiple in _FIRST_WEALTHS]
        m.valued_wealth = wealth = pyo.Var(bounds=(0 if self.floor is None else None, None))
        m.valuation = pyo.Constraint(expr=wealth == m.wealth)
        utility = self._power(wealth, pyo.log)
        if self.floor is not None:
            utility = pyo.Expr_if(wealth >= self.floor, utility, self._tangent(wealth, pyo.log))
            points.append(self.floor)
        return add_concave(m, "utility", utility, points=points)

    def certainty_equivalent(self, wealth: np.ndarray, chance: np.ndarray) -> float:
        """The sure wealth with the same expected utility."""
        wealth, chance = wealth[chance > 0], chance[chance > 0]
        if not self.aversion:
            return float(chance @ wealth)
        utility = self._power(np.maximum(wealth, self.floor or 0), np.log)
        if self.floor is not None:
            utility = np.where(wealth < self.floor, self._tangent(wealth, np.log), utility)
            excess = chance @ utility - self._power(self.floor, np.log)
            if excess < 0:
                return float(self.floor + excess * (self.floor / self.reference) ** self.aversion)
        gain, exponent = chance @ utility / self.reference - 1, 1 - self.aversion
        ratio = math.exp(gain) if self._is_log else (1 + exponent * gain) ** (1 / exponent)
        return float(self.reference * ratio)

    @property
    def _is_log(self) -> bool:
        # Closer than this, the power form is mostly rounding.
        return abs(self.aversion - 1) < 1e-6

    def _power(self, wealth: Any, log: Any) -> Any:
        ratio, exponent = wealth / self.reference, 1 - self.aversion
        gain = log(ratio) if self._is_log else (ratio**exponent - 1) / exponent
        return self.reference * (1 + gain)

    def _tangent(self, wealth: Any, log: Any) -> Any:
        slope = (self.floor / self.reference) ** -(1 if self._is_log else self.aversion)
        return self._power(self.floor, log) + slope * (wealth - self.floor)
