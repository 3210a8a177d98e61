import datetime
import logging
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest

from stochalm import InputError
from stochalm.base._atomic import atomic_writer
from stochalm.formats.tables._table import TableOptions, read_table

HISTORY = "date,Zürich,bonds\n2020-01-31,0.015,-0.002\n2020-02-29,-0.07,1200.5\n"


def table_of(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, options=TableOptions(**options))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_is_history(table):
    assert table.numbers("zürich").tolist() == [0.015, -0.07]
    assert table.numbers("bonds").tolist() == [-0.002, 1200.5]
    assert table.dates("date").astype(str).tolist() == ["2020-01-31", "2020-02-29"]
    assert len(table.names) == 3


EUROPEAN = HISTORY.replace(",", ";").replace(".", ",")
FORMS = {
    **{name: HISTORY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": HISTORY.replace("\n", "\r\n"),
    "cr": HISTORY.replace("\n", "\r"),
    "tabs": HISTORY.replace(",", "\t"),
    "semicolons": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "title": "Returns, monthly\n\n" + HISTORY,
    "padded title": "Returns;;\n;;\n" + EUROPEAN,
    "empty rows and columns": HISTORY.replace("\n", ",,\n,,,,\n\n"),
    "headers": HISTORY.replace("date,Zürich,bonds", " Date , ZÜRICH,Bonds "),
    "percent": HISTORY.replace("0.015", "1.5%").replace("-0.07", "\u22127 %"),
    "thousands": HISTORY.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "swiss thousands": HISTORY.replace("1200.5", "1'200.5"),
    "accounting": HISTORY.replace("-0.07", "(0.07)"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert_is_history(table_of(tmp_path, FORMS[form]))


def test_workbooks_and_parquet_read_like_csv(tmp_path):
    days = [datetime.date(2020, 1, 31), datetime.date(2020, 2, 29)]
    rows = [["date", "Zürich", "bonds"], [days[0], 0.015, "-0.2%"], [days[1], -0.07, 1200.5]]
    table = read_table(workbook(tmp_path / "a.xlsx", returns=[["Returns"], [], *rows]))
    assert_is_history(table)
    assert table.lines.tolist() == [4, 5]
    frame = pd.DataFrame({"Zürich": [0.015, -0.07], "bonds": [-0.002, 1200.5]})
    frame.set_index(pd.DatetimeIndex(days, name="date")).to_parquet(tmp_path / "a.parquet")
    assert_is_history(read_table(tmp_path / "a.parquet"))


def test_lines_count_titles_empty_rows_and_line_breaks_in_cells(tmp_path):
    table = table_of(tmp_path, 'Title\n\nname,x\n"two\nlines",1\n\nb,oops\n')
    with pytest.raises(InputError, match='line 7: "oops" in column "x" is not a number'):
        table.numbers("x")


def test_data_above_the_header_is_not_dropped_in_silence(tmp_path, caplog):
    (tmp_path / "table.csv").write_text("Report 7\n2020,0.1\nyear,stocks\n2021,0.2\n")
    assert len(read_table(tmp_path / "table.csv", expected=["stocks"])) == 1
    assert len(caplog.records) == 1 and '"2020" stands above the header' in caplog.text


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path, caplog):
    content = "name,x\nŁódź,1\n".encode("cp1250")
    with caplog.at_level(logging.WARNING):
        table_of(tmp_path, content)
    assert "line 2" in caplog.text and "Windows-1252" in caplog.text
    assert table_of(tmp_path, content, encoding="cp1250").text("name") == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [('a,b\nx,"1,234"\n', 1234, 1.234), ("a;b\nx;1.234\n", 1.234, 1234)],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(tmp_path, content, point, comma):
    with pytest.raises(InputError, match=r"line 2.*could be.*decimal ="):
        table_of(tmp_path, content).numbers("b")
    assert table_of(tmp_path, content, decimal=".").numbers("b") == [point]
    assert table_of(tmp_path, content, decimal=",").numbers("b") == [comma]


def test_other_numbers_settle_the_decimal_mark_but_labels_do_not(tmp_path):
    assert table_of(tmp_path, "a;b\n0,5;1.234\n").numbers("b") == [1234]
    assert table_of(tmp_path, "a,b\nx,1.234\n").numbers("b") == [1.234]
    table = table_of(tmp_path, "a;b\n1.10;1,234\n")
    assert table.text("a") == ["1.10"]
    with pytest.raises(InputError, match="could be"):
        table.numbers("b")


def test_a_single_column_keeps_its_decimal_commas(tmp_path):
    assert table_of(tmp_path, "stocks\n0,05\n-0,1\n").numbers("stocks").tolist() == [0.05, -0.1]
    assert table_of(tmp_path, "Title\nstocks\n1.250\n").numbers("stocks") == [1.25]


def test_percentages_are_correctly_rounded(tmp_path):
    cells = [f"{value:.4f}" for value in np.random.default_rng(0).normal(0, 20, 200)]
    table = table_of(tmp_path, "r\n" + "%\n".join(cells) + "%\n")
    assert table.numbers("r").tolist() == [float(Fraction(cell) / 100) for cell in cells]


@pytest.mark.parametrize(
    "cell", ["nan", "n/a", "inf", "1e999", "1_0", "0.1.2", "O.5", '"0,5"', "-"]
)
def test_what_is_no_number_is_refused(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 3: .* is not a (finite )?number"):
        table_of(tmp_path, f"a,b\nx,0.5\ny,{cell}\n").numbers("b")


@pytest.mark.parametrize(
    "cell",
    [
        *("2021/3/25", "20210325", "25.03.2021", "3/25/21", "25-Mar-21", "25MAR2021"),
        *("March 25, 2021", "25th March 2021", "2021-03-25T00:00:00Z", "3/25/2021 12:00 AM"),
    ],
)
def test_spellings_of_a_date(tmp_path, cell):
    assert str(table_of(tmp_path, f'd,x\n"{cell}",1\n').dates("d")[0]) == "2021-03-25"


@pytest.mark.parametrize("cell", ["2021-04", "202104", "2021M04", "Apr 2021", "4/2021", "2021Q2"])
def test_a_period_stands_for_its_first_day(tmp_path, cell):
    assert str(table_of(tmp_path, f"d,x\n{cell},1\n").dates("d")[0]) == "2021-04-01"


def test_ambiguous_dates_are_refused(tmp_path):
    content = "d,x\n01/01/2020,1\n01/02/2020,2\n"
    with pytest.raises(InputError, match=r"line 3.*day_first"):
        table_of(tmp_path, content).dates("d")
    assert str(table_of(tmp_path, content, day_first=True).dates("d")[1]) == "2020-02-01"
    assert str(table_of(tmp_path, content + "01/13/2020,3\n").dates("d")[1]) == "2020-01-02"
    with pytest.raises(InputError, match="1968 or 2068"):
        table_of(tmp_path, "d,x\nDec-68,1\nJan-69,1\n").dates("d")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n", "line 1: there are no rows"),
        ("a,a\n1,2\n", 'two columns are named "a"'),
        ("a,b\n1,2\n1,2,3\n1,2\n", "line 3: there are 3 cells"),
        ("a,b\nx,2,3\ny,2,3\n", "line 2: there are 3 cells"),
        ("a,,c\n1,,3\n1,2,3\n", "line 3: column 2 has a value"),
        ('a,b\n1,2\n"x,2\n3,4\n', "line 3: the quotes do not match"),
        (b"PK\x03\x04broken", "not an xlsx workbook"),
        (b"PAR1broken", "damaged"),
        (b"\x89PNG\0\0\1\2", "not a text file"),
    ],
)
def test_broken_tables(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content)


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["a", "b"], [1, 2]], two=[["a", "c"], [3, 4]])
    with pytest.raises(InputError, match='sheet = "one"'):
        read_table(path)
    assert read_table(path, options=TableOptions(sheet="two")).numbers("a") == [3]
    assert read_table(path, expected=["c"]).numbers("a") == [3]


def test_a_formula_without_a_value_is_not_an_empty_cell(tmp_path):
    with pytest.raises(InputError, match="formula in B2 has no saved value"):
        read_table(workbook(tmp_path / "a.xlsx", one=[["a", "b"], [1, "=A2*2"]]))


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("earlier")
    with pytest.raises(InputError, match="No space left"), atomic_writer(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"
