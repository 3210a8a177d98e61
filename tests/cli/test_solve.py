import json
import signal
import subprocess
import sys

import pytest

from stochalm import __version__
from tests.cli.running import record_of, stochalm, stochalm_here
from tests.formats.newsvendor import newsvendor
from tests.support import REFERENCE, slow

ANSWERS = json.loads((REFERENCE / "answers.json").read_text())
STUDIES = ["innoalm-quadratic", "innoalm-piecewise", "innoalm-ragged"]
KEYS = [
    *("status", "objective", "bound", "gap", "method", "solver", "ranks", "iterations"),
    *("stages", "nodes", "scenarios", "rows", "columns", "seconds", "root"),
]


@pytest.mark.parametrize("method", ["ef", "tree"])
@pytest.mark.parametrize("name", STUDIES)
def test_reference_studies(capfd, name, method):
    run = stochalm_here(capfd, "solve", REFERENCE / f"{name}.toml", "--method", method, "--json")
    record = record_of(run)
    assert (run.returncode, record["status"], record["method"]) == (0, "optimal", method)
    assert record["objective"] == pytest.approx(ANSWERS[name]["objective"], rel=1e-6)
    holdings = {f"holdings.{asset}": held for asset, held in record["root"]["holdings"].items()}
    assert holdings == pytest.approx(ANSWERS[name]["root"], abs=0.01)


@pytest.mark.parametrize("name", [*map(slow, STUDIES[:2]), *STUDIES[2:]])
def test_reference_studies_by_hedging_on_two_ranks(name):
    options = ["--method", "ph", "--gap", "1e-4", "--time-limit", "90", "--json"]
    run = stochalm("solve", REFERENCE / f"{name}.toml", *options, ranks=2)
    record, optimum = record_of(run), ANSWERS[name]["objective"]
    assert (run.returncode, record["status"]) == (0, "optimal")
    assert (record["method"], record["ranks"]) == ("ph", 2)
    assert record["gap"] <= 1e-4
    assert record["objective"] == pytest.approx(optimum, rel=1e-4)
    assert record["objective"] - 1e-6 * optimum <= optimum <= record["bound"] + 1e-6 * optimum


def test_json_is_alone_on_standard_output(tmp_path):
    run = stochalm("solve", newsvendor(tmp_path), "--json", "--set", "price=1.25")
    record = record_of(run)
    assert list(record) == KEYS
    assert list(record["seconds"]) == ["tree", "build", "solve"]
    assert [record[key] for key in KEYS[8:13]] == [2, 3, 2, 3, 4]
    assert record["objective"] == pytest.approx(2.5)
    assert record["root"] == {"order": pytest.approx(10), "fixed": {"[red],1": 3}}
    assert "building" in run.stderr


def test_no_optimum_gives_status_1_and_nulls(capfd, tmp_path):
    run = stochalm_here(capfd, "solve", newsvendor(tmp_path), "--json", "--set", "least=200")
    record = record_of(run)
    assert (run.returncode, record["status"]) == (1, "infeasible")
    assert [record[key] for key in ("objective", "gap", "root")] == [None] * 3


def test_the_summary_of_a_users_model_and_a_warning_shown_once(tmp_path):
    run = stochalm("solve", newsvendor(tmp_path, 'node["demand"]', 'max(node["demand"], 0)'))
    lines = [" ".join(line.split()) for line in run.stdout.splitlines()]
    assert {"Status optimal", "Objective 14", "order 20", "fixed[[red],1] 3"} <= set(lines)
    assert "Tree 2 stages, 3 nodes, 2 scenarios" in lines
    assert run.stderr.count("warning:") == 1
    assert lines[0].startswith("Study ")


def test_the_summary_of_smps_files(capfd, tmp_path):
    stochalm_here(capfd, "export", newsvendor(tmp_path), "--to", "smps", "--out", tmp_path)
    assert stochalm_here(capfd, "solve", tmp_path / "study.smps").stdout.startswith("Input ")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "simplex"], "--method: "),
        (["--time-limit", "-1"], "--time-limit: "),
        (["--gap", "small"], "--gap"),
        (["--gapp", "1"], "--gap"),
        (["--ranks", "0"], '1. See "stochalm solve --help".'),
        (["--set", "price"], "KEY=VALUE"),
        (["--set", "price=1,5"], "not a TOML value"),
        (["--branching", "5-0"], "not a branching"),
        (["--seed", "1"], "this tree is a table"),
        (["--tree", "absent.csv"], "absent.csv: there is no such file"),
    ],
)
def test_bad_options_get_one_message(capfd, tmp_path, options, message):
    run = stochalm_here(capfd, "solve", newsvendor(tmp_path), *options)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr.splitlines()[-1]
    assert run.stderr.count("error:") == 1 and "Traceback" not in run.stderr


@pytest.mark.parametrize("old", ['print("building")', "return price * m.sold"])
def test_a_users_exception_shows_their_frames_alone(capfd, tmp_path, old):
    run = stochalm_here(capfd, "solve", newsvendor(tmp_path, old, "1 / 0"))
    frames = [line for line in run.stderr.splitlines() if line.startswith('  File "')]
    assert run.returncode == 2
    assert len(frames) == 1 and "shop.py" in frames[0]
    assert run.stderr.rstrip().endswith("ZeroDivisionError: division by zero")


def test_ranks_starts_them_and_only_one_prints(tmp_path):
    run = stochalm("solve", newsvendor(tmp_path), "--ranks", 2, "--method", "ph", "--json")
    record = record_of(run)
    assert (run.returncode, record["ranks"]) == (0, 2)
    assert record["objective"] == pytest.approx(14, rel=1e-4)
    assert run.stderr.count("building") == 1


@pytest.mark.parametrize("failing", ["01", "1"])
def test_an_error_on_some_ranks_ends_all(tmp_path, failing):
    fault = f'assert os.environ["PMI_RANK"] not in "{failing}", "out of stock"'
    run = stochalm("solve", newsvendor(tmp_path, 'print("building")', fault), ranks=2)
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.count("error:") == 1 and "out of stock" in run.stderr


def test_an_interrupt_ends_compiled_code(tmp_path):
    # Like a solver, this hash runs for minutes without returning to Python.
    busy = 'import hashlib; print(flush=True); hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)'
    command = [sys.executable, "-m", "stochalm", "solve"]
    command.append(newsvendor(tmp_path, 'print("building")', busy))
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            assert b"Building" in process.stderr.readline() + process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()


def test_help_and_version_import_nothing_heavy():
    for option, expected in (("--version", f"stochalm {__version__}"), ("--help", "solve")):
        command = [sys.executable, "-X", "importtime", "-m", "stochalm", option]
        run = subprocess.run(command, capture_output=True, text=True, check=True)
        imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
        assert expected in run.stdout and "typer" in imported
        assert not imported & {"numpy", "pydantic", "pyomo", "mpi4py"}
