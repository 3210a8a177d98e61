"""A result or findings as one object of strict JSON."""

from __future__ import annotations

import json
import math
import numbers
import sys
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.report._claims import marginal_values_of
from stochalm.result import Result, SampledResult
from stochalm.trees import part_of

if TYPE_CHECKING:
    import pandas as pd

    from stochalm.findings import Findings
    from stochalm.formats.sof import Validated
    from stochalm.program import Program


def result_record(
    program: Program, result: Result, tree_seconds: float, validated: Validated | None = None
) -> dict[str, Any]:
    """What ``stochalm solve --json`` prints."""
    shape = program.graph or program.tree
    share = None if program.graph else part_of(program.tree)
    record: dict[str, Any] = {
        "status": result.status,
        "objective": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        "method": result.method,
        "solver": result.solver,
        "ranks": result.ranks,
        "iterations": result.iterations,
        "stages": shape.stages,
        "nodes": share.nodes if share else len(shape),
        "scenarios": _readable((share or shape).scenarios),
        "rows": program.rows,
        "columns": program.columns,
        "seconds": {
            "tree": tree_seconds,
            "build": result.seconds["build"],
            "solve": result.seconds["solve"],
        },
        "root": result.root if result.has_solution else None,
    }
    if program.graph:
        record["interval"] = result.interval if isinstance(result, SampledResult) else None
        record |= {"marginal_values": marginal_values_of(result), "validation": None}
    if validated and validated.scenarios:
        keys = ("scenarios", "mean", "standard_error")
        record["validation"] = {key: getattr(validated, key) for key in keys}
    return record


def _readable(count: int | float) -> int | float | None:
    """A count as any parser reads it: a float if it is too long to be exact, or else null."""
    return count if count <= 2**53 else float(count) if count <= sys.float_info.max else None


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


def strict_json(value: Any) -> str:
    """JSON that any parser takes: null for NaN and infinity, and text for every key."""
    return json.dumps(plain(value), indent=2, allow_nan=False)


def index_name(index: Hashable) -> str:
    """An index as Pyomo shows it between brackets: 3 as ``3``, ("a", 1) as ``a,1``."""
    return ",".join(map(str, index)) if isinstance(index, tuple) else str(index)


def entry_name(name: str, key: Hashable) -> str:
    """As Pyomo writes it: ``hold[stocks]``."""
    return name if key is None else f"{name}[{index_name(key)}]"


def entries_of(values: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Each entry's name and value, of a dict that is shaped as ``Result.root``."""
    for name, own in values.items():
        for key, value in own.items() if isinstance(own, Mapping) else [(None, own)]:
            yield entry_name(name, key), value


def plain(value: Any) -> Any:
    """A value in JSON's own types. What has no such type becomes text."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) + 0.0 if math.isfinite(value) else None
    if isinstance(value, Mapping):
        names = [index_name(index) for index in value]
        if len(set(names)) < len(names):
            names = [repr(index) for index in value]
        return dict(zip(names, map(plain, value.values()), strict=True))
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [plain(entry) for entry in value]
    pandas = sys.modules.get("pandas")  # too slow to import for this
    return None if pandas and (value is pandas.NA or value is pandas.NaT) else str(value)
