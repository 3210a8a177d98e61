"""``stochalm init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from stochalm import studies

INIT_EXAMPLES = """\b
Examples:
  stochalm init
  stochalm init innoalm work
  stochalm init solvenswiss

Exit status: 0 listed or written; 2 bad input.
"""


def init(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="The bundled study.",
            show_default=False,
            autocompletion=lambda: list(studies.bundled_studies()),
        ),
    ] = None,
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to put it. Nothing is overwritten.")
    ] = Path(),
) -> None:
    """Copy out a bundled study; with no name, list them with their commands."""
    if name is None:
        bundled = studies.bundled_studies()
        width = max(map(len, bundled), default=0)
        for study, description in bundled.items():
            typer.echo(f"{study:<{width}}  {studies.command_for(study):<5}  {description}".rstrip())
        return
    files = studies.copy_study(name, folder)
    for file in files:
        typer.echo(f"Wrote {file}")
    command = studies.command_for(files[0].stem)
    typer.echo(f"{command.capitalize()} it with: stochalm {command} {shlex.quote(str(files[0]))}")
