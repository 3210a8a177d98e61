"""Random rules on random ragged trees: every route gives the planted status and optimum."""

import pytest

from stochalm import Program
from tests.examples import pyomo_answer
from tests.random_programs import hard_program, random_program
from tests.support import slow

STATUSES = ["optimal"] * 5 + ["infeasible", "unbounded"]


def _case(seed, **options):
    planted = random_program(seed, STATUSES[seed % 7], quadratic=seed % 2, **options)
    return planted, Program(planted.graph, planted.rule, planted.sense)


def _assert_planted(planted, status, objective, gap=1e-6):
    assert status == planted.status
    if status == "optimal":
        assert objective == pytest.approx(planted.optimum, rel=gap)


@pytest.mark.parametrize("seed", [*range(28), *map(slow, range(28, 70))])
def test_traced_form_pyomo_ef_and_tree_agree(seed):
    planted, program = _case(seed, depth=3 + seed % 2, most_columns=4 + seed % 5)
    _assert_planted(planted, *pyomo_answer(program.to_pyomo()))
    for method in ("ef", "tree"):
        result = program.solve(method)
        _assert_planted(planted, result.status, result.objective)
        assert result.method == method
        assert not any("one by one" in note for note in result.notes)


@pytest.mark.parametrize("seed", [*range(100, 114), *map(slow, range(114, 128))])
def test_building_node_by_node_changes_nothing(seed):
    planted, _ = _case(seed)

    def untraceable(m, node, parent):
        if node.stage == seed % 3:
            str(node.label)
        return planted.rule(m, node, parent)

    result = Program(planted.graph, untraceable, planted.sense).solve(("ef", "tree")[seed // 2 % 2])
    _assert_planted(planted, result.status, result.objective)


@pytest.mark.parametrize("seed", [*range(200, 228), *map(slow, range(228, 270))])
def test_units_that_differ_a_millionfold_change_nothing(seed):
    planted, program = _case(seed, spread=3)
    for method in ("ef", "tree"):
        result = program.solve(method)
        _assert_planted(planted, result.status, result.objective)


@pytest.mark.parametrize(
    "solver", ["highs-simplex", "highs-ipx", "highs-hipo", "piqp", "pyomo:highs"]
)
@pytest.mark.parametrize("seed", [308, 310, 316, 322])
def test_every_back_end(seed, solver):
    planted, program = _case(seed)
    result = program.solve("ef", solver=solver)
    _assert_planted(planted, result.status, result.objective)
    assert result.solver == solver


@pytest.mark.parametrize("seed", range(400, 421))
def test_hedging_brackets_the_optimum(seed):
    planted, program = _case(seed)
    result = program.solve("ph", gap=1e-4)
    _assert_planted(planted, result.status, result.objective, gap=1e-4)
    if result.status == "optimal":
        sign, slack = (1 if planted.sense == "min" else -1), 1e-5 * abs(planted.optimum)
        assert (
            sign * result.bound - slack <= sign * planted.optimum <= sign * result.objective + slack
        )


@pytest.mark.parametrize("seeds", [44, slow(150)])
def test_the_tree_method_on_a_slice_of_the_robustness_benchmark(seeds):
    fallbacks = 0
    for seed in range(seeds):
        planted = hard_program(seed)
        result = Program(planted.graph, planted.rule, planted.sense).solve("tree")
        _assert_planted(planted, result.status, result.objective)
        fallbacks += planted.status == "optimal" and result.method != "tree"
    assert fallbacks <= 1
