"""Open the INPUT of a command: a study, or an SMPS problem."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm.errors import InputError
from stochalm.result import solution_of
from stochalm.trees import part_of

if TYPE_CHECKING:
    import pandas as pd

    from stochalm.program import Program
    from stochalm.result import Result
    from stochalm.studies import OwnTree, Study


@dataclass(frozen=True)
class OpenedInput:
    """A program, and what a command needs to know of where it came from."""

    name: str
    program: Program
    options: dict[str, Any]  # the arguments of ``Program.solve``
    tree_seconds: float = 0.0  # SMPS trees are built with their programs
    study: Study | None = None
    seed: int | None = None  # None if nothing was drawn
    notes: tuple[str, ...] = ()
    source: OwnTree | None = None  # a study's tree, before the model changed it

    def tables(self, result: Result) -> tuple[dict[str, pd.DataFrame] | None, list[str]]:
        """On rank 0 a built-in model's own tables, or a note on why not. All ranks must ask."""
        from stochalm.cli._output import speaks
        from stochalm.result import _MOST_NODES_COLLECTED

        if not (self.study and self.study._has_tables and result.has_solution):
            return None, []
        if not solution_of(result).is_collectable:
            return None, [
                "Only the root is shown, since the model's tables would gather more than "
                f"{_MOST_NODES_COLLECTED:,} nodes on one rank; --out DIR writes every value."
            ]
        whole = solution_of(result).collected()
        return self.study._summary(whole) if whole and speaks() else None, []


def is_smps(paths: Sequence[Path]) -> bool:
    """Whether an INPUT is an SMPS problem: three paths, or one with an ending of that format."""
    from stochalm.formats.smps import role_of

    return len(paths) == 3 or role_of(paths[0]) is not None


def open_input(
    paths: Sequence[Path],
    *,
    options: Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
    tree: Path | None = None,
    branching: Sequence[int] | None = None,
    seed: int | None = None,
    sample: int | None = None,
    step: Callable[[str], None] = lambda description: None,
    comm: Any = None,
) -> OpenedInput:
    """Build the program of a study, a ``.smps`` file, a core file, or core, time and stoch files.

    Args:
        options: arguments of ``Program.solve``, with None for those not given.
        step: told of each step of the work as it starts.
        comm: the ranks that will solve it, among which a study's tree is shared where it can be.
    """
    from stochalm.base import counted
    from stochalm.cli._output import speaks
    from stochalm.formats.smps import read_smps
    from stochalm.studies import read_study
    from stochalm.trees.check import arbitrage_warning

    name = " ".join(map(str, paths))
    if len(paths) not in (1, 3):
        raise InputError(
            f"{name}: these are {len(paths)} paths; give one study, .smps or core file, or else "
            "three paths: core, time and stoch"
        )
    if is_smps(paths):
        for flag, value in (("--tree", tree), ("--branching", branching)):
            if value:
                raise InputError(f"{flag} is for studies, and {name} is SMPS; leave it out")
        if seed is not None and sample is None:
            raise InputError("--seed: nothing is drawn from SMPS files without --sample N; add it")
        checked = _checked_options(None, options or {})
        step("Reading the SMPS files")
        program = _with_risk(lambda: read_smps(*paths, sample=sample, seed=seed or 0), overrides)
        notes = ("Every rank holds the whole tree, since it is read from SMPS files.",)
        seed = None if sample is None else seed or 0
        return OpenedInput(name, program, checked, seed=seed, notes=notes if comm else ())

    if sample is not None:
        raise InputError(
            f"--sample is for SMPS files; to resize the tree of {name}, use --branching"
        )
    study = read_study(paths[0], overrides=overrides)
    checked = _checked_options(study, options or {})
    step("Preparing the tree")
    started = time.perf_counter()
    own = study._own_tree(tree, branching, seed, checked, comm)
    tree_seconds = time.perf_counter() - started
    share = part_of(own.tree)
    if (share or speaks()) and (arbitrage := arbitrage_warning(own.tree)):
        logging.getLogger(__name__).warning('%s; "stochalm tree" checks every node', arbitrage)
    step(f"Building the program on {counted(share.nodes if share else len(own.tree), 'node')}")
    program = study.program(own.tree)
    return OpenedInput(name, program, checked, tree_seconds, study, own.seed, own.notes, own)


def _with_risk(read: Callable[[], Program], overrides: Mapping[str, Any] | None) -> Program:
    """An SMPS program with the risk terms of ``--set``, which are checked before it is read."""
    from stochalm.base import ParameterError
    from stochalm.studies import risk_overrides, risk_terms, with_terms

    try:
        if (tables := risk_overrides(overrides or {})) is None:
            raise InputError(
                "--set is for studies; with SMPS it takes only risk and constraints, as in "
                "--set risk.kind=worst-case"
            )
        terms = risk_terms(tables)
        return with_terms(read(), terms)
    except ParameterError as fault:
        raise InputError(f"--set {fault}") from None


def _checked_options(study: Study | None, options: Mapping[str, Any]) -> dict[str, Any]:
    from stochalm.base import ParameterError
    from stochalm.studies import SolveOptions

    given = {key: value for key, value in options.items() if value is not None}
    try:
        return study._solve_options(**given) if study else SolveOptions(**given).model_dump()
    except ParameterError as fault:
        raise InputError(f"--{str(fault.key[0]).replace('_', '-')}: {fault.cause}") from None
