"""The years that a model reads off a tree, whose times may be calendar years."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from stochalm.program import Node
from stochalm.trees import Tree, as_tree, require_years, start_of, years_since_start

if TYPE_CHECKING:
    import networkx as nx

_KEY = "years_since_start"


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
