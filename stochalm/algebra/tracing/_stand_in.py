"""What a node of a policy graph sees as ``parent``.

Such a node has many pasts, so it cannot see one block. It gets a *stand-in*, with a free variable
for each variable, expression and number of its predecessors' blocks. What they *offer* is the
description from which the stand-in is built.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Hashable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple, NoReturn

import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue

from stochalm.algebra.form import State
from stochalm.algebra.tracing._marks import plain_attributes
from stochalm.errors import InputError

KEPT = "stochalm_kept"  # a block of expressions, for the numbers in Params and plain attributes


class Entry(NamedTuple):
    """One name on a block.

    ==============================  ===================================  =====================
    ``kind``                        Stands for                           ``content``
    ==============================  ===================================  =====================
    ``pyo.Var``                     a variable or an Expression          its keys
    ``dict``, ``list``, ``tuple``   numbers in a Param or an attribute   their keys
    ``pyo.Block``                   inner blocks                         their keys and offers
    ``pyo.Set``                     a set                                its members
    ``str``                         text, booleans or None               their kind and items
    ``object``                      anything else, which cannot be used  None
    ==============================  ===================================  =====================
    """

    name: str
    kind: type
    content: Any


Offer = tuple[Entry, ...]


def offer_of(block: Any) -> Offer:
    """Describe a block that a rule has filled, and add expressions for its other numbers."""
    entries = [_component_entry(name, own) for name, own in block.component_map().items()]
    entries += [_attribute_entry(name, own) for name, own in plain_attributes(block).items()]
    for name, kind, keys in entries:
        if kind not in (pyo.Var, pyo.Block, pyo.Set, str, object):
            values = _opened(getattr(block, name))[1]
            _kept(block).add_component(name, expression := pyo.Expression(*_index(keys)))
            for key in keys:
                expression[key] = values[key]
    return tuple(sorted(entries, key=lambda entry: entry.name))


def _component_entry(name: str, component: Any) -> Entry:
    ctype = component.ctype
    if ctype in (pyo.Var, pyo.Expression):
        return Entry(name, pyo.Var, tuple(component.keys()))
    if ctype is pyo.Block and not component.is_reference():
        if all(part.active for part in component.values()):
            return Entry(name, ctype, tuple((key, offer_of(own)) for key, own in component.items()))
    elif ctype in (pyo.Set, pyo.RangeSet, pyo.SetOf):
        if not component.is_indexed() and component.isfinite():
            return Entry(name, pyo.Set, tuple(component))
    elif ctype is pyo.Param and all(map(_is_numeric, component.values())):
        return Entry(name, dict, tuple(component.keys()))
    return Entry(name, object, None)


def _attribute_entry(name: str, value: Any) -> Entry:
    kind, values = _opened(value)
    if values and all(map(_is_numeric, values.values())):
        return Entry(name, kind, tuple(values))
    if all(one is None or isinstance(one, str | bool) for one in values.values()):
        return Entry(name, str, (kind, tuple(values.items())))
    return Entry(name, object, None)


def _opened(value: Any) -> tuple[type, dict[Hashable, Any]]:
    """The kind and the entries, from which ``_container`` makes the like again."""
    if isinstance(value, dict | pyo.Param):
        return dict, dict(value.items())
    if type(value) in (list, tuple):
        return type(value), dict(enumerate(value))
    return dict, {None: value}


def _container(kind: type, values: dict[Hashable, Any]) -> Any:
    if kind is not dict:
        return kind(values.values())
    return values[None] if list(values) == [None] else values


def _kept(block: Any) -> Any:
    if block.component(KEPT) is None:
        block.add_component(KEPT, pyo.Block())
    return block.component(KEPT)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, NumericValue):
        return value.is_numeric_type() and not value.is_indexed()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _index(keys: tuple[Hashable, ...]) -> list[Any]:
    if keys == (None,):
        return []
    lengths = {len(key) if isinstance(key, tuple) else 1 for key in keys}
    return [pyo.Set(initialize=keys, dimen=lengths.pop() if len(lengths) == 1 else None)]


def fill(block: Any, offer: Offer, constants: Mapping[State, float], prefix: str = "") -> None:
    """Make a block the stand-in of an offer. What has a known constant is not a free variable."""
    for name, kind, content in offer:
        if kind is pyo.Block:
            inner = pyo.Block(*_index(tuple(key for key, _ in content)))
            block.add_component(name, inner)
            for key, own in content:
                fill(inner[key], own, constants, f"{prefix}{inner[key].local_name}.")
        elif kind is pyo.Set:
            block.add_component(name, _index(content)[0])
        elif kind is object:
            setattr(block, name, _OfOnePath(prefix + name))
        elif kind is str:
            setattr(block, name, _container(content[0], dict(content[1])))
        else:
            known = {key: constants.get((prefix + name, key)) for key in content}
            _add_numbers(block, name, kind, known)
    _guard(block, _StandInBlock)


def _add_numbers(block: Any, name: str, kind: type, known: dict[Hashable, float | None]) -> None:
    owner = block if kind is pyo.Var else _kept(block)
    owner.add_component(name, variable := pyo.Var(*_index(tuple(known))))
    values: dict[Hashable, Any] = {}
    for key, value in known.items():
        values[key] = variable[key] if value is None else int(value) if value % 1 == 0 else value
        if value is not None:
            variable[key].fix(value)
        _guard(variable[key], _StandInVariable)
    if kind is not pyo.Var:  # Pyomo's own setattr would take a variable for a new component
        vars(block)[name] = _container(kind, values)


def plain_state(state: State) -> State:
    """A state as the rule names it."""
    return state[0].replace(f"{KEPT}.", "") if KEPT in state[0] else state[0], state[1]


def _refusal(use: str) -> InputError:
    return InputError(
        f"the rule uses parent.{use.replace(f'{KEPT}.', '')}, but on a policy graph a node has "
        "many pasts, and gets only their variables, Expressions and numbers; hand on what it "
        "needs as one of those, and keep what never changes outside the rule"
    )


def _is_asked_by_rule() -> bool:
    """Whether the caller's caller is the user's code, and not Pyomo or the tracer."""
    module = sys._getframe(2).f_globals.get("__name__", "")  # noqa: SLF001
    return not module.startswith(("pyomo.", "stochalm.algebra."))


def _guard(part: Any, guard: type) -> None:
    object.__setattr__(part, "__class__", _guarded_class(part.__class__, guard))


@cache
def _guarded_class(own: type, guard: type) -> type:
    return type(own.__name__, (guard, own), {"__slots__": ()})


class _StandInVariable:
    """Refuses the questions that it would answer otherwise than the variable that it stands for."""

    __slots__ = ()
    _QUESTIONS = frozenset({
        "lb", "ub", "lower", "upper", "bounds", "has_lb", "has_ub", "value", "fixed", "is_fixed",
        "domain", "is_binary", "is_integer", "is_continuous",
    })  # fmt: skip

    def __getattribute__(self: Any, name: str) -> Any:
        answer = object.__getattribute__(self, name)
        is_asked = name in _StandInVariable._QUESTIONS and _is_asked_by_rule()
        if is_asked and (name != "value" or answer is None):  # only a constant has a value
            raise _refusal(f"{self.name}.{name}")
        return answer

    def __str__(self: Any) -> str:
        if KEPT in self.name and _is_asked_by_rule():
            raise _refusal(f"{self.name} as text")
        return str(self.name)


class _StandInBlock:
    """The same for a block, whose components differ in type from those that they stand for."""

    __slots__ = ()
    _QUESTIONS = frozenset({"component_objects", "component_data_objects", "component_map"})

    def __getattribute__(self, name: str) -> Any:
        if name in _StandInBlock._QUESTIONS and _is_asked_by_rule():
            raise _refusal(name)
        return object.__getattribute__(self, name)

    def component(self: Any, name: Any) -> Any:
        found = super().component(name)  # type: ignore[misc]
        if found is None and name in vars(self):
            raise _refusal(f"component({name!r})")
        return found


class _OfOnePath:
    """Takes the place of any other object, which may differ from path to path."""

    __slots__ = ("_name",)

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise _refusal(self._name)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    def __iter__(self) -> Iterator[Any]:
        self._refuse()

    __call__ = __getitem__ = __bool__ = __len__ = __eq__ = __contains__ = _refuse
    __sub__ = __rsub__ = __truediv__ = __rtruediv__ = _refuse
    __add__ = __radd__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _refuse
