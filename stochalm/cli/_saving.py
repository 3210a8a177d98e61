"""``stochalm solve --out``: the result, and what it takes to repeat the run."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm.base import counted
from stochalm.cli._provenance import Provenance
from stochalm.errors import InputError
from stochalm.formats.results import (
    KINDS,
    ReportOptions,
    check_folder,
    component_names,
    numeric_columns,
    write_result,
)
from stochalm.parallel import RankGroup
from stochalm.program import problem_of
from stochalm.report import plain
from stochalm.trees import part_of

if TYPE_CHECKING:
    import pandas as pd

    from stochalm.cli._input import OpenedInput
    from stochalm.program import Progress
    from stochalm.result import Result
    from stochalm.trees import Tree


class ResultFolder:
    """Make one before the solve, so that a bad folder costs none and the inputs are as read."""

    def __init__(
        self, path: Path, opened: OpenedInput, inputs: Sequence[Path], tree: Path | None, world: Any
    ) -> None:
        self._path, self._opened, self._world = path, opened, world
        ranks = RankGroup(world)
        with ranks.together():
            self._provenance = ranks.broadcast(lambda: Provenance(inputs, tree))
            _check_roles(opened, ranks)
        check_folder(path, self._provenance.files, world)

    def save(
        self,
        result: Result,
        record: Mapping[str, Any],
        notes: list[str],
        progress: Sequence[Progress],
    ) -> Exception | None:
        """Write the result, and add to the notes what was left out.

        A failure is returned, since the result should still be printed.
        """
        opened = self._opened
        summary = {**record, "sense": opened.program.sense, "notes": notes}
        summary |= self._provenance.record(notes, opened.seed, options=opened.options)
        page, failure, ranks = None, None, RankGroup(self._world)
        try:
            with ranks.together():
                if part_of(result.tree) or ranks.rank == 0:
                    page = self._page(result, notes, summary["warnings"], progress)
        except Exception as error:  # a long solve's values must outlive a fault in its report
            failure = error
        try:
            notes += write_result(result, plain(summary), self._path, self._world, page)
        except InputError as error:
            return error
        return failure

    def _page(
        self, result: Result, notes: list[str], warnings: list[str], progress: Sequence[Progress]
    ) -> str | None:
        from stochalm.report import Setting, result_page

        study, program = self._opened.study, self._opened.program
        options = study._keys.report if study else ReportOptions()
        inputs = [
            *self._provenance.facts(self._opened.seed),
            ("Program", f"{counted(program.rows, 'row')}, {counted(program.columns, 'column')}"),
            *_parameters(study._keys.parameters if study else {}),
        ]
        setting = Setting(
            title=options.title or f"Report on {self._provenance.files[0].name}",
            model=study and study._model,
            roles=options,
            progress=progress,
            notes=notes,
            warnings=warnings,
            inputs=inputs,
            moment_errors=self._moment_errors,
        )
        return result_page(result, setting)

    def _moment_errors(self, whole: Tree) -> pd.DataFrame | None:
        source = self._opened.source
        if not (source and source.recipe):
            return None
        return source.recipe.moment_errors(whole if part_of(source.tree) else source.tree)


def _check_roles(opened: OpenedInput, ranks: RankGroup) -> None:
    if opened.study and (roles := opened.study._keys.report).given():
        compiled = problem_of(opened.program).compiled
        variables, expressions, rows = (component_names(compiled, kind, ranks) for kind in KINDS)
        with opened.study._locating("report"):
            roles.check([*variables, *expressions, *numeric_columns(compiled.tree)], rows)


def _parameters(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A line for each, and for each entry of a table that holds more than single values."""
    for key, value in table.items():
        if isinstance(value, dict) and any(isinstance(v, dict | list) for v in value.values()):
            yield from _parameters(value, f"{prefix}{key}.")
        else:
            yield prefix + key, textwrap.shorten(_in_words(value), 600, placeholder=" …")


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_in_words(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        is_nested = any(isinstance(entry, dict | list) for entry in value)
        return f"[{('; ' if is_nested else ', ').join(map(_in_words, value))}]"
    return str(value)
