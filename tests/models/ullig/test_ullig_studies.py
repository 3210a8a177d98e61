"""The reference and bundled ULLIG studies, against their optimum and the chapter's findings."""

import functools
import json
import re
import tomllib

import numpy as np
import pytest

from stochalm.formats import read_study
from stochalm.models import ULLIG
from stochalm.trees import find_arbitrage
from tests.cli.running import record_of, stochalm, stochalm_here
from tests.support import REFERENCE, REPOSITORY

ANSWER = json.loads((REFERENCE / "answers.json").read_text())["ullig"]
PUBLISHED = REPOSITORY / "models" / "ullig.toml"
DEATHS_PER_1000 = {
    "woman of 30": [0.29, 0.37, 0.37, 0.47, 0.53],
    "man of 30": [0.88, 0.81, 1.00, 0.99, 1.12],
    "woman of 50": [2.60, 2.75, 3.15, 3.31, 3.49],
    "man of 50": [4.73, 5.59, 6.04, 6.66, 7.32],
}


@functools.cache
def published_tree():
    return read_study(PUBLISHED).tree()


def published(**changes):
    return ULLIG(**tomllib.loads(PUBLISHED.read_text())["parameters"] | changes)


@pytest.mark.parametrize("method", ["auto", "ef", "tree"])
def test_the_reference_study(capfd, method):
    run = stochalm_here(capfd, "solve", REFERENCE / "ullig.toml", "--method", method, "--json")
    record = record_of(run)
    assert (run.returncode, record["status"]) == (0, "optimal")
    assert method in ("auto", record["method"])
    assert record["objective"] == pytest.approx(ANSWER["objective"], rel=1e-6)
    assert record["root"] == pytest.approx(ANSWER["root"], abs=0.01)


@pytest.mark.slow
def test_the_reference_study_by_hedging_on_two_ranks():
    options = ["--method", "ph", "--gap", "1e-4", "--time-limit", "90", "--json"]
    run = stochalm("solve", REFERENCE / "ullig.toml", *options, ranks=2)
    record, optimum = record_of(run), ANSWER["objective"]
    assert (run.returncode, record["status"]) == (0, "optimal")
    assert (record["method"], record["ranks"]) == ("ph", 2)
    assert record["gap"] <= 1e-4
    assert record["objective"] == pytest.approx(optimum, rel=1e-4)
    slack = 1e-6 * abs(optimum)
    assert record["objective"] - slack <= optimum <= record["bound"] + slack


def test_the_published_terms_and_shape():
    model, tree = published(), published_tree()
    assert np.bincount(tree.stage).tolist() == [1, 25, 50, 75, 100, 200]
    assert tree.time[-1] == 5 and set(tree["rate"]) == {0.04}
    assert (model.deposit, model.premium, model.death_benefit) == (1000, 0, 80_000)
    assert model.guarantee_rate == 0.02
    listed = re.findall(r"\[0\.00.*?\]", PUBLISHED.read_text())
    assert 1000 * np.array([json.loads(text) for text in listed]) == pytest.approx(
        np.array(list(DEATHS_PER_1000.values()))
    )


def test_the_cover_of_the_four_published_clients():
    costs, objectives = {}, []
    for client, rates in DEATHS_PER_1000.items():
        model = published(death_probabilities=[rate / 1000 for rate in rates])
        result = model.program(published_tree()).solve("ef")
        costs[client] = model.summary(result)["Expected term cover for the coming period"]["cost"]
        objectives.append(result.objective)
    assert costs["woman of 30"][0] == pytest.approx(24.1, abs=0.05)
    assert [cost[4] for cost in costs.values()] == pytest.approx([0] * 4, abs=1e-6)
    assert (np.diff(objectives) < 0).all()


def test_expected_shortfall_rises_with_the_guarantee_and_falls_with_the_bond_rate():
    table = published().shortfall_by_rates(
        published_tree(), guarantee_rates=[0.02, 0.03, 0.04, 0.05], bond_rates=[0.04, 0.06, 0.08]
    )
    shortfall, objective = (table[key].unstack() for key in ("shortfall", "objective"))
    assert (np.diff(objective, axis=0) < 0).all() and (np.diff(objective, axis=1) > 0).all()
    assert (np.diff(shortfall, axis=1) < 0).all()
    assert (np.diff(shortfall[[0.04, 0.06]], axis=0) > 0).all()
    # A bond at 8% meets each of these guarantees, so hardly any shortfall is left to rise.
    assert shortfall[0.08].max() < 1


@pytest.mark.parametrize(("name", "sound"), [("", False), ("-sound", True), ("-su2001", True)])
def test_only_the_published_tree_admits_arbitrage_and_warns_of_it(name, sound, caplog):
    program = read_study(REPOSITORY / "models" / f"ullig{name}.toml").program()
    assert find_arbitrage(program.tree).empty == sound
    assert ["admits arbitrage" in text for text in caplog.messages] == ([] if sound else [True])
