"""What a policy is: a map from what is known at a date to the weights of the assets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError

WEIGHT_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Situation:
    """What is known at one date, before trading. Each array has an entry for each path.

    Args:
        assets: those that can be held.
        time, years: the date, and the length of the period ahead, in years.
        weights: by asset, as the returns have left them; None while nothing is invested.
        liability: what the wealth should cover; None for a fund that has none.
        data: the market at this date, by the keys of the tree, such as ``data["yield"]["long"]``.
    """

    assets: tuple[str, ...]
    wealth: np.ndarray
    time: float = 0.0
    years: float = 1.0
    weights: Mapping[str, np.ndarray] | None = None
    liability: np.ndarray | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    _start: float = field(default=0.0, repr=False)

    @property
    def funding_ratio(self) -> np.ndarray:
        """Wealth over liability. It is infinite where nothing is owed."""
        if self.liability is None:
            raise InputError(
                "the policy reads the funding ratio, but this fund has no liability; give it one, "
                "or choose a policy such as a fixed mix"
            )
        return ratio(self.wealth, self.liability)


class Policy(ABC):
    """A rule for investing. Subclass it to add your own."""

    @abstractmethod
    def allocate(self, now: Situation) -> Mapping[str, ArrayLike]:
        """The weights to hold over the period ahead: by asset, a number or one for each path.

        They sum to 1, and an asset that is left out is not held. A policy keeps no state between
        calls, since one object serves many simulations.
        """


def years_elapsed(now: Situation) -> float:
    """The years since the start, also on paths that are timed in calendar years."""
    return now.time - now._start  # noqa: SLF001


def ratio(wealth: np.ndarray, liability: np.ndarray) -> np.ndarray:
    """Wealth over liability, and infinity where nothing is owed."""
    unbounded = np.full(np.broadcast(wealth, liability).shape, np.inf)
    return np.divide(wealth, liability, out=unbounded, where=liability > 0)


def chosen_weights(policy: Policy, now: Situation) -> np.ndarray:
    """The policy's answer, checked, with a row for each of ``now.assets`` and a column a path."""
    source = f"at time {now.time:g}, the policy {type(policy).__name__}"
    return weight_table(policy.allocate(now), now.assets, len(now.wealth), source)


def weight_table(given: Any, assets: tuple[str, ...], paths: int, source: str) -> np.ndarray:
    """Weights by asset as rows of an array. ``source`` names who gave them, for errors."""
    if not isinstance(given, Mapping):
        raise InputError(f"{source} gave a {type(given).__name__}; give a dict of weights by asset")
    table = np.zeros((len(assets), paths))
    for asset, weight in given.items():
        if asset not in assets:
            raise InputError(
                f"{source} holds {quoted(asset)}, which has no returns; {suggestion(asset, assets)}"
            )
        try:
            table[assets.index(asset)] = weight
        except (TypeError, ValueError):
            raise InputError(
                f"{source} gave a weight of {quoted(asset)} that does not fit; give a number, or "
                f"one for each of the {paths} paths"
            ) from None
    total = table.sum(axis=0)
    miss = np.abs(total - 1)
    if not miss.max() <= WEIGHT_ROUNDING:
        path = int(miss.argmax())
        raise InputError(
            f"{source} gave weights that sum to {total[path]:g} on path {path}; they must sum to 1"
        )
    return table
