"""Find a variable or expression of a rule by its name."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from stochalm.algebra.form import CONSTANT, Column, Draft, Linear, Names, Value
from stochalm.base import quoted
from stochalm.errors import InputError


def names_in(draft: Draft) -> list[str]:
    """The names of the entries of a class's variables and expressions."""
    group = draft.group
    return [*_positions(group.columns), *_positions(_expression_names(draft))]


def named(draft: Draft, name: str) -> Linear | None:
    """The entry of this name, such as ``wealth`` or ``hold[stocks]``, if the class has it."""
    group, terms = draft.group, draft.group.expressions
    if name in (variables := _positions(group.columns)):
        return Linear({(group.stage, variables[name]): 1.0})
    row = _positions(_expression_names(draft)).get(name)
    if terms is None or row is None:
        return None
    found = _written_out(draft, row, name)
    if not all(np.isfinite(value).all() for value in (found.constant, *found.terms.values())):
        raise InputError(f"{quoted(name)} is not finite at some nodes; check the data behind it")
    return found


def _written_out(draft: Draft, row: int, name: str) -> Linear:
    """An expression in variables alone, with those of the ancestors that it refers to put in."""
    factors: dict[Column, Value] = {(draft.group.stage, ~row): 1.0}
    owner, slots, parts = draft, np.arange(draft.group.size), []
    while True:
        for reference in [one for one in factors if one[0] == owner.group.stage]:
            terms, factor = owner.group.expressions, factors.pop(reference)
            assert terms is not None
            columns = owner.columns_of(terms.links)
            for at in np.flatnonzero(terms.row == ~reference[1]).tolist():
                first, value = terms.first[at], owner.value(terms.values, at)
                value = factor * (value[slots] if isinstance(value, np.ndarray) else value)
                if terms.second[at] != CONSTANT:
                    raise InputError(f"{quoted(name)} is quadratic; name a linear expression")
                if first == CONSTANT:
                    parts.append(Linear(constant=value))
                elif columns[first][1] >= 0:
                    parts.append(Linear({columns[first]: value}))
                else:
                    factors[columns[first]] = factors.get(columns[first], 0.0) + value
        if not factors or owner.above is None:
            return Linear.sum(parts)
        owner, slots = owner.above, owner.group.parent_slot[slots]


def _expression_names(draft: Draft) -> Names:
    return draft.group.expressions.names if draft.group.expressions else Names()


@lru_cache(maxsize=8)
def _positions(names: Names) -> dict[str, int]:
    return {label: position for position, label in enumerate(names.labels())}
