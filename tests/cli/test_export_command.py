"""``stochalm export``."""

import json

import numpy as np
import pytest

from tests.cli.running import record_of, stochalm_here
from tests.formats.smps import problems
from tests.formats.sof import documents
from tests.support import REFERENCE

STUDY = REFERENCE / "innoalm-ragged.toml"


def test_an_exported_study_is_solved_and_exported_again(capfd, tmp_path):
    run = stochalm_here(capfd, "export", STUDY, "--to", "smps", "--out", tmp_path / "a b")
    written = [line.removeprefix("Wrote ") for line in run.stdout.splitlines()]
    assert run.returncode == 0
    assert sorted(written) == sorted(map(str, (tmp_path / "a b").iterdir()))

    answer = json.loads((REFERENCE / "answers.json").read_text())["innoalm-ragged"]
    record = record_of(stochalm_here(capfd, "solve", written[0], "--json"))
    assert record["objective"] == pytest.approx(answer["objective"], rel=1e-6)

    run = stochalm_here(capfd, "export", *written[1:4], "--to", "mps", "--out", tmp_path)
    assert run.returncode == 0
    assert "OBJSENSE\n    MAX\n" in (tmp_path / "innoalm-ragged.mps").read_text()

    run = stochalm_here(capfd, "export", written[1], "--to", "smps", "--out", tmp_path / "a b")
    assert run.returncode == 2
    assert "would overwrite" in run.stderr


def test_from_smps_to_a_graph_in_stochoptformat_and_back(capfd, tmp_path):
    problem = problems.RandomProblem(np.random.default_rng(0), ["independent"], periods=3)
    core = problems.write(tmp_path, *problem.files())[0]
    out, value = tmp_path / "out", pytest.approx(problem.optimum(), rel=1e-6)
    assert stochalm_here(capfd, "export", core, "--to", "sof", "--out", out).returncode == 0
    document = json.loads((path := out / "news.sof.json").read_text())
    assert (list(document["nodes"]), documents.optimum(document)) == (["0", "1", "2"], value)

    assert stochalm_here(capfd, "export", path, "--to", "smps", "--out", out).returncode == 0
    record = record_of(stochalm_here(capfd, "solve", out / "news.smps", "--json"))
    assert record["objective"] == value
    run = stochalm_here(capfd, "export", path, "--to", "sof", "--out", out)
    assert run.returncode == 2 and "would overwrite" in run.stderr


def test_a_cycle_fits_no_other_format(capfd, tmp_path):
    path = documents.saved(tmp_path, documents.endless())
    run = stochalm_here(capfd, "export", path, "--to", "mps", "--out", tmp_path / "out")
    assert run.returncode == 2 and "--to sof" in run.stderr


@pytest.mark.parametrize(
    ("to", "out", "message"),
    [("lp", "new", "give smps, mps or sof"), ("mps", STUDY, "name a folder")],
)
def test_bad_options(capfd, tmp_path, to, out, message):
    run = stochalm_here(capfd, "export", STUDY, "--to", to, "--out", tmp_path / out)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr
    assert not list(tmp_path.iterdir())
