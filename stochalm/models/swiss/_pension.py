"""A Swiss pension fund's payment buckets, each backed by an account with a fixed mix.

G. Dondi, F. Herzog, L. M. Schumann and H. P. Geering, chapter 20 of S. A. Zenios and W. T. Ziemba
(eds.), Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from typing import Annotated, Literal, Self

import pydantic

from stochalm.base import Amount, CostRate, Count, ParameterError, Seed
from stochalm.blocks import Limit
from stochalm.findings import Findings
from stochalm.models import Valuation
from stochalm.models.swiss._buckets import SwissPayer
from stochalm.trees.markets import Market


class SwissPension(SwissPayer, Valuation):
    """Choose each bucket's share of the wealth, and the mix that it holds until it is due."""

    market: pydantic.InstanceOf[Market]
    objective: Literal["coverage", "surplus"] = "coverage"
    """Log coverage of the obligations; or money, with contributions and trading costs."""
    surplus_reward: Amount = 0.05
    """What a unit of weighted surplus is worth, beside the penalties for shortfalls."""
    kink_on: Literal["bucket", "total"] = "bucket"
    payments: Literal["normal", "members", "expected"] = "normal"
    """Drawn from a normal law, drawn member by member, or not drawn."""
    transaction_cost: CostRate | dict[str, CostRate] = 0.0
    limits: tuple[Limit, ...] = ()
    """On the whole fund, today."""
    account_limits: tuple[Limit, ...] = ()
    """On each account."""
    paths: Annotated[Count, pydantic.Field(ge=2)] = 1000
    steps_per_year: Annotated[Count, pydantic.Field(le=12)] = 1
    starts: Count = 2
    seed: Seed = 0

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.buckets:
            raise ParameterError("this key is required; add it", ("buckets",))
        if self.payments == "members" and not self.plan:
            raise ParameterError("there are no members to draw; add a plan", ("payments",))
        if self.transaction_cost and self.objective == "coverage":
            raise ParameterError(
                'only objective = "surplus" has costs; set it', ("transaction_cost",)
            )
        return self

    def run(self) -> Findings:
        """Search on one set of paths, and report on another."""
        from stochalm.models.swiss._findings import findings

        return findings(self)
