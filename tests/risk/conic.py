"""The investor under nested measures as a conic program, which Clarabel solves in one go."""

import math

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from stochalm.risk import DistributionallyRobust, Entropic, NestedCVaR, NestedWorstCase
from tests.risk.reference import Textbook


class Conic(Textbook):
    """``measure_of`` takes a stage. Only the parameters of what it gives are read."""

    def __init__(self, graph, measure_of):
        super().__init__(graph)
        self.measure_of, self.cones = measure_of, []

    def gain(self, node):
        gains = {child: self.gain(child) for child in self.graph[node] if self.chance[child]}
        if not gains:
            return self.term[node]
        chance = {child: self.graph[node][child]["probability"] for child in gains}
        sure = self.new()
        match self.measure_of(self.stage[node]):
            case Entropic(risk_aversion=aversion):
                shares = {child: self.new() for child in gains}
                self.require(sum(shares.values()) <= 1)
                for child, gain in gains.items():
                    exponent = aversion * (sure - gain) + math.log(chance[child])
                    self.cones.append((clarabel.ExponentialConeT(), [exponent, 1, shares[child]]))
            case DistributionallyRobust(radius=radius):
                norm, centre, lowered = self.new(), self.new(), {c: self.new() for c in gains}
                for child, gain in gains.items():
                    self.require(lowered[child] <= gain)
                deviations = [one - centre for one in lowered.values()]
                self.cones.append((clarabel.SecondOrderConeT(1 + len(gains)), [norm, *deviations]))
                self.require(sure <= self.mean(lowered) - radius * norm)
            case NestedWorstCase(weight=weight):
                for gain in gains.values():
                    self.require(sure <= (1 - weight) * self.mean(gains) + weight * gain)
            case NestedCVaR(level=level, weight=weight):
                self.require(sure <= self.mix(gains, level, weight))
            case None:
                self.require(sure <= self.mean(gains))
        return self.term[node] + sure

    def best(self):
        objective, variables = -self.gain("r"), list(self.model.new.values())
        rows = list(self.model.rows.values())
        zero = [row.body - row.upper for row in rows if row.equality]
        limits = [(row.lb, row.body, row.ub) for row in rows if not row.equality]
        limits += [(one.lb, one, one.ub) for one in variables]
        signed = [body - low for low, body, _ in limits if low is not None]
        signed += [high - body for _, body, high in limits if high is not None]
        cones = [
            (clarabel.ZeroConeT(len(zero)), zero),
            (clarabel.NonnegativeConeT(len(signed)), signed),
            *self.cones,
        ]
        place = pyo.ComponentMap((one, at) for at, one in enumerate(variables))
        functions = [objective, *(one for _, own in cones for one in own)]
        matrix, constants = sparse.lil_matrix((len(functions), len(place))), []
        for row, linear in enumerate(map(generate_standard_repn, functions)):
            constants.append(linear.constant)
            for one, factor in zip(linear.linear_vars, linear.linear_coefs, strict=True):
                matrix[row, place[one]] = factor
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((len(place), len(place))), matrix[0].toarray()[0],
            -matrix[1:].tocsc(), np.array(constants[1:], float), [cone for cone, _ in cones],
            settings,
        ).solve()  # fmt: skip
        assert found.status == clarabel.SolverStatus.Solved
        return -found.obj_val - constants[0]
