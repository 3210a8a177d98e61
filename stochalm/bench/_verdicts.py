"""Which runs disagree, and which are credited with having solved their problem."""

import statistics
from itertools import permutations

from stochalm.bench._records import SOLVED, Benchmark, Contender, Problem, Run

_RELATIVE, _ABSOLUTE = 2e-6, 1e-8  # by which a plan may beat a bound through rounding
_DEFAULT_GAP = 1e-6
# A 95% interval misses once in 20 runs, and more often where totals are skewed.
_HALF_WIDTHS = 3


def judge(benchmark: Benchmark) -> None:
    """Set each problem's ``disagreements``, and each run's ``disagrees`` and ``credited``."""
    settings = benchmark.settings
    for problem in benchmark.problems:
        runs, sentences = benchmark.runs_of(problem), []
        for run in runs:
            run.disagrees = False
            run.credited = (
                run.status in SOLVED
                and run.check != "failed"
                and not run.fallback
                and run.used_ranks == run.ranks
                and (run.solve_seconds or 0.0) <= settings.time_limit
            )
        for witness, other in permutations(runs, 2):
            if claim := _refuted(witness, other, problem, settings.gap or _DEFAULT_GAP):
                witness.disagrees = other.disagrees = True
                other.credited &= witness.check != "passed"
                found = "a ray" if witness.objective is None else f"{witness.objective:.9g}"
                verb = "found" if witness.interval_low is None else "estimated"
                sentences.append(
                    f"{witness.contender.name} {verb} {found}, but {other.contender.name} says "
                    f"that {claim}."
                )
        problem.disagreements = list(dict.fromkeys(sentences))


def _refuted(witness: Run, other: Run, problem: Problem, gap: float) -> str | None:
    """The other run's claim, if what the witness found is better than that claim allows."""
    if witness.status != "unbounded" and witness.objective is None:
        return None
    low, high = witness.interval_low, witness.interval_high
    if other.status == "infeasible":
        # A policy that was stopped early may not have met the paths that it cannot follow.
        return "the program is infeasible" if low is None or witness.status in SOLVED else None
    sign = -1 if problem.sense == "max" else 1
    bound = other.bound
    if bound is None and other.status == "optimal" and other.objective is not None:
        bound = other.objective - sign * gap * abs(other.objective)
    if bound is None:
        return None
    if witness.objective is not None:
        margin = _RELATIVE * max(abs(bound), abs(witness.objective)) + _ABSOLUTE
        if low is not None and high is not None:
            margin += _HALF_WIDTHS * (high - low) / 2
        if sign * (bound - witness.objective) <= margin:
            return None
    return f"no plan beats {bound:.9g}"


def by_contender(runs: list[Run]) -> dict[Contender, list[Run]]:
    """The repeats of each contender."""
    groups: dict[Contender, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.contender, []).append(run)
    return groups


def credited_seconds(repeats: list[Run]) -> float | None:
    """The median time to solve, if every repeat is credited."""
    if not all(run.credited for run in repeats):
        return None
    return statistics.median(run.solve_seconds or 0.0 for run in repeats)


def all_is_well(runs: list[Run]) -> bool:
    """Whether every problem was solved, by every contender that takes it, and all agree."""
    ran = [run for run in runs if run.status != "refused"]
    is_each_solved = {run.problem for run in ran} == {run.problem for run in runs}
    return is_each_solved and all(run.credited and not run.disagrees for run in ran)
