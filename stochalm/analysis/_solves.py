"""The many solves of an analysis: their options, their fallbacks, and the ranks that share them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from stochalm.algebra.form import Compiled, Names
from stochalm.analysis._related import Decisions, is_auxiliary, with_decisions
from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.methods import Auto, Checked, Problem, Repeated, Run, method_named, solve
from stochalm.parallel import RankGroup
from stochalm.program import Program, whole_form
from stochalm.result import Result, source_of
from stochalm.trees import is_number

_Item = TypeVar("_Item")
_Found = TypeVar("_Found")

_LIMITS = ("gap", "time_limit", "threads")
# A checkpoint, for one, would be taken for another program's.
_FOR_ONE_SOLVE = ("callback", "max_iterations", "checkpoint", "rho", "bundles")
_LEEWAY = 1e-8
_MOST_NOTES = 5
_GIVE_A_UNIT = (
    "Where amounts run to millions, the inventory rows of blocks.add_trading are hard to meet to a "
    "millionth of one unit of money; give it the fund's size as unit=, or state money in millions."
)


class Solves:
    """Solves programs within this process, with the user's arguments of ``Program.solve``."""

    def __init__(self, options: Mapping[str, Any] | None, comm: Any) -> None:
        if not isinstance(options, Mapping | None):
            raise InputError(
                f'options is {quoted(options)}; give a dict, such as {{"method": "ef"}}'
            )
        given = dict(options or {})
        method = method_named(given.pop("method", None) or "auto")
        if isinstance(method, Auto) and given.keys() & {"seed", "paths", "future_bound"}:
            method = method_named("sddp")  # as on a policy graph, where alone these are taken
        self._training: dict[str, Any] | None = None  # a policy's limit of iterations is kept
        if isinstance(method, Auto) or method.name == "sddp":
            self._training = dict(options or {}) | {"callback": None, "checkpoint": None}
        known = {"method", "solver", *_LIMITS, *_FOR_ONE_SOLVE, *type(method).model_fields}
        for key in given.keys() - known:
            if given[key] is not None:
                raise InputError(
                    f"options has no key {quoted(key)}; {suggestion(key, sorted(known))}"
                )
        self.limits = {key: given.pop(key, None) for key in _LIMITS}
        given = {key: value for key, value in given.items() if key not in _FOR_ONE_SOLVE}
        self.method = method_named(method, **given)
        # One that takes all ranks would call on those that are at other work.
        if method.name == "sddp":  # whose options mean nothing to another
            self.method = Repeated()
        elif isinstance(method, Auto) or method.takes_launched_ranks:
            self.method = Repeated(
                **{key: getattr(self.method, key) for key in Repeated.model_fields}
            )
        self.gap: float = self.limits["gap"] or self.method.default_gap
        self.ranks = RankGroup(comm)
        self._notes: dict[str, None] = {}

    @property
    def is_by_general_solver(self) -> bool:
        """Whether the user has ruled out the tree method, which gains most from large programs."""
        return "ranks" not in self.method.accepts or getattr(self.method, "names_solver", False)

    def own(self, items: Sequence[_Item]) -> Sequence[_Item]:
        """This rank's run of the items. The first rank, which shows progress, has a longest."""
        rank, size = self.ranks.rank, self.ranks.size
        return items[-(-len(items) * rank // size) : -(-len(items) * (rank + 1) // size)]

    def spread(self, work: Callable[[_Item], _Found], items: Sequence[_Item]) -> list[_Found]:
        """What the work gives for each item, on every rank. Each does a run of the items."""
        with self.ranks.together():
            by_rank = self.ranks.allgather(([work(item) for item in self.own(items)], self._notes))
        self._notes = {note: None for _, notes in by_rank for note in notes}
        return [one for found, _ in by_rank for one in found]

    def program(self, program: Program, what: str, seed: int | None = None) -> Result:
        """Solve one of the user's programs. On a graph, ``seed`` is that of the training."""
        if program.graph is None or self._training is None:
            result = program.solve(self.method, **self.limits)
        else:
            seeded: dict[str, Any] = {} if seed is None else {"seed": seed}
            result = program.solve(**self._training | seeded)
        self.note(source_of(result).outcome, what)
        return result

    def beside_policy(self) -> Solves:
        """For programs on trees that come with a policy, whose method and gap do not suit them."""
        return Solves({key: self.limits[key] for key in ("time_limit", "threads")}, self.ranks.comm)

    def related(self, compiled: Compiled, what: str, method: str | None = None) -> Checked:
        """Solve a program that has no rule. ``method`` "auto" passes over the user's choice."""
        chosen = Repeated() if method else self.method
        try:
            outcome = solve(Problem(compiled), chosen, self.run())
        except InputError as error:  # the whole can be convex where a scenario or a mean is not
            outcome = Checked("failed", chosen.name, "stochalm", notes=(f"{error}.",))
        self.note(outcome, what)
        return outcome

    def following(
        self, compiled: Compiled, taken: Decisions, what: str, method: str | None = None
    ) -> Checked:
        """Solve for the best decisions after a plan's, which meet the rows of their own nodes."""
        outcome = self.related(with_decisions(compiled, taken), what, method)
        if taken.stages and outcome.status in ("infeasible", "failed"):
            # A plan on the edge of what later nodes allow may be past it by a solver's tolerance.
            eased = self.related(with_decisions(compiled, taken, _LEEWAY), what, method)
            return eased if eased.status == "optimal" else outcome
        return outcome

    def run(self) -> Run:
        """The limits of a solve that starts now."""
        time_limit = self.limits["time_limit"] or math.inf
        return Run(self.gap, time_limit, threads=self.limits["threads"])

    def note(self, outcome: Checked, what: str) -> None:
        """Keep what went wrong in a solve, or made it fall back."""
        notes = [note for note in outcome.notes if not note.startswith(("Chose ", "Built "))]
        fell_back = any(note.startswith(("Fell back", "The tree method")) for note in notes)
        if fell_back or outcome.status in ("limit", "failed"):
            self._notes[f"In solving {what}: {' '.join(notes)}"] = None

    @property
    def notes(self) -> list[str]:
        """The first few of those, and how many more there are."""
        notes, more = list(self._notes)[:_MOST_NOTES], len(self._notes) - _MOST_NOTES
        notes += [f"{more:,} more solves fell back or stopped early."] * (more > 0)
        return notes + [_GIVE_A_UNIT] * any('"inventory[' in note for note in self._notes)


def beyond_compiled(program: Program) -> str | None:
    """Why only a Pyomo solver takes this program, if that is so."""
    compiled = whole_form(program)
    if compiled.nonlinear:
        return f"{compiled.nonlinear} is beyond linear constraints and a quadratic objective"
    if compiled.is_integer and compiled.is_quadratic:
        return "the program has both integer variables and a quadratic objective"
    return None


def checked_program(program: object, what: str) -> Program:
    """Refuse anything but a program on a whole tree or on a policy graph."""
    if not isinstance(program, Program):
        kind = "None" if program is None else f"a {type(program).__name__}"
        raise InputError(f"{what} is {kind}; it must be a stochalm.Program")
    if program.graph is None:
        whole_form(program)
    return program


def on_tree(program: Program) -> Program:
    """The program, with any policy graph unrolled."""
    return program if program.graph is None else program.with_tree(program.graph.unroll())


def is_solved(status: object) -> bool:
    """Whether a solve ended as it should: by a proof, or by a policy's statistical test."""
    return status in ("optimal", "converged")


def require_count(name: str, count: object, least: int) -> None:
    """Refuse anything but a whole number from the least up."""
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < least:
        raise InputError(f"{name} is {quoted(count)}; give a whole number from {least} up")


def require_confidence(level: Any) -> None:
    """Refuse anything but a level of confidence."""
    if not (is_number(level) and 0.5 < level < 1):
        raise InputError(
            f"the confidence is {quoted(level)}; give a fraction between 0.5 and 1, such as 0.95"
        )


def root_values(compiled: Compiled, x: np.ndarray) -> dict[str, float]:
    """The root's variables, each under the name that Pyomo gives it."""
    names = compiled.classes[0].columns
    entries = zip(names.labels(), x[: len(names)].tolist(), is_auxiliary(names), strict=True)
    return {label: value + 0.0 for label, value, is_hidden in entries if not is_hidden}


def root_of(result: Result) -> dict[str, float]:
    """The same from any result."""
    return {
        Names(((name, (key,)),)).name(0): value
        for name, entries in result.root.items()
        for key, value in (entries if isinstance(entries, dict) else {None: entries}).items()
    }


def loss(worse: float, better: float, gap: float) -> float:
    """The difference of two minima that cannot be negative, but for the solvers' tolerance."""
    difference = worse - better
    return 0.0 if -2 * gap * max(abs(worse), abs(better), 1.0) <= difference < 0 else difference
