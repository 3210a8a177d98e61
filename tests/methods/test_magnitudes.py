"""Huge bounds, huge penalties and odd units must not change an answer, nor excuse a wrong one."""

from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import Program
from stochalm.formats import read_recipe, read_study
from stochalm.models import InnoALM
from tests.examples import pyomo_answer
from tests.support import ragged_graph, slow

GAPS = {"auto": 1e-6, "ef": 1e-6, "tree": 1e-6, "ph": 1e-4}


def _program(rule):
    rng = np.random.default_rng(3)
    graph = ragged_graph(rng, depth=2, stop=0)
    nx.set_node_attributes(graph, {node: rng.uniform(2, 9) for node in graph}, "demand")
    return Program(graph, rule)


def _inventory(cap=None, penalty=10, row_cap=None):
    def rule(m, node, parent):
        m.order, m.spot, m.stock, m.rescue = (pyo.Var(bounds=(0, cap)) for _ in range(4))
        carried = parent.stock + parent.order if parent else 0
        m.balance = pyo.Constraint(expr=m.stock == carried + m.spot + m.rescue - node["demand"])
        if row_cap:
            m.room = pyo.Constraint(expr=m.stock + m.spot <= row_cap)
        return m.order + 3 * m.spot + 0.2 * m.stock + penalty * m.rescue

    return _program(rule)


def _tracking(unit=1.0, level=0.0):
    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(0, None))
        return (m.x - level - unit * node["demand"]) ** 2 + ((m.x - parent.x) ** 2 if parent else 0)

    return _program(rule)


def _assert_optimum(program, method, expected):
    result = program.solve(method, time_limit=60)
    assert result.status == "optimal", result.notes
    assert result.objective == pytest.approx(expected, rel=GAPS[method], abs=0)


@pytest.mark.parametrize("method", GAPS)
@pytest.mark.parametrize("size", [1e9, slow(1e12), slow(1e15), 1e20, 1e30])
@pytest.mark.parametrize("huge", ["cap", "row_cap"])
def test_limits_that_never_bind(huge, size, method):
    _assert_optimum(_inventory(**{huge: size}), method, pyomo_answer(_inventory().to_pyomo())[1])


@pytest.mark.parametrize("method", GAPS)
@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e15])
def test_a_penalty_that_is_never_paid(penalty, method):
    _assert_optimum(_inventory(penalty=penalty), method, pyomo_answer(_inventory().to_pyomo())[1])


@pytest.mark.parametrize("method", GAPS)
@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e6, 1e9])
def test_a_sum_of_squares_in_any_unit(unit, method):
    _assert_optimum(_tracking(unit), method, unit**2 * pyomo_answer(_tracking().to_pyomo())[1])


@pytest.mark.parametrize(
    ("method", "iterations"), [("auto", 60), ("ef", 60), ("tree", 60), ("ph", 12), slow("ph", 60)]
)
def test_an_objective_lost_in_rounding_is_not_called_optimal(method, iterations):
    result = _tracking(level=1e9).solve(method, max_iterations=iterations)
    assert result.status in ("failed", "limit")


def test_a_program_with_no_limit_at_all_is_kept_from_hipo():
    def rule(m, node, parent):
        m.x = pyo.Var()
        return (m.x - node["demand"]) ** 2 + 1

    result = _program(rule).solve("ef")
    assert (result.objective, result.solver) == (pytest.approx(3), "piqp")
    assert "HiPO can crash" in result.notes[0]


def test_a_fund_of_billions_needs_no_fallback():
    recipe = Path(__file__).parents[2] / "trees" / "innoalm.toml"
    tree = read_recipe(recipe, branching=[10, 5, 5, 2, 2]).generate()
    small, large = (
        InnoALM(initial_cash=cash, transaction_cost=0.005).program(tree).solve("ef", solver="piqp")
        for cash in (100, 3e9)
    )
    assert (large.status, large.notes) == ("optimal", ())
    assert large.objective / 3e9 == pytest.approx(small.objective / 100, rel=1e-6)


def test_the_tree_method_solves_a_program_that_pays_a_steep_penalty():
    models = Path(__file__).parents[2] / "models"
    ruinous = {"risk_aversion": 4, "house.price": 400_000}
    tree = read_recipe(models.parent / "trees" / "individual.toml", branching=[7, 7, 7]).generate()
    program = read_study(models / "individual.toml", overrides=ruinous).program(tree)
    result = program.solve("tree")
    assert (result.status, result.method) == ("optimal", "tree"), result.notes
    assert result.objective == pytest.approx(program.solve("ef").objective, rel=2e-6)
