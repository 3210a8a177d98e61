"""Times, rounded chances and missing values in trees, as people give them."""

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree, read_tree
from stochalm.formats import read_members
from stochalm.formats.tables._options import TableOptions
from stochalm.formats.trees._paths import read_paths
from tests.formats.tables.samples import saved


def from_table(folder, times):
    rows = zip(("b,a", "r,", "a,r"), (times[2], times[0], times[1]), strict=True)
    text = "node,parent,probability,time\n" + "".join(f"{link},1,{t}\n" for link, t in rows)
    return read_tree(saved(folder, text))


def from_graph(_, times):
    graph = nx.path_graph(3, nx.DiGraph)
    nx.set_node_attributes(graph, dict(enumerate(times)), "time")
    return Tree.from_networkx(graph)


every_way = pytest.mark.parametrize(
    "make", [from_table, from_graph, lambda _, times: Tree([-1, 0, 1], time=times)]
)


@every_way
@pytest.mark.parametrize(
    ("times", "warning"),
    [
        ([2025.5, 2026.6, 2028], "taken as calendar years"),
        ([202501, 202502, 202503], "taken as calendar years"),
        ([0, 365, 730], "days by 365"),
        ([45657, 45687, 45717], "days by 365"),
    ],
)
def test_a_rule_sees_times_as_given(tmp_path, caplog, make, times, warning):
    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(node.time - times[0], None))
        return m.x

    result = Program(make(tmp_path, times), rule).solve()
    assert result.frame("x")["time"].tolist() == times
    assert result.objective == pytest.approx(sum(times) - 3 * times[0])
    assert warning in caplog.text


@every_way
@pytest.mark.parametrize(
    ("times", "is_doubtful"),
    [((0, 6, 24), True), ((0, 31, 59), True), ((1, 2, 3), True), ((0, 5, 25), False)],
)
def test_times_that_may_not_be_years(tmp_path, caplog, make, times, is_doubtful):
    assert make(tmp_path, times).time.tolist() == list(times)
    assert ("unless that is meant" in caplog.text) == is_doubtful


def test_paths_in_days(tmp_path, caplog):
    paths = read_paths(saved(tmp_path, "path,time,flow\na,365,1\na,730,2\n"), TableOptions())
    assert paths.time.tolist() == [0, 365, 730]
    assert "days by 365" in caplog.text


@pytest.mark.parametrize(
    ("dates", "years"),
    [
        (("2024-12-31", "2025-06-30", "2026-12-31"), [0, 0.5, 2]),
        (("2025-01", "2025-04", "2026-01"), [0, 0.25, 1]),
        (("15 Jan 2025", "22 Jan 2025", "14 Feb 2025"), [0, 7 / 365.25, 30 / 365.25]),
    ],
)
def test_dates_become_years(tmp_path, dates, years):
    assert from_table(tmp_path, dates).time.tolist() == years


def children(folder, *chances):
    rows = "".join(f"{child},r,{chance}\n" for child, chance in enumerate(chances))
    return read_tree(saved(folder, "node,parent,probability\nr,,1\n" + rows))


@pytest.mark.parametrize(("chance", "count"), [("33.33%", 3), ("0.33", 3), ("0.143", 7)])
def test_rounded_equal_chances(tmp_path, chance, count):
    assert (
        children(tmp_path, *[chance] * count).path_probability[1:].tolist() == [1 / count] * count
    )


def test_other_rounded_chances_get_advice_that_works(tmp_path):
    with pytest.raises(InputError, match=r"give six decimals$"):
        children(tmp_path, "16.67%", "16.67%", "66.67%")
    tree = children(tmp_path, 0.166667, 0.166667, 0.666667)
    assert tree.path_probability[3] == pytest.approx(2 / 3, abs=1e-6)


@pytest.mark.parametrize("corner", ['"",', ""])
def test_a_tree_from_r(tmp_path, corner):
    text = corner + '"node","parent","probability","x","up"\n"1",1,NA,NA,NA,NA\n'
    tree = read_tree(saved(tmp_path, text + '"2",2,1,0.4,0.1,TRUE\n"3",3,1,0.6,-2,FALSE\n'))
    assert (tree.parent.tolist(), tree["up"].tolist()) == ([-1, 0, 0], [None, True, False])
    np.testing.assert_array_equal(tree["x"], [np.nan, 0.1, -2])


def test_a_members_column_under_another_name(tmp_path, caplog):
    text = "sex,age,status,Annual salary,pension\nf,40,active,52500,NA\n"
    with pytest.raises(InputError, match=r'"salary", no row has a value, .* of this name'):
        read_members(saved(tmp_path, text))
    assert '"Annual salary" is passed over; if it is "salary", rename it' in caplog.text
    assert read_members(saved(tmp_path, text.replace("Annual ", ""))).salary.tolist() == [52500]
