"""PIQP, a proximal interior-point method, as a back end."""

from dataclasses import replace

import numpy as np
import piqp
from scipy import sparse

from stochalm.algebra.form import ExtensiveForm
from stochalm.backends._answer import Answer, Report
from stochalm.methods import Run


def solve(form: ExtensiveForm, run: Run, _: Report) -> Answer:
    """Solve a continuous program. PIQP has no time limit, so it runs to its end."""
    equal = form.row_lower == form.row_upper
    ranged = ~equal & (np.isfinite(form.row_lower) | np.isfinite(form.row_upper))
    rows = form.matrix.tocsr()
    # Equal bounds would get huge multipliers, and PIQP measures its gap against those.
    fixed = form.lower == form.upper
    fixing = sparse.eye_array(len(fixed), format="csr")[fixed]
    solver = piqp.SparseSolver()
    # Its relative tests go by the largest terms, and would let unlikely nodes pass unsolved.
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-8, 1e-12
    solver.settings.eps_duality_gap_rel = min(1e-9, run.gap / 10)
    solver.setup(
        sparse.csc_matrix(form.hessian),
        form.cost,
        sparse.csc_matrix(sparse.vstack([rows[equal], fixing])),
        np.concatenate([form.row_lower[equal], form.lower[fixed]]),
        sparse.csc_matrix(rows[ranged]),
        form.row_lower[ranged],
        form.row_upper[ranged],
        np.where(fixed, -np.inf, form.lower),
        np.where(fixed, np.inf, form.upper),
    )
    status, result = solver.solve(), solver.result
    y = np.zeros(len(equal))
    y[equal], y[ranged] = -result.y[: equal.sum()], result.z_l - result.z_u
    solver_status = status.name.removeprefix("PIQP_").replace("_", " ").lower()
    answer = Answer(solver_status, np.array(result.x), y, iterations=result.info.iter)
    return replace(answer, claim="optimal") if solver_status == "solved" else answer
