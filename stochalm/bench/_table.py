"""A benchmark for a terminal: a table for each problem, and a score for each contender."""

from collections.abc import Iterator

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stochalm.base import counted, printable
from stochalm.bench._profile import time_ratios
from stochalm.bench._records import SOLVED, Benchmark, Problem, Run
from stochalm.bench._verdicts import by_contender
from stochalm.methods import METHODS

_HEADERS = ("objective", "primal", "dual", "build s", "solve s", "iter.", "peak MB")
_STYLES = dict.fromkeys(SOLVED, "green") | {"refused": "dim"}


def standing(run: Run) -> str:
    """A run's status, or the reason why its optimum is not credited."""
    if run.fallback and run.status in (*SOLVED, "infeasible", "unbounded"):
        return "fallback"
    if run.status not in SOLVED or run.credited:
        return run.status
    if run.check == "failed":
        return "inexact"
    if run.disagrees:
        return "refuted"
    return "late" if run.used_ranks == run.ranks else "fewer ranks"


def report(benchmark: Benchmark) -> Group:
    """All that the command prints."""
    parts: list[RenderableType] = []
    for problem in benchmark.problems:
        if runs := benchmark.runs_of(problem):
            parts += _problem_parts(problem, runs)
    if len({run.problem for run in benchmark.runs}) > 1:
        parts += [_scores(benchmark), Text()]
    machine, settings = benchmark.hardware, benchmark.settings
    versions = [f"{name} {version}" for name, version in benchmark.versions.items() if version]
    lines = (
        f"Limits: {settings.time_limit:g} s and {settings.memory_limit_mb:,} MB a run",
        f"Machine: {machine['processor']}, {counted(machine['cores'], 'core')}, "
        f"{machine['memory_mb']:,} MB, {machine['system']}",
        f"Versions: {', '.join(versions)}",
    )
    return Group(*parts, *(Text(printable(line), "dim") for line in lines))


def _new_table(*texts: str, numbers: tuple[str, ...]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in (*texts, *numbers):
        table.add_column(header, justify="left" if header in texts else "right", overflow="fold")
    return table


def _problem_parts(problem: Problem, runs: list[Run]) -> Iterator[RenderableType]:
    nouns = ("stage", "scenario", "outcome", "row", "column")
    counts = [(getattr(problem, f"{noun}s"), noun) for noun in nouns]
    sizes = ", ".join(counted(count, noun) for count, noun in counts if count is not None)
    yield Text.assemble((printable(problem.name), "bold"), f": {sizes}" if sizes else "")
    table = _new_table("", "status", numbers=_HEADERS)
    remarks: dict[str, list[str]] = {}
    for contender, repeats in by_contender(runs).items():
        run = _typical(repeats)
        word = standing(run) + "!" * any(other.disagrees for other in repeats)
        figures = (
            (run.objective, ".9g"), (run.primal_residual, ".0e"), (run.dual_residual, ".0e"),
            (_median([other.build_seconds for other in repeats]), ".3f"),
            (_median([other.solve_seconds for other in repeats]), ".3f"),
            (run.iterations, ",d"), (run.peak_memory_mb, ",.0f"),
        )  # fmt: skip
        table.add_row(
            Text(printable(contender.name)),
            Text(word, _STYLES.get(word, "bold red")),
            *("-" if value is None else format(value, spec) for value, spec in figures),
        )
        if remark := " ".join(filter(None, (_remark(run), _estimate(run)))):
            remarks.setdefault(remark, []).append(contender.name)
    yield table
    for remark, names in remarks.items():
        yield Text(printable(f"{', '.join(names)}: {remark}"))
    for sentence in problem.disagreements:
        yield Text(printable(f"! Disagreement: {sentence}"), "bold red")
    yield Text()


def _typical(repeats: list[Run]) -> Run:
    """The repeat that went wrong, if one did, so that none is hidden."""
    return min(repeats, key=lambda run: (run.credited, -(run.peak_memory_mb or 0.0)))


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _remark(run: Run) -> str:
    if run.credited:
        has_chosen = run.method in METHODS and run.method != run.used_method
        return f"Chose {run.used_method}/{run.used_solver}." if has_chosen else ""
    notes = list(run.notes)
    if run.fallback:
        notes.append(f"The figures are of {run.used_method}/{run.used_solver}, and not credited.")
    return " ".join(notes)


def _estimate(run: Run) -> str:
    """What stands in for a proof, where a policy has none."""
    bound = "" if run.bound is None else f" No policy beats {run.bound:.9g}."
    if run.interval_low is not None:
        ends = f"{run.interval_low:.6g} to {run.interval_high:.6g}"
        return f"The objective is an estimate, with the 95% interval {ends}.{bound}"
    return bound.strip() if run.status == "converged" else ""


def _scores(benchmark: Benchmark) -> Table:
    has_estimates = any(run.status == "converged" for run in benchmark.runs)
    numbers = ("solved", *["proved"] * has_estimates, "fastest", "mean time over the fastest")
    table = _new_table("", numbers=numbers)
    for contender, ratios in time_ratios(benchmark).items():
        solved = ratios[np.isfinite(ratios)]
        proved = sum(
            all(run.credited and run.status == "optimal" for run in repeats)
            for problem in benchmark.problems
            if (repeats := by_contender(benchmark.runs_of(problem)).get(contender))
        )
        table.add_row(
            Text(printable(contender.name)),
            f"{len(solved)} of {len(ratios)}",
            *[str(proved)] * has_estimates,
            str(np.sum(solved == 1)),
            f"{np.exp(np.log(solved).mean()):.2f}" if len(solved) else "-",
        )
    return table
