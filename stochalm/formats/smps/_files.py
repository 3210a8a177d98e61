"""Find and open the three files of an SMPS problem."""

import os
import unicodedata
from pathlib import Path
from typing import NamedTuple

from stochalm.base import counted
from stochalm.errors import InputError
from stochalm.formats.smps._source import ENDS, Source
from stochalm.formats.tables import decoded, gunzipped, nearest_file, read_bytes

ROLES = ("core", "time", "stoch")
_ENDINGS = {
    **dict.fromkeys((".cor", ".core", ".mps", ".qps"), "core"),
    **dict.fromkeys((".tim", ".time"), "time"),
    **dict.fromkeys((".sto", ".stoc", ".stoch"), "stoch"),
    ".smps": "smps",
}


class Files(NamedTuple):
    """The three files, read."""

    core: Source
    time: Source
    stoch: Source


def role_of(path: Path) -> str | None:
    """What a file's ending says that it is: "core", "time", "stoch", "smps" or nothing."""
    return _ENDINGS.get(_unpacked_name(path).suffix.lower())


def open_files(path: Path, time: Path | None, stoch: Path | None) -> Files:
    """The files that a ``.smps`` file lists, or a core and the others, named or beside it."""
    if time is not None and stoch is not None:
        return _opened([path, time, stoch])
    lines, role = _lines(path), role_of(path) or "core"
    if role == "smps":
        if time or stoch:
            raise InputError(f"{path}: this names all three files; give it alone, or name the core")
        return _joined(path, lines) or _listed(path, lines)
    given = {"time": time, "stoch": stoch}
    sources = []
    for wanted in ROLES:
        other = path if wanted == role else given.get(wanted) or _namesake(path, wanted)
        sources.append(Source(other, wanted, lines if wanted == role else _lines(other)))
    return Files(*sources)


def _opened(paths: list[Path]) -> Files:
    by_role = {role_of(path): path for path in paths}
    if set(by_role) == set(ROLES):
        paths = [by_role[role] for role in ROLES]
    return Files(
        *(Source(path, role, _lines(path)) for path, role in zip(paths, ROLES, strict=True))
    )


def _joined(path: Path, lines: list[str]) -> Files | None:
    """The three files if they stand in this one, end to end."""
    ends = [
        index + 1
        for index, line in enumerate(lines)
        if line.strip().upper() in ENDS or line[:6].upper() == "ENDATA"
    ]
    if not ends:
        return None
    if len(ends) < 2:
        raise InputError(
            f"{path}, line {ends[0]}: only one part ends with ENDATA; a .smps file lists the core, "
            "time and stoch files, or holds all three in that order"
        )
    cuts = [0, *ends[:2], len(lines)]
    parts = zip(ROLES, cuts, cuts[1:], strict=False)
    return Files(*(Source(path, role, lines[start:stop], start + 1) for role, start, stop in parts))


def _listed(path: Path, lines: list[str]) -> Files:
    names = [(n, line.strip()) for n, line in enumerate(lines, 1) if line.strip()[:1] not in "*"]
    if len(names) == 1:
        names = [(names[0][0], word) for word in names[0][1].split()]
    if len(names) != len(ROLES):
        line = names[: len(ROLES) + 1][-1][0] if names else 1
        raise InputError(
            f"{path}, line {line}: this lists {counted(len(names), 'file')}; list the core, time "
            "and stoch files, one on each line"
        )
    paths = []
    for line, name in names:
        listed = path.parent / name.replace("\\", "/")
        # Path.is_file raises on too long a name.
        found = [one for one in (listed, Path(f"{listed}.gz")) if os.path.isfile(one)]  # noqa: PTH113
        if not found:
            remedy = nearest_file(listed) or f"give its path relative to {path.name}"
            raise InputError(f"{path}, line {line}: there is no file {listed}; {remedy}")
        paths.append(found[0])
    return _opened(paths)


def _namesake(path: Path, role: str) -> Path:
    stem = _unpacked_name(path).stem
    try:
        alike = sorted(other for other in path.parent.iterdir() if role_of(other) == role)
    except OSError:
        alike = []
    found = [other for other in alike if _unpacked_name(other).stem == stem]
    found = found or [
        other for other in alike if _unpacked_name(other).stem.lower() == stem.lower()
    ]
    # A file and its packed copy are one file.
    if len({_unpacked_name(other) for other in found}) == 1:
        return found[0]
    near = found or [other for other in alike if other.name.startswith(stem)]
    choices = f" (there are {', '.join(other.name for other in near[:6])})" if near else ""
    cause = f"several {role} files have" if found else f"no {role} file beside it has"
    raise InputError(
        f"{path}: {cause} its name{choices}; give three paths, in the order core, time, stoch"
    )


def _unpacked_name(path: Path) -> Path:
    return Path(path.stem if path.suffix.lower() == ".gz" else path.name)


def _lines(path: Path) -> list[str]:
    content = gunzipped(read_bytes(path), path)
    try:
        content.decode("utf-8")
        encoding = None
    except UnicodeDecodeError:
        encoding = "latin-1"
    text = decoded(content, path, encoding)
    # Names must match between files, however each composes its accents. Paths must stay as given.
    return (text if role_of(path) == "smps" else unicodedata.normalize("NFC", text)).split("\n")
