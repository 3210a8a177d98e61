"""Vector instructions for loops that are too short for the compiler to vectorise well.

Lengths are multiples of 4. These check no bounds, so with numba's bounds checks on, plain loops
take their place.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stochalm.base import inlined

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_FUSED = ("contract",)


class _Lanes:
    """Writes instructions on so many numbers at once."""

    def __init__(self, context: Any, builder: Any, width: int) -> None:
        self.context, self.builder, self.width = context, builder, width
        self.vector = ir.VectorType(_DOUBLE, width)

    def start(self, kind: Any, array: Any, offset: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        return self.builder.gep(data, [offset])

    def at(self, start: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(start, [offset]), self.vector.as_pointer())

    def load(self, start: Any, offset: Any) -> Any:
        return self.builder.load(self.at(start, offset), align=8)

    def all(self, value: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), value, _INDEX(0))
        return self.builder.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), self.width)(None)
        )

    def add_product(self, total: Any, one: Any, other: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(one, other, flags=_FUSED), flags=_FUSED)

    def steps(self, count: Any) -> Any:
        return cgutils.for_range_slice(self.builder, _INDEX(0), count, _INDEX(self.width))

    def parts(self, vector: Any) -> list[Any]:
        return [self.builder.extract_element(vector, _INDEX(k)) for k in range(self.width)]


@intrinsic
def _add_multiple(
    _: Any, to: Any, at: Any, source: Any, start: Any, factor: Any, count: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        lanes = _Lanes(context, builder, 4)
        target, other = lanes.start(to, *given[:2]), lanes.start(source, *given[2:4])
        multiple = lanes.all(given[4])
        with lanes.steps(given[5]) as (k, _):
            total = lanes.add_product(lanes.load(target, k), multiple, lanes.load(other, k))
            builder.store(total, lanes.at(target, k), align=8)

    return types.none(to, types.int64, source, types.int64, types.float64, types.int64), generate


@intrinsic
def _add_squares(_: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        lanes = _Lanes(context, builder, 4)
        target, other = lanes.start(to, given[0], _INDEX(0)), lanes.start(source, *given[1:3])
        with lanes.steps(given[3]) as (k, _):
            value = lanes.load(other, k)
            total = lanes.add_product(lanes.load(target, k), value, value)
            builder.store(total, lanes.at(target, k), align=8)

    return types.none(to, source, types.int64, types.int64), generate


@intrinsic
def _dot(_: Any, one: Any, other: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lanes = _Lanes(context, builder, 4)
        left, right = lanes.start(one, given[0], _INDEX(0)), lanes.start(other, *given[1:3])
        total = cgutils.alloca_once_value(builder, lanes.vector(None))
        with lanes.steps(given[3]) as (k, _):
            terms = lanes.load(left, k), lanes.load(right, k)
            builder.store(lanes.add_product(builder.load(total), *terms), total)
        a, b, c, d = lanes.parts(builder.load(total))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(one, other, types.int64, types.int64), generate


@intrinsic
def _highest(
    _: Any, cuts: Any, start: Any, capacity: Any, count: Any, point: Any, size: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lanes = _Lanes(context, builder, 8)
        table, state = lanes.start(cuts, *given[:2]), lanes.start(point, given[4], _INDEX(0))
        best = cgutils.alloca_once_value(builder, lanes.vector([-np.inf] * 8))
        where = cgutils.alloca_once_value(builder, lanes.vector(None))
        height = cgutils.alloca_once(builder, lanes.vector)
        with lanes.steps(given[3]) as (k, _):
            builder.store(lanes.load(table, k), height)
            with cgutils.for_range(builder, given[5]) as loop:
                row = builder.mul(builder.add(loop.index, _INDEX(1)), given[2])
                value = lanes.all(builder.load(builder.gep(state, [loop.index])))
                slope = lanes.load(table, builder.add(row, k))
                builder.store(lanes.add_product(builder.load(height), value, slope), height)
            is_higher = builder.fcmp_ordered(">", builder.load(height), builder.load(best))
            for kept, new in (
                (best, builder.load(height)),
                (where, lanes.all(builder.sitofp(k, _DOUBLE))),
            ):
                builder.store(builder.select(is_higher, new, builder.load(kept)), kept)
        places = builder.fadd(builder.load(where), lanes.vector([float(k) for k in range(8)]))
        pairs = list(zip(lanes.parts(builder.load(best)), lanes.parts(places), strict=True))
        while len(pairs) > 1:
            one, other, *pairs = pairs
            is_higher = builder.fcmp_ordered(">", other[0], one[0])
            pairs.append(
                tuple(builder.select(is_higher, b, a) for a, b in zip(one, other, strict=True))
            )
        found = pairs[0][0], builder.fptosi(pairs[0][1], _INDEX)
        return context.make_tuple(builder, signature.return_type, found)

    whole = types.int64
    return types.Tuple((types.float64, whole))(cuts, whole, whole, whole, point, whole), generate


@intrinsic
def keep_small(_: Any) -> Any:
    """Keep the compiler from unrolling and vectorising the calling function's short loops."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.none(), generate


# These say what the instructions above do. The last finds the highest of some cuts at a point.


@inlined
def _checked_add(to: Any, at: int, source: Any, start: int, factor: float, count: int) -> None:
    for k in range(count):
        to[at + k] += factor * source[start + k]


@inlined
def _checked_squares(to: Any, source: Any, start: int, count: int) -> None:
    for k in range(count):
        to[k] += source[start + k] ** 2


@inlined
def _checked_dot(one: Any, other: Any, start: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[start + k]
    return total


@inlined
def _checked_highest(
    cuts: Any,
    start: int,
    capacity: int,
    count: int,
    point: Any,
    size: int,
) -> Any:
    best, where = -np.inf, 0
    for k in range((count + 7) // 8 * 8):
        height = cuts[start + k]
        for state in range(size):
            height += point[state] * cuts[start + (1 + state) * capacity + k]
        if height > best:
            best, where = height, k
    return best, where


add_multiple, add_squares, dot, highest = (
    (_checked_add, _checked_squares, _checked_dot, _checked_highest)
    if numba.config.BOUNDSCHECK
    else (_add_multiple, _add_squares, _dot, _highest)
)
