"""Real ranks: each ``_``-function here runs on all of them at once."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest

from stochalm import InputError, Program, StochalmError, Tree
from stochalm.formats import read_recipe
from stochalm.models import InnoALM
from stochalm.result import solution_of
from tests.examples import FARMER_PROFIT, fan, farmer, farmer_rule
from tests.on_ranks import command_for, on_ranks
from tests.random_programs import random_program
from tests.support import REPOSITORY, slow


def _world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


PLANTED = list(enumerate(["optimal"] * 4 + ["infeasible", "unbounded"], 11))


def _lopsided(ranks, cases):
    world = _world()
    for seed, status in cases:
        planted = random_program(seed, status, quadratic=seed % 2, depth=4)
        program = Program(planted.graph, planted.rule, planted.sense)
        for method, gap in (("tree", 1e-6), ("ph", 1e-4)):
            result = program.solve(method, comm=world)
            assert (result.status, result.method, result.ranks) == (status, method, ranks), (
                seed,
                result.notes,
            )
            assert len(set(world.allgather(result.objective))) == 1
            if status == "optimal":
                assert result.objective == pytest.approx(planted.optimum, rel=gap)
                assert len(result.frame("scaled")) == len(planted.graph)


@pytest.mark.parametrize("ranks", [1, 2, slow(3), slow(5)])
def test_lopsided_trees_on_any_number_of_ranks(ranks):
    on_ranks(ranks, _lopsided, ranks, PLANTED if ranks <= 2 else PLANTED[:2])


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [3, 5])
def test_further_lopsided_trees_on_more_ranks_than_cores(ranks):
    on_ranks(ranks, _lopsided, ranks, PLANTED[2:])


def _shares():
    world = _world()
    for name, branching in (("innoalm", [2, 40, 30, 15]), ("innoalm-sound", [7, 60, 50])):
        recipe = read_recipe(REPOSITORY / "trees" / f"{name}.toml", branching=branching)
        whole, share = recipe.generate(), recipe.generate(comm=world)
        own = np.array(share.labels)
        assert len(share) < 1.15 * len(whole) / world.size + 200
        assert set(np.concatenate(world.allgather(own))) == set(range(len(whole)))
        assert np.array_equal(own[share.parent[1:]], whole.parent[own[1:]])
        for attribute in ("path_probability", "time", "is_leaf"):
            assert np.array_equal(getattr(share, attribute), getattr(whole, attribute)[own])
        for asset, returns in whole["return"].items():
            assert np.array_equal(share["return"][asset], returns[own], equal_nan=True)

    model = InnoALM(initial_cash=100, transaction_cost=0.005)
    recipe = read_recipe(REPOSITORY / "trees" / "innoalm.toml", branching=[2, 5, 4])
    whole, share = model.program(recipe.generate()), model.program(recipe.generate(comm=world))
    assert (share.rows, share.columns) == (whole.rows, whole.columns)
    expected = whole.solve("ef")
    for method, gap in (("tree", 1e-6), ("ef", 1e-6), ("ph", 1e-4)):
        result = share.solve(method)
        assert result.objective == pytest.approx(expected.objective, rel=gap)
        wealth, collected = result.frame("wealth"), solution_of(result).collected()
        assert list(wealth.index) == list(share.tree.labels)
        assert (collected is None) == (world.rank > 0)
        if method != "ph":
            wanted = expected.frame("wealth")
            assert wealth.values == pytest.approx(wanted.loc[wealth.index].values, rel=1e-3)
            if collected:
                assert collected.frame("wealth").values == pytest.approx(wanted.values, rel=1e-3)
    with pytest.raises(InputError, match="only its share"):
        share.to_pyomo()
    with pytest.raises(InputError, match="summary needs the whole tree"):
        model.summary(result)


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_a_rank_generates_and_solves_only_its_share(ranks):
    on_ranks(ranks, _shares)


def _two_groups():
    from mpi4py import MPI

    world = _world()
    group = world.Split(world.rank % 2)
    # Birge and Louveaux print 118,600 for the mean weather.
    weather, profit = [([1.2, 1.0, 0.8], FARMER_PROFIT), ([1.0] * 4, 118_600)][world.rank % 2]
    program = Program(fan("weather", weather), farmer_rule, "max")
    for method in ("tree", "ph", "ef"):
        assert program.solve(method, comm=group).objective == pytest.approx(profit, rel=1e-4)
    with pytest.raises(InputError, match="different programs"):
        program.solve("ph")
    assert not MPI.Is_finalized()


def test_two_groups_solve_different_programs_at_once():
    on_ranks(4, _two_groups)


def _faults():
    world = _world()

    def fail_on_second_rank(progress):
        if world.rank == 1 and progress.iteration == 1:
            raise KeyError("broken")

    for method in ("tree", "ph"):
        with pytest.raises(KeyError if world.rank == 1 else StochalmError, match="broken"):
            farmer().solve(method, comm=world, gap=1e-9, callback=fail_on_second_rank)
        result = farmer().solve(method, comm=world, gap=1e-9, callback=lambda _: world.rank == 1)
        assert (result.status, result.notes) == ("limit", ("The callback stopped the solve.",))

    def broken_rule(m, node, parent):
        return 1 / (node.label - 5)

    share = read_recipe(REPOSITORY / "trees" / "innoalm.toml", branching=[6]).generate(comm=world)
    with pytest.raises(InputError, match="failed at node 5"):
        Program(share, broken_rule)
    assert farmer().solve("tree", comm=world).objective == pytest.approx(FARMER_PROFIT)


def test_an_error_on_one_rank_is_raised_on_all():
    on_ranks(2, _faults)


def _many_solves():
    world = _world()

    def next_handle():
        probe = world.Dup()
        handle = probe.py2f()
        probe.Free()
        return handle

    # MPI hands out the handle that was freed last, so one that stayed in use would show.
    program, before = Program(Tree([-1, 0, 0]), lambda m, node, parent: 1), next_handle()
    for _ in range(30):
        assert program.solve("ph", comm=world).objective == 2
        assert next_handle() == before
    kept = world.Dup()
    assert next_handle() != before
    kept.Free()


def test_hedging_leaves_no_communicator_behind():
    on_ranks(2, _many_solves)


def _pension_fund():
    tree = read_recipe(REPOSITORY / "trees" / "innoalm.toml", branching=[6, 5, 3]).generate()
    return InnoALM(initial_cash=100, transaction_cost=0.005).program(tree)


def _killed_in_mid_solve(method, folder):
    world = _world()

    def slow_then_dead(progress):
        time.sleep(1.1 * (progress.iteration == 2))  # long enough for a save to be due
        if progress.iteration == 3 and world.rank == 1:
            print(time.time(), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)

    _pension_fund().solve(method, comm=world, gap=1e-6, checkpoint=folder, callback=slow_then_dead)


def _resumed(method, folder):
    result = _pension_fund().solve(method, comm=_world(), checkpoint=folder)
    assert result.notes[0] == "Resumed from the checkpoint at iteration 2."
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        _pension_fund().solve("ef").objective, rel=result.gap + 1e-8
    )


@pytest.mark.parametrize(("method", "ranks_after"), [("tree", 3), slow("ph", 2)])
def test_a_killed_rank_ends_the_job_and_the_run_resumes(tmp_path, method, ranks_after):
    command = command_for(2, _killed_in_mid_solve, method, str(tmp_path))
    run = subprocess.run(command, capture_output=True, text=True, cwd=REPOSITORY, timeout=120)
    assert run.returncode != 0
    assert time.time() - float(run.stdout.split()[0]) < 20
    on_ranks(ranks_after, _resumed, method, str(tmp_path))
