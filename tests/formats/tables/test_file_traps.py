"""Files that would give a wrong answer if they were taken at their word."""

import io
import re
import zipfile

import pandas as pd
import pytest

from stochalm import InputError, read_tree
from stochalm.formats import read_life_table, read_members, read_study
from stochalm.trees import columns_of
from tests.cli.running import record_of, stochalm_here
from tests.formats.newsvendor import newsvendor
from tests.formats.tables.samples import KINDS, history_of, paths_of, saved, text_of, workbook_of
from tests.support import REPOSITORY

PATHS = text_of(KINDS["paths"].rows)


def tree_of(folder, up, down, header="return.stocks", time=1, **options):
    text = f"node,parent,probability,time,{header}\nr,,1,0,\n"
    text += f"u,r,0.4,{time},{up}\nd,r,0.6,{time},{down}\n"
    (values,) = columns_of(read_tree(saved(folder, text), **options)).values()
    return values[1:].tolist()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"up": 7, "down": 2}, "too large"),
        ({"up": 1.07, "down": 0.95}, "1.07 for 7%"),
        ({"up": 7, "down": -1, "header": "Return.stocks"}, "too large"),
        ({"up": 0.3, "down": -0.4, "time": 0.004}, "too large"),
        ({"up": 0.3, "down": 0.1, "header": "return.cash (%)"}, "header has a percent sign"),
    ],
)
def test_returns_that_look_like_percentages(tmp_path, cells, cause):
    with pytest.raises(InputError, match=rf"line 3: .*{cause}.* percent = true .* percent = false"):
        tree_of(tmp_path, **cells)
    typed = [cells["up"], cells["down"]]
    assert tree_of(tmp_path, **cells, percent=False) == typed
    assert tree_of(tmp_path, **cells, percent=True) == pytest.approx([v / 100 for v in typed])


@pytest.mark.parametrize(("up", "down", "time"), [(1, -0.5, 1), (5, 0.4, 10), (0.1, -0.08, 0.02)])
def test_large_but_plausible_returns_pass(tmp_path, up, down, time):
    assert tree_of(tmp_path, up, down, time=time) == [up, down]


def test_a_forgotten_percent_sign(tmp_path):
    with pytest.raises(InputError, match=r"line 4: .* other cells have a percent sign"):
        tree_of(tmp_path, "7%", 2, time=10)
    assert tree_of(tmp_path, "7%", 2, percent=True) == [0.07, 0.02]


def test_percent_is_a_truth_or_a_list(tmp_path):
    with pytest.raises(InputError, match='percent: "rate" is not allowed'):
        tree_of(tmp_path, 3.5, 1.1, "rate", percent="rate")


def test_any_column_can_be_named_as_percentages(tmp_path):
    assert tree_of(tmp_path, 3.5, 1.1, "rate", percent=["Rate"]) == [0.035, 0.011]
    with pytest.raises(InputError, match='there is no column "rates"; did you mean "rate"'):
        tree_of(tmp_path, 3.5, 1.1, "rate", percent=["rates"])


@pytest.mark.parametrize("prices", [(100, 110, 99), (0.31, 0.33, 0.32)])
def test_prices_given_as_returns(tmp_path, prices):
    text = "month,a\n" + "".join(f"2020-0{m},{price}\n" for m, price in enumerate(prices, 1))
    with pytest.raises(InputError, match="prices = true if these are prices"):
        history_of(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "a,as of\n0.03,2022-12-31\n0.02,2021-12-31\n0.01,2020-12-31\n",
        ",Jahr,a\n0,2022,0.03\n1,2021,0.02\n2,2020,0.01\n",
        "period,a\n10,0.03\n9,0.02\n8,0.01\n",
        "No.,a\n3,0.03\n2,0.02\n1,0.01\n",
    ],
)
def test_a_history_that_runs_newest_first_is_turned_round(tmp_path, text):
    assert history_of(saved(tmp_path, text), frequency=1) == (("a",), 1, [[0.01], [0.02], [0.03]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n43861,0.1\n43890,0\n43921,0\n", "line 2: .* count of days"),
        ("date,a\n31 Dez 2020,0.1\n31 Okt 2020,0\n31 Mai 2020,0\n", "line 2: .* is not a date"),
        ("date,a\n13/01/2020,0.1\n13/02/2020,0\n03/13/2020,0\n", "line 4: .* in another order"),
        ("year,week,a\n2020,1,0.1\n2020,2,0\n2021,1,0\n", "line 3: .* whole date in one column"),
        ("case,a\nboom,0.2\nbust,-0.1\ncalm,0\nMean,0.03\n", "line 5: this row sums up others"),
        ("2020-01-31,0.1\n2020-02-29,0\n2020-03-31,0\n2020-04-30,0\n", "there is no header"),
    ],
)
def test_a_history_whose_rows_cannot_be_placed(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        history_of(saved(tmp_path, text), frequency=12)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("year,a\n2001,0.1\n2002,0\n2003,0\n2006,0\n", "line 5: rows seem to be missing"),
        ("a\n0.1\n0.02\n-0.05\n0.01\n0.08\n", "line 6: this is the sum or mean"),
    ],
)
def test_a_gap_or_a_bare_total_is_reported(tmp_path, caplog, text, warning):
    history_of(saved(tmp_path, text), frequency=1)
    assert warning in caplog.text


def test_paths_are_not_made_equally_likely_in_silence(tmp_path, caplog):
    named = PATHS.replace("probability", "Path probability")
    assert paths_of(saved(tmp_path, named)) == KINDS["paths"].values
    paths_of(saved(tmp_path, PATHS.replace("probability", "prob")))
    assert 'equally likely; if "prob" is that column' in caplog.text


def test_a_members_column_with_a_unit_is_not_passed_over_in_silence(tmp_path, caplog):
    read_members(saved(tmp_path, "sex,age,salary,savings (CHF)\nm,40,5,7\n"))
    assert 'if it is "savings", rename it' in caplog.text


def test_a_sheet_of_notes_is_no_rival(tmp_path):
    kind = KINDS["returns"]
    content = workbook_of(kind.rows, notes=[["Read me"], ["Source", "own"]])
    assert kind.read(saved(tmp_path, content)) == kind.values


@pytest.mark.parametrize("is_calculated", [True, False])
def test_a_formula_saved_as_zero_counts_only_if_calculated(tmp_path, is_calculated):
    source = zipfile.ZipFile(io.BytesIO(workbook_of([["age", "male"], ["60", "=1-1"]])))
    with zipfile.ZipFile(tmp_path / "q.xlsx", "w") as copy:
        for name in source.namelist():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name))
            copy.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if is_calculated else part)
    if is_calculated:
        assert read_life_table(tmp_path / "q.xlsx").male == (0,)
    else:
        with pytest.raises(InputError, match="the formula in B2 has no saved value"):
            read_life_table(tmp_path / "q.xlsx")


def test_parquet_with_a_range_as_index_and_single_precision(tmp_path):
    frame = pd.DataFrame({"male": [0.01, 0.07]}, pd.RangeIndex(60, 62, name="age"), dtype="float32")
    frame.to_parquet(tmp_path / "q.parquet")
    table = read_life_table(tmp_path / "q.parquet")
    assert (table.first_age, table.male) == (60, (0.01, 0.07))


def advised(capfd, *arguments):
    """The flag that a refused command names, and what the command gives with it."""
    refusal = stochalm_here(capfd, *arguments)
    assert refusal.returncode == 2
    flag = re.search(r"(--\S+(?: \S+)?)\)$", " ".join(refusal.stderr.split()))[1]
    return flag, record_of(stochalm_here(capfd, *arguments, *flag.split(), "--json"))


def test_the_tree_command_names_its_flag(tmp_path, capfd):
    path = saved(tmp_path, "node,parent,probability,return.a\nr,,1,\nu,r,0.4,7\nd,r,0.6,-2\n")
    assert advised(capfd, "tree", path, "--out", tmp_path / "t.csv")[0] == "--percent"
    assert read_tree(tmp_path / "t.csv")["return"]["a"][1:].tolist() == [0.07, -0.02]


def test_solve_names_its_flag(tmp_path, capfd):
    study = newsvendor(tmp_path)
    saved(tmp_path, "node;parent;probability;demand\nr;;1;\na;r;;1,250\nb;r;;1,250\n", "tree.csv")
    flag, record = advised(capfd, "solve", study)
    assert flag == '--set table.decimal="."'
    assert record["objective"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("study", "key", "content", "option", "value"),
    [
        ("ullig", "life_table", "age;male\n0;1.000\n", "decimal", "."),
        ("pension-surplus-members", "plan.members", "sex,born\nm,1970-01-31\n",
         "valuation_date", "2025-12-31"),
        ("prometeia", "scenarios", "path,time,return.a\n1,1,-7\n", "percent", True),
        ("risk-control", "history", "date,a\n1/2/20,0\n1/3/20,0\n", "day_first", False),
        ("gjensidige", "strategic_tree", "node,parent,probability,return\n1,,1,-7\n",
         "percent", True),
    ],
)  # fmt: skip
def test_a_file_that_a_parameter_names_takes_the_option_that_its_message_names(
    tmp_path, study, key, content, option, value
):
    path, overrides = REPOSITORY / "models" / f"{study}.toml", {key: str(saved(tmp_path, content))}
    with pytest.raises(InputError, match=f"option {option}.* --set {key}.{option}="):
        read_study(path, overrides=overrides)
    try:
        read_study(path, overrides=overrides | {f"{key}.{option}": value})
    except InputError as later:  # so small a table may not suit the model
        assert option not in str(later).replace(str(tmp_path), "")
        assert "no named entries" not in str(later)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_and_its_recipe_as_windows_saves_them(tmp_path, encoding):
    for folder in ("models", "trees"):
        (tmp_path / folder).mkdir()
        text = (REPOSITORY / folder / "innoalm.toml").read_text(encoding="utf-8")
        saved(tmp_path / folder, text.replace("\n", "\r\n").encode(encoding), "innoalm.toml")
    ours, theirs = (read_study(root / "models/innoalm.toml") for root in (REPOSITORY, tmp_path))
    assert theirs.keys == ours.keys
    assert (
        theirs.source(None, None, None)._file.values == ours.source(None, None, None)._file.values
    )
