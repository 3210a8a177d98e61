"""Reports and plots of a policy, on the endless store whose solution is known."""

import numpy as np
import pytest

import stochalm
from stochalm import report
from stochalm.formats import read_study
from stochalm.report._outlook import Outlook
from stochalm.report._state_response import state_responses
from tests.report.pages import Page
from tests.support import STORED


@pytest.fixture(scope="module")
def result():
    return read_study(
        STORED / "study-1-graph" / "store.toml", overrides={"solve.paths": 200}
    ).solve()


def test_the_decision_and_the_marginal_value_by_state(result):
    data, decision, worth = state_responses(Outlook(result), result.policy)
    price = {"At node 1, the data are price = 1.": 1, "At node 1, the data are price = 3.": 3}[data]
    stock = decision.frame.index.to_numpy()
    assert (stock[0], stock[-1], list(decision.frame)) == (0, 1, ["buy"])
    np.testing.assert_allclose(decision.frame["buy"], 1 + (price == 1) - stock, atol=1e-9)
    np.testing.assert_allclose(worth.frame, -0.8 * 2)


def test_fans_end_where_few_paths_are_left(result):
    reaching = np.bincount(result.tree.stage)[1:]
    shown = report.plot_wealth(result, roles={"wealth": "stock"}).axes[0].lines[0].get_xdata()
    assert reaching[-1] < 10 and list(shown) == list(range(1 + np.sum(reaching >= 10)))


def test_convergence_is_drawn_from_the_result(result):
    bound, _, final = report.plot_convergence(result).axes[0].lines
    np.testing.assert_array_equal(bound.get_ydata(), result.history["bound"].dropna())
    assert final.get_xydata().tolist() == [[result.iterations, pytest.approx(8)]]
    with pytest.raises(stochalm.InputError, match="no history"):
        report.plot_convergence(result.policy.simulate(2))


def test_paths_that_were_only_followed_prove_nothing(result, tmp_path):
    tree = stochalm.Tree([-1, 0, 0, 1, 1], data={"price": [1.5, 1.2, 2, 4, 5]})
    report.write_report(result.policy.follow(tree), tmp_path / "followed.html")
    text = Page((tmp_path / "followed.html").read_text()).text
    assert "shown on 3 paths" in text and "They prove nothing about the optimum" in text
    assert "Proved" not in text and "confidence" not in text
