"""A solver's word is not taken: spoilt answers must not come out as optimal."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest

from stochalm import Program
from stochalm.backends._highs import Highs
from stochalm.backends._piqp import Piqp
from stochalm.methods.extensive import _attempt
from stochalm.methods.interior import _method
from tests.examples import fan


def _program():
    def rule(m, node, parent):
        if node.is_leaf:
            m.x = pyo.Var(bounds=(0, None))
            m.floor = pyo.Constraint(expr=m.x >= node["floor"])
            return m.x

    return Program(fan("floor", [1.0, 2.0], [1 - 1e-7, 1e-7]), rule)


def _spoil(monkeypatch, backend, x=(1, 1), y=(1, 1)):
    honest = backend.solve_loaded

    def lying(*arguments, **options):
        answer = honest(*arguments, **options)
        if len(answer.x) > 2:  # a program of the diagnosis
            return answer
        return replace(answer, x=answer.x * x, y=answer.y * y)

    monkeypatch.setattr(backend, "solve_loaded", lying)
    monkeypatch.setattr(_attempt, "_MOST_CORRECTIONS", 0)


@pytest.mark.parametrize(
    ("spoilt", "finding"),
    [
        ({"x": (1, 0.999)}, '"floor" at node 1 is violated'),
        ({"x": (1, 1.1)}, "the decision at node 1 has a gap"),
        ({"y": (1, 1.001)}, '"x" at node 1 misses its optimality condition'),
        ({"x": (1.0001, 1)}, "the gap is 1.0e-04"),
        ({"x": (1, float("nan"))}, "at node 1 is violated"),
    ],
)
def test_a_wrong_answer_is_found_and_the_fallback_reported(monkeypatch, spoilt, finding):
    _spoil(monkeypatch, Piqp, **spoilt)
    result = _program().solve("ef", solver="piqp")
    assert finding in result.notes[0]
    assert result.notes[1] == "Fell back to highs-simplex."
    assert (result.status, result.solver) == ("optimal", "highs-simplex")
    assert result.frame("x")["x"].tolist() == pytest.approx([1, 2])


def test_when_every_solver_is_wrong_the_status_is_failed(monkeypatch):
    for backend in (Piqp, Highs):
        _spoil(monkeypatch, backend, x=(1.01, 1))
    rescued = _program().solve("ef")
    assert (rescued.status, rescued.method) == ("optimal", "tree")
    assert rescued.notes[-1] == "Fell back to the tree method."

    monkeypatch.setattr(_method, "_MOST_ITERATIONS", 0)
    result = _program().solve("ef")
    assert result.status == "failed"
    assert result.bound <= 1 + 2e-7 < result.objective
