"""The reference study, the printed views, and the chain from strategy to tactics."""

import functools
import json
import tomllib

import numpy as np
import pytest

from stochalm import InputError
from stochalm.formats import read_recipe, read_study
from stochalm.models.gjensidige._tactical import instruments_of
from stochalm.studies._bundled import copy_study
from tests.cli.running import record_of, stochalm
from tests.support import REFERENCE, REPOSITORY

ANSWER = json.loads((REFERENCE / "answers.json").read_text())["gjensidige-taa"]
MODELS, TREES = REPOSITORY / "models", REPOSITORY / "trees"

# Høyland and Wallace (2007): mean %, deviation %, skewness, kurtosis, and the future's rate.
VIEWS = {
    "money_us_sep02": (2.75, 0.5, 0.3, 4, 2.67),
    "money_us_sep03": (4.51, 0.6, -0.3, 4, 4.61),
    "money_europe_sep02": (3.59, 0.4, 0, 4, 3.68),
    "bonds_us": (5.1, 0.45, 0.5, 3.5, 4.99),
    "bonds_japan": (1.6, 0.35, 0.4, 3.5, 1.53),
    "bonds_uk": (5.1, 0.55, 0.4, 3.5, 4.98),
    "bonds_germany": (5.1, 0.5, 0.2, 3.5, 5.05),
    "bonds_sweden": (5.48, 0.6, 0.4, 3.5, 5.45),
    "equity_us": (5.5, 9, 0.6, 3.8),
    "equity_japan": (4, 15, 0.6, 3.8),
    "equity_uk": (6, 10, 0.6, 3.8),
    "equity_germany": (5.9, 12, 0.6, 3.8),
    "equity_norway": (6.8, 9, 0.6, 3.8),
    "equity_sweden": (6, 14, 0.6, 3.8),
    "oil": (-0.5, 20, -0.15, 4.5),
    "commodities": (1, 12.5, 0, 4),
}


def toml(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


@functools.cache
def views(outcomes=2000, seed=None):
    return read_recipe(TREES / "gjensidige-taa.toml", branching=[outcomes], seed=seed).generate()


@pytest.mark.parametrize("method", ["auto", "ef", "tree"])
def test_the_reference_study(method):
    result = read_study(REFERENCE / "gjensidige-taa.toml").program().solve(method)
    assert result.status == "optimal" and method in ("auto", result.method)
    assert result.objective == pytest.approx(ANSWER["objective"], rel=1e-6)
    positions = {f"positions.{name}": held for name, held in result.root["positions"].items()}
    assert positions == pytest.approx(ANSWER["root"], abs=0.01)


def by_hedging_on_two_ranks(study, *options):
    options = ["--method", "ph", "--gap", "1e-4", "--time-limit", "90", "--json", *options]
    record = record_of(stochalm("solve", study, *options, ranks=2))
    assert (record["status"], record["method"], record["ranks"]) == ("optimal", "ph", 2)
    assert record["gap"] <= 1e-4
    return record


@pytest.mark.slow
def test_the_reference_study_by_hedging_on_two_ranks():
    record, optimum = (
        by_hedging_on_two_ranks(REFERENCE / "gjensidige-taa.toml"),
        ANSWER["objective"],
    )
    assert record["objective"] == pytest.approx(optimum, rel=1e-4)
    assert record["objective"] - 1e-6 * optimum <= optimum <= record["bound"] + 1e-6 * optimum


@pytest.mark.parametrize(("state", "chance"), [("normal", 0.9), ("crash", 0.1)])
def test_each_state_has_its_own_views_exactly(state, chance):
    tree, stated = views(), toml(TREES / "gjensidige-taa.toml")["market"]["regimes"][state]
    inside = (tree["regime"] == state) & tree.is_leaf
    values = np.array([(tree["yield"] | tree["return"])[name][inside] for name in VIEWS])
    assert tree.path_probability[inside] == pytest.approx(chance / inside.sum())
    mean, std = values.mean(axis=1), values.std(axis=1)
    standard = (values - mean[:, None]) / std[:, None]
    found = np.column_stack([mean, std, (standard**3).mean(axis=1), (standard**4).mean(axis=1)])
    expected = np.array([view[:4] for view in VIEWS.values()]) / [100, 100, 1, 1]
    if state == "crash":
        expected = np.column_stack([stated[key] for key in ("mean", "std", "skewness", "kurtosis")])
    assert found == pytest.approx(expected, abs=1e-6)
    assert np.corrcoef(values) == pytest.approx(np.array(stated["correlation"]), abs=1e-9)


def test_the_futures_have_the_printed_rates():
    futures = toml(MODELS / "gjensidige-taa.toml")["parameters"]["futures"]
    printed = {name: view[4] / 100 for name, view in VIEWS.items() if len(view) == 5}
    assert {name: future["rate"] for name, future in futures.items()} == pytest.approx(printed)


def test_the_tactical_tree_is_stable_in_and_out_of_sample():
    study, large = read_study(MODELS / "gjensidige-taa.toml"), views(20_000, seed=99)
    returns = instruments_of(study.model, large).returns(large)
    optima, values = [], []
    for seed in range(10, 14):
        result = study.program(views(seed=seed)).solve()
        gain = sum(held * returns[name][1:] for name, held in result.root["positions"].items())
        gain -= result.root["trading_cost"]
        short = np.maximum(-gain, 0)
        optima.append(result.objective)
        values.append(large.path_probability[1:] @ (0.6 * gain - 0.4 * (short + short**2)))
    assert np.ptp(optima) < 0.1 * np.mean(optima)
    assert np.ptp(values) < 0.01 * np.mean(values)
    assert np.mean(values) == pytest.approx(np.mean(optima), rel=0.05)


def test_a_crash_is_likelier_after_a_crash():
    tree = read_study(MODELS / "gjensidige-saa.toml").tree()
    crash = (tree["regime"] == "crash")[1:] * tree.conditional_probability[1:]
    chances = np.bincount(tree.parent[1:], crash)
    assert chances == pytest.approx(np.where(tree["regime"][~tree.is_leaf] == "crash", 0.2, 0.08))


def chain(**overrides):
    study = read_study(MODELS / "gjensidige.toml", overrides=overrides)
    result = study.program(views(400)).solve()
    assert result.status == "optimal"
    return result, study.summary(result)


def test_the_strategy_sets_the_benchmark_and_the_overlay_spends_its_risk():
    strategy = read_study(MODELS / "gjensidige-saa.toml").solve()
    held, year = strategy.root["holdings"], strategy.frame("profit").query("stage == 1")
    deviation = np.cov(year.profit, aweights=year.probability, ddof=0) ** 0.5
    result, tables = chain()
    root, gains = result.root, result.frame("gain")

    assert root["strategic_holdings"] == pytest.approx(held, abs=1e-3)
    assert root["benchmark"]["equity_us"] == pytest.approx(0.45 * held["stocks_foreign"], abs=1e-3)
    assert root["risk_budget"] == pytest.approx(0.2 * deviation * 0.25**0.5, rel=1e-4)
    spent = np.cov(gains.gain, aweights=gains.probability, ddof=0) ** 0.5
    assert spent == pytest.approx(root["risk_budget"], rel=1e-4)
    together = tables["Positions"].together[list(root["benchmark"])]
    assert together.min() == pytest.approx(0, abs=1e-6)

    thinner = chain(**{"strategic.initial_reserve": 105})[0].root
    assert thinner["risk_budget"] < 0.9 * root["risk_budget"]


def test_the_overlay_keeps_to_the_legal_limit_on_stocks():
    root = chain(**{"strategic.max_stocks": 0.19})[0].root
    stocks = [held for name, held in root["strategic_holdings"].items() if "stocks" in name]
    bought = [held for name, held in root["positions"].items() if "equity" in name]
    assert sum(stocks) + sum(bought) == pytest.approx(19, abs=1e-4)


@pytest.mark.slow
def test_a_copied_chain_is_the_same_on_two_ranks(tmp_path):
    record = by_hedging_on_two_ranks(copy_study("gjensidige", tmp_path)[0], "--branching", "400")
    alone = chain()[0]
    assert record["root"]["alpha"] == pytest.approx(alone.root["alpha"], rel=1e-9)
    assert record["objective"] == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (
            "strategic.guarantee_rate",
            3.8,
            "parameters.strategic.guarantee_rate: 3.8 is not a fraction",
        ),
        ("strategic.stocks", ["gold"], "parameters.strategic.stocks.gold: the tree has no asset"),
        ("tactical.upper", {"gold": 1}, "parameters.tactical.upper.gold: the tree has no asset"),
        ("tactical.tracking_error", 1, "tactical.tracking_error: the strategy sets this"),
        ("tactical.quadratic_cost", 0, "parameters.tactical.quadratic_cost: without it"),
        ("exposures.money", {"gold": 1}, "exposures.money.gold: the tree has no asset"),
        ("exposures.mony", {"oil": 1}, 'did you mean "money"'),
        ("exposures.money", {"oil": 1, "bonds_us": 1}, "the shares sum to 2"),
        ("strategic_tree", "absent.toml", "parameters.strategic_tree: there is no file"),
        ("strategic_tree", 3, "give the path of a file in quotes"),
    ],
)
def test_a_fault_in_the_chain_is_placed_in_its_part(key, value, message):
    with pytest.raises(InputError) as raised:
        chain(**{key: value})
    assert message in str(raised.value)
