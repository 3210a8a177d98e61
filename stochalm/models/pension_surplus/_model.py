"""A pension fund's liability, the risk to its surplus, stress tests and funding-ratio rules.

AZEK, Portfolio Management: Asset/Liability Management, course text, 2017.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

import pydantic

from stochalm.actuarial import LifeTable, PensionPlan, Population
from stochalm.base import (
    Amount,
    Count,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Rate,
    Seed,
    fraction_between,
    within,
)
from stochalm.findings import Findings
from stochalm.models import Valuation
from stochalm.models.pension_surplus._funding_rules import Flows, Rules
from stochalm.policies import FundingRatio, Weights
from stochalm.trees.markets import Market

_Duration = Annotated[Amount, pydantic.Field(le=100)]

# What each key is of no use without.
_NEEDS = {
    "market": ("weights", "threshold", "tolerance", "rules", "funding_ratio", "durations"),
    "plan": ("asset_value", "obligation"),
    "rules": ("flows",),
}


class Stress(Parameters):
    """A sudden shock to the balance sheet, other assumptions, or both."""

    name: str
    returns: dict[str, Annotated[Number, fraction_between(-1, 1)]] = {}  # noqa: RUF012
    yield_change: Annotated[Number, fraction_between(-0.1, 0.1)] = 0.0
    means: dict[str, Rate] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Other mean returns, by asset or for ``"liability"``."""
    plan: dict[str, Any] = {}  # noqa: RUF012
    """Other values for keys of the plan."""
    mortality_factor: Annotated[Positive, pydantic.Field(le=10)] = 1.0

    def applied_to(self, plan: PensionPlan) -> PensionPlan:
        with within("plan"):
            plan = PensionPlan(**dict(plan) | self.plan)
        table, factor = plan.life_table, self.mortality_factor
        deaths = {
            sex: tuple(q if q == 1 else min(q * factor, 1) for q in getattr(table, sex))
            for sex in ("male", "female")
        }
        changes = {
            "life_table": LifeTable(first_age=table.first_age, **deaths),
            "discount_rate": plan.discount_rate + self.yield_change,
        }
        return plan.model_copy(update=changes)


class PensionSurplus(Valuation):
    """Each of ``plan``, ``market``, ``stresses``, ``rules`` and ``population`` adds findings."""

    plan: PensionPlan | None = None
    asset_value: Positive | None = None
    obligation: Literal["pbo", "abo"] = "pbo"
    """Which of a plan's obligations is the liability."""
    funding_ratio: Annotated[FundingRatio, pydantic.Field(gt=0)] | None = None
    """For a fund with no plan."""

    market: pydantic.InstanceOf[Market] | None = None
    """It has ``return.<asset>`` and ``liability_return``."""
    weights: Weights | None = None
    threshold: Rate = -0.1
    """The surplus return below which a year is bad."""
    tolerance: Annotated[Number, fraction_between(1e-9, 0.5)] = 0.1
    """The greatest chance of a bad year that is accepted."""

    stresses: tuple[Stress, ...] = ()
    durations: dict[str, _Duration] = {}  # noqa: RUF012 (pydantic copies defaults)
    """Modified ones, by asset and, if there is no plan, for ``"liability"``."""

    rules: Rules | None = None
    flows: Flows | None = None
    population: Population | None = None
    years: Annotated[Count, pydantic.Field(le=150)] = 25
    paths: Count = 2000
    seed: Seed = 0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.plan or self.market or self.population):
            raise ParameterError("there is nothing to compute; add a plan, market or population")
        for needed, keys in _NEEDS.items():
            for key in keys:
                if (
                    key in self.model_fields_set
                    and getattr(self, key)
                    and not getattr(self, needed)
                ):
                    raise ParameterError(f'it needs "{needed}"; add that, or remove this', (key,))
        given = {"funding_ratio": self.funding_ratio, "flows": self.flows}
        for key in (key for key in given if given[key] and self.plan):
            raise ParameterError("this follows from the plan; remove it", (key,))
        for key in ("weights", "asset_value" if self.plan else "funding_ratio"):
            if self.market and getattr(self, key) is None:
                raise ParameterError("the market needs this key; add it", (key,))
        if self.rules and self.obligation == "abo":
            raise ParameterError('the rules follow the PBO; give "pbo"', ("obligation",))
        if self.plan and "liability" in self.durations:
            raise ParameterError("the plan is revalued; remove this", ("durations", "liability"))
        for number, stress in enumerate(self.stresses):
            with within("stresses", number):
                self._check_stress(stress, ["base", *(own.name for own in self.stresses[:number])])
        return self

    def _check_stress(self, stress: Stress, taken: list[str]) -> None:
        if stress.name in taken:
            raise ParameterError("this name is taken; give another", ("name",))
        needs = {"returns": "market", "means": "market", "plan": "plan", "mortality_factor": "plan"}
        for key in sorted(stress.model_fields_set & needs.keys()):
            if not getattr(self, needs[key]):
                raise ParameterError(f"the study has no {needs[key]}; add one", (key,))
        if not self.plan and not self.market:
            raise ParameterError("there is nothing to stress; add a plan or a market")
        if stress.yield_change and not self.plan and "liability" not in self.durations:
            raise ParameterError('add the "liability" to the durations', ("yield_change",))
        if stress.yield_change and self.market and not self.durations.keys() - {"liability"}:
            raise ParameterError("add the assets' durations, even if 0", ("yield_change",))

    def run(self) -> Findings:
        """Value the plan, weigh the mixes, stress them, and simulate the rules."""
        from stochalm.models.pension_surplus._findings import findings

        return findings(self)
