"""How much memory a program takes in other forms. The weights are fitted to measured peaks."""

import numpy as np

from stochalm.algebra.form._compiled import Compiled

# Bytes for each node, column, row and coefficient.
_PYOMO = (2000, 300, 400, 400)
_BACK_ENDS = {
    "highs-simplex": (0, 850, 850, 50),
    "highs": (0, 850, 850, 50),
    "highs-ipx": (0, 500, 500, 150),
    "highs-hipo": (0, 700, 700, 250),
    "piqp": (0, 400, 400, 150),
}


def pyomo_bytes(compiled: Compiled) -> float:
    """Of a Pyomo model with a block for each node."""
    return float(_counts(compiled) @ _PYOMO)


def extensive_bytes(compiled: Compiled, back_end: str) -> float:
    """Of the extensive form and a solver's work on it. Heavy fill-in or branching takes more."""
    return float(_counts(compiled) @ _BACK_ENDS.get(back_end, _BACK_ENDS["highs-hipo"]))


def built_alone_bytes(coefficients: int, is_leaf: bool) -> float:
    """Of one node that is not traced. Its block is kept if it has children."""
    return (3200 + 180 * coefficients) * (1 if is_leaf else 1.6)


def _counts(compiled: Compiled) -> np.ndarray:
    classes = compiled.classes
    entries = sum(group.size * (len(group.matrix) + len(group.quadratic)) for group in classes)
    return np.array(
        [sum(group.size for group in classes), compiled.columns, compiled.rows, entries]
    )
