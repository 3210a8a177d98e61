"""A risk measure as a small linear program, and that program written into a compiled one.

    measure(Z) = min E[cost(x, y, Z)]  over x at the root and y at each leaf, within some rows

A measure states this once, in symbols. A nested one has it written at every node over its children.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, NoReturn

from stochalm.algebra.form import Auxiliary, Draft, Linear
from stochalm.base import ParameterError, quoted
from stochalm.risk._form import Form

# A symbol is a column of a Linear: one of these places, and its number there.
_ROOT, _LEAF, _TOTAL = range(3)
_Symbols = dict[int, list[Linear]]  # what they stand for, by place


@dataclass(frozen=True, eq=False)
class Expression:
    """A linear function of a measure's symbols, with the operators of a number."""

    linear: Linear
    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __add__(self, other: Any) -> Expression:
        return Expression(self.linear + _linear(other))

    def __mul__(self, factor: Any) -> Expression:
        return Expression(self.linear * _number(factor))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Any) -> Expression:
        return Expression(self.linear - _linear(other))

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __truediv__(self, divisor: Any) -> Expression:
        return self * (1 / _number(divisor))

    def __ge__(self, other: Any) -> _Row:
        return _Row((self - other).linear, 0.0, math.inf)

    def __le__(self, other: Any) -> _Row:
        return _Row((self - other).linear, -math.inf, 0.0)

    def __eq__(self, other: Any) -> _Row:  # type: ignore[override]
        return _Row((self - other).linear, 0.0, 0.0)

    def _refuse(self, *_: Any) -> NoReturn:
        _refuse_nonlinear()

    __lt__ = __gt__ = __pow__ = __abs__ = __bool__ = __float__ = __rtruediv__ = _refuse


@dataclass(frozen=True)
class _Row:
    body: Linear
    lower: float
    upper: float

    def __bool__(self) -> NoReturn:
        _refuse_nonlinear()


def _refuse_nonlinear() -> NoReturn:
    raise ParameterError(
        "a reformulation must be linear, with one <=, >= or == in each constraint; for max(0, x), "
        "add a variable that is at least 0 and at least x"
    )


def _number(value: Any) -> float:
    if isinstance(value, Expression):
        _refuse_nonlinear()
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ParameterError(f"the reformulation uses {quoted(value)}; give a finite number")
    return float(value)


def _linear(value: Any) -> Linear:
    return value.linear if isinstance(value, Expression) else Linear(constant=_number(value))


@dataclass
class Statement:
    """What a measure has stated: each place's variables with their names and bounds, and so on."""

    variables: tuple[list[tuple[str, float, float]], ...] = field(default_factory=lambda: ([], []))
    rows: dict[str, list[_Row]] = field(default_factory=lambda: defaultdict(list))
    cost: Linear = field(default_factory=Linear)

    @property
    def weight_of_total(self) -> float:
        """In the cost. The expected total is the sum of the nodes' terms, so those stay there."""
        return float(self.cost.terms.get((_TOTAL, 0), 0.0))

    @property
    def is_expectation(self) -> bool:
        """Whether the cost is the total, and nothing was added."""
        return not (any(self.variables) or self.rows) and self.cost == Linear({(_TOTAL, 0): 1.0})


class Reformulation:
    """The program as ``Measure.reformulate`` sees it. The library makes it.

    Its total and its variables combine with numbers into linear expressions, by + - * and /.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement

    @property
    def total(self) -> Expression:
        """Each scenario's total as a cost: that of a ``"max"`` program has its sign turned."""
        return Expression(Linear({(_TOTAL, 0): 1.0}))

    def root_variable(
        self, lower: float = -math.inf, upper: float = math.inf, *, _name: str = "risk at root"
    ) -> Expression:
        """Add a variable that has one value for all scenarios."""
        return self._variable(_ROOT, _name, lower, upper)

    def leaf_variable(
        self, lower: float = -math.inf, upper: float = math.inf, *, _name: str = "risk at leaf"
    ) -> Expression:
        """Add a variable that has a value for each scenario."""
        return self._variable(_LEAF, _name, lower, upper)

    def _variable(self, place: int, name: str, lower: Any, upper: Any) -> Expression:
        are_numbers = isinstance(lower, float | Real) and isinstance(upper, float | Real)
        if not (are_numbers and lower <= upper and lower < math.inf and upper > -math.inf):
            raise ParameterError(
                "a variable's bounds must be numbers, the lower first; for any other limit, use "
                "add_constraint"
            )
        known = self._statement.variables[place]
        known.append((name, float(lower), float(upper)))
        return Expression(Linear({(place, len(known) - 1): 1.0}))

    def add_constraint(self, relation: Any, *, _name: str = "risk constraint") -> None:
        """Require ``a <= b``, ``a >= b`` or ``a == b`` in every scenario that can happen."""
        if not isinstance(relation, _Row):
            raise ParameterError("add_constraint takes a relation of expressions, such as a <= b")
        self._statement.rows[_name].append(relation)


def statement_of(reformulate: Callable[[Reformulation], Any]) -> Statement:
    """Run a measure's ``reformulate``."""
    statement = Statement()
    cost = reformulate(Reformulation(statement))
    if not isinstance(cost, Expression):
        raise ParameterError(
            f"reformulate returned a {type(cost).__name__}; return the cost whose expectation is "
            "to be minimised, in terms of the total and the added variables"
        )
    statement.cost = cost.linear
    return statement


def write_over_totals(form: Form, statement: Statement) -> None:
    """Make a program's expected total the measure of its totals."""
    at_root, root_cost = write_at_root(form.root, statement)
    weight = statement.weight_of_total
    costs = {draft: draft.term * weight if weight else Linear() for draft in form.drafts}
    costs[form.root] += root_cost
    for leaves, total in form.totals():
        costs[leaves] += write_at_leaves(leaves, statement, at_root, total)
    for draft, cost in costs.items():
        draft.cost = cost


def write_at_root(root: Draft, statement: Statement) -> tuple[list[Linear], Linear]:
    """Add what a measure of the total has at the root. Give its variables, and their cost."""
    at_root = _add_variables(root, statement, _ROOT)
    _add_rows(root, statement, {_ROOT: at_root})
    return at_root, _put_in(statement.cost, {_ROOT: at_root})


def write_at_leaves(
    leaves: Draft, statement: Statement, at_root: list[Linear], total: Linear
) -> Linear:
    """Add what it has at some leaves, and give the cost of that."""
    own = {_LEAF: _add_variables(leaves, statement, _LEAF)}
    _add_rows(leaves, statement, {_ROOT: at_root, _TOTAL: [total], **own})
    return _put_in(statement.cost, own)


class Written(NamedTuple):
    """The variables that a nested measure added for a class: at its parents, and at itself."""

    at_root: list[Linear]
    at_leaf: list[Linear]


def write_nested(form: Form, statements: Sequence[Statement], first: int) -> dict[int, Written]:
    """Make it the root's value, where a node's is its term plus the measure of its children's.

    Args:
        statements: the measure of each stage that has children.
        first: the first stage whose measure is not the mean. Earlier ones stay as they are.

    Returns:
        What was added for each class of children, by its index.
    """
    drafts = [draft for draft in form.possible() if draft.group.stage >= first]
    as_root = {
        own: _add_variables(own, statements[own.group.stage], _ROOT)
        for own in drafts
        if form.below(own)
    }
    parts: dict[Draft, Linear] = {}  # whose mean over siblings is the rest of the parent's cost
    written = {}
    for draft in reversed(drafts):
        value, stage = draft.term, draft.group.stage
        if draft in as_root:
            _add_rows(draft, statements[stage], {_ROOT: as_root[draft]})
            value += _put_in(statements[stage].cost, {_ROOT: as_root[draft]})
        if draft.above is None or stage == first:
            draft.cost = value
            continue
        if children := {own: parts[own] for own in form.below(draft) if own in parts}:
            value += form.mean("nested risk", children, form.tree.conditional_probability)
        statement = statements[stage - 1]
        as_leaf = {_LEAF: _add_variables(draft, statement, _LEAF), _TOTAL: [value]}
        _add_rows(draft, statement, {_ROOT: as_root[draft.above], **as_leaf})
        parts[draft] = _put_in(statement.cost, as_leaf)
        written[draft] = Written(as_root[draft.above], as_leaf[_LEAF])
        # The first children that are judged put their part straight into the objective.
        draft.cost = parts[draft] if stage == first + 1 else Linear()
    return {index: written[own] for index, own in enumerate(form.drafts) if own in written}


def _add_variables(draft: Draft, statement: Statement, place: int) -> list[Linear]:
    """The variables of a place, in their order. Those of one name are numbered."""
    stated, added = statement.variables[place], dict[int, Linear]()
    for name in dict.fromkeys(name for name, _, _ in stated):
        bounds = {at: (low, high) for at, (own, low, high) in enumerate(stated) if own == name}
        label, (first, *more) = Auxiliary(name), bounds.values()
        new = draft.variables(label, [first, *more]) if more else [draft.variable(label, *first)]
        added |= dict(zip(bounds, new, strict=True))
    return [added[at] for at in range(len(stated))]


def _add_rows(draft: Draft, statement: Statement, symbols: _Symbols) -> None:
    """A row of root variables alone stands at the root, and any other at the leaves."""
    for name, rows in statement.rows.items():
        for number, row in enumerate(rows):
            at_leaves = any(place != _ROOT for place, _ in row.body.terms)
            if at_leaves == (_LEAF in symbols):
                body = _put_in(Linear(row.body.terms), symbols) + Linear({}, row.body.constant)
                key = number if len(rows) > 1 else None
                draft.row(Auxiliary(name), body, row.lower, row.upper, key)


def _put_in(linear: Linear, symbols: _Symbols) -> Linear:
    """The part of a function that is in these symbols. Its constant goes with the leaves'."""
    parts = (symbols[at][own] * by for (at, own), by in linear.terms.items() if at in symbols)
    return Linear.sum([*parts, Linear(constant=linear.constant if _LEAF in symbols else 0.0)])
