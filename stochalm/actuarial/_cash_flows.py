"""Payments at known times, and their value at a flat rate or on a curve."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import ParameterError, quoted

SAME_TIME = 1e-9  # years


def finite_array(values: ArrayLike, key: str) -> np.ndarray:
    """A read-only copy of finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ParameterError("give numbers, in rows of equal length", (key,)) from None
    if not np.isfinite(array).all():
        raise ParameterError("a value is missing or infinite; give finite numbers", (key,))
    array.flags.writeable = False
    return array


def rising_times(values: ArrayLike, key: str) -> np.ndarray:
    times = finite_array(values, key)
    if times.ndim != 1 or not times.size or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ParameterError("give a list of years from now that rise from 0 or later", (key,))
    return times


def _rates(values: ArrayLike, key: str) -> np.ndarray:
    rates = finite_array(values, key)
    # A simulated path may stray above 100%, but if most rates do they are percentages.
    if (rates <= -1).any() or 2 * np.count_nonzero(rates >= 1) > rates.size:
        worst = rates.min() if rates.min() <= -1 else rates.max()
        raise ParameterError(
            f"{worst:g} is not a rate as a fraction; for {worst:g}% write {worst / 100:g}", (key,)
        )
    return rates


def _one_for_each(values: np.ndarray, count: int, key: str, each: str) -> None:
    if values.shape[-1:] != (count,):
        raise ParameterError(
            f"the shape is {values.shape}; give {count} along the last axis, one for each {each}",
            (key,),
        )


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
        _one_for_each(self.rates, len(self.maturities), "rates", "maturity")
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
            exponent = self.rates @ (-flat * self._weights(flat))
        else:
            exponent = -flat * np.log1p(self.rates @ self._weights(flat))
        return np.exp(exponent, out=exponent).reshape(self.rates.shape[:-1] + years.shape)

    def _weights(self, times: np.ndarray) -> np.ndarray:
        """How much each maturity's rate counts at each time."""
        units = np.eye(len(self.maturities))
        return np.array([np.interp(times, self.maturities, unit) for unit in units])

    def _one_plus_rate(self, times: np.ndarray) -> Any:
        return 1 + self.rates @ self._weights(times) if self.compounding == "annual" else 1.0


def as_curve(rate: ArrayLike | YieldCurve) -> YieldCurve:
    """A curve as it is, and flat yearly rates as a curve for each."""
    if isinstance(rate, YieldCurve):
        return rate
    return YieldCurve([0.0], _rates(rate, "rate")[..., None])


@dataclass(frozen=True, eq=False)
class CashFlows:
    """``amounts`` due at rising ``times``, in years from now; by default 1, 2, and so on.

    ``amounts`` has the times along its last axis. Any axes before that are paths or accounts, and
    broadcast against those of the rate. A rate is a yearly rate, an array of them, or a
    ``YieldCurve``. A result is a float, or an array over those axes.
    """

    amounts: Any
    times: Any = None

    def __post_init__(self) -> None:
        amounts = finite_array(self.amounts, "amounts")
        if not amounts.ndim or not amounts.shape[-1]:
            raise ParameterError("give a list of at least one amount", ("amounts",))
        times = np.arange(1, amounts.shape[-1] + 1) if self.times is None else self.times
        object.__setattr__(self, "amounts", amounts)
        object.__setattr__(self, "times", rising_times(times, "times"))
        _one_for_each(amounts, len(self.times), "amounts", "time")

    def discounted(self, rate: ArrayLike | YieldCurve) -> np.ndarray:
        """The present value of each payment."""
        return self.amounts * self._discount(rate)

    def present_value(self, rate: ArrayLike | YieldCurve) -> Any:
        """PV = sum_t amount_t * discount_t."""
        return _plain(np.vecdot(self._discount(rate), self.amounts))

    def duration(self, rate: ArrayLike | YieldCurve, *, modified: bool = False) -> Any:
        """Macaulay's mean time of payment or, if ``modified``, -(dPV/dr) / PV.

        On a curve, r moves all its rates alike.
        """
        curve = as_curve(rate)
        growth = curve._one_plus_rate(self.times) if modified else 1.0
        return self._mean_by_value(self.times / growth, curve)

    def convexity(self, rate: ArrayLike | YieldCurve) -> Any:
        """(d2PV/dr2) / PV."""
        curve = as_curve(rate)
        later = self.times + (curve.compounding == "annual")
        growth = curve._one_plus_rate(self.times)
        return self._mean_by_value(self.times * later / growth**2, curve)

    def grouped(self, ends: ArrayLike, *, rate: ArrayLike | YieldCurve = 0.0) -> CashFlows:
        """The payments of each period as one, at the period's end.

        A period includes its end, and the first starts now. The last also takes all later
        payments. Each payment moves to its new time with interest at ``rate``, so the present
        value at that rate stays as it is; at 0 the amounts are plain sums.
        """
        ends = rising_times(ends, "ends")
        period = np.searchsorted(ends[:-1], self.times - SAME_TIME)
        curve = as_curve(rate)
        values = self.discounted(curve) @ (period[:, None] == np.arange(len(ends)))
        return CashFlows(values / curve.discount(ends), ends)

    def _discount(self, rate: ArrayLike | YieldCurve) -> np.ndarray:
        curve = as_curve(rate)
        mine, its = self.amounts.shape[:-1], curve.rates.shape[:-1]
        try:
            np.broadcast_shapes(mine, its)
        except ValueError:
            raise ParameterError(
                f"the rates have paths of shape {its}, and the amounts {mine}; make them match",
                ("rate",),
            ) from None
        return curve.discount(self.times)

    def _mean_by_value(self, figures: np.ndarray, curve: YieldCurve) -> Any:
        values = self.discounted(curve)
        total = values.sum(axis=-1)
        if (np.abs(total) <= 1e-12 * np.abs(values).sum(axis=-1)).any():
            raise ParameterError(
                "the present value is 0, so there is no duration or convexity; value the inflows "
                "and outflows apart"
            )
        return _plain(np.vecdot(values, figures) / total)


def _plain(values: Any) -> Any:
    return float(values) if np.ndim(values) == 0 else values
