"""Saved results: reading them again, and their workbook."""

import json
import math
import shutil

import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest

from stochalm import InputError, NoSolutionError, Program, Result, Tree, read_result
from stochalm.formats.results import _workbook
from stochalm.formats.results._folder import write_result
from stochalm.report._json import result_record, strict_json
from tests.random_programs import random_program
from tests.report.pages import fund
from tests.support import REPOSITORY

STORED = REPOSITORY / "tests" / "stored" / "result-1"


def saved(program, folder, **options):
    result = program.solve(**options)
    summary = result_record(program, result, 0) | {"sense": program.sense, "notes": result.notes}
    return result, write_result(result, json.loads(strict_json(summary)), folder, None)


def test_a_result_of_version_1_loads():
    result = read_result(STORED)
    assert isinstance(result, Result) and result.tree.labels == ("now", "low", "high")
    assert (result.status, result.objective, result.bound, result.method) == (
        "optimal",
        14,
        14,
        "ef",
    )
    assert result.root == {"order": 20, "fixed": {("[red]", 1): 3}}
    assert result.frame("sold").loc["low"].tolist() == [1, 1, 0.3, 10]
    assert result.duals("stock")["stock"].to_dict() == {"low": 0, "high": 1 / 0.7}
    with pytest.raises(InputError, match='did you mean "sold"'):
        result.frame("solt")
    with pytest.raises(NoSolutionError, match="without its totals"):
        result.totals()


@pytest.mark.parametrize("seed", range(4))
def test_a_loaded_result_reads_as_the_solved_one(tmp_path, seed):
    planted = random_program(seed, "optimal", quadratic=seed % 2, depth=3)
    program = Program(planted.graph, planted.rule, planted.sense) if seed else fund()
    (solved, _), loaded = saved(program, tmp_path), read_result(tmp_path)
    for name in ("status", "objective", "bound", "gap", "root", "notes", "solver", "iterations"):
        assert getattr(loaded, name) == getattr(solved, name)
    tables = json.loads((tmp_path / "summary.json").read_text())["tables"]
    reads = [("frame", table["name"]) for table in tables["variables"] + tables["expressions"]]
    for method, *name in [
        *reads,
        *(("duals", table["name"]) for table in tables["duals"]),
        ("totals",),
    ]:
        wanted = getattr(solved, method)(*name)
        wanted = wanted if tables["nodes"]["labels"] == "integer" else wanted.rename(index=str)
        found = getattr(loaded, method)(*name)
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-15, atol=0, check_like=True)


def test_a_result_without_a_plan_loads(tmp_path):
    saved(fund(start=-1), tmp_path)
    result = read_result(tmp_path)
    assert (result.status, result.has_solution, result.objective) == ("infeasible", False, None)
    with pytest.raises(NoSolutionError, match="is infeasible"):
        result.frame("hold")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("summary.json", '"version": 1', '"version": 2', "a later stochalm"),
        ("summary.json", "stochalm result", "stochalm findings", "not a solve's"),
        ("summary.json", "variables/sold.csv", "../sold.csv", "damaged"),
        ("variables/sold.csv", "0.7,20\n", "0.7,2", "sold.csv: .*cut short"),
        ("variables/sold.csv", "0.7,20\n", "0.7,x\n", "sold.csv: this file was changed"),
        ("variables/sold.csv", "low,now,1,1,0.3,10\n", "", "1 row, but 2 were saved"),
        ("variables/sold.csv", "low,", "mid,", 'sold.csv: .*no node "mid"'),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, file, old, new, message):
    path = shutil.copytree(STORED, tmp_path / "out") / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_result(tmp_path / "out")


def test_the_workbook_holds_the_tables_and_text_stays_text(tmp_path):
    labels = ["=1+1", "007", "<script>&"]
    data = {"=cap": [math.inf, 1 / 3, math.nan], "say": [None, "=2+2", "inf"]}

    def rule(m, node, parent):
        m.add_component("=1+1", pyo.Var(["<script>", "=1+1"], bounds=(0.1, 0.1)))
        m.history = pyo.Var(bounds=(-2e-30, -2e-30))

    saved(Program(Tree([-1, 0, 0], labels=labels, data=data), rule), tmp_path)
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert all(cell.data_type in "sn" for sheet in book for row in sheet.rows for cell in row)
    sheets = {
        name: list(book[sheet].values) for sheet, name, *_ in list(book["contents"].values)[1:]
    }
    assert sheets["the tree"] == [
        ("node", "parent", "probability", "time", "=cap", "say:text"),
        ("=1+1", None, 1, 0, "inf", None),
        ("007", "=1+1", 0.5, 1, 1 / 3, "=2+2"),
        ("<script>&", "=1+1", 0.5, 1, None, "inf"),
    ]
    assert sheets["=1+1"][0][5:] == ("=1+1[<script>]", "=1+1[=1+1]")
    assert sheets["=1+1"][2] == ("007", "=1+1", 1, 1, 0.5, 0.1, 0.1)
    assert sheets["history"][1][-1] == -2e-30 and "history" not in book.sheetnames
    assert read_result(tmp_path).frame("=1+1").index.tolist() == labels


def test_a_workbook_that_does_not_fit_gives_way_to_a_note(tmp_path, monkeypatch):
    assert saved(fund(), tmp_path)[1] == [] and (tmp_path / "tables.xlsx").exists()
    monkeypatch.setattr(_workbook, "_MOST_CELLS", 10)
    (note,) = saved(fund(), tmp_path)[1]
    assert "no workbook" in note and "10 is the most" in note
    assert note in read_result(tmp_path).notes and not (tmp_path / "tables.xlsx").exists()
