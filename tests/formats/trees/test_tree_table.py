import csv
import time

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from stochalm import InputError, Tree, read_tree, write_tree
from tests.support import REFERENCE, ragged_graph

ENDINGS = [".csv", ".xlsx", ".parquet"]
SMALL = """node,parent,probability,time,return.stocks,regime
007,NA,0.25,0.5,0.07,boom
NA,,1,0,,
1.10,NA,0.75,0.5,-0.1,bust
1.1,1.10,1,2,0.02,
"""
AWKWARD = ["=1+1", "'=1", "-x", "-1", "@a", "+", "NA", "007", "1.10", 'a,"b', "a;=1", "é", "'"]
UNPRINTABLE = ["", " a", "a\r\nb", "\t=1", "\0", "\ud800", "a\u00a0"]


def tree_of(tmp_path, text):
    (tmp_path / "tree.csv").write_text(text)
    return read_tree(tmp_path / "tree.csv")


def round_trip(tree, path):
    write_tree(tree, path)
    return read_tree(path)


def fan(labels, **data):
    return Tree([-1] + [0] * (len(labels) - 1), labels=labels, data=data)


def test_a_small_table(tmp_path):
    graph = tree_of(tmp_path, SMALL).to_networkx()
    assert dict(graph.nodes(data=True)) == {
        "NA": {"time": 0},
        "007": {"time": 0.5, "return": {"stocks": 0.07}, "regime": "boom"},
        "1.10": {"time": 0.5, "return": {"stocks": -0.1}, "regime": "bust"},
        "1.1": {"time": 2, "return": {"stocks": 0.02}},
    }
    edges = {("NA", "007", 0.25), ("NA", "1.10", 0.75), ("1.10", "1.1", 1)}
    assert set(graph.edges(data="probability")) == edges


def test_a_reference_table_agrees_with_pandas():
    path = REFERENCE / "innoalm-ragged.csv"
    tree = read_tree(path)
    frame = pd.read_csv(path, index_col="node").loc[list(tree.labels)]
    assert [tree.labels[node] for node in tree.parent[1:]] == frame["parent"].tolist()[1:]
    np.testing.assert_array_equal(tree["return"]["bonds_us"], frame["return.bonds_us"])


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("seed", range(3))
def test_random_trees_come_back_bit_for_bit(tmp_path, ending, seed):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng)
    for index, (_, data) in enumerate(graph.nodes(data=True)):
        data["x"] = {"a": rng.normal() * 10.0 ** rng.integers(-300, 300), "b": {"c": 1.234}}
        data["bound"] = [np.inf, -np.inf, 5e-324, 0.1 + 0.2][index % 4]
        if index % 2:
            data |= {
                "flag": bool(index % 3),
                "regime": "boom",
                "mixed": ["1", 1.5, True][index % 3],
            }
    tree = Tree.from_networkx(graph)
    back = round_trip(tree, tmp_path / f"tree{ending}")
    assert back.labels == tree.labels
    assert nx.utils.graphs_equal(back.to_networkx(), tree.to_networkx())


def test_the_same_tree_gives_the_same_bytes(tmp_path):
    tree = tree_of(tmp_path, SMALL)
    for name, pause in (("first", 2.1), ("second", 0)):
        for ending in ENDINGS:
            write_tree(tree, tmp_path / f"{name}{ending}")
        time.sleep(pause)  # A zip file's clock ticks every two seconds.
    for ending in ENDINGS:
        first, second = (tmp_path / f"{name}{ending}" for name in ("first", "second"))
        assert first.read_bytes() == second.read_bytes()


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("texts", [AWKWARD, UNPRINTABLE, ["1", "2"], ["true", "x"], ["nan", "x"]])
def test_text_comes_back_as_label_value_and_key(tmp_path, ending, texts):
    keys = [*texts, "a.b", "a:text", "node", "Time", "probability", "A", "a"]
    numbers = {key: [float(index)] * len(texts) for index, key in enumerate(keys)}
    tree = fan(texts, text=texts, inner=numbers, **numbers)
    back = round_trip(tree, tmp_path / f"tree{ending}")
    assert nx.utils.graphs_equal(back.to_networkx(), tree.to_networkx())


def test_text_is_no_formula_in_a_spreadsheet(tmp_path):
    tree = fan(AWKWARD, **{"=key": AWKWARD})
    write_tree(tree, tmp_path / "tree.csv")
    cells = {c for row in csv.reader((tmp_path / "tree.csv").read_text().splitlines()) for c in row}
    assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} == {"-1"}
    write_tree(tree, tmp_path / "tree.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "tree.xlsx").active
    assert {cell.data_type for row in sheet.iter_rows() for cell in row} == {"s", "n"}


def test_other_labels_and_keys_come_back_as_their_text(tmp_path):
    back = round_trip(fan([0, (1, "a"), 2.5], x={1: [1, 2, 3]}), tmp_path / "tree.csv")
    assert back.labels == ("0", "(1, 'a')", "2.5")
    assert back["x"]["1"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (fan([1, "1"]), 'labels 1 and "1" would both'),
        (fan("ab", x={1: {"p": [1, 2]}, "1": {"q": [1, 2]}}), "keys .* would both"),
        (fan("ab", x=[None, {1, 2}]), 'node "b" has .* a table cannot hold'),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, tree, message):
    with pytest.raises(InputError, match=message):
        write_tree(tree, tmp_path / "tree.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.1", "nan", 'line 4: "nan" in column "return.stocks" is not a number'),
        ("-0.1", "-0.l", 'line 4: .*"return.stocks:text"'),
        ("bust", "2", 'line 2: "boom" in column "regime" is not a number'),
        ("bust", "false", 'line 2: "boom" .* neither true nor false'),
        ("0.75", "0.65", 'line 3: the children of node "NA" .* sum to 0.9'),
        ("1.1,1.10", "1.1,", "line 5: .* both have no parent"),
        ("1.10,NA", "1.10,1.1", "line 4: .* its own ancestor"),
        ("1.1,1.10", "007,1.10", 'line 5: node "007" is also on line 2'),
        ("1.1,1.10", "1.1,1.100", 'line 5: .* parent "1.100", which has no row'),
        ("1.1,1.10", ",1.10", "line 5: .* give the node a label"),
        ("1,2,", "1,0.25,", "line 5: .* before its parent's"),
        ("1,2,", "0.75,2,", 'line 4: .* rename the column "probability" to "path_probability"'),
        ("probability", "prob", 'line 1: there is no column "probability"; rename "prob"'),
        ("regime", "return", "line 2: .* either a value or entries"),
        ("regime", "Time", "line 1: .* could both be"),
        ("regime", "a..b", "line 1: .* is not a name"),
    ],
)
def test_a_fault_names_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"tree\.csv, {message}"):
        tree_of(tmp_path, SMALL.replace(old, new))


def test_path_probabilities_need_only_the_leaves(tmp_path):
    text = "node,parent,Path probability\nd,b,0.6\nr,,\na,r,0.2\nb,r,\nc,b,0.2\n"
    tree = tree_of(tmp_path, text)
    chances = dict(zip(tree.labels, tree.conditional_probability, strict=True))
    assert chances == pytest.approx({"r": 1, "a": 0.2, "b": 0.8, "c": 0.25, "d": 0.75})
    with pytest.raises(InputError, match=r"line 5: .* sum to 0\.8; they must sum to 0\.7"):
        tree_of(tmp_path, text.replace("b,r,", "b,r,0.7"))


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_a_table_as_pandas_writes_it(tmp_path, writer):
    frame = pd.DataFrame({"node": [1, 2, 3], "parent": [None, 1, 1], "probability": [1, 0.4, 0.6]})
    getattr(frame.iloc[[1, 0, 2]], writer)(tmp_path / "tree.xlsx")
    tree = read_tree(tmp_path / "tree.xlsx")
    assert (tree.labels, tree.keys()) == (("1", "2", "3"), [])
    assert tree.conditional_probability.tolist() == [1, 0.4, 0.6]


@pytest.mark.parametrize("ending", ENDINGS)
def test_damaged_files_give_a_tree_or_a_clear_error(tmp_path, ending):
    path = tmp_path / f"tree{ending}"
    write_tree(tree_of(tmp_path, SMALL), path)
    clean, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for _ in range(150):
        content = bytearray(clean)
        for place in rng.integers(len(clean), size=rng.integers(1, 4)):
            content[place] = rng.choice(list(b'",;.:\n\r\0\xff\t-e%0 '))
        path.write_bytes(content)
        try:
            read_tree(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
    assert refused > 20


@pytest.mark.parametrize("header", ["return.stocks", "price_return.stocks", "return"])
def test_a_return_below_a_total_loss_is_refused(tmp_path, header):
    text = f"node,parent,probability,{header}\nr,,1,\na,r,0.5,25\nb,r,0.5,-15\n"
    with pytest.raises(InputError, match=r"line 4: .* is -15, below -100%"):
        tree_of(tmp_path, text)
    assert len(tree_of(tmp_path, text.replace("-15", "-100%").replace("25", "25%"))) == 3
    assert tree_of(tmp_path, text.replace(header, "flow"))["flow"][2] == -15
