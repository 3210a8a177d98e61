"""Recipes: TOML files that say how to generate a tree or a graph. They never run code."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, PrivateAttr, model_validator

from stochalm import graphs, trees
from stochalm.base import (
    STAGES,
    Count,
    Number,
    ParameterError,
    Parameters,
    Positive,
    Seed,
    Vector,
    counted,
    quoted,
    suggestion,
)
from stochalm.errors import InputError
from stochalm.formats.tables import TableOptions, TomlFile, options_go, read_toml
from stochalm.formats.trees._market import market_of, table_options
from stochalm.formats.trees._paths import read_paths
from stochalm.formats.trees._table import read_tree_table
from stochalm.graphs import PolicyGraph, lattice
from stochalm.parallel import RankGroup
from stochalm.trees import (
    Columns,
    Tree,
    check_size,
    columns_of,
    nested,
    part_of,
    path_name,
    stage_times,
    standardizing_weights,
    tree_of_columns,
)
from stochalm.trees.check import find_arbitrage, has_asset_returns
from stochalm.trees.generation import Scheme, checked_periods, node_data
from stochalm.trees.markets import Market, check_column_names, column_path, is_return

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)

Counts = Annotated[tuple[Count, ...], Field(min_length=1)]

_METHOD_OF_KEY = {
    "sampling": "sample",
    "moments": "moments",
    "nodes": "quantize",
    "paths": "quantize",
    "weights": "quantize",
}
_NOT_FOR_GRAPHS = ("nodes", "reduce", "max_nodes")
_FEWEST_PATHS, _PATHS_FOR_A_SCENARIO = 10_000, 20


class Column(Parameters):
    """A column x = constant + sum of weight * column, or a level that grows by such an x.

    Args:
        constant: a number, or one for each period. Given alone, it stands for the whole column.
        weights: a factor for each column of the market, or of those added before this one.
        compound: if true, the column is its parent's value times 1 + x.
        initial: the value at the root. By default it is x where that exists and is no return, or
            1 for a compounded column.
    """

    constant: Number | Vector = 0
    weights: dict[str, Number] | None = None
    compound: bool = False
    initial: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_constant(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | Column) else {"constant": given}


def check_columns(columns: Mapping[str, Column], periods: int) -> None:
    """Refuse names that no tree can hold, and lists that end too soon."""
    check_column_names(list(columns), ("columns",))
    for name, column in columns.items():
        if isinstance(column.constant, tuple) and len(column.constant) < periods:
            raise ParameterError(
                f"it has {counted(len(column.constant), 'number')} for "
                f"{counted(periods, 'period')}; give one for each",
                ("columns", name),
            )


def with_columns(tree: Tree, added: Mapping[str, Column] | None, again: bool = False) -> Tree:
    """The tree with these columns too. ``again`` says that it has them, to be worked out anew."""
    if not added:
        return tree
    check_columns(added, tree.stages - 1)
    columns = dict(columns_of(tree))
    for name, column in added.items():
        path = column_path(name)
        if not again and any(path[: len(old)] == old[: len(path)] for old in columns):
            raise ParameterError("the tree has this data already; rename it", ("columns", name))
        columns[path] = _values(tree, columns, name, column)
    return tree_of_columns(
        tree.parent, tree.conditional_probability, tree.time, tree.labels, columns, part_of(tree)
    )


def _values(tree: Tree, columns: Columns, name: str, column: Column) -> np.ndarray:
    if isinstance(column.constant, tuple):
        values = np.array([np.nan, *column.constant])[tree.stage]
    else:
        values = np.full(len(tree), float(column.constant))
    numbers = {path_name(path): data for path, data in columns.items() if data.dtype != object}
    for source, weight in (column.weights or {}).items():
        if source not in numbers:
            raise ParameterError(
                f"there are no such numbers; {suggestion(source, numbers)}",
                ("columns", name, "weights", source),
            )
        values += weight * numbers[source]
    if column.compound or is_return(name):
        values[0] = np.nan
        if np.any(values < -1):
            raise ParameterError(
                f"{quoted(name)} has a return of {np.nanmin(values):.0%}, below -100%; give "
                "fractions (0.07 is 7%) and check the weights",
                ("columns", name),
            )
    if column.compound:
        return tree.path_product(1 + values) * (1 if column.initial is None else column.initial)
    if column.initial is not None:
        values[0] = column.initial
    return values


def _graph_with_columns(graph: PolicyGraph, added: Mapping[str, Column]) -> PolicyGraph:
    own = graph.structure
    stage = own.stage[own.owner]
    first = np.searchsorted(stage, stage)
    # A tree of all outcomes, in which those of a stage follow the first of the stage before.
    parent = np.append(-1, first[first[1:] - 1])
    columns = columns_of(
        with_columns(tree_of_columns(parent, None, None, None, own.columns), added)
    )
    for name, column in added.items():
        values = columns[column_path(name)]
        if column.compound and not np.allclose(values, values[first], rtol=1e-12, atol=0):
            raise ParameterError(
                "a policy graph's data cannot depend on the path; remove this key to get the "
                "growth over each period, and let the rule compound it from its parent",
                ("columns", name, "compound"),
            )
    return graph.with_data(nested(columns))


class Reduction(Parameters):
    """The table ``[reduce]``: the arguments of ``stochalm.trees.reduce_scenarios``."""

    scenarios: Count
    method: Literal["forward", "backward"] = "forward"
    order: Annotated[Positive, Field(ge=1)] = 1
    weights: dict[str, Any] | None = None


class Recipe(Parameters):
    """How to generate a tree or a policy graph. The arguments are the keys of a recipe file.

    In Python, ``market`` is any ``Market``, ``method`` may be any ``Method``, and given ``paths``
    are a ``Tree``.

    Args:
        method: how the children of a node are chosen.
        market: the law of the data.
        branching: the children of each node, by stage.
        periods: the years between stages, one each by default.
        seed: the same recipe and seed give the same tree.
        arbitrage_free: draw a node's children again until they admit no arbitrage.
        max_nodes: a larger tree is refused at once.
        sampling: for ``"sample"``, the scheme; ``"plain"`` by default.
        moments: for ``"moments"``, how many to match; by default the market says.
        nodes: for ``"quantize"``, in place of ``branching``: the nodes of each stage.
        paths: for ``"quantize"``, how many paths to simulate, or the paths themselves.
        weights: for ``"quantize"``, the data that counts in distances.
        reduce: how many ``scenarios`` to keep, and by what ``method``, ``order`` and ``weights``.
        columns: data to add to the market's, by name.
        states: makes it a policy graph, with at most so many states at the end of each period.
            One number serves for all periods, here and then also in ``branching``. Given
            ``paths`` and their ``weights`` then need no method.
        horizon: for a policy graph, the years until which the last of ``periods`` is repeated.
    """

    method: Literal["sample", "moments", "quantize"] | InstanceOf[trees.Method] = "moments"
    market: InstanceOf[Market] | None = None
    branching: Counts | None = None
    periods: tuple[Positive, ...] | None = None
    seed: Seed = 0
    arbitrage_free: bool = False
    max_nodes: Count | None = None
    sampling: Scheme | None = None
    moments: Literal[2, 4] | None = None
    nodes: Counts | None = None
    paths: Count | InstanceOf[Tree] | None = None
    weights: dict[str, Any] | None = None
    reduce: Reduction | None = None
    columns: dict[str, Column] | None = None
    states: Counts | None = None
    horizon: Positive | None = None

    _PUBLIC: ClassVar = ("generate", "is_graph", "moment_errors", "replace", "simulate")
    _file: TomlFile | None = PrivateAttr(None)

    @classmethod
    def of_file(cls, file: TomlFile | None, values: dict[str, Any]) -> Self:
        """A recipe whose later faults are placed in the file that it came from."""
        recipe = cls(**values)
        recipe._file = file
        return recipe

    @property
    def is_graph(self) -> bool:
        """Whether ``generate`` gives a ``PolicyGraph``, as it does if ``states`` is set."""
        return self.states is not None

    @model_validator(mode="before")
    @classmethod
    def _from_numbers(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or given.get("states") is None:
            return given
        lone = [key for key in ("states", "branching") if isinstance(given.get(key), int | float)]
        return {**given, **{key: (given[key],) for key in lone}}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_graph:
            self._check_graph()
        elif self.horizon is not None:
            raise ParameterError(
                'this key belongs to a policy graph; add "states", or remove it', ("horizon",)
            )
        for key, method in _METHOD_OF_KEY.items():
            is_free = self.is_graph and method == "quantize"
            if getattr(self, key) is not None and self.method != method and not is_free:
                raise ParameterError(
                    f'this key belongs to method = "{method}"; remove it, or use that method',
                    (key,),
                )
        is_given = isinstance(self.paths, Tree)
        if self.branching is None and self.nodes is None and not (self.is_graph and is_given):
            raise ParameterError("this key is required; add it", ("branching",))
        if self.branching is not None and self.nodes is not None:
            raise ParameterError('give either this or "branching", not both', ("nodes",))
        if is_given:
            for key in ("market", "periods", "horizon"):
                if getattr(self, key) is not None:
                    raise ParameterError("the given paths settle this; remove it", (key,))
        elif self.market is None:
            raise ParameterError("this table is required; add it", ("market",))
        check_columns(self.columns or {}, len(self._periods()))
        if self.states is not None:
            lattice.states_by_period(self.states, len(self._periods()))
        return self

    def _check_graph(self) -> None:
        for key in _NOT_FOR_GRAPHS:
            if getattr(self, key) is not None:
                raise ParameterError('this key belongs to a tree; remove it, or "states"', (key,))
        if self.method == "quantize":
            raise ParameterError(
                "a policy graph is not quantised, which would lose variance; remove this key",
                ("method",),
            )
        for key in () if isinstance(self.paths, Tree) else ("paths", "weights"):
            if getattr(self, key) is not None:
                raise ParameterError(
                    "a policy graph is drawn from the market itself; remove this key, or name a "
                    'file in "paths" in place of the market',
                    (key,),
                )

    def _periods(self) -> list[float]:
        counts = self.branching or self.nodes or ()
        if not self.is_graph:
            return checked_periods(counts, self.periods)
        if isinstance(self.paths, Tree):
            given = np.diff(stage_times(self.paths)).tolist()
            return given[: len(counts)] if len(counts) > 1 else given
        periods = self.periods if self.horizon is None else _until(self.horizon, self.periods)
        return checked_periods(
            counts * len(periods) if periods and len(counts) == 1 else counts, periods
        )

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except InputError as fault:
            if self._file is None:
                raise
            if isinstance(fault, ParameterError):
                raise self._file.error(fault.cause, fault.key) from None
            raise self._file.error(str(fault)) from None

    def generate(self, *, comm: Any = None) -> Any:
        """The ``Tree``, or the ``PolicyGraph`` if ``is_graph``. A recipe always gives the same one.

        With an mpi4py communicator each rank gets only its share, as in ``trees.generate``. To
        quantise, to reduce, or to check added columns for arbitrage, every rank gets the whole,
        as it does of a graph.
        """
        with self._located():
            if self.is_graph:
                ranks = RankGroup(comm)
                with ranks.together():
                    return ranks.broadcast(self._graph)
            sharing = None if self.reduce or (self.arbitrage_free and self.columns) else comm
            tree = self._quantized() if self.method == "quantize" else self._grown(sharing)
            if self.reduce is not None:
                tree = trees.reduce_scenarios(tree, **dict(self.reduce))
            if self.arbitrage_free and (self.method == "quantize" or self.reduce or self.columns):
                _refuse_arbitrage(tree)
            return tree

    def replace(self, *, branching: Sequence[int] | None = None, seed: int | None = None) -> Recipe:
        """This recipe with another branching or seed. A shorter one takes the first periods.

        For a policy graph, a branching of one number serves for all the periods.
        """
        changes: dict[str, Any] = {} if seed is None else {"seed": seed}
        if branching is not None and self.states is not None:
            kept = slice(len(branching) if len(branching) > 1 else None)
            changes |= {"branching": tuple(branching), "states": self.states[kept]}
            if self.market and (self.periods or self.horizon or len(branching) == 1):
                changes |= {"periods": self._periods()[kept], "horizon": None}
        elif branching is not None:
            periods = self.periods and self.periods[: len(branching)]
            changes |= {"branching": tuple(branching), "nodes": None, "periods": periods}
            if isinstance(self.paths, int) and self.paths < math.prod(branching):
                _log.warning("%d paths are too few for this branching; drawing more", self.paths)
                changes["paths"] = None
        with self._located():
            return Recipe.of_file(self._file, dict(self) | changes)

    def simulate(
        self, paths: int, *, periods: Sequence[float] | None = None, seed: int | None = None
    ) -> Tree:
        """A fan of plain paths with the tree's columns, independent of the tree itself."""
        with self._located():
            return with_columns(self._paths(paths, periods, seed, fitting=False), self.columns)

    def moment_errors(self, tree: Tree | PolicyGraph) -> pd.DataFrame | None:
        """``stochalm.trees.moment_errors`` against this recipe's market; None if it has none."""
        if self.market is None:
            return None
        if isinstance(tree, PolicyGraph):
            return lattice.moment_errors(tree, self.market).groupby("stage").max()
        return trees.moment_errors(tree, self.market)

    def _graph(self) -> PolicyGraph:
        shared: dict[str, Any] = {"states": self.states, "branching": self.branching}
        shared |= {"method": tree_method(self), "seed": self.seed}
        shared["arbitrage_free"] = self.arbitrage_free
        if isinstance(self.paths, Tree):
            paths = first_stages(self.paths, len(self._periods()))
            graph = graphs.from_paths(paths, weights=self.weights, **shared)
        else:
            assert self.market is not None
            graph = graphs.generate(self.market, periods=self._periods(), **shared)
        if self.columns:
            graph = _graph_with_columns(graph, self.columns)
            if self.arbitrage_free:
                lattice.refuse_arbitrage(
                    graph, "adding columns cannot draw again; give the states more children"
                )
        return graph

    def _paths(
        self, count: int, periods: Sequence[float] | None, seed: int | None, fitting: bool
    ) -> Tree:
        if self.market is None:
            raise InputError("there is no market to simulate, only given paths; add [market]")
        # Paths that a tree is fitted to must differ from those that test it, whatever the seeds.
        seed = (self.seed if seed is None else seed) + fitting * 2**64
        periods = self._periods() if periods is None else periods
        return trees.simulate(self.market, count, periods, seed=seed, max_nodes=self.max_nodes)

    def _grown(self, comm: Any) -> Tree:
        assert self.market is not None and self.branching is not None
        tree = trees.generate(
            self.market,
            self.branching,
            periods=self.periods,
            method=tree_method(self),
            seed=self.seed,
            arbitrage_free=self.arbitrage_free,
            max_nodes=self.max_nodes,
            comm=comm,
        )
        return with_columns(tree, self.columns)

    def _quantized(self) -> Tree:
        counts = self.nodes or self.branching or ()
        sizes = self.nodes or [math.prod(counts[: stage + 1]) for stage in range(len(counts))]
        check_size(1 + sum(sizes), self.max_nodes)
        if isinstance(self.paths, Tree):
            paths = first_stages(self.paths, len(counts))
        else:
            count = self.paths or max(_FEWEST_PATHS, _PATHS_FOR_A_SCENARIO * sizes[-1])
            try:
                check_size(1 + count * len(counts), self.max_nodes)
            except InputError as fault:
                raise ParameterError(f"with {count:,} paths, {fault}", ("paths",)) from None
            paths = self._paths(count, None, None, fitting=True)
        weights = self.weights or self._drawn_weights(paths)
        tree = trees.quantize(
            with_columns(paths, self.columns) if self.weights else paths,
            branching=self.branching,
            nodes=self.nodes,
            weights=weights,
            seed=self.seed,
        )
        # Means over paths would break the relations that define the added columns.
        return with_columns(tree, self.columns, again=bool(self.weights))

    def _drawn_weights(self, paths: Tree) -> dict[Any, Any] | None:
        """Weights on what the market draws, since what it derives would count twice."""
        if self.market is None:
            return None
        law = self.market.distribution(node_data(self.market.root()), self._periods()[0])
        if law.moments is None:
            return None
        drawn = set(map(column_path, law.moments.columns))
        weights = standardizing_weights(paths, None)
        return nested({path: weights[path] for path in weights if path in drawn}) or None


def _until(horizon: float, periods: Sequence[float] | None) -> list[float]:
    """The periods, with the last repeated until the horizon."""
    periods = list(periods or [1.0])
    more = min((horizon - sum(periods)) / periods[-1], 1e18)
    STAGES.check(1 + len(periods) + round(more), "the graph would have", "use longer periods")
    if round(more) < 0 or abs(more - round(more)) > 0.02:
        before = sum(periods) + max(math.floor(more), 0) * periods[-1]
        raise ParameterError(
            f"no period ends after {horizon:g} years; give {before:g} or "
            f"{before + periods[-1]:g}, or change the periods",
            ("horizon",),
        )
    return periods + periods[-1:] * round(more)


def first_stages(tree: Tree, periods: int) -> Tree:
    """The tree as far as the end of so many periods."""
    if periods >= tree.stages - 1:
        return tree
    kept = slice(tree.at_stage(periods).stop)
    columns = {path: column[kept] for path, column in columns_of(tree).items()}
    return tree_of_columns(
        tree.parent[kept], tree.conditional_probability[kept], tree.time[kept], None, columns
    )


def _refuse_arbitrage(tree: Tree) -> None:
    found = find_arbitrage(tree).index.tolist() if has_asset_returns(tree) else []
    if found:
        raise ParameterError(
            f"the finished tree admits arbitrage at {counted(len(found), 'node')}, first at node "
            f"{quoted(found[0])}, and quantising, reducing or adding columns cannot draw again; "
            'give the nodes more children, or use method = "moments" alone',
            ("arbitrage_free",),
        )


def read_recipe(
    path: str | os.PathLike[str], *, branching: Sequence[int] | None = None, seed: int | None = None
) -> Recipe:
    """The recipe in a TOML file. Files that it names are relative to it, and are read now.

    ``branching`` and ``seed`` replace the file's, as in ``Recipe.replace``.
    """
    file = read_toml(path)
    values = dict(file.values)
    if "model" in values and "market" not in values:
        named = values.get("tree")
        if named is None:
            raise file.error('this is a study without a tree, not a recipe; use "stochalm run"')
        tree = f"its tree, {file.path.parent / named}" if isinstance(named, str) else "its tree"
        raise file.error(f"this is a study, not a recipe; give {tree}")
    if "market" in values:
        values["market"] = market_of(file, values["market"], ("market",))
    with file.locating():
        if isinstance(values.get("paths"), str):
            named = file.neighbour(values["paths"], ("paths",))
            with options_go(f"it goes beside the key paths in {file.path}"):
                values["paths"] = read_paths(named, table_options(values))
        recipe = Recipe.of_file(file, values)
    return recipe.replace(branching=branching, seed=seed)


def tree_method(recipe: Recipe) -> trees.Method:
    """How a recipe with a market chooses the children of a node."""
    if isinstance(recipe.method, trees.Method):
        return recipe.method
    if recipe.method == "sample":
        return trees.Sampling(scheme=recipe.sampling or "plain")
    return trees.MomentMatching(moments=recipe.moments)


def read_tree(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    percent: bool | Sequence[str] | None = None,
) -> Tree:
    """The tree of a table (CSV, xlsx or Parquet), or of a recipe (a file ending in ``.toml``).

    A table has a row for each node, in any order, and the columns ``node``, ``parent``,
    ``probability``, optionally ``time``, and data. Labels and keys are read as text, as typed.

    The options are needed only for a table that could be read in two ways, and the error says so.

    Args:
        decimal: the decimal mark.
        encoding: that of a CSV file that is neither Unicode nor Windows-1252, such as "cp1250".
        sheet: the name of the sheet, in a workbook.
        percent: whether returns without a percent sign are percentages (7 for 7%); or the names
            of all the columns that are.
    """
    if is_recipe(path):
        recipe = read_recipe(path)
        if recipe.is_graph:
            raise InputError(
                f'{path}: this recipe has "states", so it makes a policy graph and not a tree; '
                "read it with stochalm.read_graph, or give the recipe of a tree"
            )
        return recipe.generate()
    options = TableOptions(decimal=decimal, encoding=encoding, sheet=sheet, percent=percent)
    return read_tree_table(path, options)


def read_graph(path: str | os.PathLike[str]) -> PolicyGraph:
    """The policy graph of a recipe that has the key ``states``. See docs/lattices.md."""
    if not is_recipe(path):
        raise InputError(
            f"{path}: a policy graph is read from a recipe, which ends in .toml; for a table of "
            f"paths, write one with the lines paths = {quoted(Path(path).name)} and states = 5"
        )
    recipe = read_recipe(path)
    if not recipe.is_graph:
        raise InputError(
            f'{path}: this recipe has no "states", so it makes a tree; add a line such as '
            "states = 5 at its top, or read it with stochalm.read_tree"
        )
    return recipe.generate()


def is_recipe(path: str | os.PathLike[str]) -> bool:
    """Whether a tree file is a recipe, and not a table."""
    return Path(path).suffix.lower() == ".toml"
