"""What the tactical model can hold besides plain assets, and the stresses that it is put to."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np

from stochalm.base import (
    Amount,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
    fraction_between,
    quoted,
    suggestion,
    within,
)
from stochalm.errors import InputError
from stochalm.trees import Tree, assets_of, check_assets


class Future(Parameters):
    """A future quoted as a yield. It returns ``-duration * (yield - rate)``, and needs no cash."""

    rate: Rate
    duration: Positive
    """In years."""


class Option(Parameters):
    """A European option that expires at the horizon. A position is the underlying's amount.

    ``strike`` and ``premium`` are fractions of the underlying's price now.
    """

    underlying: str
    kind: Literal["call", "put"]
    strike: Annotated[Number, fraction_between(0, 5)] = 1.0
    premium: Share


class Stress(Parameters):
    """A move of the markets that has no probability. What it does not name stays put."""

    returns: dict[str, Annotated[Number, fraction_between(-1, 5)]] = {}  # noqa: RUF012
    yield_changes: dict[str, Rate] = {}  # noqa: RUF012
    """From each future's rate."""
    max_loss: Amount | None = None
    """In money, against the benchmark and before trading costs."""


class Instruments:
    """A tree's assets, with the futures on its yields and the options on either."""

    def __init__(
        self, tree: Tree, futures: Mapping[str, Future], options: Mapping[str, Option]
    ) -> None:
        self.assets = assets_of(tree) if "return" in tree or not futures else []
        self.futures, self.options = futures, options
        if futures:
            check_assets("futures", futures, assets_of(tree, "yield"), complete=False)
        for name in futures:
            if np.median(np.abs(tree["yield"][name][1:])) > 1:
                raise InputError(f'"yield.{name}" is above 100%; give fractions, 0.05 for 5%')
        underlyings = [*self.assets, *futures]
        for key, names, taken in (
            ("futures", futures, self.assets),
            ("options", options, underlyings),
        ):
            for name in names:
                if name in taken:
                    raise ParameterError(
                        "another instrument has this name; rename one", (key, name)
                    )
        for name, option in options.items():
            if option.underlying not in underlyings:
                raise ParameterError(
                    f"there is no asset or future {quoted(option.underlying)}; "
                    f"{suggestion(option.underlying, underlyings)}",
                    ("options", name, "underlying"),
                )
        self.names = [*underlyings, *options]
        self.prices = (
            dict.fromkeys(self.assets, 1.0)
            | dict.fromkeys(futures, 0.0)
            | {name: option.premium for name, option in options.items()}
        )

    def returns(self, data: Any) -> dict[str, Any]:
        """The gain on a unit of each position, at one node or as arrays over a whole tree."""
        returns = {asset: data["return"][asset] for asset in self.assets}
        for name, future in self.futures.items():
            returns[name] = -future.duration * (data["yield"][name] - future.rate)
        for name, option in self.options.items():
            above = 1 + returns[option.underlying] - option.strike
            payoff = np.maximum(above if option.kind == "call" else -above, 0.0)
            returns[name] = payoff - option.premium
        return returns

    def stressed(self, stress: Stress) -> dict[str, float]:
        """The gain on a unit of each position under a stress."""
        yields = {
            name: future.rate + stress.yield_changes.get(name, 0.0)
            for name, future in self.futures.items()
        }
        moves = {"return": dict.fromkeys(self.assets, 0.0) | stress.returns, "yield": yields}
        return {name: float(gain) for name, gain in self.returns(moves).items()}

    def check_stresses(self, stresses: Mapping[str, Stress]) -> None:
        """Refuse a stress that moves something unknown."""
        for name, stress in stresses.items():
            for key, known in (("returns", self.assets), ("yield_changes", self.futures)):
                with within("stresses", name):
                    check_assets(key, getattr(stress, key), known, complete=False)
