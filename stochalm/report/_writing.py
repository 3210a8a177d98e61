"""Write a report to a file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stochalm.base import atomic_writer
from stochalm.errors import InputError
from stochalm.findings import Findings
from stochalm.parallel import ranks_of
from stochalm.report._html import findings_page
from stochalm.report._result_page import Setting, result_page
from stochalm.report._result_plots import model_and_roles
from stochalm.result import Result
from stochalm.studies import Study
from stochalm.trees import part_of

if TYPE_CHECKING:
    from stochalm.program import Progress


def write_report(
    result: Result | Findings,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    model: Any = None,
    roles: Mapping[str, Any] | None = None,
    progress: Sequence[Progress] = (),
) -> None:
    """Write one self-contained HTML page on a result or on findings, whole or not at all.

    Where ranks hold shares of the tree, all must call this, and the first writes.

    Args:
        model: what was solved: a ``TreeModel``, a study, or any object whose ``summary(result)``
            gives data frames by title.
        roles: the names in the rule of its ``holdings``, ``wealth``, ``target``, ``shortfall`` and
            ``limits``, where they differ from these words.
        progress: a list that ``solve(callback=progress.append)`` filled.
    """
    if not isinstance(result, Result | Findings):
        raise InputError(f"this is a {type(result).__name__}; give a result or findings")
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"{path}: a report is a web page; give a name that ends in .html")
    if isinstance(result, Findings):
        if model is not None or roles or progress:
            raise InputError("model, roles and progress are for a result; leave them out")
        _write(findings_page(replace(result, title=title or result.title)), path)
        return
    if isinstance(model, Study):
        title = title or model.keys.report.title or f"Report on {model.path.name}"
    title = title or f"Report on {'a program' if model is None else type(model).__name__}"
    model, checked = model_and_roles(model, roles)
    share = part_of(result.tree)
    with ranks_of(share).together():
        page = result_page(
            result, Setting(title=title, model=model, roles=checked, progress=progress)
        )
        if page:
            _write(page, path)


def _write(page: str, path: str | os.PathLike[str]) -> None:
    with atomic_writer(path) as file:
        file.write(page.encode())
