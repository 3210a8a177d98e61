"""The combinations of method, solver and rank count that a benchmark compares."""

from collections.abc import Sequence

from stochalm.bench._records import Contender
from stochalm.errors import InputError
from stochalm.methods import require_method
from stochalm.methods.extensive import BACK_ENDS

_SOLVERS_OF_EF = ("highs", "piqp")


def contenders(
    methods: Sequence[str], solvers: Sequence[str], ranks: Sequence[int]
) -> list[Contender]:
    """Every combination that has a meaning. One that would use none of an option is refused."""
    for method in methods:
        require_method(method)
    for solver in solvers:
        if solver not in BACK_ENDS:
            from stochalm.methods.extensive import find_solver

            find_solver(solver)
    if not methods:
        methods = ["ef"] if solvers else ["ef", "tree"]
        methods += ["ph"] * (max(ranks, default=1) > 1)

    found: list[Contender] = []
    for method in methods:
        if method == "ef":
            found += [Contender(method, solver, 1) for solver in solvers or _SOLVERS_OF_EF]
            continue
        own = [solver for solver in solvers if solver in BACK_ENDS and method == "ph"]
        choices: list[str | None] = [*own] or [None]
        found += [Contender(method, solver, count) for solver in choices for count in ranks or [1]]

    if unused := set(solvers) - {contender.solver for contender in found}:
        raise InputError(f"--solver {min(unused)}: none of the methods takes it; add --method ef")
    if set(ranks) - {contender.ranks for contender in found}:
        raise InputError("--ranks: ef runs on one rank; add --method ph or --method tree")
    return list(dict.fromkeys(found))
