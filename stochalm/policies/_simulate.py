"""Run a fund under a policy along all paths at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from stochalm.base import counted, quantiles, quoted, require_memory, suggestion
from stochalm.errors import InputError
from stochalm.policies._policy import Policy, Situation, chosen_weights, ratio, weight_table
from stochalm.trees import Tree, assets_of, columns_of, nested, scenario_nodes, start_of, whole_tree

if TYPE_CHECKING:
    import networkx as nx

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
            require_memory(8 * width * len(self.time) * self.paths, *_simulating(self.paths))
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


@dataclass(frozen=True)
class Paths:
    assets: tuple[str, ...]
    time: np.ndarray
    probability: np.ndarray
    data: list[dict[Any, Any]]  # for each date
    returns: np.ndarray  # by period, asset and path


# A search simulates on one tree thousands of times, and trees never change.
_laid_out: WeakKeyDictionary[Tree, Paths] = WeakKeyDictionary()


def paths_of(tree: Any) -> Paths:
    """The scenarios of a fan, or of any tree whose scenarios share their dates."""
    if not isinstance(tree, Tree) and not hasattr(tree, "edges"):
        raise InputError(
            f"the paths are a {type(tree).__name__}, not a tree; draw them with "
            "stochalm.trees.simulate, or wrap your arrays with stochalm.trees.fan"
        )
    tree = whole_tree(tree, "a simulation")
    if tree not in _laid_out:
        _laid_out[tree] = _lay_out(tree)
    return _laid_out[tree]


def _simulating(paths: int) -> tuple[str, str]:
    """The task and the remedy, for when memory is short."""
    return f"simulating {paths:,} paths", "take fewer, or simulate them in batches"


def _lay_out(tree: Tree) -> Paths:
    assets, last = tuple(assets_of(tree)), tree.at_stage(tree.stages - 1)
    leaves = np.arange(last.start, last.stop)
    time = tree.time[[tree.at_stage(stage).start for stage in range(tree.stages)]]
    stray = tree.is_leaf & (tree.stage < tree.stages - 1) | (tree.time != time[tree.stage])
    for node in np.flatnonzero(stray)[:1]:
        raise InputError(
            f"node {quoted(tree.labels[node])} ends its path early, or has another time than the "
            "rest of its stage; a simulation needs the same dates on every path"
        )
    require_memory(8 * (2 * len(assets) + 1) * tree.stages * len(leaves), *_simulating(len(leaves)))
    data = []
    for nodes in scenario_nodes(tree, leaves):
        adjacent = nodes[-1] - nodes[0] + 1 == len(nodes) and np.all(np.diff(nodes) == 1)
        place = slice(nodes[0], nodes[-1] + 1) if adjacent else nodes
        columns = {path: column[place] for path, column in columns_of(tree).items()}
        for column in columns.values():
            column.flags.writeable = False
        data.append(nested(columns))
    returns = np.array([[date["return"][asset] for asset in assets] for date in data[1:]])
    for period, asset, path in np.argwhere(~np.isfinite(returns))[:1]:
        raise InputError(
            f'path {path} has no "return.{assets[asset]}" at time {time[period + 1]:g}; give '
            "every asset a return in every period"
        )
    return Paths(assets, time, tree.path_probability[last], data, returns)
