import numpy as np
import pytest

from stochalm import InputError, NoSolutionError, trees
from stochalm.actuarial import LifeTable
from stochalm.formats import read_study
from stochalm.models.prometeia._fund import BritishFund
from stochalm.models.prometeia._funding import (
    Financing,
    Funding,
    Shareholders,
    guarantee_cost,
    return_on_equity,
)
from stochalm.policies import FixedMix, Prometeia, PrometeiaUK, Simulation, simulate
from stochalm.trees.markets import Lognormal
from tests.support import REPOSITORY

RATES = {"guarantee_rate": 0.03, "riskless_rate": 0.03}
LAPSES = {"base": 0.05, "amplitude": 0.03, "slope": 40, "shift": 0.2, "inertia": 0.01}
MARKET = Lognormal(assets=["a", "b", "c"], mean=[0.05, 0.07, 0.1], std=[0.02, 0.05, 0.2])
ALL_IN = {"all": {"kind": "fixed-mix", "weights": "a"}}


def along(returns, periods=None, data=None, **keys):
    paths = trees.fan({"return": {"a": np.atleast_2d(returns)}, **(data or {})}, periods=periods)
    model = Prometeia(scenarios=paths, **RATES | keys)
    return model._simulate({"a": 1}, paths, model.guarantee_rate)


def test_two_periods_by_hand():
    run = along([0.10, -0.05], lapses=0.02)
    books = np.array([run[key][1:, 0] for key in ("liability", "wealth", "equity")]).T
    expected = [[1.0633, 1.1223, 0.0412], [1.073295, 1.121370, 0.119525]]
    assert books == pytest.approx(np.array(expected), abs=5e-7)
    assert return_on_equity(run) == pytest.approx([0.402218], abs=5e-7)
    assert guarantee_cost(run) == pytest.approx([0.072664], abs=5e-7)


def test_the_objective_is_not_concave():
    logs = np.log(return_on_equity(along([[-0.04], [-0.005], [0.03]])))
    assert logs == pytest.approx([-1.1777, -0.6586, 0], abs=5e-5)
    assert logs[1] < (logs[0] + logs[2]) / 2


def test_ruin_and_the_ratio_that_free_variables_would_inflate():
    assert np.sign(return_on_equity(along([[-0.2105], [-0.2106]]))).tolist() == [1, -1]
    assert return_on_equity(along([-0.40, 0.35])) == pytest.approx([0.0129], abs=5e-5)


def test_closed_forms_and_the_surplus_identity_on_random_paths():
    rng = np.random.default_rng(1)
    r, riskless, q = rng.normal(0.05, 0.1, (6, 8)), rng.uniform(0, 0.06, (6, 8)), rng.random(8) / 9
    table = LifeTable(first_age=50, female=q.tolist())
    keys = {"life_table": table, "age": 50, "sex": "female", "riskless_rate": None}
    run = along(r, data={"riskless_return": riskless}, lapses=0.02, **keys)

    def later(rates):  # the growth from the end of each period to the horizon
        return (1 + rates).prod(axis=1, keepdims=True) / (1 + rates).cumprod(axis=1)

    leaving, credit = 1 - (1 - q) * 0.98, 1.03 + np.maximum(0.85 * r - 0.03, 0)
    liability = ((1 - leaving) * credit).cumprod(axis=1)
    before = np.hstack([np.ones((6, 1)), liability[:, :-1]])
    top_ups = np.maximum(0.03 - 0.85 * r, 0) * before
    equity = 0.04 * (1 + riskless).prod(axis=1) + (top_ups * later(riskless)).sum(axis=1)
    flows = top_ups - leaving * credit * before
    assets = 1.04 * (1 + r).prod(axis=1) + (flows * later(r)).sum(axis=1)
    for key, closed in {"liability": liability[:, -1], "equity": equity, "wealth": assets}.items():
        assert run[key][-1] == pytest.approx(closed, abs=1e-14)
    surplus = (run["wealth"] - run["liability"]).T
    assert surplus[:, 1:] == pytest.approx(surplus[:, :-1] * (1 + r) + 0.15 * r * before, abs=1e-14)


@pytest.mark.parametrize(("against", "own"), [("guarantee", 0.03), ("credited", 0.085)])
def test_lapses_follow_the_competitors_advantage(against, own):
    run = along(
        [0.1], lapses=LAPSES | {"against": against}, benchmark_rate=0.06, death_probability=0.01
    )
    lapsing = 0.05 + 0.03 * np.arctan(40 * (0.06 - own - 0.01) - 0.2)
    assert run["liability"][1, 0] == pytest.approx(1.085 * 0.99 * (1 - lapsing))


def test_short_periods_convert_the_yearly_rates():
    table = LifeTable(first_age=60, male=[0.1, 0.2])
    run = along([0] * 3, periods=[0.75, 0.5, 0.25], lapses=0.02, life_table=table, age=60)
    assert run["liability"][-1, 0] == pytest.approx((1.03 * 0.98) ** 1.5 * 0.9 * 0.8**0.5)
    assert run["riskless"][-1, 0] == pytest.approx(1.03**1.5)


def financing(surplus, cost, riskless, **funding):
    """Ten years that end with this surplus, after top-ups of this present value."""
    growth = np.outer((1 + riskless) ** np.arange(11), np.ones(len(cost)))
    equity = np.vstack([0.04 * growth[:-1], (0.04 + np.array(cost)) * growth[-1]])
    states = {"liability": growth * 0 + 1, "riskless": growth, "equity": equity}
    run = Simulation(
        time=np.arange(11.0),
        probability=np.full(len(cost), 1 / len(cost)),
        weights={},
        _states=states | {"wealth": growth * 0 + 1 + surplus},
    )
    return Financing(run, Funding(**funding), Shareholders(exponent=0, tax_rate=0.51))


def test_table_3_from_its_three_fitted_constants():
    table = financing([1.654280], [0.141663], 5.673380**0.1 - 1.02, charge_is_income=False)
    printed = {(0, 0): 0.121125, (0.5, 0.09): 0.183968, (1, 0.05): 0.169327, (3, 0.02): 0.183064}
    for (leverage, charge), entry in printed.items():
        assert table.net_return(leverage, charge) == pytest.approx(entry, abs=6e-7)
    for last, charge in ((3, 0.02), (1.25, 0.09)):
        assert np.isnan(
            [table.net_return(last + step, charge) for step in (0, 0.125)]
        ).tolist() == [
            False,
            True,
        ]


def test_borrowing_as_needed_by_hand():
    keys = {"debt": "short-term", "fixed_costs": 0.01}
    table = financing([0.5, 0.8], [0.2, 0.02], 0.03, **keys)
    equity = (0.2 + 0.04 - 0.05) / 2
    income = np.array([0.5 - (0.2 - 0.05 - (equity - 0.04)) * 1.05**10, 0.8]) + 0.04 * 1.03**10
    expected = 0.49 * (np.sqrt(np.prod(income / equity)) ** 0.1 - 1)
    assert table.net_return(1, 0.05) == pytest.approx(expected)
    assert table.losing_chance(1, 0.05) == np.mean(0.49 * income / 1.09**10 < equity) == 0.5
    assert np.isnan(financing([0.05, 0.8], [0.2, 0.02], 0.03, **keys).net_return(1, 0))


def test_the_fair_charge_breaks_even_on_the_path_at_the_confidence():
    table = financing(np.linspace(0.2, 1.1, 10), [0.2] * 10, 0.03, confidence=0.8)
    kept = 0.49 / 1.09**10  # kept (0.4 + C 1.03^10) = 0.24 - C on the third worst path
    assert table.fair_charge(0) == pytest.approx((0.24 - 0.4 * kept) / (1 + kept * 1.03**10))
    assert np.isnan(table.fair_charge(6))


@pytest.mark.parametrize("exponent", [0, -2, 0.5])
def test_no_mix_on_a_fine_grid_beats_the_search(exponent):
    limits = [{"assets": ["b", "c"], "min": 0.3}]
    model = Prometeia(market=MARKET, paths=100, risk_aversion=1 - exponent, limits=limits, **RATES)
    paths, fresh = model._samples()
    mix = list(model._best_mix(paths, fresh, 0.03).parameters.values())
    grid = [(a, 1 - a - c, c) for a in np.linspace(0, 0.7, 36) for c in np.linspace(0, 0.15, 31)]
    returns = np.array([mix, *grid]) @ np.array(list(paths["return"].values()))[:, 1:]
    surplus, liability, equity = 0.04, 1, 0.04
    for r in returns.reshape(-1, 10, 100).swapaxes(0, 1):
        surplus = surplus * (1 + r) + 0.15 * r * liability
        equity = 1.03 * equity + np.maximum(0.03 - 0.85 * r, 0) * liability
        liability = liability * np.maximum(1 + 0.85 * r, 1.03)
    ratio = np.maximum(surplus / equity, 1e-9)
    utility = (ratio**exponent / exponent if exponent else np.log(ratio)).mean(axis=1)
    assert mix[0] <= 0.7 + 1e-7 and utility[0] >= utility[1:].max() - 1e-6


def test_the_bundled_study():
    smaller = {"paths": 200, "other_guarantee_rates": [0.01, 0.07]}
    found = read_study(REPOSITORY / "models/prometeia.toml", overrides=smaller).run()
    results, compared = found.tables["Its results by guarantee"], found.tables["Policies compared"]
    assert results["cost %"].is_monotonic_increasing
    assert results["net return %"].is_monotonic_decreasing
    assert found.tables["Best mix by guarantee"]["foreign_stocks %"].max() <= 10 + 1e-5
    assert compared.loc["best mix", "net return %"] > compared.loc["90/10", "net return %"]
    figures = found.figures
    assert figures["net_return"] == pytest.approx(
        0.49 * (figures["certainty_equivalent"] ** 0.1 - 1)
    )
    assert figures["net_return"] != figures["net_return_in_search"]
    assert "local" in found.notes[0] and "fresh paths" in found.notes[0]


def test_given_scenarios_are_halved_with_their_probabilities(tmp_path):
    rows = [
        f"{path};{year};{(path + 1) / 55};{0.02 + path * year / 200};0.04".replace(".", ",")
        for path in range(10)
        for year in (1, 2)
    ]
    (tmp_path / "p.csv").write_text("\n".join(["path;time;probability;return.a;return.b", *rows]))
    study = 'model = "prometeia"\n[parameters]\nriskless_rate = 0.03\n'
    (tmp_path / "s.toml").write_text(study + 'scenarios = {file = "p.csv", decimal = ","}')
    study = read_study(tmp_path / "s.toml")
    halves = study.model._samples()
    numbers = [np.round((half["return"]["a"][1:6] - 0.02) * 200) for half in halves]
    assert sorted(np.concatenate(numbers)) == list(range(10))
    for half, paths in zip(halves, numbers, strict=True):
        assert half.path_probability[1:6] == pytest.approx((paths + 1) / (paths + 1).sum())
    assert any("random half" in note for note in study.run().notes)


def test_a_mix_that_cannot_avoid_ruin_is_no_answer():
    market = Lognormal(assets=["a"], mean=[0.05], std=[0.4])
    with pytest.raises(NoSolutionError, match="loses the whole surplus"):
        Prometeia(market=market, paths=50, **RATES).run()


def test_the_british_variant_by_hand():
    paths = trees.fan({"return": {"a": [[0.1, -0.2, 0.5]]}, "benchmark_rate": [[0.07, 0.06, 0.02]]})
    model = PrometeiaUK(
        scenarios=paths, terminal_bonus_share=0.9, lapses=0.1, policies=ALL_IN, **RATES
    )
    run = simulate(
        BritishFund(model, 0.03, model._staying_alive(paths)), FixedMix(weights="a"), paths
    )
    assets, liability, bonus, gap, shortfall = 1.04, 1, 0, 0, 0
    for r, long in ((0.1, 0.07), (-0.2, 0.06), (0.5, 0.02)):
        owed = liability * 1.03 * (1 + max(bonus, 0))
        liability, assets = 0.9 * owed, assets * (1 + r) - 0.1 * owed
        bonus = (bonus + max(long - 0.03, 0) / 1.03) / 2 - max(liability / assets - 1, 0) / 4
        before, gap = gap, max(1.04 * liability - assets, 0)
        shortfall = 1.03 * shortfall + max(gap - before, 0)
    ends = [run[key][-1, 0] for key in ("wealth", "liability", "bonus", "shortfall")]
    assert ends == pytest.approx([assets, liability, bonus, shortfall]) and shortfall > 0
    expected = 0.1 * (assets - liability) / (0.04 * 1.03**3)
    assert model.run().figures["mean_return_on_equity"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"guarantee_rate": 4}, "write 0.04"),
        ({"market": Lognormal(assets=["a"], mean=[0.99], std=[0.01])}, "market: .* as fractions"),
        ({"equity_ratio": 0}, "equity_ratio"),
        ({"riskless_rate": None}, "riskless_rate: give this key"),
        ({"lapses": LAPSES}, "benchmark_rate: give this key"),
        ({"lapses": {"base": 0.02}}, "lapses.amplitude: this key is required"),
        ({"age": 40}, "life_table: life_table and age"),
        ({"market": None}, "either this or scenarios"),
        ({"stocks": ["cc"]}, 'did you mean "c"'),
        ({"limits": [{"assets": ["a", "b", "c"], "max": 0.5}]}, "no portfolio meets"),
        ({"rivals": {"x": {"kind": "fixed-mix", "weights": "z"}}}, 'rivals.x: .* holds "z"'),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        Prometeia(**{"market": MARKET, "paths": 20, "years": 2} | RATES | keys).run()
