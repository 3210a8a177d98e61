"""Run a fund under a policy along all paths at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import counted, quantiles, quoted, require_memory, suggestion
from stochalm.errors import InputError
from stochalm.policies._paths import paths_of, simulating
from stochalm.policies._policy import Policy, Situation, chosen_weights, ratio, weight_table
from stochalm.trees import start_of

if TYPE_CHECKING:
    import networkx as nx

    from stochalm.trees import Tree

State = Mapping[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """What happened between two dates. Each array has an entry for each path.

    Args:
        start: what the policy knew, with the date, the period's length and the earlier weights.
        weights: by asset, as the policy chose them.
        portfolio_return: that of those weights.
        data: the market at the end, with the period's returns in ``data["return"]``.
    """

    start: Situation
    weights: Mapping[str, np.ndarray]
    portfolio_return: np.ndarray
    data: Mapping[str, Any]


class Fund(ABC):
    """A balance sheet, and how one period changes it. Subclass it to add your own.

    Its state is a dict of numbers, or arrays with a row for each path. ``"wealth"`` is required,
    and policies see ``"liability"`` too. ``"weights"``, by asset, gives those held at the start,
    or replaces the ones that the returns left.
    """

    @abstractmethod
    def opening(self, data: Mapping[str, Any]) -> State:
        """The state at the first date, given the market's data there."""

    @abstractmethod
    def step(self, state: State, period: Period) -> State:
        """The entries that the period changes, and any further ones that are to be recorded."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """The states that a fund went through: ``simulation["wealth"]`` is (dates, paths).

    An entry is NaN until the fund first gives it. A fund with a liability also has
    ``"funding_ratio"``. ``weights`` are those chosen for each period, (periods, paths) by asset.
    """

    time: np.ndarray
    probability: np.ndarray
    weights: Mapping[str, np.ndarray]
    _states: Mapping[str, np.ndarray]

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._states:
            return self._states[key]
        if key == "funding_ratio" and "liability" in self._states:
            return ratio(self["wealth"], self["liability"])
        raise InputError(f"the fund has no {quoted(key)}; {suggestion(key, self._states)}")

    __iter__ = None

    def mean(self, values: ArrayLike) -> Any:
        """The expectation over the paths, which run along the last axis."""
        return np.asarray(values) @ self.probability

    def quantile(self, values: ArrayLike, levels: ArrayLike) -> Any:
        """Quantiles over the paths, which run along the last axis. The levels come first."""
        return quantiles(values, self.probability, levels)

    def __repr__(self) -> str:
        return (
            f"<Simulation: {counted(len(self.probability), 'path')}, {len(self.time)} dates, "
            f"state {list(self._states)}>"
        )


def simulate(fund: Fund, policy: Policy, paths: Tree | nx.DiGraph) -> Simulation:
    """At each date the policy chooses weights, and the fund steps to the next.

    Args:
        paths: a tree with ``return.<asset>`` whose scenarios share their dates, such as
            ``stochalm.trees.simulate`` draws and ``stochalm.trees.fan`` makes of your own arrays.
    """
    for given, kind in ((fund, Fund), (policy, Policy)):
        if not isinstance(given, kind):
            raise InputError(f"{given!r} is not a {kind.__name__}; give a fund, a policy and paths")
    market = paths_of(paths)
    assets, time = market.assets, market.time
    ledger = _Ledger(type(fund).__name__, assets, time, len(market.probability))
    chosen = np.empty_like(market.returns)

    held = ledger.enter(0, fund.opening(market.data[0]))
    for date, returns in enumerate(market.returns):
        now = Situation(
            assets=assets,
            time=float(time[date]),
            years=float(time[date + 1] - time[date]),
            wealth=ledger.state["wealth"],
            liability=ledger.state.get("liability"),
            weights=None if held is None else dict(zip(assets, held, strict=True)),
            data=market.data[date],
            _start=start_of(time),
        )
        chosen[date] = weights = chosen_weights(policy, now)
        gains = weights * returns
        period = Period(
            start=now,
            weights=dict(zip(assets, weights, strict=True)),
            portfolio_return=gains.sum(axis=0),
            data=market.data[date + 1],
        )
        drifted = _drifted(weights, gains)
        held = ledger.enter(date + 1, fund.step(ledger.state, period))
        held = drifted if held is None else held
    return Simulation(
        time=time,
        probability=market.probability,
        weights=dict(zip(assets, chosen.swapaxes(0, 1), strict=True)),
        _states=ledger.history,
    )


def _drifted(weights: np.ndarray, gains: np.ndarray) -> np.ndarray:
    grown = weights + gains
    total = grown.sum(axis=0)
    lost = np.abs(total) < 1e-9  # what is worth nothing has no weights of its own
    return np.where(lost, weights, grown / np.where(lost, 1, total))


class _Ledger:
    """A fund's present state, checked, and a copy of each earlier one."""

    def __init__(self, fund: str, assets: tuple[str, ...], time: np.ndarray, paths: int) -> None:
        self.fund, self.assets, self.time, self.paths = fund, assets, time, paths
        self.state: dict[str, np.ndarray] = {}
        self.history: dict[str, np.ndarray] = {}

    def enter(self, date: int, changes: State) -> np.ndarray | None:
        """Record the state at a date, and return the weights among the changes, if any."""
        source = f"at time {self.time[date]:g}, the fund {self.fund}"
        if not isinstance(changes, Mapping) or "wealth" not in {*self.state, *changes}:
            raise InputError(f'{source} gave no "wealth"; return a dict with that key')
        entries = {**self.state, **changes}
        held = entries.pop("weights", None)
        if new := entries.keys() - self.history.keys():
            # The weights are chosen, and so take up their memory, only as the dates go by.
            width = sum(getattr(entries[key], "size", 0) // self.paths or 1 for key in new) + len(
                self.assets
            )
            require_memory(8 * width * len(self.time) * self.paths, *simulating(self.paths))
        for key, values in entries.items():
            try:
                if key not in self.history:
                    shape = (len(self.time), self.paths, *np.shape(values)[1:])
                    self.history[key] = np.full(shape, np.nan)
                self.history[key][date] = values
            except (TypeError, ValueError):
                raise InputError(
                    f"{source} gave a {quoted(key)} that does not fit; give a number, or an "
                    f"array with a row for each of the {self.paths} paths"
                ) from None
        self.state = {key: table[date].copy() for key, table in self.history.items()}
        if not np.isfinite(self.state["wealth"]).all():
            raise InputError(f'{source} has a "wealth" that is not finite; check its data')
        return None if held is None else weight_table(held, self.assets, self.paths, source)
