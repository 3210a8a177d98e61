"""Parameters that come as lists: a value for each year, bucket or asset."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base._parameters import ParameterError
from stochalm.base._wording import counted, quoted


def check_lengths(parameters: Any, keys: Sequence[str], count: int, each: str) -> None:
    """Refuse a list among these keys that does not have ``count`` entries."""
    for key in keys:
        values = getattr(parameters, key)
        if isinstance(values, tuple) and len(values) != count:
            raise ParameterError(
                f"it has {counted(len(values), 'entry')}; give {count}, one for each {each}", (key,)
            )


def check_names(names: Sequence[str], key: str) -> None:
    """Refuse an empty list of names, and a name that is there twice."""
    if not names:
        raise ParameterError("this is empty; give at least one name", (key,))
    for name, count in Counter(names).items():
        if count > 1:
            raise ParameterError(f"{quoted(name)} is named twice; rename one", (key,))


def check_either(parameters: Any, key: str, other: str) -> None:
    """Refuse both of two keys, and neither."""
    given = [getattr(parameters, name) is not None for name in (key, other)]
    if given[0] == given[1]:
        raise ParameterError(f"give either this or {other}{', not both' * given[0]}", (key,))


def check_weights(weights: Sequence[float], key: str) -> None:
    """Refuse weights that do not add up to 1."""
    if abs(sum(weights) - 1) > 1e-6:
        raise ParameterError(f"the weights sum to {sum(weights):.7g}; make them sum to 1", (key,))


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
    """A read-only copy of years from now, which rise."""
    times = finite_array(values, key)
    if times.ndim != 1 or not times.size or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ParameterError("give a list of years from now that rise from 0 or later", (key,))
    return times


def check_last_axis(values: np.ndarray, count: int, key: str, each: str) -> None:
    """Refuse an array whose last axis has not ``count`` entries."""
    if values.shape[-1:] != (count,):
        raise ParameterError(
            f"the shape is {values.shape}; give {count} along the last axis, one for each {each}",
            (key,),
        )
