"""Whether the objective of a compiled program is convex."""

import numpy as np

from stochalm.algebra.form._compiled import ALL, Compiled, NodeClass
from stochalm.algebra.form._extensive import hessian_matrix
from stochalm.errors import InputError


class NonConvex(InputError):
    """The objective is not convex."""


def precision(size: int) -> float:
    """How far double precision leaves an eigenvalue in doubt, in a matrix with a unit diagonal."""
    return 16 * size * float(np.finfo(float).eps)


def first_nonconvex_term(compiled: Compiled) -> tuple[int, int] | None:
    """The class and node of the first term that is not convex on its own."""
    for index, group in enumerate(compiled.classes):
        if len(group.quadratic) and len(slots := np.flatnonzero(least_eigenvalues(group))):
            return index, int(slots[0])
    return None


def require_convex(compiled: Compiled, each_node: bool) -> None:
    """Refuse an objective on which a local optimum could pass for the best."""
    found = first_nonconvex_term(compiled)
    if found is None:
        return
    index, slot = found
    # An ancestor's curvature may make up for a term such as x * parent.y.
    if not compiled.top and _is_convex_in_total(compiled):
        if not each_node:
            return
        raise InputError(
            f"the term of {compiled.node_name(index, slot)} is convex only together with those of "
            'other nodes, which this method would separate; use method "tree" or "ef"'
        )
    group = compiled.classes[index]
    used, (matrix,) = _matrices(group, slice(slot, slot + 1))
    column = int(used[np.argmax(np.abs(np.linalg.eigh(_scaled(matrix))[1][:, 0]))])
    eigenvalues = compiled.sign * np.linalg.eigvalsh(matrix)
    if column >= group.width:
        links = group.links[column - group.width, None]
        group = compiled.classes[list(compiled.ancestors(index, links))[-1][0]]
        column = int(links[0, 1])
    shape, sense = ("convex", "minimum") if compiled.sign > 0 else ("concave", "maximum")
    raise NonConvex(
        f'the objective is non-convex at {compiled.node_name(index, slot)}, in "'
        f'{group.columns.name(column)}": a {sense} needs {shape} quadratic terms, but their '
        f"eigenvalues run from {eigenvalues.min():.3g} to {eigenvalues.max():.3g}. Check their "
        "signs; if a covariance was rounded, give it with all its digits, or unscaled to "
        "stochalm.blocks.quadratic_form; or give to_pyomo() to a global solver"
    )


def least_eigenvalues(group: NodeClass) -> np.ndarray:
    """Of each node's quadratic terms, scaled to a unit diagonal; 0 where they are convex."""
    terms, least = group.quadratic, np.zeros(group.size)
    if np.array_equal(terms.row, terms.column):
        return least - np.any(group.values(terms.values) < 0, axis=0)
    varies = np.any(terms.values.source >= 0)
    for slots in group.chunks() if varies else [slice(0, 1)]:
        used, matrices = _matrices(group, slots)
        found = np.linalg.eigvalsh(_scaled(matrices))[:, 0]
        least[slots if varies else ALL] = np.where(found < -precision(len(used)), found, 0.0)
    return least


def _matrices(group: NodeClass, slots: slice) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have quadratic terms, and each node's symmetric matrix on them."""
    terms = group.quadratic
    used, place = np.unique([terms.row, terms.column], return_inverse=True)
    values = group.values(terms.values, slots).T
    matrices = np.zeros((len(values), len(used), len(used)))
    matrices[:, place[0], place[1]] = values / 2
    return used, matrices + matrices.transpose(0, 2, 1)


def _scaled(matrices: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("...ii->...i", matrices)
    root = np.sqrt(np.where(diagonal == 0, 1e-100, np.abs(diagonal)))
    return matrices / root[..., :, None] / root[..., None, :]


def _is_convex_in_total(compiled: Compiled) -> bool:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    hessian = hessian_matrix(compiled)
    used = np.flatnonzero(abs(hessian).sum(axis=0))
    hessian = hessian[used][:, used]
    if np.any(hessian.diagonal() <= 0):
        return False
    unit = sparse.diags_array(hessian.diagonal() ** -0.5)
    doubt = precision(int(np.diff(hessian.indptr).max()))
    shifted = (unit @ hessian @ unit + doubt * sparse.eye_array(len(used))).tocsc()
    try:
        # With diagonal pivots this is an LDL' factorisation, whose D has the eigenvalues' signs.
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0)
