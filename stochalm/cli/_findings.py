"""Print and save the findings of ``stochalm run`` and ``stochalm evaluate``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import typer

from stochalm.cli._output import console, notes_for_summary
from stochalm.findings import Findings
from stochalm.report import findings_record, findings_summary, plain, strict_json


class FindingsOutput:
    """Make one before computing, so that a bad folder costs nothing and the inputs are as read.

    It is for the first rank alone. ``tree`` is the file that ``--tree`` names.
    """

    def __init__(
        self, inputs: Sequence[Path], *, out: Path | None, json: bool, tree: Path | None = None
    ) -> None:
        self._out, self._json = out, json
        if out:
            from stochalm.cli._provenance import Provenance
            from stochalm.formats.results import check_findings_folder

            self._provenance = Provenance(inputs, tree)
            check_findings_folder(out, self._provenance.files)

    def deliver(
        self, findings: Findings, *, seed: int | None, further: Mapping[str, Any] | None = None
    ) -> None:
        """Save and print, with ``further`` keys in the JSON. If saving fails, it still prints."""
        record = {**findings_record(findings), **(further or {})}
        try:
            if self._out:
                self._save(findings, record, seed, self._out)
        finally:
            if self._json:
                typer.echo(strict_json(record))
            else:
                notes = notes_for_summary(findings.notes)
                console().print(findings_summary(findings, notes, console().width))

    def _save(
        self, findings: Findings, record: dict[str, Any], seed: int | None, folder: Path
    ) -> None:
        from stochalm.formats.results import write_findings
        from stochalm.report import findings_page

        summary = record | self._provenance.record(findings.notes, seed)
        page = findings_page(findings, summary["warnings"], self._provenance.facts(seed))
        write_findings(plain(summary), page, folder)
