"""``stochalm export``."""

from pathlib import Path
from typing import Annotated

import typer

from stochalm.base import printable, quoted
from stochalm.cli._options import Changes, Paths, with_groups
from stochalm.errors import InputError

_FORMATS = ("smps", "mps", "sof")

EXPORT_EXAMPLES = """\b
Examples:
  stochalm export innoalm.toml --to smps --out exported
  stochalm export lands.cor lands.tim lands-dep.sto --to mps --out exported
  stochalm export innoalm.toml --to sof --out exported

Exit status: 0 written; 2 bad input.
"""


@with_groups
def export(
    paths: Paths,
    *,
    to: Annotated[
        str,
        typer.Option(
            metavar="smps|mps|sof",
            help="SMPS, the MPS of the extensive form, or StochOptFormat.",
            autocompletion=lambda: _FORMATS,
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    changes: Changes,
) -> None:
    """Write a program as SMPS, MPS or StochOptFormat."""
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import progress_display, speaks, stdout_reserved
    from stochalm.formats.smps.export import file_stem, mps_paths, smps_paths, write_mps, write_smps
    from stochalm.formats.sof import write_sof
    from stochalm.studies import input_files, is_smps

    given = changes.of(paths)
    if (kind := to.lower()) not in _FORMATS:
        raise InputError(f"--to: {quoted(to)} is no format; give smps, mps or sof")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file; name a folder")
    if not speaks():
        return
    name = file_stem(Path(paths[-1].name.removesuffix(".gz")).stem.removesuffix(".sof"))
    targets = {
        "smps": smps_paths(out, name),
        "mps": mps_paths(out / f"{name}.mps"),
        "sof": [out / f"{name}.sof.json"],
    }[kind]
    # For this method, independent periods are read as a graph.
    options = {"method": "sddp"} if kind == "sof" and is_smps(paths) and not given.sample else {}

    with stdout_reserved(), progress_display() as display:
        with interruptible(display.close):
            program = given.open(options, display).program
            existing = [target for target in targets if target.exists()]
            for source in input_files(paths) if existing else ():
                if any(map(source.samefile, existing)):
                    raise InputError(f"--out: this would overwrite {source}; choose another folder")
        display.step(f"Writing {targets[0]}")
        if kind == "smps":
            written = write_smps(program, out, name=name)
        else:
            written = (write_mps if kind == "mps" else write_sof)(program, targets[0])
    for path in written:
        typer.echo(f"Wrote {printable(path)}")
