"""Earmarked accounts that hold fixed mixes, and the search for their shares v and mixes u.

gap_j = ln(V_j / due_j) for coverage, and (V_j - due_j) / wealth for surplus
minimise E[ penalty(gaps) - surplus_reward * sum_j surplus_weight_j * gap_j ]
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import expit

from stochalm import trees
from stochalm.base import ParameterError
from stochalm.blocks import check_limits
from stochalm.models.swiss._buckets import Schedule, check_weights
from stochalm.policies import (
    FixedMix,
    Fund,
    Period,
    Search,
    State,
    Tuned,
    paths_of,
    simulate,
    years_elapsed,
)
from stochalm.trees import check_assets

if TYPE_CHECKING:
    from stochalm.models.swiss._pension import SwissPension

GOAL = "smoothed objective"
_SMOOTHING = 0.002  # of a coverage
_LEAST_SHARE = 1e-6  # the logarithm needs some money in each account
_LEAST_PAYMENT = 0.01  # of its mean, under a normal law


@dataclass(frozen=True)
class Sample:
    """Paths of the market and of the payments."""

    tree: trees.Tree
    gross: np.ndarray  # by period, asset and path
    due: np.ndarray  # by bucket and path
    contributions: list[np.ndarray]  # for each bucket, by period and path


class Problem:
    """A study, with the paths that it is searched on and the fresh ones."""

    def __init__(self, study: SwissPension) -> None:
        self.study, self.in_logs = study, study.objective == "coverage"
        self.schedule = Schedule(study, saving=not self.in_logs, step=1 / study.steps_per_year)
        self.steps = np.round(self.schedule.maturity * study.steps_per_year).astype(int)
        self.searched, self.fresh = (self._sample(2 * study.seed + turn) for turn in (0, 1))
        self.assets = list(paths_of(self.searched.tree).assets)
        self._check_assets()
        given = study.transaction_cost
        self.costs = np.array([given[a] if isinstance(given, dict) else given for a in self.assets])
        self.penalty = Penalty(
            weight=self.schedule.shortfall_weight[:, None],
            slopes=study.penalty_slopes,
            kink=-math.log1p(-study.penalty_kink) if self.in_logs else study.penalty_kink,
            scale=np.ones((1, 1))
            if self.in_logs
            else self.schedule.mean[:, None] / study.asset_value,
            on_total=study.kink_on == "total",
        )
        # The parameters have a row for each bucket: its weights and, last, its share.
        numbers = range(len(self.steps))
        self.names = [[f"{j} {i}" for i in [*range(len(self.assets)), "share"]] for j in numbers]
        self._latest: tuple[Any, dict[str, tuple[Any, np.ndarray]]] = None, {}

    def _check_assets(self) -> None:
        study = self.study
        check_assets("transaction_cost", study.transaction_cost, self.assets, complete=True)
        check_weights(study, self.assets)
        for key in ("limits", "account_limits"):
            try:
                check_limits(getattr(study, key), self.assets, stages=1)
            except ParameterError as fault:
                raise ParameterError(fault.cause, (key, *fault.key[1:])) from None

    def _sample(self, seed: int) -> Sample:
        study, schedule, rng = self.study, self.schedule, np.random.default_rng([seed, 1])
        periods = [1 / study.steps_per_year] * self.steps.max()
        tree = trees.simulate(study.market, study.paths, periods, seed=seed)
        mean = schedule.mean[:, None]
        surprise: Any = 1.0
        if study.payments == "members":
            assert schedule.payments
            paid, surprise = schedule.payments.draw(study.paths, rng)
            due = schedule.carried @ paid.T
        else:
            noise = rng.standard_normal((len(mean), study.paths)) * (study.payments == "normal")
            due = mean + schedule.std[:, None] * noise
        due = np.maximum(due, _LEAST_PAYMENT * mean)
        return Sample(tree, 1 + paths_of(tree).returns, due, list(self._contributions(surprise)))

    def _contributions(self, surprise: Any) -> Iterator[np.ndarray]:
        """Those that would come after a bucket's maturity arrive at it, discounted."""
        schedule, payments = self.schedule, self.schedule.payments
        if not payments or self.in_logs:
            yield from (np.zeros((steps, 1)) for steps in self.steps)
            return
        earmarked = payments.contributions(schedule.bucket_of_year)
        for yearly, rate, steps in zip(earmarked, schedule.rate, self.steps, strict=True):
            arrival = np.minimum(payments.years * self.study.steps_per_year, steps)
            discount = (1 + rate) ** (arrival / self.study.steps_per_year - payments.years)
            in_period = arrival == np.arange(1, steps + 1)[:, None]
            yield in_period @ np.atleast_2d(yearly * discount * surprise).T

    def tune(self, *, fund_limits: bool, guess: Mapping[str, float], starts: int) -> Tuned:
        """The best shares and mixes, from a guess and from some further starts."""
        search = self._search(fund_limits, guesses=(dict(guess),), starts=starts)
        return search.tune(self.score, self.searched.tree, self.fresh.tree, gradient=self.gradient)

    def bound(self, parameters: Mapping[str, float]) -> float:
        """The least of the tangent at a point. Log coverage is convex, so nothing beats that."""
        search, names = self._search(fund_limits=False), self._flat_names()
        measures = self._measures(dict(parameters), self.searched.tree)
        rows = [LinearConstraint(np.isin(names, mix).astype(float), 1, 1) for mix in search.mixes]
        for name in search.at_least | search.at_most:
            least, most = search.at_least.get(name, 0), search.at_most.get(name, 1)
            rows.append(LinearConstraint(measures[name][1].ravel(), least, most))
        cost, slopes = measures[GOAL]
        box = Bounds(*np.transpose([search.ranges[name] for name in names]))
        lowest = milp(slopes.ravel(), constraints=rows, bounds=box).fun
        return float(cost.mean() + lowest - np.vdot(slopes, self.table(parameters)))

    def keeps_limits(self, parameters: Mapping[str, float]) -> bool:
        """Whether a point keeps the fund's limits."""
        search = self._search(fund_limits=True)
        held = self.score(dict(parameters), self.searched.tree)
        return all(held[name] >= least - 1e-7 for name, least in search.at_least.items()) and all(
            held[name] <= most + 1e-7 for name, most in search.at_most.items()
        )

    def _search(self, fund_limits: bool, **effort: Any) -> Search:
        ranges: dict[str, tuple[float, float]] = {}
        for row, bucket in zip(self.names, self.study.buckets, strict=True):
            ranges |= dict(zip(row, map(bucket.weight_range, self.assets), strict=False))
            least = min(max(bucket.min_share, _LEAST_SHARE), bucket.max_share)
            ranges[row[-1]] = least, bucket.max_share
        limits = {name: own for name, own, j in self._limits() if fund_limits or j is not None}
        return Search(
            ranges=ranges,
            mixes=(*(tuple(row[:-1]) for row in self.names), tuple(row[-1] for row in self.names)),
            minimize=GOAL,
            at_least={name: own.min for name, own in limits.items() if own.min is not None},
            at_most={name: own.max for name, own in limits.items() if own.max is not None},
            iterations=1000,
            seed=self.study.seed,
            **effort,
        )

    def _flat_names(self) -> list[str]:
        return [name for row in self.names for name in row]

    def _limits(self) -> Iterator[tuple[str, Any, int | None]]:
        """The name of each limited group, its limit, and its bucket; None is the whole fund."""
        for number, limit in enumerate(self.study.limits):
            yield f"limits[{number}]", limit, None
        for number, limit in enumerate(self.study.account_limits):
            for bucket, name in enumerate(self.schedule.names):
                yield f"account_limits[{number}] for {name}", limit, bucket

    def table(self, parameters: Mapping[str, float]) -> np.ndarray:
        return np.array([[parameters[name] for name in row] for row in self.names])

    def score(self, parameters: dict[str, float], tree: trees.Tree) -> dict[str, Any]:
        return {name: value for name, (value, _) in self._measures(parameters, tree).items()}

    def gradient(self, parameters: dict[str, float], tree: trees.Tree) -> dict[str, Any]:
        names = self._flat_names()
        return {
            name: dict(zip(names, slopes.ravel().tolist(), strict=True))
            for name, (_, slopes) in self._measures(parameters, tree).items()
        }

    def _measures(self, parameters: dict[str, float], tree: trees.Tree) -> dict[str, Any]:
        """Each measure with its slopes. A search asks for both at a point, one after the other."""
        if self._latest[0] == (parameters, id(tree)):
            return self._latest[1]
        table = self.table(parameters)
        sample = self.fresh if tree is self.fresh.tree else self.searched
        finals = [
            account.final(mix, sample.gross) for account, mix in self._accounts(table, sample)
        ]
        values, value_slopes = map(np.array, zip(*finals, strict=True))
        value_slopes[:, -1] *= self.study.asset_value
        cost, by_value = self.objective(values, sample, _SMOOTHING)
        measures = {GOAL: (cost, np.matvec(value_slopes, by_value) / self.study.paths)}
        for name, limit, bucket in self._limits():
            group, slopes = np.isin(self.assets, limit.assets), np.zeros(table.shape)
            held = table[:, :-1] @ group
            if bucket is None:
                slopes[:, :-1], slopes[:, -1] = np.outer(table[:, -1], group), held
                measures[name] = table[:, -1] @ held, slopes
            else:
                slopes[bucket, :-1] = group
                measures[name] = held[bucket], slopes
        self._latest = (dict(parameters), id(tree)), measures
        return measures

    def objective(self, values: np.ndarray, sample: Sample, width: float = 0) -> tuple[Any, Any]:
        """By path, and its slope in each account's final value."""
        wealth, values = self.study.asset_value, np.maximum(values, np.finfo(float).tiny ** 0.5)
        gaps = np.log(values / sample.due) if self.in_logs else (values - sample.due) / wealth
        reward = self.study.surplus_reward * self.schedule.surplus_weight
        cost, slopes = self.penalty.cost(gaps, width)
        return cost - reward @ gaps, (slopes - reward[:, None]) / (
            values if self.in_logs else wealth
        )

    def simulated(self, table: np.ndarray, sample: Sample) -> np.ndarray:
        """Each account's value at maturity, by bucket and path."""
        finals = []
        for account, mix in self._accounts(table, sample):
            policy = FixedMix(weights=dict(zip(self.assets, mix.tolist(), strict=True)))
            finals.append(simulate(account, policy, sample.tree)["wealth"][-1])
        return np.array(finals)

    def _accounts(self, table: np.ndarray, sample: Sample) -> Iterator[tuple[Account, np.ndarray]]:
        for row, contributions in zip(table, sample.contributions, strict=True):
            yield Account(row[-1] * self.study.asset_value, contributions, self.costs), row[:-1]

    def in_proportion(self) -> dict[str, float]:
        """A first guess: even mixes, and shares that cover all buckets alike."""
        values, even = self.schedule.present_value, 1 / len(self.assets)
        guess = {name: even for row in self.names for name in row}
        return guess | {
            row[-1]: float(v / values.sum()) for row, v in zip(self.names, values, strict=True)
        }


def rebalanced(
    grown: np.ndarray, mix: np.ndarray, contribution: Any, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """V and s, for holdings y by asset and path."""
    value, side = grown.sum(axis=0) + contribution, np.zeros((len(mix), 1))
    # The equation is convex and piecewise linear, so Newton's method passes each kink once.
    for _ in range(len(mix) + 1 if costs.any() else 0):
        earlier = side
        side = np.where(
            mix[:, None] * value > grown, (costs / (1 - costs))[:, None], -costs[:, None]
        )
        if np.array_equal(side, earlier):
            break
        value = (((1 + side) * grown).sum(axis=0) + contribution) / (1 + mix @ side)
    return value, side


@dataclass(frozen=True)
class Account(Fund):
    """One bucket's money. ``contributions`` has a row for each period up to its maturity.

    Over a period an account with the mix u grows to the holdings y_i = R_i u_i V', takes the
    contribution c, and trades back to its mix. With s_i the cost of a unit more of asset i, which
    is negative where it is sold, its value solves

        V = sum_i y_i + c - sum_i s_i (u_i V - y_i)

    The slopes of V in u and in the opening value are carried along the same recursion.
    """

    start: float
    contributions: np.ndarray
    costs: np.ndarray

    def opening(self, data: Mapping[str, Any]) -> State:
        return {"wealth": self.start}

    def step(self, state: State, period: Period) -> State:
        number = round(years_elapsed(period.start) / period.start.years)
        if number >= len(self.contributions):
            return {}
        mix = np.array([weights[0] for weights in period.weights.values()])
        gross = 1 + np.array([period.data["return"][asset] for asset in period.weights])
        grown = gross * mix[:, None] * state["wealth"]
        return {"wealth": rebalanced(grown, mix, self.contributions[number], self.costs)[0]}

    def final(self, mix: np.ndarray, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value at maturity, and its slopes: in each weight and, last, in the opening value.

        A search needs the slopes, which a simulation does not give.
        """
        value, slopes = (
            np.full(gross.shape[-1], self.start),
            np.zeros((len(mix) + 1, gross.shape[-1])),
        )
        slopes[-1] = 1
        for returns, contribution in zip(gross, self.contributions, strict=False):
            before = value
            value, side = rebalanced(returns * mix[:, None] * before, mix, contribution, self.costs)
            net = returns * (1 + side)
            slopes *= mix @ net
            slopes[:-1] += before * net - value * side
            slopes /= 1 + mix @ side
        return value, slopes


@dataclass(frozen=True)
class Penalty:
    """sum_j weight_j PF(max(-gap_j, 0)), or PF of the weighted sum if the kink is on the total.

    PF(s) = first * s + (second - first) * max(s - kink, 0). Arrays over buckets are columns, and
    ``scale`` is the size of a gap of 100% in each.
    """

    weight: np.ndarray
    slopes: tuple[float, float]
    kink: float
    scale: np.ndarray
    on_total: bool

    def cost(self, gaps: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """By path, and its slope in each gap. Corners are rounded over ``width``."""
        first, rise = self.slopes[0], self.slopes[1] - self.slopes[0]
        short, shortening = _positive_part(-gaps, width * self.scale)
        if self.on_total:
            total = (self.weight * short).sum(axis=0)
            beyond, steepening = _positive_part(total - self.kink, width)
            cost = first * total + rise * beyond
            return cost, -self.weight * shortening * (first + rise * steepening)
        beyond, steepening = _positive_part(-gaps - self.kink * self.scale, width * self.scale)
        cost = (self.weight * (first * short + rise * beyond)).sum(axis=0)
        return cost, -self.weight * (first * shortening + rise * steepening)


def _positive_part(values: np.ndarray, width: Any) -> tuple[np.ndarray, np.ndarray]:
    if not np.any(width):
        return np.maximum(values, 0), values > 0
    return width * np.logaddexp(0, values / width), expit(values / width)
