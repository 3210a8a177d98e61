"""The compact extensive form as MPS."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stochalm.algebra.form import Compiled, ExtensiveForm
from stochalm.formats.smps.export._core import Core, core_text
from stochalm.formats.smps.export._names import NameMap, file_stem, label_words, origins, plain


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
