"""Hold a trace against runs of the rule with real numbers.

One real run must execute the same instructions as the traced one. That shows that the rule does
not branch on a type, since types are the same at all nodes of a class. It may still compute with
the answer to such a test, or branch on whether a comparison ``is True``. So further runs cover the
extremes of the data, and each outcome of the trace's ``pairs``. All must give its coefficients.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable

import numpy as np

from stochalm.algebra.tracing._block import BlockAlgebra, Sections
from stochalm.algebra.tracing._node import TreeData
from stochalm.algebra.tracing._rule import Rule, users_line
from stochalm.algebra.tracing._trace import Members, Trace, Untraceable
from stochalm.algebra.tracing._watch import Watched
from stochalm.errors import InputError

_MOST_CHECKED_IN_FULL = 8


class OtherSteps(Untraceable):
    """The real run gave the trace's coefficients, but by other instructions."""


class Witnesses:
    """The real runs for one class. ``run(rule, data, position)`` makes one."""

    def __init__(self, rule: Rule, run: Callable[[Rule, TreeData, int], BlockAlgebra]) -> None:
        self._rule, self._run = rule, run

    def check(self, members: Members, is_new: bool) -> Sections:
        """The members' coefficients. An earlier trace is run only for outcomes that are new."""
        (sections, orders), count = members.evaluated(), len(members.nodes)
        trace = members.trace

        def check_at(slot: int, watch: bool = False) -> None:
            self._compare(members, sections, orders, slot, watch)

        if is_new:
            if sys.gettrace():  # a debugger or coverage tool sees no run that is watched
                self._run(self._rule, members.data, members.nodes[-1])
            check_at(count - 1, watch=True)
            small = count <= _MOST_CHECKED_IN_FULL
            for slot in range(count - 1) if small else self._check_extremes(members):
                check_at(slot)
        for pair, order in enumerate(orders):
            for outcome in (-1, 0, 1):
                if (pair, outcome) not in trace.checked and (found := order == outcome).any():
                    check_at(count - 1 - int(np.argmax(found[::-1])))
        return sections

    def _check_extremes(self, members: Members) -> list[int]:
        """Try all data at their least, and at their greatest. Return the slots still to try.

        That takes two runs, where the nodes that hold the extremes and their ancestors take many.
        """
        assert members.trace.reads is not None
        data, nodes = members.data, members.nodes
        slots: set[int] = set()
        for find in (np.argmin, np.argmax):
            at = {path: int(find(data.columns[path][nodes])) for path in members.trace.reads.whole}
            mixed = data.everywhere({path: nodes[slot] for path, slot in at.items()})
            if all(mixed.columns[path][0] == data.columns[path][nodes[-1]] for path in at):
                continue
            one = Members(members.trace, mixed, nodes[-1:], members.parent)
            try:
                self._compare(one, *one.evaluated(), slot=0, watch=False)
            except (Untraceable, InputError):  # no node need have these numbers together
                slots.update(at.values())
        return sorted(slots)

    def _compare(
        self, members: Members, sections: Sections, orders: list[np.ndarray], slot: int, watch: bool
    ) -> None:
        trace = members.trace
        watched = Watched(self._rule) if watch or trace.compares else None
        real = self._run(watched or self._rule, members.data, members.nodes[slot])
        is_same = _agrees(trace, sections, slot, real)
        if watched and not (watched.is_complete and watched.steps == trace.steps):
            line = users_line(trace.steps.stack_after(trace.steps.shared_with(watched.steps)))
            reason = f"the rule takes other steps with real numbers{line}"
            raise OtherSteps(reason) if is_same else Untraceable(reason)
        if not is_same:
            line = users_line(trace.steps.stack_after(1))
            raise Untraceable(f"the rule gives something else with real numbers{line}")
        trace.checked.update((pair, int(order[slot])) for pair, order in enumerate(orders))


def _agrees(trace: Trace, sections: Sections, slot: int, real: BlockAlgebra) -> bool:
    """Whether a trace, evaluated at one node, is what the rule gives with real numbers there."""
    if (trace.algebra.layout, trace.algebra.nonlinear) != (real.layout, real.nonlinear):
        return False
    for name, expected in real.sections.items():
        section = sections[name]
        for key in section.keys() | expected.keys():
            found, wanted = section.get(key, 0.0), expected.get(key, 0.0)
            found = found.item(slot) if isinstance(found, np.ndarray) else found
            if found != wanted and not _is_close(found, wanted):
                return False
    return True


def _is_close(found: float, wanted: float) -> bool:
    if math.isfinite(wanted):
        return abs(found - wanted) <= 1e-12 + 1e-9 * abs(wanted)
    return math.isnan(found) and math.isnan(wanted)
