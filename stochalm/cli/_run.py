"""``stochalm run``."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stochalm.cli._options import FindingsFolder, Json, Settings, parsed_settings
from stochalm.errors import InputError

if TYPE_CHECKING:
    from stochalm.studies import Study

RUN_EXAMPLES = """\b
Examples:
  stochalm run solvenswiss.toml
  stochalm run solvenswiss.toml --set technical_rate=0.025 --json
  stochalm run solvenswiss.toml --seed 2 --out findings

Exit status: 0 computed; 2 bad input.
"""


def run(
    path: Annotated[Path, typer.Argument(metavar="STUDY", help="A study (TOML) with no tree.")],
    json: Json = False,
    settings: Settings = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="A seed in place of the study's.")
    ] = None,
    out: FindingsFolder = None,
) -> None:
    """Compute a valuation or a policy simulation, which needs no tree."""
    from stochalm.cli._findings import FindingsOutput
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import console, speaks, stdout_reserved
    from stochalm.report import ProgressDisplay

    overrides = parsed_settings(settings or [])
    if not speaks():
        return
    display = ProgressDisplay(console(stderr=True))
    with stdout_reserved(), display, interruptible(display.close):
        display.step(f"Reading {path}")
        study = _read(path, overrides, seed)
        output = FindingsOutput([path], out=out, json=json)
        display.step(f"Running {path}")
        findings = study.run()
    output.deliver(findings, seed=study._seed)


def _read(path: Path, overrides: dict[str, Any], seed: int | None) -> "Study":
    from stochalm.cli._input import is_smps
    from stochalm.studies import OverrideError, read_study

    if is_smps([path]):
        raise InputError(
            f"{path}: this is an SMPS problem; use stochalm solve {shlex.quote(str(path))}"
        )
    try:
        study = read_study(path, overrides=overrides | ({} if seed is None else {"seed": seed}))
    except OverrideError as error:
        if seed is None or error.key != ("parameters", "seed"):
            raise
        read_study(path, overrides=overrides)._refuse_tree()
        raise InputError(f"--seed: the model of {path} takes no such seed; leave it out") from None
    study._refuse_tree()
    return study
