"""Studies on real ranks: each ``_``-function here runs on all of them at once."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from stochalm import InputError, Result, result as result_module, trees, write_tree
from stochalm.formats import read_recipe, read_study, write_mps
from stochalm.methods._checkpoint import Checkpoint, Snapshot
from stochalm.parallel import ALONE
from stochalm.result import Solution, solution_of
from stochalm.studies import _input
from stochalm.trees import part_of
from stochalm.trees.check._arbitrage import arbitrage_warning
from tests.cli.running import record_of, stochalm, stochalm_here
from tests.formats.newsvendor import newsvendor
from tests.on_ranks import on_ranks
from tests.support import REPOSITORY

MODELS = REPOSITORY / "models"
RECIPE = REPOSITORY / "trees" / "innoalm.toml"


def _world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def with_the_plan_of(other, result, folder):
    """The result with another's values, node by node. It fails if their programs differ."""
    Checkpoint(folder, solution_of(other).compiled, "tree", ALONE).save(
        Snapshot(solution_of(other).x, solution_of(other).outcome.y)
    )
    plan = Checkpoint(folder, solution_of(result).compiled, "tree", ALONE).load()
    outcome = replace(solution_of(other).outcome, x=plan.x, y=plan.y)
    return Result(Solution(solution_of(result).compiled, outcome, {}))


def _bundled_models(folder):
    world = _world()
    company = read_study(MODELS / "russell-yasuda-company.toml")
    costs = company.model.costs.model_copy(update={"general_cash": None})
    company.model = company.model.model_copy(update={"exogenous": None, "costs": costs})
    for study, branching in (
        (read_study(MODELS / "innoalm.toml"), [6, 3, 2]),
        (read_study(MODELS / "russell-yasuda.toml"), [3, 2, 2, 1, 1]),
        (read_study(MODELS / "gjensidige-saa.toml"), [20, 20]),
        (company, [3, 2, 2, 1, 1]),
    ):
        options = study.solve_options(method="tree", gap=1e-8)
        own = study.own_tree(None, branching, None, options, world)
        whole = study.program(study.own_tree(branching=branching).tree).solve(**options)
        shared = study.program(own.tree).solve(**options)
        assert len(own.tree) < len(whole.tree) and (shared.status, shared.ranks) == ("optimal", 2)
        assert shared.objective == pytest.approx(whole.objective, rel=1e-8)
        opened = _input.OpenedInput(None, study, own, None, options, None, world)
        tables, collected = opened.tables(shared)[0], solution_of(shared).collected()
        assert (tables is None) == (world.rank == 1)
        if tables:
            # Seven assets on three factors have many optimal plans, so both get the same one.
            if "russell" in study.path.name:
                whole = with_the_plan_of(collected, whole, Path(folder, study.path.stem))
            expected = study.summary(whole)
            assert list(tables) == list(expected)
            for title, table in tables.items():
                pd.testing.assert_frame_equal(table, expected[title], rtol=1e-3, atol=1e-3)
    result_module.MOST_NODES_COLLECTED = 10
    tables, (note,) = opened.tables(shared)
    assert tables is None and note.startswith("Only the root")


@pytest.mark.slow
def test_bundled_models_give_the_same_optimum_and_tables_on_shares(tmp_path):
    on_ranks(2, _bundled_models, str(tmp_path))


def _choices_and_refusals(folder):
    world = _world()
    for name, branching, given, reason in (
        ("innoalm", [5, 40], {"method": "tree"}, "only its share"),
        ("innoalm", [5, 40], {"method": "ph"}, "where ph cuts"),
        ("innoalm", [6, 40], {"method": "ph"}, "only its share"),
        ("innoalm", [6, 40], {"method": "ph", "bundles": 20}, "where ph cuts"),
        ("innoalm", [6, 2], {"solver": "ipopt"}, "Pyomo solver"),
        ("innoalm", [1], {}, "fewer scenarios"),
        ("ullig-sound", [8, 5], {}, "beyond a node and its path"),
        ("russell-yasuda-company", [4, 2], {}, "exogenous"),
    ):
        study = read_study(MODELS / f"{name}.toml")
        own = study.own_tree(None, branching, None, study.solve_options(**given), world)
        assert reason in own.notes[0] and bool(part_of(own.tree)) == (reason == "only its share")

    for branching in ([6, 5, 5], [3, 5, 8], [5], [1, 1, 7]):
        for seed in range(3):
            recipe = read_recipe(RECIPE, branching=branching, seed=seed)
            share, expected = recipe.generate(comm=world), arbitrage_warning(recipe.generate())
            assert arbitrage_warning(share) == expected
    assert expected

    program = read_study(MODELS / "innoalm.toml").program(share)
    for use in (
        share.to_networkx,
        lambda: write_tree(share, f"{folder}/tree.csv"),
        lambda: write_mps(program, f"{folder}/program.mps"),
        lambda: trees.find_arbitrage(share),
        lambda: trees.nested_distance(share, share),
        lambda: trees.reduce_scenarios(share, 2),
        lambda: trees.tensor_product(share, share),
        lambda: recipe.moment_errors(share),
        lambda: read_study(MODELS / "ullig.toml").program(share),
    ):
        with pytest.raises(InputError, match="whole tree"):
            use()


def test_what_is_shared_and_what_a_share_refuses(tmp_path):
    on_ranks(2, _choices_and_refusals, str(tmp_path))


MODEL = """
import logging, pyomo.environ as pyo, stochalm

def build(tree, fault=""):
    has_last = 6 in tree.labels
    if has_last:
        logging.getLogger("stochalm.mine").warning("the last node is here")
    assert not (has_last and fault == "before"), "broken before"
    def rule(m, node, parent):
        assert not (fault == "within" and node.label == 6), "broken within"
        m.x = pyo.Var(bounds=(0, node.label))
        return m.x
    if fault == "copy":
        tree = stochalm.Tree(tree.parent)
    program = stochalm.Program(tree, rule, "max")
    assert not (has_last and fault == "after"), "broken after"
    return program
"""


def users_study(folder):
    (folder / "own.py").write_text(MODEL)
    recipe = RECIPE.read_text().replace("[100, 5, 5, 2, 2]", "[6]").replace("1, 1, 2, 2, 4", "1")
    (folder / "tree.toml").write_text(recipe)
    (folder / "study.toml").write_text('model = "own.py:build"\ntree = "tree.toml"\n')
    return folder / "study.toml"


def _users_model(path):
    world = _world()
    for overrides, nodes in (({}, 7), ({"solve.share_tree": True}, 4)):
        result = read_study(path, overrides=overrides).solve(comm=world)
        assert (len(result.tree), result.objective) == (nodes, pytest.approx(3.5))
        assert ("whole tree" in result.notes[0]) == (nodes == 7)
    for fault in ("before", "within", "after", "copy"):
        with pytest.raises(InputError, match="another tree" if fault == "copy" else fault):
            read_study(path, overrides=overrides | {"fault": fault}).solve(comm=world)


def test_a_users_model_opts_in_and_fails_on_all_ranks_together(tmp_path):
    on_ranks(2, _users_model, str(users_study(tmp_path)), timeout=60)


def test_warnings_and_notes_of_other_ranks_are_shown(tmp_path):
    run = stochalm("solve", users_study(tmp_path), "--set", "solve.share_tree=true", ranks=2)
    assert run.stderr.count("the last node") == 1
    assert "warning: On rank 1: the last node is here" in run.stderr
    assert "On rank 0 (and likewise on 1 more): Built" in run.stdout and "Built" not in run.stderr
    assert "2 stages, 7 nodes, 6 scenarios" in run.stdout


def test_solve_options_in_a_study_and_as_flags(capfd, tmp_path):
    keys = '[solve]\nmethod = "ph"\nrho = 1e-3\nbundles = 2\nmax_iterations = 2\ncheckpoint = "c"\n'
    study = newsvendor(tmp_path, "[parameters]", keys + "[parameters]")
    result = read_study(study).solve()
    assert (result.status, result.iterations) == ("limit", 2)
    capfd.readouterr()
    flags = ["--rho", 2e-3, "--max-iterations", 3, "--checkpoint", tmp_path / "d", "--json"]
    assert record_of(stochalm_here(capfd, "solve", study, *flags))["iterations"] == 3
    for folder, rho in (("c", 1e-3), ("d", 2e-3)):
        manifest = json.loads((tmp_path / folder / "checkpoint.json").read_text())
        assert manifest["numbers"]["rho"] == rho
    assert stochalm_here(capfd, "solve", study, "--method", "ef").returncode == 0
    for flag in ("--threads", "--rho", "--bundles", "--max-iterations"):
        run = stochalm_here(capfd, "solve", study, flag, 0)
        assert run.returncode == 2 and f"error: {flag}: " in run.stderr
