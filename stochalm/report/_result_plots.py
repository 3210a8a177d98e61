"""Draw a result or findings. No function here opens a window or writes a file.

``model`` and ``roles`` are as for ``write_report``. ``ax`` is where to draw: by default, in a new
figure that pyplot does not manage.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.errors import InputError
from stochalm.findings import Chart, Findings
from stochalm.formats.results import RoleNames
from stochalm.models import TreeModel, as_tree_model
from stochalm.policy import PolicyResult
from stochalm.report._drawing import COLOURS, INCHES, NotebookFigure, draw
from stochalm.report._outlook import Outlook
from stochalm.report._portfolio import Plan
from stochalm.result import Result, source_of
from stochalm.studies import Study
from stochalm.trees import require_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from stochalm.program import Progress

_Roles = Mapping[str, Any] | None
_MOST_POINTS, _FEWEST_TO_CROP = 500, 20


def plot_allocation(
    result: Result, *, model: Any = None, roles: _Roles = None, ax: Axes | None = None
) -> Figure:
    """Draw the expected weights of the holdings at each stage, or amounts if some are short."""
    return draw(_chart(Plan.allocation_chart, result, model, roles, "holdings"), ax)


def plot_quintiles(
    result: Result, *, model: Any = None, roles: _Roles = None, ax: Axes | None = None
) -> Figure:
    """Draw the weights at the last stage that has holdings, by quintile of wealth there."""
    return draw(_chart(Plan.quintile_chart, result, model, roles, "holdings"), ax)


def plot_wealth(
    result: Result, *, model: Any = None, roles: _Roles = None, ax: Axes | None = None
) -> Figure:
    """Draw bands of quantiles of wealth by stage, with its mean and each target's."""
    return draw(_chart(Plan.wealth_chart, result, model, roles, "wealth"), ax)


def plot_shortfall(
    result: Result, *, model: Any = None, roles: _Roles = None, ax: Axes | None = None
) -> Figure:
    """Draw the chance of a shortfall at each stage."""
    return draw(_chart(Plan.shortfall_chart, result, model, roles, "shortfall"), ax)


def plot_prices(
    result: Result, *, model: Any = None, roles: _Roles = None, ax: Axes | None = None
) -> Figure:
    """Draw the prices of the dearest limits, or of constraints if there are no limits."""
    return draw(_chart(Plan.price_chart, result, model, roles, "limits"), ax)


def plot_convergence(
    progress: Sequence[Progress] | PolicyResult, *, ax: Axes | None = None
) -> Figure:
    """Draw the gap by iteration, from a list that ``solve(callback=progress.append)`` filled.

    Iterations are counted on through a restart or a fallback to another method. Given a
    ``PolicyResult``, it draws the bound and the running estimate, and then the final interval.
    """
    if isinstance(progress, PolicyResult):
        return _training(progress, ax)
    if isinstance(progress, Result):
        raise InputError("this result keeps no history; give the list that a callback filled")
    gaps = {number: {step.method: step.gap} for number, step in enumerate(progress, 1) if step.gap}
    if not gaps:
        raise InputError("no iteration has a gap to draw; solve by the method tree or ph")
    frame = pd.DataFrame.from_dict(gaps, "index").sort_index().rename_axis("iteration")
    ax = ax or NotebookFigure((INCHES[0], 2.6), layout="constrained").add_subplot()
    figure = draw(Chart("Convergence", "lines", frame, "relative gap"), ax)
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:.0e}")
    ax.minorticks_off()
    return figure


def _training(result: PolicyResult, ax: Axes | None) -> Figure:
    history = result.history.set_index("iteration")[["bound", "objective"]]
    frame = history.rename(columns={"objective": "running estimate"}).dropna(axis=1, how="all")
    if frame.empty:
        raise InputError("no iteration has a bound to draw; train for more iterations")
    frame = frame.iloc[np.unique(np.linspace(0, len(frame) - 1, _MOST_POINTS).round().astype(int))]
    final, ends, last = None, [], frame.index[-1]
    if result.objective is not None:
        ends = list(result.interval or [result.objective] * 2)
        name = "final value" if ends[0] == ends[1] else "final mean, 95% interval"
        final = pd.DataFrame({name: [result.objective]}, [last])
    figure = draw(Chart("Convergence", "lines", frame, "objective", final), ax)
    ax = ax or figure.axes[0]
    if ends:
        ax.vlines(last, ends[0], ends[1], color=COLOURS[frame.shape[1]], linewidth=3)
    # The first iterations are far off, and would flatten the rest.
    late = [*frame.iloc[len(frame) // 5 :].to_numpy().ravel(), *ends]
    low, high = np.nanmin(late), np.nanmax(late)
    if len(frame) >= _FEWEST_TO_CROP and high - low > 1e-6 * abs(high):
        ax.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
    return figure


def plot_findings(findings: Findings) -> Figure:
    """Draw the charts of a valuation, a simulation or an evaluation, one below another."""
    charts = [chart for chart in findings.charts if not chart.frame.empty]
    if not charts:
        raise InputError("these findings have no charts; draw one of their tables with pandas")
    figure = NotebookFigure((INCHES[0], INCHES[1] * len(charts)), layout="constrained")
    for chart, ax in zip(charts, figure.subplots(len(charts), squeeze=False).flat, strict=True):
        draw(chart, ax)
    return figure


def model_and_roles(model: Any, roles: _Roles) -> tuple[TreeModel | None, RoleNames]:
    """The model itself where a study was given, and the roles with the study's among them."""
    if not isinstance(roles, Mapping | None):
        raise InputError('roles must be a dict, such as {"wealth": "assets"}')
    if isinstance(model, Study):
        roles = model.keys.report.given() | dict(roles or {})
        model = model.model if model.has_program else None
    return None if model is None else as_tree_model(model), RoleNames(**roles or {})


def _chart(
    make: Callable[[Plan], Chart | None], result: Result, model: Any, roles: _Roles, needs: str
) -> Chart:
    if not isinstance(result, Result):
        raise InputError(f"this is a {type(result).__name__}; give the result of a solve")
    source_of(result).require_values()
    require_whole(result.tree, "a plot")
    chart = make(Plan(Outlook(result), *model_and_roles(model, roles)))
    if chart is None or chart.frame.empty:
        raise InputError(
            f'the result has no {needs} for this plot; give its model, or roles={{"{needs}": NAME}}'
        )
    return chart
