"""Limits on size, and shortage of memory, are refused before the work is done."""

import re
import resource
import subprocess
import sys
import tracemalloc

import networkx as nx
import psutil
import pyomo.environ as pyo
import pytest

from stochalm import InputError, Program, Tree, policies, trees
from stochalm.analysis import stability
from stochalm.base import _limits, _memory
from stochalm.trees.markets import Normal
from tests.cli.running import stochalm_here
from tests.examples import farmer
from tests.support import REPOSITORY

MARKET = Normal(assets=["stocks", "bonds"], mean=[0.06, 0.03], std=[0.1, 0.03])


def sampled(branching, **options):
    return trees.generate(MARKET, branching, method=trees.Sampling(), **options)


def test_the_manual_states_every_limit():
    page = (REPOSITORY / "docs" / "limits.md").read_text()
    for limit in vars(_limits).values():
        if isinstance(limit, _limits.Limit):
            default = "What is free" if limit is _limits.MEMORY else f"{limit.default:,}"
            assert f"| {default} | `{limit.variable}` |" in page


@pytest.mark.parametrize(
    ("name", "count", "make"),
    [
        ("NODES", 13, lambda: Tree.from_branching([3, 3])),
        ("NODES", 3, lambda: Tree([-1, 0, 0])),
        ("NODES", 4, lambda: Tree.from_networkx(nx.path_graph(4, create_using=nx.DiGraph))),
        ("NODES", 13, lambda: sampled([3, 3])),
        ("NODES", 11, lambda: trees.simulate(MARKET, 5, [1, 1])),
        ("NODES", 5, lambda: trees.tensor_product(Tree([-1, 0, 0]), Tree([-1, 0, 0]))),
        ("STAGES", 4, lambda: Tree([-1, 0, 1, 2])),
        ("STAGES", 4, lambda: Tree([1, 2, 3, -1])),
        ("STAGES", 4, lambda: sampled([1, 1, 1])),
        ("COLUMNS", 2, lambda: Tree([-1], data={"a": {1: [0], 2: [0]}})),
    ],
)
def test_a_limit_is_exact_and_can_be_raised(monkeypatch, name, count, make):
    monkeypatch.setenv(f"STOCHALM_MAX_{name}", str(count - 1))
    with pytest.raises(InputError, match=f"{count} {name.lower()}, past.*STOCHALM_MAX_{name}"):
        make()
    monkeypatch.setenv(f"STOCHALM_MAX_{name}", str(count))
    make()


def test_max_nodes_takes_the_place_of_the_limit(monkeypatch):
    monkeypatch.setenv("STOCHALM_MAX_NODES", "5")
    assert len(sampled([3, 3], max_nodes=13)) == 13


@pytest.mark.parametrize("make", [Tree.from_branching, sampled])
@pytest.mark.parametrize("branching", [[2**16] * 4, [10] * 5000])
def test_sizes_past_any_integer_are_refused(make, branching):
    with pytest.raises(InputError, match=r"more than 10\^18 nodes"):
        make(branching)


def test_slips_in_counts_are_refused_before_any_solve(capfd):
    with pytest.raises(InputError, match="STOCHALM_MAX_REPLICATIONS"):
        stability(lambda _: pytest.fail("solved"), replications=100_000)
    study = REPOSITORY / "models" / "solvenswiss-simulation.toml"
    run = stochalm_here(capfd, "run", study, "--set", "paths=50000000")
    assert run.returncode == 2 and "STOCHALM_MAX_PATHS" in run.stderr


def leave_free(monkeypatch, free):
    monkeypatch.setattr(_memory, "_SMALL", 0)
    monkeypatch.setattr(_memory, "total_and_free", lambda: (10**12, free))


def saver(m, node, parent):
    m.hold = pyo.Var(["stocks", "bonds"], bounds=(0, 2))
    grown = [1] if node.is_root else [(1 + node["return"][a]) * parent.hold[a] for a in m.hold]
    m.budget = pyo.Constraint(expr=sum(m.hold.values()) == sum(grown))
    return -sum(grown)


class Growing(policies.Fund):
    def opening(self, data):
        return {"wealth": 1.0}

    def step(self, state, period):
        return {"wealth": state["wealth"] * (1 + period.portfolio_return)}


def steps(size):
    tree = sampled([size, size])
    program, fan = Program(tree, saver), trees.simulate(MARKET, 20 * size, [1] * 20)
    mix = policies.FixedMix(weights={"stocks": 0.5, "bonds": 0.5})
    policies.simulate(Growing(), mix, fan)
    standardized = trees.Sampling(scheme="standardized")
    small = program.with_tree(sampled([size // 15, size // 15]))
    return {
        "drawing a tree": lambda: sampled([size, 4 * size]),
        "stage 2 at once": lambda: trees.generate(MARKET, [size, size], method=standardized),
        "making the tree": lambda: Tree.from_branching([size, size]),
        "building the program": lambda: program.with_tree(tree),
        "one by one": lambda: Program(small.tree, lambda m, n, p: (n.label, saver(m, n, p))[1]),
        "the tree method": lambda: program.solve("tree", max_iterations=1),
        "a Pyomo model": small.to_pyomo,
        "simulating": lambda: policies.simulate(Growing(), mix, fan),
    }


def test_estimates_lie_near_the_measured_peaks():
    """What a step holds when it asks is part of its peak, and so not of its estimate."""
    for step in steps(30).values():
        step()  # imports and kernels are not part of a peak
    for task, step in steps(210).items():
        tracemalloc.start()
        step()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with pytest.MonkeyPatch.context() as patch:
            leave_free(patch, 0.4 * peak)
            with pytest.raises(InputError, match=f"{task}.* needs about .* MB more memory"):
                step()
            leave_free(patch, 1.5 * peak)
            step()


def test_an_extensive_form_that_does_not_fit_gives_way_to_the_tree_method(monkeypatch):
    program = Program(sampled([40, 40]), saver)
    leave_free(monkeypatch, 2.5e6)
    result = program.solve("ef")
    assert (result.status, result.method) == ("optimal", "tree")
    assert re.match("The extensive form needs about \\d MB .* more ranks", result.notes[0])


def test_the_variable_and_the_ranks_here_set_what_is_free(monkeypatch):
    held = psutil.Process().memory_info().rss
    monkeypatch.setenv("STOCHALM_MAX_MEMORY_BYTES", str(4 * held + 4 * 10**9))
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    _memory.require_memory(3e9, "alone")
    _memory.require_memory(0.9e9, "all", on_all_ranks=True)
    with pytest.raises(InputError, match=r"1\.1 GB .* each of the 4 ranks .* more machines"):
        _memory.require_memory(1.1e9, "all", on_all_ranks=True)


def test_the_command_says_what_would_not_fit(capfd, monkeypatch):
    monkeypatch.setenv("STOCHALM_MAX_MEMORY_BYTES", "1e6")
    study = REPOSITORY / "models" / "innoalm.toml"
    run = stochalm_here(capfd, "solve", study, "--branching", "100-10-10-10-10")
    assert run.returncode == 2 and run.stderr.count("error:") == 1
    assert "1,111,101 nodes needs about" in run.stderr
    assert farmer().solve().status == "optimal"  # too small to ask about


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "")),
        ("4:memory:/not/mounted", "memory",
         ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")),
    ],
)  # fmt: skip
def test_a_control_group_counts_and_its_cache_is_free(tmp_path, monkeypatch, line, folder, names):
    (group := tmp_path / folder).joinpath("step").mkdir(parents=True)
    (group / "step" / "memory.max").write_text("max\n")
    (group / names[0]).write_text("1000\n")
    (group / names[1]).write_text("700\n")
    (group / "memory.stat").write_text(f"anon 550\n{names[2]}inactive_file 150\n")
    (tmp_path / "own").write_text(f"1:cpu:/\n{line}\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert _memory.total_and_free() == (1000, 450)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("flag", "kind", "field"), [("v", "AS", "vms"), ("d", "DATA", "data")])
def test_the_shells_limits_count(flag, kind, field):
    kind, used = getattr(resource, f"RLIMIT_{kind}"), psutil.Process().memory_info()
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(used, field) + 200_000_000, before[1]))
    try:
        _memory.require_memory(150e6, "a small task")
        assert "250 MB more" in _memory.shortage(150e6, "a solver", "", mapped=100e6)
        with pytest.raises(InputError, match=f"needs about .* that ulimit -{flag} allows; raise"):
            sampled([100, 100, 100, 5])
        with pytest.raises(InputError, match=f"ulimit -{flag}"), _memory.blaming_ulimit():
            bytearray(300_000_000)
        with pytest.raises(FileNotFoundError), _memory.blaming_ulimit():
            (REPOSITORY / "no such file").read_text()
    finally:
        resource.setrlimit(kind, before)
    with pytest.raises(ImportError), _memory.blaming_ulimit():
        raise ImportError("not for lack of memory")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_a_limit_too_low_for_numba_is_named():
    script = (
        "import psutil, resource; from tests.examples import farmer; program = farmer()\n"
        "most = psutil.Process().memory_info().vms + 50_000_000\n"
        "resource.setrlimit(resource.RLIMIT_AS, (most, most)); program.solve('tree')"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=REPOSITORY, capture_output=True)
    assert re.search(rb"InputError: .* that ulimit -v allows; raise that limit\n$", run.stderr)
