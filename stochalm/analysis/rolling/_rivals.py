"""The rivals of a rolling-horizon test. Each maps what is known at a date to weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochalm.algebra.form import Compiled
from stochalm.analysis import Solves
from stochalm.analysis.rolling._trees import Futures
from stochalm.analysis.rolling._weights import Holdings, weights_of
from stochalm.base import ParameterError, quoted
from stochalm.errors import InputError, StochalmError
from stochalm.policies import Policy, Situation, chosen_weights
from stochalm.trees import Tree, columns_of, flattened

_DRAWS = 1000  # of a period's returns, where the market states no moments for them
_SAME_RETURN = 1e-12
_LOG_AVERSIONS, _BISECTIONS = (-3.0, 4.0), 30


@dataclass(frozen=True)
class Standing:
    """What is known on some paths at a date, before trading. Arrays have a row for each path."""

    date: int
    members: np.ndarray
    held: np.ndarray
    data: Mapping[Any, Any]
    read: Callable[[str], np.ndarray]  # one of the model's variables or expressions


Rival = Callable[[Standing], np.ndarray]


def failing(fault: Exception) -> Rival:
    """What stands for a rival that could not be set up."""

    def weights(_: Standing) -> np.ndarray:
        raise fault

    return weights


def best_mix(
    holdings: Holdings, compiled: Compiled, held: np.ndarray, solves: Solves, where: str
) -> tuple[np.ndarray, str]:
    """The best fixed mix near the holdings of a plan, and a note. ``where`` names the tree."""
    if not held[0].sum() > 1e-6 * np.abs(held[0]).sum():
        raise ParameterError(
            f"{quoted(holdings.name)} sums to {held[0].sum():.3g} at the root, so it has no "
            "weights; name another variable, or give false for a test without rivals",
            ("holdings",),
        )
    mix, value = holdings.best_mix(
        compiled, held, lambda lp: solves.related(lp, "for the best mix")
    )
    pairs = zip(holdings.assets, mix, strict=True)
    shown = ", ".join(f"{asset} {weight:.1%}" for asset, weight in pairs if abs(weight) >= 5e-4)
    verdict = "the search for it did not settle, so a better one is likely"
    if value is not None:
        verdict = f"it is a local optimum on {where}, where its objective is {value:.6g}"
    return mix, f"The best fixed mix is {shown}; {verdict}."


def fixed_mix(mix: np.ndarray) -> Rival:
    """The same weights at every date."""
    return lambda now: np.tile(mix, (len(now.members), 1))


def buy_and_hold(mix: np.ndarray) -> Rival:
    """The mix at first, and then what the returns leave."""
    return lambda now: _drifted(now, mix) if now.date else mix[None]


def _drifted(now: Standing, otherwise: np.ndarray | float) -> np.ndarray:
    weights = weights_of(now.held)
    return np.where(np.isnan(weights), otherwise, weights)


def following(
    label: str, policy: Policy, futures: Futures, holdings: Holdings, liability: str | None
) -> Rival:
    """A policy. Its ``liability`` is a key of the tree, or a variable or expression."""
    assets: Any = holdings.assets

    def owed(now: Standing, name: str) -> np.ndarray:
        try:
            values = np.asarray(now.data[name] if name in now.data else now.read(name))
        except InputError as fault:
            raise ParameterError(str(fault), ("liability",)) from None
        if values.dtype != float or np.isnan(values).any():
            raise ParameterError(
                f"{quoted(name)} is not one number at stage {now.date}; name one that every node "
                "with children has",
                ("liability",),
            )
        return values

    def weights(now: Standing) -> np.ndarray:
        held = _drifted(now, 1 / len(assets)).T
        situation = Situation(
            assets=assets,
            wealth=now.held.sum(axis=1),
            time=float(futures.times[now.date]),
            years=futures.periods[now.date],
            weights=dict(zip(assets, held, strict=True)) if now.date else None,
            liability=None if liability is None else owed(now, liability),
            data=now.data,
        )
        try:
            chosen = chosen_weights(policy, situation).T
        except InputError as fault:
            if now.date:
                raise
            # One that cannot even start is described wrongly, and no time has been spent yet.
            raise ParameterError(str(fault), ("rivals", label)) from None
        return chosen / chosen.sum(axis=1, keepdims=True)

    return weights


def tree_rule(tree: Tree, holdings: Holdings, optimal: np.ndarray) -> Rival:
    """The weights of the tree's node that has the path's text data, and the nearest wealth.

    If no node of the stage has the same text, which is the regime as a rule, wealth alone decides.
    """
    weights, wealth = weights_of(optimal), holdings.grown(tree, optimal).sum(axis=1)
    usable = (tree.path_probability > 0) & ~np.isnan(weights[:, 0])
    texts = {path: column for path, column in columns_of(tree).items() if column.dtype == object}

    def read_off(now: Standing) -> np.ndarray:
        nodes = np.flatnonzero(usable & (tree.stage == now.date))
        if now.date == 0 or not len(nodes):
            return fixed_mix(weights[0])(now)
        data, chosen = dict(flattened(now.data)), np.empty(len(now.members), dtype=int)
        alike: dict[tuple[Any, ...], np.ndarray] = {}
        for path, own in enumerate(now.held.sum(axis=1)):
            text = tuple(data[key][path] for key in texts)
            if text not in alike:
                same = [texts[key][nodes] == value for key, value in zip(texts, text, strict=True)]
                matches = nodes[np.all([nodes >= 0, *same], axis=0)]
                alike[text] = matches if len(matches) else nodes
            chosen[path] = alike[text][np.abs(wealth[alike[text]] - own).argmin()]
        return weights[chosen]

    return read_off


def mean_variance(
    futures: Futures, holdings: Holdings, like: np.ndarray, tree: Tree
) -> tuple[Rival, float]:
    """Long-only weights that maximise mean - aversion x variance / 2 over the period ahead.

    The aversion, which is returned too, gives the first period the variance of the mix ``like``.
    ``tree`` is the program's, to which the model may have added assets.
    """
    (mean,), (covariance,) = _moments(futures, holdings, tree, 0, np.zeros(1, dtype=int))

    def variance(log_aversion: float) -> float:
        mix = _efficient(mean, 10**log_aversion * covariance)
        return float(mix @ covariance @ mix)

    low, high = _LOG_AVERSIONS
    # Many aversions give a portfolio at an end of the frontier. This takes the least extreme.
    aim = min(max(like @ covariance @ like, variance(high) * 1.0001), variance(low) * 0.9999)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if variance(middle) > aim else (low, middle)
    aversion = 10**high

    def weights(now: Standing) -> np.ndarray:
        means, covariances = _moments(futures, holdings, tree, now.date, now.members)
        laws = np.concatenate([means[:, None], covariances], axis=1)
        distinct, which = np.unique(laws, axis=0, return_inverse=True)
        return np.array([_efficient(law[0], aversion * law[1:]) for law in distinct])[which]

    return weights, aversion


def _moments(
    futures: Futures, holdings: Holdings, tree: Tree, date: int, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the next period's returns on each path."""
    moments, size = futures.next_period(date, members).moments, len(holdings.assets)
    names = [f"return.{asset}" for asset in holdings.assets]
    if moments is not None and set(names) <= set(moments.columns):
        at = [moments.columns.index(name) for name in names]
        std = moments.std[:, at]
        covariance = moments.correlation[:, at][:, :, at] * std[:, :, None] * std[:, None]
        return (
            np.broadcast_to(moments.mean[:, at], (len(members), size)),
            np.broadcast_to(covariance, (len(members), size, size)),
        )
    forest = futures.with_samples(date, members, _DRAWS)
    returns = holdings.returns(forest, forest.at_stage(date + 1)).reshape(-1, _DRAWS, size)
    for asset in np.flatnonzero(np.isnan(returns).any(axis=(0, 1))):
        added = holdings.returns(tree, tree.at_stage(date + 1))[:, asset]
        if np.ptp(added) > _SAME_RETURN:
            raise StochalmError(
                f"the market has no law for the return of {quoted(holdings.assets[asset])}, "
                "which the model adds, and which is not riskless"
            )
        returns[:, :, asset] = added[0]
    centred = returns - returns.mean(axis=1, keepdims=True)
    return returns.mean(axis=1), centred.swapaxes(1, 2) @ centred / _DRAWS


def _efficient(mean: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    from stochalm.backends import solve_quadratic

    x = solve_quadratic(curvature, -mean, np.ones((1, len(mean))), np.ones(1), 1e-11)
    if x is None:
        raise StochalmError("PIQP found no mean-variance portfolio")
    return weights_of(np.maximum(x, 0))
