"""ARMA(1,1) log returns with GJR-GARCH(1,1) variances and constant correlations."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from stochalm.base import Amount, Matrix, ParameterError, Positive, Vector, counted, quoted
from stochalm.errors import InputError
from stochalm.trees.markets._correlation import cholesky, mixed, std_and_correlation
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of, spread_of
from stochalm.trees.markets._market import Data, Distribution, Moments
from stochalm.trees.markets._named import NamedMarket, fitting

_COEFFICIENTS = ("mean", "ar", "ma", "omega", "alpha", "gamma", "beta")
_FEWEST_ROWS = 50


class Garch(NamedMarket):
    """Log returns r whose variance h clusters, and may rise more after a fall.

    A prime marks the step before, and z is standard normal (Glosten, Jagannathan and Runkle, 1993):

        r = mean + ar (r' - mean) + ma e' + e,      e = sqrt(h) z
        h = omega + (alpha + gamma [e' < 0]) e'^2 + beta h'

    The tree also holds the next step's ``variance.<asset>`` (h) and ``forecast.<asset>`` (E r),
    and ``log_growth.<asset>``, the period's log return, which is what moment matching matches.

    Args:
        mean, omega, alpha, beta: a number for each asset.
        ar, ma, gamma: likewise, and 0 by default.
        correlation: of z.
        initial_variance, initial_forecast: at the root; by default their long-run values.
    """

    mean: Vector
    omega: tuple[Positive, ...]
    alpha: tuple[Amount, ...]
    beta: tuple[Amount, ...]
    gamma: Vector | None = None
    ar: Vector | None = None
    ma: Vector | None = None
    correlation: Matrix | None = None
    initial_variance: tuple[Positive, ...] | None = None
    initial_forecast: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_lengths(*_COEFFICIENTS, "initial_variance", "initial_forecast")
        self._check_fractions("mean", all_are_rates=True)
        self._check_correlation(self.correlation)
        _, ar, _, _, alpha, gamma, _ = self._coefficients()
        faults = {
            "ar": (np.abs(ar) >= 1, "returns would explode; keep it between -1 and 1"),
            "gamma": (alpha + gamma < 0, "a variance could turn negative; keep it above -alpha"),
            "beta": (
                self._persistence() >= 1,
                "alpha + gamma / 2 + beta must be below 1; lower it",
            ),
        }
        for key, (wrong, cause) in faults.items():
            if wrong.any():
                raise ParameterError(cause, (key, int(wrong.argmax())))
        return self

    def _coefficients(self) -> np.ndarray:
        return np.array([getattr(self, key) or [0.0] * len(self.mean) for key in _COEFFICIENTS])

    def _persistence(self) -> np.ndarray:
        alpha, gamma, beta = self._coefficients()[4:]
        return alpha + gamma / 2 + beta

    @classmethod
    @fitting()
    def fit(
        cls,
        history: Any,
        *,
        frequency: float = ONE_UNLESS_DATED,
        prices: bool = False,
        shrink: bool = False,
        percent: Percent = None,
    ) -> Self:
        """The Gaussian quasi-maximum-likelihood fit, starting from the end of the history.

        The mean is the sample's. The arguments are those of ``Normal.fit``.
        """
        past = History.read(history, frequency, prices, percent)
        logs = past.logs()
        if len(logs) < _FEWEST_ROWS:
            raise InputError(
                f"the history has {counted(len(logs), 'step')}; GARCH needs {_FEWEST_ROWS}"
            )
        fits = [_fitted(series, name) for series, name in zip(logs.T, past.columns, strict=True)]
        values: dict[str, Any] = {key: [fit[key] for fit, _ in fits] for key in fits[0][0]}
        mean = mean_of(logs, shrink)
        values["initial_forecast"] = (mean + values["initial_forecast"]).tolist()
        correlation = spread_of(np.column_stack([z for _, z in fits]))["correlation"]
        return cls(
            **past.names,
            **values,
            frequency=past.frequency,
            mean=mean.tolist(),
            correlation=correlation,
        )

    def root(self) -> Mapping[str, Any]:
        variance = self.initial_variance or (self.omega / (1 - self._persistence())).tolist()
        return self._state(self.initial_forecast or self.mean, variance)

    def _state(self, forecast: Any, variance: Any) -> dict[str, Any]:
        names = self._state_names("forecast") + self._state_names("variance")
        return dict(zip(names, [*forecast, *variance], strict=True))

    def _stacked(self, data: Data, key: str) -> np.ndarray:
        return np.stack([data[name] for name in self._state_names(key)])

    def distribution(self, nodes: Data, years: float) -> Distribution:
        size, steps = len(self.mean), self._whole_steps(years)
        start = self._stacked(nodes, "forecast"), self._stacked(nodes, "variance")
        factor = cholesky(self._correlation_matrix(self.correlation))
        coefficients = self._coefficients()[..., None, None]

        def draw(shocks: np.ndarray) -> Data:
            (forecast, variance), total = start, np.zeros((size, *shocks.shape[1:]))
            for normals in np.split(shocks, steps):
                surprise = np.sqrt(variance) * mixed(factor, normals)
                total += forecast + surprise
                forecast, variance = _next(coefficients, forecast, variance, surprise)
            growth = dict(zip(self._state_names("log_growth"), total, strict=True))
            return growth | self._state(forecast, variance)

        return Distribution(size * steps, draw, self._moments(*start, steps))

    def _moments(self, forecast: np.ndarray, variance: np.ndarray, steps: int) -> Moments:
        """Those of the period's log returns.

        Over several steps the correlations take sqrt(E h_i E h_j) for E sqrt(h_i h_j), which has
        no closed form. The means and deviations are exact.
        """
        mean, ar, ma, omega = self._coefficients()[:4]
        persistence = self._persistence()
        carried = (1 - ar ** np.arange(steps + 1)[:, None]) / (1 - ar)
        weight = 1 + (ar + ma) * carried[-2::-1]
        long_run, decay = omega / (1 - persistence), persistence ** np.arange(steps)[:, None]
        expected = long_run + (variance[..., 0].T[:, None] - long_run) * decay
        exposure = weight * np.sqrt(expected)
        covariance = np.einsum("nsi,nsj->nij", exposure, exposure)
        std, correlation = std_and_correlation(
            covariance * self._correlation_matrix(self.correlation)
        )
        return Moments(
            self._state_names("log_growth"),
            steps * mean + carried[-1] * (forecast[..., 0].T - mean),
            std,
            correlation=correlation,
            skewness=0 if steps == 1 else None,
            kurtosis=3 if steps == 1 else None,
            order=2,
        )

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        total = self._stacked(children, "log_growth")
        derived = self._by_name(np.expm1(total))
        if self._whole_steps(years) == 1:
            # A method may have moved the return, and the state must follow it.
            forecast, variance = self._stacked(nodes, "forecast"), self._stacked(nodes, "variance")
            coefficients = self._coefficients()[..., None, None]
            derived |= self._state(*_next(coefficients, forecast, variance, total - forecast))
        return derived


def _next(
    coefficients: np.ndarray, forecast: np.ndarray, variance: np.ndarray, surprise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mean, ar, ma, omega, alpha, gamma, beta = coefficients
    return (
        mean + ar * (forecast - mean) + (ar + ma) * surprise,
        omega + (alpha + gamma * (surprise < 0)) * surprise**2 + beta * variance,
    )


def _fitted(series: np.ndarray, name: str) -> tuple[dict[str, float], np.ndarray]:
    """The coefficients of one asset about a mean of 0, and its standardised residuals."""
    from scipy.optimize import minimize
    from scipy.signal import lfilter

    if np.ptp(series) < 1e-14:
        raise InputError(f"{quoted(name)} never varies in the history; leave it out of GARCH")
    scale = float(series.std())
    x = (series - series.mean()) / scale

    def filtered(guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ar, ma, omega, after_rise, after_fall, beta = guess
        e = lfilter([1, -ar], [1, ma], x)
        news = omega + np.where(e < 0, after_fall, after_rise) * e**2
        return e, lfilter([1], [1, -beta], np.concatenate([[1.0], news]))

    def deviance(guess: np.ndarray) -> float:
        e, h = filtered(guess)
        return np.mean(np.log(h[:-1]) + e**2 / h[:-1])

    best = minimize(
        deviance,
        [0, 0, 0.1, 0.1, 0.1, 0.8],
        method="SLSQP",
        bounds=[(-0.98, 0.98), (-0.98, 0.98), (1e-6, 10), (0, 1), (0, 1), (0, 0.999)],
        constraints={"type": "ineq", "fun": lambda g: 0.999 - (g[3] + g[4]) / 2 - g[5]},
        options={"maxiter": 500, "ftol": 1e-10},
    )
    if not best.success:
        raise InputError(
            f"GARCH could not be fitted to {quoted(name)} ({best.message}); check the history "
            "for wrong values, or state the coefficients"
        )
    ar, ma, omega, after_rise, after_fall, beta = best.x.tolist()
    e, h = filtered(best.x)
    coefficients = {"ar": ar, "ma": ma, "omega": omega * scale**2, "beta": beta}
    coefficients |= {"alpha": after_rise, "gamma": after_fall - after_rise}
    coefficients["initial_variance"] = float(h[-1]) * scale**2
    coefficients["initial_forecast"] = float(ar * x[-1] + ma * e[-1]) * scale
    return coefficients, e / np.sqrt(h[:-1])
