"""Compiled kernels that move probability between nodes or scenarios at least cost.

The cost between two paths is sum_t |x_t - y_t|^r, with the Euclidean norm at each stage.
"""

import numpy as np

from stochalm.base import Kernel, part

# Probability below this is what rounding leaves of a supply that is used up.
_DUST = 1e-15


@part
def _power(squared: float, order: float) -> float:
    if order == 2:
        return squared
    return np.sqrt(squared) if order == 1 else squared ** (order / 2)


@Kernel
def costs_from(paths: np.ndarray, origin: np.ndarray, order: float) -> np.ndarray:
    """The cost from one path (stages, axes) to each of many (stages, axes, paths)."""
    stages, axes, count = paths.shape
    cost, squared = np.zeros(count), np.zeros(count)
    for stage in range(stages):
        for axis in range(axes):
            value = origin[stage, axis]
            for path in range(count):
                squared[path] += (paths[stage, axis, path] - value) ** 2
        for path in range(count):
            cost[path] += _power(squared[path], order)
            squared[path] = 0.0
    return cost


@Kernel
def costs_to_go(
    first: tuple[np.ndarray, np.ndarray, np.ndarray],
    second: tuple[np.ndarray, np.ndarray, np.ndarray],
    later: np.ndarray,
    order: float,
) -> np.ndarray:
    """For each pair of parents, the least cost of moving one's children onto the other's.

    Each tree gives its children's points, their conditional probabilities, and where each
    parent's children start. ``later`` is this function's result for the next stage, or empty.
    """
    (x, p, x_starts), (y, q, y_starts) = first, second
    result = np.empty((len(x_starts) - 1, len(y_starts) - 1))
    most_rows = (x_starts[1:] - x_starts[:-1]).max()
    most_columns = (y_starts[1:] - y_starts[:-1]).max()
    long, short = max(most_rows, most_columns), min(most_rows, most_columns)
    cost, flow = np.empty((long, short)), np.empty((short, long))
    numbers, marks = np.empty((5, long)), np.empty((4, long), dtype=np.int64)
    for one in range(result.shape[0]):
        top, rows = x_starts[one], x_starts[one + 1] - x_starts[one]
        for other in range(result.shape[1]):
            left, columns = y_starts[other], y_starts[other + 1] - y_starts[other]
            independent = 0.0
            for i in range(rows):
                for j in range(columns):
                    squared = 0.0
                    for axis in range(x.shape[1]):
                        squared += (x[top + i, axis] - y[left + j, axis]) ** 2
                    move = _power(squared, order)
                    if later.size:
                        move += later[top + i, left + j]
                    independent += p[top + i] * q[left + j] * move
                    # The search is far quicker with the larger family as its rows.
                    if rows < columns:
                        cost[j, i] = move
                    else:
                        cost[i, j] = move
            if rows == 1 or columns == 1:
                result[one, other] = independent
            else:
                supply, demand = p[top : top + rows], q[left : left + columns]
                if rows < columns:
                    supply, demand = demand, supply
                result[one, other] = _transport(cost, supply, demand, flow, numbers, marks)
    return result


@part
def _transport(
    cost: np.ndarray,
    supply: np.ndarray,
    demand: np.ndarray,
    flow: np.ndarray,
    numbers: np.ndarray,
    marks: np.ndarray,
) -> float:
    """The optimum of a transport problem, by successive shortest paths.

    Prices u, v keep cost - u - v >= 0, with equality where there is flow. The last three
    arguments are work space: a pair of trees has millions of these problems, mostly tiny.
    """
    rows, columns = len(supply), len(demand)
    u, v, room, to_row, to_column = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    via_column, via_row, settled, reached = marks[0], marks[1], marks[2], marks[3]
    for i in range(rows):
        u[i], via_column[i] = 0.0, -1
    for j in range(columns):
        v[j], room[j] = 0.0, demand[j]
        for i in range(rows):
            flow[j, i] = 0.0
    for source in range(rows):
        unsent = supply[source]
        while unsent > _DUST:
            # Dijkstra's search for the nearest column with room. From a full column it goes on
            # through the rows that supply it.
            for j in range(columns):
                to_column[j], settled[j] = np.inf, 0
            reached[0], to_row[source], via_column[source] = source, 0.0, columns
            scanned, found, sink, length = 0, 1, -1, 0.0
            for _ in range(columns):
                while scanned < found:
                    i = reached[scanned]
                    scanned += 1
                    for j in range(columns):
                        through = to_row[i] + cost[i, j] - u[i] - v[j]
                        if through < to_column[j] and not settled[j]:
                            to_column[j], via_row[j] = through, i
                nearest, length = 0, np.inf
                for j in range(columns):
                    if to_column[j] < length and not settled[j]:
                        nearest, length = j, to_column[j]
                if room[nearest] > 0:
                    sink = nearest
                    break
                settled[nearest] = 1
                for i in range(source):
                    if flow[nearest, i] > 0 and via_column[i] < 0:
                        reached[found], to_row[i], via_column[i] = i, length, nearest
                        found += 1

            amount = unsent
            if sink >= 0:
                amount, i = min(unsent, room[sink]), via_row[sink]
                while i != source:
                    amount = min(amount, flow[via_column[i], i])
                    i = via_row[via_column[i]]
                room[sink] -= amount
                i = via_row[sink]
                flow[sink, i] += amount
                while i != source:
                    j = via_column[i]
                    flow[j, i] -= amount
                    i = via_row[j]
                    flow[j, i] += amount
            unsent -= amount
            for j in range(columns):
                if settled[j]:
                    v[j] -= length - to_column[j]
            for index in range(found):
                i = reached[index]
                u[i] += length - to_row[i]
                via_column[i] = -1
    total = 0.0
    for j in range(columns):
        for i in range(rows):
            if flow[j, i] > _DUST:
                total += flow[j, i] * cost[i, j]
    return total
