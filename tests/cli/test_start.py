"""Most of a short command's time is imports, so it must not gain any that it does not need."""

import subprocess
import sys

from tests.support import REPOSITORY

UNNEEDED = {
    "highspy", "jinja2", "matplotlib", "mpi4py", "mpisppy", "networkx",
    "pyomo.environ", "scipy.optimize", "scipy.stats", "stochalm.models.ullig._model",
}  # fmt: skip


def test_solving_along_the_tree_imports_only_what_it_needs():
    words = [sys.executable, "-X", "importtime", "-m", "stochalm", "solve"]
    words += [REPOSITORY / "models" / "innoalm.toml"]
    for _ in range(2):  # the first run may compile
        run = subprocess.run(words, capture_output=True, text=True, check=True)
        if "Compiling" not in run.stderr:
            break
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "numba" in imported
    assert not UNNEEDED & imported
