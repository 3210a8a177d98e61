import math

import pandas as pd
import pytest

from stochalm import InputError
from stochalm.actuarial import LifeTable
from stochalm.formats import read_life_table, read_study
from tests.support import REFERENCE, public_data

TEXT = "age,male,female\n61,0.02,0.012\n60,0.01,0.006\n62,0.03,0.018\n"
TABLE = LifeTable(first_age=60, male=[0.01, 0.02, 0.03], female=[0.006, 0.012, 0.018])


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def study(folder, lines):
    tree = "node,parent,probability,fund,rate\na,,1,9,0\nb,a,1,9,0\nc,b,1,9,0\n"
    written(folder / "tree.csv", tree)
    return written(
        folder / "study.toml",
        'model = "ullig"\ntree = "tree.csv"\n[parameters]\ndeposit = 1\ndeath_benefit = 2\n'
        f'guarantee_rate = 0\nshortfall_penalty = 2\nsex = "female"\n{lines}\n',
    )


@pytest.mark.parametrize(
    "text", [TEXT, TEXT.title(), TEXT.replace(",", ";").replace(".", ","), f"Illustrative\n{TEXT}"]
)
def test_ages_in_any_order_and_usual_spellings(tmp_path, text):
    assert read_life_table(written(tmp_path / "q.csv", text)) == TABLE


def test_one_sex_is_enough(tmp_path):
    table = read_life_table(written(tmp_path / "q.csv", "age,female\n0,0.004\n1,0.001\n"))
    assert table.death_probabilities(1, "female", 1) == (0.001,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("age", "x", 'line 1: there is no column "age"'),
        ("male,female", "m,f", 'line 1: there is no column "male" or "female"'),
        ("62", "63", "line 4: there is no age 62 before this one"),
        ("62", "61", "line 4: the age 61 is also on line 2"),
        ("62", "61.5", r"line 4: the age is 61\.5"),
        ("0.006", "6", 'line 3: in column "female", 6 is not a probability.* per 1,000'),
        ("0.006", "", 'line 3: the cell in column "female" is empty'),
    ],
)
def test_a_fault_names_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"q\.csv, {message}"):
        read_life_table(written(tmp_path / "q.csv", TEXT.replace(old, new)))


@pytest.mark.parametrize(
    "given",
    [
        '"tables/q.csv"',
        '{ file = "q.xlsx", sheet = "new" }',
        "{ first_age = 61, female = [0.012, 0.018] }",
    ],
)
def test_a_study_finds_its_life_table_beside_itself(tmp_path, given):
    frame = pd.read_csv(written(tmp_path / "tables" / "q.csv", TEXT))
    with pd.ExcelWriter(tmp_path / "q.xlsx") as book:
        frame.assign(female=0.5).to_excel(book, sheet_name="old", index=False)
        frame.to_excel(book, sheet_name="new", index=False)
    tree = read_study(study(tmp_path, f"age = 61\nlife_table = {given}")).program().tree
    assert tree.path_probability[tree.position(("b", "dead 1"))] == pytest.approx(0.012)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('age = 61\nlife_table = "absent.csv"', "line 10: parameters.life_table: there is no file"),
        ('age = 62\nlife_table = "q.csv"', "line 9: parameters.age: the ages 62 to 63"),
        ('life_table = { file = "q.csv", shet = "a" }', 'line 9: .* did you mean "sheet"'),
    ],
)
def test_a_fault_in_the_study_names_its_line(tmp_path, lines, message):
    written(tmp_path / "q.csv", TEXT)
    with pytest.raises(InputError, match=message):
        read_study(study(tmp_path, lines)).program()


def test_a_public_table_gives_the_plan_of_its_rates():
    path = public_data("reference/mortality.csv")
    rates = pd.read_csv(path, index_col="age").loc[66:70, "male"].tolist()
    by_table = {"death_probabilities": None, "life_table": str(path), "age": 66, "sex": "male"}
    first, second = (
        read_study(REFERENCE / "ullig.toml", overrides=overrides).solve().objective
        for overrides in (by_table, {"death_probabilities": rates})
    )
    assert first == pytest.approx(second, rel=1e-9)


def test_a_study_states_makehams_law(tmp_path):
    law = "age = 61\nlife_table.makeham = { a = 0.01, b = 1e-8, c = %s, female_setback = 30 }"
    tree = read_study(study(tmp_path, law % 1.5)).program().tree
    hazard = 0.01 + 1e-8 * (1.5**32 - 1.5**31) / math.log(1.5)
    dying = tree.path_probability[tree.position(("b", "dead 1"))]
    assert dying == pytest.approx(1 - math.exp(-hazard))
    with pytest.raises(
        InputError, match=r"line 10: parameters\.life_table\.makeham\.c: 0\.5 is not"
    ):
        read_study(study(tmp_path, law % 0.5))
