"""A solve's summary, or findings, for a terminal. Users' text is never taken for markup."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stochalm.base import as_text, counted, dust_note, printable
from stochalm.findings import Findings
from stochalm.report._claims import MARGINAL_VALUE, Claim
from stochalm.report._json import entries_of, index_name, plain

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROOT_VALUES = 40
_MOST_ROWS = 60


def summary(
    source: str,
    record: Mapping[str, Any],
    notes: Sequence[str],
    tables: Mapping[str, pd.DataFrame] | None,
    width: int,
    *,
    sense: str,
    is_study: bool = True,
    claims: Sequence[Claim] = (),
) -> Group:
    """The facts of a ``result_record``, then a model's own tables or else the root's values.

    A policy has ``claims`` in place of the plain figures.
    """
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold", no_wrap=True)
    facts.add_column(overflow="fold")
    colour = "green" if record["status"] in ("optimal", "converged") else "bold red"
    facts.add_row("Study" if is_study else "Input", Text(printable(source)))
    for name, value in _facts(record, notes, sense, claims):
        facts.add_row(name, Text(printable(value), colour if name == "Status" else ""))
    parts: list[RenderableType] = [facts]
    if tables is not None:
        if claims:
            parts.append(Text("\nLater stages are shown on the paths drawn after training.", "dim"))
        for title, frame in tables.items():
            # Paths that end by chance may have thousands of stages.
            shown = frame.head(_MOST_ROWS) if claims else frame
            parts += frame_parts(title, shown, width)
            if more := len(frame) - len(shown):
                parts.append(Text(f"and {counted(more, 'more row')}", "dim"))
    elif record["root"]:
        parts += _value_parts("Decision at the root", "variable", record["root"], width)
        if note := dust_note(record["root"]):
            parts.append(Text(note, "dim"))
    if marginal_values := record.get("marginal_values"):
        parts += _value_parts("Marginal value of each state", "state", marginal_values, width)
        parts.append(Text(MARGINAL_VALUE, "dim"))
    return Group(*parts)


def _facts(
    record: Mapping[str, Any], notes: Sequence[str], sense: str, claims: Sequence[Claim]
) -> Iterator[tuple[str, str]]:
    def counts(*nouns: str) -> list[str]:
        return [counted(record[noun + "s"], noun) for noun in nouns if record[noun + "s"]]

    shape = counts("stage", "node") if record["stages"] else ["endless", *counts("node")]
    if isinstance(scenarios := record["scenarios"], float):
        shape.append(f"about {scenarios:.2g} scenarios".replace("e+", "e"))
    else:
        shape += counts("scenario")
    yield "Graph" if "interval" in record else "Tree", ", ".join(shape)
    yield "Program", ", ".join([*counts("row", "column"), f"{sense}imised"])
    method = record["method"]
    if record["solver"] not in (None, "stochalm"):
        method += f" on {record['solver']}"
    ranks = counts("rank") if record["ranks"] > 1 else []
    yield "Method", ", ".join([method, *ranks, *counts("iteration")])
    for note in notes:
        yield "", note
    yield "Status", record["status"]
    widest = max((len(claim.figure) for claim in claims), default=0)
    for name, figure, meaning in claims:
        yield name, f"{figure:{widest}}  {meaning}"
    for name, spec in (("objective", ",.9g"), ("bound", ",.9g"), ("gap", ".2g")):
        if record[name] is not None and not claims:
            yield name.capitalize(), format(record[name] + 0.0, spec)
    yield "Time", ", ".join(f"{step} {spent:.2f} s" for step, spent in record["seconds"].items())


def frame_parts(title: str, frame: pd.DataFrame, width: int) -> list[RenderableType]:
    """A heading and a frame with its index, in several tables if it is too wide for one."""
    index = [index_name(tuple(name or "" for name in frame.index.names)).strip(",")]
    index += map(index_name, frame.index)
    columns = [
        [index_name(name), *_cells(index_name(name), values.tolist())]
        for name, values in frame.items()
    ]
    return _table_parts(title, index, columns, width)


def _value_parts(
    title: str, noun: str, named: Mapping[str, Any], width: int
) -> list[RenderableType]:
    values = list(entries_of(named))
    shown = values[:_MOST_ROOT_VALUES]
    # Variables have units of their own, so each keeps its own significant digits.
    cells = [_cells("", [value and round(value, 6)])[0] for _, value in shown]
    names = [name for name, _ in shown]
    parts = _table_parts(title, [noun, *names], [["value", *cells]], width)
    if len(values) > len(shown):
        parts.append(Text(f"and {len(values) - len(shown):,} more, which --json prints", "dim"))
    return parts


def _cells(name: str, values: list[Any]) -> list[str]:
    """A column's values with equally many decimals, enough for four digits of the largest."""
    sizes = [abs(value) for value in values if isinstance(value, float) and math.isfinite(value)]
    largest = max(sizes, default=0.0)
    decimals = min(max(3 - math.floor(math.log10(largest)), 2), 6) if largest > 5e-7 else 2
    if name.endswith("%"):
        decimals = 2 if 0.005 < largest < 20 else 1  # rates are read to the basis point
    elif all(size.is_integer() for size in sizes):
        decimals = 0
    return [_cell(value, decimals) for value in values]


def _cell(value: Any, decimals: int) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return as_text(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:z,.{decimals}f}"


def _table_parts(
    title: str, index: list[str], columns: list[list[str]], width: int
) -> list[RenderableType]:
    """Each list starts with its header. No figure is ever cut short to fit."""
    groups: list[list[list[str]]] = [[]]
    for column in columns:
        needed = sum(max(map(len, cells)) + 3 for cells in [index, *groups[-1], column]) - 3
        if needed > width and groups[-1]:
            groups.append([])
        groups[-1].append(column)
    parts: list[RenderableType] = [Text(f"\n{printable(title)}", "bold")]
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="")
        table.add_column(Text(printable(index[0])), overflow="fold")
        for column in group:
            table.add_column(Text(printable(column[0])), justify="right", overflow="fold")
        for row in list(zip(index, *group, strict=True))[1:]:
            table.add_row(*(Text(printable(cell)) for cell in row))
        parts += [table] if group is groups[0] else [Text(), table]
    return parts


def figure_texts(findings: Findings) -> list[tuple[str, str]]:
    """Each figure's name and value, as people read them."""
    return [
        (printable(key.replace("_", " ")), printable(as_text(plain(value))))
        for key, value in findings.figures.items()
    ]


def findings_summary(findings: Findings, notes: Sequence[str], width: int) -> Group:
    """The title and figures, the tables, and then these notes."""
    figures = Table.grid(padding=(0, 2))
    figures.add_column(overflow="fold")
    figures.add_column(overflow="fold")
    for name, value in figure_texts(findings):
        figures.add_row(Text(name), Text(value))
    parts: list[RenderableType] = [Text(printable(findings.title), "bold"), figures]
    for title, frame in findings.tables.items():
        parts += frame_parts(title, frame.head(_MOST_ROWS), width)
        if len(frame) > _MOST_ROWS:
            more = counted(len(frame) - _MOST_ROWS, "more row")
            parts.append(Text(f"and {more}, which --json and --out give", "dim"))
    return Group(*parts, *(Text(f"\n{printable(note)}") for note in notes))
