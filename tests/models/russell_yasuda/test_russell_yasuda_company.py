import re

import numpy as np
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Tree
from stochalm.formats import read_tree
from stochalm.models import RussellYasuda, RussellYasudaCompany
from tests.models.insurers import ASSETS, SAVINGS, company, insurer_tree
from tests.support import REFERENCE, slow


def solved(parameters, tree, method="ef"):
    result = RussellYasudaCompany(**parameters).program(tree).solve(method)
    assert (result.status, result.method) == ("optimal", method)
    return result


def independent_optimum(tree, end_effects):
    """``company()`` in the source's letters, as one flat LP with every slack and no blocks.

    Accounts are 0 and 1 (savings) and 2 (general). Merged classes are rows, not variables.
    """
    lp = pyo.ConcreteModel()
    lp.x, lp.rows = pyo.VarList(), pyo.ConstraintList()
    add = lp.rows.add

    def new(lower=0):
        variable = lp.x.add()
        variable.setlb(lower)
        return variable

    def convex(amount, first, kink, second):
        cost = new()
        add(cost >= first * amount)
        add(cost >= first * kink + second * (amount - kink))
        return cost

    allowed = [(0, a, "d") for a in ASSETS] + [(0, "bonds", "t"), (0, "stocks", "t")]
    allowed += [(1, a, "d") for a in ASSETS[:3]] + [(1, "stocks", "s")]
    allowed += [(2, a, "d") for a in ASSETS]
    X, V, VE, L, N, A, closed = ({} for _ in range(7))
    L[0], N[0], A[0], VE[0], closed[0] = [59, 40, 12], [0.7, 0], [0.4, 0, 0.3], 3, 0
    V[0] = [60, 40, 12]
    horizon = tree.time[tree.parent[tree.is_leaf]].max() if end_effects else tree.time.max()
    objective = 0
    for n in range(len(tree)):
        up, t = tree.parent[n], tree.time[n]
        if n:
            RI, RP = ({a: tree[k][a][n] for a in ASSETS} for k in ("income_return", "price_return"))
            years, year_end = t - tree.time[up], t == round(t)
            D, K = [0] * 3, [0] * 3
            for (j, a, vehicle), x in X[up].items():
                D[j] += (RI[a] if vehicle == "d" else RI[a] + RP[a]) * x
                K[j] += RP[a] * x if vehicle == "d" else 0
            V[n], L[n], N[n], A[n] = [new(), new(), new()], [], [], []
            cost = to_general = moved = reserves = 0
            for j, name in enumerate(SAVINGS):
                g, F, P, paid = (
                    tree[key][name][n]
                    for key in ("credited_rate", "deposits", "principal", "interest")
                )
                w, v = (new(), new()) if year_end else (0, 0)
                y, z, q = new(), new(), new()
                L[n].append((1 + g) * L[up][j] + F - P - paid)
                N[n].append(N[up][j] + g * L[up][j] - paid)
                A[n].append(A[up][j] + D[j] - paid + w - v)
                if year_end:
                    add(A[up][j] + D[j] + w - v == N[up][j] + g * L[up][j])
                    cost += convex(w, 0.2, 0.5, 0.9)
                add(V[up][j] + K[j] + D[j] + z - q == (1 + g) * L[up][j])
                add(V[n][j] == V[up][j] + K[j] + D[j] + w - v + y + F - P - paid)
                cost += 0.1 * y + 0.25 * z
                to_general, moved, reserves = to_general + v - w, moved + y, reserves + q - z
            Y, s, wG, vG = (new(), new(), new(), new()) if year_end else (0, 0, 0, 0)
            yG, zG, qG, VE[n] = new(), new(), new(), new(None)
            if year_end:
                add(Y - s == A[up][2] + D[2] + to_general)
                add(Y - s + wG - vG == 0.8 * (t - closed[up]))
                cost += convex(wG, 0.3, 1, 1.5)
            closed[n] = t if year_end else closed[up]
            A[n].append(0 if year_end else A[up][2] + D[2])
            flow = tree["premiums"][n] - tree["claims"][n]
            L[n].append(L[up][2] + flow)
            before = V[up][2] + K[2] + D[2]
            add(VE[up] + before + reserves + zG - qG == L[up][2])
            add(V[n][2] == before - 0.35 * Y + to_general - moved + wG + yG + flow)
            add(VE[n] == VE[up] - wG - yG + 0.5 * years)
            cost += 1.2 * yG + 0.7 * zG

            term = -cost
            if tree.is_leaf[n] and end_effects:
                recurring = sum(1.06 ** (-years * k) for k in range(2000))
                term = 1.06**years * (sum(V[up]) + VE[up]) - recurring * cost
            elif tree.is_leaf[n]:
                term += sum(V[n]) + VE[n]
            objective += tree.path_probability[n] * 1.06 ** (horizon - t) * term
        if tree.is_leaf[n]:
            continue

        x = X[n] = {key: new() for key in allowed}
        for j in range(3):
            add(sum(x[key] for key in x if key[0] == j) == V[n][j])
            if n:
                carried = (1 + RI["loans"] + RP["loans"]) * X[up][j, "loans", "d"]
                add(x[j, "loans", "d"] >= 0.8**years * carried)
                add(x[j, "loans", "d"] <= 1.1**years * carried)
        if n == 0:
            add(x[0, "loans", "d"] == 12)
        for j, vehicle in [(0, "d"), (0, "t"), (2, "d")] if tree.stage[n] >= 2 else []:
            add(2 * x[j, "bonds", vehicle] == 3 * x[j, "stocks", vehicle])
        add(x[0, "bonds", "t"] + x[0, "stocks", "t"] <= 0.2 * V[n][0])
        add(x[2, "cash", "d"] >= 0.1 * V[n][2])
        add(sum(x[key] for key in x if key[1] == "stocks") <= 0.3 * sum(V[n]))
    lp.objective = pyo.Objective(expr=objective, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(lp))
    return pyo.value(lp.objective)


@pytest.mark.parametrize("end_effects", [False, True])
@pytest.mark.parametrize("seed", [0, slow(1), 2, slow(3)])
def test_an_independent_formulation(seed, end_effects):
    tree = insurer_tree(seed, SAVINGS, end_period=end_effects)
    expected = independent_optimum(tree, end_effects)
    for method in ("ef", "tree"):
        result = solved(company(end_effects=end_effects), tree, method)
        assert result.objective == pytest.approx(expected, rel=1e-6)


def test_those_trees_bring_about_every_kind_of_shortfall():
    results = [solved(company(), insurer_tree(seed, SAVINGS)) for seed in range(4)]
    for name in [*(f"{kind}_shortfall" for kind in company()["costs"]), "taxable_profit"]:
        assert max(r.frame(name).iloc[:, 3:].max(axis=None) for r in results) > 0.01, name


@pytest.mark.parametrize("seed", range(3))
def test_cash_is_conserved(seed):
    tree = insurer_tree(seed, SAVINGS)
    result = solved(company(), tree)

    def values(name):
        return result.frame(name).iloc[:, 3:].reindex(tree.labels)

    positions, up = values("positions"), tree.parent
    change = tree["premiums"] - tree["claims"] + 0.5 * (tree.time - tree.time[up])
    change -= 0.35 * values("profit")["profit"].clip(lower=0).fillna(0).to_numpy()
    for name in SAVINGS:
        change += tree["deposits"][name] - tree["principal"][name] - tree["interest"][name]
    for (_, asset, _), held in positions.items():
        change += (tree["price_return"][asset] + tree["income_return"][asset]) * held.to_numpy()[up]
    money = np.where(tree.is_leaf, values("value").sum(axis=1), positions.sum(axis=1))
    money += values("exogenous")["exogenous"].to_numpy()
    assert money[0] == pytest.approx(115)
    assert money[1:] == pytest.approx((money[up] + change)[1:], abs=1e-5)


INCOME_COST = {"breakpoints": [0, 0.5, 1.5], "slopes": [0.5, 2, 6]}


def one_account(limits=(), **changes):
    return {
        "savings": {"policies": {"initial_assets": 100, "initial_liability": 92}},
        "general": {"initial_assets": 0, "holdings": {}},
        "costs": {"income": INCOME_COST},
        "ring_fenced": False,
        "limits": limits,
    } | changes


def test_it_collapses_to_the_basic_model_on_the_reference_tree():
    limits = [{"assets": ["stocks_eu", "stocks_us"], "max": 0.3}]
    result = solved(one_account(limits), read_tree(REFERENCE / "russell-yasuda.csv"))
    assert result.objective == pytest.approx(143.325496, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_it_collapses_to_the_basic_model_on_lopsided_trees(seed):
    tree = insurer_tree(seed)
    cost = {f"shortfall_{key}": values for key, values in INCOME_COST.items()}
    basic = RussellYasuda(initial_assets=100, initial_liability=92, **cost).program(tree).solve()
    assert solved(one_account(), tree).objective == pytest.approx(basic.objective, rel=1e-6)


def test_the_plan_beats_fixed_mixes_even_with_their_best_transfers():
    tree, free = insurer_tree(1, SAVINGS), company(loans=[], merged_classes=[], limits=[])
    best = solved(free, tree).objective
    for mix in np.random.default_rng(0).dirichlet([10, 10, 10, 5], size=3):
        limits = [{"assets": [a], "min": w, "max": w} for a, w in zip(ASSETS, mix, strict=True)]
        assert solved(free | {"limits": limits[1:]}, tree).objective < best - 0.1


def one_year(**more):
    """Stocks gain 10% and pay nothing, and the policies are credited 4%."""
    data = {"price_return": {"stocks": [0, 0.1]}, "income_return": {"stocks": [0, 0]}}
    data |= {"credited_rate": [0, 0.04]} | dict.fromkeys(["deposits", "principal"], (0, 0))
    return Tree([-1, 0], data=data | {"interest": [0, 0]} | more)


def test_a_tokkin_fund_turns_gains_into_income_and_the_summary_shows_it():
    # 25 in the fund earn 2.5 of the 4 that are credited, and the general account pays the rest.
    policies = {
        "initial_assets": 100,
        "initial_liability": 100,
        "holdings": {"direct": ["stocks"], "tokkin": ["stocks"]},
        "limits": [{"assets": ["tokkin"], "max": 0.25}],
    }
    model = RussellYasudaCompany(
        savings={"policies": policies},
        general={"initial_assets": 10},
        costs={"income": [{"linear": 2}], "savings_cash": {"linear": 1}},
    )
    result = model.program(one_year(general_liability=[0, 7])).solve()
    assert result.objective == pytest.approx(121 - 2 * 1.5)

    tables = model.summary(result)
    vehicles = tables["Allocation now, by vehicle"].loc["stocks"]
    assert vehicles.tolist() == pytest.approx([85, 25, 110, 100])
    balance = tables["Expected balance sheet by stage"].loc[1]
    assert balance[["in policies", "in general", "surplus"]].tolist() == pytest.approx(
        [111.5, 9.5, 121 - 104 - 7]
    )
    assert tables["Expected income and profit by stage"].loc[1, "profit"] == pytest.approx(-1.5)
    assert tables["Expected shortfalls by stage"].loc[1, "income"] == pytest.approx(1.5)
    assert tables["Chance of each shortfall by stage"].loc[1, "income %"] == 100
    price = tables["Expected price of the accounts' limits"].loc[0, "policies: tokkin max"]
    assert price == pytest.approx(2 * 0.1)


def test_a_later_class_takes_over_an_earlier_one():
    classes = [
        {"name": "all", "weights": {"cash": 0.5, "bonds": 0.3, "stocks": 0.2}, "from_stage": 2},
        {"name": "safe", "weights": {"cash": 0.5, "bonds": 0.5}, "from_stage": 1},
    ]
    result = solved(one_account(merged_classes=classes), insurer_tree(1))
    held = result.frame("holdings").groupby("stage").first().iloc[:, 2:].notna()
    names = [{key[1] for key in row.index[row]} for _, row in held.iterrows()]
    assert names == [set(ASSETS), {"safe", "loans", "stocks"}, {"all", "loans"}]


def test_cheap_money_from_outside_is_warned_of(caplog):
    tree = insurer_tree(1, SAVINGS)
    RussellYasudaCompany(**company()).program(tree)
    assert not caplog.records
    cheap = company(costs=company()["costs"] | {"general_cash": {"linear": 0.001}})
    assert RussellYasudaCompany(**cheap).program(tree).solve("ef").status == "unbounded"
    assert "costs.general_cash: a unit drawn from the exogenous account at stage 1" in caplog.text


def test_a_year_end_within_a_year_is_warned_of(caplog):
    RussellYasudaCompany(**company(interim_stages=[])).program(insurer_tree(1, SAVINGS))
    assert "stage 2 closes a financial year less than a year after the last" in caplog.text


def general(**changes):
    return {"general": company()["general"] | changes}


def merged(name="mix", **weights):
    return {"merged_classes": [{"name": name, "weights": weights, "from_stage": 2}]}


def limit(asset, **shares):
    return [{"assets": [asset], **shares}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount_rate": 3.8}, "for 3.8% write 0.038"),
        ({"tax_rate": 40}, "for 40% write 0.4"),
        ({"loans": [{"assets": ["loans"], "upper": 120}]}, "loans[0].upper: 120 is not a factor"),
        ({"loans": [{"assets": ["loan"]}]}, 'no asset "loan"; did you mean "loans"?'),
        ({"loans": [{"assets": ["loans"]}] * 2}, 'loans[1]: "loans" has bounds already'),
        (general(holdings={"direct": ["bond"]}), "general.holdings.direct: the tree has no asset"),
        (general(holdings={"tokin": ["bonds"]}), "'direct', 'tokkin' or 'subsidiary'"),
        (general(holdings={}), "general.holdings: the account has money to invest"),
        (general(initial_loans={"loans": 13}), "general.initial_loans: they exceed"),
        (general(holdings={"direct": ["cash"]}, initial_loans={"loans": 1}), "may not hold this"),
        (general(limits=limit("tokkin", max=0.1)), "general.limits[0].assets: there is no asset"),
        (general(limits=limit("direct", max=0.9)), "general.limits: no portfolio meets all"),
        ({"limits": limit("loans", max=0.05)}, "at stage 0, given the initial assets and loans"),
        ({"limits": limit("tokkin", min=0.15)}, "at stage 0, given the initial assets and loans"),
        (
            general(limits=limit("stocks", min=0.5)),
            "at stage 2, given the merged classes",
        ),
        (merged(bonds=0.6, stocks=0.6), "merged_classes[0].weights: they sum to 1.2"),
        (merged(bonds=0.5, stock=0.5), 'no asset "stock"'),
        (merged(bonds=0.5, loans=0.5), "it merges loans with assets that have other bounds"),
        (merged("cash", bonds=0.5, stocks=0.5), "an asset has this name"),
        ({"end_effects": True, "discount_rate": 0}, "discount_rate: end effects need a rate"),
        ({"end_effects": True, "interim_stages": [3]}, "must close a year"),
        ({"exogenous": None}, "costs.general_cash: it applies only if there is an exogenous"),
        ({"costs": {"income": {"linear": 1}}, "profit_target": 0}, "costs.savings_cash: this key"),
        ({"costs": {"income": {"linear": 1}}}, "profit_target: missing it costs nothing"),
        ({"costs": company()["costs"] | {"reserve": [{"linear": 1}]}}, "given for 1 period"),
        ({"savings": {"shrt": company()["savings"]["short"]}}, 'no savings account "short"'),
        ({"savings": {"general": company()["savings"]["short"]}}, "general account's name"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        RussellYasudaCompany(**company(**changes)).program(insurer_tree(1, SAVINGS))


def test_trees_that_do_not_fit():
    with pytest.raises(InputError, match='one "deposits" for 2 savings accounts'):
        RussellYasudaCompany(**company()).program(insurer_tree(1))
    with pytest.raises(InputError, match="end_effects: each path needs a period up to the horizon"):
        RussellYasudaCompany(**one_account(end_effects=True, discount_rate=0.1)).program(one_year())
