"""Call a model that is not ours: check what it returns, and say where it failed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

import pandas as pd

from stochalm.base import (
    ModelError,
    ParameterError,
    is_ours,
    origin_of,
    quoted,
    running,
    suggestion,
)
from stochalm.errors import NoSolutionError
from stochalm.findings import Chart, ChartKind, Findings
from stochalm.models._interface import Roles

_Answer = TypeVar("_Answer")


def checked(method: Callable[..., _Answer], *arguments: Any) -> _Answer:
    """The answer of a method of ``TreeModel`` or ``Valuation``, whoever wrote it."""
    module, model = method.__module__, type(method.__self__)  # type: ignore[attr-defined]

    def concerns_the_study(error: BaseException) -> bool:
        if isinstance(error, ParameterError):
            return bool(error.key) and error.key[0] in model.model_fields
        return isinstance(error, NoSolutionError)

    with running(module, concerns_the_study):
        answer = method(*arguments)
    if not is_ours(module):
        check_answer(answer, method.__name__, module, f"{model.__name__}.{method.__name__}")
    return answer


def check_answer(answer: Any, method: str, module: str, name: str) -> None:
    """Refuse what the function ``name`` returned, unless that method of a model may return it."""
    if method not in _ANSWERS:
        return
    is_right, example, flaw_in = _ANSWERS[method]
    if not is_right(answer):
        what = "nothing" if answer is None else f"a {type(answer).__name__}"
        raise ModelError(
            f"{origin_of(module)}: {name} returned {what}; end it with return {example}"
        )
    if flaw_in and (remedy := flaw_in(answer)):
        raise ModelError(
            f"{origin_of(module)}: in the {type(answer).__name__} that {name} returned, {remedy}"
        )


def _is_program(answer: object) -> bool:
    from stochalm.program import Program  # a valuation needs no Pyomo

    return isinstance(answer, Program)


def _is_text(*values: object) -> bool:
    return all(isinstance(value, str) for value in values)


def _flaw_in_findings(findings: Findings) -> str | None:
    if not _is_text(findings.title):
        return "the title must be text"
    if not isinstance(findings.notes, tuple | list) or not _is_text(*findings.notes):
        return 'the notes must be a tuple of sentences, such as ("One note.",)'
    if not isinstance(findings.figures, Mapping) or not _is_text(*findings.figures):
        return "the figures must be a dict whose keys are text"
    for key, figure in findings.figures.items():
        if not pd.api.types.is_scalar(figure):
            return f"the figure {quoted(key)} must be one number or text; put several in a table"
    return _flaw_in_tables(findings.tables) or _flaw_in_charts(findings.charts)


def _flaw_in_tables(tables: Any) -> str | None:
    if not isinstance(tables, Mapping) or not _is_text(*tables):
        return "the tables must be a dict whose keys are text"
    for title, table in tables.items():
        if not isinstance(table, pd.DataFrame):
            return f"the table {quoted(title)} must be a pandas DataFrame"
    return None


def _flaw_in_charts(charts: Any) -> str | None:
    if not isinstance(charts, tuple | list) or not all(isinstance(one, Chart) for one in charts):
        return "the charts must be a tuple of stochalm.models.Chart"
    for chart in charts:
        name = f"the chart {quoted(chart.title)}"
        if chart.kind not in (kinds := get_args(ChartKind)):
            return f"{name} has no known kind; {suggestion(str(chart.kind), kinds)}"
        lines = chart.frame if chart.lines is None else chart.lines
        if not (isinstance(chart.frame, pd.DataFrame) and isinstance(lines, pd.DataFrame)):
            return f"{name} must draw a pandas DataFrame"
        if chart.kind == "fan" and chart.frame.shape[1] % 2 == 0:
            return f"{name} is a fan, and needs an odd number of columns"
        if chart.kind == "intervals" and chart.frame.shape[1] != 3:
            return f"{name} needs three columns: the lower ends, the estimates and the upper ends"
    return None


def _is(kind: Any) -> Callable[[object], bool]:
    return lambda answer: isinstance(answer, kind)


# For each method: a test of its answer, an example of one, and a closer look.
_ANSWERS: dict[str, tuple[Callable[[Any], bool], str, Callable[[Any], str | None] | None]] = {
    "program": (_is_program, "stochalm.Program(tree, rule, sense=...)", None),
    "run": (_is(Findings), "stochalm.Findings(title=..., figures=...)", _flaw_in_findings),
    "summary": (_is(Mapping), '{"A title": pandas.DataFrame(...)}', _flaw_in_tables),
    "roles": (_is(Roles), "stochalm.models.Roles(wealth=...)", None),
    "charts": (_is(tuple | list), "(stochalm.models.Chart(...),)", _flaw_in_charts),
    "needs_whole_tree": (_is(str | None), "None, or with the reason as text", None),
}
