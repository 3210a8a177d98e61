"""Parameters whose values a study gives by naming a file."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, Union, get_args, get_origin

import pydantic

from stochalm.actuarial import LifeTable, Members
from stochalm.base import ParameterError, suggestion
from stochalm.errors import StochalmError
from stochalm.formats.data import life_table_of, members_of
from stochalm.formats.tables import Key, TableOptions, TomlFile, named_table
from stochalm.formats.trees import market_of, read_recipe
from stochalm.trees import Tree
from stochalm.trees.markets import Market

if TYPE_CHECKING:
    from stochalm.program import Program

_Options = TypeVar("_Options", bound=TableOptions)


@dataclass(frozen=True)
class FromFile:
    """Marks a parameter that a study may give as a path: ``Annotated[Curve, FromFile(read)]``.

    ``read`` gets the path, found relative to the study, and returns the value. If the study writes
    ``{ file = "...", sheet = "..." }``, the further keys are keyword arguments of ``read``.
    """

    read: Callable[..., Any]


class FromEntry(FromFile):
    """Here ``read`` gets the whole ``Entry``, as one needs that depends on other keys."""


@dataclass(frozen=True)
class Entry:
    """What a study gives for one key, and the means to read the files that it may name."""

    study: TomlFile
    key: Key
    given: Any
    table: dict[str, Any]  # that holds the key; a reader may add to it
    read_tree: Callable[[Entry], Tree]  # a table or a recipe
    read_program: Callable[[TomlFile], tuple[Program, Market | None]]  # of another study

    def file(self, options: type[_Options]) -> AbstractContextManager[tuple[Path, _Options]]:
        """The path of a table, and the options to read it with."""
        return named_table(self.study, self.given, self.key, options)


def with_files_read(kind: Any, entry: Entry) -> Any:
    """The entry's value for a parameter of this type. What names no file is left as it is."""
    origin, parts, given = get_origin(kind), get_args(kind), entry.given
    if origin is Annotated:
        for mark in parts[1:]:
            if isinstance(mark, FromFile):
                return mark.read(entry) if isinstance(mark, FromEntry) else _read(mark, entry)
        return with_files_read(parts[0], entry)
    if origin in (Union, UnionType):
        values = (with_files_read(part, entry) for part in parts)
        return next((value for value in values if value is not given), given)
    if origin in (tuple, list) and parts and isinstance(given, list):
        return list(_each(entry, dict(enumerate(given)), lambda _: parts[0]).values())
    if origin is dict and parts and isinstance(given, dict):
        return _each(entry, given, lambda _: parts[1])
    if not isinstance(kind, type):
        return given
    if kind in _READERS:
        return _READERS[kind](entry)
    if issubclass(kind, pydantic.BaseModel) and isinstance(given, dict):
        kinds = {key: field.rebuild_annotation() for key, field in kind.model_fields.items()}
        return _each(entry, given, kinds.get)
    return given


def _each(entry: Entry, given: dict[Any, Any], kind_of: Callable[[Any], Any]) -> dict[Any, Any]:
    table = dict(given)
    for key, value in given.items():
        inner = replace(entry, key=(*entry.key, key), given=value, table=table)
        table[key] = with_files_read(kind_of(key), inner)
    return table


def _read(mark: FromFile, entry: Entry) -> Any:
    options = dict(entry.given) if isinstance(entry.given, dict) else {"file": entry.given}
    if not isinstance(name := options.pop("file", None), str):
        return entry.given
    path = entry.study.neighbour(name, entry.key)
    if options:
        _, *arguments = inspect.signature(mark.read).parameters.values()
        known = [argument.name for argument in arguments]
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        for key in options:
            if key not in known and not takes_any:
                raise ParameterError(f"unknown key; {suggestion(key, known)}", (*entry.key, key))
    try:
        return mark.read(path, **options)
    except (StochalmError, MemoryError):
        raise
    except Exception as error:
        cause = f"reading {path} raised {type(error).__name__}: {error}"
        raise entry.study.error(cause, entry.key) from error


def _market(entry: Entry) -> Any:
    """It is written as a recipe's ``[market]``, or is a recipe's path."""
    study, given, key = entry.study, entry.given, entry.key
    if not isinstance(given, str):
        return market_of(study, given, key) if isinstance(given, dict) else given
    market = read_recipe(study.neighbour(given, key)).market
    if market is None:
        raise study.error("this recipe has no [market]; name one that has", key)
    return market


# Parameters of these types need no mark.
_READERS: dict[type, Callable[[Entry], Any]] = {
    LifeTable: lambda entry: life_table_of(entry.study, entry.given, entry.key),
    Members: lambda entry: members_of(entry.study, entry.given, entry.key),
    Market: _market,
    Tree: lambda entry: entry.read_tree(entry),
}
