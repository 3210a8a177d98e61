"""Solve stage problems by the compiled simplex where it can certify them, and else by HiGHS."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.backends.stages._answers import INFEASIBLE, UNSOLVED, Answers, Unsolvable
from stochalm.backends.stages._pool import CutPool, Cuts
from stochalm.backends.stages._problems import StageLPs
from stochalm.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from stochalm.backends.stages._highs import HighsBlock

_MOST_LOADED = 2_000  # blocks in HiGHS at once
_FIRST_REACH = 10.0


def suits_compiled(problems: StageLPs) -> str | None:
    """Why the compiled simplex cannot take these problems, if it cannot."""
    return "not yet"


class StageSolver:
    """The problems, one set of cuts, and the bases that were last used. It serves one thread.

    Args:
        name: gives an outcome's place, for messages.
    """

    def __init__(self, problems: StageLPs, is_compiled: bool, name: Callable[[int], str]) -> None:
        self.problems, self._name = problems, name
        self.pool = CutPool(len(problems.graph), problems.states)
        self.reach = np.full(len(problems.graph), _FIRST_REACH)  # of the box at an unbounded node
        self.solved = self.by_highs = 0
        self.blames_future: dict[int, bool] = {}  # by outcome, of its last infeasibility
        self._blocks: dict[int, HighsBlock] = {}
        self.compiled: Any = None
        if is_compiled:
            from stochalm.backends.stages._compiled import CompiledStages

            self.compiled = CompiledStages(problems, self.pool)

    def restart(self, cuts: Cuts | None = None) -> None:
        """Forget all bases, since cuts were dropped or are now replaced by these."""
        if cuts is not None:
            self.pool.replace(cuts)
        self._blocks.clear()
        if self.compiled:
            self.compiled.forget_bases()

    def solve(
        self, outcomes: np.ndarray, states: np.ndarray, decides: bool, in_full: bool = False
    ) -> Answers:
        """Solve each outcome's problem at its incoming state. Those of a block should be adjacent.

        Args:
            decides: whether ties are broken as the policy does. The levels are then no bounds.
            in_full: whether all values and duals are wanted.
        """
        problems, sizes = self.problems, (0, 0)
        if in_full:
            used = [problems.stages[index] for index in np.unique(problems.stage_of[outcomes])]
            rows = (lp.height + len(lp.stage.group.convex_rows) for lp in used)
            sizes = max(lp.width for lp in used), max(1, *rows)
        answers = Answers.blank(len(outcomes), problems.states, *sizes)
        self.solved += len(outcomes)
        if self.compiled:
            self.compiled.solve(outcomes, states, decides, answers)
        for at in np.flatnonzero(answers.status == UNSOLVED).tolist():
            outcome = int(outcomes[at])
            block, reach = self._block(outcome), self.reach[problems.owner[outcome]]
            self.by_highs += 1
            try:
                block.solve(problems.slot_of[outcome], states[at], decides, reach, answers, at)
            except Unsolvable as error:
                raise Unsolvable(
                    f'No answer to the problem of {self._name(outcome)} could be certified; HiGHS '
                    f'said "{error}". Its numbers may span too wide a range.'
                ) from None
            except InputError as error:
                raise InputError(f"at {self._name(outcome)}, {error}") from None
            if answers.status[at] == INFEASIBLE:
                self.blames_future[outcome] = block.blames_future
        return answers

    def _block(self, outcome: int) -> HighsBlock:
        from stochalm.backends.stages._highs import HighsBlock

        problems = self.problems
        if (number := int(problems.block_of[outcome])) not in self._blocks:
            if len(self._blocks) >= _MOST_LOADED:
                self._blocks.popitem()
            node = int(problems.block_node[number])
            discount = problems.graph.structure.survival[node]
            self._blocks[number] = HighsBlock(problems.at(outcome)[0], self.pool, node, discount)
        return self._blocks[number]
