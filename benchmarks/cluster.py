"""What a second rank gains, and progressive hedging against its peers. Prints ratios of one run.

    python benchmarks/cluster.py [--smoke]

Every contender runs in processes of its own, on one thread a rank, with its libraries and kernels
loaded beforehand. Times include building the program, and in the first part generating the tree.
"""

import argparse
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

MODELS = Path(__file__).parent.parent / "models"
GAP = 1e-4
PLAIN_RHO = 0.01
INITIAL_WEALTH = 100


def tell(world, **figures):
    if world.rank == 0:
        print("\n" + json.dumps(figures), flush=True)


def warmed_up(method, solver, world):
    from stochalm.bench._records import Contender
    from stochalm.bench._stopwatch import warm_up

    warm_up(Contender(method, solver, world.size), world)
    world.Barrier()


def study_and_recipe(name, branching):
    from stochalm.formats import read_recipe, read_study

    recipe = read_recipe(MODELS.parent / "trees" / f"{name}.toml", branching=branching)
    return read_study(MODELS / f"{name}.toml"), recipe


def along_tree(world, branching):
    from stochalm.bench._machine import peak_mb, start_peak
    from stochalm.parallel._rank_group import RankGroup

    study, recipe = study_and_recipe("innoalm-sound", branching)
    study.program(recipe.replace(branching=[6, 5]).generate()).solve("tree")
    warmed_up("tree", None, world)

    # A solve makes its own RankGroup, so they are noted as they are made.
    made, traffic, initialise = [], [], RankGroup.__init__
    RankGroup.__init__ = lambda self, comm=None: made.append(self) or initialise(self, comm)

    def count(progress):
        traffic.append((sum(p.exchanges for p in made), sum(p.bytes_reduced for p in made)))

    imports, started = start_peak(), time.perf_counter()
    program = study.program(recipe.generate(comm=world))
    result = program.solve("tree", comm=world, threads=1, callback=count)
    seconds = max(world.allgather(time.perf_counter() - started))
    assert (result.status, result.method) == ("optimal", "tree"), result.notes
    exchanges, reduced = (
        (last - first) / (len(traffic) - 1)
        for first, last in zip(traffic[0], traffic[-1], strict=True)
    )
    tell(
        world, seconds=seconds, solve=result.seconds["solve"], objective=result.objective,
        memory=max(world.allgather(peak_mb() - imports)), iterations=result.iterations,
        exchanges=exchanges, bytes=reduced,
    )  # fmt: skip


def by_method(world, branching, method, solver):
    study, recipe = study_and_recipe("innoalm", branching)
    tree = recipe.generate()
    warmed_up(method, solver, world)
    started = time.perf_counter()
    result = study.program(tree).solve(method, solver=solver, comm=world, time_limit=60)
    tell(
        world, seconds=time.perf_counter() - started, objective=result.objective,
        status=result.status, gap=result.gap, iterations=result.iterations, solver=result.solver,
    )  # fmt: skip


def plain_hedging(world, branching, optimum, cap):
    """mpi-sppy's own PH, a Pyomo model a scenario.

    It proves no gap, so it is told the optimum. It has reached the accuracy once its expected
    objective is within GAP of that, and its mean disagreement within GAP of the initial wealth.
    """
    from mpisppy.extensions.extension import Extension
    from mpisppy.opt.ph import PH

    class StopWhenAccurate(Extension):
        def miditer(self):
            hedging = self.opt
            hedging.disable_W_and_prox()
            error = abs(hedging.Eobjective() / optimum - 1)
            hedging.reenable_W_and_prox()
            is_accurate = bool(error <= GAP and hedging.conv <= GAP * INITIAL_WEALTH)
            tell(
                world, seconds=time.perf_counter() - started, is_accurate=is_accurate,
                iterations=hedging._PHIter, error=error, disagreement=float(hedging.conv),
            )  # fmt: skip
            if is_accurate:
                hedging.options["convthresh"] = math.inf

    study, recipe = study_and_recipe("innoalm", branching)
    tree = recipe.generate()
    options = {
        "solver_name": "highs", "PHIterLimit": 10**6, "defaultPHrho": PLAIN_RHO, "convthresh": 0.0,
        "verbose": False, "display_progress": False, "display_timing": False,
        "iter0_solver_options": {}, "iterk_solver_options": {},
    }  # fmt: skip
    world.Barrier()
    started = time.perf_counter()
    tell(world, is_accurate=False, iterations=0)
    signal.alarm(cap)  # which ends the process, also within a solver
    names, creator, nodes = study.program(tree).to_mpisppy()
    PH(options, names, creator, all_nodenames=nodes, extensions=StopWhenAccurate).ph_main()


def measured(ranks, work, *arguments, cap=math.inf):
    """The last figures that the work tells, on so many ranks."""
    from stochalm.base._launcher import launcher

    job = json.dumps([work.__name__, *arguments])
    command = [launcher(), "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--job", job]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    started = time.perf_counter()
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    if run.returncode and time.perf_counter() - started < cap:
        sys.exit(f"{work.__name__} failed:\n{run.stdout[-2000:]}{run.stderr[-4000:]}")
    return json.loads([line for line in run.stdout.splitlines() if line.startswith('{"')][-1])


def compare_ranks(branching):
    print(f"Tree method on {math.prod(branching):,} scenarios ({'-'.join(map(str, branching))})")
    one, two = (measured(ranks, along_tree, branching) for ranks in (1, 2))
    assert math.isclose(one["objective"], two["objective"], rel_tol=1e-6), (one, two)
    for name, run in (("one rank", one), ("two ranks", two)):
        print(
            f"  {name}: {run['seconds']:.2f} s, of which {run['solve']:.2f} s solving, "
            f"{run['iterations']} iterations, {run['memory']:.0f} MB a rank beyond the imports"
        )
    print(
        f"  speed-up {one['seconds'] / two['seconds']:.2f} (solving alone "
        f"{one['solve'] / two['solve']:.2f}); memory {two['memory'] / max(one['memory'], 1):.0%}"
    )
    print(f"  an iteration: {two['exchanges']:.1f} exchanges, {two['bytes']:,.0f} bytes a rank")


def hedging_and_piqp(branching):
    print(f"Progressive hedging on {math.prod(branching):,} scenarios")
    ours = measured(2, by_method, branching, "ph", None)
    piqp = measured(1, by_method, branching, "ef", "piqp")
    for name, run in (("ph on two ranks", ours), ("extensive form", piqp)):
        print(
            f"  {name} ({run['solver']}): {run['seconds']:.2f} s, {run['iterations']} iterations, "
            f"{run['status']}, gap {math.nan if run['gap'] is None else run['gap']:.1e}"
        )
    if not ours["status"] == piqp["status"] == "optimal":
        sys.exit("  there is no ratio, since one of them did not reach the optimum")
    assert math.isclose(ours["objective"], piqp["objective"], rel_tol=GAP), (ours, piqp)
    print(f"  ph takes {ours['seconds'] / piqp['seconds']:.2f} times as long as PIQP")
    return ours, piqp


def compare_with_plain_hedging(branching, cap):
    ours, piqp = hedging_and_piqp(branching)
    plain = measured(2, plain_hedging, branching, piqp["objective"], cap, cap=cap)
    seconds = plain["seconds"] if plain["is_accurate"] else cap
    line = f"  plain mpi-sppy with HiGHS on two ranks: {seconds:.1f} s"
    line += f"{'' if plain['is_accurate'] else ' (cut off)'}, {plain['iterations']} iterations"
    if plain["iterations"]:
        line += f", error {plain['error']:.1e}, disagreement {plain['disagreement']:.1e}"
    least = "" if plain["is_accurate"] else "at least "
    print(f"{line}\n  ph is {least}{seconds / ours['seconds']:.1f} times as fast")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--smoke", action="store_true", help="tiny trees, to see that it runs")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        from mpi4py import MPI

        name, *rest = json.loads(arguments.job)
        works = {work.__name__: work for work in (along_tree, by_method, plain_hedging)}
        works[name](MPI.COMM_WORLD, *rest)
    elif arguments.smoke:
        compare_ranks([10, 5, 5])
        compare_with_plain_hedging([6, 2], cap=3)
    else:
        compare_ranks([320, 5, 5, 5, 5])
        hedging_and_piqp([100, 5, 5, 2, 2])
        compare_with_plain_hedging([4, 5, 5, 2, 2], cap=90)


if __name__ == "__main__":
    main()
