"""Read TOML so that every fault, of syntax or of a parameter, names its file and line."""

import bisect
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stochalm.base import ParameterError
from stochalm.errors import InputError
from stochalm.formats.tables._text import decoded, nearest_file, read_bytes

Key = tuple[str | int, ...]

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")

# Brackets and line ends, and the strings and comments in which they do not count.
_STRUCTURE = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'
    r"'''.*?'{3,5}|'[^'\n]*'|#[^\n]*|[][{}\n]",
    re.DOTALL,
)

# What a line that does not parse most likely got wrong, with the remedy.
_SLIPS = {
    r"[\u201c\u201d\u2018\u2019]": 'use straight quotes (") in place of curly ones',
    r"[\u00a0\u200b\u202f]": "replace the invisible special space with a plain one",
    r"\u2212": "write the minus sign as a hyphen (-)",
    r'"[^"]*\\': "write a path with forward slashes, or in single quotes",
    r"=.*\d\s*%": "write a percentage as a fraction, 0.075 for 7.5%",
    r"=\s*-?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"[=\[,]\s*-?\.\d": "write a zero before the decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"""^\s*\w[^="'#:]{0,99}([^-.\w\s="'#:]|[^\x00-\x7f]|\w +\w)[^="'#:]{0,99}=""": (
        'put a key that has spaces, accents or signs in quotes, as in "S&P 500" = 0.6'
    ),
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^\s*\w+\s*:": 'write "key = value", with an equals sign',
}


@dataclass(frozen=True)
class TomlFile:
    """The values of a TOML file, and where each of them stands."""

    path: Path
    values: dict[str, Any]
    text: str

    @contextmanager
    def locating(self, *table: str | int) -> Iterator[None]:
        """Give a ``ParameterError`` its file and line. Its key is taken to lie in ``table``."""
        try:
            yield
        except ParameterError as fault:
            raise self.error(fault.cause, (*table, *fault.key)) from None

    def error(self, cause: str, key: Key = ()) -> InputError:
        """An error at a key. A key that is absent is placed at the table that should hold it."""
        line = self.line_of(key)
        place = f"{self.path}, line {line}" if line else self.path
        return InputError(f"{place}: {ParameterError(cause, key)}")

    def neighbour(self, name: str, key: Key) -> Path:
        """The file that a key names, relative to this file. It must exist."""
        path = self.path.parent / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on too long a name)
            remedy = nearest_file(path) or f"give its path relative to {self.path.name}"
            raise self.error(f"there is no file {path}; {remedy}", key)
        return path

    def line_of(self, key: Key) -> int | None:
        """The line that sets a key, or else the nearest table above it; None if there is none."""
        depth = _depth_found(self.values, key)
        if not depth:
            return None
        # tomllib keeps no positions, so look for the shortest start of the file that has the key.
        lines = self.text.split("\n")
        ends = [0, *_statement_ends(lines)]
        statement = bisect.bisect_left(
            ends, depth, key=lambda end: _depth_found(tomllib.loads("\n".join(lines[:end])), key)
        )
        return ends[statement - 1] + 1


def read_toml(path: str | os.PathLike[str]) -> TomlFile:
    """Read a TOML file in any usual encoding and with any line ends."""
    path = Path(path)
    text = decoded(read_bytes(path), path)
    try:
        return TomlFile(path, tomllib.loads(text), text)
    except ValueError as error:
        raise _syntax_error(path, text, str(error)) from None
    except RecursionError:
        raise InputError(f"{path}: the brackets are nested too deeply; flatten them") from None


def remedies_for(line: str) -> list[str]:
    """What may mend a line that is not valid TOML, the likeliest first."""
    return [remedy for slip, remedy in _SLIPS.items() if re.search(slip, line)]


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    lines = text.split("\n")
    position = _POSITION.search(message)
    # At the end of the document, the fault is the statement that never closed.
    unclosed = min(max(_statement_ends(lines), default=0) + 1, len(lines))
    line = int(position[1]) if position and position[1] else unclosed
    cause = _POSITION.sub("", message)
    remedies = remedies_for(lines[line - 1])
    if "overwrite" in cause or "twice" in cause:
        remedies = ["give each key and table once"]
    elif unclosed < line and not remedies:
        remedies = [f"check the commas and brackets from line {unclosed} on"]
    remedy = remedies[0] if remedies else "check the quotes, commas and brackets"
    return InputError(
        f"{path}, line {line}: this is not valid TOML ({cause[0].lower()}{cause[1:]}); {remedy}"
    )


def _statement_ends(lines: list[str]) -> Iterator[int]:
    """The number of the last line of each statement, up to the first that is not valid.

    A blank line or comment counts as one.
    """
    text = "\n".join(lines) + "\n"
    start = depth = line = 0
    for token in _STRUCTURE.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if token[0] == "\n" and depth <= 0:
            statement, start = text[start : token.end()], token.end()
            try:
                tomllib.loads(statement)
            except (ValueError, RecursionError):
                return
            line += statement.count("\n")
            yield line


def _depth_found(values: Any, key: Key) -> int:
    """How many parts of the key lead somewhere."""
    for depth, part in enumerate(key):
        try:
            values = values[part]
        except (LookupError, TypeError):
            return depth
    return len(key)
