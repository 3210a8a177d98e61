"""Turn the frames of a result into the small tables of a summary."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.trees import years_since_start

if TYPE_CHECKING:
    from stochalm.result import Result

_PLACE = 3  # a frame starts with stage, time and probability


def entries_of(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame's values alone."""
    return frame.iloc[:, _PLACE:]


def scalar(frame: pd.DataFrame) -> pd.Series:
    """The values of a scalar's frame."""
    return frame.iloc[:, _PLACE]


def years_of(frame: pd.DataFrame) -> pd.Series:
    """The years from the start to each node of a frame that begins with the root."""
    return pd.Series(years_since_start(frame.iloc[:, 1].to_numpy()), frame.index)


def percentages(holdings: pd.DataFrame) -> pd.DataFrame:
    """Each row's values as percentages of their sum."""
    return (100 * holdings.div(holdings.sum(axis=1), axis=0)).rename(columns="{} %".format)


def expected_by_stage(frame: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """The mean of values at the frame's nodes, given that a path lasts until their stage."""
    stage, probability = frame.iloc[:, 0], frame.iloc[:, 2]
    weighted = values.mul(probability, axis=0).groupby(stage).sum(min_count=1)
    return weighted / values.notna().mul(probability, axis=0).groupby(stage).sum()


def expected_by_quintile(
    probability: pd.Series, rank_by: pd.Series, values: pd.DataFrame
) -> pd.DataFrame:
    """The mean of values within each fifth of the probability, from the lowest ``rank_by`` up."""
    order = np.argsort(rank_by.to_numpy(), kind="stable")
    edges = np.concatenate([[0], np.cumsum(probability.to_numpy()[order])]) / probability.sum()
    rows = values.fillna(0).to_numpy()[order]
    # A node that straddles two fifths counts in each by its overlap.
    means = [5 * np.diff(np.clip(edges, fifth / 5, (fifth + 1) / 5)) @ rows for fifth in range(5)]
    return pd.DataFrame(means, pd.RangeIndex(1, 6, name="quintile"), values.columns)


def expected_weights(result: Result) -> pd.DataFrame:
    """The mean weights of ``holdings``, a row a stage."""
    holdings = result.frame("holdings")
    return expected_by_stage(holdings, percentages(entries_of(holdings)))


def limit_prices(result: Result, name: str = "limits") -> pd.DataFrame:
    """The expected price of each limit of a constraint that ``add_limits`` made, by stage."""
    duals = result.duals(name)
    prices = expected_by_stage(duals, entries_of(duals))
    prices.columns = pd.Index([f"{name} {side}" for name, side in prices.columns])
    return prices


def allocation_now(result: Result) -> pd.DataFrame:
    """The root's ``holdings``, with their weights."""
    now = pd.Series(result.root["holdings"]).rename_axis("asset")
    return pd.DataFrame({"holdings": now, "weight %": 100 * now / now.sum()})


def total_of(result: Result, name: str) -> pd.Series:
    """The sum of a component's entries, at each node that has it."""
    return entries_of(result.frame(name)).sum(axis=1)


def expected_columns(nodes: pd.DataFrame, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """Means by stage, over the nodes that have each column."""
    values = pd.DataFrame({name: values.reindex(nodes.index) for name, values in columns.items()})
    return expected_by_stage(nodes, values).dropna(how="all")
