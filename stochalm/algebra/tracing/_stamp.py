"""Gather the coefficients of nodes with one layout into a class of the compiled form."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochalm.algebra.form import CONSTANT, Column, Entries, Expressions, NodeClass, Pool, Value
from stochalm.algebra.tracing._block import Sections
from stochalm.algebra.tracing._polynomial import ONE
from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.trees import Tree


@dataclass(frozen=True)
class Stamp:
    """Some nodes, and their coefficients as values."""

    nodes: np.ndarray
    sections: Sections


def node_class(
    tree: Tree,
    weight: np.ndarray,
    sign: float,
    layout: tuple[Any, ...],
    stamps: Sequence[Stamp],
    parent: tuple[int, NodeClass] | None,
) -> NodeClass:
    """The class of the stamps' nodes, whose terms times ``sign`` are to be minimised."""
    columns, rows, expressions, integer, curves = layout
    whole = _merged(stamps)
    nodes, sections = whole.nodes, whole.sections
    stage, width, pool = int(tree.stage[nodes[0]]), len(columns), Pool(len(nodes))
    _require_finite(tree, whole, layout)

    # A node that cannot happen keeps its constraints and loses its costs.
    is_possible = tree.path_probability[nodes] > 0
    factor: Value = sign if is_possible.all() else sign * is_possible
    objective = _nonzero({key: factor * value for key, value in sections["objective"].items()})
    matrix, reported = _nonzero(sections["matrix"]), sections["expressions"]
    squares = {factors: value for factors, value in objective.items() if len(factors) == 2}

    used = {column for _, column in matrix}.union(*objective)
    links, local = _local_columns(used, stage, width)
    cost: list[Value] = [0.0] * (width + len(links))
    for factors, value in objective.items():
        if len(factors) == 1:
            cost[local[factors[0]]] = value
    corners = [sorted((local[one], local[other])) for one, other in squares]

    in_reported = set().union(*(key[1] for key in reported)) - {ONE}
    shown_links, shown = _local_columns(in_reported, stage, width)
    shown[ONE] = CONSTANT
    shown_factors = [[*(shown[c] for c in key[1]), CONSTANT, CONSTANT] for key in reported]
    return NodeClass(
        stage=stage,
        nodes=nodes,
        weight=weight[nodes],
        parent=parent[0] if parent else -1,
        parent_slot=np.searchsorted(parent[1].nodes if parent else [], tree.parent[nodes]),
        columns=columns,
        integer=np.array(integer, dtype=bool),
        lower=pool.coefficients(sections["lower"].values()),
        upper=pool.coefficients(sections["upper"].values()),
        links=links,
        rows=rows,
        row_lower=pool.coefficients(sections["row_lower"].values()),
        row_upper=pool.coefficients(sections["row_upper"].values()),
        matrix=Entries(
            _integers(row for row, _ in matrix),
            _integers(local[column] for _, column in matrix),
            pool.coefficients(matrix.values()),
        ),
        offset=pool.coefficients([objective.get((), 0.0)]),
        cost=pool.coefficients(cost),
        quadratic=Entries(
            _integers(row for row, _ in corners),
            _integers(column for _, column in corners),
            pool.coefficients(squares.values()),
        ),
        expressions=Expressions(
            expressions,
            shown_links,
            _integers(row for row, _ in reported),
            _integers(factors[0] for factors in shown_factors),
            _integers(factors[1] for factors in shown_factors),
            pool.coefficients(reported.values()),
        ),
        convex_rows=curves,
        curve_numbers=pool.coefficients(sections["curves"].values()),
        pool=pool.array(),
    )


def _integers(values: Iterable[int]) -> np.ndarray:
    return np.fromiter(values, dtype=np.int64)


def _nonzero(values: dict[Any, Value]) -> dict[Any, Value]:
    return {
        key: value
        for key, value in values.items()
        if (value.any() if isinstance(value, np.ndarray) else value)
    }


def _local_columns(
    used: set[Column], stage: int, width: int
) -> tuple[np.ndarray, dict[Column, int]]:
    """The links among the used columns, and each column's place in ``u``."""
    links = sorted(column for column in used if column[0] < stage)
    local = {(stage, position): position for position in range(width)}
    local.update((link, width + position) for position, link in enumerate(links))
    return np.array(links, dtype=np.int64).reshape(-1, 2), local


def _merged(stamps: Sequence[Stamp]) -> Stamp:
    """One stamp on the union of the patterns, with zeros where a node has no entry."""
    if len(stamps) == 1:
        return stamps[0]
    nodes = np.sort(np.concatenate([stamp.nodes for stamp in stamps]))
    sections: Sections = {name: {} for name in stamps[0].sections}
    for stamp in stamps:
        slots = np.searchsorted(nodes, stamp.nodes)
        for name, values in stamp.sections.items():
            merged = sections[name]
            for key, value in values.items():
                if key not in merged:
                    merged[key] = np.zeros(len(nodes))
                merged[key][slots] = value
    return Stamp(nodes, sections)


def _require_finite(tree: Tree, stamp: Stamp, layout: tuple[Any, ...]) -> None:
    columns, rows = layout[:2]
    places = {
        "lower": lambda key: f'the lower bound of "{columns.name(key)}"',
        "upper": lambda key: f'the upper bound of "{columns.name(key)}"',
        "row_lower": lambda key: f'the lower bound of the constraint "{rows.name(key)}"',
        "row_upper": lambda key: f'the upper bound of the constraint "{rows.name(key)}"',
        "matrix": lambda key: f'a coefficient of the constraint "{rows.name(key[0])}"',
        "objective": lambda key: "a coefficient of the objective",
        "curves": lambda key: f'a number or point of the constraint "{rows.name(key[0])}"',
    }
    for section, place in places.items():
        harmless = {"lower": -np.inf, "upper": np.inf}.get(section.removeprefix("row_"), 0.0)
        for key, value in stamp.sections[section].items():
            if isinstance(value, float) and (math.isfinite(value) or value == harmless):
                continue
            fine = np.isfinite(value) | (value == harmless)
            if not fine.all():
                slot = int(np.argmin(fine))
                raise InputError(
                    f"at node {quoted(tree.labels[stamp.nodes[slot]])}, {place(key)} is "
                    f"{np.atleast_1d(value)[slot]}; check the data and parameters behind it"
                )
