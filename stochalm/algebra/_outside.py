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
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pyomo.core as pyo

from stochalm.algebra._marks import component_marks, same
from stochalm.algebra._watch import is_library
from stochalm.errors import InputError, _quoted

_COMPONENTS = (pyo.Param, pyo.Expression, pyo.Var, pyo.Set)
_GENERATORS = (np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random)
_SCALARS = frozenset({int, float, str, bool, bytes, type(None)})


class Outside:
    """Those components and generators, and what the components held when they were found."""

    def __init__(self, rule: Any) -> None:
        found = list(_reachable(rule))
        self._generators = [
            one
            for one in found
            if issubclass(type(one), _GENERATORS) and not isinstance(one, random.SystemRandom)
        ]
        self._marks = [(one, _marks_of(one)) for one in found if issubclass(type(one), _COMPONENTS)]

    @property
    def has_components(self) -> bool:
        """Whether there is anything that could change."""
        return bool(self._marks)

    def changed(self) -> Any:
        """The first component that holds something else now, or None."""
        return next((one for one, marks in self._marks if not same(marks, _marks_of(one))), None)

    def require_unchanged(self) -> None:
        """Refuse a rule that has changed a component."""
        if (component := self.changed()) is not None:
            raise InputError(
                f"the rule changed the {component.ctype.__name__} {_quoted(component.name)}, which "
                "is outside it and which all nodes share; create one on m, or use the node's data"
            )

    def random_state(self) -> bytes:
        """Something that changes with each random number that the rule could draw."""
        shared = np.random.get_state(legacy=False)  # noqa: NPY002
        return pickle.dumps((random.getstate(), shared, self._generators))


def _marks_of(component: Any) -> list[Any]:
    return component_marks(component) if component.is_constructed() else []


def _reachable(rule: Any) -> Iterator[Any]:
    pending, met = [rule], {}
    while pending:
        one = pending.pop()
        if type(one) not in _SCALARS and id(one) not in met:
            met[id(one)] = one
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
