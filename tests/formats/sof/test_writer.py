"""Writing StochOptFormat. The files are judged by a reading that shares no code with stochalm."""

import gzip
import json
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

import stochalm
from stochalm import PolicyGraph, Program
from stochalm.formats import write_sof
from stochalm.formats.sof import validated
from tests.examples import FARMER_PROFIT, fan, farmer
from tests.formats.smps import problems
from tests.formats.sof.documents import SHOP, optimum, read, shop
from tests.methods.sddp.cases import endless_hydro
from tests.methods.sddp.random_graphs import FEATURES, random_graph
from tests.support import STORED, public_data

LINEAR = [name for name in FEATURES if name not in ("quadratic", "convex", "bad units")]
LINEAR = [name for name in LINEAR if "risk" not in name and name != "incomplete recourse"]


def written(folder, program, **options):
    (path,) = write_sof(program, folder / "written.sof.json", **options)
    return json.loads(path.read_text())


def read_again(folder):
    return stochalm.read_sof(folder / "written.sof.json")


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 2))])
def test_random_lattices_and_their_trees(tmp_path, seed):
    case = random_graph(seed, LINEAR[: len(LINEAR) - seed % 2])
    value = pytest.approx(case.optimum(), rel=1e-6)
    assert optimum(written(tmp_path, case.program())) == value
    assert read_again(tmp_path).solve("ef").objective == value
    assert optimum(written(tmp_path, Program(case.graph.unroll(), case.rule, case.sense))) == value


def test_a_cycle_keeps_its_discount_and_its_data_their_names(tmp_path):
    case = endless_hydro()
    document = written(tmp_path, case.program(), validation_paths=400, seed=1)
    assert document["nodes"]["1"]["successors"] == {"1": pytest.approx(0.9)}
    assert document["nodes"]["1"]["realizations"][2]["support"] == {"inflow": 10, "demand": 2.5}
    result = read_again(tmp_path).solve(solver="highs", max_iterations=30, paths=10)
    assert result.bound == pytest.approx(case.optimum, rel=1e-3)
    assert result.policy.states("1") == ["volume"]

    steps = [step for path in document["validation_scenarios"] for step in path[1:]]
    assert len(steps) / 400 == pytest.approx(10, abs=1.5)  # three standard errors
    for count in Counter(step["support"]["inflow"] for step in steps).values():
        assert count / len(steps) == pytest.approx(1 / 3, abs=0.025)


def test_the_leaves_of_a_tree_become_realizations(tmp_path):
    document = written(tmp_path, farmer())
    assert [len(node.get("realizations", [])) for node in document["nodes"].values()] == [0, 3]
    assert optimum(document) == pytest.approx(FARMER_PROFIT)


@pytest.mark.parametrize("graph", [False, True])
def test_smps_with_ranges_random_bounds_and_long_lags(tmp_path, graph):
    problem = problems.RandomProblem(np.random.default_rng(2), ["independent"], periods=3)
    document = written(tmp_path, problems.read(tmp_path, *problem.files(), graph=graph))
    assert optimum(document) == pytest.approx(problem.optimum(), rel=1e-6)


def test_infinite_limits_random_squares_and_integers(tmp_path):
    def rule(m, node, parent):
        if node.is_root:
            m.x = pyo.Var(bounds=(0, 9))
            return m.x**2 + 1
        m.y = pyo.Var(bounds=(None, node["cap"]))
        return node["weight"] * (m.y - parent.x) ** 2 - 4 * m.y

    cases = [(0.5, np.inf, 1), (0.3, np.inf, 2), (0.2, 0, 1)]
    outcomes = [dict(zip(("probability", "cap", "weight"), one, strict=True)) for one in cases]
    written(tmp_path, Program(PolicyGraph.linear([{}, {"outcomes": outcomes}]), rule))
    # The outcomes cost -4x - 4, -4x - 2 and x^2, so the total is 1.2 x^2 - 3.2 x - 1.6.
    assert read_again(tmp_path).solve("ef").objective == pytest.approx(-1.6 - 3.2**2 / 4.8)

    def whole(m, node, parent):
        m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9 if node.is_root else node["cap"]))
        return m.x

    assert optimum(written(tmp_path, Program(fan("cap", [2.5, 4.5]), whole, "max"))) == 12


def test_gzipped_by_its_ending(tmp_path):
    (path,) = write_sof(read(tmp_path, shop()), tmp_path / "a.sof.json.gz")
    assert optimum(json.loads(gzip.decompress(path.read_bytes()))) == pytest.approx(SHOP)


def test_the_stored_file_is_still_read():
    program = stochalm.read_sof(STORED / "sof-1" / "farmer.sof.json")
    assert program.solve("ef").objective == pytest.approx(FARMER_PROFIT)


def require_valid(value, schema):
    """The part of JSON Schema that StochOptFormat's schemas use."""
    kinds = {"object": dict, "array": list, "string": str, "number": (int, float)}
    assert isinstance(value, kinds.get(schema.get("type"), object))
    assert value in schema.get("enum", [schema.get("const", value)])
    if "minimum" in schema:
        assert schema["minimum"] <= value <= schema["maximum"]
    for one in value if "items" in schema else ():
        require_valid(one, schema["items"])
    if schema.get("type") == "object":
        assert set(schema.get("required", ())) <= set(value)
        for key, one in value.items():
            inner = schema.get("properties", {}).get(key, schema.get("additionalProperties", {}))
            assert inner is not False, key
            require_valid(one, inner)


def test_the_files_are_valid_by_the_formats_schemas(tmp_path):
    problem, result = (
        json.loads(public_data(f"graphs/files/sof-{name}.schema.json").read_text())
        for name in ("1", "result")
    )
    require_valid(written(tmp_path, random_graph(0, LINEAR).program(), validation_paths=5), problem)
    program = read(tmp_path, shop())
    policy = program.solve(solver="highs", paths=10).policy
    require_valid(json.loads(validated(program, policy).text), result)


@pytest.mark.parametrize(
    ("program", "options", "message"),
    [
        (lambda: farmer().with_risk(stochalm.risk.WorstCase()), {}, "no place for WorstCase"),
        (lambda: random_graph(0, ["nested risk"]).program(), {}, "no place for NestedCVaR"),
        (lambda: random_graph(0, ["convex"]).program(), {}, '" is a convex function'),
        (lambda: Program(fan("a", [1, 2], [0, 1]), lambda *_: 1), {}, "has the probability 0"),
        (lambda: "study.toml", {}, "a str cannot be exported"),
        (farmer, {"validation_paths": -1}, "validation_paths is -1"),
    ],
)
def test_refusals(tmp_path, program, options, message):
    with pytest.raises(stochalm.InputError, match=message):
        written(tmp_path, program(), **options)
    assert not list(tmp_path.iterdir())
