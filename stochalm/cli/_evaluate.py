"""``stochalm evaluate``."""

from pathlib import Path
from typing import Annotated

import typer

from stochalm.cli._input import open_input
from stochalm.cli._options import (
    Branching,
    FindingsFolder,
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

EVALUATE_EXAMPLES = """\b
Examples:
  stochalm evaluate innoalm.toml
  stochalm evaluate innoalm.toml --branching 20-5-5 --replications 10 --ranks 2
  stochalm evaluate innoalm.toml --sweep 'risk_aversion=[1, 2, 4, 8]' --outcome wealth --out worth
  stochalm evaluate innoalm.toml --rolling 200 --rolling-branching 10-5-5-2
  stochalm evaluate ssn.cor --sample 100 --replications 10 --json

Exit status: 0 optimal; 1 the program, or one of the sweep's, was not; 2 bad input.
"""


def evaluate(
    paths: Input,
    vss_stages: Annotated[
        int,
        typer.Option(metavar="N", min=1, help="Follow the expected-value plan for N stages."),
    ] = 1,
    replications: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="Test stability on N fresh trees.")
    ] = None,
    test_branching: Annotated[
        str | None,
        typer.Option(metavar="200-5-5", help="Compare their decisions on a tree of this shape."),
    ] = None,
    test_sample: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Or, for SMPS, on N scenarios.")
    ] = None,
    rolling: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Solve again along N paths, against simple rules."),
    ] = None,
    rolling_paths: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Or along the paths in this table.")
    ] = None,
    rolling_branching: Annotated[
        str | None, typer.Option(metavar="20-5-5", help="The shape of the trees at later dates.")
    ] = None,
    confidence: Annotated[
        float, typer.Option(metavar="C", help="Of the intervals and bounds.")
    ] = 0.95,
    sweep: Annotated[
        str | None, typer.Option(metavar="KEY=[A,B]", help="Solve for each value of a parameter.")
    ] = None,
    outcome: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Trace the sweep's frontier of this, at the leaves."),
    ] = None,
    method: Method = None,
    solver: Solver = None,
    ranks: Ranks = None,
    gap: Gap = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="Stop each solve after this many seconds.")
    ] = None,
    out: FindingsFolder = None,
    json: Json = False,
    tree: OtherTree = None,
    branching: Branching = None,
    sample: Sample = None,
    seed: InputSeed = None,
    settings: Settings = None,
) -> None:
    """Show what a solution is worth, how stable it is, or why there is none."""
    from stochalm.cli._ranks import failing_together, world_of

    overrides, counts = parsed_settings(settings or []), parsed_branching(branching)
    world = world_of(ranks)

    from stochalm.cli import _evaluation as sections
    from stochalm.cli._findings import FindingsOutput
    from stochalm.cli._interrupt import interruptible
    from stochalm.cli._output import console, print_notes, relay_warnings, speaks, stdout_reserved
    from stochalm.cli._rolling import rolling_test
    from stochalm.report import ProgressDisplay

    options = {"method": method, "solver": solver, "gap": gap, "time_limit": time_limit}
    display = ProgressDisplay(console(stderr=True) if speaks() else None)
    with failing_together(world):
        with stdout_reserved(), display, interruptible(display.close):
            opened = open_input(
                paths, options=options, overrides=overrides, tree=tree, branching=counts,
                seed=seed, sample=sample, step=display.step,
            )  # fmt: skip
            case = sections.Case(opened, paths, overrides, sample, world, display)
            # Each checks its options now, and gives the work to do once the program is solved.
            asked = [
                sections.value(case, vss_stages),
                sections.stability(case, replications, confidence, test_branching, test_sample),
                rolling_test(case, rolling, rolling_paths, rolling_branching, confidence),
                sections.sweep(case, sweep, outcome),
            ]
            output = FindingsOutput(paths, out=out, json=json, tree=tree) if speaks() else None
            relay_warnings(world)
            findings = sections.evaluated(case, asked)
            relay_warnings(world)
        if output:
            output.deliver(findings, seed=opened.seed, further=findings.figures)
            if not (json or any(asked[1:])) and sections.is_optimal(findings):
                print_notes([sections.further_tests(case)])
    if not sections.is_optimal(findings):
        raise typer.Exit(NOT_OPTIMAL)
