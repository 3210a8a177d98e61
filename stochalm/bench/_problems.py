"""The inputs of a benchmark: which paths belong together, and what program they hold."""

import hashlib
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from stochalm.bench._records import Problem, Settings
from stochalm.errors import InputError
from stochalm.formats.smps import ROLES, read_smps, role_of
from stochalm.formats.tables import read_bytes, read_toml
from stochalm.models import is_built_in_valuation
from stochalm.studies import input_files, is_smps, read_study, without_tree

if TYPE_CHECKING:
    from stochalm.program import Program


def problems_of(paths: Sequence[Path], settings: Settings) -> list[Problem]:
    """The problems, whose files must exist. Nothing in them is run or built yet."""
    inputs = list(_grouped(list(paths)))
    kinds = {is_smps(files) for files in inputs}
    for flag, value in (("--branching", settings.branching), ("--set", settings.set)):
        if value and False not in kinds:
            raise InputError(f"{flag} is for studies, and all the inputs are SMPS; leave it out")
    if settings.sample is not None and True not in kinds:
        raise InputError("--sample is for SMPS files; to resize a study's tree, use --branching")
    if settings.seed is not None and settings.sample is None and False not in kinds:
        raise InputError("--seed: nothing is drawn from SMPS files without --sample N; add it")
    return [_problem(files) for files in inputs]


def reader_of(paths: Sequence[str], settings: Settings) -> Callable[[], "Program"]:
    """Prepare a study's tree, and return what builds the program."""
    files = [Path(path) for path in paths]
    if is_smps(files):
        return lambda: read_smps(*files, sample=settings.sample, seed=settings.seed or 0)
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
    if not is_smps(paths):
        # Whether a user's function needs no tree is found by the worker, which may run it.
        keys = read_toml(paths[0]).values
        if "tree" not in keys and is_built_in_valuation(str(keys.get("model"))):
            raise without_tree(paths[0])
    # Problems often share a core, and differ in their stoch files.
    name = Path(paths[-1].name.removesuffix(".gz")).stem
    return Problem(
        name=name, paths=[str(path.absolute()) for path in paths], sha256=digest.hexdigest()
    )
