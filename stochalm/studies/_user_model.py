"""Load and call the function that a study names as ``file.py:name``."""

from __future__ import annotations

import hashlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.errors import InputError, RuleError, StochalmError
from stochalm.findings import Findings
from stochalm.formats.tables import read_bytes

if TYPE_CHECKING:
    from stochalm.program import Program
    from stochalm.trees import Tree


class ModelError(InputError):
    """The user's model file raised an exception, which is this error's ``__cause__``."""


class UserModel:
    """A function ``name(tree, **parameters) -> Program``, or ``name(**parameters) -> Findings``.

    Making one runs its file.
    """

    def __init__(
        self, path: Path, name: str, parameters: Mapping[str, Any], *, takes_tree: bool
    ) -> None:
        self._path, self._name, self._parameters = path, name, parameters
        self._file = path.resolve()
        self._function = self._loaded()
        self._arguments = self._checked_arguments(takes_tree)

    def program(self, tree: Tree) -> Program:
        """What the function returns for a tree."""
        from stochalm.program import Program

        with self._running():
            program = self._function(tree, **self._parameters)
        if not isinstance(program, Program):
            raise self._wrong_return(program, "stochalm.Program(tree, rule, sense=...)")
        return program

    def run(self) -> Findings:
        """What the function of a study without a tree returns."""
        with self._running():
            findings = self._function(**self._parameters)
        if not isinstance(findings, Findings):
            raise self._wrong_return(findings, "stochalm.Findings(title=..., figures=...)")
        if remedy := _flaw_in(findings):
            raise InputError(f"{self._path}: in the Findings that {self._name} returned, {remedy}")
        return findings

    @property
    def seed(self) -> Any:
        """The function's argument ``seed``, as given or by default; None if it has none."""
        default = self._arguments["seed"].default if "seed" in self._arguments else None
        return self._parameters.get("seed", default)

    @property
    def defaults(self) -> dict[str, Any]:
        """Each argument's default. A required one has ``inspect.Parameter.empty``."""
        return {name: argument.default for name, argument in self._arguments.items()}

    def _wrong_return(self, returned: object, wanted: str) -> InputError:
        what = "nothing" if returned is None else f"a {type(returned).__name__}"
        return InputError(
            f"{self._path}: {self._name} returned {what}; end it with return {wanted}"
        )

    def _loaded(self) -> Callable[..., Any]:
        source = read_bytes(self._path)
        # A name of its own, since the user's random.py must not displace Python's.
        digest = hashlib.sha256(bytes(self._file)).hexdigest()[:12]
        module = types.ModuleType(f"_stochalm_model_{digest}")
        module.__file__ = str(self._file)
        sys.modules[module.__name__] = module
        with self._running():
            exec(compile(source, self._file, "exec", dont_inherit=True), vars(module))
        function = getattr(module, self._name, None)
        if not callable(function):
            own = [
                name
                for name, value in vars(module).items()
                if inspect.isfunction(value) and value.__module__ == module.__name__
            ]
            raise ParameterError(
                f"{self._path} has no function {quoted(self._name)}; {suggestion(self._name, own)}",
                ("model",),
            )
        return function

    def _checked_arguments(self, takes_tree: bool) -> dict[str, inspect.Parameter]:
        arguments = list(inspect.signature(self._function).parameters.values())
        names = [argument.name for argument in arguments]
        if not takes_tree and names[:1] == ["tree"] and "tree" not in self._parameters:
            raise ParameterError("this key is required; add it", ("tree",))
        if names[1:] == ["node", "parent"] or (takes_tree and not arguments):
            raise ParameterError(
                f"{self._name}({', '.join(names)}) does not take a tree; name a function like "
                "build(tree, **parameters) that returns stochalm.Program(tree, rule, sense=...)",
                ("model",),
            )
        keywords = {
            argument.name: argument
            for argument in arguments[takes_tree:]
            if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        }
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        for key in self._parameters:
            if key not in keywords and not takes_any:
                raise ParameterError(
                    f"{self._name} has no such argument; {suggestion(key, keywords)}",
                    ("parameters", key),
                )
        for key, argument in keywords.items():
            if argument.default is argument.empty and key not in self._parameters:
                raise ParameterError(f"{self._name} requires this key; add it", ("parameters", key))
        return keywords

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Let the file import its neighbours, as a script can, and say where it failed."""
        folder = str(self._file.parent)
        sys.path.insert(0, folder)
        try:
            yield
        except (RuleError, MemoryError):
            raise
        except StochalmError as error:
            raise InputError(f"{self._place(error)}: {error}") from None
        except (Exception, SystemExit) as error:
            detail = error.msg if isinstance(error, SyntaxError) else error
            raise ModelError(
                f"{self._place(error)}: the model raised {type(error).__name__}: {detail}"
            ) from error
        finally:
            if folder in sys.path:
                sys.path.remove(folder)

    def _place(self, error: BaseException) -> str:
        places = [(at.filename, at.lineno) for at in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
        lines = [line for file, line in places if file == str(self._file) and line]
        return f"{self._path}, line {lines[-1]}" if lines else str(self._path)


def _flaw_in(findings: Findings) -> str | None:
    import pandas as pd

    def is_text(*values: object) -> bool:
        return all(isinstance(value, str) for value in values)

    if not is_text(findings.title):
        return "the title must be text"
    if not isinstance(findings.notes, tuple | list) or not is_text(*findings.notes):
        return 'the notes must be a tuple of sentences, such as ("One note.",)'
    for name, entries in (("figures", findings.figures), ("tables", findings.tables)):
        if not isinstance(entries, Mapping) or not is_text(*entries):
            return f"the {name} must be a dict whose keys are text"
    for key, figure in findings.figures.items():
        if not pd.api.types.is_scalar(figure):
            return f"the figure {quoted(key)} must be one number or text; put several in a table"
    for title, table in findings.tables.items():
        if not isinstance(table, pd.DataFrame):
            return f"the table {quoted(title)} must be a pandas DataFrame"
    return None
