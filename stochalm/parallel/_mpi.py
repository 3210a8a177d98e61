"""Find out whether this process is one of several ranks, without starting MPI if it is not."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stochalm.base import INSTALL_MPI
from stochalm.errors import InputError

# Set by the launchers of MPICH and Intel MPI, of Open MPI, of MVAPICH, and by srun.
_SIZE_VARIABLES = (
    "PMI_SIZE",
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


@contextmanager
def loading_mpi() -> Iterator[None]:
    """Turn a failure to import mpi4py, or to find its MPI library, into the remedy."""
    try:
        yield
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI does not load ({str(error).splitlines()[0]}); {INSTALL_MPI}"
        ) from None


def launched_world() -> Any:
    """``COMM_WORLD`` if a launcher started several ranks, and None otherwise."""
    sizes = [os.environ.get(name, "") for name in _SIZE_VARIABLES]
    launched = max((int(size) for size in sizes if size.isdigit()), default=1)
    if launched == 1:
        return None
    with loading_mpi():
        from mpi4py import MPI
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{launched} ranks were started, but each finds itself alone, so the launcher is not "
            "of the MPI that mpi4py loads; use that MPI's mpiexec, or srun --mpi=pmi2"
        )
    return MPI.COMM_WORLD
