"""The input of a command, a study or an SMPS problem, on its way to a result."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from stochalm.base import ParameterError, counted
from stochalm.errors import InputError
from stochalm.formats import smps
from stochalm.formats.results import numeric_columns
from stochalm.graphs import PolicyGraph, lattice
from stochalm.parallel import RankGroup
from stochalm.result import KINDS, MOST_NODES_COLLECTED, Result, component_names, solution_of
from stochalm.studies._file import risk_overrides, risk_terms, with_terms
from stochalm.studies._input_files import is_smps
from stochalm.studies._solve_options import checked_options
from stochalm.studies._study import OwnTree, Study, read_study
from stochalm.trees import Tree, part_of
from stochalm.trees.check import arbitrage_warning

if TYPE_CHECKING:
    import pandas as pd

    from stochalm.program import Program, Progress


class Display(Protocol):
    """What is told of the work as it goes on."""

    def step(self, description: str, *, always: bool = False) -> None: ...
    def advance(self, description: str) -> None: ...
    def iteration(self, progress: Progress) -> None: ...


@dataclass(frozen=True)
class Input:
    """A study, a ``.smps`` file, a core file, or core, time and stoch files, with any changes."""

    paths: Sequence[Path]
    overrides: dict[str, Any] = field(default_factory=dict)
    tree: Path | None = None
    branching: Sequence[int] | None = None
    seed: int | None = None
    sample: int | None = None

    @property
    def name(self) -> str:
        """As the user gave it."""
        return " ".join(map(str, self.paths))

    def open(
        self,
        options: Mapping[str, Any],
        display: Display,
        world: Any = None,
        *,
        share: bool = False,
    ) -> OpenedInput:
        """Build the program, for the ranks of ``world`` to solve. All of them must ask.

        Args:
            options: arguments of ``Program.solve``, with None for those not given.
            share: whether each rank should hold only its share of the tree, where it can.
        """
        name, comm = self.name, world if share else None
        if len(self.paths) not in (1, 3):
            raise InputError(
                f"{name}: these are {len(self.paths)} paths; give one study, .smps or core file, "
                "or else three paths: core, time and stoch"
            )
        if is_smps(self.paths):
            for flag, value in (("--tree", self.tree), ("--branching", self.branching)):
                if value:
                    raise InputError(f"{flag} is for studies, and {name} is SMPS; leave it out")
            if self.seed is not None and self.sample is None:
                raise InputError(
                    "--seed: nothing is drawn from SMPS files without --sample N; add it"
                )
            options, seed = _checked_options(None, options), self.seed or 0
            display.step("Reading the SMPS files")
            program = with_risk(
                lambda: smps.read_smps(*self.paths, sample=self.sample, seed=seed), self.overrides
            )
            notes = ("Every rank holds the whole tree, since it is read from SMPS files.",)
            own = OwnTree(program.tree, self.sample and seed, notes if comm else ())
            return OpenedInput(self, None, own, program, options, display, world)

        if self.sample is not None:
            raise InputError(
                f"--sample is for SMPS files; to resize the tree of {name}, use --branching"
            )
        study = read_study(self.paths[0], overrides=self.overrides)
        options = _checked_options(study, options)
        display.step("Preparing the tree")
        own = study.own_tree(self.tree, self.branching, self.seed, options, comm)
        part = part_of(own.tree) if isinstance(own.tree, Tree) else None
        if (part or RankGroup(world).rank == 0) and (arbitrage := _arbitrage_in(own.tree)):
            logging.getLogger(__name__).warning('%s; "stochalm tree" checks every node', arbitrage)
        nodes = part.nodes if part else len(own.tree or ())
        display.step("Building the program" + f" on {counted(nodes, 'node')}" * bool(nodes))
        return OpenedInput(self, study, own, study.program(own.tree), options, display, world)


@dataclass(frozen=True)
class OpenedInput:
    """A program, where it came from, and how it is solved. All ranks must call the methods."""

    given: Input
    study: Study | None  # None for SMPS files
    source: OwnTree  # the tree before the model changed it
    program: Program
    options: dict[str, Any]  # the arguments of ``Program.solve``
    display: Display
    world: Any

    def check_roles(self) -> None:
        """Refuse, before the solve, a name in ``[report]`` that the program does not have."""
        from stochalm.program import problem_of  # which loads Pyomo, and a valuation needs none

        if self.study and (roles := self.study.keys.report).given():
            compiled, ranks = problem_of(self.program).compiled, RankGroup(self.world)
            variables, expressions, rows = (component_names(compiled, k, ranks) for k in KINDS)
            with self.study.locating("report"):
                roles.check([*variables, *expressions, *numeric_columns(compiled.tree)], rows)

    def solve(self, callback: Callable[[Progress], bool | None]) -> Result:
        """Solve the program as the options say."""
        return self.program.solve(**self.options, comm=self.world, callback=callback)

    def notes(self, result: Result, by_rank: Callable[[list[Any]], list[str]]) -> list[str]:
        """Those of a result as a whole. ``by_rank`` joins the notes of the ranks' own builds."""
        notes, ranks, solution = list(result.notes), RankGroup(self.world), solution_of(result)
        if part_of(result.tree):
            own = solution.compiled.notes
            notes[: len(own)] = by_rank(ranks.allgather(own))
        if result.status in ("infeasible", "unbounded") and solution.is_collectable:
            from stochalm.analysis.diagnosis import gist

            if (whole := solution.collected()) and ranks.rank == 0:
                notes.append(gist(solution_of(whole).compiled, whole.status))
        return [*self.source.notes, *notes]

    def tables(self, result: Result) -> tuple[dict[str, pd.DataFrame] | None, list[str]]:
        """On rank 0 the model's own tables, or a note on why not."""
        if not (self.study and self.study.has_tables and result.has_solution):
            return None, []
        if not solution_of(result).is_collectable:
            return None, [
                "Only the root is shown, since the model's tables would gather more than "
                f"{MOST_NODES_COLLECTED:,} nodes on one rank; --out DIR writes every value."
            ]
        whole = solution_of(result).collected()
        return self.study.summary(whole) if whole and RankGroup(self.world).rank == 0 else None, []


def _arbitrage_in(tree: Tree | PolicyGraph | None) -> str | None:
    if isinstance(tree, PolicyGraph):
        return lattice.arbitrage_warning(tree)
    return None if tree is None else arbitrage_warning(tree)


def with_risk(read: Callable[[], Program], overrides: Mapping[str, Any]) -> Program:
    """An SMPS program with the risk terms of ``--set``, which are checked before it is read."""
    try:
        if (tables := risk_overrides(overrides)) is None:
            raise InputError(
                "--set is for studies; with SMPS it takes only risk and constraints, as in "
                "--set risk.kind=worst-case"
            )
        terms = risk_terms(tables)
        return with_terms(read(), terms)
    except ParameterError as fault:
        raise InputError(f"--set {fault}") from None


def _checked_options(study: Study | None, options: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    try:
        return study.solve_options(**given) if study else checked_options(given)
    except ParameterError as fault:
        key = str(fault.key[0]) if fault.key and fault.key[0] in given else "method"
        flag = key.replace("solver_options", "solver_option").replace("_", "-")
        cause = fault.cause if fault.key[:1] == (key,) else fault
        raise InputError(f"--{flag}: {cause}") from fault.__cause__
