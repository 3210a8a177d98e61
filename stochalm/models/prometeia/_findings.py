"""The tables and charts of the two Prometeia studies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.errors import NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.models import fan_chart, percent_label, simulated_rivals
from stochalm.models.prometeia._funding import Financing, guarantee_cost, return_on_equity

if TYPE_CHECKING:
    from stochalm.models.prometeia._model import Prometeia, PrometeiaUK
    from stochalm.policies import Simulation
    from stochalm.trees import Tree

_SPREAD = (0.01, 0.05, 0.5, 0.95)
_ROUNDING = 1e-12
_ALL_ALIKE = "The other mixes are local answers too, and all tables are on the fresh paths."


def italian_findings(model: Prometeia, paths: Tree, fresh: Tree) -> Findings:
    owners, guarantee = model._owners, model.guarantee_rate
    best = model._best_mix(paths, fresh, guarantee)
    run = model._simulate(best.parameters, fresh, guarantee)
    searched = model._simulate(best.parameters, paths, guarantee)
    notes = [*best.notes, _ALL_ALIKE, *model._split_notes()]

    steadiest = model._steadiest_mix(paths, fresh, best.parameters).parameters
    runs = {"best mix": run, "mean-variance": model._simulate(steadiest, fresh, guarantee)}
    given = simulated_rivals(model._fund(fresh, guarantee), model.rivals, fresh, "rivals")
    runs |= {_rival(name): one for name, one in given.items()}
    compared = _frame({name: _scores(model, one) for name, one in runs.items()}, "policy")

    mixes, scores, rival_returns = {}, {}, {}
    for rate in sorted({guarantee, *model.other_guarantee_rates}):
        try:
            mix = (best if rate == guarantee else model._best_mix(paths, fresh, rate)).parameters
        except NoSolutionError as fault:
            notes.append(f"A row is left out, since {fault}.")
            continue
        label = percent_label(rate)
        mixes[label] = {f"{asset} %": 100 * weight for asset, weight in mix.items()}
        scores[label] = _scores(model, model._simulate(mix, fresh, rate))
        others = simulated_rivals(model._fund(fresh, rate), model.rivals, fresh, "rivals")
        rival_returns[label] = {"best mix %": scores[label]["net return %"]} | {
            f"{_rival(name)} %": _scores(model, one)["net return %"] for name, one in others.items()
        }
    by_guarantee, weights = _frame(scores, "guarantee %"), _frame(mixes, "guarantee %")
    returns = _frame(rival_returns, "guarantee %")
    if returns.isna().any(axis=None) or compared["net return %"].isna().any():
        notes.append("A blank net return means that the surplus is lost on some fresh path.")

    financing = Financing(run, model.funding, owners)
    notes += [
        "The cost of the guarantee is a real-world mean, and not a market price.",
        "A blank in the funding tables is a split that needs negative extra equity, or that some "
        "path cannot repay, or a charge that does not exist.",
    ]
    solvency = {name: _solvency(one, model.equity_ratio) for name, one in runs.items()}
    certain = owners.certainty_equivalent(return_on_equity(run), run.probability)
    figures = {
        "net_return": owners.net_return(return_on_equity(run), run),
        "net_return_in_search": owners.net_return(return_on_equity(searched), searched),
        "certainty_equivalent": certain,
        "stock_share": sum(best.parameters[a] for a in set(model.stocks)) if model.stocks else None,
        "guarantee_cost": run.mean(financing.cost),
        "guarantee_reserve": financing.reserve,
        "breach_probability": solvency["best mix"]["breach %"] / 100,
    }
    return Findings(
        title=f"Prometeia: the best fixed mix for a guarantee of {percent_label(guarantee)}%",
        figures={
            key: None if value is None or np.isnan(value) else float(value)
            for key, value in figures.items()
        },
        tables={
            "Best mix by guarantee": weights,
            "Its results by guarantee": by_guarantee,
            "Policies compared": compared,
            **({"Net return against the rivals": returns} if model.rivals else {}),
            "Final surplus over liability, %": _frame(solvency, "policy"),
            **_funding_tables(financing),
        },
        notes=tuple(notes),
        charts=(
            Chart("Best mix by guarantee", "stack", weights, "%"),
            Chart(
                "Net excess return on equity",
                "lines",
                returns.dropna(axis=1, how="all"),
                "% a year",
            ),
            Chart("Cost of the guarantee", "lines", by_guarantee[["cost %"]], "% of premium"),
            fan_chart("Assets over liability under the best mix", run, run["funding_ratio"]),
        ),
    )


def _rival(name: str) -> str:
    return f"{name} (given)" if name in ("best mix", "mean-variance") else name


def _frame(rows: Mapping, name: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=name))


def _scores(model: Prometeia, run: Simulation) -> dict[str, float]:
    stocks = sum(run.mean(run.weights[asset]).mean() for asset in set(model.stocks))
    return ({"stocks %": 100 * stocks} if model.stocks else {}) | {
        "net return %": 100 * model._owners.net_return(return_on_equity(run), run),
        "cost %": 100 * run.mean(guarantee_cost(run)) / model.premium,
    }


def _solvency(run: Simulation, required: float) -> dict[str, float]:
    margin = run["funding_ratio"][-1] - 1
    breaches = margin < required - _ROUNDING
    quantiles = zip(_SPREAD, run.quantile(margin, _SPREAD), strict=True)
    return {f"quantile {level:.0%}": 100 * value for level, value in quantiles} | {
        "breaches": int(breaches.sum()),
        "breach %": 100 * run.mean(breaches),
    }


def _funding_tables(financing: Financing) -> dict[str, pd.DataFrame]:
    funding = financing.funding

    def grid(figure: Callable[[float, float], float]) -> pd.DataFrame:
        rows = {
            leverage: {
                f"charge {percent_label(charge)} %": 100 * figure(leverage, charge)
                for charge in funding.charges
            }
            for leverage in funding.leverages
        }
        return _frame(rows, "leverage")

    fair = {at: {"charge %": 100 * financing.fair_charge(at)} for at in funding.leverages}
    return {
        "Net return by leverage and charge, %": grid(financing.net_return),
        "Chance of negative excess value, %": grid(financing.losing_chance),
        "Least charge that keeps the confidence": _frame(fair, "leverage"),
    }


def british_findings(model: PrometeiaUK, runs: Mapping[str, Simulation]) -> Findings:
    rows = {}
    for name, run in runs.items():
        surplus = run["wealth"][-1] - run["liability"][-1]
        terminal_bonus = model.terminal_bonus_share * np.maximum(surplus, 0)
        ratio = (surplus - terminal_bonus) / run["equity"][-1]
        rows[name] = {
            "mean return on equity": run.mean(ratio),
            "its 5% quantile": run.quantile(ratio, 0.05),
            "chance of deficit %": 100 * run.mean(surplus < 0),
            "mean bonus %": 100 * run.mean(np.maximum(run["bonus"][:-1], 0)).mean(),
            "terminal bonus %": 100 * run.mean(terminal_bonus) / model.premium,
            "shortfall %": 100 * run.mean(run["shortfall"][-1]) / model.premium,
        }
    solvency = {name: _solvency(run, model.equity_ratio) for name, run in runs.items()}
    first, run = next(iter(runs.items()))
    return Findings(
        title=f"Prometeia, British variant: a guarantee of {percent_label(model.guarantee_rate)}%",
        figures={
            "policy": first,
            "mean_return_on_equity": float(rows[first]["mean return on equity"]),
            "deficit_probability": float(rows[first]["chance of deficit %"] / 100),
            "paths": len(run.probability),
        },
        tables={
            "Policies compared": _frame(rows, "policy"),
            "Final surplus over liability, %": _frame(solvency, "policy"),
        },
        notes=(
            "The return on equity is the owners' final surplus over their capital with interest. "
            "The terminal bonus and the shortfall are means, in per cent of the premium.",
        ),
        charts=(fan_chart(f"Assets over liability under {first}", run, run["funding_ratio"]),),
    )
