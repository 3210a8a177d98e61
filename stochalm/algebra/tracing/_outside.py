"""What a rule can reach besides its arguments: Pyomo components, and random generators.

The search follows references, and does not wait for the rule to read. So it finds the same on
every MPI rank, and also what only one node reads.
"""

from __future__ import annotations

import gc
import pickle
import random
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pyomo.core as pyo

from stochalm.algebra.tracing._marks import Marks, component_marks, restore_numbers, same
from stochalm.algebra.tracing._watch import is_library
from stochalm.base import quoted

_COMPONENTS = (pyo.Param, pyo.Expression, pyo.Var, pyo.Set)
_GENERATORS = (np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random)
_SCALARS = frozenset({int, float, str, bool, bytes, type(None), np.float64, np.int64})
_CONTAINERS = frozenset({dict, list, tuple, set, frozenset})

_in_use: weakref.WeakSet[Outside] = weakref.WeakSet()


class Outside:
    """Those components and generators, and what the components held when the rule last ran."""

    def __init__(self, rule: Any) -> None:
        found = list(_reachable(rule))
        self._generators = [
            one
            for one in found
            if issubclass(type(one), _GENERATORS) and not isinstance(one, random.SystemRandom)
        ]
        self._marks = {
            id(one): (one, _marks_of(one)) for one in found if issubclass(type(one), _COMPONENTS)
        }
        self._rule, self._is_outdated = rule, False
        self.set_by_rule: str | None = None
        """A component that the rule is known to change, in words."""
        if self._marks:
            _in_use.add(self)

    @property
    def has_components(self) -> bool:
        """Whether there is anything that could change."""
        return bool(self._marks)

    def holds(self, part: Any) -> bool:
        """Whether this is one of the components, or an entry of one."""
        return hasattr(part, "parent_component") and id(part.parent_component()) in self._marks

    def is_outdated(self) -> bool:
        """Whether anything but the rule has changed a component."""
        self._is_outdated = self._is_outdated or bool(self._changed())
        return self._is_outdated

    def _changed(self) -> list[tuple[Any, Marks]]:
        return [(one, old) for one, old in self._marks.values() if not same(old, _marks_of(one))]

    @contextmanager
    def running_rule(self) -> Iterator[None]:
        """What changes within this is the rule's doing, and outdates no program of that rule."""
        alike = [one for one in list(_in_use) if one.is_of(self._rule) and not one.is_outdated()]
        try:
            yield
        finally:
            for one in alike:
                one.accept_changes()

    def is_of(self, rule: Any) -> bool:
        return rule is self._rule or (type(rule) is MethodType and rule == self._rule)

    def accept_changes(self, after_trace: bool = False) -> None:
        """Note what the rule changed. A traced run may have left formulas in Params, which go."""
        for component, marks in self._changed():
            if after_trace and component.ctype is pyo.Param and marks:
                restore_numbers(component, marks)
            self._marks[id(component)] = component, _marks_of(component)
            self.set_by_rule = self.set_by_rule or described(component)

    def random_state(self) -> tuple[Any, ...]:
        """Something that changes with each random number that the rule could draw."""
        shared = np.random.get_state(legacy=False)  # noqa: NPY002
        return random.getstate(), pickle.dumps((shared, self._generators))


def described(part: Any) -> str:
    """Such as ``the Param "price"``."""
    return f"the {part.ctype.__name__} {quoted(part.name)}"


def _marks_of(component: Any) -> list[Any]:
    return component_marks(component) if component.is_constructed() else []


def _reachable(rule: Any) -> Iterator[Any]:
    """All but plain numbers and containers. Those can be millions, so they are opened in bulk."""
    pending = [rule]
    met: dict[int, Any] = {}
    while pending:
        containers: list[Any] = []
        others: list[Any] = []
        for one in pending:
            if (kind := type(one)) not in _SCALARS and (key := id(one)) not in met:
                met[key] = one
                (containers if kind in _CONTAINERS else others).append(one)
        pending = gc.get_referents(*containers)
        for one in others:
            pending += _held_by(one)
            yield one


def _held_by(one: Any) -> list[Any]:
    kind = type(one)  # isinstance would run the code of a proxy
    if kind is FunctionType:
        own = [one.__closure__, one.__defaults__, one.__kwdefaults__, vars(one)]
        if is_library(one.__globals__.get("__name__")):
            return own
        names = set(_names_in(one.__code__))
        if names & {"globals", "eval", "exec"}:
            return [*own, one.__globals__]
        return [*own, *map(one.__globals__.get, names), *map(sys.modules.get, names)]
    if issubclass(kind, ModuleType):
        return [] if is_library(one.__name__) else list(vars(one).values())
    if issubclass(kind, type):
        return [] if is_library(one.__module__) else [*vars(one).values(), *one.__bases__]
    if issubclass(kind, np.ndarray):
        return list(one.flat) if one.dtype == object else []
    if kind is weakref.ref:
        return [one()]
    if str(kind.__module__).startswith(("stochalm.algebra.", "stochalm.trees.", "logging")):
        return []
    return gc.get_referents(one)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
