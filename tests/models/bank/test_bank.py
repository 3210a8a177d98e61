"""The printed figures of Dermine (2007), and the rest against their definitions."""

import numpy as np
import pytest

from stochalm import InputError
from stochalm.actuarial import Bank
from stochalm.formats import read_study
from tests.support import REPOSITORY

PROVISIONS = "Provisions while the loan performs"


def bank(**changes):
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    return read_study(REPOSITORY / "models" / "bank.toml", overrides=dotted).run()


def test_the_loan():
    assert bank().figures["break_even_rate"] == pytest.approx(0.114453, abs=5e-7)
    reviews = [{"year": 1, "expected_returns": 0.102}]
    table = bank(loan__rate=0.1145, loan__reviews=reviews, loan__cost_of_equity=0.132).tables
    first, second = table[PROVISIONS].to_dict("records")
    assert list(second.values())[:3] == pytest.approx([96.138, 90.582, 5.556], abs=5e-4)
    ours = [first[key] for key in ("provision", "profit", "economic profit")]
    assert ours == pytest.approx([0.444, 0.786, -0.006], abs=5e-4)  # the profit as corrected
    unrounded = bank(loan__reviews=reviews).tables[PROVISIONS]
    assert unrounded.loc[1, "provision"] == pytest.approx(0.4465, abs=5e-5)
    forwards = bank().tables[PROVISIONS].loc[1]
    assert forwards["provision"] == pytest.approx(0.534, abs=5e-4)
    assert forwards["cost of equity %"] == pytest.approx(11.56, abs=5e-3)
    assert forwards["economic profit"] == pytest.approx(0, abs=1e-12)


def test_a_longer_loan_by_its_default_dates():
    defaults, returns = [0.01, 0.05, 0, 0.02], np.array([0.04, 0.06, 0.05, 0.07])
    loan = {"principal": 50, "years": 4, "equity_share": 0.1, "funding_rate": 0.035}
    loan |= {"tax_rate": 0.3, "loss_given_default": 0.6}
    loan |= {"default_probabilities": defaults, "expected_returns": list(returns)}
    findings = Bank(loan=loan).run()
    rate, discount = findings.figures["break_even_rate"], (1 + returns) ** -np.arange(1, 5)
    value, alive = 0, 1
    for year, chance in enumerate(defaults):
        coupons = 0.7 * rate * discount[:year].sum()
        value += alive * chance * (coupons + (1 - 0.7 * 0.6) * discount[year])
        alive *= 1 - chance
    value += alive * (0.7 * rate * discount.sum() + discount[-1])
    debt = 0.9 * (sum(0.7 * 0.035 / 1.035**year for year in range(1, 5)) + 1.035**-4)
    assert value - debt == pytest.approx(0.1)
    table = findings.tables[PROVISIONS]
    assert table["profit"].sum() == pytest.approx(4 * 0.7 * 50 * (rate - 0.9 * 0.035))
    # What a performing year earns beyond its capital's cost just pays for the chance of default.
    lost = 0.7 * rate * 50 + np.append(table["opening loan"][1:], 50) - 50 * (1 - 0.7 * 0.6)
    assert list(table["economic profit"]) == pytest.approx(defaults * lost, abs=1e-12)
    worse = Bank(loan=loan | {"reviews": [{"year": 2, "default_probabilities": 0.2}]}).run()
    change = worse.tables[PROVISIONS]["provision"] - table["provision"]
    assert change[1] == 0 and change[2] > 5 and change.sum() == pytest.approx(0)


def test_the_repricing_table():
    findings = bank()
    cumulative = findings.tables["Repricing gaps"]["cumulative gap"]
    assert list(cumulative) == [-17592, -18743, -27815, 6567, 10728, 0]
    change = 0.01 * (-17592 / 4 - 18743 / 4 - 27815 / 2)
    assert findings.figures["earnings_change_in_shock"] == pytest.approx(change)
    moved = bank(gaps__repricing_equity=1000).tables["Repricing gaps"]["cumulative gap"]
    assert list(moved - cumulative) == [-1000] * 5 + [0]
    assert "add up to -1," in bank(gaps__off_balance=[0, 0, 0, 0, 0, -1]).notes[0]


def test_the_liquidity_ladder():
    first = [
        44.1,
        -29.7,
        -1000,
        -20.9,
        -3.9,
        76.71,
        -15000,
        -90.41,
        3000,
        -0.44,
        0.74,
        -0.82,
        12000,
    ]
    second = [46.2, -28.3, -1000, -22, -3.9, 78.3, -1000, -93, 2000, -0.44, 0.74, 0.83, 0]
    items = {str(at): flows for at, flows in enumerate(zip(first, second, strict=True))}
    for findings in (bank(), bank(liquidity={"days": [1, 2], "normal": items})):
        ladder = findings.tables["Liquidity ladder"].to_numpy()[:, :2].ravel()
        assert ladder == pytest.approx([-1024.62, -1024.62, -21.57, -1046.19], abs=0.005)
    assert "floor of day 8 is unchecked" in findings.notes[0]
    ladder = {"days": [1, 8, 30], "normal": {"in": [1, 2, 3], "out": [-2, 0, -8]}, "deposits": 100}
    findings = Bank(liquidity=ladder | {"run": {"out": [-4, 0, -6.5]}}).run()
    assert findings.tables["Liquidity floors"].to_numpy().tolist() == [
        [0, True, False],
        [-5, True, True],
    ]


def test_equity_value():
    values = [value for key, value in bank().figures.items() if key.startswith("equity_")]
    assert values == pytest.approx([15.17017, 9.94891, 5.64083, -0.43782, 0.01824], abs=5e-6)
    held = {"book_value": 70, "coupon": 0.11, "market_rate": 0.13, "opportunity_rate": 0.09}
    loans = {"short": held | {"years": 7}, "long": held | {"years": 200}, "endless": held}
    table = bank(equity__loans=loans).tables["Equity value by origin"]
    assert list(table.iloc[:, :4].sum(axis=1)) == pytest.approx(list(table["value"]))
    assert list(table.iloc[1]) == pytest.approx(list(table.iloc[2]), abs=1e-5)


RATES = np.linspace(0, 0.2, 200_001)
BUMPY = {"rates": [0.01, 0.015, 0.03, 0.035, 0.06], "volumes": [40, 50, 50, 150, 160]}
FALLING = {"rates": [0.05, 0.07, 0.08, 0.15], "volumes": [100, 95, 30, 20]}
SUPPLY = [
    ({"rate": 0.03, "volume": 90, "elasticity": 1.5}, lambda d: 90 * (d / 0.03) ** 1.5),
    ({"rate": 0.03, "volume": 90, "slope": 4000}, lambda d: np.maximum(4000 * d - 30, 0)),
    (BUMPY, lambda d: np.interp(d, *BUMPY.values(), left=0, right=0)),
]
DEMAND = [
    ({"rate": 0.08, "volume": 60, "elasticity": -3}, lambda p: 60 * (0.08 / (p + 1e-15)) ** 3),
    ({"rate": 0.08, "volume": 60, "slope": -1000}, lambda p: np.maximum(140 - 1000 * p, 0)),
    (FALLING, lambda p: np.interp(p, *FALLING.values(), left=0, right=0)),
]


@pytest.mark.parametrize(("supply", "demand"), list(zip(SUPPLY, DEMAND, strict=True)))
def test_pricing_against_a_grid(supply, demand):
    terms = {"market_rate": 0.06, "reserve_ratio": 0.1, "equity": 8}
    found = Bank(pricing=terms | {"loans": demand[0], "deposits": supply[0]}).run().figures
    lending, taking = (RATES - 0.06) * demand[1](RATES), (0.054 - RATES) * supply[1](RATES)
    p, d = RATES[lending.argmax()], RATES[taking.argmax()]
    assert (found["loan_rate"], found["deposit_rate"]) == pytest.approx((p, d), abs=1e-6)
    assert found["pricing_profit"] == pytest.approx(lending.max() + taking.max())
    assert found["bonds_held"] == pytest.approx(0.9 * supply[1](d) + 8 - demand[1](p))


@pytest.mark.parametrize(("first", "second"), [(0, 1), (1, 2), (2, 0)])
def test_two_year_pricing_against_a_grid(first, second):
    (early, early_at), (late, late_at) = SUPPLY[first], SUPPLY[second]
    terms = {"spot_rate": 0.04, "forward_rate": 0.07, "persistence": 0.6}
    findings = Bank(two_year_pricing=terms | {"first_year": early, "second_year": late}).run()
    usual = early_at(RATES[((0.04 - RATES) * early_at(RATES)).argmax()])

    def profit(d1, d2):
        later = late_at(d2) * (0.4 + 0.6 * early_at(d1) / usual)
        return 1.07 * (0.04 - d1) * early_at(d1) + (0.07 - d2) * later

    _, lagged, sticky = findings.tables["Deposit rates over two years"]["profit"]
    grid = RATES[10_000:60_001]
    assert lagged == pytest.approx(profit(grid[::100, None], grid[::100]).max(), rel=1e-5)
    assert sticky == pytest.approx(profit(grid, grid).max())


def test_duration_and_franchise_against_revaluation():
    def value(rate):  # zero-coupon assets and debt, worth 120 and 110 at 6%
        return 120 * (1.06 / (1 + rate)) ** 3 - 110 * (1.06 / (1 + rate)) ** 1.5

    def franchise(b):
        d = 0.02 + 0.5 * (b - 0.05)
        return (b - d) / b * 50 * (d / 0.02) ** 0.4 * (b / 0.05) ** -0.6

    found, h = bank().figures, 1e-6
    assert found["value_change"] == pytest.approx(
        0.01 * (value(0.06 + h) - value(0.06 - h)) / 2 / h
    )
    assert found["deposit_franchise"] == pytest.approx(franchise(0.05))
    slope = (franchise(0.05 + h) - franchise(0.05 - h)) / (2 * h)
    assert found["deposit_franchise_slope"] == pytest.approx(slope)


def test_risk_shares_are_derivatives():
    def total(*positions):
        return bank(risk__positions=list(positions)).figures["total_risk"]

    table = bank().tables["Risk by unit"]
    assert total(100, 30, 0) == pytest.approx((2**2 + 2.4**2 + 2 * 0.3 * 2 * 2.4) ** 0.5)
    whole = total(100, 30, -40)
    assert table["contribution"].sum() == pytest.approx(whole)
    slope = (total(100, 30, -40.00004) - whole) / 1e-6
    assert table.loc["treasury", "contribution"] == pytest.approx(slope, rel=1e-4)
    assert table.loc["treasury", "saved by closing"] == pytest.approx(whole - total(100, 30, 0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pricing__loans__elasticity": -1}, "loans.elasticity: profit has no maximum"),
        ({"pricing__deposits__slope": -5}, "give a positive slope"),
        ({"pricing__market_rate": -0.01}, "needs a market rate above 0"),
        ({"pricing__loans__slope": -5}, "either this or slope, not both"),
        ({"equity__bonds__government__market_rate": 0.07}, "a bond earns its opportunity rate"),
        ({"loan__tax_rate": 40}, "for 40% write 0.4"),
        ({"loan__years": 3}, "default_probabilities: it has 2 entries; give 3"),
        ({"loan__reviews": [{"year": 2}]}, r"reviews\[0\].year: give rising years"),
        ({"gaps__assets": [1]}, "one for each bucket"),
        ({"liquidity__run__outflow": [1, 2]}, 'did you mean "outflows"'),
        ({"risk__units": ["a", "a", "b"]}, "named twice"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        bank(**changes)


def test_an_empty_bank_lists_its_calculators():
    with pytest.raises(InputError, match="add one of the tables pricing"):
        Bank()
