"""Zero rates by maturity, and the discount factors that follow from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import ParameterError, check_last_axis, finite_array, quoted, rising_times


@dataclass(frozen=True, eq=False)
class YieldCurve:
    """Zero rates at rising ``maturities``, linear between them and flat beyond the ends.

    ``rates`` has the maturities along its last axis. Any axes before that are paths.
    """

    maturities: Any
    rates: Any
    _: KW_ONLY
    compounding: Literal["annual", "continuous"] = "annual"

    def __post_init__(self) -> None:
        object.__setattr__(self, "maturities", rising_times(self.maturities, "maturities"))
        object.__setattr__(self, "rates", _rates(self.rates, "rates"))
        check_last_axis(self.rates, len(self.maturities), "rates", "maturity")
        if self.compounding not in ("annual", "continuous"):
            raise ParameterError(
                f'{quoted(self.compounding)} is unknown; give "annual" or "continuous"',
                ("compounding",),
            )

    def discount(self, times: ArrayLike) -> np.ndarray:
        """What 1 at each of the times is worth now, with the paths' axes first."""
        years = finite_array(times, "times")
        flat = years.ravel()
        if self.compounding == "continuous":
            exponent = self.rates @ (-flat * _weights(self, flat))
        else:
            exponent = -flat * np.log1p(self.rates @ _weights(self, flat))
        return np.exp(exponent, out=exponent).reshape(self.rates.shape[:-1] + years.shape)


def _weights(curve: YieldCurve, times: np.ndarray) -> np.ndarray:
    """How much each maturity's rate counts at each time."""
    return np.array([np.interp(times, curve.maturities, u) for u in np.eye(len(curve.maturities))])


def one_plus_rate(curve: YieldCurve, times: np.ndarray) -> Any:
    """What a modified duration divides by: 1 + rate, or 1 if compounding is continuous."""
    return 1 + curve.rates @ _weights(curve, times) if curve.compounding == "annual" else 1.0


def as_curve(rate: ArrayLike | YieldCurve) -> YieldCurve:
    """A curve as it is, and flat yearly rates as a curve for each."""
    if isinstance(rate, YieldCurve):
        return rate
    return YieldCurve([0.0], _rates(rate, "rate")[..., None])


def _rates(values: ArrayLike, key: str) -> np.ndarray:
    rates = finite_array(values, key)
    # A simulated path may stray above 100%, but if most rates do they are percentages.
    if (rates <= -1).any() or 2 * np.count_nonzero(rates >= 1) > rates.size:
        worst = rates.min() if rates.min() <= -1 else rates.max()
        raise ParameterError(
            f"{worst:g} is not a rate as a fraction; for {worst:g}% write {worst / 100:g}", (key,)
        )
    return rates
