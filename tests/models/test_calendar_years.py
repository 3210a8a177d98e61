"""Bundled models count calendar years from the root, and refuse periods that cannot be years."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_recipe, read_study
from stochalm.models import GjensidigeTAA, InnoALM, RussellYasuda
from stochalm.report._outlook import Outlook
from stochalm.trees import mortality_tree, tensor_product
from tests.models.test_bundled_studies import SMALLER
from tests.support import TREE_STUDIES

# The last study of each model.
STUDIES = {tomllib.loads(path.read_text())["model"]: path for path in TREE_STUDIES}
SLOW = {"gjensidige", "gjensidige-saa", "russell-yasuda-company"}


def timed(tree, time):
    keys = tree.keys()
    data = {key: tree[key] for key in keys}
    return Tree(tree.parent, tree.conditional_probability, time=time, data=data, labels=tree.labels)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in STUDIES]
)
def test_every_model(name):
    path = STUDIES[name]
    study = read_study(path)
    if branching := next((SMALLER[stem] for stem in SMALLER if path.stem.startswith(stem)), None):
        recipe = path.parent / tomllib.loads(path.read_text())["tree"]
        tree = read_recipe(recipe, branching=branching).generate()
    else:
        tree = study.tree()
    model = study.model
    plain, dated = (model.program(timed(tree, tree.time + year)).solve("ef") for year in (0, 2025))
    assert dated.tree.time[0] == 2025
    assert dated.objective == pytest.approx(plain.objective, rel=1e-8)
    pd.testing.assert_series_equal(Outlook(dated).years, Outlook(plain).years)
    expected = model.summary(plain)
    for title, table in model.summary(dated).items():
        pd.testing.assert_frame_equal(table, expected[title], atol=1e-5)

    in_minutes = timed(tree, tree.time * 60 * 24 * 365)
    if isinstance(model, RussellYasuda | GjensidigeTAA):  # Their equations have no time.
        assert model.program(in_minutes).solve("ef").objective == pytest.approx(plain.objective)
    else:
        with pytest.raises(InputError, match=r"days by 365|not one year after"):
            model.program(in_minutes)


def one_period(start):
    return Tree([-1, 0], time=[start, start + 1], data={"return": {"a": [np.nan, 0.2]}})


def test_each_tree_of_a_program_has_its_own_start():
    program = InnoALM(initial_cash=100, transaction_cost=0).program(one_period(2025))
    for start, years in ((2030, 1), (0, 1), (0.5, 1.5)):
        objective = program.with_tree(one_period(start)).solve().objective
        assert objective == pytest.approx(120 / 1.05**years)


def test_a_product_with_a_tree_that_starts_at_0():
    assert tensor_product(one_period(2025), mortality_tree([0.1])).time.tolist() == [2025, 2026]
    with pytest.raises(InputError, match="same periods"):
        tensor_product(one_period(2025), Tree([-1, 0], time=[2030, 2031]))
