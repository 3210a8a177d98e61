import numpy as np
import pytest

from stochalm import InputError, trees
from stochalm.formats import read_study
from stochalm.models.dutch_pension._fund import scores, turnover
from stochalm.models.dutch_pension._model import _first_policy, _simulate
from stochalm.policies import DutchPension
from tests.support import REPOSITORY

PLAN_A = {"actives": 175, "non_actives": 475, "salaries": 143, "equity": "e", "bonds": "b"}
RNG = np.random.default_rng(5)
DATA = {
    "return": {"e": RNG.normal(0.09, 0.3, (12, 15)), "b": RNG.normal(0.06, 0.05, (12, 15))},
    "inflation": {"prices": RNG.normal(0.02, 0.02, (12, 15)), "wages": RNG.random((12, 15)) / 15},
}
CHANCES = RNG.dirichlet(np.ones(12))
PATHS = trees.fan(DATA, probability=CHANCES)


def study(name="dutch-pension", **overrides):
    return read_study(REPOSITORY / f"models/{name}.toml", overrides=overrides)


def plan(paths=PATHS, policy=None, **keys):
    policies = {"base": policy or {"equity_share": 0.5}}
    return DutchPension(**{"scenarios": paths, "policies": policies} | PLAN_A | keys)


def books(path, indexation):
    """Rate, net rate, funding ratio and arrears in each year, one path at a time."""
    assets, actives, others, salaries, rate, arrears, rows = 780, 175, 475, 143, 0.1, 1, []
    draws = [column[path] for group in DATA.values() for column in group.values()]
    for equity, bonds, prices, wages in zip(*draws, strict=True):
        share = np.interp(assets / (actives + others), [1.05, 1.9], [0.2, 0.95])
        paid, accrued = 0.07 * others, actives + 0.1 * salaries
        assets = (assets + rate * salaries - paid) * (1 + share * equity + (1 - share) * bonds)
        actives, others = (
            0.89 * accrued * 1.04 * (1 + wages),
            (others - paid + 0.11 * accrued) * 1.04,
        )
        salaries, arrears = salaries * (1 + wages), arrears * (1 + max(prices, 0))
        affordable = min(max((assets - actives) / others, 1), arrears)
        granted = {"conditional": affordable, "full": arrears, "none": 1}[indexation]
        others, arrears = granted * others, arrears / granted
        ratio, refund, charged = assets / (actives + others), 0, rate
        if ratio < 1.2:
            rate = min(rate + 0.02, 0.2)
        elif ratio <= 1.4:
            rate += min(max(0.1 - rate, -0.02), 0.02)
        elif ratio <= 1.8:
            rate = max(rate - 0.02, 0)
        else:
            rate, refund = 0, assets - 1.8 * (actives + others)
        assets -= refund
        rows.append((charged, charged - refund / salaries, assets / (actives + others), arrears))
    return rows


@pytest.mark.parametrize("indexation", ["conditional", "full", "none"])
def test_the_scores_agree_with_books_kept_path_by_path(indexation):
    policy = {"equity_share": [0.2, 0.95], "funding_ratios": [1.05, 1.9], "indexation": indexation}
    model = plan(policy=policy, retiring_share=0.11, payout_share=0.07)
    rate, net, ratio, arrears = np.array([books(path, indexation) for path in range(12)]).T
    assert (net < 0).any() and (ratio < 0.99).any()

    def quantile(values, level):
        order = np.argsort(values, axis=None)
        mass = np.cumsum(np.tile(CHANCES, len(values))[order]) / len(values)
        return values.ravel()[order[np.searchsorted(mass, level)]]

    since = np.vstack([np.ones(12), arrears])
    expected = {
        "mean contribution": net.mean(axis=0) @ CHANCES,
        "mean funding ratio": ratio.mean(axis=0) @ CHANCES,
        "downside deviation": np.sqrt(np.minimum(ratio - 1, 0) ** 2 @ CHANCES).mean(),
        "underfunded": (ratio < 1 - 1e-9).mean(axis=0) @ CHANCES,
        "ever underfunded": (ratio.min(axis=0) < 1 - 1e-9) @ CHANCES,
        "in arrears": (arrears > 1).mean(axis=0) @ CHANCES,
        "above actuarial rate": (rate > 0.1 + 1e-9).mean(axis=0) @ CHANCES,
        "surplus at risk": 1 - quantile(ratio, 0.01),
        "contribution at risk": quantile(net[:-2] + net[1:-1] + net[2:], 0.95),
        "pension at risk": quantile(np.maximum(1 - since[:-3] / since[3:], 0), 0.95),
    }
    assert (model.run().tables["Scores, %"]["base"] / 100).to_dict() == pytest.approx(expected)


def test_the_printed_returns_needed_in_a_deficit():
    table = plan().run().tables["Return needed in a deficit"].round(1).to_numpy().T.tolist()
    assert table[0] == [4.4, 5.0, 5.7, 6.7, 8.0, 10.0, 13.3, 20.0, 40.0]
    assert table[1] == [6.2, 8.7, 11.7, 15.2, 19.5, 24.9, 32.3, 43.5, 64.8]


@pytest.mark.parametrize(
    ("sizes", "maturity", "cover"),
    [((175, 475, 143), 73, 5.5), ((425, 475, 621), 53, 1.7), ((175, 1450, 143), 89, 13.6)],
)
def test_the_printed_shape_of_each_plan(sizes, maturity, cover):
    figures = plan(**dict(zip(PLAN_A, sizes, strict=False))).run().figures
    assert round(100 * figures["maturity"]) == maturity
    assert round(figures["assets_to_salaries"], 1) == cover


def test_the_default_turnover_keeps_the_plan_in_shape():
    steady = {"prices": np.full((1, 9), 0.0275), "wages": np.full((1, 9), 0.0375)}
    paths = trees.fan({"return": dict.fromkeys("eb", np.full((1, 9), 0.1)), "inflation": steady})
    model = plan(paths)
    assert turnover(model) == pytest.approx((0.111, 0.073), abs=5e-4)
    assert turnover(plan(actives=425, salaries=621))[1] == pytest.approx(0.19, abs=5e-3)
    run = _simulate(model, _first_policy(model), paths)
    assert run["liability"][:, 0] == pytest.approx(650 * 1.0375 ** np.arange(10))


def test_plan_a_against_an_independent_program_and_the_printed_directions():
    model, hedged = study().model, study("dutch-pension-hedged").model
    paths = model._sample()
    found = {name: scores(_simulate(model, rules, paths)) for name, rules in model.policies.items()}
    base = found["base"]
    assert base["mean contribution"] == pytest.approx(0.064, abs=0.007)  # 3 standard errors
    assert base["mean funding ratio"] == pytest.approx(1.31, abs=0.015)
    assert base["underfunded"] == pytest.approx(0.10, abs=0.015)
    assert base["downside deviation"] == pytest.approx(0.033, abs=0.004)
    assert base["contribution at risk"] == pytest.approx(0.60)
    assert found["low_cap"]["contribution at risk"] == pytest.approx(0.45)

    def risk(fund, name, on):
        return scores(_simulate(fund, fund.policies[name].at_share(0.43), on))["downside deviation"]

    risks = [risk(hedged, "base", hedged._sample())]
    risks += [risk(model, name, paths) for name in ("base", "low_cap", "indexed")]
    assert risks == sorted(risks)


def test_the_searches_keep_the_limit_and_say_what_they_are_worth():
    search = {"points": 11, "iterations": 2, "ranges": {"contribution_step": [0.01, 0.04]}}
    model = study(paths=300, years=12, search=search).model
    found, (paths, fresh) = model.run(), model._samples()
    most = found.figures["most_equity"]
    within, beyond = (
        scores(_simulate(model, _first_policy(model).at_share(most + step), paths))
        for step in (0, 0.1)
    )
    assert within["downside deviation"] <= 0.02 < beyond["downside deviation"]
    fixed = found.tables["Most equity at a fixed share"]
    assert list(fixed.index) == ["base", "low_cap", "indexed"]
    rescored = scores(_simulate(model, _first_policy(model).at_share(most), fresh))[
        "downside deviation"
    ]
    assert fixed.loc["base", "downside deviation %"] == pytest.approx(100 * rescored)

    ladders = found.tables["The cheapest ladder, and the frontier of those tried"]
    assert (np.diff(ladders.filter(like="equity at"), axis=1) >= 0).all()
    assert ladders["contribution step %"].between(1, 4).all()
    cheapest = ladders.loc["cheapest", "mean contribution %"]
    assert cheapest == pytest.approx(100 * found.figures["cheapest_contribution"])
    assert cheapest < fixed.loc["base", "mean contribution %"]
    assert any("local" in note and "On fresh paths" in note for note in found.notes)


def test_a_limit_that_nothing_keeps_gives_no_figure():
    found = plan(
        search={"downside_limit": 1e-9, "points": 3, "iterations": 1}, funding_ratio=0.5
    ).run()
    assert found.figures["most_equity"] is found.figures["cheapest_contribution"] is None
    assert sum("kept the limits" in note for note in found.notes) == 2


def test_its_own_liabilities_given_back_give_the_same_fund():
    policy = {"equity_share": 0.5, "indexation": "full"}
    model = plan(policy=policy)
    run = _simulate(model, _first_policy(model), PATHS)
    given = {key: run[key][1:].T for key in ("actives", "non_actives")} | {
        "salaries": run["salaries"][:-1].T,
        "accrual_cost": 0.1 * run["salaries"][:-1].T,
        "benefits": turnover(model)[1] * run["non_actives"][:-1].T,
    }
    paths = trees.fan(DATA | given)
    model = plan(paths, policy, given_liabilities=True)
    assert _simulate(model, _first_policy(model), paths)["wealth"] == pytest.approx(run["wealth"])

    frozen = plan(paths, policy | {"indexation": "none"}, given_liabilities=True)
    prices = (1 + np.maximum(DATA["inflation"]["prices"], 0)).prod(axis=1)
    ends = _simulate(frozen, _first_policy(frozen), paths)["non_actives"][-1]
    assert ends == pytest.approx(given["non_actives"][:, -1] / prices)


def test_market_values_follow_the_nelson_siegel_curve():
    def rate(b0, b1, b2, m):
        return b0 + (b1 + b2) * (1 - np.exp(-m / 2.5)) / (m / 2.5) - b2 * np.exp(-m / 2.5)

    before, after, names = (0.04, -0.02, 0.01), (0.03, -0.01, 0.02), ("level", "slope", "curvature")
    data = {"return": {"e": [0], "b": [0]}, "inflation": {"prices": [0], "wages": [0]}}
    curve = {name: [value] for name, value in zip(names, after, strict=True)}
    paths = trees.fan(
        data | {"curve": curve}, root={"curve": dict(zip(names, before, strict=True))}
    )
    value = {"actives_duration": 20, "non_actives_duration": 1, "decay": 2.5}
    model = plan(paths, market_value=value, retiring_share=0, payout_share=0)
    run = _simulate(model, _first_policy(model), paths)
    growth = np.exp(20 * rate(*before, 20) - 19 * rate(*after, 19))
    assert run["actives"][1, 0] == pytest.approx((175 + 14.3) * growth)
    assert run["non_actives"][1, 0] == pytest.approx(475 * np.exp(rate(*before, 1)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policy": {"equity_share": 43}}, "write 0.43"),
        ({"policy": {"equity_share": [0.6, 0.3], "funding_ratios": [1, 2]}}, "never fall"),
        ({"policy": {"equity_share": [0.3, 0.6], "funding_ratios": [1]}}, "base.equity_share: it"),
        ({"policy": {"equity_share": [0.3, 0.6]}}, "give both, or neither"),
        ({"policy": {"equity_share": 0.3, "raise_below": 1.5}}, "put it between"),
        ({"policy": {"investment": {"kind": "buy-and-hold", "weights": "x"}}}, "policies.base: at"),
        ({"search": {"ranges": {"raise_below": [1, 1.5]}}}, "search.ranges.cut_above"),
        ({"search": {"ranges": {"max_contribution_rate": [0.3, 0.1]}}}, "least first"),
        ({"salaries": 143e6}, "same unit"),
        ({"years": 10}, "the scenarios settle this"),
        ({"equity": "stocks"}, 'no asset "stocks"'),
        ({"given_liabilities": True}, '"actives" is needed'),
        ({"paths": trees.fan({"return": DATA["return"]})}, '"inflation.prices" is needed'),
        ({"paths": trees.fan(DATA, periods=[0.5] * 15)}, "periods of one year"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        plan(**keys).run()
