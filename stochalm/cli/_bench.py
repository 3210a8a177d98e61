"""``stochalm bench``."""

import math
import os
import re
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from json import dumps
from pathlib import Path
from typing import Annotated, Any

import typer

from stochalm import bench as benchmarks
from stochalm.backends import BACK_ENDS
from stochalm.base import launcher, printable, quoted
from stochalm.cli._options import (
    Branching,
    Gap,
    InputSeed,
    Json,
    Sample,
    Settings,
    parsed_branching,
    parsed_settings,
)
from stochalm.cli._status import BAD_INPUT, INTERRUPTED, NOT_OPTIMAL
from stochalm.errors import InputError
from stochalm.methods import METHODS

BENCH_EXAMPLES = """\b
Examples:
  stochalm bench innoalm.toml storm.smps --out results
  stochalm bench innoalm.toml --solver highs-ipx,highs-hipo,piqp --repeat 3 --time-limit 60
  stochalm bench innoalm.toml --method ph --ranks 1,2 --gap 1e-3
  stochalm bench innoalm-30-years.toml hydro.sof.json --method sddp --solver highs,compiled

With --out, the same command continues where it was stopped.

Exit status: 0 all solved and agreed; 1 not all; 2 bad input.
"""

_SHARE_OF_MEMORY = 0.8
_MB_IN = {"m": 1, "g": 1 << 10, "t": 1 << 20}


def bench(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="Studies, .sof.json, .smps or core files, or core, time and stoch files in a row.",
        ),
    ],
    methods: Annotated[
        list[str] | None,
        typer.Option(
            "--method",
            metavar="M,...",
            help=f"Of {', '.join(METHODS)}, file.py:name. [default: ef,tree; sddp for graphs]",
            autocompletion=lambda: list(METHODS),
        ),
    ] = None,
    solvers: Annotated[
        list[str] | None,
        typer.Option(
            "--solver",
            metavar="S,...",
            help="For ef, ph and sddp. [default for ef: highs,piqp]",
            autocompletion=lambda: list(BACK_ENDS),
        ),
    ] = None,
    ranks: Annotated[
        list[str] | None,
        typer.Option(metavar="N,...", help="Numbers of MPI processes, for all methods but ef."),
    ] = None,
    repeat: Annotated[int, typer.Option(metavar="N", min=1, help="Runs of each kind.")] = 1,
    time_limit: Annotated[
        float, typer.Option(metavar="S", help="Seconds to build, and again to solve.")
    ] = 600,
    memory_limit: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="For a run, as 500MB or 4GB. [default: 80% of all]"),
    ] = None,
    gap: Gap = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep bench.json, bench.csv and profile.png here."),
    ] = None,
    json: Json = False,
    branching: Branching = None,
    sample: Sample = None,
    seed: InputSeed = None,
    settings: Settings = None,
) -> None:
    """Time methods, solvers and rank counts side by side."""
    _require_fit_process()
    from stochalm.cli._output import console, print_notes

    if not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit: {time_limit:g} is no limit; give seconds above 0")
    if gap is not None and not 0 < gap < 1:
        raise InputError(f"--gap: {gap:g} is not a fraction above 0; give one such as 1e-6")
    shared = benchmarks.Settings(
        time_limit=time_limit, memory_limit_mb=_megabytes(memory_limit), gap=gap, seed=seed,
        branching=parsed_branching(branching), sample=sample, set=_as_toml(settings or []),
    )  # fmt: skip
    problems = benchmarks.problems_of(paths, shared)
    are_graphs = [benchmarks.has_graph(problem) for problem in problems]
    contenders = _contenders(_listed(methods), _listed(solvers), _listed(ranks), are_graphs)
    benchmark = benchmarks.Benchmark(
        versions=benchmarks.versions(), hardware=benchmarks.hardware(), settings=shared
    )

    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(benchmarks.claimed(out))
            benchmark = benchmarks.continued(benchmark, out)
        problems = benchmarks.enrolled(benchmark, problems)
        tasks = benchmarks.tasks_left(benchmark, problems, contenders, repeat)
        if kept := len(problems) * len(contenders) * repeat - len(tasks):
            print_notes([f"{out} already has {kept} of the {kept + len(tasks)} runs."])
        benchmarks.judge(benchmark)
        if out is not None:
            benchmarks.save(benchmark, out)
        is_whole = _performed(benchmark, tasks, out)
        if out is not None:
            benchmarks.save(benchmark, out)
            benchmarks.write_profile(benchmark, out / benchmarks.PROFILE)

    if json:
        typer.echo(benchmarks.json_text(benchmark))
    else:
        console().print(benchmarks.report(benchmark))
    if not is_whole:
        remedy = "The same command continues." if out else "With --out it could have continued."
        print_notes([f"Stopped. {remedy}"])
        raise typer.Exit(INTERRUPTED)
    if out is not None:
        print_notes(
            [f"Wrote {benchmarks.JSON}, {benchmarks.CSV} and {benchmarks.PROFILE} in {out}."]
        )
    names = {problem.name for problem in problems}
    asked = [run for run in benchmark.runs if run.problem in names and run.contender in contenders]
    if any(run.status == "unreadable" for run in asked):
        raise typer.Exit(BAD_INPUT)
    if not benchmarks.all_is_well(asked):
        raise typer.Exit(NOT_OPTIMAL)


def _performed(
    benchmark: "benchmarks.Benchmark", tasks: list["benchmarks.Task"], out: Path | None
) -> bool:
    """Do the runs, and say whether they were all done or the user stopped them."""
    from stochalm.cli._output import console
    from stochalm.report import ProgressDisplay

    def step(title: str, phase: str) -> None:
        live.step(f"{title}: {phase}")

    log = console(stderr=True)
    try:
        with _stopping_as_by_ctrl_c(), ProgressDisplay(log if log.is_interactive else None) as live:
            for number, task in enumerate(tasks, 1):
                title = f"[{number}/{len(tasks)}] {task.problem.name}, {task.contender.name}"
                run = benchmarks.perform(benchmark, task, out, partial(step, title))
                seconds = "" if run.solve_seconds is None else f", {run.solve_seconds:.3f} s"
                log.print(
                    printable(f"{title}: {benchmarks.standing(run)}{seconds}"), soft_wrap=True
                )
    except KeyboardInterrupt:
        return False
    return True


@contextmanager
def _stopping_as_by_ctrl_c() -> Iterator[None]:
    """A batch system's signal, or a closed terminal, must end the current run too."""
    earlier: dict[int, Any] = {
        number: signal.signal(number, signal.default_int_handler)
        for number in (signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _require_fit_process() -> None:
    from stochalm.parallel import launched_world

    if os.name != "posix":
        raise InputError("stochalm bench needs process groups; run it on Linux, macOS or WSL")
    if launched_world() is not None:
        raise InputError("stochalm bench starts its own ranks; run it alone, with --ranks")


def _as_toml(settings: list[str]) -> dict[str, str]:
    texts = {}
    for setting in settings:
        ((key, value),) = parsed_settings([setting]).items()
        is_text, given = isinstance(value, str), setting.partition("=")[2].strip()
        texts[key] = dumps(value, ensure_ascii=False) if is_text else given
    return texts


def _listed(values: list[str] | None) -> list[str]:
    return [word.strip() for value in values or [] for word in value.split(",") if word.strip()]


def _contenders(
    methods: list[str], solvers: list[str], ranks: list[str], are_graphs: list[bool]
) -> list["benchmarks.Contender"]:
    for text in ranks:
        if not re.fullmatch(r"0*[1-9][0-9]{0,5}", text):
            raise InputError(f"--ranks: {quoted(text)} is no number of ranks; write it like 1,2,4")
    found = benchmarks.contenders(methods, solvers, [int(text) for text in ranks], are_graphs)
    if any(contender.ranks > 1 for contender in found):
        launcher()
    return found


def _megabytes(size: str | None) -> int:
    if size is None:
        return int(_SHARE_OF_MEMORY * benchmarks.usable_mb())
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) *([mgt])(?:i?b)?", size.strip().lower())
    if not found or not float(found[1]):
        raise InputError(
            f"--memory-limit: {quoted(size)} is no size; give it with a unit, as in 500MB or 4GB"
        )
    return math.ceil(float(found[1]) * _MB_IN[found[2]])
