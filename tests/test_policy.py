"""A trained policy, against the closed form of the warehouse and against extensive forms."""

import io
import zipfile
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import stochalm
from stochalm import InputError, Program, Tree
from tests.methods.sddp import warehouse
from tests.methods.sddp.cases import ENDLESS_HYDRO, endless_hydro, saver, two_dams
from tests.methods.sddp.random_graphs import random_graph
from tests.methods.sddp.test_control import OTHER_PROGRAMS
from tests.methods.sddp.warehouse import CHANCES, DEMANDS, LEVEL

PERIODS = 4


@cache
def solved(sense="min"):
    return warehouse.warehouse(PERIODS, sense).solve(gap=1e-7)


@pytest.fixture
def policy():
    return solved().policy


def fan(demands):
    """A path for each row."""
    count, periods = np.shape(demands)
    parent = [-1, *[0] * count, *range(1, 1 + count * (periods - 1))]
    return Tree(parent, data={"demand": np.append(0, np.transpose(demands))})


def test_a_simulation_shows_the_best_decisions_and_their_cost(policy):
    result = policy.simulate(50, seed=1)
    demands = result.tree["demand"][1:].reshape(PERIODS, 50).T
    totals = [warehouse.total_along(path) for path in demands]
    assert (result.status, result.tree.scenarios) == ("simulated", 50)
    assert np.allclose(result.totals()["total"], totals)
    assert result.objective == pytest.approx(np.mean(totals))
    assert np.allclose(result.frame("stock")["stock"], LEVEL)
    assert np.allclose(result.frame("left")["left"].iloc[1:], LEVEL - demands.T.ravel())
    assert result.root == pytest.approx(solved().root)


def test_a_simulation_depends_on_its_seed_alone(policy):
    first, other, same = (policy.simulate(30, seed=seed).objective for seed in (1, 2, 1))
    assert first == same != other


def test_a_simulations_interval_covers_the_mean_19_times_in_20(policy):
    best = warehouse.optimum(PERIODS)
    intervals = np.array([policy.simulate(100, seed=seed).interval for seed in range(60)])
    covered = np.count_nonzero((intervals[:, 0] <= best) & (best <= intervals[:, 1]))
    assert stats.binomtest(covered, 60, 0.95).pvalue > 0.002
    half = np.diff(intervals).mean() / 2
    assert half == pytest.approx(1.96 * warehouse.deviation(PERIODS) / 10, rel=0.05)


def test_the_prices_of_a_simulation_are_the_costs_of_one_more_unit(policy):
    prices = policy.simulate(20).duals("balance").query("stage > 0")["balance"]
    assert len(prices) == 20 * (PERIODS - 1) and np.allclose(prices, -0.5)


def test_a_simulation_of_a_cycle_has_the_discounted_mean():
    result = warehouse.endless_warehouse(0.8).solve(paths=20, solver="compiled")
    low, high = result.policy.simulate(2000, seed=3).interval
    assert low < warehouse.endless_optimum(0.8) < high < 1.1 * low


@pytest.mark.parametrize("sense", ["min", "max"])
def test_following_demands_that_the_graph_never_had(sense):
    demands = np.random.default_rng(0).uniform(0, 40, (12, PERIODS))
    result = solved(sense).policy.follow(fan(demands))
    totals = (1 if sense == "min" else -1) * np.array(list(map(warehouse.total_along, demands)))
    assert np.allclose(result.totals()["total"], totals)
    assert result.objective == pytest.approx(totals.mean())


def test_following_a_lopsided_tree_weighs_by_its_probabilities_and_keeps_its_labels(policy):
    labels = ["now", "low", "high", "low.a", "low.b"]
    data = {"demand": [0, 1, 20, 3, 4]}
    tree = Tree([-1, 0, 0, 1, 1], [1, 0.9, 0.1, 0.3, 0.7], data=data, labels=labels)
    result = policy.follow(tree)
    orders = result.frame("order")["order"].to_dict()
    assert orders == pytest.approx({"now": 9, "low": 1, "high": 20, "low.a": 3, "low.b": 4})
    expected = 4.5 + 0.9 * (8.5 + 0.3 * 7.5 + 0.7 * 7) + 0.1 * 43
    assert result.objective == pytest.approx(expected)


def test_following_a_lattice_finds_its_states_from_the_data():
    case = two_dams(855)
    tree = case.graph.unroll()
    bare = Tree(
        tree.parent, tree.conditional_probability, data={k: tree[k] for k in ("price", "rain")}
    )
    result = case.program().solve(gap=1e-7).policy.follow(bare)
    assert result.objective == pytest.approx(855)


def test_a_decision_is_the_best_one_for_any_demand(policy):
    first = policy.decide(1, solved().root, {"demand": 6.5})
    assert first == pytest.approx({"left": 2.5, "held": 2.5, "owed": 0, "order": 6.5, "stock": 9})
    assert policy.decide(2, first, {"demand": 30})["order"] == pytest.approx(30)
    last = policy.decide(PERIODS, {"stock": 1}, {"demand": 3})
    assert last == pytest.approx({"left": -2, "held": 0, "owed": 2})


@pytest.mark.parametrize("seed", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_decisions_one_by_one_are_feasible_and_repeat_a_simulation(seed):
    """Lags and compounding make Expressions into states, which one decision hands to the next."""
    case = random_graph(seed, ["lags", "compounding", "costs", "state coefficients", "edge data"])
    result = case.program().solve()
    path = result.policy.simulate(1, seed=seed)
    tree, decision = path.tree, result.policy.decide("root")
    for at in range(1, len(tree)):
        data = {key: tree[key][at] for key in set(tree.keys()) - {"policy_graph"}}
        decision = result.policy.decide(tree["policy_graph"]["node"][at], decision, data)
        assert list(decision["x"].values()) == pytest.approx(path.frame("x").iloc[at, 3:].tolist())
        assert decision["owed"] == pytest.approx(path.frame("owed")["owed"].iloc[at])


def test_data_that_are_fixed_at_a_node_need_not_be_given():
    policy = saver().program().solve().policy
    decision = policy.decide((4, 0), {"hold": {"stocks": 40, "bonds": 50}})
    assert decision == pytest.approx({"excess": 1.25 * 40 + 1.14 * 50 - 80, "short": 0})
    assert policy.states((2, 1)) == ["hold[stocks]", "hold[bonds]"]
    assert policy.states((4, 0)) == policy.states((0, 0)) == []


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_future_value_is_exact_at_the_best_stock_and_optimistic_elsewhere(sense, sign):
    policy = solved(sense).policy
    for node in range(PERIODS):
        expected = warehouse.optimum(PERIODS - node) - 0.5 * LEVEL
        assert sign * policy.future_value(node, {"stock": LEVEL}) == pytest.approx(expected)
    for stock in (-5, 3, 7, 12, 30):
        true = CHANCES @ warehouse.mismatch(stock - DEMANDS)
        assert sign * policy.future_value(PERIODS - 1, {"stock": stock}) <= true + 1e-9
    assert policy.future_value(PERIODS, {}) == 0


def test_marginal_values_are_the_slopes_of_the_future_value():
    policy, step = saver().program().solve().policy, 1e-4
    for hold in ({"stocks": 31.3, "bonds": 30.1}, {"stocks": 70.7, "bonds": 3.3}):
        slopes = policy.marginal_values((2, 0), {"hold": hold})["hold"]
        for asset in hold:
            moved = [{"hold": hold | {asset: hold[asset] + move}} for move in (-step, step)]
            low, high = (policy.future_value((2, 0), state) for state in moved)
            assert slopes[asset] == pytest.approx((high - low) / (2 * step), rel=1e-5)


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_roots_marginal_values_are_the_slopes_of_the_optimum(sense, sign):
    def program(graph, stock):
        def rule(m, node, parent):
            term = warehouse.rule(m, node, parent)
            if node.is_root:
                m.stock.setlb(stock), m.stock.setub(stock)
                return None
            return sign * term

        return Program(graph, rule, sense)

    graph = warehouse.warehouse(3).graph
    low, high = (program(graph.unroll(), stock).solve("ef").objective for stock in (5.9, 6.1))
    found = program(graph, 6).solve(gap=1e-7).marginal_values
    assert found == pytest.approx({"stock": (high - low) / 0.2})


def test_on_a_cycle_the_future_value_is_discounted():
    result = (
        endless_hydro().program().solve(gap=1e-9, max_iterations=200, paths=20, solver="compiled")
    )
    for node, factor in ((0, 1), (1, 0.9)):
        value = result.policy.future_value(node, {"volume": 10})
        assert value == pytest.approx(factor * ENDLESS_HYDRO[10], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.decide(9, {"stock": 1}, {"demand": 1}), "no node 9"),
        (lambda p: p.decide(1, {"stok": 1}, {"demand": 1}), "stock"),
        (lambda p: p.decide(1, {"stock": np.nan}, {"demand": 1}), "stock"),
        (lambda p: p.decide(1, {"stock": "9"}, {"demand": 1}), "stock"),
        (lambda p: p.decide(1, {"stock": {"a": 1}}, {"demand": 1}), "stock"),
        (lambda p: p.decide(1, [9], {"demand": 1}), "state"),
        (lambda p: p.decide(1, {"stock": 1}), "demand"),
        (lambda p: p.decide(1, {"stock": 1}, {"demand": np.nan}), "demand"),
        (lambda p: p.decide(1, {"stock": 1}, {"demand": np.inf}), "demand|inf"),
        (lambda p: p.decide(1, {"stock": 1}, 5), "data"),
        (lambda p: p.future_value(1, {}), "stock"),
        (lambda p: p.marginal_values("x", {"stock": 1}), 'no node "x"'),
        (lambda p: p.simulate(0), "paths"),
        (lambda p: p.simulate(10**9), "STOCHALM_MAX_PATHS"),
        (lambda p: p.simulate(5, seed=-1), "seed"),
        (lambda p: p.follow(fan([[1] * (PERIODS + 1)])), "give shorter paths"),
        (lambda p: p.follow(Tree([-1, 0])), "demand"),
        (lambda p: p.follow("paths.csv"), "[Tt]ree"),
    ],
)
def test_a_bad_question_is_refused(policy, call, message):
    with pytest.raises(InputError, match=message):
        call(policy)


@pytest.mark.parametrize("seed", [1, 2, 11, 16, 18])
def test_a_policy_that_is_read_again_decides_alike(tmp_path, seed):
    """These have feasibility cuts, risk, squares and convex functions between them."""
    policy = random_graph(seed).program().solve(solver="compiled").policy
    policy.write(tmp_path / "policy.npz")
    again = stochalm.read_policy(tmp_path, random_graph(seed).program())
    ours, theirs = (own.simulate(20, seed=5).totals()["total"] for own in (policy, again))
    assert np.allclose(ours, theirs, rtol=1e-4, atol=1e-4 * random_graph(seed).unit)
    assert [path.name for path in tmp_path.iterdir()] == ["policy.npz"]


@pytest.fixture
def file(tmp_path):
    warehouse.warehouse(2).solve().policy.write(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: warehouse.warehouse(3), 'only the program has a node "3"'),
        (lambda: warehouse.warehouse(2, "max"), 'for the sense "min"'),
        (lambda: warehouse.unwalkable(2), "the policy has the states .*stock"),
        (lambda: Program(fan([[1, 2]]), warehouse.rule), "graph"),
    ],
)
def test_a_program_that_does_not_fit_the_policy_is_refused(file, other, message):
    with pytest.raises(InputError, match=message):
        stochalm.read_policy(file, other())


def test_a_policy_may_be_tried_on_other_chances(file):
    program, chances = OTHER_PROGRAMS["chances"](), np.array([0.1, 0.4, 0.2, 0.3])
    value = stochalm.read_policy(file, program).follow(program.graph.unroll()).objective
    change = (chances - CHANCES) @ warehouse.mismatch(LEVEL - DEMANDS)
    assert value == pytest.approx(warehouse.optimum(2) + change)


def test_a_missing_or_foreign_file_is_refused(file):
    program, content, foreign = warehouse.warehouse(2), file.read_bytes(), io.BytesIO()
    np.savez(foreign, numbers=np.arange(3))
    for damaged in (b"", b"node,cut\n", content[: len(content) // 2], foreign.getvalue()):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match=r"policy\.npz"):
            stochalm.read_policy(file, program)
    file.unlink()
    for path in (file, file.parent):
        with pytest.raises(InputError, match=r"policy\.npz"):
            stochalm.read_policy(path, program)


def test_damage_to_any_array_is_refused_or_harmless(file):
    program = warehouse.warehouse(2)
    with np.load(file) as archive:
        arrays = dict(archive)
    for name, array in arrays.items():
        changes = [None, np.array("text"), array.ravel()[:-1], np.full(array.shape, np.nan)]
        changes += [array + 10**6, array - 10**6] if array.dtype.kind == "i" else []
        for changed in changes:
            np.savez(file, **{k: v for k, v in (arrays | {name: changed}).items() if v is not None})
            try:
                policy = stochalm.read_policy(file, program)
            except InputError as error:
                assert "policy.npz" in str(error)
            else:
                value = policy.follow(program.graph.unroll()).objective
                assert value == pytest.approx(warehouse.optimum(2)), name


def test_a_flipped_byte_in_any_array_is_refused(file):
    content = file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        ends = [own.header_offset for own in archive.infolist()[1:]] + [archive.start_dir]
    for end in ends:
        file.write_bytes(content[: end - 8] + bytes([content[end - 8] ^ 16]) + content[end - 7 :])
        with pytest.raises(InputError, match=r"policy\.npz"):
            stochalm.read_policy(file, warehouse.warehouse(2))


def test_a_file_that_cannot_be_written_is_refused(policy, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        policy.write(tmp_path / "file" / "policy.npz")


def indexed_bills(price=1):
    """Each year's bill is the last one's times the growth, and is paid at a price."""

    def rule(m, node, parent):
        m.bill = pyo.Expression(expr=10 if node.is_root else node["growth"] * parent.bill)
        m.paid = pyo.Var()
        m.due = pyo.Constraint(expr=m.paid >= m.bill + node["fee"])
        return price * m.paid

    year = {"fee": 0, "outcomes": [{"growth": 1}, {"growth": 2}]}
    return Program(stochalm.PolicyGraph.linear([{"fee": 0}, year]), rule)


def test_the_root_serves_as_a_state_although_it_hands_on_an_expression():
    result = indexed_bills().solve(solver="highs", paths=2)
    assert result.root == pytest.approx({"paid": 10, "bill": 10})
    assert result.policy.decide(1, result.root, {"growth": 1.2})["paid"] == pytest.approx(12)


def test_misspelt_data_are_not_replaced_by_what_is_fixed_at_the_node():
    result = indexed_bills().solve(solver="highs", paths=2)
    with pytest.raises(InputError, match='did you mean "fee"'):
        result.policy.decide(1, result.root, {"growth": 1, "fees": 3})
    decision = result.policy.decide(1, result.root, {"growth": 1, "fee": 3, "fees": 0})
    assert decision["paid"] == pytest.approx(13)


def test_a_policy_does_not_mix_its_cuts_with_a_parameter_that_changed_later(tmp_path):
    price = pyo.Param(mutable=True, initialize=1)
    price.construct()
    program = indexed_bills(price)
    result, tree = program.solve(solver="highs", paths=2), program.graph.unroll()
    price.set_value(3)
    with pytest.raises(InputError, match="has changed"):
        result.policy.follow(tree)
    result.policy.write(file := tmp_path / "policy.npz")
    assert stochalm.read_policy(file, program).follow(tree).objective == pytest.approx(75)
    assert program.solve(solver="highs", paths=2).objective == pytest.approx(75)
    assert result.objective == pytest.approx(25)
