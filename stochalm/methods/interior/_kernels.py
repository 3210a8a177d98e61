"""The sweeps of the tree method, each one pass over the tiles from ``first`` to ``last``.

A node's point is v = (x, -y, boundary), and each bound has a slack t and a multiplier z. All is
per unit of the node's weight. With K = [Q A'; A 0] and g = (c, -b):

    residual     r = K v + g - sum(sign z) + sum over children of share * r[their boundary]
    bounds       miss = sign x - t - level
                 dt = sign dx + miss,     dz = (target - z dt) / t
    Newton       (K + diag(z / t) + regularisation) dv = -r + sum(sign (target - z miss) / t)

where ``target`` is the wanted change in t z. A direction is stored as dv and its targets; dt and
dz are cheaper to recompute than to fetch. Sums of products t z count each over its node's
barrier_ratio. The pass from the leaves to the root adds each node's update to its parent's buffer.
"""

from typing import Any, NamedTuple

import numpy as np

from stochalm.base import inlined, kernel
from stochalm.methods.interior._lanes import (
    gather,
    larger,
    largest,
    load,
    magnitude,
    scatter_add,
    smaller,
    spread,
    store,
    total,
)
from stochalm.methods.interior._tables import Schedule
from stochalm.methods.interior._thread_pool import count

# Of the terms that a pivot is summed from: enough to outweigh their rounding.
_RELATIVE_REGULARISATION = 1e-15


class State(NamedTuple):
    """The iterate and its factorisation, and a thread's own scratch, which is 0 between tiles."""

    point: np.ndarray
    residual: np.ndarray
    slack: np.ndarray
    multiplier: np.ndarray
    data: np.ndarray
    child_updates: np.ndarray
    side: np.ndarray
    diagonal: np.ndarray
    work: np.ndarray
    calls: np.ndarray  # of kernels, which tells the other threads to start


class Direction(NamedTuple):
    """A Newton direction."""

    step: np.ndarray
    target: np.ndarray


@inlined
def _add(array: np.ndarray, slot: int, value: Any) -> None:
    store(array, slot, load(array, slot) + value)


@inlined
def _take(array: np.ndarray, slot: int) -> Any:
    value = load(array, slot)
    store(array, slot, 0.0)
    return value


@inlined
def _send(schedule: Schedule, state: State, number: int, slot: int, value: Any) -> None:
    """Add to a slot of the parents' child updates."""
    whole = schedule.tiles[number].parent_updates
    if whole >= 0:
        _add(state.child_updates, whole + slot, value)
    else:
        scatter_add(state.child_updates, slot, schedule.parent_updates, number, value)


@inlined
def _coefficient(data: np.ndarray, start: int, entry: Any) -> Any:
    return entry.scale * load(data, start + entry.source)


@inlined
def _bound(state: State, tile: Any, bound: Any, slot: int) -> tuple[Any, Any, Any, Any]:
    """A bound's sign, t, z and miss."""
    sign = bound.sign * load(state.data, tile.data + bound.sign_source)
    level = bound.level * load(state.data, tile.data + bound.level_source)
    t = load(state.slack, slot)
    miss = (
        sign * load(state.point, tile.vector + bound.row) - level - t * load(state.data, tile.data)
    )
    return sign, t, load(state.multiplier, slot), miss


@inlined
def _multiply(
    schedule: Schedule,
    state: State,
    tile: Any,
    first: int,
    last: int,
    v: np.ndarray,
    factor: float,
    out: np.ndarray,
) -> None:
    """Add ``factor`` times a part of K, times the tile's v, to a front-sized scratch."""
    for index in range(first, last):
        entry = schedule.entries[index]
        value = factor * _coefficient(state.data, tile.data, entry)
        _add(out, entry.row, value * load(v, tile.vector + entry.column))
        if entry.row != entry.column:
            _add(out, entry.column, value * load(v, tile.vector + entry.row))


@inlined
def _factorise(schedule: Schedule, state: State, number: int, regularisation: float) -> None:
    """Left-looking LDL' of one front, which stores L D and 1 / D, and sends the rest up."""
    tile, data, work = schedule.tiles[number], state.data, state.work
    front, start, share = schedule.fronts[tile.front], tile.data, load(schedule.share, number)
    for position in range(front.size):
        column = schedule.columns[front.columns + position]
        for index in range(column.assembly, column.assembly_end):
            entry = schedule.assembly[index]
            _add(work, entry.row, _coefficient(data, start, entry))
        for index in range(column.child_updates, column.child_updates_end):
            letter = schedule.child_updates[index]
            _add(work, letter.row, _take(state.child_updates, tile.child_updates + letter.slot))
        pivot = _take(work, position) + _take(state.diagonal, position)
        size = magnitude(pivot)
        for index in range(column.updates, column.updates_end):
            update = schedule.updates[index]
            leading = _coefficient(data, start, schedule.below[update.below])
            factor = leading * load(data, start + update.pivot)
            pivot -= leading * factor
            size += magnitude(leading * factor)
            for other in range(update.below + 1, update.below_end):
                entry = schedule.below[other]
                store(
                    work,
                    entry.row,
                    load(work, entry.row) - _coefficient(data, start, entry) * factor,
                )

        if position >= front.own:
            _send(schedule, state, number, column.to_diagonal, share * pivot)
            for index in range(column.below, column.below_end):
                entry = schedule.below[index]
                value = share * _take(work, entry.row)
                _send(schedule, state, number, entry.source, value)
            continue
        pivot = magnitude(pivot) + _RELATIVE_REGULARISATION * size + regularisation
        store(data, start + column.pivot, (1.0 if position < front.width else -1.0) / pivot)
        for index in range(column.below, column.stored_end):
            entry = schedule.below[index]
            store(data, start + entry.source, _take(work, entry.row))


@inlined
def _forward(schedule: Schedule, state: State, number: int, step: np.ndarray) -> None:
    """Solve L D w = side - r + child_updates into the step, and send the boundary's part up."""
    tile, side = schedule.tiles[number], state.side
    front, share = schedule.fronts[tile.front], load(schedule.share, number)
    for index in range(front.arrivals, front.arrivals_end):
        arrival = schedule.arrivals[index]
        _add(side, arrival.row, _take(state.child_updates, tile.child_updates + arrival.side))
    for position in range(front.own):
        column = schedule.columns[front.columns + position]
        value = _take(side, position) - load(state.residual, tile.vector + position)
        value *= load(state.data, tile.data + column.pivot)
        store(step, tile.vector + position, value)
        for index in range(column.below, column.below_end):
            entry = schedule.below[index]
            store(
                side,
                entry.row,
                load(side, entry.row) - _coefficient(state.data, tile.data, entry) * value,
            )
    for position in range(front.own, front.size):
        slot = schedule.columns[front.columns + position].to_side
        _send(schedule, state, number, slot, share * _take(side, position))


@inlined
def _backward(schedule: Schedule, state: State, number: int, step: np.ndarray) -> None:
    """Take the boundary's step from the parent, and solve L' dv = w."""
    tile = schedule.tiles[number]
    front = schedule.fronts[tile.front]
    for position in range(front.own, front.size):
        slot = schedule.columns[front.columns + position].parent_position
        if tile.parent_vector >= 0:
            store(step, tile.vector + position, load(step, tile.parent_vector + slot))
        else:
            store(step, tile.vector + position, gather(step, slot, schedule.parent_vector, number))
    for position in range(front.own - 1, -1, -1):
        column, known = schedule.columns[front.columns + position], spread(0.0)
        for index in range(column.below, column.below_end):
            entry = schedule.below[index]
            known += _coefficient(state.data, tile.data, entry) * load(
                step, tile.vector + entry.row
            )
        known *= load(state.data, tile.data + column.pivot)
        store(step, tile.vector + position, load(step, tile.vector + position) - known)


@kernel
def advance(
    schedule: Schedule,
    state: State,
    first: int,
    last: int,
    direction: Direction,
    primal: float,
    dual: float,
    regularisation: float,
) -> tuple[float, ...]:
    """Up: step along the direction, factorise there, and start the predictor in its place.

    With no regularisation it only steps, and leaves the scratch to be cleared.

    Returns the objective, the expected t z, the same for the residuals' share of the gap, the sum
    of all t z, the largest primal and dual residuals, and the largest primal and dual values.
    """
    count(state.calls)
    zero, step, work = spread(0.0), direction.step, state.work
    objective = gap = drift = products = zero
    primal_error = dual_error = largest_x = largest_y = zero
    for number in range(last - 1, first - 1, -1):
        tile = schedule.tiles[number]
        front, vector, is_node = (
            schedule.fronts[tile.front],
            tile.vector,
            load(state.data, tile.data),
        )
        node_objective = node_gap = node_drift = row_error = column_error = x_size = y_size = zero

        for index in range(front.bounds, front.bounds_end):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, z, miss = _bound(state, tile, bound, slot)
            dt = sign * load(step, vector + bound.row) + miss
            store(state.slack, slot, t + primal * dt)
            dz = (load(direction.target, slot) - z * dt) * is_node / t
            store(state.multiplier, slot, z + dual * dz)
        for position in range(front.size):
            is_row = front.width <= position < front.own
            _add(
                state.point,
                vector + position,
                (dual if is_row else primal) * load(step, vector + position),
            )

        _multiply(schedule, state, tile, front.hessian, front.matrix, state.point, 1.0, work)
        if front.matrix > front.hessian:
            for position in range(front.size):
                node_objective += 0.5 * load(work, position) * load(state.point, vector + position)
        for index in range(front.costs, front.terms_end):
            term = schedule.terms[index]
            value = _coefficient(state.data, tile.data, term)
            _add(work, term.row, value)
            if index < front.sides:
                node_objective += value * load(state.point, vector + term.row)
        _multiply(schedule, state, tile, front.matrix, front.entries_end, state.point, 1.0, work)
        for index in range(front.arrivals, front.arrivals_end):
            arrival = schedule.arrivals[index]
            _add(
                work, arrival.row, _take(state.child_updates, tile.child_updates + arrival.residual)
            )

        for index in range(front.bounds, front.bounds_end):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, z, miss = _bound(state, tile, bound, slot)
            stiffness = z / t
            store(work, bound.row, load(work, bound.row) - sign * z)
            _add(state.diagonal, bound.row, sign * sign * stiffness)
            store(
                state.side, bound.row, load(state.side, bound.row) - sign * (z + stiffness * miss)
            )
            store(direction.target, slot, 0.0 - t * z)
            node_gap += t * z
            node_drift += z * miss
            row_error = larger(row_error, magnitude(miss) / (1.0 + t))

        for position in range(front.own):
            residual, value = _take(work, position), load(state.point, vector + position)
            store(state.residual, vector + position, residual)
            node_drift += magnitude(residual * value)
            if position < front.width:
                column_error = larger(column_error, magnitude(residual))
                x_size = larger(x_size, magnitude(value))
            else:
                row_error = larger(row_error, magnitude(residual))
                y_size = larger(y_size, magnitude(value))
        for position in range(front.own, front.size):
            slot, value = (
                schedule.columns[front.columns + position].to_residual,
                _take(work, position),
            )
            _send(schedule, state, number, slot, load(schedule.share, number) * value)

        if regularisation > 0:
            _factorise(schedule, state, number, regularisation)
            _forward(schedule, state, number, step)

        weight = load(schedule.weight, number)
        objective += weight * node_objective
        gap += weight * node_gap
        drift += weight * magnitude(node_drift)
        products += node_gap * is_node / load(schedule.barrier_ratio, number)
        primal_error = larger(primal_error, row_error / (1.0 + x_size))
        dual_error = larger(dual_error, column_error / (1.0 + y_size))
        largest_x, largest_y = larger(largest_x, x_size), larger(largest_y, y_size)
    return (
        total(objective), total(gap), total(drift), total(products),
        largest(primal_error), largest(dual_error), largest(largest_x), largest(largest_y),
    )  # fmt: skip


@kernel
def descend(
    schedule: Schedule,
    state: State,
    first: int,
    last: int,
    direction: Direction,
    finish: bool,
    measure: bool,
) -> tuple[float, ...]:
    """Down: finish a direction, and measure it.

    Returns the sums of z dt, t dz and dt dz, and the largest of -dt / t and of -dz / z.
    """
    count(state.calls)
    primal = dual = z_dt = t_dz = dt_dz = spread(0.0)
    for number in range(first, last):
        if finish:
            _backward(schedule, state, number, direction.step)
        tile = schedule.tiles[number]
        front, is_node = schedule.fronts[tile.front], load(state.data, tile.data)
        share = 1.0 / load(schedule.barrier_ratio, number)
        for index in range(front.bounds, front.bounds_end if measure else front.bounds):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, z, miss = _bound(state, tile, bound, slot)
            dt = sign * load(direction.step, tile.vector + bound.row) + miss
            rest, inverse = (load(direction.target, slot) - z * dt) * is_node, 1.0 / (t * z)
            relative_dt = dt * z * inverse
            primal, dual = smaller(primal, relative_dt), smaller(dual, rest * inverse)
            z_dt += share * z * dt
            t_dz += share * rest
            dt_dz += share * relative_dt * rest
    return total(z_dt), total(t_dz), total(dt_dz), largest(0.0 - primal), largest(0.0 - dual)


@kernel
def correct(
    schedule: Schedule,
    state: State,
    first: int,
    last: int,
    old: Direction,
    new: Direction,
    centre: float,
    primal: float,
    dual: float,
    mehrotra: bool,
) -> None:
    """Up: start a corrector of a direction, given the lengths that might be stepped along it.

    Mehrotra's aims t z at the centre, less the second-order term. Gondzio's moves only the
    products that would end far from the centre.
    """
    count(state.calls)
    for number in range(last - 1, first - 1, -1):
        tile = schedule.tiles[number]
        front, aim = schedule.fronts[tile.front], centre * load(schedule.barrier_ratio, number)
        for index in range(front.bounds, front.bounds_end):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, z, miss = _bound(state, tile, bound, slot)
            inverse, target = 1.0 / t, load(old.target, slot)
            dt = sign * load(old.step, tile.vector + bound.row) + miss
            dz = (target - z * dt) * inverse
            if mehrotra:
                target += aim - (primal * dual) * dt * dz
            else:
                product = (t + primal * dt) * (z + dual * dz)
                wanted = smaller(larger(product, 0.1 * aim), 10.0 * aim)
                target += larger(wanted - product, -10.0 * aim)
            store(new.target, slot, target)
            _add(state.side, bound.row, sign * (target - z * miss) * inverse)
        _forward(schedule, state, number, new.step)


@kernel
def refine(
    schedule: Schedule,
    state: State,
    first: int,
    last: int,
    direction: Direction,
    change: np.ndarray,
) -> None:
    """Up: start the change that would make a direction solve the unregularised system."""
    count(state.calls)
    for number in range(last - 1, first - 1, -1):
        tile = schedule.tiles[number]
        front = schedule.fronts[tile.front]
        for index in range(front.bounds, front.bounds_end):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, z, miss = _bound(state, tile, bound, slot)
            dt = sign * load(direction.step, tile.vector + bound.row) + miss
            _add(state.side, bound.row, sign * (load(direction.target, slot) - z * dt) / t)
        _multiply(
            schedule,
            state,
            tile,
            front.hessian,
            front.entries_end,
            direction.step,
            -1.0,
            state.side,
        )
        _forward(schedule, state, number, change)


@kernel
def measure_bounds(schedule: Schedule, state: State, first: int, last: int) -> None:
    """Set each t to the point's distance from its bound, and z to the reduced cost towards it."""
    count(state.calls)
    for number in range(first, last):
        tile = schedule.tiles[number]
        front = schedule.fronts[tile.front]
        for index in range(front.bounds, front.bounds_end):
            bound, slot = schedule.bounds[index], tile.bound + index - front.bounds
            sign, t, _, miss = _bound(state, tile, bound, slot)
            store(state.slack, slot, t + miss)
            store(state.multiplier, slot, sign * load(state.residual, tile.vector + bound.row))
