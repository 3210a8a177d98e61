"""Reading StochOptFormat."""

import gzip
import json
import pickle

import numpy as np
import pytest

import stochalm
from tests.formats.sof.documents import (
    SHOP,
    constraint,
    endless,
    function,
    in_version,
    optimum,
    random_document,
    read,
    realizations,
    saved,
    shop,
    subproblem,
)
from tests.support import public_data


def model_of(document, name):
    return document["subproblems"][name]["subproblem"]


def test_the_decision_now_and_all_values_have_the_names_of_the_file(tmp_path):
    program = read(tmp_path, shop())
    assert program.graph.labels == ("today", "later")
    result = program.solve("ef")
    assert result.objective == pytest.approx(SHOP) == optimum(shop())
    assert result.root == pytest.approx({"kept": 10, "buy": 8})
    assert result.frame("sell")["sell"].tolist() == pytest.approx([4, 10])
    assert result.frame("had")["had"].tolist() == pytest.approx([2, 10, 10])
    assert result.frame("demand")["demand"].tolist() == [4, 10]
    assert result.frame("stock")["stock"].tolist() == pytest.approx([10, 1, 0])
    assert result.duals("balance")["balance"].tolist() == pytest.approx([-1])


@pytest.mark.parametrize("minor", [1, 2, 3])
def test_earlier_versions(tmp_path, minor):
    assert read(tmp_path, in_version(shop(), minor)).solve("ef").objective == pytest.approx(SHOP)


def test_a_gzipped_file_with_a_byte_order_mark_and_a_copy_of_its_program(tmp_path):
    path = tmp_path / "shop.sof.json.gz"
    path.write_bytes(gzip.compress(json.dumps(shop()).encode("utf-8-sig")))
    program = pickle.loads(pickle.dumps(stochalm.read_sof(path)))
    assert program.solve("ef").objective == pytest.approx(SHOP)


@pytest.mark.parametrize("seed", range(3))
def test_random_lattices_with_every_product_of_a_random_variable(tmp_path, seed):
    document = random_document(np.random.default_rng(seed))
    program = read(tmp_path, document)
    for method in ("ef", "sddp"):
        result = program.solve(method, solver="highs")
        assert result.status == "optimal"
        assert result.objective == pytest.approx(optimum(document), rel=1e-6)


@pytest.mark.parametrize(
    "names",
    [
        {"buy": "name", "kept": "index", "had": "parent_block", "stock": "model", "demand": "time"},
        {"buy": "x[1]", "kept": "x[2]", "had": "x", "stock": "x", "balance": "x[1]"},
        {"buy": "column", "kept": "a.b", "stock": "a.b", "had": "", "share": "probability"},
        {"buy": "ω \\\"'", "stock": "row", "today": "root", "sell": "ω \\\"'", "had": "_name"},
    ],
)
@pytest.mark.parametrize("method", ["ef", "sddp"])
def test_any_text_is_a_name(tmp_path, names, method):
    text = json.dumps(shop())
    for old, new in names.items():
        text = text.replace(f'"{old}"', f'"{new}"')
    result = read(tmp_path, json.loads(text)).solve(method, solver="highs")
    buy, kept = (json.loads(f'"{names.get(name, name)}"') for name in ("buy", "kept"))
    assert result.objective == pytest.approx(SHOP)
    assert (result.root[kept], result.root[buy]) == pytest.approx((10, 8))
    assert method == "sddp" or len(result.root) == 2  # a policy's root has the state too
    assert result.frame(buy).iloc[0, -1] == pytest.approx(8)


def one_node(objective, constraints, sense="min"):
    own = subproblem(["x", "y"], objective, constraints, states={}, sense=sense)
    return shop() | {
        "root": {"state_variables": {}, "successors": {"only": 1}},
        "nodes": {"only": {"subproblem": "own"}},
        "subproblems": {"own": own},
        "validation_scenarios": [],
    }


def test_a_square_is_halved_and_a_product_is_not(tmp_path):
    # x^2 + xy + y^2 - 3x is least at (2, -1).
    squares = {("x", "x"): 2, ("y", "y"): 2, ("x", "y"): 0.25, ("y", "x"): 0.75, "x": -3}
    result = read(tmp_path, one_node(squares, [])).solve("ef")
    assert result.objective == pytest.approx(-3)
    assert result.root == pytest.approx({"x": 2, "y": -1}, abs=1e-5)


@pytest.mark.parametrize("method", ["ef", "sddp"])
def test_a_random_first_node_with_no_states(tmp_path, method):
    document = one_node({("x", "x"): 2, ("x", "y"): -2}, [])
    document["subproblems"]["own"]["random_variables"] = ["y"]
    document["nodes"]["only"]["realizations"] = realizations((0.25, {"y": 2}), (0.75, {"y": -1}))
    result = read(tmp_path, document).solve(method, solver="highs")
    assert result.objective == pytest.approx(-(0.25 * 4 + 0.75 * 1), rel=1e-5)
    assert result.root == {}


def vector(constants, *terms):
    listed = [
        {"output_index": row, "scalar_term": {"variable": name, "coefficient": value}}
        for row, name, value in terms
    ]
    return {"type": "VectorAffineFunction", "constants": constants, "terms": listed}


BOTH = {"type": "VectorOfVariables", "variables": ["x", "y"]}
TWICE = function({"x": 1}, 1) | {"terms": 2 * function({"x": 1})["terms"]}


@pytest.mark.parametrize(
    ("constraints", "x", "y"),
    [
        ([constraint(BOTH, "Nonpositives", dimension=2)], 0, 0),
        ([constraint(BOTH, "Reals", dimension=2)], 9, 9),
        ([constraint(BOTH, "HyperRectangle", lower=[0, 1], upper=[2, 3])], 2, 3),
        (
            [constraint(vector([4, 6], (2, "x", -2), (1, "y", -1)), "Nonnegatives", dimension=2)],
            3,
            4,
        ),
        ([constraint(vector([-5], (1, "x", 1), (1, "y", 1)), "Zeros", dimension=1)], 9, -4),
        ([constraint(TWICE, "Interval", lower=0, upper=4)], 1.5, 9),
        ([constraint(TWICE, "LessThan", upper=4), constraint("x", "Integer")], 1, 9),
        ([constraint("y", "ZeroOne"), constraint("y", "LessThan", upper=0.5)], 9, 0),
        ([constraint("x", "LessThan", upper=float("inf"))], 9, 9),
        (
            [
                constraint({("x", "y"): 1}, "LessThan", upper=6),
                constraint("y", "Parameter", value=2),
            ],
            3,
            2,
        ),
    ],
)
def test_sets_and_functions(tmp_path, constraints, x, y):
    limits = [constraint(name, "LessThan", upper=9) for name in "xy"]
    document = one_node({"x": 2, "y": 1}, limits + constraints, "max")
    result = read(tmp_path, document).solve("ef")
    assert result.objective == pytest.approx(2 * x + y)
    assert result.root == pytest.approx({"x": x, "y": y})


def test_a_subproblem_that_only_asks_for_feasibility_has_no_term(tmp_path):
    document = shop()
    model_of(document, "buying")["objective"]["sense"] = "feasibility"
    assert read(tmp_path, document).solve("ef").objective == pytest.approx(SHOP - 8)


@pytest.mark.parametrize(
    ("added", "value"),
    [
        # At most 6 in stock: 4 - 3 (0.25 * 3 + 0.75 * 6).
        ([constraint("had", "LessThan", upper=6)], -11.75),
        ([constraint("had", "LessThan", upper=6.5), constraint("had", "Integer")], -11.75),
        ([constraint("demand", "Parameter", value=0)], SHOP),
        ([constraint("demand", "GreaterThan", lower=4)], SHOP),
        ([constraint("demand", "GreaterThan", lower=5)], None),
    ],
)
def test_constraints_on_what_is_given(tmp_path, added, value):
    document = shop()
    model_of(document, "selling")["constraints"] += added
    result = read(tmp_path, document).solve("ef")
    assert result.status == ("infeasible" if value is None else "optimal")
    assert result.objective == pytest.approx(value)


@pytest.mark.parametrize("method", ["ef", "sddp"])
def test_a_state_may_be_handed_on_untouched_or_be_a_random_variable(tmp_path, method):
    document = shop()
    states = {"stock": {"in": "had", "out": "had"}, "price": {"in": "old", "out": "new"}}
    document["subproblems"]["waiting"] = subproblem(["had", "old", "new"], {}, [], ["new"], states)
    document["nodes"]["today"]["successors"] = {"wait": 1}
    outcomes = realizations((0.5, {"new": 1}), (0.5, {"new": 2}))
    waiting = {"subproblem": "waiting", "realizations": outcomes, "successors": {"later": 1}}
    document["nodes"]["wait"], document["validation_scenarios"] = waiting, []
    document["root"]["state_variables"]["price"] = 0
    for name in ("buying", "selling"):
        document["subproblems"][name]["state_variables"]["price"] = {"in": "old", "out": "old"}
        model_of(document, name)["variables"].append({"name": "old"})
    model_of(document, "selling")["objective"]["function"] = function({"sell": -3, "old": 10})
    result = read(tmp_path, document).solve(method, solver="highs")
    assert result.objective == pytest.approx(SHOP + 15)


def test_a_cycle_starts_from_the_files_own_root(tmp_path):
    program = read(tmp_path, endless())
    assert program.graph.labels == ("root", "a")
    result = program.solve(solver="highs", max_iterations=20, paths=50)
    assert result.bound == pytest.approx(2 * (2.5 / (1 - 0.5) - 1), rel=1e-4)
    assert result.root == {"stock": 1}


def test_a_node_that_cannot_be_reached_is_left_out(tmp_path, caplog):
    document = shop()
    document["nodes"]["spare"] = {"subproblem": "buying", "successors": {"today": 1}}
    assert read(tmp_path, document).graph.labels == ("today", "later")
    assert "at nodes.spare: no path leads here" in caplog.text


SELLING = "subproblems.selling.subproblem"
FAULTS = [
    ("version.minor", 1, "version: this is version 1.1; give a file of version 0.1 to 1.0"),
    ("root.successors", {}, "root: no node follows the root"),
    (
        "root.state_variables",
        {},
        'root.state_variables: there is no state "stock", which node "today"',
    ),
    ("root.state_variables.stock", "2", 'root.state_variables.stock: this is "2"; give a number'),
    (
        "nodes.today.successors",
        {"latr": 1},
        'successors.latr: there is no such node; did you mean "later"',
    ),
    ("nodes.today.successors.later", 1.5, "successors.later: the probability is 1.5"),
    ("nodes.later.successors", {"today": 1}, "is on a cycle that never stops"),
    ("nodes.later.sucessors", {}, 'no such key here; did you mean "successors"'),
    ("nodes.later.subproblem", "seling", 'there is no subproblem "seling"; did you mean'),
    ("nodes.later.realizations", [], '"share" is random, but there are no realizations'),
    ("nodes.later.realizations.0.probability", 0.2, "realizations: the probabilities sum to 0.95"),
    (
        "nodes.later.realizations.1.support",
        {"share": 1},
        'realizations[1].support: there is no "demand"',
    ),
    (
        "nodes.later.realizations.1.support.rain",
        1,
        "support.rain: the subproblem has no such random",
    ),
    ("nodes.later.realizations.1.support.share", float("nan"), "share: this is nan; give a finite"),
    ("subproblems.selling.random_variables.0", "had", '"had" is already an incoming state'),
    (
        "subproblems.selling.random_variables",
        ["demand"],
        'multiplies "had" by "share", and neither',
    ),
    (
        "subproblems.buying.state_variables",
        {},
        'there is no state "stock", which node "later" needs',
    ),
    (f"{SELLING}.variables.1.name", "had", 'variables[1]: two variables are named "had"'),
    (f"{SELLING}.objective.sense", "max", 'this is maximised, but "buying" is minimised'),
    (
        f"{SELLING}.objective.function",
        BOTH | {"variables": ["had", "kept"]},
        "there are 2 objectives",
    ),
    (
        f"{SELLING}.objective.function.type",
        "ScalarNonlinearFunction",
        'the function "ScalarNonlinear',
    ),
    (
        f"{SELLING}.constraints.2.set.type",
        "Semicontinuous",
        'constraints[2].set.type: the set "Semic',
    ),
    (
        f"{SELLING}.constraints.2.set",
        {"type": "Zeros", "dimension": 2},
        "the function has 1 output;",
    ),
    (f"{SELLING}.constraints.1.set.type", "Integer", 'only a variable can be in the set "Integer"'),
    (f"{SELLING}.constraints.2.function.name", "kep", 'there is no variable "kep"; did you mean'),
    (f"{SELLING}.constraints.2.function", vector([0], (2, "had", 1)), "whole number from 1 to 1"),
    (
        "validation_scenarios.1.0.node",
        "later",
        'scenarios[1][0]: node "later" cannot follow "root"',
    ),
    ("validation_scenarios.1.1.support", {}, 'scenarios[1][1].support: there is no "share"'),
]


@pytest.mark.parametrize(("place", "value", "message"), FAULTS)
def test_a_fault_is_named_with_its_place(tmp_path, place, value, message):
    holder = document = shop()
    *steps, last = (int(step) if step.isdigit() else step for step in place.split("."))
    for step in steps:
        holder = holder[step]
    holder[last] = value
    with pytest.raises(stochalm.InputError) as error:
        read(tmp_path, document)
    assert message in str(error.value) and str(error.value).startswith(str(tmp_path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "it ends too early"),
        (lambda text: text.replace('"major": 1,', '"major": 1', 1), "line 4, column 3"),
        (lambda text: text.replace('"later": {', '"today": {'), 'the key "today" twice'),
        (lambda _: "[]", "so it is not StochOptFormat"),
        (lambda _: "[" * 100_000, "nested too deeply"),
    ],
)
def test_broken_json(tmp_path, change, message):
    path = saved(tmp_path, shop())
    path.write_text(change(path.read_text()))
    with pytest.raises(stochalm.InputError, match=message):
        stochalm.read_sof(path)


@pytest.mark.parametrize(
    ("name", "method", "value"),
    [
        ("news_vendor.sof.json", "sddp", 5),
        ("electric.sof.json", "sddp", 381.8533),
        ("sldp_example_two_3.sof.json.gz", "ef", -59.33333),
        pytest.param("hydro-4-small.sof.json.gz", "sddp", 13.22926830, marks=pytest.mark.slow),
        pytest.param("pension-3-small.sof.json.gz", "sddp", -99.68455338, marks=pytest.mark.slow),
    ],
)
def test_public_problems(name, method, value):
    result = stochalm.read_sof(public_data(f"graphs/files/{name}")).solve(method, solver="highs")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=2e-6)
