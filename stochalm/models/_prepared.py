"""A program whose rule reads data that its model works out from the tree."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from stochalm.program import Node, Program
from stochalm.trees import Tree

if TYPE_CHECKING:
    import networkx as nx


class PreparedProgram(Program):
    """``prepare`` adds that data to the first tree, and to each that ``with_tree`` is given."""

    def __init__(
        self,
        tree: Tree | nx.DiGraph,
        rule: Callable[[Any, Node, Any], Any],
        sense: Literal["min", "max"],
        prepare: Callable[[Tree | nx.DiGraph], Tree],
    ) -> None:
        self._prepare = prepare
        super().__init__(prepare(tree), rule, sense)

    def with_tree(self, tree: Tree | nx.DiGraph) -> Program:
        return super().with_tree(self._prepare(tree))
