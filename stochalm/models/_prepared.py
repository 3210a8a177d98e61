"""Data that a model works out from its tree, such as the years since the start."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from stochalm.program import Node, Program
from stochalm.trees import Tree, as_tree, require_years, start_of, years_since_start

if TYPE_CHECKING:
    import networkx as nx

    from stochalm.models._interface import TreeModel

_KEY = "years_since_start"


class PreparedProgram(Program):
    """``prepare`` adds the rule's data to the first tree, and to each that ``with_tree`` gets."""

    def __init__(
        self,
        tree: Tree | nx.DiGraph,
        rule: Callable[[Any, Node, Any], Any],
        sense: Literal["min", "max"],
        prepare: Callable[[Tree | nx.DiGraph], Tree],
        model: TreeModel | None = None,
    ) -> None:
        self._prepare, self.model = prepare, model
        super().__init__(prepare(tree), rule, sense)

    def with_tree(self, tree: Tree | nx.DiGraph) -> Program:
        return super().with_tree(self._prepare(tree))


def in_years(tree: Tree | nx.DiGraph) -> Tree:
    """The tree, after checking that its periods can be years."""
    tree = as_tree(tree)
    require_years(tree.time, tree.parent, tree.labels)
    return tree


def with_years(tree: Tree | nx.DiGraph) -> Tree:
    """The tree with what ``years_at`` reads. As data, that holds on each tree of a program."""
    tree = in_years(tree)
    if start_of(tree.time) or _KEY in tree:
        return tree.with_data({_KEY: years_since_start(tree.time)})
    return tree


def years_at(node: Node) -> Any:
    """The years from the start to a node of a tree that ``with_years`` has prepared."""
    return node.get(_KEY, node.time)
