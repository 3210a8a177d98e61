"""Run a kernel over the whole tree: on every thread's subtrees, on every rank, and on the top.

Each rank works the top out for itself from the same summed child updates, so all hold the same
numbers there, and a sweep down needs no messages.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from stochalm.methods.interior import _kernels
from stochalm.methods.interior._kernels import Direction, State
from stochalm.methods.interior._layout import Layout, slots
from stochalm.methods.interior._tables import LANES
from stochalm.methods.interior._thread_pool import ThreadPool, counter, watch


class Sweeps:
    """The state of an iterate, and the way to apply kernels to it."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.ranks = layout, layout.ranks
        vector, bounds, threads = layout.vector_slots, layout.bound_slots, len(layout.spans)
        # One allocation, since a large one gets huge pages and so far fewer page faults.
        sizes = [vector, bounds] * 4 + [
            layout.child_updates_slots + threads * layout.top_child_updates_slots
        ]
        point, slack, residual, multiplier, *others, child_updates = np.split(
            slots(sum(sizes)), np.cumsum(sizes)[:-1] * LANES
        )
        self.directions = Direction(*others[:2]), Direction(*others[2:])
        shared = point, residual, slack, multiplier, layout.data, child_updates
        self.state, *self._states = (
            State._make([*shared, *(slots(layout.widest_front) for _ in range(3)), counter()])
            for _ in range(1 + threads)
        )
        self.thread_pool = ThreadPool(threads, self._states[0].calls)
        self._top_child_updates = child_updates[: layout.top_child_updates_slots * LANES]
        self._copies = child_updates[layout.child_updates_slots * LANES :].reshape(
            threads, len(self._top_child_updates)
        )

    def clear(self, *arrays: np.ndarray) -> None:
        """Zero the child updates, the scratch, and the given arrays."""
        for state in (self.state, *self._states):
            for array in (state.side, state.diagonal, state.work):
                array[:] = 0
        for array in (self.state.child_updates, *arrays):
            array[:] = 0

    def up(self, kernel: Any, *arguments: Any, sums: int = 0) -> list[float]:
        """From the leaves to the root. It sums the first ``sums`` figures, and maximises others."""
        below = self._on_subtrees(kernel, arguments)
        if self.layout.top_tiles:
            self._top_child_updates += self.ranks.allreduce_sum(self._copies.sum(axis=0))
            self._copies[:] = 0
        return self._combined(self._on_top(kernel, arguments), below, sums)

    def down(self, kernel: Any, *arguments: Any, sums: int = 0) -> list[float]:
        """From the root to the leaves."""
        top = self._on_top(kernel, arguments)
        return self._combined(top, self._on_subtrees(kernel, arguments), sums)

    def mean_of_bounds(self, values: np.ndarray, spare: float) -> float:
        """The mean over all ranks of a value for each bound, which lanes with no node have too."""
        layout, edge = self.layout, self.layout.top_bound_slots * LANES
        top = values[:edge].sum() - spare * (edge - layout.top_bounds)
        other = values[edge:].sum() - spare * (len(values) - edge - layout.other_bounds)
        total, count = self.ranks.allreduce_sum([other, layout.other_bounds])
        return float((top + total) / max(1, layout.top_bounds + count))

    def _on_top(self, kernel: Any, arguments: tuple[Any, ...]) -> list[Any]:
        tiles = self.layout.top_tiles
        return [kernel(self.layout.schedule, self.state, 0, tiles, *arguments)] if tiles else []

    def _on_subtrees(self, kernel: Any, arguments: tuple[Any, ...]) -> list[Any]:
        pairs = zip(self._states, self.layout.spans, strict=True)
        return self.thread_pool.run(
            [
                partial(kernel, self.layout.schedule, state, *span, *arguments)
                for state, span in pairs
            ]
        )

    def _combined(self, top: list[Any], below: list[Any], sums: int) -> list[float]:
        if not sums:
            return []
        if self.ranks.size > 1:
            figures = np.array(below)
            # MPI's maximum need not pass NaN on, but a sum among the figures does.
            below = [
                [
                    *self.ranks.allreduce_sum(figures[:, :sums].sum(axis=0)),
                    *self.ranks.allreduce_max(figures[:, sums:].max(axis=0)),
                ]
            ]
        columns = zip(*top, *below, strict=True)
        return [float(sum(column) if k < sums else max(column)) for k, column in enumerate(columns)]


@contextmanager
def sweeping(layout: Layout) -> Iterator[Sweeps]:
    """Sweeps with their threads, once the kernels are ready."""
    sweeps = Sweeps(layout)
    # One rank of each machine compiles; the others find its work in the cache.
    if sweeps.ranks.allgather_cores()[0]:
        _load_kernels(sweeps)
    sweeps.ranks.barrier()
    _load_kernels(sweeps)
    with sweeps.thread_pool.working():
        yield sweeps


def _load_kernels(sweeps: Sweeps) -> None:
    watch(counter(), 0, 0, counter(), False)
    nothing = Direction(slots(0), slots(0))
    for kernel, arguments in (
        (_kernels.advance, (nothing, 0.0, 0.0, 0.0)),
        (_kernels.descend, (nothing, True, True)),
        (_kernels.correct, (nothing, nothing, 0.0, 0.0, 0.0, True)),
        (_kernels.refine, (nothing, nothing.step)),
        (_kernels.measure_bounds, ()),
    ):
        if not kernel.signatures:
            kernel(sweeps.layout.schedule, sweeps.state, 0, 0, *arguments)
