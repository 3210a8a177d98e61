"""Parameters that come as lists: a value for each year, bucket or asset."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from stochalm.base._parameters import ParameterError
from stochalm.base._wording import counted, quoted


def check_lengths(parameters: Any, keys: Sequence[str], count: int, each: str) -> None:
    """Refuse a list among these keys that does not have ``count`` entries."""
    for key in keys:
        values = getattr(parameters, key)
        if isinstance(values, tuple) and len(values) != count:
            raise ParameterError(
                f"it has {counted(len(values), 'entry')}; give {count}, one for each {each}",
                (key,),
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
