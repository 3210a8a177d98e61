"""Random stage problems: in plain arrays with numbers near 1, and as the solvers take them."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from stochalm.algebra.form import (
    NO_ENTRIES,
    Coefficients,
    Curve,
    CurveForm,
    Entries,
    GraphForm,
    Names,
    NodeClass,
    Stage,
)
from stochalm.backends.stages import Cuts, StageLPs
from stochalm.graphs import Edge, Outcomes, PolicyGraph

INF = np.inf
KINDS = (
    "plain", "degenerate", "units", "big-M", "infeasible", "unbounded", "no rows", "no states",
    "curves", "many cuts",
)  # fmt: skip

X = (0.0, 1.0)  # a sum is its constant, its slope, and terms of a factor, an operation and sums


def _of(operation, *operands):
    return (0.0, 0.0, (1.0, operation, *operands))


_HUBER = (_of("**", X, (2.0, 0.0)), (-1.0, 2.0))
# By operation: 1 if convex, the least argument, the sum, and by hand the function and its slope.
CURVES = {
    "abs": (1, -3, _of("abs", (-1.0, 1.0)), lambda x: abs(x - 1), lambda x: np.sign(x - 1)),
    "exp": (1, -3, _of("exp", (0.0, 0.5)), lambda x: np.exp(x / 2), lambda x: np.exp(x / 2) / 2),
    "log": (-1, 0.01, _of("log", X), np.log, lambda x: 1 / x),
    "log10": (-1, 0, _of("log10", (1.0, 1.0)), lambda x: np.log10(1 + x),
              lambda x: 1 / (1 + x) / np.log(10)),
    "sqrt": (-1, 0.01, _of("sqrt", X), np.sqrt, lambda x: 0.5 * x**-0.5),
    "*": (1, 0.01, _of("*", X, _of("log", X)), lambda x: x * np.log(x), lambda x: 1 + np.log(x)),
    "/": (1, 0, _of("/", (2.0, 0.0), (0.5, 1.0)), lambda x: 2 / (x + 0.5),
          lambda x: -2 / (x + 0.5) ** 2),
    "** 2": (1, -3, _of("**", X, (2.0, 0.0)), lambda x: x * x, lambda x: 2 * x),
    "2 **": (1, -3, _of("**", (2.0, 0.0), X), lambda x: 2**x, lambda x: np.log(2) * 2**x),
    "<": (1, -3, _of("<", X, (1.0, 0.0), *_HUBER), lambda x: x * x if x < 1 else 2 * x - 1,
          lambda x: 2 * min(x, 1)),
    "<=": (1, -3, _of("<=", (1.0, 0.0), X, (-1.0, 1.0), (0.0, 0.0)), lambda x: max(x - 1, 0),
           lambda x: float(x >= 1)),
}  # fmt: skip


@dataclass
class Problem:
    """The arrays up to ``offset`` have a row for each outcome.

    minimise    offset + link_cost . s + cost . x + discount * future
    subject to  row_lower <= matrix x + link s <= row_upper,    lower <= x <= upper

    A cut is a row of its level and its slopes in ``x[outgoing]``. The future is at least each of
    ``cuts``, or 0 without any, and each of ``limits`` is at most 0.
    """

    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    matrix: np.ndarray
    link: np.ndarray
    link_cost: np.ndarray
    offset: np.ndarray
    outgoing: np.ndarray
    cuts: np.ndarray
    limits: np.ndarray
    discount: float
    states: np.ndarray  # the incoming ones to try
    # Each has a name, the columns of its value and argument, and the function's factor by outcome.
    curves: list = field(default_factory=list)
    # Only the solvers see these: what 1 is in their units, and a bound that stands for none.
    units: SimpleNamespace = None
    big: float = INF
    points: int = 3  # that the rule gives for each curve


def random_problem(seed, kind, size=None, outcomes=5, states=10, curves=()):
    """``size`` is the numbers of columns, rows, incoming states, outgoing ones, and entries."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, m, p, q = size[:4] if size else _small_size(rng, kind)
    density = rng.choice([0.2, 0.5, 1.0])
    is_whole = kind == "degenerate" or (kind != "plain" and rng.random() < 0.4)

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if is_whole else rng.normal(size=shape)

    def varied(*shape):
        """Either the same in all outcomes, or with some entries that differ."""
        differs = rng.random(shape) < rng.choice([0, 0, 0.3, 1])
        return np.where(differs, numbers(outcomes, *shape), numbers(*shape))

    def sides(centre, chances):
        """Fixed, ranged, below, above or free, and at times infinite in only some outcomes."""
        count = centre.shape[-1]
        form = rng.choice(5, count, p=chances)
        ends = []
        for sign, absent in ((-1, form >= 3), (1, (form == 2) | (form == 4))):
            room = np.abs(varied(count)) * (form > 0)
            sometimes = rng.random((outcomes, count)) < rng.choice([0, 0, 0, 0.2]) * (not size)
            ends.append(centre + sign * np.where(absent | sometimes, INF, room))
        return ends

    pattern = (rng.random((m, n + p)) < density) * (rng.random((m, 1)) > 0.05)
    if size:
        pattern[:, :n] = rng.permutation(m * n).reshape(m, n) < size[4]
    whole = varied(m, n + p) * pattern
    if is_whole:
        for _ in range(m // 3):  # repeated and dependent rows
            one, other, made = rng.integers(m, size=3)
            whole[:, made] = whole[:, one] + rng.integers(2) * whole[:, other]
        for _ in range(n // 4):
            whole[:, :, rng.integers(n)] = whole[:, :, rng.integers(n)]
    matrix, link = whole[:, :, :n], whole[:, :, n:]
    inside, usual = numbers(n), numbers(p)
    lower, upper = sides(inside, [0.08, 0.37, 0.35, 0.08, 0.12])
    forms = (
        [0.1, 0.3, 0.3, 0.3, 0] if size else [0.3, 0.2, 0.25, 0.2, 0.05]
    )  # free rows don't count
    row_lower, row_upper = sides(matrix @ inside + link @ usual, forms)
    if kind == "infeasible":
        shift = varied(m) * (rng.random(m) < 0.3)
        row_lower, row_upper = row_lower + shift, row_upper + shift
        if rng.random() < 0.1:
            lower[0, 0], upper[0, 0] = 1.0, 0.0

    outgoing = rng.permutation(n)[:q]
    count = rng.choice([1000, 3000] if kind == "many cuts" else [0, 1, 5, 40, 200])
    cuts = _cuts(rng, numbers, count, inside[outgoing])
    limits = _cuts(rng, numbers, rng.choice([0, 0, 3, 1 + count // 4]) * bool(q), inside[outgoing])
    limits = limits[np.any(limits[:, 1:], axis=1)]
    heights = limits[:, 0] + limits[:, 1:] @ inside[outgoing]
    limits[:, 0] -= heights.max(initial=-INF) + rng.choice([0, 1]) - (kind == "infeasible") / 2
    discount = rng.choice([1, 0.5 if is_whole else 0.9])

    def prices(lower, upper):
        """Multipliers that point at bounds which all outcomes have. Many are 0."""
        drawn = varied(lower.shape[1]) * (rng.random(lower.shape[1]) < 0.7)
        return drawn * np.where(drawn > 0, np.isfinite(lower).all(0), np.isfinite(upper).all(0))

    cost = prices(lower, upper) + np.einsum("ki,kij->kj", prices(row_lower, row_upper), matrix)
    if count:  # so it is bounded whenever it has the first cut
        cost[:, outgoing] -= discount * cuts[0, 1:]
    if kind == "unbounded":
        cost += varied(n) * (rng.random(n) < 0.5)
    steps = rng.choice([0, 1e-3, 0.125, 0.125, 1, 4], (states, 1))
    problem = Problem(
        lower, upper, cost, row_lower, row_upper, matrix, link, varied(p), varied(), outgoing,
        cuts, limits, discount, usual + steps * numbers(states, p),
    )  # fmt: skip
    if not size and kind not in ("infeasible", "no rows") and rng.random() < 0.7:
        _soften_rows(problem)
    if kind == "curves":
        curves = (list(CURVES)[seed % len(CURVES)], *rng.choice(list(CURVES), rng.integers(3)))
    for name in curves:
        _add_curve(problem, rng, name)
    if kind == "big-M":
        problem.big = rng.choice([1e6, 1e9, 1e12, 1e20, 1e30])
    is_scaled = kind == "units" or (kind not in ("plain", "degenerate") and rng.random() < 0.3)
    _, m, n = problem.matrix.shape
    counts = {"column": n, "row": m, "state": p, "cost": None}
    problem.units = SimpleNamespace(
        **{name: 10 ** (is_scaled * rng.uniform(-6, 9, own)) for name, own in counts.items()}
    )
    return problem


def _small_size(rng, kind):
    n = rng.integers(1, rng.choice([5, 15, 40]))
    m = 0 if kind == "no rows" else rng.integers(1, n + 3)
    p, q = (0, 0) if kind == "no states" else (rng.integers(1, 6), rng.integers(1, min(n, 6) + 1))
    return n, m, p, q


def _cuts(rng, numbers, count, centre):
    """Tangents of a parabola. Many are the same as another, or nearly so."""
    points = numbers(count, len(centre))
    copied = points[rng.integers(max(count // 10, 1), size=count)]
    nudges = rng.choice([0, 1e-12, 1e-9, 1e-6, 1e-3], (count, 1)) * rng.normal(size=points.shape)
    is_copy = (rng.random((count, 1)) < 0.6) & (np.arange(count)[:, None] > 0)
    points = np.where(is_copy, copied + nudges * (copied != 0), points)
    return np.column_stack([-np.sum(points**2, axis=1) / 2 - points @ centre, points])


def _add_columns(problem, entries, lower, upper, cost):
    outcomes, added = len(problem.cost), entries.shape[1]
    problem.matrix = np.dstack([problem.matrix, np.tile(entries, (outcomes, 1, 1))])
    for name, value in (("lower", lower), ("upper", upper), ("cost", cost)):
        setattr(problem, name, np.c_[getattr(problem, name), np.full((outcomes, added), value)])


def _soften_rows(problem):
    """Let each row be missed at a price, so that every state is feasible."""
    unit = np.eye(problem.matrix.shape[1])
    _add_columns(problem, np.c_[unit, -unit], 0.0, INF, 8.0)


def _add_curve(problem, rng, name):
    """With two new columns, for its argument and its value."""
    sign, least, *_ = CURVES[name]
    outcomes, m, n = problem.matrix.shape
    entries = rng.integers(-1, 2, (m, 1)) * (rng.random((m, 1)) < 0.3)
    _add_columns(problem, entries, least, 4.0, rng.normal())
    _add_columns(problem, np.zeros((m, 1)), -INF, INF, sign * rng.uniform(0.5, 3))
    factor = 1 + rng.integers(2) * rng.random(outcomes)
    problem.curves.append((name, n + 1, n, factor))


def _shape(written, numbers, unit, factor=1.0):
    """The shape of a sum. Its numbers are appended, for an argument in this unit."""
    constant, slope, *terms = written
    start, shaped = len(numbers), []
    numbers += [constant * factor, slope * factor / unit]
    for multiple, operation, *operands in terms:
        place = len(numbers)
        numbers.append(multiple * factor)
        shaped.append((place, operation, tuple(_shape(one, numbers, unit) for one in operands)))
    return start, tuple(shaped)


def _group(nodes, lower, upper, cost, row_lower, row_upper, matrix, offset, curves=(), numbers=()):
    """The columns of the cost and the matrix go on with the incoming states."""
    pool, size = [np.zeros((0, len(nodes)))], len(nodes)

    def entered(values):
        values = np.broadcast_to(values, (size, np.shape(values)[-1])).T
        differs = np.any(values != values[:, :1], axis=1)
        source = np.where(differs, sum(map(len, pool)) + np.cumsum(differs) - 1, -1)
        pool.append(values[differs])
        return Coefficients(np.where(differs, 1.0, values[:, 0]), source)

    (_, height, used), width = matrix.shape, np.shape(lower)[-1]
    row, column = np.nonzero(matrix.any(axis=0))
    return NodeClass(
        stage=1, nodes=nodes, weight=np.ones(size), parent=0, parent_slot=np.zeros(size, int),
        columns=Names((("x", tuple(range(width))),)), integer=np.zeros(width, bool),
        lower=entered(lower), upper=entered(upper),
        links=np.column_stack([np.zeros(used - width, int), np.arange(used - width)]),
        rows=Names((("row", tuple(range(height))),)), row_lower=entered(row_lower),
        row_upper=entered(row_upper), matrix=Entries(row, column, entered(matrix[:, row, column])),
        offset=entered(offset), cost=entered(cost), quadratic=NO_ENTRIES, convex_rows=tuple(curves),
        curve_numbers=entered(numbers), pool=np.concatenate(pool),
    )  # fmt: skip


def _middle(problem):
    """The problem itself, in its odd units."""
    units, (outcomes, m, n) = problem.units, problem.matrix.shape
    used = np.append(units.column, units.state)
    matrix = np.dstack([problem.matrix, problem.link]) * units.row[:, None] / used
    curves, numbers, free = [], [], np.full((outcomes, len(problem.curves)), INF)
    further = np.zeros((outcomes, len(problem.curves), len(used)))
    for at, (name, value, argument, factor) in enumerate(problem.curves):
        sign, _, written, *_ = CURVES[name]
        own = list(np.linspace(0.5, 3, problem.points) * used[argument])
        shape = _shape(written, own, used[argument], factor * used[value])
        form = CurveForm(shape, problem.points, len(own), sign, False)
        curves.append(Curve(form, m + at, value, argument))
        numbers += [np.broadcast_to(number, outcomes) for number in own]
        further[:, at, value] = -sign
    return _group(
        1 + np.arange(outcomes), np.maximum(problem.lower, -problem.big) * used[:n],
        np.minimum(problem.upper, problem.big) * used[:n],
        np.c_[problem.cost, problem.link_cost] * units.cost / used,
        np.c_[problem.row_lower * units.row, -free], np.c_[problem.row_upper * units.row, free],
        np.hstack([matrix, further]), problem.offset[:, None] * units.cost, curves,
        np.reshape(numbers, (-1, outcomes)).T,
    )  # fmt: skip


def stage_lps(problem):
    """A graph whose node 1 has the problem. The root and the leaf only suggest units."""
    outcomes, units = len(problem.cost), problem.units
    edges = [Edge(0, 1, 1.0, Outcomes(np.full(outcomes, 1 / outcomes)))]
    graph = PolicyGraph.assemble(range(3), [*edges, Edge(1, 2, problem.discount, Outcomes())])
    p, q, handed = len(units.state), len(problem.outgoing), units.column[problem.outgoing]
    incoming, outgoing = (tuple((name, k) for k in range(n)) for name, n in (("s", p), ("t", q)))
    reach = np.append(4 * units.state, 1)
    root = _group(np.array([0]), -reach, reach, 0 * reach, [], [], np.zeros((1, 0, p + 1)), [0])
    leaf = _group(
        np.array([outcomes + 1]), [0], [INF], np.append(units.cost, np.zeros(q)), [1], [INF],
        np.append(1, -1 / handed)[None, None], [0],
    )  # fmt: skip
    stages = (
        Stage(root, (), incoming, tuple(range(p))),
        Stage(_middle(problem), incoming, outgoing, tuple(problem.outgoing.tolist())),
        Stage(leaf, outgoing),
    )
    return StageLPs(GraphForm(graph, stages), graph.structure.owner)


def scaled_cuts(problem, lps, cuts, limits):
    """Rows of a problem's cuts and limits, for the pools of node 1."""
    rows, q = np.vstack([cuts * problem.units.cost, limits]), len(problem.outgoing)
    slope = np.zeros((len(rows), lps.states))
    slope[:, :q] = rows[:, 1:] / problem.units.column[problem.outgoing]
    pool = np.repeat([2, 3], [len(cuts), len(limits)])
    own = Cuts(pool, rows[:, 0], slope, 0 * slope).scaled(lps.state_unit, lps.cost_factor)
    size = np.where(pool == 3, np.abs(own.slope).max(axis=1), 1.0)  # as the solvers make them
    return own._replace(level=own.level / size, slope=own.slope / size[:, None])
