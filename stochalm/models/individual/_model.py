"""A household that saves for a house, for other goals and for retirement.

G. Consigli, chapter 17 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and Liability
Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import (
    Amount,
    CostRate,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Share,
)
from stochalm.blocks import Limit, ShortfallCost, add_limits, add_shortfall, add_trading
from stochalm.models import PreparedProgram, Roles, TreeModel, in_years
from stochalm.models.individual._data import prepared
from stochalm.models.individual._utility import Interview, Utility
from stochalm.program import Node, Program
from stochalm.trees import Tree, whole_tree

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from stochalm.findings import Chart
    from stochalm.result import Result


class House(Parameters):
    """A house that costs ``price`` today, and is bought in ``year`` at its price then."""

    price: Positive
    year: Positive
    max_mortgage: Share = 0.8
    """As a share of the house's current price."""
    mortgage_spread: Share = 0.04
    """Over the ten-year yield."""


class Goal(Parameters):
    """A sum that is paid out in ``year``."""

    amount: Positive
    year: Positive


class Pension(Parameters):
    """An account that takes one share of income for good, and is locked until the horizon."""

    initial: Amount = 0.0
    min_rate: Share = 0.0
    max_rate: Share = 1.0


class Individual(TreeModel):
    """Maximise the expected utility of final wealth, less the cost of trailing the goals.

    The tree holds ``return.<asset>``, ``cash_return``, ``time``, and what the household's income,
    goals and pension need. Rates are fractions a year.
    """

    initial_cash: Amount = 0.0
    initial_holdings: dict[str, Amount] = {}  # noqa: RUF012 (pydantic copies defaults)
    income: Amount = 0.0
    """A year, today."""
    consumed_share: Share = 0.0
    pension: Pension | None = None

    house: House | None = None
    goals: dict[str, Goal] = {}  # noqa: RUF012
    retirement_goal: Amount = 0.0
    """The wealth that is wanted at the horizon."""
    index_goals: pydantic.StrictBool = True
    """Whether the retirement goal and the other goals are in today's money."""
    expected_inflation: Rate = 0.02

    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    limits: tuple[Limit, ...] = ()
    caps_on_past_wealth: pydantic.StrictBool = False
    """Take limits and the mortgage as shares of the last stage's wealth, as the source does."""
    overdraft_spread: Annotated[Share, pydantic.Field(gt=0)] = 0.12
    """Over the interest on deposits."""
    max_overdraft: Amount | None = None

    risk_aversion: Annotated[Number, pydantic.Field(ge=0, le=10)] | None = None
    """Relative: 0 takes wealth at face value, and 1 is the logarithm."""
    interview: Interview | None = None
    utility_floor: Positive | None = None
    """The wealth below which utility is linear. Without one, wealth must not end below 0."""
    reference_wealth: Positive | None = None
    """Where a unit of wealth has a utility of 1. By default the initial wealth plus all savings."""
    wealth_weights: tuple[Amount, ...] | None = None
    """Of the utility at the end of each period. By default only the last counts."""
    tracking_weights: Amount | tuple[Amount, ...] = 0.0
    """Of missing the target, at the end of all periods or of each."""
    penalty: Literal["linear", "quadratic"] = "linear"
    two_sided: pydantic.StrictBool = False
    """Whether it costs as much to be ahead of the target."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        saved_share = 1 - self.consumed_share
        if not self._initial_wealth and not saved_share * self.income:
            raise ParameterError(
                "the household has nothing and saves nothing; give initial_cash, initial_holdings "
                "or income"
            )
        if (self.risk_aversion is None) == (self.interview is None):
            raise ParameterError("give either this or an interview", ("risk_aversion",))
        if self.pension and self.pension.min_rate > min(self.pension.max_rate, saved_share + 1e-9):
            raise ParameterError(
                "it is above max_rate, or above the share of income that is not consumed; lower it",
                ("pension", "min_rate"),
            )
        for name in sorted(self.goals.keys() & {"house", "retirement"}):
            raise ParameterError("this name is taken; rename the goal", ("goals", name))
        tracks = self.tracking_weights
        tracks = any(tracks) if isinstance(tracks, tuple) else bool(tracks)
        if self.wealth_weights is not None and not any(self.wealth_weights) and not tracks:
            raise ParameterError("nothing is left to optimise; raise one", ("wealth_weights",))
        return self

    @property
    def _initial_wealth(self) -> float:
        pension = self.pension.initial if self.pension else 0.0
        return self.initial_cash + sum(self.initial_holdings.values()) + pension

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a tree."""
        return PreparedProgram(
            tree,
            self._rule,
            "max",
            lambda given: prepared(self, whole_tree(in_years(given), "individual")),
        )

    def _rule(self, m: Any, node: Node, parent: Any) -> Any:
        data = node["household"]
        held, cash = self._brought_forward(node, parent)
        pension = 0.0
        if self.pension:
            pension, contribution = self._add_pension(m, node, parent, self.pension)
            cash -= contribution
        debt = 0.0
        if self.house:
            debt, borrowed = self._add_mortgage(m, node, parent, self.house)
            cash += borrowed

        if not node.is_leaf:
            m.deposit = pyo.Var(within=pyo.NonNegativeReals)
            m.overdraft = pyo.Var(bounds=(0, 0 if node.is_root else self.max_overdraft))
            balance = m.deposit - m.overdraft
            unit, cost = data["reference_wealth"], self.transaction_cost
            add_trading(m, held, cash=cash - balance, buying_cost=cost, unit=unit)
            held, cash = m.holdings, balance
        m.cash = pyo.Expression(expr=cash)
        m.wealth = pyo.Expression(expr=sum(held.values()) + cash + pension - debt)

        if self.caps_on_past_wealth and not node.is_root:
            add_limits(m, self.limits, held, stage=node.stage, total=parent.wealth)
        elif not self.caps_on_past_wealth and not node.is_leaf:
            add_limits(m, self.limits, held, stage=node.stage)
        if node.is_root:
            return None
        weight = self.wealth_weights[node.stage - 1] if self.wealth_weights else int(node.is_leaf)
        reward = weight * self._utility(data["reference_wealth"]).add(m) if weight else 0.0
        return reward - self._tracking_cost(m, node)

    def _brought_forward(self, node: Node, parent: Any) -> tuple[dict[str, Any], Any]:
        """The holdings before trading, and the cash after interest, savings and goals."""
        data = node["household"]
        if node.is_root:
            return dict(data["initial"]), self.initial_cash
        held = {a: (1 + data["price_return"][a]) * x for a, x in parent.holdings.items()}
        cash = (
            (1 + data["cash_return"]) * parent.deposit
            - (1 + data["overdraft_interest"]) * parent.overdraft
            + sum(data["income_return"][a] * x for a, x in parent.holdings.items())
            + (1 - self.consumed_share) * data["income"]
            - data["payment"]
        )
        return held, cash

    def _add_pension(self, m: Any, node: Node, parent: Any, terms: Pension) -> tuple[Any, Any]:
        """Return the account, and what the period paid into it."""
        data = node["household"]
        if node.is_root:
            most = max(min(terms.max_rate, 1 - self.consumed_share), terms.min_rate)
            m.contribution_rate = pyo.Var(bounds=(terms.min_rate, most))
        else:
            m.contribution_rate = pyo.Expression(expr=parent.contribution_rate)
        paid_in = m.contribution_rate * data["income_with_pension_returns"]
        m.pension = pyo.Expression(expr=terms.initial * data["pension_growth"] + paid_in)
        return m.pension, m.contribution_rate * data["income"]

    def _add_mortgage(self, m: Any, node: Node, parent: Any, house: House) -> tuple[Any, Any]:
        """Return the debt, and the cash that it brings in after interest."""
        data = node["household"]
        owed = getattr(parent, "mortgage", None)
        interest = 0.0 if owed is None else data["mortgage_interest"] * owed
        owed = 0.0 if owed is None else owed
        may_borrow = not node.is_root if self.caps_on_past_wealth else data["owns_house"]
        if not may_borrow:
            return 0.0, 0.0
        m.mortgage = pyo.Expression(expr=owed) if node.is_leaf else pyo.Var(bounds=(0, None))
        if self.caps_on_past_wealth or not node.is_leaf:
            security = parent.wealth if self.caps_on_past_wealth else data["house_price"]
            m.mortgage_cap = pyo.Constraint(expr=m.mortgage <= house.max_mortgage * security)
        return m.mortgage, m.mortgage - owed - interest

    def _tracking_cost(self, m: Any, node: Node) -> Any:
        weights, data = self.tracking_weights, node["household"]
        if not (weight := weights[node.stage - 1] if isinstance(weights, tuple) else weights):
            return 0.0
        is_linear = self.penalty == "linear"
        form = ShortfallCost(linear=weight) if is_linear else ShortfallCost(quadratic=weight)
        unit = 1.0 if is_linear else data["reference_wealth"]
        under = add_shortfall(m, "shortfall", form)
        if not self.two_sided:
            m.tracking = pyo.Constraint(expr=m.wealth + under.amount >= data["target"])
            return under.cost / unit
        over = add_shortfall(m, "surplus", form)
        m.tracking = pyo.Constraint(expr=m.wealth + under.amount - over.amount == data["target"])
        return (under.cost + over.cost) / unit

    def _utility(self, reference: Any) -> Utility:
        aversion = self.interview.risk_aversion if self.interview else self.risk_aversion
        return Utility(aversion or 0.0, reference, self.utility_floor)

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that a household and its adviser read, by title."""
        from stochalm.models.individual._tables import Household

        return Household(self, result).summary()

    def roles(self, result: Result) -> Roles:
        from stochalm.models.individual._tables import Household

        return Household(self, result).roles()

    def charts(self, result: Result) -> tuple[Chart, ...]:
        from stochalm.models.individual._tables import Household

        return Household(self, result).charts()
