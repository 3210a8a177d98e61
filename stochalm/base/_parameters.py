"""The base of every frozen, validated set of parameters: models, markets, recipes, studies."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import pydantic

from stochalm.base._wording import quoted, suggestion
from stochalm.errors import InputError


class ParameterError(InputError):
    """A bad parameter. ``key`` is its path, which lets a file reader find the line."""

    def __init__(self, cause: str, key: tuple[str | int, ...] = ()) -> None:
        self.cause, self.key = cause, key
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
        super().__init__(f"{path.lstrip('.')}: {cause}" if key else cause)


@contextmanager
def within(*table: str | int) -> Iterator[None]:
    """Place the key of a bad parameter inside a table."""
    try:
        yield
    except ParameterError as fault:
        raise ParameterError(fault.cause, (*table, *fault.key)) from None


def pop_kind(values: dict[str, Any], kinds: Mapping[str, Any], noun: str) -> Any:
    """Take the key ``kind`` out of a file's table, and give the class that it names."""
    if (kind := values.pop("kind", None)) is None:
        raise ParameterError(f"this key is required; {suggestion('', kinds)}", ("kind",))
    if not isinstance(kind, str) or kind not in kinds:
        remedy = suggestion(str(kind).lower(), kinds)
        raise ParameterError(f"there is no {noun} {quoted(kind)}; {remedy}", ("kind",))
    return kinds[kind]


def fraction_between(least: float, most: float) -> pydantic.AfterValidator:
    def check(value: float) -> float:
        if least <= value <= most:
            return value
        hint = f"; for {value:g}% write {value / 100:g}" if least <= value / 100 <= most else ""
        raise ValueError(f"{value:g} is not a fraction between {least:g} and {most:g}{hint}")

    return pydantic.AfterValidator(check)


# Strict, so that true and "0.5" are not taken for numbers.
Number = Annotated[float, pydantic.Strict()]
Amount = Annotated[Number, pydantic.Field(ge=0)]
Positive = Annotated[Number, pydantic.Field(gt=0)]
Share = Annotated[Number, fraction_between(0, 1)]
Rate = Annotated[Number, fraction_between(-0.5, 0.9)]
CostRate = Annotated[Number, fraction_between(0, 0.1)]  # of the amount traded
Count = Annotated[int, pydantic.Field(strict=True, ge=1)]
Seed = Annotated[int, pydantic.Field(strict=True, ge=0)]
Vector = tuple[Number, ...]
Matrix = tuple[Vector, ...]


class Parameters(pydantic.BaseModel):
    """Keyword parameters that cannot change, and whose first fault raises one ``InputError``."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )

    def __init__(self, /, **values: Any) -> None:
        known = type(self).model_fields
        for key in values:
            if key not in known:
                raise ParameterError(f"unknown key; {suggestion(key, known)}", (key,))
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise _first_fault(error, values) from None


def _first_fault(error: pydantic.ValidationError, values: Mapping[str, Any]) -> ParameterError:
    faults = [(_key_of(fault, values), fault) for fault in error.errors()]
    # A union reports each of its members; the one that got furthest is the one that was meant.
    key, fault = max(
        (pair for pair in faults if pair[0][:1] == faults[0][0][:1]),
        key=lambda pair: (len(pair[0]), not pair[1]["type"].endswith("_type")),
    )
    raised = fault.get("ctx", {}).get("error")
    if isinstance(raised, ParameterError):
        return ParameterError(raised.cause, key + raised.key)
    if isinstance(raised, Exception):
        return ParameterError(str(raised), key)
    if fault["type"] == "missing":
        return ParameterError("this key is required; add it", key)
    expectation = fault["msg"].replace("Input should", "it should").replace("tuple", "list")
    return ParameterError(f"{quoted(fault['input'])} is not allowed; {expectation}", key)


def _key_of(fault: Any, values: Any) -> tuple[str | int, ...]:
    """The fault's location without the names of union members, which users never wrote."""
    key = []
    for part in fault["loc"]:
        in_table = isinstance(values, Mapping) and part in values
        in_list = isinstance(values, list | tuple) and isinstance(part, int) and part < len(values)
        if in_table or in_list:
            key.append(part)
            values = values[part]
    if fault["type"] == "missing":
        key.append(fault["loc"][-1])
    return tuple(key)
