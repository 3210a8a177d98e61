"""Load what a study names as ``file.py:name``, and make a model of a function."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochalm.base import ParameterError, quoted, suggestion
from stochalm.formats.tables import read_bytes
from stochalm.models import TreeModel, Valuation, check_answer, running

if TYPE_CHECKING:
    from stochalm.findings import Findings
    from stochalm.program import Program
    from stochalm.trees import Tree


def load(path: Path, name: str) -> tuple[Any, str]:
    """Run a file. The answer is its function or class of that name, and its module's name."""
    source, file = read_bytes(path), path.resolve()
    # A name of its own, since the user's random.py must not displace Python's.
    digest = hashlib.sha256(bytes(file)).hexdigest()[:12]
    module = module_from_spec(ModuleSpec(f"_stochalm_model_{digest}", None, origin=str(path)))
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    with running(module.__name__):
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    if not callable(found := getattr(module, name, None)):
        own = [
            name
            for name, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise ParameterError(
            f"{path} has no function or class {quoted(name)}; {suggestion(name, own)}", ("model",)
        )
    return found, module.__name__


class UserFunction:
    """A function ``name(tree, **parameters) -> Program``, or ``name(**parameters) -> Findings``."""

    def __init__(
        self,
        function: Callable[..., Any],
        module: str,
        name: str,
        parameters: Mapping[str, Any],
        *,
        takes_tree: bool,
    ) -> None:
        self._function, self._module, self._name = function, module, name
        self._parameters = parameters
        # A required argument has ``inspect.Parameter.empty``.
        self.defaults = {key: one.default for key, one in self._arguments(takes_tree).items()}
        self.seed = {**self.defaults, **parameters}.get("seed")

    def call(self, method: str, *tree: Tree) -> Any:
        """What the function returns, in the place of this method of a model."""
        with running(self._module):
            answer = self._function(*tree, **self._parameters)
        check_answer(answer, method, self._module, self._name)
        return answer

    def _arguments(self, takes_tree: bool) -> dict[str, inspect.Parameter]:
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


class ProgramFunction(TreeModel):
    """The model of a function that takes a tree. Only the study can say that a share will do."""

    function: UserFunction
    share_tree: bool

    def program(self, tree: Tree) -> Program:
        return self.function.call("program", tree)

    def needs_whole_tree(self) -> str | None:
        return None if self.share_tree else "the study does not set share_tree = true for its model"


class FindingsFunction(Valuation):
    """The model of a function that takes no tree."""

    function: UserFunction
    seed: Any

    def run(self) -> Findings:
        return self.function.call("run")
