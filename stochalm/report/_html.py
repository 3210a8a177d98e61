"""A self-contained page: no script, no outside request, and users' text escaped."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from itertools import chain, count
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import matplotlib.style
from markupsafe import Markup, escape

from stochalm import __version__
from stochalm.base import printable
from stochalm.findings import Chart, Combined, Findings
from stochalm.report._drawing import draw, inline_svg
from stochalm.report._json import index_name
from stochalm.report._terminal import _cells, figure_texts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_COLUMNS = 200, 60
_CHARACTERS_ACROSS = 100  # of a printed page


class Table(NamedTuple):
    """A frame, shown with its index."""

    title: str
    frame: pd.DataFrame


class Facts(NamedTuple):
    """Pairs of a name and its text."""

    pairs: Sequence[tuple[str, str]]


class Section(NamedTuple):
    """A heading over paragraphs, lists of sentences, facts, tables, charts and figures."""

    title: str
    blocks: Sequence[str | list[str] | Facts | Table | Chart | Figure]


@dataclass(frozen=True, kw_only=True)
class Page:
    """``headlines`` stand in large type, and ``alerts`` in a box below them."""

    title: str
    subtitle: str = ""
    headlines: Sequence[tuple[str, str]] = ()
    alerts: Sequence[str] = ()
    sections: Sequence[Section] = ()

    def html(self) -> str:
        """The whole document."""
        environment = jinja2.Environment(
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            finalize=lambda text: text if isinstance(text, Markup) else printable(text),
            trim_blocks=True,
            lstrip_blocks=True,
        )
        source = resources.files(__package__).joinpath("_page.html").read_text(encoding="utf-8")
        salts = (f"chart{number}" for number in count(1))
        with matplotlib.style.context("default"):  # whatever the user's own settings
            sections = [
                (title, [part for block in blocks for part in _parts(block, salts)])
                for title, blocks in self.sections
                if blocks
            ]
        template = environment.from_string(source)
        return template.render(page=self, sections=sections, version=__version__)


def findings_page(
    findings: Findings, warnings: Sequence[str] = (), inputs: Sequence[tuple[str, str]] = ()
) -> str:
    """The page of a valuation, a simulation or an evaluation, which has a section for each test."""
    if isinstance(findings, Combined):
        told = {note for part in findings.parts for note in part.notes}
        sections = [
            Section(part.title, [*chain(*_blocks(part).values())]) for part in findings.parts
        ]
        rest = [note for note in findings.notes if note not in told]
        sections.append(Section("Notes", [rest] if rest else []))
    else:
        sections = [Section(*pair) for pair in _blocks(findings).items()]
    sections.append(Section("Inputs", [Facts(inputs)] if inputs else []))
    alerts = [f"Warning: {warning}" for warning in warnings]
    return Page(title=findings.title, alerts=alerts, sections=sections).html()


def _blocks(findings: Findings) -> dict[str, Sequence[Any]]:
    return {
        "Figures": [Facts(figure_texts(findings))] if findings.figures else [],
        "Notes": [list(findings.notes)] if findings.notes else [],
        "Charts": findings.charts,
        "Tables": [Table(*pair) for pair in findings.tables.items()],
    }


def _parts(block: Any, salts: Iterator[str]) -> Iterator[dict[str, Any]]:
    if isinstance(block, Table):
        yield from _table_parts(*block)
    elif isinstance(block, Facts):
        yield {"kind": "facts", "pairs": block.pairs}
    elif isinstance(block, str | list):
        yield {"kind": "text" if isinstance(block, str) else "list", "text": block}
    elif not (isinstance(block, Chart) and block.frame.empty):
        drawn = draw(block) if isinstance(block, Chart) else block
        svg = Markup(inline_svg(drawn, next(salts)))  # matplotlib has escaped the text
        yield {"kind": "chart", "title": drawn.axes[0].get_title("left"), "svg": svg}


def _table_parts(title: str, frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The table, in several if it is too wide for a sheet of paper."""
    shown = frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    index = [
        [str(name or ""), *map(_heading, shown.index.get_level_values(level))]
        for level, name in enumerate(shown.index.names)
    ]
    groups: list[list[list[str]]] = [[]]
    for name, values in shown.items():
        column = [_heading(name), *_cells(index_name(name), _without_cents(values))]
        if groups[-1] and sum(map(_width, [*index, *groups[-1], column])) > _CHARACTERS_ACROSS:
            groups.append([])
        groups[-1].append(column)
    for group in groups:
        names, *rows = zip(*index, *group, strict=True)
        header = [escape(printable(name)).replace(" %", Markup("&nbsp;%")) for name in names]
        caption = title if group is groups[0] else f"{title} (continued)"
        yield {"kind": "table", "title": caption, "head": header, "rows": rows, "keys": len(index)}
    for noun, some, every in zip(("rows", "columns"), shown.shape, frame.shape, strict=True):
        if some < every:
            yield {"kind": "text", "text": f"These are the first {some} of {every:,} {noun}."}


def _without_cents(values: pd.Series) -> list[Any]:
    is_large = values.dtype.kind == "f" and values.abs().max() >= 1e5
    return (values.round() if is_large else values).tolist()


def _heading(name: Any) -> str:
    return f"{name:.10g}" if isinstance(name, float) else index_name(name)


def _width(column: list[str]) -> int:
    """In characters, with padding. A header wraps between its words."""
    return min(max(map(len, [*column[0].split(), *column[1:], ""])), 40) + 2
