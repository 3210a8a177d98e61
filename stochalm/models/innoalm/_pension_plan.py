"""A pension plan's cash flows and liability, at the stages of a tree."""

import numpy as np

from stochalm.actuarial import SAME_TIME, PensionPlan
from stochalm.base import ParameterError
from stochalm.trees import Tree, stage_times


def with_plan(tree: Tree, plan: PensionPlan, wealth: float) -> Tree:
    """The tree with ``plan.liability``, the PBO, and ``plan.cash_flow``.

    A stage settles in advance what falls due from its own time until just before the next, at
    the plan's discount rate. So the PBO covers just what the wealth before trading has yet to pay.
    """
    times, rate = stage_times(tree), plan.discount_rate
    paid = plan.benefits("ongoing")
    net = plan.contributions().discounted(rate) - paid.discounted(rate)
    stage = np.searchsorted(times, paid.times + SAME_TIME) - 1
    flows = np.bincount(stage, net, minlength=len(times)) * (1 + rate) ** times
    if wealth + flows[0] < 0:
        raise ParameterError(
            f"it pays out {-flows[0]:,.0f} in the first period, but the fund has {wealth:,.0f}; "
            "give the fund's money in the unit of the member list",
            ("plan",),
        )
    flows[-1] = 0  # the horizon does not trade, and its PBO holds all that is left
    data = {"cash_flow": flows[tree.stage], "liability": plan.expected_pbo(times)[tree.stage]}
    return tree.with_data({"plan": data})
