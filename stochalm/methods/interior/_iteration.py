"""Mehrotra's predictor-corrector iteration, with Gondzio's centrality corrector.

The regularisation is proximal (Friedlander and Orban): it damps the step and leaves the optimum
where it is. It lets free variables, dependent rows and rows that bind only an ancestor pass
through the factorisation without pivoting.
"""

from typing import NamedTuple

import numpy as np

from stochalm.methods.interior import _kernels
from stochalm.methods.interior._kernels import Direction
from stochalm.methods.interior._layout import slots
from stochalm.methods.interior._sweeps import Sweeps

_TO_BOUNDARY = 0.995
_SHORT_STEP = 0.5
_HOPED_GAIN = 0.3  # in step length, from a centrality corrector


class Measures(NamedTuple):
    """An iterate in scaled units, as ``_kernels.advance`` reports it."""

    objective: float
    complementarity: float
    drift: float
    products: float
    primal_error: float
    dual_error: float
    largest_x: float
    largest_y: float


class Start(NamedTuple):
    """A point to start from, in scaled units, and how far inside the bounds to put it."""

    x: np.ndarray
    y: np.ndarray
    barrier: float


class _Reach(NamedTuple):
    """How far a direction can be followed, and what that does to the sum of the products t z."""

    primal: float
    dual: float
    z_dt: float
    t_dz: float
    dt_dz: float

    @property
    def lengths(self) -> tuple[float, float]:
        return min(self.primal, 1.0), min(self.dual, 1.0)


class Iteration:
    """An iterate of one program. ``refinements`` are spent on each direction that is taken."""

    measures: Measures

    def __init__(
        self, sweeps: Sweeps, regularisation: float, refinements: int, start: Start | None
    ) -> None:
        self._sweeps, self._layout, self._state = sweeps, sweeps.layout, sweeps.state
        self._regularisation, self._refinements = regularisation, refinements
        self._direction, self._spare = sweeps.directions
        layout, ranks = sweeps.layout, sweeps.ranks
        self._pairs = max(
            1.0, float(layout.top_bounds + ranks.allreduce_sum([layout.other_bounds])[0])
        )
        self._is_quadratic = ranks.allreduce_any(layout.compiled.is_quadratic)
        sweeps.clear(self._state.point, *self._direction)
        self._state.slack[:], self._state.multiplier[:] = 1, 0
        if start is None:
            self._start_cold()
        else:
            self._start_from(start)
        self._advance(0.0, 0.0)

    @property
    def barrier(self) -> float:
        """The mean of the products t z, each over its node's barrier_ratio."""
        return self.measures.products / self._pairs

    def step(self) -> None:
        """Move to the next iterate."""
        up, products = self._sweeps.up, self.measures.products
        reach = self._finish(self._direction, refinements=0)
        primal, dual = reach.lengths
        predicted = products + primal * reach.z_dt + dual * reach.t_dz + primal * dual * reach.dt_dz
        shrinkage = min(max(predicted, 0.0) / products, 1.0) if products > 0 else 0.0
        centre = max(shrinkage**3, 1e-4) * products / self._pairs
        # After a short predictor, its second-order term is mostly noise.
        trust = min(1.0, 5 * min(primal, dual))
        up(_kernels.correct, self._direction, self._direction, centre, trust, 1.0, True)
        reach = self._finish(self._direction, self._refinements)

        # After a longer step, or a second time, this corrector costs what it saves.
        if min(reach.lengths) < _SHORT_STEP:
            hoped = (min(length + _HOPED_GAIN, 1.0) for length in reach.lengths)
            up(_kernels.correct, self._direction, self._spare, centre, *hoped, False)
            further = self._finish(self._spare, self._refinements)
            if sum(further.lengths) > sum(reach.lengths):
                self._direction, self._spare, reach = self._spare, self._direction, further
        primal, dual = (min(_TO_BOUNDARY * length, 1.0) for length in reach[:2])
        if self._is_quadratic:  # unequal lengths would spoil the dual residual
            primal = dual = min(primal, dual)
        self._advance(primal, dual)

    def values_and_duals(self) -> tuple[np.ndarray, np.ndarray]:
        """The iterate in the order of the compiled form."""
        return self._layout.values_and_duals(self._state.point)

    def _advance(self, primal: float, dual: float) -> None:
        arguments = self._direction, primal, dual, self._regularisation
        self.measures = Measures(*self._sweeps.up(_kernels.advance, *arguments, sums=4))

    def _start_cold(self) -> None:
        """Take a whole Newton step from the origin, and move the result inside the bounds."""
        sweeps, t, z = self._sweeps, self._state.slack, self._state.multiplier
        sweeps.down(_kernels.measure_bounds)
        np.maximum(t, 1.0, out=t)
        np.divide(1.0, t, out=z)  # so that a far bound hardly pulls
        self._advance(0.0, 0.0)
        sweeps.down(_kernels.descend, self._direction, True, False)
        sweeps.up(_kernels.advance, self._direction, 1.0, 1.0, 0.0)

        scratch = self._direction.target
        np.abs(t, out=t)
        np.abs(z, out=z)
        usual_t = max(sweeps.mean_of_bounds(np.minimum(t, 1e3, out=scratch), spare=1) / 2, 1e-2)
        usual_z = max(sweeps.mean_of_bounds(z, spare=1) / 2, 1e-2)
        t += usual_t
        z += np.minimum(usual_z, np.divide(100 * usual_t * usual_z, t, out=scratch), out=scratch)
        barrier_ratio = self._layout.schedule.barrier_ratio
        self._layout.scale_bounds(z, np.maximum(barrier_ratio, np.sqrt(barrier_ratio)))
        sweeps.clear(*self._direction)  # a t of 0 may have left NaN

    def _start_from(self, start: Start) -> None:
        """Take over x and y, and move each bound's t and z until their product is the barrier."""
        state, t, z = self._state, self._state.slack, self._state.multiplier
        self._layout.place(state.point, start.x, start.y)
        self._advance(0.0, 0.0)
        self._layout.take_up_slack(state.point, state.residual)
        self._sweeps.down(_kernels.measure_bounds)
        product = np.full(len(t), start.barrier)
        self._layout.scale_bounds(product, self._layout.schedule.barrier_ratio)
        lead = t - np.maximum(z, 0)
        larger = (np.abs(lead) + np.sqrt(lead**2 + 4 * product)) / 2
        t[:] = np.where(lead > 0, larger, product / larger)
        z[:] = product / t
        self._sweeps.clear(*self._direction)

    def _finish(self, direction: Direction, refinements: int) -> _Reach:
        sweeps = self._sweeps
        if refinements:
            sweeps.down(_kernels.descend, direction, True, False)
            change = Direction(slots(self._layout.vector_slots), direction.target)
            for _ in range(refinements):
                sweeps.up(_kernels.refine, direction, change.step)
                sweeps.down(_kernels.descend, change, True, False)
                np.add(direction.step, change.step, out=direction.step)
        *sums, steepest_t, steepest_z = sweeps.down(
            _kernels.descend, direction, not refinements, True, sums=3
        )
        return _Reach(1 / max(steepest_t, 0.5), 1 / max(steepest_z, 0.5), *sums)
