"""ULLIG against a formulation of its own, closed forms, and bad input."""

import logging
import math
from statistics import NormalDist

import networkx as nx
import numpy as np
import pytest

from stochalm import InputError, NoSolutionError, Tree
from stochalm.actuarial import LifeTable
from stochalm.models import ULLIG, Benefit
from stochalm.trees import extend_leaves
from tests.models.linear_program import LinearProgram
from tests.support import ragged_graph

PLAIN = {
    "deposit": 1000,
    "death_benefit": 5000,
    "death_probabilities": 0,
    "guarantee_rate": 0.02,
    "shortfall_penalty": 4,
}


def contract(**changes):
    return ULLIG(**PLAIN | changes)


def binomial(steps, up=1.25, down=0.9, rate=0.04, years=None):
    tree = Tree.from_branching([2] * steps, [(years or steps) / steps] * steps)
    fund = 100 * tree.path_product([1] + [up, down] * (len(tree) // 2))
    return tree.with_data({"fund": fund, "rate": np.full(len(tree), rate)})


def lopsided_market(seed, times=(0, 1, 2, 3, 4)):
    rng = np.random.default_rng(seed)
    graph = ragged_graph(rng, depth=len(times) - 1, stop=0)
    graph.nodes["r"].update(fund=9.0, rate=0.03, time=times[0])
    for parent, node in nx.bfs_edges(graph, "r"):
        graph.nodes[node].update(
            fund=graph.nodes[parent]["fund"] * rng.lognormal(0.04, 0.25),
            rate=rng.uniform(0.01, 0.06),
            time=times[node.count(".")],
        )
    return graph


def by_hand(graph, terms, death_benefit, guarantee, surrender=None, hedging=False):
    """The optimum, walking each path. A benefit maps (Z, paid) to pairs (sum, share of Y)."""
    lp, deposit = LinearProgram(), terms["deposit"]

    def live(path, chance, paid, discount):
        here = graph.nodes[path[-1]]
        bond, fund, cover = ((path[-1], name) for name in ("bond", "fund", "cover"))
        q = terms["death_probabilities"][len(path) - 1]
        discount /= 1 + terms.get("discount_rate", here["rate"])
        for child, edge in graph[path[-1]].items():
            levels = [graph.nodes[node]["fund"] for node in [*path, child]]
            grown = {bond: 1 + here["rate"], fund: levels[-1] / levels[-2]}
            reached = chance * edge["probability"]
            if not graph[child]:
                end(child, reached * discount, grown, {}, [(guarantee(levels, paid), 0)])
                continue
            payout = {cover: terms.get("cover_factor", 0.95) / q}
            end((child, "d"), reached * q * discount, grown, payout, death_benefit(levels, paid))
            force = (levels[0] / levels[-1]) ** terms.get("lapse_sensitivity", 0)
            stay = (1 - terms.get("lapse_probabilities", 0)) ** force
            if surrender:
                weight = reached * (1 - q) * (1 - stay) * discount
                end((child, "l"), weight, grown, {}, surrender(levels, paid))
            net, premium = terms["annual_net_factor"], terms.get("premium", 0)
            lp.equal(spent(child) | {key: -net * grown[key] for key in grown}, net * premium)
            live([*path, child], reached * (1 - q) * stay, [*paid, premium], discount)

    def end(node, weight, grown, payout, claims):
        balance = {} if hedging else {(node, "over"): 1, (node, "short"): -1}
        if balance:
            lp.objective[node, "over"] = weight
            lp.objective[node, "short"] = -terms["shortfall_penalty"] * weight
        for amount, share in claims:
            assets = {key: (1 - share) * grown[key] for key in grown} | payout
            lp.at_most(balance | {key: -assets[key] for key in assets}, -amount)

    def spent(node):
        return {(node, name): 1 for name in ("bond", "fund", "cover")}

    if hedging:
        lp.objective = dict.fromkeys(spent("r"), -1 / terms["initial_net_factor"])
    else:
        lp.equal(spent("r"), terms["initial_net_factor"] * deposit)
    live(["r"], 1.0, [deposit], 1.0)
    return lp.solve()[0]


def units(z, paid):
    return sum(amount * z[-1] / z[year] for year, amount in enumerate(paid))


def annual_increase(z, paid):
    return sum(amount * 1.03 ** (4 - year) for year, amount in enumerate(paid))


def yield_to_maturity(z, paid):
    return 0.9 * sum(amount * max(z[4] / z[t], 1.03 ** (4 - t)) for t, amount in enumerate(paid))


COMMON = {
    "deposit": 1000,
    "death_probabilities": [0.02, 0.05, 0.03, 0.04],
    "shortfall_penalty": 3,
    "initial_net_factor": 0.97,
    "annual_net_factor": 0.99,
}
REGULAR = {"premium": 150, "guarantee_rate": 0.03}
TO_MATURITY = {"guarantee": "yield-to-maturity", "guarantee_factor": 0.9}
CASES = {
    "fixed": (
        REGULAR | {"death_benefit": 4000, "discount_rate": 0.05, "cover_factor": 0.8},
        (lambda z, paid: [(4000, 0)], annual_increase),
    ),
    "multiples": (
        REGULAR | TO_MATURITY | {"death_benefit": {"deposit": 2, "premium": 5}},
        (lambda z, paid: [(2750, 0)], yield_to_maturity),
    ),
    "contributions": (
        REGULAR | {"death_benefit": {"contributions": 1}},
        (lambda z, paid: [(sum(paid), 0)], annual_increase),
    ),
    "portfolio": (
        REGULAR | {"death_benefit": {"at_least": 1200, "portfolio": 1}},
        (lambda z, paid: [(1200, 0), (0, 1)], annual_increase),
    ),
    "rise, and lapses for a share of the portfolio": (
        REGULAR
        | {"death_benefit": {"at_least": 900, "rise": 6}}
        | {"lapse_probabilities": 0.1, "surrender_value": {"portfolio": 0.9}},
        (
            lambda z, paid: [(max(900, 6 * (units(z, paid) - sum(paid))), 0)],
            annual_increase,
            lambda z, paid: [(0, 0.9)],
        ),
    ),
    "units, and lapses that depend on the fund": (
        REGULAR
        | TO_MATURITY
        | {"death_benefit": {"at_least": 1300, "units": 1.1}, "surrender_value": {"units": 0.95}}
        | {"lapse_probabilities": 0.15, "lapse_sensitivity": 2},
        (
            lambda z, paid: [(max(1300, 1.1 * units(z, paid)), 0)],
            yield_to_maturity,
            lambda z, paid: [(0.95 * units(z, paid), 0)],
        ),
    ),
    "su2001": (
        {"guarantee": "su2001", "lock_in_years": 2, "death_benefit": "su2001"}
        | {"age": 45, "sex": "female", "lapse_probabilities": 0.05, "surrender_value": 800},
        (
            lambda z, paid: [(980 / z[0] * (z[-1] + min(1.08 * z[-1], 10)), 0)],
            lambda z, paid: 980 / z[0] * max(max(z[:3]), 0.8 * max(z[2:])),
            lambda z, paid: [(800, 0)],
        ),
    ),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("case", CASES)
def test_each_formula_against_an_independent_formulation(case, seed, caplog):
    (terms, formulas), graph = CASES[case], lopsided_market(seed)
    model = ULLIG(**COMMON, **terms)
    result = model.program(graph).solve("ef")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(by_hand(graph, COMMON | terms, *formulas), rel=1e-6)
    price = -by_hand(graph, COMMON | terms, *formulas, hedging=True)
    assert model.super_replication_price(graph) == pytest.approx(price, rel=1e-6)
    assert not [record for record in caplog.records if record.name.startswith("stochalm.algebra")]


def test_the_product_has_the_chapters_counts():
    tree = contract(death_probabilities=[0.01, 0.02, 0.03]).contract_tree(binomial(3))
    assert np.bincount(tree.stage).tolist() == [1, 4, 8, 8]
    assert np.bincount(extend_leaves(tree).stage).tolist() == [1, 4, 10, 14]


@pytest.mark.parametrize(
    ("ages", "men", "women"),
    [
        ((20, 40), 1.09, 1.24),
        ((41, 50), 1.04, 1.08),
        ((51, 60), 1.014, 1.03),
        ((61, 75), 1.004, 1.008),
        ((76, 90), 1, 1),
    ],
)
def test_the_printed_factors_of_su2001(ages, men, women):
    market = Tree([-1, 0, 1], data={"fund": [4, 5, 6], "rate": [0.04] * 3})
    for age in ages:
        for sex, factor in (("male", men), ("female", women)):
            model = contract(death_benefit="su2001", death_probabilities=0.1, age=age, sex=sex)
            tree = model.contract_tree(market)
            assert tree["benefit"][tree.position((1, "dead 1"))] == pytest.approx(
                245 * (5 + 5 * factor)
            )


def test_periods_of_any_length_take_yearly_terms():
    market = Tree(
        [-1, 0, 1, 2], time=[0, 0.5, 2.5, 3], data={"fund": [9, 8, 7, 6], "rate": [0.04] * 4}
    )
    model = contract(
        premium=100,
        annual_net_factor=0.99,
        death_probabilities=None,
        life_table=LifeTable(first_age=59, female=[0.5, 0.1, 0.2, 0.3]),
        age=60,
        sex="female",
        death_benefit=Benefit(),
        lapse_probabilities=0.05,
        surrender_value=0,
    )
    result = model.program(market).solve("ef")
    tree, matured = result.tree, result.tree.position((3, "matured 3"))
    assert tree.path_probability[matured] == pytest.approx(0.9 * 0.8 * 0.7**0.5 * 0.95**2.5)
    assert tree["benefit"][matured] == pytest.approx(
        1000 * 1.02**3 + 200 * 1.02**2.5 + 50 * 1.02**0.5
    )
    assert tree["discount"][matured] == pytest.approx(1.04**-3)
    # With nothing owed on death and a falling fund, all goes into the bond.
    saved = ((1000 * 1.04**0.5 + 200) * 0.99**2 * 1.04**2 + 50) * 0.99**0.5 * 1.04**0.5
    assert result.frame("portfolio")["portfolio"].iloc[-1] == pytest.approx(saved)


def test_the_super_replication_price_approaches_black_scholes():
    volatility, rate, strike = 0.2, 0.04, 1000 * 1.02**2
    spread = volatility * math.sqrt(2)
    d = math.log(1000 * (1 + rate) ** 2 / strike) / spread + spread / 2
    normal = NormalDist().cdf
    black_scholes = 0.9 * (1000 * normal(d) + strike / (1 + rate) ** 2 * normal(spread - d))
    errors = []
    for steps in (1, 3, 11):
        up, growth = math.exp(spread / math.sqrt(steps)), (1 + rate) ** (2 / steps)
        p = (growth - 1 / up) / (up - 1 / up)
        cox_ross_rubinstein = sum(
            math.comb(steps, k) * p**k * (1 - p) ** (steps - k)
            * 0.9 * max(1000 * up ** (2 * k - steps), strike) / (1 + rate) ** 2
            for k in range(steps + 1)
        )  # fmt: skip
        market = binomial(steps, up, 1 / up, rate, years=2)
        price = contract(**TO_MATURITY).super_replication_price(market)
        assert price == pytest.approx(cox_ross_rubinstein, rel=1e-6)
        errors.append(abs(price / black_scholes - 1))
    assert errors[0] > 2 * errors[1] > 6 * errors[2] and errors[2] < 0.002


def test_the_highest_guarantee_without_a_shortfall_is_the_bond_rate_after_costs():
    model = contract(shortfall_penalty=100, initial_net_factor=0.98)
    affordable = 1.04 * 0.98 ** (1 / 2) - 1
    assert model.highest_guarantee(binomial(2), 0) == pytest.approx(affordable, abs=2e-5)
    assert model.highest_guarantee(binomial(2), 1, between=(0.01, 0.07)) == 0.07
    with pytest.raises(NoSolutionError, match=r"no guarantee rate from 0\.05 to 0\.06"):
        model.highest_guarantee(binomial(2), 0, between=(0.05, 0.06))


def test_shortfalls_and_their_limit_in_one_period():
    # So mild a penalty puts all in the fund, which ends at 1,250 or 900, unless the bond pays 8%.
    model, market = contract(shortfall_penalty=1.01, discount_rate=0), binomial(1)
    table = model.shortfall_by_rates(
        market, guarantee_rates=np.array([0.02, 0.09]), bond_rates=[0.04, 0.08]
    )
    assert table.index.tolist() == [(0.02, 0.04), (0.02, 0.08), (0.09, 0.04), (0.09, 0.08)]
    assert table["shortfall"].tolist() == pytest.approx([60, 0, 95, 10], abs=1e-4)
    assert table["chance of shortfall %"].tolist() == pytest.approx([50, 0, 50, 100])
    assert table["objective"].tolist() == pytest.approx([54.4, 60, -15.95, -10.1], abs=1e-4)
    assert model.shortfall_by_rates(market).index.tolist() == [(0.02, 0.04)]
    assert model.highest_guarantee(market, 0.5, between=(0, 0.4)) == pytest.approx(0.25, abs=2e-5)


def test_the_summary_of_a_contract_with_a_known_strategy():
    market = Tree([-1, 0, 1], data={"fund": [100, 110, 99], "rate": [0, 0, 0]})
    model = contract(
        death_probabilities=[0.01, 0.5],
        death_benefit=10_000,
        cover_factor=1,
        guarantee_rate=0.1,
        lapse_probabilities=0.2,
        surrender_value=Benefit(portfolio=0.5),
    )
    now, invested, cover, ends = model.summary(model.program(market).solve("ef")).values()
    # The cover just meets the death benefit: 1.1 (1,000 - cost) + 100 cost = 10,000.
    cost = 8900 / 98.9
    value = 1.1 * (1000 - cost)
    assert now["money"].to_dict() == pytest.approx(
        {"bond": 0, "fund": 1000 - cost, "insurance": cost}, abs=1e-6
    )
    assert invested.to_numpy() == pytest.approx(
        np.array([[0, 100, 0, 1000 - cost, 0, 100], [1, 79.2, value, 0, 100, 0]]), abs=1e-6
    )
    assert cover.loc[0].tolist() == pytest.approx([0, 10, cost, 100 * cost])
    assert cover.loc[1, "cost"] == pytest.approx(0, abs=1e-6)
    assert ends.index.tolist() == ["death", "lapse", "maturity", "any"]
    expected = [
        [1, 0, 0, 0],
        [19.8, value / 2, 0, 0],
        [79.2, 0, 1210 - value, 100],
        [100, 0.198 * value / 2, 0.792 * (1210 - value), 79.2],
    ]
    assert ends.to_numpy() == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("deaths", [0, 1, [0, 0.1, 0], [0.1, 1, 0.1]])
def test_certain_life_and_certain_death(deaths):
    model = contract(death_probabilities=deaths)
    ends = list(model.summary(model.program(binomial(3)).solve("ef")).values())[-1]
    survival = np.prod(1 - np.broadcast_to(deaths, 3)[:2])
    assert ends["chance %"].get("maturity", 0) == pytest.approx(100 * survival)
    assert ends.loc["any", "chance %"] == pytest.approx(100)


def test_arbitrage_gets_one_warning(caplog):
    model = contract()
    with caplog.at_level(logging.WARNING):
        model.program(binomial(2))
        assert not caplog.records
        model.super_replication_price(binomial(2, down=1.05))
        model.shortfall_by_rates(binomial(2, down=1.05), guarantee_rates=[0.01, 0.02])
    assert ["arbitrage at 3 of its 3 nodes" in text for text in caplog.messages] == [True, True]


def test_shifting_the_bond_rate_into_arbitrage_gets_a_warning(caplog):
    contract().shortfall_by_rates(
        binomial(1, up=1.07), guarantee_rates=[0.01, 0.02], bond_rates=[0.04, 0.08]
    )
    assert len(caplog.messages) == 1
    assert caplog.messages[0].startswith("with a bond rate of 0.08, the tree admits arbitrage")


TABLE = {"life_table": {"first_age": 60, "male": [0.01] * 5}, "death_probabilities": None}
SU2001 = {"guarantee": "su2001", "guarantee_rate": None, "lock_in_years": 2}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guarantee_rate": 3.8}, r"guarantee_rate: 3\.8 is not .* for 3\.8% write 0\.038"),
        ({"discount_rate": 4}, r"discount_rate: .* for 4% write 0\.04"),
        ({"discount_rate": "bond"}, r"discount_rate: .*'path'"),
        ({"initial_net_factor": 98}, r"for 98% write 0\.98"),
        ({"annual_net_factor": 0}, "annual_net_factor: 0 leaves nothing"),
        ({"deposit": 0}, "deposit: the contract starts with nothing"),
        ({"shortfall_penalty": 1}, "shortfall_penalty: .* give more than 1"),
        ({"death_probabilities": [0.29, 2.6, 1]}, r"death_probabilities\[1\]: .* per 1,000"),
        ({"death_probabilities": [0.1, 0.1]}, "there are 2, but a tree of 3 years needs 3"),
        ({"death_probabilities": None}, "give either these .* or life_table"),
        (TABLE | {"death_probabilities": 0.1}, "give either these .* or life_table"),
        (TABLE | {"sex": "male"}, "age: the life table depends on this key"),
        (TABLE | {"age": 60, "sex": "female"}, 'sex: the life table has no "female"'),
        (TABLE | {"age": 63, "sex": "male"}, "age: the ages 63 to 65 .* has 60 to 64"),
        (TABLE | {"age": 59, "sex": "male"}, "age: the ages 59 to 61 .* has 60 to 64"),
        (TABLE | {"life_table": "q.csv"}, "life_table: .*read_life_table"),
        ({"death_benefit": -1}, "death_benefit: -1 is not allowed"),
        ({"death_benefit": {"unit": 1}}, 'death_benefit.unit: .* did you mean "units"'),
        ({"death_benefit": "su2001", "age": 30}, "sex: the death benefit of SU 2001"),
        ({"guarantee_rate": None}, 'guarantee_rate: the guarantee "annual-increase" needs'),
        ({"guarantee": "yield-to-maturity"}, "guarantee_factor: .* needs this key"),
        ({"guarantee_factor": 0.9}, "guarantee_factor: .* does not use this key"),
        (SU2001 | {"premium": 10}, "premium: SU 2001 has a single deposit"),
        (SU2001 | {"lock_in_years": 4}, "lock_in_years: the tree ends after 3 years"),
        ({"lapse_probabilities": 5}, r"for 5% write 0\.05"),
        ({"lapse_probabilities": 0.05}, "surrender_value: say what a lapse pays"),
        ({"lapse_sensitivity": 1}, "lapse_sensitivity: there are no lapses"),
        ({"surrender_value": 900}, "surrender_value: there are no lapses"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(InputError, match=message):
        contract(**changes).program(binomial(3))


GOOD = {"fund": [100, 120, 90], "rate": [0.04, None, None]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"fund": GOOD["fund"]}, 'the tree has no "rate"'),
        ({"return": {"fund": [None, 0.2, -0.1]}, "rate": GOOD["rate"]}, 'the tree has no "fund"'),
        (GOOD | {"fund": [None, 120, 90]}, 'node 0 has no "fund"'),
        (GOOD | {"fund": [1, 0.2, -0.1]}, r'node 2 has a "fund" of -0\.1; give a level'),
        (GOOD | {"fund": [100, math.inf, 90]}, 'node 1 has a "fund" of inf'),
        (GOOD | {"fund": ["a", "b", "c"]}, '"fund" holds something other than numbers'),
        (GOOD | {"rate": [None, 0.04, 0.04]}, 'node 0 has no "rate"'),
        (GOOD | {"rate": [4, 4, 4]}, r'node 0 has a "rate" of 4; .* 0\.04 for 4%'),
    ],
)
def test_bad_market_data(data, message):
    with pytest.raises(InputError, match=message):
        contract().program(Tree([-1, 0, 0], data=data))


@pytest.mark.parametrize(
    ("parent", "time", "message"),
    [
        ([-1], None, "only a root"),
        ([-1, 0, 0, 1], None, "node 2 ends at stage 1, before maturity"),
        ([-1, 0, 0], [0, 1, 2], "node 2 has time 2, unlike the first node of its stage"),
    ],
)
def test_bad_market_shapes(parent, time, message):
    data = {"fund": [100] * len(parent), "rate": [0.04] * len(parent)}
    with pytest.raises(InputError, match=message):
        contract().program(Tree(parent, time=time, data=data))


def test_bad_questions():
    model, market = contract(), binomial(2)
    with pytest.raises(InputError, match=r"probability: .* for 5% write 0\.05"):
        model.highest_guarantee(market, 5)
    with pytest.raises(InputError, match="between: give the lower rate first"):
        model.highest_guarantee(market, 0.05, between=(0.05, 0.01))
    with pytest.raises(InputError, match=r"bond_rates\[1\]: .* for 6% write 0\.06"):
        model.shortfall_by_rates(market, bond_rates=[0.04, 6])
    with pytest.raises(InputError, match="has no guarantee rate to vary"):
        contract(**SU2001).highest_guarantee(market, 0.05)
