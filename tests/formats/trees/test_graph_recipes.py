import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, PolicyGraph, Program, read_graph, read_tree
from stochalm.formats import read_recipe
from stochalm.graphs import located
from tests.on_ranks import on_ranks

MARKET = """
[market]
kind = "short-rate"
mean = 0.03
speed = 0.2
volatility = 0.01
bonds = { cash = 0, bond = 10 }
"""
PATHS = "path,time,rate\n" + "".join(
    f"p{path},{time},{path + time / 10}\n" for path in range(40) for time in (1, 2, 4)
)


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "paths.csv").write_text(PATHS)
        (path := tmp_path / "recipe.toml").write_text(text.replace("; ", "\n"))
        return path

    return write


def times(graph):
    return np.unique(graph.structure.time).tolist()


@pytest.mark.parametrize(
    ("keys", "expected", "outcomes"),
    [
        ("branching = 10; horizon = 3", [0, 1, 2, 3], 51),
        ("branching = 10; periods = [0.5, 2]; horizon = 4.5", [0, 0.5, 2.5, 4.5], 51),
        ("branching = [10]; periods = [1, 3]", [0, 1, 4], 31),
        ("branching = [10, 5, 4]", [0, 1, 2, 3], 29),
    ],
)
def test_the_ways_to_give_the_periods(written, keys, expected, outcomes):
    graph = read_graph(written(f"states = 2; {keys}{MARKET}"))
    assert isinstance(graph, PolicyGraph)
    assert (times(graph), graph.outcomes) == (expected, outcomes)


def test_another_branching_keeps_the_horizon_or_takes_the_first_periods(written):
    path = written(f"states = [2, 3, 4]; branching = 10; periods = [2]; horizon = 8{MARKET}")
    assert read_recipe(path, branching=[20]).generate().outcomes == 1 + 20 * (1 + 2 + 3 + 4)
    assert times(read_recipe(path, branching=[20, 5]).generate()) == [0, 2, 4]
    listed = read_recipe(written(f"states = 2; branching = [9, 9, 9]{MARKET}"), branching=[5])
    assert times(listed.generate()) == [0, 1, 2, 3]


def test_added_columns_are_on_the_graph_and_on_fresh_paths(written):
    columns = """[columns]
    growth = { constant = [0.01, 0.02, 0.03], weights = { "return.bond" = 0.5 } }
    prices = { constant = 0.02, compound = true, initial = 100 }"""
    recipe = read_recipe(written(f"states = 3; branching = 8; horizon = 3{MARKET}{columns}"))
    graph, fresh = recipe.generate(), recipe.simulate(20)
    assert recipe.is_graph and fresh.stages == 4
    for paths in (graph.unroll(), fresh):
        growth = paths.stage / 100 + paths["return"]["bond"] / 2
        assert paths["growth"][1:] == pytest.approx(growth[1:])
        assert paths["prices"] == pytest.approx(100 * 1.02**paths.stage)
    assert graph.structure.stage[located(graph, fresh)[0]].tolist() == fresh.stage.tolist()
    assert recipe.moment_errors(graph).index.tolist() == [1, 2, 3]


def test_a_file_of_paths(written):
    path = written('states = 2; paths = "paths.csv"; weights = { rate = 1 }')
    graph = read_graph(path)
    assert (times(graph), len(graph), graph.outcomes) == ([0, 1, 2, 4], 6, 121)
    assert graph.centres["rate",][1:3] == pytest.approx([9.6, 29.6])
    assert read_recipe(path, branching=[10, 5]).generate().outcomes == 21


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("states = 0; branching = 5", "line 1: states: 0 is not allowed"),
        ("states = [2, 2]; branching = 5; horizon = 9", "line 1: states: it has 2 numbers for 9"),
        ("states = 2", "branching: this key is required"),
        ("branching = [5]; horizon = 3", 'line 2: horizon: .* add "states"'),
        ("states = 2; branching = 5; horizon = 2.5", "line 3: horizon: .* give 2 or 3"),
        ("states = 2; branching = 5; periods = [2, 2]; horizon = 1", "give 4 or 6"),
        ("states = 2; branching = 5; horizon = 1e300", "STOCHALM_MAX_STAGES"),
        ("states = 2; nodes = [5]", "line 2: nodes: this key belongs to a tree"),
        ('states = 2; branching = 5; method = "quantize"', "line 3: method: .* not quantised"),
        ("states = 2; branching = 5; paths = 100", "line 3: paths: .* from the market itself"),
        ('states = 2; paths = "paths.csv"', "market: the given paths settle this"),
        ("branching = [5]", 'no "states", so it makes a tree'),
        (
            "states = 2; branching = [5, 5]; columns.x = { weights = { short_rate = 1 }, "
            "compound = true }",
            "line 3: columns.x.compound: .* cannot depend on the path",
        ),
        (
            'states = 2; branching = 5; arbitrage_free = true; columns."return.gift" = 0.5',
            "line 3: arbitrage_free: the finished graph admits arbitrage",
        ),
    ],
)
def test_faults_are_placed_in_the_file(written, keys, message):
    with pytest.raises(InputError, match=message):
        read_graph(written(keys + MARKET))


def test_each_reader_names_the_other(written, tmp_path):
    with pytest.raises(InputError, match=r"read it with stochalm\.read_graph"):
        read_tree(written(f"states = 2; branching = 5{MARKET}"))
    with pytest.raises(InputError, match=r'paths = "paths\.csv" and states = 5'):
        read_graph(tmp_path / "paths.csv")


def build_on_ranks(good, bad):
    from mpi4py import MPI

    graph = read_recipe(good).generate(comm=MPI.COMM_WORLD)
    assert graph["short_rate"].tolist() == read_graph(good)["short_rate"].tolist()
    with pytest.raises(InputError, match="2 assets need at least 2 children"):
        read_recipe(bad).generate(comm=MPI.COMM_WORLD)


@pytest.mark.slow
def test_every_rank_gets_the_graph_or_the_error(written, tmp_path):
    bad = written(f"states = 2; branching = 1; arbitrage_free = true{MARKET}")
    bad = bad.rename(tmp_path / "bad.toml")
    on_ranks(2, build_on_ranks, str(written(f"states = 2; branching = [5, 5]{MARKET}")), str(bad))


def test_a_bond_hedges_a_liability_that_grows_with_it_although_the_rate_is_rounded(written):
    def fund(m, node, parent):
        m.hold = pyo.Var(["cash", "bond"], within=pyo.NonNegativeReals)
        wealth = owed = 100
        if not node.is_root:
            wealth = sum((1 + node["return"][asset]) * parent.hold[asset] for asset in m.hold)
            owed = (1 + node["growth"]) * parent.owed
        m.owed = pyo.Expression(expr=owed)
        m.budget = pyo.Constraint(expr=sum(m.hold.values()) == wealth)
        m.short = pyo.Var(within=pyo.NonNegativeReals)
        m.cover = pyo.Constraint(expr=m.short >= m.owed - wealth)
        return m.short

    keys = 'states = 2; branching = 6; horizon = 3; columns.growth.weights."return.bond" = 1'
    recipe = read_recipe(written(keys + MARKET))
    result = Program(recipe.generate(), fund, "min").solve(solver="highs")
    assert result.root["hold"] == pytest.approx({"cash": 0, "bond": 100}, abs=1e-6)
    assert result.objective == pytest.approx(0, abs=1e-6)
    assert result.policy.follow(recipe.simulate(50)).objective == pytest.approx(0, abs=1e-6)
