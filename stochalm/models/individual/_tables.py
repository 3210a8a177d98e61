"""What a household reads off its plan."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.findings import Chart
from stochalm.models import Roles, entries, expected_by_stage, limit_prices, percentages, scalar
from stochalm.models.individual._data import dated_goals
from stochalm.result import Result

if TYPE_CHECKING:
    from stochalm.models.individual._model import Individual

logger = logging.getLogger(__name__)

# Of the reference wealth. Many nodes sit exactly on a target, give or take a solver's tolerance.
_NEGLIGIBLE = 1e-5


class Household:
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
            tables["Expected price of each limit"] = limit_prices(self._result.duals("limits"))
        if interview := self._model.interview:
            sums = pd.Index(interview.sure_sums, name="sure sum")
            fitted = (sums.to_numpy() / interview.prize) ** (1 - interview.risk_aversion)
            tables["The interview"] = pd.DataFrame(
                {"utility": interview._utilities, "fitted": fitted}, sums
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
        leaves, utility = self._tree.is_leaf, self._model._utility(self._reference)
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
            buy, sell = (entries(self._result.frame(name)) for name in ("buy", "sell"))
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
        held, deposit = map(entries, frames)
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
