"""What can be done with a program once it is read, and the ways to name its files."""

import gzip
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import stochalm
from stochalm.program import problem_of
from tests.cli.running import record_of, stochalm_here
from tests.formats.smps.problems import (
    CORE,
    OPTIMUM,
    STOCH,
    TIME,
    read,
    stoch_of,
    with_sections,
    write,
)


def test_results_have_the_names_of_the_core(tmp_path):
    result = read(tmp_path, CORE.replace("100", " 15")).solve()
    assert result.root == pytest.approx({"BUY": 15})
    sold = result.frame("SELL")
    assert sold["SELL"].tolist() == pytest.approx([10, 15, 15])
    assert sold["probability"].tolist() == pytest.approx([0.2, 0.5, 0.3])
    assert result.duals("DEMAND")["DEMAND"].tolist() == pytest.approx([-3, 0, 0])
    assert result.duals("BUDGET")["BUDGET"].tolist() == pytest.approx([1 - 3 * 0.8])


def test_the_graph_has_the_random_values(tmp_path):
    changes = [" RHS DEMAND 20 COST 4", " SELL COST -2", " BUY STOCK -0.5", " UP BND SELL 7"]
    lines = ["SCENARIOS", " SC LOW ROOT .25 TODAY", " SC HIGH LOW .75 LATER", *changes]
    graph = read(tmp_path, stoch=stoch_of(*lines)).tree.to_networkx()
    assert graph.edges[0, 2] == {"probability": 0.75}
    assert graph.nodes[1]["rhs"] == {"DEMAND": 10}
    assert graph.nodes[2] == {
        "time": 1,
        "scenario": "HIGH",
        "rhs": {"DEMAND": 20},
        "constant": -4,
        "cost": {"SELL": -2},
        "matrix": {"STOCK": {"BUY": -0.5}},
        "upper": {"SELL": 7},
    }
    assert len(stochalm.Tree.from_networkx(graph)) == 3


def test_constant_coefficients_are_held_once(tmp_path):
    assert problem_of(read(tmp_path, sample=1000)).compiled.classes[1].pool.shape == (1, 1000)


@pytest.mark.parametrize(
    "name", ["name", "index", "1.x-y", "a,b", "x['0']", "class", "*x", "DEMAND"]
)
def test_pyomo_takes_any_name(tmp_path, name):
    program = read(tmp_path, *(text.replace("BUY", name) for text in (CORE, TIME, STOCH)))
    model = program.to_pyomo()
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(OPTIMUM)
    assert model.node[0].column[name].value == pytest.approx(20)
    assert model.node[2].row["DEMAND"].upper == 20


def test_a_pyomo_solver_takes_empty_rows_lifted_rows_and_unused_columns(tmp_path):
    core = CORE.replace(" L  DEMAND", " G  EMPTY\n L  DEMAND").replace("100", "1e30")
    core = with_sections(
        "BOUNDS", " LO B IDLE 2", core=core.replace("RHS\n", " IDLE COST 0\nRHS\n")
    )
    result = read(tmp_path, core).solve(solver="pyomo:highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(OPTIMUM))
    assert result.duals("DEMAND")["DEMAND"].iloc[0] == pytest.approx(-3)


def test_mpisppy_solves_it(tmp_path):
    from mpisppy.utils.sputils import create_EF

    problem = pickle.loads(pickle.dumps(read(tmp_path))).to_mpisppy()
    model = create_EF(problem.scenario_names, problem.scenario_creator)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.EF_Obj) == pytest.approx(OPTIMUM)


def test_there_is_no_rule_for_another_tree(tmp_path):
    program = read(tmp_path)
    with pytest.raises(stochalm.InputError, match="read from SMPS files"):
        program.with_tree(program.tree)


def demands(program):
    return program.tree["rhs"]["DEMAND"][1:].tolist()


@pytest.mark.parametrize(
    "content",
    [
        "* a list\nnews.sto\nnews.cor\n\nnews.tim\n",
        "news.cor news.tim news.sto",
        CORE + TIME + STOCH,
    ],
)
def test_a_smps_file(tmp_path, content):
    write(tmp_path)
    (tmp_path / "all.smps").write_text(content)
    assert demands(stochalm.read_smps(tmp_path / "all.smps")) == [10, 20, 40]


def test_namesakes_may_be_gzipped_and_have_other_endings(tmp_path):
    for path, name in zip(write(tmp_path), ["N.mps.gz", "N.TIME", "N.stoch.gz"], strict=True):
        content = path.read_bytes()
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    assert demands(stochalm.read_smps(str(tmp_path / "N.mps.gz"))) == [10, 20, 40]


def test_one_file_may_replace_its_namesake(tmp_path):
    (tmp_path / "other.sto").write_text(STOCH.replace("40", "70"))
    program = stochalm.read_smps(write(tmp_path)[0], stoch=tmp_path / "other.sto")
    assert demands(program) == [10, 20, 70]


@pytest.mark.parametrize("count", [1, 3])
def test_the_command_solves_it(tmp_path, capfd, count):
    run = stochalm_here(capfd, "solve", *write(tmp_path)[:count], "--json", "--method", "ef")
    record = record_of(run)
    assert (run.returncode, record["stages"], record["scenarios"]) == (0, 2, 3)
    assert (record["objective"], record["root"]) == (
        pytest.approx(OPTIMUM),
        pytest.approx({"BUY": 20}),
    )


def test_the_command_samples(tmp_path, capfd):
    paths = write(tmp_path, stoch=stoch_of("INDEP UNIFORM", " RHS DEMAND 0 90"))
    record = record_of(stochalm_here(capfd, "solve", *paths, "--sample", 7, "--seed", 3, "--json"))
    drawn = np.sort(demands(stochalm.read_smps(*paths, sample=7, seed=3)))
    assert record["scenarios"] == 7
    assert record["root"]["BUY"] == pytest.approx(drawn[4])  # the first quantile past 2/3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["news.cor", "news.tim"], "these are 2 paths"),
        (["news.cor", "--seed", 0], "without --sample"),
        (["news.cor", "--branching", "2-2"], "--branching is for studies"),
        (["news.cor", "--set", "a=1"], "--set is for studies"),
        (["news.cor", "--gap", 2], "--gap: "),
        (["study.toml", "--sample", 5], "--sample is for SMPS files"),
        (["new.cor"], 'did you mean "news.cor"'),
    ],
)
def test_the_command_refuses(tmp_path, capfd, monkeypatch, arguments, message):
    write(tmp_path)
    monkeypatch.chdir(tmp_path)
    run = stochalm_here(capfd, "solve", *arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr
