"""Gjensidige-NOR's tactical asset allocation: an overlay that is held for one period.

K. Høyland and S. W. Wallace, in chapter 13 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of
Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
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
    import pandas as pd

Bound = Number | dict[str, Number] | None
RiskTarget = Positive | None

_LOWER, _UPPER = ("lower", "liquidity_lower"), ("upper", "liquidity_upper")


class GjensidigeTAA(TreeModel):
    """Maximise ``alpha E[gain] - (1 - alpha) E[A z + B z**2]``, where z is the shortfall.

    The tree has one period, and holds ``return.<asset>`` and a ``yield.<name>`` for each future.
    Positions, bounds, targets and risks are in money.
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
        return self._program(whole_tree(tree, "this model"), lambda m: None)

    def _program(self, tree: Tree, extend_root: Callable[[Any], None]) -> Program:
        instruments = self._instruments(tree)
        names, bounds = instruments.names, self._bounds(instruments.names)
        self._check_can_hold(instruments, bounds)
        shortfall_cost = ShortfallCost(linear=self.linear_cost, quadratic=self.quadratic_cost)
        has_risk_target = bool(self.tracking_error or self.value_at_risk)

        def take_positions(m: Any) -> None:
            m.positions = pyo.Var(names, bounds=bounds)
            costs = add_trading_costs(
                m,
                {name: self.initial_positions.get(name, 0.0) for name in names},
                m.positions,
                buying_cost=self.transaction_cost,
                selling_cost=self.selling_cost,
            )
            if len(m.buy):  # As a variable, it spares each outcome a term for every trade.
                m.trading_cost = pyo.Var(within=pyo.NonNegativeReals)
                m.pay_for_trading = pyo.Constraint(expr=m.trading_cost == costs)
            else:
                m.trading_cost = pyo.Expression(expr=0.0)
            if self.budget is not None:
                outlay = gain_of(m.positions, instruments.prices) + m.trading_cost
                m.budget = pyo.Constraint(expr=outlay == self.budget)
            survive = {
                name: gain_of(self.benchmark, returns) - gain_of(m.positions, returns) <= most
                for name, (returns, most) in self._stress_limits(instruments).items()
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
                m.gain = pyo.Expression(
                    expr=gain_of(parent.positions, returns) - parent.trading_cost
                )
                m.target = pyo.Expression(expr=self.target + gain_of(self.benchmark, returns))
                shortfall = add_shortfall(m, "shortfall", shortfall_cost)
                m.meet_target = pyo.Constraint(expr=m.gain + shortfall.amount >= m.target)
                return alpha * m.gain - (1 - alpha) * shortfall.cost

            return Program(tree, rule, sense="max")

        return with_alpha(self._alpha_at_target(with_alpha) if has_risk_target else self.alpha)

    def _alpha_at_target(self, with_alpha: Callable[[float], Program]) -> float:
        key = "tracking_error" if self.tracking_error else "value_at_risk"

        def risk_at(alpha: float) -> float:
            result = with_alpha(alpha).solve()
            if result.status != "optimal":
                raise NoSolutionError(
                    f'the search for the {key} stopped, since the status is "{result.status}" '
                    f"with an alpha of {alpha:.9g}. {' '.join(result.notes)}"
                )
            gains, probability = outcomes(result)
            if self.tracking_error:
                return risk.deviation(gains, probability)
            return risk.value_at_risk(gains, probability, self.confidence)

        return risk.alpha_for(getattr(self, key), risk_at, start=self.alpha, key=key)

    def _instruments(self, tree: Tree) -> Instruments:
        """The instruments, after checking the tree and every name that the parameters use."""
        instruments = Instruments(tree, self.futures, self.options)
        if tree.stages != 2:
            raise InputError(
                f"the tactical model has one period, but the tree has {tree.stages - 1}; give a "
                "tree whose root has only leaves"
            )
        named = ("benchmark", "initial_positions", "transaction_cost", "selling_cost")
        for key in (*named, *_LOWER, *_UPPER):
            check_assets(key, getattr(self, key), instruments.names, complete=key.endswith("cost"))
        instruments.check_stresses(self.stresses)
        return instruments

    def _tightest(self, name: str) -> tuple[tuple[float, str], tuple[float, str]]:
        """An instrument's lower and upper bound, each with the key that sets it."""

        def stated(key: str, absent: float) -> tuple[float, str]:
            bound = getattr(self, key)
            bound = bound.get(name) if isinstance(bound, dict) else bound
            return absent if bound is None else bound, key

        return (
            max(stated(key, -math.inf) for key in _LOWER),
            min(stated(key, math.inf) for key in _UPPER),
        )

    def _bounds(self, names: list[str]) -> dict[str, tuple[float, float]]:
        bounds = {}
        for name in names:
            (low, low_key), (high, high_key) = self._tightest(name)
            if low > high:
                raise ParameterError(
                    f"{low:g} for {quoted(name)} is above its {high_key} bound of {high:g}; "
                    "loosen one",
                    (low_key,),
                )
            bounds[name] = low, high
        return bounds

    def _stress_limits(self, instruments: Instruments) -> dict[str, tuple[dict[str, float], float]]:
        return {
            name: (instruments.stressed(stress), stress.max_loss)
            for name, stress in self.stresses.items()
            if stress.max_loss is not None
        }

    def _check_can_hold(
        self, instruments: Instruments, bounds: Mapping[str, tuple[float, float]]
    ) -> None:
        """Name the first of the budget and the stress limits that leaves no positions."""
        rows: list[tuple[tuple[str, ...], dict[str, float], float, float]] = []
        if self.budget is not None:
            rows.append((("budget",), instruments.prices, self.budget, self.budget))
        for name, (returns, most) in self._stress_limits(instruments).items():
            least = gain_of(self.benchmark, returns) - most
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

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The positions, their gain and risk, where these come from, and the stresses, by title."""
        require_whole(result.tree, "summary")
        from stochalm.models.gjensidige._tactical_tables import summary

        return summary(self, result)

    def roles(self, result: Result) -> Roles:
        limits = ["stress_limits", "budget", "no_net_short", "stock_limit"]
        return Roles(holdings="positions", wealth="gain", limits=limits)


def gain_of(positions: Mapping[str, Any], returns: Mapping[str, Any]) -> Any:
    """The sum of each position times its return."""
    return sum(returns[name] * position for name, position in positions.items())


def outcomes(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The gain over the target in each outcome, and the outcome's probability."""
    gains = result.frame("gain")["gain"] - result.frame("target")["target"]
    return gains.to_numpy(), result.tree.path_probability[1:]
