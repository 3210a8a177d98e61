"""The out-of-sample test of a policy: what it delivers on the market's paths, beside fixed mixes.

A policy decides at any state, so nothing is solved again. A fixed mix is one program on the paths,
in which the model settles all but the weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochalm.analysis import Solves
from stochalm.analysis.rolling._contest import MIX, POLICY, Contest
from stochalm.analysis.rolling._findings import Record, RollingFindings
from stochalm.analysis.rolling._ledger import Ledger
from stochalm.analysis.rolling._risk import SampledRisk
from stochalm.analysis.rolling._rivals import best_mix
from stochalm.analysis.rolling._trees import Futures, branches
from stochalm.analysis.rolling._walk import program_on
from stochalm.analysis.rolling._weights import Holdings
from stochalm.base import ParameterError, quoted
from stochalm.errors import InputError, NoSolutionError, StageError
from stochalm.policies import FixedMix, weight_table
from stochalm.program import Program, problem_of
from stochalm.result import Result, Solution
from stochalm.risk import NestedMeasure
from stochalm.trees import Tree

if TYPE_CHECKING:
    from stochalm.policy import PolicyResult

_NODES_IN_BATCH = 40_000
_FEWEST_FOR_MIX, _MOST_FOR_MIX = 50, 500  # paths of the graph, on which the best mix is sought
_MOST_FAILURES = 20  # in a batch; each takes several solves to find

_Strategy = Callable[[Tree], Result]


class _Record(Record):
    def _by_path(self, ledger: Ledger) -> pd.DataFrame:
        """A path is decided in one go, so a failure has no date."""
        return super()._by_path(ledger).assign(failed_at=np.nan)


@dataclass(frozen=True, kw_only=True)
class Follower:
    """Follows a trained policy, and its rivals, along the paths of ``futures``."""

    model: Callable[[Tree], Program]
    program: Program  # on the graph
    result: PolicyResult  # of that program
    futures: Futures
    contest: Contest
    holdings: Holdings | None
    confidence: float
    seed: int
    solves: Solves
    tell: Callable[[str], None]

    def findings(self) -> RollingFindings:
        """Those of the rolling test, with standard errors. The ranks share the work."""
        with self.solves.ranks.together():
            mixes, notes = self._mixes()
        strategies: dict[str, _Strategy] = {POLICY: self.result.policy.follow}
        strategies |= {name: partial(self._held_to, mix) for name, mix in mixes.items()}
        ledgers = {}
        for name, strategy in strategies.items():
            parts = self.solves.spread(partial(self._batch, name, strategy), self._batches)
            if not (causes := [part for part in parts if isinstance(part, str)]):
                ledgers[name] = Ledger.joined([p for p in parts if isinstance(p, Ledger)])
                continue
            fault = f"{quoted(name)} could not go on along over {_MOST_FAILURES} paths: {causes[0]}"
            if name == POLICY:
                raise NoSolutionError(fault)
            notes.append(f"A rival is left out, since {fault}.")

        sign = 1.0 if self.program.sense == "min" else -1.0
        measure = None if self._is_nested else self.program.risk
        record = _Record(
            ledgers=ledgers, probability=self.futures.paths.probability, times=self.futures.times,
            assets=self.holdings.assets if self.holdings else (), sign=sign, promised={},
            confidence=self.confidence,
            risk=SampledRisk(measure, sign, self.seed, solves_again=False) if measure else None,
        )  # fmt: skip
        promised, error = self._promised(record)
        notes = [*self._definitions(), *notes, *self.futures.caveats, *self.solves.notes]
        return self._with_errors(replace(record, promised=promised).findings(notes), error)

    @property
    def _is_nested(self) -> bool:
        return isinstance(self.program.risk, NestedMeasure)

    @cached_property
    def _batches(self) -> list[np.ndarray]:
        count = len(self.futures.paths)
        lots = math.ceil(count * len(self.futures.times) / _NODES_IN_BATCH)
        return np.array_split(np.arange(count), min(lots, count))

    def _batch(self, name: str, strategy: _Strategy, members: np.ndarray) -> Ledger | str:
        """The ledger of some paths, or the first cause if too many fail. Halving finds those."""
        self.tell(f"Paths {members[0] + 1:,} to {members[-1] + 1:,}: {name}")
        # The model may add data to the paths, as it did to the graph.
        fan = program_on(self.model, self.futures.whole_paths(members)).tree
        parts, causes, pending = [], list[str](), [np.arange(len(members))]
        while pending and len(causes) <= _MOST_FAILURES:
            kept = pending.pop()
            try:
                parts.append(self._ledger(strategy(branches(fan, kept))))
            except (StageError, NoSolutionError) as fault:
                if len(kept) > 1:
                    pending += np.array_split(kept, 2)[::-1]
                    continue
                causes.append("a stage has no optimum" if name == POLICY else str(fault))
                parts.append(Ledger.blank(fan.stages, len(self._assets)))
                parts[-1].failure[0] = causes[-1]
        return causes[0] if len(causes) > _MOST_FAILURES else Ledger.joined(parts)

    @property
    def _assets(self) -> tuple[object, ...]:
        return self.holdings.assets if self.holdings else ()

    def _ledger(self, result: Result) -> Ledger:
        """That of a result on a fan. Each path's total stands at its last date."""
        totals, fan = result.totals()["total"].to_numpy(), result.tree
        ledger = Ledger.blank(fan.stages, len(self._assets)).repeated(len(totals))
        ledger.terms[:], ledger.terms[-1] = 0, totals
        if self.holdings:
            nodes = np.maximum(np.arange(fan.stages * len(totals)) - len(totals) + 1, 0)
            held = self.holdings.in_result(result)
            wealth = np.append(held[0].sum(), self.holdings.grown(fan, held)[1:].sum(axis=1))
            ledger.holdings[:] = held[nodes].T.reshape(ledger.holdings.shape)
            ledger.wealth[:] = wealth[nodes].reshape(ledger.wealth.shape)
        return ledger

    def _held_to(self, mix: np.ndarray, fan: Tree) -> Result:
        assert self.holdings is not None
        plain = problem_of(self.program.with_tree(fan)).plain
        held = self.holdings.held(plain, np.tile(mix, (len(fan), 1)))
        outcome = self.solves.related(held, "a fixed mix on the paths")
        if outcome.status != "optimal":
            raise NoSolutionError(f"with its weights the model is {quoted(outcome.status)}")
        return Result(Solution(held, outcome, {}))

    def _mixes(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """The weights of each rival, and notes on them."""
        if (holdings := self.holdings) is None:
            return {}, []
        given, others = {}, []
        for name, rival in self.contest.rivals.items():
            if name == POLICY:
                raise ParameterError("the test has this name; choose another", ("rivals", name))
            if not isinstance(rival, FixedMix) or rival.band:
                others.append(quoted(name))
                continue
            try:
                given[name] = weight_table(rival.weights, holdings.assets, 1, "the mix")[:, 0]  # type: ignore[arg-type]
            except InputError as fault:
                raise ParameterError(str(fault), ("rivals", name)) from None

        self.tell("Searching for the best fixed mix")
        count = min(max(len(self.futures.paths), _FEWEST_FOR_MIX), _MOST_FOR_MIX)
        try:
            sample = self.result.policy.simulate(count, seed=self.seed)
        except StageError as fault:
            raise NoSolutionError(f"the policy fails on a path of its graph: {fault}") from None
        problem = problem_of(self.program.with_tree(sample.tree))
        compiled = problem.plain if self._is_nested else problem.compiled
        where = f"{count} paths of the graph"
        mix, note = best_mix(holdings, compiled, holdings.in_result(sample), self.solves, where)
        notes = [
            note,
            "A fixed mix gives only the weights. The model settles the rest with each whole path "
            "in view, which flatters the mix if that is more than bookkeeping.",
        ]
        if others:
            notes.append(
                f"Only fixed mixes without a band can be a policy's rivals, so these are left out: "
                f"{', '.join(others)}."
            )
        return {MIX: mix} | given, notes

    def _promised(self, record: Record) -> tuple[dict[str, float], float]:
        """The figures of the graph's own fresh paths, and the standard error of the objective."""
        result, tree = self.result, self.result.tree
        totals, chance = result.totals()["total"].to_numpy(), tree.path_probability[tree.is_leaf]
        objective, error = float(totals @ chance), float(totals.std(ddof=1) / len(totals) ** 0.5)
        if record.risk:
            objective, low, high = record.risk.estimate(totals, None, chance, self.confidence)
            error = self._error(high - low, len(totals))
        elif not self.program.risk and result.interval == (result.objective,) * 2:
            objective, error = result.interval[0], 0.0
        promised = {"objective": objective}
        if self.holdings:
            wealth = self.holdings.grown(tree, self.holdings.in_result(result))[tree.is_leaf]
            promised |= {} if np.isnan(wealth).any() else {"wealth": wealth.sum(axis=1) @ chance}
        return promised, error

    def _error(self, width: float, paths: int) -> float:
        """The standard error that an interval's width stands for."""
        from scipy.special import stdtrit

        return width / (2 * stdtrit(paths - 1, (1 + self.confidence) / 2))

    def _with_errors(self, found: RollingFindings, of_promise: float) -> RollingFindings:
        tables, paths = {}, len(self.futures.paths)
        for title, table in found.tables.items():
            finished = table.get("paths", paths - table.get("paths failed", 0))
            if title == "Promised and delivered":
                finished = paths - int(found.figures["rolling_failed"] or 0)
            tables[title] = table.drop(columns="paths overruled", errors="ignore")
            error = self._error(table["to"] - table["from"], finished)
            tables[title].insert(list(table).index("from"), "standard error", error)
        delivered = float(tables["Promised and delivered"]["standard error"]["objective"])
        errors = {"promised": of_promise, "delivered": delivered}
        errors["overpromised"] = math.hypot(of_promise, delivered)
        figures = {f"{k}_objective_error": None if math.isnan(v) else v for k, v in errors.items()}
        title = "The policy on the market's paths"
        return replace(found, title=title, figures={**found.figures, **figures}, tables=tables)

    def _definitions(self) -> Iterator[str]:
        yield (
            "The promise is what the policy gives on fresh paths of its own graph. It delivers on "
            "paths of the market, whose data the graph never had."
        )
        if self._is_nested:
            yield (
                "No sample of paths gives the value of a nested measure, so these figures are mean "
                "totals. The policy gives up some of the mean for safety, unlike the best mix."
            )
