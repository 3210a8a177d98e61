"""Run a user's Python file, and say where its code failed."""

import hashlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

from stochalm.base._limits import FILE_BYTES
from stochalm.base._parameters import ParameterError, Parameters
from stochalm.base._wording import quoted, suggestion
from stochalm.errors import InputError, RuleError, StochalmError


class ModelError(InputError):
    """A fault in the user's code. An exception that it raised is this error's ``__cause__``."""


def load_named(path: Path, name: str, noun: str, takes_object: bool = False) -> tuple[Any, str]:
    """Run a file. The answer is its function or class of that name, and its module's name."""
    try:
        FILE_BYTES.check(path.stat().st_size, f"{path}: the file has")
        source, file = path.read_bytes(), path.resolve()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file; name the one with the {noun}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; make it readable") from None
    # A name of its own, since the user's random.py must not displace Python's.
    digest = hashlib.sha256(bytes(file)).hexdigest()[:12]
    module = module_from_spec(ModuleSpec(f"_stochalm_{noun}_{digest}", None, origin=str(path)))
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    with running(module.__name__, noun=noun):
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    found = getattr(module, name, None)
    if not (callable(found) or (takes_object and isinstance(found, Parameters))):
        own = [
            name
            for name, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise ParameterError(
            f"{path} has no function or class {quoted(name)}; {suggestion(name, own)}", (noun,)
        )
    return found, module.__name__


@contextmanager
def running(
    module: str, passes: Callable[[BaseException], bool] = lambda error: False, noun: str = "model"
) -> Iterator[None]:
    """Let a user's file import its neighbours, as a script can, and say where it failed."""
    if is_ours(module):
        yield
        return
    file = getattr(sys.modules.get(module), "__file__", None)
    folders = [str(Path(file).parent)] if file and "." not in module else []
    sys.path[:0] = folders
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, RuleError | MemoryError) or passes(error):
            raise
        place = origin_of(module) + _line(error, file)
        if isinstance(error, StochalmError):
            raise ModelError(f"{place}: {error}") from None
        detail = error.msg if isinstance(error, SyntaxError) else error
        raise ModelError(f"{place}: the {noun} raised {type(error).__name__}: {detail}") from error
    finally:
        for folder in set(folders) & set(sys.path):
            sys.path.remove(folder)


def is_ours(module: str) -> bool:
    """Whether a module is of this package."""
    return module.startswith("stochalm.")


def origin_of(module: str) -> str:
    """A module's file as the user named it, or the name of one that has none."""
    spec = getattr(sys.modules.get(module), "__spec__", None)
    return (spec and spec.origin) or module


def _line(error: BaseException, file: str | None) -> str:
    places = [(at.filename, at.lineno) for at in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno))
    lines = [line for name, line in places if name == file and line]
    return f", line {lines[-1]}" if lines else ""
