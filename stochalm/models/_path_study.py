"""What simulated studies share: where their paths come from, rivals, and charts in per cent."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, InstanceOf, model_validator

from stochalm import trees
from stochalm.base import (
    NODES,
    Count,
    ParameterError,
    Seed,
    check_either,
    counted,
    quoted,
    suggestion,
)
from stochalm.errors import InputError
from stochalm.findings import Chart
from stochalm.formats.tables import TableOptions
from stochalm.formats.trees import is_recipe, read_paths, read_tree
from stochalm.models._from_file import Entry, FromEntry
from stochalm.models._interface import Valuation
from stochalm.policies import Fund, Policy, Simulation, paths_of, simulate
from stochalm.trees import Tree, columns_of, nested, scenario_nodes, with_lower_case_keys
from stochalm.trees.markets import Market, column_path, is_return

Years = Annotated[Count, Field(le=200)]

_RATES = ("inflation", "benchmark_rate", "curve")
_FRESH_SEEDS = 2**64  # beyond any that a study can name


def _read_scenarios(entry: Entry) -> Any:
    """A table of paths, a tree table or a recipe."""
    if not isinstance(entry.given, str | dict):
        return entry.given
    with entry.file(TableOptions) as (path, options):
        if is_recipe(path):
            return read_tree(path)
        return with_lower_case_keys(read_paths(path, options))


Scenarios = Annotated[InstanceOf[Tree], FromEntry(_read_scenarios)]


class PathStudy(Valuation):
    """A study on ``paths`` yearly paths of a ``market``, or on given ``scenarios``.

    Args:
        market: the law that the paths are drawn from.
        scenarios: given paths, in place of a market.
        paths, years: how many paths are drawn, and how long they are.
        seed: the same seed gives the same paths.
    """

    market: InstanceOf[Market] | None = None
    scenarios: Scenarios | None = None
    paths: Count
    years: Years
    seed: Seed = 0

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        check_either(self, "market", "scenarios")
        for key in ("paths", "years"):
            if self.scenarios is not None and key in self.model_fields_set:
                raise ParameterError("the scenarios settle this; remove it", (key,))
        return self

    def _sample(self) -> Tree:
        """All the paths, for a study that tunes nothing."""
        paths = self.scenarios
        if self.market is not None:
            paths = drawn_paths(self.market, self.paths, [1] * self.years, self.seed)
        assert paths is not None
        _refuse_percentages(paths, self._source)
        return paths

    @property
    def _source(self) -> tuple[str]:
        return ("scenarios" if self.market is None else "market",)

    def _samples(self) -> tuple[Tree, Tree]:
        """Paths to tune on, and fresh ones. Given scenarios are split in two at random."""
        if self.market is None:
            return _halves(self._sample(), self.seed)
        fresh = drawn_paths(self.market, self.paths, [1] * self.years, self.seed + _FRESH_SEEDS)
        return self._sample(), fresh

    def _require(self, paths: Tree, columns: Sequence[str], *, at_root: bool = False) -> None:
        """Refuse paths without a number for each of these columns at every date."""
        key = self._source
        for name in columns:
            column = columns_of(paths).get(column_path(name))
            if column is None:
                remedy = suggestion(name, (".".join(map(str, path)) for path in columns_of(paths)))
                raise ParameterError(f"the column {quoted(name)} is needed; {remedy}", key)
            if column.dtype == object or not np.isfinite(column[not at_root :]).all():
                when = "at every date, time 0 included" if at_root else "in every period"
                raise ParameterError(f"{quoted(name)} has gaps; give a number {when}", key)


def split_notes(study: PathStudy) -> list[str]:
    """What the findings of a search must say of given scenarios."""
    if study.market is not None:
        return []
    return ["The search saw a random half of the scenarios, and the fresh paths are the rest."]


def drawn_paths(market: Market, paths: int, periods: Sequence[float], seed: int) -> Tree:
    try:
        subject = f"{paths:,} paths of {counted(len(periods), 'period')} would have"
        NODES.check(1 + paths * len(periods), subject, "give fewer")
    except InputError as fault:
        raise ParameterError(str(fault), ("paths",)) from None
    return trees.simulate(market, paths, periods, seed=seed)


def _refuse_percentages(paths: Tree, key: tuple[str]) -> None:
    """A rate may stray far on some paths, but not on most."""
    years = max(np.diff(paths_of(paths).time).max(), 1)
    for path, column in columns_of(paths).items():
        name = ".".join(map(str, path))
        if column.dtype != object and (is_return(name) or path[0] in _RATES):
            typical = np.median(column[1:])
            if typical < 0.5**years - 1 or typical > 1.9**years - 1:
                raise ParameterError(
                    f"{quoted(name)} is typically {typical:.0%} in a period; give means, "
                    "deviations and returns as fractions (0.07 is 7%)",
                    key,
                )


def _halves(tree: Tree, seed: int) -> tuple[Tree, Tree]:
    given = paths_of(tree)
    possible = np.flatnonzero(given.probability > 0)
    if len(possible) < 2:
        raise InputError("a search tests its answer on half of the scenarios; give at least two")
    order = np.random.default_rng(seed).permutation(possible)
    nodes = scenario_nodes(tree, np.flatnonzero(tree.is_leaf))[1:].T

    def fan(half: np.ndarray) -> Tree:
        return trees.fan(
            nested({path: column[nodes[half]] for path, column in columns_of(tree).items()}),
            probability=given.probability[half] / given.probability[half].sum(),
            periods=np.diff(given.time).tolist(),
            root=nested({path: column[0] for path, column in columns_of(tree).items()}),
        )

    return fan(np.sort(order[::2])), fan(np.sort(order[1::2]))


def simulated_rivals(
    fund: Fund, policies: Mapping[str, Policy], paths: Tree, key: str
) -> dict[str, Simulation]:
    """Each policy's simulation. One that does not fit the paths is blamed on its own key."""
    runs = {}
    paths_of(paths)
    for name, policy in policies.items():
        try:
            runs[name] = simulate(fund, policy, paths)
        except InputError as fault:
            raise ParameterError(str(fault), (key, name)) from None
    return runs


_FAN = (0.05, 0.25, 0.5, 0.75, 0.95)


def fan_chart(title: str, run: Simulation, fractions: Any) -> Chart:
    """The quantiles, in per cent, of an array over dates and paths."""
    dates = np.isfinite(fractions).all(axis=1)
    quantiles = 100 * run.quantile(fractions[dates], _FAN).T
    years = pd.Index(run.time[dates], name="year")
    return Chart(title, "fan", pd.DataFrame(quantiles, years, [f"{q:.0%}" for q in _FAN]), "%")


def percent_label(fraction: float) -> float:
    """A fraction in per cent, to label a row: 7 and not 7.000000000000001."""
    percent = round(100 * float(fraction), 9)
    return int(percent) if percent.is_integer() else percent
