"""Check that a method fits a compiled program, and run it on the ranks that there are."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stochalm.algebra.form import Compiled, require_convex
from stochalm.base import counted, quoted, suggestion, usable_cores
from stochalm.errors import InputError
from stochalm.methods import _ranks
from stochalm.methods._checkpoint import reserved
from stochalm.methods._diagnosis import crossed_bounds
from stochalm.methods._direct import choose, with_fallback
from stochalm.methods._outcome import Checked, Run
from stochalm.methods.extensive import BACK_ENDS, solve_extensive
from stochalm.parallel import RankGroup, launched_world, ranks_of
from stochalm.trees import part_of

METHODS = ("auto", "ef", "ph", "tree")
DEFAULT_GAPS = {"auto": 1e-6, "ef": 1e-6, "tree": 1e-6, "ph": 1e-4}
_MOST_THREADS = 1024  # or the cores, if there are more

_logger = logging.getLogger(__name__)


def require_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in METHODS:
        raise InputError(f"there is no method {quoted(method)}; {suggestion(method, METHODS)}")


def solve(
    compiled: Compiled,
    to_pyomo: Callable[[], Any],
    method: str,
    solver: Any,
    run: Run,
    comm: Any,
) -> Checked:
    """Solve by any method. Every rank gets the same figures, and values for the nodes it holds."""
    if share := part_of(compiled.tree):
        if comm is not None and comm != ranks_of(share).comm:
            raise InputError("the tree was shared out over another communicator; leave comm out")
        compiled = replace(compiled, ranks=ranks_of(share))
        ranks = compiled.ranks
    else:
        ranks = RankGroup(launched_world() if comm is None and method == "ph" else comm)

    if compiled.ranks.allreduce_any(compiled.has_convex_rows):
        if solver is None or solver in BACK_ENDS:
            from stochalm.methods._refinement import refine

            def by_tangents(relaxation: Compiled, inner: Run) -> Checked:
                return solve(relaxation, to_pyomo, method, solver, inner, comm)

            with ranks.together():
                return refine(compiled, by_tangents, run, ranks)
        # A Pyomo solver gets the functions themselves.
        compiled = replace(compiled, nonlinear=compiled.nonlinear or "a convex function")

    with ranks.together():
        if ranks.size > 1 and not share:
            _ranks.require_same_program(compiled, ranks)
        choice: tuple[str, ...] = ()
        if method == "auto":
            method, solver, reason = choose(compiled, solver, run)
            choice = (f"Chose {method}, since {reason}.",)
            _logger.info("%s", choice[0])
        _require_fit(compiled, method, solver, run)
        if verdict := crossed_bounds(compiled):
            outcome = Checked(verdict[0], method, "stochalm", notes=verdict[1:])
        elif method == "ph":
            outcome = _by_subtrees(compiled, method, solver, run, ranks)
        elif solver is not None and solver not in BACK_ENDS:
            outcome = _by_extensive_form(compiled, to_pyomo, solver, run, ranks)
        else:
            outcome = with_fallback(
                compiled,
                method,
                lambda: _by_extensive_form(compiled, to_pyomo, solver, run, ranks),
                lambda: _by_subtrees(compiled, "tree", None, run, ranks),
            )
    for note in outcome.notes:
        _logger.warning("%s", note)
    return outcome.after(*compiled.notes, *choice)


def _require_fit(compiled: Compiled, method: str, solver: Any, run: Run) -> None:
    through_pyomo = solver is not None and solver not in BACK_ENDS
    if compiled.nonlinear and not (method == "ef" and through_pyomo):
        raise InputError(
            f"{compiled.nonlinear} is beyond linear constraints and a quadratic objective; use "
            'method "ef" and name a Pyomo solver that takes it, such as solver="ipopt"'
        )
    if method == "tree" and compiled.is_integer:
        raise InputError('method "tree" takes no integer variables; use method "ef" or "ph"')
    if method == "tree" and solver is not None:
        raise InputError('method "tree" is its own solver; name no solver, or use method "ef"')
    if method == "ph" and through_pyomo:
        raise InputError(
            f'method "ph" solves its bundles with one of {", ".join(BACK_ENDS)}, not with '
            f"{quoted(solver)}; to_mpisppy() serves any other solver"
        )
    if method != "ph" and (run.rho or run.bundles):
        raise InputError(
            'rho and bundles are settings of method "ph"; choose it, or leave them out'
        )
    if (run.threads or 0) > (most := max(_MOST_THREADS, os.cpu_count() or 1)):
        raise InputError(
            f"threads is {run.threads:,}, but this process may use "
            f"{counted(len(usable_cores()), 'core')}; give at most {most}, or leave it out"
        )
    if not compiled.nonlinear:
        require_convex(compiled, each_node=method == "ph")


def _by_subtrees(
    compiled: Compiled, method: str, solver: Any, run: Run, ranks: RankGroup
) -> Checked:
    stage = None
    if method == "ph":
        from stochalm.methods.hedging import cutting_stage, solve_by_hedging

        stage = cutting_stage(compiled, ranks.size, run.bundles)

        def solve_share(share: Compiled) -> Checked:
            return solve_by_hedging(share, stage, solver, run)
    else:
        from stochalm.methods.interior import solve_along_tree

        def solve_share(share: Compiled) -> Checked:
            return solve_along_tree(share, run)

    with reserved(run.checkpoint, ranks):
        if ranks.size == compiled.ranks.size:
            outcome = solve_share(compiled)
        else:
            outcome = _ranks.solve_in_shares(compiled, ranks, stage, solve_share)
    return replace(outcome, ranks=ranks.size)


def _by_extensive_form(
    compiled: Compiled, to_pyomo: Callable[[], Any], solver: Any, run: Run, ranks: RankGroup
) -> Checked:
    def solve_whole(whole: Compiled) -> Checked:
        if solver is None or solver in BACK_ENDS:
            return solve_extensive(whole, solver or "highs", run)
        from stochalm.methods.extensive import find_solver, solve_model

        name, found = find_solver(solver)
        return solve_model(whole, to_pyomo(), name, found, run)

    outcome = _ranks.solve_on_first_rank(compiled, ranks, solve_whole)
    if run.checkpoint:
        outcome = outcome.after("ef keeps no checkpoint; tree and ph do.")
    if ranks.size > 1:
        outcome = outcome.after(
            f"ef ran on one of the {ranks.size} ranks; tree and ph use them all."
        )
    return outcome
