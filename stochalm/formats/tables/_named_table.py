"""A table that a study's parameter names: by its path, or as ``{file = ..., sheet = ...}``."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from stochalm.base import ParameterError
from stochalm.formats.tables._options import TableOptions, options_go
from stochalm.formats.tables._toml import Key, TomlFile

_Options = TypeVar("_Options", bound=TableOptions)


@contextmanager
def named_table(
    study: TomlFile, given: Any, key: Key, kind: type[_Options]
) -> Iterator[tuple[Path, _Options]]:
    """The file and its options. An ambiguity met while reading it says where its option goes."""
    values = dict(given) if isinstance(given, dict) else {"file": given}
    name = values.pop("file", None)
    if not isinstance(name, str):
        raise ParameterError('give the path of a file in quotes, or { file = "..." }', key)
    try:
        options = kind(**values)
    except ParameterError as fault:
        raise ParameterError(fault.cause, key + fault.key) from None
    dotted = ".".join(map(str, key[1:]))
    with options_go(
        f'in the study, write {key[-1]} = {{ file = "{name}", {{name}} = {{value}} }}, or use '
        f"--set {dotted}.{{name}}={{value}}"
    ):
        yield study.neighbour(name, key), options
