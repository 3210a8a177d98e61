import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_recipe, read_study
from stochalm.models import Individual
from tests.cli.running import record_of, stochalm_here
from tests.models.individual.household_program import HOUSEHOLD, lopsided_tree, optimum
from tests.support import REPOSITORY, slow


def solved(model, tree, method="ef", **options):
    result = model.program(tree).solve(method, **options)
    assert (result.status, result.method) == ("optimal", method), result.notes
    assert not any("one by one" in note for note in result.notes)
    return result


def chain(periods, years=1, **data):
    zero = np.zeros(periods + 1)
    columns = dict.fromkeys(["cash_return", "inflation", "productivity_growth"], zero)
    columns |= {"return": {"fund": zero}, "yield": {"10y": zero}, "house_growth": zero}
    columns |= {key: zero + value for key, value in data.items()}
    return Tree(np.arange(-1, periods), time=years * np.arange(periods + 1), data=columns)


def bet(up, down, chances=(0.5, 0.5)):
    data = {"return": {"fund": np.array([0, up, down])}, "cash_return": np.zeros(3)}
    return Tree([-1, 0, 0], [1, *chances], data=data)


def wealth_of(result):
    return result.frame("wealth")["wealth"].to_numpy()


def final(model, result):
    return model.summary(result)["Final wealth"].iloc[0]


@pytest.mark.parametrize("method", ["ef", "tree"])
@pytest.mark.parametrize("aversion", [0.7, 1, 10])
def test_the_risky_share_of_one_bet_has_its_closed_form(aversion, method):
    k = (0.20 / 0.17) ** (1 / aversion)
    share = (k - 1) / (0.20 + 0.17 * k)
    assert aversion != 0.7 or round(share, 4) == 0.6306
    model = Individual(initial_cash=500_000, risk_aversion=aversion)
    result = solved(model, bet(0.2, -0.17), method, gap=1e-10)
    assert result.root["holdings"]["fund"] / 500_000 == pytest.approx(share, abs=1e-4)
    ends, power = 500_000 * (1 + share * np.array([0.2, -0.17])), 1 - aversion
    sure = np.mean(ends**power) ** (1 / power) if power else np.prod(ends) ** 0.5
    assert final(model, result)["certainty equivalent"] == pytest.approx(sure, rel=1e-8)


def test_savings_are_counted_once():
    model = Individual(income=50, consumed_share=0.8, risk_aversion=0.7)
    assert wealth_of(solved(model, chain(3))) == pytest.approx([0, 10, 20, 30], abs=1e-6)


def test_500_a_month_for_25_years_is_150_000():
    model = Individual(income=12 * 500, risk_aversion=0)
    assert solved(model, chain(5, years=5)).objective == pytest.approx(150_000)


def power(aversion, floor):
    def utility(w):
        at = w if w.real >= floor else floor
        gain = (
            np.log(at / 2) if aversion == 1 else ((at / 2) ** (1 - aversion) - 1) / (1 - aversion)
        )
        return 2 * (1 + gain) + (floor / 2) ** -aversion * (w - at)

    return utility


def under(wealth, target):
    return (target - wealth) * (wealth.real < target)


def apart(wealth, target):
    return under(wealth, target) + under(-wealth, -target)


GAMMA, REWARD = (0, 0.1, 0.6, 0.3), (0, 0.1, 0, 1)
TRACKED = {"tracking_weights": GAMMA[1:]}
WEIGHTED = TRACKED | {"risk_aversion": 0, "wealth_weights": REWARD[1:]}
OBJECTIVES = {
    "power": (
        TRACKED | {"risk_aversion": 0.7},
        lambda t, w, g: (t == 3) * power(0.7, 0.01)(w) - GAMMA[t] * under(w, g),
    ),
    "log, two-sided": (
        TRACKED | {"risk_aversion": 1, "two_sided": True},
        lambda t, w, g: (t == 3) * power(1, 0.01)(w) - GAMMA[t] * apart(w, g),
    ),
    "floor": (
        {"risk_aversion": 3, "utility_floor": 2, "wealth_weights": REWARD[1:]},
        lambda t, w, g: REWARD[t] * power(3, 2)(w),
    ),
    "linear": (WEIGHTED, lambda t, w, g: REWARD[t] * w - GAMMA[t] * under(w, g)),
    "absolute": (
        WEIGHTED | {"two_sided": True},
        lambda t, w, g: REWARD[t] * w - GAMMA[t] * apart(w, g),
    ),
    "semivariance": (
        WEIGHTED | {"penalty": "quadratic"},
        lambda t, w, g: REWARD[t] * w - GAMMA[t] * under(w, g) ** 2 / 2,
    ),
    "squares": (
        WEIGHTED | {"penalty": "quadratic", "two_sided": True},
        lambda t, w, g: REWARD[t] * w - GAMMA[t] * (w - g) ** 2 / 2,
    ),
    "final square": (
        WEIGHTED
        | {"wealth_weights": [0, 0, 0.3], "tracking_weights": [0, 0, 0.7]}
        | {"penalty": "quadratic", "two_sided": True},
        lambda t, w, g: (t == 3) * (0.3 * w - 0.7 * (w - g) ** 2 / 2),
    ),
}


SLOW_TO_HEDGE = {"power", "floor", "absolute", "semivariance"}


@pytest.mark.parametrize(
    ("seed", "name", "hedged"),
    [
        *((seed, name, name not in SLOW_TO_HEDGE) for seed, name in enumerate(OBJECTIVES)),
        *(slow(seed, name, True) for seed, name in enumerate(OBJECTIVES) if name in SLOW_TO_HEDGE),
    ],
)
def test_each_objective_agrees_with_an_independent_formulation_by_every_method(seed, name, hedged):
    (keys, worth), tree = OBJECTIVES[name], lopsided_tree(seed)
    model, expected = Individual(**HOUSEHOLD | keys), optimum(tree, worth)
    for method, gap in [("ph", 1e-4)] * hedged + [("tree", 1e-6), ("ef", 1e-6)]:
        result = solved(model, tree, method)
        assert result.objective == pytest.approx(expected, rel=gap, abs=1e-8)
    # The objective is that of the true utility at the plan's wealth.
    target = result.tree["household"]["target"]
    terms = list(map(worth, tree.stage, wealth_of(result), target))
    assert tree.path_probability @ terms == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_sources_caps_agree_with_an_independent_formulation(seed):
    (keys, worth), tree = OBJECTIVES["linear"], lopsided_tree(seed)
    model = Individual(**HOUSEHOLD | keys, caps_on_past_wealth=True)
    result = solved(model, tree)
    assert result.objective == pytest.approx(optimum(tree, worth, True), rel=1e-6)
    assert "Borrowing" in model.summary(result)


def test_the_unit_of_money_does_not_matter_and_a_new_tree_gets_new_incomes():
    keys = HOUSEHOLD | OBJECTIVES["power"][0]
    money = ("initial_cash", "income", "retirement_goal", "max_overdraft", "reference_wealth")
    large = keys | {key: 1e5 * keys[key] for key in money} | {"initial_holdings": {"shares": 5e4}}
    large |= {"pension": keys["pension"] | {"initial": 3e4}}
    large |= {"house": keys["house"] | {"price": 2.5e5}}
    large |= {"goals": {"school": {"amount": 2e4, "year": 1}}}
    moved = Individual(**large).program(lopsided_tree(1)).with_tree(lopsided_tree(2)).solve()
    expected = solved(Individual(**keys), lopsided_tree(2)).objective
    assert moved.objective == pytest.approx(1e5 * expected, rel=2e-6)


def test_a_house_is_paid_for_by_mortgage_and_then_by_overdraft():
    house = {"price": 100, "year": 1, "max_mortgage": 0.5}
    model = Individual(
        income=30, house=house, risk_aversion=0, retirement_goal=7, index_goals=False
    )
    result = solved(model, chain(2, mortgage_interest=0.1, overdraft_interest=0.25))
    assert wealth_of(result) == pytest.approx([0, -70, -70 + 30 - 5 - 5])
    tables = model.summary(result)
    assert tables["Borrowing"].loc[1].tolist() == pytest.approx([50, 100, 20, 100])
    assert tables["Expected balance sheet"]["net worth"].tolist() == pytest.approx([0, 30, 50])
    assert tables["Wealth against the target"]["target"].tolist() == pytest.approx([107, 7, 7])
    assert tables["Pension and mortgage"].iloc[0, 0] == pytest.approx(50)


def test_a_later_goal_counts_only_on_paths_that_met_the_earlier():
    zero, income = np.zeros(7), np.array([0, 0, 0, 0, 5, -0.9, 0])
    data = dict.fromkeys(["cash_return", "inflation", "pension_return"], zero)
    data |= {"return": {"fund": zero}, "yield": {"10y": zero}, "productivity_growth": income}
    data["house_growth"] = np.array([0, 1, 0, 0, 0, 0, 0])
    tree = Tree([-1, 0, 0, 1, 1, 2, 2], [1, 0.3, 0.7, 0.4, 0.6, 0.2, 0.8], data=data)
    model = Individual(
        income=10, pension={"initial": 8, "max_rate": 0}, house={"price": 8, "year": 1},
        retirement_goal=15, risk_aversion=0,
    )  # fmt: skip
    goals = model.summary(solved(model, tree))["Goals, in order of date"]
    # The dear house leaves -6 outside the pension, and 0.24 of interest. Paths end with 11.76,
    # 61.76, 11 and 20.
    assert goals.loc["house"].tolist() == pytest.approx([1, 10.4, 70, 70, 1.8])
    assert goals.loc["retirement"].tolist() == pytest.approx(
        [2, 15, 74, 56, 0.12 * 3.24 + 0.14 * 4]
    )


def test_the_sources_second_client_withdraws_a_million_without_borrowing():
    model = Individual(
        initial_cash=1_654_737.31, income=100_000, consumed_share=0.9, max_overdraft=0,
        goals={"withdrawal": {"amount": 1e6, "year": 2}}, index_goals=False, risk_aversion=0.3,
    )  # fmt: skip
    assert wealth_of(solved(model, chain(6)))[-1] == pytest.approx(714_737.31)


def test_ruin_is_infeasible_unless_a_floor_prices_it():
    keys = {"income": 10, "goals": {"boat": {"amount": 15, "year": 1}}, "risk_aversion": 2}
    assert Individual(**keys).program(chain(1)).solve().status == "infeasible"
    model = Individual(**keys, utility_floor=5)
    result = solved(model, chain(1))
    assert result.objective == pytest.approx(0 + 4 * (-5 - 5))
    assert final(model, result)["certainty equivalent"] == pytest.approx(-5)
    assert final(model, result)["below the floor %"] == 100


def test_a_rare_total_loss_keeps_wealth_above_zero():
    model = Individual(initial_cash=1, risk_aversion=1)
    result = solved(model, bet(1, -1, (0.999, 0.001)), gap=1e-8)
    assert result.root["holdings"]["fund"] == pytest.approx(0.998, abs=2e-5)  # Kelly's p - q


@pytest.mark.parametrize("two_sided", [False, True])
def test_round_trips_are_flagged(two_sided, caplog):
    model = Individual(
        initial_cash=100, retirement_goal=90, index_goals=False, transaction_cost=0.01,
        risk_aversion=0, tracking_weights=2, two_sided=two_sided,
    )  # fmt: skip
    result = solved(model, chain(1))
    assert wealth_of(result)[-1] == pytest.approx(90 if two_sided else 100)
    tables = model.summary(result)
    assert ("Money thrown away to stay near the target" in tables) == two_sided
    assert ("throws money away" in caplog.text) == two_sided


def test_a_sure_gain_on_an_unlimited_overdraft_is_named(caplog):
    tree = chain(2).with_data({"return": {"fund": np.array([0, 0, 0.5])}})
    assert Individual(initial_cash=1, risk_aversion=0).program(tree).solve().status == "unbounded"
    assert '"fund" beats the overdraft' in caplog.text


@pytest.mark.parametrize("exponent", [0.05, 0.3, 0.9])
def test_the_interview_recovers_the_exponent_of_a_consistent_client(exponent):
    sums = [0.0, 1e6]
    for _ in range(3):
        powers = np.array(sums) ** exponent
        sums = sorted([*sums, *((powers[:-1] + powers[1:]) / 2) ** (1 / exponent)])
    model = Individual(initial_cash=1, interview={"prize": 1e6, "sure_sums": sums[1:-1]})
    assert len(sums) == 2 + 7
    assert model.interview.risk_aversion == pytest.approx(1 - exponent, abs=1e-7)
    result = solved(model, bet(0.2, -0.17))
    stated = Individual(initial_cash=1, risk_aversion=1 - exponent)
    assert result.objective == pytest.approx(solved(stated, bet(0.2, -0.17)).objective)
    table = model.summary(result)["The interview"]
    assert table["fitted"].tolist() == pytest.approx(np.arange(1, 8) / 8, abs=1e-6)


@pytest.mark.parametrize("sums", [[1, 60, 70], [0.001, 0.002, 99], [60, 80, 90]])
def test_the_interview_of_any_client_has_the_least_squares(sums):
    interview = Individual(income=1, interview={"prize": 100, "sure_sums": sums}).interview
    exponents = np.linspace(0, 1, 100_001)[1:, None]
    misfit = (((np.array(sums) / 100) ** exponents - [0.25, 0.5, 0.75]) ** 2).sum(axis=1)
    assert 1 - interview.risk_aversion == pytest.approx(exponents[misfit.argmin(), 0], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"consumed_share": 80}, "for 80% write 0.8"),
        ({"risk_aversion": None}, "either this or an interview"),
        ({"interview": {"prize": 9, "sure_sums": [1, 2]}}, "interview.sure_sums: there are 2"),
        ({"interview": {"prize": 9, "sure_sums": [1, 3, 2]}}, "rising order"),
        ({"pension": {"min_rate": 0.5}}, "pension.min_rate: it is above"),
        ({"house": {"price": 1, "year": 2}}, "house.year: .* give one of 1, 3, 6"),
        ({"goals": {"house": {"amount": 1, "year": 1}}}, "name is taken"),
        ({"tracking_weights": [1, 1]}, "2 for a tree of 3 periods"),
        ({"wealth_weights": [0, 0, 0]}, "nothing is left to optimise"),
        ({"initial_holdings": {"share": 1}}, 'did you mean "shares"'),
        ({"limits": [{"assets": ["shares", "bonds"], "max": 0.9}]}, "no portfolio meets"),
        ({"limits": [{"assets": ["bond"], "max": 1}], "caps_on_past_wealth": True}, '"bonds"'),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(InputError, match=message):
        Individual(**HOUSEHOLD | {"risk_aversion": 1} | change).program(lopsided_tree(0))


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (bet(0.1, 0), 'no numbers for "inflation"'),
        (chain(2, inflation=[0, 0, np.nan]), '"inflation" is missing at node 2'),
        (chain(1, overdraft_interest=0), "costs no more than deposits earn"),
        (chain(1).with_data({"yield": {"10y": np.array([4.0, 4.0])}}), "0.04 is 4%"),
        (Tree([-1, 0, 0, 1], data={"return": {"a": np.zeros(4)}}), "ends before the household"),
    ],
)
def test_bad_trees(tree, message):
    with pytest.raises(InputError, match=message):
        Individual(income=1, retirement_goal=1, risk_aversion=1).program(tree)


def test_the_study_has_a_summary_and_a_report_in_a_households_terms(capfd, tmp_path):
    study = ("solve", REPOSITORY / "models" / "individual.toml", "--branching", "4-2-2")
    run = stochalm_here(capfd, *study, "--out", tmp_path)
    assert run.returncode == 0 and "Goals, in order of date" in run.stdout
    page = (tmp_path / "report.html").read_text()
    assert "Chance of meeting each goal" in page and "Wealth against target" in page
    assert "Other variables at the root" in page and "holdings[" not in page
    root = record_of(stochalm_here(capfd, *study, "--json"))["root"]
    assert 0.02 <= root["contribution_rate"] <= 0.1


def test_the_tree_method_does_not_stall_on_amounts_in_euros():
    tree = read_recipe(REPOSITORY / "trees" / "individual.toml", branching=[12, 8, 8]).generate()
    result = read_study(REPOSITORY / "models" / "individual.toml").program(tree).solve("tree")
    assert result.status == "optimal" and not any("stalled" in note for note in result.notes)
