import numpy as np
import pytest

from stochalm import InputError, Tree
from stochalm.actuarial import LifeTable, PensionPlan
from stochalm.models import InnoALM
from tests.actuarial.plans import pension_plan
from tests.cli.running import record_of, stochalm_here
from tests.support import ragged_graph


def lopsided(times, seed=3):
    rng = np.random.default_rng(seed)
    bare = Tree.from_networkx(ragged_graph(rng))
    returns = {"stocks": rng.normal(0.1, 0.2, len(bare)), "bonds": np.full(len(bare), 0.04)}
    time = np.array(times)[bare.stage]
    return Tree(bare.parent, bare.conditional_probability, time=time, data={"return": returns})


def test_a_plan_is_the_same_as_its_flows_and_target_written_out():
    # A pension of 10 in the years 0 to 7, valued at 0%, leaves 80, 60, 30 and 20 to pay.
    table = LifeTable(first_age=70, male=[0] * 7 + [1])
    plan = PensionPlan(
        members={"age": 70, "sex": "male", "pension": 10}, life_table=table, discount_rate=0
    )
    model = InnoALM(
        initial_cash=85, plan=plan, cash_flows=(1, 2), target_funding_ratio=1.1, reserve_fraction=0
    )
    tree = lopsided([0, 1.5, 5, 6])
    result = model.program(tree).solve()
    held = result.frame("holdings")
    target, wealth = result.frame("target")["target"], result.frame("wealth")["wealth"]
    assert target.tolist() == pytest.approx(1.1 * np.array([80, 60, 30, 20])[tree.stage])
    flows = held["stocks"] + held["bonds"] - wealth[held.index]
    assert flows.tolist() == pytest.approx(np.array([-20, -29, -8])[held["stage"]], abs=1e-5)
    weight = tree.path_probability * 1.05**-tree.time
    cost = 4 / 85 * np.maximum(target - wealth, 0) ** 2 * (tree.stage > 0)
    assert result.objective == pytest.approx(weight @ (tree.is_leaf * wealth - cost), rel=1e-6)


def test_a_fund_that_earns_the_discount_rate_stays_on_its_pbo():
    plan = pension_plan(accrual_rate=0, contribution_rate=0)
    times = np.array([0, 0.5, 3, 4.25, 9])
    tree = Tree(
        [-1, 0, 1, 2, 3],
        [1] * 5,
        time=times,
        data={"return": {"a": 1.04 ** np.diff(times, prepend=0) - 1}},
    )
    model = InnoALM(initial_cash=float(plan.pbo().sum()), plan=plan)
    by_stage = model.summary(model.program(tree).solve())["The plan by stage"]
    assert by_stage["funding ratio %"].tolist() == pytest.approx([100] * 5)


def test_what_does_not_fit_a_plan_is_refused():
    plan = pension_plan(contribution_rate=0)
    with pytest.raises(InputError, match="target_growth: the plan sets the target"):
        InnoALM(initial_cash=1, plan=plan, target_growth=0.02)
    with pytest.raises(InputError, match="target_funding_ratio: there is no plan"):
        InnoALM(initial_cash=1, target_funding_ratio=1.2)
    with pytest.raises(InputError, match="in the unit of the member list"):
        InnoALM(initial_cash=1, plan=plan).program(lopsided([0, 1, 2, 3]))
    uneven = Tree([-1, 0, 0], [1, 0.5, 0.5], time=[0, 1, 2], data={"return": {"a": [0, 0, 0]}})
    with pytest.raises(InputError, match="another time than the rest of its stage"):
        InnoALM(initial_cash=900, plan=plan).program(uneven)


def test_from_a_member_list_to_an_allocation(capfd, tmp_path):
    stochalm_here(capfd, "init", "innoalm-members", tmp_path)
    command = ["solve", tmp_path / "innoalm-members.toml", "--branching", "8-5", "--json"]
    before = record_of(stochalm_here(capfd, *command))
    with (tmp_path / "members.csv").open("a") as members:
        members.write("121,male,66,pensioner,,,300,\n")
    after = record_of(stochalm_here(capfd, *command))
    assert before["status"] == after["status"] == "optimal"
    invested = [sum(record["root"]["holdings"].values()) for record in (before, after)]
    assert invested[0] - invested[1] == pytest.approx(300 / 1.005, rel=1e-4)
    assert after["objective"] < before["objective"]
