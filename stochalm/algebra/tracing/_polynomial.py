"""Expand a Pyomo expression into a polynomial of degree two or less.

Pyomo's own ``generate_standard_repn`` evaluates parameters on its way, which formulas refuse.
"""

from __future__ import annotations

import functools
import heapq
from typing import Any

import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_numeric_types

from stochalm.algebra.form import Column
from stochalm.algebra.tracing._formula import Coefficient, Formula, apply, plus, times
from stochalm.errors import InputError

Polynomial = dict[tuple[Column, ...], Coefficient]  # by sorted factors; () is the constant

ONE: Column = (-1, 0)  # the number 1, as the other factor of a reference that is itself quadratic

# An expression that adds to its parent's would, written out, grow with every stage. From this
# stage on, descendants refer to a long expression, and only rows and objectives write it out.
_FIRST_STAGE_REFERRED_TO, _MOST_TERMS_COPIED = 16, 8

_SUMS = (pyomo_expr.SumExpression, pyomo_expr.NegationExpression)
_NUMPY_NAMES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


class Nonlinear(Exception):
    """The expression is neither linear nor quadratic."""


class _Reference(tuple[int, int]):
    """An ancestor's expression in the place of a column: its stage, and ``~row``."""

    polynomial: Polynomial


class Scope:
    """The variables and named expressions of a node and, through ``parent``, its ancestors."""

    def __init__(self, parent: Scope | None) -> None:
        self.parent = parent
        self.stage: int = parent.stage + 1 if parent else 0
        self.columns: dict[int, Column] = {}
        self.looked_up: list[Any] = []
        """The Params, fixed variables and unknown expressions whose present values were taken."""
        self._named: dict[int, Polynomial | None] = {}  # None if nonlinear
        # What descendants see, by id. It gains what was found further up, to shorten their search.
        self.handed_down: dict[int, Column | Polynomial | None] = {}

    def _find(self, component: Any) -> Any:
        """The column of a variable, or the polynomial of an expression. KeyError if unknown."""
        key = id(component)
        if key in self._named:
            return self._named[key]
        scope: Scope | None = self
        while scope is not None:
            if key in scope.columns or key in scope.handed_down:
                found = self.handed_down[key] = scope.columns.get(key) or scope.handed_down[key]
                return found
            scope = scope.parent
        raise KeyError(key)

    def name(self, component: Any, body: Any, row: int) -> Polynomial | None:
        """Enter an expression. Its polynomial may hold references, and is None if nonlinear."""
        try:
            polynomial = self._expand(body)
        except Nonlinear:
            polynomial = None
        if component.is_variable_type():  # a pyo.Reference, which is found as the variable itself
            return polynomial
        key = id(component)
        self._named[key] = self.handed_down[key] = polynomial
        is_deep = self.stage >= _FIRST_STAGE_REFERRED_TO
        if is_deep and polynomial and sum(map(bool, polynomial)) > _MOST_TERMS_COPIED:
            reference = _Reference((self.stage, ~row))
            reference.polynomial = polynomial
            is_linear = max(map(len, polynomial)) == 1
            self.handed_down[key] = {(reference,) if is_linear else (ONE, reference): 1.0}
        return polynomial

    def expand(self, expression: Any) -> Polynomial:
        """The expression as a polynomial in variables."""
        polynomial = self._expand(expression)
        return _written_out(polynomial) if self.stage > _FIRST_STAGE_REFERRED_TO else polynomial

    def _expand(self, expression: Any) -> Polynomial:
        if not isinstance(expression, _SUMS):
            return dict(self._expand_term(expression))
        total: Polynomial = {}
        pending: list[tuple[Any, Coefficient]] = [(expression, 1.0)]
        while pending:
            term, factor = pending.pop()
            if isinstance(term, pyomo_expr.SumExpression):
                pending.extend((part, factor) for part in reversed(term.args))
            elif isinstance(term, pyomo_expr.NegationExpression):
                pending.append((term.arg(0), -factor))
            else:
                for factors, coefficient in self._expand_term(term).items():
                    total[factors] = plus(total.get(factors, 0.0), times(factor, coefficient))
        return total

    def constant(self, expression: Any) -> Coefficient:
        """The value of an expression that must hold no variable."""
        polynomial = self._expand(expression)
        if any(polynomial):
            raise Nonlinear
        return polynomial.get((), 0.0)

    def _expand_term(self, term: Any) -> Polynomial:
        if term.__class__ in native_numeric_types or isinstance(term, (bool, np.number)):
            return {(): float(term)}
        if isinstance(term, Formula):
            return {(): term}
        if term is None:
            raise InputError("an expression has no value; give every pyo.Expression one")
        if term.is_variable_type():
            return self._expand_variable(term)
        if term.is_named_expression_type():
            return self._expand_named(term)
        if not term.is_expression_type():
            self.looked_up.append(term)
            return self._expand(term())
        if isinstance(term, pyomo_expr.ProductExpression):
            return _product(self._expand(term.arg(0)), self._expand(term.arg(1)))
        if isinstance(term, pyomo_expr.DivisionExpression):
            divisor = self.constant(term.arg(1))
            numerator = self._expand(term.arg(0))
            return {key: apply(np.divide, value, divisor) for key, value in numerator.items()}
        if isinstance(term, pyomo_expr.PowExpression):
            return _power(self._expand(term.arg(0)), self.constant(term.arg(1)))
        if isinstance(term, pyomo_expr.Expr_ifExpression):
            test = self.constant(term.arg(0))
            yes, no = self._expand(term.arg(1)), self._expand(term.arg(2))
            return {
                key: apply(np.where, test, yes.get(key, 0.0), no.get(key, 0.0)) for key in yes | no
            }
        return {(): _function_of_data(term, [self.constant(part) for part in term.args])}

    def _expand_named(self, expression: Any) -> Polynomial:
        try:
            known: Polynomial | None = self._find(expression)
        except KeyError:
            self.looked_up.append(expression)
            return self._expand(expression.expr)
        if known is None:
            raise Nonlinear
        return known

    def _expand_variable(self, variable: Any) -> Polynomial:
        if variable.fixed:
            self.looked_up.append(variable)
            return {(): fixed_value(variable)}
        try:
            return {(self._find(variable),): 1.0}
        except KeyError:
            raise InputError(
                f'the variable "{variable.name}" belongs to neither this node nor an ancestor; '
                "create variables on m or an active block of it, and share one at the root"
            ) from None


def _written_out(polynomial: Polynomial) -> Polynomial:
    """Replace the references, latest first, so that each is met once however often it is used."""
    total: Polynomial = {}
    waiting: Polynomial = {}
    queue: list[tuple[int, Any]] = []
    factor: Coefficient = 1.0
    while True:
        for factors, value in polynomial.items():
            refers = any(isinstance(column, _Reference) for column in factors)
            if refers and factors not in waiting:
                heapq.heappush(queue, (-factors[-1][0], factors))
            sums = waiting if refers else total
            sums[factors] = plus(sums.get(factors, 0.0), times(factor, value))
        if not queue:
            return total
        latest = heapq.heappop(queue)[1]
        factor = waiting.pop(latest)
        if len(latest) == 1 or latest[0] == ONE:
            polynomial = latest[-1].polynomial
        else:
            polynomial = _product(*(_written_out({(column,): 1.0}) for column in latest))


def fixed_value(variable: Any) -> float:
    """The value at which a variable is fixed."""
    if variable.value is None:
        raise InputError(f'the variable "{variable.local_name}" is fixed at no value; give it one')
    return float(variable.value)


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left_factors, left_value in left.items():
        for right_factors, right_value in right.items():
            factors = tuple(sorted(left_factors + right_factors))
            if len(factors) > 2:
                raise Nonlinear
            product[factors] = plus(product.get(factors, 0.0), times(left_value, right_value))
    return product


def _power(base: Polynomial, exponent: Coefficient) -> Polynomial:
    if not any(base):
        return {(): apply(np.power, base.get((), 0.0), exponent)}
    degree = float(exponent)  # a formula refuses: the degree would differ from node to node
    if degree not in (0, 1, 2):
        raise Nonlinear
    return functools.reduce(_product, [base] * int(degree), {(): 1.0})


def _function_of_data(term: Any, operands: list[Coefficient]) -> Coefficient:
    if isinstance(term, MaxExpression | MinExpression):
        extreme = np.maximum if isinstance(term, MaxExpression) else np.minimum
        return functools.reduce(functools.partial(apply, extreme), operands)
    if isinstance(term, pyomo_expr.UnaryFunctionExpression):
        return apply(getattr(np, _NUMPY_NAMES.get(term.getname(), term.getname())), *operands)
    if isinstance(term, pyomo_expr.InequalityExpression):
        return apply(np.less if term.strict else np.less_equal, *operands)
    if isinstance(term, pyomo_expr.EqualityExpression):
        return apply(np.equal, *operands)
    return float(term())
