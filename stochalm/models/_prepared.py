"""Data that a model works out from its tree, such as the years since the start."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from stochalm.base import quoted
from stochalm.errors import InputError
from stochalm.graphs import PolicyGraph
from stochalm.program import Node, Program
from stochalm.trees import (
    Tree,
    as_tree,
    require_years,
    start_of,
    tree_of_columns,
    years_since_start,
)

if TYPE_CHECKING:
    import networkx as nx

    from stochalm.models._interface import TreeModel

_KEY = "years_since_start"


class PreparedProgram(Program):
    """``prepare`` adds the rule's data to the first tree, and to each that ``with_tree`` gets."""

    def __init__(
        self,
        tree: Tree | PolicyGraph | nx.DiGraph,
        rule: Callable[[Any, Node, Any], Any],
        sense: Literal["min", "max"],
        prepare: Callable[[Any], Tree | PolicyGraph],
        model: TreeModel | None = None,
    ) -> None:
        self._prepare, self.model = prepare, model
        super().__init__(prepare(tree), rule, sense)

    def with_tree(self, tree: Tree | PolicyGraph | nx.DiGraph) -> Program:
        return super().with_tree(self._prepare(tree))


def with_outline(given: Tree | PolicyGraph | nx.DiGraph) -> tuple[Tree | PolicyGraph, Tree]:
    """For a model that also runs on graphs: the tree or graph, and a tree of its data by stage.

    That outline has a node for each outcome of a graph. So checks of a tree's data serve both, and
    an array over the outline's nodes suits ``with_data``. Its paths and chances mean nothing.
    """
    if not isinstance(given, PolicyGraph):
        return (tree := as_tree(given)), tree
    own = given.structure
    for node in np.flatnonzero(own.stage < 0)[:1]:
        raise InputError(
            f"node {quoted(given.labels[node])} of the policy graph is reached at several stages, "
            "but this model plans stage by stage up to a horizon; give each stage its own nodes, "
            "with no cycle"
        )
    first = np.searchsorted(own.owner, np.arange(len(given)))
    # Edges stand in the order of their sources, and nodes in that in which edges first reach them.
    parent = np.append(-1, first[own.source[np.unique(own.target, return_index=True)[1]]])
    labels = [f"{given.names[n]}, outcome {at - first[n]}" for at, n in enumerate(own.owner)]
    labels[0] = given.names[0]
    return given, tree_of_columns(parent[own.owner], None, own.time[own.owner], labels, own.columns)


def in_years(tree: Tree | nx.DiGraph) -> Tree:
    """The tree, after checking that its periods can be years."""
    tree = as_tree(tree)
    require_years(tree.time, tree.parent, tree.labels)
    return tree


def with_years(tree: Tree | PolicyGraph | nx.DiGraph) -> Tree | PolicyGraph:
    """The tree with what ``years_at`` reads. As data, that holds on each tree of a program."""
    tree, outline = with_outline(tree)
    time = in_years(outline).time
    if start_of(time) or _KEY in tree:
        return tree.with_data({_KEY: years_since_start(time)})
    return tree


def years_at(node: Node) -> Any:
    """The years from the start to a node of a tree that ``with_years`` has prepared."""
    return node.get(_KEY, node.time)
