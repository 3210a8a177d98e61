"""Constraints on the mean of something over the nodes of a stage, or over each node's children."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

from stochalm.algebra.form import CONSTANT, Auxiliary, Column, Draft, Linear, Names, Value
from stochalm.base import Amount, Number, ParameterError, Parameters, Share, quoted, suggestion
from stochalm.risk._form import Form

_Name = Annotated[str, pydantic.Field(min_length=1)]
_Target = Number | _Name | None

# Times the usual size of what is missed. Far beyond it, branch and bound proves false optima.
_LARGEST_BIG_M = 1e5


class Constraint(Parameters):
    """A cap on the mean of some function of how far ``of`` misses its target.

    Args:
        of: the name of a variable or expression, such as ``"wealth"`` or ``"hold[stocks]"``.
        stage: where it is measured: at one stage, at ``"each"`` after the root, or at the
            ``"leaves"``. The mean is over those of the nodes that have it.
        conditional: whether it must hold given each parent of those nodes, or given the root.
        name: under which ``Result.duals`` gives its price.
    """

    of: _Name
    stage: int | Literal["each", "leaves"]
    conditional: pydantic.StrictBool = False
    name: _Name | None = None

    @pydantic.field_validator("stage", mode="plain")
    @classmethod
    def _after_root(cls, stage: Any) -> Any:
        if isinstance(stage, str) and stage in ("each", "leaves"):
            return stage
        if isinstance(stage, int | np.integer) and not isinstance(stage, bool) and stage > 0:
            return int(stage)
        raise ValueError(f'{quoted(stage)} is not allowed; give 1, 2, ..., "each" or "leaves"')

    @pydantic.model_validator(mode="after")
    def _one_side(self) -> Self:
        floor, cap = _sides(self)
        if (getattr(self, floor) is None) == (getattr(self, cap) is None):
            raise ParameterError(f"give either {floor} or {cap}; for both, add another constraint")
        return self


class Expectation(Constraint):
    """The expectation of a variable or expression is ``at_least``, or ``at_most``, a target.

    Args:
        at_least, at_most: a number, or the name of another variable or expression.
    """

    at_least: _Target = None
    at_most: _Target = None


class IntegratedChance(Constraint):
    """The expected amount by which ``of`` is ``below``, or ``above``, a target is ``at_most`` this.

    It is convex, and needs no binaries.

    Args:
        below, above: a number, or the name of another variable or expression.
        at_most: the cap on the expected amount.
    """

    below: _Target = None
    above: _Target = None
    at_most: Amount


class Chance(Constraint):
    """With at least this ``probability``, ``of`` is ``at_least``, or ``at_most``, a target.

    Each node gets a binary variable that lets it miss, by as much as the variables' bounds allow.

    Args:
        at_least, at_most: a number, or the name of another variable or expression.
        probability: the least with which the target must be met.
        big_m: the most that any node may miss by. It is needed where the bounds set no limit.
    """

    at_least: _Target = None
    at_most: _Target = None
    probability: Share
    big_m: Annotated[Number, pydantic.Field(gt=0)] | None = None


KINDS = {"expectation": Expectation, "integrated-chance": IntegratedChance, "chance": Chance}


def _sides(constraint: Constraint) -> tuple[str, str]:
    """The keys of a floor and of a cap."""
    is_integrated = isinstance(constraint, IntegratedChance)
    return ("below", "above") if is_integrated else ("at_least", "at_most")


class ConstraintWriter:
    """Writes the constraint that is ``asked`` into a program, as rows of this name."""

    def __init__(self, form: Form, asked: Constraint, name: str) -> None:
        self.form, self.asked, self.name = form, asked, name
        floor, cap = _sides(asked)
        self._is_floor = getattr(asked, floor) is not None
        self._side = floor if self._is_floor else cap

    def write(self) -> None:
        by_stage: dict[int | None, dict[Draft, Linear]] = {}
        is_by_stage = self.asked.stage == "each" and not self.asked.conditional
        for draft, value in self._values().items():
            key = draft.group.stage if is_by_stage else None
            miss = (self._target(draft) - value) * (1.0 if self._is_floor else -1.0)
            by_stage.setdefault(key, {})[draft] = self._measured(draft, miss)
        for key, values in by_stage.items():
            self._limit_mean(key, values)

    def _values(self) -> dict[Draft, Linear]:
        chosen = [
            draft
            for draft in self.form.drafts[1:]
            if self.asked.stage in ("each", draft.group.stage)
            or (self.asked.stage == "leaves" and self.form.is_leaf(draft))
        ]
        if not chosen:
            last = self.form.tree.stages - 1
            raise ParameterError(f"the tree ends at stage {last}, counting from 0", ("stage",))
        found = {draft: _named(draft, self.asked.of, "of") for draft in chosen}
        values = {draft: value for draft, value in found.items() if value is not None}
        if not values:
            where = {"each": "after the root", "leaves": "at the leaves"}
            raise _unknown(
                self.asked.of,
                where.get(str(self.asked.stage), f"at stage {self.asked.stage}"),
                chosen,
                "of",
            )
        return values

    def _target(self, draft: Draft) -> Linear:
        target = getattr(self.asked, self._side)
        if not isinstance(target, str):
            return Linear(constant=target)
        if (found := _named(draft, target, self._side)) is None:
            node = quoted(self.form.tree.labels[draft.group.nodes[0]])
            raise _unknown(target, f"at node {node}", [draft], self._side)
        return found

    def _limit_mean(self, key: int | None, values: dict[Draft, Linear]) -> None:
        """Pass means up the tree, to the parents or to the root, and limit them there."""
        form, name, tree = self.form, self.name, self.form.tree
        reach = np.zeros(len(tree))  # the chance of coming to a node that counts
        for draft in values:
            reach[draft.group.nodes] = 1.0
        chance, counted = np.zeros(len(tree)), False
        label = name if key is None else f"{name} at stage {key}"
        for parent in reversed(form.drafts):
            children = {own: values[own] for own in form.below(parent) if own in values}
            if not children:
                continue
            mass = np.zeros(parent.group.size)
            for group in (child.group for child in children):
                chance[group.nodes] = tree.conditional_probability[group.nodes] * reach[group.nodes]
                mass += np.bincount(group.parent_slot, chance[group.nodes], len(mass))
            if not mass.any():
                continue
            for group in (child.group for child in children):
                chance[group.nodes] /= np.where(mass > 0, mass, 1.0)[group.parent_slot]
            mean = form.mean(label, children, chance)
            if self.asked.conditional or parent is form.root:
                cap = np.where(mass > 0, self._cap(), math.inf)
                # The row is turned so that its price is for one more of the user's number.
                if self._is_floor and isinstance(self.asked, Expectation):
                    parent.row(name, mean * -1.0, -cap, math.inf, key)
                else:
                    parent.row(name, mean, -math.inf, cap, key)
                counted = True
            else:
                values[parent], reach[parent.group.nodes] = mean, mass
        if not counted and key is None:
            raise ParameterError(
                f"only nodes of probability 0 have {quoted(self.asked.of)}", ("of",)
            )

    def _may_miss(self, draft: Draft, miss: Linear, big_m: float | None) -> Linear:
        furthest = np.clip(-draft.least(miss * -1.0), 0.0, big_m)
        if not np.isfinite(furthest).all():
            raise ParameterError(
                f"the variables' bounds do not say how far {quoted(self.asked.of)} can miss its "
                f"target at stage {draft.group.stage}; bound them, or give the most that it may "
                "miss by",
                ("big_m",),
            )
        if furthest.max() > (most := _LARGEST_BIG_M * self.form.usual_size(draft, miss)):
            raise ParameterError(
                f"{quoted(self.asked.of)} may miss its target by {furthest.max():.3g} at stage "
                f"{draft.group.stage}, too far for a solver to tell a binary from 0; tighten the "
                f"variables' bounds, or give the most that it may miss by, well below {most:.0e}",
                ("big_m",),
            )
        label = Auxiliary(f"{self.name} miss")
        may_miss = draft.variable(label, 0.0, 1.0, integer=True)
        draft.row(label, may_miss * furthest - miss, 0.0)
        return may_miss

    def _measured(self, draft: Draft, miss: Linear) -> Linear:
        """What has its mean capped: the miss, its positive part, or whether there may be one."""
        if isinstance(self.asked, Expectation):
            return miss
        if isinstance(self.asked, Chance):
            return self._may_miss(draft, miss, self.asked.big_m)
        label = Auxiliary(f"{self.name} miss")
        shortfall = draft.variable(label, 0.0)
        draft.row(label, shortfall - miss, 0.0)
        return shortfall

    def _cap(self) -> float:
        if isinstance(self.asked, Chance):
            return 1 - self.asked.probability
        return self.asked.at_most if isinstance(self.asked, IntegratedChance) else 0.0


def _unknown(name: str, where: str, drafts: list[Draft], key: str) -> ParameterError:
    known = list(dict.fromkeys(own for draft in drafts for own in _names_in(draft)))
    entries = [own for own in known if own.startswith(f"{name}[")]
    if entries:
        cause = f"{quoted(name)} is indexed; name one entry, such as {quoted(entries[0])}"
    else:
        cause = f"there is no variable or expression {quoted(name)} {where}; "
        cause += suggestion(name, known)
    return ParameterError(cause, (key,))


def _names_in(draft: Draft) -> list[str]:
    """The names of the entries of a class's variables and expressions."""
    group = draft.group
    return [*_positions(group.columns), *_positions(_expression_names(draft))]


def _named(draft: Draft, name: str, key: str) -> Linear | None:
    """The entry of this name, such as ``wealth`` or ``hold[stocks]``, if the class has it."""
    group, terms = draft.group, draft.group.expressions
    if name in (variables := _positions(group.columns)):
        return Linear({(group.stage, variables[name]): 1.0})
    row = _positions(_expression_names(draft)).get(name)
    if terms is None or row is None:
        return None
    found = _written_out(draft, row, name, key)
    if not all(np.isfinite(value).all() for value in (found.constant, *found.terms.values())):
        cause = f"{quoted(name)} is not finite at some nodes; check the data behind it"
        raise ParameterError(cause, (key,))
    return found


def _written_out(draft: Draft, row: int, name: str, key: str) -> Linear:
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
                    cause = f"{quoted(name)} is quadratic; name a linear expression"
                    raise ParameterError(cause, (key,))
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
