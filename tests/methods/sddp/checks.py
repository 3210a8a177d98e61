"""What every solve must satisfy, given the optimum from elsewhere."""

import pytest

from stochalm import StageError

SOLVERS = ["highs", "compiled"]
SOLVERS_FOR_LONG_RUNS = [pytest.param("highs", marks=pytest.mark.slow), "compiled"]
BOUND_ROUNDING = 1e-7  # by which a bound may seem to pass the optimum, as a share of its size


def solve_with_valid_bounds(program, optimum, unit=1.0, rounding=0.0, **options):
    """Solve, and require that the bound never passed the optimum and never fell back."""
    seen, sign = [], 1 if program.sense == "min" else -1
    result = program.solve("sddp", callback=seen.append, **options)
    bounds = [sign * own.bound for own in [*seen, result] if own.bound is not None]
    slack = BOUND_ROUNDING * max(abs(optimum), unit)
    assert bounds, result.notes
    assert max(bounds) <= sign * optimum + slack + rounding
    assert bounds[-1] >= max(bounds) - slack
    return result


def check_case(case, **options):
    """A graph of up to 10,000 scenarios is solved exactly. Of any other, the bound must arrive."""
    is_small = case.graph.scenarios <= 10_000
    limits = {"gap": 1e-7, "max_iterations": 3000, "paths": 200}
    options = limits | options | {"rounding": case.rounding}
    result = solve_with_valid_bounds(case.program(), case.optimum, **options)
    assert result.bound == pytest.approx(case.optimum, rel=1e-6), result.notes
    if is_small:
        assert result.status == "optimal", result.notes
        assert result.objective == pytest.approx(case.optimum, rel=1e-6)
        assert result.interval == (result.objective, result.objective)
    else:
        low, high = result.interval
        assert result.status in ("optimal", "converged", "limit")
        assert abs(result.objective - case.optimum) <= high - low + 1e-5 * abs(case.optimum)
    return result


def check_random(case, optimum, **options):
    """``optimum`` is that of the extensive form, and None if that is infeasible."""
    options = {"gap": 1e-6, "max_iterations": 10_000, "paths": 20} | options
    if optimum is None:
        try:
            result = case.program().solve("sddp", **options)
        except StageError as error:  # one stage is so whatever state it gets
            assert "is infeasible" in str(error)
        else:
            assert (result.status, result.has_solution) == ("infeasible", False), result.notes
        return
    result = solve_with_valid_bounds(case.program(), optimum, case.unit, **options)
    assert result.status == "optimal", (case.features, result.notes)
    for value in (result.bound, result.objective):
        assert value == pytest.approx(optimum, rel=2e-6, abs=2e-6 * case.unit), case.features
