"""Rules that read or change something besides their own node."""

import copy
import functools
import itertools
import pickle
import random
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numvalue import as_numeric

from stochalm import InputError, Program, Tree, risk
from stochalm.program import problem_of
from tests.examples import fan, pyomo_answer

DEMANDS = [10.0, 20.0]
MARKET = pyo.ConcreteModel()
MARKET.price = pyo.Param(mutable=True, initialize=2)


def _vendor(price, cap=lambda node: None):
    """At a cost of 1 it orders 20 at the price 5, and 10 at the price 2, for -55 and -10."""

    def rule(m, node, parent):
        if node.is_root:
            m.order = pyo.Var(bounds=(0, cap(node)))
            return m.order
        m.sold = pyo.Var(bounds=(0, node["demand"]))
        m.stock = pyo.Constraint(rule=lambda m: m.sold <= parent.order)
        return -price(node) * m.sold

    return rule


def vendor(m, node, parent):
    return _vendor(lambda _: MARKET.price)(m, node, parent)


def plain_vendor(m, node, parent):
    return _vendor(lambda _: 5)(m, node, parent)


def _outside():
    model = pyo.ConcreteModel()
    model.price = pyo.Param(mutable=True, initialize=2)
    model.prices = pyo.Param([0, 1], mutable=True, default=2)
    model.twice = pyo.Expression(expr=2 * model.price)
    model.fixed = pyo.Var(initialize=2)
    model.fixed.fix()
    model.members = pyo.Set(initialize=[0, 1])
    return model


def _set_price(model):
    model.price = 5


@pytest.mark.parametrize(
    ("read", "change"),
    [
        (lambda model, _: model.price, _set_price),
        (lambda model, _: pyo.value(model.price), _set_price),
        (lambda model, _: 5 if model.price.value > 3 else 2, _set_price),
        (lambda model, _: model.twice / 2, _set_price),
        (lambda model, _: model.twice / 2, lambda model: model.twice.set_value(10)),
        (lambda model, _: model.prices[0], lambda model: model.prices[0].set_value(5)),
        (lambda model, node: model.prices[node.label], lambda model: model.prices.store_values(5)),
        (lambda model, _: model.fixed, lambda model: model.fixed.fix(5)),
        (lambda model, _: len(model.members), lambda model: model.members.update([2, 3, 4])),
    ],
)
def test_a_program_follows_components_outside_its_rule(read, change):
    model = _outside()
    program = Program(fan("demand", DEMANDS), _vendor(functools.partial(read, model)))
    earlier = program.solve()
    change(model)
    assert program.solve().objective == pytest.approx(-55)
    assert earlier.objective == pytest.approx(-10)
    assert earlier.totals()["total"].mean() == pytest.approx(-10)


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (lambda program: program.with_tree(fan("demand", [10.0, 30.0])).solve().objective, -70),
        (lambda program: program.with_risk(risk.CVaR(level=0.5)).solve().objective, -40),
        (lambda program: pyomo_answer(program.to_pyomo())[1], -55),
        (lambda program: pickle.loads(pickle.dumps(program)).solve().objective, -55),
        (lambda program: copy.deepcopy(program).solve().objective, -55),
    ],
)
def test_all_that_reads_a_program_gets_the_new_value(answer, expected):
    MARKET.price = 2
    program = Program(fan("demand", DEMANDS), vendor)
    MARKET.price = 5
    assert answer(program) == pytest.approx(expected)
    MARKET.price = 2
    assert program.solve().objective == pytest.approx(-10)


def test_a_bound_is_followed_through_modules_classes_and_arrays():
    model, settings = _outside(), ModuleType("settings")

    class Limits:
        caps = np.array([SimpleNamespace(cap=model.price)])

    settings.limits = Limits()
    program = Program(
        fan("demand", DEMANDS), _vendor(lambda _: 5, lambda _: settings.limits.caps[0].cap)
    )
    model.price = 7
    assert program.solve().root["order"] == pytest.approx(7)


def test_a_failed_rebuild_never_falls_back_on_the_old_values():
    model = _outside()
    program = Program(fan("demand", DEMANDS), _vendor(lambda _: model.fixed))
    model.fixed.unfix()
    for _ in range(2):
        with pytest.raises(InputError, match='"fixed" belongs to neither'):
            program.solve()


@pytest.mark.parametrize(
    ("changed", "used", "place"),
    [
        *(("price", "price", place) for place in ("term", "bound", "row", "root")),
        ("price", "twice", "term"),
        ("twice", "twice", "row"),
        ("fixed", "fixed", "root"),
    ],
)
def test_a_component_that_the_rule_changes_may_not_stand_in_a_node(changed, used, place):
    model = _outside()

    def rule(m, node, parent):
        m.x, shared = pyo.Var(bounds=(0, 1)), model.component(used)
        if node.is_root:
            return shared * m.x if place == "root" else None
        model.component(changed).set_value(node["demand"])
        m.x.setub(shared if place == "bound" else 1)
        m.row = pyo.Constraint(expr=m.x <= (shared if place == "row" else 1))
        return shared * m.x if place == "term" else None

    with pytest.raises(InputError, match=f'changed the .* "{changed}", which is outside'):
        Program(fan("demand", DEMANDS), rule)


def _by_parameter(helper, demand):
    helper.prices[0] = demand
    return pyo.value(helper.prices[0] * helper.prices[1]) / 10


def _by_variable(helper, demand):
    helper.fixed.value = demand
    return pyo.value(helper.fixed * helper.prices[1]) / 10


def _by_solving(helper, demand):
    helper.prices[0] = demand
    pyo.SolverFactory("highs").solve(helper)
    return helper.least.value


def _by_setting_and_restoring(helper, demand):
    earlier, helper.prices[0] = helper.prices[0].value, demand
    price = pyo.value(helper.prices[0] * helper.prices[1]) / 10
    helper.prices[0] = earlier
    return price * pyo.value(helper.prices[0]) / 2


@pytest.mark.parametrize(
    "price", [_by_parameter, _by_variable, _by_solving, _by_setting_and_restoring]
)
def test_a_rule_may_work_out_numbers_with_a_helper_model(price):
    helper, runs = _outside(), []
    helper.least = pyo.Var()
    helper.row = pyo.Constraint(expr=10 * helper.least >= helper.prices[0] * helper.prices[1])
    helper.cost = pyo.Objective(expr=helper.least)
    rule = _vendor(lambda node: runs.append(1) or price(helper, node["demand"]))
    # The prices are 2 and 4, so it orders 20: 20 - (2 * 10 + 4 * 20) / 2.
    program = Program(fan("demand", DEMANDS), rule)
    others = [program.with_tree(fan("demand", [10, 30])), Program(fan("demand", [30, 10]), rule)]
    assert pyomo_answer(program.to_pyomo())[1] == pytest.approx(-30)
    runs.clear()
    result = program.solve()
    assert result.objective == pytest.approx(-30)
    assert any("Built 2 nodes one by one" in note for note in result.notes)
    assert [other.solve().objective for other in others] == pytest.approx([-70, -70])
    assert not runs
    helper.prices[1] = 4
    assert program.solve().objective == pytest.approx(-80)
    assert [other.solve().objective for other in others] == pytest.approx([-170, -170])
    runs.clear()
    assert program.solve().objective == pytest.approx(-80) and not runs


def test_a_trace_leaves_no_formula_in_a_parameter_that_takes_anything():
    model = pyo.ConcreteModel()
    model.total = pyo.Param(mutable=True, initialize=0, within=pyo.Any)

    def price(node):
        model.total = model.total.value + node["demand"]
        return model.total.value / 5

    # The prices are 2 and 6: 20 - (2 * 10 + 6 * 20) / 2.
    result = Program(fan("demand", DEMANDS), _vendor(price)).solve()
    assert result.objective == pytest.approx(-50)
    assert any('the rule changes the Param "total"' in note for note in result.notes)


def test_a_rule_with_lambdas_is_pickled_and_copied():
    program = Program(fan("demand", DEMANDS), plain_vendor)
    for other in (pickle.loads(pickle.dumps(program)), copy.deepcopy(program)):
        assert other.solve().objective == pytest.approx(-55)
        assert other.with_tree(fan("demand", [10.0, 30.0])).solve().objective == pytest.approx(-70)


@pytest.mark.parametrize("stage", [1, 3])
@pytest.mark.parametrize(
    "change",
    [
        lambda root: root.floor.set_value(3),
        lambda root: root.floors[1].set_value(3),
        lambda root: root.x.fix(1),
        lambda root: root.x.set_value(1),
        lambda root: root.row.deactivate(),
        lambda root: root.inner.deactivate(),
        lambda root: root.members.add(2),
        lambda root: setattr(root, "more", pyo.Param(initialize=1)),
        lambda root: setattr(root, "level", 2.0),
        lambda root: root.history["cash"].append(1),
    ],
)
def test_no_change_to_an_ancestor_is_dropped(change, stage):
    def rule(m, node, parent):
        if node.is_root:
            m.floor = pyo.Param(mutable=True, initialize=1)
            m.floors = pyo.Param([1, 2], mutable=True, default=1)
            m.x, m.inner, m.members = pyo.Var(), pyo.Block(), pyo.Set(initialize=[1])
            m.row = pyo.Constraint(expr=m.x >= m.floor + m.floors[1])
            m.level, m.history = 1.0, {"cash": []}
        m.first = (m,) if node.is_root else parent.first
        if node.stage == stage:
            change(m.first[0])

    whose = "the parent's block" if stage == 1 else "the block of node 0"
    with pytest.raises(InputError, match=f"the rule changed {whose}"):
        Program(Tree.from_branching([2, 1, 2]), rule)


def test_reading_a_parents_defaults_is_no_change():
    def rule(m, node, parent):
        m.floors = pyo.Param([1, 2], mutable=True, default=3)
        m.steps = pyo.Param([1, 2], mutable=True, default=lambda _, key: key)
        m.x = pyo.Var(bounds=(0 if node.is_root else parent.floors[1] + parent.steps[2], None))
        return m.x

    assert Program(Tree([-1, 0, 0]), rule).solve().objective == pytest.approx(5)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (itertools.count().__next__, "gives something else"),
        (np.random.default_rng(1).random, "draws random numbers"),
        (lambda draws=random.Random(1): 2 + (draws.random() < 1e-9), "draws random numbers"),  # noqa: B008
        (lambda: 2 + (random.random() < 1e-9), "draws random numbers"),
    ],
)
def test_a_rule_with_state_is_built_node_by_node(source, reason):
    program = Program(fan("demand", range(1, 21)), _vendor(lambda _: source()))
    (note,) = problem_of(program).compiled.notes
    assert f"Built 20 nodes one by one, which is slower: the rule {reason}" in note


def test_a_debugger_sees_the_rule_and_stays_in_place():
    stages = set()

    def debugger(frame, event, _):
        if frame.f_code is plain_vendor.__code__:
            stages.add(frame.f_locals["node"].stage)

    earlier = sys.gettrace()
    sys.settrace(debugger)
    try:
        program = Program(fan("demand", [10.0]), plain_vendor)
        assert sys.gettrace() is debugger
    finally:
        sys.settrace(earlier)
    assert stages == {0, 1} and not problem_of(program).compiled.notes


def test_a_cache_that_the_first_run_fills_does_not_prevent_tracing():
    price = functools.cache(lambda: 5)
    assert not problem_of(
        Program(fan("demand", DEMANDS), _vendor(lambda _: price()))
    ).compiled.notes


def test_a_constant_expression_is_no_change_after_many_other_constants():
    for number in range(1100):  # Pyomo keeps one object for each of the first 1,024
        as_numeric(number + 0.5)

    def rule(m, node, parent):
        m.floor, m.x = pyo.Expression(expr=7.123 + node.stage), pyo.Var()
        m.above = pyo.Constraint(expr=m.x >= (parent.floor if parent else 0))
        return m.x

    assert Program(Tree.from_branching([2]), rule).solve().objective == pytest.approx(7.123)
