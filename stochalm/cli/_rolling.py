"""The rolling-horizon section of ``stochalm evaluate``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from stochalm.base import ParameterError
from stochalm.cli._evaluation import Case, Section, without_warnings
from stochalm.cli._options import parsed_branching
from stochalm.errors import InputError
from stochalm.findings import Findings

if TYPE_CHECKING:
    from stochalm.result import Result


def rolling_test(
    case: Case, count: int | None, file: Path | None, branching: str | None, confidence: float
) -> Section | None:
    """``--rolling`` or ``--rolling-paths``, with the ``branching`` of the later trees."""
    if count is None and file is None:
        if branching is not None:
            raise InputError("--rolling-branching is for the test of --rolling N; add that")
        return None
    if count is not None and file is not None:
        raise InputError("give either --rolling N, which simulates paths, or --rolling-paths FILE")
    study, recipe = case.opened.study, case.recipe
    if study is None or recipe is None:
        cause = "is a table; use a recipe" if study else "is SMPS; the test is for studies"
        raise InputError(
            f"the rolling test needs a market to grow trees from, but the tree of "
            f"{case.opened.name} {cause}"
        )

    from stochalm.analysis.rolling import Test
    from stochalm.formats.tables import IN_STUDY, options_go
    from stochalm.formats.trees import read_paths
    from stochalm.studies import with_lower_case_keys

    contest, shape = study._contest(), parsed_branching(branching, "--rolling-branching")
    with options_go(IN_STUDY):
        paths = with_lower_case_keys(read_paths(file, study._keys.table)) if file else count
    try:
        test = Test(recipe, contest, paths=paths, branching=shape, confidence=confidence)
    except ParameterError as fault:
        source = file if fault.key == ("paths",) else "--rolling-branching"
        raise InputError(f"{source}: {fault.cause}") from None
    with study._locating("rolling"):
        test.holdings_of(case.opened.program)

    def work(result: Result) -> Findings:
        if result.status != "optimal":
            note = f'The rolling test is left out, since the status is "{result.status}".'
            return Findings(title="The rolling-horizon test", notes=(note,))
        case.display.step("Solving again along the paths", always=True)
        with without_warnings(), study._locating("rolling"):
            return test.run(study.program, case.opened.options, case.world, case.display.advance)

    return work
