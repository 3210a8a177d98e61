"""The tables, figures and notes of a rolling-horizon test."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stochalm.analysis.rolling._ledger import Ledger
from stochalm.analysis.rolling._risk import SampledRisk
from stochalm.findings import Chart, Findings

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_CAUSES = 3  # named in the note on a strategy's failures


@dataclass(frozen=True, eq=False, kw_only=True)
class RollingFindings(Findings):
    """What ``rolling_horizon`` found, with every path's own figures.

    Args:
        by_path: by strategy and path: the total ``objective``, final ``wealth``, the number of
            dates ``overruled``, and the time ``failed_at`` with the cause of that ``failure``.
        weights: by strategy, path and time: each asset's weight after trading.
    """

    by_path: pd.DataFrame = field(repr=False)
    weights: pd.DataFrame = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that the strategies did, and what the tree promised."""

    ledgers: Mapping[str, Ledger]  # the strategy that is tested, and then its rivals
    probability: np.ndarray
    times: np.ndarray
    assets: Sequence[Hashable]
    sign: float  # 1 if the objective is minimised
    promised: Mapping[str, float]  # the objective and the final wealth
    confidence: float
    risk: SampledRisk | None  # what scores the totals, unless their mean does

    @property
    def _tested(self) -> str:
        return next(iter(self.ledgers))

    def findings(self, notes: Sequence[str]) -> RollingFindings:
        """The findings, with these notes after those of the failures."""
        by_path = pd.concat({name: self._by_path(own) for name, own in self.ledgers.items()})
        by_path = by_path.rename_axis(["strategy", "path"])
        own, measures = by_path.loc[self._tested], list(self.promised)
        delivered = {"objective": self._objective(own), "wealth": self._estimate(own["wealth"])}
        promise = pd.DataFrame(
            [[self.promised[key], *delivered[key]] for key in measures],
            pd.Index(measures, name="measure"),
            ["promised", "delivered", "from", "to"],
        )
        # A promise that is too good is a higher wealth, but a lower cost.
        sides = np.array([-self.sign, 1])[: len(measures)]
        promise["overpromised"] = sides * (promise["promised"] - promise["delivered"])
        tables = {"Promised and delivered": promise, "Strategies": self._strategies(by_path)}
        if len(self.ledgers) > 1:
            tables[f"Advantage of {self._tested}"] = self._advantages(by_path)

        figures: dict[str, float | int | None] = {
            "rolling_paths": len(own),
            "rolling_failed": int(own["failure"].notna().sum()),
        }
        for key in ("objective", "wealth"):
            for column in ("promised", "delivered", "overpromised"):
                value = promise[column].get(key, math.nan)
                figures[f"{column}_{key}"] = None if math.isnan(value) else float(value)
        paired = "path by path"
        if self.risk:
            paired = "of the measure, bootstrapped on the same resamples of the paths"
            totals = by_path["objective"].to_numpy().reshape(len(self.ledgers), -1)
            notes = [*self.risk.notes(totals), *notes]
        intervals = (
            f"The rolling test's intervals are at {self.confidence:.4g} confidence. Advantages are "
            f"differences {paired}, and above 0 where {self._tested} does better."
        )
        return RollingFindings(
            title="The rolling-horizon test",
            figures=figures,
            tables=tables,
            notes=(*self._failures(by_path), intervals, *notes),
            charts=tuple(self._charts(tables)),
            by_path=by_path,
            weights=self._weights(),
        )

    def _by_path(self, ledger: Ledger) -> pd.DataFrame:
        decided = np.sum(~np.isnan(ledger.terms), axis=0)
        return pd.DataFrame(
            {
                "objective": ledger.terms.sum(axis=0),
                "wealth": ledger.wealth[-1],
                "overruled": np.nansum(ledger.overruled, axis=0).astype(int),
                "failed_at": np.append(self.times, np.nan)[decided],
                "failure": ledger.failure,
            }
        )

    def _weights(self) -> pd.DataFrame:
        levels = list(self.ledgers), range(len(self.probability)), self.times[:-1]
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        index = pd.MultiIndex(levels, codes, names=["strategy", "path", "time"])
        weights = np.array([ledger.weights.T[:, :-1] for ledger in self.ledgers.values()])
        assets = pd.Index(self.assets, tupleize_cols=False)
        return pd.DataFrame(weights.reshape(len(index), len(assets)), index, assets)

    def _estimate(self, by_path: pd.Series) -> tuple[float, float, float]:
        """The mean over the paths that have a value, and its interval by Student's t."""
        from scipy.special import stdtrit

        known = by_path.notna().to_numpy()
        values, count = by_path.to_numpy()[known], known.sum()
        chance = self.probability[known] / self.probability[known].sum()
        mean = float(values @ chance) if count else math.nan
        if count < 2:
            return mean, math.nan, math.nan
        error = math.sqrt(np.sum((chance * (values - mean)) ** 2) * count / (count - 1))
        margin = stdtrit(count - 1, (1 + self.confidence) / 2) * error
        return mean, mean - margin, mean + margin

    def _objective(
        self, own: pd.DataFrame, rival: pd.DataFrame | None = None
    ) -> tuple[float, float, float]:
        """A strategy's objective, or its advantage over a rival's, with the interval."""
        totals, others = own["objective"], None if rival is None else rival["objective"].to_numpy()
        if self.risk:
            return self.risk.estimate(totals.to_numpy(), others, self.probability, self.confidence)
        return self._estimate(totals if others is None else self.sign * (others - totals))

    def _strategies(self, by_path: pd.DataFrame) -> pd.DataFrame:
        rows = {}
        for name in self.ledgers:
            own = by_path.loc[name]
            row = dict(zip(("objective", "from", "to"), self._objective(own), strict=True))
            if self.risk:
                row["mean total"] = self._estimate(own["objective"])[0]
            if "wealth" in self.promised:
                row["wealth"] = self._estimate(own["wealth"])[0]
            row["paths overruled"] = (own["overruled"] > 0).sum()
            rows[name] = row | {"paths failed": own["failure"].notna().sum()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    def _advantages(self, by_path: pd.DataFrame) -> pd.DataFrame:
        own, rows = by_path.loc[self._tested], {}
        for name in list(self.ledgers)[1:]:
            rival = by_path.loc[name]
            finished = int((own["objective"] + rival["objective"]).count())
            rows[name] = [*self._objective(own, rival), finished]
        columns = ["advantage", "from", "to", "paths"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("over")

    def _failures(self, by_path: pd.DataFrame) -> Iterator[str]:
        for name in self.ledgers:
            failed = by_path.loc[name].dropna(subset="failure")
            if not len(failed):
                continue
            counts = Counter(failed["failure"])
            causes = [
                f"{n:,}{':' * (' ' in cause)} {cause}" for cause, n in counts.most_common(_CAUSES)
            ]
            causes += ["and others"] * (len(counts) > _CAUSES)
            figures = "It has no figures."
            if len(failed) < len(self.probability):
                figures = "Its figures are for the other paths, which may well flatter it."
            first = failed["failed_at"].min()
            when = "" if math.isnan(first) else f", first at time {first:g}"
            yield (
                f'"{name}" could not go on along {len(failed):,} of {len(self.probability):,} '
                f"paths ({', '.join(causes)}){when}. {figures}"
            )

    def _charts(self, tables: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
        promise = tables["Promised and delivered"][["promised", "delivered"]]
        yield Chart("Promised and delivered", "bars", promise)
        if (title := f"Advantage of {self._tested}") in tables:
            ends = tables[title][["from", "advantage", "to"]]
            yield Chart(title, "intervals", ends, "objective")
        ledger = self.ledgers[self._tested]
        if "wealth" in self.promised and len(going := ledger.going):
            fan = np.quantile(
                ledger.wealth[:, going], _QUANTILES, axis=1, weights=self.probability[going],
                method="inverted_cdf",
            )  # fmt: skip
            index, columns = pd.Index(self.times, name="years"), [f"{q:.0%}" for q in _QUANTILES]
            yield Chart("Wealth delivered", "fan", pd.DataFrame(fan.T, index, columns), "wealth")
