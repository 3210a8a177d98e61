"""Method "auto": choose the method and the solver that should be fastest."""

from typing import ClassVar

from stochalm.methods._method import MethodWithSolver, SolutionMethod
from stochalm.methods._problem import Problem
from stochalm.methods._run import Run
from stochalm.methods._table import method_named

# Below this the extensive form is solved before the tree method's kernels have even loaded.
_FEWEST_COLUMNS_FOR_TREE = 12_500
_MOST_COLUMNS_FOR_SIMPLEX = 5_000
_LEAST_WEIGHT_FOR_EF = 1e-5
_SECONDS_TO_COMPILE = 15


class Auto(MethodWithSolver):
    """Chooses by the program's size and shape, and says why."""

    name: ClassVar[str] = "auto"
    accepts: ClassVar[frozenset[str]] = frozenset({"integers", "quadratic", "nonlinear", "ranks"})
    is_repeated: ClassVar[bool] = False

    def chosen(self, problem: Problem, run: Run) -> tuple[SolutionMethod, tuple[str, ...]]:
        name, solver, reason = self._choice(problem, run)
        options = dict(self) if self.names_solver else {"solver": solver}
        return method_named(name, **options), (f"Chose {name}, since {reason}.",) * (
            not self.is_repeated
        )

    def _choice(self, problem: Problem, run: Run) -> tuple[str, str | None, str]:
        compiled = problem.compiled
        ranks, classes = run.holders(compiled), compiled.classes
        if self.names_solver:
            return "ef", None, "a solver was named"
        if ranks.allreduce_any(compiled.is_integer):
            return "ef", None, "the program has integer variables"
        columns = ranks.allreduce_nodes([own.size * own.width for own in classes], compiled.top)
        is_quadratic = ranks.allreduce_any(compiled.is_quadratic)
        is_tiny, is_small = columns <= _MOST_COLUMNS_FOR_SIMPLEX, columns < _FEWEST_COLUMNS_FOR_TREE
        solver = "piqp" if is_quadratic or (is_small and not is_tiny) else None
        if self.is_repeated and is_tiny:
            if ranks.allreduce_any(min(own.weight.min() for own in classes) < _LEAST_WEIGHT_FOR_EF):
                return "tree", None, "some nodes are very unlikely"
        elif self.is_repeated or not is_small:
            from stochalm.methods.interior import advance, objection_to_tree_method

            objection = objection_to_tree_method(compiled, ranks, run)
            is_ready = advance.signatures or advance.is_cached
            if not objection and not is_ready and run.seconds_left < _SECONDS_TO_COMPILE:
                objection = "the tree method's kernels would not compile within the time limit"
            # Both depend on the clock, and all ranks must choose alike.
            if objection := run.ranks.allgather_first(objection):
                return "ef", solver, objection
            return "tree", None, "the program is large and continuous"
        return "ef", solver, "the program is small"


class Repeated(Auto):
    """For one of many solves, which share the wait for the tree method's kernels."""

    is_repeated: ClassVar[bool] = True
