"""Participating policies with a guarantee in every period.

A. Consiglio, F. Cocco and S. A. Zenios, chapter 15 of S. A. Zenios and W. T. Ziemba (eds.),
Handbook of Asset and Liability Management, volume 2, 2007.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from stochalm.base import Count, ParameterError, Positive, Rate, Share
from stochalm.blocks import Limit, check_limits
from stochalm.errors import NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.models import fan_chart, percent_label, simulated_rivals, split_notes
from stochalm.models.prometeia._fund import BritishFund, GuaranteedPolicy, ItalianFund, Lapses
from stochalm.models.prometeia._funding import (
    Financing,
    Funding,
    Shareholders,
    guarantee_cost,
    return_on_equity,
)
from stochalm.policies import FixedMix, NamedPolicy, Search, Simulation, Tuned, paths_of, simulate
from stochalm.trees import Tree, check_assets

# Of the return on equity. Utility is made linear below it, so that a search can leave ruin behind.
_FLOOR = 1e-3
_SPREAD = (0.01, 0.05, 0.5, 0.95)
_ROUNDING = 1e-12
_ALL_ALIKE = "The other mixes are local answers too, and all tables are on the fresh paths."


class Prometeia(GuaranteedPolicy):
    """The fixed mix that serves the shareholders best, and the cost and funding of the guarantee.

    docs/models/prometeia.md has the equations and the parameters.

    Args:
        participation: the share of the return that is credited, if that beats the guarantee.
        tax_rate: on the shareholders' return.
        risk_aversion: the shareholders', and relative.
        limits: on the mix.
        other_guarantee_rates: further values to trace.
        rivals: policies to compare with the best mix, by name.
        funding: how the reserve for the guarantee is raised.
        starts: of the search, besides the safest asset.
    """

    participation: Share = 0.85
    tax_rate: Annotated[Share, Field(lt=1)] = 0.51
    risk_aversion: Annotated[Positive, Field(le=20)] = 1
    limits: tuple[Limit, ...] = ()
    stocks: tuple[str, ...] = ()
    """The assets whose total share is reported."""
    other_guarantee_rates: tuple[Rate, ...] = ()
    rivals: dict[str, NamedPolicy] = Field(default_factory=dict)
    funding: Funding = Field(default_factory=Funding)
    starts: Count = 2

    def run(self) -> Findings:
        """Tune the mix for each guarantee, and report on fresh paths."""
        paths, fresh = self._samples()
        assets = paths_of(paths).assets
        for sample in (paths, fresh):
            self._check_rates(sample, needs_benchmark=isinstance(self.lapses, Lapses))
        check_assets("stocks", dict.fromkeys(self.stocks), assets, complete=False)
        check_limits(self.limits, assets, stages=1)
        owners, guarantee = self._owners, self.guarantee_rate
        best = self._best_mix(paths, fresh, guarantee)
        run = self._simulate(best.parameters, fresh, guarantee)
        searched = self._simulate(best.parameters, paths, guarantee)
        notes = [*best.notes, _ALL_ALIKE, *split_notes(self)]

        steadiest = self._steadiest_mix(paths, fresh, best.parameters).parameters
        runs = {"best mix": run, "mean-variance": self._simulate(steadiest, fresh, guarantee)}
        given = simulated_rivals(self._fund(fresh, guarantee), self.rivals, fresh, "rivals")
        runs |= {_rival(name): one for name, one in given.items()}
        compared = _frame({name: self._scores(one) for name, one in runs.items()}, "policy")

        mixes, scores, rival_returns = {}, {}, {}
        for rate in sorted({guarantee, *self.other_guarantee_rates}):
            try:
                mix = (best if rate == guarantee else self._best_mix(paths, fresh, rate)).parameters
            except NoSolutionError as fault:
                notes.append(f"A row is left out, since {fault}.")
                continue
            label = percent_label(rate)
            mixes[label] = {f"{asset} %": 100 * weight for asset, weight in mix.items()}
            scores[label] = self._scores(self._simulate(mix, fresh, rate))
            others = simulated_rivals(self._fund(fresh, rate), self.rivals, fresh, "rivals")
            rival_returns[label] = {"best mix %": scores[label]["net return %"]} | {
                f"{_rival(name)} %": self._scores(one)["net return %"]
                for name, one in others.items()
            }
        by_guarantee, weights = _frame(scores, "guarantee %"), _frame(mixes, "guarantee %")
        returns = _frame(rival_returns, "guarantee %")
        if returns.isna().any(axis=None) or compared["net return %"].isna().any():
            notes.append("A blank net return means that the surplus is lost on some fresh path.")

        financing = Financing(run, self.funding, owners)
        notes += [
            "The cost of the guarantee is a real-world mean, and not a market price.",
            "A blank in the funding tables is a split that needs negative extra equity, or that "
            "some path cannot repay, or a charge that does not exist.",
        ]
        solvency = {name: _solvency(one, self.equity_ratio) for name, one in runs.items()}
        certain = owners.certainty_equivalent(return_on_equity(run), run.probability)
        figures = {
            "net_return": owners.net_return(return_on_equity(run), run),
            "net_return_in_search": owners.net_return(return_on_equity(searched), searched),
            "certainty_equivalent": certain,
            "stock_share": sum(best.parameters[a] for a in set(self.stocks))
            if self.stocks
            else None,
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
                **({"Net return against the rivals": returns} if self.rivals else {}),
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

    @property
    def _owners(self) -> Shareholders:
        return Shareholders(exponent=1 - self.risk_aversion, tax_rate=self.tax_rate)

    def _fund(self, paths: Tree, guarantee: float) -> ItalianFund:
        return ItalianFund(self, guarantee, self._staying_alive(paths), self.participation)

    def _simulate(self, mix: Mapping[str, float], paths: Tree, guarantee: float) -> Simulation:
        return simulate(self._fund(paths, guarantee), FixedMix(weights=dict(mix)), paths)

    def _best_mix(self, paths: Tree, fresh: Tree, guarantee: float) -> Tuned:
        fund, owners, market = self._fund(paths, guarantee), self._owners, paths_of(paths)

        def score(mix: dict[str, float], sample: Tree) -> dict[str, Any]:
            ratio = return_on_equity(simulate(fund, FixedMix(weights=mix), sample))
            return {
                "utility": owners.utility(ratio, _FLOOR),
                "ruin": ratio <= _FLOOR,
                **self._group_shares(mix),
            }

        safest = market.assets[market.returns.std(axis=(0, 2)).argmin()]
        search = self._search(market.assets, maximize="utility", guesses=[{safest: 1}])
        tuned = search.tune(score, paths, fresh)
        if tuned.measures["ruin"]:
            raise NoSolutionError(
                f"with a guarantee of {guarantee:g}, even the best mix found loses the whole "
                f"surplus on {tuned.measures['ruin']:.1%} of the paths; add a safer asset, ease "
                "the limits, or raise equity_ratio"
            )
        return tuned

    def _steadiest_mix(self, paths: Tree, fresh: Tree, like: Mapping[str, float]) -> Tuned:
        """The mix of least variance among those whose mean return is at least that of ``like``."""
        assets = paths_of(paths).assets

        def score(mix: Mapping[str, float], sample: Tree) -> dict[str, Any]:
            market = paths_of(sample)
            returns = np.array([mix[asset] for asset in assets]) @ market.returns
            mean = returns.mean(axis=0) @ market.probability
            variance = ((returns - mean) ** 2).mean(axis=0)
            return {"mean": mean, "variance": variance, **self._group_shares(mix)}

        least = {"mean": float(score(like, paths)["mean"])}
        search = self._search(assets, least, minimize="variance", guesses=[like])
        return search.tune(score, paths, fresh)

    def _group_shares(self, mix: Mapping[str, float]) -> dict[str, float]:
        return {
            f"limit {number}": sum(mix[asset] for asset in limit.assets)
            for number, limit in enumerate(self.limits, 1)
        }

    def _search(
        self, assets: tuple[str, ...], least: Mapping[str, float] | None = None, **goal: Any
    ) -> Search:
        limits = {f"limit {number}": limit for number, limit in enumerate(self.limits, 1)}
        return Search(
            mixes=(assets,),
            at_least={name: at.min for name, at in limits.items() if at.min} | dict(least or {}),
            at_most={name: at.max for name, at in limits.items() if at.max is not None},
            starts=self.starts,
            seed=self.seed,
            **goal,
        )

    def _scores(self, run: Simulation) -> dict[str, float]:
        stocks = sum(run.mean(run.weights[asset]).mean() for asset in set(self.stocks))
        return ({"stocks %": 100 * stocks} if self.stocks else {}) | {
            "net return %": 100 * self._owners.net_return(return_on_equity(run), run),
            "cost %": 100 * run.mean(guarantee_cost(run)) / self.premium,
        }


class PrometeiaUK(GuaranteedPolicy):
    """The British variant, with smoothed and terminal bonuses, under each of the ``policies``.

    Its return on equity can be negative, and so has no utility to maximise.

    Args:
        terminal_bonus_share: the policyholders' share of the surplus at the horizon.
        policies: those to simulate, by name.
    """

    terminal_bonus_share: Share
    policies: dict[str, NamedPolicy]

    def run(self) -> Findings:
        """Simulate each policy on the same paths."""
        if not self.policies:
            raise ParameterError("there is nothing to simulate; add a policy", ("policies",))
        paths = self._sample()
        self._check_rates(paths, needs_benchmark=True)
        fund = BritishFund(self, self.guarantee_rate, self._staying_alive(paths))
        runs = simulated_rivals(fund, self.policies, paths, "policies")
        rows = {}
        for name, run in runs.items():
            surplus = run["wealth"][-1] - run["liability"][-1]
            terminal_bonus = self.terminal_bonus_share * np.maximum(surplus, 0)
            ratio = (surplus - terminal_bonus) / run["equity"][-1]
            rows[name] = {
                "mean return on equity": run.mean(ratio),
                "its 5% quantile": run.quantile(ratio, 0.05),
                "chance of deficit %": 100 * run.mean(surplus < 0),
                "mean bonus %": 100 * run.mean(np.maximum(run["bonus"][:-1], 0)).mean(),
                "terminal bonus %": 100 * run.mean(terminal_bonus) / self.premium,
                "shortfall %": 100 * run.mean(run["shortfall"][-1]) / self.premium,
            }
        solvency = {name: _solvency(run, self.equity_ratio) for name, run in runs.items()}
        first, run = next(iter(runs.items()))
        percent = percent_label(self.guarantee_rate)
        return Findings(
            title=f"Prometeia, British variant: a guarantee of {percent}%",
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
                "The return on equity is the owners' final surplus over their capital with "
                "interest. The terminal bonus and the shortfall are means, in per cent of the "
                "premium.",
            ),
            charts=(fan_chart(f"Assets over liability under {first}", run, run["funding_ratio"]),),
        )


def _rival(name: str) -> str:
    return f"{name} (given)" if name in ("best mix", "mean-variance") else name


def _frame(rows: Mapping, name: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=name))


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
