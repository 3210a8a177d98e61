"""Read the convex function of a constraint that ``blocks.add_convex`` made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.visitor import identify_variables

from stochalm.algebra.form import FUNCTIONS, Curve, CurveForm, Shape
from stochalm.algebra.tracing._formula import Coefficient, apply, plus, times
from stochalm.algebra.tracing._polynomial import Nonlinear, Scope
from stochalm.errors import InputError

_OPERATIONS = {
    pyomo_expr.ProductExpression: "*",
    pyomo_expr.DivisionExpression: "/",
    pyomo_expr.PowExpression: "**",
}


class CurveRequest(NamedTuple):
    """What ``blocks`` leaves on the constraint ``sign * function <= sign * value``, by key."""

    value: Any
    function: Any
    points: Sequence[Any]
    sign: int
    exact: bool


def read_curve(
    request: CurveRequest, row: int, scope: Scope
) -> tuple[Curve, list[Coefficient]] | None:
    """The curve and its numbers, or None if the function holds no variable that is free."""
    name = request.value.parent_component().local_name
    variables = list(identify_variables(request.function, include_fixed=False))
    if not variables:
        return None
    if len(variables) > 1 or id(variables[0]) not in scope.columns:
        raise InputError(
            f'"{name}" must be a function of one variable of this node; give its argument a '
            "pyo.Var on m, and tie that to the rest with a constraint"
        )
    try:
        numbers = [scope.constant(point) for point in request.points]
        shape = _Reader(scope, numbers).sum(request.function)
    except Nonlinear:
        raise InputError(
            f'"{name}" cannot be held by tangents; write it with arithmetic, pyo.Expr_if on one '
            f"inequality, and {', '.join(FUNCTIONS)}, and give numbers for its points"
        ) from None
    form = CurveForm(shape, len(request.points), len(numbers), request.sign, request.exact)
    value, argument = (scope.columns[id(one)][1] for one in (request.value, variables[0]))
    return Curve(form, row, value, argument), numbers


class _Reader:
    """Gives every term a factor, since Pyomo drops a real 1 or 0 but keeps a traced one."""

    def __init__(self, scope: Scope, numbers: list[Coefficient]) -> None:
        self._scope, self._numbers = scope, numbers

    def sum(self, expression: Any) -> Shape:
        numbers, start, terms = self._numbers, len(self._numbers), []
        numbers += [0.0, 0.0]
        pending: list[tuple[Any, Coefficient]] = [(expression, 1.0)]
        while pending:
            term, factor = pending.pop()
            if _is_constant(term):
                numbers[start] = plus(numbers[start], times(factor, self._scope.constant(term)))
            elif term.is_variable_type():
                numbers[start + 1] = plus(numbers[start + 1], factor)
            elif parts := self._linear_parts(term):
                pending += [(part, times(factor, weight)) for part, weight in reversed(parts)]
            else:
                numbers.append(factor)
                terms.append((len(numbers) - 1, *self._operation(term)))
        return start, tuple(terms)

    def _linear_parts(self, term: Any) -> list[tuple[Any, Coefficient]]:
        if term.is_named_expression_type() or isinstance(term, pyomo_expr.SumExpression):
            return [(part, 1.0) for part in term.args]
        if isinstance(term, pyomo_expr.NegationExpression):
            return [(term.arg(0), -1.0)]
        if isinstance(term, pyomo_expr.ProductExpression):
            for one, other in (term.args, term.args[::-1]):
                if _is_constant(one):
                    return [(other, self._scope.constant(one))]
        if isinstance(term, pyomo_expr.DivisionExpression) and _is_constant(term.arg(1)):
            return [(term.arg(0), apply(np.divide, 1.0, self._scope.constant(term.arg(1))))]
        return []

    def _operation(self, term: Any) -> tuple[str, tuple[Shape, ...]]:
        operands = term.args
        if isinstance(term, pyomo_expr.Expr_ifExpression):
            if not isinstance(test := term.arg(0), pyomo_expr.InequalityExpression):
                raise Nonlinear
            operation, operands = "<" if test.strict else "<=", (*test.args, *operands[1:])
        elif isinstance(term, pyomo_expr.UnaryFunctionExpression) and term.getname() in FUNCTIONS:
            operation = term.getname()
        elif type(term) in _OPERATIONS:
            operation = _OPERATIONS[type(term)]
        else:
            raise Nonlinear
        return operation, tuple(self.sum(operand) for operand in operands)


def _is_constant(term: Any) -> bool:
    if not is_potentially_variable(term):
        return True
    return next(identify_variables(term, include_fixed=False), None) is None
