"""The market that a study's parameters describe, or name by its recipe."""

from typing import Any

from stochalm.formats.tables import TomlFile
from stochalm.formats.trees import market_of, read_recipe
from stochalm.trees.markets import Market


def study_market(study: TomlFile, given: Any) -> Market:
    """``[parameters.market]`` is written as a recipe's ``[market]``, or is a recipe's path."""
    key = ("parameters", "market")
    if not isinstance(given, str):
        return market_of(study, given, key)
    market = read_recipe(study.neighbour(given, key)).market
    if market is None:
        raise study.error("this recipe has no [market]; name one that has", key)
    return market
