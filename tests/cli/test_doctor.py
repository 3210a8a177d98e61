import os
import shutil

import pytest

from stochalm.base._launcher import _RANKS_HERE, limit_library_threads
from stochalm.cli import _doctor
from tests.cli.running import stochalm, stochalm_here
from tests.formats.newsvendor import newsvendor


def test_a_sound_installation(capfd):
    run = stochalm_here(capfd, "doctor")
    names = [line.split()[0] for line in run.stdout.splitlines()]
    assert (run.returncode, names) == (0, ["Versions", "Solvers", "Kernels", "Cores", "MPI"])
    assert "two ranks exchanged a sum" in run.stdout and "piqp, clarabel solved" in run.stdout


def test_without_mpi_it_gives_the_command(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    assert "pip install mpi4py mpich" in _doctor._mpi()[1]


def test_a_launcher_of_another_mpi(capfd, tmp_path, monkeypatch):
    foreign = tmp_path / "mpiexec"
    foreign.write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    foreign.chmod(0o755)
    monkeypatch.setattr(_doctor, "launcher", lambda: str(foreign))
    run = stochalm_here(capfd, "doctor")
    assert run.returncode == 1 and "cannot see each other" in run.stdout


@pytest.mark.parametrize(
    ("given", "threads"),
    [
        ({}, None),
        ({"MPI_LOCALNRANKS": "4", "PMI_SIZE": "64"}, "3"),
        ({"SLURM_STEP_TASKS_PER_NODE": "2(x30),3"}, "4"),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "24"}, "1"),
        ({"MPI_LOCALNRANKS": "4", "OMP_NUM_THREADS": "7"}, "7"),
    ],
)
def test_ranks_divide_twelve_cores(monkeypatch, given, threads):
    monkeypatch.setattr(os, "environ", dict(given))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    limit_library_threads()
    assert os.environ.get("OMP_NUM_THREADS") == threads


def test_numpy_loads_with_the_limit(tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", *_RANKS_HERE):
        monkeypatch.delenv(name, raising=False)
    show = """import ctypes, psutil
    paths = {map.path for map in psutil.Process().memory_maps() if "openblas64_" in map.path}
    print("BLAS", ctypes.CDLL(paths.pop()).scipy_openblas_get_num_threads64_())"""
    run = stochalm("solve", newsvendor(tmp_path, 'print("building")', show), ranks=2)
    assert f"BLAS {max(1, len(os.sched_getaffinity(0)) // 2)}\n" in run.stderr
