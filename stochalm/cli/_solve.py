"""``stochalm solve``."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stochalm.base import counted
from stochalm.cli._options import Changes, Json, Paths, Solving, with_groups
from stochalm.cli._status import NOT_OPTIMAL
from stochalm.errors import InputError, StageError, holds_problem

if TYPE_CHECKING:
    from stochalm.program import Progress

SOLVE_EXAMPLES = """\b
Examples:
  stochalm solve innoalm.toml
  stochalm solve innoalm.toml --branching 20-5-5-2-2 --set risk_aversion=8 --json
  stochalm solve innoalm.toml --method ph --ranks 2 --gap 1e-3
  stochalm solve innoalm.toml --ranks 2 --checkpoint progress --out results
  stochalm solve lands.cor lands.tim lands-dep.sto
  stochalm solve ssn.cor --sample 200
  stochalm solve hydro.sof.json.gz --time-limit 60 --set solve.paths=500 --out policy

Exit status: 0 optimal or converged; 1 ran, but to neither; 2 bad input.
"""


@with_groups
def solve(
    paths: Paths,
    *,
    solving: Solving,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="Stop solving after this many seconds.")
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Stop tree, ph or sddp after N iterations.")
    ] = None,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="DIR", help="Save progress here, and resume from it.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="Threads of tree or sddp on each rank.")
    ] = None,
    rho: Annotated[float | None, typer.Option(metavar="R", help="A fixed penalty for ph.")] = None,
    bundles: Annotated[
        int | None, typer.Option(metavar="N", help="How many parts ph cuts the tree into.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the report, all values and any policy here."),
    ] = None,
    json: Json = False,
    changes: Changes,
) -> None:
    """Solve a study, or an SMPS or StochOptFormat problem, and print a summary."""
    from stochalm import report
    from stochalm.cli import _output
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._ranks import failing_together, world_of

    world = world_of(solving.ranks)
    given = changes.of(paths)
    options = solving.options(
        time_limit=time_limit, max_iterations=max_iterations, checkpoint=checkpoint,
        threads=threads, rho=rho, bundles=bundles,
    )  # fmt: skip
    display, iterations, unwritten = _output.progress_display(), [], None

    def callback(progress: "Progress") -> bool:
        iterations.append(progress)
        display.iteration(progress)
        return interruption.should_stop()

    with failing_together(world), interruptible(display.close) as interruption:
        with _output.stdout_reserved(), display:
            opened = given.open(options, display, world, share=True)
            _output.relay_warnings(world)
            if out:
                from stochalm.cli._saving import ResultFolder

                folder = ResultFolder(out, opened)
            program = opened.program
            size = f"{counted(program.rows, 'row')} and {counted(program.columns, 'column')}"
            interruption.solving()
            display.step(f"Solving {size}", always=True)
            try:
                result = opened.solve(callback)
            except InputError as error:
                if program.graph and (offer := _stage_offered(error, out, world)):
                    raise InputError(f"{error}. {offer}") from None
                raise
            interruption.finishing()
            _output.relay_warnings(world)
            validated, unvalidated = opened.validated(result)
            record = report.result_record(program, result, opened.source.seconds, validated)
            # This command's callback stops a solve for no other reason.
            notes = [
                note.replace("The callback stopped", "A signal stopped")
                for note in (*opened.notes(result, _output.with_ranks), *unvalidated)
            ]
            if program.graph and (
                offer := _stage_offered(getattr(result, "stage_error", None), out, world)
            ):
                notes.append(offer)
            if out:
                display.step(f"Writing {out}")
                unwritten = folder.save(result, record, notes, iterations, validated)
            tables, omission = (None, []) if json else opened.tables(result)
        if _output.speaks() and json:
            _output.print_notes(notes)
            typer.echo(report.strict_json(record))
        elif _output.speaks():
            notes, console = _output.notes_for_summary([*notes, *omission]), _output.console()
            shown = report.summary(
                given.name, record, notes, tables, console.width,
                sense=program.sense, is_study=bool(opened.study),
                claims=report.claims(result, validated),
            )  # fmt: skip
            console.print(shown)
        _output.relay_warnings(world)  # at which the others wait until the first has printed
        if unwritten:
            raise unwritten
    if result.status not in ("optimal", "converged"):
        raise typer.Exit(NOT_OPTIMAL)


def _stage_offered(error: Exception | None, out: Path | None, world: Any) -> str | None:
    """Write the problem of a stage that failed on any rank, or say how to. All ranks must call."""
    from stochalm.parallel import RankGroup

    ranks, offer = RankGroup(world), None
    first = ranks.allgather_first(ranks.rank if holds_problem(error) else None)
    if first == ranks.rank and isinstance(error, StageError):
        offer = "Add --out DIR to have that linear program written there."
        if out:
            names = (f"stage-{number}.mps" if number > 1 else "stage.mps" for number in count(1))
            path = next(out / name for name in names if not (out / name).exists())
            try:
                error.write(path)
                offer = f"That linear program is in {path}."
            except InputError as unwritten:
                offer = f"That linear program was not saved: {unwritten}."
    return ranks.allgather_first(offer)
