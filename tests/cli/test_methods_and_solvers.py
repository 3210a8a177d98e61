"""A user's own method, and options for the solver, in studies and commands."""

import json
import re

import pytest

from stochalm import InputError
from stochalm.formats import read_study
from tests.cli.running import record_of, reports_left_blank, stochalm_here
from tests.formats.newsvendor import newsvendor

METHOD = """
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from stochalm.methods import Outcome, SolutionMethod

class ByScipy(SolutionMethod):
    algorithm: str = "highs"

    def solve(self, problem, run):
        form = problem.extensive_form()
        sides = np.append(form.row_upper, -form.row_lower)
        finite, y = np.isfinite(sides), np.zeros(len(sides))
        rows = sparse.vstack([form.matrix, -form.matrix], format="csr")[finite]
        bounds = np.c_[form.lower, form.upper]
        found = linprog(form.cost, rows, sides[finite], bounds=bounds, method=self.algorithm)
        y[finite] = found.ineqlin.marginals
        return Outcome("optimal", x=found.x, y=np.subtract(*np.split(y, 2)), solver=self.algorithm)

dual = ByScipy(algorithm="highs-ds")
"""
OWN = 'method = "mine.py:ByScipy"\nalgorithm = "highs-ipm"\n'


def study_with(folder, solve=""):
    """The keys of ``[solve]`` start on line 7."""
    (folder / "mine.py").write_text(METHOD)
    return newsvendor(folder, "price = 2\n", f"price = 2\n[solve]\n{solve}")


def test_a_study_names_a_method_beside_it_and_gives_it_options(capfd, tmp_path):
    study = study_with(tmp_path, OWN)
    result = read_study(study).solve()
    assert (result.status, result.method, result.solver) == ("optimal", "ByScipy", "highs-ipm")
    assert result.objective == pytest.approx(14)
    capfd.readouterr()
    other = record_of(stochalm_here(capfd, "solve", study, "--method", "ef", "--json"))
    assert (other["method"], other["objective"]) == ("ef", pytest.approx(14))
    # With foresight the order is the demand, whose mean is 17, and each unit gains 1.
    figures = record_of(stochalm_here(capfd, "evaluate", study, "--json"))
    assert (figures["objective"], figures["wait_and_see"]) == pytest.approx((14, 17))


@reports_left_blank()
def test_the_command_names_a_method_and_records_its_file(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = study_with(tmp_path, 'method = "ph"\nrho = 1\n')
    flags = ["--method", "mine.py:ByScipy", "--set", "solve.algorithm=highs-ds", "--json"]
    record = record_of(stochalm_here(capfd, "solve", study, *flags, "--out", "out"))
    assert (record["status"], record["solver"]) == ("optimal", "highs-ds")
    saved = json.loads((tmp_path / "out" / "summary.json").read_text())["input"]
    assert saved["options"]["algorithm"] == "highs-ds"
    assert "mine.py" in [file["path"] for file in saved["files"]]


def test_bench_credits_a_users_method(capfd, tmp_path):
    method = f"{tmp_path / 'mine.py'}:dual"
    run = stochalm_here(capfd, "bench", study_with(tmp_path), "--method", method, "--json")
    (one,) = record_of(run)["runs"]
    assert (one["used_solver"], one["credited"], one["check"]) == ("highs-ds", True, "passed")
    assert (run.returncode, one["objective"]) == (0, pytest.approx(14))


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (OWN + "algoritm = 1", 'line 9: solve.algoritm: .* did you mean "algorithm"'),
        (OWN + "time_limt = 1", 'line 9: solve.time_limt: .* did you mean "time_limit"'),
        (OWN.replace('"highs-ipm"', "3"), "line 8: solve.algorithm: 3 is not allowed"),
        ('method = "mine.py:ByScypy"', 'line 7: solve.method: .* did you mean "ByScipy"'),
        ('method = "yours.py:ByScipy"', "line 7: solve.method: .*yours.py: there is no such file"),
        ('method = "tre"', 'line 7: solve.method: .* did you mean "tree"'),
        ('method = "tree"\nrho = 1', 'line 8: solve.rho: .* method "ph"'),
        (
            '[solve.solver_options]\nthreads = 1\npresolv = "off"',
            'line 9: solve.solver_options.presolv: .* did you mean "presolve"',
        ),
    ],
)
def test_a_bad_key_is_refused_with_its_line(tmp_path, solve, message):
    with pytest.raises(InputError, match=message):
        read_study(study_with(tmp_path, solve)).solve()


def test_options_reach_the_solver(capfd, tmp_path):
    log = tmp_path / "highs.log"
    options = f"output_flag = true\nlog_file = '{log}'\n"
    study = study_with(tmp_path, f'solver = "highs"\n[solve.solver_options]\n{options}')
    assert stochalm_here(capfd, "solve", study, "--solver", "piqp").returncode == 0
    assert not log.exists()
    assert stochalm_here(capfd, "solve", study).returncode == 0
    assert "Presolving" in log.read_text()
    log.unlink()
    flags = ["--solver-option", "presolve=off", "--solver-option", "random_seed=1"]
    for command in ("solve", "evaluate"):
        assert stochalm_here(capfd, command, study, *flags).returncode == 0
        assert "HiGHS" in log.read_text() and "Presolving" not in log.read_text()
        log.unlink()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--solver-option presolv=off", '--solver-option: .* did you mean "presolve"'),
        ("--solver-option presolve", "as in --solver-option presolve=off"),
        ("--solver-option presolve=off --method tree", '--solver-option: method "tree" is its own'),
        ("--method ef --set solve.algorithm=x", "as overridden: solve.algorithm: method"),
        ("--method mine.py", '--method: there is no method "mine.py"; .*file.py:name'),
    ],
)
def test_a_bad_flag_is_named(capfd, tmp_path, flags, message):
    run = stochalm_here(capfd, "solve", study_with(tmp_path), *flags.split())
    assert run.returncode == 2 and re.search(message, run.stderr), run.stderr
