"""Make a model of the function that a study names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from stochalm.base import ParameterError, running, suggestion
from stochalm.models import TreeModel, Valuation, check_answer

if TYPE_CHECKING:
    from stochalm.findings import Findings
    from stochalm.graphs import PolicyGraph
    from stochalm.program import Program
    from stochalm.trees import Tree


class UserFunction:
    """``name(tree, **parameters) -> Program``, or ``name(**parameters) -> Program | Findings``."""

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

    def call(self, method: str, *tree: Tree | PolicyGraph) -> Any:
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
    """The model of a function for a program. Only the study can say that a share will do."""

    function: UserFunction
    share_tree: bool

    def program(self, tree: Tree | PolicyGraph | None) -> Program:
        return self.function.call("program", *([] if tree is None else [tree]))

    def needs_whole_tree(self) -> str | None:
        return None if self.share_tree else "the study does not set share_tree = true for its model"


class FindingsFunction(Valuation):
    """The model of a function that takes no tree."""

    function: UserFunction
    seed: Any

    def run(self) -> Findings:
        return self.function.call("run")
