"""The tactical model against closed forms, a direct minimisation and the printed example."""

import numpy as np
import pytest
from scipy import optimize, stats

from stochalm import InputError, Tree
from stochalm.models import GjensidigeTAA

FUTURES = {"bund": {"rate": 0.05, "duration": 7}}
OPTIONS = {
    "put": {"underlying": "stocks", "kind": "put", "strike": 0.95, "premium": 0.01},
    "call": {"underlying": "bund", "kind": "call", "strike": 1.01, "premium": 0.009},
}
NAMES = ["stocks", "oil", "bund", "put", "call"]


def one_period(returns, probability=None, **data):
    def rooted(columns):
        return {name: np.r_[np.nan, values] for name, values in columns.items()}

    count = len(next(iter(returns.values())))
    data = {"return": rooted(returns)} | {key: rooted(value) for key, value in data.items()}
    probability = None if probability is None else [1, *probability]
    return Tree([-1] + [0] * count, probability, data=data)


def market(seed=0, count=80):
    """A tree, its probabilities, and the returns of NAMES written out."""
    rng = np.random.default_rng(seed)
    chance = rng.dirichlet(np.full(count, 3))
    stocks, oil, rate = rng.normal([0.03, -0.02, 0.049], [0.1, 0.2, 0.005], (count, 3)).T
    bund = 7 * (0.05 - rate)
    put, call = np.clip(-0.05 - stocks, 0, None) - 0.01, np.clip(bund - 0.01, 0, None) - 0.009
    tree = one_period({"stocks": stocks, "oil": oil}, chance, **{"yield": {"bund": rate}})
    return tree, chance, np.column_stack([stocks, oil, bund, put, call])


def solved(tree, **parameters):
    model = GjensidigeTAA(**{"futures": FUTURES, "options": OPTIONS} | parameters)
    result = model.program(tree).solve()
    assert result.status == "optimal"
    assert not any("one by one" in note for note in result.notes)
    return result, np.array(list(result.root["positions"].values())), model.summary(result)


def printed_alpha():
    # With normal returns the optimum lies on the mean-variance ray. This alpha zeroes the slope of
    # the objective along it, in closed form, at the printed 17.5% of equities.
    excess, spread = 0.016 * 43.75 + 0.04 * 17.5, np.hypot(0.08 * 43.75, 0.2 * 17.5)
    distance = (5 + excess) / spread
    below = stats.norm.cdf(-distance)
    shortfall = spread * (stats.norm.pdf(distance) - distance * below)
    slope = 2 * spread**2 * below - 2 * shortfall * excess
    return float(slope / (slope + excess))


def printed_example(equity_law):
    """The positions for cash at 5%, bonds at 6.6 +/- 8% and equities at 9 +/- 20%."""

    def points(law):
        grid = np.linspace(-4.5, 4.5, 60)
        values, weights = law.ppf(stats.norm.cdf(grid)), stats.norm.pdf(grid)
        return (values - law.mean()) / law.std(), weights / weights.sum()

    (bonds, first), (equities, second) = points(stats.norm()), points(equity_law)
    bonds, equities = (grid.ravel() for grid in np.meshgrid(bonds, equities, indexing="ij"))
    returns = {"cash": 0 * bonds + 0.05, "bonds": 0.066 + 0.08 * bonds}
    tree = one_period(
        returns | {"equities": 0.09 + 0.2 * equities}, np.outer(first, second).ravel()
    )
    result = GjensidigeTAA(alpha=printed_alpha(), budget=100).program(tree).solve()
    assert result.status == "optimal"
    return result.root["positions"]


def test_normal_returns_give_the_printed_mean_variance_portfolio():
    expected = {"cash": 38.75, "bonds": 43.75, "equities": 17.5}
    assert printed_example(stats.norm()) == pytest.approx(expected, abs=0.05)


def test_a_skewness_of_one_raises_the_equities():
    assert stats.gamma(4).stats("s") == pytest.approx(1)
    equities = printed_example(stats.gamma(4))["equities"]
    assert 24 < equities < 32

    # Given the equities' return the gain is normal, so E[z^2] is a single integral.
    draws = np.linspace(0, 50, 5001)
    weights = stats.gamma(4).pdf(draws) / stats.gamma(4).pdf(draws).sum()

    def loss(held):
        mean, spread = 5 + 0.016 * held[0] + held[1] * (0.1 * draws - 0.36), 0.08 * held[0]
        squares = (spread**2 + mean**2) * stats.norm.cdf(-mean / spread)
        squares -= mean * spread * stats.norm.pdf(mean / spread)
        return weights @ ((1 - printed_alpha()) * squares - printed_alpha() * mean)

    assert equities == pytest.approx(optimize.minimize(loss, [40, 20]).x[1], abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_every_feature_at_once_against_a_direct_minimisation(seed):
    tree, chance, returns = market(seed)
    start, benchmark = np.array([4.0, 0, -3, 0, 0]), np.array([5.0, 0, 2, 0, 0])
    # In the crash stocks lose 30% and the yield falls by 1%, so the future gains 7%.
    crash = np.array([-0.3, 0, 0.07, 0.25 - 0.01, 0.06 - 0.009])
    prices = np.array([1, 1, 0, 0.01, 0.009])
    low, high = np.array([-20, -1, -20, 0, -20]), np.array([20, 20, 6, 2, 20])

    def positions(trades):
        return start + trades[:5] - trades[5:]

    def costs(trades):
        return 0.002 * trades[:5].sum() + 0.004 * trades[5:].sum()

    def loss(trades):
        gain = returns @ positions(trades) - costs(trades)
        short = np.maximum(0.1 + returns @ benchmark - gain, 0)
        return -chance @ (0.7 * gain - 0.3 * 2 * short**2)

    rows = [
        {"type": "eq", "fun": lambda t: prices @ positions(t) + costs(t) - 6},
        {"type": "ineq", "fun": lambda t: crash @ (positions(t) - benchmark) + 0.05},
        {"type": "ineq", "fun": lambda t: np.r_[positions(t) - low, high - positions(t)]},
    ]
    direct = optimize.minimize(
        loss, np.zeros(10), method="SLSQP", bounds=[(0, None)] * 10, constraints=rows, tol=1e-13
    )
    stress = {"returns": {"stocks": -0.3}, "yield_changes": {"bund": -0.01}, "max_loss": 0.05}
    result, held, tables = solved(
        tree,
        alpha=0.7,
        quadratic_cost=2,
        target=0.1,
        benchmark={"stocks": 5, "bund": 2},
        initial_positions={"stocks": 4, "bund": -3},
        transaction_cost=0.002,
        selling_cost=0.004,
        budget=6,
        lower=-20,
        upper=20,
        liquidity_lower={"oil": -1, "put": 0, "call": -30},
        liquidity_upper={"bund": 6, "put": 2},
        stresses={"crash": stress},
    )
    assert result.objective == pytest.approx(-direct.fun, rel=1e-6)
    assert held == pytest.approx(positions(direct.x), abs=2e-3)
    stressed = tables["Stress scenarios against the benchmark"].loc["crash", "gain"]
    assert stressed == pytest.approx(crash @ (held - benchmark))


def test_a_stress_limit_binds():
    stress = {"returns": {"stocks": -0.3}}
    free = solved(market()[0], options={}, stresses={"fall": stress})[1]
    held = solved(market()[0], options={}, stresses={"fall": stress | {"max_loss": 0.15}})[1]
    assert free[0] > 1 and held[0] == pytest.approx(0.5)


def test_a_tree_of_yields_alone_has_the_closed_form():
    # The future gains 14% with chance 0.6 and loses 7%: 0.056 = 2 * 0.4 * 0.07**2 * x.
    tree = Tree([-1, 0, 0], [1, 0.6, 0.4], data={"yield": {"bund": [np.nan, 0.03, 0.06]}})
    assert solved(tree, options={})[1] == pytest.approx([0.056 / (0.8 * 0.07**2)], rel=1e-5)


def test_attribution_is_each_positions_marginal_risk():
    tree, chance, returns = market()
    _, held, tables = solved(tree, lower=-9, upper=9, liquidity_upper={"put": 1})
    table = tables["Gain and risk by position"]
    covariance = np.cov(returns.T, aweights=chance, ddof=0)
    total = np.sqrt(held @ covariance @ held)
    assert list(table.index) == [*NAMES, "total"]
    assert list(table["expected gain"][:-1]) == pytest.approx(held * (chance @ returns))
    assert list(table["risk alone"][:-1]) == pytest.approx(abs(held) * covariance.diagonal() ** 0.5)
    parts = [*(held * (covariance @ held) / total), total]
    assert list(table["risk contribution"]) == pytest.approx(parts)
    assert tables["Positions"].loc["put", "at bound"] == "liquidity_upper"
    assert tables["Positions"].loc["oil", "at bound"] == ""


@pytest.mark.parametrize(("target", "start"), [(0.2, 0.99), (3.0, 0.0), (2e9, 0.5)])
def test_alpha_meets_a_tracking_error(target, start):
    tree, chance, returns = market(1)
    result, held, tables = solved(tree, tracking_error=target, alpha=start, benchmark={"stocks": 5})
    active = returns @ (held - [5, 0, 0, 0, 0])
    assert np.cov(active, aweights=chance, ddof=0) ** 0.5 == pytest.approx(target, rel=1e-4)
    alpha = result.root["alpha"]
    assert tables["Gain and risk"].loc["alpha", "value"] == alpha
    assert solved(tree, alpha=alpha, benchmark={"stocks": 5})[1] == pytest.approx(held, rel=1e-3)


def test_alpha_meets_a_value_at_risk():
    tree, chance, returns = market(2)
    losses = -returns @ solved(tree, value_at_risk=1.5, confidence=0.9, linear_cost=0.2)[1]
    quantile = np.quantile(losses, 0.9, weights=chance, method="inverted_cdf")
    assert quantile == pytest.approx(1.5, rel=1e-4)


def test_a_target_that_the_bounds_leave_unspent_is_reported(caplog):
    tree, chance, returns = market()
    held = solved(tree, tracking_error=50, lower=-1, upper=1)[1]
    assert held == pytest.approx(np.sign(chance @ returns), abs=1e-4)
    assert "no alpha spends the target of 50" in caplog.text


def test_another_tree_keeps_the_alpha_and_prices_the_instruments_anew():
    shared = {"futures": FUTURES, "options": OPTIONS}
    program = GjensidigeTAA(tracking_error=1, **shared).program(market(0)[0])
    moved = program.with_tree(market(1)[0]).solve()
    fresh = solved(market(1)[0], alpha=program.solve().root["alpha"])[0]
    assert moved.objective == pytest.approx(fresh.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"alpha": 30}, "alpha: 30 is not a fraction between 0 and 1; for 30% write 0.3"),
        ({"confidence": 95}, "for 95% write 0.95"),
        ({"upper": {"stoks": 1}}, 'upper.stoks: the tree has no asset "stoks"; did you mean'),
        ({"lower": 2, "liquidity_upper": {"oil": 1}}, '"oil" is above its liquidity_upper bound'),
        ({"upper": 10, "budget": 21}, "budget: no positions meet this as well as the bounds"),
        (
            {"lower": 1, "stresses": {"s": {"returns": {"oil": -0.5}, "max_loss": 0.4}}},
            "stresses.s.max_loss: no positions meet",
        ),
        ({"stresses": {"s": {"returns": {"gold": 0.1}}}}, "stresses.s.returns.gold: the tree"),
        ({"stresses": {"s": {"returns": {"oil": -30}}}}, "for -30% write -0.3"),
        ({"futures": {"bund": {"rate": 5.05, "duration": 7}}}, "futures.bund.rate: 5.05 is not"),
        ({"futures": {"bunt": FUTURES["bund"]}}, 'did you mean "bund"'),
        ({"options": {"call": OPTIONS["call"]}}, "options.call.underlying: there is no asset or"),
        ({"options": {"oil": OPTIONS["put"]}}, "options.oil: another instrument has this name"),
        ({"options": {"put": OPTIONS["put"] | {"strike": 95}}}, "for 95% write 0.95"),
        ({"tracking_error": 1, "value_at_risk": 1}, "give either this or"),
        ({"tracking_error": 1, "quadratic_cost": 0}, "quadratic_cost: without it the risk jumps"),
        ({"tracking_error": 0.01, "lower": 1}, "tracking_error: no alpha brings the risk down"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(InputError) as raised:
        GjensidigeTAA(**parameters).program(market()[0])
    assert message in str(raised.value)


def test_bad_trees():
    deep = Tree.from_branching([2, 2]).with_data({"return": {"stocks": np.zeros(7)}})
    with pytest.raises(InputError, match="has one period, but the tree has 2"):
        GjensidigeTAA().program(deep)
    percent = one_period({"stocks": [0.1, -0.1]}, **{"yield": {"bund": [5.2, 4.9]}})
    with pytest.raises(InputError, match="above 100%; give fractions"):
        GjensidigeTAA(futures=FUTURES).program(percent)
