"""SMPS files with independent periods, as policy graphs."""

import math

import numpy as np
import pytest

import stochalm
from stochalm.formats.smps import SmpsProblem
from tests.formats.smps.problems import OPTIMUM, RandomProblem, read, stoch_of, write
from tests.formats.smps.test_public import ROWS
from tests.support import public_data


@pytest.mark.parametrize("seed", range(2))
def test_rows_that_reach_back_to_any_period(tmp_path, seed):
    problem = RandomProblem(np.random.default_rng(seed), ["independent"])
    program = read(tmp_path, *problem.files(), graph=True)
    assert (program.graph.outcomes, program.graph.scenarios) == (1 + 2 + 4 + 6, len(problem.paths))
    result = program.solve(solver="highs", paths=10)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(problem.optimum(), rel=1e-6)


def test_scenarios_of_two_periods(tmp_path):
    scenarios = (
        f" SC S{d} ROOT {p} LATER\n RHS DEMAND {d}" for d, p in ((10, 0.2), (20, 0.5), (40, 0.3))
    )
    program = read(tmp_path, stoch=stoch_of("SCENARIOS", *scenarios), graph=True)
    assert program.graph["rhs"]["DEMAND"][1:].tolist() == [10, 20, 40]
    result = program.solve(solver="highs")
    assert (result.objective, result.root) == (pytest.approx(OPTIMUM), pytest.approx({"BUY": 20}))
    with pytest.raises(stochalm.InputError, match="without graph=True"):
        stochalm.formats.write_mps(program, tmp_path / "news.mps")


def test_only_periods_with_more_outcomes_than_the_sample_are_drawn(tmp_path):
    files = RandomProblem(np.random.default_rng(0), ["independent"]).files()
    whole, drawn = (read(tmp_path, *files, graph=True, sample=n).graph for n in (None, 4))
    assert drawn.structure.chance[:7].tolist() == whole.structure.chance[:7].tolist()
    assert drawn.structure.chance[7:].tolist() == [0.25] * 4


def test_a_continuous_law_needs_a_sample(tmp_path):
    stoch = stoch_of("INDEP UNIFORM", " RHS DEMAND 10 LATER 40")
    assert SmpsProblem(*write(tmp_path, stoch=stoch)).tree_nodes == math.inf
    with pytest.raises(stochalm.InputError, match="draw N outcomes a period with --sample N"):
        read(tmp_path, stoch=stoch, graph=True)
    program = read(tmp_path, stoch=stoch, graph=True, sample=7, seed=1)
    demands = np.sort(program.graph["rhs"]["DEMAND"][1:])
    # The fifth copy sells with chance 3/7, which pays, and the sixth with 2/7, which does not.
    assert program.solve(solver="highs").root["BUY"] == pytest.approx(demands[4])


def test_costs_survive_more_periods_than_a_path_probability_does(tmp_path):
    periods = range(40)
    core = ["NAME", "ROWS", " N COST", *(f" G R{t}" for t in periods), "COLUMNS"]
    core += [f" X{t} COST 1 R{t} 1" for t in periods]
    time = ["TIME", "PERIODS", *(f" X{t} R{t} P{t}" for t in periods)]
    laws = (f" RHS R{t} 5 1e-12\n RHS R{t} 2 0.999999999999" for t in periods[1:])
    files = ("\n".join([*lines, "ENDATA\n"]) for lines in (core, time))
    program = read(tmp_path, *files, stoch_of("INDEP DISCRETE", *laws), graph=True)
    result = program.solve(solver="highs", max_iterations=3, paths=5)
    assert result.bound == pytest.approx(2 * 39)


@pytest.mark.parametrize(
    ("section", "message"),
    [("scenarios", "branch before the last period"), ("blocks", "is known in period .* but used")],
)
def test_dependent_periods_are_refused(tmp_path, section, message):
    problem = RandomProblem(np.random.default_rng(0), [section])
    paths = write(tmp_path, *problem.files())
    files = SmpsProblem(*paths)
    assert (files.can_be_graph, files.tree_nodes) == (False, len(stochalm.read_smps(*paths).tree))
    with pytest.raises(stochalm.InputError, match=rf"news.sto, line \d+: .*{message}"):
        stochalm.read_smps(*paths, graph=True)


def test_an_impossible_outcome_is_refused_since_its_constraints_would_be_lost(tmp_path):
    stoch = stoch_of("INDEP DISCRETE", " RHS DEMAND 10 LATER 1", " RHS DEMAND -1 LATER 0")
    with pytest.raises(stochalm.InputError, match="line 3: an outcome has the probability 0"):
        read(tmp_path, stoch=stoch, graph=True)


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row["stoch"], marks=[pytest.mark.slow] * (int(row["scenarios"]) > 9))
        for row in ROWS
        if row["stoch"].startswith(("dakota", "pltexpa", "fxm", "stormg2-27"))
    ],
)
def test_public_problems(row):
    paths = (public_data(f"smps/{row[role]}") for role in ("core", "time", "stoch"))
    result = stochalm.read_smps(*paths, graph=True).solve(solver="highs")
    assert result.status == "optimal", result.notes
    assert result.objective == pytest.approx(float(row["optimum"]), rel=float(row["tolerance"]))


@pytest.mark.slow
def test_sixteen_million_scenarios_are_not_enumerated():
    paths = (public_data(f"smps/pltexpa-7{ending}") for ending in (".cor", ".tim", "-16.sto"))
    program = stochalm.read_smps(*paths, graph=True)
    assert (program.graph.scenarios, program.graph.outcomes) == (16**6, 1 + 6 * 16)
    result = program.solve(solver="highs", paths=10)
    assert result.status in ("optimal", "converged")
    low, high = result.policy.simulate(100, seed=3).interval
    assert low < result.bound < high < low + 1


def test_a_period_with_too_many_outcomes_is_refused_at_once():
    with pytest.raises(stochalm.InputError, match=r"a period has about 1.0e70 outcomes.*--sample"):
        stochalm.read_smps(public_data("smps/ssn.cor"), graph=True)
