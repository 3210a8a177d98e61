"""Independent markets side by side."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, InstanceOf

from stochalm.base import Parameters, quoted
from stochalm.errors import InputError
from stochalm.trees.markets._market import Data, Distribution, Market, Moments


class Combined(Parameters, Market):
    """The columns of several ``markets`` that are independent of each other, on one tree.

    Args:
        markets: each with columns of its own.
    """

    markets: Annotated[tuple[InstanceOf[Market], ...], Field(min_length=1)]

    def root(self) -> Mapping[str, Any]:
        return _merged(market.root() for market in self.markets)

    def distribution(self, nodes: Data, years: float) -> Distribution:
        return _joint([market.distribution(nodes, years) for market in self.markets])

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        return _merged(market.derive(nodes, children, years) for market in self.markets)


def _merged(groups: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for group in groups:
        for column in sorted(merged.keys() & group.keys()):
            raise InputError(f"two of the combined markets have {quoted(column)}; rename one")
        merged |= group
    return merged


def _joint(laws: Sequence[Distribution]) -> Distribution:
    ends = np.cumsum([law.shocks for law in laws])

    def draw(shocks: np.ndarray) -> Data:
        shares = np.split(shocks, ends[:-1])
        return _merged(law.draw(share) for law, share in zip(laws, shares, strict=True))

    parts = []
    if any(law.parts for law in laws):
        for choice in itertools.product(*(law.parts or [(1.0, law)] for law in laws)):
            weight = math.prod(np.asarray(weight) for weight, _ in choice)
            parts.append((weight, _joint([law for _, law in choice])))
    known = [law.moments for law in laws if law.moments is not None]
    moments = _side_by_side(known) if len(known) == len(laws) else None
    return Distribution(int(ends[-1]), draw, moments, parts)


def _side_by_side(groups: Sequence[Moments]) -> Moments:
    def joined(name: str) -> np.ndarray:
        arrays = [getattr(group, name) for group in groups]
        nodes = max(map(len, arrays))
        return np.hstack([np.broadcast_to(array, (nodes, array.shape[1])) for array in arrays])

    columns = [column for group in groups for column in group.columns]
    nodes = max(len(group.correlation) for group in groups)
    correlation, first = np.zeros((nodes, len(columns), len(columns))), 0
    for group in groups:
        own = slice(first, first + len(group.columns))
        correlation[:, own, own], first = group.correlation, own.stop
    return Moments(
        columns,
        joined("mean"),
        joined("std"),
        correlation=correlation,
        skewness=joined("skewness"),
        kurtosis=joined("kurtosis"),
        order=max(group.order for group in groups),
    )
