"""``stochalm solve``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochalm.base import counted
from stochalm.cli._options import Changes, Json, Paths, Solving, with_groups
from stochalm.cli._status import NOT_OPTIMAL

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

Exit status: 0 optimal; 1 ran, but not to optimality; 2 bad input.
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
        int | None, typer.Option(metavar="N", help="Stop tree or ph after this many iterations.")
    ] = None,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="DIR", help="Save progress here, and resume from it.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="Threads of the tree method on each rank.")
    ] = None,
    rho: Annotated[float | None, typer.Option(metavar="R", help="A fixed penalty for ph.")] = None,
    bundles: Annotated[
        int | None, typer.Option(metavar="N", help="How many parts ph cuts the tree into.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the report and all values here.")
    ] = None,
    json: Json = False,
    changes: Changes,
) -> None:
    """Solve a study or an SMPS problem, and print a summary."""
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
            result = opened.solve(callback)
            interruption.finishing()
            _output.relay_warnings(world)
            record = report.result_record(program, result, opened.source.seconds)
            # This command's callback stops a solve for no other reason.
            notes = [
                note.replace("The callback stopped", "A signal stopped")
                for note in opened.notes(result, _output.with_ranks)
            ]
            if out:
                display.step(f"Writing {out}")
                unwritten = folder.save(result, record, notes, iterations)
            tables, omission = (None, []) if json else opened.tables(result)
        if _output.speaks() and json:
            _output.print_notes(notes)
            typer.echo(report.strict_json(record))
        elif _output.speaks():
            notes, console = _output.notes_for_summary([*notes, *omission]), _output.console()
            shown = report.summary(
                given.name, record, notes, tables, console.width,
                sense=program.sense, is_study=bool(opened.study),
            )  # fmt: skip
            console.print(shown)
        _output.relay_warnings(world)  # at which the others wait until the first has printed
        if unwritten:
            raise unwritten
    if result.status != "optimal":
        raise typer.Exit(NOT_OPTIMAL)
