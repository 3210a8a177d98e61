"""Keep one-time work out of the times: imports, and compiling or loading kernels."""

import builtins
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyomo.environ as pyo

from stochalm.bench._records import Contender
from stochalm.errors import InputError
from stochalm.methods import method_class
from stochalm.program import Program
from stochalm.trees import Tree


def warm_up(contender: Contender, comm: Any) -> None:
    """Solve tiny programs by all that the contender may come to run."""
    method, solver, ranks = contender
    tree = Tree.from_branching([max(2, ranks), 2])
    program = Program(tree.with_data({"demand": 1.0 + tree.parent % 3}), stock_rule)
    ways = [(method, solver, comm)]
    if method == "sddp":
        ways += [(method, "compiled", comm)] * (solver is None)  # It chooses by size.
    elif solver is None and "solver" in method_class(method).model_fields:  # So does this.
        ways += [("tree", None, None), ("ef", "piqp", None)]
    for method, solver, comm in ways:
        with suppress(InputError):  # The real solve will say so too.
            program.solve(method, solver=solver, comm=comm, gap=1e-2, time_limit=600)


def stock_rule(m: Any, node: Any, parent: Any) -> Any:
    """Meet the demand at each node, from what is bought there or was kept."""
    m.buy, m.keep = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(expr=m.buy + (parent.keep if parent else 0) - m.keep == node["demand"])
    return m.buy + m.keep


class Stopwatch:
    """A clock that stands still during what one-time work the warm-up has missed."""

    def __init__(self) -> None:
        self._depth, self._since, self._paused = 0, 0.0, 0.0

    def now(self) -> float:
        """Seconds since some moment, less the pauses."""
        return time.perf_counter() - self._paused

    @contextmanager
    def running(self) -> Iterator[None]:
        """Within this, imports and numba's compiler pause the clock."""
        real_import = builtins.__import__

        def timed_import(*arguments: Any, **keywords: Any) -> Any:
            modules = len(sys.modules)
            self._enter()
            try:
                return real_import(*arguments, **keywords)
            finally:
                self._leave(was_pause=len(sys.modules) > modules)

        with ExitStack() as stack:
            if "numba" in sys.modules:
                stack.enter_context(self._hearing_numba())
            builtins.__import__ = timed_import
            stack.callback(setattr, builtins, "__import__", real_import)
            yield

    def _enter(self) -> None:
        if not self._depth:
            self._since = time.perf_counter()
        self._depth += 1

    def _leave(self, *, was_pause: bool) -> None:
        self._depth -= 1
        if was_pause and not self._depth:
            self._paused += time.perf_counter() - self._since

    def _hearing_numba(self) -> Any:
        from numba.core import event

        enter, leave = self._enter, self._leave

        class Listener(event.Listener):
            def on_start(self, _: Any) -> None:
                enter()

            def on_end(self, _: Any) -> None:
                leave(was_pause=True)

        return event.install_listener("numba:compiler_lock", Listener())
