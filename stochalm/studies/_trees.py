"""The trees that a study names."""

from collections.abc import Sequence
from pathlib import Path

from stochalm.errors import InputError
from stochalm.formats.tables import TableOptions
from stochalm.formats.trees import Recipe, is_recipe, read_recipe, read_tree_table
from stochalm.trees import Tree


def tree_or_recipe(
    path: Path,
    options: TableOptions,
    branching: Sequence[int] | None = None,
    seed: int | None = None,
) -> Tree | Recipe:
    """A table's tree, or a recipe that is yet to be generated."""
    if is_recipe(path):
        return read_recipe(path, branching=branching, seed=seed)
    if branching is not None or seed is not None:
        option = "seed" if branching is None else "branching"
        raise InputError(
            f"{path}: this tree is a table, so it has no {option} to change; use a recipe as "
            f"the tree, or leave --{option} out"
        )
    return read_tree_table(path, options)
