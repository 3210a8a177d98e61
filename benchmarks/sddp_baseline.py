"""A plain SDDP on HiGHS, as a careful user would write it. It uses nothing of stochalm.

Each stage is one loaded LP that keeps its basis and all its cuts, with presolve off. An iteration
is one forward path and one backward pass, which adds one cut to each stage.
"""

import gzip
import json
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse


@dataclass
class Stage:
    """In outcome k, minimise ``cost . x`` over ``lower <= x <= upper`` and

        row_lower <= matrix x + link[k] state + shift[k] <= row_upper

    where ``state`` is ``x[outgoing]`` of the stage before.
    """

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    matrix: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    link: np.ndarray
    shift: np.ndarray
    chance: np.ndarray
    outgoing: np.ndarray


@dataclass
class Problem:
    """Stages with independent outcomes. The first has only one."""

    start: np.ndarray
    stages: list[Stage]
    future_bound: float  # below the expected cost after any stage


class _Highs(highspy.Highs):
    def enableCallbacks(self):
        """The constructor calls this. None is needed, and it would print a banner."""


class _Loaded:
    def __init__(self, stage, future_bound):
        self.stage, width = stage, len(stage.cost)
        self.highs = highs = _Highs()
        for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
            highs.setOptionValue(option, value)
        highs.addVars(width, stage.lower, stage.upper)
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), stage.cost)
        if future_bound is not None:
            highs.addCol(1.0, future_bound, np.inf, 0, [], [])

        # The rows whose sides move come first, so that one slice reads their prices.
        moves = stage.link.any(axis=(0, 2)) | np.ptp(stage.shift, axis=0).astype(bool)
        order = np.argsort(~moves, kind="stable")
        rows = sparse.csr_array(stage.matrix[order])
        sides = [(side - stage.shift[0])[order] for side in (stage.row_lower, stage.row_upper)]
        highs.addRows(len(order), *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        self.moving = np.arange(moves.sum(), dtype=np.int32)
        self.link = stage.link[:, moves]
        self.lower = (stage.row_lower - stage.shift)[:, moves]
        self.upper = (stage.row_upper - stage.shift)[:, moves]
        self.cut_columns = np.append(stage.outgoing, width).astype(np.int32)

    def _solve(self, lower, upper):
        highs = self.highs
        highs.changeRowsBounds(len(lower), self.moving, lower, upper)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
            if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise RuntimeError(f"a stage of the baseline ended as {status}")
        return highs.getSolution()

    def decide(self, state, outcome):
        moved = self.link[outcome] @ state
        solution = self._solve(self.lower[outcome] - moved, self.upper[outcome] - moved)
        return np.array(solution.col_value)

    def expected(self, state):
        """The expected value of this stage and all later ones, and its slope in the state."""
        moved, count = self.link @ state, len(self.moving)
        values, prices = [], []
        for lower, upper in zip(self.lower - moved, self.upper - moved, strict=True):
            prices.append(self._solve(lower, upper).row_dual[:count])
            values.append(self.highs.getObjectiveValue())
        chance = self.stage.chance
        return chance @ values, -np.einsum("k,kr,krs->s", chance, prices, self.link)

    def add_cut(self, state, value, slope):
        columns = self.cut_columns
        self.highs.addRow(
            value - slope @ state, np.inf, len(columns), columns, np.append(-slope, 1)
        )


class Baseline:
    def __init__(self, problem, seed=0):
        self.random, self.start = np.random.default_rng(seed), problem.start
        self.nodes = [_Loaded(stage, problem.future_bound) for stage in problem.stages[:-1]]
        self.nodes.append(_Loaded(problem.stages[-1], None))
        self.solved = 0

    def _draw(self, paths):
        """For each path, the outcome of each stage after the first."""
        chances = [node.stage.chance for node in self.nodes[1:]]
        return np.array([self.random.choice(len(p), paths, p=p) for p in chances]).T.tolist()

    def train(self, iterations):
        """Iterate, and return the bound."""
        root, *later = self.nodes
        for path in self._draw(iterations):
            states = [root.decide(self.start, 0)[root.stage.outgoing]]
            for node, outcome in zip(later[:-1], path, strict=False):
                states.append(node.decide(states[-1], outcome)[node.stage.outgoing])
            for at in reversed(range(len(later))):
                self.nodes[at].add_cut(states[at], *later[at].expected(states[at]))
        self.solved += iterations * sum(1 + len(node.stage.chance) for node in later)
        return float(root.expected(self.start)[0])

    def simulate(self, paths):
        """The total cost of each of so many new paths."""
        root, *later = self.nodes
        first = root.decide(self.start, 0)
        totals = np.full(paths, root.stage.cost @ first[: len(root.stage.cost)])
        states = [first[root.stage.outgoing]] * paths
        for node, outcomes in zip(later, zip(*self._draw(paths), strict=True), strict=True):
            x = np.array([node.decide(*pair) for pair in zip(states, outcomes, strict=True)])
            totals += x[:, : len(node.stage.cost)] @ node.stage.cost
            states = x[:, node.stage.outgoing]
        return totals


def read_sof(path, future_bound):
    """A gzipped StochOptFormat 1.0 file: a chain that minimises, with fixed costs."""
    with gzip.open(path) as file:
        document = json.load(file)
    start, stages = document["root"]["state_variables"], []
    successors = document["root"]["successors"]
    while successors:
        ((name, chance),) = successors.items()
        assert chance == 1
        node = document["nodes"][name]
        outcomes = node.get("realizations") or [{"probability": 1.0, "support": {}}]
        stages.append(_stage_of(document["subproblems"][node["subproblem"]], start, outcomes))
        successors = node.get("successors")
    return Problem(np.array(list(start.values())), stages, future_bound)


def _stage_of(subproblem, states, outcomes):
    model, pairs = subproblem["subproblem"], [subproblem["state_variables"][s] for s in states]
    incoming = {pair["in"]: at for at, pair in enumerate(pairs)}
    noise = {
        name: np.array([outcome["support"][name] for outcome in outcomes])
        for name in subproblem.get("random_variables", [])
    }
    names = [v["name"] for v in model["variables"] if v["name"] not in incoming | noise]
    column = {name: at for at, name in enumerate(names)}
    cost, bounds = np.zeros(len(names)), np.tile([-np.inf, np.inf], (len(names), 1))
    assert model["objective"]["sense"] == "min" and not model["objective"]["function"]["constant"]
    for term in model["objective"]["function"]["terms"]:
        cost[column[term["variable"]]] += term["coefficient"]

    rows = []
    for constraint in model["constraints"]:
        function, limits = constraint["function"], constraint["set"]
        low, high = (limits.get(s, limits.get("value", v)) for s, v in _OPEN_SIDES.items())
        if function["type"] == "Variable":
            own = bounds[column[function["name"]]]
            own[:] = max(own[0], low), min(own[1], high)
            continue
        row, link = np.zeros(len(names)), np.zeros((len(outcomes), len(incoming)))
        shift = np.full(len(outcomes), float(function["constant"]))
        for term in function.get("terms") or function["affine_terms"]:
            name, coefficient = term["variable"], term["coefficient"]
            if name in noise:
                shift += coefficient * noise[name]
            elif name in incoming:
                link[:, incoming[name]] += coefficient
            else:
                row[column[name]] += coefficient
        for term in function.get("quadratic_terms", []):
            state, random = sorted((term["variable_1"], term["variable_2"]), key=noise.__contains__)
            link[:, incoming[state]] += term["coefficient"] * noise[random]
        rows.append((row, low, high, link, shift))
    matrix, low, high, link, shift = map(np.array, zip(*rows, strict=True))
    chance = np.array([outcome["probability"] for outcome in outcomes])
    outgoing = np.array([column[pair["out"]] for pair in pairs])
    return Stage(
        cost, *bounds.T.copy(), matrix, low, high, link.swapaxes(0, 1), shift.T, chance, outgoing
    )


_OPEN_SIDES = {"lower": -np.inf, "upper": np.inf}
