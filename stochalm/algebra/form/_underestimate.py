"""A convex program below one whose quadratic terms miss convexity by a rounding error.

A term x'Qx whose scaled matrix has the least eigenvalue -d gains

    d sum_i Q_ii (x_i - lower_i) (x_i - upper_i)

which makes it convex, and is at most 0 at any feasible x (the underestimator of alpha-BB). So a
bound on the new program holds for the old, and the difference at a plan adds to that plan's gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stochalm.algebra.form._compiled import Compiled
from stochalm.algebra.form._convexity import least_eigenvalues, precision
from stochalm.algebra.form._extensive import ExtensiveForm
from stochalm.algebra.form._implied_bounds import implied_bounds

_MOST_ROUNDING = 1e-4  # of an eigenvalue, once the diagonal is scaled to 1
_PASSES_FOR_EACH_STAGE = 3


@dataclass(frozen=True)
class Underestimate:
    """The convex program, and what each column adds to it: ``factor (x - lower) (x - upper)``."""

    compiled: Compiled
    factor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, compiled: Compiled) -> Underestimate | None:
        """None if a term is far from convex, or has a variable that is not seen to be bounded."""
        least = [least_eigenvalues(group) for group in compiled.classes]
        if compiled.top or min(map(np.min, least)) < -_MOST_ROUNDING:
            return None
        passes = _PASSES_FOR_EACH_STAGE * compiled.tree.stages
        lower, upper = implied_bounds(ExtensiveForm.of(compiled), passes)
        factor, classes = np.zeros(compiled.columns), list(compiled.classes)
        for index, group in enumerate(compiled.classes):
            if not least[index].any():
                continue
            squares = group.quadratic[group.quadratic.row == group.quadratic.column]
            columns = compiled.used_columns(index)[squares.row]
            shift = np.where(least[index] < 0, precision(len(squares)) - least[index], 0.0)
            added = shift * group.values(squares.values)
            low, high = (np.where(added > 0, side[columns], 0.0) for side in (lower, upper))
            if not np.isfinite([low, high]).all():
                return None
            np.add.at(factor, columns, added * group.weight)
            cost = np.array(group.values(group.cost))
            np.add.at(cost, squares.row, -added * (low + high))
            offset = group.values(group.offset) + np.sum(added * low * high, axis=0)
            terms = np.array(group.values(group.quadratic.values))
            terms[group.quadratic.row == group.quadratic.column] += added
            grown, new = group.with_random(np.concatenate([offset, cost, terms]))
            classes[index] = replace(
                grown,
                offset=new[:1],
                cost=new[1 : 1 + len(cost)],
                quadratic=replace(group.quadratic, values=new[1 + len(cost) :]),
            )
        lower, upper = (np.where(factor > 0, side, 0.0) for side in (lower, upper))
        return cls(compiled.with_classes(classes), factor, lower, upper)

    def shortfall(self, x: np.ndarray) -> float:
        """How far the true objective is above this one at a plan."""
        return float(self.factor @ ((x - self.lower) * (self.upper - x)))
