"""The tree method against general solvers, and building against mpi-sppy and plain Pyomo."""

import contextlib
import io
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.peers import PEERS, time_peer
from stochalm.formats import read_recipe, read_study
from stochalm.program import problem_of

ROOT = Path(__file__).parent.parent
SEGMENTS = {"breakpoints": [0, 2, 5, 10, 15, 20, 30, 45, 60, 100]}

# The study, its branching and its changed parameters.
CASES = {
    "InnoALM QP": ("innoalm", None, {}),
    "InnoALM LP": ("innoalm", None, SEGMENTS),
    "Gjensidige SAA": ("gjensidige-saa", [60, 40, 40], {}),
    "ULLIG": ("ullig-sound", [28, 10, 7, 6, 6], {}),
    "Russell-Yasuda company": ("russell-yasuda-company", [50, 10, 10, 10, 1], {}),
    "Gjensidige TAA": ("gjensidige-taa", None, {}),
    "InnoALM QP, 8 scenarios": ("innoalm", [2, 2, 2], {}),
}


def builder(name, branching, overrides):
    """A function that builds the study's program; its tree is made once, here."""
    study = read_study(ROOT / "models" / f"{name}.toml", overrides=overrides)
    tree = read_recipe(study.path.parent / study.keys.tree, branching=branching).generate()
    return lambda: study.program(tree)


def ours(build):
    """The program, and the result of the best of up to seven runs, kernels loaded."""
    runs, started = [], time.perf_counter()
    while len(runs) < 7 and time.perf_counter() - started < 10:
        program = build()
        runs.append(program.solve("tree"))
        assert (runs[-1].status, runs[-1].method) == ("optimal", "tree"), runs[-1].notes
    return program, min(runs, key=lambda result: sum(result.seconds.values()))


def _contenders(case, program):
    """The peers' settings to run. On the largest case, those that lead on its bundled tree."""
    names = [
        name
        for name in PEERS
        if name != "HiGHS IPX" or not problem_of(program).compiled.is_quadratic
    ]
    if program.columns < 2_000_000:
        return dict.fromkeys(names)
    small, result = ours(builder(case[0], None, case[2]))
    runs = {name: time_peer(name, small, result.objective, cap=10) for name in names}
    right = {name: run for name, run in runs.items() if run.setting}
    fastest = min(run.seconds for run in right.values())
    return {name: [run.setting] for name, run in right.items() if run.seconds <= 2 * fastest}


def _times(runs, seconds):
    """How many times as long the fastest of the runs took."""
    run = min((run for run in runs if run.seconds), key=lambda run: run.seconds, default=None)
    return "none" if run is None else f"{'> ' * run.cut_off}{run.seconds / seconds:.3g}"


def solving():
    ours(builder("innoalm", [2, 2], {}))
    lines = [
        f"| Problem | Nodes | Columns | Build | `tree` (iterations) | {' | '.join(PEERS)} |",
        "|---" * (5 + len(PEERS)) + "|",
    ]
    ratios = [
        "| Problem | Fastest peer / (build + `tree`) | PIQP / `tree` | HiGHS's best / (build + `tree`) |",
        "|---|---|---|---|",
    ]
    bars = {}
    for title, case in CASES.items():
        program, result = ours(builder(*case))
        build, solve = result.seconds["build"], result.seconds["solve"]
        cap = max(20, 4.5 * (build + solve))
        runs = {
            name: time_peer(name, program, result.objective, cap, settings)
            for name, settings in _contenders(case, program).items()
        }
        cells = " | ".join(str(runs.get(name, "")) for name in PEERS)
        size = f"{len(program.tree):,} | {program.columns:,}"
        lines.append(
            f"| {title} | {size} | {build:.2g} | {solve:.3g} ({result.iterations}) | {cells} |"
        )
        highs = [run for name, run in runs.items() if "HiGHS" in name]
        ratios.append(
            f"| {title} | {_times(runs.values(), build + solve)} | "
            f"{_times([runs['PIQP']] if 'PIQP' in runs else [], solve)} | {_times(highs, build + solve)} |"
        )
        print(lines[-1], file=sys.stderr, flush=True)
        bars[title] = {
            name: (run.seconds / (build + solve), run.cut_off)
            for name, run in runs.items()
            if run.seconds
        }
    _plot(bars)
    return "\n".join([*lines, "", *ratios])


def _plot(bars):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for number, name in enumerate(PEERS):
        axes.plot([], [], "o", color=f"C{number}", label=name)
        for row, runs in enumerate(bars.values()):
            if name in runs:
                ratio, cut_off = runs[name]
                axes.plot(
                    ratio, row + 0.12 * (number - 2), ">" if cut_off else "o", color=f"C{number}"
                )
    axes.plot([], [], ">", color="grey", label="cut off")
    axes.axvline(1, color="black")
    axes.set(
        xscale="log", yticks=range(len(bars)), yticklabels=list(bars), ylim=(len(bars) - 0.5, -0.5)
    )
    axes.set_xlabel("The peer's solve over our build and solve (right of the line, we win)")
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / "docs" / "speed.png", dpi=110)


def _timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def building():
    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.utils.sputils import create_EF

    lines = [
        "| InnoALM | Traced | `to_pyomo()` | mpi-sppy `create_EF` | `create_EF` / traced |",
        "|---" * 5 + "|",
    ]
    for title in ("QP", "LP"):
        build = builder(*CASES[f"InnoALM {title}"])
        traced, program = statistics.median(_timed(build) for _ in range(7)), build()
        plain = _timed(program.to_pyomo)
        by_scenario = _timed(lambda: create_EF(*program.to_mpisppy()[:2]))  # noqa: B023
        lines.append(
            f"| {title} | {traced:.2g} | {plain:.3g} | {by_scenario:.3g} | {by_scenario / traced:,.0f} |"
        )
    return "\n".join(lines)


def command():
    """The whole command, as after ``pip install``, which leaves the package's bytecode."""
    import os
    import tempfile

    program, result = ours(builder(*CASES["InnoALM QP"]))
    highs = time_peer("HiGHS HiPO", program, result.objective, cap=60).seconds
    subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "stochalm"], check=True)
    words = [sys.executable, "-m", "stochalm", "solve", ROOT / "models" / "innoalm.toml"]
    with tempfile.TemporaryDirectory() as cache:
        options = {
            "env": os.environ | {"NUMBA_CACHE_DIR": cache},
            "capture_output": True,
            "check": True,
        }
        first, *later = (_timed(lambda: subprocess.run(words, **options)) for _ in range(6))
    usual = statistics.median(later)
    return (
        "| First run, which compiles | Later runs | HiGHS's best solve | Later / HiGHS |\n|---|---|---|---|\n"
        f"| {first:.2g} | {usual:.3g} | {highs:.3g} | {usual / highs:.2f} |"
    )
