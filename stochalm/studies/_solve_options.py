"""How an input is solved: a study's ``[solve]`` table, and the options of a command."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from stochalm.backends import backend_named
from stochalm.base import Count, ParameterError, Parameters, Positive, quoted, suggestion
from stochalm.errors import InputError
from stochalm.methods import METHODS, SolutionMethod, method_class, method_named

_Listed: Any = Literal[tuple(METHODS)]


class SolveOptions(Parameters):
    """Arguments of ``Program.solve``, and ``share_tree``. Any further key is the method's own."""

    method: str | _Listed = "auto"
    solver: str | None = None
    solver_options: dict[str, Any] | None = None
    gap: Annotated[float, Field(gt=0, lt=1, strict=True)] | None = None
    time_limit: Positive | None = None
    max_iterations: Count | None = None
    checkpoint: Annotated[str, Field(min_length=1)] | None = None
    threads: Count | None = None
    rho: Positive | None = None
    bundles: Count | None = None
    share_tree: Annotated[bool | None, Field(strict=True, exclude=True)] = None


# These hold for any method, and so are kept when a command chooses another.
OF_ANY_METHOD = ("method", "gap", "time_limit", "max_iterations", "checkpoint", "threads")


def method_file(method: str) -> Path | None:
    """The file of a method that is named as ``file.py:name``."""
    file = method.rpartition(":")[0]
    return Path(file) if file.lower().endswith(".py") else None


def for_graph(options: Mapping[str, Any]) -> dict[str, Any]:
    """On a policy graph, options of sddp may come without the name of that method."""
    further = options.keys() - SolveOptions.model_fields.keys()
    is_open = further and options.get("method", "auto") == "auto"
    is_sddp = is_open and further <= method_class("sddp").model_fields.keys()
    return dict(options) | ({"method": "sddp"} if is_sddp else {})


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """All the arguments of ``Program.solve``, once the method and the solver have taken them."""
    further = {key: options[key] for key in options if key not in SolveOptions.model_fields}
    checked = SolveOptions(**{key: options[key] for key in options if key not in further})
    arguments = checked.model_dump() | further
    method_of(arguments)
    for key, value in (checked.solver_options or {}).items():
        with _as_fault_of("solver"):
            backend_named(solver := checked.solver or "highs")
        with _as_fault_of("solver_options", key):
            backend_named(solver, {key: value})
    return arguments


def method_of(options: Mapping[str, Any]) -> SolutionMethod:
    """The method with those of the options that are its own. A file that it names is run."""
    with _as_fault_of("method"):
        fields = method_class(name := options["method"]).model_fields
    known = dict.fromkeys([*fields, *SolveOptions.model_fields])
    for key in options:
        if key not in known:
            cause = f"method {quoted(name)} has no such option; {suggestion(key, known)}"
            raise ParameterError(cause, (key,))
    return method_named(name, **{key: options[key] for key in options if key not in OF_ANY_METHOD})


@contextmanager
def _as_fault_of(*key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ParameterError(str(error), key) from error.__cause__
