"""The entries of the commands, their flags, and the keys of the JSON that they write."""

import io
import json
import shlex
import shutil
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import typer

from stochalm.bench._machine import hardware
from stochalm.bench._records import FORMAT, Benchmark
from stochalm.cli._app import app
from stochalm.formats import read_study
from tests.cli.running import reports_left_blank
from tests.formats.sof.documents import shop
from tests.interface.entries import REQUIRED
from tests.interface.python_names import default_fact, parameter_entries
from tests.support import REPOSITORY, STORED

_LOAN = 'model = "loan.py:loan"\n'
_LOAN_MODEL = """import pandas, stochalm
def loan():
    return stochalm.Findings(title="", figures={"a": 1}, tables={"A": pandas.DataFrame({"a": [1]})})
"""
_TESTS = "--replications 2 --rolling 2 --sweep penalty=[3] --outcome wealth"
# A name, the command, and the file that it writes, or None for standard output.
_RUNS = (
    ("solve --json", "solve study.toml --json", None),
    ("solve summary.json", "solve study.toml --json --out a", "a/summary.json"),
    ("solve --json", "solve shop.sof.json --solver highs --json", None),
    ("solve summary.json", "solve shop.sof.json --solver highs --out d", "d/summary.json"),
    ("evaluate --json", f"evaluate study.toml {_TESTS} --json", None),
    ("evaluate --json", "evaluate risk.toml --set cash=10 --json", None),
    ("run --json", "run loan.toml --json", None),
    ("run summary.json", "run loan.toml --json --out b", "b/summary.json"),
    ("tree --json", "tree recipe.toml --json", None),
    ("tree --json", "tree free.csv --json", None),
    ("export names", "export risk.toml --to smps --out c", "c/risk.smps.names.json"),
)
# The keys of these are names of the user's, or of other packages.
_FREE_KEYS = ("root", "marginal_values", "portfolio", "rows", "columns", "versions")
# The other simulations search for seconds, however few their paths.
_QUICK_STUDIES = {
    **{name: {} for name in ("bank", "solvenswiss", "ullig-continuous")},
    **{name: {} for name in ("uk-pension", "uk-pension-frontier")},
    **{name: {"paths": 100} for name in ("pension-surplus", "prometeia-uk", "with-profits")},
    **{f"{name}-simulation": {"paths": 100} for name in ("solvenswiss", "ullig-continuous")},
}


def flag_entries():
    root = typer.main.get_command(app)
    commands = {f"stochalm {name}": command for name, command in root.commands.items()}
    for name, command in {"stochalm": root, **commands}.items():
        yield f"command {name}", []
        for position, one in enumerate(command.params, 1):
            facts = [REQUIRED if one.required else default_fact(one.default)]
            facts += ["repeatable"] * (one.multiple or one.nargs == -1)
            if one.param_type_name == "argument":
                yield f"command {name}(argument {position})", facts
            elif "completion" not in one.name:  # those are Typer's
                for flag in (*one.opts, *one.secondary_opts):
                    yield f"command {name}({flag})", [*facts, "flag" if one.is_flag else "value"]


def json_entries():
    with tempfile.TemporaryDirectory() as folder, chdir(folder), reports_left_blank():
        shutil.copytree(STORED / "study-1", folder, dirs_exist_ok=True)
        Path("shop.sof.json").write_text(json.dumps(shop()))
        Path("loan.toml").write_text(_LOAN)
        Path("loan.py").write_text(_LOAN_MODEL)
        Path("free.csv").write_text("node,parent,probability,return.a,return.b\nr,,1,,\ns,r,1,0,.1")
        for name, command, file in _RUNS:
            with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
                app(shlex.split(command), standalone_mode=False)
            yield from _json_keys(name, Path(file).read_text() if file else printed.getvalue())
    yield "json bench", []
    for name, _ in parameter_entries("json bench", Benchmark):
        yield name, [f"always {FORMAT!r}"] * name.endswith("(format)")
    for key in hardware():
        yield f"json bench(hardware.{key})", []


def figure_entries():
    for name, changes in _QUICK_STUDIES.items():
        findings = read_study(REPOSITORY / "models" / f"{name}.toml", overrides=changes).run()
        for key in findings.figures:
            yield f"json run {name}.toml(figures.{key})", []


def _json_keys(name, text):
    def walk(value, above):
        for entry in value if isinstance(value, list) else ():
            yield from walk(entry, above)
        for key, entry in value.items() if isinstance(value, dict) else ():
            facts = [f"always {entry!r}"] if key == "format" else []
            if name.startswith("evaluate") and above == "tables.":
                facts = [f"has {column!r}" for column in entry["columns"]]
            elif key in _FREE_KEYS and isinstance(entry, dict):
                yield from walk(
                    list(entry.values()) if key not in _FREE_KEYS[:2] else (), f"{above}{key}.*."
                )
            else:
                yield from walk(entry, f"{above}{key}.")
            yield f"json {name}({above}{key})", facts

    return walk(json.loads(text), "")
