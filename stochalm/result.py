"""What a solve found, under the names that the rule gave."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.algebra.form import Compiled, Expressions, Names, NodeClass, Reported
from stochalm.base import Displayed, View, quoted, suggestion
from stochalm.errors import InputError, NoSolutionError
from stochalm.methods import Checked, Status, collected_answer
from stochalm.parallel import ranks_of
from stochalm.trees import Tree, part_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Result"]

_MOST_NODES_COLLECTED = 200_000  # on one rank, for a summary or a report

_WITHOUT_SOLUTION = {
    "infeasible": "the program is infeasible",
    "unbounded": "the program is unbounded",
    "limit": "the solve was stopped before it found a feasible plan",
    "failed": "the solve failed",
}

# The values of one class: its index, and the positions of a component's entries there.
_Reader = Callable[[int, slice], np.ndarray]


class Result(Displayed):
    """The answer of ``Program.solve``, which alone makes these."""

    def __init__(self, _solution: Solution) -> None:
        self._solution = _solution

    @property
    def status(self) -> Status:
        """``optimal`` (checked), ``infeasible``, ``unbounded``, ``limit`` or ``failed``."""
        return self._solution.outcome.status

    @property
    def has_solution(self) -> bool:
        """Whether there is a feasible plan. There may be one at ``limit`` or ``failed`` too."""
        return self._solution.outcome.x is not None

    @property
    def objective(self) -> float | None:
        """The plan's expected total, or its risk measure if there is one; None without a plan."""
        return self._solution.in_users_sense(self._solution.outcome.objective)

    @property
    def bound(self) -> float | None:
        """What no plan can beat, or None if that is not known."""
        return self._solution.in_users_sense(self._solution.outcome.bound)

    @property
    def gap(self) -> float | None:
        """The distance from objective to bound, relative to the objective."""
        return self._solution.outcome.gap

    @property
    def method(self) -> str:
        """The method that gave the answer: ``ef``, ``tree`` or ``ph``."""
        return self._solution.outcome.method

    @property
    def solver(self) -> str:
        """The solver that gave the answer, or that solved the bundles of ``ph``."""
        return self._solution.outcome.solver

    @property
    def iterations(self) -> int:
        """How many iterations that method took."""
        return self._solution.outcome.iterations

    @property
    def ranks(self) -> int:
        """How many MPI ranks shared the work."""
        return self._solution.outcome.ranks

    @property
    def seconds(self) -> dict[str, float]:
        """The wall-clock times to ``build`` and to ``solve``; a study adds its ``tree``."""
        return dict(self._solution.seconds)

    @property
    def notes(self) -> tuple[str, ...]:
        """What ``auto`` chose, every fallback, and why the status is not ``optimal``."""
        return self._solution.outcome.notes

    @property
    def tree(self) -> Tree:
        """The tree that the program was solved on."""
        return self._solution.tree

    @property
    def root(self) -> dict[str, Any]:
        """The decision now: a float for each scalar variable, and a dict for each indexed one."""
        return self._solution.root()

    def frame(self, name: str) -> pd.DataFrame:
        """A variable or ``pyo.Expression`` at every node that has it, indexed by label.

        The columns are ``stage``, ``time``, ``probability`` (of reaching the node) and one for
        each index. A scalar's column has its name.
        """
        return self._solution.frame(name)

    def duals(self, name: str) -> pd.DataFrame:
        """A constraint's prices at every node that has it, laid out as by ``frame``.

        A price is the change in the objective for one unit more on the constraint's constant
        side, per unit of the node's probability. With variables on both sides, it is for one
        unit more on the right of ``==`` or on the larger side of an inequality.
        """
        return self._solution.duals(name)

    def totals(self) -> pd.DataFrame:
        """Each scenario's ``total``, the sum of the terms along it, laid out as by ``frame``.

        A scenario of probability 0 has no costs, and so its total is NaN.
        """
        leaves = np.flatnonzero(self.tree.is_leaf)
        return node_frame(
            self.tree, leaves, ["total"], self._solution.running_totals()[None, leaves]
        )

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.9g}"
        return f"<Result: {self.status}{objective}, by {self.method} ({self.solver})>"

    def _view(self) -> View:
        import pandas as pd

        names = ("status", "objective", "bound", "gap", "method", "solver", "iterations")
        values = {
            Names(((name, (key,)),)).name(0): value
            for name, entries in (self.root if self.has_solution else {}).items()
            for key, value in (entries if isinstance(entries, dict) else {None: entries}).items()
        }
        root = {"Decision at the root": pd.Series(values).to_frame("value")} if values else {}
        return View("Result", {name: getattr(self, name) for name in names}, root, self.notes)


def solution_of(result: Result) -> Solution:
    """What a result reads from. It is for the package's other folders, and is not public."""
    return result._solution


class Solution:
    """What a result reads from: here a solve's arrays, and in a subclass its saved tables."""

    def __init__(self, compiled: Compiled, outcome: Checked, seconds: dict[str, float]) -> None:
        self.compiled, self.outcome, self.seconds = compiled, outcome, seconds
        self.tree, self.sign = compiled.tree, compiled.sign

    def root(self) -> dict[str, Any]:
        values = self.compiled.column_block(self.x, 0)[:, 0] + 0.0
        decision: dict[str, Any] = {}
        for name, keys, span in self.compiled.classes[0].columns.spans():
            entries = dict(zip(keys, values[span].tolist(), strict=True))
            decision[name] = entries[None] if keys == (None,) else entries
        return decision

    def frame(self, name: str) -> pd.DataFrame:
        x, compiled = self.x, self.compiled
        return self._table(
            name,
            "variable or expression",
            (lambda group: group.columns, lambda at, span: compiled.column_block(x, at)[span]),
            (
                lambda group: group.expressions.names if group.expressions else Names(),
                self.evaluate,
            ),
        )

    def duals(self, name: str) -> pd.DataFrame:
        self.x  # noqa: B018 (raises without a solution)
        y, compiled = self.outcome.y, self.compiled
        if y is None:
            cause = (
                "the program has integer variables"
                if compiled.is_integer
                else "the solver gave none"
            )
            raise NoSolutionError(f"there are no duals, since {cause}")

        def prices(index: int, span: slice) -> np.ndarray:
            possible = compiled.tree.path_probability[compiled.classes[index].nodes] > 0
            return np.where(possible, compiled.sign * compiled.row_block(y, index)[span], np.nan)

        return self._table(name, "constraint", (lambda group: group.rows, prices))

    @property
    def is_collectable(self) -> bool:
        part = part_of(self.tree)
        return not part or part.nodes <= _MOST_NODES_COLLECTED

    def collected(self) -> Result | None:
        """On the first rank, the result for the whole tree. All ranks must ask."""
        if not (share := part_of(self.tree)):
            return Result(self)
        ranks = ranks_of(share)
        with ranks.together():
            whole = collected_answer(replace(self.compiled, ranks=ranks), self.outcome)
        return Result(Solution(*whole, self.seconds)) if whole else None

    @property
    def x(self) -> np.ndarray:
        if self.outcome.x is None:
            cause = f"there are no values, since {_WITHOUT_SOLUTION[self.outcome.status]}."
            raise NoSolutionError(" ".join([cause, *self.outcome.notes]))
        return self.outcome.x

    def in_users_sense(self, value: float | None) -> float | None:
        return None if value is None else self.sign * float(value) + 0.0

    def running_totals(self) -> np.ndarray:
        """For each node, the sum of the rule's terms from the root down to it."""
        tree, terms = self.tree, np.zeros(len(self.tree))
        for index, group in enumerate(self.compiled.classes):
            terms[group.nodes] = self.evaluate(index, slice(0, 1), group.term())[0]
        totals = self.sign * tree.path_sum(terms) + 0.0
        return np.where(tree.path_probability > 0, totals, np.nan)

    def evaluate(self, index: int, span: slice, terms: Expressions | None = None) -> np.ndarray:
        terms = terms or self.compiled.classes[index].expressions
        assert terms is not None
        return self._reported.values(index, span, terms)

    @cached_property
    def _reported(self) -> Reported:
        return Reported(self.compiled, self.x)

    def _table(
        self, name: str, what: str, *sources: tuple[Callable[[NodeClass], Names], _Reader]
    ) -> pd.DataFrame:
        known: dict[str, None] = {}
        parts = []
        for index, group in enumerate(self.compiled.classes):
            for names_of, read in sources:
                for component, keys, span in names_of(group).spans():
                    known[component] = None
                    if component == name:
                        parts.append((group.nodes, keys, read(index, span)))
        if not parts:
            raise InputError(f"the rule has no {what} {quoted(name)}; {suggestion(name, known)}")

        tree, nodes = self.tree, np.sort(np.concatenate([part[0] for part in parts]))
        place: dict[Hashable, int] = {}
        for _, keys, _ in parts:
            for key in keys:
                place.setdefault(key, len(place))
        table = np.full((len(place), len(nodes)), np.nan)
        for members, keys, values in parts:
            rows = np.array([place[key] for key in keys], dtype=int)
            table[rows[:, None], np.searchsorted(nodes, members)] = values + 0.0

        return node_frame(tree, nodes, [name if key is None else key for key in place], table)


def node_frame(tree: Tree, nodes: np.ndarray, keys: list[Any], values: np.ndarray) -> pd.DataFrame:
    """What ``Result.frame`` returns, from a row of values for each key."""
    import pandas as pd

    if isinstance(tree.labels, range):
        labels: Any = tree.labels.start + tree.labels.step * nodes
    else:
        labels = [tree.labels[position] for position in nodes.tolist()]
    columns = [tree.stage[nodes], tree.time[nodes], tree.path_probability[nodes], *values]
    frame = pd.DataFrame(
        dict(enumerate(columns)), index=pd.Index(labels, name="node", tupleize_cols=False)
    )
    frame.columns = pd.Index(["stage", "time", "probability", *keys], tupleize_cols=False)
    return frame
