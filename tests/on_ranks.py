"""Run a test's function on real MPI ranks."""

import os
import subprocess
import sys

from tests.support import BIN, REPOSITORY


def command_for(ranks, function, *arguments):
    call = f"from {function.__module__} import {function.__name__} as f; f(*{arguments!r})"
    # Imports take most of a rank's time, so it starts as the command does.
    call = f"from stochalm.cli._startup import start_lightly; start_lightly(); {call}"
    # mpi4py's runner aborts every rank when an assertion fails on one.
    return [str(BIN / "mpiexec"), "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", call]


def on_ranks(ranks, function, *arguments, timeout=300):
    """Call the function on each rank, and fail unless it returns on all."""
    run = subprocess.run(
        command_for(ranks, function, *arguments),
        capture_output=True,
        text=True,
        cwd=REPOSITORY,
        timeout=timeout,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
