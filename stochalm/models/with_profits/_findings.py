"""The tables and charts of the with-profits study."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.findings import Chart, Findings
from stochalm.models import fan_chart, percent_label

if TYPE_CHECKING:
    from stochalm.models.with_profits._fund import EquityRule
    from stochalm.models.with_profits._model import WithProfits
    from stochalm.policies import Simulation
    from stochalm.trees import Tree

_STRATEGIC_YEARS, _STRATEGIC_TARGET = 10, 0.01
_ROUNDING = 1e-12
_BIN = 0.025  # of the funding ratio
_STEADY_STATE = (
    "mean equity %",
    "at cap %",
    "mean bonus %",
    "chance of bonus %",
    "mean funding ratio %",
    "after bonus %",
)


def findings(model: WithProfits) -> Findings:
    paths, steady, risks, spread = model._paths(), {}, {}, {}
    charts: list[Chart] = []
    for threshold, cap in itertools.product(model.bonus_thresholds, model.equity_caps):
        run, policy = (
            model._simulate(threshold, cap, paths),
            (percent_label(threshold), percent_label(cap)),
        )
        records = _steady_records(model._rule(cap), run, paths, model.steady_years)
        steady[policy] = [100 * values.mean() if values.size else np.nan for values in records]
        risks[policy] = _risks(run)
        if threshold == model.bonus_thresholds[0]:
            spread[f"cap {policy[1]:g} %"] = _histogram(records[-1], threshold)
        if not charts:
            title = f"Funding ratio after the bonus, at threshold {threshold:.0%} and cap {cap:.0%}"
            charts.append(fan_chart(title, run, run["funding_ratio"]))

    names = ["threshold %", "cap %"]
    states = pd.DataFrame(steady, _STEADY_STATE).T.rename_axis(names)
    risk_table = pd.DataFrame(risks).T.rename_axis(names)
    ratios = np.linspace(1, 1.5, 21)
    limits = pd.DataFrame(
        {"equity limit %": [100 * model.equity_limit(ratio) for ratio in ratios]},
        pd.Index(map(percent_label, ratios), name="funding ratio %"),
    )
    histogram = pd.DataFrame(spread)
    where = f"after the bonus, at threshold {model.bonus_thresholds[0]:.0%}"
    charts += [
        Chart("Mean bonus against its chance", "points", _bonus_points(states), "mean bonus %"),
        Chart("Equity limit on the opening curve", "lines", limits, "%"),
        Chart(f"Steady-state funding ratio {where}", "lines", histogram, "% of year ends"),
    ]
    schedule, curve = model._schedule(), model.economy.curve(np.array(model.economy.rates))
    pension = None if model.benefits else float(model.population.pensions(model._lives)[-1])
    return Findings(
        title="With-profits fund: equity caps and bonus thresholds",
        figures={
            "liability": schedule.present_value(curve),
            "duration": schedule.duration(curve),
            "first_year_benefits": float(schedule.amounts[:4].sum()),
            "full_pension": pension,
            "equity_limit": model.equity_limit(model.funding_ratio),
            "paths": model.paths,
        },
        tables={
            "Steady state": states,
            "Risks": risk_table,
            "Equity limit": limits,
            f"Funding ratio {where}": histogram,
        },
        notes=_notes(model, risk_table),
        charts=tuple(charts),
    )


def _steady_records(rule: EquityRule, run: Simulation, paths: Tree, years: int) -> list[np.ndarray]:
    """The values behind each column of the steady state, for the paths that stayed solvent."""
    before = run["funding_ratio_before_bonus"]
    dates = np.arange(4, len(run.time), 4)[-years:]
    kept = dates[:, None], np.flatnonzero((before[1:] >= 1).all(axis=0))
    outlook = {
        asset: np.pad(column, (len(run.probability) - 1, 0), "edge").reshape(before.shape)[kept]
        for asset, column in paths["outlook"].items()
    }
    equity = rule.share(rule.limit(before[kept], outlook), run["equity_held"][kept])
    bonus, after = run["bonus"][kept], run["funding_ratio"][kept]
    return [equity, equity >= rule.cap - _ROUNDING, bonus, bonus > 0, before[kept], after]


def _risks(run: Simulation) -> dict[str, float]:
    early = 4 * _STRATEGIC_YEARS
    insolvent = run["funding_ratio_before_bonus"][1:] < 1
    trades = (run.weights["equity"] - run["equity_held"][:-1])[:early]
    bought, sold_next = trades[:-1] > _ROUNDING, trades[1:] < -_ROUNDING
    return {
        "strategic risk %": 100 * run.mean(insolvent[:early].any(axis=0)),
        "ever insolvent %": 100 * run.mean(insolvent.any(axis=0)),
        "reversion risk %": 100 * sold_next[bought].mean() if bought.any() else np.nan,
    }


def _histogram(ratios: np.ndarray, threshold: float) -> pd.Series:
    """The last bin takes all higher ratios too."""
    edges = np.arange(1, threshold + 0.2, _BIN)
    counts = np.bincount(np.digitize(ratios.ravel(), edges[1:]), minlength=len(edges))
    return pd.Series(
        100 * counts / max(ratios.size, 1),
        pd.Index(map(percent_label, edges), name="funding ratio from %"),
    )


def _bonus_points(states: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(
        rows.set_index("chance of bonus %")["mean bonus %"].to_frame(f"threshold {threshold:g} %")
        for threshold, rows in states.groupby(level=0)
    )


def _notes(model: WithProfits, risks: pd.DataFrame) -> tuple[str, ...]:
    notes = [
        f"The steady state is the mean over the last {min(model.steady_years, model.years)} year "
        "ends, before the bonus, of the paths that never fell below a funding ratio of 100%. "
        f"Strategic and reversion risk cover the first {min(_STRATEGIC_YEARS, model.years)} years.",
        "The swap hedges the liability exactly, which understates the chance of insolvency.",
    ]
    if over := int((risks["strategic risk %"] > 100 * _STRATEGIC_TARGET).sum()):
        notes.append(
            f"Strategic risk is above {_STRATEGIC_TARGET:.0%} for {over} of {len(risks)} policies."
        )
    if model.run_off:
        notes.append(
            "In run-off ever fewer benefits share the surplus, so bonuses drift up and no state is "
            "truly steady."
        )
    if model.economy.volatility_of == "log-rates":
        notes.append(
            "The volatilities are of log rates, which barely moves the curve; volatility_of = "
            '"rates" is more realistic.'
        )
    return tuple(notes)
