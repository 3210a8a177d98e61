"""Tracing a random rule gives the coefficients that running it at every node gives."""

import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import Program
from stochalm.program import problem_of
from tests.algebra.tracing.random_rules import AWKWARD, random_graph, random_rule
from tests.examples import fan


def _coefficients(program):
    """Every coefficient of the program, by node and place."""
    found = {}
    for group in problem_of(program).compiled.classes:
        columns = group.columns.labels() + [tuple(link) for link in group.links.tolist()]
        entries = zip(group.matrix.row, group.matrix.column, strict=True)
        parts = dict.fromkeys(("lower", "upper"), columns[: group.width])
        parts |= {name: group.rows.labels() for name in ("row_lower", "row_upper")}
        parts |= {"cost": columns, "offset": [0], "matrix": [(r, columns[c]) for r, c in entries]}
        for name, places in parts.items():
            part = group.matrix.values if name == "matrix" else getattr(group, name)
            for place, values in zip(places, group.values(part).round(9), strict=True):
                pairs = zip(group.nodes, values, strict=True)
                found |= {(node, name, place): value for node, value in pairs if value}
    return found


def _is_traced(program):
    return not problem_of(program).compiled.notes


def _assert_as_node_by_node(program, rule):
    def at_each_node(m, node, parent):
        str(node.label)
        return rule(m, node, parent)

    expected = _coefficients(Program(program.tree, at_each_node))
    assert _coefficients(program) == pytest.approx(expected, abs=2e-9)


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(1000, 3000), marks=pytest.mark.slow)], ids=len
)
def test_tracing_changes_no_coefficient(seeds):
    traced = 0
    for seed in seeds:
        print("seed", seed)
        rng = np.random.default_rng(seed)
        rule, is_plain = random_rule(rng)
        first = Program(random_graph(rng), rule)
        for program in (first, first.with_tree(random_graph(rng))):
            _assert_as_node_by_node(program, rule)
            assert _is_traced(program) or not is_plain
        traced += _is_traced(first)
    print(f"{traced} of {len(seeds)} were traced in full")
    assert traced >= len(seeds) / 4


@pytest.mark.parametrize(
    "construct", AWKWARD, ids=lambda one: f"line {one.__code__.co_firstlineno}"
)
def test_one_rare_number_in_a_large_class_is_not_missed(construct):
    def rule(m, node, parent):
        if node.is_leaf:
            m.x = pyo.Var()
            m.floor = pyo.Constraint(expr=m.x - construct(*node["n"].values()) >= 0)

    usual = [(1.5 + child / 10, 2.5) for child in range(8)]
    data = [
        {"v": v, "w": w, "d": {"p": 1.5, "q": 2.5}}
        for v, w in [*usual[:3], (-1.5, 0.5), (0.0, 2.5), (7.5, 2.5), (1.5, 8.5), *usual[3:]]
    ]
    (_, leaves) = problem_of(Program(fan("n", data), rule)).compiled.classes
    expected = [pyo.value(construct(**own)) for own in data]
    assert leaves.values(leaves.row_lower)[0].tolist() == pytest.approx(expected)
