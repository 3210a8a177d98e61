"""The performance profile of Dolan and Moré.

A contender's curve gives, for each factor, the share of all problems that it solved within that
factor of the fastest contender's time. A problem that it was not credited with never counts.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochalm.base import atomic_writer
from stochalm.bench._records import Benchmark, Contender
from stochalm.bench._verdicts import by_contender, credited_seconds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORTEST = 1e-6  # seconds
_DASHES = ("-", "--", "-.", ":")


def time_ratios(benchmark: Benchmark) -> dict[Contender, np.ndarray]:
    """Each contender's time over the best, on every problem that was read. Unsolved is infinite."""
    readable = [run for run in benchmark.runs if run.status != "unreadable"]
    problems = {name: at for at, name in enumerate(dict.fromkeys(run.problem for run in readable))}
    groups = by_contender(readable)
    seconds = np.full((len(groups), len(problems)), np.inf)
    for row, runs in zip(seconds, groups.values(), strict=True):
        for name in {run.problem for run in runs}:
            taken = credited_seconds([run for run in runs if run.problem == name])
            if taken is not None:
                row[problems[name]] = max(taken, _SHORTEST)
    best = seconds.min(axis=0, initial=np.inf)
    return dict(zip(groups, seconds / np.where(np.isfinite(best), best, 1.0), strict=True))


def profile_figure(benchmark: Benchmark) -> "Figure":
    """The profile of the solve times."""
    from matplotlib import ticker
    from matplotlib.figure import Figure

    ratios = time_ratios(benchmark)
    solved = {contender: np.sort(own[np.isfinite(own)]) for contender, own in ratios.items()}
    count = max(map(len, ratios.values()), default=0)
    right = max([2.0, *(own.max(initial=1.0) ** 1.1 for own in solved.values())])
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    ax = figure.subplots()
    for number, (contender, own) in enumerate(solved.items()):
        factors = np.concatenate([[1.0], own[own > 1], [right]])
        ax.step(
            factors, np.searchsorted(own, factors, side="right") / count, where="post",
            linestyle=_DASHES[number % len(_DASHES)], linewidth=2,
            label=f"{contender.name} ({len(own)} of {count})".replace("$", r"\$"),
        )  # fmt: skip
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, right), ylim=(-0.02, 1.02), title="Performance profile")
    ax.set(xlabel="Solve time, as a multiple of the fastest", ylabel="Problems solved within that")
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.grid(alpha=0.3)
    if solved:
        figure.legend(loc="outside right upper", title="Solved", frameon=False)
    return figure


def write_profile(benchmark: Benchmark, path: Path) -> None:
    """Draw the profile into a PNG file."""
    figure = profile_figure(benchmark)
    with atomic_writer(path) as file:
        figure.savefig(file, format="png", dpi=120)
