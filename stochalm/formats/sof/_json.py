"""The values of a JSON file, each of which knows its place for an error."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from stochalm.base import quoted, require_memory, suggestion
from stochalm.errors import InputError
from stochalm.formats.tables import decoded, gunzipped

_KINDS = {dict: "an object", list: "a list", str: "text", float: "a number"}
_PARSED_BYTES_PER_BYTE = 12


class Item:
    """A value, with the item that holds it and its key there. The top one has the file's path."""

    __slots__ = ("key", "owner", "value")

    def __init__(self, value: Any, owner: Item | None, key: str | int) -> None:
        self.value, self.owner, self.key = value, owner, key

    def error(self, message: str) -> InputError:
        """An error at this place, such as ``nodes["1"].realizations[0]``."""
        item, steps = self, []
        while item.owner is not None:
            key = item.key
            is_word = isinstance(key, str) and key.isidentifier()
            steps.append(f".{key}" if is_word else f"[{json.dumps(key, ensure_ascii=False)}]")
            item = item.owner
        place = "".join(reversed(steps)).removeprefix(".")
        return InputError(f"{item.key}{', at ' if place else ''}{place}: {message}")

    def _as(self, kind: type) -> Any:
        if type(self.value) is not kind:
            is_long = isinstance(self.value, dict | list)
            found = _KINDS[type(self.value)] if is_long else json.dumps(self.value)[:40]
            raise self.error(f"this is {found}; give {_KINDS[kind]}")
        return self.value

    def __contains__(self, key: str) -> bool:
        return self._as(dict).get(key) is not None

    def __getitem__(self, key: str) -> Item:
        if key not in self._as(dict):
            raise self.error(f"there is no {quoted(key)}; add it")
        return Item(self.value[key], self, key)

    def get(self, key: str, default: Any) -> Item:
        """An entry that may be absent, or null."""
        return Item(self.value[key] if key in self else default, self, key)

    def __iter__(self) -> Iterator[Item]:
        return (Item(value, self, at) for at, value in enumerate(self._as(list)))

    def entries(self) -> dict[str, Item]:
        """Those of an object."""
        return {key: Item(value, self, key) for key, value in self._as(dict).items()}

    def require_keys_among(self, *known: str) -> None:
        """Refuse other keys, since a misspelt optional one would change the problem."""
        for key, item in self.entries().items():
            if key not in known:
                raise item.error(f"the format has no such key here; {suggestion(key, known)}")

    def text(self) -> str:
        """The value, which must be a string."""
        text: str = self._as(str)
        return text

    def name_among(self, known: Collection[str], what: str) -> str:
        """The value, which must be the name of such a thing."""
        if (name := self.text()) not in known:
            raise self.error(f"there is no {what} {quoted(name)}; {suggestion(name, known)}")
        return name

    def number(self, or_else: float | None = None) -> float:
        """The value, which must be a finite number, or the one infinity that is given."""
        number: float = self._as(float)
        if not math.isfinite(number) and number != or_else:
            raise self.error(f"this is {number}; give a finite number")
        return number

    def probability(self) -> float:
        """The value, which must be from 0 to 1."""
        if not 0 <= (number := self.number()) <= 1 + 1e-9:
            raise self.error(f"the probability is {number:g}; give a number from 0 to 1")
        return min(number, 1.0)


def parsed(content: bytes, path: Path) -> Item:
    """The document in a file's bytes. All its numbers are floats."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path}: an object has the key {quoted(key)} twice; rename one")
        return entries

    text = decoded(gunzipped(content, path), path)
    require_memory(_PARSED_BYTES_PER_BYTE * len(text), f"reading {path}", "use a smaller problem")
    try:
        document = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        is_cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "it ends too early" if is_cut else error.msg.removesuffix(" at").lower()
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON ({cause}); "
            f"{'get the whole file' if is_cut else 'correct it there'}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply; get a sound file") from None
    return Item(document, None, str(path))
