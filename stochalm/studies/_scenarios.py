"""The paths that a simulated study is given in place of a market."""

from typing import Any

from stochalm.formats.tables import TableOptions, TomlFile, named_table
from stochalm.formats.trees import is_recipe, read_paths, read_recipe
from stochalm.studies._trees import with_lower_case_keys
from stochalm.trees import Tree


def study_scenarios(study: TomlFile, given: Any) -> Tree:
    """A table of paths, a tree table or a recipe: its path, or ``{file = ..., sheet = ...}``."""
    with named_table(study, given, ("parameters", "scenarios"), TableOptions) as (path, options):
        if is_recipe(path):
            return read_recipe(path).generate()
        return with_lower_case_keys(read_paths(path, options))
