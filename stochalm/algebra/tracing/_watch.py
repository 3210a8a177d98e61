"""Record the steps that a rule takes, and the values that Pyomo and formulas give to its code.

A formula refuses to show its value, but it cannot hide that it is not a float: ``type``, ``is``
and C code do not ask it. Whatever the test, a rule that acts on it executes other instructions
than it does with real numbers, so the instructions of the two runs are compared.
"""

from __future__ import annotations

import inspect
import sys
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from traceback import FrameSummary
from types import CodeType, FrameType
from typing import Any

_LIBRARIES = sys.stdlib_module_names | {
    "matplotlib", "mpi4py", "mpisppy", "networkx", "numba", "numpy", "pandas", "pydantic", "pyomo",
    "scipy", "stochalm",
}  # fmt: skip
_CALL, _RETURN = -1, -2
_roles: dict[str, str] = {}


def is_library(module: object) -> bool:
    """Whether a module of this name is known to hold none of the user's code or data."""
    return str(module).partition(".")[0] in _LIBRARIES


def _role(module: str) -> str:
    if f"{module}.".startswith("stochalm.models."):
        return "user"
    # These are meant to treat a formula and a number differently, and to the same effect.
    if f"{module}.".startswith(("pyomo.", "stochalm.", "abc.", "collections.abc.")):
        return "trusted"
    return "library" if is_library(module) else "user"


@dataclass
class Steps:
    """The bytecode that a run executed, in the user's code and in the libraries that it called."""

    offsets: array[int] = field(default_factory=lambda: array("i"))  # or _CALL, or _RETURN
    called: list[CodeType] = field(default_factory=list)

    def shared_with(self, other: Steps) -> int:
        """How many steps the two runs took alike."""
        ours, theirs = iter(self.called), iter(other.called)
        for count, (one, another) in enumerate(zip(self.offsets, other.offsets, strict=False)):
            if one != another or (one == _CALL and next(ours) != next(theirs)):
                return count
        return min(len(self.offsets), len(other.offsets))

    def stack_after(self, count: int) -> list[FrameSummary]:
        """Where the run was after so many steps."""
        stack: list[tuple[CodeType, int]] = []
        called = iter(self.called)
        for offset in self.offsets[:count]:
            if offset == _CALL:
                stack.append((next(called), 0))
            elif offset == _RETURN:
                stack.pop()
            else:
                stack[-1] = stack[-1][0], offset
        return [
            FrameSummary(code.co_filename, line, code.co_name)
            for code, offset in stack
            for start, end, line in code.co_lines()
            if start <= offset < end
        ]


class Watched:
    """A rule that records one run. A debugger or coverage tool is set aside for that run."""

    def __init__(self, rule: Callable[..., Any]) -> None:
        self._rule = rule
        self.steps = Steps()
        self.received: list[tuple[Any, int]] = []
        """What trusted code returned to the rule's, each with the number of steps until then."""
        self.is_complete = False

    def __call__(self, *arguments: Any) -> Any:
        # Within a debugger's prompt, Python calls no trace function unless it is told to.
        return sys.call_tracing(self._run, arguments)

    def _run(self, *arguments: Any) -> Any:
        offsets, called, received = self.steps.offsets, self.steps.called, self.received
        within: list[Any] = [inspect.currentframe()]
        record = offsets.append

        def on_step(frame: FrameType, event: str, _: Any) -> None:
            if event == "opcode":
                record(frame.f_lasti)
            elif event == "return":
                record(_RETURN)
                del within[-1:]  # a generator can outlive the run

        def on_return(_: FrameType, event: str, value: Any) -> None:
            if event == "return":
                received.append((value, len(offsets)))

        def on_call(frame: FrameType, _: str, __: Any) -> None:
            # Nearly all calls are Pyomo's to itself, so they must be dismissed quickly.
            module = frame.f_globals.get("__name__", "")
            if (role := _roles.get(module)) is None:
                role = _roles[module] = _role(module)
            if role != "user" and frame.f_back is not within[-1]:
                return
            frame.f_trace_lines = False
            if role == "trusted":
                frame.f_trace = on_return
                return
            frame.f_trace, frame.f_trace_opcodes = on_step, True
            record(_CALL)
            called.append(frame.f_code)
            within.append(frame)

        earlier = sys.gettrace()
        within[0].f_trace_opcodes = True  # or Python 3.12 reports those of no frame
        sys.settrace(on_call)
        try:
            return self._rule(*arguments)
        finally:
            self.is_complete = sys.gettrace() is on_call
            if sys.gettrace() in (on_call, None):  # otherwise the rule has started a debugger
                sys.settrace(earlier)
            within.clear()  # it holds this frame
