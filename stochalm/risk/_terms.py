"""A program's risk measure and constraints together, as a map between compiled forms."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from stochalm.algebra.form import Compiled
from stochalm.base import ParameterError, quoted, within
from stochalm.errors import InputError
from stochalm.result import Result
from stochalm.risk._constraints import Chance, Constraint
from stochalm.risk._form import Form
from stochalm.risk._measures import Measure
from stochalm.trees import require_whole


@dataclass(frozen=True)
class Terms:
    """What is asked of a plan beyond its rule."""

    risk: Measure | None
    constraints: tuple[Constraint, ...]

    @classmethod
    def checked(cls, risk: Any, constraints: Any) -> Terms:
        """The terms of a user's arguments."""
        if isinstance(risk, Constraint):
            raise InputError(f"{type(risk).__name__} is a constraint; give it in constraints=[...]")
        if risk is not None and not isinstance(risk, Measure):
            raise InputError(
                f"risk is {quoted(risk)}; give one of stochalm.risk, such as CVaR(level=0.95)"
            )
        is_list = isinstance(constraints, Iterable) and not isinstance(constraints, Constraint)
        listed = tuple(constraints) if is_list else (None,)
        if not all(isinstance(one, Constraint) for one in listed):
            raise InputError(
                "constraints must be a list of stochalm.risk's Expectation, IntegratedChance or "
                "Chance; constraints on single nodes go in the rule"
            )
        return cls(risk, listed)

    @property
    def measure(self) -> Measure | None:
        """The risk measure, unless it comes to the expectation."""
        return None if self.risk is None or self.risk._is_expectation else self.risk

    @property
    def first_reporting(self) -> int | None:
        """The first stage at which siblings are averaged, for which a rank needs them all."""
        if self.constraints:
            return 1
        return self.measure._first_reporting if self.measure else None

    def applied(self, compiled: Compiled) -> Compiled:
        """A program whose expected total is the measure, within the constraints."""
        if not (self.measure or self.constraints):
            return compiled
        if self.first_reporting:
            require_whole(compiled.tree, "nested CVaR, or a constraint on a mean or a chance,")
        form = Form(compiled, self.first_reporting)
        if self.measure:
            with within("risk"):
                _require_linear(compiled)
                self.measure._write(form)
        taken = {name for group in compiled.classes for name, _ in group.rows.components}
        given = {one.name for one in self.constraints}
        for number, constraint in enumerate(self.constraints):
            with within("constraints", number):
                name = constraint.name or _new_name(constraint, taken | given)
                if name in taken:
                    raise ParameterError(
                        f"there is a constraint {quoted(name)} already; choose another", ("name",)
                    )
                taken.add(name)
                constraint._write(form, name)
        return form.finished()

    def require_fit(self, method: str, accepts: frozenset[str]) -> None:
        """Refuse a method that the mathematics rules out."""
        if "integers" not in accepts and any(isinstance(one, Chance) for one in self.constraints):
            raise InputError(
                f'a chance constraint needs binary variables, which method "{method}" does not '
                'take; use method "ef", or an integrated chance constraint, which is convex'
            )

    def notes(self, result: Result) -> list[str]:
        """What a user should know of an answer."""
        if result.has_solution:
            return self.measure._notes(result) if self.measure else []
        if result.status != "infeasible" or not self.constraints:
            return []
        capped = any(isinstance(one, Chance) and one.big_m for one in self.constraints)
        return [
            "The constraints on means and chances may be the cause, whichever row is missed most; "
            f"try looser ones{', or a larger big_m' * capped}."
        ]


def _new_name(constraint: Constraint, taken: set[str | None]) -> str:
    stem = f"{constraint._kind}_{constraint.of}"
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)


def _require_linear(compiled: Compiled) -> None:
    if compiled.nonlinear:
        raise ParameterError(
            f"a risk measure needs a linear rule, and {compiled.nonlinear} is not linear; make it "
            "piecewise linear"
        )
    for index, group in enumerate(compiled.classes):
        if len(group.quadratic):
            raise ParameterError(
                f"the term of {compiled.node_name(index, 0)} is quadratic, and a risk measure "
                "would put it in a constraint, which no method takes; give the model or its "
                "ShortfallCost breakpoints, or write the squares with blocks.add_convex"
            )
