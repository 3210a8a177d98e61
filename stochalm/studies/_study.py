"""Studies: a model with its parameters, to solve on a tree or to run without one."""

from __future__ import annotations

import logging
import os
import shlex
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.errors import InputError, RuleError
from stochalm.formats.tables import IN_STUDY, TomlFile, options_go, read_toml
from stochalm.parallel import RankGroup, ranks_of
from stochalm.result import solution_of
from stochalm.studies._bundled import bundled_studies
from stochalm.studies._file import SolveOptions, StudyFile
from stochalm.studies._model import model_of
from stochalm.studies._risk import with_terms
from stochalm.studies._sharing import model_objection, tree_objection
from stochalm.studies._trees import tree_or_recipe, with_lower_case_keys
from stochalm.studies._user_model import UserModel
from stochalm.trees import Tree, as_tree, part_of, require_whole

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

    from stochalm.analysis.rolling import Contest
    from stochalm.findings import Findings
    from stochalm.formats.trees import Recipe
    from stochalm.program import Program, Progress
    from stochalm.result import Result

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class OwnTree:
    """What one rank holds of a study's tree."""

    tree: Tree
    seed: int | None  # None for a table
    notes: tuple[str, ...]
    recipe: Recipe | None = None


def read_study(
    path: str | os.PathLike[str], *, overrides: Mapping[str, Any] | None = None
) -> Study:
    """Read and check a study file. A ``file.py:name`` model runs that Python file.

    Args:
        overrides: values that replace the file's. A key is a parameter (``"risk_aversion"``), an
            entry of one (``"benchmark.bonds"``), or starts with its table (``"solve.gap"``).
    """
    path = Path(path)
    if path.suffix.lower() == ".py":
        raise InputError(
            f"{path}: this is not a study; give a TOML file that names your function and a tree, "
            f'as in model = "{path.name}:build" and tree = "market.toml"'
        )
    if path.suffix.lower() in (".csv", ".xlsx", ".parquet"):
        raise InputError(
            f"{path}: this is not a study; give a TOML file with the key model, such "
            'as "stochalm init innoalm" writes'
        )
    if not path.suffix and str(path) in bundled_studies() and not path.exists():
        raise InputError(
            f"{path}: there is no such file; copy out the bundled study with "
            f'"stochalm init {path}", and then give {path}.toml'
        )
    return Study(read_toml(path), overrides or {})


class Study:
    """A checked study file, which ``read_study`` alone makes."""

    def __init__(self, _file: TomlFile, _overrides: Mapping[str, Any]) -> None:
        study = StudyFile(_file, _overrides)
        self._file, self._keys, self._locating = _file, study.keys, study.locating
        self._model, self._terms = model_of(study), study.terms
        self._notes = tuple(self._added_keys(study))
        for note in self._notes:
            _logger.warning("%s", note)
        if self._keys.rolling:
            self._contest()

    def _added_keys(self, study: StudyFile) -> Iterator[str]:
        """A built-in model checks its tables' keys. A user's may take any, so these get a note."""
        if not isinstance(self._model, UserModel):
            return
        for key, table in study.added_keys(self._model.defaults):
            owner = quoted(".".join(map(str, key[:-1]))) if key[:-1] else "[parameters]"
            remedy = suggestion(key[-1], table)
            yield (
                f"{self.path}: an override adds the new key {quoted(key[-1])} to {owner}, and "
                f"changes none of those that are there; {remedy}{'.' * (remedy[-1] != '?')}"
            )

    def _contest(self) -> Contest:
        """The table ``[rolling]``. Only a study that has one waits for the policies to load."""
        from stochalm.analysis.rolling import Contest

        named = self._keys.report.holdings
        reported: dict[str, Any] = {"holdings": named} if isinstance(named, str) else {}
        with self._locating("rolling"):
            return Contest(**reported | self._keys.rolling)

    @property
    def path(self) -> Path:
        """The study file."""
        return self._file.path

    def tree(self) -> Tree:
        """Read the study's table, or build its recipe."""
        return self._tree(None, None, None)

    def program(self, tree: Tree | nx.DiGraph | None = None) -> Program:
        """The study's model on its own tree, or on another."""
        self._require_tree()
        tree = self.tree() if tree is None else as_tree(tree)
        if not part_of(tree):
            return self._program(tree)
        if objection := model_objection(self._model, self._keys.solve.share_tree, self._terms):
            raise self._file.error(
                f"the whole tree is needed, since {objection}; generate it without comm"
            )
        with ranks_of(part_of(tree)).together():
            program = self._program(tree)
            if not part_of(program.tree):
                raise self._file.error(
                    "the model made another tree of its share; remove this key, or add data with "
                    "tree.with_data alone",
                    ("solve", "share_tree"),
                )
        return program

    def _program(self, tree: Tree) -> Program:
        if isinstance(self._model, UserModel):
            program = self._model.program(tree)
        else:
            with self._blaming_the_study():
                program = self._model.program(with_lower_case_keys(tree))
        with self._locating():
            return with_terms(program, self._terms)

    def run(self) -> Findings:
        """Compute a study that has no tree: a valuation, or a simulation."""
        self._refuse_tree()
        if isinstance(self._model, UserModel):
            return self._model.run()
        with self._blaming_the_study():
            return self._model.run()

    @property
    def _seed(self) -> int | None:
        """The seed of a study without a tree; None if its model has none."""
        seed = getattr(self._model, "seed", None)
        return seed if isinstance(seed, int) else None

    def _refuse_tree(self) -> None:
        if self._keys.tree:
            raise self._file.error(
                f"this study has a tree to solve; use stochalm solve {shlex.quote(str(self.path))}"
            )

    def _require_tree(self) -> None:
        if not self._keys.tree:
            raise without_tree(self.path)

    @contextmanager
    def _blaming_the_study(self) -> Iterator[None]:
        """What a built-in model refuses is a fault of the study."""
        with self._locating("parameters"):
            try:
                yield
            except (ParameterError, RuleError):
                raise
            except InputError as error:
                raise self._file.error(str(error)) from None

    def solve(
        self, *, comm: Any = None, callback: Callable[[Progress], bool | None] | None = None
    ) -> Result:
        """Build the tree and the program, and solve as the study's ``[solve]`` table says.

        With ``comm``, a rank holds only its share of the tree where that cannot change the answer,
        and its result then has only those nodes. The result's notes say which it was.
        """
        started, options = time.perf_counter(), self._solve_options()
        own = self._own_tree(None, None, None, options, comm)
        seconds = time.perf_counter() - started
        result = self.program(own.tree).solve(**options, comm=comm, callback=callback)
        solution_of(result).outcome = solution_of(result).outcome.after(*own.notes)
        solution_of(result).seconds = {"tree": seconds, **result.seconds}
        return result

    def __repr__(self) -> str:
        tree = f", tree {self._keys.tree}" if self._keys.tree else ""
        return f"<Study {self.path}: model {self._keys.model}{tree}>"

    def _solve_options(self, **given: Any) -> dict[str, Any]:
        """The arguments of ``Program.solve``: the file's, unless others are given."""
        options = self._keys.solve.model_dump()
        if given.get("method") not in (None, options["method"]) and options["method"] != "auto":
            options |= dict.fromkeys(("solver", "rho", "bundles"))  # chosen for the file's method
        if options["checkpoint"]:
            options["checkpoint"] = str(self.path.parent / options["checkpoint"].replace("\\", "/"))
        options |= {key: value for key, value in given.items() if value is not None}
        return SolveOptions(**options).model_dump()

    @property
    def _has_tables(self) -> bool:
        return not isinstance(self._model, UserModel)

    def _summary(self, result: Result) -> dict[str, pd.DataFrame] | None:
        """A built-in model's own tables; None for a user's model."""
        require_whole(result.tree, "a model's summary")
        return self._model.summary(result) if self._has_tables else None

    def _tree(self, path: Path | None, branching: Sequence[int] | None, seed: int | None) -> Tree:
        return self._own_tree(path, branching, seed, {}, None).tree

    def _own_tree(
        self,
        path: Path | None,
        branching: Sequence[int] | None,
        seed: int | None,
        options: Mapping[str, Any],
        comm: Any,
    ) -> OwnTree:
        """This rank's share where that is safe under these solve options, and else the whole."""
        source = self._source(path, branching, seed)
        recipe = None if isinstance(source, Tree) else source
        notes: tuple[str, ...] = ()
        if comm := RankGroup(comm).comm:
            objection = model_objection(self._model, self._keys.solve.share_tree, self._terms)
            if objection := tree_objection(recipe, options, comm) or objection:
                comm, notes = None, (f"Every rank holds the whole tree, since {objection}.",)
            else:
                notes = ("Each rank holds only its share of the tree.",)
        notes = (*self._notes, *notes)
        if isinstance(source, Tree):
            return OwnTree(source, None, notes)
        return OwnTree(source.generate(comm=comm), source.seed, notes, source)

    def _source(
        self, path: Path | None, branching: Sequence[int] | None, seed: int | None
    ) -> Tree | Recipe:
        self._require_tree()
        if path is None:
            path = self._file.neighbour(self._keys.tree, ("tree",))
        with options_go(IN_STUDY):
            return tree_or_recipe(path, self._keys.table, branching, seed)


def without_tree(path: Path) -> InputError:
    """The error of a command that needs a program, for a study that has none."""
    return InputError(
        f"{path}: this study has no tree, and so no program; use stochalm run "
        f"{shlex.quote(str(path))}"
    )
