"""Say why a program has no optimum, in the names that its rule gave."""

from __future__ import annotations

from collections.abc import Sequence

from stochalm.algebra.form import Compiled
from stochalm.analysis.diagnosis._conflict import Conflict, Limit, find_conflict
from stochalm.analysis.diagnosis._runaway import Move, find_runaway
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.findings import Findings
from stochalm.methods import GAP, Run
from stochalm.policy import PolicyResult
from stochalm.result import Result, solution_of
from stochalm.trees import Tree, is_number, require_whole

_MOST_NAMED = 8
_SECONDS_FOR_GIST = 10


def diagnose(result: Result, *, time_limit: float = 60) -> Findings:
    """The cause of a result's status ``infeasible`` or ``unbounded``.

    The table ``Conflict`` lists constraints and bounds that cannot all hold, though any fewer of
    them can. The table ``Runaway variables`` has a direction that improves the objective for ever.
    The one note gives the gist, or says why there is no table.

    Args:
        time_limit: in seconds, for the search.
    """
    if not isinstance(result, Result):
        raise InputError(f"this is a {type(result).__name__}; give the result of program.solve()")
    if result.status not in ("infeasible", "unbounded"):
        raise InputError(
            f'the status is "{result.status}"; only "infeasible" and "unbounded" can be diagnosed'
        )
    if isinstance(result, PolicyResult):
        stages = "stages=5" * result.graph.is_cyclic
        raise InputError(
            "the search for a cause needs a tree, and this result is of a policy graph; see its "
            f"notes, or diagnose program.with_tree(program.graph.unroll({stages})).solve()"
        )
    if not (is_number(time_limit) and time_limit > 0):
        raise InputError(f"the time limit is {quoted(time_limit)}; give seconds above 0")
    require_whole(result.tree, "diagnose")

    import pandas as pd

    tree, (rows, note) = (
        result.tree,
        _cause(solution_of(result).compiled, result.status, time_limit),
    )
    title = "Conflict" if result.status == "infeasible" else "Runaway variables"
    tables = {}
    if rows:
        nodes = [row.node for row in rows]
        table = tables[title] = pd.DataFrame(rows).drop(columns="node")
        table.insert(0, "stage", tree.stage[nodes])
        labels = [tree.labels[node] for node in nodes]
        table.index = pd.Index(labels, name="node", tupleize_cols=False)
    return Findings(
        title=f"Why the program is {result.status}",
        figures={"status": result.status},
        tables=tables,
        notes=(note,),
    )


def gist(compiled: Compiled, status: str) -> str:
    """A sentence, soon found, on why a compiled program is infeasible or unbounded."""
    return _cause(compiled, status, _SECONDS_FOR_GIST)[1]


def _cause(compiled: Compiled, status: str, seconds: float) -> tuple[Sequence[Limit | Move], str]:
    run = Run(GAP, seconds)
    if status == "infeasible":
        if conflict := find_conflict(compiled, run):
            return conflict.limits, _conflict_note(conflict, compiled.tree)
    # A constraint that the compiled form leaves out might stop any direction.
    elif not (compiled.nonlinear or compiled.has_convex_rows) and (
        moves := find_runaway(compiled, run)
    ):
        return moves, _runaway_note(moves, compiled.tree)
    return (), _in_vain(compiled, run)


def _in_vain(compiled: Compiled, run: Run) -> str:
    if not run.seconds_left:
        return f"No cause was found within {run.time_limit:g} s; try a smaller tree."
    if compiled.nonlinear:
        return f"No cause was found, since {compiled.nonlinear} is beyond this search."
    return "No cause stands out from rounding; look for numbers of very different sizes."


def _conflict_note(conflict: Conflict, tree: Tree) -> str:
    def described(limit: Limit) -> str:
        name = quoted(limit.name)
        return f"{name} {limit.sense} {limit.limit:.7g}" if limit.kind == "bound" else name

    # A list that is cut short keeps each name once, and signs of variables only if there is room.
    first = {limit.name: limit for limit in reversed(conflict.limits)}
    shown = sorted(
        conflict.limits,
        key=lambda one: (one.kind == "bound" and not one.limit, first[one.name] is not one),
    )[:_MOST_NAMED]
    listed = _by_node([(limit.node, described(limit)) for limit in shown], tree)
    whole = " in whole numbers" * conflict.needs_integers
    fewer = "" if conflict.is_irreducible else " Time ran out, so some may play no part."
    return f"These cannot hold together{whole}: {listed}{_more(conflict.limits)}.{fewer}"


def _runaway_note(moves: list[Move], tree: Tree) -> str:
    named = [
        (move.node, f"{quoted(move.name)} {'rises' if move.rate > 0 else 'falls'}")
        for move in moves[:_MOST_NAMED]
    ]
    return f"Nothing stops this gain: {_by_node(named, tree)}{_more(moves)}."


def _by_node(named: list[tuple[int, str]], tree: Tree) -> str:
    return "; ".join(
        f"at node {quoted(tree.labels[node])}, {', '.join(n for at, n in named if at == node)}"
        for node in sorted({node for node, _ in named})
    )


def _more(found: Sequence[object]) -> str:
    return f"; and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
