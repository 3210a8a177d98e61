"""A cycle gets its first bound from the rule, even where no stage's term is bounded."""

import pyomo.environ as pyo
import pytest

from stochalm import PolicyGraph, Program


def fund(m, node, parent):
    m.held = pyo.Var(["stocks", "cash"], bounds=(0, None))
    m.dividend = pyo.Var(bounds=(0, None))
    wealth = 100
    if not node.is_root:
        wealth = node["growth"] * parent.held["stocks"] + 1.02 * parent.held["cash"] + 5
    m.budget = pyo.Constraint(expr=sum(m.held.values()) + m.dividend == wealth)
    return m.dividend


def test_a_fund_with_seasons_whose_dividends_have_no_bound():
    season = {"outcomes": [{"probability": 0.3, "growth": 1}, {"probability": 0.7, "growth": 1.1}]}
    program = Program(PolicyGraph.cyclic([{}, season, season], 0.8), fund, "max")
    seen = []
    result = program.solve(solver="highs", paths=2, callback=seen.append)
    # Stocks earn 7% a season, which is less than the discount, so each cycle ends by paying all.
    best = 100 * 1.07**2 + (5 * 1.07 + 5) / (1 - 0.8)
    assert result.bound == pytest.approx(best)
    assert min(progress.bound for progress in seen) >= best - 1e-6
