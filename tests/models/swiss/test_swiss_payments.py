import math

import numpy as np
import pytest

from stochalm import InputError
from stochalm.actuarial import LifeTable, SwissPlan
from stochalm.models.swiss._plan import Payments
from tests.actuarial.plans import MAKEHAM, random_members

TERMS = {
    "life_table": MAKEHAM,
    "contribution_rate": [[25, 0.07], [45, 0.15]],
    "career_growth": [[25, 0.02], [50, 0]],
    "exit_rate": {"male": [[25, 0.05], [61, 0]], "female": [[25, 0.08], [58, 0]]},
    "disability_rate": 0.01,
    "indexation": 0.01,
    "inflation": {"mean": 0.02},
}
ACTIVE = {"age": 45, "sex": "male", "salary": 100, "savings": 300}


def one_member(members, row, saving, salary_share):
    """The chance and size of each year's payment and contribution, straight from the equations."""
    age, sex, status = members.age[row], members.sex[row], members.status[row]
    dying, is_active = getattr(MAKEHAM, sex), status == "active"
    wait = max((65 if sex == "male" else 63) - age, 0) * (status in ("active", "deferred"))
    chance, paid, contributed = np.zeros((3, 80))
    staying, salary, savings = 1, members.salary[row], members.savings[row]
    for year, x in enumerate(range(age, age + wait)):
        leaving = dying[x]
        if is_active:
            leaving += 0.01 + (0.05 * (x <= 60) if sex == "male" else 0.08 * (x <= 57))
            contribution = saving * salary * (0.07 if x < 45 else 0.15)
            savings = savings * 1.04 + contribution
            salary *= 1.02 * (1.02 if x + 1 < 50 else 1)
            chance[year], paid[year] = staying * leaving, savings
            contributed[year] = staying * contribution
        staying *= 1 - leaving
    service = members.service[row]
    pension = 0.072 * savings
    if salary_share:
        pension = salary_share * salary * (1 if saving else service / (service + wait))
    pension = pension if is_active else members.pension[row] * 1.01**wait
    for year in range(wait, 105 - age):
        staying *= 1 - dying[age + year]
        chance[year], paid[year] = staying, pension * 1.01 ** (year + 1 - wait)
    return members.count[row] * np.array(
        [chance * paid, chance * (1 - chance) * paid**2, contributed]
    )


@pytest.mark.parametrize("saving", [False, True])
@pytest.mark.parametrize("salary_share", [None, 0.65])
def test_moments_are_sums_over_the_members(saving, salary_share):
    members = random_members(1)
    payments = Payments(
        SwissPlan(members=members, salary_share=salary_share, **TERMS), saving=saving
    )
    expected = sum(one_member(members, row, saving, salary_share) for row in range(len(members)))
    earmarked = payments.contributions(np.minimum(payments.years // 7, 3))
    found = [payments.mean(), payments.variance(), earmarked.sum(axis=0)]
    np.testing.assert_allclose(found, expected[:, : len(payments.years)], atol=1e-9)
    assert not earmarked[0, 6:].any()  # nothing goes to a bucket that has been paid


def test_leaving_dying_and_retiring_exhaust_the_chances():
    table = LifeTable(first_age=45, male=[0.01] * 20 + [0, 1])  # a pension is paid just once
    terms = TERMS | {
        "life_table": table,
        "guarantee_rate": 0,
        "conversion_rate": 0.1,
        "indexation": 0,
    }
    paid = Payments(SwissPlan(members=ACTIVE, **terms), saving=False).mean()
    assert paid[:20].sum() / 300 + paid[20:].sum() / 30 == pytest.approx(1)
    exits_only = Payments(SwissPlan(members=ACTIVE, **terms, pays_on_death=False), saving=False)
    assert exits_only.mean()[1] == pytest.approx(300 * 0.93 * 0.05)


@pytest.mark.parametrize(("salary", "printed"), [(131, 85), (126, 82)])
def test_the_printed_defined_benefits(salary, printed):
    table = LifeTable(first_age=45, male=[0] * 21 + [1])
    plan = SwissPlan(members=ACTIVE | {"salary": salary}, life_table=table, salary_share=0.65)
    assert Payments(plan, saving=True).mean()[20] == pytest.approx(printed, abs=0.5)


@pytest.mark.parametrize(("members", "std"), [(ACTIVE, 0.03), (random_members(2, size=8), 0)])
def test_drawn_members_have_the_closed_form_moments(members, std):
    inflation = {"inflation": {"mean": 0.02, "std": std, "persistence": 0.5}, "salary_share": 0.6}
    payments = Payments(SwissPlan(members=members, **TERMS | inflation), saving=True)
    paths = 10_000
    drawn, surprise = payments.draw(paths, np.random.default_rng(0))
    squares = (drawn - payments.mean())[:, :40] ** 2
    assert np.all(
        np.abs(drawn.mean(axis=0) - payments.mean())[:40]
        <= 4 * np.sqrt(payments.variance()[:40] / paths)
    )
    assert np.all(
        np.abs(squares.mean(axis=0) - payments.variance()[:40])
        <= 4 * squares.std(axis=0) / math.sqrt(paths)
    )
    # Two shocks have moved the index of year 2: the first by 1 + 0.5, the second by 1.
    assert np.log(surprise[:, 2]).std() == pytest.approx(
        std * math.hypot(1.5, 1), rel=0.03, abs=1e-12
    )


@pytest.mark.parametrize(
    ("member", "terms", "message"),
    [
        ({"savings": None}, {}, "member 1, savings: there is no value"),
        ({"age": 105}, {}, "member 1, age: .* last_age of 105"),
        ({}, {"exit_rate": 1}, "exit_rate: .* above 1 at age 45"),
        ({}, {"exit_rate": [[50, 0.1], [30, 0.2]]}, "exit_rate: .* rising ages"),
        ({}, {"contribution_rate": [[25, 7]]}, r"contribution_rate\[0\]\[1\]: .* write 0.07"),
        ({}, {"conversion_rate": 7.2}, "write 0.072"),
        ({}, {"conversion_rate": 0.06, "salary_share": 0.6}, "either this or salary_share"),
        ({}, {"life_table": {"first_age": 65, "male": [1]}}, "member 1, age: .* life table has 65"),
    ],
)
def test_bad_input_is_named(member, terms, message):
    with pytest.raises(InputError, match=message):
        SwissPlan(members=ACTIVE | member, **TERMS | terms)
