"""Grow a tree, or plain paths, from a market and a method."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochalm.base import STAGES, ParameterError, counted, quoted, there_are
from stochalm.parallel import RankGroup
from stochalm.trees import Tree, check_size, own_ranges
from stochalm.trees.generation._grower import PATH_STREAMS, TREE_STREAMS, Grower
from stochalm.trees.generation._method import Method
from stochalm.trees.generation._moment_matching import MomentMatching
from stochalm.trees.generation._sampling import Sampling
from stochalm.trees.markets import Market


def generate(
    market: Market,
    branching: Sequence[int],
    *,
    periods: Sequence[float] | None = None,
    method: Method | None = None,
    seed: int = 0,
    arbitrage_free: bool = False,
    root: Mapping[str, Any] | None = None,
    max_nodes: int | None = None,
    comm: Any = None,
) -> Tree:
    """A tree whose nodes at stage t have ``branching[t]`` children from the market.

    Args:
        periods: the years between stages, one each by default.
        method: how children are chosen; ``MomentMatching()`` by default.
        seed: the same arguments give the same tree.
        arbitrage_free: draw a node's children again until their returns admit no arbitrage.
        root: another state to start from, with every column that the market has at its root.
        max_nodes: a larger tree is refused before any work is done. It counts a rank's share,
            and takes the place of the limit in docs/limits.md.
        comm: an mpi4py communicator. Each rank then gets only its share of the tree: the first
            stages, and some whole subtrees. docs/clusters.md says what a share is good for.
    """
    periods = checked_periods(branching, periods)
    part, own = own_ranges(branching, comm)
    check_size(sum(nodes.stop - nodes.start for nodes in own), max_nodes)
    grower = Grower(market, method or MomentMatching(), seed, TREE_STREAMS, root, arbitrage_free)
    with RankGroup(comm).together():
        return grower.tree(branching, periods, own, part)


def simulate(
    market: Market,
    paths: int,
    periods: Sequence[float],
    *,
    seed: int = 0,
    root: Mapping[str, Any] | None = None,
    max_nodes: int | None = None,
) -> Tree:
    """Independent paths of the market, as a fan: a tree that branches only at the root.

    ``tree["return"]["stocks"][1:].reshape(len(periods), paths)`` has a column for each path. The
    paths are independent of the tree that ``generate`` makes from the same seed.
    """
    if not isinstance(paths, numbers.Integral) or paths < 1:
        raise ParameterError(f"{quoted(paths)} is not allowed; give a count from 1 up", ("paths",))
    if len(periods) == 0:
        raise ParameterError("it is empty; give the length of each period in years", ("periods",))
    branching = [paths] + [1] * (len(periods) - 1)
    periods = checked_periods(branching, periods)
    check_size(1 + int(paths) * len(periods), max_nodes)
    grower = Grower(market, Sampling(), seed, PATH_STREAMS, root)
    return grower.tree(branching, periods, own_ranges(branching, None)[1], None)


def checked_periods(branching: Sequence[int], periods: Sequence[float] | None) -> list[float]:
    """The length of each period, once branching and periods are known to fit together."""
    whole = all(isinstance(count, numbers.Integral) and count > 0 for count in branching)
    if not whole or len(branching) == 0:
        raise ParameterError(
            f"{list(branching)} is not allowed; give a whole number of children, from 1 up, for "
            "each period",
            ("branching",),
        )
    STAGES.check(1 + len(branching), "the tree would have", "use longer periods")
    periods = [1.0] * len(branching) if periods is None else list(periods)
    if len(periods) != len(branching):
        raise ParameterError(
            f"{there_are(len(periods), 'period')} for {counted(len(branching), 'level')} of "
            "branching; give one period for each",
            ("periods",),
        )
    if not all(isinstance(years, numbers.Real) and 0 < years < np.inf for years in periods):
        raise ParameterError(f"{periods} is not allowed; give years above 0", ("periods",))
    return [float(years) for years in periods]
