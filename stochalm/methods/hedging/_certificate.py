"""The two sides of hedging's gap: the best feasible incumbent, and the best Lagrangian bound.

bound     sum_b P_b min (f_b(x) + w_b . x),  for any multipliers with sum_b P_b w_b = 0
incumbent    the top's decisions fixed, and every subtree's best answer to them
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stochalm.algebra.form import Compiled, Scaling
from stochalm.methods import TOLERANCE, Audit, Checked, Run, SolutionMethod, audit, solve_related
from stochalm.methods.hedging._bundles import Bundle, Cut
from stochalm.parallel import ALONE

Solved = list[Checked | None]  # for each of this rank's bundles; None for an empty one


def _rank(plan: Audit) -> tuple[bool, float]:
    return not plan.is_feasible, plan.objective


class BundleSolver:
    """Solves this rank's bundles, each from where its last program of the same kind ended."""

    def __init__(self, cut: Cut, method: SolutionMethod | None, run: Run) -> None:
        self._cut, self._method, self._run = cut, method, run
        self._threads = run.threads or cut.ranks.allgather_cores()[1]
        self._last: dict[tuple[str, int], Checked] = {}
        self.solvers: dict[str, None] = {}
        self.fallbacks = 0

    def solve(self, kind: str, program_of: Callable[[Bundle, int], Compiled]) -> Solved:
        """The outcome of each bundle's program."""
        return [
            None if own is None else self._solve_one(own, program_of(own, at), (kind, at))
            for at, own in enumerate(self._cut.bundles)
        ]

    def _solve_one(self, bundle: Bundle, program: Compiled, key: tuple[str, int]) -> Checked:
        gap = self._run.gap / 10
        run = self._run.inner(gap if program.is_integer else min(TOLERANCE, gap))
        run.threads, run.ranks = 1 if self._threads == 1 else self._run.threads, ALONE
        outcome = solve_related(program, run, self._method, self._last.get(key))
        if outcome.status == "optimal":
            self.solvers[outcome.solver] = None
            self.fallbacks += bool(outcome.notes)
            self._last[key] = outcome
        if outcome.x is None:
            return outcome
        y = outcome.y if program.rows == bundle.compiled.rows else None
        return replace(outcome, x=bundle.own_values(program, outcome.x), y=y)


class Certificate:
    """Every rank holds the same figures, and the incumbent's values for its own compiled."""

    def __init__(self, cut: Cut, scaling: Scaling, solver: BundleSolver, gap: float) -> None:
        self._cut, self._scaling, self._solver, self._ranks = cut, scaling, solver, cut.ranks
        self._is_integer = self._ranks.allreduce_any(cut.compiled.is_integer)
        self._gap = gap
        self._dust = scaling.original_x(np.full(cut.compiled.columns, 1e-8))[: cut.top_columns]
        self._tried: set[bytes] = set()
        self.incumbent: Audit | None = None
        self.nearly_optimal: Audit | None = None  # it would pass the check at a solver's tolerance
        self.bound = -np.inf
        self._duals: np.ndarray | None = None

    @property
    def objective(self) -> float:
        """Of the best incumbent."""
        return np.inf if self.incumbent is None else self.incumbent.objective

    def is_proof(self) -> bool:
        """Whether the incumbent is optimal to within the gap."""
        return self.incumbent is not None and not self.incumbent.with_bound(self.bound).fault(
            self._gap
        )

    def mean(self, values: Sequence[np.ndarray | float]) -> np.ndarray:
        """The expectation over all ranks of something of each of this rank's bundles."""
        total = np.zeros(np.shape(values[0]))
        for bundle, value in zip(self._cut.bundles, values, strict=True):
            total = total + bundle.probability * value if bundle else total
        return self._ranks.allreduce_sum(np.atleast_1d(total))

    def tops(self, solved: Solved) -> list[np.ndarray]:
        """Each bundle's decisions in the top."""
        columns = self._cut.top_columns
        return [
            np.zeros(columns) if own is None or own.x is None else own.x[:columns] for own in solved
        ]

    def first_stuck(self, solved: Solved) -> Checked | None:
        """The outcome of some bundle, on any rank, that has no solution."""
        return self._ranks.allgather_first(
            next((own for own in solved if own and own.x is None), None)
        )

    def raise_bound(self, multipliers: Sequence[np.ndarray]) -> Solved:
        """Try these multipliers."""
        drift = self.mean(multipliers)  # 0 but for rounding, which would add up
        solved = self._solver.solve("bound", lambda own, at: own.priced(multipliers[at] - drift))
        bounds = [-np.inf if own is None or own.bound is None else own.bound for own in solved]
        self.bound = max(self.bound, float(self.mean(bounds)[0]))
        return solved

    def try_together(self, solved: Solved) -> None:
        """Try the bundles' own values and duals, which prove optimality once the bundles agree.

        That serves where the average is barely infeasible, or a free variable leaves the
        Lagrangian bound infinite.
        """
        y = None
        if not self._is_integer:
            top = self._cut.top_rows
            y = self._joined(
                solved,
                "y",
                self.mean(
                    [
                        np.zeros(top) if own is None or own.y is None else own.y[:top]
                        for own in solved
                    ]
                ),
            )
        found = self.consider(self._joined(solved, "x", self.mean(self.tops(solved))), y)
        if not found.primal_fault and found.windfall <= self._gap / 100 and y is not None:
            rough = audit(self._scaling, found.x, y, self._ranks, TOLERANCE)
            if not (rough.fault(self._gap) and rough.with_bound(self.bound).fault(self._gap)):
                self.nearly_optimal = rough
        if found.bound is not None and not found.primal_fault:
            self.bound = max(self.bound, found.bound)
        if self.incumbent is not None:
            self.incumbent = replace(self.incumbent, y=found.y)
        self._duals = found.y

    def try_following(self, top: np.ndarray) -> int | None:
        """Try these decisions in the top. If some bundle cannot follow them, return its number."""
        # What solvers leave in place of 0 can make a subtree infeasible by a hair.
        top = np.where(np.abs(top) < self._dust, 0.0, top)
        if self._is_integer:
            key = np.round(top, 6).tobytes()
            if key in self._tried:
                return None
            self._tried.add(key)
        answers = self._solver.solve("incumbent", lambda own, _: own.following(top))
        stuck = [at for at, own in enumerate(answers) if own and own.x is None]
        refusing = self._ranks.allgather_first(
            self._ranks.rank * len(answers) + stuck[0] if stuck else None
        )
        if refusing is None:
            self.consider(self._joined(answers, "x", top), self._duals)
        return refusing

    def consider(self, x: np.ndarray, y: np.ndarray | None) -> Audit:
        """Keep an incumbent if it is feasible and the best so far."""
        found = audit(self._scaling, x, y, self._ranks)
        # Violations within the tolerance must not pass for a gain that is not within the gap.
        sound = not found.primal_fault and found.windfall <= self._gap / 100
        if sound and (self.incumbent is None or _rank(found) < _rank(self.incumbent)):
            self.incumbent = found
        return found

    def _joined(self, solved: Solved, kind: str, top: np.ndarray) -> np.ndarray:
        compiled = self._cut.compiled
        vector = np.zeros(compiled.columns if kind == "x" else compiled.rows)
        for bundle, outcome in zip(self._cut.bundles, solved, strict=True):
            if bundle and (own := getattr(outcome, kind)) is not None:
                (bundle.part.write_columns if kind == "x" else bundle.part.write_rows)(own, vector)
        vector[: len(top)] = top
        return vector
