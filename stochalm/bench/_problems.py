"""The inputs of a benchmark: which paths belong together, and what program they hold."""

import hashlib
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from stochalm.bench._records import Problem, Settings
from stochalm.errors import InputError
from stochalm.formats.smps import ROLES, role_of
from stochalm.formats.sof import is_sof
from stochalm.formats.tables import read_bytes, read_toml
from stochalm.formats.trees import is_recipe
from stochalm.models import is_built_in_valuation
from stochalm.studies import input_files, is_smps, read_problem, read_study, without_tree

if TYPE_CHECKING:
    from stochalm.program import Program


def problems_of(paths: Sequence[Path], settings: Settings) -> list[Problem]:
    """The problems, whose files must exist. Nothing in them is run or built yet."""
    inputs = list(_grouped(list(paths)))
    has_smps = any(map(is_smps, inputs))
    has_study = not all(is_smps(files) or is_sof(files) for files in inputs)
    for flag, value in (("--branching", settings.branching), ("--set", settings.set)):
        if value and not has_study:
            raise InputError(f"{flag} is for studies, and none of the inputs is one; leave it out")
    if settings.sample is not None and not has_smps:
        raise InputError("--sample is for SMPS files; to resize a study's tree, use --branching")
    if settings.seed is not None and settings.sample is None and not has_study:
        if not has_smps:
            raise InputError("--seed: nothing is drawn from StochOptFormat files; leave it out")
        raise InputError("--seed: nothing is drawn from SMPS files without --sample N; add it")
    return [_problem(files) for files in inputs]


def has_graph(problem: Problem) -> bool:
    """Whether the input shows, without being built, that it is on a policy graph."""
    files = [Path(path) for path in problem.paths]
    if is_sof(files) or is_smps(files):
        return is_sof(files)
    with suppress(InputError):  # The run will say what is wrong.
        named = read_toml(files[0]).values.get("tree")
        if isinstance(named, str) and is_recipe(named):
            return "states" in read_toml(files[0].parent / named.replace("\\", "/")).values
    return False


def reader_of(paths: Sequence[str], settings: Settings, method: str) -> Callable[[], "Program"]:
    """Prepare a study's tree, and return what builds the program."""
    files = [Path(path) for path in paths]
    if is_sof(files) or is_smps(files):
        # A graph's sample is another program than a tree's, and all must solve the same.
        options = {"method": "ef" if settings.sample else method}
        return lambda: read_problem(files, settings.sample, settings.seed or 0, options)[0]
    changes = {key: tomllib.loads(f"value = {text}")["value"] for key, text in settings.set.items()}
    study = read_study(files[0], overrides=changes)
    tree = study.own_tree(branching=settings.branching, seed=settings.seed).tree
    return lambda: study.program(tree)


def _grouped(paths: list[Path]) -> Iterator[list[Path]]:
    """A core, a time and a stoch file in a row are one input, in any order, as ``*`` gives them."""
    while paths:
        by_role = {role_of(path): path for path in paths[:3]}
        is_triple = set(by_role) == set(ROLES)
        if not is_triple and role_of(paths[0]) in ("time", "stoch"):
            raise InputError(
                f"{paths[0]}: this {role_of(paths[0])} file stands alone; give the three paths of "
                "each problem in a row: core, time, stoch"
            )
        yield [by_role[role] for role in ROLES] if is_triple else paths[:1]
        paths = paths[3 if is_triple else 1 :]


def _problem(paths: list[Path]) -> Problem:
    for path in paths:
        if any("\ud800" <= character <= "\udfff" for character in str(path.absolute())):
            raise InputError(f"{path}: this path is not valid UTF-8; rename it")
    digest = hashlib.sha256()
    for file in input_files(paths):
        digest.update(hashlib.sha256(read_bytes(file)).digest())
    if not (is_smps(paths) or is_sof(paths)):
        # Whether a user's function needs no tree is found by the worker, which may run it.
        keys = read_toml(paths[0]).values
        if "tree" not in keys and is_built_in_valuation(str(keys.get("model"))):
            raise without_tree(paths[0])
    # Problems often share a core, and differ in their stoch files.
    name = Path(paths[-1].name.removesuffix(".gz")).stem.removesuffix(".sof" * is_sof(paths))
    return Problem(
        name=name, paths=[str(path.absolute()) for path in paths], sha256=digest.hexdigest()
    )
