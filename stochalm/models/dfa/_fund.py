"""The insurer of the model ``dfa``, run by rules in place of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochalm.models.dfa._data import CASH
from stochalm.models.dfa._model import DFA
from stochalm.policies import Fund, Period, State

_MOST_ROUNDS = 60


@dataclass(frozen=True, kw_only=True)
class Insurer(Fund):
    """It pays out or raises capital towards a target, and writes what that capital allows.

    The paths have the model's data under ``insurer``. Wealth is the assets before trading, and at
    the ``horizon`` nothing is decided.
    """

    model: DFA
    volumes: Mapping[str, float]
    cover: Mapping[str, float]
    target_capital: float
    horizon: float

    def opening(self, data: Mapping[str, Any]) -> State:
        own = data["insurer"]
        due = np.zeros((len(own["cash_flow"]), len(own["discount"])))
        for line in self.model.lines.values():
            due[:, : len(line.outstanding)] += line.outstanding
        books = self._books(own, dict(own["initial"]), due, np.zeros(len(due)))
        return self._decided(own, books)

    def step(self, state: State, period: Period) -> State:
        data, own, model = period.data, period.data["insurer"], self.model
        held = self._traded(state, period)
        capital = sum(held.values()) - state["liability"]
        account = (1 + data["return"][CASH]) * state["owners_account"]
        held = {asset: (1 + data["return"][asset]) * x for asset, x in held.items()}

        due = np.pad(state["due"], ((0, 0), (0, 1)))
        for name, line in model.lines.items():
            loss = data["loss_ratio"][name] * state[f"volume.{name}"]
            due[:, : len(line.payout)] += np.outer(loss, line.payout)
        held[CASH] += sum(own["recovery"][k] * state[f"cover.{k}"] for k in model.treaties)
        held[CASH] -= due[:, 0]
        books = self._books(own, held, due[:, 1:], account - model.capital_cost * capital)
        is_last = period.start.time + period.start.years > self.horizon - 0.5
        return _state(books) if is_last else self._decided(own, books)

    def _books(self, own: Any, held: dict[str, Any], due: np.ndarray, account: Any) -> Any:
        held[CASH] = held[CASH] + own["cash_flow"]
        reserves = sum(factor * due[:, years - 1] for years, factor in own["discount"].items())
        capital = sum(held.values()) - reserves
        return {
            "held": held,
            "due": due,
            "liability": reserves,
            "opening_capital": capital,
            "owners_account": account,
        }

    def _decided(self, own: Any, books: dict[str, Any]) -> State:
        model, excess = self.model, books["opening_capital"] - self.target_capital
        dividend = np.clip(excess, 0, model.max_dividend)
        injection = np.clip(-excess, 0, model.max_injection)
        books["owners_account"] += dividend - (1 + model.issue_cost) * injection

        least = sum(line.min_volume for line in model.lines.values())
        room = model.max_leverage * (books["opening_capital"] - dividend + injection) - least
        share = np.clip(room / max(sum(self.volumes.values()) - least, 1e-12), 0, 1)
        unearned = 0.0
        for name, line in model.lines.items():
            volume = line.min_volume + share * (self.volumes[name] - line.min_volume)
            books[f"volume.{name}"] = volume
            unearned += (1 - line.expense_ratio) * volume
        for name, treaty in model.treaties.items():
            written = [books[f"volume.{line}"] / size for line, size in treaty.book.items()]
            books[f"cover.{name}"] = np.minimum(self.cover[name], np.min(written, axis=0))
            unearned -= own["price"][name] * books[f"cover.{name}"]
        books["held"][CASH] += unearned - dividend + injection
        books["liability"] += unearned
        return _state(books)

    def _traded(self, state: State, period: Period) -> dict[str, np.ndarray]:
        """The holdings that have the chosen weights after costs. Any debt is in cash."""
        rates = {asset: self.model._cost_of(asset) for asset in period.weights if asset != CASH}
        left = state["wealth"]
        for _ in range(_MOST_ROUNDS):
            held = {asset: period.weights[asset] * np.maximum(left, 0) for asset in rates}
            earlier, left = left, state["wealth"].copy()
            for asset, rate in rates.items():
                bought = held[asset] - state[f"held.{asset}"]
                left -= rate * np.maximum(bought / (1 - rate), -bought)
            if np.allclose(left, earlier, rtol=1e-12, atol=0):
                break
        return held | {CASH: left - sum(held.values())}


def _state(books: dict[str, Any]) -> State:
    held = books.pop("held")
    wealth = sum(held.values())
    has_assets = wealth > 0
    weights = {
        asset: np.where(has_assets, x / np.where(has_assets, wealth, 1), asset == CASH)
        for asset, x in held.items()
    }
    return (
        books | {f"held.{a}": x for a, x in held.items()} | {"wealth": wealth, "weights": weights}
    )
