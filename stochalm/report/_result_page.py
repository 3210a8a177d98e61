"""Write a report, and lay out that of a solve. docs/reports.md describes its sections."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochalm.base import as_text, atomic_writer, counted, dust_note, listed
from stochalm.errors import InputError, NoSolutionError
from stochalm.findings import Chart, Findings
from stochalm.formats.results import ReportOptions, RoleNames
from stochalm.models import TreeModel, checked
from stochalm.parallel import ranks_of
from stochalm.report import _policy_sections
from stochalm.report._claims import claims
from stochalm.report._html import Facts, Page, Section, Table, findings_page
from stochalm.report._json import entry_name
from stochalm.report._outlook import GROUPS, Outlook, at_root
from stochalm.report._portfolio import Plan, binds, fan_chart, percentile_chart, totals_chart
from stochalm.report._result_plots import model_and_roles, plot_convergence
from stochalm.result import (
    MOST_NODES_COLLECTED,
    WITHOUT_SOLUTION,
    Result,
    SampledResult,
    solution_of,
    source_of,
)
from stochalm.studies import Study
from stochalm.trees import Tree, part_of
from stochalm.trees.check import arbitrage_warning, find_arbitrage, has_asset_returns, returns_key

if TYPE_CHECKING:
    from stochalm.formats.sof import Validated
    from stochalm.program import Progress
    from stochalm.studies import OpenedInput

_MOST_LISTED, _MOST_BARS, _MOST_FANS = 20, 15, 3
_ORDINALS = {"1%": "1st"} | {f"{percent}%": f"{percent}th" for percent in (5, 25, 75, 95, 99)}
_MOST_NODES_CHECKED, _MOST_COLUMNS = 200_000, 30
_MOST_STAGES_LISTED = 5  # for each variable of a policy
_SUCCESSES = ("optimal", "converged", "simulated")


def write_report(
    result: Result | Findings,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    model: Any = None,
    roles: Mapping[str, Any] | None = None,
    progress: Sequence[Progress] = (),
) -> None:
    """Write one self-contained HTML page on a result or on findings, whole or not at all.

    Where ranks hold shares of the tree, all must call this, and the first writes.

    Args:
        model: what was solved: a ``TreeModel``, a study, or any object whose ``summary(result)``
            gives data frames by title.
        roles: the names in the rule of its ``holdings``, ``wealth``, ``target``, ``shortfall`` and
            ``limits``, where they differ from these words.
        progress: a list that ``solve(callback=progress.append)`` filled. A policy needs none.
    """
    if not isinstance(result, Result | Findings):
        raise InputError(f"this is a {type(result).__name__}; give a result or findings")
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"{path}: a report is a web page; give a name that ends in .html")
    if isinstance(result, Findings):
        if model is not None or roles or progress:
            raise InputError("model, roles and progress are for a result; leave them out")
        _write(findings_page(replace(result, title=title or result.title)), path)
        return
    if isinstance(model, Study):
        title = title or model.keys.report.title or f"Report on {model.path.name}"
    title = title or f"Report on {'a program' if model is None else type(model).__name__}"
    model, checked = model_and_roles(model, roles)
    share = part_of(result.tree)
    with ranks_of(share).together():
        page = result_page(
            result, Setting(title=title, model=model, roles=checked, progress=progress)
        )
        if page:
            _write(page, path)


def _write(page: str, path: str | os.PathLike[str]) -> None:
    with atomic_writer(path) as file:
        file.write(page.encode())


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a report knows beyond the result. ``moment_errors`` is given the whole tree."""

    title: str
    model: TreeModel | None = None
    roles: RoleNames = field(default_factory=RoleNames)
    progress: Sequence[Progress] = ()
    notes: Sequence[str] | None = None  # in place of the result's
    warnings: Sequence[str] = ()
    inputs: Sequence[tuple[str, str]] = ()
    moment_errors: Callable[[Any], pd.DataFrame | None] = lambda tree: None
    validated: Validated | None = None

    @classmethod
    def of_input(
        cls, opened: OpenedInput, file: str, facts: Sequence[tuple[str, str]], **known: Any
    ) -> Setting:
        """That of a command's input, whose first ``facts`` are given."""
        study, program, source = opened.study, opened.program, opened.source
        options = study.keys.report if study else ReportOptions()
        size = f"{counted(program.rows, 'row')}, {counted(program.columns, 'column')}"
        inputs = [*facts, ("Program", size), *_parameters(study.keys.parameters if study else {})]
        if (recipe := source.recipe) and (own := source.tree):
            is_share = isinstance(own, Tree) and part_of(own)
            known["moment_errors"] = lambda whole: recipe.moment_errors(whole if is_share else own)
        title = options.title or f"Report on {file}"
        model = study.model if study else None
        return cls(title=title, model=model, roles=options, inputs=inputs, **known)


def result_page(result: Result, setting: Setting) -> str | None:
    """The page. Where ranks hold shares all must ask, and only the first gets it."""
    if part_of(result.tree) and solution_of(result).is_collectable:
        whole = solution_of(result).collected()
        return result_page(whole, setting) if whole else None
    outlook = Outlook(result)
    if outlook.is_of_policy:
        return _policy_page(outlook, setting).html()
    with outlook.ranks.together():
        page = _page(outlook, setting)
    return None if outlook.ranks.rank else page.html()


def _page(outlook: Outlook, setting: Setting) -> Page:
    result, tree, model = outlook.result, outlook.tree, setting.model
    notes = list(result.notes if setting.notes is None else setting.notes)
    headlines, sections = [("Status", str(result.status))], []
    if result.objective is not None:
        sense = "maximised" if source_of(result).sign < 0 else "minimised"
        headlines.append((f"Objective, {sense}", as_text(result.objective)))
    if result.has_solution:
        plan = Plan(outlook, model, setting.roles)
        headlines += _outcome(plan)
        sections += [Section("The decision now", _present(_decision(plan))), *_ahead(plan, model)]
    sections += [
        _tree_section(outlook, None if part_of(tree) else setting.moment_errors(tree)),
        Section("The solve", _present(_solve(result, setting.progress, notes))),
        Section("Inputs", [Facts(setting.inputs)] if setting.inputs else []),
    ]
    scenarios, years = (part_of(tree) or tree).scenarios, outlook.years
    return Page(
        title=setting.title,
        subtitle=(
            f"{counted(scenarios, 'scenario')} in {counted(tree.stages - 1, 'period')}, to year "
            f"{years.iloc[-1]:.3g}. "
            + "The plan is fitted to this tree, and may do worse on other paths."
            * result.has_solution
        ),
        headlines=headlines,
        alerts=[*_alerts(result, notes), *(f"Warning: {text}" for text in setting.warnings)],
        sections=sections,
    )


def _policy_page(outlook: Outlook, setting: Setting) -> Page:
    result = outlook.result
    notes = list(result.notes if setting.notes is None else setting.notes)
    claimed = claims(result, setting.validated)
    headlines = [("Status", str(result.status))]
    headlines += [(name, figure) for name, figure, _ in claimed if name != "Gap"]
    sections = [_policy_sections.proof_section(result, claimed)]
    if result.has_solution:
        plan = Plan(outlook, setting.model, setting.roles)
        headlines += _outcome(plan)
        now = [*_present(_decision(plan)), *_policy_sections.marginal_values(result)]
        sections += [Section("The decision now", now), _policy_sections.response_section(outlook)]
        sections += _ahead(plan, setting.model)
    sections += [
        _policy_sections.graph_section(result, setting.moment_errors),
        Section("The solve", _present(_solve(result, (), notes))),
        Section("Inputs", [Facts(setting.inputs)] if setting.inputs else []),
    ]
    return Page(
        title=setting.title,
        subtitle=_policy_sections.subtitle(outlook),
        headlines=headlines,
        alerts=[*_alerts(result, notes), *(f"Warning: {text}" for text in setting.warnings)],
        sections=sections,
    )


def _ahead(plan: Plan, model: TreeModel | None) -> list[Section]:
    result = plan.outlook.result
    own = [] if part_of(result.tree) else list(_own(model, result))
    return [
        Section("Allocation later", _present(_allocation(plan))),
        Section("Outlook", _present(_wealth(plan))),
        Section("Shortfall", _present(_shortfall(plan))),
        Section("Later decisions", [] if plan.is_modelled else _present(_later(plan))),
        Section("Limits and their prices", _present(_prices(plan))),
        Section("The model's own figures", own),
    ]


def _present(blocks: Iterator[Any]) -> list[Any]:
    return [block for block in blocks if block is not None]


def _alerts(result: Result, notes: list[str]) -> Iterator[str]:
    if not result.has_solution:
        yield f"There is no plan to show, since {WITHOUT_SOLUTION[result.status]}."
    elif result.status not in _SUCCESSES and not isinstance(result, SampledResult):
        yield "This plan meets every constraint, but it may not be the best, nor its prices right."
    if result.status not in _SUCCESSES:
        yield from notes
    if part_of(result.tree):
        yield (
            f"The ranks hold shares of more than {MOST_NODES_COLLECTED:,} nodes, which were not "
            "gathered. So the model's own figures and the errors in the tree's moments are left "
            f"out, and quantiles come from {GROUPS:,} groups of nodes on each rank."
        )


def _outcome(plan: Plan) -> Iterator[tuple[str, str]]:
    for name, means in plan.outlook.by_year(plan.outlook.means(plan.wealth)).tail(1).items():
        for year, mean in means.items():
            yield f"Expected {name}, year {year:.3g}", as_text(mean)
    if (table := plan.shortfall_table) is not None:
        (kind, year), chance = table["chance %"].idxmax(), table["chance %"].max()
        if chance:
            percent = f"{chance:.1f}" if chance >= 0.1 else "under 0.1"
            yield f"Likeliest shortfall: {kind}, year {year:.3g}", f"{percent}% chance"
        else:
            yield "Shortfall", "none"


def _decision(plan: Plan) -> Iterator[Any]:
    root = at_root(plan.outlook.variables)
    least = min(1e-6 * root.abs().to_numpy().max(initial=0), 1e-4)  # a solver's noise
    if (now := plan.allocation_now()) is not None:
        drawn = now.iloc[:, -1:]
        largest = drawn.iloc[:, 0].abs().rank(ascending=False, method="first") <= 2 * _MOST_BARS
        yield Chart("Allocation now", "bars", drawn[largest])
        yield Table("Holdings at the root", now)
        root = root[~root.index.isin(plan.names("holdings"), level="component")]
    dust = dust_note({str(name): own.to_dict() for name, own in root.groupby(level="component")})
    root = root.droplevel("component").rename_axis("variable")
    taken = root[root.abs() > least]
    if now is not None and plan.is_modelled and len(taken) > _MOST_BARS:
        return  # the model's own tables lay them out better
    if now is None and len(taken) > 1:
        largest = taken.abs().rank(ascending=False, method="first") <= _MOST_BARS
        title = "The root's variables" if largest.all() else "The largest of the root's variables"
        yield Chart(title, "bars", taken[largest].to_frame("value"))
    if len(taken):
        # Variables have units of their own, so each keeps its own significant digits.
        title = "Variables at the root" if now is None else "Other variables at the root"
        yield Table(title, taken.map(as_text).to_frame("value"))
        yield dust
    if now is None and (zeros := root.index[root.abs() <= least].tolist()):
        yield f"At zero: {listed(zeros)}."
    if now is None and root.empty:
        yield "The root has no variables."


def _allocation(plan: Plan) -> Iterator[Any]:
    if (chart := plan.allocation_chart()) and chart.frame.index.size > 1:
        yield "Later allocations answer to what has happened by then. These are their means."
        yield chart
        yield plan.quintile_chart()


def _wealth(plan: Plan) -> Iterator[Any]:
    if fan := plan.wealth_chart():
        assert fan.lines is not None
        if len(fan.frame) > 1:
            yield fan
        yield plan.final_chart()
        table = pd.concat([fan.frame.rename(columns=_ORDINALS), fan.lines], axis=1)
        yield Table(f"Percentiles of {fan.unit}", table)
    if not (fan and plan.is_modelled):
        with suppress(NoSolutionError):  # saved by a version that kept no totals
            yield totals_chart(plan.outlook)


def _shortfall(plan: Plan) -> Iterator[Any]:
    if (table := plan.shortfall_table) is not None:
        happens = table["chance %"].groupby(level=0, sort=False).any()
        if len(shown := table[table.index.isin(happens.index[happens], level=0)]):
            yield plan.shortfall_chart() if len(shown) > 1 else None
            title = "Chance and size of a shortfall"
            yield Table(title, shown if len(happens) > 1 else shown.droplevel(0))
        if not happens.all():
            yield f"In no scenario: {listed(happens.index[~happens].tolist())}."


def _later(plan: Plan) -> Iterator[Any]:
    """For a program that the report knows little of: the spread of each variable."""
    outlook = plan.outlook
    shown = {name for role in ("holdings", "wealth", "shortfall") for name in plan.names(role)}
    names = [name for name in outlook.variables if name not in shown]
    entries = [(name, key) for name in names for key in outlook.variables[name].keys]
    ranges = outlook.ranks.allreduce_max(np.hstack([np.empty((2, 0)), *map(outlook.ranges, names)]))
    spread = ranges.sum(axis=0)
    varying = [at for at in np.argsort(-spread, kind="stable") if spread[at] > 1e-6]
    rows: dict[str, pd.DataFrame] = {}
    for name, key in (entries[at] for at in varying[:_MOST_LISTED]):
        label, values = entry_name(name, key), outlook.columns(name, key)[key]
        fan = fan_chart(outlook, label, values, {"mean": values}, label)
        if fan.frame.empty:  # only a few of a policy's paths last long enough to have it
            continue
        if len(rows) < _MOST_FANS:
            yield fan if len(fan.frame) > 1 else percentile_chart(outlook, label, values, label)
        rows[label] = pd.concat([fan.lines, fan.frame[["5%", "median", "95%"]]], axis=1)
        if outlook.is_of_policy:
            some = np.linspace(0, len(fan.frame) - 1, _MOST_STAGES_LISTED).round().astype(int)
            rows[label] = rows[label].iloc[np.unique(some)]
    if rows:
        table = pd.concat(rows, names=["variable"]).rename(columns=_ORDINALS)
        yield Table("Means and percentiles by stage", table.round(6).map(as_text))
    if len(rows) < (later := np.isfinite(spread).sum()):
        yield (
            f"Of {counted(later, 'variable')} after the root, {len(varying):,} vary from node to "
            f"node, and the {len(rows)} with the widest range are shown."
        )


def _prices(plan: Plan) -> Iterator[Any]:
    if (table := plan.price_table) is None:
        if plan.outlook.prices:
            yield "There are no limits."
        else:
            yield "There are no prices: the program has integer variables, or no constraints."
        return
    noun, binding = table.index.name, table[binds(table)]
    if len(binding):
        yield (
            "A price is the change in the objective for one unit more on a constraint's constant "
            "side. For a limit, its size is the worth of one unit more room. Later figures are "
            "means over the nodes after the root."
        )
        if len(binding) > 1:
            yield plan.price_chart()
        some = f": the dearest {_MOST_LISTED} of {len(binding):,}" * (len(binding) > _MOST_LISTED)
        shown = binding.head(_MOST_LISTED).copy()
        for column in ("price now", "expected price later"):  # each has units of its own
            shown[column] = shown[column].map("{:z,.4g}".format, na_action="ignore")
        shown["binds now"] = shown["binds now"].map({0: "no", 1: "yes"})
        yield Table(f"Binding {noun}s{some}", shown.dropna(axis=1, how="all"))
    if idle := table.index[~binds(table)].tolist():
        verdict = "Never binding" if plan.outlook.tight else "With next to no price"
        yield f"{verdict}: {listed(idle)}."


def _own(model: TreeModel | None, result: Result) -> Iterator[Any]:
    if model is not None:
        yield from checked(model.charts, result)
        yield from (Table(*pair) for pair in checked(model.summary, result).items())


def _solve(result: Result, progress: Sequence[Progress], notes: list[str]) -> Iterator[Any]:
    method = result.method + f" on {result.solver}" * (result.solver != "stochalm")
    counts = counted(result.ranks, "rank"), counted(result.iterations, "iteration")
    facts = [("Status", result.status), ("Method", ", ".join([method, *counts]))]
    for name, spec in (("objective", "z,.9g"), ("bound", "z,.9g"), ("gap", "z.2g")):
        if (value := getattr(result, name)) is not None:
            facts.append((name.capitalize(), format(value, spec)))
    spent = ", ".join(f"{step} {seconds:.2f} s" for step, seconds in result.seconds.items())
    yield Facts([*facts, ("Time", spent)])
    if notes and result.status in _SUCCESSES:
        yield notes
    if sum(bool(step.gap) for step in progress) > 1:
        yield plot_convergence(progress)


def _parameters(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A line for each, and for each entry of a table that holds more than single values."""
    for key, value in table.items():
        if isinstance(value, dict) and any(isinstance(v, dict | list) for v in value.values()):
            yield from _parameters(value, f"{prefix}{key}.")
        else:
            yield prefix + key, textwrap.shorten(_in_words(value), 600, placeholder=" …")


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_in_words(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        is_nested = any(isinstance(entry, dict | list) for entry in value)
        return f"[{('; ' if is_nested else ', ').join(map(_in_words, value))}]"
    return str(value)


def _tree_section(outlook: Outlook, moment_errors: pd.DataFrame | None) -> Section:
    """Where ranks hold shares, all must ask."""
    tree, shape = outlook.tree, _shape(outlook)
    blocks: list[Any] = []
    if has_asset_returns(tree) and (part_of(tree) or len(tree) > _MOST_NODES_CHECKED):
        found = arbitrage_warning(tree) or "a check of some of the nodes found no arbitrage"
        blocks.append(f"{found[:1].upper()}{found[1:]}.")
    elif has_asset_returns(tree):
        stages = find_arbitrage(tree, key=returns_key(tree))["stage"]
        shape["with arbitrage"] = np.bincount(stages, minlength=tree.stages)
        blocks.append(_verdict(tree, len(stages)))
    blocks.append(Table("Shape", shape))
    if moment_errors is not None and moment_errors.notna().any(axis=None):
        errors = moment_errors.dropna(axis=1, how="all").map("{:.1e}".format, na_action="ignore")
        blocks.append(Table("Largest error in a node's moments", errors))
    if (data := _first_period(outlook)) is not None:
        more = f", from the first {_MOST_COLUMNS} of {len(outlook.data):,} columns"
        blocks.append(Table("Data at stage 1" + more * (len(outlook.data) > _MOST_COLUMNS), data))
    return Section("The scenario tree", blocks)


def _verdict(tree: Tree, count: int) -> str:
    inner = counted(len(tree) - tree.scenarios, "node")
    if not count:
        return f"There is no arbitrage, in {inner} with children."
    return (
        f"There is arbitrage at {count:,} of {inner} with children: some portfolio there gains "
        "without risk. A plan can exploit that, and so look better than it is."
    )


def _shape(outlook: Outlook) -> pd.DataFrame:
    tree, share = outlook.tree, part_of(outlook.tree)
    counts = np.array([np.bincount(tree.stage, weights) for weights in (None, tree.is_leaf)])
    if share and outlook.ranks.rank:
        counts[:, : share.stage] = 0
    nodes, leaves = outlook.ranks.allreduce_sum(counts).astype(int)
    children = np.append(nodes[1:] / (nodes - leaves)[:-1], np.nan)
    columns = {"years": outlook.years, "nodes": nodes, "leaves": leaves, "children each": children}
    return pd.DataFrame(columns, pd.RangeIndex(tree.stages, name="stage"))


def _first_period(outlook: Outlook) -> pd.DataFrame | None:
    rows = {}
    for name, column in islice(outlook.data.items(), _MOST_COLUMNS * (outlook.tree.stages > 1)):
        chance, (values,) = outlook.ranked(outlook.tree.at_stage(1), column)
        if len(chance):
            mean = np.average(values, weights=chance)
            std = np.sqrt(np.average((values - mean) ** 2, weights=chance))
            figures = np.array([mean, std, values[0], values[-1]])
            figures[abs(figures) < 1e-12 * abs(values).max()] = 0  # rounding
            rows[name] = [f"{x:z,.4g}" if abs(x) < 1e3 else f"{x:,.0f}" for x in figures]
    columns = ["mean", "standard deviation", "least", "most"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns) if rows else None
