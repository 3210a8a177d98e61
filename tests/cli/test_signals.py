"""Real signals, to commands that these tests start."""

import json
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.cli.saved import read_saved
from tests.support import BIN, REPOSITORY, slow

# InnoALM, with a pause after each iteration in which a signal can arrive.
MODEL = """
import os, time, stochalm
from stochalm.report._progress import ProgressDisplay

def build(tree, pause):
    def slowly(display, progress):
        if progress.iteration >= 1:
            os.write(2, b"iterating\\n")
            eval(pause, globals())
    ProgressDisplay.iteration = slowly
    return stochalm.models.InnoALM(initial_cash=100, transaction_cost=0.005).program(tree)
"""


@contextmanager
def solving(folder, before=(), after=(), pause="time.sleep(0.3)"):
    (folder / "slow.py").write_text(MODEL)
    (folder / "study.toml").write_text(
        f'model = "slow.py:build"\ntree = "{REPOSITORY}/trees/innoalm.toml"\n'
        f'[parameters]\npause = "{pause}"\n[solve]\nshare_tree = true\nmethod = "ph"\ngap = 1e-9\n'
    )
    options = ["--branching", "6-5-3", "--json", "--out", "out", "--checkpoint", "saved"]
    command = [*before, BIN / "stochalm", "solve", "study.toml", *options, *after]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            assert any("iterating" in line for line in process.stderr)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("number", "before", "after"),
    [
        slow(signal.SIGINT, [], []),
        (signal.SIGTERM, [], []),
        slow(signal.SIGTERM, [BIN / "mpiexec", "-n", "2"], []),
        (signal.SIGINT, [], ["--ranks", "2"]),
    ],
)
def test_a_signal_keeps_the_best_result(tmp_path, number, before, after):
    with solving(tmp_path, before, after) as process:
        process.send_signal(number)
        time.sleep(0.05)
        process.send_signal(number)  # an echo, as from a scheduler and a launcher both
        output, errors = process.communicate(timeout=60)
    record, (summary, values) = json.loads(output), read_saved(tmp_path / "out")
    assert (process.returncode, record["status"]) == (1, "limit"), errors
    assert record["objective"] == summary["objective"] < summary["bound"]
    assert "A signal stopped the solve." in summary["notes"]
    assert len(values["variables", "surplus"]) == 6 + 30 + 90
    manifest = json.loads((tmp_path / "saved" / "checkpoint.json").read_text())
    assert (manifest["iteration"], manifest["ranks"]) == (record["iterations"], record["ranks"])
    assert record["ranks"] == (2 if before or after else 1)


def test_a_second_signal_ends_the_command(tmp_path):
    with solving(tmp_path, pause="time.sleep(100)") as process:
        process.send_signal(signal.SIGINT)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.wait(3) == 130


def test_a_solver_that_holds_pythons_lock_is_killed(tmp_path):
    with solving(tmp_path, pause="sum(range(10**13))") as process:
        time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == -signal.SIGKILL and "cannot be interrupted" in errors
