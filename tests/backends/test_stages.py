"""The solvers of stage problems agree with HiGHS on the whole LP, and their cuts are valid."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stochalm.backends.simplex import MOST, OPERATIONS
from stochalm.backends.stages import INFEASIBLE, SOLVED, StageSolver, objection_to_compiled
from tests.backends.stage_oracle import Trial
from tests.backends.stage_problems import CURVES, KINDS, random_problem, stage_lps

SOLVERS = ("compiled", "highs")
SMALL = {"outcomes": 3, "states": 5}


def tried(cases, solvers=SOLVERS, **options):
    trial = Trial(*solvers)
    for kind, seed in cases:
        trial.run(random_problem(seed, kind, **options), f"{kind} {seed}")
    return trial


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "curves"])
def test_answers_agree_with_the_whole_lp(kind):
    trial = tried([(kind, seed) for seed in range(3)], **SMALL)
    counts = trial.counts["compiled"]
    assert not trial.faults
    assert counts[kind if kind in ("infeasible", "unbounded") else "optimal"]
    assert counts["handed over"] <= counts["problems"] - 0.9 * counts["optimal"]


def test_every_operation_of_a_curve_agrees():
    assert set(OPERATIONS) - {"sum"} == {name.strip("2 ") for name in CURVES}
    for seed, name in enumerate(CURVES):
        trial = tried([("no states", seed)], outcomes=2, states=1, curves=[name])
        assert not trial.faults
        assert trial.counts["compiled"]["handed over"] < trial.counts["compiled"]["problems"], name


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(("plain", 10), id="HiGHS calls a flat direction unbounded"),
        pytest.param(("big-M", 9), id="a bound is a big-M in only some outcomes"),
        pytest.param(("big-M", 8), id="a tie could be broken towards a big-M"),
    ],
)
def test_hard_cases_agree(case):
    assert not tried([case]).faults


@pytest.mark.parametrize(("kind", "status"), [("plain", SOLVED), ("infeasible", INFEASIBLE)])
def test_the_trial_finds_a_cut_that_is_right_only_at_its_own_state(kind, status, monkeypatch):
    solve = StageSolver.solve

    def tilted(self, outcomes, states, *others, **options):
        answers = solve(self, outcomes, states, *others, **options)
        own = answers.status == status
        answers.level[own] += np.sum(answers.slope * states, axis=1)[own]
        answers.slope[own] = 0
        return answers

    monkeypatch.setattr(StageSolver, "solve", tilted)
    faults = tried([(kind, seed) for seed in range(3)], ["highs"], **SMALL).faults
    assert faults
    assert all("invalid cut" in fault for fault in faults)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cost", [-1.0, 0.0], ids=["by its cost", "by a row"])
def test_a_distant_bound_holds_where_it_is_reached(solver, cost):
    """The first of two columns is at most 1e9, and the second makes up their sum to the state."""
    problem = replace(
        random_problem(0, "plain", (2, 1, 1, 0, 2), outcomes=1), lower=np.zeros((1, 2)),
        upper=np.array([[1e9, np.inf]]), cost=np.array([[cost, 1.0]]), row_lower=np.ones((1, 1)),
        row_upper=np.full((1, 1), np.inf), matrix=np.ones((1, 1, 2)), link=-np.ones((1, 1, 1)),
        cuts=np.zeros((0, 1)), states=np.array([[1.0], [2e9], [3.0], [4e9]]),
    )  # fmt: skip
    trial = Trial(solver)
    trial.run(problem, "distant")
    assert not trial.faults
    assert trial.counts[solver]["optimal"] == 8


def at_limit(name, past):
    """With q outgoing states, cuts take q + 2 rows of q + 1 entries. The future is a column."""
    most = getattr(MOST, name) + past
    size = {
        "columns": (most - 1, 20, 2, 2, 6000),
        "rows": (300, most - 4, 2, 2, 2000),
        "entries": (1000, 60, 2, 2, most - 12),
        "states": (150, 20, most, most, 600),
        "curve_numbers": (5, 2, 2, 2, 6),
    }[name]
    curves = ["abs"] * (name == "curve_numbers")  # which has 5 numbers besides its points
    problem = random_problem(1, "plain", size, outcomes=2, states=3, curves=curves)
    return replace(problem, points=most - 5)


@pytest.mark.slow
@pytest.mark.parametrize("past", [0, 1])
@pytest.mark.parametrize("name", MOST._fields)
def test_sizes_at_the_limit_are_compiled_and_those_past_it_are_not(name, past):
    problem, trial = at_limit(name, past), Trial("compiled")
    objection = objection_to_compiled(stage_lps(problem))
    assert name.replace("_", " ") in objection if past else objection is None
    trial.run(problem, name)
    counts = trial.counts["compiled"]
    assert not trial.faults
    assert counts["optimal"]
    assert counts["handed over"] < counts["problems"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "seeds"), [("compiled", range(101)), ("highs", range(101, 121))]
)
def test_many_problems_give_no_wrong_answer(solver, seeds):
    """Each seed has 100 problems of each kind, so the compiled solver gets over 100,000."""
    trial = tried([(kind, seed) for seed in seeds for kind in KINDS], [solver])
    counts = trial.counts[solver]
    print(solver, dict(counts), *trial.faults, sep="\n")
    assert not trial.faults
    assert counts["problems"] >= 995 * len(seeds)
    assert counts["handed over"] <= counts["problems"] - 0.98 * counts["optimal"]


@pytest.mark.slow
def test_no_index_is_out_of_bounds():
    chosen = "(many_problems and compiled) or sizes_at_the_limit"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-qs", __file__, "-k", chosen],
        cwd=Path(__file__).parents[2], env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    print(run.stdout)
    assert run.returncode == 0, run.stderr
