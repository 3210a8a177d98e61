"""``stochalm export``."""

from pathlib import Path
from typing import Annotated

import typer

from stochalm.base import quoted
from stochalm.cli._options import (
    Branching,
    Input,
    InputSeed,
    OtherTree,
    Sample,
    Settings,
    parsed_branching,
    parsed_settings,
)
from stochalm.errors import InputError

EXPORT_EXAMPLES = """\b
Examples:
  stochalm export innoalm.toml --to smps --out exported
  stochalm export lands.cor lands.tim lands-dep.sto --to mps --out exported

Exit status: 0 written; 2 bad input.
"""


def export(
    paths: Input,
    to: Annotated[
        str,
        typer.Option(
            metavar="smps|mps",
            help="SMPS, or the MPS of the extensive form.",
            autocompletion=lambda: ("smps", "mps"),
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    tree: OtherTree = None,
    branching: Branching = None,
    sample: Sample = None,
    seed: InputSeed = None,
    settings: Settings = None,
) -> None:
    """Write a program as SMPS or MPS, with a map of its names."""
    from stochalm.base import printable
    from stochalm.cli._input import open_input
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import console, speaks, stdout_reserved
    from stochalm.formats.smps.export import file_stem, mps_paths, smps_paths, write_mps, write_smps
    from stochalm.report import ProgressDisplay

    overrides, counts = parsed_settings(settings or []), parsed_branching(branching)
    if to.lower() not in ("smps", "mps"):
        raise InputError(f"--to: {quoted(to)} is no format; give smps or mps")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file; name a folder")
    if not speaks():
        return
    name = file_stem(Path(paths[-1].name.removesuffix(".gz")).stem)
    as_smps = to.lower() == "smps"
    targets = smps_paths(out, name) if as_smps else mps_paths(out / f"{name}.mps")

    with stdout_reserved(), ProgressDisplay(console(stderr=True)) as display:
        with interruptible(display.close):
            program = open_input(
                paths, overrides=overrides, tree=tree, branching=counts, seed=seed, sample=sample,
                step=display.step,
            ).program  # fmt: skip
            _refuse_overwriting(paths, targets)
        display.step(f"Writing {targets[0]}")
        written = write_smps(program, out, name=name) if as_smps else write_mps(program, targets[0])
    for path in written:
        typer.echo(f"Wrote {printable(path)}")


def _refuse_overwriting(paths: list[Path], targets: list[Path]) -> None:
    from stochalm.studies import input_files

    if existing := [target for target in targets if target.exists()]:
        for source in input_files(paths):
            if any(source.samefile(target) for target in existing):
                raise InputError(f"--out: this would overwrite {source}; choose another folder")
