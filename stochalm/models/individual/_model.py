"""A household that saves for a house, for other goals and for retirement.

G. Consigli, chapter 17 of S. A. Zenios and W. T. Ziemba (eds.), Handbook of Asset and Liability
Management, volume 2, 2007.
"""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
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
from stochalm.findings import Chart
from stochalm.models import (
    PreparedProgram,
    Roles,
    TreeModel,
    entries_of,
    expected_by_stage,
    in_years,
    limit_prices,
    percentages,
    scalar,
)
from stochalm.models.individual._data import dated_goals, initial_wealth, prepared, utility_of
from stochalm.models.individual._utility import Interview
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, whole_tree

if TYPE_CHECKING:
    import networkx as nx

logger = logging.getLogger(__name__)

# Of the reference wealth. Many nodes sit exactly on a target, give or take a solver's tolerance.
_NEGLIGIBLE = 1e-5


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

    Args:
        initial_cash, initial_holdings: money, and money by asset.
        consumed_share: of the income.
        pension: a pension account, with the least and greatest share of income that goes into it.
        house: a purchase, with its price, year and mortgage.
        goals: payments by name, each with its ``amount`` and ``year``.
        expected_inflation: the rate at which indexed goals rise beyond a node.
        transaction_cost: the share of a trade that is lost: one number, or by asset.
        limits: on the shares of the holdings, without the deposit.
        max_overdraft: in money.
        interview: answers from which to work out the risk aversion.
        penalty: how the cost grows with the distance from the target.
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
        if not initial_wealth(self) and not saved_share * self.income:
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
        reward = weight * utility_of(self, data["reference_wealth"]).add(m) if weight else 0.0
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

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that a household and its adviser read, by title."""
        return _Household(self, result).summary()

    def roles(self, result: Result) -> Roles:
        return _Household(self, result).roles()

    def charts(self, result: Result) -> tuple[Chart, ...]:
        return _Household(self, result).charts()


class _Household:
    """A solved plan. Every array has an entry for each node."""

    def __init__(self, model: Individual, result: Result) -> None:
        self._model, self._result, self._tree = model, result, result.tree
        self._data = result.tree["household"]
        self._reference = float(self._data["reference_wealth"][0])
        self._least = _NEGLIGIBLE * self._reference
        self._nodes = result.frame("wealth")
        self._wealth = scalar(self._nodes).to_numpy()
        self._goals = dated_goals(model, result.tree)
        self._pension = self._amounts("pension") if model.pension else np.zeros(len(self._tree))
        self._mortgage = self._amounts("mortgage") if model.house else np.zeros(len(self._tree))
        self._cash = self._amounts("cash")

    def summary(self) -> dict[str, pd.DataFrame]:
        """The decisions now, the goals, and the household's books by stage."""
        tables = {"Trades now": self._trades()}
        if self._model.pension or self._model.house:
            tables["Pension and mortgage"] = self._commitments()
        tables["Final wealth"] = self._final_wealth()
        if self._goals:
            tables["Goals, in order of date"] = self._goal_table()
        tables["Wealth against the target"] = self._wealth_table()
        tables["Expected balance sheet"] = self._balance_sheet()
        if self._model.income:
            tables["Expected use of each period's income"] = self._use_of_income()
        tables["Expected mix of holdings and deposit"] = self._mix()
        tables["Borrowing"] = self._borrowing()
        if self._model.limits:
            tables["Expected price of each limit"] = limit_prices(self._result)
        if interview := self._model.interview:
            sums = pd.Index(interview.sure_sums, name="sure sum")
            fitted = (sums.to_numpy() / interview.prize) ** (1 - interview.risk_aversion)
            tables["The interview"] = pd.DataFrame(
                {"utility": interview.utilities, "fitted": fitted}, sums
            )
        if self._model.two_sided and (waste := self._waste()) is not None:
            tables["Money thrown away to stay near the target"] = waste
        return tables

    def roles(self) -> Roles:
        """The deposit counts as a holding, and a shortfall is a goal that is missed."""
        return Roles(
            holdings={str(asset): values for asset, values in self._invested().items()},
            target={"target": self._data["target"]} if self._goals else (),
            shortfall={name: self._gap(name) for name in self._goals} or (),
            limits=("limits", "mortgage_cap"),
        )

    def charts(self) -> tuple[Chart, ...]:
        """The chance of each goal, and what the household owns and owes."""
        books = self._balance_sheet().drop(columns=["wealth", "net worth"], errors="ignore")
        charts = [Chart("Expected assets and debts", "stack", books, "money")]
        if self._goals:
            chances = self._goal_table()[["met %", "with earlier goals %"]]
            charts.insert(0, Chart("Chance of meeting each goal", "bars", chances, "%"))
        return tuple(charts)

    def _trades(self) -> pd.DataFrame:
        after = self._invested().iloc[0]
        before = [*(held[0] for held in self._data["initial"].values()), self._model.initial_cash]
        table = pd.DataFrame({"before": before, "bought": after - before, "after": after})
        table["weight %"] = 100 * after / after.sum() if after.sum() > self._least else np.nan
        return table.rename_axis("asset").round(2)

    def _commitments(self) -> pd.DataFrame:
        row = {}
        if self._model.pension:
            row["pension contribution %"] = 100 * self._result.root["contribution_rate"]
        if self._model.house:
            owed = self._by_year({"": self._mortgage}).iloc[self._goals["house"].stage, 0]
            row["expected mortgage at the purchase"] = round(owed, 2)
        return pd.DataFrame(row, ["plan"])

    def _final_wealth(self) -> pd.DataFrame:
        leaves, utility = self._tree.is_leaf, utility_of(self._model, self._reference)
        wealth, chance = self._wealth[leaves], self._tree.path_probability[leaves]
        table = self._by_year({"mean": self._wealth}).iloc[-1:].copy()
        table["certainty equivalent"] = utility.certainty_equivalent(wealth, chance)
        if utility.floor and utility.aversion:
            table["below the floor %"] = 100 * chance @ (wealth < utility.floor)
        table["risk aversion"], table["reference wealth"] = utility.aversion, self._reference
        return table

    def _gap(self, name: str) -> np.ndarray:
        """By how much a goal is missed, at the nodes of its stage alone."""
        goal = self._goals[name]
        # Other goals are paid by now, and must not have needed the pension or any debt.
        left = self._wealth - (goal.cost if name == "retirement" else self._pension)
        gap = np.where(left < -self._least, -left, 0)
        return np.where(self._tree.stage == goal.stage, gap, np.nan)

    def _goal_table(self) -> pd.DataFrame:
        rows, has_missed = {}, np.zeros(len(self._tree))
        for name, goal in self._goals.items():
            gap = self._gap(name)
            has_missed = self._tree.path_max(np.maximum(has_missed, gap > 0))
            columns = {"cost": goal.cost, "met %": 100.0 * (gap == 0)}
            columns |= {"with earlier goals %": 100 * (1 - has_missed), "expected gap": gap}
            rows[name] = self._by_year(columns).reset_index().iloc[goal.stage]
        return pd.DataFrame(rows).T.rename_axis("goal")

    def _wealth_table(self) -> pd.DataFrame:
        target, possible = self._data["target"], self._tree.path_probability > 0
        table = self._by_year({"mean": self._wealth})
        spread = pd.Series(self._wealth[possible]).groupby(self._tree.stage[possible])
        table.insert(0, "worst", spread.min().to_numpy())
        table["best"] = spread.max().to_numpy()
        is_behind = self._wealth < target - self._least
        return table.join(self._by_year({"target": target, "behind %": 100.0 * is_behind}))

    def _balance_sheet(self) -> pd.DataFrame:
        holdings = self._wealth - self._cash - self._pension + self._mortgage
        columns = {"holdings": holdings, "cash": self._cash}
        columns |= {"pension": self._pension} if self._model.pension else {}
        if not self._model.house:
            return self._by_year(columns | {"wealth": self._wealth})
        house = self._data["house_price"] * self._data["owns_house"]
        columns |= {"mortgage": -self._mortgage, "wealth": self._wealth, "house": house}
        return self._by_year(columns | {"net worth": self._wealth + house})

    def _use_of_income(self) -> pd.DataFrame:
        income, consumed = self._data["income"], self._model.consumed_share
        rate = self._result.root.get("contribution_rate", 0.0)
        shares = {"income": 1, "consumed": consumed}
        shares |= {"to the pension": rate} if self._model.pension else {}
        shares["free savings"] = 1 - consumed - rate
        return self._by_year({name: share * income for name, share in shares.items()}).iloc[1:]

    def _mix(self) -> pd.DataFrame:
        invested = self._invested()
        weights = percentages(invested.where(invested.sum(axis=1) > self._least, axis=0))
        return self._by_year(weights).iloc[:-1]

    def _borrowing(self) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        debts = {"mortgage": self._mortgage} if self._model.house else {}
        for name, debt in (debts | {"overdraft": self._amounts("overdraft")}).items():
            is_used = debt > self._least
            columns |= {f"expected {name}": debt * is_used, f"{name} used %": 100.0 * is_used}
        return self._by_year(columns).iloc[:-1]

    def _waste(self) -> pd.DataFrame | None:
        """A penalty for being ahead makes it pay to lose money."""
        both = np.minimum(self._amounts("deposit"), self._amounts("overdraft"))
        trips = np.zeros(len(self._tree))
        if self._result.root.get("buy"):
            buy, sell = (entries_of(self._result.frame(name)) for name in ("buy", "sell"))
            trips[~self._tree.is_leaf] = np.minimum(buy, sell).sum(axis=1)
        columns = {"bought and sold at once": trips, "deposited and overdrawn at once": both}
        table = self._by_year(columns).iloc[:-1]
        if not (table > 10 * self._least).any(axis=None):
            return None
        logger.warning(
            "the plan throws money away to stay near its target; set two_sided = false, or lower "
            "tracking_weights"
        )
        return table

    def _invested(self) -> pd.DataFrame:
        """The holdings and the deposit, which leaves do not have."""
        frames = self._result.frame("holdings"), self._result.frame("deposit")
        held, deposit = map(entries_of, frames)
        if "deposit" in held:
            deposit = deposit.rename(columns={"deposit": "deposit (cash)"})
        return pd.concat([held, deposit], axis=1).reindex(self._nodes.index)

    def _amounts(self, name: str) -> np.ndarray:
        """They are 0 at a node that has none."""
        values = scalar(self._result.frame(name))
        return values.reindex(self._nodes.index, fill_value=0.0).to_numpy()

    def _by_year(self, columns: Any) -> pd.DataFrame:
        means = expected_by_stage(self._nodes, pd.DataFrame(columns, self._nodes.index))
        years = self._nodes.iloc[:, 1].groupby(self._tree.stage).first() - self._tree.time[0]
        return means.set_axis(pd.Index([_plain(year) for year in years], name="year"))


def _plain(year: float) -> float:
    return int(year) if year.is_integer() else round(year, 4)
