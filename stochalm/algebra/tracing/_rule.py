"""Call a user's rule, and say where it went wrong."""

import logging
import os
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr.numvalue import is_numeric_data

from stochalm.algebra.tracing._marks import block_marks, same
from stochalm.algebra.tracing._node import MissingData, Node, reader_of
from stochalm.base import quoted, suggestion
from stochalm.errors import InputError, RuleError
from stochalm.graphs import DISCOUNT

Rule = Callable[[Any, Node, Any], Any]

REMEDY_FOR_CHANGES = (
    "to restrict a variable of that block, add a constraint to m, and keep any other value on m"
)

_logger = logging.getLogger(__name__)
_notes: ContextVar[list[str]] = ContextVar("notes")
_OUR_FOLDER = str(Path(__file__).parents[1]) + os.sep
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), str(Path(pyo.__file__).parents[2]), "<frozen")


def node_term(rule: Rule, block: Any, node: Node, parent: Any) -> Any:
    """Let the rule fill the block, and return its term of the objective."""
    before = block_marks(parent)
    term = rule(block, node, parent)
    if not same(before, block_marks(parent)):
        raise InputError(
            f"the rule changed the parent's block, which its siblings share; {REMEDY_FOR_CHANGES}"
        )
    if any(True for _ in block.component_data_objects(pyo.Objective, active=True)):
        raise InputError("the rule made a pyo.Objective; return the node's term instead")
    if term is None:
        return 0.0
    is_expression = getattr(term, "is_numeric_type", bool)() and not term.is_indexed()
    if isinstance(term, bool) or not (is_expression or is_numeric_data(term)):
        raise InputError(
            f"the rule returned a {type(term).__name__}; return the node's term of the "
            "objective, or None"
        )
    if DISCOUNT in reader_of(node).data.columns:
        return node[DISCOUNT[0]][DISCOUNT[1]] * term
    return term


def real_node_term(rule: Rule, block: Any, node: Node, parent: Any) -> Any:
    """``node_term`` at a real node, which any error names."""
    try:
        return node_term(rule, block, node, parent)
    except MemoryError:
        raise
    except Exception as error:
        line = users_line(traceback.extract_tb(error.__traceback__))
        label = quoted(reader_of(node).label)
        if isinstance(error, KeyError) and (missing := _missing_data(error, rule, node, parent)):
            raise InputError(f"{missing}{line}") from None
        if isinstance(error, InputError):
            raise InputError(f"at node {label}: {error}") from None
        cause = " ".join(str(error).split())
        cause = _usual_slip(error, cause, block, parent) or f"{type(error).__name__}: {cause}"
        raise RuleError(f"the rule failed at node {label}{line}: {cause}") from error


def _missing_data(error: KeyError, rule: Rule, node: Node, parent: Any) -> MissingData | None:
    """A plain dict does not say whose it is, so the rule runs again on views that do."""
    if isinstance(error, MissingData):
        return error
    with_views = replace(reader_of(node), gives_views=True, values={})
    with suppress(Exception):
        try:
            rule(pyo.Block(concrete=True), Node(with_views), parent)
        except MissingData as missing:
            return missing
    return None


def _usual_slip(error: Exception, cause: str, block: Any, parent: Any) -> str | None:
    """The cause and remedy of a newcomer's slip, for which Pyomo's own words name no remedy."""
    if cause.startswith("Cannot convert non-constant Pyomo expression") and "to bool" in cause:
        return (
            "max, min and if cannot compare variables, which have no values yet; for max(0, x), "
            "add a variable that is at least 0 and at least x, and give it a cost, as "
            "stochalm.blocks.add_shortfall does"
        )
    if isinstance(error, AttributeError) and error.obj is not None:
        whose, owner = ("m", block) if id(error.obj) == id(block) else ("parent", parent)
        if id(error.obj) == id(owner):
            remedy = suggestion(error.name, owner.component_map())
            return f"{whose} has no {quoted(error.name)}; {remedy}"
    return None


def add_note(note: str) -> None:
    """From within a rule, say something in the notes of the program's results."""
    _notes.get([]).append(note)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """The notes of one run of a rule."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """`` (file, line 7: code)`` for the innermost frame of the rule's own code."""
    inside = [frame for frame in frames if not frame.filename.startswith(_OUR_FOLDER)]
    own = [frame for frame in inside if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    # A rule that is itself installed as a library has only library frames.
    for frame in (own or inside[:1])[-1:]:
        code = f": {frame.line}" if frame.line else ""
        return f" ({frame.filename}, line {frame.lineno}{code})"
    return ""


class _HeldLog(logging.Handler):
    """Stands in for Pyomo's handlers while any thread holds its log, and serves the others too."""

    def __init__(self) -> None:
        super().__init__()
        self.by_thread: dict[int, list[dict[tuple[str, int], logging.LogRecord]]] = {}
        self.usual = logging.Logger("pyomo")

    def emit(self, record: logging.LogRecord) -> None:
        if not (held := self.by_thread.get(threading.get_ident())):
            self.usual.handle(record)
        elif record.levelno == logging.WARNING:
            held[-1].setdefault((record.pathname, record.lineno), record)


_HELD, _HOLDING = _HeldLog(), threading.Lock()


@contextmanager
def pyomo_log_held() -> Iterator[None]:
    """Keep Pyomo off standard output: its errors are raised anyway, and warnings logged once."""
    logger, usual, thread = logging.getLogger("pyomo"), _HELD.usual, threading.get_ident()
    first_of_each: dict[tuple[str, int], logging.LogRecord] = {}
    with _HOLDING:
        if not _HELD.by_thread:
            usual.handlers, usual.propagate = logger.handlers, logger.propagate
            usual.parent, logger.handlers, logger.propagate = logger.parent, [_HELD], False
        _HELD.by_thread.setdefault(thread, []).append(first_of_each)
    try:
        yield
    finally:
        with _HOLDING:
            _HELD.by_thread[thread].pop()
            if not _HELD.by_thread[thread]:
                del _HELD.by_thread[thread]
            if not _HELD.by_thread:
                logger.handlers, logger.propagate = usual.handlers, usual.propagate
    for record in first_of_each.values():
        _logger.warning("Pyomo: %s", " ".join(record.getMessage().split()))
