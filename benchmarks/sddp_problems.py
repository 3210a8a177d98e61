"""The problems on which SDDP is timed, as arrays for the baseline and as programs for stochalm.

Ours are illustrative. The public ones are read from $STOCHALM_SHARED/graphs/files.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import stochalm
from benchmarks.sddp_baseline import Problem, Stage, read_sof
from stochalm import formats

REGIONS = 4  # each has a reservoir; one more bus only passes power on
COST_UNIT = 100  # the objective counts a GW for a month at this many dollars a MWh
DEFICIT = [(0.05, 1200.0), (0.05, 2500.0), (0.1, 5000.0), (np.inf, 6000.0)]  # share, and cost
SPILL_COST, TURBINE_COST, LINE_COST = 0.01, 0.02, 0.05
LINES = [(0, 1, 7.0, 5.5), (0, 2, 1.0, 0.8), (0, 4, 4.0, 3.0), (2, 4, 2.5, 4.0), (3, 4, 9.0, 3.0)]
FUND_BOUND = -1e5


@dataclass
class PowerSystem:
    """In GW, GW-months and dollars a MWh. ``LINES`` has each line's ends and its two capacities."""

    storage: np.ndarray
    start: np.ndarray
    turbines: np.ndarray
    plants: list[tuple[int, float, float, float]]  # region, least output, greatest output, cost
    load: np.ndarray  # the mean in each region, of which deficits are shares
    demand: np.ndarray  # by month and region
    inflows: list[np.ndarray]  # for each month, by outcome and region


def power_system(months, outcomes=82):
    """Of the size of Brazil's, as four equivalent reservoirs and 95 thermal plants."""
    random = np.random.default_rng(0)
    load, plants = np.array([45.0, 12.0, 11.0, 6.5]), []
    for region, (count, total) in enumerate([(43, 14.0), (17, 3.5), (33, 5.5), (2, 0.4)]):
        sizes = total * random.dirichlet(np.full(count, 1.5))
        costs = np.clip(random.lognormal(5.3, 0.8, count), 15, 1000)
        least = sizes * np.where(costs < 150, random.uniform(0, 0.7, count), 0)
        plants += zip([region] * count, least.tolist(), sizes.tolist(), costs.tolist(), strict=True)
    season = 2 * np.pi * np.arange(months)[:, None] / 12
    wetness = 1 + np.array([0.55, 0.3, 0.65, 0.75]) * np.cos(season - [0.5, 4.2, 0.8, 1.2])
    mean, spread = np.array([33.0, 9.0, 7.5, 7.0]) * wetness, np.array([0.27, 0.55, 0.35, 0.3])
    shared = np.array([0.7, 0.2, 0.6, 0.5])
    normal = random.standard_normal((12, outcomes, REGIONS + 1))
    shocks = shared * normal[..., -1:] + np.sqrt(1 - shared**2) * normal[..., :-1]
    factors = np.exp(spread * shocks - spread**2 / 2)
    inflows = [mean[:1], *(mean[month] * factors[month % 12] for month in range(1, months))]
    storage, turbines = np.array([200.0, 20.0, 50.0, 13.0]), np.array([46.0, 13.0, 10.0, 8.0])
    demand = load * (1 + 0.025 * np.cos(season - 1))
    return PowerSystem(storage, 0.3 * storage, turbines, plants, load, demand, inflows)


def hydrothermal(system):
    """The rows are the reservoirs' balances, and then the buses'."""
    regions, bus = range(REGIONS), lambda at: REGIONS + at
    columns = [(0, system.storage[r], 0, {r: 1}) for r in regions]  # bounds, cost and entries
    columns += [(0, np.inf, SPILL_COST, {r: 1}) for r in regions]
    columns += [(0, system.turbines[r], TURBINE_COST, {r: 1, bus(r): 1}) for r in regions]
    columns += [(0, s * system.load[r], c, {bus(r): 1}) for r in regions for s, c in DEFICIT]
    columns += [(least, most, cost, {bus(r): 1}) for r, least, most, cost in system.plants]
    for a, b, forth, back in LINES:
        columns.append((0, forth, LINE_COST, {bus(a): -1, bus(b): 1}))
        columns.append((0, back, LINE_COST, {bus(a): 1, bus(b): -1}))
    lower, upper, cost = np.array([column[:3] for column in columns]).T.copy()
    height = 2 * REGIONS + 1
    matrix = np.array([[column[3].get(row, 0.0) for column in columns] for row in range(height)])
    stages = []
    for demand, inflow in zip(system.demand, system.inflows, strict=True):
        count, side = len(inflow), np.concatenate([np.zeros(REGIONS), demand, [0]])
        link = np.tile(-np.eye(height, REGIONS), (count, 1, 1))
        shift, chance = -inflow @ np.eye(REGIONS, height), np.full(count, 1 / count)
        rows = matrix, side, side, link, shift
        stages.append(Stage(cost / COST_UNIT, lower, upper, *rows, chance, np.arange(REGIONS)))
    return Problem(system.start, stages, future_bound=0.0)


def closed_fund(assets, years, outcomes=100):
    """A fund pays its benefits and trades at a cost. Its sponsor must keep it above a floor.

    The columns are holdings, purchases, sales and the sponsor's payment, which costs four times its
    present value. What is left at the end is worth a tenth of its own.
    """
    random, one, none = np.random.default_rng(assets), np.ones(assets), np.zeros(assets)
    spread = np.linspace(0.01, 0.2, assets) * random.uniform(0.9, 1.1, assets)
    mean = 0.02 + 0.27 * spread * random.uniform(0.85, 1.15, assets)
    loading = random.uniform(-0.2, 0.7, (assets, 2))
    discount = 1.035 ** -np.arange(years + 1.0)
    benefits = np.append(0, 0.975 ** np.arange(years))
    benefits *= 1000 / (benefits @ discount)
    liability = (1000 - np.cumsum(benefits * discount)) / discount
    trades = np.hstack([np.eye(assets), -np.eye(assets), np.eye(assets), none[:, None]])
    budget = np.concatenate([none, 1.003 * one, -0.997 * one, [-1]])
    wealth = np.concatenate([one, none, none, [0]])
    matrix, stages = np.vstack([trades, budget, wealth]), []
    for year in range(years + 1):
        growth = one[None]
        if year:
            shocks = random.standard_normal((outcomes, 2)) @ loading.T
            shocks += np.sqrt(1 - (loading**2).sum(1)) * random.standard_normal((outcomes, assets))
            growth = np.exp(spread * shocks)
            growth *= (1 + mean) / growth.mean(axis=0)
        cost = -0.1 * wealth * (year == years)
        cost[-1] = 4
        low = np.append(none, [-benefits[year], 0.95 * max(liability[year], 0)])
        link = -np.eye(assets + 2, assets) * growth[:, None]
        rows = matrix, low, np.append(low[:-1], np.inf), link, np.zeros(link.shape[:2])
        bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
        chance = np.full(len(growth), 1 / len(growth))
        stages.append(Stage(discount[year] * cost, *bounds, *rows, chance, np.arange(assets)))
    return Problem(1080 * np.eye(assets)[0], stages, FUND_BOUND)


def program_of(problem):
    """The arrays as a rule on a policy graph. Only what differs between outcomes is data."""

    def split(values):
        """The entries that vary, and the others that are not 0."""
        varies = np.ptp(values, axis=0) > 0
        used = list(map(tuple, np.argwhere(values.any(axis=0)).tolist()))
        fixed = {at: float(values[0][at]) for at in used if not varies[at]}
        return {at: values[:, *at] for at in used if varies[at]}, fixed

    # The shift is the link to a last state, which is always 1.
    parts = [split(np.dstack([stage.link, stage.shift])) for stage in problem.stages]

    def rule(m, node, parent):
        stage, (varying, fixed) = problem.stages[node.stage], parts[node.stage]
        m.x = pyo.Var(range(len(stage.cost)), bounds=lambda _, j: (stage.lower[j], stage.upper[j]))
        if node.is_root:
            state = [*problem.start.tolist(), 1]
        else:
            state = [*(parent.x[j] for j in problem.stages[node.stage - 1].outgoing.tolist()), 1]

        def times_x(row):
            return sum(float(row[j]) * m.x[j] for j in np.flatnonzero(row).tolist())

        bodies = [times_x(row) for row in stage.matrix]
        for (row, at), value in (fixed | {at: node["link"][at] for at in varying}).items():
            bodies[row] += value * state[at]
        m.rows = pyo.ConstraintList()
        for low, body, high in zip(stage.row_lower, bodies, stage.row_upper, strict=True):
            m.rows.add(body == low if low == high else (low, body, high))
        return times_x(stage.cost)

    def outcomes(stage, varying):
        links = [{at: own[k] for at, own in varying.items()} for k in range(len(stage.chance))]
        return [{"probability": p, "link": own} for p, own in zip(stage.chance, links, strict=True)]

    stages = [{"outcomes": outcomes(s, p[0])} for s, p in zip(problem.stages, parts, strict=True)]
    return stochalm.Program(stochalm.PolicyGraph.linear(stages), rule, "min")


OURS = {
    "power-12": lambda: hydrothermal(power_system(12)),
    "power-120": lambda: hydrothermal(power_system(120)),
    "fund-4x30": lambda: closed_fund(4, 30),
    "fund-12x10": lambda: closed_fund(12, 10),
}
PUBLIC = {"hydro-12": 0.0, "hydro-120": 0.0, "pension-30": FUND_BOUND}  # with a bound on the future


def public_file(name):
    """None if it is not there."""
    folder = os.environ.get("STOCHALM_SHARED")
    path = Path(folder or ".") / "graphs" / "files" / f"{name}.sof.json.gz"
    return path if folder and path.exists() else None


def arrays(name):
    return OURS[name]() if name in OURS else read_sof(public_file(name), PUBLIC[name])


def program(name):
    return program_of(OURS[name]()) if name in OURS else formats.read_sof(public_file(name))
