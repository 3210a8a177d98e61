"""A mixture of markets, one for each regime, with regimes that may persist."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import InstanceOf, model_validator

from stochalm.base import Amount, ParameterError, Parameters, Positive, counted, quoted, suggestion
from stochalm.errors import InputError
from stochalm.trees.markets._correlation import std_and_correlation
from stochalm.trees.markets._history import ONE_UNLESS_DATED, History, Percent, mean_of, spread_of
from stochalm.trees.markets._independent import Normal
from stochalm.trees.markets._market import Data, Distribution, Market, Moments
from stochalm.trees.markets._named import fitting

Chances = dict[str, Amount]


class Regimes(Parameters, Market):
    """Each period follows the market of one regime, whose name is in the column ``regime``.

    Siblings get regimes in proportion to their chances, as far as their number allows.

    Args:
        regimes: a market for each regime. All have the same columns.
        shares: the chance of each regime, whatever came before.
        transition: in place of ``shares``, a Markov chain: for each regime, the chances of the
            regimes one step later.
        frequency: the steps of that chain in a year.
        known: if true, a node's regime governs its children, so a model sees it coming. If false,
            it is the regime of the period that ends at the node, as for a crash.
        initial: the regime at the root; by default the most likely one, in the long run.
    """

    regimes: dict[str, InstanceOf[Market]]
    shares: Chances | None = None
    transition: dict[str, Chances] | None = None
    frequency: Positive = 1
    known: bool = True
    initial: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.shares is None) == (self.transition is None):
            raise ParameterError('give either this or "transition"', ("shares",))
        if self.shares is not None:
            self._check_chances(self.shares, ("shares",))
        for name, row in (self.transition or {}).items():
            self._check_name(name, ("transition", name))
            self._check_chances(row, ("transition", name))
        for name in self.regimes:
            if name not in (self.transition or self.shares or ()):
                key = "shares" if self.transition is None else "transition"
                raise ParameterError(f"the regime {quoted(name)} is missing; add it", (key,))
        if self.initial is not None:
            self._check_name(self.initial, ("initial",))
        _check_same_columns([list(market.root()) for market in self.regimes.values()])
        return self

    def _check_name(self, name: str, key: tuple[str, ...]) -> None:
        if name not in self.regimes:
            raise ParameterError(
                f"there is no regime {quoted(name)}; {suggestion(name, self.regimes)}", key
            )

    def _check_chances(self, chances: Chances, key: tuple[str, ...]) -> None:
        for name in chances:
            self._check_name(name, (*key, name))
        total = sum(chances.values())
        if abs(total - 1) > 1e-5:
            raise ParameterError(f"the chances sum to {total:g}; they must sum to 1", key)

    @classmethod
    @fitting()
    def fit(
        cls,
        history: Any,
        *,
        shares: Mapping[str, float],
        markov: bool = False,
        frequency: float = ONE_UNLESS_DATED,
        prices: bool = False,
        shrink: bool = False,
        percent: Percent = None,
    ) -> Self:
        """Normal regimes with one mean, and each with its own deviations and correlations.

        The rows are ranked by their Mahalanobis distance from the mean, and split in the given
        ``shares``, calmest first (Chow, Jacquier, Kritzman and Lowry, 1999). With ``markov``, the
        transitions are counted too. The other arguments are those of ``Normal.fit``.
        """
        past = History.read(history, frequency, prices, percent)
        names, chances = list(shares), np.array(list(shares.values()), dtype=float)
        if abs(chances.sum() - 1) > 1e-5 or (chances < 0).any():
            raise ParameterError("the chances must be 0 or more, and sum to 1", ("shares",))
        centered = past.values - past.values.mean(axis=0)
        distance = np.einsum("ti,it->t", centered, np.linalg.pinv(centered))
        rank = np.argsort(np.argsort(distance, kind="stable"))
        regime = np.searchsorted(np.cumsum(chances)[:-1], (rank + 0.5) / len(rank))
        common = {**past.names, "frequency": past.frequency}
        common["mean"] = mean_of(past.values, shrink).tolist()
        regimes: dict[str, Market] = {}
        for index, name in enumerate(names):
            rows = past.values[regime == index]
            if len(rows) < 3:
                raise ParameterError(
                    f"this leaves {counted(len(rows), 'row')} of the history for the regime, "
                    "which needs 3; raise its share",
                    ("shares", name),
                )
            regimes[name] = Normal(**common, **spread_of(rows))
        if not markov:
            return cls(regimes=regimes, shares=dict(shares))
        counts = np.zeros((len(names), len(names)))
        np.add.at(counts, (regime[:-1], regime[1:]), 1)
        transition = {
            name: dict(zip(names, (row / row.sum()).tolist(), strict=True))
            for name, row in zip(names, counts, strict=True)
        }
        return cls(
            regimes=regimes,
            transition=transition,
            frequency=past.frequency,
            initial=names[regime[-1]],
        )

    def root(self) -> Mapping[str, Any]:
        names = list(self.regimes)
        # Staying put half of the time keeps the long-run shares, and ends any cycle.
        lazy = (self._one_step() + np.eye(len(names))) / 2
        likeliest = np.linalg.matrix_power(lazy, 2**16).mean(axis=0).round(9).argmax()
        regime = names[likeliest] if self.initial is None else self.initial
        return {**self.regimes[regime].root(), "regime": regime}

    def _one_step(self) -> np.ndarray:
        rows = self.transition or dict.fromkeys(self.regimes, self.shares or {})
        matrix = np.array([[rows[a].get(b, 0) for b in self.regimes] for a in self.regimes], float)
        return matrix / matrix.sum(axis=1, keepdims=True)

    def _transitions(self, years: float) -> np.ndarray:
        steps = years * self.frequency
        if self.transition is None:
            return self._one_step()
        if round(steps) > 0 and abs(steps - round(steps)) < 0.01:
            return np.linalg.matrix_power(self._one_step(), round(steps))
        from scipy.linalg import fractional_matrix_power

        power = fractional_matrix_power(self._one_step(), steps)
        if not (np.abs(power.imag).max() < 1e-9 and power.real.min() > -1e-9):
            raise InputError(
                f"the transition matrix has no valid power for a period of {steps:g} steps; state "
                'it for a shorter step with "frequency", or use whole steps'
            )
        return np.maximum(power.real, 0)

    def _indices(self, regime: np.ndarray) -> np.ndarray:
        indices = np.full(regime.shape, -1)
        for index, name in enumerate(self.regimes):
            indices[regime == name] = index
        for name in regime[indices < 0][:1]:
            self._check_name(name, ("regime",))
        return indices

    def distribution(self, nodes: Data, years: float) -> Distribution:
        from scipy.special import ndtr

        names = np.array(list(self.regimes), dtype=object)
        laws = [market.distribution(nodes, years) for market in self.regimes.values()]
        current = self._indices(nodes["regime"])
        chances = self._transitions(years)[current[:, 0]]

        def draw(shocks: np.ndarray) -> Data:
            # Systematic sampling: evenly spaced levels, in random order from a random offset.
            rank = shocks[-1].argsort(axis=1).argsort(axis=1)
            level = (rank + ndtr(shocks[-2][:, :1])) / rank.shape[1]
            following = (level[..., None] >= chances.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
            draws = [law.draw(shocks[: law.shocks]) for law in laws]
            data = self._chosen(draws, current if self.known else following)
            return data | {"regime": names[following]}

        shocks = max(law.shocks for law in laws) + 2
        if self.known:
            weights = np.eye(len(laws))[current[:, 0]]
            return Distribution(shocks, draw, mixture_moments(weights, laws))
        parts = [(chances[:, i], _labelled(laws[i], name)) for i, name in enumerate(names)]
        return Distribution(shocks, draw, mixture_moments(chances, laws), parts)

    def derive(self, nodes: Data, children: Data, years: float) -> Data:
        derived = [market.derive(nodes, children, years) for market in self.regimes.values()]
        if not any(derived):
            return {}
        return self._chosen(derived, self._indices((nodes if self.known else children)["regime"]))

    def _chosen(self, options: Sequence[Data], index: np.ndarray) -> dict[str, np.ndarray]:
        _check_same_columns([list(option) for option in options])
        if "regime" in options[0]:
            raise InputError("regimes cannot hold regimes; list every combination as one regime")
        chosen = dict(options[0])
        for position, option in enumerate(options[1:], start=1):
            chosen = {key: np.where(index == position, option[key], chosen[key]) for key in chosen}
        return chosen


def _labelled(law: Distribution, name: str) -> Distribution:
    def draw(shocks: np.ndarray) -> Data:
        return {**law.draw(shocks), "regime": np.full(shocks.shape[1:], name, dtype=object)}

    return replace(law, draw=draw, parts=())


def _check_same_columns(columns: Sequence[Sequence[str]]) -> None:
    for other in columns[1:]:
        if list(other) != list(columns[0]):
            raise InputError(
                f"one regime has the columns {list(columns[0])} and another {list(other)}; give "
                "all regimes the same, in the same order"
            )


def mixture_moments(weights: np.ndarray, laws: Sequence[Distribution]) -> Moments | None:
    """The moments of a mixture, with a row of weights for each node."""
    parts = [law.moments for law in laws if law.moments is not None]
    if len(parts) < len(laws):
        return None
    _check_same_columns([part.columns for part in parts])
    weights = weights[:1] if (weights == weights[:1]).all() else weights
    pairs = [(weights[:, [i]], part) for i, part in enumerate(parts)]
    mean = sum(weight * part.mean for weight, part in pairs)
    covariance: Any = 0
    third: Any = 0
    fourth: Any = 0
    for weight, part in pairs:
        gap, std = part.mean - mean, part.std
        own = part.correlation * std[:, :, None] * std[:, None, :]
        covariance = covariance + weight[..., None] * (own + gap[:, :, None] * gap[:, None, :])
        own_third, own_fourth = part.skewness * std**3, part.kurtosis * std**4
        third = third + weight * (own_third + 3 * gap * std**2 + gap**3)
        fourth = fourth + weight * (
            own_fourth + 4 * gap * own_third + 6 * (gap * std) ** 2 + gap**4
        )
    std, correlation = std_and_correlation(covariance)
    # A column that is the same constant in every part must not vary by rounding.
    std = np.where(std > 1e-14 * np.abs(mean), std, 0)
    scale = np.where(std > 0, std, 1)
    return Moments(
        parts[0].columns,
        mean,
        std,
        correlation=correlation,
        skewness=third / scale**3,
        kurtosis=fourth / scale**4,
        order=max(part.order for part in parts),
    )
