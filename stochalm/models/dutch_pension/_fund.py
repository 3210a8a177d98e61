"""One year of a Dutch defined-benefit fund: liabilities, indexation and the contribution ladder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stochalm.base import ParameterError, Parameters, Positive, Share, check_either, quantiles
from stochalm.policies import (
    Fund,
    FundingLadder,
    FundingRatio,
    NamedPolicy,
    Period,
    Policy,
    Simulation,
    State,
)

if TYPE_CHECKING:
    from stochalm.models.dutch_pension._model import DutchPension

# The columns of paths that bring their own, fully indexed, liabilities.
GIVEN_LIABILITIES = ("actives", "non_actives", "salaries", "accrual_cost", "benefits")
CURVE = ("curve.level", "curve.slope", "curve.curvature")
_ROUNDING = 1e-9  # partial indexation leaves the funding ratio at 1, to rounding
_WINDOW = 3  # years


class JointPolicy(Parameters):
    """A contribution ladder, a rule for indexation, and the share of equities."""

    equity_share: Share | tuple[Share, ...] | None = None
    """One share, or one for each of ``funding_ratios``."""
    funding_ratios: tuple[FundingRatio, ...] = ()
    investment: NamedPolicy | None = None
    indexation: Literal["conditional", "full", "none"] = "conditional"
    contribution_step: Share = 0.02
    max_contribution_rate: Share = 0.2
    raise_below: FundingRatio = 1.2
    cut_above: FundingRatio = 1.4
    refund_above: Annotated[FundingRatio, Field(ge=1)] = 1.8

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_either(self, "equity_share", "investment")
        if not self.raise_below <= self.cut_above <= self.refund_above:
            raise ParameterError("put it between raise_below and refund_above", ("cut_above",))
        if isinstance(self.equity_share, tuple) != bool(self.funding_ratios):
            raise ParameterError(
                "these go with a list as equity_share; give both, or neither", ("funding_ratios",)
            )
        if isinstance(self.equity_share, tuple):
            if list(self.equity_share) != sorted(self.equity_share):
                raise ParameterError(
                    "a fund may not take more risk as it gets poorer; give shares that never fall",
                    ("equity_share",),
                )
            try:
                self.rule({"equity": 1}, {"bonds": 1})
            except ParameterError as fault:
                key = "equity_share" if fault.key == ("shares",) else "funding_ratios"
                raise ParameterError(fault.cause, (key,)) from None
        return self

    def rule(self, equity: dict[str, float], bonds: dict[str, float]) -> Policy:
        if self.investment is not None:
            return self.investment
        ratios = self.funding_ratios or (1,)
        return FundingLadder(risky=equity, safe=bonds, funding_ratios=ratios, shares=self.shares)

    @property
    def shares(self) -> tuple[float, ...]:
        given = self.equity_share
        return given if isinstance(given, tuple) else (given or 0,)

    def replace(self, **changes: Any) -> JointPolicy:
        return JointPolicy(**dict(self) | changes)

    def at_share(self, equity_share: float) -> JointPolicy:
        return self.replace(equity_share=equity_share, funding_ratios=(), investment=None)

    def next_rate(self, rate: np.ndarray, funding_ratio: np.ndarray, actuarial: Any) -> np.ndarray:
        aim = np.where(funding_ratio > self.cut_above, 0, actuarial)
        aim = np.where(funding_ratio < self.raise_below, self.max_contribution_rate, aim)
        moved = np.clip(aim, rate - self.contribution_step, rate + self.contribution_step)
        return np.minimum(moved, self.max_contribution_rate) * (funding_ratio <= self.refund_above)


class MarketValue(Parameters):
    """Each liability moves as a zero-coupon bond of its duration, on a Nelson-Siegel curve."""

    actives_duration: Annotated[Positive, Field(ge=1, le=60)]
    non_actives_duration: Annotated[Positive, Field(ge=1, le=60)]
    decay: Positive

    def log_price(self, curve: Mapping[str, Any], maturity: float) -> Any:
        fading = np.exp(-maturity / self.decay)
        humped = (curve["slope"] + curve["curvature"]) * self.decay * (1 - fading)
        return -humped - maturity * (curve["level"] - curve["curvature"] * fading)

    def growth(self, period: Period) -> list[np.ndarray]:
        before, after = period.start.data["curve"], period.data["curve"]
        return [
            np.exp(self.log_price(after, duration - 1) - self.log_price(before, duration))
            for duration in (self.actives_duration, self.non_actives_duration)
        ]


@dataclass(frozen=True)
class DutchFund(Fund):
    """``arrears`` is the non-actives' rights if fully indexed, over their actual rights."""

    plan: DutchPension
    policy: JointPolicy

    def opening(self, data: Mapping[str, Any]) -> State:
        plan = self.plan
        return {
            "wealth": plan.funding_ratio * (plan.actives + plan.non_actives),
            "liability": plan.actives + plan.non_actives,
            "actives": plan.actives,
            "non_actives": plan.non_actives,
            "salaries": plan.salaries,
            "rate": min(plan.actuarial_rate, self.policy.max_contribution_rate),
            "arrears": 1,
        }

    def step(self, state: State, period: Period) -> State:
        arrears = state["arrears"] * (1 + np.maximum(period.data["inflation"]["prices"], 0))
        if self.plan.given_liabilities:
            year = _given_year(period.data, state["arrears"], arrears)
        else:
            year = self._projected_year(state, period)
        inflow = state["rate"] * year.payroll - year.benefits
        wealth = (state["wealth"] + inflow) * (1 + period.portfolio_return)

        granted = arrears if self.policy.indexation == "full" else 1
        if self.policy.indexation == "conditional":
            granted = np.clip((wealth - year.actives) / year.non_actives, 1, arrears)
        liability = year.actives + granted * year.non_actives
        refund = np.maximum(wealth - self.policy.refund_above * liability, 0)
        return {
            "wealth": wealth - refund,
            "liability": liability,
            "actives": year.actives,
            "non_actives": granted * year.non_actives,
            "salaries": year.next_payroll,
            "arrears": arrears / granted,
            "rate": self.policy.next_rate(state["rate"], wealth / liability, year.actuarial_rate),
            "net_rate": state["rate"] - refund / year.next_payroll,
            "extra_rate": state["rate"] - year.actuarial_rate,
        }

    def _projected_year(self, state: State, period: Period) -> _Year:
        plan, wages = self.plan, 1 + period.data["inflation"]["wages"]
        retiring, paying = turnover(plan)
        interest: list[Any] = [1 + plan.discount_rate] * 2
        if plan.market_value:
            interest = plan.market_value.growth(period)
        benefits = paying * state["non_actives"]
        accrued = state["actives"] + plan.actuarial_rate * state["salaries"]
        return _Year(
            payroll=state["salaries"],
            next_payroll=state["salaries"] * wages,
            actuarial_rate=plan.actuarial_rate,
            benefits=benefits,
            actives=(1 - retiring) * accrued * interest[0] * wages,
            non_actives=(state["non_actives"] - benefits + retiring * accrued) * interest[1],
        )


@dataclass(frozen=True, kw_only=True)
class _Year:
    """The flows at a year's start, and the liabilities at its end before any indexation."""

    payroll: np.ndarray
    next_payroll: np.ndarray
    actuarial_rate: Any
    benefits: np.ndarray
    actives: np.ndarray
    non_actives: np.ndarray


def _given_year(data: Mapping[str, Any], arrears_before: Any, arrears: Any) -> _Year:
    return _Year(
        payroll=data["salaries"],
        next_payroll=data["salaries"],
        actuarial_rate=data["accrual_cost"] / data["salaries"],
        benefits=data["benefits"] / arrears_before,
        actives=data["actives"],
        non_actives=data["non_actives"] / arrears,
    )


def main_scores(run: Simulation) -> dict[str, Any]:
    """The two that a search weighs. The contribution is given path by path."""
    deficit = np.minimum(run["funding_ratio"][1:] - 1, 0)
    return {
        "mean contribution": run["net_rate"][1:].mean(axis=0),
        "downside deviation": np.sqrt(run.mean(deficit**2)).mean(),
    }


def scores(run: Simulation) -> dict[str, float]:
    """All scores, as fractions, pooled over years and paths."""

    def pooled(values: Any) -> float:
        return float(run.mean(values).mean())

    def quantile(values: np.ndarray, level: float) -> float:
        if not values.size:
            return np.nan
        chances = np.broadcast_to(run.probability, values.shape)
        return float(quantiles(values.ravel(), chances.ravel(), level))

    funding_ratio, arrears = run["funding_ratio"][1:], run["arrears"]
    underfunded = funding_ratio < 1 - _ROUNDING
    paid = np.nancumsum(run["net_rate"], axis=0)
    missed = np.maximum(1 - arrears[:-_WINDOW] / arrears[_WINDOW:], 0)
    return {
        "mean contribution": pooled(run["net_rate"][1:]),
        "mean funding ratio": pooled(funding_ratio),
        "downside deviation": float(main_scores(run)["downside deviation"]),
        "underfunded": pooled(underfunded),
        "ever underfunded": pooled(underfunded.any(axis=0)),
        "in arrears": pooled(arrears[1:] > 1 + _ROUNDING),
        "above actuarial rate": pooled(run["extra_rate"][1:] > _ROUNDING),
        "surplus at risk": 1 - quantile(funding_ratio, 0.01),
        "contribution at risk": quantile(paid[_WINDOW:] - paid[:-_WINDOW], 0.95),
        "pension at risk": quantile(missed, 0.95),
    }


def turnover(plan: DutchPension) -> tuple[float, float]:
    """The yearly share of the actives' rights that retires, and of the rest that is paid."""
    accrued, interest = (plan.actives + plan.actuarial_rate * plan.salaries, 1 + plan.discount_rate)
    retiring, paying = plan.retiring_share, plan.payout_share
    if retiring is None:
        retiring = 1 - plan.actives / (interest * accrued)
    if paying is None:
        real_growth = (1 + plan.wage_inflation) / (1 + plan.price_inflation)
        paying = 1 + retiring * accrued / plan.non_actives - real_growth / interest
    return retiring, paying
