import math
import traceback

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, RuleError, Tree
from tests.examples import fan, pyomo_answer
from tests.support import ragged_graph

VALUES = [0.5, 2.0, 3.0, 1.0, 2.0, 4.0]


def _floors(floor, graph=None):
    """Each leaf's x, when the rule gives it the lower bound ``floor(node)``, and the notes."""

    def rule(m, node, parent):
        if node.is_leaf:
            m.x = pyo.Var()
            m.floor = pyo.Constraint(expr=m.x >= floor(node))
            return m.x

    result = Program(graph or fan("v", VALUES), rule).solve()
    return result.frame("x")["x"].tolist(), " ".join(result.notes)


@pytest.mark.parametrize(
    ("symbolic", "plain"),
    [
        (lambda v: (1 + v) ** -v / (2 * v) - v**2, None),
        (lambda v: 1.05**v + abs(1 - v), None),
        (
            lambda v: pyo.exp(v) + pyo.log(v) * pyo.sqrt(v),
            lambda v: math.exp(v) + math.log(v) * v**0.5,
        ),
        (lambda v: np.maximum(v, 2) + np.float64(2) * np.exp(v), None),
        (lambda v: np.array([1.0, 2.0]) @ np.array([v, v], dtype=object), lambda v: 3 * v),
        (lambda v: pyo.Expr_if(v >= 2, v, -v), lambda v: v if v >= 2 else -v),
        (lambda v: sum(v / 2000 for _ in range(2000)), None),
    ],
)
def test_arithmetic_is_traced(symbolic, plain):
    found, notes = _floors(lambda node: symbolic(node["v"]))
    assert found == pytest.approx([(plain or symbolic)(value) for value in VALUES])
    assert "one by one" not in notes


def _caught(value):
    try:
        return 1.0 if value > 2.5 else 4.0
    except Exception:
        return 1.0


def _guarded_division(value):
    try:
        return 1 / (value - 2)
    except ZeroDivisionError:
        return 7


@pytest.mark.parametrize(
    "function",
    [
        lambda v: 1 if v > 1 else 2,
        lambda v: 5 if v - 2 != 0 else 6,
        lambda v: max(v, 2),
        math.exp,
        pyo.value,
        lambda v: pyo.value(v, exception=False) or 4,
        round,
        lambda v: v // 2 + v % 2,
        lambda v: {2.0: 9}.get(v, 0),
        lambda v: 3 * (v in (1.0, 3.0)),
        lambda v: len(f"{v:g}"),
        lambda v: v if isinstance(v, float) else 0,
        _caught,
        _guarded_division,
    ],
)
def test_what_needs_a_value_is_built_node_by_node(function):
    found, notes = _floors(lambda node: function(node["v"]))
    assert found == pytest.approx([function(value) for value in VALUES])
    assert "Built 6 nodes one by one" in notes


def test_the_fallback_logs_its_line_and_prints_nothing(caplog, capfd):
    def rule(m, node, parent):
        def bounds(_, index):
            return (index if node.get("v", 0) > 1 else 0), None

        m.x = pyo.Var([1], bounds=bounds)

    Program(fan("v", VALUES), rule)
    assert f"{__file__}, line {rule.__code__.co_firstlineno + 2}: return (index if" in caplog.text
    assert capfd.readouterr() == ("", "")


def test_strings_booleans_and_missing_keys_split_classes():
    data = [
        {"kind": "a", "on": True, "v": {"p": 1.0, "q": 2.0}},
        {"kind": "b", "on": True, "v": {"p": 3.0}},
        {"kind": "a", "on": False, "v": {"q": 4.0}, "extra": 0.5},
        {"kind": "a", "on": True, "v": {"p": 5.0, "q": 6.0}},
    ]
    graph = nx.DiGraph(("r", child) for child in range(4))
    nx.set_node_attributes(graph, dict(enumerate(data)))

    def floor(node):
        sign = 1 if node["on"] else -1
        return {"a": 1, "b": 10}[node["kind"]] * sign * sum(node["v"].values()) + node.get(
            "extra", 0
        )

    found, notes = _floors(floor, graph)
    assert found == pytest.approx([floor(own) for own in data])
    assert "one by one" not in notes


def test_integers_lists_and_labels_reach_the_rule_as_they_were():
    assert _floors(lambda node: [7, 8, 9][node["v"]], fan("v", [2, 0, 1]))[0] == [9, 7, 8]
    assert _floors(lambda node: node["v"][1], fan("v", [[1, 2], [3, 4]]))[0] == [2, 4]
    assert _floors(lambda node: node.label)[0] == list(range(6))


def test_a_rule_runs_a_few_times_for_a_class_however_large():
    calls = []

    def rule(m, node, parent):
        calls.append(node.stage)
        m.x = pyo.Var(bounds=(node.time, None))
        if node.is_root:
            str(node.label)  # the root's fallback must not spread

    Program(Tree.from_branching([2, 2, 50, 50]), rule)
    # Once with formulas, and then at each node of a small class, or at one of a large one.
    assert np.bincount(calls).tolist() == [2, 1 + 2, 1 + 4, 2, 2]


@pytest.mark.parametrize("method", ["ef", "tree"])
def test_expressions_and_attributes_reach_up_the_path(method):
    rng = np.random.default_rng(5)
    graph = ragged_graph(rng, depth=5)
    nx.set_node_attributes(graph, {node: rng.uniform(0.8, 1.3) for node in graph}, "growth")

    def rule(m, node, parent):
        m.save = pyo.Var(bounds=(0, 3))
        m.index_level = node["growth"] * (parent.index_level if parent else 1)
        m.pot = pyo.Expression(expr=m.save + (node["growth"] * parent.pot if parent else 0))
        if node.is_leaf:
            m.goal = pyo.Constraint(expr=m.pot >= 4 * m.index_level / (1 + node.stage) ** 0.5)
        return (m.save - (parent.save if parent else 0)) ** 2 + m.save

    program = Program(graph, rule)
    result = program.solve(method)
    assert result.objective == pytest.approx(pyomo_answer(program.to_pyomo())[1], rel=1e-6)
    save, pot = result.frame("save")["save"], result.frame("pot")["pot"]
    for parent, child in graph.edges:
        assert pot[child] == pytest.approx(save[child] + graph.nodes[child]["growth"] * pot[parent])


def test_blocks_within_a_node_fixed_variables_and_parameters():
    def rule(m, node, parent):
        m.price = pyo.Param(initialize=3, mutable=True)
        m.size = pyo.Var()
        m.size.fix(2)
        m.account = pyo.Block(["a", "b"])
        for floor, account in enumerate(m.account.values()):
            account.x = pyo.Var()
            account.floor = pyo.Constraint(expr=m.size * account.x >= floor)
            account.unused = pyo.Constraint(expr=account.x >= 50)
            account.unused.deactivate()
        return m.price * sum(account.x for account in m.account.values())

    result = Program(Tree([-1, 0, 0]), rule).solve()
    assert result.root == pytest.approx({"size": 2, "account[a].x": 0, "account[b].x": 0.5})
    assert result.objective == pytest.approx(3)


def test_an_exception_names_the_node_and_keeps_the_traceback():
    def broken(node):
        return 1 / (node["v"] - 3)

    with pytest.raises(
        RuleError, match=r"at node 2 \(.*test_tracing.py, line .*ZeroDivision"
    ) as caught:
        _floors(broken)
    assert traceback.extract_tb(caught.value.__cause__.__traceback__)[-1].name == "broken"


def _with_x(body):
    def rule(m, node, parent):
        m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
        return body(m, node, parent) if node.is_leaf else None

    return rule


STRAY = pyo.Var(name="stray")
STRAY.construct()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda m, node, _: node["vv"] * m.x, 'node 0 has no "vv".*did you mean "v"'),
        (
            lambda m, node, _: (node["v"] - 1) * math.inf * m.x,
            "at node 0, a coefficient .* is -inf",
        ),
        (lambda m, node, _: m.x * math.nan, "at node 0, a coefficient of the objective is nan"),
        (lambda m, node, _: STRAY + m.x, '"stray" belongs to neither'),
        (lambda m, node, parent: parent.x.setub(node["v"]), "changed the parent's block"),
        (lambda m, node, _: m.x >= 1, "returned a"),
        (
            lambda m, node, _: m.add_component("o", pyo.Objective(expr=m.x)),
            "return the node's term",
        ),
        (lambda m, node, _: (2.5 - node["v"]) * m.x**2, 'non-convex at node 2, in "x"'),
        (lambda m, node, _: m.x**2 + m.y**2 + node["v"] * m.x * m.y, "non-convex at node 2"),
        (lambda m, node, parent: m.x * parent.y, "non-convex at node 0"),
        (lambda m, node, _: pyo.exp(m.x), 'the objective at node 0 is beyond.*solver="ipopt"'),
    ],
)
def test_bad_rules(body, message):
    with pytest.raises(InputError, match=message):
        Program(fan("v", VALUES), _with_x(body)).solve()


@pytest.mark.parametrize("method", ["ef", "tree"])
def test_an_ancestor_may_make_the_objective_convex(method):
    def rule(m, node, parent):
        m.x = pyo.Var()
        return m.x**2 - 2 * m.x if node.is_root else m.x**2 - node["v"] * m.x * parent.x

    # A leaf answers v x / 2, which leaves (1 - E[v^2] / 4) x^2 - 2 x at the root.
    assert Program(fan("v", [1.0, 2.0]), rule).solve(method).objective == pytest.approx(-1 / 0.375)
    with pytest.raises(InputError, match="non-convex"):
        Program(fan("v", [1.0, 3.0]), rule).solve(method)


def test_a_nonlinear_rule_reaches_pyomo():
    model = Program(
        fan("v", VALUES), _with_x(lambda m, node, _: pyo.exp(node["v"] * m.x))
    ).to_pyomo()
    for child in range(6):
        model.node[child].x.value = 1
    assert model.objective() == pytest.approx(np.exp(VALUES).mean())


def test_sos_constraints_are_never_dropped():
    def rule(m, node, parent):
        m.x = pyo.Var([1, 2], bounds=(0, 1))
        m.one = pyo.SOSConstraint(var=m.x, sos=1)

    with pytest.raises(InputError, match="SOSConstraint"):
        Program(Tree([-1]), rule).solve()


def test_a_test_of_type_is_logged_with_its_line():
    def floor(node):
        if isinstance(node["v"], float):
            return node["v"]
        return node["v"] + 0

    line = floor.__code__.co_firstlineno + 1
    assert f"other steps with real numbers ({__file__}, line {line}: if is" in _floors(floor)[1]


def test_a_missing_entry_of_a_dict_names_the_node():
    graph = fan("v", [{"cash": 1.0, "bonds": 2.0}, {"cash": 1.0}])
    with pytest.raises(InputError, match=r'node 1 has no "v\.bonds", which the rule reads'):
        _floors(lambda node: node["v"]["bonds"], graph)
    with pytest.raises(RuleError, match="KeyError: 'bonds'"):
        _floors(lambda node: {"cash": node["v"]["cash"]}["bonds"], graph)
