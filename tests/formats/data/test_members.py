import datetime

import numpy as np
import pandas as pd
import pytest

from stochalm import InputError
from stochalm.actuarial import LifeTable, PensionPlan
from stochalm.formats import read_members, read_study
from tests.support import REFERENCE

TEXT = """id,sex,age,status,salary,service,pension
007,female,40,active,25000.5,10,
1.10,male,70,pensioner,,,1200
1e3,female,80,survivor,,,600
"""
BORN = "sex,birth_date,pension\nm,{},1\nf,{},2\n"


def read(folder, text, **options):
    (folder / "list.csv").write_text(text)
    return read_members(folder / "list.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.upper().replace("1E3", "1e3"),
        f"Members, illustrative\n\n{TEXT}",
        TEXT.replace(",", ";").replace(".5", ",5"),
        TEXT.replace("sex", "Gender").replace("female", "F").replace("survivor", "Widow"),
    ],
)
def test_usual_spellings_and_ids_as_typed(tmp_path, text):
    members = read(tmp_path, text)
    assert members.id.tolist() == ["007", "1.10", "1e3"]
    assert members.sex.tolist() == ["female", "male", "female"]
    assert members.status.tolist() == ["active", "pensioner", "survivor"]
    np.testing.assert_equal(members.salary, [25000.5, np.nan, np.nan])


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_stored_dates_and_text(tmp_path, ending):
    born = [datetime.date(1955, 7, 10), datetime.date(1955, 6, 20)]
    frame = pd.DataFrame({"id": ["007", "08"], "sex": "m", "Date of birth": born, "pension": 1.5})
    (frame.to_excel if ending == "xlsx" else frame.to_parquet)(
        tmp_path / f"a.{ending}", index=False
    )
    members = read_members(tmp_path / f"a.{ending}", valuation_date="2025-12-31")
    assert (members.id.tolist(), members.age.tolist()) == (["007", "08"], [70, 71])


def test_dates_of_birth_are_never_guessed(tmp_path):
    today = {"valuation_date": datetime.date(2025, 12, 31)}
    text = BORN.format("01/12/1950", "02/11/1960")
    assert read(tmp_path, text, **today, day_first=True).age.tolist() == [75, 65]
    with pytest.raises(InputError, match=r"line 2: .* day_first"):
        read(tmp_path, text, **today)
    with pytest.raises(InputError, match=r"line 1: .* valuation_date"):
        read(tmp_path, text)
    with pytest.raises(InputError, match='line 3: the cell in column "birth_date" is empty'):
        read(tmp_path, BORN.format("1950-01-31", ""), **today)
    with pytest.raises(InputError, match=r'line 3: "13\.02\.55" .* four digits'):
        read(tmp_path, BORN.format("13.02.70", "13.02.55"), **today)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("age", "years", 'line 1: there is no column "age" or "birth_date"'),
        ("sex", "x", 'line 1: there is no column "sex"'),
        ("1e3", "007", 'line 4: the id "007" is also on line 2'),
        (",male", ",2", 'line 3: in column "sex", "2" is unknown; choose from "male"'),
        ("1e3,female", "Total,", "line 4: this row has no sex; .* if it is a total"),
        ("25000.5", "$25000", "line 2: .* with no unit or currency"),
        ("pensioner", "", 'line 3: in column "status", there is no value'),
        ("70", "1955", 'line 3: in column "age", 1955 is out of range'),
        ("1200", "-1200", 'line 3: in column "pension", -1200 is out of range'),
        ("1200", "", 'line 3: in column "pension", there is no value'),
        ("25000.5", "n/a", 'line 2: "n/a" in column "salary" is not a number'),
        (",10,", ",36,", 'line 2: in column "service", 36 years are too many'),
        ("service", "accrual_rate", "line 2: .* write 10% as 0.1"),
    ],
)
def test_a_fault_names_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"list\.csv, {message}"):
        read(tmp_path, TEXT.replace(old, new))


def test_without_a_status_each_member_needs_a_salary_or_a_pension(tmp_path):
    text = "sex,age,salary,pension\nf,40,9,0\nm,70,0,5\n"
    assert read(tmp_path, text).status.tolist() == ["active", "pensioner"]
    with pytest.raises(InputError, match=r"line 3: .* neither a salary nor a pension"):
        read(tmp_path, text.replace("0,5", "0,"))
    with pytest.raises(InputError, match=r"line 2: .* a pension as well as a salary"):
        read(tmp_path, text.replace("9,0", "9,1"))


def test_a_valuation_names_the_line_too(tmp_path):
    table = LifeTable(first_age=0, female=[0.01] * 110)
    with pytest.raises(InputError, match=r'list\.csv, line 3: in column "sex", .* no "male"'):
        PensionPlan(members=read(tmp_path, TEXT), life_table=table, discount_rate=0, accrual_rate=0)


def test_a_misspelt_column_is_pointed_out(tmp_path, caplog):
    read(tmp_path, "name,sex,age,pension,retirment age\nA,m,70,1,60\n")
    assert [record.message.partition("line 1: ")[2] for record in caplog.records] == [
        'column "retirment age" is passed over; if it is "retirement_age", rename it'
    ]


def test_a_study_names_the_file_with_its_options(tmp_path):
    (tmp_path / "list.csv").write_text(BORN.format("1955-12-31", "1945-12-31"))
    text = (
        f"model = 'innoalm'\ntree = '{REFERENCE / 'innoalm-ragged.csv'}'\n[parameters]\n"
        "initial_cash = 9\n[parameters.plan]\ndiscount_rate = 0\n"
        "life_table = { first_age = 70, male = [0, 1], female = [%s 1] }\n"
        "members = { file = 'list.csv', valuation_date = 2025-12-31 }\n" % ("0, " * 12)
    )
    (tmp_path / "study.toml").write_text(text)
    assert read_study(tmp_path / "study.toml").model.plan.pbo().tolist() == [2, 6]
    (tmp_path / "study.toml").write_text(text.replace("valuation_date", "valuation"))
    with pytest.raises(InputError, match=r'line 8: parameters\.plan\.members.* "valuation_date"'):
        read_study(tmp_path / "study.toml")
