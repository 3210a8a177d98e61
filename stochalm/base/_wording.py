"""The wording that messages share."""

import difflib
import re
from collections.abc import Iterable


def quoted(name: object) -> str:
    """A label or key as messages show it."""
    return f'"{name}"' if isinstance(name, str) else repr(name)


def counted(count: int, noun: str) -> str:
    """A number with its noun: "1 period", "2,500 entries"."""
    plural = re.sub(r"(?<![aeiou])y$", "ie", noun) + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def there_are(count: int, noun: str) -> str:
    """As ``counted``, with its verb: "there is 1 period"."""
    return f"there {'is' if count == 1 else 'are'} {counted(count, noun)}"


def suggestion(unknown: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choices."""
    names = {str(name): name for name in known}
    nearest = difflib.get_close_matches(str(unknown), names, n=1)
    if nearest:
        return f"did you mean {quoted(names[nearest[0]])}?"
    if not names:
        return "there are none"
    shown = ", ".join(quoted(name) for name in list(names.values())[:12])
    return f"choose from {shown}{', ...' if len(names) > 12 else ''}"
