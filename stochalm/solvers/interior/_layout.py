"""Pack a program's nodes into tiles, and find them there again.

The top's tiles come first, and then each thread's subtrees. A thread leaves its sums for the top
in a copy of the top's mail of its own, as a rank does, so no two write to one place.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochalm._memory import require_memory
from stochalm._peers import ALONE
from stochalm.algebra._compiled import Compiled
from stochalm.algebra._parts import Workload, classes_above
from stochalm.solvers._outcome import Request
from stochalm.solvers.interior._fronts import Watch, analyse
from stochalm.solvers.interior._plan import LANES, RECORDS, Plan, Tables

_KINDS = ("vector", "bound", "data", "mail")
MOST_STAGES_PASSED_ON = 200  # the work of a front grows with the square of these, or the cube
# Entries of the factors. Planning one takes about as long as a general solver needs for four of
# the program's own.
_ENTRIES_ALWAYS_PLANNED, _PLANNED_FOR_AN_ENTRY = 100_000, 0.25


_MOST_PRESSURE = 1e3  # with more, the likely nodes reach rounding before the unlikely ones converge


class _TooWide(Exception):
    pass


def objection_to_tree_method(compiled: Compiled, request: Request) -> str | None:
    """Why the method would not repay its set-up, if so. Finding out takes a small part of that."""
    sizes = np.array([group.size for group in compiled.classes])
    entries = np.array([len(group.matrix) + len(group.quadratic) + 1 for group in compiled.classes])
    used, paid = compiled.peers.sum([sizes @ entries, LANES * (-(-sizes // LANES) @ entries)])
    if 4 * used < paid:
        return "few of the nodes are alike"
    if passes_on_too_much(compiled):
        return "a row spans very many stages"
    is_wide = _fills_too_much(compiled, used, request)
    return "the nodes are wide" if compiled.peers.any(is_wide) else None


def _fills_too_much(compiled: Compiled, entries: float, request: Request) -> bool:
    """Whether planning the factor of one node of each class takes longer than a general solver."""
    budget = max(_ENTRIES_ALWAYS_PLANNED, entries * _PLANNED_FOR_AN_ENTRY)
    boundaries, dense = [0] * len(compiled.classes), 0.0
    for index, group in reversed(list(enumerate(compiled.classes))):
        boundaries[index] += len(group.links)
        boundaries[max(group.parent, 0)] = max(boundaries[max(group.parent, 0)], boundaries[index])
        dense += (group.width + 2 * group.height + boundaries[index]) ** 2 / 2
    if dense <= budget:
        return False

    def spend(count: int) -> None:
        nonlocal budget
        budget -= count
        # A column's entries make a dense triangle, all of which is yet to come.
        if budget < count**2 / 2 or not request.seconds_left:
            raise _TooWide

    try:
        analyse(replace(compiled, top=0, peers=ALONE), spend)
    except _TooWide:
        return True
    return False


def passes_on_too_much(compiled: Compiled) -> bool:
    """Whether some front would hold variables of very many stages, as for a sum along a path."""
    used = [0] * len(compiled.classes)  # a bit for each stage
    for index, group in reversed(list(enumerate(compiled.classes))):
        used[index] |= sum(1 << stage for stage in set(group.links[:, 0].tolist()))
        used[index] &= (1 << group.stage) - 1
        used[max(group.parent, 0)] |= used[index]
    return compiled.peers.any(max(map(int.bit_count, used)) > MOST_STAGES_PASSED_ON)


def slots(count: int) -> np.ndarray:
    """Zeroed slots that start on a cache line."""
    spare = np.zeros(count * LANES + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + count * LANES]


class _Run(NamedTuple):
    """Nodes of one class in consecutive tiles. The top's thread is -1."""

    group: int
    members: np.ndarray
    size: int
    thread: int
    tiles: range


class Layout:
    """The plan for a program, and its tiles' data. ``spans`` has the tiles of each thread."""

    def __init__(self, compiled: Compiled, threads: int, watch: Watch) -> None:
        self.compiled, self._fronts = compiled, analyse(compiled, watch)
        tables = Tables(compiled, self._fronts, watch)
        self._sizes, self._runs = tables.sizes, _runs(compiled, threads)
        counts = [len(run.tiles) for run in self._runs]
        self._tiles = tiles = np.zeros(sum(counts), RECORDS["tiles"])
        tiles["front"] = np.repeat([run.group for run in self._runs], counts)
        sizes = self._sizes[tiles["front"]]
        for kind, starts in zip(_KINDS, (np.cumsum(sizes, axis=0) - sizes).T, strict=True):
            tiles[kind] = starts
        self.vector_slots, self.bound_slots, data_slots, self.mail_slots = sizes.sum(axis=0)
        products = [sum(len(rows) ** 2 for rows in front.below) / 2 for front in self._fronts]
        self.products = LANES * float(
            np.sum(np.array(products)[tiles["front"]])
        )  # in a factorisation
        self.widest_front = int(self._sizes[:, 0].max())

        ends = np.cumsum(np.bincount([run.thread + 1 for run in self._runs], counts, threads + 1))
        self.top_tiles = int(ends[0])
        self.spans = [(int(first), int(last)) for first, last in pairwise(ends)]
        self.top_mail_slots, self.top_bound_slots = (
            sizes[: self.top_tiles, k].sum() for k in (3, 1)
        )
        bounds = [
            run.size * self._sizes[run.group, 1] * np.array([run.thread < 0, run.thread >= 0])
            for run in self._runs
        ]
        self.top_bounds, self.other_bounds = np.sum(bounds, axis=0)

        self._stage_sizes = _stage_sizes(compiled)
        # The sweeps hold four of each vector, and checking the answer takes a few copies of it.
        held = 4 * (self.vector_slots + self.bound_slots) + data_slots + self.mail_slots
        numbers = LANES * (held + 7 * len(tiles)) + 3 * (compiled.columns + compiled.rows)
        require_memory(8 * numbers, "the tree method", on_all_ranks=compiled.peers.size > 1)
        self.data = slots(data_slots)
        lanes = [
            np.zeros(len(tiles) * LANES, kind) for kind in (float, float, float, np.int64, np.int64)
        ]
        self.plan = Plan(
            *((tables.arrays | {"tiles": tiles})[name] for name in Plan._fields[:-5]), *lanes
        )
        lane_of = [np.zeros(group.size, dtype=np.int64) for group in compiled.classes]
        for number, run in enumerate(self._runs):
            watch(0)
            group = compiled.classes[run.group]
            parent_lanes = lane_of[max(group.parent, 0)][group.parent_slot[run.members]]
            order = _lined_up(parent_lanes)
            run = self._runs[number] = run._replace(members=run.members[order])
            lane_of[run.group][run.members] = run.tiles.start * LANES + np.arange(run.size)
            self._fill(run, parent_lanes[order])

    def values_and_duals(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The compiled form's ``x`` and ``y`` at a point."""
        compiled = self.compiled
        x, y = np.empty(compiled.columns), np.empty(compiled.rows)
        for run in self._runs:
            group, front = compiled.classes[run.group], self._fronts[run.group]
            columns, rows = front.column_position[: group.width], front.row_position[: group.height]
            compiled.column_block(x, run.group)[:, run.members] = self._read(point, run, columns)
            compiled.row_block(y, run.group)[:, run.members] = -self._read(point, run, rows)
        return x, y

    def place(self, point: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """The inverse of ``values_and_duals``, but for the slacks."""
        compiled = self.compiled
        for run in self._runs:
            group, front = compiled.classes[run.group], self._fronts[run.group]
            links = np.array(front.boundary, dtype=np.int64).reshape(-1, 2)
            for positions, values in (
                (front.column_position[: group.width], compiled.column_block(x, run.group)),
                (front.row_position[: group.height], -compiled.row_block(y, run.group)),
                (front.own + np.arange(len(links)), x[compiled.link_columns(run.group, links)]),
            ):
                self._write(point, "vector", run, positions, values[:, run.members])

    def take_up_slack(self, point: np.ndarray, residual: np.ndarray) -> None:
        """Set each slack, which is 0, to the residual of its row."""
        for run in self._runs:
            front, width = self._fronts[run.group], self.compiled.classes[run.group].width
            missing = self._read(residual, run, front.row_position[front.standard.loose])
            self._write(
                point, "vector", run, front.column_position[width : front.standard.width], missing
            )

    def press(self, array: np.ndarray, factor: np.ndarray) -> None:
        """Multiply a value for each bound by a factor for each lane of each tile."""
        for run in self._runs:
            self._view(array, "bound", run)[:] *= factor.reshape(-1, LANES)[
                run.tiles.start : run.tiles.stop
            ]

    def _view(self, array: np.ndarray, kind: str, run: _Run) -> np.ndarray:
        """A run's slots, as position by tile by lane."""
        start, size = self._tiles[kind][run.tiles.start], self._sizes[run.group, _KINDS.index(kind)]
        own = array[start * LANES : (start + len(run.tiles) * size) * LANES]
        return own.reshape(len(run.tiles), size, LANES).transpose(1, 0, 2)

    def _read(self, array: np.ndarray, run: _Run, positions: np.ndarray) -> np.ndarray:
        lanes = self._view(array, "vector", run)[positions]
        return lanes.reshape(len(positions), len(run.tiles) * LANES)[:, : run.size]

    def _write(
        self, array: np.ndarray, kind: str, run: _Run, positions: np.ndarray, values: np.ndarray
    ) -> None:
        padded = np.zeros((len(positions), len(run.tiles) * LANES))
        padded[:, : run.size] = values
        self._view(array, kind, run)[positions] = padded.reshape(
            len(positions), len(run.tiles), LANES
        )

    def _fill(self, run: _Run, parent_lanes: np.ndarray) -> None:
        group, pool = self.compiled.classes[run.group], self._fronts[run.group].standard.pool
        self._write(self.data, "data", run, np.zeros(1, dtype=int), np.ones(1))
        self._write(self.data, "data", run, 1 + np.arange(len(pool)), pool[:, run.members])

        plan, first = self.plan, run.tiles.start * LANES
        own, slot = slice(first, first + run.size), group.parent_slot[run.members]
        plan.weight[own] = group.weight[run.members]
        plan.share[own] = (
            plan.weight[own] / self.compiled.classes[max(group.parent, 0)].weight[slot]
        )
        plan.pressure[first : run.tiles.stop * LANES] = 1
        plan.pressure[own] = _pressure(plan.weight[own], group.stage, self._stage_sizes)
        tile, lane = np.divmod(parent_lanes, LANES)
        copy = self.mail_slots + run.thread * self.top_mail_slots if run.thread >= 0 else 0
        plan.parent_vector[own] = self._tiles["vector"][tile] * LANES + lane
        plan.parent_mail[own] = (
            self._tiles["mail"][tile] + copy * (tile < self.top_tiles)
        ) * LANES + lane
        for offsets in (plan.parent_vector, plan.parent_mail):  # spare lanes add 0 to a sibling's
            offsets[own.stop : run.tiles.stop * LANES] = offsets[own.stop - 1]
        tiles = slice(run.tiles.start, run.tiles.stop)
        for name in ("parent_vector", "parent_mail"):
            offsets = getattr(plan, name).reshape(-1, LANES)[tiles]
            lined_up = np.all(offsets == offsets[:, :1] // LANES * LANES + np.arange(LANES), axis=1)
            self._tiles[name][tiles] = np.where(lined_up, offsets[:, 0] // LANES, -1)


def _lined_up(parent_lanes: np.ndarray) -> np.ndarray:
    """An order of nodes, siblings adjacent as given, that fills tiles with one child of each lane.

    Such a tile exchanges whole vectors with its parents' tile, where others go lane by lane.
    """
    place = np.arange(len(parent_lanes))
    is_first = np.append(True, parent_lanes[1:] != parent_lanes[:-1])
    birth = place - np.maximum.accumulate(place * is_first)
    tile, lane = np.divmod(parent_lanes, LANES)
    cohort = tile * (birth.max() + 1) + birth
    order = np.argsort(cohort * LANES + lane)
    cohort = cohort[order]
    sizes = np.diff(np.flatnonzero(np.r_[True, cohort[1:] != cohort[:-1], True]))
    full = np.repeat(sizes == LANES, sizes)
    return np.concatenate([order[full], order[~full]])


def _pressure(weight: np.ndarray, stage: int, stage_sizes: np.ndarray) -> np.ndarray:
    """How large the products t z are to be at these nodes, per unit of their weight.

    With 1 everywhere, an unlikely node has no say in a step and so blocks it. With 1 / weight, as
    in a general solver, the many leaves crowd the root out. Between the two, the bundled models
    take about half the iterations.
    """
    count = stage_sizes[stage]
    return np.minimum((weight * count) ** -0.75, _MOST_PRESSURE) * np.sqrt(
        count / stage_sizes.max()
    )


def _stage_sizes(compiled: Compiled) -> np.ndarray:
    stages = 1 + int(compiled.peers.max([max(group.stage for group in compiled.classes)])[0])
    sizes = np.zeros(stages)
    for index, group in enumerate(compiled.classes):
        sizes[group.stage] += group.size * (index >= compiled.top or compiled.peers.rank == 0)
    return compiled.peers.sum(sizes)


def _runs(compiled: Compiled, threads: int) -> list[_Run]:
    classes, top = compiled.classes, compiled.top
    owners = None
    if threads > 1 and len(classes) > max(top, 1):
        workload = Workload(compiled)
        stage = classes[top].stage if top else workload.best_stage(threads)
        top, owners = classes_above(compiled, stage), workload.deal(stage, threads)

    runs, tile = [], 0
    for thread in range(-1, threads if owners else 1):
        for index in range(top) if thread < 0 else range(top, len(classes)):
            members = np.arange(classes[index].size)
            if owners is not None and thread >= 0:
                members = members[owners[index] == thread]
            if len(members):
                tiles = range(tile, tile + -(-len(members) // LANES))
                runs.append(_Run(index, members, len(members), thread, tiles))
                tile = tiles.stop
    return runs
