"""Gjensidige-NOR's tactical asset allocation: an overlay that is held for one period.

K. Høyland and S. W. Wallace, in chapter 13 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of
Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pandas as pd
import pydantic
import pyomo.core as pyo

from stochalm.base import (
    Amount,
    CostRate,
    Number,
    ParameterError,
    Positive,
    Share,
    fraction_between,
    quoted,
)
from stochalm.blocks import ShortfallCost, add_shortfall, add_trading_costs
from stochalm.errors import InputError, NoSolutionError
from stochalm.models import Roles, TreeModel
from stochalm.models.gjensidige import _risk as risk
from stochalm.models.gjensidige._instruments import Future, Instruments, Option, Stress
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, check_assets, require_whole, whole_tree

if TYPE_CHECKING:
    import networkx as nx

Bound = Number | dict[str, Number] | None
RiskTarget = Positive | None

_LOWER, _UPPER = ("lower", "liquidity_lower"), ("upper", "liquidity_upper")
# Of the largest position or gain: what a solver's tolerance may leave of a zero.
_NEGLIGIBLE = 1e-5


class GjensidigeTAA(TreeModel):
    """Maximise ``alpha E[gain] - (1 - alpha) E[A z + B z**2]``, where z is the shortfall.

    The tree has one period, and holds ``return.<asset>`` and a ``yield.<name>`` for each future.
    Positions, bounds, targets and risks are in money.

    Args:
        linear_cost, quadratic_cost: A and B.
        target: the gain below which there is a shortfall.
        lower: the manager's own floor on positions, for all instruments or for some by name.
        liquidity_lower: the least positions that the markets can take.
        initial_positions: where trading starts, by instrument.
        transaction_cost: the share of a trade that is lost: one number, or by asset.
        selling_cost: the same for selling, where that differs.
        confidence: of the value at risk.
        futures: by name, each with its ``rate`` and ``duration``.
        options: by name, each with its ``underlying``, ``kind``, ``strike`` and ``premium``.
        stresses: by name, each with ``returns``, ``yield_changes`` and perhaps a ``max_loss``.
    """

    alpha: Share = 0.5
    """The weight on the expected gain. With a risk target, it is where the search starts."""
    linear_cost: Amount = 0.0
    quadratic_cost: Amount = 1.0
    target: Number = 0.0
    benchmark: dict[str, Number] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Positions whose gain adds to the target."""
    lower: Bound = None
    upper: Bound = None
    """The manager's own bounds on positions, for all instruments or for some by name."""
    liquidity_lower: Bound = None
    liquidity_upper: Bound = None
    """The positions that the markets can take."""
    budget: Number | None = None
    """What assets, option premiums and trading cost together."""
    initial_positions: dict[str, Number] = {}  # noqa: RUF012
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    selling_cost: CostRate | dict[str, CostRate] | None = None
    tracking_error: RiskTarget = None
    """A target for the deviation of the gain less the benchmark's, over the tree's period."""
    value_at_risk: RiskTarget = None
    """A target for the shortfall that is not exceeded with ``confidence``."""
    confidence: Annotated[Number, fraction_between(0.5, 1)] = 0.95
    futures: dict[str, Future] = {}  # noqa: RUF012
    options: dict[str, Option] = {}  # noqa: RUF012
    stresses: dict[str, Stress] = {}  # noqa: RUF012

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.tracking_error and self.value_at_risk:
            raise ParameterError('give either this or "tracking_error"', ("value_at_risk",))
        if (self.tracking_error or self.value_at_risk) and not self.quadratic_cost:
            raise ParameterError(
                "without it the risk jumps as alpha moves, and meets no target; make it positive",
                ("quadratic_cost",),
            )
        return self

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree.

        With a risk target this first solves the model for several alphas. The program keeps the
        one that meets the target, and its results show it as ``root["alpha"]``.
        """
        return overlay_program(self, whole_tree(tree, "this model"), lambda m: None)

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The positions, their gain and risk, where these come from, and the stresses, by title."""
        require_whole(result.tree, "summary")
        tree, positions = result.tree, result.root["positions"]
        instruments = instruments_of(self, tree)
        gains, probability = outcomes(result)
        returns = {name: values[1:] for name, values in instruments.returns(tree).items()}
        active = {name: held - self.benchmark.get(name, 0.0) for name, held in positions.items()}
        against = " against the benchmark" if self.benchmark else ""

        short = gains < -_NEGLIGIBLE * np.abs(gains).max()
        at_risk = risk.value_at_risk(gains, probability, self.confidence)
        overall = {
            "alpha": result.root.get("alpha", self.alpha),
            "expected gain": probability @ result.frame("gain")["gain"].to_numpy(),
            "expected gain over the target": probability @ gains,
            "trading cost": result.root.get("trading_cost", 0.0),
            "tracking error": risk.deviation(gains, probability),
            "target for the tracking error": self.tracking_error,
            f"value at risk, {100 * self.confidence:g}%": at_risk,
            "target for the value at risk": self.value_at_risk,
            "probability of a shortfall": probability @ short,
            "worst outcome": gains[probability > 0].min(),
        }
        tables = {
            "Positions": _positions(self, positions),
            "Gain and risk": pd.Series(overall, dtype=float).dropna().to_frame("value"),
            f"Gain and risk by position{against}": risk.attribution(active, returns, probability),
        }
        if (
            "regime" in tree
            and not isinstance(tree["regime"], dict)
            and tree["regime"].dtype == object
        ):
            tables["Gain over the target by state"] = _by_state(
                tree["regime"][1:], gains, probability
            )
        if self.stresses:
            stressed = {
                name: (gain_of(active, instruments.stressed(stress)), stress.max_loss)
                for name, stress in self.stresses.items()
            }
            table = pd.DataFrame(stressed, ["gain", "loss allowed"], dtype=float).T
            tables[f"Stress scenarios{against}"] = table.dropna(axis=1, how="all").rename_axis(
                "stress"
            )
        return tables

    def roles(self, result: Result) -> Roles:
        limits = ("stress_limits", "budget", "no_net_short", "stock_limit")
        return Roles(holdings="positions", wealth="gain", limits=limits)


def gain_of(positions: Mapping[str, Any], returns: Mapping[str, Any]) -> Any:
    """The sum of each position times its return."""
    return sum(returns[name] * position for name, position in positions.items())


def outcomes(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The gain over the target in each outcome, and the outcome's probability."""
    gains = result.frame("gain")["gain"] - result.frame("target")["target"]
    return gains.to_numpy(), result.tree.path_probability[1:]


def _positions(model: GjensidigeTAA, positions: Mapping[str, float]) -> pd.DataFrame:
    table = pd.Series(positions).rename_axis("instrument").to_frame("position")
    for key, column in (("initial_positions", "trade"), ("benchmark", "over benchmark")):
        if before := getattr(model, key):
            table[column] = table["position"].sub(pd.Series(before), fill_value=0.0)
    near = _NEGLIGIBLE * table["position"].abs().max()
    table["at bound"] = [
        ", ".join(key for bound, key in _tightest(model, name) if abs(held - bound) <= near)
        for name, held in positions.items()
    ]
    return table


def _by_state(states: np.ndarray, gains: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
    rows = {}
    for state in dict.fromkeys(states[probability > 0]):
        inside = (states == state) & (probability > 0)
        chance = probability[inside].sum()
        given, own = probability[inside] / chance, gains[inside]
        rows[state] = 100 * chance, given @ own, risk.deviation(own, given), own.min()
    columns = ["chance %", "expected", "deviation", "worst"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="state"), columns)


def overlay_program(
    model: GjensidigeTAA, tree: Tree, extend_root: Callable[[Any], None]
) -> Program:
    """The model on a tree, with whatever ``extend_root`` adds to the root."""
    instruments = instruments_of(model, tree)
    names, bounds = instruments.names, _bounds(model, instruments.names)
    _check_can_hold(model, instruments, bounds)
    shortfall_cost = ShortfallCost(linear=model.linear_cost, quadratic=model.quadratic_cost)
    has_risk_target = bool(model.tracking_error or model.value_at_risk)

    def take_positions(m: Any) -> None:
        m.positions = pyo.Var(names, bounds=bounds)
        costs = add_trading_costs(
            m,
            {name: model.initial_positions.get(name, 0.0) for name in names},
            m.positions,
            buying_cost=model.transaction_cost,
            selling_cost=model.selling_cost,
        )
        if len(m.buy):  # As a variable, it spares each outcome a term for every trade.
            m.trading_cost = pyo.Var(within=pyo.NonNegativeReals)
            m.pay_for_trading = pyo.Constraint(expr=m.trading_cost == costs)
        else:
            m.trading_cost = pyo.Expression(expr=0.0)
        if model.budget is not None:
            outlay = gain_of(m.positions, instruments.prices) + m.trading_cost
            m.budget = pyo.Constraint(expr=outlay == model.budget)
        survive = {
            name: gain_of(model.benchmark, returns) - gain_of(m.positions, returns) <= most
            for name, (returns, most) in _stress_limits(model, instruments).items()
        }
        m.stress_limits = pyo.Constraint(list(survive), rule=survive)
        extend_root(m)

    def with_alpha(alpha: float) -> Program:
        def rule(m: Any, node: Node, parent: Any) -> Any:
            if node.is_root:
                take_positions(m)
                if has_risk_target:
                    m.alpha = pyo.Var(bounds=(alpha, alpha))
                return None

            returns = instruments.returns(node)
            m.gain = pyo.Expression(expr=gain_of(parent.positions, returns) - parent.trading_cost)
            m.target = pyo.Expression(expr=model.target + gain_of(model.benchmark, returns))
            shortfall = add_shortfall(m, "shortfall", shortfall_cost)
            m.meet_target = pyo.Constraint(expr=m.gain + shortfall.amount >= m.target)
            return alpha * m.gain - (1 - alpha) * shortfall.cost

        return Program(tree, rule, sense="max")

    return with_alpha(_alpha_at_target(model, with_alpha) if has_risk_target else model.alpha)


def _alpha_at_target(model: GjensidigeTAA, with_alpha: Callable[[float], Program]) -> float:
    key = "tracking_error" if model.tracking_error else "value_at_risk"

    def risk_at(alpha: float) -> float:
        result = with_alpha(alpha).solve()
        if result.status != "optimal":
            raise NoSolutionError(
                f'the search for the {key} stopped, since the status is "{result.status}" '
                f"with an alpha of {alpha:.9g}. {' '.join(result.notes)}"
            )
        gains, probability = outcomes(result)
        if model.tracking_error:
            return risk.deviation(gains, probability)
        return risk.value_at_risk(gains, probability, model.confidence)

    return risk.alpha_for(getattr(model, key), risk_at, start=model.alpha, key=key)


def instruments_of(model: GjensidigeTAA, tree: Tree) -> Instruments:
    """The instruments, after checking the tree and every name that the parameters use."""
    instruments = Instruments(tree, model.futures, model.options)
    if tree.stages != 2:
        raise InputError(
            f"the tactical model has one period, but the tree has {tree.stages - 1}; give a "
            "tree whose root has only leaves"
        )
    named = ("benchmark", "initial_positions", "transaction_cost", "selling_cost")
    for key in (*named, *_LOWER, *_UPPER):
        check_assets(key, getattr(model, key), instruments.names, complete=key.endswith("cost"))
    instruments.check_stresses(model.stresses)
    return instruments


def _tightest(model: GjensidigeTAA, name: str) -> tuple[tuple[float, str], tuple[float, str]]:
    """An instrument's lower and upper bound, each with the key that sets it."""

    def stated(key: str, absent: float) -> tuple[float, str]:
        bound = getattr(model, key)
        bound = bound.get(name) if isinstance(bound, dict) else bound
        return absent if bound is None else bound, key

    return (
        max(stated(key, -math.inf) for key in _LOWER),
        min(stated(key, math.inf) for key in _UPPER),
    )


def _bounds(model: GjensidigeTAA, names: list[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name in names:
        (low, low_key), (high, high_key) = _tightest(model, name)
        if low > high:
            raise ParameterError(
                f"{low:g} for {quoted(name)} is above its {high_key} bound of {high:g}; loosen one",
                (low_key,),
            )
        bounds[name] = low, high
    return bounds


def _stress_limits(
    model: GjensidigeTAA, instruments: Instruments
) -> dict[str, tuple[dict[str, float], float]]:
    return {
        name: (instruments.stressed(stress), stress.max_loss)
        for name, stress in model.stresses.items()
        if stress.max_loss is not None
    }


def _check_can_hold(
    model: GjensidigeTAA, instruments: Instruments, bounds: Mapping[str, tuple[float, float]]
) -> None:
    """Name the first of the budget and the stress limits that leaves no positions."""
    rows: list[tuple[tuple[str, ...], dict[str, float], float, float]] = []
    if model.budget is not None:
        rows.append((("budget",), instruments.prices, model.budget, model.budget))
    for name, (returns, most) in _stress_limits(model, instruments).items():
        least = gain_of(model.benchmark, returns) - most
        rows.append((("stresses", name, "max_loss"), returns, least, math.inf))
    so_far = []
    for key, weights, least, most in rows:
        from scipy.optimize import Bounds, LinearConstraint, milp

        so_far.append(LinearConstraint([weights[name] for name in bounds], least, most))
        box = Bounds(*np.array(list(bounds.values())).T)
        if not milp(np.zeros(len(bounds)), constraints=so_far, bounds=box).success:
            others = ", the budget and the other stress limits" if len(so_far) > 1 else ""
            raise ParameterError(
                f"no positions meet this as well as the bounds{others}; loosen one", key
            )
