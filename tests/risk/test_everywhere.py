"""Risk through studies, SMPS, Pyomo, mpi-sppy, exports and ranks."""

import json

import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, read_smps
from stochalm.formats import read_study, write_mps, write_smps
from stochalm.program import problem_of
from stochalm.risk import Chance, CVaR, Expectation, IntegratedChance, NestedCVaR, WorstCase
from tests.cli.running import record_of, reports_left_blank, stochalm_here
from tests.examples import fan
from tests.formats.newsvendor import newsvendor
from tests.formats.smps import problems
from tests.on_ranks import on_ranks
from tests.risk.reference import Textbook, market, optimum, program, stressed
from tests.support import REPOSITORY

NESTED = NestedCVaR(level=0.3, weight=0.2)
CAP = IntegratedChance(of="wealth", above=120, at_most=1, stage="each")


def textbook_optimum(graph):
    book = Textbook(graph)
    for nodes in book.groups("each", False):
        book.require(book.mean({n: book.positive_part(book.wealth[n] - 120) for n in nodes}) <= 1)
    return book.best(book.nested("r", 0.3, 0.2))


def test_terms_stay_until_they_are_replaced():
    both = program(market(1), risk=NESTED).with_risk(constraints=iter([CAP])).with_tree(market(4))
    assert (both.risk, both.constraints) == (NESTED, (CAP,))
    assert both.solve().objective == pytest.approx(textbook_optimum(market(4)))
    assert (
        both.with_risk(None).constraints == (CAP,)
        and not problem_of(both.with_risk(None)).is_risk_neutral
    )
    assert "integrated_chance_wealth" in str(both) and "threshold" not in str(both)
    neutral = both.with_risk(None, constraints=[])
    assert problem_of(neutral).is_risk_neutral and neutral.columns < both.columns
    assert neutral.solve().objective == pytest.approx(Textbook(market(4)).best())


def test_pyomo_and_the_exports_hold_the_same_program(tmp_path):
    import highspy

    both, expected = (
        program(stressed(4), risk=NESTED, constraints=[CAP]),
        textbook_optimum(stressed(4)),
    )
    assert optimum(both.to_pyomo()) == pytest.approx(expected)
    again = read_smps(write_smps(both, tmp_path)[0])
    assert again.solve().objective == pytest.approx(expected)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(write_mps(both, tmp_path / "both.mps")[0]))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(expected)


def test_mpisppy_gets_the_same_program():
    from mpisppy.utils.sputils import create_EF

    names, creator, _ = program(market(4), risk=NESTED, constraints=[CAP]).to_mpisppy()
    found = optimum(create_EF(names, creator, suppress_warnings=True))
    assert found == pytest.approx(textbook_optimum(market(4)))


def test_a_pyomo_solver_gives_values_and_prices_of_a_rule_with_inner_blocks():
    def rule(m, node, parent):
        m.shop = pyo.Block()
        m.shop.units = pyo.Var(bounds=(0, 100))
        if node.is_root:
            return -m.shop.units
        m.shop.stock = pyo.Constraint(expr=m.shop.units <= parent.shop.units)
        m.demand = pyo.Constraint(expr=m.shop.units <= node["demand"])
        return 2 * m.shop.units

    # Sales average 3 + 0.7 * order, and the worst profit is 20 - order.
    sales = Expectation(of="shop.units", at_least=13.5, stage=1, name="sales")
    shop = Program(
        fan("demand", [10, 20], [0.3, 0.7]), rule, "max", risk=WorstCase(), constraints=[sales]
    )
    result = shop.solve(solver="pyomo:appsi_highs")
    assert (result.status, result.root) == ("optimal", {"shop.units": pytest.approx(15)})
    assert result.duals("sales").iloc[0, -1] == pytest.approx(-1 / 0.7)


def test_smps_programs_take_risk_in_python_and_on_the_command_line(tmp_path, capfd):
    # Buying 20 costs -10 with chance 0.2, and otherwise -40: the worst 40% average -25.
    # To sell 21 on average, it takes 10 more.
    wary = problems.read(tmp_path).with_risk(CVaR(level=0.6))
    assert wary.solve().objective == pytest.approx(-25)
    selling = wary.with_risk(constraints=[Expectation(of="SELL", at_least=21, stage=1)])
    assert selling.solve().root == {"BUY": pytest.approx(30)}
    assert optimum(selling.to_pyomo()) == pytest.approx(-15)

    path, settings = tmp_path / "news.cor", ["--set", "risk.kind=cvar", "--set", "risk.level=0.6"]
    record = record_of(stochalm_here(capfd, "solve", path, *settings, "--json"))
    assert record["objective"] == pytest.approx(-25)
    run = stochalm_here(capfd, "solve", path, *settings[:2])
    assert run.returncode == 2 and "--set risk.level: this key is required" in run.stderr


TABLES = """price = 2

[risk]
kind = "cvar"
level = 0.7

[[constraints]]
kind = "expectation"
of = "sold"
at_least = 13.5
stage = 1
"""
LIKELY = {"kind": "chance", "of": "sold", "at_least": 18, "probability": 0.5, "stage": 1}


@pytest.mark.parametrize(
    ("overrides", "order", "profit"),
    [
        ({}, 15, 5),
        ({"risk.weight": 0.1}, 20, 0.9 * 14),
        ({"constraints.0.at_least": 10}, 10, 10),
        ({"constraints": [], "risk": {"kind": "nested-cvar", "level": 0.25}}, 20, 12),
        ({f"constraints.1.{key}": value for key, value in LIKELY.items()}, 18, 2),
    ],
)
def test_a_study_has_risk_and_overrides_reach_it(tmp_path, overrides, order, profit):
    result = read_study(newsvendor(tmp_path, "price = 2\n", TABLES), overrides=overrides).solve()
    assert (result.root["order"], result.objective) == pytest.approx((order, profit))


@reports_left_blank()
def test_a_saved_result_has_the_prices_and_nothing_auxiliary(tmp_path, capfd):
    study, out = newsvendor(tmp_path, "price = 2\n", TABLES), tmp_path / "out"
    assert stochalm_here(capfd, "solve", study, "--out", out).returncode == 0
    tables = json.loads((out / "summary.json").read_text())["tables"]
    assert [table["name"] for table in tables["variables"]] == ["order", "fixed", "sold"]
    assert [table["name"] for table in tables["duals"]] == ["cap", "expectation_sold", "stock"]


@pytest.mark.parametrize(
    ("old", "new", "overrides", "message"),
    [
        ('"cvar"', '"CVaR"', {}, 'line 8: risk.kind: there is no kind "CVaR"; did you mean "cvar"'),
        ('kind = "cvar"\n', "", {}, "line 7: risk.kind: this key is required; choose from"),
        ("0.7", "70", {}, "line 9: risk.level: .* write 0.7"),
        ('"sold"', '"sales"', {}, r"line 13: constraints\[0\].of: there is no variable"),
        ("[[constraints]]", "[constraints]", {}, r"line 11: .* a line \[\[constraints\]\]"),
        ("[risk]", "[[risk]]", {}, r"line 7: .* a line \[risk\]"),
        ("", "", {"risk.level": 2}, "as overridden: risk.level"),
        ("", "", {"constraints.0.stage": 5}, r"as overridden: constraints\[0\].stage"),
        ("", "", {"constraints.at_least": 1}, "write constraints.N.KEY"),
        ("", "", {"constraints.2.of": "sold"}, "1 adds one"),
    ],
)
def test_faults_in_a_study_name_their_line(tmp_path, old, new, overrides, message):
    path = newsvendor(tmp_path, "price = 2\n", TABLES.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_study(path, overrides=overrides).program()


def test_a_models_own_parameter_called_risk_can_still_be_set(tmp_path):
    path = newsvendor(tmp_path, "price", "risk")
    assert read_study(path, overrides={"risk": 1.25}).solve().objective == pytest.approx(2.5)


def _innoalm(**tables):
    overrides = {"breakpoints": [0, 5, 20, 100], **tables}
    return read_study(REPOSITORY / "models" / "innoalm.toml", overrides=overrides)


def _on_shares():
    from mpi4py import MPI

    utility = {
        "kind": "utility",
        "function": "exponential",
        "risk_aversion": 0.05,
        "between": [0, 300],
        "error": 1,
    }
    for risk, held in (
        ({"kind": "cvar", "level": 0.8, "weight": 0.5}, "only its share"),
        (utility, "only its share"),
        ({"kind": "nested-cvar", "level": 0.5}, "average over siblings"),
    ):
        study = _innoalm(risk=risk)
        options = study.solve_options(method="tree")
        own = study.own_tree(None, [3, 4, 2], None, options, MPI.COMM_WORLD)
        shared = study.program(own.tree).solve(**options, comm=MPI.COMM_WORLD)
        whole = study.program(study.own_tree(branching=[3, 4, 2]).tree).solve("ef")
        assert held in own.notes[0] and (shared.status, shared.ranks) == ("optimal", 2)
        assert shared.objective == pytest.approx(whole.objective) and shared.notes == whole.notes

    study = _innoalm()
    neutral = study.program(study.own_tree(None, [3, 4, 2], None, options, MPI.COMM_WORLD).tree)
    with pytest.raises(InputError, match="needs the whole tree"):
        neutral.with_risk(constraints=[Chance(of="wealth", at_least=90, probability=0.9, stage=1)])


def test_ranks_hold_shares_where_that_is_right():
    on_ranks(2, _on_shares)
