"""Write files whole or not at all."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from stochalm.errors import InputError

# Held while a set of files is part old and part new. Whoever ends the process takes it first.
MOVING = threading.Lock()


@contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` when the block ends without an error.

    Missing folders are made. A full disk or an interrupt leaves an earlier file as it was.
    """
    target = Path(path).resolve()
    draft = _beside(target, "part")
    try:
        with _naming(path):
            with _drafting(path, draft) as file:
                yield file
            draft.replace(target)
    finally:
        _remove([draft])


def write_together(contents: Mapping[Path, Iterable[bytes]]) -> None:
    """As ``atomic_writer``, for files that belong together: all are replaced, or none."""
    targets = [path.resolve() for path in contents]
    drafts = [_beside(target, "part") for target in targets]
    try:
        for (path, pieces), draft in zip(contents.items(), drafts, strict=True):
            with _naming(path), _drafting(path, draft) as file:
                file.writelines(pieces)
        earlier = {path: _beside(path, "earlier") for path in targets if path.exists()}
        with _naming(next(iter(contents))):
            move_together([*earlier.items(), *zip(drafts, targets, strict=True)])
        _remove(earlier.values())
    finally:
        _remove(drafts)


def move_together(moves: Sequence[tuple[Path, Path]]) -> None:
    """Make each move, to a place that is free by then, or else move everything back."""
    begun = []
    with MOVING:
        try:
            for source, target in moves:
                begun.append((source, target))  # first, since an interrupt may follow the move
                source.rename(target)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source) and os.path.lexists(target):
                    target.rename(source)
            raise


def _beside(target: Path, ending: str) -> Path:
    return target.parent / f".stochalm-{secrets.token_hex(6)}.{ending}"


@contextmanager
def _drafting(path: str | os.PathLike[str], draft: Path) -> Iterator[BinaryIO]:
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path}: this is a folder or a device; name a file to write")
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    if Path(path).exists():
        shutil.copymode(path, draft)


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be written ({error.strerror or error}); check the folder, "
            "its permissions and the free space"
        ) from None


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
