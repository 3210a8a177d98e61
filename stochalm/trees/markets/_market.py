"""What a market model is: the data at the root, and the law of one period given a node's data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.errors import InputError

Data = Mapping[str, np.ndarray]


class Moments:
    """The conditional moments of some columns over one period.

    Each array has a leading axis over the nodes, which may be left out if they are all alike.

    Args:
        columns: the names of the columns, such as ``"return.stocks"``.
        mean, std: one number for each column.
        correlation: a matrix over the columns. They are uncorrelated by default.
        skewness, kurtosis: one number for each column (0 and 3 for a normal), if known.
        order: how many moments to match unless the user says: by default, all that are given.
    """

    def __init__(
        self,
        columns: Sequence[str],
        mean: ArrayLike,
        std: ArrayLike,
        *,
        correlation: ArrayLike | None = None,
        skewness: ArrayLike | None = None,
        kurtosis: ArrayLike | None = None,
        order: int | None = None,
    ) -> None:
        if (skewness is None) != (kurtosis is None):
            raise InputError("the moments have only one of skewness and kurtosis; give both")
        self.columns = tuple(columns)
        size = len(self.columns)
        self.mean = _by_node(mean, "mean", (size,))
        self.std = _by_node(std, "std", (size,))
        # A deviation that is lost in the last digits of its mean cannot be matched.
        is_noise = (self.std > 0) & (self.std < 1e-12 * np.abs(self.mean))
        if is_noise.any():
            self.std = np.where(is_noise, 0, self.std)
        correlation = np.eye(size) if correlation is None else correlation
        self.correlation = _by_node(correlation, "correlation", (size, size))
        self.skewness = _by_node(np.nan if skewness is None else skewness, "skewness", (size,))
        self.kurtosis = _by_node(np.nan if kurtosis is None else kurtosis, "kurtosis", (size,))
        self.order = order or (2 if skewness is None else 4)


def _by_node(values: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    array = np.broadcast_to(array, shape) if array.ndim == 0 else array
    if shape not in (array.shape, array.shape[1:]):
        raise InputError(
            f"the {name} of the moments has shape {array.shape}; give {shape} for these columns, "
            "with a leading axis if it differs by node"
        )
    return array.reshape(-1, *shape)


@dataclass(frozen=True)
class Distribution:
    """The law of the children's data, for several nodes at once.

    Args:
        shocks: how many independent standard normal numbers make one child.
        draw: turns shocks of shape (shocks, nodes, children) into an array of shape
            (nodes, children) for each column. It must not change the shocks.
        moments: those of the drawn columns that moment matching should get right.
        parts: for a mixture, the probability (a number, or one for each node) and the law of each
            part. Moment matching then gives each part children of its own.
    """

    shocks: int
    draw: Callable[[np.ndarray], Data]
    moments: Moments | None = None
    parts: Sequence[tuple[ArrayLike, Distribution]] = ()


class Market(ABC):
    """A model of how a tree's data moves. Subclass it to add your own.

    Data goes by column name: ``"return.stocks"`` is ``node["return"]["stocks"]``. All the state
    that a market needs is in its columns, and so in the tree. ``nodes`` holds an array of shape
    (nodes, 1) for each column, which broadcasts against the children.
    """

    def root(self) -> Mapping[str, Any]:
        """The data at the root. Columns that are left out, as returns are, have none there."""
        return {}

    @abstractmethod
    def distribution(self, nodes: Data, years: float) -> Distribution:
        """The law of the children of these nodes, which come ``years`` later."""

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        """The columns that follow from the drawn ones, once a method has settled those."""
        return {}


def column_path(column: str) -> tuple[str, ...]:
    """The key of a column, and its entry if it has one: all that follows the first dot."""
    return tuple(column.split(".", 1))


def is_return(column: str) -> bool:
    """Whether a column holds simple returns: its key is ``return`` or ends in ``_return``."""
    key = column_path(column)[0]
    return key == "return" or key.endswith("_return")


def below_total_loss(data: Data, shape: tuple[int, int]) -> np.ndarray:
    """Which children have a return below -100%."""
    below = np.zeros(shape, dtype=bool)
    for column, values in data.items():
        if is_return(column):
            below |= values < -1
    return below


def total_loss_error(data: Data, *, matched: bool = False) -> InputError:
    """The refusal of a market whose returns keep falling below -100%.

    Moment matching moves the points that it draws, so there even a lognormal market's can.
    """
    remedy = "raise the branching, or sample" if matched else "or use"
    worst = min(filter(is_return, data), key=lambda column: np.nanmin(data[column]))
    return InputError(
        f'"{worst}" falls below -100% too often (to {np.nanmin(data[worst]):.0%}), which no '
        "simple return can; give returns as fractions (0.2 is 20%), lower its standard deviation, "
        f'shorten the period, {remedy} a "lognormal" market'
    )


def node_count(nodes: Data) -> int:
    """How many nodes the data describes. A root with no data is one."""
    return max(map(len, nodes.values()), default=1)


def rows_of(nodes: Data, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    """The data of some of the nodes."""
    return {column: values[rows] for column, values in nodes.items()}


def blank(shape: int | tuple[int, ...], like: Any) -> np.ndarray:
    """A column with no values yet: NaN for numbers, None for anything else."""
    numeric = np.asarray(like).dtype.kind in "fiu"
    return np.full(shape, np.nan) if numeric else np.full(shape, None, dtype=object)
