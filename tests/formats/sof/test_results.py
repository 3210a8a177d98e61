"""The result file of StochOptFormat."""

import hashlib
import json
import statistics

import pytest

from stochalm import StageError
from stochalm.formats.sof import validated
from tests.formats.sof.documents import constraint, endless, in_version, read, realizations, shop


def outcome_of(folder, document, **options):
    program = read(folder, document)
    found = validated(program, program.solve(solver="highs", paths=20, **options).policy)
    return found, json.loads(found.text)


def test_every_variable_and_objective_along_scenarios_that_the_graph_lacks(tmp_path):
    found, file = outcome_of(tmp_path, shop())
    content = (tmp_path / "problem.sof.json").read_bytes()
    assert file["problem_sha256_checksum"] == hashlib.sha256(content).hexdigest()
    today, later = file["scenarios"][1]
    assert today == {
        "objective": pytest.approx(8),
        "primal": pytest.approx({"had": 2, "kept": 10, "buy": 8}),
    }
    primal = {"had": 10, "kept": 0, "sell": 7, "share": 0.7, "demand": 12}
    assert later == {"objective": pytest.approx(-21), "primal": pytest.approx(primal)}
    totals = [8 - 12, 8 - 21, 8 - 27]
    assert (found.scenarios, found.mean) == (3, pytest.approx(statistics.mean(totals)))
    assert found.standard_error == pytest.approx(statistics.stdev(totals) / 3**0.5)


def test_the_probabilities_of_the_first_version_weigh_the_mean(tmp_path):
    document = in_version(shop(), 1)
    for scenario, chance in zip(document["test_scenarios"], (0.5, 0.3, 0.2), strict=True):
        scenario["probability"] = chance
    assert outcome_of(tmp_path, document)[0].mean == pytest.approx(-2 - 3.9 - 3.8)


def test_scenarios_of_any_length_on_a_cycle(tmp_path):
    demands = [[0.5, 2, 4], [], [3]]
    scenarios = [[{"node": "a", "support": {"demand": one}} for one in own] for own in demands]
    document = endless() | {"validation_scenarios": scenarios}
    file = outcome_of(tmp_path, document, max_iterations=10)[1]
    costs = [[step["objective"] for step in own] for own in file["scenarios"]]
    assert costs == [pytest.approx([0, 3, 8]), [], pytest.approx([4])]


def test_a_scenario_may_differ_from_the_only_realization_of_the_first_node(tmp_path):
    document = endless()
    document["nodes"]["a"] = {"subproblem": "own", "realizations": realizations((1, {"demand": 2}))}
    document["validation_scenarios"] = [[{"node": "a"}], [{"node": "a", "support": {"demand": 5}}]]
    file = outcome_of(tmp_path, document)[1]
    assert [own[0]["objective"] for own in file["scenarios"]] == pytest.approx([2, 8])


def test_a_file_without_scenarios(tmp_path):
    found, file = outcome_of(tmp_path, shop() | {"validation_scenarios": []})
    assert (file["scenarios"], found.mean, found.standard_error) == ([], None, None)


def test_a_scenario_without_a_feasible_decision_is_named(tmp_path):
    document = shop()
    document["subproblems"]["selling"]["subproblem"]["constraints"].append(
        constraint("sell", "GreaterThan", lower=0)
    )
    document["validation_scenarios"][2][1]["support"]["demand"] = -1
    with pytest.raises(StageError, match=r"scenarios\[2\]\[1\]"):
        outcome_of(tmp_path, document)
