import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import stochalm
from stochalm import Program, Tree
from stochalm.methods.interior import _method
from tests.examples import FARMER_PROFIT, farmer
from tests.random_programs import random_program
from tests.support import REPOSITORY


@pytest.mark.parametrize("seed", range(8))
def test_classes_of_many_tiles_and_large_nodes(seed):
    size = {"most_children": 9} if seed < 4 else {"most_columns": 60}
    planted = random_program(seed, quadratic=seed % 2, **size)
    result = Program(planted.graph, planted.rule, planted.sense).solve("tree")
    assert (result.status, result.method, result.notes) == ("optimal", "tree", ())
    assert result.objective == pytest.approx(planted.optimum, rel=1e-6)


def test_dense_covariance_gives_the_least_variance_portfolio():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(12, 40)))

    def rule(m, node, parent):
        m.x = pyo.Var(range(12))
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
        return sum(covariance[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x)

    result = Program(Tree([-1, 0, 0]), rule).solve("tree")
    weights = np.linalg.solve(covariance, np.ones(12))
    assert list(result.root["x"].values()) == pytest.approx(weights / weights.sum(), abs=1e-7)


def test_a_stall_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr(_method, "_MOST_ITERATIONS", 1)
    result = farmer().solve("tree")
    assert (result.status, result.method) == ("optimal", "ef")
    assert result.objective == pytest.approx(FARMER_PROFIT)
    assert "Fell back to the extensive form." in result.notes


@pytest.mark.slow
def test_kernels_are_cached_although_the_install_cannot_be_written(tmp_path):
    package = tmp_path / "site" / "stochalm"
    shutil.copytree(Path(stochalm.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # A file in the cache folder's place stops even root, whom permissions do not.
    (package / "solvers" / "interior" / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    script = (
        "import logging, stochalm; from tests.examples import farmer; logging.basicConfig(); "
        "print(stochalm.__file__, round(farmer().solve('tree').objective))"
    )

    def log_with_cache_in(folder):
        environment = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
        environment |= {"XDG_CACHE_HOME": str(folder), "HOME": str(folder)}
        environment["PYTHONPATH"] = os.pathsep.join([str(package.parent), str(REPOSITORY)])
        run = subprocess.run(
            [sys.executable, "-P", "-c", script], env=environment, capture_output=True, text=True
        )
        assert run.stdout.split() == [str(package / "__init__.py"), str(FARMER_PROFIT)]
        return run.stderr

    assert "later runs load them from a cache" in log_with_cache_in(tmp_path / "cache")
    assert log_with_cache_in(tmp_path / "cache") == ""
    assert "set NUMBA_CACHE_DIR" in log_with_cache_in(tmp_path / "blocked" / "cache")


@pytest.mark.parametrize("threads", [2, 3, 7])
@pytest.mark.parametrize("seed", range(20, 24))
def test_any_number_of_threads(seed, threads):
    planted = random_program(seed, quadratic=seed % 2, most_children=8)
    before = threading.active_count()
    result = Program(planted.graph, planted.rule, planted.sense).solve("tree", threads=threads)
    assert (result.status, result.method) == ("optimal", "tree")
    assert result.objective == pytest.approx(planted.optimum, rel=1e-6)
    assert threading.active_count() == before
