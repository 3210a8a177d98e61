"""A number that stands for its values at all the nodes of a class.

To Pyomo a formula is a mutable parameter with no value. Every way of looking at its value is
refused and remembered, so that a rule which catches the refusal is not traced either.
"""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

_refusals: ContextVar[list[traceback.StackSummary]] = ContextVar("refusals")
_NUMBERS = (int, float, np.integer, np.floating)
_TRACED_UFUNCS = {
    np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.absolute, np.square,
    np.sqrt, np.exp, np.expm1, np.log, np.log1p, np.maximum, np.minimum,
}  # fmt: skip


class NeedsValue(Exception):
    """The rule asked for something that differs among the nodes of a class."""


def refuse(*_: object, **__: object) -> NoReturn:
    """Stop the tracing of a rule, which needs a real value here."""
    _refusals.get([]).append(traceback.extract_stack(limit=40))
    raise NeedsValue("this number has a different value at each node of a class")


@contextmanager
def watching_refusals() -> Iterator[list[traceback.StackSummary]]:
    """Collect the call stack of each refusal."""
    stacks: list[traceback.StackSummary] = []
    token = _refusals.set(stacks)
    try:
        yield stacks
    finally:
        _refusals.reset(token)


def _operator(ufunc: np.ufunc, name: str, reflected: bool = False) -> Any:
    def method(self: Formula, other: Any) -> Any:
        if isinstance(other, (Formula, *_NUMBERS)):
            return apply(ufunc, other, self) if reflected else apply(ufunc, self, other)
        return getattr(NumericValue, name)(self, other)

    return method


class Formula(NumericValue):
    """A column of the tree (``operation`` is its path), or a NumPy function of ``operands``.

    ``stage`` is that of the deepest node whose data it reads.
    """

    __slots__ = ("operands", "operation", "stage")

    def __init__(self, operation: Any, operands: tuple[Any, ...], stage: int) -> None:
        self.operation, self.operands, self.stage = operation, operands, stage

    def is_constant(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, _: object) -> int:
        return 0

    __add__, __radd__ = _operator(np.add, "__add__"), _operator(np.add, "__radd__", True)
    __sub__, __rsub__ = _operator(np.subtract, "__sub__"), _operator(np.subtract, "__rsub__", True)
    __mul__, __rmul__ = _operator(np.multiply, "__mul__"), _operator(np.multiply, "__rmul__", True)
    __pow__, __rpow__ = _operator(np.power, "__pow__"), _operator(np.power, "__rpow__", True)
    __truediv__ = _operator(np.divide, "__truediv__")
    __rtruediv__ = _operator(np.divide, "__rtruediv__", True)
    __iadd__, __isub__, __imul__ = __add__, __sub__, __mul__
    __ipow__, __itruediv__ = __pow__, __truediv__

    def __neg__(self) -> Formula:
        return apply(np.negative, self)

    def __abs__(self) -> Formula:
        return apply(np.absolute, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        scalars = all(isinstance(value, (Formula, *_NUMBERS)) for value in inputs)
        if scalars and ufunc in _TRACED_UFUNCS and method == "__call__" and not options:
            return apply(ufunc, *inputs)
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    # Pyomo names an expression when it will not turn it into a bool, so naming is refused too.
    __call__ = __bool__ = __float__ = __int__ = __index__ = __hash__ = __round__ = refuse
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __ne__ = refuse
    __str__ = __repr__ = __format__ = getname = to_string = refuse
    value = property(refuse)


Coefficient = float | Formula


def apply(function: Any, *operands: Any) -> Any:
    """``function(*operands)``: at once for plain numbers, and as a formula otherwise."""
    stages = [operand.stage for operand in operands if isinstance(operand, Formula)]
    if not stages:
        with np.errstate(all="ignore"):
            return float(function(*operands))
    return Formula(function, operands, max(stages))


def plus(left: Coefficient, right: Coefficient) -> Coefficient:
    """The sum, without the formula that adding zero would make."""
    if left.__class__ is float and left == 0:
        return right
    return left if right.__class__ is float and right == 0 else left + right


def times(left: Coefficient, right: Coefficient) -> Coefficient:
    """The product, without the formula that a factor of one would make."""
    if left.__class__ is float and left == 1:
        return right
    return left if right.__class__ is float and right == 1 else left * right
