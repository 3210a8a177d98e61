"""Solve a compiled program whole, in this process: by its extensive form, or along its tree."""

from collections.abc import Callable
from typing import Any

from stochalm.algebra.form import Compiled
from stochalm.methods._outcome import Checked, Run
from stochalm.methods.extensive import solve_extensive
from stochalm.methods.interior import objection_to_tree_method

# Below this the extensive form is solved before the tree method's kernels have even loaded.
_FEWEST_COLUMNS_FOR_TREE = 12_500
_MOST_COLUMNS_FOR_SIMPLEX = 5_000
_LEAST_WEIGHT_FOR_EF = 1e-5


def choose(
    compiled: Compiled, solver: Any, run: Run, is_repeated: bool = False
) -> tuple[str, Any, str]:
    """The method and solver that should be fastest, and why.

    Among many solves the wait for the tree method's kernels is shared, so it pays sooner.
    """
    if solver is not None or compiled.nonlinear:
        return "ef", solver, "a solver was named"
    if compiled.ranks.allreduce_any(compiled.is_integer):
        return "ef", None, "the program has integer variables"
    columns = compiled.over_all_nodes([group.size * group.width for group in compiled.classes])
    is_quadratic = compiled.ranks.allreduce_any(compiled.is_quadratic)
    by_simplex = columns <= _MOST_COLUMNS_FOR_SIMPLEX and not is_quadratic
    is_small = columns < _FEWEST_COLUMNS_FOR_TREE
    back_end = "piqp" if is_quadratic or (is_small and not by_simplex) else "highs"
    if is_repeated and columns <= _MOST_COLUMNS_FOR_SIMPLEX:
        if min(group.weight.min() for group in compiled.classes) < _LEAST_WEIGHT_FOR_EF:
            return "tree", back_end, "some nodes are very unlikely"
    elif is_repeated or not is_small:
        if objection := objection_to_tree_method(compiled, run):
            return "ef", back_end, objection
        return "tree", back_end if is_small else None, "the program is large and continuous"
    return "ef", back_end, "the program is small"


def solve_repeatedly(
    compiled: Compiled, solver: str | None, run: Run, near: Checked | None = None
) -> Checked:
    """Solve one of many programs, among which the wait for the kernels is shared.

    ``near`` is the answer of a similar program.
    """
    if compiled.ranks.allreduce_any(compiled.has_convex_rows):
        from stochalm.methods._refinement import refine

        def by_tangents(relaxation: Compiled, inner: Run) -> Checked:
            return solve_repeatedly(relaxation, solver, inner)

        return refine(compiled, by_tangents, run, compiled.ranks)
    method, back_end, _ = choose(compiled, solver, run, is_repeated=True)

    def along_tree() -> Checked:
        from stochalm.methods.interior import solve_along_tree

        return solve_along_tree(compiled, run, near)

    return with_fallback(
        compiled,
        method,
        lambda: solve_extensive(compiled, back_end or "highs", run),
        along_tree,
    )


def with_fallback(
    compiled: Compiled, method: str, by_ef: Callable[[], Checked], by_tree: Callable[[], Checked]
) -> Checked:
    """Solve by ``ef`` or by ``tree``, and by the other if that fails."""
    outcome = by_ef() if method == "ef" else by_tree()
    if outcome.status != "failed" or compiled.ranks.allreduce_any(compiled.is_integer):
        return outcome
    if method == "ef":
        return outcome.falling_back("the tree method", by_tree())
    return outcome.falling_back("the extensive form", by_ef())
