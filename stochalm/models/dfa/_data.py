"""What the insurer's rule reads: discount factors, and the treaties' recoveries and prices."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.actuarial import YieldCurve
from stochalm.base import ParameterError, quoted, suggestion
from stochalm.blocks import check_limits
from stochalm.errors import InputError
from stochalm.trees import Tree, assets_of, check_assets

if TYPE_CHECKING:
    from stochalm.models.dfa._model import DFA

logger = logging.getLogger(__name__)

CASH = "cash"
FEWEST_IN_TAIL = 10
_MOST_LOSS_RATIO = 5  # on average


def prepared(model: DFA, tree: Tree) -> Tree:
    """The tree with the key ``insurer``, after warnings about what the tree cannot show."""
    tree = with_insurer_data(model, tree, tree.conditional_mean)
    check_limits(model.limits, assets_of(tree), stages=tree.stages - 1)
    is_tail = model.risk_weight and model.risk_measure == "cvar"
    if is_tail and not resolves_tail(tree.scenarios, model.level):
        logger.warning(
            "the worst %g%% of %d scenarios are fewer than %d, too few to measure the risk; raise "
            "the branching, or lower the level",
            *(100 * (1 - model.level), tree.scenarios, FEWEST_IN_TAIL),
        )
    for name in model.treaties:
        price, worth = (tree["insurer"][key][name] for key in ("price", "expected_recovery"))
        if (bargains := price < worth * (1 - 1e-9)).any():
            logger.warning(
                "treaties.%s costs less than it is expected to recover at %d of the nodes, so the "
                "plan may buy it for gain; raise its price, or give a loading",
                *(name, bargains.sum()),
            )
    return tree


def resolves_tail(scenarios: int, level: float) -> bool:
    return scenarios * (1 - level) > FEWEST_IN_TAIL - 1e-9


def with_insurer_data(model: DFA, tree: Tree, expected: Callable[[Any], np.ndarray]) -> Tree:
    """``expected`` gives each node's mean of values a year on, by which treaties are priced."""
    assets, later = assets_of(tree), tree.stage > 0
    if CASH not in assets:
        raise InputError(f'premiums and claims go through cash; give the tree a "return.{CASH}"')
    check_assets("initial_holdings", model.initial_holdings, assets, complete=False)
    check_assets("transaction_cost", model.transaction_cost, assets, complete=False)
    for node in np.flatnonzero(later & (np.abs(tree.time - tree.time[tree.parent] - 1) > 1e-6))[:1]:
        raise InputError(
            f"node {quoted(tree.labels[node])} is not one year after its parent; business is "
            "written and paid by the year, so make each period 1"
        )
    returns = {asset: _column(tree, "return", asset, later) for asset in assets}
    ratios = {line: _loss_ratio(tree, line) for line in model.lines}
    data: dict[str, Any] = {
        "initial": {a: np.full(len(tree), model.initial_holdings.get(a, 0.0)) for a in assets},
        "discount": _discounts(model, tree),
        "cash_flow": _cash_flow(tree),
    }
    for name, treaty in model.treaties.items():
        loss = sum(volume * ratios[line] for line, volume in treaty.book.items())
        recovery = np.clip(loss - treaty.attachment, 0, treaty.limit)
        worth = expected(recovery / (1 + returns[CASH]))
        fixed = treaty.loading is None
        price = np.full(len(tree), treaty.price) if fixed else (1 + (treaty.loading or 0)) * worth
        for key, values in (("recovery", recovery), ("expected_recovery", worth), ("price", price)):
            data.setdefault(key, {})[name] = values
    return tree.with_data({"insurer": data})


def _loss_ratio(tree: Tree, line: str) -> np.ndarray:
    known = tree["loss_ratio"] if "loss_ratio" in tree else None  # noqa: SIM401
    if not isinstance(known, dict) or line not in known:
        remedy = suggestion(line, known) if isinstance(known, dict) else "add that column"
        raise ParameterError(f'the tree has no "loss_ratio.{line}"; {remedy}', ("lines", line))
    ratio = _column(tree, "loss_ratio", line, tree.stage > 0)
    if ratio.min() < 0 or ratio @ tree.path_probability > _MOST_LOSS_RATIO * (tree.stages - 1):
        raise InputError(
            f'"loss_ratio.{line}" runs from {ratio[1:].min():g} to {ratio.max():g}; give fractions '
            "of the premium from 0 up (0.65 is 65%)"
        )
    return ratio


def _cash_flow(tree: Tree) -> np.ndarray:
    flow = tree["cash_flow"] if "cash_flow" in tree else np.zeros(len(tree))
    if isinstance(flow, dict) or flow.dtype == object:
        raise InputError('"cash_flow" must be one column of numbers')
    return np.where(np.isnan(flow), 0, flow)


def _discounts(model: DFA, tree: Tree) -> dict[int, np.ndarray]:
    """By years ahead. Yields are linear between the tree's maturities, and flat beyond."""
    ahead = range(1, max(line.years_ahead for line in model.lines.values()) + 1)
    if model.discount_rate is not None:
        return {years: np.full(len(tree), (1 + model.discount_rate) ** -years) for years in ahead}
    names = tree["yield"] if "yield" in tree and isinstance(tree["yield"], dict) else ()
    found = {float(name[:-1]): name for name in names if re.fullmatch(r"\d+(\.\d+)?y", str(name))}
    if not found:
        raise ParameterError(
            'the tree has no yields such as "yield.1y" and "yield.5y" to discount reserves with; '
            "add some, or give this key",
            ("discount_rate",),
        )
    maturities, everywhere = sorted(found), np.ones(len(tree), dtype=bool)
    curve = np.array([_column(tree, "yield", found[years], everywhere) for years in maturities])
    if np.abs(curve).max() >= 1:
        raise InputError(f"a yield is {np.abs(curve).max():g} in size; give fractions (0.04 is 4%)")
    return dict(zip(ahead, YieldCurve(maturities, curve.T).discount(ahead).T, strict=True))


def _column(tree: Tree, key: str, entry: str, needed: np.ndarray) -> np.ndarray:
    """The numbers where they are needed, and 0 elsewhere."""
    values = tree[key][entry]
    if isinstance(values, dict) or values.dtype == object:
        raise InputError(f'"{key}.{entry}" holds something other than numbers; give numbers')
    for node in np.flatnonzero(needed & ~np.isfinite(values))[:1]:
        raise InputError(f'node {quoted(tree.labels[node])} has no "{key}.{entry}"; give a number')
    return np.where(needed, values, 0.0)


def selling_cost(model: DFA, asset: str) -> float:
    cost = model.transaction_cost
    return 0.0 if asset == CASH else cost.get(asset, 0.0) if isinstance(cost, dict) else cost
