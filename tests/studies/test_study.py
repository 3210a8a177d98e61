import json
import re

import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_study
from tests.formats.newsvendor import newsvendor
from tests.support import REFERENCE

ANSWERS = json.loads((REFERENCE / "answers.json").read_text())


def test_a_users_model_with_overrides_and_another_tree(tmp_path):
    path = newsvendor(tmp_path)
    result = read_study(path).solve()
    assert result.objective == pytest.approx(14)
    assert list(result.seconds) == ["tree", "build", "solve"]
    cheap = read_study(path, overrides={"price": 1.25, "solve.solver": "piqp"}).solve()
    assert (cheap.objective, cheap.solver) == (pytest.approx(2.5), "piqp")
    certain = Tree([-1, 0], data={"demand": [None, 7]})
    assert read_study(path).program(certain).solve().objective == pytest.approx(7)


def test_a_model_imports_its_neighbours(tmp_path):
    (tmp_path / "shop_prices.py").write_text("PRICE = 1.25\n")
    path = newsvendor(tmp_path, 'print("building")', "from shop_prices import PRICE as price")
    assert read_study(path).solve().objective == pytest.approx(2.5)


def test_a_study_and_its_table_as_windows_saves_them(tmp_path):
    table = (REFERENCE / "innoalm-quadratic.csv").read_text().replace("return.", "Return.")
    header, body = table.replace(",", ";").split("\n", 1)
    saved = {
        "innoalm-quadratic.csv": f"{header}\n{body.replace('.', ',')}",
        "study.toml": (REFERENCE / "innoalm-quadratic.toml").read_text(),
    }
    for name, text in saved.items():
        (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
    objective = read_study(tmp_path / "study.toml").solve().objective
    assert objective == pytest.approx(ANSWERS["innoalm-quadratic"]["objective"], rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("price = 2", "prize = 2", 'toml, line 5: parameters.prize: .* did you mean "price"'),
        ("price = 2", "", "toml, line 4: parameters.price: build requires"),
        ("[parameters]", "[parameter]", 'toml, line 4: .* did you mean "parameters"'),
        ("[parameters]", "gap = 0.1\n[parameters]", r"toml, line 4: gap: move .* \[solve\]"),
        ("price = 2", "price = 2\n[solve]\ngap = -1", "toml, line 7: solve.gap: -1 is not"),
        ("price = 2", "price = 2\n[solve]\nmetod = 1", 'toml, line 7: .* did you mean "method"'),
        ("shop.py:build", "inoalm", 'toml, line 1: .* did you mean "innoalm"'),
        ("shop.py:build", "shop.py", "toml, line 1: .*file.py:function"),
        ("shop.py:build", "shop.py:built", 'toml, line 1: .* did you mean "build"'),
        ("shop.py:build", "shops.py:build", 'toml, line 1: .* did you mean "shop.py"'),
        ("tree.csv", "trees.csv", 'toml, line 2: tree: .* did you mean "tree.csv"'),
        ('tree = "tree.csv"', "", "toml: tree: this key is required"),
        ("return stochalm", "stochalm", "shop.py: build returned nothing"),
        ("import os", "import os os", "shop.py, line 1: the model raised SyntaxError"),
        ('print("building")', "raise SystemExit", "shop.py, line 6: the model raised SystemExit"),
        ('print("building")', 'tree["demands"]', 'shop.py, line 6: .* did you mean "demand"'),
    ],
)
def test_a_fault_names_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_study(newsvendor(tmp_path, old, new)).program()


def test_a_users_exception_is_the_cause(tmp_path):
    with pytest.raises(InputError, match=r"shop\.py, line 6") as raised:
        read_study(newsvendor(tmp_path, 'print("building")', "1 / 0")).program()
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_a_bad_parameter_is_blamed_on_its_line_or_its_override(tmp_path):
    source = REFERENCE / "innoalm-ragged.toml"
    with pytest.raises(InputError, match=r"as overridden: parameters\.risk_aversion"):
        read_study(source, overrides={"risk_aversion": "high"})
    text = source.read_text().replace("risk_aversion = 4", "risk_aversion = -4")
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=r"line 9: parameters\.risk_aversion"):
        read_study(tmp_path / "study.toml", overrides={"discount_rate": 0.01})


OWN_TABLES = """
import stochalm
def value(limits, fees={"buy": 1}, **more):
    return stochalm.Findings(title="", figures={"keys": len(limits) + len(fees) + len(more)})
"""


@pytest.mark.parametrize(
    ("key", "keys", "warning"),
    [
        ("limits.stocks", 3, None),
        ("limits.bonds.upper", 3, None),
        ("fees.buy", 3, None),
        ("limits.stoks", 4, 'key "stoks" to "limits".*did you mean "stocks"'),
        ("parameters.limits.gold", 4, 'key "gold" to "limits".*"stocks", "bonds"'),
        ("limits.bonds.uper", 3, 'key "uper" to "limits.bonds".*did you mean "upper"'),
        ("fees.by", 3, 'key "by" to "fees".*did you mean "buy"'),
        ("limit.stocks", 4, r'key "limit" to \[parameters\].*did you mean "limits"'),
    ],
)
def test_an_override_that_adds_a_key_for_a_users_model_says_so(
    tmp_path, caplog, key, keys, warning
):
    (tmp_path / "own.py").write_text(OWN_TABLES)
    (path := tmp_path / "own.toml").write_text(
        'model = "own.py:value"\n[parameters]\nlimits = { stocks = 1, bonds = { upper = 1 } }\n'
    )
    assert read_study(path, overrides={key: 0.5}).run().figures == {"keys": keys}
    assert re.search(warning, caplog.text) if warning else not caplog.text
