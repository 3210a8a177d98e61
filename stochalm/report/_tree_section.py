"""The section of a report on the tree: its shape, its data, and how far to trust it."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from stochalm.base import counted
from stochalm.report._html import Section, Table
from stochalm.report._outlook import Outlook
from stochalm.trees import Tree, part_of
from stochalm.trees.check import arbitrage_warning, find_arbitrage, has_asset_returns, returns_key

_MOST_NODES_CHECKED, _MOST_COLUMNS = 200_000, 30


def tree_section(outlook: Outlook, moment_errors: pd.DataFrame | None) -> Section:
    """Where ranks hold shares, all must ask."""
    tree, shape = outlook.tree, _shape(outlook)
    blocks: list[Any] = []
    if has_asset_returns(tree) and (part_of(tree) or len(tree) > _MOST_NODES_CHECKED):
        found = arbitrage_warning(tree) or "a check of some of the nodes found no arbitrage"
        blocks.append(f"{found[:1].upper()}{found[1:]}.")
    elif has_asset_returns(tree):
        stages = find_arbitrage(tree, key=returns_key(tree))["stage"]
        shape["with arbitrage"] = np.bincount(stages, minlength=tree.stages)
        blocks.append(_verdict(tree, len(stages)))
    blocks.append(Table("Shape", shape))
    if moment_errors is not None and moment_errors.notna().any(axis=None):
        errors = moment_errors.dropna(axis=1, how="all").map("{:.1e}".format, na_action="ignore")
        blocks.append(Table("Largest error in a node's moments", errors))
    if (data := _first_period(outlook)) is not None:
        more = f", from the first {_MOST_COLUMNS} of {len(outlook.data):,} columns"
        blocks.append(Table("Data at stage 1" + more * (len(outlook.data) > _MOST_COLUMNS), data))
    return Section("The scenario tree", blocks)


def _verdict(tree: Tree, count: int) -> str:
    inner = counted(len(tree) - tree.scenarios, "node")
    if not count:
        return f"There is no arbitrage, in {inner} with children."
    return (
        f"There is arbitrage at {count:,} of {inner} with children: some portfolio there gains "
        "without risk. A plan can exploit that, and so look better than it is."
    )


def _shape(outlook: Outlook) -> pd.DataFrame:
    tree, share = outlook.tree, part_of(outlook.tree)
    counts = np.array([np.bincount(tree.stage, weights) for weights in (None, tree.is_leaf)])
    if share and outlook.ranks.rank:
        counts[:, : share.stage] = 0
    nodes, leaves = outlook.ranks.allreduce_sum(counts).astype(int)
    children = np.append(nodes[1:] / (nodes - leaves)[:-1], np.nan)
    columns = {"years": outlook.years, "nodes": nodes, "leaves": leaves, "children each": children}
    return pd.DataFrame(columns, pd.RangeIndex(tree.stages, name="stage"))


def _first_period(outlook: Outlook) -> pd.DataFrame | None:
    rows = {}
    for name, column in islice(outlook.data.items(), _MOST_COLUMNS * (outlook.tree.stages > 1)):
        chance, (values,) = outlook.ranked(outlook.tree.at_stage(1), column)
        if len(chance):
            mean = np.average(values, weights=chance)
            std = np.sqrt(np.average((values - mean) ** 2, weights=chance))
            figures = np.array([mean, std, values[0], values[-1]])
            figures[abs(figures) < 1e-12 * abs(values).max()] = 0  # rounding
            rows[name] = [f"{x:z,.4g}" if abs(x) < 1e3 else f"{x:,.0f}" for x in figures]
    columns = ["mean", "standard deviation", "least", "most"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns) if rows else None
