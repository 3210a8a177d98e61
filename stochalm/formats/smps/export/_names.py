"""Names that any MPS reader takes, and the map from them back to the model's."""

import json
import math
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stochalm.algebra.form import Names

_VERSION = 1
# With its node's word and any counters, a name stays below the 100 characters of the pickiest
# readers of free MPS.
_LONGEST_STEM, _LONGEST_LABEL = 52, 28
_UNSAFE = re.compile(r"[^A-Za-z0-9_.,\[\]-]")


class Origin(NamedTuple):
    """A variable or constraint of the model, or with a ``role`` something derived from it."""

    component: str | None
    key: Hashable = None
    role: str | None = None


def origins(names: Names) -> list[Origin]:
    """Each entry of a class's columns or rows."""
    return [Origin(component, key) for component, keys in names.components for key in keys]


def file_stem(text: str) -> str:
    """The nearest word that can stand in a list of files."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", _unaccented(text)).lstrip(".-")[:100] or "program"


class Words:
    """Hands out words that are distinct even where case is ignored."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._uses: dict[str, int] = {}

    def new(self, text: str, ending: str = "") -> str:
        """The text with what is unsafe replaced, and a counter if that has been given out."""
        word = (_UNSAFE.sub("_", _unaccented(text))[: self._longest] or "_") + ending
        uses = self._uses[word.lower()] = self._uses.get(word.lower(), 0) + 1
        return word if uses == 1 else f"{word}~{uses}"


def label_words(labels: Any) -> list[str]:
    """A word for each node."""
    words = Words(_LONGEST_LABEL)
    return [words.new(_index_text(label)) for label in labels]


class NameMap:
    """Every name in a file is ``stem@place``: what it is, and at which node or stage."""

    def __init__(self) -> None:
        self._words = Words(_LONGEST_STEM)
        self._stems: dict[str, dict[Origin, str]] = {"columns": {}, "rows": {}}

    def stem(self, section: str, origin: Origin) -> str:
        """The stem of one of the ``"columns"`` or ``"rows"``."""
        known = self._stems[section]
        if origin not in known:
            component, key, role = origin
            if component is None:
                known[origin] = self._words.new(str(role))
            else:
                text = component if key is None else f"{component}[{_index_text(key)}]"
                known[origin] = self._words.new(text, f".{role}" if role else "")
        return known[origin]

    def text(self, file_format: str, nodes: list[dict[str, Any]]) -> Iterator[str]:
        """The map as JSON, with a line for each entry."""
        yield f'{{"format": "stochalm {file_format} names", "version": {_VERSION},\n'
        for section, stems in self._stems.items():
            lines = (
                f"{json.dumps(stem)}: "
                + json.dumps({"name": component, "index": plain(key), "role": role})
                for (component, key, role), stem in stems.items()
            )
            yield f'"{section}": {{\n' + ",\n".join(lines) + "\n},\n"
        yield '"nodes": [\n' + ",\n".join(map(json.dumps, nodes)) + "\n]}\n"


def plain(value: Any) -> Any:
    """A label or key in JSON's types: a tuple as a list, and what JSON lacks as its ``repr``."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, tuple):
        return [plain(part) for part in value]
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    return {"repr": repr(value)}


def _index_text(key: Hashable) -> str:
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _unaccented(text: str) -> str:
    if text.isascii():
        return text
    parts = unicodedata.normalize("NFKD", text)
    return "".join(part for part in parts if not unicodedata.combining(part))
