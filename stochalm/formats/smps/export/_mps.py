"""Free MPS: the text of a file, which is also an SMPS core, and the extensive form as that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Compiled, ExtensiveForm
from stochalm.formats.smps.export._names import NameMap, file_stem, label_words, origins, plain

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


def mps_texts(compiled: Compiled, name: str) -> tuple[Iterator[str], Iterator[str]]:
    """The MPS file, and its map of names."""
    form = ExtensiveForm.of(compiled, compiled.sign)
    names, places = NameMap(), label_words(compiled.tree.labels)
    columns: list[str] = []
    for group in compiled.classes:
        here = [places[node] for node in group.nodes.tolist()]
        for origin in origins(group.columns):
            stem = names.stem("columns", origin)
            columns += [f"{stem}@{place}" for place in here]

    lower, upper = form.row_lower, form.row_upper
    kinds, ranges, is_split = _row_kinds(lower, upper)
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    # A split row stands twice: in its place for its lower side, and at the end for its upper.
    split = np.flatnonzero(is_split)
    source = np.append(kept, split)
    kinds = np.append(kinds[kept], np.full(len(split), "L"))
    roles = [*("lower" if both else None for both in is_split[kept]), *["upper"] * len(split)]
    core = Core(
        name=file_stem(name),
        maximise=compiled.sign < 0,
        offset=form.offset,
        rows=_row_names(compiled, names, places, source, roles),
        kinds=kinds.tolist(),
        rhs=np.where(kinds == "L", upper[source], lower[source]),
        ranges=ranges[source],
        columns=columns,
        integer=form.integer,
        cost=form.cost,
        lower=form.lower,
        upper=form.upper,
        random_bounds=np.zeros(len(columns), dtype=bool),
        matrix=form.matrix.tocsr()[source].tocsc(),
        hessian=sparse.tril(form.hessian, format="csc"),
    )
    tree = compiled.tree
    nodes = [
        {"label": plain(label), "stage": stage, "place": place}
        for label, stage, place in zip(tree.labels, tree.stage.tolist(), places, strict=True)
    ]
    return core_text(core), names.text("mps", nodes)


def _row_kinds(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kind and range, and whether no range gives both its sides to the last bit."""
    two_sided = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
    width = np.subtract(upper, lower, where=two_sided, out=np.zeros(len(lower)))
    from_below = (width > 0) & (lower + width == upper)
    from_above = (width > 0) & (upper - width == lower) & ~from_below
    kinds = np.where(lower == upper, "E", np.where(np.isinf(lower) | from_above, "L", "G"))
    is_ranged = from_below | from_above
    return kinds, np.where(is_ranged, width, 0.0), two_sided & ~is_ranged


def _row_names(
    compiled: Compiled, names: NameMap, places: list[str], rows: np.ndarray, roles: list[str | None]
) -> list[str]:
    every = [(origin, group.nodes) for group in compiled.classes for origin in origins(group.rows)]
    if not every:
        return []
    entry = np.repeat(np.arange(len(every)), [len(nodes) for _, nodes in every])[rows].tolist()
    node = np.concatenate([nodes for _, nodes in every])[rows].tolist()
    parts = list(zip(entry, roles, strict=True))
    stems = {
        (at, role): names.stem("rows", every[at][0]._replace(role=role))
        for at, role in dict.fromkeys(parts)
    }
    return [f"{stems[part]}@{places[at]}" for part, at in zip(parts, node, strict=True)]
