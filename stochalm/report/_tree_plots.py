"""Draw a scenario tree and its fan. No function here opens a window or writes a file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stochalm.base import quoted, suggestion
from stochalm.errors import InputError
from stochalm.formats.results import numeric_columns
from stochalm.trees import Tree, scenario_nodes, whole_tree

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOR = "#1f5c99"
_PANEL_INCHES = (6.0, 3.6)
_MOST_SCENARIOS = 400
_MOST_ROWS = 6
_BANDS = ((0.01, 0.99), (0.05, 0.95), (0.25, 0.75))


def plot_tree(
    tree: Tree | nx.DiGraph,
    column: str | None = None,
    *,
    compound: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a column against time, with a line into each node that is bolder the likelier it is.

    Of a large tree it draws 400 scenarios, spread evenly by probability, and the title says so.

    Args:
        tree: any tree.
        column: numbers, named as in a table: ``"return.stocks"``. By default the first there are;
            a tree that has none is drawn by its shape.
        compound: whether to draw the growth of 1 at these simple returns. By default it is done
            for the key ``return``.
        ax: where to draw. By default, in a new figure that pyplot does not manage.
    """
    from matplotlib.collections import LineCollection

    tree = whole_tree(tree, "plot_tree")
    shape_only = column is None and not numeric_columns(tree)
    values, label = (_layout(tree), "") if shape_only else _series(tree, column, compound)
    leaves = _leaves_to_draw(tree)
    nodes = np.unique(scenario_nodes(tree, leaves))
    nodes = nodes[nodes >= 0]
    points = np.column_stack([tree.time, values])
    boldness = np.sqrt(tree.path_probability[nodes])

    title = f"Tree: {tree.scenarios:,} scenario{'s' * (tree.scenarios > 1)}"
    if len(leaves) < tree.scenarios:
        title = f"Tree: {len(leaves):,} of {tree.scenarios:,} scenarios"
    ax = _prepared(ax, title, label)
    lines: Any = np.stack([points[tree.parent[nodes[1:]]], points[nodes[1:]]], axis=1)
    opacity = float(np.clip(6 / np.sqrt(len(leaves)), 0.3, 0.9))
    widths = 0.4 + 3 * boldness[1:]
    ax.add_collection(LineCollection(lines, colors=_COLOR, linewidths=widths, alpha=opacity))
    x, y = points[nodes].T
    ax.scatter(x, y, s=2 + 30 * boldness, color=_COLOR, linewidths=0, alpha=opacity)
    if shape_only:
        ax.set_yticks([])
    return _figure_of(ax)


def plot_fan(
    tree: Tree | nx.DiGraph,
    column: str | None = None,
    *,
    compound: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the mean, the median and bands of quantiles of a column, over all nodes of each stage.

    The arguments are those of ``plot_tree``. Where branches end early, each stage is conditional
    on reaching it.
    """
    tree = whole_tree(tree, "plot_fan")
    values, label = _series(tree, column, compound)
    levels = [0.5, *np.ravel(_BANDS)]
    rows = []
    for nodes in map(tree.at_stage, range(tree.stages)):
        known = np.isfinite(values[nodes]) & (tree.path_probability[nodes] > 0)
        if known.any():
            here, chance = values[nodes][known], tree.path_probability[nodes][known]
            time, mean = np.average([tree.time[nodes][known], here], axis=1, weights=chance)
            quantiles = np.quantile(here, levels, weights=chance, method="inverted_cdf")
            rows.append([time, mean, *quantiles])
    time, mean, median, *edges = np.reshape(rows, (-1, 2 + len(levels))).T

    ax = _prepared(ax, "Fan", label)
    for band, (low, high) in enumerate(_BANDS):
        style: Any = {"color": _COLOR, "alpha": 0.12 * (band + 1), "label": f"{low:.0%}-{high:.0%}"}
        if len(time) > 1:
            ax.fill_between(time, edges[2 * band], edges[2 * band + 1], linewidth=0, **style)
        else:
            ax.vlines(time, edges[2 * band], edges[2 * band + 1], linewidth=12, **style)
    ax.plot(time, median, color=_COLOR, marker="o", markersize=3, label="median")
    ax.plot(time, mean, color="#b8500f", marker="x", markersize=4, linestyle="--", label="mean")
    ax.legend(frameon=False, fontsize="small")
    return _figure_of(ax)


def tree_figure(tree: Tree, columns: Sequence[str]) -> Figure:
    """The tree beside its fan, with a row for each column; by default for the first few."""
    from matplotlib.figure import Figure

    known = list(numeric_columns(tree))
    if not columns and not known:
        return plot_tree(tree)
    shown = columns or known[:_MOST_ROWS]
    width, height = _PANEL_INCHES
    figure = Figure((2 * width, len(shown) * height), layout="constrained")
    rows = figure.subplots(len(shown), 2, sharex=True, sharey="row", squeeze=False)
    for column, (left, right) in zip(shown, rows, strict=True):
        plot_tree(tree, column, ax=left)
        plot_fan(tree, column, ax=right)
        right.set_ylabel("")
    for ax in figure.axes:
        ax.tick_params(labelbottom=True, labelleft=True)
    if not columns and len(shown) < len(known):
        figure.suptitle(f"The first {len(shown)} of {len(known)} columns")
    return figure


def _series(tree: Tree, column: str | None, compound: bool | None) -> tuple[np.ndarray, str]:
    columns = numeric_columns(tree)
    if not columns:
        raise InputError("the tree has no numbers to draw; give its nodes data")
    column = next(iter(columns)) if column is None else column
    if column not in columns:
        raise InputError(
            f"the tree has no column of numbers {quoted(column)}; {suggestion(column, columns)}"
        )
    if compound or (compound is None and column.partition(".")[0].lower() == "return"):
        return tree.path_product(np.append(1, 1 + columns[column][1:])), f"growth of 1 at {column}"
    return columns[column], column


def _leaves_to_draw(tree: Tree) -> np.ndarray:
    leaves = np.flatnonzero(tree.is_leaf)
    if len(leaves) <= _MOST_SCENARIOS:
        return leaves
    # A draw within each slice of probability; even steps would fall in with the branching.
    marks = np.arange(_MOST_SCENARIOS) + np.random.default_rng(0).random(_MOST_SCENARIOS)
    total = np.cumsum(tree.path_probability[leaves])
    return leaves[np.unique(np.searchsorted(total, total[-1] * marks / _MOST_SCENARIOS))]


def _layout(tree: Tree) -> np.ndarray:
    """A height for each node, in the middle of its leaves, which stand one apart."""
    leaves = tree.is_leaf.astype(float)
    for nodes in map(tree.at_stage, range(tree.stages - 1, 0, -1)):
        np.add.at(leaves, tree.parent[nodes], leaves[nodes].copy())
    before = np.cumsum(leaves) - leaves
    under_elder_siblings = before - before[np.searchsorted(tree.parent, tree.parent)]
    return -tree.path_sum(under_elder_siblings) - leaves / 2


def _prepared(ax: Axes | None, title: str, label: str) -> Axes:
    from matplotlib.figure import Figure

    ax = ax or Figure(_PANEL_INCHES, layout="constrained").add_subplot()
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set_xlabel("years")
    ax.set_ylabel(label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
