"""Each way in which people save a table, for each kind of table."""

import datetime
import gzip
import io
from decimal import Decimal

import pandas as pd
import pytest

from stochalm import InputError
from tests.formats.tables.samples import (
    KINDS,
    Fraction,
    parquet_of,
    saved,
    stored,
    text_of,
    workbook_of,
)


def european(number):
    return f"{number:,f}".translate(str.maketrans(".,", ",."))


def shouted(kind):
    header, *body = kind.rows
    names = [name if name in kind.own_names else name.upper().replace("_", " ") for name in header]
    return text_of([[f" {name}  " for name in names], *body])


def hundredfold(kind):
    """Returns and rates as 7 for 7%. A probability keeps its form."""
    header, *body = kind.rows
    return [header] + [
        [
            Fraction(cell.scaleb(2))
            if isinstance(cell, Fraction) and name != "probability"
            else cell
            for name, cell in zip(header, row, strict=True)
        ]
        for row in body
    ]


def by_pandas(kind, write):
    frame = pd.DataFrame(stored(kind.rows[1:]), columns=kind.rows[0])
    write(frame.iloc[::-1], content := io.BytesIO())
    return content.getvalue()


FORMS = {
    **{
        encoding: lambda kind, encoding=encoding: text_of(kind.rows).encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    },
    "semicolons": lambda kind: text_of(kind.rows, ";", number=lambda n: str(n).replace(".", ",")),
    "tabs": lambda kind: text_of(kind.rows, "\t"),
    "crlf": lambda kind: text_of(kind.rows).replace("\n", "\r\n"),
    "title": lambda kind: "Age: all, in 2024\n\n" + text_of(kind.rows),
    "padded title": lambda kind: text_of([["Figures"] + [""] * len(kind.rows[0]), *kind.rows]),
    "empty rows and columns": lambda kind: "\n" + text_of(kind.rows).replace("\n", ",,\n,,,\n\n"),
    "case and spaces": shouted,
    "percent signs": lambda kind: text_of(kind.rows, fraction=lambda n: f"{n.scaleb(2):f} %"),
    "thousands": lambda kind: text_of(kind.rows, number="{:,f}".format),
    "european thousands": lambda kind: text_of(kind.rows, ";", number=european),
    "spaced thousands": lambda kind: text_of(
        kind.rows, ";", number=lambda n: european(n).replace(".", "\u00a0")
    ),
    "reversed": lambda kind: text_of([kind.rows[0], *kind.rows[:0:-1]]),
    "shuffled": lambda kind: text_of([kind.rows[0], *kind.rows[2::2], *kind.rows[1::2]]),
    "pandas csv": lambda kind: by_pandas(kind, pd.DataFrame.to_csv),
    "pandas parquet": lambda kind: by_pandas(
        kind, lambda frame, file: frame.set_index(frame.columns[0]).to_parquet(file)
    ),
    "gzip": lambda kind: gzip.compress(text_of(kind.rows).encode()),
    "xlsx": lambda kind: workbook_of(kind.rows, above=[["Figures"], []], percent="0.00%"),
    "xlsx shown percent": lambda kind: workbook_of(
        [[Fraction(c.scaleb(2)) if isinstance(c, Fraction) else c for c in r] for r in kind.rows],
        percent='0.00"%"',
    ),
    "parquet": lambda kind: parquet_of(kind.rows),
    "parquet of deltas": lambda kind: parquet_of(
        kind.rows,
        use_dictionary=False,
        column_encoding=dict.fromkeys(("node", "path", "région", "id"), "DELTA_BYTE_ARRAY"),
    ),
}
DATED = [name for name, kind in KINDS.items() if datetime.date in map(type, kind.rows[1])]
WITH_FRACTIONS = [name for name in KINDS if name != "prices"]


def every(names=KINDS):
    return pytest.mark.parametrize("kind", [KINDS[name] for name in names], ids=list(names))


@every()
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_like_a_clean_file(tmp_path, caplog, kind, form):
    assert kind.read(saved(tmp_path, FORMS[form](kind))) == kind.values
    assert len(caplog.records) == (form == "cp1252")


@every(DATED)
@pytest.mark.parametrize(
    "date",
    ["%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d 00:00", "%A, %d %B %Y"],
)
def test_spellings_of_dates(tmp_path, kind, date):
    assert kind.read(saved(tmp_path, text_of(kind.rows, date=date))) == kind.values


@every()
def test_another_code_page_is_reported_and_can_be_named(tmp_path, caplog, kind):
    path = saved(tmp_path, text_of(kind.rows).encode("cp850"))
    try:
        kind.read(path)
        said = caplog.text
    except InputError as error:
        said = str(error)
    assert "option encoding" in said
    assert kind.read(path, encoding="cp850") == kind.values


@every()
@pytest.mark.parametrize("mark", ".,")
def test_an_unclear_decimal_mark_is_asked_for(tmp_path, kind, mark):
    header, *body = kind.rows
    unclear = [[Decimal("1.234") if isinstance(c, Decimal) else c for c in row] for row in body]
    spelling = {"number": lambda number: str(number).replace(".", mark)}
    with pytest.raises(InputError, match=r"line \d: .* could be .* option decimal"):
        kind.read(saved(tmp_path, text_of([header, *unclear], ";", **spelling)))
    path = saved(tmp_path, text_of(kind.rows, ";", **spelling))
    assert kind.read(path, decimal=mark) == kind.values


@every(DATED)
def test_an_unclear_order_of_day_and_month_is_asked_for(tmp_path, kind):
    header, *body = kind.rows
    rows = [header] + [
        [datetime.date(1990, 3, day) if isinstance(c, datetime.date) else c for c in row]
        for day, row in enumerate(body, 5)
    ]
    expected = kind.read(saved(tmp_path, text_of(rows)))
    for day_first, date in ((True, "%d/%m/%Y"), (False, "%m/%d/%Y")):
        path = saved(tmp_path, text_of(rows, date=date))
        with pytest.raises(InputError, match=r"line 2: .* option day_first"):
            kind.read(path)
        assert kind.read(path, day_first=day_first) == expected


@every()
def test_one_of_several_sheets_is_asked_for(tmp_path, kind):
    path = saved(tmp_path, workbook_of(kind.rows, earlier=kind.rows[:2]))
    with pytest.raises(
        InputError, match='sheets "earlier", "2024"; name one with the option sheet'
    ):
        kind.read(path)
    assert kind.read(path, sheet=2024) == kind.values


@every(WITH_FRACTIONS)
def test_percentages_without_a_sign_are_refused_until_declared(tmp_path, kind):
    path = saved(tmp_path, text_of(hundredfold(kind)))
    with pytest.raises(InputError, match=r"line \d: .*(percent = true|not a probability|1\.5% as)"):
        kind.read(path)
    assert kind.read(path, percent=True) == kind.values


@every(WITH_FRACTIONS)
def test_a_percent_format_is_not_divided_twice(tmp_path, kind):
    path = saved(tmp_path, workbook_of(kind.rows, percent="0%"))
    assert kind.read(path, percent=True) == kind.values


@every()
@pytest.mark.parametrize("remark", ["total", "note"])
def test_a_total_or_a_note_below_is_reported_as_such(tmp_path, caplog, kind, remark):
    sums = [Decimal("0.1") if isinstance(cell, Decimal) else None for cell in kind.rows[-1][1:]]
    row = ["Total", *sums] if remark == "total" else ["Source: own figures"]
    path, line = saved(tmp_path, text_of([*kind.rows, [], row])), len(kind.rows) + 2
    if remark == "note" and kind.rows[0][0] == "date":
        assert kind.read(path) == kind.values
        assert f'line {line}: "Source: own figures" ends the table' in caplog.text
    else:
        with pytest.raises(InputError, match=rf"line {line}: .* is a total or a"):
            kind.read(path)


@every()
def test_a_row_given_twice_is_refused(tmp_path, kind):
    with pytest.raises(InputError, match=rf"line {len(kind.rows) + 1}: .*(on line 3|second row)"):
        kind.read(saved(tmp_path, text_of([*kind.rows, kind.rows[2]])))


@every()
def test_a_row_without_its_label_or_date_is_refused(tmp_path, kind):
    rows = [*kind.rows[:2], [None, *kind.rows[2][1:]], *kind.rows[3:]]
    with pytest.raises(InputError, match=r"line 3: .* is empty"):
        kind.read(saved(tmp_path, text_of(rows)))


@every()
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, kind):
    rows = [*kind.rows[:2], [*kind.rows[2][:2], "=C2", *kind.rows[2][3:]], *kind.rows[3:]]
    with pytest.raises(InputError, match="row 3: the formula in C3 has no saved value"):
        kind.read(saved(tmp_path, workbook_of(rows)))
