"""The bundled Russell-Yasuda studies against the published set-up."""

import numpy as np
import pytest

from stochalm.formats import read_recipe, read_study
from stochalm.trees import find_arbitrage
from tests.cli.running import stochalm_here
from tests.support import REPOSITORY

MODELS = REPOSITORY / "models"


def test_the_company_has_the_published_shape():
    result = read_study(MODELS / "russell-yasuda-company.toml").solve()
    tree = result.tree
    assert result.status == "optimal"
    assert np.bincount(tree.stage).tolist() == [1, 8, 32, 128, 256, 256]
    assert np.unique(tree.time).tolist() == [0, 0.25, 1, 2, 5, 6]
    assert len(tree["price_return"]) == 7
    assert len({account for account, _, _ in result.root["holdings"]}) == 5
    holdings = result.frame("holdings").groupby("stage").first().iloc[:, 2:]
    assert holdings.notna().sum(axis=1).tolist() == [59, 59, 59, 29, 29]


def test_the_larger_study_has_ten_periods_and_2048_scenarios(caplog):
    tree = read_study(MODELS / "russell-yasuda-ten-periods.toml").program().tree
    assert (tree.stages - 1, tree.scenarios) == (10, 2048)
    assert "were matched" in caplog.text and "one by one" not in caplog.text


@pytest.mark.parametrize("name", ["", "-company", "-ten-periods"])
def test_only_nodes_with_fewer_than_four_children_admit_arbitrage(name):
    tree = read_recipe(REPOSITORY / "trees" / f"russell-yasuda{name}.toml").generate()
    assert find_arbitrage(tree)["stage"].min() == 3
    assert np.bincount(tree.parent[1:])[tree.at_stage(3)].max() == 2


@pytest.mark.parametrize("name", ["", "-company"])
def test_the_command_prints_an_insurers_summary(capfd, name):
    study = MODELS / f"russell-yasuda{name}.toml"
    run = stochalm_here(capfd, "solve", study, "--branching", "4-4-1-1-1")
    assert run.returncode == 0
    assert "Expected balance sheet by stage" in run.stdout and "interest credited" in run.stdout
