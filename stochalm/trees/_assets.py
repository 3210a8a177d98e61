"""Hold a model's parameters against the assets of its tree."""

from collections.abc import Collection, Mapping

import numpy as np

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees._source import folded
from stochalm.trees._tree import Tree


def assets_of(tree: Tree, key: str = "return") -> list[str]:
    """The assets that a tree has data for under a key, after checking that there is a future."""
    if key not in tree or not isinstance(tree[key], dict):
        raise InputError(
            f'the tree has no "{key}" by asset, which this model needs; give it a column '
            f'"{key}.<asset>" for each asset'
        )
    if tree.stages < 2:
        raise InputError("the tree has only a root; give it at least one period")
    for asset, column in tree[key].items():
        if isinstance(column, dict) or column.dtype == object:
            raise InputError(f'"{key}.{asset}" holds something other than numbers; give numbers')
    return list(tree[key])


def stage_times(tree: Tree) -> np.ndarray:
    """The years from the root to each stage, whose nodes must share their time."""
    times = tree.time[[tree.at_stage(stage).start for stage in range(tree.stages)]]
    for node in np.flatnonzero(np.abs(tree.time - times[tree.stage]) > 1e-9)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[node])} has another time than the rest of its stage; "
            "payments need one date for each stage, so give its nodes the same time"
        )
    if (np.diff(times) <= 0).any():
        raise InputError("two stages have the same time; let the time rise from stage to stage")
    return times - times[0]


def check_assets(key: str, values: object, assets: Collection[str], *, complete: bool) -> None:
    """If a parameter is by asset, refuse an unknown asset and, if ``complete``, a missing one."""
    if not isinstance(values, Mapping):
        return
    for asset in values:
        if asset not in assets:
            raise ParameterError(
                f"the tree has no asset {quoted(asset)}; {suggestion(asset, assets)}", (key, asset)
            )
    for asset in assets if complete else ():
        if asset not in values:
            raise ParameterError(
                f"the asset {quoted(asset)} is missing; give a value for each asset, or one "
                "number for all",
                (key,),
            )


def with_lower_case_keys(tree: Tree) -> Tree:
    """Models read lower-case keys, whatever the case of a table's headers."""
    keys = [key for key in tree.keys() if isinstance(key, str)]  # noqa: SIM118
    spellings = [folded(key) for key in keys]
    added = {
        name: tree[key]
        for key, name in zip(keys, spellings, strict=True)
        if name != key and name != "time" and spellings.count(name) == 1
    }
    return tree.with_data(added) if added else tree
