"""Keep expressions that build on their parents' shallow enough for Pyomo, which recurses."""

import math
from typing import Any

import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

MOST_NESTED = 50


class Nesting:
    """How many named expressions a walk through each one meets."""

    def __init__(self) -> None:
        self._met: dict[int, float] = {}

    def limit(self, block: Any) -> None:
        """Write out those of a block's expressions that nest too many. Parameters stay mutable."""
        for named in block.component_data_objects(pyo.Expression):
            met, pending = 1.0, [named.expr]
            while pending:
                if id(term := pending.pop()) in self._met:
                    met += self._met[id(term)]
                else:
                    pending += getattr(term, "args", ())
            if MOST_NESTED < met < math.inf:
                flat = generate_standard_repn(named.expr, compute_values=False)
                met = 1 if flat.nonlinear_expr is None else math.inf
                if met == 1:
                    named.set_value(flat.to_expression(sort=False))
            self._met[id(named)] = met
