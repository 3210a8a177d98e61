"""How trees, programs, results and findings print, and how a notebook shows them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_COLUMNS, _MOST_NAMES = 40, 20, 20
_DUST = 1e-7  # of a variable's largest entry
# The classes keep Jupyter from taking what stands between two $ for mathematics.
_OPENING = '<div class="stochalm tex2jax_ignore mathjax_ignore">'


class View(NamedTuple):
    """A title over facts, tables and notes."""

    title: str
    facts: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str] = ()


class Displayed:
    """``str`` and a notebook show what ``_view`` gives. ``repr`` stays one line."""

    def _view(self) -> View:
        raise NotImplementedError

    def __str__(self) -> str:
        title, facts, tables, notes = self._view()
        width = max(map(len, facts), default=0)
        lines = [title, *(f"  {name:{width}}  {as_text(value)}" for name, value in facts.items())]
        tabled = [f"{name}\n{frame.to_string(**_layout())}" for name, frame in tables.items()]
        return printable("\n\n".join(["\n".join(lines), *tabled, *notes]))

    def _repr_html_(self) -> str:
        title, facts, tables, notes = self._view()
        cell = '<td style="text-align: left">{}</td>'.format
        rows = (f"<tr>{cell(escape(k))}{cell(escape(as_text(v)))}</tr>" for k, v in facts.items())
        parts = [f"<p><b>{escape(title)}</b></p><table>{''.join(rows)}</table>"]
        for name, frame in tables.items():
            parts.append(f"<p><b>{escape(name)}</b></p>{frame.to_html(border=0, **_layout())}")
        parts += [f"<p>{escape(note)}</p>" for note in notes]
        return f"{_OPENING}{''.join(parts)}</div>"


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(
        character if character.isprintable() or character == "\n" else ascii(character)[1:-1]
        for character in str(text)
    )


def listed(names: Sequence[str]) -> str:
    """The first few of these names, and how many more there are."""
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0) or "none"


def as_text(value: Any) -> str:
    """One figure on its own: to six digits, or with all those before the point."""
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:z,.6g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def dust_note(root: Mapping[str, Any]) -> str | None:
    """What to make of entries that are shown, but are tiny beside others of their variable.

    They are not rounded away, since the entries of one variable may have different units.
    """
    for entries in root.values():
        values = entries.values() if isinstance(entries, Mapping) else ()
        sizes = [abs(value) for value in values if value is not None]
        largest = float(max(sizes, default=0))
        if dust := [size for size in sizes if 1e-4 < size < _DUST * largest]:
            return (
                f"A value such as {max(dust):.2g} beside {as_text(largest)} is most "
                "likely 0: an interior-point solver stops just short of a bound."
            )
    return None


def _layout() -> dict[str, Any]:
    return {
        "max_rows": _MOST_ROWS,
        "max_cols": _MOST_COLUMNS,
        "float_format": as_text,
        "na_rep": "",
    }
