"""Decide whether the ranks of a study may each hold only a share of its tree."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate
from operator import mul
from typing import TYPE_CHECKING, Any

from stochalm.models import TreeModel, checked
from stochalm.trees import own_ranges

if TYPE_CHECKING:
    from stochalm.formats.trees import Recipe
    from stochalm.risk import Terms


def model_objection(model: TreeModel, share_tree: bool | None, terms: Terms | None) -> str | None:
    """Why a model might give another answer or warning on a share; None if it cannot."""
    if share_tree is False:
        return "share_tree is false"
    if terms and terms.first_reporting:
        return "its risk terms average over siblings, which ranks may not all hold"
    return checked(model.needs_whole_tree)


def tree_objection(recipe: Recipe | None, options: Mapping[str, Any], comm: Any) -> str | None:
    """Why a tree cannot be shared out for these arguments of ``Program.solve``; None if it can."""
    from stochalm.backends import BACK_ENDS

    if recipe is None:
        return "it is read from a table"
    if recipe.method == "quantize" or recipe.reduce or recipe.branching is None:
        return "it is quantised or reduced"
    if recipe.arbitrage_free and recipe.columns:
        return "its added columns are checked for arbitrage"
    if options["solver"] not in (None, *BACK_ENDS):
        return "a Pyomo solver needs all of it"
    share, _ = own_ranges(recipe.branching, comm)
    if share is None:
        return "it has fewer scenarios than there are ranks"
    if options["method"] == "ph":
        wanted = max(options["bundles"] or 2, comm.size)
        subtrees = [min(size, wanted) for size in accumulate(recipe.branching, mul)]
        if share.stage != 1 + subtrees.index(max(subtrees)):
            return "even shares would not start at the stage where ph cuts it"
    return None
