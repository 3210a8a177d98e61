"""Clarabel, an interior-point method for conic programs, as a back end."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from stochalm.backends._backend import Answer, Backend, Change, Limits

_CLAIMS: dict[str, Any] = {
    "Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded",
    "MaxTime": "limit",
}  # fmt: skip
_NO_LIMIT = 1e20  # from here on it drops a row


class Clarabel(Backend):
    """It takes ``A x + s = b`` with each s at 0 or above, so bounds become rows."""

    takes = frozenset({"quadratic"})

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, options)
        self.set_options(clarabel.DefaultSettings(), {})

    def solve_loaded(
        self, changes: list[Change] | None, limits: Limits, start: np.ndarray | None
    ) -> Answer:
        form, settings = self.form, clarabel.DefaultSettings()
        ours = {"verbose": False, "time_limit": limits.seconds, "max_threads": limits.threads or 0}
        self.set_options(
            settings, ours | {"tol_feas": 1e-10, "tol_gap_rel": 1e-10, "tol_gap_abs": 1e-10}
        )
        both = sparse.vstack([form.matrix, sparse.eye_array(len(form.cost))], format="csr")
        lower, upper = np.append(form.row_lower, form.lower), np.append(form.row_upper, form.upper)
        equal = lower == upper
        kinds = equal, ~equal & (upper < _NO_LIMIT), ~equal & (lower > -_NO_LIMIT)
        lines = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        sign = np.repeat([1.0, 1.0, -1.0], [kind.sum() for kind in kinds])
        zeros = int(equal.sum())
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(form.hessian)),
            form.cost,
            sparse.csc_matrix(sparse.diags_array(sign) @ both[lines]),
            sign * np.where(sign > 0, upper[lines], lower[lines]),
            [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(len(lines) - zeros)],
            settings,
        ).solve()
        status, x = str(solution.status), np.array(solution.x)
        y = np.bincount(lines, -sign * solution.z, len(lower))[: len(form.row_lower)]
        claim = _CLAIMS.get(status.removeprefix("Almost"))
        if claim in ("infeasible", "unbounded"):
            ray = y if claim == "infeasible" else x
            return Answer(claim, iterations=solution.iterations, claim=claim, ray=ray)
        return Answer(status.lower(), x, y, iterations=solution.iterations, claim=claim)
