"""Optimal quantisers of weighted points: minimise sum_i p_i |x_i - c(i)|^2 over k centres c.

On a line the optimum comes from dynamic programming over the sorted points (Wu, Journal of
Algorithms 12, 1991). Otherwise it is the best of several runs of Lloyd's iteration from k-means++
starts (Arthur and Vassilvitskii, 2007), which is a local optimum.
"""

import numpy as np

from stochalm.base import Kernel

_STARTS = 5
_FEW_CENTRES = 6
_MOST_CUTS = 20_000
_SAMPLE_PER_CENTRE = 200
_LLOYD_STEPS = 200
_LLOYD_TOLERANCE = 1e-4


def cluster(
    points: np.ndarray, mass: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each point's cluster, and the distortion. There are fewer clusters if points coincide."""
    if count == 1:
        centres = points[:1].copy()
    elif points.shape[1] == 1:
        centres = _centres_on_line(points[:, 0], mass, count)
    else:
        sample: slice | np.ndarray = slice(None)
        if len(points) > _SAMPLE_PER_CENTRE * max(count, 25):
            sample = rng.choice(len(points), _SAMPLE_PER_CENTRE * max(count, 25), replace=False)
        centres = _best_start(points[sample], mass[sample], rng.random((_STARTS, count)))
        if len(centres) < count:
            centres = _best_start(points, mass, rng.random((1, count)))
    return _lloyd(points, mass, centres)


def with_one_more(
    points: np.ndarray, mass: np.ndarray, member: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """As ``cluster``, for one cluster more than there are."""
    count = int(member.max()) + 1
    if points.shape[1] == 1 or count < _FEW_CENTRES:
        return cluster(points, mass, count + 1, rng)
    # One more among many moves only its neighbours, so the search starts where the last ended.
    centres = _means(points, mass, member)
    pull = mass * ((points - centres[member]) ** 2).sum(axis=1)
    pull[member != np.bincount(member, pull).argmax()] = 0
    if not pull.any():
        return member, 0.0
    drawn = rng.choice(len(points), p=pull / pull.sum())
    return _lloyd(points, mass, np.vstack([centres, points[drawn]]))


def with_least_size(
    points: np.ndarray, mass: np.ndarray, member: np.ndarray, least: int
) -> np.ndarray:
    """The clusters after the small ones have bid for the points that are cheapest to move."""
    member, sizes = member.copy(), np.bincount(member)
    centres = _means(points, mass, member)
    price = np.zeros(len(sizes))
    cost = ((points - centres[member]) ** 2).sum(axis=1)
    free_bids = 10 * len(sizes)
    while sizes.min() < least:
        small = sizes.argmin()
        there = ((points - centres[small]) ** 2).sum(axis=1)
        extra = np.where(member == small, np.inf, there - price[small] - cost + price[member])
        wanted = least - sizes[small]
        free_bids -= 1
        if free_bids < 0:
            # Bidding wars can be long. Taking only what a cluster can spare ends them.
            donor = member[np.where(sizes[member] > least, extra, np.inf).argmin()]
            extra[member != donor] = np.inf
            wanted = min(wanted, sizes[donor] - least)
        cheap = np.flatnonzero(extra <= np.partition(extra, wanted - 1)[wanted - 1])
        moved = cheap[np.argsort(extra[cheap], kind="stable")[:wanted]]
        price[small] += max(extra[moved[-1]], 0)
        member[moved], cost[moved] = small, there[moved]
        sizes = np.bincount(member, minlength=len(sizes))
    return member


def _means(points: np.ndarray, mass: np.ndarray, member: np.ndarray) -> np.ndarray:
    totals = np.column_stack([np.bincount(member, mass * axis) for axis in points.T])
    return totals / np.bincount(member, mass)[:, None]


def _centres_on_line(values: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    distinct, index = np.unique_inverse(values)
    if len(distinct) <= count:
        return distinct[:, None]
    # Beyond this many, neighbours go in bins, whose edges Lloyd's iteration then moves.
    index //= max(1, len(distinct) // max(_MOST_CUTS, 10 * count))
    middle = np.average(values, weights=mass)
    weight, moment = np.bincount(index, mass), np.bincount(index, mass * (values - middle))
    starts = _optimal_cuts(np.cumsum(np.append(0, weight)), np.cumsum(np.append(0, moment)), count)
    return (middle + np.add.reduceat(moment, starts) / np.add.reduceat(weight, starts))[:, None]


@Kernel
def _optimal_cuts(weight: np.ndarray, moment: np.ndarray, count: int) -> np.ndarray:
    """The starts of the runs that maximise sum(moment^2 / weight), from cumulative sums."""
    size = len(weight) - 1
    start = np.zeros((count, size + 1), dtype=np.int32)
    best = np.full(size + 1, -np.inf)
    best[0] = 0.0
    for run in range(count):
        before, best = best, np.full(size + 1, -np.inf)
        # The best start of a run rises with its end, so each end found halves the search.
        pending = [(run + 1, size, run, size - 1 if run else 0)]
        while pending:
            low, high, earliest, latest = pending.pop()
            end, chosen = (low + high) // 2, earliest
            for cut in range(earliest, min(latest, end - 1) + 1):
                value = before[cut]
                if weight[end] > weight[cut]:
                    value += (moment[end] - moment[cut]) ** 2 / (weight[end] - weight[cut])
                if value > best[end]:
                    best[end], chosen = value, cut
            start[run, end] = chosen
            if low < end:
                pending.append((low, end - 1, earliest, chosen))
            if end < high:
                pending.append((end + 1, high, chosen, latest))
    starts = np.empty(count, dtype=np.int64)
    for run in range(count - 1, -1, -1):
        size = starts[run] = start[run, size]
    return starts


def _best_start(points: np.ndarray, mass: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    starts = [_spread_out(points, mass, row) for row in uniforms]
    return min(starts, key=lambda centres: _lloyd(points, mass, centres)[1])


@Kernel
def _spread_out(points: np.ndarray, mass: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """k-means++: draw each centre with a chance of mass times squared distance from the others."""
    centres = np.empty((len(uniforms), points.shape[1]))
    nearest = np.ones(len(points))
    for centre in range(len(uniforms)):
        total = 0.0
        for point in range(len(points)):
            total += mass[point] * nearest[point]
        if total == 0:
            return centres[:centre]
        remaining, drawn = total * uniforms[centre], 0
        for point in range(len(points)):
            if nearest[point] > 0 and remaining >= 0:
                remaining, drawn = remaining - mass[point] * nearest[point], point
        for axis in range(points.shape[1]):
            centres[centre, axis] = points[drawn, axis]
        for point in range(len(points)):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[point, axis] - points[drawn, axis]) ** 2
            nearest[point] = min(nearest[point], squared) if centre else squared
    return centres


@Kernel
def _lloyd(points: np.ndarray, mass: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, float]:
    """Move the centres, in place, to the means of their points until that gains little."""
    count, axes = centres.shape
    member = np.zeros(len(points), dtype=np.int64)
    squared, previous = np.empty(count), np.inf
    for step in range(_LLOYD_STEPS + count):
        by_axis = centres.T.copy()
        weight, moment = np.zeros(count), np.zeros((count, axes))
        distortion, farthest, longest = 0.0, 0, 0.0
        for point in range(len(points)):
            squared[:] = 0.0
            for axis in range(axes):
                value = points[point, axis]
                for centre in range(count):
                    squared[centre] += (value - by_axis[axis, centre]) ** 2
            own, shortest = 0, squared[0]
            for centre in range(1, count):
                if squared[centre] < shortest:
                    own, shortest = centre, squared[centre]
            member[point] = own
            weight[own] += mass[point]
            for axis in range(axes):
                moment[own, axis] += mass[point] * points[point, axis]
            distortion += mass[point] * shortest
            if shortest > longest:
                farthest, longest = point, shortest
        settled = distortion >= (1 - _LLOYD_TOLERANCE) * previous or step >= _LLOYD_STEPS
        if weight.min() > 0 and (settled or distortion == 0):
            break
        previous = distortion
        for centre in range(count):
            for axis in range(axes):
                if weight[centre] > 0:
                    centres[centre, axis] = moment[centre, axis] / weight[centre]
                else:
                    centres[centre, axis] = points[farthest, axis]
    # Points that differ only by rounding can leave a centre without any.
    number, used = np.empty(count, dtype=np.int64), 0
    for centre in range(count):
        number[centre], used = used, used + (weight[centre] > 0)
    for point in range(len(points)):
        member[point] = number[member[point]]
    return member, distortion
