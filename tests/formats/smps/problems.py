"""Small SMPS problems, and random ones together with an extensive form of their own."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog

import stochalm

# A newsvendor buys at 1 and sells at 3 against a demand of 10, 20 or 40. A copy beyond the 20th
# sells with chance 0.3, so 20 are bought: 20 - 3 (0.2 * 10 + 0.8 * 20) = -34.
CORE = """\
NAME          NEWS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    BUY       COST      1              BUDGET    1
    BUY       STOCK     -1
    SELL      COST      -3             STOCK     1
    SELL      DEMAND    1
RHS
    RHS       BUDGET    100            DEMAND    10
ENDATA
"""
TIME = """\
TIME          NEWS
PERIODS
    BUY       BUDGET                   TODAY
    SELL      STOCK                    LATER
ENDATA
"""
STOCH = """\
STOCH         NEWS
INDEP         DISCRETE
    RHS       DEMAND    10             LATER     0.2
    RHS       DEMAND    20             LATER     0.5
    RHS       DEMAND    40             LATER     0.3
ENDATA
"""
OPTIMUM = -34


def write(folder, core=CORE, time=TIME, stoch=STOCH):
    paths = [folder / f"news.{ending}" for ending in ("cor", "tim", "sto")]
    for path, text in zip(paths, (core, time, stoch), strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return paths


def read(folder, core=CORE, time=TIME, stoch=STOCH, **options):
    return stochalm.read_smps(*write(folder, core, time, stoch), **options)


def stoch_of(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA\n"])


def with_sections(*lines, core=CORE):
    return core.replace("ENDATA", "\n".join([*lines, "ENDATA"]))


class RandomProblem:
    """Three columns and two rows in each period, which reach back to all periods before.

    ``base`` holds every number by the words that name it in a stoch file. ``paths`` lists the
    scenarios as a probability, a node for each period, and all numbers.
    """

    def __init__(self, rng, sections, periods=4):
        self.rng, self.periods = rng, periods
        self.columns = {f"X{t}{j}": t for t in range(periods) for j in range(3)}
        self.rows = {f"R{t}{i}": t for t in range(periods) for i in range(2)}
        self.types = {row: rng.choice(["L", "G", "E"]) for row in self.rows}
        self.base, self.period = {"RHS OBJ": 2.5}, {"RHS OBJ": periods - 1}
        for column, t in self.columns.items():
            for name in (f"{column} OBJ", f"LO BND {column}", f"UP BND {column}"):
                self.period[name] = t
            self.period |= {f"{column} {row}": s for row, s in self.rows.items() if s >= t}
        for row, t in self.rows.items():
            self.period |= {f"RHS {row}": t, f"RNG {row}": t}
        self.base |= {name: self._value(name) for name in self.period}
        self.free = [
            name for name in rng.permutation(list(self.base)).tolist() if self.period[name]
        ]
        self.lines, self.paths = [], [(1.0, [()] * periods, self.base)]
        for section in sections:
            getattr(self, f"_{section}")()

    def _value(self, name):
        """Such that x = 0 is feasible, and the bounds keep the optimum finite."""
        first, *_, last = name.split()
        size = round(self.rng.uniform(0.5, 1.5), 3)
        if first == "RNG":
            return 3 * size if self.types[last] != "E" else -3 * size
        if first == "RHS" and last != "OBJ":
            return -size / 2 if self.types[last] == "G" else size / 2
        return {"LO": -size, "UP": size}.get(first, size * self.rng.choice([-1, 1]))

    def _change(self, name, mode):
        """A number for the file, and the value that it makes of the core's."""
        value, base = self._value(name), self.base[name]
        number = {"REPLACE": value, "ADD": value - base, "MULTIPLY": value / base}[mode]
        return float(number), value

    def _section(self, name):
        mode = self.rng.choice(["REPLACE", "ADD", "MULTIPLY"])
        self.lines.append(f"{name} DISCRETE {mode}")
        return mode

    def _chances(self, count):
        return self.rng.dirichlet(np.full(count, 2.0)).tolist()

    def _cross(self, period, chances, outcomes):
        self.paths = [
            (
                weight * chance,
                [(*node, number) if t >= period else node for t, node in enumerate(nodes)],
                values | outcome,
            )
            for weight, nodes, values in self.paths
            for number, (chance, outcome) in enumerate(zip(chances, outcomes, strict=True))
        ]

    def _indep(self):
        mode = self._section("INDEP")
        for name in (self.free.pop(), self.free.pop()):
            period = int(self.rng.integers(1, self.period[name] + 1))
            stated = "" if period == self.period[name] else f"P{period}"
            chances, changes = self._chances(2), [self._change(name, mode) for _ in range(2)]
            for chance, (number, _) in zip(chances, changes, strict=True):
                self.lines.append(f" {name} {number} {stated} {chance}")
            self._cross(period, chances, [{name: value} for _, value in changes])

    def _blocks(self):
        mode, names = self._section("BLOCKS"), [self.free.pop() for _ in range(8)]
        period, chances, outcomes = min(map(self.period.get, names)), self._chances(3), []
        for chance in chances:
            self.lines.append(f" BL B P{period} {chance}")
            outcomes.append(dict(outcomes[0]) if outcomes else {})
            for name in itertools.compress(names, self.rng.random(8) < 0.6):
                number, outcomes[-1][name] = self._change(name, mode)
                self.lines.append(f" {name} {number}")
        self._cross(period, chances, outcomes)

    def _independent(self):
        """A block and a lone element in each period, all of which are used in that period."""
        for period in range(1, self.periods):
            names = [name for name in self.free if self.period[name] == period]
            for section, own, count in (("BLOCKS", names[1:9], 2), ("INDEP", names[:1], period)):
                mode, chances, outcomes = self._section(section), self._chances(count), []
                for chance in chances:
                    changes = {name: self._change(name, mode) for name in own}
                    lines = [f" {name} {number}" for name, (number, _) in changes.items()]
                    head = [f" BL B{period} P{period} {chance}"]
                    self.lines += head + lines if section == "BLOCKS" else [f"{lines[0]} {chance}"]
                    outcomes.append({name: value for name, (_, value) in changes.items()})
                self._cross(period, chances, outcomes)

    def _scenarios(self):
        mode, names = self._section("SCENARIOS"), [self.free.pop() for _ in range(30)]
        known = {"ROOT": (["ROOT"] * self.periods, self.base)}
        self.paths = []
        for number, chance in enumerate(self._chances(7)):
            parent, period = self.rng.choice(list(known)), int(self.rng.integers(1, self.periods))
            self.lines.append(f" SC S{number} {parent} {chance} P{period}")
            nodes = known[parent][0][:period] + [f"S{number}"] * (self.periods - period)
            values = dict(known[parent][1])
            for name in names:
                if self.period[name] >= period and self.rng.random() < 0.4:
                    written, values[name] = self._change(name, mode)
                    self.lines.append(f" {name} {written}")
            known[f"S{number}"] = nodes, values
            self.paths.append((chance, [(node,) for node in nodes], values))

    def files(self):
        def listed(*firsts):
            return [f" {name} {v}" for name, v in self.base.items() if name.split()[0] in firsts]

        core = ["NAME", "ROWS", " N OBJ", *(f" {self.types[row]} {row}" for row in self.rows)]
        core += ["COLUMNS", *(line for column in self.columns for line in listed(column))]
        core += ["RHS", *listed("RHS"), "RANGES", *listed("RNG"), "BOUNDS", *listed("LO", "UP")]
        time = ["TIME", "PERIODS", *(f" X{t}0 R{t}0 P{t}" for t in range(self.periods))]
        return ["\n".join([*lines, "ENDATA\n"]) for lines in (core, time, ["STOCH", *self.lines])]

    def optimum(self):
        """By a dense program with every scenario's rows, on variables shared node by node."""
        index = {}
        for _, nodes, _ in self.paths:
            for column, t in self.columns.items():
                index.setdefault((column, nodes[t]), len(index))
        cost, bounds, matrix, limits = np.zeros(len(index)), [None] * len(index), [], []
        for chance, nodes, values in self.paths:
            at = {column: index[column, nodes[t]] for column, t in self.columns.items()}
            for column, position in at.items():
                cost[position] += chance * values[f"{column} OBJ"]
                bounds[position] = values[f"LO BND {column}"], values[f"UP BND {column}"]
            for row, kind in self.types.items():
                entries = np.zeros(len(index))
                entries[list(at.values())] = [values.get(f"{column} {row}", 0) for column in at]
                rhs, width = values[f"RHS {row}"], abs(values[f"RNG {row}"])
                matrix += [entries, -entries]
                limits += [rhs + width, -rhs] if kind == "G" else [rhs, width - rhs]
        constant = math.fsum(chance * values["RHS OBJ"] for chance, _, values in self.paths)
        return linprog(cost, matrix, limits, bounds=bounds).fun - constant
