"""What a discretisation method is: a way to turn a period's law into a few children."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochalm.trees.markets import Data, Distribution, below_total_loss, total_loss_error

REDRAWN_LOSSES = "a few draws with a return below -100% were drawn again"

# Dropping more than this share of a law would make it another law.
_MOST_LOSSES = 0.02
_LOSSES_BY_CHANCE = 5


@dataclass(frozen=True)
class Children:
    """The children of several nodes.

    Args:
        data: an array of shape (nodes, children) for each column that the distribution draws.
        probability: conditional, of that shape too. The children are equally likely by default.
        notes: where the method did less than was asked. Each is logged as a warning.
    """

    data: Data
    probability: np.ndarray | None = None
    notes: Sequence[str] = ()


class Method(ABC):
    """A way to choose the children of nodes. Subclass it to add your own."""

    @abstractmethod
    def children(
        self, distribution: Distribution, nodes: int, count: int, rng: np.random.Generator
    ) -> Children:
        """``count`` children for each of ``nodes`` nodes, with all randomness from ``rng``."""


def drawn_within_total_loss(
    draw: Callable[[np.ndarray], Data], shocks: np.ndarray, rng: np.random.Generator
) -> Children:
    """The children of these shocks, with new shocks for the few that lose more than everything."""
    notes: tuple[str, ...] = ()
    for _ in range(50):
        data = draw(shocks)
        lost = below_total_loss(data, (shocks.shape[1], shocks.shape[2]))
        count = np.count_nonzero(lost)
        if count == 0:
            return Children(data, notes=notes)
        if count > _LOSSES_BY_CHANCE + _MOST_LOSSES * lost.size:
            break
        shocks[:, lost] = rng.standard_normal((len(shocks), count))
        notes = (REDRAWN_LOSSES,)
    raise total_loss_error(data)
