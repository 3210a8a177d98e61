"""Limits on the share of a group of assets."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self

import pydantic
import pyomo.core as pyo

from stochalm.base import ParameterError, Parameters, Share, quoted, suggestion


class Limit(Parameters):
    """``min * total <= holdings of the assets <= max * total``, at the ``stages`` or at all.

    Args:
        assets: the group. Where holdings have tuples for keys, such as (asset, vehicle), it is
            those with any part among these.
        min, max: the group's least and greatest share of the total.
        stages: where the limit holds, counting the root as 0.
        name: labels the limit's prices. It defaults to the assets joined by ``+``.
    """

    assets: tuple[str, ...] = pydantic.Field(min_length=1)
    min: Share | None = None
    max: Share | None = None
    stages: tuple[pydantic.NonNegativeInt, ...] | None = None
    name: str | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ParameterError("a limit needs a min, a max or both; add one")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ParameterError(f"{self.min:g} is above the max of {self.max:g}", ("min",))
        if len(set(self.assets)) < len(self.assets):
            raise ParameterError("an asset is named twice; name each once", ("assets",))
        return self


def holds_at(limit: Limit, stage: int) -> bool:
    """Whether a limit applies at a stage."""
    return limit.stages is None or stage in limit.stages


def add_limits(
    m: Any,
    limits: Sequence[Limit],
    holdings: Mapping[Any, Any],
    *,
    stage: int,
    total: Any = None,
    name: str = "limits",
) -> None:
    """Add the limits that hold at a stage, as the constraint ``name[label, "min" or "max"]``.

    The shares are of ``total``, by default the sum of the holdings. A limit's price is the
    worth of a unit of money more room under it.
    """
    _check_names(limits, list(holdings))
    total = sum(holdings.values()) if total is None else total
    rows = {}
    for number, limit in enumerate(limits, 1):
        if not holds_at(limit, stage):
            continue
        group = sum(held for key, held in holdings.items() if _covers(limit, key))
        label = limit.name or "+".join(limit.assets)
        for side, share, sign in (("min", limit.min, -1), ("max", limit.max, 1)):
            if share is not None:
                key = (f"{label} ({number})" if (label, side) in rows else label, side)
                rows[key] = sign * (group - share * total) <= 0
    m.add_component(name, pyo.Constraint(list(rows), rule=rows))


def check_limits(limits: Sequence[Limit], assets: Collection[Hashable], *, stages: int) -> None:
    """Refuse limits that name an unknown asset or stage, or that no portfolio can meet.

    ``assets`` are the keys of the holdings, and ``stages`` is the number of stages that trade,
    counting the root's.
    """
    _check_names(limits, assets)
    for number, limit in enumerate(limits):
        if max(limit.stages or [0]) >= stages:
            raise ParameterError(
                f"only stages 0 to {stages - 1} trade; name some of these",
                ("limits", number, "stages"),
            )
    together = {
        tuple(number for number, limit in enumerate(limits) if holds_at(limit, stage)): stage
        for stage in reversed(range(stages))
    }
    for numbers, stage in together.items():
        if numbers and not _can_hold([limits[number] for number in numbers], assets):
            raise ParameterError(
                f"no portfolio meets all the limits of stage {stage} at once; loosen one",
                ("limits",),
            )


def _covers(limit: Limit, key: Hashable) -> bool:
    return any(part in limit.assets for part in _parts(key))


def _parts(key: Hashable) -> tuple[Hashable, ...]:
    return key if isinstance(key, tuple) else (key,)


def _check_names(limits: Sequence[Limit], keys: Collection[Hashable]) -> None:
    known = dict.fromkeys(part for key in keys for part in _parts(key))
    for number, limit in enumerate(limits):
        for asset in limit.assets:
            if asset not in known:
                raise ParameterError(
                    f"there is no asset {quoted(asset)}; {suggestion(asset, known)}",
                    ("limits", number, "assets"),
                )


def _can_hold(limits: Sequence[Limit], assets: Collection[Hashable]) -> bool:
    from scipy.optimize import LinearConstraint, milp

    groups = [[float(_covers(limit, asset)) for asset in assets] for limit in limits]
    least = [limit.min or 0.0 for limit in limits]
    most = [1.0 if limit.max is None else limit.max for limit in limits]
    shares = LinearConstraint([*groups, [1.0] * len(assets)], [*least, 1.0], [*most, 1.0])
    return bool(milp([0.0] * len(assets), constraints=shares).success)
