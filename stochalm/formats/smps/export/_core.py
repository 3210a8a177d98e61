"""The text of a free MPS file, which is also the core of an SMPS problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

OBJECTIVE, RHS, BOUNDS = "OBJ", "RHS", "BND"
INFINITY = 1e30  # where a number must stand for it

_COLUMNS_AT_ONCE = 20_000


@dataclass(frozen=True, kw_only=True)
class Core:
    """Optimise ``offset + cost.x + x.hessian.x / 2``, in the user's sense."""

    name: str
    maximise: bool
    offset: float
    rows: list[str]
    kinds: list[str]  # E, G or L
    rhs: np.ndarray
    ranges: np.ndarray  # 0 for none
    columns: list[str]
    integer: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    random_bounds: np.ndarray  # whether a stoch file replaces a bound, which must then be here
    matrix: Any  # by columns
    hessian: Any  # its lower triangle, by columns


def numerals(values: np.ndarray) -> list[str]:
    """The shortest text that reads back as each float."""
    distinct, place = np.unique(values, return_inverse=True)
    return np.array([_numeral(value) for value in distinct.tolist()], dtype=object)[place].tolist()


def _numeral(value: float) -> str:
    if math.isinf(value):
        value = math.copysign(INFINITY, value)
    return repr(value + 0.0).removesuffix(".0")


def core_text(core: Core) -> Iterator[str]:
    """The file, piece by piece."""
    yield f"NAME          {core.name}\n"
    if core.maximise:
        yield "OBJSENSE\n    MAX\n"
    yield f"ROWS\n N  {OBJECTIVE}\n"
    yield "".join(f" {kind}  {row}\n" for kind, row in zip(core.kinds, core.rows, strict=True))
    yield "COLUMNS\n"
    yield from _columns(core)
    yield "RHS\n"
    yield _vector(RHS, [OBJECTIVE, *core.rows], np.append(-core.offset, core.rhs))
    if core.ranges.any():
        yield "RANGES\n" + _vector("RNG", core.rows, core.ranges)
    if bounds := "".join(_bounds(core)):
        yield "BOUNDS\n" + bounds
    if core.hessian.nnz:
        entries = core.hessian.tocoo()
        yield "QUADOBJ\n"
        yield _entries(core.columns, entries.col, core.columns, entries.row, entries.data)
    yield "ENDATA\n"


def _entries(
    firsts: list[str], first: np.ndarray, seconds: list[str], second: np.ndarray, values: np.ndarray
) -> str:
    triples = zip(first.tolist(), second.tolist(), numerals(values), strict=True)
    return "".join([f"    {firsts[i]}  {seconds[j]}  {value}\n" for i, j, value in triples])


def _vector(name: str, rows: list[str], values: np.ndarray) -> str:
    used = np.flatnonzero(values)
    return _entries([name], np.zeros_like(used), rows, used, values[used])


def _columns(core: Core) -> Iterator[str]:
    matrix, rows, count = core.matrix, [OBJECTIVE, *core.rows], len(core.columns)
    lengths = np.diff(matrix.indptr)
    changes = np.flatnonzero(np.diff(core.integer)) + 1
    cuts = sorted({*range(0, count, _COLUMNS_AT_ONCE), *changes.tolist(), count})
    for start, stop in pairwise(cuts):
        # A column exists only by having an entry, so an empty one states its cost of 0.
        priced = start + np.flatnonzero((core.cost[start:stop] != 0) | (lengths[start:stop] == 0))
        span = slice(matrix.indptr[start], matrix.indptr[stop])
        column = np.append(priced, np.repeat(np.arange(start, stop), lengths[start:stop]))
        row = np.append(np.zeros_like(priced), matrix.indices[span] + 1)
        values = np.append(core.cost[priced], matrix.data[span])
        order = np.argsort(column, kind="stable")
        text = _entries(core.columns, column[order], rows, row[order], values[order])
        if core.integer[start]:
            text = f"{_marker(start, 'INTORG')}{text}{_marker(start, 'INTEND')}"
        yield text


def _marker(number: int, word: str) -> str:
    return f"    {word}{number}  'MARKER'                 '{word}'\n"


def _bounds(core: Core) -> Iterator[str]:
    # Readers differ on the default upper bound of an integer, so it is always stated.
    stated = np.flatnonzero(
        (core.lower != 0) | (core.upper != np.inf) | core.integer | core.random_bounds
    )
    lower, upper = core.lower[stated], core.upper[stated]
    for column, low, high, low_text, high_text, is_random, is_integer in zip(
        stated.tolist(), lower.tolist(), upper.tolist(), numerals(lower), numerals(upper),
        core.random_bounds[stated].tolist(), core.integer[stated].tolist(), strict=True,
    ):  # fmt: skip
        name = f"{BOUNDS}  {core.columns[column]}"
        at_least, at_most = f" LO {name}  {low_text}\n", f" UP {name}  {high_text}\n"
        if low == 0 and high < 0:
            # A negative upper bound makes some readers drop a lower bound of 0.
            yield at_most + at_least
        elif is_random:
            yield at_least + at_most
        elif low == high:
            yield f" FX {name}  {low_text}\n"
        elif low == -math.inf:
            yield f" FR {name}\n" if high == math.inf else f" MI {name}\n{at_most}"
        else:
            unlimited = f" PL {name}\n" if is_integer else ""
            yield (at_least if low else "") + (unlimited if high == math.inf else at_most)
