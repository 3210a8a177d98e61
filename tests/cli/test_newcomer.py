"""What a newcomer's slips are met with."""

import pytest

from stochalm import InputError
from stochalm.analysis._solves import Solves
from stochalm.base._display import dust_note
from stochalm.formats import read_study, read_tree
from stochalm.methods._outcome import Checked
from tests.cli.running import record_of, stochalm_here

MODEL = """
import pyomo.environ as pyo
import stochalm

def build(tree, start):
    def rule(m, node, parent):
        if node.is_root:
            m.hold = pyo.Var(list(start), bounds=lambda _, name: (start[name], None))
            return sum(m.hold.values())
        return 0 * parent.hold["S&P 500"]

    return stochalm.Program(tree, rule)
"""
STUDY = """model = "fund.py:build"
tree = "tree.csv"
[parameters.start]
"S&P 500" = 1
"U.S. bonds" = 2
"""
HISTORY = "Année,stocks\n2021-12-31,0.1\n2022-12-31,-0.1\n2023-12-31,0.3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"fund.py": MODEL, "s.toml": STUDY, "past.csv": HISTORY}
    files["tree.csv"] = "node,parent,probability\nnow,,1\nup,now,0.5\ndown,now,0.5\n"
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="cp1252")


@pytest.fixture
def said(capfd):
    def run(*arguments):
        done = stochalm_here(capfd, *arguments)
        return " ".join((done.stdout + done.stderr).split())

    return run


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("start.U.S. bonds", {"U.S. bonds": 7}),
        ("parameters.start.U.S. bonds", {"U.S. bonds": 7}),
        ('start."U.S. bonds"', {"U.S. bonds": 7}),
        ("start . 'U.K. gilts'", {"U.S. bonds": 2, "U.K. gilts": 7}),
    ],
)
def test_a_setting_reaches_a_name_with_dots(capfd, key, expected):
    run = stochalm_here(capfd, "solve", "s.toml", "--json", "--set", f"{key}=7")
    assert record_of(run)["root"]["hold"] == pytest.approx({"S&P 500": 1} | expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve s.toml", "columns, minimised"),
        ("solve s.toml --set start.x=60%", "write a percentage as a fraction"),
        ("solve s.toml --set start.x=28,000,000", "no thousands separator"),
        ("solve s.toml --set start.x=3e8", "most likely 0"),
        ("solve s.toml --set risk.kind=cvar --set risk.level=0.05", "worst 5%, write 0.95"),
        ("solve fund.py", 'model = "fund.py:build"'),
        ("tree past.csv", "if it is a history of returns, grow a tree from it with a recipe"),
        ("tree past.csv", 'which gives "Année'),
    ],
)
def test_the_command_says_what_to_know(said, arguments, message):
    assert message in said(*arguments.split())


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("0 * parent.held", 'parent has no "held"; did you mean "hold"'),
        ("max(0, parent.hold['S&P 500']) or parent.hold", "max, min and if cannot compare"),
    ],
)
def test_a_slip_in_a_rule_gets_its_remedy(tmp_path, slip, message):
    (tmp_path / "fund.py").write_text(MODEL.replace("0 * parent.hold", slip))
    with pytest.raises(InputError, match=f'at node "up".*line 10.*{message}'):
        read_study("s.toml").program()


@pytest.mark.parametrize("key", ["S&P 500", "Crédit", "U.S. long bonds", "real estate"])
def test_a_bare_key_is_told_to_take_quotes(tmp_path, key):
    (tmp_path / "s.toml").write_text(f"{STUDY}{key} = 3\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 6.*put a key that has spaces"):
        read_study("s.toml")


def test_a_tree_that_lacks_one_column_is_not_taken_for_a_history(tmp_path):
    (tmp_path / "tree.csv").write_text("node,parent\nnow,\n")
    with pytest.raises(InputError, match=r'this has "node", "parent"$'):
        read_tree("tree.csv")


def test_the_fitted_moments_are_shown(tmp_path, said):
    recipe = 'branching = [6]\n[market]\nkind = "normal"\nhistory = "past.csv"\n'
    (tmp_path / "market.toml").write_text(recipe)
    assert "return.stocks 0.1 0.2 " in said("tree", "market.toml")


def test_only_dust_within_one_variable_is_remarked_on():
    assert "0.05 beside 300,000,000" in dust_note({"hold": {"a": 3e8, "b": 0.05, "c": None}})
    assert dust_note({"hold": {"a": 3e8, "b": 0, "c": 1e3}, "rate": 0.05}) is None


@pytest.mark.parametrize(("row", "is_advised"), [("inventory[bonds]", True), ("budget", False)])
def test_fallbacks_over_inventory_name_the_unit(row, is_advised):
    solves, notes = Solves(None, None), (f'"{row}" is violated.', "Fell back to piqp.")
    solves.note(Checked("optimal", "ef", "piqp", notes=notes), "date 1")
    assert ("unit=" in solves.notes[-1]) == is_advised
