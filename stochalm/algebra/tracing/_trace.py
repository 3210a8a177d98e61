"""Run a rule once for each class of node, evaluate the trace, and check it against real runs.

One real run must execute the same instructions as the traced one. That shows that the rule does
not branch on a type, since types are the same at all nodes of a class. It may still compute with
the answer to such a test, or branch on whether a comparison ``is True``. So further runs cover the
extremes of the data, and each outcome of the trace's ``pairs``. All must give its coefficients.
"""

from __future__ import annotations

import math
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numvalue import is_potentially_variable

from stochalm.algebra.tracing._block import BlockAlgebra, Sections
from stochalm.algebra.tracing._formula import Coefficient, Formula, watching_refusals
from stochalm.algebra.tracing._marks import attributes
from stochalm.algebra.tracing._node import Node, NodeReader, Reads, TreeData
from stochalm.algebra.tracing._rule import Rule, collecting_notes, node_term, users_line
from stochalm.algebra.tracing._watch import Steps, Watched
from stochalm.errors import InputError

_KINKS = (np.absolute, np.maximum, np.minimum)
_NEVER_RAISING = (np.add, np.subtract, np.multiply, np.negative)
_POLYNOMIAL = (pyomo_expr.SumExpression, pyomo_expr.ProductExpression)


class Untraceable(Exception):
    """These nodes must be built one by one. The message says why."""


@dataclass(eq=False)
class Trace:
    """What the rule gives at any node of this stage at which ``reads`` hold.

    It refers to no tree, so that it serves other trees as well. At a real node, ``reads`` is
    None and the algebra holds plain numbers.
    """

    algebra: BlockAlgebra
    is_leaf: bool
    reads: Reads | None
    notes: list[str]
    children: list[Trace] = field(default_factory=list)
    steps: Steps = field(default_factory=Steps)
    compares: bool = False
    """Whether the rule's code held a comparison, which at a real node is True or False."""
    pairs: list[tuple[Coefficient, Coefficient]] = field(default_factory=list)
    """Each datum and 0, and the two sides of each comparison, abs, maximum and minimum."""
    checked: set[tuple[int, int]] = field(default_factory=set)
    """Each pair's index, with the signs of its difference that real runs have had."""
    fallible: list[Formula] = field(default_factory=list)
    """Steps that may raise at a real node, such as a division, even if nothing uses them."""


def traced(rule: Rule, data: TreeData, position: int, parent: Trace | None) -> Trace:
    """Run the rule with formulas for the numbers of a node."""
    reads, block = Reads(), pyo.Block(concrete=True)
    reader = NodeReader(data, position, reads, gives_views=True)
    node, above = Node(reader), parent.algebra if parent else None
    watched = Watched(rule)
    failure: list[traceback.FrameSummary] | None = None
    with watching_refusals() as refusals, collecting_notes() as notes:
        try:
            term = node_term(watched, block, node, above.block if above else None)
            trace = Trace(BlockAlgebra(block, term, node.stage, above), node.is_leaf, reads, notes)
            trace.steps = watched.steps
            trace.pairs = [(one, 0.0) for one in reader.values.values() if isinstance(one, Formula)]
            _note_arithmetic(trace, watched.received)
            loose = _note_comparisons(trace, watched.received)
        except Exception as error:
            failure = traceback.extract_tb(error.__traceback__)
    if refusals:
        callers = len(refusals[0]) - [frame.name for frame in refusals[0]][::-1].index("traced")
        failure = refusals[0][callers:]
    elif failure is None and loose is not None:
        failure = watched.steps.stack_after(loose)
    if failure is not None:
        raise Untraceable(f"the rule needs a real value{users_line(failure)}")
    return trace


def _note_arithmetic(trace: Trace, received: list[tuple[Any, int]]) -> None:
    for value in {id(value): value for value, _ in received}.values():
        is_function = isinstance(value, pyomo_expr.NumericExpression) and not (
            isinstance(value, _POLYNOMIAL) or value.is_potentially_variable()
        )
        step = trace.algebra.scope.constant(value) if is_function else value
        if not isinstance(step, Formula) or not step.operands:
            continue
        if step.operation in _KINKS:
            first, second, *_ = *step.operands, 0.0
            trace.pairs.append((first, second))
        elif step.operation not in _NEVER_RAISING:
            trace.fallible.append(step)


def _note_comparisons(trace: Trace, received: list[tuple[Any, int]]) -> int | None:
    """When the rule made a comparison of data that it did not just give to ``Expr_if``, if ever."""
    tests = {id(one.arg(0)) for one, _ in received if isinstance(one, pyomo_expr.Expr_ifExpression)}
    tests -= set(map(id, attributes(trace.algebra.block)))
    for value, count in received:
        if not isinstance(value, pyomo_expr.RelationalExpression):
            continue
        if any(map(is_potentially_variable, value.args)):
            continue
        sides = [trace.algebra.scope.constant(side) for side in value.args]
        if any(isinstance(side, Formula) for side in sides):
            if id(value) not in tests:
                return count
            trace.compares = True
            trace.pairs += pairwise(sides)
    return None


class Members:
    """The nodes that a trace stands for, and the values of formulas over them."""

    def __init__(
        self, trace: Trace, data: TreeData, nodes: np.ndarray, parent: Members | None
    ) -> None:
        self.trace, self.nodes, self.parent = trace, nodes, parent
        self.data, self.stage = data, int(data.tree.stage[nodes[0]])
        self.values: dict[int, np.ndarray] = {}
        self.goals: list[Formula] = []  # kept alive, so that no other formula gets their ids
        self._line: list[tuple[Members, np.ndarray]] = []  # the parents, their parents, and so on

    def evaluated(self) -> tuple[Sections, list[np.ndarray]]:
        """The trace's coefficients at these nodes, and the sign of each pair's difference."""

        def values(of: Coefficient) -> Any:
            return self._evaluate(of) if isinstance(of, Formula) else of

        try:
            # Python raises where NumPy gives NaN, and the rule may have meant to catch that.
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                for step in self.trace.fallible:
                    self._evaluate(step)
                sections = {
                    name: {key: values(value) for key, value in coefficients.items()}
                    for name, coefficients in self.trace.algebra.sections.items()
                }
                sides = (map(values, pair) for pair in self.trace.pairs)
                return sections, [np.subtract(a > b, a < b, dtype=np.int8) for a, b in sides]
        except FloatingPointError as error:
            raise Untraceable(f"the rule's arithmetic fails at some of them ({error})") from None
        finally:
            self._line.clear()
            if self.trace.is_leaf:
                self.values.clear()

    def bytes_needed(self) -> int:
        """Of every step of the formulas over these nodes, and of the class that they become."""
        sections = self.trace.algebra.sections.values()
        pending = [value for part in sections for value in part.values()]
        results = {id(value) for value in pending if isinstance(value, Formula)}
        steps: set[int] = set()
        while pending:
            if isinstance(formula := pending.pop(), Formula) and id(formula) not in steps:
                steps.add(id(formula))
                pending += formula.operands if formula.stage == self.stage else ()
        # Leaves let go of their steps before the results are copied into a pool.
        held = (
            max(len(steps), 2 * len(results)) if self.trace.is_leaf else len(steps) + len(results)
        )
        return 8 * len(self.nodes) * (held + 3)

    def _evaluate(self, goal: Formula) -> np.ndarray:
        pending = [(self, goal)]
        self.goals.append(goal)
        while pending:
            members, formula = pending.pop()
            values = members.values
            if id(formula) in values:
                continue
            if formula.stage < members.stage and members.parent is not None:
                above, slots = members.ancestors_for(formula)
                if id(formula) in above.values:
                    values[id(formula)] = above.values[id(formula)][slots]
                else:
                    pending += [(members, formula), (above, formula)]
                    above.goals.append(formula)
            elif not formula.operands:
                values[id(formula)] = members.data.columns[formula.operation][members.nodes]
            elif waiting := [
                (members, operand)
                for operand in formula.operands
                if isinstance(operand, Formula) and id(operand) not in values
            ]:
                pending += [(members, formula), *waiting]
            else:
                operands = (values.get(id(operand), operand) for operand in formula.operands)
                values[id(formula)] = formula.operation(*operands).astype(float, copy=False)
        return self.values[id(goal)]

    def ancestors_for(self, formula: Formula) -> tuple[Members, np.ndarray]:
        """The parents if they know the formula, or else its stage, and each node's slot there."""
        assert self.parent is not None
        steps = 1 if id(formula) in self.parent.values else self.stage - formula.stage
        line, parent = self._line, self.data.tree.parent
        while len(line) < steps:
            below, slots = line[-1] if line else (self, slice(None))
            assert below.parent is not None
            line.append(
                (below.parent, np.searchsorted(below.parent.nodes, parent[below.nodes])[slots])
            )
        return line[steps - 1]


_MOST_CHECKED_IN_FULL = 8


class OtherSteps(Untraceable):
    """The real run gave the trace's coefficients, but by other instructions."""


class Witnesses:
    """The real runs for one class. ``run(rule, data, position)`` makes one."""

    def __init__(self, rule: Rule, run: Callable[[Rule, TreeData, int], BlockAlgebra]) -> None:
        self._rule, self._run = rule, run

    def check(self, members: Members, is_new: bool) -> Sections:
        """The members' coefficients. An earlier trace is run only for outcomes that are new."""
        (sections, orders), count = members.evaluated(), len(members.nodes)
        trace = members.trace

        def check_at(slot: int, watch: bool = False) -> None:
            self._compare(members, sections, orders, slot, watch)

        if is_new:
            if sys.gettrace():  # a debugger or coverage tool sees no run that is watched
                self._run(self._rule, members.data, members.nodes[-1])
            check_at(count - 1, watch=True)
            small = count <= _MOST_CHECKED_IN_FULL
            for slot in range(count - 1) if small else self._check_extremes(members):
                check_at(slot)
        for pair, order in enumerate(orders):
            for outcome in (-1, 0, 1):
                if (pair, outcome) not in trace.checked and (found := order == outcome).any():
                    check_at(count - 1 - int(np.argmax(found[::-1])))
        return sections

    def _check_extremes(self, members: Members) -> list[int]:
        """Try all data at their least, and at their greatest. Return the slots still to try.

        That takes two runs, where the nodes that hold the extremes and their ancestors take many.
        """
        assert members.trace.reads is not None
        data, nodes = members.data, members.nodes
        slots: set[int] = set()
        for find in (np.argmin, np.argmax):
            at = {path: int(find(data.columns[path][nodes])) for path in members.trace.reads.whole}
            mixed = data.everywhere({path: nodes[slot] for path, slot in at.items()})
            if all(mixed.columns[path][0] == data.columns[path][nodes[-1]] for path in at):
                continue
            one = Members(members.trace, mixed, nodes[-1:], members.parent)
            try:
                self._compare(one, *one.evaluated(), slot=0, watch=False)
            except (Untraceable, InputError):  # no node need have these numbers together
                slots.update(at.values())
        return sorted(slots)

    def _compare(
        self, members: Members, sections: Sections, orders: list[np.ndarray], slot: int, watch: bool
    ) -> None:
        trace = members.trace
        watched = Watched(self._rule) if watch or trace.compares else None
        real = self._run(watched or self._rule, members.data, members.nodes[slot])
        is_same = _agrees(trace, sections, slot, real)
        if watched and not (watched.is_complete and watched.steps == trace.steps):
            line = users_line(trace.steps.stack_after(trace.steps.shared_with(watched.steps)))
            reason = f"the rule takes other steps with real numbers{line}"
            raise OtherSteps(reason) if is_same else Untraceable(reason)
        if not is_same:
            line = users_line(trace.steps.stack_after(1))
            raise Untraceable(f"the rule gives something else with real numbers{line}")
        trace.checked.update((pair, int(order[slot])) for pair, order in enumerate(orders))


def _agrees(trace: Trace, sections: Sections, slot: int, real: BlockAlgebra) -> bool:
    """Whether a trace, evaluated at one node, is what the rule gives with real numbers there."""
    if (trace.algebra.layout, trace.algebra.nonlinear) != (real.layout, real.nonlinear):
        return False
    for name, expected in real.sections.items():
        section = sections[name]
        for key in section.keys() | expected.keys():
            found, wanted = section.get(key, 0.0), expected.get(key, 0.0)
            found = found.item(slot) if isinstance(found, np.ndarray) else found
            if found != wanted and not _is_close(found, wanted):
                return False
    return True


def _is_close(found: float, wanted: float) -> bool:
    if math.isfinite(wanted):
        return abs(found - wanted) <= 1e-12 + 1e-9 * abs(wanted)
    return math.isnan(found) and math.isnan(wanted)
