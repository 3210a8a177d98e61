"""The nested measures on trees, against conic programs, closed forms and published optima."""

import math
from dataclasses import replace
from typing import ClassVar

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from stochalm import InputError, Program, analysis, blocks
from stochalm.formats import read_study, write_mps, write_smps
from stochalm.risk import (
    ByStage,
    DistributionallyRobust,
    Entropic,
    IntegratedChance,
    NestedCVaR,
    NestedWorstCase,
)
from tests.formats.newsvendor import newsvendor
from tests.methods.sddp.cases import CASES
from tests.methods.test_own_method import ByScipy
from tests.on_ranks import on_ranks
from tests.risk.conic import Conic
from tests.risk.reference import market, program, stressed, wide_market
from tests.support import slow

ENTROPIC, ROBUST = Entropic(risk_aversion=0.02), DistributionallyRobust(radius=0.1)
TAIL, WORST = NestedCVaR(level=0.3, weight=0.2), NestedWorstCase(weight=0.1)
# The measure of each stage, and the object that should say so.
STAGED = {
    "entropic": ([ENTROPIC] * 3, ENTROPIC),
    "robust": ([ROBUST] * 3, ROBUST),
    "worst": ([WORST] * 3, WORST),
    "mixed": ([ROBUST, TAIL, ENTROPIC], ByStage(measures={0: ROBUST, 1: TAIL}, default=ENTROPIC)),
    "late": ([None, ENTROPIC, None], ByStage(measures={1: ENTROPIC})),
    "last": ([None, None, TAIL], ByStage(measures={0: None, 1: None}, default=TAIL)),
    "never": ([None] * 3, ByStage(measures={1: DistributionallyRobust(radius=0)})),
}


def check(result, expected, sign=1, gap=1e-6):
    """The optimum of a gain, which Clarabel gives to 1e-7, lies between objective and bound."""
    assert result.status == "optimal" and result.gap <= gap
    slack = 1e-7 * abs(expected)
    assert sign * result.objective - slack <= expected <= sign * result.bound + slack


@pytest.mark.parametrize("name", STAGED)
@pytest.mark.parametrize(("graph", "sense"), [(stressed(4), "max"), slow(wide_market(), "min")])
def test_lopsided_trees_match_a_conic_program(name, graph, sense):
    measures, risk = STAGED[name]
    expected, wary = Conic(graph, measures.__getitem__).best(), program(graph, sense, risk=risk)
    for method in ("ef", "tree"):
        result = wary.solve(method)
        check(result, expected, 1 if sense == "max" else -1)
        assert result.method == method


@pytest.mark.slow
@pytest.mark.parametrize("name", ["entropic", "mixed"])
def test_hedging_takes_them(name):
    measures, risk = STAGED[name]
    result = program(market(1), risk=risk).solve("ph")
    check(result, Conic(market(1), measures.__getitem__).best(), gap=1e-4)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("saver with noise", 1e-6), ("two dams, worst", 1e-3), ("two dams, robust", 1e-3),
     ("two dams, very robust", 1e-3)],
)  # fmt: skip
def test_published_optima(name, tolerance):
    case = CASES[name]()
    result = case.unrolled().solve()
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(case.optimum, abs=tolerance),
    )


@pytest.mark.parametrize("aversion", [1e-9, 0.02, 1e4])
def test_the_objective_is_the_entropic_measure_of_the_plans_totals(aversion):
    wary = program(stressed(4), risk=Entropic(risk_aversion=aversion))
    for result in (wary.solve(gap=1e-8), wary.solve(gap=0.1)):
        totals = result.totals().dropna()
        gains, chances = totals["total"].to_numpy(), totals["probability"].to_numpy()
        sure = -logsumexp(-aversion * gains, b=chances) / aversion
        assert result.status == "optimal"
        assert result.objective == pytest.approx(chances @ gains if aversion < 1e-6 else sure, 1e-7)


def test_a_stopped_solve_has_a_true_value_and_a_valid_bound():
    expected = Conic(stressed(4), lambda _: ENTROPIC).best()
    result = program(stressed(4), risk=ENTROPIC).solve("tree", max_iterations=25)
    assert result.status == "limit" and result.objective < expected < result.bound


def bet(returns, chances, risk, unit=1.0, rule=None):
    """Any stake, long or short, on these returns."""
    graph = nx.DiGraph()
    graph.add_node("now", gain=0.0)
    for number, (gain, chance) in enumerate(zip(returns, chances, strict=True)):
        graph.add_node(number, gain=gain)
        graph.add_edge("now", number, probability=chance)

    def stake(m, node, parent):
        if not node.is_root:
            return unit * node["gain"] * parent.stake
        m.stake = pyo.Var()
        return rule(m) if rule else None

    return Program(graph, stake, "max", risk=risk)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
@pytest.mark.parametrize("loss", [0.4, 1e-3, 1e-7])
def test_a_bet_whose_mean_is_unbounded(loss, unit):
    result = bet([1, -1], [1 - loss, loss], Entropic(risk_aversion=0.5 / unit), unit).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-unit * math.log(4 * loss * (1 - loss)), rel=1e-6)
    assert result.root["stake"] == pytest.approx(math.log((1 - loss) / loss), rel=1e-2)


def test_a_radius_just_wide_enough_to_refuse_a_bet():
    returns = np.linspace(-1, 1, 20) + 0.05
    edge = 0.05 / np.linalg.norm(returns - 0.05)
    wide, narrow = (
        bet(returns, np.full(20, 0.05), DistributionallyRobust(radius=share * edge)).solve()
        for share in (1.05, 0.95)
    )
    assert (wide.status, wide.root["stake"]) == ("optimal", pytest.approx(0, abs=1e-6))
    assert narrow.status == "failed" and "not proven" in narrow.notes[-1]


def test_with_a_convex_cost_or_whole_numbers():
    def sure(stake):
        return -2 * math.log(0.9 * math.exp(-stake / 2) + 0.1 * math.exp(stake / 2))

    def costly(m):
        return -blocks.add_convex(m, "fee", 0.1 * m.stake**2, points=[-5, 0, 5])

    def whole(m):
        m.stake.domain, m.stake.bounds = pyo.Integers, (-9, 9)

    terms = [1, -1], [0.9, 0.1], Entropic(risk_aversion=0.5)
    best = minimize_scalar(lambda stake: 0.1 * stake**2 - sure(stake))
    result = bet(*terms, rule=costly).solve()
    check(result, -best.fun)
    assert sum(note.startswith("Solved in") for note in result.notes) == 1
    check(bet(*terms, rule=whole).solve(), max(map(sure, range(-9, 10))))


def test_with_constraints_on_means():
    cap = IntegratedChance(of="wealth", above=110, at_most=1, stage="each", name="cap")
    book = Conic(market(4), lambda stage: ENTROPIC if stage else None)
    for nodes in book.groups("each", False):
        book.require(book.mean({n: book.positive_part(book.wealth[n] - 110) for n in nodes}) <= 1)
    capped = program(
        market(4), risk=ByStage(measures={0: None}, default=ENTROPIC), constraints=[cap]
    )
    result = capped.solve()
    check(result, book.best())
    assert result.duals("cap").drop(columns=["stage", "probability"]).max().max() > 0
    never = IntegratedChance(of="wealth", below=500, at_most=1, stage=1)
    assert capped.with_risk(constraints=[never]).solve().status == "infeasible"


def test_the_value_of_foresight_and_of_the_plan():
    returns, chances = np.array([1, -1]), np.array([0.7, 0.3])

    def limited(m):
        m.stake.bounds = 0, 3

    found = analysis.value_of_solution(
        bet(returns, chances, Entropic(risk_aversion=0.5), rule=limited)
    )
    for name, gains in (("wait_and_see", [3, 0]), ("expected_value", [3, -3])):
        assert found.figures[name] == pytest.approx(-2 * logsumexp(np.divide(gains, -2), b=chances))


def test_a_method_that_takes_the_measure_is_held_to_its_true_value():
    class Neutral(ByScipy):
        accepts: ClassVar = {"risk"}

        def solve(self, problem, run):
            assert problem.risk is ENTROPIC
            return replace(super().solve(problem, run), status="limit")

    wary = program(market(1), risk=ENTROPIC)
    check(wary.solve(ByScipy()), Conic(market(1), lambda _: ENTROPIC).best())
    totals = (result := wary.solve(Neutral())).totals()
    sure = -logsumexp(-0.02 * totals["total"], b=totals["probability"]) / 0.02
    assert result.objective == pytest.approx(sure, rel=1e-12)


def test_what_cannot_hold_such_a_measure_refuses_it(tmp_path):
    wary = program(market(1), risk=ByStage(measures={1: ROBUST}))
    for export in (
        Program.to_pyomo,
        Program.to_mpisppy,
        lambda own: write_smps(own, tmp_path),
        lambda own: write_mps(own, tmp_path / "wary.mps"),
    ):
        with pytest.raises(InputError, match="not linear, so they cannot be exported"):
            export(wary)
    with pytest.raises(InputError, match="cannot keep a checkpoint"):
        wary.solve("tree", checkpoint=tmp_path)
    with pytest.raises(InputError, match=r"stage 3 has children to judge; give stages from 0 to 2"):
        wary.with_risk(ByStage(measures={3: None}))
    assert wary.with_risk(STAGED["last"][1]).to_pyomo().objective.active


BY_STAGE = """price = 2

[risk]
kind = "by-stage"
default = { kind = "entropic", risk_aversion = 0.1 }

[risk.measures.0]
kind = "nested-worst-case"
"""


def test_a_study_sets_a_measure_by_stage(tmp_path):
    path = newsvendor(tmp_path, "price = 2\n", BY_STAGE)
    assert read_study(path).solve().objective == pytest.approx(10)
    changed = read_study(path, overrides={"risk.measures.0.weight": 0.1}).program().risk
    assert changed == ByStage(measures={0: WORST}, default=Entropic(risk_aversion=0.1))
    overrides = {"risk": {"kind": "distributionally-robust", "radius": 0.1}}
    assert read_study(path, overrides=overrides).program().risk == ROBUST


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("measures.0", "measures.1", "line 11: risk.measures.1: no node of stage 1"),
        ("measures.0", "measures.first", "line 11: risk.measures.first: this is no stage"),
        ("measures.0", "measures", "risk.measures.kind: this is no stage"),
        ("nested-worst", "worst", 'line 12: risk.measures.0.kind: .* "nested-worst-case"'),
        ("0.1 }", "-1 }", "line 9: risk.default.risk_aversion"),
        ("default = ", "default = 3 #", "line 9: risk.default: this must be a table"),
    ],
)
def test_faults_by_stage_name_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_study(newsvendor(tmp_path, "price = 2\n", BY_STAGE.replace(old, new))).program()


def _on_two_ranks():
    from mpi4py import MPI

    measures, risk = STAGED["mixed"]
    result = program(stressed(4), risk=risk).solve("tree", comm=MPI.COMM_WORLD)
    check(result, Conic(stressed(4), measures.__getitem__).best())
    assert result.ranks == 2


@pytest.mark.slow
def test_ranks_share_the_rounds():
    on_ranks(2, _on_two_ranks)
