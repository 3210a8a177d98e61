"""The cache of compiled kernels never changes an answer, and never ends a run."""

import os
import subprocess
import sys

import pytest

from tests.support import REPOSITORY

KERNELS = """
from stochalm.base._compiling import Kernel
from helper import FACTOR

@Kernel
def scaled(x):
    return FACTOR * x
"""
# Python ignores SIGXFSZ, so a write past this limit fails as one on a full disk does.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)

    def run(factor, before="pass"):
        (tmp_path / "helper.py").write_text(f"FACTOR = {factor}")
        script = (
            f"import logging; logging.basicConfig(); from kernels import scaled; {before}\n"
            "print(scaled.is_cached, scaled(7), scaled(0.5))"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": str(REPOSITORY)}
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], cwd=tmp_path, env=environment,
            capture_output=True, text=True, check=True,
        )  # fmt: skip
        return done.stdout.strip(), done.stderr

    return run


def test_a_changed_helper_counts_even_if_the_disk_is_full(run):
    assert run(2) == ("False 14 1.0", "")
    output, log = run(3, FULL)
    assert output == "False 21 1.5"
    assert log.count("cannot be used (File too large), so this run goes on without it") == 1
    assert run(3) == ("False 21 1.5", "")


@pytest.mark.slow
def test_a_damaged_cache_is_passed_over_and_the_remedy_works(run, tmp_path):
    run(2)
    assert run(2) == ("True 14 1.0", "")
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    output, log = run(2)
    assert output == "True 14 1.0" and "damaged" in log
    index.unlink()
    assert run(2) == ("True 14 1.0", "")
