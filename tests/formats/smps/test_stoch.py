import math
from itertools import pairwise

import numpy as np
import pytest

import stochalm
from stochalm.trees import columns_of
from tests.formats.smps.problems import (
    CORE,
    OPTIMUM,
    STOCH,
    TIME,
    RandomProblem,
    read,
    stoch_of,
    with_sections,
)

MIXES = [["scenarios"], ["blocks"], ["indep"], ["indep", "blocks"], ["scenarios", "indep"]]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("sections", MIXES, ids="-".join)
def test_random_problems_match_their_own_extensive_form(tmp_path, sections, seed):
    problem = RandomProblem(np.random.default_rng(seed), sections)
    program = read(tmp_path, *problem.files())
    nodes = {(t, node) for _, path, _ in problem.paths for t, node in enumerate(path)}
    assert (len(program.tree), program.tree.scenarios) == (len(nodes), len(problem.paths))
    assert program.solve("ef").objective == pytest.approx(problem.optimum(), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"method": "tree"}, {"method": "ph", "time_limit": 60}, {"solver": "pyomo:highs"}],
    ids=["tree", "ph", "pyomo"],
)
def test_every_method_solves_a_random_problem(tmp_path, options):
    problem = RandomProblem(np.random.default_rng(1), ["scenarios", "indep"])
    result = read(tmp_path, *problem.files()).solve(**options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(problem.optimum(), rel=2e-4)


def scenarios(*heads):
    demands = ("    RHS DEMAND 10", "    RHS DEMAND 20", "    RHS DEMAND 40")
    return ["SCENARIOS", *(line for pair in zip(heads, demands, strict=True) for line in pair)]


@pytest.mark.parametrize(
    "lines",
    [
        ["INDEP", " RHS DEMAND 10 .2", " rhs DEMAND 20 LATER .5", " RIGHT DEMAND 40 .3"],
        ["INDEP DISCRETE ADD", " RHS DEMAND 0 .2", " RHS DEMAND 10 .5", " RHS DEMAND 30 .3"],
        ["INDEP DISCRETE MULTIPLY", " RHS DEMAND 1 .2", " RHS DEMAND 2 .5", " RHS DEMAND 4 .3"],
        ["BLOCKS", " BL B .2", " BL B .5", " RHS DEMAND 20", " BL B .3", " RHS DEMAND 40"],
        scenarios(" SC A 'ROOT' .2 TODAY", " SC B A .5 LATER", " SC C B .3 LATER"),
        scenarios(" SC A ROOT .2 LATER", " SC B ROOT .5 LATER", " SC C ROOT .3 LATER"),
        scenarios(" SC A ROOT .2 TODAY", " SC B ROOT .5 TODAY", " SC C ROOT .3 TODAY"),
        scenarios(" SC 1 ROOT .2", " SC 2 1 .5", " SC 3 1 .3"),
    ],
)
def test_ways_to_write_one_law(tmp_path, lines):
    program = read(tmp_path, stoch=stoch_of(*lines))
    assert program.tree["rhs"]["DEMAND"][1:].tolist() == [10, 20, 40]
    assert program.solve().objective == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    "record",
    [" UP BND SELL {} LATER {}", " UP BND SELL {} {}", " UP SELL {} LATER {}", " UP SELL {} {}"],
)
def test_a_random_bound(tmp_path, record):
    lines = [record.format(*pair) for pair in ((10, 0.2), (20, 0.5), (1e30, 0.3))]
    core = CORE.replace("DEMAND    10", "DEMAND    40")
    assert read(tmp_path, core, stoch=stoch_of("INDEP", *lines)).solve().objective == pytest.approx(
        OPTIMUM
    )


def test_a_random_fixed_bound_moves_both_sides(tmp_path):
    # All of 4 or 8 must be sold, so 8 are bought.
    stoch = stoch_of("INDEP", " FX BND SELL 4 0.75", " FX BND SELL 8 0.25")
    assert read(tmp_path, stoch=stoch).solve().objective == pytest.approx(8 - 3 * 5)


def test_the_right_hand_side_may_have_any_name(tmp_path):
    stoch = STOCH.replace("RHS", "WANT")
    named = CORE.replace("    RHS", "    WANT")
    assert read(tmp_path, named, stoch=stoch).solve().objective == pytest.approx(OPTIMUM)
    result = read(tmp_path, CORE.replace("    RHS", "       "), stoch=stoch).solve()
    assert result.objective == pytest.approx(OPTIMUM)
    assert '"WANT" is no column, so it was read as the RHS' in result.notes[0]


@pytest.mark.parametrize("name", ["SC", "UP", "BL"])
def test_a_column_may_be_named_like_a_code(tmp_path, name):
    # At a price of 1.5 in half the cases, the mean price of 2.25 is earned on 10 copies.
    texts = [text.replace("SELL", name) for text in (CORE, TIME)]
    change = f" {name} COST -1.5 STOCK 1"
    for lines in (
        ["SCENARIOS", " SC A ROOT .5 LATER", " SC B A .5 LATER", change],
        ["BLOCKS", " BL A LATER .5", " BL A LATER .5", change],
    ):
        assert read(tmp_path, *texts, stoch_of(*lines)).solve().objective == pytest.approx(-12.5)


def test_laws_on_one_element_act_in_the_order_of_the_file(tmp_path):
    doubling = ["INDEP DISCRETE MULTIPLY", " RHS DEMAND 1 0.5", " RHS DEMAND 2 0.5"]
    stoch = with_sections(*doubling, "INDEP DISCRETE ADD", " RHS DEMAND 1 1", core=STOCH)
    demand = read(tmp_path, stoch=stoch).tree["rhs"]["DEMAND"]
    assert demand[1:].tolist() == [11, 21, 21, 41, 41, 81]


def test_the_first_scenario_may_set_the_first_period(tmp_path):
    lines = scenarios(
        " SC A ROOT .2 TODAY\n RHS BUDGET 15",
        " SC B A .5 LATER\n RHS BUDGET 15",
        " SC C ROOT .3 LATER",
    )
    result = read(tmp_path, stoch=stoch_of(*lines)).solve()
    assert result.objective == pytest.approx(15 - 3 * (0.2 * 10 + 0.8 * 15))


def test_an_impossible_outcome_keeps_its_rows_and_loses_its_costs(tmp_path):
    lines = ["BLOCKS", " BL B LATER 1", " BL B LATER 0", " LO BND SELL 30", " RHS DEMAND 30"]
    assert read(tmp_path, stoch=stoch_of(*lines)).solve().objective == pytest.approx(30 - 3 * 10)


def test_rounded_probabilities_are_scaled_with_a_note(tmp_path, caplog):
    stoch = stoch_of("INDEP", *(f" RHS DEMAND {demand} 0.333" for demand in (10, 20, 40)))
    result = read(tmp_path, stoch=stoch).solve()
    assert result.objective == pytest.approx(20 - 50)
    assert "news.sto, line 3" in result.notes[0] and "sum to 0.999" in result.notes[0]
    assert result.notes[0] in caplog.text


def test_no_randomness_gives_one_path(tmp_path):
    for options in ({}, {"sample": 5}):
        program = read(tmp_path, stoch=stoch_of("INDEP DISCRETE"), **options)
        assert len(program.tree) == 2
        assert program.solve().objective == pytest.approx(-20)


@pytest.mark.parametrize(
    ("header", "parameters", "mean", "variance"),
    [
        ("UNIFORM", "2 LATER 8", 5, 3),
        ("NORMAL", "50 9", 50, 9),
        ("NORMAL ADD", "50 9", 60, 9),
        ("UNIFORM MULTIPLY", "2 8", 50, 300),
        ("GAMMA", "2 5", 10, 20),
        ("BETA", "2 6", 0.25, 12 / (64 * 9)),
        ("LOGNORM", "1 0.04", math.exp(1.02), math.expm1(0.04) * math.exp(2.04)),
    ],
)
def test_continuous_laws(tmp_path, header, parameters, mean, variance):
    stoch, size = stoch_of(f"INDEP {header}", f" RHS DEMAND {parameters}"), 100_000
    demand = read(tmp_path, stoch=stoch, sample=size).tree["rhs"]["DEMAND"][1:]
    assert len(demand) == size
    assert demand.mean() == pytest.approx(mean, abs=4 * math.sqrt(variance / size))
    assert demand.var() == pytest.approx(variance, rel=0.03)


def test_a_sample_approaches_the_closed_form(tmp_path):
    # With demand uniform on [0, 90], 60 are bought and 40 sold on average.
    program = read(tmp_path, stoch=stoch_of("INDEP UNIFORM", " RHS DEMAND 0 90"), sample=2000)
    assert program.solve("ef").objective == pytest.approx(60 - 3 * 40, abs=4 * 60 / math.sqrt(2000))


@pytest.mark.parametrize("sections", MIXES, ids="-".join)
def test_a_sample_has_the_laws_of_the_whole_tree(tmp_path, sections):
    files = RandomProblem(np.random.default_rng(3), sections).files()
    whole, drawn = (read(tmp_path, *files, sample=size).tree for size in (None, 200_001))
    assert drawn.scenarios == 200_001
    for path, column in columns_of(whole).items():
        if path != ("scenario",):
            stage = whole.stage[np.argmax(np.isfinite(column))]
            here, there = whole.at_stage(stage), drawn.at_stage(stage)
            mean = whole.path_probability[here] @ column[here]
            estimate = drawn.path_probability[there] @ columns_of(drawn)[path][there]
            # The first stage that branches has at least 59 nodes.
            assert estimate == pytest.approx(mean, abs=1e-9 + 0.2 * np.ptp(column[here]))
            assert set(columns_of(drawn)[path][there]) <= set(column[here])


def test_sampled_scenarios_follow_their_parents(tmp_path):
    problem = RandomProblem(np.random.default_rng(5), ["scenarios"])
    tree = read(tmp_path, *problem.files(), sample=300).tree
    possible = {
        (a[0], b[0], t) for _, path, _ in problem.paths for t, (a, b) in enumerate(pairwise(path))
    }
    names = tree["scenario"]
    assert set(zip(names[tree.parent[1:]], names[1:], tree.stage[1:] - 1, strict=True)) <= possible


def test_the_seed_fixes_the_sample(tmp_path):
    one, again, other = (
        read(tmp_path, sample=50, **seed).tree["rhs"]["DEMAND"][1:].tolist()
        for seed in ({}, {"seed": 0}, {"seed": 1})
    )
    assert one == again != other


@pytest.mark.parametrize(
    "options", [{"sample": 0}, {"sample": 2.5}, {"sample": True}, {"seed": -1}]
)
def test_a_bad_sample_or_seed(tmp_path, options):
    with pytest.raises(stochalm.InputError, match="give a whole number"):
        read(tmp_path, **options)
