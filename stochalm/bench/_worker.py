"""One run, in a process of its own: ``python -m stochalm.bench._worker FOLDER``.

It reads ``job.json`` there, and replaces ``state.json`` with all that it knows at each new phase,
so that a process that is ended has still said how far it got. The last state is ``done.json``.
"""

import faulthandler
import gc
import json
import math
import os
import re
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from stochalm.backends import Isolated
from stochalm.bench._machine import peak_mb, start_peak
from stochalm.bench._problems import reader_of
from stochalm.bench._records import Contender, Job, seconds_allowed
from stochalm.bench._residuals import faults, residuals
from stochalm.bench._stopwatch import Stopwatch, warm_up
from stochalm.errors import InputError
from stochalm.methods import METHODS, Auto, method_class
from stochalm.parallel import launched_world
from stochalm.policy import PolicyResult
from stochalm.program import Program
from stochalm.result import Result, Solution, source_of

_FALLBACK = re.compile(r"\b(fell back|fallback)\b", re.IGNORECASE)
_LONGEST_ALARM = 10**8
_MOST_SCENARIOS = 2**53  # that every reader of JSON keeps exactly


def is_fallback(asked: Contender, result: Result) -> bool:
    """Whether anything but the method and solver that were asked for gave the answer."""
    if any(_FALLBACK.search(note) for note in result.notes):
        return True
    method = method_class(asked.method)
    if method.name != result.method and not issubclass(method, Auto):
        return True
    if asked.solver is None or not result.has_solution:
        return False
    # "highs" leaves the algorithm open, and ph may list several.
    wanted = asked.solver.removeprefix("pyomo:")
    used = result.solver.removeprefix("pyomo:").split("+")
    return not all(name == wanted or name.startswith(f"{wanted}-") for name in used)


class _Worker:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job = Job.model_validate_json((folder / "job.json").read_bytes())
        self._comm: Any = None
        self._run: dict[str, Any] = {}
        self._sizes: dict[str, Any] = {}

    def work(self) -> None:
        watched = self._job.supervisor, self._folder
        threading.Thread(target=_end_with, args=watched, daemon=True).start()
        blame = "refused"
        try:
            self._comm = self._world()
            warm_up(self._job.contender, self._comm)
            watch = Stopwatch()
            with watch.running():
                blame = "unreadable"
                program = self._build(watch)
                blame = "refused"
                result = self._solve(program, watch)
        except InputError as error:
            self._run |= {"status": blame, "notes": [str(error)]}
        except MemoryError:
            self._run |= {"status": "memory", "notes": ["The system refused more memory."]}
        else:
            self._enter("checking")
            if self._comm is None or self._comm.rank == 0:
                self._check(result)
            self._enter("done")
            return
        # The other ranks may be waiting for this one, so any rank may have the last word.
        self._enter("done", from_any_rank=True)

    def _world(self) -> Any:
        ranks = self._job.contender.ranks
        world = launched_world()
        if (1 if world is None else world.size) != ranks:
            raise InputError(
                f"mpiexec did not join {ranks} ranks, so it belongs to another MPI than mpi4py's; "
                "put the right one first on the path"
            )
        return world

    def _build(self, watch: Stopwatch) -> Program:
        gc.collect()
        self._run["baseline_memory_mb"] = sum(self._of_all_ranks(start_peak()))
        self._enter("building")
        started = watch.now()
        build = reader_of(self._job.paths, self._job.settings, self._job.contender.method)
        read = watch.now()
        program = build()
        self._run["build_seconds"] = max(self._of_all_ranks(watch.now() - read))
        self._run["tree_seconds"] = max(self._of_all_ranks(read - started))
        graph, tree = program.graph, program.graph or program.tree
        self._sizes = {
            "sense": program.sense, "stages": tree.stages, "nodes": len(tree),
            "scenarios": tree.scenarios if tree.scenarios <= _MOST_SCENARIOS else None,
            "rows": program.rows, "columns": program.columns, "outcomes": graph and graph.outcomes,
        }  # fmt: skip
        return program

    def _solve(self, program: Program, watch: Stopwatch) -> Result:
        asked, settings = self._job.contender, self._job.settings
        gc.collect()
        self._enter("solving")
        self._of_all_ranks(0.0)  # They start together.
        started = watch.now()
        result = program.solve(
            asked.method, solver=asked.solver, gap=settings.gap, time_limit=settings.time_limit,
            comm=self._comm,
        )  # fmt: skip
        self._run |= {
            "solve_seconds": max(self._of_all_ranks(watch.now() - started)),
            "peak_memory_mb": sum(self._of_all_ranks(peak_mb())),
            "status": result.status,
            "fallback": is_fallback(asked, result),
            "objective": _finite(result.objective),
            "bound": _finite(result.bound),
            "gap": _finite(result.gap),
            "iterations": int(result.iterations),
            "used_method": result.method,
            "used_solver": result.solver,
            "used_ranks": result.ranks,
            "notes": list(result.notes),
        }
        if isinstance(result, PolicyResult) and result.status != "optimal":
            low, high = map(_finite, result.interval or (None, None))
            if low is None or high is None:
                self._run["objective"] = None  # which would be taken for a plan's exact value
            else:
                self._run |= {"interval_low": low, "interval_high": high}
        return result

    def _check(self, result: Result) -> None:
        if not isinstance(solution := source_of(result), Solution):
            return  # a policy has no extensive form
        compiled, outcome = solution.compiled, solution.outcome
        if outcome.x is None or outcome.objective is None:
            return
        if compiled.nonlinear or compiled.has_convex_rows or compiled.risk_tangents:
            self._run["notes"].append("The program is nonlinear, so it has no residuals here.")
            return
        found = residuals(compiled, outcome.x, outcome.y, outcome.objective)
        used = method_class(
            result.method if result.method in METHODS else self._job.contender.method
        )
        # The bound of a method that separates the nodes is Lagrangian, and rests on no duals.
        duals_prove = result.status == "optimal" and not used.separates_nodes
        gap = self._job.settings.gap or used.default_gap
        wrong = faults(found, gap if duals_prove else None)
        self._run |= {**found, "check": "failed" if wrong else "passed"}
        self._run["notes"] += wrong

    def _of_all_ranks(self, value: float) -> list[float]:
        return [value] if self._comm is None else self._comm.allgather(value)

    def _enter(self, phase: str, *, from_any_rank: bool = False) -> None:
        # If the supervisor is killed while a solver holds the interpreter, this ends the run.
        signal.alarm(int(min(60 + seconds_allowed(phase, self._job.settings), _LONGEST_ALARM)))
        if from_any_rank or self._comm is None or self._comm.rank == 0:
            draft = self._folder / f"state.{os.getpid()}"
            draft.write_text(json.dumps({"phase": phase, "run": self._run, "sizes": self._sizes}))
            draft.replace(self._folder / ("done.json" if phase == "done" else "state.json"))


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _end_with(supervisor: int, folder: Path) -> None:
    """Clean up after a supervisor that was killed."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(supervisor)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    faulthandler.enable()
    Isolated.is_wanted = False  # the supervisor can end this process, and measures it alone
    _Worker(Path(sys.argv[1])).work()
