"""``stochalm bench``, with real processes."""

import csv
import json
import signal
import subprocess
import time

import psutil
import pytest

from stochalm.formats import read_study, write_smps
from tests.bench.shop import OPTIMUM, study
from tests.cli.running import record_of, stochalm_here
from tests.support import BIN


def assert_ended(folder):
    pids = [int(pid) for pid in (folder / "pids").read_text().split()]
    deadline = time.monotonic() + 10
    for pid in pids:
        try:
            while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)
        except psutil.NoSuchProcess:
            pass


def test_no_bad_run_ends_the_benchmark_or_is_credited(capfd, tmp_path):
    faults = ("crash", "hang", "hog", "fall back", "none")
    studies = [study(tmp_path, f"={fault}[red]", fault) for fault in faults]
    run = stochalm_here(
        capfd, "bench", *studies, "--solver", "piqp", "--time-limit", 1, "--memory-limit", "500MB",
        "--out", tmp_path / "out",
    )  # fmt: skip
    assert run.returncode == 1
    record = json.loads((tmp_path / "out" / "bench.json").read_text(), parse_constant=int)
    assert (record["format"], record["version"]) == ("stochalm bench", 1)
    assert record["versions"]["piqp"] and record["hardware"]["cores"]
    crash, _, hog, fallback, good = runs = record["runs"]
    assert [run["status"] for run in runs] == ["crashed", "timeout", "memory", "optimal", "optimal"]
    assert [run["credited"] for run in runs] == [False] * 4 + [True]
    assert "signal 9" in crash["notes"][0] and "about to fall" in crash["notes"][0]
    assert hog["peak_memory_mb"] > 500 > good["peak_memory_mb"] > 0
    assert fallback["fallback"] and fallback["used_solver"].startswith("highs")
    assert (good["objective"], good["check"]) == (pytest.approx(OPTIMUM), "passed")
    assert_ended(tmp_path)

    assert "=fall back[red]: 2 stages, 3 scenarios, 3 rows, 4 columns" in run.stdout
    assert "fallback" in run.stdout and "1 of 5" in run.stdout
    with (tmp_path / "out" / "bench.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["problem"] for row in rows] == [f"'={fault}[red]" for fault in faults]
    assert float(rows[-1]["solve_seconds"]) == good["solve_seconds"]
    assert (tmp_path / "out" / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_stopped_benchmark_continues_where_it_was(capfd, tmp_path):
    first, second = study(tmp_path, "first"), study(tmp_path, "second", "hang")
    arguments = ["bench", first, second, "--solver", "highs", "--out", tmp_path / "out", "--json"]
    arguments += ["--set", "most=inf"]
    process = subprocess.Popen([BIN / "stochalm", *arguments], stdout=subprocess.PIPE)
    try:
        while not (tmp_path / "pids").exists():
            assert process.poll() is None
            time.sleep(0.05)
        assert "another benchmark is running" in stochalm_here(capfd, *arguments).stderr
    finally:
        process.send_signal(signal.SIGTERM)
        output, _ = process.communicate(timeout=60)
    (kept,) = json.loads(output)["runs"]
    assert process.returncode == 130
    assert_ended(tmp_path)

    (tmp_path / "mended").touch()
    run = stochalm_here(capfd, *arguments)
    before, after = record_of(run)["runs"]
    assert (run.returncode, before, after["problem"]) == (0, kept, "second")
    assert record_of(run)["settings"]["set"] == {"most": "inf"}

    saved = (tmp_path / "out" / "bench.json").read_bytes()
    assert "time_limit 600.0" in stochalm_here(capfd, *arguments, "--time-limit", 5).stderr
    (tmp_path / "tree.csv").write_text((tmp_path / "tree.csv").read_text().replace("8", "9"))
    assert "has changed" in stochalm_here(capfd, *arguments).stderr
    assert (tmp_path / "out" / "bench.json").read_bytes() == saved


def test_smps_on_two_ranks(capfd, tmp_path):
    _, core, time_file, stoch, _ = write_smps(read_study(study(tmp_path, "a")).program(), tmp_path)
    options = ["--method", "ph", "--solver", "piqp", "--ranks", 2, "--time-limit", 60, "--json"]
    record = record_of(stochalm_here(capfd, "bench", core, stoch, time_file, *options))
    (run,) = record["runs"]
    assert (run["used_ranks"], run["credited"]) == (2, True), run
    assert run["objective"] == pytest.approx(OPTIMUM, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["missing.toml"], "no such file"),
        (["alone.sto"], "stands alone"),
        (["--method", "tre"], 'did you mean "tree"'),
        (["--method", "tree", "--solver", "piqp"], "none of the methods takes it"),
        (["--solver", "compiled"], "add --method sddp"),
        (["--method", "ef", "--ranks", "1,2"], "ef runs on one rank"),
        (["--ranks", "0"], "no number of ranks"),
        (["--memory-limit", "4"], "with a unit"),
        (["--time-limit", "nan"], "seconds above 0"),
        (["--sample", "5"], "is for SMPS"),
    ],
)
def test_bad_options_are_refused_before_any_run(capfd, tmp_path, options, message):
    run = stochalm_here(capfd, "bench", study(tmp_path, "a"), *options, "--out", tmp_path / "out")
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("bench.json", '{"format": "stochalm bench", "ver', "not JSON"),
        ("bench.json", "[]", "did not write this"),
        ("bench.json", '{"format": "stochalm bench", "version": 2}', "upgrade"),
        ("bench.json", '{"format": "stochalm bench", "version": 1}', "at versions"),
        ("bench.csv", "mine", "would be overwritten"),
    ],
)
def test_other_files_in_the_folder_are_left_alone(capfd, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    run = stochalm_here(capfd, "bench", study(tmp_path, "a"), "--out", tmp_path)
    assert (run.returncode, (tmp_path / name).read_text()) == (2, content)
    assert message in run.stderr
