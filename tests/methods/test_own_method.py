"""A user's own method gets a view of the program, and the same check as any other."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from stochalm import InputError
from stochalm.methods import Extensive, Outcome, ProgressiveHedging, SolutionMethod
from stochalm.risk import CVaR
from tests.examples import FARMER_PROFIT, farmer
from tests.methods.extensive.test_big_m import shop


class ByScipy(SolutionMethod):
    """``spoil`` changes the honest outcome."""

    spoil: object = None

    def solve(self, problem, run):
        form = problem.extensive_form()
        sides = np.append(form.row_upper, -form.row_lower)
        finite, y = np.isfinite(sides), np.zeros(len(sides))
        rows = sparse.vstack([form.matrix, -form.matrix], format="csr")[finite]
        found = linprog(form.cost, rows, sides[finite], bounds=np.c_[form.lower, form.upper])
        run.report(found.nit, found.fun + form.offset)
        y[finite] = found.ineqlin.marginals
        outcome = Outcome(
            "optimal", x=found.x, y=np.subtract(*np.split(y, 2)), iterations=found.nit
        )
        return self.spoil(outcome) if self.spoil else outcome


def test_by_object_and_from_a_file():
    seen = []
    result = farmer().solve(ByScipy(), callback=seen.append)
    assert (result.status, result.method, result.notes) == ("optimal", "ByScipy", ())
    assert result.objective == pytest.approx(FARMER_PROFIT) == seen[0].objective
    assert farmer().solve(f"{__file__}:ByScipy").root == result.root


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (lambda own: replace(own, x=own.x * 1.01), "is violated"),
        (lambda own: replace(own, y=own.y * 0.9), "misses its optimality condition"),
        (lambda own: replace(own, y=None, bound=1e9), "proves one by its duals"),
        (lambda own: Outcome("infeasible"), 'a check ended "optimal"'),
        (lambda own: Outcome("optimal"), "gave no plan"),
    ],
)
def test_a_false_claim_is_not_believed(spoil, finding):
    result = farmer().solve(ByScipy(spoil=spoil))
    assert result.status == "failed"
    assert finding in result.notes[-1]


def test_a_fault_in_the_method_is_named_with_its_line():
    with pytest.raises(
        InputError, match=r"own_method.py, line \d+: the method raised ZeroDivision"
    ):
        farmer().solve(ByScipy(spoil=lambda _: 1 / 0))


def test_an_answer_at_a_solvers_tolerance_is_finished_and_says_so():
    result = farmer().solve(ByScipy(), spoil=lambda own: replace(own, y=own.y * (1 - 1e-9)))
    assert (result.status, result.method) == ("optimal", "ByScipy")
    assert "the last digits come from a solve by ef" in result.notes[-1]


def test_what_it_does_not_accept_is_refused_and_an_integer_bound_is_its_word():
    class Branching(SolutionMethod):
        accepts: ClassVar = {"integers"}
        boast: float = 0.0

        def solve(self, problem, run):
            form = problem.extensive_form()
            whole = set(problem.column_names[form.integer])
            assert (whole, sorted(problem.column_nodes[form.integer])) == ({"switch"}, [*range(7)])
            rows = LinearConstraint(form.matrix, form.row_lower, form.row_upper)
            found = milp(
                form.cost,
                constraints=rows,
                integrality=form.integer,
                bounds=Bounds(form.lower, form.upper),
                options={"mip_rel_gap": run.gap},
            )
            return Outcome(
                "optimal", x=found.x, bound=found.mip_dual_bound + form.offset + self.boast
            )

    program, optimum = shop(0, 1e2, False)
    with pytest.raises(InputError, match='method "ByScipy" takes no integer variables'):
        program.solve(ByScipy())
    result = program.solve(Branching)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    assert "the word of Branching" in result.notes[-1]
    assert program.solve(Branching(boast=1)).status == "failed"  # its own plan refutes that bound


def test_a_risk_measure_is_written_in_unless_the_method_accepts_it():
    class Neutral(ByScipy):
        accepts: ClassVar = {"risk"}

        def solve(self, problem, run):
            assert (problem.risk, len(problem.column_nodes)) == (risk, farmer().columns)
            return replace(super().solve(problem, run), status="limit")

    risk = CVaR(level=2 / 3)
    program = farmer().with_risk(risk)
    assert program.solve(ByScipy()).objective == pytest.approx(program.solve().objective)
    result = program.solve(Neutral())
    assert (result.status, result.objective) == (
        "limit",
        pytest.approx(48_820),
    )  # Birge and Louveaux


def test_options_belong_to_methods():
    by_name, by_object = farmer().solve("ph", rho=2), farmer().solve(ProgressiveHedging(rho=2))
    assert (by_name.iterations, by_name.objective) == (by_object.iterations, by_object.objective)
    assert farmer().solve(Extensive(solver="piqp")).solver == "piqp"
    for options, message in (
        ({"rho": 2}, 'setting of method "ph"'),
        ({"solvr": 1}, 'mean "solver"'),
    ):
        with pytest.raises(InputError, match=message):
            farmer().solve("ef", **options)
