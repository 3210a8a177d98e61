"""Judge the solvers of stage problems by HiGHS on the whole LP, with every cut as a row."""

from collections import Counter
from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from stochalm.backends.stages import INFEASIBLE, SOLVED, UNBOUNDED, StageSolver, Unsolvable
from tests.backends.stage_problems import CURVES, INF, scaled_cuts, stage_lps

STATUS = highspy.HighsModelStatus
TOLERANCE = 1e-6  # relative to 1 and the terms, in the problem's plain units


def _loaded(problem, k):
    n, cuts = problem.cost.shape[1], np.vstack([problem.cuts, problem.limits])
    rows = np.zeros((len(cuts), n + 1))
    rows[:, problem.outgoing], rows[: len(problem.cuts), n] = -cuts[:, 1:], 1
    matrix = sparse.csr_array(np.r_[np.pad(problem.matrix[k], ((0, 0), (0, 1))), rows])
    highs, future = highspy.Highs(), INF if len(problem.cuts) else 0
    options = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}
    options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.addVars(n + 1, np.append(problem.lower[k], -future), np.append(problem.upper[k], future))
    highs.changeColsCost(n + 1, np.arange(n + 1), np.append(problem.cost[k], problem.discount))
    lower = np.append(problem.row_lower[k], cuts[:, 0])
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(len(lower), lower, np.full(len(lower), INF), *entries)
    for curve in problem.curves:
        _add_tangent(highs, curve, k, 1.0)
    return highs


def _add_tangent(highs, curve, k, point):
    name, value, argument, factor = curve
    sign, _, _, function, derivative = CURVES[name]
    height, slope = (sign * factor[k] * own(point) for own in (function, derivative))
    highs.addRow(height - slope * point, INF, 2, [value, argument], [sign, -slope])


def _shortfall(curve, k, x):
    name, value, argument, factor = curve
    sign, _, _, function, _ = CURVES[name]
    return sign * (factor[k] * function(x[argument]) - x[value])


def _steepest_ray(problem, k):
    """How fast the cost can fall along a direction of size 1 that no row or bound ever stops."""
    highs = _loaded(problem, k)
    lp, n, m = highs.getLp(), highs.getNumCol(), highs.getNumRow()
    upper = np.append(problem.row_upper[k], lp.row_upper_[problem.matrix.shape[1] :])
    sides = (np.where(np.isinf(side), side, 0.0) for side in (lp.row_lower_, upper))
    bounds = (np.sign(side) * np.isinf(side) for side in (lp.col_lower_, lp.col_upper_))
    highs.changeRowsBounds(m, np.arange(m), *sides)
    highs.changeColsBounds(n, np.arange(n), *bounds)
    highs.run()
    return highs.getObjectiveValue()


def _optimum(highs, problem, k):
    """It is infinite without a solution, and NaN if HiGHS cannot tell."""
    strategies = [4, 1]
    for _ in range(200):
        highs.run()
        status = highs.getModelStatus()
        if status == STATUS.kOptimal:
            x = highs.getSolution().col_value if problem.curves else None
            if not (short := [own for own in problem.curves if _shortfall(own, k, x) > 1e-8]):
                return highs.getObjectiveValue()
            for curve in short:
                _add_tangent(highs, curve, k, x[curve[2]])
        elif status in (STATUS.kInfeasible, STATUS.kUnbounded):
            return INF if status == STATUS.kInfeasible else -INF
        elif strategies:
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", strategies.pop(0))
        else:
            break
    return np.nan


def optima(problem):
    """A row for each outcome, and a column for each state."""
    (outcomes, m, _), states = problem.matrix.shape, problem.states
    values = np.full((outcomes, len(states)), INF)
    for k in np.flatnonzero(np.all(problem.lower <= problem.upper, axis=1)):
        highs = _loaded(problem, k)
        for at, shift in enumerate(states @ problem.link[k].T):
            sides = problem.row_lower[k] - shift, problem.row_upper[k] - shift
            highs.changeRowsBounds(m, np.arange(m), *sides)
            values[k, at] = _optimum(highs, problem, k)
        # HiGHS at times calls a direction unbounded along which the cost is flat.
        if -INF in values[k] and _steepest_ray(problem, k) > -TOLERANCE:
            values[k, values[k] == -INF] = np.nan
    return values + problem.offset[:, None] + problem.link_cost @ states.T


def _answers(solver, outcomes, states, decides):
    """All at once, as a method asks. An answer that cannot be certified is None."""
    try:
        answers = solver.solve(outcomes, states, decides, in_full=True)
    except Unsolvable:
        if len(outcomes) == 1:
            return [None]
        return [
            _answers(solver, outcomes[[at]], states[[at]], decides)[0] for at in range(len(states))
        ]
    rows = [type(answers)(*row) for row in zip(*answers, strict=True)]
    for at in np.flatnonzero(answers.status == 0):  # those after one that was unbounded
        rows[at] = _answers(solver, outcomes[[at]], states[[at]], decides)[0]
    return rows


def _exceeds(excess, *terms):
    return not np.all(excess <= TOLERANCE * (1 + sum(map(np.abs, terms))))


def _fault_of_decision(problem, k, state, x):
    activity = problem.matrix[k] @ x + problem.link[k] @ state
    missed = np.maximum(problem.row_lower[k] - activity, activity - problem.row_upper[k])
    handed, (level, slope) = x[problem.outgoing], np.hsplit(problem.limits, [1])
    if _exceeds(np.maximum(problem.lower[k] - x, x - problem.upper[k]), x):
        return "misses a bound"
    if _exceeds(missed, np.abs(problem.matrix[k]) @ np.abs(x)):
        return "misses a row"
    if _exceeds(level[:, 0] + slope @ handed, np.abs(slope) @ np.abs(handed)):
        return "misses a feasibility cut"
    if any(_exceeds(_shortfall(curve, k, x), x[curve[1]]) for curve in problem.curves):
        return "misses a curve"
    return None


def _fault(problem, lp, values, k, at, answer, decides):
    """What is wrong with an answer, given the outcome's optimum at every state."""
    units, value, states = problem.units, values[at], problem.states
    if answer.status != {INF: INFEASIBLE, -INF: UNBOUNDED}.get(value, SOLVED):
        return f"has the status {answer.status}, but the optimum is {value}"
    slope = answer.slope[: states.shape[1]] * units.state / lp.state_unit
    heights, sizes = answer.level + states @ slope, np.abs(states) @ np.abs(slope)
    if answer.status == INFEASIBLE:
        unit = np.abs(slope).max(initial=0) or 1.0
        if _exceeds(heights[values < INF] / unit, sizes[values < INF] / unit):
            return "has an invalid cut, which excludes a feasible state"
        return None if heights[at] > 0 else "has a cut that allows its own state"

    x = (answer.x[: lp.width] * lp.column_unit)[:-1] / units.column
    if fault := _fault_of_decision(problem, k, states[at], x):
        return fault
    if not np.array_equal(answer.state[: len(problem.outgoing)], answer.x[problem.outgoing]):
        return "hands on another state than it decided"
    if answer.status == UNBOUNDED:
        return None
    money = units.cost * lp.cost_factor
    term = problem.offset[k] + problem.link_cost[k] @ states[at] + problem.cost[k] @ x
    futures = problem.cuts[:, 0] + problem.cuts[:, 1:] @ x[problem.outgoing]
    total = term + problem.discount * (futures.max() if len(futures) else 0)
    size = np.abs(problem.cost[k]) @ np.abs(x)
    if _exceeds(abs(total - value), value, size):
        return f"decides at a cost of {total}, but the optimum is {value}"
    if decides:
        is_off = _exceeds(abs(answer.term / money - term), term, size)
        return f"has the term {answer.term / money}, not {term}" if is_off else None
    heights, sizes, known = heights / money, sizes / money, ~np.isnan(values)
    if _exceeds((heights - values)[known], heights[known], sizes[known]):
        return f"has an invalid cut, {np.nanmax(heights - values)} above an optimum"
    # Nearly parallel cuts may put the optimum far away, but a big-M is no excuse for large terms.
    if _exceeds(value - heights[at], value, sizes[at], size / 100 * (problem.big == INF)):
        return f"has the value {heights[at]}, but the optimum is {value}"
    return None


class Trial:
    """Counts for each solver, and a line for each answer that is wrong or uncertified."""

    def __init__(self, *solvers):
        self.counts, self.faults = {name: Counter() for name in solvers}, []

    def run(self, problem, label):
        """Solve every outcome at every state, first with a few of the cuts and then with all."""
        lps, rng = stage_lps(problem), np.random.default_rng(0)
        solvers = {name: StageSolver(lps, name, str) for name in self.counts}
        few = len(problem.cuts) // 3 if problem.big == INF else len(problem.cuts)
        early = replace(problem, cuts=problem.cuts[:few], limits=problem.limits[:1])
        later = problem.cuts[few:], problem.limits[1:]
        for now, new in ((early, (early.cuts, early.limits)), (problem, later)):
            values = optima(now)
            order = rng.permutation(np.argwhere(~np.isnan(values)))
            for name, solver in solvers.items():
                solver.pool.add(scaled_cuts(problem, lps, *new))
                self.counts[name]["unknown to the oracle"] += values.size - len(order)
                for part, decides in zip(
                    np.array_split(order, 5), [False, False, True, False, False], strict=True
                ):
                    self._judge(now, solver, values, part, decides, name, label)

    def _judge(self, problem, solver, values, pairs, decides, name, label):
        lp, counts, before = solver.problems.stages[1], self.counts[name], solver.handed_over
        if not len(pairs):
            return
        states = np.zeros((len(pairs), solver.problems.states))
        scaled = problem.states * problem.units.state / lp.state_unit
        states[:, : scaled.shape[1]] = scaled[pairs[:, 1]]
        answers = _answers(solver, 1 + pairs[:, 0], states, decides)
        counts["problems"] += len(pairs)
        counts["handed over"] += min(solver.handed_over - before, len(pairs))
        for (k, at), answer in zip(pairs, answers, strict=True):
            counts[{INF: "infeasible", -INF: "unbounded"}.get(values[k, at], "optimal")] += 1
            fault = answer and _fault(problem, lp, values[k], k, at, answer, decides)
            if fault or not answer:
                counts["wrong" if answer else "uncertified"] += 1
                place = f"{label}, {name}, outcome {k}, state {at}" + ", deciding" * decides
                self.faults.append(f"{place}: {fault or 'is uncertified'}")
