"""An insurer's capital by division, and rules as rivals to its plan, on many fresh paths."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import InstanceOf, model_validator

from stochalm.base import Amount, ParameterError, Parameters, Seed, Share, check_either, suggestion
from stochalm.errors import InputError, NoSolutionError
from stochalm.formats.tables import read_toml
from stochalm.models import Entry, FromEntry, Scenarios, Valuation, drawn_paths
from stochalm.models.dfa._data import CASH, with_insurer_data
from stochalm.models.dfa._fund import Insurer
from stochalm.models.dfa._model import DFA
from stochalm.policies import FixedMix, NamedPolicy, PathCount, Simulation, paths_of, simulate
from stochalm.program import Program
from stochalm.trees import Tree
from stochalm.trees.markets import Market

if TYPE_CHECKING:
    from stochalm.findings import Findings

KEPT = "first decision kept"


class Rules(Parameters):
    """How a rival runs the insurer. What is left out stays as the plan decides at the root."""

    investment: NamedPolicy | None = None
    volumes: dict[str, Amount] = {}  # noqa: RUF012 (pydantic copies defaults)
    cover: dict[str, Share] = {}  # noqa: RUF012
    target_capital: Amount | None = None


def _read_plan(entry: Entry) -> Program:
    """The program of another study. Its recipe's market serves unless other paths are given."""
    study, key = entry.study, entry.key
    if not isinstance(entry.given, str):
        raise study.error('give the path of a study of the model "dfa", in quotes', key)
    file = read_toml(study.neighbour(entry.given, key))
    if str(file.values.get("model")).strip().lower() != "dfa":
        raise study.error('this is no study of the model "dfa"; name one', key)
    program, market = entry.read_program(file)
    if market and "scenarios" not in entry.table:
        entry.table.setdefault("market", market)
    return program


class DFACapital(Valuation):
    """Solve a ``DFA`` program, and judge its first decision on paths that it has not seen.

    The paths are drawn from ``market`` up to the plan's horizon, or given as ``scenarios``.
    """

    plan: Annotated[InstanceOf[Program], FromEntry(_read_plan)]
    market: InstanceOf[Market] | None = None
    scenarios: Scenarios | None = None
    paths: PathCount = 50_000
    seed: Seed = 0
    hurdle_rate: Share = 0.06
    """What allocated capital should earn beyond the return on cash."""
    rivals: dict[str, Rules] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not isinstance(getattr(self.plan._rule, "__self__", None), DFA):
            raise ParameterError("give a program that DFA.program made", ("plan",))
        check_either(self, "market", "scenarios")
        if self.scenarios is not None and "paths" in self.model_fields_set:
            raise ParameterError("the scenarios settle this; remove it", ("paths",))
        if KEPT in self.rivals:
            raise ParameterError("this name is taken; choose another", ("rivals", KEPT))
        lines = self._model.lines
        for name, rules in self.rivals.items():
            for key, known in (("volumes", lines), ("cover", self._model.treaties)):
                for entry in sorted(getattr(rules, key).keys() - known.keys()):
                    cause = f"the plan has no such name; {suggestion(entry, known)}"
                    raise ParameterError(cause, ("rivals", name, key, entry))
            for line, volume in rules.volumes.items():
                least, most = lines[line].min_volume, lines[line].max_volume
                if not least <= volume <= most:
                    cause = f"give a volume within the line's bounds, {least:g} to {most:g}"
                    raise ParameterError(cause, ("rivals", name, "volumes", line))
        return self

    @property
    def _model(self) -> DFA:
        return self.plan._rule.__self__  # type: ignore[attr-defined]

    def run(self) -> Findings:
        """The capital that each division needs for the first year, and how the rules fare."""
        from stochalm.models.dfa._findings import findings

        paths, result = self._paths(), self.plan.solve()
        if result.status != "optimal":
            cause = f'the plan has the status "{result.status}", so there is no decision to judge.'
            raise NoSolutionError(" ".join([cause, *result.notes]))
        return findings(self, result, paths)

    def _paths(self) -> Tree:
        tree, key = self.plan.tree, "market" if self.market else "scenarios"
        paths = self.scenarios
        if self.market:
            paths = drawn_paths(self.market, self.paths, [1] * (tree.stages - 1), self.seed)
        assert paths is not None
        try:
            if set(paths_of(paths).assets) != set(tree["return"]):
                raise InputError(f"give the plan's assets: {', '.join(tree['return'])}")
            if paths.stages != tree.stages:
                raise InputError(f"give the plan's number of years, {tree.stages - 1}")
            if "cash_flow" in tree and "cash_flow" not in paths:
                raise InputError('the plan has a "cash_flow"; give scenarios that have one too')
            return with_insurer_data(self._model, paths, partial(_mean_of_next_year, paths))
        except InputError as fault:
            raise ParameterError(str(fault), (key,)) from None

    def _simulate(self, name: str, root: dict[str, Any], paths: Tree) -> Simulation:
        rules, target = self.rivals.get(name, Rules()), root["capital"]
        insurer = Insurer(
            model=self._model,
            volumes=root["volume"] | rules.volumes,
            cover=root.get("cover", {}) | rules.cover,
            target_capital=target if rules.target_capital is None else rules.target_capital,
            horizon=float(paths.time[-1]),
        )
        held = {asset: max(amount, 0.0) for asset, amount in root["holdings"].items()}
        total = sum(held.values())
        mix = {asset: amount / total for asset, amount in held.items()} if total else {CASH: 1.0}
        try:
            return simulate(insurer, rules.investment or FixedMix(weights=mix), paths)
        except InputError as fault:
            raise ParameterError(str(fault), ("rivals", name)) from None


def _mean_of_next_year(paths: Tree, values: np.ndarray) -> np.ndarray:
    """Over all paths, since a price from a path's own next year would foresee it."""
    means = np.bincount(paths.stage, paths.path_probability * values)
    return np.append(means[1:], np.nan)[paths.stage]
