"""Start the command on several ranks, and end them all when one fails."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from stochalm.base import launcher
from stochalm.cli._output import explanation, print_error
from stochalm.cli._status import status_of
from stochalm.errors import InputError
from stochalm.parallel import launched_world

_RELAUNCHED = "_STOCHALM_RELAUNCHED"
_SIGNAL_AT_PARENTS_DEATH = 1  # PR_SET_PDEATHSIG of Linux

# How long a rank that failed waits for the others to fail too, before it stops them.
_PATIENCE_SECONDS = 3.0


def world_of(ranks: int | None) -> Any:
    """The communicator, or None for one rank. If need be, this runs ``mpiexec`` and exits."""
    world = launched_world()
    if world is not None and ranks not in (None, world.Get_size()):
        raise InputError(
            f"--ranks is {ranks}, but the command was started on {world.Get_size()} ranks; "
            "leave --ranks out under mpiexec or srun"
        )
    if world is not None or ranks in (None, 1):
        return world
    if _RELAUNCHED in os.environ:
        raise InputError(
            f"{os.environ[_RELAUNCHED]} started processes that cannot see each other, so it "
            "belongs to another MPI than mpi4py's; start the command with the right mpiexec"
        )
    mpiexec = launcher()
    command = [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "stochalm", *sys.argv[1:]]
    raise typer.Exit(_launched(command))


def _launched(command: list[str]) -> int:
    """Run the launcher, and return its exit status.

    It is kept from the terminal and gets every signal as SIGTERM, since MPICH's answers Ctrl-C
    with two lines on standard output, which belongs to the result.
    """
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        env={**os.environ, _RELAUNCHED: command[0]},
        start_new_session=True,
        preexec_fn=(lambda: prctl(_SIGNAL_AT_PARENTS_DEATH, signal.SIGTERM)) if prctl else None,
    )
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: process.terminate())
    status = process.wait()
    return status if status >= 0 else 128 - status


@contextmanager
def failing_together(world: Any) -> Iterator[None]:
    """Turn an error on any rank into one message and one exit status, with no rank left waiting.

    The block may communicate. If every rank fails, rank 0 speaks. Otherwise the others may be
    waiting for a rank that failed, so that one speaks and aborts them.
    """
    if world is None:
        yield
        return
    failures = world.Dup()
    try:
        yield
    except BaseException as error:
        rank, everyone = world.Get_rank(), failures.Ibarrier()
        # Lower ranks run out of patience first, so that only one of several speaks.
        deadline = time.monotonic() + _PATIENCE_SECONDS * (2 - 1 / (1 + rank))
        while not everyone.Test():
            if time.monotonic() > deadline:
                print_error(f"{f'on rank {rank}: ' if rank else ''}{explanation(error)}")
                time.sleep(0.2)  # For the launcher to pass the message on.
                world.Abort(status_of(error))
            time.sleep(0.01)
        if rank == 0:
            print_error(explanation(error))
        raise typer.Exit(failures.bcast(status_of(error))) from None
    # A launcher may end every rank as soon as one exits with a failure, so none leaves early.
    world.Barrier()
    failures.Free()
