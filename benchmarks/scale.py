"""How the tree method's time and memory grow, and how near it comes to the memory's bandwidth."""

import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

from benchmarks.speed import builder, ours
from stochalm.bench._machine import MB, peak_mb
from stochalm.methods.interior._sweeps import Sweeps
from stochalm.methods.interior._tables import LANES

BRANCHINGS = [[100, 5, 5, 2, 2], [100, 10, 10, 10, 10], [100, 50, 20, 10, 10]]

# How many arrays of the size of the vectors, and of the bounds, a kernel reads or writes. Each
# also passes over the data once, and `advance` writes most of them too.
_TRAFFIC = {"advance": (5, 6, 2), "descend": (3, 3, 1), "correct": (4, 4, 1)}


def _counting_traffic(totals):
    sweep = Sweeps._on_subtrees

    def counted(self, kernel, arguments):
        started = time.perf_counter()
        figures = sweep(self, kernel, arguments)
        if passes := _TRAFFIC.get(kernel.__name__):
            slots = self.layout.vector_slots, self.layout.bound_slots, len(self.layout.data) / LANES
            totals.update(
                seconds=time.perf_counter() - started, bytes=8 * LANES * np.dot(passes, slots)
            )
        return figures

    Sweeps._on_subtrees = counted


def _solved(branching, bandwidth):
    ours(builder("innoalm", [2, 2], {}))
    totals = Counter()
    _counting_traffic(totals)
    _, result = ours(builder("innoalm", branching, {}))
    nodes, seconds = len(result.tree), result.seconds["solve"]
    peak = peak_mb() * MB / 1e9
    rate = totals["bytes"] / totals["seconds"] / 1e9
    return (
        f"| {result.tree.scenarios:,} | {'-'.join(map(str, branching))} | {result.seconds['build']:.2g} | "
        f"{seconds:.3g} | {result.iterations} | {1e9 * seconds / nodes / result.iterations:.0f} | "
        f"{peak:.2g} | {rate:.0f} ({rate / bandwidth:.0%}) |"
    )


def _bandwidth():
    """Of a += b on every core, in GB/s."""
    pairs = [np.ones((2, 30_000_000)) for _ in os.sched_getaffinity(0)]
    with ThreadPoolExecutor(len(pairs)) as pool:
        times = []
        for _ in range(10):
            started = time.perf_counter()
            list(pool.map(lambda pair: np.add(pair[0], pair[1], out=pair[0]), pairs))
            times.append(time.perf_counter() - started)
    return 1.5 * sum(pair.nbytes for pair in pairs) / min(times) / 1e9


def scaling():
    bandwidth = _bandwidth()
    lines = [
        "| Scenarios | Branching | Build | Solve | Iterations | ns a node and iteration | Peak GB | Sweeps, GB/s |",
        "|---" * 8 + "|",
    ]
    for branching in BRANCHINGS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as alone:
            lines.append(alone.submit(_solved, branching, bandwidth).result())
    return "\n".join(
        [
            *lines,
            "",
            f"`a += b` on large arrays, on all cores, moves {bandwidth:.0f} GB/s. "
            "The percentages are of that: how close an iteration comes to the memory's bandwidth.",
        ]
    )
