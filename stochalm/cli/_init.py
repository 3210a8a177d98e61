"""``stochalm init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

INIT_EXAMPLES = """\b
Examples:
  stochalm init
  stochalm init innoalm work
  stochalm init solvenswiss

Exit status: 0 listed or written; 2 bad input.
"""


def _study_names() -> list[str]:
    from stochalm.studies import bundled_studies

    return list(bundled_studies())


def init(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="The bundled study.",
            show_default=False,
            autocompletion=_study_names,
        ),
    ] = None,
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to put it. Nothing is overwritten.")
    ] = Path(),
) -> None:
    """Copy out a bundled study; with no name, list them with their commands."""
    from stochalm.studies import bundled_studies, command_for, copy_study

    if name is None:
        studies = bundled_studies()
        width = max(map(len, studies), default=0)
        for study, description in studies.items():
            typer.echo(f"{study:<{width}}  {command_for(study):<5}  {description}".rstrip())
        return
    files = copy_study(name, folder)
    for file in files:
        typer.echo(f"Wrote {file}")
    command = command_for(files[0].stem)
    typer.echo(f"{command.capitalize()} it with: stochalm {command} {shlex.quote(str(files[0]))}")
