"""``stochalm export``."""

from pathlib import Path
from typing import Annotated

import typer

from stochalm.base import printable, quoted
from stochalm.cli._options import Changes, Paths, with_groups
from stochalm.errors import InputError

EXPORT_EXAMPLES = """\b
Examples:
  stochalm export innoalm.toml --to smps --out exported
  stochalm export lands.cor lands.tim lands-dep.sto --to mps --out exported

Exit status: 0 written; 2 bad input.
"""


@with_groups
def export(
    paths: Paths,
    *,
    to: Annotated[
        str,
        typer.Option(
            metavar="smps|mps",
            help="SMPS, or the MPS of the extensive form.",
            autocompletion=lambda: ("smps", "mps"),
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    changes: Changes,
) -> None:
    """Write a program as SMPS or MPS, with a map of its names."""
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import progress_display, speaks, stdout_reserved
    from stochalm.formats.smps.export import file_stem, mps_paths, smps_paths, write_mps, write_smps
    from stochalm.studies import input_files

    given = changes.of(paths)
    if to.lower() not in ("smps", "mps"):
        raise InputError(f"--to: {quoted(to)} is no format; give smps or mps")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file; name a folder")
    if not speaks():
        return
    name = file_stem(Path(paths[-1].name.removesuffix(".gz")).stem)
    as_smps = to.lower() == "smps"
    targets = smps_paths(out, name) if as_smps else mps_paths(out / f"{name}.mps")

    with stdout_reserved(), progress_display() as display:
        with interruptible(display.close):
            program = given.open({}, display).program
            existing = [target for target in targets if target.exists()]
            for source in input_files(paths) if existing else ():
                if any(map(source.samefile, existing)):
                    raise InputError(f"--out: this would overwrite {source}; choose another folder")
        display.step(f"Writing {targets[0]}")
        written = write_smps(program, out, name=name) if as_smps else write_mps(program, targets[0])
    for path in written:
        typer.echo(f"Wrote {printable(path)}")
