import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

import stochalm
from stochalm.analysis import diagnose
from stochalm.analysis.diagnosis import _conflict, _runaway
from tests.examples import fan, farmer
from tests.random_programs import random_program


def can_hold(model, limits):
    """Whether some of a Pyomo model's limits can, by the names that a diagnosis gave."""
    place = {id(one): column for column, one in enumerate(model.component_data_objects(pyo.Var))}
    rows, sides = [np.zeros(len(place))], [0.0]
    for label, limit in limits:
        named = model.node[label].find_component(limit["name"])
        terms = generate_standard_repn(named if limit["kind"] == "bound" else named.body)
        row = np.zeros(len(place))
        row[[place[id(one)] for one in terms.linear_vars]] = terms.linear_coefs
        for sense, sign, side in (("<=", 1, named.ub), (">=", -1, named.lb)):
            if limit["sense"] in (sense, "=="):
                rows.append(sign * row)
                sides.append(sign * (side - terms.constant))
    return linprog(0 * rows[0], rows, sides, bounds=(None, None)).status == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_conflict_cannot_hold_and_any_less_of_it_can(seed, monkeypatch):
    monkeypatch.setattr(_conflict, "MOST_COLUMNS_AT_ONCE", 1000 * (seed % 2))
    planted = random_program(seed, "infeasible", quadratic=seed % 3 == 0)
    program = stochalm.Program(planted.graph, planted.rule, planted.sense)
    limits = list(diagnose(program.solve()).tables["Conflict"].iterrows())
    model = program.to_pyomo()
    assert not can_hold(model, limits)
    assert all(can_hold(model, limits[:at] + limits[at + 1 :]) for at in range(len(limits)))


@pytest.mark.parametrize("at_once", [0, 1000])
def test_scenarios_that_ask_opposite_things_of_the_root_are_both_named(at_once, monkeypatch):
    monkeypatch.setattr(_conflict, "MOST_COLUMNS_AT_ONCE", at_once)

    def rule(m, node, parent):
        if node.is_root:
            m.stock = pyo.Var(bounds=(0, 100))
        else:
            m.near = pyo.Constraint(expr=(node["need"] - 10, parent.stock, node["need"] + 10))

    needs = [50] * 20 + [61] + [50] * 20 + [40]
    found = diagnose(stochalm.Program(fan("need", needs), rule).solve())
    assert found.tables["Conflict"].reset_index().to_numpy().tolist() == [
        [20, 1, "constraint", "near", ">=", 51],
        [41, 1, "constraint", "near", "<=", 50],
    ]
    assert found.notes == ('These cannot hold together: at node 20, "near"; at node 41, "near".',)


@pytest.mark.parametrize("at_once", [0, 1000])
def test_crossed_bounds_are_a_conflict(at_once, monkeypatch):
    monkeypatch.setattr(_conflict, "MOST_COLUMNS_AT_ONCE", at_once)

    def rule(m, node, parent):
        m.x = pyo.Var(bounds=(node.get("least", 0), 3))

    found = diagnose(stochalm.Program(fan("least", [1, 5, 2]), rule).solve())
    assert found.notes == ('These cannot hold together: at node 1, "x" >= 5, "x" <= 3.',)


def test_a_conflict_in_whole_numbers_says_so():
    def rule(m, node, parent):
        m.lots = pyo.Var(within=pyo.Integers, bounds=(0, 9))
        if not node.is_root:
            m.spare = pyo.Constraint(expr=m.lots <= parent.lots)
            m.fill = pyo.Constraint(expr=2 * m.lots == node["order"])

    found = diagnose(stochalm.Program(fan("order", [4, 7, 2]), rule).solve())
    assert found.notes == ('These cannot hold together in whole numbers: at node 1, "fill".',)


@pytest.mark.parametrize("seed", range(8))
def test_the_planted_variables_run_away(seed, monkeypatch):
    monkeypatch.setattr(_runaway, "MOST_COLUMNS_AT_ONCE", 1000 * (seed % 2))
    planted = random_program(seed, "unbounded", quadratic=seed % 3 == 0, spread=seed % 4)
    found = diagnose(stochalm.Program(planted.graph, planted.rule, planted.sense).solve())
    moves = found.tables["Runaway variables"]
    (node,) = (node for node, trouble in planted.graph.nodes(data="trouble") if trouble)
    assert {"extra[0]", "extra[1]"} & set(moves.loc[[node], "name"])


def test_arbitrage_is_shown_as_its_portfolio():
    def rule(m, node, parent):
        if node.is_root:
            m.hold = pyo.Var(["stock", "bond"])
            m.budget = pyo.Constraint(expr=sum(m.hold.values()) == 1)
            return None
        wealth = node["growth"] * parent.hold["stock"] + parent.hold["bond"]
        m.solvent = pyo.Constraint(expr=wealth >= 0)
        return wealth

    found = diagnose(stochalm.Program(fan("growth", [1.1, 1.3]), rule, "max").solve())
    assert found.tables["Runaway variables"]["rate"].tolist() == pytest.approx([1, -1])
    assert found.notes[0].endswith('at node "r", "hold[stock]" rises, "hold[bond]" falls.')


def test_an_optimal_result_has_nothing_to_diagnose():
    with pytest.raises(stochalm.InputError, match='the status is "optimal"'):
        diagnose(farmer().solve())
    with pytest.raises(stochalm.InputError, match=r"give the result of program\.solve"):
        diagnose(farmer())
