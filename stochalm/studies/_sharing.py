"""Decide whether the ranks of a study may each hold only a share of its tree."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate
from operator import mul
from typing import TYPE_CHECKING, Any

from stochalm.backends import BACK_ENDS
from stochalm.models import TreeModel, checked
from stochalm.studies._solve_options import method_of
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
    if recipe is None:
        return "it is read from a table"
    if recipe.method == "quantize" or recipe.reduce or recipe.branching is None:
        return "it is quantised or reduced"
    if recipe.arbitrage_free and recipe.columns:
        return "its added columns are checked for arbitrage"
    method = method_of(options)
    if method.name == "sddp":
        return "sddp draws its paths from all of it"
    if "nonlinear" in method.accepts and options["solver"] not in (None, *BACK_ENDS):
        return "a Pyomo solver needs all of it"
    share, _ = own_ranges(recipe.branching, comm)
    if share is None:
        return "it has fewer scenarios than there are ranks"
    stage = method.partition(list(accumulate(recipe.branching, mul, initial=1)), comm.size)
    if stage not in (None, share.stage):
        return f"even shares would not start at the stage where {method.name} cuts it"
    return None
