"""Read the algebra off the Pyomo block that a rule filled."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.visitor import identify_variables

from stochalm.algebra.form import FUNCTIONS, Curve, CurveForm, Names, Shape
from stochalm.algebra.tracing._formula import Coefficient, apply, plus, times
from stochalm.algebra.tracing._polynomial import Nonlinear, Polynomial, Scope, fixed_value
from stochalm.errors import InputError

_PLAIN_COMPONENTS = (
    pyo.Var, pyo.Constraint, pyo.Expression, pyo.Objective, pyo.Param, pyo.Set, pyo.RangeSet,
    pyo.SetOf, pyo.Block, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck,
)  # fmt: skip

# The coefficients of a node, by section and place:
#   "lower", "upper": column          "row_lower", "row_upper": row
#   "matrix": (row, Column)           "objective": factors        "expressions": (row, factors)
#   "curves": (row, place among the curve's numbers)
Sections = dict[str, dict[Any, Any]]

# A component with this attribute stands for scalars that its keys name, which may be any text.
BY_NAME = "stochalm_by_name"


def members(block: Any, ctype: Any) -> Iterator[tuple[str, Any, list[tuple[Any, Any]]]]:
    """Each active component of a type: its name within the node, itself, and its entries."""
    for component in block.component_objects(ctype, active=True):
        name = component.local_name
        if component.parent_block() is not block:
            name = component.getname(fully_qualified=True, relative_to=block)
        entries = [(key, part) for key, part in component.items() if part.active]
        if getattr(component, BY_NAME, False):
            yield from ((key, component, [(None, part)]) for key, part in entries)
        else:
            yield name, component, entries


class BlockAlgebra:
    """The variables, rows, objective term and named expressions of one node."""

    def __init__(self, block: Any, term: Any, stage: int, parent: BlockAlgebra | None) -> None:
        self.block = block
        self.scope: Scope = Scope(parent.scope if parent else None)
        self.nonlinear: str | None = None  # the first part that the compiled form cannot hold
        self.integer: list[bool] = []
        self.sections: Sections = {
            name: {}
            for name in ("lower", "upper", "row_lower", "row_upper", "matrix", "expressions")
        }
        self.convex_rows: list[Curve] = []
        self.sections["curves"] = {}
        self.columns = self._read_variables(stage)
        self.expressions = self._read_expressions()
        self.rows = self._read_constraints()
        self.sections["objective"] = self._expanded(term, "the objective", degree=2)
        for ctype in block.collect_ctypes(active=True).difference(_PLAIN_COMPONENTS):
            self.nonlinear = self.nonlinear or f"a {ctype.__name__}"

    @property
    def layout(self) -> tuple[Any, ...]:
        """What nodes must have in common to share a class of the compiled form."""
        return (
            self.columns,
            self.rows,
            self.expressions,
            tuple(self.integer),
            tuple(self.convex_rows),
        )

    def _read_variables(self, stage: int) -> Names:
        names = []
        for name, component, entries in members(self.block, pyo.Var):
            if component.is_reference():
                continue
            names.append((name, tuple(key for key, _ in entries)))
            for _, variable in entries:
                column = len(self.integer)
                self.scope.columns[id(variable)] = (stage, column)
                if variable.fixed:
                    lower = upper = fixed_value(variable)
                elif variable.is_continuous() or variable.is_integer():
                    lower, upper = variable.lower, variable.upper
                else:
                    raise InputError(
                        f'the variable "{name}" has the domain {variable.domain}; use a real or '
                        "an integer interval"
                    )
                self.integer.append(variable.is_integer() and not variable.fixed)
                self.sections["lower"][column] = self._limit(lower, -math.inf)
                self.sections["upper"][column] = self._limit(upper, math.inf)
        return Names(tuple(names))

    def _read_expressions(self) -> Names:
        references = (item for item in members(self.block, pyo.Var) if item[1].is_reference())
        names, row = [], 0
        for name, _, entries in (*members(self.block, pyo.Expression), *references):
            keys = []
            for key, part in entries:
                body = part.expr if part.is_named_expression_type() else part
                if body is None:
                    continue
                if (polynomial := self.scope.name(part, body, row)) is None:
                    continue  # harmless unless a row or the objective uses it
                for factors, coefficient in polynomial.items():
                    self.sections["expressions"][row, factors] = coefficient
                keys.append(key)
                row += 1
            if keys:
                names.append((name, tuple(keys)))
        return Names(tuple(names))

    def _read_constraints(self) -> Names:
        names = []
        for name, component, entries in members(self.block, pyo.Constraint):
            names.append((name, tuple(key for key, _ in entries)))
            curves = getattr(component, "curve_requests", {})
            for key, constraint in entries:
                row = len(self.sections["row_lower"])
                if key in curves and self._read_curve(curves[key], row):
                    continue
                lower, body, upper = constraint.to_bounded_expression()
                polynomial = self._expanded(body, f'the constraint "{name}"', degree=1)
                shift = -polynomial.pop((), 0.0)
                for (column,), coefficient in polynomial.items():
                    self.sections["matrix"][row, column] = coefficient
                least = self._limit(lower, -math.inf, shift)
                most = least if upper is lower is not None else self._limit(upper, math.inf, shift)
                self.sections["row_lower"][row], self.sections["row_upper"][row] = least, most
        return Names(tuple(names))

    def _read_curve(self, request: CurveRequest, row: int) -> bool:
        """Keep the curve, with a free row for its value. Tangents complete that row."""
        if (found := read_curve(request, row, self.scope)) is None:
            return False
        curve, numbers = found
        self.convex_rows.append(curve)
        self.sections["curves"] |= {(row, place): number for place, number in enumerate(numbers)}
        self.sections["matrix"][row, self.scope.columns[id(request.value)]] = -float(request.sign)
        self.sections["row_lower"][row], self.sections["row_upper"][row] = -math.inf, math.inf
        return True

    def _limit(self, expression: Any, absent: float, shift: Coefficient = 0.0) -> Coefficient:
        return absent if expression is None else plus(self.scope.constant(expression), shift)

    def _expanded(self, expression: Any, what: str, degree: int) -> Polynomial:
        try:
            polynomial = self.scope.expand(expression)
            if all(len(factors) <= degree for factors in polynomial):
                return polynomial
        except Nonlinear:
            pass
        self.nonlinear = self.nonlinear or what
        return {}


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
