"""Problems in StochOptFormat, and a reading of that format which shares no code with stochalm."""

import copy
import json
import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import stochalm


def variable(name):
    return {"type": "Variable", "name": name}


def function(terms, constant=0.0):
    """``terms`` has the coefficient of each name, or of each pair of names as the file gives it."""
    affine = [{"variable": k, "coefficient": v} for k, v in terms.items() if isinstance(k, str)]
    products = [
        {"variable_1": key[0], "variable_2": key[1], "coefficient": value}
        for key, value in terms.items()
        if isinstance(key, tuple)
    ]
    if not products:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    parts = {"affine_terms": affine, "quadratic_terms": products, "constant": constant}
    return {"type": "ScalarQuadraticFunction", **parts}


def constraint(body, kind, **numbers):
    body = variable(body) if isinstance(body, str) else body
    return {
        "function": body if "type" in body else function(body),
        "set": {"type": kind, **numbers},
    }


def subproblem(names, objective, constraints, random=(), states=None, sense="min"):
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in names],
        "objective": {"sense": sense, "function": function(objective)},
        "constraints": constraints,
    }
    states = {"stock": {"in": "had", "out": "kept"}} if states is None else states
    return {"state_variables": states, "random_variables": list(random), "subproblem": model}


def realizations(*pairs):
    return [{"probability": chance, "support": support} for chance, support in pairs]


def shop():
    """Start with 2 units and buy more at 1. A random share survives, and is sold at 3 on demand.

    With chance 0.25, half survives and the demand is 4; otherwise all does and the demand is 10.
    A unit in stock earns 0.75 * 3 > 1 up to 10, and 0 beyond, so 8 are bought:
    8 - 3 (0.25 * 4 + 0.75 * 10) = -17.5.
    """
    buying = subproblem(
        ["had", "kept", "buy"],
        {"buy": 1},
        [
            constraint({"kept": 1, "had": -1, "buy": -1}, "EqualTo", value=0) | {"name": "balance"},
            constraint("buy", "GreaterThan", lower=0),
        ],
    )
    selling = subproblem(
        ["had", "kept", "sell", "share", "demand"],
        {"sell": -3},
        [
            constraint({"kept": 1, "sell": 1, ("share", "had"): -1}, "EqualTo", value=0),
            constraint({"sell": 1, "demand": -1}, "LessThan", upper=0),
            constraint("kept", "GreaterThan", lower=0),
        ],
        random=["share", "demand"],
    )
    outcomes = (0.25, {"share": 0.5, "demand": 4}), (0.75, {"share": 1, "demand": 10})
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 2}, "successors": {"today": 1}},
        "nodes": {
            "today": {"subproblem": "buying", "successors": {"later": 1}},
            "later": {"subproblem": "selling", "realizations": realizations(*outcomes)},
        },
        "subproblems": {"buying": buying, "selling": selling},
        "validation_scenarios": [
            [{"node": "today"}, {"node": "later", "support": {"share": share, "demand": demand}}]
            for share, demand in ((0.5, 4), (0.7, 12), (1, 9))
        ],
    }


SHOP = -17.5


def endless():
    """Each period has a demand of 1 or 3, met from stock or at 2 a unit, and may be the last."""
    own = subproblem(
        ["had", "kept", "buy", "demand"],
        {"buy": 2},
        [
            constraint({"kept": 1, "had": -1, "buy": -1, "demand": 1}, "EqualTo", value=0),
            *(constraint(name, "GreaterThan", lower=0) for name in ("buy", "kept")),
        ],
        ["demand"],
    )
    outcomes = realizations((0.25, {"demand": 1}), (0.75, {"demand": 3}))
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"stock": 1}, "successors": {"a": 1}},
        "nodes": {"a": {"subproblem": "own", "realizations": outcomes, "successors": {"a": 0.5}}},
        "subproblems": {"own": own},
    }


def in_version(document, minor):
    """A document of version 1.0 as version 0.1, 0.2 or 0.3 has it."""
    old = copy.deepcopy(document) | {"version": {"major": 0, "minor": minor}}
    root, nodes = old["root"], old["nodes"]
    if minor < 3:
        states = root["state_variables"]
        root["state_variables"] = {name: {"initial_value": at} for name, at in states.items()}
        for node in nodes.values():
            node.setdefault("realizations", []), node.setdefault("successors", {})
        for scenario in old["validation_scenarios"]:
            for step in scenario:
                step.setdefault("support", {})
    if minor > 1:
        return old
    root["name"], subproblems = "start", old.pop("subproblems")
    old["edges"] = [
        {"from": source, "to": target, "probability": chance}
        for source, node in ({"start": root} | nodes).items()
        for target, chance in node.pop("successors").items()
    ]
    for node in nodes.values():
        node |= subproblems[node["subproblem"]]
    scenarios = old.pop("validation_scenarios")
    old["test_scenarios"] = [{"probability": 1 / len(scenarios), "scenario": s} for s in scenarios]
    text = json.dumps(old).replace('"Variable", "name"', '"SingleVariable", "variable"')
    return json.loads(text.replace('"type"', '"head"'))


def random_document(rng):
    """A lopsided lattice that may stop early, with each kind of random product."""
    layers = [[f"{t}.{i}" for i in range(rng.integers(1, 3))] for t in range(3)]
    states = {name: {"in": f"{name} in", "out": f"{name} out"} for name in "ab"}
    names = [end for ends in states.values() for end in ends.values()] + ["u", "slack", "p", "q"]

    def numbers(*keys):
        return {key: round(rng.uniform(-1, 1), 2) for key in keys}

    def shares(keys, total=1.0):
        return dict(zip(keys, (total * rng.dirichlet(np.ones(len(keys)))).tolist(), strict=True))

    subproblems = {
        name: subproblem(
            names,
            numbers("a out", "b in", "u", "q", ("p", "u"), ("a in", "q"), ("p", "p"), ("q", "p"))
            | {"slack": 9},
            [
                *(constraint(own, "Interval", lower=-2, upper=3) for own in ("a out", "u")),
                constraint("slack", "GreaterThan", lower=0),
                constraint(numbers("a in", ("p", "b in"), "u") | {"b out": 1}, "EqualTo", value=1),
                constraint(
                    function(numbers("b in", ("u", "q"), "a out", ("q", "q")) | {"slack": -1}, 0.5),
                    "LessThan",
                    upper=0.2,
                ),
            ],
            ["p", "q"],
            states,
        )
        for name in "xy"
    }
    nodes = {
        name: {
            "subproblem": str(rng.choice(["x", "y"])),
            "realizations": realizations(
                *((chance, numbers(*"pq")) for chance in shares(range(rng.integers(1, 4))).values())
            ),
            "successors": shares(later, rng.choice([1, 0.8])) if later else {},
        }
        for layer, later in zip(layers, [*layers[1:], []], strict=True)
        for name in layer
    }
    root = {"state_variables": numbers(*"ab"), "successors": shares(layers[0])}
    version = {"major": 1, "minor": 0}
    return {"version": version, "root": root, "nodes": nodes, "subproblems": subproblems}


def saved(folder, document):
    path = folder / "problem.sof.json"
    path.write_text(json.dumps(document, indent=1))
    return path


def read(folder, document):
    return stochalm.read_sof(saved(folder, document))


def optimum(document):
    """Of an acyclic document of version 1.0 that is linear in its decisions."""
    cost, whole, rows, senses = [], [], [], set()
    constant = 0.0

    def linear(body, column, known):
        if body["type"] == "Variable":
            return {column[body["name"]]: 1.0}, 0.0
        terms = {}
        for term in body.get("terms", body.get("affine_terms")):
            at = column[term["variable"]]
            terms[at] = terms.get(at, 0) + term["coefficient"]
        for term in body.get("quadratic_terms", []):
            pair = sorted((term["variable_1"], term["variable_2"]), key=known.__contains__)
            half = 0.5 if pair[0] == pair[1] else 1
            at = column[pair[0]]
            terms[at] = terms.get(at, 0) + half * term["coefficient"] * known[pair[1]]
        return terms, body["constant"]

    def visit(name, weight, handed):
        nonlocal constant
        node = document["nodes"][name]
        own = document["subproblems"][node["subproblem"]]
        model = own["subproblem"]
        for outcome in node.get("realizations") or [{"probability": 1, "support": {}}]:
            chance, known = weight * outcome["probability"], outcome["support"]
            column = {one["name"]: len(cost) + at for at, one in enumerate(model["variables"])}
            cost.extend([0.0] * len(column)), whole.extend([0] * len(column))
            rows.extend(({column[key]: 1}, known[key], known[key]) for key in known)
            for state, ends in own["state_variables"].items():
                terms, value = handed[state]
                rows.append((terms | {column[ends["in"]]: 1}, value, value))
            for one in model["constraints"]:
                (terms, shift), limits = linear(one["function"], column, known), one["set"]
                if limits["type"] == "Integer":
                    whole[next(iter(terms))] = 1
                    continue
                lower = limits.get("lower", limits.get("value", -math.inf))
                upper = limits.get("upper", limits.get("value", math.inf))
                rows.append((terms, lower - shift, upper - shift))
            senses.add(model["objective"]["sense"])
            terms, shift = linear(model["objective"]["function"], column, known)
            constant += chance * shift
            for at, value in terms.items():
                cost[at] += chance * value
            out = {s: ({column[e["out"]]: -1}, 0) for s, e in own["state_variables"].items()}
            for successor, share in node.get("successors", {}).items():
                visit(successor, chance * share, out)

    initial = {state: ({}, value) for state, value in document["root"]["state_variables"].items()}
    for name, chance in document["root"]["successors"].items():
        visit(name, chance, initial)
    matrix = np.zeros((len(rows), len(cost)))
    for at, (terms, _, _) in enumerate(rows):
        matrix[at, list(terms)] = list(terms.values())
    sign = {"min": 1, "max": -1}[senses.pop()]
    limits = LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
    found = milp(sign * np.array(cost), constraints=limits, integrality=whole, bounds=Bounds())
    assert found.success and not senses
    return sign * found.fun + constant
