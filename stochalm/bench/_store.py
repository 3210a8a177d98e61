"""A benchmark's folder: ``bench.json``, from which it continues, and ``bench.csv``."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pydantic

from stochalm.base import atomic_writer
from stochalm.bench._records import FORMAT, VERSION, Benchmark, Run
from stochalm.errors import InputError
from stochalm.formats.tables import decoded, read_bytes, text_cell

JSON, CSV, PROFILE = "bench.json", "bench.csv", "profile.png"

_SIZES = ("sense", "stages", "nodes", "scenarios", "rows", "columns", "outcomes")
_ELSEWHERE = "name another folder with --out"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other benchmarks out of it."""
    import fcntl

    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        reason = "this is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: no folder can be made ({reason}); {_ELSEWHERE}") from None
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{folder}: another benchmark is running here; wait for it, or {_ELSEWHERE}"
                ) from None
        yield
    finally:
        os.close(handle)


def continued(fresh: Benchmark, folder: Path) -> Benchmark:
    """The folder's benchmark if it has one, whose figures must be comparable with new ones."""
    path = folder / JSON
    if not path.exists():
        for name in (CSV, PROFILE):
            if (folder / name).exists():
                raise InputError(
                    f"{folder / name}: this would be overwritten, and there is no {JSON} to "
                    f"continue from; move it away, or {_ELSEWHERE}"
                )
        return fresh
    earlier = _read(path)
    if not earlier.runs:
        return fresh
    was, now = earlier.model_dump(mode="json"), fresh.model_dump(mode="json")
    for part in ("settings", "versions", "hardware"):
        for key, value in now[part].items():
            # A package that an earlier release did not use has no version on record.
            if (old := was[part].get(key, value if part == "versions" else None)) != value:
                raise InputError(
                    f"{path}: its runs had {key} {json.dumps(old)}, and new ones would have "
                    f"{json.dumps(value)}, so they could not be compared; {_ELSEWHERE}"
                )
    return earlier


def _read(path: Path) -> Benchmark:
    try:
        content = json.loads(decoded(read_bytes(path), path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error}); mend it, or {_ELSEWHERE}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path}: stochalm bench did not write this; {_ELSEWHERE}")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path}: the format's version is {json.dumps(content.get('version'))}, and this "
            f"stochalm reads {VERSION}; upgrade stochalm, or {_ELSEWHERE}"
        )
    try:
        benchmark = Benchmark.model_validate(content)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{path}, at {place}: {fault['msg']}; mend it, or {_ELSEWHERE}") from None
    # Deleting a problem from the file is how its runs are dropped.
    names = {problem.name for problem in benchmark.problems}
    benchmark.runs = [run for run in benchmark.runs if run.problem in names]
    return benchmark


def json_text(benchmark: Benchmark) -> str:
    """The whole benchmark as one object."""
    return json.dumps(benchmark.model_dump(mode="json"), indent=2, allow_nan=False)


def save(benchmark: Benchmark, folder: Path) -> None:
    """Write the JSON and the CSV, each whole or not at all."""
    for name, text in ((JSON, json_text(benchmark) + "\n"), (CSV, _csv_text(benchmark))):
        with atomic_writer(folder / name) as file:
            file.write(text.encode(errors="backslashreplace"))


def _csv_text(benchmark: Benchmark) -> str:
    rows = [[*Run.model_fields, *_SIZES]]
    for problem in benchmark.problems:
        sizes = [getattr(problem, size) for size in _SIZES]
        rows += [[*run.model_dump().values(), *sizes] for run in benchmark.runs_of(problem)]
    return "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, str):
        value = " ".join(value.split())
    return text_cell(value) if isinstance(value, str | bool | None) else repr(value)
