"""The options that settle an ambiguous table, and how a message says where they go."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from stochalm.base import Parameters
from stochalm.errors import InputError

IN_STUDY = "it goes under [table] in the study, or in --set table.{name}={value}"


class TableOptions(Parameters):
    """What settles a file that could be read in two ways."""

    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    day_first: bool | None = None
    percent: StrictBool | Sequence[str] | None = None


class AmbiguityError(InputError):
    """A table that needs the ``option``, which is a name and a likely value in TOML."""

    option: tuple[str, str]


def ambiguity(error: InputError, name: str, value: str) -> AmbiguityError:
    """An error whose message names an option, marked so that its caller can say where it goes."""
    marked = AmbiguityError(str(error))
    marked.option = name, value
    return marked


@contextmanager
def options_go(place: str) -> Iterator[None]:
    """End a message that names an option with its place, in which to fill {name} and {value}."""
    try:
        yield
    except AmbiguityError as error:
        name, value = error.option
        place = place.replace("{name}", name).replace("{value}", value)
        raise InputError(f"{error} ({place})") from None
