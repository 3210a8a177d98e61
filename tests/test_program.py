import contextlib
import gc
import io
import re
import subprocess
import sys
import tracemalloc

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, NoSolutionError, Program, Tree
from tests.examples import FARMER_PROFIT, fan, farmer, farmer_rule, pyomo_answer
from tests.random_programs import random_program
from tests.support import REPOSITORY

METHODS = ["auto", "ef", "tree", "ph"]


@pytest.fixture(scope="module")
def readme():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (REPOSITORY / "README.md").read_text(), re.S)[1], names)
    return names


@pytest.mark.parametrize("method", METHODS)
def test_readme_example_gives_the_printed_plan(readme, method):
    result = readme["program"].solve(method, gap=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-1.514085, abs=2e-6)
    assert result.root["hold"] == pytest.approx({"stocks": 41.48, "bonds": 13.52}, abs=0.005)
    assert result.frame("hold").loc[1, "stocks"] == pytest.approx(65.1, abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_farmer_values_and_duals(method):
    result = farmer().solve(method, gap=1e-7)
    assert result.objective == pytest.approx(FARMER_PROFIT)
    assert result.root["acres"] == pytest.approx({"wheat": 170, "corn": 80, "beets": 250}, abs=0.01)
    harvest = result.frame("harvest")
    assert list(harvest.columns) == ["stage", "time", "probability", "wheat", "corn", "beets"]
    assert harvest["wheat"].tolist() == pytest.approx([510, 425, 340], abs=0.1)
    # One more acre grows wheat, which sells for 170 a ton. One more ton of feed forgoes a sale.
    assert result.duals("land").loc["r", "land"] == pytest.approx(2.5 * 170 - 150, rel=1e-3)
    assert result.duals("feed")["wheat"].tolist() == pytest.approx([-170] * 3, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "tree"}, {"solver": "piqp"}, {"solver": "appsi_highs"}]
)
def test_duals_are_per_unit_of_probability(options):
    def rule(m, node, parent):
        m.x = pyo.Var()
        m.floor = pyo.Constraint(expr=m.x >= node.get("floor", 1))
        return 3 * m.x

    result = Program(fan("floor", [2, 5], [0.001, 0.999]), rule).solve(**options)
    assert result.duals("floor")["floor"].tolist() == pytest.approx([3, 3, 3], rel=1e-5)
    assert result.frame("x")["probability"].tolist() == pytest.approx([1, 0.001, 0.999])
    assert result.root == {"x": pytest.approx(1)}


@pytest.mark.parametrize("method", METHODS)
def test_a_node_of_probability_zero_binds_but_costs_nothing(method):
    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(0, 10))
        if node.is_root:
            return m.x
        m.cap = pyo.Constraint(expr=parent.x + m.x <= node["cap"])
        return 100 * m.x if node.is_leaf else None

    result = Program(fan("cap", [12, 1], [1.0, 0.0]), rule, "max").solve(method)
    assert result.objective == pytest.approx(1001, rel=1e-4)
    assert np.isnan(result.duals("cap").loc[1, "cap"])


def _newsvendor(m, node, parent):
    if node.is_root:
        m.crates = pyo.Var(within=pyo.NonNegativeIntegers)
        return -7 * m.crates
    m.sold = pyo.Var(bounds=(0, node["demand"]))
    m.stock = pyo.Constraint(expr=m.sold <= 7 * parent.crates)
    return 3 * m.sold


@pytest.mark.parametrize("solver", [None, "appsi_highs"])
def test_integer_program(solver):
    demand, chance = [10, 25, 40], [0.5, 0.3, 0.2]
    profits = [3 * np.minimum(demand, 7 * crates) @ chance - 7 * crates for crates in range(9)]
    result = Program(fan("demand", demand, chance), _newsvendor, "max").solve(solver=solver)
    assert (result.status, result.root["crates"]) == ("optimal", np.argmax(profits))
    assert result.objective == pytest.approx(max(profits)) == result.bound
    with pytest.raises(NoSolutionError, match="integer"):
        result.duals("stock")


@pytest.mark.parametrize(("side", "status"), [(1, "infeasible"), (2, "unbounded")])
def test_integer_program_without_optimum(side, status):
    def rule(m, node, parent):
        m.x, m.free = pyo.Var(within=pyo.Integers), pyo.Var()
        m.even = pyo.Constraint(expr=2 * m.x == side)
        return m.free

    result = Program(Tree([-1]), rule).solve()
    assert (result.status, result.objective, result.has_solution) == (status, None, False)
    with pytest.raises(NoSolutionError, match=f"the program is {status}"):
        _ = result.root


@pytest.mark.parametrize("method", METHODS)
def test_one_node_without_variables(method):
    result = Program(Tree([-1]), lambda m, node, parent: 4).solve(method)
    assert (result.status, result.objective, result.root) == ("optimal", 4, {})


@pytest.mark.parametrize("method", METHODS)
def test_crossed_bounds_name_the_node(method):
    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(2, node.get("cap", 9)))

    result = Program(fan("cap", [3, 1]), rule).solve(method)
    assert result.status == "infeasible"
    assert 'At node 1, "x" must be at least 2 and at most 1.' in result.notes


def test_with_tree_reuses_the_trace():
    calls = []

    def counted(m, node, parent):
        calls.append(node.stage)
        return farmer_rule(m, node, parent)

    program = Program(fan("weather", [1.2, 0.8]), counted, "max")
    calls.clear()
    three = program.with_tree(fan("weather", [1.2, 1.0, 0.8]))
    assert three.solve().objective == pytest.approx(FARMER_PROFIT)
    assert not calls
    # Birge and Louveaux print 118,600 for the mean weather. It is an int, which a rule can tell.
    assert program.with_tree(fan("weather", [1.0])).solve().objective == pytest.approx(118_600)
    assert calls
    assert len(program.tree) == 3
    with pytest.raises(InputError, match='node 1 has no "weather"'):
        program.with_tree(fan("weather", [1.0, None]))


@pytest.mark.parametrize("method", ["ef", "tree"])
def test_repeated_solves_leak_nothing(method):
    program = farmer()

    def memory_after(solves):
        for _ in range(solves):
            program.with_tree(fan("weather", [1.2, 1.0, 0.8])).solve(method).frame("sell")
        gc.collect()
        sys._clear_type_cache()  # it holds on to a few thousand attribute names
        return tracemalloc.get_traced_memory()[0]

    memory_after(2)
    tracemalloc.start()
    try:
        settled = memory_after(20)
        assert memory_after(40) - settled < 40_000
    finally:
        tracemalloc.stop()


def test_to_pyomo_can_be_extended():
    model = farmer().to_pyomo()
    plan = {"wheat": 120, "corn": 80, "beets": 300}
    model.plan = pyo.Constraint(list(plan), rule=lambda _, c: model.node["r"].acres[c] == plan[c])
    assert pyomo_answer(model) == ("optimal", pytest.approx(107_240))  # the printed EEV


@pytest.mark.parametrize("seed", range(6))
def test_to_mpisppy_on_ragged_trees(seed):
    with contextlib.redirect_stdout(io.StringIO()):
        from mpisppy.opt.ef import ExtensiveForm

    planted = random_program(seed, depth=4)
    names, creator, nodes = Program(planted.graph, planted.rule, planted.sense).to_mpisppy()
    form = ExtensiveForm({"solver": "appsi_highs"}, names, creator, all_nodenames=nodes)
    form.solve_extensive_form()
    assert form.get_objective_value() == pytest.approx(planted.optimum)


def test_tuples_as_labels_and_keys():
    graph = nx.DiGraph([((), (0,)), ((), (1,)), ((0,), (0, 0))])

    def rule(m, node, parent):
        m.x = pyo.Var([("a", 1), ("b", node.stage)], bounds=(node.stage, None))
        return sum(m.x.values())

    program = Program(graph, rule)
    frame = program.solve().frame("x")
    assert list(frame.index) == [(), (0,), (1,), (0, 0)]
    assert frame["a", 1].tolist() == [0, 1, 1, 2]
    assert frame["b", 1].isna().tolist() == [True, False, False, True]
    assert pyomo_answer(program.to_pyomo())[1] == pytest.approx(2 + 2)


@pytest.mark.parametrize("method", ["tree", "ph"])
def test_callback_sees_iterations_and_stops(method):
    seen = []
    result = farmer().solve(method, gap=1e-9, callback=lambda p: seen.append(p) or p.iteration == 1)
    assert [(progress.method, progress.iteration) for progress in seen] == [
        (method, 0),
        (method, 1),
    ]
    assert result.status == "limit"
    assert "The callback stopped the solve." in result.notes


@pytest.mark.parametrize("method", ["ef", "tree", "ph"])
def test_time_limit(method):
    assert farmer().solve(method, time_limit=1e-9).status == "limit"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: farmer().solve("tre"), 'did you mean "tree"'),
        (lambda: farmer().solve(solver="hihgs"), 'did you mean "highs"'),
        (lambda: farmer().solve(solver="ls"), 'there is no solver "ls"'),
        (lambda: farmer().solve("tree", solver="piqp"), "its own solver"),
        (lambda: farmer().solve(gap=-1), "fraction above 0"),
        (lambda: farmer().solve(time_limit="1"), "seconds above 0"),
        (lambda: farmer().solve().frame("acre"), 'did you mean "acres"'),
        (lambda: farmer().solve().duals("acres"), 'no constraint "acres"'),
        (lambda: Program(Tree([-1]), lambda m, node: None), r"function of \(m, node, parent\)"),
        (lambda: Program(Tree([-1]), farmer_rule, "maximize"), '"min" or "max"'),
        (lambda: Program(fan("demand", [1]), _newsvendor).solve("tree"), "no integer variables"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_embedding_is_silent_and_light():
    script = """
import sys, stochalm
stochalm.Tree([-1, 0])
assert "pyomo" not in sys.modules
from tests.examples import farmer
result = farmer().solve()
assert result.notes == ("Chose ef, since the program is small.",)
assert not {"numba", "mpi4py", "mpisppy"} & set(sys.modules)
assert [farmer().solve(m).status for m in ("tree", "ph")] == ["optimal"] * 2
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=REPOSITORY
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
