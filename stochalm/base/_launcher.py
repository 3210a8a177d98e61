"""Find the MPI launcher, and fit a launched process to its cores. This imports no NumPy."""

import importlib.util
import os
import re
import shutil
import sysconfig

from stochalm.errors import InputError

INSTALL_MPI = (
    'run "pip install mpi4py mpich", or "pip install mpi4py" on a cluster with its own MPI'
)

# The ranks on this machine, as MPICH and Intel MPI, Open MPI, MVAPICH and srun give them. Failing
# those, all ranks are taken to be here.
_RANKS_HERE = (
    "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE", "PMI_SIZE",
)  # fmt: skip


def launcher() -> str:
    """The ``mpiexec`` of this environment, which matches its MPI library, or else the path's."""
    found = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if found is None or importlib.util.find_spec("mpi4py") is None:
        raise InputError(f"--ranks needs MPI; {INSTALL_MPI}")
    return found


def limit_library_threads() -> None:
    """Under a launcher, divide the cores among the ranks' BLAS and OpenMP. Call before NumPy loads.

    OpenBLAS, MKL and BLIS read ``OMP_NUM_THREADS`` only if their own variable is not set, so
    whichever the user has set wins.
    """
    if (ranks := ranks_here()) > 1 and "OMP_NUM_THREADS" not in os.environ:
        for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
            os.environ.setdefault(name, str(max(1, len(usable_cores()) // ranks)))


def ranks_here() -> int:
    """How many ranks a launcher has started on this machine."""
    given = next((os.environ[name] for name in _RANKS_HERE if name in os.environ), "")
    # Slurm writes "4(x2),3" for two machines with four ranks and one with three.
    return max([1, *map(int, re.findall(r"(?:^|,)([0-9]+)", given))])


def usable_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))
