"""Help, its examples, and shell completion."""

import os
import shlex
import subprocess
import sys

import pytest
import typer

from stochalm.backends import BACK_ENDS
from stochalm.cli._app import app
from stochalm.cli._options import parsed_branching, parsed_settings
from stochalm.formats import read_study
from stochalm.methods import METHODS
from stochalm.studies._bundled import command_for
from tests.cli.running import stochalm_here
from tests.support import REPOSITORY

COMMANDS = typer.main.get_command(app).commands
STUDIES = {path.name: path for path in (REPOSITORY / "models").glob("*.toml")}


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_has_examples_that_parse_and_fit_their_studies(capfd, name):
    lines = stochalm_here(capfd, *name.split(), "--help").stdout.splitlines()
    examples = [shlex.split(line) for line in lines if line.strip().startswith(f"stochalm {name}")]
    assert examples
    for _, command, *words in examples:
        given = COMMANDS[command].make_context(command, list(words)).params
        parsed_branching(given.get("branching"))
        overrides = parsed_settings(given.get("settings") or [])
        if command == "init" and words:
            assert f"{words[0]}.toml" in STUDIES
        elif words and (study := STUDIES.get(words[0])):
            assert (command == "run") == (command_for(study.stem) == "run")
            read_study(study, overrides=overrides)


def _asking_bash(line):
    last = str(len(line.split(" ")) - 1)
    return {"_STOCHALM_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": last}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stochalm e", ["evaluate", "export"]),
        ("stochalm solve --ran", ["--ranks"]),
        ("stochalm solve a.toml --method ", METHODS),
        ("stochalm bench --method t", ["tree"]),
        ("stochalm evaluate --solver ", BACK_ENDS),
        ("stochalm export --to s", ["smps", "sof"]),
        ("stochalm init ", [path.stem for path in STUDIES.values()]),
        ("stochalm solve ", []),  # at which the shell offers files
    ],
)
def test_completion(capfd, monkeypatch, line, expected):
    for name, value in _asking_bash(line).items():
        monkeypatch.setenv(name, value)
    assert sorted(stochalm_here(capfd).stdout.split()) == sorted(expected)


def test_completing_a_study_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "stochalm"]
    environment = os.environ | _asking_bash("stochalm init innoalm-so")
    run = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.stdout.split() == ["innoalm-sound"] and "typer" in imported
    assert not imported & {"numpy", "stochalm.base._parameters", "pyomo"}
