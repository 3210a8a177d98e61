"""The sections of ``stochalm evaluate``: each checks its options, and gives the work to do."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm import analysis, trees
from stochalm.analysis import Solves, Trial, require_outcome, stability_of_result, value_of_result
from stochalm.base import counted, quoted
from stochalm.cli._input import OpenedInput, _with_risk
from stochalm.cli._options import parsed_branching, parsed_settings
from stochalm.errors import InputError
from stochalm.findings import Findings
from stochalm.formats.smps import read_smps
from stochalm.formats.trees import tree_method
from stochalm.parallel import RankGroup
from stochalm.studies import read_study

if TYPE_CHECKING:
    from stochalm.formats.trees import Recipe
    from stochalm.program import Program
    from stochalm.report import ProgressDisplay
    from stochalm.result import Result

# From the program's result to findings, whose figures and tables have names of their own.
Section = Callable[["Result"], Findings]

_TEST_SEEDS = 2**32  # added to the seed, which keeps the test tree apart from the fresh ones


@dataclass(frozen=True)
class Case:
    """The input as the command's options changed it. Every rank holds the whole tree."""

    opened: OpenedInput
    paths: Sequence[Path]
    overrides: dict[str, Any]
    sample: int | None
    world: Any
    display: ProgressDisplay

    @property
    def recipe(self) -> Recipe | None:
        """The recipe of a study's tree, if it has one."""
        return self.opened.source.recipe if self.opened.source else None

    def drawn(self, seed: int, size: Any = None) -> Program:
        """The program on another tree, perhaps with another branching or size of sample."""
        if self.opened.study and self.recipe:
            recipe = self.recipe.replace(branching=size, seed=seed)
            return self.opened.study.program(recipe.generate())
        own = self.opened.program
        program = read_smps(*self.paths, sample=size or self.sample, seed=seed)
        return program.with_risk(own.risk, constraints=own.constraints)

    def with_setting(self, key: str, value: Any) -> Callable[[], Program]:
        """Check a setting now, and give what builds its program on the input's own tree."""
        overrides = self.overrides | {key: value}
        if source := self.opened.source:
            study = read_study(self.paths[0], overrides=overrides)
            return lambda: study.program(source.tree)
        if not key.startswith(("risk", "constraints")):
            raise InputError(f"--sweep: SMPS files have no {key}; only risk.KEY can be swept")
        program = _with_risk(lambda: self.opened.program.with_risk(None, constraints=[]), overrides)
        return lambda: program


def evaluated(case: Case, asked: Sequence[Section | None]) -> Findings:
    """Solve the program, and put the sections' findings together. All ranks must ask."""
    opened = case.opened
    case.display.step(f"Solving on {counted(len(opened.program.tree), 'node')}", always=True)
    result = opened.program.solve(
        **opened.options, comm=case.world, callback=case.display.iteration
    )
    parts = [section(result) for section in asked if section]
    if result.status in ("infeasible", "unbounded"):
        case.display.step(f"Finding why the program is {result.status}")
        with (ranks := RankGroup(case.world)).together():
            parts.insert(0, ranks.broadcast(lambda: analysis.diagnose(result)))
    notes = [note for note in result.notes if not note.startswith("Chose ")]
    return Findings(
        title=f"The evaluation of {opened.name}",
        figures={key: figure for part in parts for key, figure in part.figures.items()},
        tables={title: table for part in parts for title, table in part.tables.items()},
        notes=(*notes, *(note for part in parts for note in part.notes)),
        _charts=tuple(chart for part in parts for chart in part._charts),
        _parts=tuple(parts),
    )


def further_tests(case: Case) -> str:
    """The tests that this input allows, for a user who has asked for none."""
    from stochalm.analysis.rolling import untestable_risk

    study, program, tests = case.opened.study, case.opened.program, []
    if case.recipe or not study:
        sample = "" if study or case.sample else "--sample 100 "
        tests.append(f"{sample}--replications 10 shows how much the answer depends on the tree")
    if case.recipe and case.recipe.market and not untestable_risk(program):
        tests.append("--rolling 100 solves again along paths, against simple rules")
    if study:
        tests.append("--sweep 'KEY=[A, B]' solves for each value of a parameter")
    return f"There are further tests: {'; '.join(tests)}. See stochalm evaluate --help."


def is_optimal(findings: Findings) -> bool:
    """Whether the program was solved to optimality, and all of a sweep's too."""
    figures = findings.figures
    is_swept = figures.get("sweep_optimal") == figures.get("sweep_values")
    return figures["status"] == "optimal" and is_swept


def value(case: Case, stages: int) -> Section:
    """Wait-and-see, the expected-value plan, EVPI and VSS."""

    def work(result: Result) -> Findings:
        case.display.step("Solving with foresight, and for the means", always=True)
        solves = Solves(case.opened.options, case.world)
        return value_of_result(case.opened.program, result, stages, solves)

    return work


def stability(
    case: Case, count: int | None, confidence: float, branching: str | None, sample: int | None
) -> Section | None:
    """``--replications``, with the ``branching`` or the ``sample`` of the test tree."""
    opened, is_study = case.opened, case.opened.study is not None
    for flag, given, fits in (("branching", branching, is_study), ("sample", sample, not is_study)):
        if given is not None and count is None:
            raise InputError(f"--test-{flag} is for the test of --replications N; add that")
        if given is not None and not fits:
            other = "--test-sample" if flag == "branching" else "--test-branching"
            raise InputError(f"--test-{flag} does not apply to {opened.name}; use {other}")
    if count is None:
        return None
    if opened.seed is None:
        cause = "a table; use a recipe" if is_study else "not drawn; add --sample N"
        raise InputError(f"--replications needs fresh trees, but that of {opened.name} is {cause}")
    bias = _bias(case.recipe) if case.recipe else None
    trial = Trial(seed=opened.seed, replications=count, confidence=confidence, bias=bias)
    test = opened.program
    if size := parsed_branching(branching, "--test-branching") or sample:
        case.display.step("Building the test tree")
        test = case.drawn(opened.seed + _TEST_SEEDS, size)
        if test.tree.stages != opened.program.tree.stages:
            raise InputError(
                f"--test-branching: {quoted(branching)} ends at another horizon than the study's "
                "tree; give as many periods"
            )

    def draw(seed: int) -> Program:
        case.display.step(f"Solving fresh tree {seed - trial.seed} of {count}")
        with without_warnings():
            return case.drawn(seed)

    solves = Solves(opened.options, case.world)
    return partial(stability_of_result, draw=draw, test=test, trial=trial, solves=solves)


def _bias(recipe: Recipe) -> str | None:
    """Why expectations over a recipe's trees are not the market's on average."""
    if recipe.method != "sample":
        return (
            f"{'moment matching' if recipe.method == 'moments' else 'quantising'} is not sampling"
        )
    if tree_method(recipe) == trees.Sampling(scheme="standardized"):
        return "standardising bends the sample"
    if recipe.arbitrage_free:
        return "drawing again where there is arbitrage bends the sample"
    return "reducing the tree bends the sample" if recipe.reduce else None


@contextmanager
def without_warnings() -> Iterator[None]:
    """Those of the study's own tree have been shown, and each fresh one would add its like."""
    logger = logging.getLogger("stochalm")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def sweep(case: Case, setting: str | None, outcome: str | None) -> Section | None:
    """``--sweep``, with the frontier of an ``outcome``."""
    if setting is None:
        if outcome is not None:
            raise InputError("--outcome is for the frontier of --sweep KEY=[A,B,...]; add that")
        return None
    key, _, listed = (part.strip() for part in setting.partition("="))
    values = key and listed.startswith("[") and parsed_settings([setting], "--sweep")[key]
    if not values:
        raise InputError(
            f"--sweep: {quoted(setting)} is not a key with a list of values; write it like "
            "'risk_aversion=[1, 2, 4]'"
        )
    if key.startswith(("rolling.", "solve.", "table.")):
        raise InputError(f"--sweep: {key} is no parameter of the model; give it with --set")
    if outcome is not None:
        require_outcome(case.opened.program, outcome)
    builders = {repr(one): case.with_setting(key, one) for one in values}

    def build(one: Any) -> Program:
        case.display.step(f"Solving for {key} = {one}")
        return builders[repr(one)]()

    def work(_: Result) -> Findings:
        options = case.opened.options
        return analysis.sweep(
            build, values, name=key, outcome=outcome, options=options, comm=case.world
        )

    return work
