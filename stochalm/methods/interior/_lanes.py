"""A numba type for one number at each of ``LANES`` nodes, held in vector registers.

Kernels written on it read like scalar code, and are vectorised whatever the optimiser makes of
their loops. Arrays are addressed in *slots* of ``LANES`` numbers, and nothing checks the bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from stochalm.methods.interior._tables import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)  # allows fused multiply-adds, and no other change of the arithmetic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lane(number: int) -> Any:
    return ir.IntType(32)(number)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_VECTOR(None), number, _lane(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, array_type: Any, array: Any, slot: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [builder.mul(slot, slot.type(LANES))])


def _lane_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    base = _address(context, builder, signature.args[0], arguments[0], arguments[1])
    offsets = _address(context, builder, signature.args[2], arguments[2], arguments[3])
    return [
        builder.gep(base, [builder.load(builder.gep(offsets, [_lane(lane)]))])
        for lane in range(LANES)
    ]


@intrinsic
def load(_: Any, array: Any, slot: Any) -> Any:
    """The lanes in a slot."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, slot: Any, value: Any) -> Any:
    """Put lanes, or one number for all of them, in a slot."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        vector = _as_vector(context, builder, arguments[2], value)
        builder.store(vector, builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.none(array, types.int64, value), generate


@intrinsic
def gather(_: Any, array: Any, slot: Any, offsets: Any, tile: Any) -> Any:
    """For each lane, the number that lies its own offset beyond the start of a slot."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(None)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, arguments)):
            vector = builder.insert_element(vector, builder.load(address), _lane(lane))
        return vector

    return _lanes(array, types.int64, offsets, types.int64), generate


@intrinsic
def scatter_add(_: Any, array: Any, slot: Any, offsets: Any, tile: Any, value: Any) -> Any:
    """Add each lane where ``gather`` would read it. Lanes may share a place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane, address in enumerate(_lane_addresses(context, builder, signature, arguments)):
            added = builder.extract_element(arguments[4], _lane(lane))
            builder.store(builder.fadd(builder.load(address), added), address)

    return types.none(array, types.int64, offsets, types.int64, _lanes), generate


def _lanewise(emit: Callable[..., Any]) -> Any:
    """A function of two operands, each lanes or a number."""

    def typer(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

        return _lanes(left, right), generate

    return intrinsic(typer)


def _across_lanes(emit: Callable[..., Any]) -> Any:
    """A function that combines all lanes into one number."""

    def typer(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            result = builder.extract_element(arguments[0], _lane(0))
            for lane in range(1, LANES):
                result = emit(builder, result, builder.extract_element(arguments[0], _lane(lane)))
            return result

        return types.float64(_lanes), generate

    return intrinsic(typer)


def _emit_larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


larger = _lanewise(_emit_larger)
smaller = _lanewise(lambda b, left, right: b.select(b.fcmp_ordered("<", left, right), left, right))
largest = _across_lanes(_emit_larger)
total = _across_lanes(lambda builder, left, right: builder.fadd(left, right))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """One number in every lane."""
    return _lanes(number), lambda context, builder, _, values: _as_vector(
        context, builder, values[0], number
    )


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    """The absolute value of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64")
        return builder.call(absolute, arguments)

    return _lanes(_lanes), generate


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    compute = _lanewise(lambda b, left, right: getattr(b, instruction)(left, right, flags=_FUSED))

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda left, right: compute(left, right)) if _lanes in (left, right) else None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
