"""The files that a study or a problem in a standard format consists of."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stochalm.formats.smps import open_files, role_of
from stochalm.formats.sof import is_sof
from stochalm.formats.tables import read_toml


def is_smps(paths: Sequence[Path]) -> bool:
    """Whether an input is an SMPS problem: three paths, or one with an ending of that format."""
    return len(paths) == 3 or role_of(paths[0]) is not None


def input_files(paths: Sequence[Path]) -> list[Path]:
    """The paths of one input, and the files that those name. No user's code is run."""
    if len(paths) == 3 or is_sof(paths):
        return list(paths)
    if is_smps(paths):
        sources = open_files(paths[0], None, None)
        return list(dict.fromkeys([paths[0], *(source.path for source in sources)]))
    files = [paths[0].resolve()]
    for file in files:
        if file is files[0] or file.suffix.lower() == ".toml":
            for text in _strings(read_toml(paths[0] if file is files[0] else file).values):
                # A model is named as file.py:function.
                for name in (text, text.rpartition(":")[0]):
                    with suppress(OSError, ValueError):
                        named = (file.parent / name.replace("\\", "/")).resolve()
                        if named.suffix and named.is_file() and named not in files:
                            files.append(named)
    return files


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _strings(entry)
