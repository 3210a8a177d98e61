"""Record what Pyomo components hold, so as to tell later whether anything has changed."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericConstant, NumericValue

from stochalm.algebra.tracing._watch import is_library

# The objects themselves and not their ids, which Python reuses.
Marks = list[Any]

_PLAIN = (int, float, str, bytes, np.number)
_PYOMOS_OWN = frozenset(vars(pyo.Block(concrete=True)))


def same(before: Marks, after: Marks) -> bool:
    """Whether nothing has changed."""
    return len(before) == len(after) and (
        all(map(operator.is_, before, after)) or all(map(_same_mark, before, after))
    )


def _same_mark(one: Any, other: Any) -> bool:
    if isinstance(one, NumericConstant) and isinstance(other, NumericConstant):
        one, other = one.value, other.value  # Pyomo wraps a number anew once its cache is full
    return one is other or (isinstance(one, _PLAIN) and isinstance(other, _PLAIN) and one == other)


def component_marks(component: Any) -> Marks:
    """All of a component that a rule could read or change."""
    marks, ctype = [component], component.ctype
    if ctype is pyo.Var:
        for variable in component.values():
            # The public bounds are made anew at each read, and so would never be the same.
            bounds = variable._lb, variable._ub  # noqa: SLF001
            marks += variable.fixed, variable.value, *bounds, variable.domain
    elif ctype in (pyo.Constraint, pyo.Expression):
        for part in component.values():
            marks += part.active, part.expr
    elif ctype is pyo.Param and component.mutable:
        marks += _parameter_marks(component)
    elif ctype is pyo.Set:
        for part in component.values():
            marks += _contents(part) if part.isfinite() and not hasattr(part, "_sets") else ()
    elif ctype is pyo.Suffix:
        marks += component.values()
    else:
        marks += component.active, len(component) if component.is_indexed() else 1
    return marks


def _parameter_marks(parameter: Any) -> Marks:
    """Reading an entry that has only a default stores it, which must not count as a change."""
    default = parameter.default()
    is_worked_out = callable(default) and default is not pyo.Param.NoValue
    marks = [default]
    for key, part in list(parameter.items() if is_worked_out else parameter.sparse_items()):
        value = part(exception=False)
        marks += () if value is None or _same_mark(value, default) else (key, value)
    return marks


def restore_numbers(parameter: Any, marks: Marks) -> None:
    """Give each entry that holds a formula or an expression the value that it had in the marks."""
    _, default, *entries = marks
    earlier = dict(zip(entries[::2], entries[1::2], strict=True))
    for key, part in parameter.sparse_items():
        if isinstance(part(exception=False), NumericValue):
            part.set_value(earlier.get(key, default))


def entry_marks(part: Any) -> Marks:
    """What an entry of a Param, a Var or an Expression stands for in an expression."""
    if part.is_named_expression_type():
        return [part.expr]
    return [part.fixed, part.value] if part.is_variable_type() else [part(exception=False)]


def block_marks(block: Any) -> Marks:
    """All that a descendant's rule could change in a node's block."""
    if block is None:
        return []
    components, others = _parts(block)
    marks = [block.active, *_contents(others)]
    for component in components:
        marks += component_marks(component)
    return marks


def attributes(block: Any) -> Marks:
    """What the rule has kept on a block, and on those within it, besides components."""
    return _contents(_parts(block)[1])


def plain_attributes(block: Any) -> dict[str, Any]:
    """What the rule has kept on this block itself besides components, by name."""
    known = _PYOMOS_OWN.union(block.component_map())
    return {name: value for name, value in vars(block).items() if name not in known}


def _parts(block: Any) -> tuple[list[Any], list[Any]]:
    """The components of a block and of those within it, and their other attributes."""
    components, others, blocks = [], [], [block]
    for part in blocks:
        declared = part._decl  # noqa: SLF001
        for name, value in vars(part).items():
            if name in declared:
                components.append(value)
                if value.ctype is pyo.Block:
                    blocks += value.values()
            elif name not in _PYOMOS_OWN:
                others.append(value)
    return components, others


def _contents(values: Iterable[Any]) -> Marks:
    marks, opened = list(values), set()
    for value in marks:
        if isinstance(value, _PLAIN) or id(value) in opened:
            continue
        opened.add(id(value))
        if isinstance(value, dict):
            marks += *value, *value.values()
        elif isinstance(value, list | tuple | set):
            marks += value
        elif isinstance(value, np.ndarray):
            marks += value.flat if value.dtype == object else [value.tobytes()]
        elif isinstance(value, SimpleNamespace) or not is_library(type(value).__module__):
            marks += getattr(value, "__dict__", {}).values()
    return marks
