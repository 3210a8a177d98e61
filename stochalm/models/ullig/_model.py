"""ULLIG: unit-linked life insurance with a guarantee.

R. Hochreiter, G. Pflug and V. Paulsen, chapter 14 of S. A. Zenios and W. T. Ziemba (eds.), Handbook
of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import pydantic
import pyomo.core as pyo

from stochalm.actuarial import Age, DeathProbability, LifeTable, Sex
from stochalm.base import Amount, Number, ParameterError, Rate, Share
from stochalm.models import Roles, TreeModel, in_years
from stochalm.models.ullig._benefits import Benefit, as_benefit
from stochalm.models.ullig._tree import contract_tree, warn_of_arbitrage
from stochalm.program import Node, Program
from stochalm.result import Result
from stochalm.trees import Tree, require_whole

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

# The parameters that each guarantee needs. It takes none of the others.
_GUARANTEE_KEYS = {
    "annual-increase": ("guarantee_rate",),
    "yield-to-maturity": ("guarantee_rate", "guarantee_factor"),
    "su2001": ("lock_in_years",),
}


class ULLIG(TreeModel):
    """Split one contract's money between a bond, a fund and term cover, to meet its benefits.

    The tree is the market: ``fund`` is a level, and ``rate`` the bond's yearly rate over the
    coming period. The contract matures at the tree's last stage. Rates and probabilities are
    fractions a year.
    """

    deposit: Amount
    premium: Amount = 0.0
    """Money a year, paid in advance at each stage between the root and maturity."""
    initial_net_factor: Share = 1.0
    """The share of the deposit that is left after costs."""
    annual_net_factor: Share = 1.0
    """The share of the portfolio and premium that is left after a later year's costs."""

    guarantee: Literal["annual-increase", "yield-to-maturity", "su2001"] = "annual-increase"
    guarantee_rate: Rate | None = None
    guarantee_factor: Share | None = None
    """The share of the better of fund and guarantee rate that ``yield-to-maturity`` pays."""
    lock_in_years: Amount | None = None
    """Until then ``su2001`` guarantees the fund's highest level, and afterwards 80% of it."""

    death_benefit: Amount | Benefit | Literal["su2001"]
    death_probabilities: DeathProbability | tuple[DeathProbability, ...] | None = None
    """For all years or for each. Without them, give ``life_table``, ``age`` and ``sex``."""
    life_table: LifeTable | None = None
    age: Age | None = None
    """At the root."""
    sex: Sex | None = None
    cover_factor: Share = 0.95
    """What term cover is expected to pay for each unit that it costs."""

    lapse_probabilities: Share | tuple[Share, ...] | None = None
    """For all years or for each, while the fund is at its first level."""
    lapse_sensitivity: Number = 0.0
    """The percentage by which the force of lapse rises when the fund falls by 1%."""
    surrender_value: Amount | Benefit | None = None

    shortfall_penalty: Number
    """What a unit of shortfall costs, where a unit of surplus is worth 1."""
    discount_rate: Rate | Literal["path"] = "path"
    """A fixed rate, or ``"path"`` for the bond's rates along the path."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.deposit == 0:
            raise ParameterError("the contract starts with nothing; give more than 0", ("deposit",))
        if self.shortfall_penalty <= 1:
            raise ParameterError(
                f"at {self.shortfall_penalty:g} a shortfall costs no more than a surplus earns; "
                "give more than 1",
                ("shortfall_penalty",),
            )
        for key in ("initial_net_factor", "annual_net_factor", "guarantee_factor"):
            if getattr(self, key) == 0:
                raise ParameterError("0 leaves nothing; give the share that is left", (key,))
        self._check_guarantee()
        self._check_lives()
        return self

    def _check_guarantee(self) -> None:
        for key in ("guarantee_rate", "guarantee_factor", "lock_in_years"):
            needed, given = key in _GUARANTEE_KEYS[self.guarantee], getattr(self, key) is not None
            if needed != given:
                cause = "needs this key; add it" if needed else "does not use this key; remove it"
                raise ParameterError(f'the guarantee "{self.guarantee}" {cause}', (key,))
        if self.premium and "su2001" in (self.guarantee, self.death_benefit):
            raise ParameterError("SU 2001 has a single deposit; leave this out", ("premium",))

    def _check_lives(self) -> None:
        if (self.death_probabilities is None) == (self.life_table is None):
            raise ParameterError(
                "give either these (0 for no deaths), or life_table with age and sex",
                ("death_probabilities",),
            )
        if self.life_table or self.death_benefit == "su2001":
            reader = "the life table" if self.life_table else "the death benefit of SU 2001"
            for key in ("age", "sex"):
                if getattr(self, key) is None:
                    raise ParameterError(f"{reader} depends on this key; add it", (key,))
        if self.lapse_probabilities and self.surrender_value is None:
            raise ParameterError(
                "say what a lapse pays, such as { units = 0.95 }, or 0 for nothing",
                ("surrender_value",),
            )
        # A stated 0 may keep the other keys, so that one override turns lapses off.
        for key in ("lapse_sensitivity", "surrender_value"):
            if getattr(self, key) and self.lapse_probabilities is None:
                raise ParameterError("there are no lapses; add lapse_probabilities", (key,))

    def contract_tree(self, tree: Tree | nx.DiGraph) -> Tree:
        """The market times the client's fate, with all that the rule reads.

        This is the tree of ``program`` and its results, and what its ``with_tree`` takes.
        """
        return contract_tree(self, in_years(tree))

    def program(self, tree: Tree | nx.DiGraph) -> Program:
        """The model on a market tree. One that admits arbitrage gets a warning."""
        market = in_years(tree)
        program = self._program(market)
        warn_of_arbitrage(market)
        return program

    def _program(self, market: Tree) -> Program:
        def rule(m: Any, node: Node, parent: Any) -> Any:
            if node["status"] == "alive":
                self._invest(m, node, parent, self.deposit)
                return None
            m.over = pyo.Var(within=pyo.NonNegativeReals)
            m.short = pyo.Var(within=pyo.NonNegativeReals)
            self._settle(m, node, parent, m.over - m.short)
            return node["discount"] * (m.over - self.shortfall_penalty * m.short)

        return Program(self.contract_tree(market), rule, sense="max")

    def _invest(self, m: Any, node: Node, parent: Any, deposit: Any) -> None:
        """A living client's money, after costs, buys the bond, the fund and a period's cover."""
        m.bond = pyo.Var(within=pyo.NonNegativeReals)
        m.fund = pyo.Var(within=pyo.NonNegativeReals)
        m.insurance = pyo.Var(within=pyo.NonNegativeReals)
        if node.is_root:
            money = self.initial_net_factor * deposit
        else:
            m.portfolio = pyo.Expression(expr=_grown(node, parent))
            money = node["net_factor"] * (m.portfolio + node["premium"])
        m.budget = pyo.Constraint(expr=m.bond + m.fund + m.insurance == money)

    def _settle(self, m: Any, node: Node, parent: Any, balance: Any) -> None:
        """The contract ends, and the insurer is left with the balance."""
        m.portfolio = pyo.Expression(expr=_grown(node, parent))
        assets, terms = m.portfolio, Benefit()
        if node["status"] == "dead":
            payout = self.cover_factor / node["death_probability"] * parent.insurance
            assets, terms = assets + payout, as_benefit(self.death_benefit)
        elif node["status"] == "lapsed":
            terms = as_benefit(self.surrender_value)

        owed = node["benefit"] + terms.portfolio * m.portfolio
        if terms.portfolio and terms.at_least:
            # The larger of two sums is owed. A higher balance is better, so one of these binds.
            m.settlement = pyo.Constraint(expr=balance <= assets - owed)
            m.least_settlement = pyo.Constraint(expr=balance <= assets - terms.at_least)
        else:
            m.settlement = pyo.Constraint(expr=balance == assets - owed)

    def summary(self, result: Result) -> dict[str, pd.DataFrame]:
        """The tables that an insurer reads, by title."""
        require_whole(result.tree, "summary")
        from stochalm.models.ullig._tables import summary

        return summary(self, result)

    def roles(self, result: Result) -> Roles:
        from stochalm.models.ullig._tables import roles

        return roles(result)

    def shortfall_by_rates(
        self,
        tree: Tree | nx.DiGraph,
        *,
        guarantee_rates: Sequence[float] | None = None,
        bond_rates: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The chance and expected size of a shortfall, solved anew for each pair of rates.

        A bond rate shifts all the tree's rates alike, so that the root has it. Either list
        defaults to the one rate that there is now.
        """
        from stochalm.models.ullig._design import shortfall_by_rates

        return shortfall_by_rates(self, in_years(tree), guarantee_rates, bond_rates)

    def highest_guarantee(
        self,
        tree: Tree | nx.DiGraph,
        probability: float,
        *,
        between: tuple[float, float] = (0.0, 0.1),
    ) -> float:
        """The highest guarantee rate whose optimum falls short with at most this probability.

        The chance need not rise steadily with the rate. So the search steps down from the top of
        ``between`` in 20 steps, and then bisects the first step that succeeds to within 1e-5.
        """
        from stochalm.models.ullig._design import highest_guarantee

        return highest_guarantee(self, in_years(tree), probability, between)

    def super_replication_price(self, tree: Tree | nx.DiGraph) -> float:
        """The least first payment with which some strategy leaves no shortfall anywhere.

        The benefits stay those of the contract's own ``deposit``, and premiums and costs go on.
        Nothing is borrowed or sold short. A market that admits arbitrage gets a warning.
        """
        from stochalm.models.ullig._design import super_replication_price

        def rule(m: Any, node: Node, parent: Any) -> Any:
            if node.is_root:
                m.price = pyo.Var(within=pyo.NonNegativeReals)
                self._invest(m, node, parent, m.price)
                return m.price
            if node["status"] == "alive":
                self._invest(m, node, parent, None)
            else:
                m.over = pyo.Var(within=pyo.NonNegativeReals)
                self._settle(m, node, parent, m.over)
            return None

        market = in_years(tree)
        return super_replication_price(Program(self.contract_tree(market), rule), market)


def _grown(node: Node, parent: Any) -> Any:
    """What the parent's bond and fund are worth at the node."""
    returns = node["return"]
    return (1 + returns["bond"]) * parent.bond + (1 + returns["fund"]) * parent.fund
