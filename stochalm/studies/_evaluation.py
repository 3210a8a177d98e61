"""The evaluation of an input: what its solution is worth, and the tests that were asked for."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from stochalm import analysis, trees
from stochalm.analysis import Solves, Trial, require_outcome, stability_of_result, value_of_result
from stochalm.base import ParameterError, counted, quoted
from stochalm.errors import InputError
from stochalm.findings import Findings, combined
from stochalm.formats.smps import read_smps
from stochalm.formats.tables import IN_STUDY, options_go
from stochalm.formats.trees import Recipe, read_paths, tree_method
from stochalm.parallel import RankGroup
from stochalm.program import Program
from stochalm.result import Result
from stochalm.studies._input import OpenedInput, with_risk
from stochalm.studies._study import read_study
from stochalm.trees import with_lower_case_keys

_TEST_SEEDS = 2**32  # added to the seed, which keeps the test tree apart from the fresh ones


class Evaluation:
    """Each ``add_`` method checks a test's options now, and ``run`` does the work.

    Every rank holds the whole tree, and must make the same calls.
    """

    def __init__(self, opened: OpenedInput, vss_stages: int) -> None:
        self._opened, self._vss_stages = opened, vss_stages
        self._given, self._study, self._recipe = opened.given, opened.study, opened.source.recipe
        self._step = opened.display.step
        # From the program's result to findings, whose figures and tables have names of their own.
        self._tests: list[Callable[[Result], Findings]] = []

    def run(self) -> Findings:
        """Solve the program, and put together its value and the findings of the tests."""
        opened = self._opened
        self._step(f"Solving on {counted(len(opened.program.tree), 'node')}", always=True)
        result = opened.solve(opened.display.iteration)
        self._step("Solving with foresight, and for the means", always=True)
        solves = Solves(opened.options, opened.world)
        parts = [value_of_result(opened.program, result, self._vss_stages, solves)]
        parts += [test(result) for test in self._tests]
        if result.status in ("infeasible", "unbounded"):
            self._step(f"Finding why the program is {result.status}")
            with (ranks := RankGroup(opened.world)).together():
                parts.insert(0, ranks.broadcast(lambda: analysis.diagnose(result)))
        notes = [note for note in result.notes if not note.startswith("Chose ")]
        return combined(f"The evaluation of {self._given.name}", notes, parts)

    def advice(self) -> list[str]:
        """A note on the tests that this input allows, for a user who has asked for none."""
        if self._tests:
            return []
        from stochalm.analysis.rolling import untestable_risk

        study, recipe, tests = self._study, self._recipe, []
        if recipe or not study:
            sample = "" if study or self._given.sample else "--sample 100 "
            tests.append(f"{sample}--replications 10 shows how much the answer depends on the tree")
        if recipe and recipe.market and not untestable_risk(self._opened.program):
            tests.append("--rolling 100 solves again along paths, against simple rules")
        if study:
            tests.append("--sweep 'KEY=[A, B]' solves for each value of a parameter")
        return [f"There are further tests: {'; '.join(tests)}. See stochalm evaluate --help."]

    def add_stability(
        self, count: int | None, confidence: float, branching: list[int] | None, sample: int | None
    ) -> None:
        """``--replications``, with the ``branching`` or the ``sample`` of the test tree."""
        opened, name, seed = self._opened, self._given.name, self._opened.source.seed
        fitting = "--test-branching" if self._study else "--test-sample"
        for flag, given in (("--test-branching", branching), ("--test-sample", sample)):
            if given is not None and count is None:
                raise InputError(f"{flag} is for the test of --replications N; add that")
            if given is not None and flag != fitting:
                raise InputError(f"{flag} does not apply to {name}; use {fitting}")
        if count is None:
            return
        if seed is None:
            cause = "a table; use a recipe" if self._study else "not drawn; add --sample N"
            raise InputError(f"--replications needs fresh trees, but that of {name} is {cause}")
        bias = _bias(self._recipe) if self._recipe else None
        trial = Trial(seed=seed, replications=count, confidence=confidence, bias=bias)
        test = opened.program
        if size := branching or sample:
            self._step("Building the test tree")
            test = self._drawn(seed + _TEST_SEEDS, size)
            if branching and test.tree.stages != opened.program.tree.stages:
                raise InputError(
                    f"--test-branching: {quoted('-'.join(map(str, branching)))} ends at another "
                    "horizon than the study's tree; give as many periods"
                )

        def draw(seed: int) -> Program:
            self._step(f"Solving fresh tree {seed - trial.seed} of {count}")
            with _without_warnings():
                return self._drawn(seed)

        solves = Solves(opened.options, opened.world)
        self._tests.append(
            partial(stability_of_result, draw=draw, test=test, trial=trial, solves=solves)
        )

    def add_rolling(
        self, count: int | None, file: Path | None, branching: list[int] | None, confidence: float
    ) -> None:
        """``--rolling`` or ``--rolling-paths``, with the ``branching`` of the later trees."""
        if count is None and file is None:
            if branching is not None:
                raise InputError("--rolling-branching is for the test of --rolling N; add that")
            return
        if count is not None and file is not None:
            raise InputError(
                "give either --rolling N, which simulates paths, or --rolling-paths FILE"
            )
        opened, study, recipe = self._opened, self._study, self._recipe
        if study is None or recipe is None:
            cause = "is a table; use a recipe" if study else "is SMPS; the test is for studies"
            raise InputError(
                f"the rolling test needs a market to grow trees from, but the tree of "
                f"{self._given.name} {cause}"
            )
        from stochalm.analysis.rolling import Test

        contest = study.contest()
        with options_go(IN_STUDY):
            paths = with_lower_case_keys(read_paths(file, study.keys.table)) if file else count
        try:
            test = Test(recipe, contest, paths=paths, branching=branching, confidence=confidence)
        except ParameterError as fault:
            source = file if fault.key == ("paths",) else "--rolling-branching"
            raise InputError(f"{source}: {fault.cause}") from None
        with study.locating("rolling"):
            test.holdings_of(opened.program)

        def work(result: Result) -> Findings:
            if result.status != "optimal":
                note = f'The rolling test is left out, since the status is "{result.status}".'
                return Findings(title="The rolling-horizon test", notes=(note,))
            self._step("Solving again along the paths", always=True)
            with _without_warnings(), study.locating("rolling"):
                return test.run(study.program, opened.options, opened.world, opened.display.advance)

        self._tests.append(work)

    def add_sweep(self, key: str, values: Sequence[Any], outcome: str | None) -> None:
        """``--sweep``, with the frontier of an ``outcome``."""
        opened = self._opened
        if key.startswith(("rolling.", "solve.", "table.")):
            raise InputError(f"--sweep: {key} is no parameter of the model; give it with --set")
        if outcome is not None:
            require_outcome(opened.program, outcome)
        builders = {repr(one): self._with_setting(key, one) for one in values}

        def build(one: Any) -> Program:
            self._step(f"Solving for {key} = {one}")
            return builders[repr(one)]()

        self._tests.append(
            lambda _: analysis.sweep(
                build, values, name=key, outcome=outcome, options=opened.options, comm=opened.world
            )
        )

    def _drawn(self, seed: int, size: Any = None) -> Program:
        """The program on another tree, perhaps with another branching or size of sample."""
        if self._study and self._recipe:
            return self._study.program(self._recipe.replace(branching=size, seed=seed).generate())
        own = self._opened.program
        program = read_smps(*self._given.paths, sample=size or self._given.sample, seed=seed)
        return program.with_risk(own.risk, constraints=own.constraints)

    def _with_setting(self, key: str, value: Any) -> Callable[[], Program]:
        """Check a setting now, and give what builds its program on the input's own tree."""
        opened, overrides = self._opened, self._given.overrides | {key: value}
        if self._study:
            study = read_study(self._study.path, overrides=overrides)
            return lambda: study.program(opened.source.tree)
        if not key.startswith(("risk", "constraints")):
            raise InputError(f"--sweep: SMPS files have no {key}; only risk.KEY can be swept")
        program = with_risk(lambda: opened.program.with_risk(None, constraints=[]), overrides)
        return lambda: program


def is_optimal(findings: Findings) -> bool:
    """Whether an evaluation's program was solved to optimality, and all of a sweep's too."""
    figures = findings.figures
    is_swept = figures.get("sweep_optimal") == figures.get("sweep_values")
    return figures["status"] == "optimal" and is_swept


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
def _without_warnings() -> Iterator[None]:
    """Those of the study's own tree have been shown, and each fresh one would add its like."""
    logger = logging.getLogger("stochalm")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
