"""The simulated insurer against the program, and the capital study against closed forms."""

import re
from statistics import NormalDist

import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.models import DFA
from stochalm.models.dfa._simulation import Insurer
from stochalm.policies import CPPI, DFACapital, FixedMix, simulate
from stochalm.studies._bundled import copy_study
from stochalm.trees import columns_of, markets, tree_of_columns
from tests.cli.running import record_of, stochalm_here
from tests.models.dfa.dfa_insurers import INSURER, insurer_graph

MIX = {"cash": 0.2, "bonds": 0.5, "stocks": 0.3}
VOLUMES = {"home": 80, "casualty": 50}


def by_rules(model, policy, target=110):
    program = model.program(insurer_graph(1, stop=0))
    insurer = Insurer(
        model=model, volumes=VOLUMES, cover={"storm": 1}, target_capital=target, horizon=3
    )
    run = simulate(insurer, policy, program.tree)
    return program, run, run.mean(run["opening_capital"][-1] + run["owners_account"][-1])


def test_the_horizon_counts_from_the_start_of_calendar_years():
    model, policy = DFA(**INSURER), FixedMix(weights=MIX)
    program, run, _ = by_rules(model, policy)
    tree = program.tree
    dated = tree_of_columns(
        tree.parent, tree.conditional_probability, tree.time + 2025, tree.labels, columns_of(tree)
    )
    insurer = Insurer(
        model=model, volumes=VOLUMES, cover={"storm": 1}, target_capital=110, horizon=3
    )
    assert simulate(insurer, policy, dated)["wealth"] == pytest.approx(run["wealth"])


def test_the_program_held_to_a_fixed_mix_keeps_the_same_books_as_the_simulation():
    lines = {
        name: line | dict.fromkeys(("min_volume", "max_volume"), VOLUMES[name])
        for name, line in INSURER["lines"].items()
    }
    forced = {
        "lines": lines,
        "limits": [{"assets": [asset], "min": share} for asset, share in MIX.items()],
        "treaties": {"storm": {"book": {"home": 100}, "attachment": 70, "limit": 80, "price": 0}},
        "max_dividend": 0, "max_injection": 0, "max_leverage": 20, "capital_cost": 0.01,
        "initial_holdings": {"cash": 30, "bonds": 290, "stocks": 40},
    }  # fmt: skip
    program, _, surplus = by_rules(DFA(**INSURER | forced), FixedMix(weights=MIX))
    assert surplus == pytest.approx(program.solve("ef").objective, rel=1e-8)


@pytest.mark.parametrize(
    "policy",
    [
        FixedMix(weights=MIX),
        FixedMix(weights="bonds"),
        CPPI(multiplier=0.65, risky="stocks", safe="bonds"),
    ],
)
def test_the_free_optimum_is_at_least_as_good_as_a_rule_on_the_same_tree(policy):
    program, run, surplus = by_rules(DFA(**INSURER), policy)
    assert surplus <= program.solve("ef").objective
    opening, capital = run["opening_capital"][:-1], (run["wealth"] - run["liability"])[:-1]
    assert opening.min() < 110 < opening.max()
    assert capital == pytest.approx(np.maximum(110, opening - 25))
    if isinstance(policy, CPPI):
        assert run.weights["stocks"] * run["wealth"][:-1] == pytest.approx(0.65 * capital)


def test_the_rules_write_only_what_capital_allows_and_pay_for_what_they_raise():
    model = DFA(**INSURER | {"max_leverage": 0.5, "max_injection": 10, "discount_rate": 0})
    _, run, _ = by_rules(model, FixedMix(weights=MIX), target=500)
    assert run["volume.home"][0] + run["volume.casualty"][0] == pytest.approx(0.5 * (100 + 10))
    assert run["cover.storm"][0] == pytest.approx(run["volume.home"][0] / 100)
    assert run["owners_account"][0] == pytest.approx(-10.8)


def normal_study(**changes):
    """Two independent lines with normal losses, of deviations 30 and 40, and no interest."""
    columns = ["return.cash", "loss_ratio.a", "loss_ratio.b"]
    market = markets.Normal(columns=columns, mean=[0, 0.6, 0.7], std=[0, 0.03, 0.04])
    line = {"expense_ratio": 0.29, "min_volume": 1000, "max_volume": 1000}
    model = DFA(
        initial_holdings={"cash": 500}, lines={"a": line, "b": line}, max_leverage=4,
        discount_rate=0,
    )  # fmt: skip
    tree = Tree.from_branching([1]).with_data(
        {"return": {"cash": [0, 0]}, "loss_ratio": {"a": [0, 0.6], "b": [0, 0.7]}}
    )
    return DFACapital(**{"plan": model.program(tree), "market": market} | changes)


def test_normal_losses_are_allocated_by_their_covariance():
    found = normal_study(paths=100_000, hurdle_rate=0.1).run()
    table = found.tables["Capital by division, for the first year"].loc[["a", "b", "firm"]]
    tail, profit = NormalDist().pdf(NormalDist().inv_cdf(0.99)) / 0.01, np.array([110, 10, 120])
    allocated = tail * np.array([900, 1600, 2500]) / 50 - profit
    assert table["allocated capital"].to_numpy() == pytest.approx(allocated, abs=2.5)
    assert table["CVaR alone"].to_numpy() == pytest.approx(
        tail * np.array([30, 40, 50]) - profit, abs=2.5
    )
    assert table["value added"].to_numpy() == pytest.approx(profit - 0.1 * allocated, abs=0.7)
    assert found.figures["diversification_benefit"] == pytest.approx(20 * tail, abs=2.5)
    error = found.figures["required_capital_error"]
    assert abs(found.figures["required_capital"] - allocated[2]) < 3 * error < 3


def test_a_simulated_treaty_is_priced_without_foresight():
    model = DFA(**INSURER)
    tree = Tree.from_networkx(insurer_graph(1, stop=0))
    paths = DFACapital(plan=model.program(tree), scenarios=tree)._paths()
    first, second = tree.at_stage(1), tree.at_stage(2)
    recovery = np.clip(100 * tree["loss_ratio"]["home"][second] - 70, 0, 80)
    worth = tree.path_probability[second] @ (recovery / (1 + tree["return"]["cash"][second]))
    assert worth > 0
    assert paths["insurer"]["price"]["storm"][first] == pytest.approx(1.1 * worth)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rivals": {"x": {"volumes": {"a": 5}}}}, "rivals.x.volumes.a: give a volume within"),
        ({"rivals": {"x": {"cover": {"storm": 1}}}}, "rivals.x.cover.storm: the plan has no"),
        ({"rivals": {"x": {"investment": {"kind": "fixed-mix", "weights": "gold"}}}}, "rivals.x:"),
        ({"market": markets.Normal(assets=["gold"], mean=[0], std=[0.1])}, "the plan's assets"),
        ({"hurdle_rate": 6}, "for 6% write 0.06"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        normal_study(paths=100, **changes).run()


def test_the_bundled_studies_solve_run_and_report(capfd, tmp_path):
    study = copy_study("dfa-capital", tmp_path)[0]
    recipe = tmp_path / "trees" / "dfa.toml"
    recipe.write_text(recipe.read_text().replace("[64, 16, 16]", "[16, 16]"))
    run = stochalm_here(capfd, "solve", tmp_path / "dfa.toml", "--out", tmp_path / "plan")
    assert run.returncode == 0 and "Business to write now" in run.stdout
    page = (tmp_path / "plan" / "report.html").read_text()
    assert "Expected premiums by line" in page and "below the rating" in page

    record = record_of(stochalm_here(capfd, "run", study, "--set", "paths=2000", "--json"))
    assert 0 < record["figures"]["value_at_risk"] < record["figures"]["required_capital"]
    run = stochalm_here(capfd, "run", study, "--set", "plan=dfa-capital.toml")
    assert run.returncode == 2 and 'no study of the model "dfa"' in run.stderr
