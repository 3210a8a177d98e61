"""The ratios by which a fund's daily record is judged."""

import numpy as np

from stochalm.models.risk_control._forecast import DAYS_IN_YEAR


def performance(wealth: np.ndarray, riskless: float) -> dict[str, float | None]:
    """Those of a fund without cash flows. A ratio with nothing to divide by is None."""
    returns = wealth[1:] / wealth[:-1] - 1
    mean = DAYS_IN_YEAR * float(returns.mean())
    std = float(np.sqrt(DAYS_IN_YEAR) * (returns - returns[0]).std(ddof=min(len(returns) - 1, 1)))
    drawdown, recovery = largest_drawdown(wealth)
    return {
        "annual_return": mean,
        "annual_std": std,
        "max_drawdown": drawdown,
        **ratios(mean, std, drawdown, riskless),
        "recovery_ratio": recovery,
    }


def ratios(mean: float, std: float, drawdown: float, riskless: float) -> dict[str, float | None]:
    """The Sharpe ratio, and the reward to drawdown before and after the riskless rate."""

    def over(reward: float, risk: float) -> float | None:
        return reward / risk if risk > 1e-9 else None  # less is the rounding of a fund in cash

    return {
        "sharpe_ratio": over(mean - riskless, std),
        "return_to_drawdown": over(mean, drawdown),
        "excess_return_to_drawdown": over(mean - riskless, drawdown),
    }


def drawdowns(wealth: np.ndarray) -> np.ndarray:
    """Each day's fall from the peak so far, as a share of that peak."""
    return 1 - wealth / np.maximum.accumulate(wealth)


def largest_drawdown(wealth: np.ndarray) -> tuple[float, float | None]:
    """The largest fall, and its days over those taken to regain the peak, or 0 if it never was."""
    falls = drawdowns(wealth)
    trough = int(falls.argmax())
    if not falls[trough]:
        return 0.0, None
    peak = np.flatnonzero(falls[:trough] == 0)[-1]
    regained = np.flatnonzero(falls[trough:] == 0)
    return float(falls[trough]), float((trough - peak) / regained[0]) if len(regained) else 0.0
