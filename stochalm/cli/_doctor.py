"""``stochalm doctor``."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable

import typer

from stochalm import bench
from stochalm.backends import BACK_ENDS
from stochalm.base import INSTALL_MPI, launcher, printable
from stochalm.cli._status import NOT_OPTIMAL
from stochalm.errors import InputError

DOCTOR_EXAMPLES = """\b
Examples:
  stochalm doctor

Exit status: 0 all is well, with or without MPI; 1 something is broken.
"""

_SELF_TEST_SECONDS = 60
_PROGRAMS = ("cbc", "cplex", "glpsol", "gurobi_cl", "ipopt", "scip")
_MODULES = ("cplex", "gurobipy", "mosek", "xpress")

# Ranks of a launcher from another MPI each find themselves alone, which the sum shows.
_SELF_TEST = """
import json
from mpi4py import MPI
world = MPI.COMM_WORLD
total = world.allreduce(world.rank + 1)
if world.rank == 0:
    print(json.dumps([total, " ".join(MPI.Get_library_version().splitlines()[0].split())]))
"""

# Whether all is well, and what to say. Something optional that is absent is no fault.
_Finding = tuple[bool, str]


def doctor() -> None:
    """Check the installation: versions, solvers, the kernel cache, cores, and MPI on two ranks."""
    from rich.text import Text

    from stochalm.cli._output import console, stdout_reserved

    checks: dict[str, Callable[[], _Finding]] = {
        "Versions": _versions,
        "Solvers": _solvers,
        "Kernels": _kernels,
        "Cores": _cores,
        "MPI": _mpi,
    }
    all_well = True
    for name, check in checks.items():
        try:
            with stdout_reserved():
                is_well, finding = check()
        except Exception as error:  # a broken installation is what this is for
            is_well, finding = False, f"{type(error).__name__}: {error}"
        fault = ("" if is_well else "FAULT: ", "bold red")
        line = Text.assemble((f"{name:10}", "bold"), fault, printable(finding))
        console().print(line, soft_wrap=True)
        all_well &= is_well
    if not all_well:
        raise typer.Exit(NOT_OPTIMAL)


def _versions() -> _Finding:
    return True, ", ".join(
        f"{name} {number}" for name, number in bench.versions().items() if number
    )


def _solvers() -> _Finding:
    from stochalm.program import Program
    from stochalm.trees import Tree

    # The cheapest plan buys each node's demand there: 1 + (2 + 4) / 2.
    program = Program(Tree([-1, 0, 0], data={"demand": [1.0, 2.0, 4.0]}), bench.stock_rule)
    working, broken = list[str](), list[str]()
    for name in BACK_ENDS:
        result = program.solve("ef", solver=name)
        is_right = result.status == "optimal" and abs((result.objective or 0) - 4) < 1e-5
        (working if is_right and result.solver.startswith(name) else broken).append(name)
    others = [name for name in _PROGRAMS if shutil.which(name)]
    others += [name for name in _MODULES if importlib.util.find_spec(name)]
    finding = f"{', '.join(working) or 'none'} solved a test program"
    if broken:
        remedy = 'pip install -U "highspy[extras]" piqp clarabel'
        finding += f"; {', '.join(broken)} did not, so run {remedy}"
    return not broken, f"{finding}; also found for Pyomo: {', '.join(others) or 'none'}"


def _kernels() -> _Finding:
    from stochalm.methods.interior import advance

    folder = advance.cache_folder
    if folder is None:
        return False, "no folder can be written, so each run compiles them; set NUMBA_CACHE_DIR"
    if advance.is_cached:
        return True, f"cached in {folder}"
    return True, f"not compiled yet; the first solve by the tree method caches them in {folder}"


def _cores() -> _Finding:
    found = bench.hardware()
    settings = [f"{name}={value}" for name, value in found["threads"].items()]
    return True, ", ".join([
        f"{found['cores']} of {os.cpu_count()} usable", found["processor"],
        f"{found['memory_mb']:,} MB of memory", *settings,
    ])  # fmt: skip


def _mpi() -> _Finding:
    try:
        mpiexec = launcher()
    except InputError:
        return True, f"not found, so only one rank can run; {INSTALL_MPI}"
    command = [mpiexec, "-n", "2", sys.executable, "-P", "-c", _SELF_TEST]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True, errors="replace"
    ) as test:
        try:
            output, errors = test.communicate(timeout=_SELF_TEST_SECONDS)
        except subprocess.TimeoutExpired:
            test.kill()
            return False, f"{mpiexec} did not end in {_SELF_TEST_SECONDS} s; try within a job"
    answers = [json.loads(line) for line in output.splitlines() if line.startswith(("[1,", "[3,"))]
    if test.returncode or not answers:
        last = (errors.strip() or "no message").splitlines()[-1]
        return False, f"{mpiexec} could not run two ranks ({last}); {INSTALL_MPI}"
    total, library = answers[0]
    if total != 3:
        return False, (
            f"the ranks of {mpiexec} cannot see each other, as it is not of mpi4py's {library}; "
            "put that MPI's mpiexec first on the PATH"
        )
    return True, f"two ranks exchanged a sum ({library}, started by {mpiexec})"
