"""An insurer's capital by division, and rules as rivals to its plan, on many fresh paths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import InstanceOf, model_validator

from stochalm.base import Amount, ParameterError, Parameters, Seed, Share, check_either, suggestion
from stochalm.errors import InputError, NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.formats.tables import read_toml
from stochalm.models import Entry, FromEntry, Scenarios, Valuation, drawn_paths
from stochalm.models.dfa._business import FIRM
from stochalm.models.dfa._data import (
    CASH,
    FEWEST_IN_TAIL,
    resolves_tail,
    selling_cost,
    with_insurer_data,
)
from stochalm.models.dfa._model import DFA
from stochalm.models.dfa._tables import (
    Accounts,
    allocation,
    capital_figures,
    first_year_profits,
    surplus_figures,
    treaty_table,
)
from stochalm.policies import (
    FixedMix,
    Fund,
    NamedPolicy,
    PathCount,
    Period,
    Simulation,
    State,
    mean_beyond,
    paths_of,
    simulate,
    years_elapsed,
)
from stochalm.program import Program
from stochalm.trees import Tree, years_since_start
from stochalm.trees.markets import Market

if TYPE_CHECKING:
    from stochalm.result import Result

KEPT = "first decision kept"
_MOST_ROUNDS = 60
_PLAN = "plan, on its own tree"


class Rules(Parameters):
    """How a rival runs the insurer. What is left out stays as the plan decides at the root."""

    investment: NamedPolicy | None = None
    volumes: dict[str, Amount] = {}  # noqa: RUF012 (pydantic copies defaults)
    cover: dict[str, Share] = {}  # noqa: RUF012
    target_capital: Amount | None = None


def _read_plan(entry: Entry) -> Program:
    """The program of another study. Its recipe's market serves unless other paths are given."""
    study, key = entry.study, entry.key
    if not isinstance(entry.given, str):
        raise study.error('give the path of a study of the model "dfa", in quotes', key)
    file = read_toml(study.neighbour(entry.given, key))
    if str(file.values.get("model")).strip().lower() != "dfa":
        raise study.error('this is no study of the model "dfa"; name one', key)
    program, market = entry.read_program(file)
    if market and "scenarios" not in entry.table:
        entry.table.setdefault("market", market)
    return program


class DFACapital(Valuation):
    """Solve a ``DFA`` program, and judge its first decision on paths that it has not seen.

    The paths are drawn from ``market`` up to the plan's horizon, or given as ``scenarios``.

    Args:
        plan: the ``DFA`` program; in a study, the path of its study.
        market: the law that the paths are drawn from.
        scenarios: given paths, in place of a market.
        paths: how many are drawn.
        seed: the same seed gives the same paths.
        rivals: rules to compare with the program's decision, by name.
    """

    plan: Annotated[InstanceOf[Program], FromEntry(_read_plan)]
    market: InstanceOf[Market] | None = None
    scenarios: Scenarios | None = None
    paths: PathCount = 50_000
    seed: Seed = 0
    hurdle_rate: Share = 0.06
    """What allocated capital should earn beyond the return on cash."""
    rivals: dict[str, Rules] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not isinstance(getattr(self.plan, "model", None), DFA):
            raise ParameterError("give a program that DFA.program made", ("plan",))
        check_either(self, "market", "scenarios")
        if self.scenarios is not None and "paths" in self.model_fields_set:
            raise ParameterError("the scenarios settle this; remove it", ("paths",))
        if KEPT in self.rivals:
            raise ParameterError("this name is taken; choose another", ("rivals", KEPT))
        lines = self._model.lines
        for name, rules in self.rivals.items():
            for key, known in (("volumes", lines), ("cover", self._model.treaties)):
                for entry in sorted(getattr(rules, key).keys() - known.keys()):
                    cause = f"the plan has no such name; {suggestion(entry, known)}"
                    raise ParameterError(cause, ("rivals", name, key, entry))
            for line, volume in rules.volumes.items():
                least, most = lines[line].min_volume, lines[line].max_volume
                if not least <= volume <= most:
                    cause = f"give a volume within the line's bounds, {least:g} to {most:g}"
                    raise ParameterError(cause, ("rivals", name, "volumes", line))
        return self

    @property
    def _model(self) -> DFA:
        return self.plan.model  # type: ignore[attr-defined]

    def run(self) -> Findings:
        """The capital that each division needs for the first year, and how the rules fare."""
        paths, result = self._paths(), self.plan.solve()
        if result.status != "optimal":
            cause = f'the plan has the status "{result.status}", so there is no decision to judge.'
            raise NoSolutionError(" ".join([cause, *result.notes]))
        model, root = self._model, result.root
        chance = paths.path_probability[paths.at_stage(1)]
        profits = first_year_profits(model, paths, root)
        divisions = allocation(profits, chance, model.level)
        charge = self.hurdle_rate * divisions["allocated capital"]
        divisions["value added"] = divisions["expected profit"] - charge
        firm = divisions.loc[FIRM]
        error = (
            mean_beyond(-profits.sum(axis=1).to_numpy(), model.level)[1] if self.market else None
        )

        tables = {"Capital by division, for the first year": divisions}
        if model.treaties:
            treaties = tables["Reinsurance"] = treaty_table(paths["insurer"], root["cover"])
            treaties["price on the tree"] = treaty_table(result.tree["insurer"], root["cover"])[
                "price"
            ]
        tables |= self._rivals(result, paths)
        ends = tables["Final surplus"].drop(_PLAN)
        return Findings(
            title="An insurer's capital, and rules as rivals to its plan",
            figures={
                "capital": root["capital"],
                "required_capital": float(firm["CVaR alone"]),
                "required_capital_error": error,
                "value_at_risk": float(firm["VaR alone"]),
                "diversification_benefit": float(firm["diversification"]),
                "level": model.level,
                "paths": paths.scenarios,
            },
            tables=tables,
            notes=tuple(self._notes(root["capital"], firm["CVaR alone"], len(chance))),
            charts=(
                Chart(
                    "Capital by division, alone and within the firm",
                    "bars",
                    divisions[["CVaR alone", "allocated capital"]],
                ),
                Chart("Final surplus under each set of rules", "bars", ends.iloc[:, [0, 3]]),
            ),
        )

    def _paths(self) -> Tree:
        tree, key = self.plan.tree, "market" if self.market else "scenarios"
        paths = self.scenarios
        if self.market:
            paths = drawn_paths(self.market, self.paths, [1] * (tree.stages - 1), self.seed)
        assert paths is not None
        try:
            if set(paths_of(paths).assets) != set(tree["return"]):
                raise InputError(f"give the plan's assets: {', '.join(tree['return'])}")
            if paths.stages != tree.stages:
                raise InputError(f"give the plan's number of years, {tree.stages - 1}")
            if "cash_flow" in tree and "cash_flow" not in paths:
                raise InputError('the plan has a "cash_flow"; give scenarios that have one too')
            return with_insurer_data(self._model, paths, partial(_mean_of_next_year, paths))
        except InputError as fault:
            raise ParameterError(str(fault), (key,)) from None

    def _simulate(self, name: str, root: dict[str, Any], paths: Tree) -> Simulation:
        rules, target = self.rivals.get(name, Rules()), root["capital"]
        insurer = Insurer(
            model=self._model,
            volumes=root["volume"] | rules.volumes,
            cover=root.get("cover", {}) | rules.cover,
            target_capital=target if rules.target_capital is None else rules.target_capital,
            horizon=float(years_since_start(paths.time)[-1]),
        )
        held = {asset: max(amount, 0.0) for asset, amount in root["holdings"].items()}
        total = sum(held.values())
        mix = {asset: amount / total for asset, amount in held.items()} if total else {CASH: 1.0}
        try:
            return simulate(insurer, rules.investment or FixedMix(weights=mix), paths)
        except InputError as fault:
            raise ParameterError(str(fault), ("rivals", name)) from None

    def _rivals(self, result: Result, paths: Tree) -> dict[str, pd.DataFrame]:
        model, accounts = self._model, Accounts(self._model, result)
        ends, years = {_PLAN: accounts.final_surplus()["value"].to_dict()}, {}
        for name in (KEPT, *self.rivals):
            run = self._simulate(name, result.root, paths)
            capital = run["opening_capital"]
            surplus = capital[-1] + run["owners_account"][-1]
            ends[name] = surplus_figures(model, run.probability, surplus, capital[-1])
            for year in range(1, len(capital)):
                years[name, year] = capital_figures(
                    model, capital[year], run.probability, accounts.noise
                )
        by_year = pd.DataFrame(years).T.rename_axis(["rules", "year"])
        return {
            "Final surplus": pd.DataFrame(ends).T.rename_axis("rules"),
            "Capital before dividends and injections": by_year,
        }

    def _notes(self, capital: float, required: float, outcomes: int) -> list[str]:
        notes = [
            "Profits and losses are those of the plan's first year, in today's money and beyond "
            "the return on cash. The required capital is the CVaR of the firm's loss.",
            "The plan's final surplus is in sample, which flatters it. The rules are not held to "
            "its limits on assets or turnover.",
        ]
        if required > capital:
            notes.append("The divisions need more capital than the firm has; lower max_leverage.")
        if not resolves_tail(outcomes, self._model.level):
            notes.append(f"Fewer than {FEWEST_IN_TAIL} outcomes lie in the tail; give more paths.")
        return notes


def _mean_of_next_year(paths: Tree, values: np.ndarray) -> np.ndarray:
    """Over all paths, since a price from a path's own next year would foresee it."""
    means = np.bincount(paths.stage, paths.path_probability * values)
    return np.append(means[1:], np.nan)[paths.stage]


@dataclass(frozen=True, kw_only=True)
class Insurer(Fund):
    """It pays out or raises capital towards a target, and writes what that capital allows.

    The paths have the model's data under ``insurer``. Wealth is the assets before trading, and at
    the ``horizon``, in years from the start, nothing is decided.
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
        is_last = years_elapsed(period.start) + period.start.years > self.horizon - 0.5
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
        rates = {
            asset: selling_cost(self.model, asset) for asset in period.weights if asset != CASH
        }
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
