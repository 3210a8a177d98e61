"""Check that a method fits a compiled program, and run it on the ranks that there are."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stochalm._launcher import usable_cores
from stochalm._peers import Peers
from stochalm.algebra._compiled import Compiled
from stochalm.algebra._convexity import require_convex
from stochalm.errors import InputError, _counted, _quoted, _suggestion
from stochalm.solvers import _ranks
from stochalm.solvers._checkpoint import reserved
from stochalm.solvers._diagnosis import crossed_bounds
from stochalm.solvers._direct import choose, with_fallback
from stochalm.solvers._mpi import launched_world
from stochalm.solvers._outcome import Outcome, Request
from stochalm.solvers.extensive._method import BACK_ENDS, solve_extensive

METHODS = ("auto", "ef", "ph", "tree")
DEFAULT_GAPS = {"auto": 1e-6, "ef": 1e-6, "tree": 1e-6, "ph": 1e-4}
_MOST_THREADS = 1024  # or the cores, if there are more

_logger = logging.getLogger(__name__)


def require_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in METHODS:
        raise InputError(f"there is no method {_quoted(method)}; {_suggestion(method, METHODS)}")


def solve(
    compiled: Compiled,
    to_pyomo: Callable[[], Any],
    method: str,
    solver: Any,
    request: Request,
    comm: Any,
) -> Outcome:
    """Solve by any method. Every rank gets the same figures, and values for the nodes it holds."""
    if share := compiled.tree._share:
        if comm is not None and comm != share.comm:
            raise InputError("the tree was shared out over another communicator; leave comm out")
        compiled = replace(compiled, peers=Peers(share.comm))
        peers = compiled.peers
    else:
        peers = Peers(launched_world() if comm is None and method == "ph" else comm)

    if compiled.peers.any(compiled.has_curves):
        if solver is None or solver in BACK_ENDS:
            from stochalm.solvers._refinement import refine

            def by_tangents(relaxation: Compiled, inner: Request) -> Outcome:
                return solve(relaxation, to_pyomo, method, solver, inner, comm)

            with peers.together():
                return refine(compiled, by_tangents, request, peers)
        # A Pyomo solver gets the functions themselves.
        compiled = replace(compiled, nonlinear=compiled.nonlinear or "a convex function")

    with peers.together():
        if peers.size > 1 and not share:
            _ranks.require_same_program(compiled, peers)
        choice: tuple[str, ...] = ()
        if method == "auto":
            method, solver, reason = choose(compiled, solver, request)
            choice = (f"Chose {method}, since {reason}.",)
            _logger.info("%s", choice[0])
        _require_fit(compiled, method, solver, request)
        if verdict := crossed_bounds(compiled):
            outcome = Outcome(verdict[0], method, "stochalm", notes=verdict[1:])
        elif method == "ph":
            outcome = _by_subtrees(compiled, method, solver, request, peers)
        elif solver is not None and solver not in BACK_ENDS:
            outcome = _by_extensive_form(compiled, to_pyomo, solver, request, peers)
        else:
            outcome = with_fallback(
                compiled,
                method,
                lambda: _by_extensive_form(compiled, to_pyomo, solver, request, peers),
                lambda: _by_subtrees(compiled, "tree", None, request, peers),
            )
    for note in outcome.notes:
        _logger.warning("%s", note)
    return outcome.after(*compiled.notes, *choice)


def _require_fit(compiled: Compiled, method: str, solver: Any, request: Request) -> None:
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
            f"{_quoted(solver)}; to_mpisppy() serves any other solver"
        )
    if method != "ph" and (request.rho or request.bundles):
        raise InputError(
            'rho and bundles are settings of method "ph"; choose it, or leave them out'
        )
    if (request.threads or 0) > (most := max(_MOST_THREADS, os.cpu_count() or 1)):
        raise InputError(
            f"threads is {request.threads:,}, but this process may use "
            f"{_counted(len(usable_cores()), 'core')}; give at most {most}, or leave it out"
        )
    if not compiled.nonlinear:
        require_convex(compiled, each_node=method == "ph")


def _by_subtrees(
    compiled: Compiled, method: str, solver: Any, request: Request, peers: Peers
) -> Outcome:
    stage = None
    if method == "ph":
        from stochalm.solvers.hedging._bundles import cutting_stage
        from stochalm.solvers.hedging._method import solve_by_hedging

        stage = cutting_stage(compiled, peers.size, request.bundles)

        def solve_share(share: Compiled) -> Outcome:
            return solve_by_hedging(share, stage, solver, request)
    else:
        from stochalm.solvers.interior._method import solve_along_tree

        def solve_share(share: Compiled) -> Outcome:
            return solve_along_tree(share, request)

    with reserved(request.checkpoint, peers):
        if peers.size == compiled.peers.size:
            outcome = solve_share(compiled)
        else:
            outcome = _ranks.solve_in_shares(compiled, peers, stage, solve_share)
    return replace(outcome, ranks=peers.size)


def _by_extensive_form(
    compiled: Compiled, to_pyomo: Callable[[], Any], solver: Any, request: Request, peers: Peers
) -> Outcome:
    def solve_whole(whole: Compiled) -> Outcome:
        if solver is None or solver in BACK_ENDS:
            return solve_extensive(whole, solver or "highs", request)
        from stochalm.solvers.extensive._pyomo import find_solver, solve_model

        name, found = find_solver(solver)
        return solve_model(whole, to_pyomo(), name, found, request)

    outcome = _ranks.solve_on_first_rank(compiled, peers, solve_whole)
    if request.checkpoint:
        outcome = outcome.after("ef keeps no checkpoint; tree and ph do.")
    if peers.size > 1:
        outcome = outcome.after(
            f"ef ran on one of the {peers.size} ranks; tree and ph use them all."
        )
    return outcome
