"""What a node of a policy graph sees as ``parent``.

Such a node has many pasts, so it cannot see one block. It gets a *stand-in*, with a free variable
for each variable, expression and number of its predecessors' blocks. What they *offer* is the
description from which the stand-in is built.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue

from stochalm.algebra.form import State
from stochalm.algebra.tracing._marks import plain_attributes
from stochalm.errors import InputError

KEPT = "stochalm_kept"  # a block of expressions, for the numbers in Params and plain attributes


class Entry(NamedTuple):
    """One name on a block. ``kind`` is a type, and ``content`` its keys, value or inner offers."""

    name: str
    kind: type
    content: Any


Offer = tuple[Entry, ...]


def offer_of(block: Any) -> Offer:
    """Describe a block that a rule has filled, and add expressions for its other numbers."""
    entries, kept = [], {}
    for name, component in block.component_map().items():
        if component.ctype in (pyo.Var, pyo.Expression):
            entries.append(Entry(name, pyo.Var, tuple(component.keys())))
        elif component.ctype is pyo.Block:
            inner = tuple((key, offer_of(part)) for key, part in component.items())
            entries.append(Entry(name, pyo.Block, inner))
        elif component.ctype in (pyo.Set, pyo.RangeSet, pyo.SetOf):
            if not component.is_indexed() and component.isfinite():
                entries.append(Entry(name, pyo.Set, tuple(component)))
        elif component.ctype is pyo.Param:
            kept[name] = dict(component.items())
            entries.append(Entry(name, pyo.Param, tuple(kept[name])))
    for name, value in plain_attributes(block).items():
        kind = next((one for one in (dict, list, tuple) if isinstance(value, one)), float)
        values = (
            value if kind is dict else {None: value} if kind is float else dict(enumerate(value))
        )
        if values and all(map(_is_numeric, values.values())):
            kept[name] = values
            entries.append(Entry(name, kind, tuple(values)))
        elif all(one is None or isinstance(one, str | bool) for one in values.values()):
            entries.append(Entry(name, str, (kind, tuple(values.items()))))
        else:
            entries.append(Entry(name, object, None))
    if kept := {name: own for name, own in kept.items() if all(map(_is_numeric, own.values()))}:
        block.add_component(KEPT, pyo.Block())
    for name, values in kept.items():
        block.component(KEPT).add_component(name, pyo.Expression(*_index(tuple(values))))
        for key, value in values.items():
            block.component(KEPT).component(name)[key] = value
    entries = [
        Entry(one.name, object, None) if one.kind is pyo.Param and one.name not in kept else one
        for one in entries
    ]
    return tuple(sorted(entries, key=lambda entry: entry.name))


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
            setattr(block, name, _OfOnePath(name))
        elif kind is str:
            setattr(block, name, _container(content[0], dict(content[1])))
        else:
            known = {key: constants.get((prefix + name, key)) for key in content}
            _add_numbers(block, name, kind, known)


def _add_numbers(block: Any, name: str, kind: type, known: dict[Hashable, float | None]) -> None:
    owner = block
    if kind is not pyo.Var:
        if block.component(KEPT) is None:
            block.add_component(KEPT, pyo.Block())
        owner = block.component(KEPT)
    owner.add_component(name, variable := pyo.Var(*_index(tuple(known))))
    values: dict[Hashable, Any] = {}
    for key, value in known.items():
        values[key] = variable[key] if value is None else int(value) if value % 1 == 0 else value
        if value is not None:
            variable[key].fix(value)
    if kind is not pyo.Var:  # Pyomo's own setattr would take a variable for a new component
        vars(block)[name] = _container(kind, values)


def _container(kind: type, values: dict[Hashable, Any]) -> Any:
    if kind in (list, tuple):
        return kind(values.values())
    return values[None] if list(values) == [None] else values


def plain_state(state: State) -> State:
    """A state as the rule names it."""
    return state[0].replace(f"{KEPT}.", "") if KEPT in state[0] else state[0], state[1]


class _OfOnePath:
    """Takes the place of a Python object, which may differ from path to path."""

    __slots__ = ("_name",)

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"the rule uses the Python object parent.{self._name}, but on a policy graph a node "
            "has many pasts; hand numbers on in a pyo.Expression, and keep what never changes "
            "outside the rule"
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    def __iter__(self) -> Iterator[Any]:
        self._refuse()

    __call__ = __getitem__ = __bool__ = __len__ = __eq__ = __contains__ = _refuse
    __add__ = __radd__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _refuse
