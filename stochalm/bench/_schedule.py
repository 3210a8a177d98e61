"""The runs of a benchmark: who competes, what is left to do, and doing it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from stochalm.backends import BACK_ENDS, backend_named
from stochalm.bench import _store
from stochalm.bench._records import Benchmark, Contender, Problem, Run
from stochalm.bench._supervisor import supervised_run
from stochalm.bench._verdicts import judge
from stochalm.errors import InputError
from stochalm.methods import Auto, method_named

# These say nothing of a solver's speed and their cause may have been mended, so they are not kept
# when a benchmark continues.
_NEVER_RAN = ("refused", "unreadable")
_USUAL_SOLVERS = {"ef": ("highs", "piqp")}  # any other method chooses
_STAGE_SOLVERS = ("highs", "compiled")  # of sddp


class Task(NamedTuple):
    """A run to do."""

    problem: Problem
    contender: Contender
    repeat: int


def enrolled(benchmark: Benchmark, problems: Sequence[Problem]) -> list[Problem]:
    """The benchmark's own record of each problem, which is added if it is new."""
    records = []
    for problem in problems:
        known = next((old for old in benchmark.problems if old.paths == problem.paths), None)
        if known is None:  # The files may have been moved.
            same = (problem.name, problem.sha256)
            moved = (old for old in benchmark.problems if (old.name, old.sha256) == same)
            known = next((old for old in moved if not Path(old.paths[0]).exists()), None)
        if known is None:
            known, names, count = problem, {old.name for old in benchmark.problems}, 1
            stem = problem.name
            while known.name in names:
                count += 1
                known.name = f"{stem}~{count}"
            benchmark.problems.append(known)
        elif known.sha256 != problem.sha256:
            if known.rows is not None:
                raise InputError(
                    f"{problem.paths[-1]}: this input, or a file that it names, has changed since "
                    f'its earlier runs; delete "{known.name}" from the problems of {_store.JSON}, '
                    "or name another folder with --out"
                )
            benchmark.runs = [run for run in benchmark.runs if run.problem != known.name]
        known.paths, known.sha256 = problem.paths, problem.sha256
        if known not in records:
            records.append(known)
    return records


def tasks_left(
    benchmark: Benchmark, problems: Sequence[Problem], contenders: Sequence[Contender], repeats: int
) -> list[Task]:
    """What has not run. Contenders take turns, so that a slow spell does not hit only one."""
    done = {_key(run) for run in benchmark.runs if run.status not in _NEVER_RAN}
    return [
        Task(problem, contender, repeat)
        for problem in problems
        for repeat in range(1, repeats + 1)
        for contender in contenders
        if (problem.name, contender, repeat) not in done
    ]


def perform(
    benchmark: Benchmark, task: Task, folder: Path | None, on_phase: Callable[[str], None]
) -> Run:
    """Do one run and keep it."""
    run, sizes = supervised_run(*task, benchmark.settings, on_phase)
    if task.problem.rows is None:  # sddp may read as a graph what others read as a tree
        for name, size in sizes.items():
            setattr(task.problem, name, size)
    benchmark.runs = [*(old for old in benchmark.runs if _key(old) != _key(run)), run]
    judge(benchmark)
    if folder is not None:
        _store.save(benchmark, folder)
    return run


def _key(run: Run) -> tuple[str, Contender, int]:
    return run.problem, run.contender, run.repeat


def contenders(
    methods: Sequence[str], solvers: Sequence[str], ranks: Sequence[int],
    are_graphs: Sequence[bool] = (False,),
) -> list[Contender]:  # fmt: skip
    """Every combination that has a meaning. One that would use none of an option is refused.

    ``are_graphs`` tells of each problem whether it is on a policy graph, for the default methods.
    """
    if not methods:
        methods = ["ef"] if solvers else ["ef", "tree"]
        methods += ["ph"] * (max(ranks, default=1) > 1)
        methods = methods * (not all(are_graphs)) + ["sddp"] * any(are_graphs)
    named = {name: method_named(name) for name in methods}
    for solver in solvers:
        if solver not in (*BACK_ENDS, *_STAGE_SOLVERS):
            backend_named(solver)

    found: list[Contender] = []
    for name, method in named.items():
        # Given a solver, auto would have nothing left to choose.
        takes_solver = "solver" in type(method).model_fields and not isinstance(method, Auto)
        taken = [solver for solver in solvers if takes_solver and _suits(solver, method.name)]
        own: Sequence[str | None] = taken or _USUAL_SOLVERS.get(name, [None])
        counts = ranks if ranks and method.accepts & {"ranks", "graph"} else [1]
        found += [Contender(name, solver, count) for solver in own for count in counts]

    if unused := set(solvers) - {contender.solver for contender in found}:
        solver = min(unused)
        taker = "ef" if _suits(solver, "ef") else "sddp"
        raise InputError(f"--solver {solver}: none of the methods takes it; add --method {taker}")
    if set(ranks) - {contender.ranks for contender in found}:
        raise InputError(
            f"--ranks: {methods[0]} runs on one rank; add --method ph or --method tree"
        )
    return list(dict.fromkeys(found))


def _suits(solver: str, method: str) -> bool:
    if method == "sddp":
        return solver in _STAGE_SOLVERS
    return solver in BACK_ENDS or solver not in _STAGE_SOLVERS
