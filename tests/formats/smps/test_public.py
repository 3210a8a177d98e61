"""Public problems from the splib collection, against optima recomputed from the same files."""

import csv
import os
from pathlib import Path

import pytest

import stochalm
from tests.cli.running import record_of, stochalm_here
from tests.support import public_data

ANSWERS = Path(os.environ.get("STOCHALM_SHARED", "")) / "smps" / "answers.csv"
ROWS = list(csv.DictReader(ANSWERS.read_text().splitlines())) if ANSWERS.exists() else []
LARGE = "fxm-3-16 pltexpa-5-6 sgpf5y-6 sslp_15_45-5 stormg2-27 stormg2-125 wati-10-256"
QUICK = {"fxm-3-16.sto-tree", "stormg2-27.sto-tree", "stormg2-125.sto-auto"}
SLOW = {f"{name}.sto-{method}" for name in LARGE.split() for method in ("auto", "ef", "tree")}
SLOW = (SLOW - QUICK) | {"pltexpa-4-6.sto-ef"}
CASES = [
    pytest.param(row, method, id=name, marks=[pytest.mark.slow] * (name in SLOW))
    for row in ROWS
    for method in ("auto", "ef", "tree")
    if (name := f"{row['stoch']}-{method}") and not (method == "tree" and name.startswith("sslp"))
]


@pytest.mark.parametrize(("row", "method"), CASES)
def test_the_optimum(row, method):
    paths = (public_data(f"smps/{row[role]}") for role in ("core", "time", "stoch"))
    program = stochalm.read_smps(*paths)
    assert program.tree.stages == int(row["stages"])
    assert program.tree.scenarios == int(row["scenarios"])
    result = program.solve(method, time_limit=120)
    assert result.status == "optimal", result.notes
    assert method in ("auto", result.method), result.notes
    assert result.objective == pytest.approx(float(row["optimum"]), rel=float(row["tolerance"]))


def test_hv21_is_refused_by_the_name_of_its_section():
    paths = (public_data(f"smps/hv21{ending}") for ending in (".cor", ".tim", "-cc.sto"))
    with pytest.raises(stochalm.InputError, match="line 2: the section CHANCE"):
        stochalm.read_smps(*paths)


def test_ssn_is_refused_whole_and_solved_as_a_sample(capfd):
    core = public_data("smps/ssn.cor")
    run = stochalm_here(capfd, "solve", core)
    assert run.returncode == 2
    assert "1.0e70 scenarios" in run.stderr and "--sample N" in run.stderr
    record = record_of(stochalm_here(capfd, "solve", core, "--sample", 20, "--json"))
    assert (record["status"], record["scenarios"], len(record["root"])) == ("optimal", 20, 89)
