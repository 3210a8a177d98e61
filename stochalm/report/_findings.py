"""Findings for a terminal, and as one object of strict JSON."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stochalm.base import as_text, counted, printable
from stochalm.findings import Findings
from stochalm.report._json import plain
from stochalm.report._terminal import frame_parts

_MOST_ROWS = 60


def findings_record(findings: Findings) -> dict[str, Any]:
    """What ``stochalm run --json`` prints. It holds nothing but JSON's own types."""
    return {
        "title": findings.title,
        "figures": {key: plain(value) for key, value in findings.figures.items()},
        "tables": {title: _table_record(frame) for title, frame in findings.tables.items()},
        "notes": list(findings.notes),
    }


def _table_record(frame: pd.DataFrame) -> dict[str, Any]:
    return {
        "index_names": plain(tuple(frame.index.names)),
        "index": plain(tuple(frame.index)),
        "columns": plain(tuple(frame.columns)),
        "data": plain(tuple(frame.astype(object).to_numpy())),
    }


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
