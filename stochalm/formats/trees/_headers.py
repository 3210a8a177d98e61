"""How the header of a tree table spells a path of keys, and the kind of its cells.

``return.stocks`` is the path ``("return", "stocks")``. A key that could be misread goes in double
quotes, as in ``return."BRK.B"``. The suffix ``:text`` or ``:json`` says what the cells hold.
"""

import json
import re
from collections.abc import Sequence

from stochalm.trees import folded

RESERVED = ("node", "parent", "probability", "path_probability", "time")

_SUFFIX = re.compile(r"(.*?)\s*:\s*(text|json)", re.IGNORECASE | re.DOTALL)
_KEY = r'"(?:[^"\\]|\\.)*"|[^."\s][^.]*'
_PATH = re.compile(rf"(?:{_KEY})(?:\s*\.\s*(?:{_KEY}))*")


def split_kind(header: str) -> tuple[str, str | None]:
    """The header without its suffix, and the kind that the suffix names."""
    match = _SUFFIX.fullmatch(header)
    return (match[1], match[2].lower()) if match else (header, None)


def path_of(name: str) -> tuple[str, ...] | None:
    """The keys in a header that has no suffix; None if it is malformed."""
    if not _PATH.fullmatch(name):
        return None
    try:
        keys = re.findall(_KEY, name)
        return tuple(json.loads(key) if key[0] == '"' else key.strip() for key in keys)
    except ValueError:
        return None


def header_of(path: Sequence[str]) -> str:
    """The inverse of ``path_of``."""
    reserved = len(path) == 1 and folded(path[0]) in RESERVED
    return ".".join(
        key if is_plain(key) and not reserved and not re.search('[.:"]', key) else json_of(key)
        for key in path
    )


def is_plain(text: str) -> bool:
    """Whether text survives in a cell as it is."""
    return bool(text) and text == text.strip() and text.isprintable()


def json_of(value: object) -> str:
    """JSON that survives in a cell, with accents left readable where that is safe."""
    readable = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return readable if readable.isprintable() else json.dumps(value)
