"""The parts of a Russell-Yasuda company, and the portfolio that they allow at a stage."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import Amount, Count, Number, ParameterError, Parameters, Share
from stochalm.blocks import Limit, ShortfallCost, add_limits

GENERAL, DIRECT = "general", "direct"

Stage = Count
Cost = ShortfallCost | tuple[ShortfallCost, ...]
Vehicle = Literal["direct", "tokkin", "subsidiary"]

# For each holding (account, asset or merged class, vehicle), the share of each asset in it.
Mixes = dict[tuple[str, str, str], dict[str, float]]


class Account(Parameters):
    """An account that invests. Amounts are in money, at the root."""

    initial_assets: Amount
    initial_liability: Amount = 0.0
    initial_accrued_income: Number = 0.0
    initial_loans: dict[str, Amount] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Direct holdings of loans that the root cannot change."""
    holdings: dict[Vehicle, tuple[str, ...]] | None = None
    """The assets that each vehicle may hold. By default all are held directly."""
    limits: tuple[Limit, ...] = ()

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if sum(self.initial_loans.values()) > self.initial_assets * (1 + 1e-12):
            raise ParameterError("they exceed initial_assets; lower them", ("initial_loans",))
        if self.initial_assets and self.holdings is not None and not any(self.holdings.values()):
            raise ParameterError("the account has money to invest; allow an asset", ("holdings",))
        return self

    def allowed(self, assets: Sequence[str]) -> list[tuple[str, str]]:
        """Each (asset, vehicle) that the account may hold."""
        table = {DIRECT: assets} if self.holdings is None else self.holdings
        return [(a, vehicle) for vehicle, held in table.items() for a in dict.fromkeys(held)]


class SavingsAccount(Account):
    """An account that backs savings policies, and must earn their interest as income."""

    initial_liability: Amount
    initial_accrued_interest: Number = 0.0


class ExogenousAccount(Parameters):
    """The assets outside the model, on which the general account may draw."""

    initial_assets: Amount
    growth: Number = 0.0
    """In money a year."""


class MergedClass(Parameters):
    """From a stage on, these assets are held only together, in proportion to their weights."""

    name: str
    weights: dict[str, Annotated[Share, pydantic.Field(gt=0)]] = pydantic.Field(min_length=1)
    from_stage: Stage

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if abs((total := sum(self.weights.values())) - 1) > 1e-6:
            raise ParameterError(f"they sum to {total:g}; make that 1", ("weights",))
        return self


class Loans(Parameters):
    """Illiquid assets: over a year, a holding changes by a factor from ``lower`` to ``upper``."""

    assets: tuple[str, ...] = pydantic.Field(min_length=1)
    lower: Share = 0.0
    upper: Number | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.upper is not None and not self.lower <= self.upper <= 10:
            raise ParameterError(
                f"{self.upper:g} is not a factor between lower ({self.lower:g}) and 10; for "
                "growth of 20% a year write 1.2",
                ("upper",),
            )
        return self


class Costs(Parameters):
    """The cost of each kind of shortfall: one for all periods, or one for each."""

    income: Cost
    """w: a savings account earns less than it credits, and the general account pays."""
    savings_cash: Cost | None = None
    """y: the general account moves money to a savings account."""
    reserve: Cost | None = None
    """z: a savings account is worth less than its policies."""
    profit: Cost | None = None
    """wG: the profit is below its target, and the exogenous account pays."""
    general_cash: Cost | None = None
    """yG: the exogenous account moves money to the general account."""
    net_worth: Cost | None = None
    """zG: the firm is worth less than all its liabilities."""

    def at(self, kind: str, stage: int) -> ShortfallCost | None:
        """The cost in the period that ends at a stage."""
        cost = getattr(self, kind)
        return cost[stage - 1] if isinstance(cost, tuple) else cost


def mixes_at(
    stage: int,
    accounts: Mapping[str, Account],
    classes: Sequence[MergedClass],
    assets: Sequence[str],
) -> Mixes:
    """The holdings of a stage. An asset belongs to the latest class that names it.

    Where a vehicle may hold only some of a class, those assets keep their proportions.
    """
    merged = {
        asset: (group.name, weight)
        for group in sorted(classes, key=lambda group: group.from_stage)
        if group.from_stage <= stage
        for asset, weight in group.weights.items()
    }
    weights: Mixes = defaultdict(dict)
    for name, account in accounts.items():
        for asset, vehicle in account.allowed(assets):
            held_as, weight = merged.get(asset, (asset, 1.0))
            weights[name, held_as, vehicle][asset] = weight
    return {
        key: {asset: weight / sum(mix.values()) for asset, weight in mix.items()}
        for key, mix in weights.items()
    }


def add_portfolio(
    m: Any, mixes: Mixes, accounts: Mapping[str, Account], limits: Sequence[Limit], stage: int
) -> None:
    """Add ``holdings``, the ``positions`` in assets and the accounts' ``value`` that they make.

    The firm's regulations are ``limits``, and an account's are ``limits.<account>``.
    """
    m.holdings = pyo.Var(list(mixes), within=pyo.NonNegativeReals)
    positions = {
        (account, asset, vehicle): share * m.holdings[account, held_as, vehicle]
        for (account, held_as, vehicle), mix in mixes.items()
        for asset, share in mix.items()
    }
    m.positions = pyo.Expression(list(positions), initialize=positions)
    m.value = pyo.Expression(list(accounts))
    of_firm: dict[tuple[str, str], Any] = defaultdict(float)
    for name, account in accounts.items():
        own = {key[1:]: held for key, held in positions.items() if key[0] == name}
        m.value[name] = sum(own.values())
        add_limits(m, account.limits, own, stage=stage, name=f"limits.{name}")
        for key, held in own.items():
            of_firm[key] += held
    add_limits(m, limits, of_firm, stage=stage)


def add_opening_balance(m: Any, accounts: Mapping[str, Account]) -> None:
    """Make the root's portfolio spend each account's money, and keep its loans."""
    budgets = {
        name: m.value[name] == accounts[name].initial_assets
        for name in dict.fromkeys(account for account, _, _ in m.holdings)
    }
    m.cash = pyo.Constraint(list(budgets), rule=budgets)
    for name, account in accounts.items():
        for asset, amount in account.initial_loans.items():
            m.holdings[name, asset, DIRECT].fix(amount)
