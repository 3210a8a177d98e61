"""Independent periods with Student's t law."""

from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import Number, ParameterError, suggestion
from stochalm.trees.markets._correlation import cholesky, is_semidefinite, mixed
from stochalm.trees.markets._history import History, shape_of
from stochalm.trees.markets._independent import _Independent
from stochalm.trees.markets._market import Data, Distribution

Degrees = Annotated[Number, Field(gt=2)]


class StudentT(_Independent):
    """Simple returns with Student's t law over every period, and so with joint extremes.

    Normal variables are divided by square roots of chi-square ones that move together. ``std`` is
    the standard deviation, not the scale.

    Args:
        degrees_of_freedom: a number above 2, or a dict by asset; assets left out are normal.
    """

    degrees_of_freedom: Degrees | dict[str, Degrees]

    @model_validator(mode="after")
    def _check_degrees(self) -> Self:
        names = self.assets or self.columns
        if isinstance(self.degrees_of_freedom, dict):
            for name in sorted(self.degrees_of_freedom.keys() - set(names)):
                raise ParameterError(
                    f"there is no such asset; {suggestion(name, names)}",
                    ("degrees_of_freedom", name),
                )
        self._factor(self._correlation_matrix(self.correlation))
        return self

    @classmethod
    def _estimates(cls, past: History, shrink: bool) -> dict[str, Any]:
        excess = shape_of(past.values)[1].mean() - 3
        degrees = 4 + 6 / max(float(excess), 0.06)
        return super()._estimates(past, shrink) | {"degrees_of_freedom": degrees}

    @property
    def _degrees(self) -> list[float]:
        given = self.degrees_of_freedom
        names = self.assets or self.columns
        return [given.get(name, np.inf) if isinstance(given, dict) else given for name in names]

    def _factor(self, correlation: np.ndarray) -> np.ndarray:
        degrees = self._degrees
        normal = correlation / [[_attenuation(a, b) for a in degrees] for b in degrees]
        if not is_semidefinite(normal):
            raise ParameterError(
                "assets whose tails differ this much cannot have such strong correlations; "
                "bring their degrees of freedom closer together",
                ("degrees_of_freedom",),
            )
        return cholesky(normal)

    def distribution(self, nodes: Data, years: float) -> Distribution:
        from scipy.special import ndtr

        degrees = np.array(self._degrees)
        kurtosis = np.where(degrees > 4, 3 + 6 / np.maximum(degrees - 4, 1e-12), np.nan)
        moments = self._period(years, 0, kurtosis)
        factor = self._factor(moments.correlation[0])

        def standard(shocks: np.ndarray) -> np.ndarray:
            values, level = mixed(factor, shocks[:-1]), ndtr(shocks[-1])
            for freedom in np.unique(degrees[np.isfinite(degrees)]):
                values[degrees == freedom] *= _t_scale(level, freedom)
            return values

        return self._scaled(moments, len(degrees) + 1, standard)


def _t_scale(level: Any, degrees: float) -> Any:
    """The quantile of the factor that turns a standard normal into a t of variance 1."""
    from scipy.special import chdtri

    return np.sqrt((degrees - 2) / chdtri(degrees, level)) if np.isfinite(degrees) else 1.0


@lru_cache(maxsize=1024)
def _attenuation(first: float, second: float) -> float:
    """By how much the two scale factors weaken the correlation of two normals."""
    if first == second:
        return 1.0
    from scipy.integrate import quad

    return quad(lambda level: _t_scale(level, first) * _t_scale(level, second), 0, 1)[0]
