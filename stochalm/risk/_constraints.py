"""Constraints on the mean of something over the nodes of a stage, or over each node's children."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pydantic

from stochalm.algebra.form import Auxiliary, Draft, Linear
from stochalm.base import Amount, Number, ParameterError, Parameters, Share, quoted, suggestion
from stochalm.errors import InputError
from stochalm.risk._form import Form
from stochalm.risk._named import named, names_in

_Name = Annotated[str, pydantic.Field(min_length=1)]
_Target = Number | _Name | None

# Times the usual size of what is missed. Far beyond it, branch and bound proves false optima.
_LARGEST_BIG_M = 1e5


class Constraint(Parameters):
    """A cap on the mean of some function of how far ``of`` misses its target."""

    of: _Name
    stage: int | Literal["each", "leaves"]
    conditional: pydantic.StrictBool = False
    name: _Name | None = None

    _kind: ClassVar[str]
    _sides: ClassVar[tuple[str, str]] = ("at_least", "at_most")  # the keys of a floor and a cap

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
        floor, cap = self._sides
        if (getattr(self, floor) is None) == (getattr(self, cap) is None):
            raise ParameterError(f"give either {floor} or {cap}; for both, add another constraint")
        return self

    @property
    def _is_floor(self) -> bool:
        return getattr(self, self._sides[0]) is not None

    @property
    def _side(self) -> str:
        return self._sides[not self._is_floor]

    def _measured(self, form: Form, draft: Draft, name: str, miss: Linear) -> Linear:
        raise NotImplementedError

    @property
    def _cap(self) -> float:
        raise NotImplementedError

    @property
    def _sign(self) -> float:
        """Of the mean in its row, so that the price is for one more of the user's number."""
        return 1.0

    def _write(self, form: Form, name: str) -> None:
        by_stage: dict[int | None, dict[Draft, Linear]] = {}
        for draft, value in self._values(form).items():
            key = draft.group.stage if self.stage == "each" and not self.conditional else None
            miss = (self._target(form, draft) - value) * (1.0 if self._is_floor else -1.0)
            by_stage.setdefault(key, {})[draft] = self._measured(form, draft, name, miss)
        for key, values in by_stage.items():
            self._limit_mean(form, name, key, values)

    def _values(self, form: Form) -> dict[Draft, Linear]:
        chosen = [
            draft
            for draft in form.drafts[1:]
            if self.stage in ("each", draft.group.stage)
            or (self.stage == "leaves" and form.is_leaf(draft))
        ]
        if not chosen:
            last = form.tree.stages - 1
            raise ParameterError(f"the tree ends at stage {last}, counting from 0", ("stage",))
        found = {draft: _named(draft, self.of, "of") for draft in chosen}
        values = {draft: value for draft, value in found.items() if value is not None}
        if not values:
            where = {"each": "after the root", "leaves": "at the leaves"}
            raise _unknown(
                self.of, where.get(str(self.stage), f"at stage {self.stage}"), chosen, "of"
            )
        return values

    def _target(self, form: Form, draft: Draft) -> Linear:
        target = getattr(self, self._side)
        if not isinstance(target, str):
            return Linear(constant=target)
        if (found := _named(draft, target, self._side)) is None:
            node = quoted(form.tree.labels[draft.group.nodes[0]])
            raise _unknown(target, f"at node {node}", [draft], self._side)
        return found

    def _limit_mean(
        self, form: Form, name: str, key: int | None, values: dict[Draft, Linear]
    ) -> None:
        """Pass means up the tree, to the parents or to the root, and limit them there."""
        tree = form.tree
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
            if self.conditional or parent is form.root:
                cap = np.where(mass > 0, self._cap, math.inf)
                if self._sign > 0:
                    parent.row(name, mean, -math.inf, cap, key)
                else:
                    parent.row(name, mean * -1.0, -cap, math.inf, key)
                counted = True
            else:
                values[parent], reach[parent.group.nodes] = mean, mass
        if not counted and key is None:
            raise ParameterError(f"only nodes of probability 0 have {quoted(self.of)}", ("of",))


class Expectation(Constraint):
    """The expectation of a variable or expression is ``at_least``, or ``at_most``, a target.

    Args:
        of: its name, such as ``"wealth"`` or ``"hold[stocks]"``.
        stage: where it is measured: at one stage, at ``"each"`` after the root, or at the
            ``"leaves"``. The mean is over those of the nodes that have it.
        conditional: whether it must hold given each parent of those nodes, or given the root.
        at_least, at_most: a number, or the name of another variable or expression.
        name: under which ``Result.duals`` gives its price.
    """

    at_least: _Target = None
    at_most: _Target = None

    _kind = "expectation"

    def _measured(self, form: Form, draft: Draft, name: str, miss: Linear) -> Linear:
        return miss

    @property
    def _cap(self) -> float:
        return 0.0

    @property
    def _sign(self) -> float:
        return -1.0 if self._is_floor else 1.0


class IntegratedChance(Constraint):
    """The expected amount by which ``of`` is ``below``, or ``above``, a target is ``at_most`` this.

    It is convex, and needs no binaries. The other arguments are those of ``Expectation``.
    """

    below: _Target = None
    above: _Target = None
    at_most: Amount

    _kind = "integrated_chance"
    _sides = ("below", "above")

    def _measured(self, form: Form, draft: Draft, name: str, miss: Linear) -> Linear:
        label = Auxiliary(f"{name} miss")
        shortfall = draft.variable(label, 0.0)
        draft.row(label, shortfall - miss, 0.0)
        return shortfall

    @property
    def _cap(self) -> float:
        return self.at_most


class Chance(Constraint):
    """With at least this ``probability``, ``of`` is ``at_least``, or ``at_most``, a target.

    Each node gets a binary variable that lets it miss, by as much as the variables' bounds allow.
    Where those set no limit, ``big_m`` must: no plan may then miss by more. The other arguments
    are those of ``Expectation``.
    """

    at_least: _Target = None
    at_most: _Target = None
    probability: Share
    big_m: Annotated[Number, pydantic.Field(gt=0)] | None = None

    _kind = "chance"

    def _measured(self, form: Form, draft: Draft, name: str, miss: Linear) -> Linear:
        furthest = np.clip(-draft.least(miss * -1.0), 0.0, self.big_m)
        if not np.isfinite(furthest).all():
            raise ParameterError(
                f"the variables' bounds do not say how far {quoted(self.of)} can miss its target "
                f"at stage {draft.group.stage}; bound them, or give the most that it may miss by",
                ("big_m",),
            )
        if furthest.max() > (most := _LARGEST_BIG_M * form.usual_size(draft, miss)):
            raise ParameterError(
                f"{quoted(self.of)} may miss its target by {furthest.max():.3g} at stage "
                f"{draft.group.stage}, too far for a solver to tell a binary from 0; tighten the "
                f"variables' bounds, or give the most that it may miss by, well below {most:.0e}",
                ("big_m",),
            )
        label = Auxiliary(f"{name} miss")
        may_miss = draft.variable(label, 0.0, 1.0, integer=True)
        draft.row(label, may_miss * furthest - miss, 0.0)
        return may_miss

    @property
    def _cap(self) -> float:
        return 1 - self.probability


def _named(draft: Draft, name: str, key: str) -> Linear | None:
    try:
        return named(draft, name)
    except InputError as error:
        raise ParameterError(str(error), (key,)) from None


def _unknown(name: str, where: str, drafts: list[Draft], key: str) -> ParameterError:
    known = list(dict.fromkeys(own for draft in drafts for own in names_in(draft)))
    entries = [own for own in known if own.startswith(f"{name}[")]
    if entries:
        cause = f"{quoted(name)} is indexed; name one entry, such as {quoted(entries[0])}"
    else:
        cause = f"there is no variable or expression {quoted(name)} {where}; "
        cause += suggestion(name, known)
    return ParameterError(cause, (key,))
