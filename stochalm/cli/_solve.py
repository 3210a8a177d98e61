"""``stochalm solve``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stochalm.cli._input import OpenedInput, open_input
from stochalm.cli._options import (
    Branching,
    Gap,
    Input,
    InputSeed,
    Json,
    Method,
    OtherTree,
    Ranks,
    Sample,
    Settings,
    Solver,
    parsed_branching,
    parsed_settings,
)
from stochalm.cli._status import NOT_OPTIMAL
from stochalm.program import problem_of
from stochalm.result import solution_of
from stochalm.trees import part_of

if TYPE_CHECKING:
    from stochalm.cli._interrupt import Interruption
    from stochalm.program import Progress
    from stochalm.report import ProgressDisplay
    from stochalm.result import Result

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


def solve(
    paths: Input,
    method: Method = None,
    solver: Solver = None,
    ranks: Ranks = None,
    gap: Gap = None,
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
    tree: OtherTree = None,
    branching: Branching = None,
    sample: Sample = None,
    seed: InputSeed = None,
    settings: Settings = None,
) -> None:
    """Solve a study or an SMPS problem, and print a summary."""
    from stochalm.cli._ranks import failing_together, world_of

    overrides, counts = parsed_settings(settings or []), parsed_branching(branching)
    world = world_of(ranks)

    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import console, relay_warnings, speaks, stdout_reserved
    from stochalm.report import ProgressDisplay, result_record

    options = {
        "method": method, "solver": solver, "gap": gap, "time_limit": time_limit,
        "max_iterations": max_iterations, "checkpoint": checkpoint, "threads": threads,
        "rho": rho, "bundles": bundles,
    }  # fmt: skip
    display = ProgressDisplay(console(stderr=True) if speaks() else None)
    with failing_together(world), interruptible(display.close) as interruption:
        with stdout_reserved(), display:
            opened = open_input(
                paths, options=options, overrides=overrides, tree=tree, branching=counts,
                seed=seed, sample=sample, step=display.step, comm=world,
            )  # fmt: skip
            relay_warnings(world)
            if out:
                from stochalm.cli._saving import ResultFolder

                folder = ResultFolder(out, opened, paths, tree, world)
            result, progress = _solved(opened, world, display, interruption)
            relay_warnings(world)
            record = result_record(opened.program, result, opened.tree_seconds)
            notes, unwritten = _notes(opened, result, world), None
            if out:
                display.step(f"Writing {out}")
                unwritten = folder.save(result, record, notes, progress)
            tables, omission = (None, []) if json else opened.tables(result)
        if speaks():
            _print(opened, record, [*notes, *omission], tables, json)
        relay_warnings(world)  # at which the others wait until the first has printed
        if unwritten:
            raise unwritten
    if result.status != "optimal":
        raise typer.Exit(NOT_OPTIMAL)


def _solved(
    opened: OpenedInput, world: Any, display: "ProgressDisplay", interruption: "Interruption"
) -> tuple["Result", list["Progress"]]:
    from stochalm.base import counted

    iterations = []

    def callback(progress: "Progress") -> bool:
        iterations.append(progress)
        display.iteration(progress)
        return interruption.should_stop()

    program = opened.program
    size = f"{counted(program.rows, 'row')} and {counted(program.columns, 'column')}"
    interruption.solving()
    display.step(f"Solving {size}", always=True)
    result = program.solve(**opened.options, comm=world, callback=callback)
    interruption.finishing()
    return result, iterations


def _notes(opened: OpenedInput, result: "Result", world: Any) -> list[str]:
    """The notes of a result as a whole, where each rank has built its own share."""
    from stochalm.cli._output import with_ranks
    from stochalm.parallel import RankGroup

    notes = list(result.notes)
    if part_of(result.tree):
        own = problem_of(opened.program).compiled.notes
        notes = [*with_ranks(RankGroup(world).allgather(own)), *notes[len(own) :]]
    # This command's callback stops a solve for no other reason.
    notes = [note.replace("The callback stopped", "A signal stopped") for note in notes]
    return [*opened.notes, *notes, *_cause(result)]


def _cause(result: "Result") -> list[str]:
    """The gist of why a program is infeasible or unbounded, on the first rank."""
    from stochalm.cli._output import speaks

    if result.status not in ("infeasible", "unbounded") or not solution_of(result).is_collectable:
        return []
    from stochalm.analysis.diagnosis import gist

    whole = solution_of(result).collected()
    return [gist(solution_of(whole).compiled, whole.status)] if whole and speaks() else []


def _print(
    opened: OpenedInput, record: dict[str, Any], notes: list[str], tables: Any, json: bool
) -> None:
    from stochalm.cli._output import console, notes_for_summary, print_notes
    from stochalm.report import strict_json, summary

    if json:
        print_notes(notes)
        typer.echo(strict_json(record))
    else:
        notes, width, is_study = notes_for_summary(notes), console().width, bool(opened.study)
        sense = opened.program.sense
        shown = summary(opened.name, record, notes, tables, width, sense=sense, is_study=is_study)
        console().print(shown)
